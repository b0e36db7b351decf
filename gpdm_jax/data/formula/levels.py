"""Terms with a column for each level of a variable but a reference, as event studies have them."""

import ast
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.data.grid import check_size
from gpdm_jax.exceptions import InputError, listing


def i(x: Any, z: Any = None, ref: Any = None, _state: Any = None) -> dict[str, np.ndarray]:
    """An indicator for each level of x but those in ``ref``, times z if it is given.

    As in fixest, a third argument is ``ref``, and so is a second that is no variable. Without z and
    ``ref`` the first level is the reference.
    """
    if z is not None and ref is None and not isinstance(z, pd.Series | np.ndarray):
        z, ref = None, z
    if z is not None and not pd.api.types.is_numeric_dtype(z):
        raise InputError("In i(x, z), z must be a number. For two categories, write C(x):C(z).")
    codes, found = pd.factorize(pd.Series(getattr(x, "__wrapped__", x)), sort=True)
    names, state = [_name(level) for level in found], {} if _state is None else _state
    factor = np.ones(len(codes)) if z is None else np.asarray(z, float)
    if not state:
        given = [] if ref is None else ref if isinstance(ref, list | tuple | range) else [ref]
        references = [_name(level) for level in given] or names[: z is None]
        if absent := [name for name in references if name not in names]:
            raise InputError(f"In i(), ref={absent[0]} is none of the levels {listing(names, 12)}.")
        used = {names[code] for code in np.unique(codes[factor != 0])}
        state["known"] = set(names)
        state["columns"] = [name for name in names if name in used and name not in references]
    elif unseen := [name for name in names if name not in state["known"]]:
        raise InputError(f"i() meets levels that the fit did not have: {listing(unseen)}.")
    check_size(len(codes), 1, 1 + len(state["columns"]))
    places = {name: code for code, name in enumerate(names)}
    return {name: (codes == places.get(name, -2)) * factor for name in state["columns"]}


i.__is_stateful_transform__ = True  # type: ignore[attr-defined]


def _name(level: Any) -> str:
    if isinstance(level, pd.Timestamp) and level == level.normalize():
        return str(level.date())
    return f"{level:.15g}" if isinstance(level, float | np.floating) else str(level)


class Steps(NamedTuple):
    """A term's variable, the level of each of its columns, and its reference levels."""

    variable: str
    levels: list[str]
    references: list[str]


def steps_of(term: str, columns: Sequence[str]) -> Steps | None:
    """The levels of an ``i()`` term, or of one with ``C(x, Treatment(base))``; else None."""
    found = [re.findall(r"\[(?:T\.)?([^\[\]]*)\](?=:|$)", column) for column in columns]
    if any(len(levels) != 1 for levels in found):
        return None
    try:
        calls = [n for n in ast.walk(ast.parse(term.replace(":", "*"))) if isinstance(n, ast.Call)]
        for call in calls:
            name, arguments = (
                ast.unparse(call.func),
                [*call.args, *(k.value for k in call.keywords)],
            )
            if name == "C" and len(arguments) > 1 and "Treatment(" in ast.unparse(arguments[1]):
                inner: Any = arguments[1]
                given = [*inner.args, *(keyword.value for keyword in inner.keywords)]
            elif name == "i":
                constants = (ast.Constant, ast.UnaryOp, ast.List, ast.Tuple)
                given = [node for node in arguments[1:] if isinstance(node, constants)]
            else:
                continue
            references = np.ravel(np.array([ast.literal_eval(node) for node in given], object))
            return Steps(
                ast.unparse(arguments[0]), [f[0] for f in found], [*map(_name, references)]
            )
    except (SyntaxError, ValueError, AttributeError):
        pass
    return None


def reference_column(term: str, columns: Sequence[str]) -> str | None:
    """The column that a term has for its own reference level, if it has one."""
    steps = steps_of(term, columns) if "Treatment(" in term else None
    if steps is None or not steps.references or steps.references[0] not in steps.levels:
        return None
    return columns[steps.levels.index(steps.references[0])]
