"""Period labels as positions in time."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from gpdm_jax.data import calendars
from gpdm_jax.exceptions import InputError, listing

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = "(?P<name>{})[a-z]*\\.?".format("|".join(MONTHS))
_YEAR, _GAP = r"(?P<year>\d{4})", r"[-_/:. ]*"
_ANY_YEAR = r"(?:fy ?)?['’]?(?P<year>\d{4}|\d{2})"
# Spellings of a part of a year, with the number of parts in a year.
PARTS = (
    (rf"{_ANY_YEAR}{_GAP}(?:q|qtr|t){_GAP}(?P<part>0?[1-4])", 4),
    (rf"(?:q|t)(?P<part>[1-4]){_GAP}{_ANY_YEAR}", 4),
    (rf"(?P<part>[1-4])q{_GAP}{_ANY_YEAR}", 4),
    (rf"{_ANY_YEAR}{_GAP}[hsb](?P<part>[12])", 2),
    (rf"[hs](?P<part>[12]){_GAP}{_ANY_YEAR}", 2),
    (rf"{_ANY_YEAR}{_GAP}m(?P<part>0?[1-9]|1[0-2])", 12),
    (rf"{_YEAR}[-/](?P<part>0[1-9]|1[0-2])", 12),
    (rf"(?P<part>0[1-9]|1[0-2])[-/.]{_YEAR}", 12),
    (rf"{_MONTH}[-/, ]*{_ANY_YEAR}", 12),
    (rf"{_YEAR}{_GAP}{_MONTH}", 12),
)
# These do not say what the part is.
BARE_PARTS = (rf"{_YEAR}[-_/:. ](?P<part>\d\d?)", rf"(?P<part>\d\d?)[-/.]{_YEAR}")
PLAUSIBLE_YEARS = range(1600, 2300)


def positions(labels: pd.Index) -> np.ndarray:
    """Where distinct labels lie in time, from 0, in steps of their greatest common spacing."""
    ticks = np.asarray(_ticks(labels), np.int64)
    ticks = ticks - ticks.min()
    if len(np.unique(ticks)) < len(ticks):
        twins = labels[pd.Index(ticks).duplicated(keep=False)]
        raise InputError(
            f"{listing(twins, 2)} in {labels.name!r} are one period. Spell it one way."
        )
    return ticks // max(np.gcd.reduce(ticks), 1)


def _ticks(labels: pd.Index) -> np.ndarray:
    if isinstance(labels, pd.CategoricalIndex):
        values = pd.Index(labels.categories[labels.codes], name=labels.name)
        try:
            ticks = _ticks(values)
        except InputError:
            if not labels.ordered:
                raise
            return labels.codes
        # Sorted text makes an ordered category too, in which "10" comes before "9".
        stated = labels.ordered and not labels.categories.is_monotonic_increasing
        return labels.codes if stated and (ticks.argsort() != labels.argsort()).any() else ticks
    if isinstance(labels, pd.PeriodIndex):
        return labels.asi8
    if isinstance(labels, pd.IntervalIndex):
        return _ticks(labels.left)
    kind = pd.api.types.infer_dtype(np.asarray(labels))
    if kind in ("datetime64", "datetime", "date"):
        return calendars.of_dates(pd.DatetimeIndex(labels.tolist()))
    if kind in ("timedelta64", "timedelta"):
        return pd.TimedeltaIndex(labels).asi8
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return _of_numbers(np.asarray(labels, np.int64 if kind == "integer" else float), labels)
    return _of_text(labels)


def _of_numbers(values: np.ndarray, labels: pd.Index) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(f"The period column {labels.name!r} holds an infinite value.")
    if (values != np.round(values)).any():
        return _of_fractions(values, labels)
    values = values.astype(np.int64)
    for size in (100, 10_000):
        year, end = np.divmod(values, size)
        if _are_years(year) and (end == (year + 1) % size).all():  # 199596, a school year.
            return year
    for size in (100, 10):
        year, part = np.divmod(values, size)
        # Five digits can be Excel's count of days as well, but then they end in all sorts.
        if (size == 100 or part.max() <= 4) and (found := _of_parts(year, part, size)) is not None:
            return found
    if _are_years(values // 10_000):
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        return values if dates.hasnans else calendars.of_dates(dates)
    if values.min() >= 0 and values.max() < 100 and len(values) > 2:
        years = calendars.with_century(values)
        steps = np.diff(np.sort(years))
        # Counts such as 0, 1, 7, 30 and 99 days, or 0, 10, 20 and 90, are no years.
        if (
            steps.max() <= min(3 * steps.min(), 5)
            and np.diff(np.sort(values)).max() > 5 * steps.max()
        ):
            return years
    serials = calendars.of_serials(values)
    return values if serials is None else serials


def _of_fractions(values: np.ndarray, labels: pd.Index) -> np.ndarray:
    year, hundredths = np.divmod(np.round(100 * values), 100)
    if _are_years(year) and np.abs(100 * (values - year) - hundredths).max() < 0.02:
        # 2001.4 is a quarter and 2001.12 a month, but 2001.25 is a quarter of the way on.
        size = 10 if (hundredths % 10 == 0).all() else 100
        part = hundredths * size // 100
        plausible = part.max() <= (4 if size == 10 else 12) or 1 in np.diff(np.unique(hundredths))
        found = _of_parts(year.astype(int), part.astype(int), size) if plausible else None
        if found is not None:
            return found
    ordered = np.sort(values)
    steps = (values - ordered[0]) / (np.diff(ordered).min() if len(values) > 1 else 1)
    # Fractions of a year, such as 2001.083 for a month, are rounded when they are written.
    for ticks, slack in ((steps, 1e-6), (12 * values, 0.05)):
        if np.abs(ticks - np.round(ticks)).max() < slack:
            return np.round(ticks)
    raise _unordered(labels)


def _of_parts(year: np.ndarray, part: np.ndarray, size: int) -> np.ndarray | None:
    """Halves, quarters, months or weeks, by the last part; a ``size`` of 10 means one digit."""
    if not _are_years(year) or np.ptp(year) == 0 or part.min() < 1 or part.max() > 53:
        return None
    last = int(part.max())
    if last > 12:
        return calendars.of_weeks(year, part)
    # 200104 then 200201 are quarters: months would leave the same gap in every year.
    if size == 10 and last <= 4:
        return year * (2 if last == 2 else 4) + part
    return year * (4 if last == 4 else 12) + part


def _are_years(values: np.ndarray) -> bool:
    return int(values.min()) in PLAUSIBLE_YEARS and int(values.max()) in PLAUSIBLE_YEARS


def _of_text(labels: pd.Index) -> np.ndarray:
    # The World Bank's DataBank writes "2001 [YR2001]".
    cells = [re.sub(r"(?<=\w) ?\[\w+\]$", "", str(label).strip().casefold()) for label in labels]

    def read(pattern: str, tick: Callable[[re.Match], object]) -> np.ndarray | None:
        found = [match for cell in cells if (match := re.fullmatch(pattern, cell))]
        return np.array([tick(match) for match in found]) if len(found) == len(cells) else None

    numbers = read(r"[-+]?\d{1,15}(\.\d+)?", lambda m: float(m[0]))
    # As text, 2001.1 and 2001.10 are January and October.
    unpadded = {len(cell) for cell in cells if re.fullmatch(r"\d{4}\.([1-9]|1[0-2])", cell)}
    if numbers is not None and (unpadded != {6, 7} or any(".0" in cell for cell in cells)):
        return _of_numbers(numbers, labels)
    # "2001-02" is a financial year if every label runs into the year after its first.
    spans = read(r"(?:[fas]y ?)?(\d{4}|\d\d)[-/–_](\d{4}|\d\d)", lambda m: (int(m[1]), int(m[2])))
    if spans is not None and len(lengths := np.unique(np.diff(spans) % 100)) == 1:
        if spans[:, 0].min() >= 100 and lengths[0] <= 10:
            return spans[:, 0]
        if spans.max() < 100 and lengths[0] == 1:
            return calendars.with_century(spans[:, 0])
    for pattern, parts in PARTS:
        if (found := read(pattern, _part)) is not None:
            year, part = found.T
            if year.max() >= 100:
                return year * parts + part
            ticks = calendars.with_century(year) * parts + part
            if _MONTH in pattern and _are_days(year, part, ticks):
                raise InputError(
                    f"{listing(labels)} in {labels.name!r} look like days without a year. Write"
                    " whole dates, or years with four digits."
                )
            return ticks
    if (found := read(rf"{_YEAR}{_GAP}w(?:k|eek)? ?(?P<part>\d\d?)", _part)) is not None:
        if _are_years(found[:, 0]) and 1 <= found[:, 1].min() <= found[:, 1].max() <= 53:
            return calendars.of_weeks(found[:, 0], found[:, 1], iso="-w" in cells[0])
        raise _unordered(labels)
    for pattern in BARE_PARTS:
        if (found := read(pattern, _part)) is not None and _are_years(found[:, 0]):
            year, part = found.T
            size = 10 if all(len(cell) == 6 for cell in cells) else 100
            if (placed := part if np.ptp(year) == 0 else _of_parts(year, part, size)) is not None:
                return placed
    if (found := read(_MONTH, lambda m: MONTHS.index(m["name"]))) is not None:
        return found
    shapes = {re.sub(r"\d+", "#", cell) for cell in cells}
    if len(shapes) == 1 and not any(month in cells[0] for month in MONTHS):
        found = read(r"[^\d]*(\d{1,15})[^\d]*", lambda m: int(m[1]))
        if found is not None:
            return _of_numbers(found, labels)
    return _of_written_dates(labels)


def _part(match: re.Match) -> tuple[int, int]:
    fields = match.groupdict()
    part = MONTHS.index(fields["name"]) if "name" in fields else int(fields["part"])
    return int(fields["year"]), part


def _are_days(number: np.ndarray, month: np.ndarray, as_years: np.ndarray) -> bool:
    """Whether "Jul-01" and its like run on more smoothly as days than as months of years."""
    if number.min() < 1 or number.max() > 31:
        return False
    days = np.datetime64("2001-01") + month + np.timedelta64(0, "D") + number
    return calendars.breaks(days.astype(np.int64)) < calendars.breaks(as_years)


def _of_written_dates(labels: pd.Index) -> np.ndarray:
    import pyarrow as pa

    from gpdm_jax.data.files import dates, why_text

    try:
        stamps = dates.to_dates(pa.array([str(label).strip() for label in labels]), None)
    except dates.UnclearDates as error:
        raise InputError(f"The period column {labels.name!r} is unclear: {error}") from None
    if stamps is not None:
        return calendars.of_dates(pd.DatetimeIndex(stamps.to_pandas()))
    if reason := why_text(pd.Series(labels, dtype=object)):
        cause = reason.partition(", ")[2] if reason.startswith("In row") else reason
        raise InputError(f"The period column {labels.name!r} cannot be ordered: {cause}")
    raise _unordered(labels)


def _unordered(labels: pd.Index) -> InputError:
    return InputError(
        f"The order and spacing in time of {labels.name!r} cannot be known from {listing(labels)}."
        " Use whole numbers, dates, or an ordered pandas Categorical; and check that the index is"
        " (unit, period), in that order."
    )
