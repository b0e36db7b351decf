"""Which predictions and time effects the data determine. A solver gives numbers for all of them."""

import warnings

import numpy as np
import scipy

from gpdm_jax.core.projection import CONSTANT, Projection
from gpdm_jax.exceptions import GpdmWarning, listing
from gpdm_jax.inference.record import Record

# What the effects leave of a regressor counts as nothing below this share of its size.
NOTHING = 1e-6


def _parts(record: Record) -> tuple[np.ndarray, np.ndarray] | None:
    """The connected part of each unit (N,) and of each path's period (P, T); −1 if unobserved.

    With unit and time effects, a level can move between the two in each part on its own. None if
    the model lacks either, or all of each path is linked.
    """
    data = record.data
    if data.mask.all() or not (record.unit_effects and record.time_effects):
        return None
    N, T = data.mask.shape
    P = len(record.effects.paths)
    # A unit that is seen in every period links all the others of its path.
    if len(np.unique(np.minimum(record.fit.groups[data.mask.all(1)], P - 1))) == P:
        return None
    unit, t = np.nonzero(data.mask)
    cell = N + np.minimum(record.fit.groups[unit], P - 1) * T + t
    links = scipy.sparse.csr_array((np.ones(len(unit)), (unit, cell)), shape=(N + P * T,) * 2)
    parts = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return parts[:N], np.where(np.isin(parts[N:], parts[:N]), parts[N:], -1).reshape(P, T)


def known_paths(record: Record, paths: np.ndarray) -> np.ndarray:
    """The time effects (G, T), with NaN and a warning for a group whose periods fall apart."""
    parts = _parts(record)
    if parts is None:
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


def unlinked(record: Record, unit: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Which cells (n,) join a unit and a period that no chain of observations links."""
    parts = _parts(record)
    if parts is None:
        return np.zeros(len(unit), bool)
    units, periods = parts
    period = periods[np.minimum(record.fit.groups[unit], len(periods) - 1), t]
    return (unit >= 0) & (t >= 0) & (period >= 0) & (period != units[unit])


def straddling(record: Record, seen: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Whether new units, seen (n, S) in periods (S,), span parts of a group: shape (n, G or 1)."""
    parts = _parts(record)
    if parts is None:
        return np.zeros((len(seen), 1), bool)
    columns = []
    for periods in parts[1][:, t]:
        known = seen & (t >= 0) & (periods >= 0)
        columns.append(
            np.where(known, periods, -1).max(1) > np.where(known, periods, np.inf).min(1)
        )
    return np.column_stack(columns)


def needs_open_slope(record: Record, x: np.ndarray, unit: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Which rows' predictions (n,) would change with a slope that the data leave open.

    Such a slope multiplies a combination of regressors that the effects absorb in the fitted rows.
    A new row is safe if the same effects absorb that combination in it too.
    """
    data, fit = record.data, record.fit
    lost = np.zeros(len(x), bool)
    open_groups = ~fit.identified.reshape(record.G, -1).all(1)
    if not (open_groups.any() and record.constant_slopes):
        return lost
    own = [CONSTANT] if record.unit_effects else []
    everyone = [np.ones(len(fit.groups), bool)]
    by_group = [fit.groups == g for g in np.flatnonzero(open_groups)]
    for members in everyone if record.common is True else by_group:
        rows = np.flatnonzero(members[unit] & (unit >= 0) & np.isfinite(x).all(1))
        if not len(rows):
            continue
        cells = data.mask & members[:, None]
        size = np.abs(data.x[cells]).max(0)
        size = np.where(size > 0, size, np.maximum(np.abs(x[rows]).max(0), np.finfo(float).tiny))
        scaled = np.moveaxis(data.x / size, 2, 0)
        net = Projection(cells, own, record.additive_dummies()).residuals(scaled, everywhere=True)
        rest = net[:, cells].T
        beyond = x[rows] / size - (scaled - net)[:, unit[rows], t[rows]].T
        values, vectors = np.linalg.eigh(rest.T @ rest / len(rest))
        # No row that was fitted can be lost, whatever rounding left in it.
        absorbed = vectors[:, values < NOTHING**2]
        allowed = NOTHING + np.abs(rest @ absorbed).max(0, initial=0)
        lost[rows] = (np.abs(beyond @ absorbed) > allowed).any(1)
    return lost
