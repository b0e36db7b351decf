"""Functions of the slopes written by name, such as ``law[1] - law[0]``. Nothing is executed."""

import ast
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.data.formula.levels import steps_of
from gpdm_jax.exceptions import InputError, listing, suggestion
from gpdm_jax.methods.estimate import Layout

OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
FUNCTIONS: dict[str, Callable] = {"exp": jnp.exp, "log": jnp.log, "sqrt": jnp.sqrt, "abs": jnp.abs}


class Parsed(NamedTuple):
    """A function of ``fit.beta``, a label for each value, and whether any compares groups."""

    function: Callable[[Any], Any]
    labels: list[str]
    across_groups: bool


def is_equation(text: str) -> bool:
    """Whether the text has an equals sign outside its brackets."""
    outside = (
        text.count("(", 0, k) == text.count(")", 0, k) for k, c in enumerate(text) if c == "="
    )
    return any(outside)


def with_all_columns(text: str, data: Dataset) -> list[str]:
    """An equation about a term with several columns, such as ``C(x)``, as one for each column.

    An ``i()`` term also goes by the name of its variable. Any other text stays as it is.
    """
    left, equals, value = text.rpartition("=")
    for name, rest in ((text, ""), (left, equals + value)):
        given = "".join(name.split())
        for term, columns in data.columns_of_terms().items():
            steps = steps_of(term, columns)
            names = ("".join(term.split()), steps and steps.variable)
            if given in names and name.strip() not in data.terms:
                return [f"{column} {rest}".strip() for column in columns]
    return [text]


def parse(texts: str | Sequence[str], layout: Layout, names: Sequence[str], equal: bool) -> Parsed:
    """Expressions, or with ``equal`` equations, each of which becomes its left less its right."""
    table = pd.DataFrame(dict(layout.labels)).drop(columns="unit", errors="ignore")
    if table.empty:
        raise InputError("The model has no slopes.")
    table["group"] = table["group"].astype("Int64").mask(table["group"] < 0)
    parts: list[tuple[ast.expr, pd.DataFrame]] = []
    labels: list[str] = []
    across = False
    for text in [texts] if isinstance(texts, str) else texts:
        source, slopes = _substituted(text, table, names)
        for piece in _split(source):
            sides = re.split("==?", piece)
            if len(sides) > 1 and not equal:
                raise InputError(f"{text!r} is an equation. Test it with wald_test().")
            for side in sides[1:] or [None]:
                code = sides[0] if side is None else f"({sides[0]}) - ({side})"
                used = {name: slopes[name] for name in re.findall(r"_slope\d+_", code)}
                parts.append((_tree(code, text, table), _rows(used, text)))
                rows = parts[-1][1]
                groups = table["group"].to_numpy(float, na_value=np.nan)[rows[list(used)]]
                across |= bool((np.fmax.reduce(groups, 1) > np.fmin.reduce(groups, 1)).any())
                written = re.sub(r"_slope\d+_", lambda m, s=slopes: s[m[0]][0], piece).strip()  # type: ignore[misc]
                labels += _labels(written, rows.drop(columns=list(used)), names)

    def function(beta: Any) -> Any:
        values = (beta.ravel()[layout.entries] * layout.weights).sum(1)
        return jnp.concatenate([_value(tree, rows, values) for tree, rows in parts])

    return Parsed(function, labels, across)


def _substituted(text: str, table: pd.DataFrame, names: Sequence[str]) -> tuple[str, dict]:
    """The text with a name for each slope; and by that name, how it was written and its rows."""
    terms = sorted(table["term"].unique(), key=len, reverse=True)
    loose = (r"\s*".join(map(re.escape, re.findall(r"\w+|\S", term))) for term in terms)
    pattern = "|".join(f"({each})" for each in loose)
    slopes: dict[str, tuple[str, pd.DataFrame]] = {}

    def named(match: re.Match) -> str:
        term = next(term for term, found in zip(terms, match.groups(), strict=False) if found)
        rows = _chosen(table[table["term"] == term], term, match[len(terms) + 1], names)
        name = f"_slope{len(slopes)}_"
        slopes[name] = match[0], rows.assign(**{name: rows.index})
        return name

    whole = rf"(?<![\w.])`?(?:{pattern})`?(?![\w(])(?:\s*\[([^\]]*)\])?"
    return re.sub(whole, named, text).replace("^", "**"), slopes


def _chosen(rows: pd.DataFrame, term: str, index: str | None, names: Sequence[str]) -> pd.DataFrame:
    """The term's rows that the brackets pick, with the columns that they leave open."""
    rows = rows.drop(columns="term").dropna(axis=1, how="all")
    if index is None:
        return rows
    given = [index] if index.strip(" '\"") in names else index.split(",")
    if len(given) > rows.shape[1]:
        by = " and ".join(rows.columns)
        reason = f"varies by {by} alone" if by else "is common to all groups, so write it bare"
        raise InputError(f"{term}[{index}]: this slope {reason}.")
    for column, word in zip(list(rows.columns), map(str.strip, given), strict=False):
        choices = rows[column].astype(str)
        if column == "group" and not word.isdigit() and word.strip("'\"") in names:
            word = str(names.index(word.strip("'\"")))
        elif column == "quantile" and word.startswith("."):
            word = f"0{word}"
        if not (found := choices == word.strip("'\"")).any():
            known = [*choices.unique(), *(names if column == "group" else ())]
            raise InputError(
                f"{term}[{index}]: no such {column}. Choose from {listing(known, 12)}."
            )
        rows = rows[found].drop(columns=column)
    return rows


def _split(source: str) -> list[str]:
    return [piece for piece in re.split("[,;]", source) if piece.strip()] or [source]


def _tree(code: str, text: str, table: pd.DataFrame) -> ast.expr:
    unknown = re.findall(r"(?<![\w.])(?!_slope\d+_)[^\W\d]\w*", code)
    if unknown := [word for word in unknown if word not in FUNCTIONS]:
        hint = suggestion(unknown[-1], table["term"].unique())
        raise InputError(f"{unknown[-1]!r} in {text!r} is no term of the model. {hint}")
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise InputError(f'{text!r} cannot be read. Write it like "x[0] = 2 * x[1]".') from None


def _rows(used: dict[str, tuple[str, pd.DataFrame]], text: str) -> pd.DataFrame:
    """One row for each group, quantile or period left open, with each slope's row of `tidy`."""
    if not used:
        raise InputError(f"{text!r} has a part without any slope.")
    rows, *others = (frame for _, frame in used.values())
    for other in others:
        shared = [column for column in other if column in rows]
        rows = rows.merge(other, on=shared) if shared else rows.merge(other, "cross")
    return rows


def _labels(written: str, open_columns: pd.DataFrame, names: Sequence[str]) -> list[str]:
    if not open_columns.shape[1]:
        return [written]
    return [
        f"{written} ("
        + ", ".join(names[v] if name == "group" else f"{name} {v}" for name, v in row.items())
        + ")"
        for row in open_columns.to_dict("records")
    ]


def _value(node: ast.expr, rows: pd.DataFrame, slopes: Any) -> Any:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return jnp.asarray(float(number))
        case ast.Name(id=name) if name in rows:
            return jnp.asarray(slopes[rows[name].to_numpy()])
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return OPERATORS[type(op)](_value(left, rows, slopes), _value(right, rows, slopes))
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return OPERATORS[type(op)](_value(operand, rows, slopes))
        case ast.Call(ast.Name(id=name), [argument], []) if name in FUNCTIONS:
            return FUNCTIONS[name](_value(argument, rows, slopes))
    raise InputError(f"An expression takes slopes, numbers, + - * / ^ and {', '.join(FUNCTIONS)}.")
