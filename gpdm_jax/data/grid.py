"""The place of each row of a long table in the grid of units by periods."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.data.periods import positions
from gpdm_jax.exceptions import InputError

MAX_PERIODS = 20_000
MAX_VALUES = 2_000_000_000
MAX_REGRESSORS = 500
# A large grid that is emptier than this is no panel: its periods are timestamps.
LEAST_FILLED = 0.02
HARMLESS_CELLS = 1_000_000


class Grid(NamedTuple):
    """Sorted labels, the periods' positions in time, and each row's unit and period (−1: none)."""

    units: pd.Index
    periods: pd.Index
    times: np.ndarray
    unit: np.ndarray
    period: np.ndarray

    @property
    def placed(self) -> np.ndarray:
        """Which rows have both labels."""
        return (self.unit >= 0) & (self.period >= 0)

    def earlier(self, steps: int) -> np.ndarray:
        """For each row, its unit's row ``steps`` periods before, or −1 if there is none."""
        rows = np.full((len(self.units) + 1, len(self.periods) + 1), -1)
        rows[self.unit, self.period] = np.where(self.placed, np.arange(len(self.unit)), -1)
        source = np.append(pd.Index(self.times).get_indexer(self.times - steps), -1)
        return rows[self.unit, source[self.period]]

    def place(self, row: int) -> str | None:
        """A row's unit and period in words, if it has both."""
        if not self.placed[row]:
            return None
        unit, period = self.units[self.unit[row]], self.periods[self.period[row]]
        return f"{self.units.name} {str(unit)!r} in {self.periods.name} {period}"

    def emptied(self, before: np.ndarray, after: np.ndarray, steps: int) -> np.ndarray:
        """The periods that a shift leaves without a value, other than units' first (or last).

        ``before`` and ``after`` mark the rows that have a value before and after the shift.
        """
        had, has = np.zeros((2, len(self.units), len(self.periods)), bool)
        for cells, rows in ((had, before & self.placed), (has, after & self.placed)):
            cells[self.unit[rows], self.period[rows]] = True
        way = 1 if steps > 0 else -1
        late = had[:, ::way].cumsum(1, dtype=np.int32)[:, ::way] > min(abs(steps), MAX_PERIODS)
        return np.flatnonzero((had & late).any(0) & ~has.any(0))


def check_size(N: int, T: int, columns: int) -> None:
    """Refuse a panel that is past the limits."""
    if columns - 1 > MAX_REGRESSORS:
        raise InputError(
            f"There would be {columns - 1:,} regressors, and the limit is {MAX_REGRESSORS}. A text"
            " or C() column makes one for each of its values, and poly() or a spline one for each"
            " degree. Leave unit and time effects to the model."
        )
    if T > MAX_PERIODS or N * T * columns > MAX_VALUES:
        raise InputError(
            f"{N:,} units × {T:,} periods × {columns} variables is past the limits of"
            f" {MAX_PERIODS:,} periods and {MAX_VALUES:,} values. If the period is a timestamp,"
            " round it to a day, month or year."
        )


def grid_of(unit: pd.Series, period: pd.Series) -> Grid:
    """Place every row, refusing repeated cells and grids that would be nearly empty."""
    unit_codes, units = _codes(unit)
    period_codes, periods = _codes(period)
    N, T = len(units), len(periods)
    if N == 0 or T == 0:
        role, name = ("unit", unit.name) if N == 0 else ("period", period.name)
        raise InputError(f"The {role} column {name!r} is empty. Fill it in, or name another.")
    if N * T > HARMLESS_CELLS and len(unit) < LEAST_FILLED * N * T:
        raise InputError(
            f"{period.name!r} has {T:,} different values, so {len(unit):,} rows would fill under"
            f" {LEAST_FILLED:.0%} of {N:,} units × {T:,} periods. If it is a timestamp, round it"
            " to a day, month or year, or number each unit's periods."
        )
    check_size(N, T, 1)
    times = positions(periods)
    by_time = np.argsort(times)
    if isinstance(units, pd.CategoricalIndex):
        units = pd.Index(units.categories[units.codes], name=units.name)
    try:
        by_label = units.argsort()
    except TypeError:
        by_label = units.map(repr).argsort()
    grid = Grid(
        units[by_label],
        periods[by_time],
        times[by_time],
        np.append(np.argsort(by_label), -1)[unit_codes],
        np.append(np.argsort(by_time), -1)[period_codes],
    )
    cells = (grid.unit * T + grid.period)[grid.placed]
    counts = np.bincount(cells)
    if counts.max(initial=0) > 1:
        i, t = divmod(int(np.argmax(counts > 1)), T)
        rounded = units.dtype.kind == "f" and np.abs(units).max() >= 2**53
        raise InputError(
            f"{unit.name} {str(grid.units[i])!r} has {counts[i * T + t]} rows for {period.name}"
            f" {grid.periods[t]}; {np.count_nonzero(counts > 1):,} unit-period pairs repeat in all."
            " Keep one row for each, or check the index columns. If each measure has a row of its"
            " own, reshape the table with to_long."
            + " Ids this long lose digits as floats: read them as text."
            * bool(rounded)
        )
    return grid


def _codes(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    codes, labels = pd.factorize(column)
    labels = pd.Index(labels, name=column.name, tupleize_cols=False)
    # Whole numbers turn into floats when a neighbour is missing, and 1970.0 reads badly.
    if labels.dtype.kind == "f" and (np.abs(labels) < 2**53).all() and (labels % 1 == 0).all():
        labels = labels.astype(np.int64)
    return codes, labels
