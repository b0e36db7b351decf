"""Whether a formula from a file can be run without trusting the file."""

import ast
from collections.abc import Iterable

import numpy as np
import pandas as pd

from gpdm_jax.data.formula import functions
from gpdm_jax.data.formula.expressions import Expression
from gpdm_jax.data.formula.parsing import parse
from gpdm_jax.exceptions import InputError

STATISTICS = ("mean", "median", "std", "var", "min", "max", "sum", "quantile")
FUNCTIONS = frozenset(
    {"C", "I", "i", "abs", "sqrt", "ln", "log", "log2", "log10", "exp", "exp2", "exp10"}
    | {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
    | {*functions.CONTRASTS, "contr.treatment", "contr.sum", "contr.helmert", "contr.poly"}
    | {f"np.{name}" for name, value in vars(np).items() if isinstance(value, np.ufunc)}
    | {f"np.{name}" for name in ("where", "clip", "round", "nan_to_num", "percentile")}
    | {f"np.{prefix}{name}" for name in STATISTICS for prefix in ("", "nan")}
)
CONSTANTS = frozenset({"np.pi", "np.e", "np.inf", "np.nan", *functions.CONTRASTS, *functions.TYPES})
# None of these takes a function, or the name of one.
METHODS = frozenset(
    {"fillna", "isna", "notna", "clip", "abs", "round", "between", "isin", "astype", *STATISTICS}
)
SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple)
SYNTAX_MARKS = (ast.Load, ast.operator, ast.unaryop, ast.cmpop)


def is_plain(formula: str, frame: pd.DataFrame) -> bool:
    """Whether the trees that would be run hold only variables, arithmetic and usual functions."""
    try:
        return are_plain(parse(formula, frame).expressions())
    except (InputError, RecursionError, UnicodeError):
        return False


def are_plain(expressions: Iterable[Expression]) -> bool:
    """`is_plain` for expressions that are parsed already."""
    return all(_allowed(part.tree, part) for part in expressions)


def _allowed(node: ast.AST, expression: Expression) -> bool:
    if isinstance(node, ast.Name | ast.Attribute):
        return ast.unparse(node) in CONSTANTS or getattr(node, "id", None) in expression.inputs
    if isinstance(node, ast.Call):
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        if ast.unparse(node.func) not in FUNCTIONS:
            if not (isinstance(node.func, ast.Attribute) and node.func.attr in METHODS):
                return False
            parts.append(node.func.value)
        named = all(keyword.arg and keyword.arg[0] != "_" for keyword in node.keywords)
        return named and all(_allowed(part, expression) for part in parts)
    return isinstance(node, SYNTAX + SYNTAX_MARKS) and all(
        _allowed(child, expression) for child in ast.iter_child_nodes(node)
    )
