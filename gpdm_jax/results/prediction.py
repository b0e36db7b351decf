"""Predictions for new rows, and groups for new units."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.core.projection import Absorbed
from gpdm_jax.data.frames import as_pandas, column_named, find_name
from gpdm_jax.data.grid import grid_of
from gpdm_jax.data.inputs import numbers
from gpdm_jax.data.new_rows import NewRows, new_arrays, new_table
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.exceptions import GpdmWarning, InputError, listing
from gpdm_jax.inference import identification
from gpdm_jax.inference.instruments import fitted_regressors
from gpdm_jax.methods.description import Description, NewUnits
from gpdm_jax.methods.fitting import fit_one
from gpdm_jax.methods.method import Estimator


def _is_table(data: Any) -> bool:
    return hasattr(data, "columns") or isinstance(data, dict)


def _positions(known: pd.Index, labels: pd.Index) -> np.ndarray:
    return known.astype(object).get_indexer(labels.astype(object))


def _offset(record: Description, new: Any) -> Any:
    """A Poisson model's offset (n,) in the rows of a table; zero if the model has none."""
    if record.data.offset is None:
        return 0.0
    name = record.estimate.settings.get("offset")
    if name is None or not _is_table(new):
        raise InputError(
            "New rows need their offset. Fit with offset= as the name of a column, and give a"
            " table that has it."
        )
    return numbers(column_named(as_pandas(new), name), "offset")


def predict(record: Description, new: Any) -> pd.Series | pd.DataFrame:
    """Predictions on the rows' own index: those of the fit, of a table, or of (N, T, K) arrays."""
    data = record.data
    if new is None:
        index, _, unit, t = data.used_rows()
        x, cells = data.x[unit, t], data.absorbed_in(unit, t)
    else:
        rows = new_table(data, new, False) if _is_table(new) else new_arrays(data, new)
        index, x, cells = rows.index, rows.x, Absorbed(rows.absorbed, rows.series)
        unit, t = _positions(data.units, rows.unit), _positions(data.periods, rows.period)
        if (unknown := _positions(data.all_units, rows.unit) < 0).any():
            raise InputError(
                f"{listing(rows.unit[unknown].unique())} were not in the fit, so they have no"
                " group. Use assign() to place new units."
            )
    if data.offset is None or _is_table(new):
        offset = _offset(record, new)
    else:
        offset = np.where(data.mask[unit, t], data.offset[unit, t], np.nan)
    left_out, absorbed = unit < 0, record.absorbed_at(cells)
    is_linear = record.link not in FAMILIES
    values = record.predict(x, unit, t, offset if is_linear else offset + absorbed)
    table = pd.DataFrame(values if isinstance(values, dict) else {"predicted": values}, index)
    if cells.absorbed is not None and is_linear:
        table["predicted"] += absorbed
    new_level = np.broadcast_to(np.isnan(absorbed), len(x)) & ~left_out
    incomplete = ~(np.isfinite(x).all(1) & np.isfinite(offset)) & ~left_out
    table.loc[left_out | incomplete] = np.nan
    missing = table.isna().any(axis=1).to_numpy()
    without_effect = missing & ~incomplete & ~left_out & ~new_level
    if (unseen := without_effect & (t < 0)).any():
        raise InputError(
            f"The model has effects for each period, and none for"
            f" {listing(rows.period[unseen].unique())}. Predict within the fitted periods."
        )
    unlinked, open_slope = np.zeros((2, len(x)), bool)
    if new is not None and record.probabilities is None:
        unlinked = identification.unlinked(record, unit, t) & ~missing
        open_slope = identification.needs_open_slope(record, x, unit, t)
        open_slope &= ~missing & ~unlinked
        table.loc[unlinked | open_slope] = np.nan
    if (missing := missing | unlinked | open_slope).any():
        causes = {
            "lack a regressor": incomplete,
            "are on a level of an effect that the fit did not have": new_level & ~incomplete,
            "are of units that the fit left out": left_out,
            "are in periods in which their group was not observed": without_effect,
            "are in periods that no shared observation links to their unit": unlinked,
            "need a slope that the data do not identify": open_slope,
        }
        counts = ", ".join(f"{flags.sum()} {why}" for why, flags in causes.items() if flags.any())
        warnings.warn(
            f"{missing.sum()} of {len(x)} rows have no prediction: {counts}.",
            GpdmWarning,
            stacklevel=3,
        )
    return table if isinstance(values, dict) else table["predicted"]


def _as_fitted(record: Description, rows: NewRows, values: np.ndarray, what: str) -> Any:
    """The fit's own (N, T, ...) values, if these are the fitted rows; else None and a warning."""
    data = record.data
    unit, t = _positions(data.units, rows.unit), _positions(data.periods, rows.period)
    fitted = (unit >= 0) & (t >= 0) & data.mask[unit, t]
    usable = np.isfinite(rows.y) & np.isfinite(rows.x).all(1)
    if (fitted & np.isclose(rows.y, data.y[unit, t]))[usable].all():
        return values[unit, t]
    warnings.warn(
        f"The new units are placed without {what}, unlike the fitted ones. Fit with the {what} as"
        " names of columns, and give a table that has them.",
        GpdmWarning,
        stacklevel=4,
    )
    return None


def _row_weights(record: Description, rows: NewRows, new: Any) -> Any:
    data = record.data
    if data.row_weights is None:
        return 1.0
    if data.weights_name and _is_table(new) and find_name(as_pandas(new), data.weights_name):
        weights = numbers(column_named(as_pandas(new), data.weights_name), "weights")
        if (weights <= 0).any():
            raise InputError("weights must be positive. Remove the rows of no weight.")
        return weights
    weights = _as_fitted(record, rows, data.row_weights, "weights")
    return 1.0 if weights is None else weights


def assign(
    method: Estimator, record: Description, grouping: Description, new: Any, exog: Any
) -> pd.Series | pd.DataFrame:
    """The group in which each new unit costs least, by the cost that grouped the fitted units."""
    if not record.grouped:
        raise InputError(f"{record.name} has no groups to assign units to.")
    data, estimate = record.data, record.estimate
    rows = new_table(data, new, True) if _is_table(new) else new_arrays(data, exog, new)
    z = rows.instruments
    if data.instruments is not None and z is None:
        z = _as_fitted(record, rows, data.instruments, "instruments")
    two_stages = z is not None and grouping.data.instruments is None
    costing = grouping if two_stages else record
    if estimate.settings.get("bias_correction") and method.searches and not two_stages:
        uncorrected = {**estimate.settings, "groups": record.fit.groups, "bias_correction": None}
        costing = method.record(fit_one(method, data, uncorrected, estimate.options))

    grid = grid_of(rows.unit.to_series(), rows.period.to_series())
    units, periods, times, unit, period = grid
    weights, offset = _row_weights(record, rows, new), _offset(record, new)
    y, absorbed = rows.y, costing.absorbed_at(rows)
    if record.link in FAMILIES:
        offset = offset + absorbed
    else:
        y = y - absorbed
    complete = np.isfinite(y + weights + offset + rows.x.sum(1)) & grid.placed
    if z is not None and two_stages:
        complete &= np.isfinite(z).all(1)

    def on_grid(values: Any, empty: Any = 0.0) -> np.ndarray:
        cells = np.full((len(units), len(periods), *np.shape(values)[1:]), empty)
        cells[unit[complete], period[complete]] = values[complete] if np.ndim(values) else values
        return cells

    t, seen = _positions(data.periods, periods), on_grid(True, False)
    placed = NewUnits(on_grid(y, np.nan), on_grid(rows.x), t, on_grid(weights), on_grid(offset))
    if _is_table(new):
        first = np.flatnonzero(grid.placed)[np.unique(unit[grid.placed], return_index=True)[1]]
        placed = placed._replace(first_rows=as_pandas(new).iloc[first])
    if two_stages:
        codes = None if rows.absorbed is None else on_grid(rows.absorbed, 0)
        cells = Absorbed(codes, None if rows.series is None else on_grid(rows.series))
        placed = placed._replace(x=fitted_regressors(record, on_grid(z), t, cells))
    elif z is not None and record.differenced:
        follows = seen[:, 1:] & seen[:, :-1] & (np.diff(times) < 1.5)
        later = on_grid(z)[:, 1:]
        usable = follows & np.isfinite(later).all(2)
        placed = placed._replace(differenced=np.where(usable[..., None], later, 0))
    costs = costing.costs(placed)
    apart = identification.straddling(record, seen, t)
    if apart.any():
        costs = np.where(apart, np.nan, costs)
        warnings.warn(
            f"{listing(units[apart.any(1)])} could not be compared with every group: their periods"
            " span parts of a group that no observation links.",
            GpdmWarning,
            stacklevel=3,
        )

    def best(values: np.ndarray) -> np.ndarray:
        if (lost := np.isnan(values).all(1)).any():
            raise InputError(
                f"{listing(units[lost])} cannot be placed: too few complete rows, or periods for"
                " which the fit has no effects. Leave those units or periods out."
            )
        return np.nanargmin(values, 1)

    index = units.rename(data.units.name)
    if isinstance(costs, dict):
        return pd.DataFrame({name: best(values) for name, values in costs.items()}, index)
    return pd.Series(best(costs), index, name="group")
