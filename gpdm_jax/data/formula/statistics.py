"""Running an expression so that what it takes from the fitted sample is kept for other rows."""

import ast
import copy
import datetime
from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.data.formula import functions
from gpdm_jax.data.formula.expressions import Expression, written
from gpdm_jax.exceptions import InputError

# A node's statistic, or a transform's state, by the node's number in its expression.
Kept = dict[int, Any]
SINGLE_ROWS = 8


def run(
    expression: Expression, inputs: Mapping[str, pd.Series], n: int, kept: Kept, learn: bool
) -> Any:
    """The value on n rows. Statistics such as a median go into ``kept``, or come from it."""

    def statistic(number: int, compute: Callable[[], Any]) -> Any:
        if number in kept:
            return kept[number]
        value = compute()
        if learn and _is_statistic(value, n):
            kept[number] = value
        return value

    hooks = {"_statistic": statistic, "_state": lambda number: kept.setdefault(number, {})}
    tree = ast.Expression(_Hooks().visit(copy.deepcopy(expression.tree)))
    try:
        with np.errstate(all="ignore"):
            code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
            value = eval(code, {**functions.scope(), **inputs, **hooks})
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = written(str(error).strip().partition("\n")[0]).rstrip(".")
        hint = " Write a power with **." if "^" in expression.label and "xor" in reason else ""
        raise InputError(f"{expression.label!r} cannot be evaluated: {reason}.{hint}") from error
    if np.isscalar(value):
        value = np.full(n, value)
    if type(value) in (np.ndarray, pd.Categorical) and value.ndim == 1:
        value = pd.Series(value, copy=False)
    parts = value.values() if isinstance(value, dict) else [value]
    if any(np.shape(part)[:1] != (n,) for part in parts):
        raise InputError(f"{expression.label!r} does not give a value for each row.")
    return value


def _is_statistic(value: Any, n: int) -> bool:
    if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.DataFrame):
        return n not in value.shape
    return isinstance(value, Number | np.generic | str | datetime.date)


class _Hooks(ast.NodeTransformer):
    """Passes each node that could be a statistic through ``_statistic``."""

    def __init__(self) -> None:
        self.count = 0

    def _number(self) -> ast.Constant:
        self.count += 1
        return ast.Constant(self.count)

    def visit(self, node: ast.AST) -> Any:
        # These run their insides many times, with another value each time.
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.DictComp):
            return node
        self.generic_visit(node)
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            return node
        if isinstance(node, ast.Call) and functions.is_stateful(getattr(node.func, "id", "")):
            state = ast.Call(ast.Name("_state", ast.Load()), [self._number()], [])
            node.keywords.append(ast.keyword("_state", state))
        later = ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)
        return ast.Call(ast.Name("_statistic", ast.Load()), [self._number(), later], [])


def as_matrix(value: Any) -> np.ndarray:
    """A factor's value as an array with one row for each row of the table."""
    plain = getattr(value, "__wrapped__", value)
    matrix = np.column_stack(list(plain.values())) if isinstance(plain, dict) else np.asarray(plain)
    return matrix.reshape(len(matrix), -1)


def check_row_by_row(
    expression: Expression, inputs: Mapping[str, pd.Series], n: int, kept: Kept
) -> None:
    """Refuse code such as ``x.rank()``, whose value in a row changes with the rows around it.

    It is run again on two halves of the rows, out of order, and on a few rows alone.
    """
    whole = as_matrix(run(expression, inputs, n, kept, False))
    order = np.random.default_rng(0).permutation(n)
    for rows in (order[::2], order[1::2], *order[:SINGLE_ROWS, None]):
        some = {key: column.iloc[rows].reset_index(drop=True) for key, column in inputs.items()}
        try:
            same = _agree(as_matrix(run(expression, some, len(rows), kept, False)), whole, rows)
        except InputError:
            same = False
        if not same:
            raise InputError(
                f"{expression.label!r} depends on other rows, so it cannot be built for new ones."
                " Make it a column of the table."
            )


def _agree(part: np.ndarray, whole: np.ndarray, rows: np.ndarray) -> bool:
    if part.shape != whole[rows].shape:
        return False
    if {part.dtype.kind, whole.dtype.kind} <= set("fiub"):
        size = np.abs(whole[rows].astype(float)).max(0)
        return bool((np.abs(part.astype(float) - whole[rows]) <= 1e-8 * size + 1e-12).all())
    return pd.DataFrame(part, dtype=object).equals(pd.DataFrame(whole[rows], dtype=object))
