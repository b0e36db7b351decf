"""Users' labels stay text: in a terminal, in LaTeX, in a plot and in a spreadsheet."""

import csv
import re
from typing import Any

import pandas as pd

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "×": r"$\times$",
    "−": "$-$",
    "–": "--",
    "²": "$^2$",
    "Δ": r"$\Delta$",
    "λ": r"$\lambda$",
    "κ": r"$\kappa$",
    "τ": r"$\tau$",
}


def printable(label: Any) -> str:
    """One line without control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(label))


def latex(label: Any) -> str:
    """LaTeX that typesets the label as it is."""
    return "".join(_LATEX.get(character, character) for character in printable(label))


def plot_text(label: Any) -> str:
    """Text that matplotlib does not read as mathematics."""
    return printable(label).replace("$", r"\$")


def _inert(cell: Any) -> Any:
    formula = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
    return f"'{cell}" if formula else cell


def csv_text(table: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe.

    All text is quoted, so that it stays one cell where the separator is taken to be a semicolon.
    """
    safe = table.set_axis(range(table.shape[1]), axis=1)
    for k in safe.select_dtypes(exclude=["number", "bool", "datetime"]):
        safe[k] = safe[k].astype(object).map(_inert)
    header = [_inert(str(name)) for name in table.columns]
    return safe.to_csv(
        index=False, header=header, lineterminator="\r\n", quoting=csv.QUOTE_NONNUMERIC
    )
