"""Predictions for new rows, and groups for new units."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.data.grid import grid_of
from gpdm_jax.data.new_rows import NewRows, new_arrays, new_table
from gpdm_jax.exceptions import GpdmWarning, InputError, listing
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.method import Method
from gpdm_jax.methods.rows import absorbed_at
from gpdm_jax.results import identification
from gpdm_jax.results.offsets import offset_of, on_grid


def _is_table(data: Any) -> bool:
    return hasattr(data, "columns") or isinstance(data, dict)


def _positions(known: pd.Index, labels: pd.Index) -> np.ndarray:
    return known.astype(object).get_indexer(labels.astype(object))


def predict(method: Method, estimate: Estimate, new: Any) -> pd.Series | pd.DataFrame:
    """Predictions on the rows' own index: those of the fit, of a table, or of (N, T, K) arrays."""
    data = estimate.data
    if new is None:
        index, _, unit, t = data.used_rows()
        x, codes = data.x[unit, t], None if data.absorbed is None else data.absorbed[unit, t]
    else:
        rows = new_table(data, new, False) if _is_table(new) else new_arrays(data, new)
        index, x, codes = rows.index, rows.x, rows.absorbed
        unit, t = _positions(data.units, rows.unit), _positions(data.periods, rows.period)
        if (unknown := _positions(data.all_units, rows.unit) < 0).any():
            raise InputError(
                f"{listing(rows.unit[unknown].unique())} were not in the fit, so they have no"
                " group. Use assign() to place new units."
            )
    offset = offset_of(estimate, new if _is_table(new) else None, (unit, t))
    values = method.predict(estimate, x, unit, t, **offset)
    table = pd.DataFrame(values if isinstance(values, dict) else {"predicted": values}, index)
    left_out, absorbed = unit < 0, absorbed_at(getattr(estimate.fit, "levels", None), codes)
    if codes is not None:
        table["predicted"] += absorbed
    new_level = np.broadcast_to(np.isnan(absorbed), len(x)) & ~left_out
    incomplete = ~(np.isfinite(x).all(1) & np.isfinite(offset.get("offset", 0))) & ~left_out
    table.loc[left_out | incomplete] = np.nan
    missing = table.isna().any(axis=1).to_numpy()
    without_effect = missing & ~incomplete & ~left_out & ~new_level
    if (unseen := without_effect & (t < 0)).any():
        raise InputError(
            f"The model has effects for each period, and none for"
            f" {listing(rows.period[unseen].unique())}. Predict within the fitted periods."
        )
    unlinked, open_slope = np.zeros((2, len(x)), bool)
    if new is not None:
        unlinked = identification.unlinked(method, estimate, unit, t) & ~missing
        open_slope = identification.needs_open_slope(method, estimate, x, unit, t)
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


def assign(method: Method, estimate: Estimate, new: Any, exog: Any) -> pd.Series | pd.DataFrame:
    """The group in which each new unit costs least, with the fit held as it is."""
    if not method.grouped:
        raise InputError(f"{method.name} has no groups to assign units to.")
    data = estimate.data
    rows: NewRows = new_table(data, new, True) if _is_table(new) else new_arrays(data, exog, new)
    grid = grid_of(rows.unit.to_series(), rows.period.to_series())
    units, periods, _, unit, period = grid
    rows = rows._replace(
        y=rows.y - absorbed_at(getattr(estimate.fit, "levels", None), rows.absorbed)
    )
    complete = np.isfinite(rows.y) & np.isfinite(rows.x).all(1) & grid.placed
    offset = offset_of(estimate, new if _is_table(new) else None)
    complete &= np.isfinite(offset.get("offset", 0))
    y = np.full((len(units), len(periods)), np.nan)
    x = np.zeros((*y.shape, rows.x.shape[1]))
    cells = unit[complete], period[complete]
    y[cells], x[cells] = rows.y[complete], rows.x[complete]
    t = _positions(data.periods, periods)
    costs = method.costs(estimate, y, x, t, **on_grid(offset, complete, cells, y.shape))
    if (apart := identification.straddling(method, estimate, ~np.isnan(y), t)).any():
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
