"""Dates, weeks and two-digit years as counts of their own steps."""

import datetime

import numpy as np
import pandas as pd

# Four-week and five-week months, and weeks moved by a holiday, stray this far from a whole step.
SLACK = 0.25
SHORTEST_MONTH = 25
# The days from which Excel, Stata and SAS, and R count.
ORIGINS = ("1899-12-30", "1960-01-01", "1970-01-01")
# Counts of days that are too large to be years, and end before 2120.
SERIALS = range(3_000, 80_000)
EXCEL_SINCE_1954 = 20_000


def of_dates(dates: pd.DatetimeIndex) -> np.ndarray:
    """Months, nearly even steps, working days, days or the clock's ticks: the first that fits."""
    local = dates.tz_localize(None)
    if not local.normalize().is_unique:
        return dates.asi8
    days = local.to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]").astype(np.int64)
    steps = np.diff(np.sort(days.astype(np.int64)))
    monthly = len(np.unique(months)) == len(months) and (steps >= SHORTEST_MONTH).all()
    if monthly and (is_even(months) or _on_one_day_of_the_month(local)):
        return months
    # SPSS and Stata count weeks from each 1 January, so a year's last week is longer or shorter.
    week, weekday = np.divmod(local.day_of_year.to_numpy(np.int64) - 1, 7)
    if not monthly and not weekday.any():
        return of_weeks(local.year.to_numpy(np.int64), week + 1)
    if len(steps) and (usual := np.quantile(steps, 0.5, method="lower")) >= 7:
        whole = np.round(steps / usual)
        if whole.min() >= 1 and np.abs(steps / usual - whole).max() <= SLACK:
            return np.append(0, whole.cumsum())[days.argsort().argsort()].astype(np.int64)
    if monthly:
        return months
    if np.is_busday(days).all() and (steps == 1).any():
        closed = np.setdiff1d(_holidays(local.min(), local.max()), days)
        return np.busday_count(days.min(), days, holidays=closed)
    return days.astype(np.int64)


def of_serials(values: np.ndarray) -> np.ndarray | None:
    """Counts of days as months or working days, if as dates they plainly are such."""
    if is_even(values) or int(values.min()) not in SERIALS or int(values.max()) not in SERIALS:
        return None
    steps = np.diff(np.sort(values))
    for origin in ORIGINS:
        dates = pd.Timestamp(origin) + pd.to_timedelta(values, "D")
        if steps.min() >= SHORTEST_MONTH and _on_one_day_of_the_month(dates):
            return of_dates(dates)
        excel = origin == ORIGINS[0] and values.min() > EXCEL_SINCE_1954
        if excel and len(values) > 5 and np.median(steps) == 1 and (dates.dayofweek < 5).all():
            return of_dates(dates)
    return None


def of_weeks(year: np.ndarray, week: np.ndarray, iso: bool = False) -> np.ndarray:
    """Weeks of ISO years; or of years that have 52, as Stata's do, unless a 53rd is there."""
    years = np.arange(year.min(), year.max() + 1)
    long = np.isin(years, year[week == 53])
    standard = np.array([datetime.date(y, 12, 28).isocalendar().week == 53 for y in years])
    if iso or (long.any() and standard[long].all()):
        long |= standard
    return np.append(0, (52 + long).cumsum())[year - years[0]] + week


def with_century(years: np.ndarray) -> np.ndarray:
    """Two-digit years that run on from 99 to 00: the widest gap is where they begin."""
    distinct = np.unique(years)
    gaps = np.diff(distinct, prepend=distinct[-1] - 100)
    return years + 100 * (years < distinct[gaps.argmax()])


def breaks(ticks: np.ndarray) -> int:
    """How many steps are longer than the shortest."""
    steps = np.diff(np.sort(ticks))
    return int(np.count_nonzero(steps > steps.min())) if len(steps) else 0


def is_even(ticks: np.ndarray) -> bool:
    """Whether all steps are alike."""
    return breaks(ticks) == 0


def _on_one_day_of_the_month(dates: pd.DatetimeIndex) -> bool:
    """Whether all are the same day of their months, or the first or last working day."""
    day, left = dates.day.to_numpy(), (dates.days_in_month - dates.day).to_numpy()
    return bool(np.ptp(day) == 0 or day.max() <= 4 or left.max() <= 3)


def _holidays(first: pd.Timestamp, last: pd.Timestamp) -> np.ndarray:
    """The weekdays on which the exchanges of the United States and Europe usually close."""
    from pandas.tseries import holiday

    fixed = [(1, 2), (5, 1), (12, 24), (12, 26), (12, 31)]
    rules = [*holiday.USFederalHolidayCalendar.rules, holiday.GoodFriday, holiday.EasterMonday]
    rules += [holiday.Holiday("", month=month, day=day) for month, day in fixed]
    return np.concatenate([rule.dates(first, last).to_numpy("datetime64[D]") for rule in rules])
