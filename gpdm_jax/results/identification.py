"""Which predictions and time effects the data determine. A solver gives numbers for all of them."""

import warnings

import numpy as np
import scipy

from gpdm_jax.exceptions import GpdmWarning, listing
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.method import Method

# What the effects leave of a regressor counts as nothing below this share of its size.
NOTHING = 1e-6


def _parts(method: Method, estimate: Estimate) -> tuple[np.ndarray, np.ndarray] | None:
    """The connected part of each unit (N,) and of each path's period (P, T); −1 if unobserved.

    With unit and time effects, a level can move between the two in each part on its own. None if
    the model lacks either, or the panel has no gaps.
    """
    data = estimate.data
    if data.mask.all() or not all(method.absorbs(estimate.settings)):
        return None
    (N, T), P = data.mask.shape, len(method.effects(estimate).paths)
    unit, t = np.nonzero(data.mask)
    cell = N + np.minimum(estimate.fit.groups[unit], P - 1) * T + t
    links = scipy.sparse.csr_array((np.ones(len(unit)), (unit, cell)), shape=(N + P * T,) * 2)
    parts = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return parts[:N], np.where(np.isin(parts[N:], parts[:N]), parts[N:], -1).reshape(P, T)


def known_paths(method: Method, estimate: Estimate, paths: np.ndarray) -> np.ndarray:
    """The time effects (G, T), with NaN and a warning for a group whose periods fall apart."""
    if (parts := _parts(method, estimate)) is None:
        return paths
    apart = np.array([len(np.unique(row[row >= 0])) > 1 for row in parts[1]])
    if not apart.any():
        return paths
    apart = np.broadcast_to(apart, len(paths))
    warnings.warn(
        f"The time effects of group {listing(np.flatnonzero(apart))} are missing: its units fall"
        " into sets that share no period, so the data cannot tell a change over time from a"
        " difference between units. The slopes are not affected.",
        GpdmWarning,
        stacklevel=3,
    )
    return np.where(apart[:, None], np.nan, paths)


def unlinked(method: Method, estimate: Estimate, unit: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Which cells (n,) join a unit and a period that no chain of observations links."""
    if (parts := _parts(method, estimate)) is None:
        return np.zeros(len(unit), bool)
    units, periods = parts
    period = periods[np.minimum(estimate.fit.groups[unit], len(periods) - 1), t]
    return (unit >= 0) & (t >= 0) & (period >= 0) & (period != units[unit])


def straddling(method: Method, estimate: Estimate, seen: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Whether new units, seen (n, S) in periods (S,), span parts of a group: shape (n, G or 1)."""
    if (parts := _parts(method, estimate)) is None:
        return np.zeros((len(seen), 1), bool)
    columns = []
    for periods in parts[1][:, t]:
        known = seen & (t >= 0) & (periods >= 0)
        columns.append(
            np.where(known, periods, -1).max(1) > np.where(known, periods, np.inf).min(1)
        )
    return np.column_stack(columns)


def needs_open_slope(
    method: Method, estimate: Estimate, x: np.ndarray, unit: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """Which rows' predictions (n,) would change with a slope that the data leave open.

    Such a slope multiplies a combination of regressors that the effects absorb in the fitted rows.
    A new row is safe if the same effects absorb that combination in it too.
    """
    data, fit = estimate.data, estimate.fit
    lost, (N, T, K) = np.zeros(len(x), bool), data.shape
    open_groups = ~fit.identified.reshape(estimate.G, -1).all(1)
    if not open_groups.any() or fit.identified.shape[1:] != (K,):
        return lost
    unit_effects, time_effects = method.absorbs(estimate.settings)
    paths = method.effects(estimate).paths

    def indicators(i: np.ndarray, period: np.ndarray) -> scipy.sparse.csr_array:
        g = np.minimum(fit.groups[i], len(paths) - 1)
        columns = [i] * unit_effects + [N + g * T + np.maximum(period, 0)] * time_effects
        if not columns and np.nan_to_num(paths).any():
            columns = [N + g * T]
        places = np.tile(np.arange(len(i)), len(columns)), np.array(columns, int).ravel()
        shape = len(i), N + len(paths) * T
        return scipy.sparse.csr_array((np.ones(len(places[0])), places), shape=shape)

    for group in [None] if estimate.common else np.flatnonzero(open_groups):
        members = np.ones(N, bool) if group is None else fit.groups == group
        rows = np.flatnonzero(members[unit] & (unit >= 0) & np.isfinite(x).all(1))
        if not len(rows):
            continue
        cells = np.nonzero(data.mask & members[:, None])
        size = np.abs(data.x[cells]).max(0)
        size = np.where(size > 0, size, np.maximum(np.abs(x[rows]).max(0), np.finfo(float).tiny))
        fitted, dummies = data.x[cells] / size, indicators(*cells)
        solve = scipy.sparse.linalg.lsmr
        exact = {"atol": 1e-14, "btol": 1e-14, "maxiter": 10 * (N + T)}
        effects = np.column_stack([solve(dummies, column, **exact)[0] for column in fitted.T])
        rest = fitted - dummies @ effects
        values, vectors = np.linalg.eigh(rest.T @ rest / len(rest))
        beyond = x[rows] / size - indicators(unit[rows], t[rows]) @ effects
        # No row that was fitted can be lost, whatever rounding left in it.
        absorbed = vectors[:, values < NOTHING**2]
        allowed = NOTHING + np.abs(rest @ absorbed).max(0, initial=0)
        lost[rows] = (np.abs(beyond @ absorbed) > allowed).any(1)
    return lost
