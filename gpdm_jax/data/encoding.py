"""Records, arrays and pandas objects as JSON, with their bulk as members of a zip archive."""

import dataclasses
import datetime
import decimal
import io
import math
import os
import uuid
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.exceptions import InputError

# Labels that JSON lacks: their types, and the ways to and from plain values.
SCALARS: dict[str, tuple[type, Callable, Callable]] = {
    "float": (float, str, float),
    "NA": (type(pd.NA), str, lambda _: pd.NA),
    "NaT": (type(pd.NaT), str, lambda _: pd.NaT),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "timedelta": (datetime.timedelta, lambda v: pd.Timedelta(v).isoformat(), pd.Timedelta),
    "period": (
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda v: pd.Period(ordinal=v[0], freq=v[1]),
    ),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "range": (range, lambda v: [v.start, v.stop, v.step], lambda v: range(*v)),
}
# At the level at which files are written, nothing but zeros shrinks by 230 times.
MAX_EXPANSION = 250
HARMLESS_BYTES = 2**24


class Codec:
    """Turns a value into plain JSON or ``{tag: content}``, and back. Only ``records`` are built."""

    def __init__(self, archive: zipfile.ZipFile, records: Mapping[str, type]) -> None:
        self.archive, self.records = archive, records
        self.unread: set[str] | None = None

    def read(self, name: str) -> bytes:
        """A member's content. No member is inflated until the sizes of all are found possible."""
        if self.unread is None:
            _check_sizes(self.archive)
            self.unread = set(self.archive.namelist())
        if name not in self.unread:
            raise ValueError(f"its member {name!r} is missing, or is used twice")
        self.unread.remove(name)
        # A read without a size would inflate first, and compare with the stated size afterwards.
        with self.archive.open(name) as member:
            return member.read(self.archive.getinfo(name).file_size)

    def encode(self, value: Any) -> Any:
        """JSON for the value, writing its arrays to the archive."""
        value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        for tag, (kind, plain, _) in SCALARS.items():
            if isinstance(value, kind):
                return {tag: plain(value)}
        tag, content = self._parts(value)
        return {tag: content if isinstance(content, str) else [self.encode(p) for p in content]}

    def _parts(self, value: Any) -> tuple[str, Any]:
        if self.records.get(name := type(value).__name__) is type(value):
            record: Any = value
            fields = getattr(record, "_fields", ()) or [f.name for f in dataclasses.fields(record)]
            return "record", [name, {field: getattr(value, field) for field in fields}]
        if isinstance(value, list | tuple):
            return "list" if isinstance(value, list) else "tuple", value
        if isinstance(value, dict):
            return "dict", [part for pair in value.items() for part in pair]
        if isinstance(value, pd.DataFrame):
            columns = [_values(value.iloc[:, k]) for k in range(value.shape[1])]
            return "frame", [value.index, value.columns, columns]
        if isinstance(value, pd.Series):
            return "series", [_values(value), value.index, value.name]
        if isinstance(value, pd.MultiIndex):
            return "levels", [list(value.levels), list(value.codes), list(value.names)]
        if isinstance(value, pd.RangeIndex):
            return "index", [range(value.start, value.stop, value.step), value.name]
        if isinstance(value, pd.Index):
            return "index", [_values(value), value.name]
        if isinstance(value, pd.Categorical):
            return "categories", [value.codes, value.categories, bool(value.ordered)]
        if isinstance(value, np.ndarray) and value.dtype == object:
            return "objects", value.tolist()
        if isinstance(value, np.ndarray):
            name = f"{len(self.archive.filelist)}.npy"
            with self.archive.open(name, "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)
            return "array", name
        if isinstance(value, pd.api.extensions.ExtensionArray):
            name, buffer = f"{len(self.archive.filelist)}.arrow", io.BytesIO()
            pd.DataFrame({"values": value}).to_feather(buffer, compression="uncompressed")
            self.archive.writestr(name, buffer.getvalue())
            return "arrow", name
        raise InputError(f"A label of type {name} cannot be saved. Use text, numbers or dates.")

    def decode(self, node: Any) -> Any:
        """The inverse of `encode`."""
        if not isinstance(node, dict):
            return node
        ((tag, content),) = node.items()
        if tag in SCALARS:
            return SCALARS[tag][2](content)
        if tag == "array":
            return _array(self.read(content))
        if tag == "arrow":
            return _arrow_array(self.read(content))
        parts = [self.decode(part) for part in content]
        builders: dict[str, Callable[..., Any]] = {
            "record": lambda name, fields: self.records[name](**fields),
            "list": lambda *items: list(items),
            "tuple": lambda *items: items,
            "dict": lambda *flat: dict(zip(flat[::2], flat[1::2], strict=True)),
            "objects": lambda *items: np.fromiter(items, object, len(items)),
            "categories": pd.Categorical.from_codes,
            "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
            "index": lambda v, name: pd.Index(
                v, getattr(v, "dtype", None), name=name, tupleize_cols=False
            ),
            "series": lambda v, index, name: pd.Series(v, index, v.dtype, name, copy=True),
            "frame": _frame,
        }
        return builders[tag](*parts)


def _check_sizes(archive: zipfile.ZipFile) -> None:
    members = archive.infolist()
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("it is compressed in another way")
    assert archive.fp is not None
    stated, stored = sum(member.file_size for member in members), archive.fp.seek(0, os.SEEK_END)
    if stated > max(HARMLESS_BYTES, MAX_EXPANSION * stored):
        raise ValueError(f"its {stored:,} bytes would unpack to {stated:,}")


def _array(content: bytes) -> np.ndarray:
    """A read-only view of a .npy file's values, so that a false shape allocates nothing."""
    stream, npy = io.BytesIO(content), np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject or math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError("an array does not have the size that it states")
    values = np.frombuffer(content, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if fortran else "C")


def _arrow_array(content: bytes) -> Any:
    """The column of an Arrow file, which must not hold more than its own bytes."""
    import pyarrow as pa
    from flatbuffers.table import Table

    def child(table: Table, field: int) -> Table | None:
        offset = table.Offset(4 + 2 * field)
        return Table(table.Bytes, table.Indirect(table.Pos + offset)) if offset else None

    # pyarrow inflates a compressed batch without asking, and does not say which are such.
    for message in pa.ipc.MessageReader.open_stream(pa.py_buffer(content)[len(b"ARROW1\0\0") :]):
        about = message.metadata.to_pybytes()
        batch = child(Table(about, int.from_bytes(about[:4], "little")), 2)
        batch = child(batch, 1) if message.type == "dictionary" else batch
        if message.type != "schema" and child(batch, 3) is not None:
            raise ValueError("a column is compressed twice")
    table = pa.ipc.open_file(pa.py_buffer(content)).read_all()
    if table.num_rows > max(HARMLESS_BYTES, 8 * len(content)):
        raise ValueError("a column does not have the size that it states")
    return table.to_pandas()["values"].array


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _frame(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
    table = {
        k: pd.Series(values, dtype=values.dtype, copy=True) for k, values in enumerate(columns)
    }
    return pd.DataFrame(table, range(len(index))).set_axis(index).set_axis(names, axis=1)
