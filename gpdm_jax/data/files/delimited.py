"""Delimited text to columns. Python looks at the two ends of the file; Arrow parses the rest."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from gpdm_jax.data.files import layout, limits, numerals
from gpdm_jax.data.files.columns import Column, is_text
from gpdm_jax.data.files.options import PADDING, Options, tidy
from gpdm_jax.exceptions import InputError

# Commas come last: they also turn up in the numbers and names of files separated otherwise.
SEPARATORS = "\t;|,"
SAMPLE_BYTES = 2**20
# Eurostat heads its first column "unit,geo\\time", and writes a provisional value as "2.1 p".
EUROSTAT_KEY = re.compile(r"\w+(,\w+)*\\\w+")
EUROSTAT_FLAG = r"^ *([-+]?[0-9][0-9.eE+-]*|:) *[A-Za-z@|]* *$"
LABELS_TRIED = 5


def read(data: bytes, options: Options) -> list[Column]:
    """The columns of UTF-8 text. Sets ``options.sep`` to the separator that it finds."""
    skipped = options.header - 1 if options.header else 0
    declared = re.match(rb'(?i)"?sep=([^\w"\n\x80-\xff])"?[,;\t ]*\n', data)
    if declared:
        options.sep = options.sep or declared[1].decode()
        skipped = skipped or 1
    lines = _head(data, _skip(data, 0, skipped))
    if not any(map(tidy, lines)):
        if options.header and data.strip():
            raise InputError(f"header={options.header} is past the end of the file.")
        raise InputError("The file is empty.")
    sep = options.sep = options.sep or _find_separator(lines)
    if sep == " " or f'{sep} "'.encode() in data:
        data = _close_up(data, sep)

    rows, ends = _split(_head(data, _skip(data, 0, skipped)), sep)
    limits.check_shape(0, max(map(len, rows)))
    # Titles are counted as rows, but a message must count the lines skipped above them too.
    at = 0 if options.header else layout.find_header([[]] * skipped + rows) - skipped
    names = rows[at]
    if not any(names):
        raise InputError(f"Line {skipped + 1} is empty, so header={options.header} gives no names.")
    start = _skip(data, 0, skipped + ends[at])
    sample = [row for row in rows[at + 1 :] if any(row)]
    sample = sample[: len(sample) - layout.count_notes([names, *sample])]
    stop = _end_of_table(data, start, sep, names)
    if not sample or stop <= start:
        raise InputError("The file has column names but no rows of data.")

    width = Counter(map(len, sample)).most_common(1)[0][0]
    if width == len(names) + 1 and data.startswith(f'"1"{sep}'.encode(), start):
        names = ["", *names]  # R writes row numbers without a name above them.
    named = len(names)
    if not any(names[width:]) and not any(any(row[named:]) for row in sample):
        names = (names + [""] * width)[:width]  # A separator ends only the header, or only rows.
    limits.check_shape(data.count(b"\n", start, stop), len(names))

    flagged = EUROSTAT_KEY.fullmatch(names[0]) is not None
    if flagged:
        options.decimal = options.decimal or "."
    floats = [
        j
        for j, name in enumerate(names)
        if options.decimal != "," and not options.keeps_text(name) and _holds_fractions(sample, j)
    ]
    if len(floats) == len(names):
        floats.pop()  # One column of text tells a row of missing marks from an empty row.
    try:
        table = _parse(data, start, stop, len(names), floats, options)
    except pa.ArrowInvalid as error:
        raise InputError(
            f"The rows cannot be parsed ({str(error)[:200]}). Look for a quotation mark that is "
            f"never closed, or a line over the limit of {limits.MAX_LINE_BYTES // 2**20} MiB."
        ) from error
    if data.find(b'"', start, stop) >= 0:
        _check_quotes(data, start, stop, table, sep)
    for extra in table.columns[named:]:
        if pc.any(pc.not_equal(pc.utf8_trim(extra, PADDING), "")).as_py():
            raise InputError("Some rows have a cell to the right of the last column name. Name it.")
    columns = [
        Column(name, cells, point=j in floats and pa.types.is_floating(cells.type))
        for j, (name, cells) in enumerate(zip(names, table.columns, strict=True))
    ]
    texts = {j: column for j, column in enumerate(columns) if is_text(column.cells)}
    for j, column in texts.items():
        if flagged and j > 0 and not options.keeps_text(column.name):
            column.cells = pc.replace_substring_regex(column.cells, EUROSTAT_FLAG, r"\1")
    quoted = [j for j, column in texts.items() if _has_na_among_quotes(column, data, start)]
    if quoted:
        again = _parse(data, start, stop, len(names), [], options, bare_na=quoted)
        for j, cells in zip(quoted, again.columns, strict=True):
            columns[j].cells, columns[j].nulls = cells, True
    return columns


def _has_na_among_quotes(column: Column, data: bytes, start: int) -> bool:
    """Whether a column has an NA, and quotes even the text that needs none, as R does."""
    if data.find(b'"', start) < 0 or not pc.any(pc.equal(column.cells, "NA")).as_py():
        return False
    labels = pc.unique(column.cells)
    plain = labels.filter(numerals.matches(labels, r'[^",;|\t\n]+'))
    others = [label for label in plain[: LABELS_TRIED + 1].to_pylist() if label != "NA"]
    return bool(others) and all(data.find(f'"{label}"'.encode(), start) >= 0 for label in others)


def _skip(data: bytes, start: int, lines: int) -> int:
    for _ in range(lines):
        start = data.find(b"\n", start) + 1
        if start == 0:
            return len(data)
    return start


def _head(data: bytes, start: int) -> list[str]:
    """The first lines from ``start``: few if they are long, but whole."""
    lines: list[str] = []
    first = start
    while start < len(data) and len(lines) < layout.SAMPLE_ROWS:
        end = _skip(data, start, 1)
        if end - start > limits.MAX_LINE_BYTES:
            raise InputError(
                f"Line {_line_at(data, start)} is over the limit of "
                f"{limits.MAX_LINE_BYTES // 2**20} MiB. A panel has one line for each unit and "
                "period."
            )
        lines.append(data[start:end].decode())
        start = end
        if start - first > SAMPLE_BYTES and len(lines) > 10:
            break
    return lines


def _line_at(data: bytes, position: int) -> int:
    return data.count(b"\n", 0, position) + 1


def _split(lines: list[str], sep: str) -> tuple[list[list[str]], list[int]]:
    """Rows of tidy cells, and the number of lines up to the end of each."""
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            limits.check_shape(0, len(row))
            rows.append([tidy(cell) for cell in row])
            ends.append(reader.line_num)
    except csv.Error:
        # A cell too long for Python's parser ends the sample; Arrow will judge the row.
        if not rows:
            return [[""]], [1]
    return rows, ends


def _find_separator(lines: list[str]) -> str:
    """The separator that cuts the longest run of lines into the same number of cells."""
    lines = [line.strip(" \n") for line in lines if tidy(line) and not layout.CREDIT.match(line)]

    def longest_run(sep: str) -> int:
        runs = itertools.groupby(len(row) for row in _split(lines, sep)[0])
        return max((len(list(run)) for width, run in runs if width > 1), default=0)

    runs = {sep: longest_run(sep) for sep in SEPARATORS}
    best = max(runs, key=runs.__getitem__)
    # Spaces are common inside cells, so they must beat the others clearly.
    if longest_run(" ") > max(4 * runs[best], len(lines) / 2):
        return " "
    return best if runs[best] else ","


def _close_up(data: bytes, sep: str) -> bytes:
    """Without the spaces that align columns or stand between a separator and a quote."""
    if sep == " ":
        data = re.sub(rb'("[^"\n]*")|( ) +', rb"\1\2", data)
        return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")
    mark = re.escape(sep.encode())
    return re.sub(rb"(?<![^\n" + mark + rb']) *("[^"]*(?:""[^"]*)*")', rb"\1", data)


def _end_of_table(data: bytes, start: int, sep: str, names: list[str]) -> int:
    """Where the footer starts."""
    lines = data[max(start, len(data) - SAMPLE_BYTES) :].split(b"\n")[-layout.SAMPLE_ROWS :]
    if not lines[-1]:
        lines.pop()
    rows = [_split([line.decode(errors="replace")], sep)[0][0] for line in lines]
    notes = lines[len(lines) - layout.count_notes([names, *rows]) :]
    if any(line.count(b'"') % 2 for line in notes[:1]) or b"".join(notes).count(b'"') % 2:
        return len(data)  # The end of a cell of several lines, not a note.
    return len(data) - sum(len(line) + 1 for line in notes) + (notes != [] and data[-1:] != b"\n")


def _holds_fractions(sample: list[list[str]], j: int) -> bool:
    """Whether a column starts with plain numbers whose point can only be a decimal point."""
    cells = [row[j] for row in sample if j < len(row) and row[j] not in numerals.MISSING_MARKS]
    return all(re.fullmatch(numerals.PLAIN, cell) for cell in cells) and any(
        "." in cell and not re.fullmatch(numerals.TWO_WAY, cell) for cell in cells
    )


def _parse(
    data: bytes,
    start: int,
    stop: int,
    width: int,
    floats: list[int],
    options: Options,
    bare_na: Sequence[int] = (),
) -> pa.Table:
    """The rows between two positions, with the ``floats`` columns as numbers if they are such.

    Whole numbers are left as Arrow strings for now, since one ``007`` anywhere makes them labels.
    With ``bare_na``, only those columns are read, and an ``NA`` without quotes is null in them.
    """
    sep = options.sep or ","
    ragged = []
    nulls: dict[str, Any] = {"null_values": [*numerals.MISSING_MARKS, *options.na_values]}
    if bare_na:
        nulls = {"null_values": ["NA"], "include_columns": list(map(str, bare_na))}
        nulls |= {"strings_can_be_null": True, "quoted_strings_can_be_null": False}

    def on_ragged(row: arrow_csv.InvalidRow) -> str:
        if not row.text.strip(PADDING + sep):
            return "skip"
        ragged.append(row)
        return "error"

    while True:
        types = {str(j): pa.string() for j in range(width)}
        types.update({str(j): pa.float64() for j in floats})
        try:
            return arrow_csv.read_csv(
                pa.BufferReader(pa.py_buffer(data)[start:stop]),
                # One thread, so that the row reported is the first bad one.
                arrow_csv.ReadOptions(
                    column_names=list(types), use_threads=False, block_size=limits.MAX_LINE_BYTES
                ),
                arrow_csv.ParseOptions(
                    delimiter=sep, newlines_in_values=True, invalid_row_handler=on_ragged
                ),
                arrow_csv.ConvertOptions(column_types=types, check_utf8=False, **nulls),
            )
        except pa.ArrowInvalid:
            if ragged:
                raise _ragged(data, start, ragged[0], sep) from None
            if not floats:
                raise
            floats = []


def _ragged(data: bytes, start: int, row: arrow_csv.InvalidRow, sep: str) -> InputError:
    text = row.text.encode()
    position = data.find(b"\n" + text + b"\n", start - 1) + 1 or data.rfind(text)
    if "\n" in row.text.strip():
        cause = "A quotation mark there may never be closed."
    elif row.actual_columns > row.expected_columns:
        cause = f"A cell that holds {sep!r} needs quotation marks around it."
    elif position + len(text) + 1 >= len(data):
        cause = (
            "The file seems to be cut short. If that line is a note, put an empty line above it."
        )
    else:
        cause = "A missing value needs an empty cell."
    shown = "\\t" if sep == "\t" else sep
    return InputError(
        f"Line {_line_at(data, position)} has {row.actual_columns} cells where the header has "
        f'{row.expected_columns}: {row.text[:80]!r}. {cause} If sep="{shown}" or the header line '
        "is wrong, give sep= or header=."
    )


def _check_quotes(data: bytes, start: int, stop: int, table: pa.Table, sep: str) -> None:
    """Refuse a quotation mark that is never closed: Arrow lets it swallow the rows below."""
    texts = [cells for cells in table.columns if pa.types.is_string(cells.type)]
    last = data.rfind(b"\n", 0, stop - 1) + 1
    if any(pc.any(pc.match_substring(cells, "\n")).as_py() for cells in texts):
        last = start
    elif data.count(b'"', last, stop) % 2 == 0:
        return
    stream = io.BytesIO(data)
    stream.seek(last)
    lines = itertools.islice(stream, data.count(b"\n", last, stop - 1) + 1)
    reader = csv.reader(map(bytes.decode, lines), delimiter=sep, strict=True)
    done = 0
    try:
        for _ in reader:
            done = reader.line_num
    except csv.Error:
        raise InputError(
            f"Line {_line_at(data, last) + done} has a quotation mark that is not closed at the "
            "end of its cell, or the file is cut short. Close it or remove it."
        ) from None
