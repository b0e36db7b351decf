"""How much a file may hold. Each limit is checked before the memory is taken."""

from gpdm_jax.exceptions import InputError

MAX_BYTES = 8 * 2**30
MAX_COLUMNS = 20_000
MAX_CELLS = 2_000_000_000
# A sheet is held as a full rectangle of Python objects, so its cells cost far more.
MAX_SHEET_CELLS = 100_000_000
MAX_LINE_BYTES = 4 * 2**20
# Tables shrink 3 to 30 times. Any ratio passes while the result is small enough to be harmless.
MAX_EXPANSION = 200
HARMLESS_BYTES = 128 * 2**20
# Parquet keeps a repeated value once, so real tables shrink far more in it.
MAX_DECODING = 1000
HARMLESS_DECODED = 2**30


def check_bytes(size: int, packed: int | None = None) -> None:
    """Refuse ``size`` bytes of content, unpacked from ``packed`` bytes if compressed."""
    if size > MAX_BYTES:
        raise InputError(
            f"The content is over the limit of {MAX_BYTES / 2**30:g} GiB. "
            "Save only the columns that the model uses."
        )
    if packed is not None and size > max(HARMLESS_BYTES, MAX_EXPANSION * packed):
        raise InputError(
            f"The file unpacks to over {MAX_EXPANSION} times its size, which is the limit. "
            "If it is a real table, unpack it or save it as plain CSV first."
        )


def check_decoded(size: int, stored: int) -> None:
    """Refuse a table that takes ``size`` bytes or more in memory, and ``stored`` in its file."""
    if size > min(MAX_BYTES, max(HARMLESS_DECODED, MAX_DECODING * stored)):
        raise InputError(
            f"The table would take at least {size / 2**30:.1f} GiB once decoded. The limit is "
            f"{MAX_BYTES / 2**30:g} GiB, and {MAX_DECODING:,} times the file's size. Save only the "
            "rows and columns that the model uses."
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table of this many rows and columns."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"There are {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "A panel has one row for each unit and period, and one column for each variable."
        )
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"There are {rows:,} rows of {columns:,} columns, and the limit is {MAX_CELLS:,} "
            "cells. Save only the columns that the model uses."
        )
