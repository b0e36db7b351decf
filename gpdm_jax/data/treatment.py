"""The treated cells of a panel, which are set aside while the model is fitted to the others."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpdm_jax.data.dataset import Dataset, Treated
from gpdm_jax.exceptions import GpdmWarning, InputError, listing


class Assignment(NamedTuple):
    """A treatment's name, and which cells (N, T) of the whole panel have it."""

    name: str
    cells: np.ndarray


def assignment_of(data: Dataset, value: Any) -> Assignment:
    """The treated cells, from a column, its name or an (N, T) array."""
    name = value if isinstance(value, str) else str(getattr(value, "name", None) or "treatment")
    values = data.by_row(value, "treatment")
    if len(others := [v for v in dict.fromkeys(values[data.mask].tolist()) if v not in (0, 1)]):
        raise InputError(
            f"The treatment {name!r} must be 0 or 1 in every row, and it has {listing(others)}. For"
            " a date of adoption or a dose, make a column that is 1 in the treated rows."
        )
    cells = (values == 1) & data.mask
    if not cells.any():
        raise InputError(
            f"The treatment {name!r} is 0 in every row, so there is no effect to find."
        )
    untreated = data.mask & ~cells
    if not untreated.any():
        raise InputError(f"The treatment {name!r} is 1 in every row. Untreated rows are needed.")
    if not (cells.any(0) & untreated.any(0)).any():
        raise InputError(
            f"No period has both treated and untreated units, so the effect of {name!r} cannot be"
            " told from a change that all units share."
        )
    only_treated = data.x[cells].any(0) & ~data.x[untreated].any(0)
    if only_treated.any():
        terms = dict.fromkeys(np.array(data.written or data.terms)[only_treated].tolist())
        raise InputError(
            f"{listing(terms)} is zero in every untreated row. With treatment={name!r} the formula"
            " describes the untreated outcome alone, so leave it out. For no regressors, write"
            " 'y ~ 1'."
        )
    return Assignment(name, cells)


def untreated(whole: Dataset, assignment: Assignment) -> Dataset:
    """The data without the treated cells."""
    return whole.only(whole.mask & ~assignment.cells)


def with_treated(fitted: Dataset, whole: Dataset, assignment: Assignment) -> Dataset:
    """The data that are ``fitted``, with the treated cells of the ``whole`` panel beside them."""
    name, cells = assignment
    i, t = np.nonzero(cells)
    units = fitted.units.get_indexer(whole.units)
    periods = fitted.periods.get_indexer(whole.periods)
    start = _spell_starts(cells, whole.mask)[i, t]
    x = whole.with_intercept().x if len(fitted.terms) > len(whole.terms) else whole.x
    weights = np.ones(len(i)) if whole.weights is None else whole.weights[i]
    treated = Treated(
        name=name,
        unit=units[i],
        period=periods[t],
        y=whole.y[i, t],
        x=x[i, t],
        absorbed=_recoded(fitted, whole, i, t),
        series=whole.absorbed_in(i, t).series,
        weights=weights if whole.row_weights is None else whole.row_weights[i, t],
        event=whole.times[t] - whole.times[start],
        cohort=whole.periods[start],
        past=np.r_[0, np.cumsum(periods >= 0)][start],
    )
    fitted = replace(fitted, treated=treated)
    always = cells.any(1) & (cells == whole.mask).all(1)
    if always.any():
        fitted = _warned(
            fitted,
            f"{always.sum():,} units are treated in all their periods, so nothing shows their"
            f" untreated outcome, and they are left out: {listing(whole.units[always], 12)}.",
        )
    if (lacking := cells.any(0) & (periods < 0)).any():
        fitted = _warned(
            fitted,
            f"No unit is untreated in {whole.periods.name} {listing(whole.periods[lacking], 12)},"
            " so no effect is estimated there.",
        )
    return fitted


def held_out(data: Dataset, periods: int, least: int) -> Assignment:
    """A placebo treatment in the last fitted ``periods`` before each unit's first real one.

    A unit keeps ``least`` earlier periods, or else takes no part.
    """
    assert data.treated is not None
    treated, (N, T) = data.treated, data.mask.shape
    first = np.full(N, T + 1)
    np.minimum.at(first, treated.unit[treated.unit >= 0], treated.past[treated.unit >= 0])
    t = np.arange(T)
    earlier = data.mask & (t < first[:, None] - periods)
    takes_part = (first <= T) & (earlier.sum(1) >= least)
    cells = data.mask & ~earlier & (t < first[:, None]) & takes_part[:, None]
    return Assignment(treated.name, cells)


def _warned(data: Dataset, note: str) -> Dataset:
    warnings.warn(note, GpdmWarning, stacklevel=7)
    return data.noted(note)


def _spell_starts(cells: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The period in which each treated cell's spell began, shape (N, T). A gap ends no spell."""
    t = np.arange(mask.shape[1])
    last_untreated = np.maximum.accumulate(np.where(mask & ~cells, t, -1), axis=1)
    next_treated = np.minimum.accumulate(np.where(cells, t, len(t))[:, ::-1], axis=1)[:, ::-1]
    return np.take_along_axis(next_treated, np.minimum(last_untreated + 1, len(t) - 1), 1)


def _recoded(fitted: Dataset, whole: Dataset, i: np.ndarray, t: np.ndarray) -> np.ndarray | None:
    """The absorbed effects' codes in the given cells, as the fit numbers them; −1 if it cannot."""
    if whole.absorbed is None or fitted.absorbed is None:
        return None
    rows, columns = whole.units.get_indexer(fitted.units), whole.periods.get_indexer(fitted.periods)
    before = whole.absorbed[np.ix_(rows, columns)][fitted.mask]
    effects = np.arange(before.shape[1])
    now = np.full((whole.absorbed.max() + 1, len(effects)), -1, np.int32)
    now[before, effects] = fitted.absorbed[fitted.mask]
    return now[whole.absorbed[i, t], effects]
