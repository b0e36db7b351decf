"""How sure the groups are, and which standard errors that calls for."""

import numpy as np
import scipy

from gpdm_jax.inference.misplacement import chances, within_reach
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.method import Method
from gpdm_jax.methods.rows import residuals_by_group

# From this expected share of misplaced units, intervals that take the groups as known fall short.
DOUBTFUL = 0.02
# The search makes groups look further apart than they are. On twins of real panels it adds about
# this much to the square of the normal quantile of the misplaced share.
OPTIMISM = 1.1
# The share is a mean, so evenly spaced units of about so many cells in all tell it well enough.
MOST_CELLS = 400_000
LEAST_UNITS = 200


def misplaced(method: Method, estimate: Estimate) -> float:
    """The expected share of units in the wrong group, among those that can be placed at all."""
    fit = estimate.fit
    placed = np.flatnonzero(~estimate.unclassified)
    if not (method.grouped and len(placed) and np.isfinite(fit.margin).any()):
        return 0.0
    weights = None if estimate.data.weights is None else estimate.data.weights[placed]
    if not method.least_squares:
        # These models' margins are log odds in a metric of their own.
        scale = method.log_odds_scale(estimate)
        odds = scipy.special.expit(-fit.margin[placed] / scale) if scale > 0 else 0 * placed
        return float(np.average(odds, weights=weights))
    estimate = method.as_grouped(estimate)
    data, fit, (_, T, _) = estimate.data, estimate.fit, estimate.data.shape
    stride = -(-len(placed) // max(MOST_CELLS // (estimate.G * T), LEAST_UNITS))
    units = placed[::stride]
    roots = data.mask[units] if data.row_weights is None else np.sqrt(data.row_weights[units])
    own, mask = fit.resid[units] * roots, data.mask[units]
    if not (near := within_reach(own, mask, fit.margin[units])).any():
        return 0.0
    parts, judged = (method.slopes(estimate), method.effects(estimate)), units[near]
    resid = residuals_by_group(*parts, data.y[judged], data.x[judged], np.arange(T), roots[near])
    gaps = resid - resid[np.arange(len(judged)), fit.groups[judged]][:, None]
    # Where a rival group's fit says nothing, it is no rival.
    gaps[np.isnan(gaps)] = 0
    cells = np.bincount(fit.groups[placed], data.mask.sum(1)[placed], estimate.G)
    leverage = (fit.group_parameters + (fit.free & ~estimate.shared).sum(1)) / np.maximum(cells, 1)
    found = np.zeros(len(units))
    found[near] = chances(own, mask, leverage[fit.groups[units]], near, gaps)
    share = np.average(found, weights=None if weights is None else weights[::stride])
    return _without_optimism(float(share))


def _without_optimism(share: float) -> float:
    """A share of misplaced units, corrected for the search. It rises with the share."""
    squared = min(scipy.special.ndtri(share), 0) ** 2
    # Near one half there is little left to take off, so the line bends smoothly into zero.
    squared = squared - OPTIMISM if squared > 2 * OPTIMISM else squared**2 / (4 * OPTIMISM)
    return float(max(scipy.special.ndtr(-np.sqrt(squared)), share))


def autocorrelation(estimate: Estimate) -> float:
    """The correlation of each residual with its unit's one period before; NaN without any."""
    data, resid = estimate.data, estimate.fit.resid
    pairs = data.mask[:, 1:] & data.mask[:, :-1]
    now, before = resid[:, 1:] * pairs, resid[:, :-1] * pairs
    size = np.sqrt(np.vdot(now, now)) * np.sqrt(np.vdot(before, before))
    return float(np.vdot(now, before) / size) if size > 0 else np.nan
