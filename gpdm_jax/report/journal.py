"""A regression table as journals print it, in LaTeX, HTML and text. Labels stay text."""

import html
import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gpdm_jax.report.escaping import latex, plain

# What fits the width and the height of an article's page. A larger table continues in another.
MOST_COLUMNS, MOST_SLOPES = 6, 12
STARS = (0.1, 0.05, 0.01)
STARS_NOTE = "* p < 0.10, ** p < 0.05, *** p < 0.01."
MISSING = "n/a"


class Cell(NamedTuple):
    """Text that spans the columns from ``start`` up to ``stop``."""

    start: int
    stop: int
    text: str


class Row(NamedTuple):
    """A label, and the cells that are not empty."""

    label: str
    cells: Sequence[Cell]


def decimals(errors: Sequence[float], estimates: Sequence[float]) -> int:
    """Three, or as many as give a row's smallest standard error two or three digits."""
    sizes = [e for e in errors if e > 0] or [abs(b) for b in estimates if abs(b) > 0] or [0.1]
    order = math.floor(math.log10(min(sizes)))
    return 1 - order if order < -2 else max(min(3, 2 - order), 0)


def figure(value: float, digits: int) -> str:
    """A number with a true minus sign, and an exponent where it would be too long."""
    if math.isnan(value):
        return MISSING
    text = f"{value:.2e}" if digits > 6 or abs(value) >= 1e9 else f"{value:z,.{digits}f}"
    return text.replace("-", "−")


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """A table for a paper: ``print`` it, show it in a notebook, or call `as_latex`.

    Attributes:
        caption: Its title.
        width: The number of columns beside the labels.
        head: The rows of column titles.
        slopes: For each slope, the row of estimates and the row of their standard errors.
        foot: The rows on the sample, the effects and the fit.
        note: What stands under the table.
    """

    caption: str
    width: int
    head: Sequence[Row]
    slopes: Sequence[tuple[Row, Row]]
    foot: Sequence[Row]
    note: str

    def _pages(self, most_slopes: int) -> Iterator[tuple[int, list[list[Row]]]]:
        """The width and the head, slopes and foot of each part that fits a page."""
        width = math.ceil(self.width / math.ceil(self.width / MOST_COLUMNS))
        for left in range(0, self.width, width):
            count = min(width, self.width - left)
            for top in range(0, max(len(self.slopes), 1), most_slopes):
                body = [row for pair in self.slopes[top : top + most_slopes] for row in pair]
                foot = self.foot if top + most_slopes >= len(self.slopes) else ()
                parts = (self.head, body, foot)
                yield count, [[_cut(row, left, count) for row in part] for part in parts]

    def as_latex(self, label: str | None = None) -> str:
        """A ``table`` environment, which needs the booktabs package.

        Args:
            label: The key for ``\\ref``.
        """
        lines, pages = [], list(self._pages(MOST_SLOPES))
        for k, (width, (head, body, foot)) in enumerate(pages):
            lines += [r"\begin{table}[htbp]", *[r"\addtocounter{table}{-1}"] * (k > 0)]
            lines.append(rf"\caption{{{latex(self.caption)}{' (continued)' * (k > 0)}}}")
            lines += [rf"\label{{{label}}}"] * (label is not None and k == 0)
            lines += [r"\smallskip\centering" + (r"\footnotesize" if width > 3 else r"\small")]
            columns = rf"@{{\extracolsep{{\fill}}}}l{'c' * width}@{{\hspace{{1.5em}}}}"
            lines += [r"\setlength{\tabcolsep}{2pt}"]
            lines += [rf"\begin{{tabular*}}{{\linewidth}}{{{columns}}}", r"\toprule"]
            for row in head:
                lines.append(_latex_row(row, wrap=60 // width))
                spans = [c for c in row.cells if c.text and c.stop > c.start + 1]
                lines += [rf"\cmidrule{{{c.start + 2}-{c.stop + 1}}}" for c in spans]
            lines += [r"\midrule"] * bool(body)
            for j, row in enumerate(body):
                lines.append(_latex_row(row, j % 2 == 0) + "[2pt]" * (j % 2))
            lines += [r"\midrule"] * bool(foot) + [_latex_row(row) for row in foot]
            lines += [r"\bottomrule", r"\end{tabular*}"]
            if k == len(pages) - 1:
                note = rf"\footnotesize\textit{{Notes:}} {latex(self.note)}"
                lines.append(rf"\par\smallskip\parbox{{\linewidth}}{{{note}}}")
            lines.append(r"\end{table}")
        return "\n".join(lines)

    def as_html(self) -> str:
        """An HTML fragment."""

        def row_of(row: Row, tag: str) -> str:
            cells = [
                f'<th style="text-align:left;font-weight:normal">{html.escape(row.label)}</th>'
            ]
            for start, stop, text in row.cells:
                rule = ";border-bottom:1px solid" * (
                    tag == "th" and stop > start + 1 and text != ""
                )
                more = f'colspan="{stop - start}" style="text-align:center{rule}"'
                cells.append(f"<{tag} {more}>{html.escape(text)}</{tag}>")
            return f"<tr>{''.join(cells)}</tr>"

        parts = ['<div class="gpdm journal">']
        for _, page in self._pages(max(len(self.slopes), 1)):
            parts.append(f"<table><caption>{html.escape(self.caption)}</caption>")
            for name, rows in zip(("thead", "tbody", "tfoot"), page, strict=True):
                tag = "th" if name == "thead" else "td"
                parts.append(f"<{name}>{''.join(row_of(row, tag) for row in rows)}</{name}>")
            parts.append("</table>")
        parts.append(f'<p class="small">Notes: {html.escape(self.note)}</p></div>')
        # Notebooks would typeset what stands between two dollar signs.
        return "\n".join(parts).replace("$", "<span>$</span>")

    def as_text(self) -> str:
        """Plain text."""
        lines, total = [plain(self.caption)], 0
        for width, page in self._pages(max(len(self.slopes), 1)):
            rows = [row for part in page for row in part]
            first = max(len(plain(row.label)) for row in rows)
            cells = [cell for row in rows for cell in row.cells]
            each = max(math.ceil((len(plain(c.text)) + 2) / (c.stop - c.start)) for c in cells)
            total = first + each * width
            for part in filter(None, page):
                lines.append("-" * total)
                for label, own in part:
                    texts = (plain(c.text).center(each * (c.stop - c.start)) for c in own)
                    lines.append((plain(label).ljust(first) + "".join(texts)).rstrip())
            lines.append("-" * total)
        return "\n".join([*lines, textwrap.fill(f"Notes: {plain(self.note)}", max(total, 78))])

    __str__ = __repr__ = as_text

    def _repr_html_(self) -> str:
        return self.as_html()


def _cut(row: Row, left: int, width: int) -> Row:
    """The row in ``width`` columns from ``left``, with empty cells in the gaps."""
    cells, reached = [], 0
    for start, stop, text in row.cells:
        start, stop = max(start - left, 0), min(stop - left, width)
        if start < stop:
            cells += [*(Cell(k, k + 1, "") for k in range(reached, start)), Cell(start, stop, text)]
            reached = stop
    return Row(row.label, [*cells, *(Cell(k, k + 1, "") for k in range(reached, width))])


def _latex_row(row: Row, estimates: bool = False, wrap: int = 0) -> str:
    cells = [latex(row.label)]
    for start, stop, text in row.cells:
        typeset = latex(text)
        if estimates:  # Signs and stars hang outside, so that the digits stand over their errors.
            typeset = re.sub(r"^\$-\$", r"\\llap{$-$}", typeset)
            typeset = re.sub(r"\*+$", r"\\rlap{$^{\g<0>}$}", typeset)
        if wrap and len(text) > wrap * (stop - start):
            parts = textwrap.wrap(text, wrap * (stop - start), break_long_words=False)
            typeset = r"\shortstack{" + r"\\{}".join(map(latex, parts)) + "}"
        wide = stop > start + 1
        cells.append(rf"\multicolumn{{{stop - start}}}{{c}}{{{typeset}}}" if wide else typeset)
    # A row that began with a star would be read as part of the line break before it.
    return "{}" * cells[0].startswith("*") + " & ".join(cells) + r" \\"
