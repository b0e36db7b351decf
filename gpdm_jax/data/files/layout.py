"""Where the table lies among the titles and notes of a text file or a sheet."""

import re
from collections.abc import Sequence

from gpdm_jax.data.files.numerals import is_missing_mark
from gpdm_jax.exceptions import InputError

Row = Sequence[str]

# Rows looked at from each end: more than any title or footer, and enough data to compare with.
SAMPLE_ROWS = 400
# Looser than a number: anything made of digits and their punctuation, dates too.
FIGURE = re.compile(r"[-+−]?[.,]?\d[-\d.,:/'’\s]*([eE][-+]?\d+)?")
# Sure to start a note, even if a comma and a year follow.
CREDIT = re.compile(
    r"(?i)[#* ]*(notes?|sources?|quelle|fuente|fonte|last updated|data from database) ?:|©"
)
NOTE = re.compile(r"[#*†]|```|[^:]+: ")
# More words than this in a lone cell make a sentence, not the name of a unit.
LONGEST_NAME = 4


def find_header(rows: Sequence[Row]) -> int:
    """The position of the column names among the first rows, whose cells are tidy."""
    filled = [row for row in rows if any(row)]
    if not filled:
        raise InputError("The file is empty.")
    body = filled[len(filled) // 2 :]
    body = body[: max(1, len(body) - count_notes(body))]
    columns = [
        [row[j] for row in body if j < len(row) and row[j]] for j in range(max(map(len, body)))
    ]
    used = [j for j, cells in enumerate(columns) if 4 * len(cells) > len(body)]
    numeric = [j for j in used if 2 * sum(map(_is_figure, columns[j])) > len(columns[j])]

    best, most, after_gap = None, 0, False
    for i, row in enumerate(rows):
        cells = [row[j] for j in used if j < len(row) and row[j]]
        after_gap = after_gap or not cells
        if 2 * len(cells) < len(used) or len(cells) < min(2, len(used)) or not any(row):
            continue
        if 2 * sum(_is_figure(row[j]) for j in numeric if j < len(row)) > len(numeric):
            if best is None and not _names_periods(cells):
                above = rows[i - 1] if i else []
                if len(above) == len(row) and above[-1] and not _is_figure(above[-1]):
                    return i - 1  # Most names are blank, as over an index that pandas wrote.
                raise InputError(
                    f"Line {i + 1} holds numbers ({', '.join(cells[:4])[:80]}) where the column "
                    "names should be. Add a line of names. If these are the names, give "
                    f"header={i + 1}."
                )
            return i if best is None else best
        # The names are the fullest row of words: group names above and units below have gaps
        # or repeats.
        words = len({cell for cell in cells if not _is_figure(cell) and not is_missing_mark(cell)})
        if best is None or words > most or (after_gap and words == len(used)):
            best, most, after_gap = i, words, False
        if not numeric:
            break
    # Without a row of figures below it, a later row of words may well be data.
    first = next(i for i, row in enumerate(rows) if any(row))
    return first if best is None else best


def count_notes(rows: Sequence[Row]) -> int:
    """How many of the last rows are empty or notes. The first row gives the table's width.

    A note is a credit, or a row without figures that reads like prose or is below an empty row.
    The stump of a row in a file that was cut short is neither.
    """
    width = max((sum(map(bool, row)) for row in rows), default=0)
    units = [row[0] for row in rows if row and any(map(_is_figure, row))]
    count = 0
    for seen, row in enumerate(reversed(rows), 1):
        cells = [cell for cell in row if cell]
        if not cells or (CREDIT.match(cells[0]) and sum(map(_is_figure, cells)) < 2):
            count = seen
            continue
        if len(cells) == width or any(map(_is_figure, cells)):
            break
        if len(cells) > 1 and len(row) == len(rows[0]):
            break
        if any(unit.startswith(cells[0]) for unit in units):
            break
        if NOTE.match(cells[0]) or len(cells[0].split()) > LONGEST_NAME:
            count = seen
        elif 2 * len(cells) > width:
            break
    return count


def _is_figure(cell: str) -> bool:
    return FIGURE.fullmatch(cell) is not None


def _names_periods(cells: Row) -> bool:
    """Whether a row's figures are years or months in order, as in the header of a wide table."""
    years = [cell for cell in cells if _is_figure(cell)]
    plain = all(re.fullmatch(r"[12]\d{3}(-\d\d){0,2}", year) for year in years)
    ordered = sorted(set(years))
    return plain and len(years) > 1 and years in (ordered, ordered[::-1])
