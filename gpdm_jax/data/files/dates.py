"""Calendar dates in their usual spellings. Quarters, months and other periods are left alone."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpdm_jax.data.files.numerals import count, matches

MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
]
_MONTH_NUMBERS = {"sept": 9} | {
    name: number for number, month in enumerate(MONTHS, 1) for name in (month, month[:3])
}
_NAME = f"(?P<m>{'|'.join(_MONTH_NUMBERS)})\\.?"
_DAY = r"(?P<d>\d{1,2})(?:st|nd|rd|th)?"
_YEAR = r"(?P<y>\d{4}|\d{2})"
_TIME = (
    r"(?:(?:t|,? +)(?P<h>\d{1,2}):(?P<min>\d{2})(?P<s>:\d{2}(?:\.\d{1,6})?)?0* ?(?P<half>am|pm)?"
    r" ?(?P<zone>z|utc|[-+]\d{2}:?\d{2})?)?"
)
# Its day and month may be either way round.
_NUMERIC = rf"(?P<d>\d{{1,2}})[-/.] ?(?P<m>\d{{1,2}})[-/.] ?{_YEAR}"
SPELLINGS = (
    r"(?P<y>\d{4})[-/.年] ?(?P<m>\d{1,2})[-/.月] ?(?P<d>\d{1,2})[日.]?",
    _NUMERIC,
    rf"{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}",
    rf"{_NAME}[-/ ]*{_DAY}[-/, ]+{_YEAR}",
    rf"(?P<y>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
)
# Two-digit years in this range are as likely to be history as forecasts.
DOUBTFUL_YEARS = range(36, 69)
DAY = 86_400


class UnclearDates(Exception):
    """The cells are dates, but cannot be read with certainty. The message says why."""


def to_dates(cells: pa.Array, dayfirst: bool | None) -> pa.Array | None:
    """Timestamps, or None unless all cells but the nulls are dates in one spelling."""
    present = pc.drop_null(cells)
    first = pc.utf8_lower(present[:1])
    spelling = next((form for form in SPELLINGS if count(matches(first, form + _TIME))), None)
    if spelling is None:
        return None
    found = pc.extract_regex(pc.utf8_lower(cells), f"^{spelling}{_TIME}$")
    if found.null_count > cells.null_count:
        return None
    parts = dict(zip((field.name for field in found.type), found.flatten(), strict=True))
    if _NAME in spelling:
        numbers = pa.array(map(str, _MONTH_NUMBERS.values()))
        parts["m"] = numbers.take(pc.index_in(parts["m"], pa.array(list(_MONTH_NUMBERS))))
    short = count(matches(parts["y"], r"\d{2}")) > 0
    if short and spelling == _NUMERIC and dayfirst is None:
        raise UnclearDates(
            f"{present[0].as_py()!r} does not show which part is the year. If it is the last, "
            "give dayfirst=True or dayfirst=False; else write years with four digits."
        )
    if short:
        parts["y"] = _with_century(parts["y"], cells)

    readings = [parts]
    if spelling == _NUMERIC:
        swapped = {**parts, "d": parts["m"], "m": parts["d"]}
        readings = {True: [parts], False: [swapped], None: [parts, swapped]}[dayfirst]
    valid = [stamps for stamps in map(_assemble, readings) if stamps is not None]
    if not valid:
        raise UnclearDates(
            f"{_first_invalid(readings[0], cells)!r} is not a date in the calendar, read like the "
            "rest of its column. Correct it, or check dayfirst=True against dayfirst=False."
        )
    if len(valid) == 2 and not valid[0].equals(valid[1]):
        cell = pc.filter(cells, pc.not_equal(*valid))[0].as_py()
        raise UnclearDates(
            f"{cell!r} may have the day or the month first. Give dayfirst=True or dayfirst=False."
        )
    return valid[0]


def from_seconds(seconds: np.ndarray, origin: str = "1970-01-01") -> pd.DatetimeIndex:
    """Timestamps from a count of seconds, and NaT where that is not finite."""
    ticks = np.round(1e6 * np.where(np.isfinite(seconds), seconds, np.nan))
    return pd.DatetimeIndex(np.datetime64(origin) + ticks.astype("timedelta64[us]"))


def _with_century(years: pa.Array, cells: pa.Array) -> pa.Array:
    year = years.cast(pa.int64())
    doubtful = pc.filter(cells, pc.is_in(year, pa.array(DOUBTFUL_YEARS)))
    if len(doubtful):
        raise UnclearDates(
            f"{doubtful[0].as_py()!r} does not show its century. Write years with four digits."
        )
    century = pc.if_else(pc.less(year, DOUBTFUL_YEARS.start), 2000, 1900)
    return pc.if_else(pc.less(year, 100), pc.add(year, century), year).cast(pa.string())


def _assemble(parts: dict[str, pa.Array]) -> pa.Array | None:
    """The timestamps, or None if one is not in the calendar."""

    def two(digits: pa.Array) -> pa.Array:
        return pc.utf8_lpad(digits.cast(pa.string()), 2, "0")

    hour = two(parts["h"]).cast(pa.int64())
    hour = pc.if_else(pc.and_(pc.equal(hour, 12), pc.not_equal(parts["half"], "")), 0, hour)
    hour = pc.if_else(
        pc.and_(pc.less(hour, 12), pc.equal(parts["half"], "pm")), pc.add(hour, 12), hour
    )
    # One offset throughout changes no order or spacing, so the clock time is kept as written.
    zoned = pc.count_distinct(parts["zone"]).as_py() > 1
    zone = pc.replace_substring_regex(parts["zone"], "^(z|utc)$", "Z") if zoned else ""
    pieces = [parts["y"], "-", two(parts["m"]), "-", two(parts["d"])]
    pieces += ["T", two(hour), ":", two(parts["min"]), parts["s"], zone]
    try:
        stamps = pc.binary_join_element_wise(*pieces, "").cast(
            pa.timestamp("us", "UTC" if zoned else None)
        )
    except pa.ArrowInvalid:
        return None
    return stamps.cast(pa.timestamp("us"))


def _first_invalid(parts: dict[str, pa.Array], cells: pa.Array) -> str:
    low, high = 0, len(cells)
    while high - low > 1:
        middle = (low + high) // 2
        if _assemble({name: part[low:middle] for name, part in parts.items()}) is None:
            high = middle
        else:
            low = middle
    return cells[low].as_py()
