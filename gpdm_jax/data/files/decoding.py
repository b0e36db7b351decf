"""Text in any encoding to UTF-8 with Unix line ends."""

import codecs
import itertools
import re
from collections.abc import Iterable

from gpdm_jax.data.files.options import Options
from gpdm_jax.exceptions import InputError

# UTF-32 first, because its mark starts with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What Windows and old Macs save in. Offered every encoding, the detector picks exotic ones.
CODE_PAGES = [
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 949, 950)),
    "gb18030",
    "mac_roman",
]
HEAD_BYTES = 4096
CHUNK_BYTES = 2**22
SAMPLE_CELLS = 2000


def to_utf8(data: bytes, options: Options) -> bytes:
    """The text as UTF-8 without a byte-order mark, its lines ended by line feeds."""
    marked = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    encoding = options.encoding or marked or _unmarked_utf16(data[:HEAD_BYTES])
    if encoding is None:
        _refuse_binary(data[:HEAD_BYTES])
    if encoding not in (None, "utf-8") or not _is_utf8(data):
        data = _decode(data, encoding or _code_page(data, options)).encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # DOS programs end a file with Ctrl-Z.
    return data.removesuffix(b"\x1a")


def decode_cells(
    cells: Iterable[bytes], options: Options, western: str | None = None
) -> dict[bytes, str]:
    """The text of each distinct cell, from a format that does not state its encoding.

    Text that looks West European is read in the encoding ``western``, if given, without a note.
    """
    distinct = list(dict.fromkeys(cells))
    joined = b"\n".join(distinct)
    encoding = options.encoding or ("utf-8" if _is_utf8(joined) else None)
    if encoding is None:
        encoding = western if western and _looks_western(joined) else _code_page(joined, options)
    try:
        return {cell: cell.decode(encoding) for cell in distinct}
    except UnicodeDecodeError as error:
        raise InputError(
            f"The text {error.object[:80].decode(encoding, 'replace')!r} is not valid {encoding}."
            ' Give the encoding in which it was saved, as in encoding="cp1252".'
        ) from None


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _refuse_binary(head: bytes) -> None:
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", head))
    if controls > len(head) / 100 or re.match(rb"(?i)%PDF|\s*<(!doctype|html|\?xml|table)", head):
        raise InputError(
            "This is not a CSV, Excel, Stata, Parquet, R, SPSS or SAS file, whatever its name "
            "says. Save the table in one of these formats."
        )


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), CHUNK_BYTES):
            decoder.decode(data[start : start + CHUNK_BYTES])
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"Line {line} is not valid {encoding} (byte 0x{data[error.start]:02X}): the file is "
            "cut short, mixes encodings or has another one. Correct the line, or give the "
            'encoding, as in encoding="cp1252".'
        ) from None


def _code_page(data: bytes, options: Options) -> str:
    """The likeliest encoding of text that is not wholly UTF-8. A guess is always reported."""
    # Only the cells with other letters tell, and among the numbers they would be drowned.
    found = re.finditer(rb"[\x80-\xff][^,;\t\r\n\"]{0,80}", data)
    cells: list[bytes] = []
    end = 0
    for match in itertools.islice(found, SAMPLE_CELLS):
        before = data[max(end, match.start() - 40) : match.start()]
        cells.append(re.split(rb"[,;\t\r\n\"]", before)[-1] + match[0])
        end = match.end()
    if 2 * sum(map(_is_utf8, cells)) >= len(cells):
        return "utf-8"  # With stray bytes, which decoding will show.
    sample = b"\n".join(dict.fromkeys(cells))
    encoding = "cp1252" if _looks_western(sample) else _detect(sample)
    options.notes.append(
        f"The file is not UTF-8 and was read as {encoding}, which gives "
        f"{cells[0].decode(encoding, 'replace')!r}. If that is wrong, name the code page; "
        f'encoding="{encoding}" confirms it.'
    )
    return encoding


def _looks_western(sample: bytes) -> bool:
    """Accents among plain letters, where other scripts have long runs of high bytes."""
    # These bytes are unassigned in cp1252, or rare there and letters in Central Europe.
    if re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\xb3\xb9\xbf][a-z]{1,2}\b|[\x80-\xff]{4}", sample):
        return False
    runs = re.findall(rb"[\x80-\xff]+", sample)
    return 2 * sum(len(run) == 1 for run in runs) >= len(runs)


def _detect(sample: bytes) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=CODE_PAGES).best()
    if best is None:
        raise InputError(
            "The file is not UTF-8, and its code page cannot be told. "
            'Give it, as in encoding="cp1252", or save the file as UTF-8.'
        )
    return best.encoding
