"""Parquet files, whose size once decoded is known before they are."""

import json

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from gpdm_jax.data.files import limits
from gpdm_jax.data.files.columns import Column
from gpdm_jax.data.files.typed import DAMAGE, damaged
from gpdm_jax.exceptions import InputError

# A value can be as long as its whole column is on disk, so a batch is sized for that.
BATCH_BYTES = 2**28


def read(data: bytes) -> list[Column]:
    """The columns of a Parquet file, a stored index among them."""
    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        _check_size(file, data)
        table = file.read()
    except (InputError, MemoryError):
        raise
    except (*DAMAGE, pa.ArrowException) as error:
        raise damaged("Parquet", error) from error
    return [
        Column(field.name, _cells(field, cells))
        for field, cells in zip(table.schema, table.columns, strict=True)
        # Row numbers that pandas kept are not a variable.
        if not (field.name == "__index_level_0__" and pa.types.is_integer(field.type))
    ]


def _check_size(file: parquet.ParquetFile, data: bytes) -> None:
    """The file's own byte counts are of encoded values, in which a repeat takes no room."""
    about = file.metadata
    limits.check_shape(about.num_rows, about.num_columns)
    groups = [about.row_group(g) for g in range(about.num_row_groups)]
    limits.check_decoded(sum(group.total_byte_size for group in groups), len(data))
    chunks = [[group.column(j) for group in groups] for j in range(about.num_columns)]
    counts = [sum(chunk.num_values for chunk in column) for column in chunks]
    widths = [max(8, file.schema.column(j).length or 0) for j in range(about.num_columns)]
    size = sum(count * width for count, width in zip(counts, widths, strict=True))
    limits.check_decoded(size, len(data))
    for j, column in enumerate(chunks):
        if not column or column[0].physical_type != "BYTE_ARRAY":
            continue
        path = file.schema.column(j).path
        if any("DELTA" in encoding for chunk in column for encoding in chunk.encodings):
            rows = BATCH_BYTES // max(1, *(chunk.total_uncompressed_size for chunk in column))
            batches = file.iter_batches(max(1, min(rows, 2**16)), columns=[path])
        else:
            coded = parquet.ParquetFile(
                pa.BufferReader(data), metadata=about, read_dictionary=[path]
            )
            batches = (
                batch
                for g in range(len(groups))
                for batch in coded.iter_batches(2**22, [g], [path])
            )
        # A category is read as codes, and never as its repeated text.
        kinds = [field.type for field in file.schema_arrow if field.name == path]
        for batch in () if any(map(pa.types.is_dictionary, kinds)) else batches:
            size += sum(map(_text_bytes, batch.columns))
            limits.check_decoded(size, len(data))


def _text_bytes(cells: pa.Array) -> int:
    if pa.types.is_struct(cells.type):
        return sum(map(_text_bytes, cells.flatten()))
    if pa.types.is_nested(cells.type):
        return _text_bytes(cells.values)
    if pa.types.is_dictionary(cells.type):
        return pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0
    return int(cells.nbytes)


def _cells(field: pa.Field, cells: pa.ChunkedArray) -> pa.ChunkedArray | pd.Series:
    kind = field.type
    if pa.types.is_decimal(kind) or pa.types.is_string_view(kind):
        # Through its digits, a decimal becomes the nearest float.
        digits = cells.cast(pa.string())
        return digits.cast(pa.float64()) if getattr(kind, "scale", 0) else digits
    if pa.types.is_null(kind):
        return cells.cast(pa.float64())
    # Until pandas has written a period column, Arrow reads one as plain numbers with a note.
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period" or hasattr(kind, "freq"):
        freq = getattr(kind, "freq", None) or json.loads(notes[b"ARROW:extension:metadata"])["freq"]
        ordinals = pa.chunked_array([getattr(part, "storage", part) for part in cells.chunks])
        periods = pd.PeriodIndex.from_ordinals(
            ordinals.fill_null(pd.NaT.value).to_numpy(), freq=freq
        )
        return pd.Series(periods)
    if pa.types.is_dictionary(kind) or pa.types.is_nested(kind) or "binary" in str(kind):
        return cells.to_pandas()
    return cells
