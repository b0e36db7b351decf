"""A sheet of an Excel or OpenDocument workbook to columns."""

import datetime
import io
import re
import zipfile
from decimal import Decimal
from typing import Any

import pyarrow as pa
import python_calamine as calamine

from gpdm_jax.data.files import containers, layout, limits
from gpdm_jax.data.files.columns import Column
from gpdm_jax.data.files.numerals import EXACT_WHOLE
from gpdm_jax.data.files.options import Options, tidy
from gpdm_jax.exceptions import InputError, listing, suggestion

# A sheet declares its extent in its first few tags.
PREAMBLE_BYTES = 4096


def read(data: bytes, options: Options) -> list[Column]:
    """The columns of the chosen sheet."""
    try:
        if data.startswith(b"PK"):
            _check_extent(data)
        sheet = _choose_sheet(calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)), options)
        rows = sheet.to_python(skip_empty_area=False)
    except (calamine.CalamineError, *containers.DAMAGE) as error:
        if "Cell limit exceeded" in str(error):
            raise InputError(
                f"A sheet spans more than the limit of {limits.MAX_SHEET_CELLS:,} cells. Delete "
                "any stray cell far beyond the table, or save it as CSV."
            ) from error
        raise InputError(
            f"The workbook is cut short, damaged or locked by a password ({error}). "
            "Save it again, as .xlsx or CSV."
        ) from error
    limits.check_shape(len(rows), max(map(len, rows), default=0))

    def shown(part: list[list[Any]]) -> list[list[str]]:
        return [[tidy(_show(cell)) for cell in row] for row in part]

    at = (
        options.header - 1
        if options.header
        else layout.find_header(shown(rows[: layout.SAMPLE_ROWS]))
    )
    names = shown(rows[at : at + 1])
    if not names or not any(names[0]):
        raise InputError(f"Row {at + 1} is empty, so header={options.header} gives no names.")
    # A unit's name is often merged down over its periods.
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or []:
        if at < top < len(rows) and left == right < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    body = rows[at + 1 :]
    body = body[: len(body) - layout.count_notes(names + shown(body[-layout.SAMPLE_ROWS :]))]
    if not body:
        raise InputError("The sheet has column names but no rows of data.")
    return [_column(*pair) for pair in zip(names[0], zip(*body, strict=True), strict=True)]


def _check_extent(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
            with archive.open(name) as part:
                start = part.read(PREAMBLE_BYTES).decode(errors="replace")
            if corner := re.search(r'dimension ref="(?:\w+:)?([A-Z]{1,3})(\d{1,9})"', start):
                width = sum(26**i * (ord(c) - ord("@")) for i, c in enumerate(corner[1][::-1]))
                if width * int(corner[2]) > limits.MAX_SHEET_CELLS:
                    raise InputError(
                        f"A sheet reaches cell {corner[1]}{corner[2]}, and the limit is "
                        f"{limits.MAX_SHEET_CELLS:,} cells. Delete the rows and columns beyond "
                        "the table, or save it as CSV."
                    )


def _choose_sheet(book: calamine.CalamineWorkbook, options: Options) -> calamine.CalamineSheet:
    names = book.sheet_names
    if options.sheet is not None:
        wanted = tidy(str(options.sheet)).casefold()
        named = {tidy(name).casefold(): name for name in names}
        numbered = {str(number): name for number, name in enumerate(names, 1)}
        known = numbered | named if isinstance(options.sheet, str) else named | numbered
        if wanted not in known:
            raise InputError(
                f"There is no sheet {options.sheet!r} (sheets count from 1). "
                + suggestion(options.sheet, names)
            )
        return book.get_sheet_by_name(known[wanted])
    sheets = [
        book.get_sheet_by_name(about.name)
        for about in book.sheets_metadata
        if about.visible == calamine.SheetVisibleEnum.Visible
        and about.typ == calamine.SheetTypeEnum.WorkSheet
    ]
    tables = [sheet for sheet in sheets if sheet.height > 1 and sheet.width > 1]
    tables = tables or [sheet for sheet in sheets if sheet.height]
    data = containers.without_metadata([sheet.name for sheet in tables])
    tables = [sheet for sheet in tables if sheet.name in data]
    if not tables:
        raise InputError("The workbook is empty.")
    if len(tables) > 1:
        raise InputError(
            f"The workbook has tables on the sheets {listing([sheet.name for sheet in tables])}. "
            f'Choose one, as in sheet="{tables[0].name}".'
        )
    return tables[0]


def _column(name: str, cells: tuple[Any, ...]) -> Column:
    if all(type(cell) in (float, int) or cell == "" for cell in cells):
        numbers = pa.chunked_array([[None if cell == "" else float(cell) for cell in cells]], "f8")
        whole = all(cell == "" or _is_whole(cell) for cell in cells)
        return Column(name, numbers.cast(pa.int64()) if whole else numbers)
    return Column(
        name,
        pa.chunked_array([list(map(_without_decimal_mark, cells))]),
        shown=pa.chunked_array([list(map(_show, cells))]),
    )


def _is_whole(cell: float) -> bool:
    return abs(cell) <= EXACT_WHOLE and cell % 1 == 0


def _show(cell: Any) -> str:
    if isinstance(cell, float) and _is_whole(cell):
        return str(int(cell))
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _without_decimal_mark(cell: Any) -> str:
    """1.234 as 1234e-3, which is the same number however the text cells beside it are spelt."""
    if isinstance(cell, float) and not _is_whole(cell):
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return _show(cell)
