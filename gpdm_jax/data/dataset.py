"""A panel with its labels: what the input path gives the models."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.core.panel import Panel
from gpdm_jax.core.projection import Absorbed
from gpdm_jax.data import alignment
from gpdm_jax.data.frames import as_array, as_pandas, column_named, find_name
from gpdm_jax.exceptions import InputError, listing


class Rows(NamedTuple):
    """The input rows in use: their labels, their positions in the input, and their cells."""

    index: pd.Index
    position: np.ndarray
    unit: np.ndarray
    period: np.ndarray


class Source(NamedTuple):
    """The formula and the columns that it was evaluated on, for use with new rows.

    ``instruments`` are those that were given beside the formula.
    """

    formula: str
    table: pd.DataFrame
    index: tuple[Hashable, Hashable] | None  # type: ignore[assignment]
    n_periods: int | None
    trusted: bool = True
    instruments: tuple[str, ...] | None = None


class Treated(NamedTuple):
    """M treated cells, which are no part of the data that are fitted.

    Attributes:
        name: The treatment's name.
        unit: Each cell's position among the fitted units; −1 if its unit is not one of them.
        period: Likewise among the fitted periods.
        y: The outcome, shape (M,).
        x: The regressors, shape (M, K).
        absorbed: The codes of the further effects, shape (M, F); −1 for a level that the fit lacks.
        series: What those effects multiply, as in `Dataset`.
        weights: Shape (M,).
        event: The periods since its spell of treatment began, from 0.
        cohort: The label of the period in which that began.
        past: How many of the fitted periods come before it.
    """

    name: str
    unit: np.ndarray
    period: np.ndarray
    y: np.ndarray
    x: np.ndarray
    absorbed: np.ndarray | None
    series: np.ndarray | None
    weights: np.ndarray
    event: np.ndarray
    cohort: pd.Index
    past: np.ndarray


@dataclass(frozen=True)
class Dataset:
    """A checked panel in NumPy arrays.

    Attributes:
        y: The outcome, shape (N, T); zero where unobserved.
        x: The regressors, shape (N, T, K); zero where unobserved.
        mask: Which cells are observed, shape (N, T).
        outcome: The outcome's name.
        terms: The regressors' names.
        units: The units' labels, sorted.
        periods: The labels of the periods that have an observation, in the order of time.
        times: Their positions in time, from 0 in steps of the data's spacing, shape (T,).
        rows: Where the input's rows went. None if the input was (N, T) arrays.
        instruments: Shape (N, T, Q), or None; zero in a row that lacks one.
        instrument_terms: Their names.
        weights: Unit weights that average one, or None.
        intercept: Whether the formula asked for an intercept by an explicit ``1``.
        notes: What was done to the input, in sentences for the summary.
        source: None unless the input was a formula.
        frame: The caller's table, to look other columns up in. It is not saved.
        given_units: The labels of all units in the input, those that were left out included.
        given_rows: The number of rows of a long input, those that were left out included.
        written: For each regressor, the formula's term that it comes from; () for arrays.
        absorbed: Each cell's level of each further effect, as int32 codes from 0 with none unused,
            shape (N, T, F); zero where unobserved. None if there are no such effects.
        absorbed_names: Those effects as the formula has them, such as "sector^year".
        absorbs_units: Whether the unit column stands alone among the formula's effects. It is
            not in ``absorbed``.
        absorbs_periods: Likewise the period column.
        row_weights: A weight for each cell, shape (N, T); zero where unobserved. Or None.
        instrumented: Which cells have all instruments, shape (N, T); None if every row has.
        offset: A Poisson model's offset, shape (N, T); or None.
        weights_name: The column that ``row_weights`` came from, if they were given by name.
        treated: The cells that a treatment takes out of ``mask``, or None.
        series: What the further effects multiply, shape (N, T, F): one for a plain effect, and the
            standardised year for the slopes of ``state[year]``. None if all are plain.
        unchanging: The weight of the rows of each unit that was left out because its binary or
            count outcome never changes; or None.
    """

    y: np.ndarray
    x: np.ndarray
    mask: np.ndarray
    outcome: str
    terms: tuple[str, ...]
    units: pd.Index
    periods: pd.Index
    times: np.ndarray
    rows: Rows | None = None
    instruments: np.ndarray | None = None
    instrument_terms: tuple[str, ...] = ()
    weights: np.ndarray | None = None
    intercept: bool = False
    notes: tuple[str, ...] = ()
    source: Source | None = None
    frame: pd.DataFrame | None = None
    given_units: pd.Index | None = None
    given_rows: int | None = None
    written: tuple[str, ...] = ()
    absorbed: np.ndarray | None = None
    absorbed_names: tuple[str, ...] = ()
    absorbs_units: bool = False
    absorbs_periods: bool = False
    row_weights: np.ndarray | None = None
    instrumented: np.ndarray | None = None
    offset: np.ndarray | None = None
    weights_name: str | None = None
    treated: Treated | None = None
    series: np.ndarray | None = None
    unchanging: np.ndarray | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"frame": None, "_panels": {}}

    @property
    def shape(self) -> tuple[int, int, int]:
        """N, T and K."""
        N, T, K = self.x.shape
        return N, T, K

    @property
    def nobs(self) -> int:
        """The number of observed cells."""
        return int(np.count_nonzero(self.mask))

    @property
    def all_units(self) -> pd.Index:
        """`given_units`, or `units` where those are not known."""
        return self.units if self.given_units is None else self.given_units

    @property
    def roots(self) -> np.ndarray:
        """The roots of the cells' weights, shape (N, T); zero where unobserved."""
        return self.mask if self.row_weights is None else np.sqrt(self.row_weights)

    def panel(self, dtype: Any = np.float64) -> Panel:
        """The arrays for the pure functions. They are the same each time, so one upload serves."""
        known = self.__dict__.setdefault("_panels", {})
        if (name := np.dtype(dtype).name) not in known:
            weights = self.weights if self.row_weights is None else self.row_weights
            y, x, *rest = (
                None if a is None else a.astype(dtype, copy=False)
                for a in (self.y, self.x, weights, self.instruments)
            )
            mask = None if self.mask.all() else self.mask
            known[name] = Panel._make((y, x, mask, *rest))
        return known[name]

    @property
    def absorbed_argument(self) -> Any:
        """The further effects as the pure functions take them."""
        return self.absorbed if self.series is None else Absorbed(self.absorbed, self.series)

    def absorbed_in(self, unit: np.ndarray, t: np.ndarray) -> Absorbed:
        """The further effects' codes and series in some cells."""
        return Absorbed._make(a if a is None else a[unit, t] for a in (self.absorbed, self.series))

    def absorbed_with_treated(self) -> Absorbed:
        """Those of all cells, with the treated ones that have a level in the fit."""
        treated = self.treated
        if treated is None or treated.absorbed is None:
            return Absorbed(self.absorbed, self.series)
        known = (treated.unit >= 0) & (treated.period >= 0) & (treated.absorbed >= 0).all(1)

        def filled(values: Any, more: Any) -> np.ndarray | None:
            if values is not None:
                values = values.copy()
                values[treated.unit[known], treated.period[known]] = more[known]
            return values

        return Absorbed(
            filled(self.absorbed, treated.absorbed), filled(self.series, treated.series)
        )

    def columns_of_terms(self) -> dict[str, list[str]]:
        """The regressors that each of the formula's terms gives."""
        columns: dict[str, list[str]] = {}
        for term, name in zip(self.written, self.terms, strict=False):
            columns.setdefault(term, []).append(name)
        return columns

    def used_rows(self) -> Rows:
        """`rows`, or for arrays the observed cells under a (unit, period) index."""
        if self.rows is not None:
            return self.rows
        unit, period = np.nonzero(self.mask)
        names = [self.units.name, self.periods.name]
        index = pd.MultiIndex([self.units, self.periods], [unit, period], names=names)
        return Rows(index, np.flatnonzero(self.mask), unit, period)

    def noted(self, note: str) -> "Dataset":
        """The same data with one more note."""
        return replace(self, notes=(*self.notes, note))

    def with_intercept(self) -> "Dataset":
        """The data with a first regressor "Intercept", if the formula asked for one."""
        if not self.intercept:
            return self
        x = np.concatenate([self.mask[..., None], self.x], 2)
        written = ("1", *self.written) if self.written else ()
        return replace(self, x=x, terms=("Intercept", *self.terms), written=written)

    def keeping(self, units: np.ndarray) -> "Dataset":
        """The data of the units that a boolean (N,) marks, in the periods that they cover."""
        periods = self.mask[units].any(0)
        rows = self.rows
        if rows is not None:
            kept = units[rows.unit]
            unit, period = (np.cumsum(keep) - 1 for keep in (units, periods))
            rows = Rows(
                rows.index[kept],
                rows.position[kept],
                unit[rows.unit[kept]],
                period[rows.period[kept]],
            )

        def cut(values: np.ndarray) -> np.ndarray:
            return (values if units.all() else values[units]).compress(periods, 1)

        mask = cut(self.mask)
        return replace(
            self,
            y=cut(self.y),
            x=cut(self.x),
            mask=mask,
            units=self.units[units],
            periods=self.periods[periods],
            times=self.times[periods] - self.times[periods][0],
            rows=rows,
            instruments=None if self.instruments is None else cut(self.instruments),
            weights=None if self.weights is None else self.weights[units],
            absorbed=None if self.absorbed is None else _renumbered(cut(self.absorbed), mask),
            row_weights=None if self.row_weights is None else cut(self.row_weights) * mask,
            instrumented=None if self.instrumented is None else cut(self.instrumented),
            offset=None if self.offset is None else cut(self.offset),
            treated=None,
            series=None if self.series is None else cut(self.series),
        )

    def only(self, cells: np.ndarray) -> "Dataset":
        """The data of the cells that a boolean (N, T) marks, less empty units and periods."""
        rows = self.rows and Rows(*(a[cells[self.rows.unit, self.rows.period]] for a in self.rows))
        part = replace(self, y=self.y * cells, x=self.x * cells[..., None], mask=cells, rows=rows)
        return part.keeping(np.any(cells, axis=1))

    def changing(self, value: Any, option: str) -> np.ndarray | None:
        """`by_row` of a value that changes within some unit; None if it is no such thing."""
        try:
            cells = self.by_row(value, option)
        except InputError:
            if isinstance(value, str):
                raise
            return None
        first = cells[np.arange(len(cells)), self.mask.argmax(1)]
        return (
            cells if ((cells != first[:, None]) & self.mask).any() or np.ndim(value) == 2 else None
        )

    def variable(self, name: Any, data: Any = None) -> pd.Series:
        """A regressor, the outcome, or a column of the input or of ``data``, on `used_rows`."""
        if not isinstance(name, Hashable):
            raise InputError(f"Give the variable's name, not a {type(name).__name__}.")
        rows = self.used_rows()
        if data is None and name in (self.outcome, *self.terms):
            values = self.y if name == self.outcome else self.x[..., self.terms.index(name)]
            return pd.Series(values[rows.unit, rows.period], rows.index, name=name)
        frame = self.frame if data is None else as_pandas(data)
        if frame is None and self.source is not None:
            frame = self.source.table
            if find_name(frame, name) is None:
                raise InputError(
                    f"Saved or pickled results keep only the columns {listing(frame.columns, 12)},"
                    f" not {name!r}. Give its values, or the table as data= where that is offered."
                )
        if frame is None:
            raise InputError(f"{name!r} is not a variable of the model, which came from arrays.")
        if self.source is not None and not frame.index.equals(self.source.table.index):
            raise InputError("data must have the rows of the table that the model was fitted to.")
        return column_named(frame, name).iloc[rows.position]

    def by_unit(self, value: Any, option: str) -> pd.Series:
        """One value a unit, from a column or its name, a mapping by unit label, or a sequence."""
        given, value = self.all_units, as_array(value)
        name = getattr(value, "name", None)
        if isinstance(value, str):
            return self._constant(self._by_label(self.variable(value)), value, option)
        if isinstance(value, Mapping):
            return self._complete(pd.Series(dict(value)).reindex(self.units), option)
        if not isinstance(value, pd.Series) and np.shape(value) in [
            (len(self.units),),
            given.shape,
        ]:
            labels = self.units if len(value) == len(self.units) else given
            return self._complete(pd.Series(np.asarray(value), labels).reindex(self.units), option)
        longer = np.ndim(value) == 1 and len(value) > len(given)
        if longer and (column := alignment.on_rows(self, value)) is not None:
            return self._constant(self._by_label(column), name, option)
        if isinstance(value, pd.Series):
            return self._constant(alignment.on_units(self, value, option), name, option)
        raise InputError(
            f"{option} must be a column or its name, a mapping from unit labels, or one value for"
            f" each of the {len(given)} units; got shape {np.shape(value)}."
        )

    def column(self, value: Any) -> pd.Series | None:
        """A column, its name or an (N, T) array on `used_rows`; None if it is none of those."""
        value = as_array(value)
        if isinstance(value, str):
            return self.variable(value)
        if np.ndim(value) == 2:
            return alignment.on_cells(self, value)
        return alignment.on_rows(self, value) if np.ndim(value) == 1 else None

    def by_row(self, value: Any, option: str) -> np.ndarray:
        """A value for each cell (N, T), from a column or its name, or from such an array.

        Numbers keep their type and are zero where unobserved. Other labels are objects, and None
        there.
        """
        rows, column = self.used_rows(), self.column(value)
        if column is None:
            N, T = self.mask.shape
            raise InputError(
                f"{option} cannot be matched to the rows. Give a column's name, a column with the"
                f" table's index, or an array of {N} units by {T} periods."
            )
        if (lost := column.isna().to_numpy()).any():
            i, t = rows.unit[lost.argmax()], rows.period[lost.argmax()]
            raise InputError(
                f"{option} has no value for {self.units.name} {str(self.units[i])!r} in"
                f" {self.periods.name} {self.periods[t]}; {lost.sum():,} rows lack one in all."
            )
        values = column.infer_objects().to_numpy()
        numeric = values.dtype.kind in "biuf"
        cells = np.full(
            self.mask.shape, 0 if numeric else None, values.dtype if numeric else object
        )
        cells[rows.unit, rows.period] = values if numeric else column.to_numpy(object)
        return cells

    def _by_label(self, column: pd.Series) -> pd.Series:
        return column.set_axis(self.units[self.used_rows().unit])

    def _constant(self, labelled: pd.Series, name: Hashable, option: str) -> pd.Series:
        """One value a unit, from values under unit labels that may repeat."""
        codes = self.units.to_flat_index().get_indexer(labelled.index.to_flat_index())
        by_unit = labelled[codes >= 0].reset_index(drop=True).groupby(codes[codes >= 0])
        counts = by_unit.nunique()
        if len(changing := self.units[counts.index[counts > 1]]):
            what = "the column" if name is None else repr(name)
            raise InputError(
                f"{option}: {what} changes within {listing(changing)}. It must have one value for"
                " each unit."
            )
        first = by_unit.first().reindex(range(len(self.units)))
        return self._complete(first.set_axis(self.units), option)

    def _complete(self, series: pd.Series, option: str) -> pd.Series:
        if series.isna().any():
            raise InputError(f"{option} has no value for {listing(self.units[series.isna()])}.")
        return series


def _renumbered(codes: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Codes (N, T, F) without the levels that no observed cell has."""
    fresh = np.zeros_like(codes)
    for f in range(codes.shape[2]):
        seen = codes[..., f][mask]
        fresh[..., f][mask] = (np.cumsum(np.bincount(seen) > 0) - 1)[seen]
    return fresh
