"""The summary of a fit, as text, HTML and LaTeX. Labels stay text in all of them."""

import html
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.report.escaping import csv_text, printable
from gpdm_jax.report.journal import Table

WIDTH = 78
MOST_ROWS = 120
MOST_MEMBERS = 12
MOST_GROUPS = 30
# Of slopes that vary over time, the summary shows this many periods.
PERIODS_SHOWN = 3


def number(value: float, decimals: int = 4) -> str:
    """Fixed decimals, or an exponent where those would hide the value. A dot if it is missing."""
    if math.isnan(value):
        return "."
    plain = value == 0 or 10 ** (1 - decimals) <= abs(value) < 1e6
    return f"{value:.{decimals}f}" if plain else f"{value:.2e}"


def few_periods(table: pd.DataFrame) -> pd.DataFrame:
    """A tidy table with slopes that vary over time in their first, middle and last period only."""
    if "time" not in table or table["time"].nunique() <= PERIODS_SHOWN:
        return table
    series = table.groupby(["group", "term"], dropna=False, sort=False)["time"]
    place, last = series.cumcount(), series.transform("size") - 1
    return table[(place == 0) | (place == last // 2) | (place == last)]


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A fit's facts, slopes, groups and notes. ``str`` gives the text."""

    title: str
    facts: Mapping[str, str]
    table: pd.DataFrame
    level: float
    members: Mapping[str, Sequence[Any]]
    notes: Sequence[str]
    headings: Sequence[str]
    journal: Callable[..., Table]
    treatment: str | None = None  # The term of the row that is a treatment's effect.
    exhibits: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    common: str = "Common slopes"  # The heading of the rows that belong to no group.

    def _slopes(self) -> tuple[list[str], list[tuple[str, list[list[str]]]], list[str]]:
        """The column heads, the rows under each heading, and notes on the rows left out."""
        table, notes = few_periods(self.table), []
        if len(table) > MOST_ROWS:
            table = table.iloc[:MOST_ROWS]
        if len(table) < len(self.table):
            notes = [f"{len(table)} of {len(self.table):,} slopes are shown; tidy() has them all."]
        extra = [name for name in ("quantile", "time") if name in table]
        tail = (1 - self.level) / 2
        heads = ["", *extra, "coef", "std err", "t", "P>|t|", f"[{tail:.4g}", f"{1 - tail:.4g}]"]
        blocks: dict[str, list[list[str]]] = {}
        for row in table.to_dict("records"):
            heading = self.common if pd.isna(row["group"]) else self.headings[row["group"]]
            if row["term"] == self.treatment and not blocks:
                heading = "Average effect on the treated"
            blocks.setdefault(str(row.get("unit", heading)), []).append(
                [
                    str(row["term"]),
                    *(label_text(row[name]) for name in extra),
                    *(number(row[name]) for name in ("estimate", "std_error")),
                    *(_fixed(row[name]) for name in ("statistic", "p_value")),
                    *(number(row[name]) for name in ("conf_low", "conf_high")),
                ]
            )
        return heads, list(blocks.items()), notes

    def _groups(self, most: int = MOST_MEMBERS) -> list[tuple[str, str]]:
        commas = any("," in str(unit) for units in self.members.values() for unit in units[:most])
        lines, separator = [], "; " if commas else ", "
        for title, units in list(self.members.items())[:MOST_GROUPS]:
            rest = f" and {len(units) - most:,} more" if len(units) > most else ""
            count = f"{len(units):,} unit{'s' * (len(units) != 1)}"
            lines.append((f"{title} ({count})", separator.join(map(str, units[:most])) + rest))
        if len(self.members) > MOST_GROUPS:
            lines.append((f"{len(self.members) - MOST_GROUPS:,} more groups", "see groups"))
        return lines

    def _pairs(self) -> list[tuple[Any, Any]]:
        facts = list(self.facts.items())
        half = (len(facts) + 1) // 2
        return list(zip_longest(facts[:half], facts[half:], fillvalue=("", "")))

    def as_text(self) -> str:
        """Plain text."""
        heads, blocks, notes = self._slopes()
        rows = [heads, *([f"  {row[0]}", *row[1:]] for _, block in blocks for row in block)]
        widths = [
            max(len(printable(row[k])) + 2 * (k > 0) for row in rows) for k in range(len(heads))
        ]
        widths[1:] = [max(width, 9) for width in widths[1:]]
        total = max(WIDTH, sum(widths))
        widths[0] += total - sum(widths)

        def line(row: list[str]) -> str:
            cells = zip(map(printable, row), widths, strict=True)
            return "".join(c.rjust(w) if k else c.ljust(w) for k, (c, w) in enumerate(cells))

        def fact(name: str, value: str) -> str:
            return f"{name}: {printable(value):>{total // 2 - 4 - len(name)}}" if name else ""

        def wrapped(text: str) -> str:
            return textwrap.fill(
                printable(text), total, subsequent_indent="  ", break_on_hyphens=False
            )

        lines = [self.title.center(total).rstrip(), "=" * total]
        lines += [f"{fact(*a)}    {fact(*b)}".rstrip() for a, b in self._pairs()]
        if blocks:
            lines += ["=" * total, line(heads), "-" * total]
        for heading, block in blocks:
            lines += [printable(heading), *(line([f"  {row[0]}", *row[1:]]) for row in block)]
        for title, table in self.exhibits.items():
            text = table.to_string(float_format=lambda value: number(value, 3), na_rep=".")
            lines += ["-" * total, title, *(f"  {printable(row)}" for row in text.split("\n"))]
        lines += ["=" * total, *(wrapped(f"{title}: {units}") for title, units in self._groups())]
        lines += [wrapped(f"Note: {note}") for note in (*self.notes, *notes)]
        return "\n".join(lines)

    def as_html(self, most_members: int = MOST_MEMBERS) -> str:
        """An HTML fragment, naming up to ``most_members`` units of each group."""
        heads, blocks, notes = self._slopes()

        def cell(tag: str, text: str, left: bool, more: str = "") -> str:
            side = "left" if left else "right"
            return f'<{tag} style="text-align:{side}"{more}>{html.escape(text)}</{tag}>'

        def row(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(cell(tag, text, k == 0) for k, text in enumerate(cells))}</tr>"

        parts = ['<div class="gpdm">', f"<table><caption>{html.escape(self.title)}</caption>"]
        for pair in self._pairs():
            cells = (cell("th", name, True) + cell("td", value, False) for name, value in pair)
            parts.append(f"<tr>{''.join(cells)}</tr>")
        parts.append("</table>")
        if blocks:
            parts.append(f"<table><thead>{row('th', heads)}</thead><tbody>")
            for heading, block in blocks:
                parts.append(
                    f"""<tr>{cell("th", heading, True, f' colspan="{len(heads)}"')}</tr>"""
                )
                parts += [row("td", cells) for cells in block]
            parts.append("</tbody></table>")
        for title, table in self.exhibits.items():
            shown = table.to_html(border=0, float_format=lambda value: number(value, 3), na_rep=".")
            parts += [f"<p><b>{html.escape(title)}</b></p>", shown]
        for title, units in self._groups(most_members):
            parts.append(f"<p><b>{html.escape(title)}:</b> {html.escape(units)}</p>")
        parts += [f'<p class="note">Note: {html.escape(n)}</p>' for n in (*self.notes, *notes)]
        # Notebooks would typeset what stands between two dollar signs.
        return "\n".join([*parts, "</div>"]).replace("$", "<span>$</span>")

    def as_latex(self, stars: bool = False, *, label: str | None = None, **options: Any) -> str:
        """A journal's table, which needs the booktabs package. See `Results.table` for options."""
        return self.journal(stars, **options).as_latex(label)

    def as_csv(self) -> str:
        """The slopes as CSV, safe to open in a spreadsheet."""
        return csv_text(self.table)

    __str__ = __repr__ = as_text

    def _repr_html_(self) -> str:
        return self.as_html()


def _fixed(value: float) -> str:
    return "." if np.isnan(value) else f"{value:.3f}" if abs(value) < 1e5 else f"{value:.1e}"


def label_text(value: Any) -> str:
    """A period or a quantile, as short as it can be."""
    if pd.isna(value):
        return ""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return f"{value:.10g}" if isinstance(value, float) else str(value)
