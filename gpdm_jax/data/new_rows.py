"""Rows that a model was not fitted to, with its regressors built as they were in the fit."""

from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.data.absorbed import recoded, standardised
from gpdm_jax.data.dataset import Dataset, Source
from gpdm_jax.data.formula import trust
from gpdm_jax.data.formula.design import Design, complete, evaluate, levels_of, slope_of
from gpdm_jax.data.formula.expressions import Expression
from gpdm_jax.data.formula.parsing import Effect, Side, columns_in, parse
from gpdm_jax.data.formula.variables import Variables
from gpdm_jax.data.frames import as_pandas, column_named, find_name, index_columns
from gpdm_jax.data.grid import grid_of
from gpdm_jax.data.inputs import Designs, cube, designs, instrument_design, instrument_side, numbers
from gpdm_jax.exceptions import InputError, listing


class NewRows(NamedTuple):
    """Labels of n rows, their regressors (n, K) and outcome (n,); NaN where a row lacks them.

    ``absorbed`` (n, F) holds their codes in the fit's further effects, if it has any: −1 for a
    level that is missing, or that the fit did not have. ``series`` (n, F) are what those multiply.
    ``instruments`` (n, Q) come with an outcome, if the table has their columns.
    """

    index: pd.Index
    unit: pd.Index
    period: pd.Index
    x: np.ndarray
    y: np.ndarray
    absorbed: np.ndarray | None = None
    instruments: np.ndarray | None = None
    series: np.ndarray | None = None


def new_arrays(data: Dataset, x: Any, y: Any = None) -> NewRows:
    """Arrays over the fitted periods: regressors of the fitted units, or new units' data."""
    units, T = data.units, len(data.periods)
    codes = None if data.absorbed is None else np.where(data.mask[..., None], data.absorbed, -1)
    if y is None:
        y = np.full((len(units), T), np.nan)
    else:
        if codes is not None:
            raise InputError(f"New units need their {listing(data.absorbed_names)}. Give a table.")
        y = numbers(y, "y")
        if y.shape[1:] not in ((T,), (T, 1)):
            raise InputError(f"y must have shape (n, {T}), new units by periods, not {y.shape}.")
        y, units = y.reshape(-1, T), pd.RangeIndex(len(y), name=units.name)
    x = cube(x, y.shape, "x")
    if x.shape[2] != len(data.terms):
        raise InputError(f"x must have the model's {len(data.terms)} regressors, not {x.shape[2]}.")
    index = pd.MultiIndex.from_product([units, data.periods])
    unit, period = index.get_level_values(0), index.get_level_values(1)
    codes = None if codes is None else codes.reshape(y.size, -1)
    series = None if data.series is None else data.series.reshape(y.size, -1)
    return NewRows(index, unit, period, x.reshape(y.size, -1), y.ravel(), codes, None, series)


def new_table(data: Dataset, table: Any, with_outcome: bool) -> NewRows:
    """Rows of a table. Their lags may reach back into the rows that the model was fitted to."""
    source, frame = data.source, as_pandas(table)
    if source is None:
        raise InputError("This model was not built from a formula, so give arrays, not a table.")
    if not source.trusted:
        raise InputError(
            f"New rows would run the saved formula {source.formula!r}, which is code. If you trust"
            " the file, open it with load(path, trusted=True)."
        )
    formula = parse(source.formula, source.table)
    old_labels = index_columns(source.table, source.index, source.n_periods)
    old_grid = grid_of(*old_labels)
    fitted = Variables(source.table, old_grid)
    sides = designs(formula, fitted, strict=False)
    _check_unchanged(data, sides)
    labels = index_columns(frame, source.index, source.n_periods)

    # With no labels but row counts, an old unit and a new one of the same number are unrelated.
    old, new = pd.MultiIndex.from_arrays(old_labels), pd.MultiIndex.from_arrays(labels)
    history = ~old.isin(new) & (source.n_periods is None)
    unit, period = (
        pd.concat([now, before[history]] if history.any() else [now], ignore_index=True)
        for now, before in zip(labels, old_labels, strict=True)
    )
    # Only lags need a grid. Without them a cell may come several times, as scenarios do.
    may_lag = formula.has_shifts() or (with_outcome and source.instruments)
    grid = grid_of(unit, period) if may_lag else old_grid
    outcomes = columns_in(*formula.outcome.factors.values())

    def column(name: Hashable) -> pd.Series:
        past = column_named(source.table, name)
        if name in outcomes and not with_outcome and find_name(frame, name) is None:
            now = pd.Series(np.nan, frame.index)
        else:
            now = column_named(frame, name)
        return _joined(now, past, history)

    def variables(factors: Collection[Expression]) -> Variables:
        for factor in factors:
            fitted.check_reusable(factor)
        joined = {name: column(name) for name in columns_in(*factors)}
        return Variables(pd.DataFrame(joined, range(len(unit))), grid, fitted)

    def matrix(side: Side, before: Design) -> np.ndarray:
        now = variables(side.factors.values())
        rows = np.flatnonzero(complete(now, [side]).iloc[: len(frame)].all(axis=1))
        values = np.full((len(frame), len(before.names)), np.nan)
        if len(rows):
            values[rows] = evaluate(side, now, rows, before.spec).values
        return values

    def codes(effect: Effect, known: np.ndarray) -> np.ndarray:
        kept = data.used_rows()
        levels = levels_of(effect, fitted, sides.rows)[np.searchsorted(sides.rows, kept.position)]
        now = variables(effect.inputs)
        rows = np.flatnonzero(complete(now, [effect]).iloc[: len(frame)].all(axis=1))
        found = np.full(len(frame), -1, np.int32)
        if len(rows):
            new = levels_of(effect, now, rows)
            found[rows] = recoded(levels, known[kept.unit, kept.period], new)
        return found

    def multiplied(effect: Effect) -> np.ndarray:
        values = np.ones(len(frame))
        if effect.slope is not None:
            before, now = slope_of(effect, fitted, sides.rows), variables(effect.inputs)
            rows = np.flatnonzero(complete(now, [effect]).iloc[: len(frame)].all(axis=1))
            values[rows] = standardised(slope_of(effect, now, rows), before)
        return values

    absorbed = series = None
    if data.absorbed is not None:
        effects = [effect for effect in formula.effects if effect.name in data.absorbed_names]
        series = None if data.series is None else np.column_stack([*map(multiplied, effects)])
        absorbed = np.column_stack([*map(codes, effects, np.moveaxis(data.absorbed, 2, 0))])
    x = _as_terms(data, sides.regressors, matrix(formula.regressors, sides.regressors))
    y = (
        matrix(formula.outcome, sides.outcome)[:, 0]
        if with_outcome
        else np.full(len(frame), np.nan)
    )
    z, side = None, instrument_side(source.instruments, formula, source.table)
    if with_outcome and side is not None:
        needed = columns_in(*side.factors.values())
        if all(find_name(frame, name) is not None for name in needed):
            z = matrix(side, instrument_design(side, fitted, sides.rows))
    return NewRows(frame.index, pd.Index(labels[0]), pd.Index(labels[1]), x, y, absorbed, z, series)


def _as_terms(data: Dataset, design: Design, values: np.ndarray) -> np.ndarray:
    """A design's columns as the fit has them: with its intercept, and without a reference level."""
    values = values[:, [name in data.terms for name in design.names]]
    return np.column_stack([np.ones((len(values), len(data.terms) - values.shape[1])), values])


def _joined(now: pd.Series, past: pd.Series, history: np.ndarray) -> pd.Series:
    """New values and then old ones, all of the old type: the level True does not match a 1."""
    categorical = isinstance(past.dtype, pd.CategoricalDtype)
    if now.dtype != past.dtype and not {now.dtype.kind, past.dtype.kind} <= set("iuf"):
        levels = {level: level for level in past.dropna().unique().tolist()}
        values = [levels.get(value, value) for value in now.tolist()]
        now, past = pd.Series(values, dtype=object), past.astype(object)
    parts = [part for part in (now, past[history]) if len(part)] or [now]
    joined = pd.concat(parts, ignore_index=True)
    if categorical:
        return joined.astype("category")
    mixed = pd.api.types.infer_dtype(joined).startswith("mixed")
    if mixed and all(isinstance(value, int | float) for value in joined.dropna()):
        return joined.astype("Float64")  # A share of 0.5, say, for what was a boolean.
    return joined


def _check_unchanged(data: Dataset, again: Designs) -> None:
    """Refuse a formula that no longer gives what was fitted, as one with random draws does not."""
    rows, x = data.used_rows(), _as_terms(data, again.regressors, again.regressors.values)
    places = pd.Index(again.rows).get_indexer(rows.position)
    if (places >= 0).all():
        now = np.column_stack([again.outcome.values, x])[places]
        cells = rows.unit, rows.period
        then = np.column_stack([data.y[cells], data.x[cells]])
        if (np.abs(now - then) <= 1e-8 * np.abs(then).max(0)).all():
            return
    raise InputError(
        "The formula no longer gives the values that were fitted, so it cannot be built for new"
        " rows. Make its terms columns of the table, and fit again."
    )


def is_plain(source: Source) -> bool:
    """Whether a saved formula holds only variables, arithmetic and well-known transforms."""
    try:
        formula = parse(source.formula, source.table)
        side = instrument_side(source.instruments, formula, source.table)
        return trust.are_plain([*formula.expressions(), *(side.factors.values() if side else ())])
    except (InputError, RecursionError, UnicodeError):
        return False
