"""The changes whose marginal effects are taken: of each regressor, or of each variable."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.data.formula.expressions import Column
from gpdm_jax.data.formula.parsing import columns_in, parse
from gpdm_jax.data.frames import column_named, find_name
from gpdm_jax.data.new_rows import new_table
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.marginal import Change

# The relative step of a central difference, whose error is about its square.
STEP = 1e-5


def of_terms(data: Dataset) -> list[Change]:
    """One change a regressor. A dummy goes from 0 to 1, and a category's level from the base."""
    x, written = data.x[data.mask], np.array(data.written or data.terms)
    is_dummy = np.array([np.isin(column, (0, 1)).all() for column in x.T])
    changes = []
    for k, name in enumerate(data.terms):
        columns = np.flatnonzero(written == written[k])
        if not (is_dummy[columns].all() and x[:, columns].sum(1).max() <= 1):
            columns = np.array([k])
        high = (columns == k)[None, None] * 1.0
        changes.append(Change(name, columns, 0 * high if is_dummy[k] else None, high))
    return changes


def of_variables(data: Dataset) -> list[Change]:
    """One change a variable or level, with all of its terms moving through the formula.

    Terms that cannot be moved that way, such as the outcome's lags, keep a change of their own.
    """
    if data.source is None:
        return of_terms(data)
    table = data.source.table
    formula = parse(data.source.formula, table)
    factors = formula.regressors.factors.values()
    inputs = (s for whole in factors for part in whole.walk() for s in part.inputs.values())
    coded = {source.name for source in inputs if isinstance(source, Column) and source.levels}
    fixed = {*columns_in(*formula.outcome.factors.values())}
    fixed |= {*(data.source.index or ())} if formula.has_shifts() else set()
    _regressors(data, table)  # It raises if the formula may not be run.
    changes = []
    for name in columns_in(*factors):
        if name not in fixed and find_name(table, name) in table:
            changes += _of_variable(data, name, name in coded)
    moved = {k for change in changes for k in change.columns}
    return changes + [change for k, change in enumerate(of_terms(data)) if k not in moved]


def _of_variable(data: Dataset, name: Hashable, is_coded: bool) -> list[Change]:
    assert data.source is not None
    table, label = data.source.table, str(name)
    column = column_named(table, name)

    def at(values: Any) -> np.ndarray:
        moved = table.copy()
        moved[find_name(table, name)] = pd.Series(values, table.index).where(column.notna())
        return _regressors(data, moved)

    used = column.iloc[data.used_rows().position].dropna()
    try:
        if is_coded or not pd.api.types.is_numeric_dtype(column):
            levels = list(used.sort_values().unique())
            designs = [at([level] * len(table)) for level in levels]
            columns = np.flatnonzero(np.any([x != designs[0] for x in designs], (0, 1, 2)))
            ends = [_compact(x[..., columns], data.mask) for x in designs]
            base = int(np.argmin([np.count_nonzero(x[..., columns]) for x in designs]))
            return [
                Change(f"{label}[T.{level}]", columns, ends[base], ends[k])
                for k, level in enumerate(levels)
                if k != base
            ]
        if used.isin([0, 1]).all():
            low, high = at(0.0), at(1.0)
            columns = np.flatnonzero((low != high).any((0, 1)))
            return [Change(label, columns, low[..., columns], high[..., columns])]
        values = column.astype(float)
        step = STEP * min(used.std(), used[used != 0].abs().min() * 1e3) or STEP
        slopes = (at(values + step) - at(values - step)) / (2 * step)
    except InputError:
        return []
    columns = np.flatnonzero((slopes != 0).any((0, 1)))
    # A threshold such as I(age > 40) has no derivative, and neither has a root at zero.
    is_stepwise = np.isin(data.x[..., columns], (0, 1)).all((0, 1)).any()
    if not len(columns) or is_stepwise or not np.isfinite(slopes).all():
        return []
    return [Change(label, columns, None, slopes[..., columns])]


def _regressors(data: Dataset, table: pd.DataFrame) -> np.ndarray:
    """The regressors (N, T, K) that a table with the fitted rows gives."""
    rows, x = data.used_rows(), np.zeros(data.x.shape)
    x[rows.unit, rows.period] = new_table(data, table, False).x[rows.position]
    return x


def _compact(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(N, T, C) values as (1, 1, C), if they are the same in every row."""
    rows = values[mask]
    return rows[:1, None] if (rows == rows[0]).all() else values
