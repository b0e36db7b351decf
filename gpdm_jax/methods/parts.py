"""The parts of the linear specification, as users name them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, suggestion


def own_slopes(
    data: Dataset, given: Any, option: str = "heterogeneous_beta"
) -> bool | tuple[str, ...]:
    """``heterogeneous_beta`` as a flag if it can be one, and else as the regressors' names.

    A term of the formula stands for all its columns, and a number for a position.
    """
    if not isinstance(given, tuple):
        return given
    written, chosen = data.written or data.terms, set()
    for term in given:
        if isinstance(term, int | np.integer) and not isinstance(term, bool):
            found = list(data.terms[term : term + 1]) if term >= 0 else []
        else:
            plain = str(term).replace(" ", "")
            pairs = zip(data.terms, written, strict=True)
            found = [n for n, w in pairs if plain in (n.replace(" ", ""), w.replace(" ", ""))]
        if not found:
            choices = dict.fromkeys((*written, *data.terms))
            raise InputError(
                f"{option} names {term!r}, which is no regressor. {suggestion(term, choices)}"
            )
        chosen.update(found)
    if len(chosen) in (0, len(data.terms)):
        return bool(chosen)
    return tuple(name for name in data.terms if name in chosen)


def positions(data: Dataset, settings: Mapping[str, Any]) -> bool | tuple[int, ...]:
    """``heterogeneous_beta`` as the pure functions take it."""
    given = own_slopes(data, settings.get("heterogeneous_beta", True))
    return tuple(map(data.terms.index, given)) if isinstance(given, tuple) else given


def own_count(data: Dataset, settings: Mapping[str, Any]) -> int:
    """How many slopes differ by group."""
    given = positions(data, settings)
    return len(given) if isinstance(given, tuple) else given * len(data.terms)


def time_effects_of(name: str, value: Any) -> str | bool:
    """``value``, if it is "group", True or False."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not (isinstance(value, str) and value == "group"):
        raise InputError(
            f'{name} must be "group" for a path for each group, True for one path for all, or'
            f" False; not {value!r}."
        )
    return value
