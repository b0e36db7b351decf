"""A side's matrix: formulaic expands the terms and codes the categories."""

import contextlib
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.data.formula.parsing import Effect, Side
from gpdm_jax.data.formula.variables import Variables
from gpdm_jax.data.grid import check_size
from gpdm_jax.exceptions import InputError


class Design(NamedTuple):
    """Values (n, C), their names, formulaic's recipe for them, and each column's term."""

    values: np.ndarray
    names: tuple[str, ...]
    spec: Any = None
    terms: tuple[str, ...] = ()


def evaluate(
    side: Side,
    variables: Variables,
    rows: np.ndarray,
    spec: Any = None,
    *,
    single: bool = False,
    strict: bool = True,
) -> Design:
    """A side's columns on complete rows, without an intercept.

    Args:
        side: The terms.
        variables: The table.
        rows: The positions of the rows.
        spec: The recipe of an earlier fit, to repeat.
        single: Whether this is the outcome, which has no base level to leave out.
        strict: Refuse operators that look like arithmetic and are not.
    """
    import formulaic

    values, widths = {}, {}
    for key, factor in side.factors.items():
        values[key] = variables.value(factor, rows)
        widths[key] = _width(values[key])
        check_size(len(rows), 1, 1 + sum(width - 1 for width in widths.values()))
    table = pd.DataFrame(index=range(len(rows)))
    with _as_input_error(side):
        if spec is None:
            if strict:
                _check_operators(side, {key for key in values if not _is_categorical(values[key])})
            formula = formulaic.Formula(f"0 + {side.code}" if single else side.code)
            sizes = (math.prod(widths.get(f.expr, 1) for f in term.factors) for term in formula)
            check_size(len(rows), 1, sum(sizes))
            matrix = formula.get_model_matrix(table, values, output="numpy", na_action="ignore")
        else:
            matrix = spec.get_model_matrix(table, values)
    spec = matrix.model_spec
    names = [side.labelled(name) for name in spec.column_names]
    terms = [side.labelled(part.term) for part in spec.structure for _ in part.columns]
    first = int(bool(names) and str(next(iter(spec.formula))) == "1")
    numbers = np.asarray(matrix, float).reshape(len(rows), len(names))
    return Design(numbers[:, first:], tuple(names[first:]), spec, tuple(terms[first:]))


def complete(variables: Variables, parts: Iterable[Side | Effect]) -> pd.DataFrame:
    """Which rows have each factor of some sides and effects, in a column named for it."""
    factors = [f for p in parts for f in (p.factors.values() if isinstance(p, Side) else p.inputs)]
    present = {factor.label: variables.present(factor) for factor in factors}
    return pd.DataFrame(present, range(len(variables.frame)), dtype=bool)


def levels_of(effect: Effect, variables: Variables, rows: np.ndarray) -> pd.MultiIndex:
    """Each row's combination of an effect's factors."""
    values = [variables.value(factor, rows) for factor in effect.factors]
    values = [getattr(value, "__wrapped__", value) for value in values]
    if any(isinstance(value, dict) or np.ndim(value) != 1 for value in values):
        raise InputError(f"The effect {effect.name!r} must have one level in each row.")
    if any(pd.isna(value).any() for value in values):
        raise InputError(f"The effect {effect.name!r} is undefined in some rows. Correct them.")
    return pd.MultiIndex.from_arrays(values)


def slope_of(effect: Effect, variables: Variables, rows: np.ndarray) -> np.ndarray:
    """The variable that an effect multiplies, on some rows."""
    assert effect.slope is not None
    value = variables.value(effect.slope, rows)
    if isinstance(value, dict) or np.ndim(value) != 1 or _is_categorical(value):
        raise InputError(f"In {effect.name!r}, {effect.slope.label!r} must be one number in a row.")
    if not np.isfinite(value := np.asarray(value, float)).all():
        raise InputError(f"The effect {effect.name!r} is undefined in some rows. Correct them.")
    return value


def _is_categorical(value: Any) -> bool:
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    text = isinstance(value, pd.Series) and not pd.api.types.is_numeric_dtype(value)
    return text or getattr(kind, "value", None) == "categorical"


def _width(value: Any) -> int:
    if _is_categorical(value):
        return int(pd.Series(getattr(value, "__wrapped__", value)).nunique())
    return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])


@contextlib.contextmanager
def _as_input_error(side: Side) -> Iterator[None]:
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (InputError, MemoryError):
        raise
    except DataMismatchWarning as error:
        levels = "".join(re.findall(r"\{.*\}", str(error)))
        raise InputError(
            f"{side.text!r} meets levels that the fit did not have, and so have no slope: {levels}."
        ) from None
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", side.labelled(error).strip().partition("\n")[0])
        raise InputError(f"{side.text!r} cannot be evaluated: {reason}") from error


def _check_operators(side: Side, numeric: set[str]) -> None:
    """Refuse what looks like arithmetic, and would silently be something else."""
    from formulaic.parser import DefaultFormulaParser

    def terms(node: Any) -> set[str]:
        return set(map(str, node.to_terms())) - {"1"}

    def shown(node: Any) -> str:
        if not hasattr(node, "args"):
            return side.labelled(node.token)
        return "(" + f" {node.operator.symbol} ".join(map(shown, node.args)) + ")"

    pending = [DefaultFormulaParser(include_intercept=False).get_ast(side.code)]
    while pending:
        node = pending.pop()
        if not hasattr(node, "args"):
            continue
        pending += node.args
        symbol, first, last = node.operator.symbol, node.args[0], node.args[-1]
        if symbol in ("**", "^") and len(terms(first)) < 2:
            raise InputError(
                f"In a formula {shown(first) + symbol + shown(last)!r} is no power. Write"
                f" I({shown(first)}**{shown(last)})."
            )
        if symbol == "/" and set(re.findall(r"_factor\d+_", repr(node))) <= numeric:
            ratio = f"{shown(first)}/{shown(last)}"
            raise InputError(f"In a formula {ratio!r} is no ratio. Write I({ratio}).")
        if symbol == "-" and terms(last):
            expanded = first is not last and re.search(r"[*/^]", repr(first))
            if not (expanded and terms(last) & terms(first)):
                raise InputError(
                    f"In {side.text!r}, '-' removes a term and does not subtract. For a"
                    " difference, write I(a - b)."
                )
