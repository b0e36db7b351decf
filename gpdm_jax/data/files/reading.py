"""The way in. pandas, Arrow and the format libraries are imported only when a file needs them."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from gpdm_jax.data.files.options import Options, as_strings
from gpdm_jax.exceptions import GpdmWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

    from gpdm_jax.data.files.columns import Column


def read_panel(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    text: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a local CSV, TSV, Excel, Stata, Parquet, R, SPSS or SAS file, compressed or not.

    The format and its dialect are told from the content. A column whose numbers or dates can be
    read in two ways stays text, with a warning that names the option to give.

    Args:
        path: The file.
        encoding: The encoding of text, where the file does not state it, such as ``"cp1252"``.
        sep: The character between cells. ``" "`` stands for any run of spaces.
        decimal: The decimal mark, ``"."`` or ``","``.
        thousands: The thousands separator: ``","``, ``"."``, ``" "`` or ``"'"``.
        header: The line or sheet row of the column names, counted from 1.
        sheet: A sheet's name, or its number counted from 1; or a data frame's name in an R file.
        dayfirst: Whether 01/02/2024 is in February.
        na_values: More marks or codes for a missing value, in any column but those of ``text``.
        text: Columns to keep as text, named in any letter case.

    Raises:
        InputError: The file cannot be read as one table, or is past the limits.
    """
    from gpdm_jax.data.files import columns, missing, trimming

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_panel takes the path of a file, not a {type(path).__name__}.")
    name = os.fsdecode(path)
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", name):
        raise InputError(f"{name} is a URL, and only local files are read. Download it first.")
    options = Options(
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        thousands=thousands,
        header=header,
        sheet=sheet,
        dayfirst=dayfirst,
        na_values=as_strings(na_values),
        text=as_strings(text),
    )
    try:
        kind, found = _read_columns(Path(os.path.expanduser(name)), options)
        found = trimming.name_columns(found, options)
        if not found or not len(found[0].cells):
            raise InputError("The file has no rows of data.")
        # The first column is nearly always the unit, which is seldom missing.
        doubtful = [column.name for column in found[1:] if not column.nulls]
        frame = columns.to_frame(found, options)
        if kind in ("text", "workbook"):
            missing.note_doubts(frame, doubtful, options)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(f"{name}: The table does not fit in the memory that is free.") from None
    for note in options.notes:
        warnings.warn(f"{name}: {note}", GpdmWarning, stacklevel=2)
    return frame


def stray_cell(column: pd.Series) -> tuple[Hashable, str] | None:
    """The row label and text of the first non-number in text that is mostly numbers, else None.

    Missing marks count with the numbers. A cell in another locale than the rest is a stray, and
    so is ``1,234`` in a column that was left as text for being ambiguous.
    """
    from gpdm_jax.data.files import strays

    stray = strays.find(column)
    return stray[:2] if stray else None


def why_text(column: pd.Series) -> str | None:
    """Why would-be numbers or dates are text, with the cell and the way out. None for real text."""
    from gpdm_jax.data.files import strays

    return strays.explain(column)


def _read_columns(path: Path, options: Options) -> tuple[str, list[Column]]:
    from gpdm_jax.data.files import containers, decoding, delimited, trimming, typed

    data = containers.load(path)
    kind = containers.format_of(data)
    if kind == "stata":
        return kind, typed.read_stata(data, options)
    if kind == "parquet":
        from gpdm_jax.data.files import parquet

        return kind, parquet.read(data)
    if kind not in ("workbook", "text"):
        from gpdm_jax.data.files import statistical

        return kind, statistical.read(kind, data, options)
    if kind == "workbook":
        from gpdm_jax.data.files import workbooks

        found = workbooks.read(data, options)
    else:
        data = decoding.to_utf8(data, options)
        found = delimited.read(data, options)
    del data
    trimming.trim_rows(found, options)
    return kind, found
