"""Columns of cells to a data frame: each becomes numbers, dates, booleans or text."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpdm_jax.data.files import dates, missing, numerals
from gpdm_jax.data.files.numerals import Spelling, count, matches
from gpdm_jax.data.files.options import PADDING, Options, tidy

# Enough cells to see that a column is words before all of it is searched for numbers.
GLANCE = 64


@dataclass
class Column:
    """A column as a reader found it."""

    name: str
    cells: pa.ChunkedArray | pd.Series  # a Series is final: categories, periods, Python objects
    point: bool = False  # parsed from text that proves a decimal point
    shown: pa.ChunkedArray | None = None  # what to keep in place of ``cells`` if it stays text
    nulls: bool = False  # the file tells missing text from the label NA, as R's quotes do


@dataclass
class _Undecided:
    """Numbers that wait for the other columns to say what the decimal mark is."""

    column: Column
    distinct: pa.Array
    codes: pa.Array
    spelling: Spelling


def to_frame(columns: list[Column], options: Options) -> pd.DataFrame:
    """The frame of ``columns``, which is emptied on the way to keep memory low."""
    done: dict[str, pd.Series] = {}
    waiting: list[_Undecided] = []
    order = [column.name for column in columns]
    proofs: Counter[str] = Counter()
    while columns:
        column = columns.pop(0)
        if column.point:
            proofs["."] += len(column.cells)
        result = _convert(column, options)
        if isinstance(result, _Undecided):
            waiting.append(result)
            if len(result.spelling.marks) == 1:
                proofs[result.spelling.marks] += result.spelling.proof
        else:
            done[column.name] = result
    for undecided in waiting:
        done[undecided.column.name] = _settle(undecided, proofs, options)
    return pd.DataFrame({name: done[name] for name in order}, copy=False)


def distinct_cells(cells: pa.ChunkedArray | pa.Array) -> tuple[pa.Array, pa.Array]:
    """The distinct cells, tidied and null if empty, and each row's position among them."""
    encoded = pc.dictionary_encode(cells)
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    distinct = pc.utf8_trim(encoded.dictionary.cast(pa.string()), PADDING)
    accented = pc.invert(pc.string_is_ascii(distinct))
    if count(accented):
        # Arrow's own normalisation does not compose accents in every supported version.
        composed = pa.array(map(tidy, distinct.filter(accented).to_pylist()), pa.string())
        distinct = pc.replace_with_mask(distinct, accented, composed)
    return pc.if_else(
        pc.equal(distinct, ""), pa.scalar(None, pa.string()), distinct
    ), encoded.indices


def is_text(cells: pa.ChunkedArray | pd.Series) -> bool:
    """Whether the cells are Arrow strings."""
    return isinstance(cells, pa.ChunkedArray) and cells.type in (pa.string(), pa.large_string())


def _convert(column: Column, options: Options) -> pd.Series | _Undecided:
    cells = column.cells
    if isinstance(cells, pd.Series):
        if options.keeps_text(column.name):
            return cells.astype(str).where(cells.notna())
        category = isinstance(cells.dtype, pd.CategoricalDtype)
        return missing.blank_marks(cells, column.name, options, False) if category else cells
    if options.keeps_text(column.name):
        return _as_text(column, options)
    if not is_text(cells):
        if numerals.loses_digits(cells):
            return _as_text(column, options)
        return _as_series(cells, options)
    if (whole := _plain_integers(cells)) is not None:
        return _as_series(whole, options)

    text, codes = distinct_cells(cells)
    distinct = numerals.without_marks(text, options.na_values)
    if distinct.null_count == len(distinct):
        return pd.Series(np.full(len(cells), np.nan))
    glance = numerals.in_ascii(pc.drop_null(distinct)[:GLANCE])
    if numerals.spelling(glance, options.decimal, options.thousands):
        plain = numerals.in_ascii(distinct)
        if spelling := numerals.spelling(plain, options.decimal, options.thousands):
            return _Undecided(column, plain, codes, spelling)
    elif options.decimal and numerals.spelling(numerals.in_ascii(distinct), None, None):
        options.notes.append(
            f"Column {column.name!r} is left as text: its numbers are not written with "
            f'decimal="{options.decimal}". Check decimal= and thousands=.'
        )
    elif pc.all(matches(distinct, "(?i:true|false)")).as_py():
        return _as_series(matches(distinct, "(?i:true)").take(codes), options)
    else:
        try:
            # Eurostat stamps each row of an SDMX file with a date such as 18/10/24.
            dayfirst = column.name == "LAST UPDATE" or options.dayfirst
            if (stamps := dates.to_dates(distinct, dayfirst)) is not None:
                return _as_series(stamps.take(codes), options)
        except dates.UnclearDates as reason:
            options.notes.append(f"Column {column.name!r} is left as text: {reason}")
    if column.shown is not None:
        return _as_text(column, options)
    return _as_labels(column, text, codes, options)


def _plain_integers(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """The quick way for a column of nothing but digits."""
    if cells.null_count or not pc.all(pc.ascii_is_decimal(cells)).as_py():
        return None
    if count(pc.and_(pc.starts_with(cells, "0"), pc.greater(pc.binary_length(cells), 1))):
        return None
    try:
        return cells.cast(pa.int64())
    except pa.ArrowInvalid:
        return None


def _settle(undecided: _Undecided, proofs: Counter[str], options: Options) -> pd.Series:
    column, distinct, spelling = undecided.column, undecided.distinct, undecided.spelling
    decimal = options.decimal or _decimal_mark(undecided, proofs, options.sep)
    if decimal is None:
        cell = distinct.filter(matches(distinct, numerals.TWO_WAY))[0].as_py()
        reason = numerals.two_way_reason(cell)
        options.notes.append(f"Column {column.name!r} is left as text: {reason}")
    elif decimal in spelling.marks:
        numbers = numerals.to_numbers(distinct, decimal)
        if numbers is not None and not numerals.loses_digits(rows := numbers.take(undecided.codes)):
            return _as_series(rows, options)
    return _as_text(column, options)


def _decimal_mark(undecided: _Undecided, proofs: Counter[str], sep: str | None) -> str | None:
    """The mark that the column and the rest of the file prove, if they do."""
    marks, _, two_way = undecided.spelling
    if not two_way:
        return marks[0]
    usual = "," if proofs[","] > proofs["."] else "."
    if len(marks) == 1:
        # Against the rest of the file, "12,34" among cells like "1,234" may be a slip.
        return marks if marks == usual else None
    # Where commas separate the cells, a point is the decimal mark until shown otherwise.
    if sep == "," and usual == "." and not count(pc.match_substring(undecided.distinct, ",")):
        return "."
    return usual if len(+proofs) == 1 else None


def _as_text(column: Column, options: Options) -> pd.Series:
    cells = column.cells if column.shown is None else column.shown
    if pa.types.is_floating(cells.type):
        # Ids that were stored as floats must not turn into 1e+15.
        whole = pc.and_(pc.equal(pc.floor(cells), cells), pc.less(pc.abs(cells), 2.0**63))
        digits = pc.if_else(whole, cells, 0).cast(pa.int64()).cast(pa.string())
        cells = pc.if_else(whole, digits, cells.cast(pa.string()))
    distinct, codes = distinct_cells(cells if is_text(cells) else cells.cast(pa.string()))
    return _as_labels(column, distinct, codes, options)


def _as_labels(column: Column, distinct: pa.Array, codes: pa.Array, options: Options) -> pd.Series:
    """Text, with a note where a label that repeats is typed in two ways: it would split a unit."""
    name = column.name
    if 2 * len(distinct) <= len(codes):
        labels = pc.unique(pc.drop_null(distinct))
        keys = pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(labels, "NFKD")), ".")
        keys = pc.replace_substring(pc.replace_substring(keys, "’", "'"), "–", "-")
        groups, sizes = pc.value_counts(keys).flatten()
        # Marks such as "." and ".." leave an empty key.
        shared = groups.filter(pc.and_(pc.greater(sizes, 1), pc.not_equal(groups, "")))
        if len(shared):
            one, other = labels.filter(pc.equal(keys, shared[0]))[:2].to_pylist()
            options.notes.append(
                f"Column {name!r} holds both {one!r} and {other!r}, which count as different "
                "labels. If they mean the same, spell them alike."
            )
    return missing.blank_marks(distinct.take(codes).to_pandas(), name, options, column.nulls)


def _as_series(cells: pa.ChunkedArray | pa.Array, options: Options) -> pd.Series:
    kind = cells.type
    if pa.types.is_boolean(kind) and cells.null_count:
        return cells.to_pandas().astype("boolean")
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return cells.to_pandas(date_as_object=False)
    values = cells.to_numpy(zero_copy_only=False)
    # Arrow's own memory is read-only, and the caller may want to edit the frame.
    values = np.require(values, np.float64 if values.dtype.kind == "f" else np.int64, "W")
    # A code such as -99 is missing however it is spelt: -99.0 too.
    codes = [mark.replace(options.decimal or ".", ".") for mark in options.na_values]
    coded = np.isin(values, [float(code) for code in codes if re.fullmatch(numerals.PLAIN, code)])
    return pd.Series(np.where(coded, np.nan, values) if coded.any() else values, copy=False)
