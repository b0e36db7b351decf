"""A path to the bytes inside it, and their format, judged by content and never by name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from gpdm_jax.data.files import limits
from gpdm_jax.exceptions import InputError, listing, suggestion

COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
SIGNATURES = {
    "parquet": rb"PAR1[\x00-\x1f]",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "workbook": rb"\xd0\xcf\x11\xe0|PK\x03\x04",
    "r": rb"RD[ABX][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n",
    "spss": rb"\$FL[23]@\(#\)",
    "portable": rb"(?s).{456,470}SPSSPORT",
    "sas": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
TABLE_SUFFIXES = {".csv", ".tsv", ".tab", ".dta", ".parquet", ".xlsx", ".xls", ".xlsb", ".ods"}
TABLE_SUFFIXES |= {".rds", ".rda", ".rdata", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt"}
# A table inside a gzip inside a zip happens; an archive that holds itself must end somewhere.
MAX_LAYERS = 3
CHUNK_BYTES = 2**22
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def load(path: Path) -> bytes:
    """The content of a local file, unpacked."""
    data = _read(path)
    packed = len(data)
    for _ in range(MAX_LAYERS + 1):
        try:
            inner = _unpack(data, packed)
        except DAMAGE as error:
            raise InputError(
                f"The compressed file is cut short, damaged or locked ({error}). "
                "Copy or save it again."
            ) from error
        if inner is None:
            return data
        data = inner
    raise InputError(f"The file is compressed more than {MAX_LAYERS} times over. Unpack it first.")


def format_of(data: bytes) -> str:
    """A key of `SIGNATURES`, or "text"."""
    return next((name for name, start in SIGNATURES.items() if re.match(start, data)), "text")


def without_metadata(names: list[str]) -> list[str]:
    """The files or sheets of a download, less those that describe the others."""
    data = [name for name in names if "metadata" not in PurePosixPath(name).name.casefold()]
    return data or names


def _read(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError("This is a folder. Name one file inside it.")
        if not path.exists():
            near = [other.name for other in path.parent.glob(f"*{path.suffix}") if path.suffix]
            hint = suggestion(path.name, near) if near else "Check the path."
            raise InputError(f"There is no such file. {hint}")
        limits.check_bytes(path.stat().st_size)
        if path.is_file():
            return path.read_bytes()
        if not path.is_fifo():
            raise InputError("This is a device or a socket. Name a file.")
        with path.open("rb") as pipe:
            return _drain(pipe, None)
    except OSError as error:
        raise InputError(f"The file cannot be opened ({error.strerror}).") from error


def _unpack(data: bytes, packed: int) -> bytes | None:
    """What one layer of compression holds, or None if there is no such layer."""
    for start, opened in COMPRESSIONS.items():
        if re.match(start, data):
            with opened(io.BytesIO(data)) as stream:
                return _drain(stream, packed)
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if WORKBOOK_PARTS.intersection(archive.namelist()):
            limits.check_bytes(sum(part.file_size for part in archive.infolist()), packed)
            return None
        member = archive.getinfo(_only_table(archive.namelist()))
        limits.check_bytes(member.file_size, packed)
        with archive.open(member) as stream:
            return _drain(stream, packed)


def _only_table(names: list[str]) -> str:
    # macOS adds a hidden twin of every file that it zips.
    files = [name for name in names if not re.search(r"/$|(^|/)(__MACOSX/|\.[^/]*$)", name)]
    tables = [name for name in files if PurePosixPath(name).suffix.lower() in TABLE_SUFFIXES]
    tables = without_metadata(tables or files)
    if len(tables) != 1:
        held = listing(tables) or "no file"
        raise InputError(f"The archive holds {held}. Unpack it and name the one table to read.")
    return tables[0]


def _drain(stream: IO[bytes], packed: int | None) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(CHUNK_BYTES):
        limits.check_bytes(content.tell() + len(chunk), packed)
        content.write(chunk)
    return content.getvalue()
