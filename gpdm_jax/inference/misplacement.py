"""How likely units are to land in the wrong group, on NumPy arrays."""

import numpy as np
import scipy

from gpdm_jax.inference.record import Record

# A rival group this many standard deviations beyond the boundary takes no units worth counting.
OUT_OF_REACH = 3
# From this expected share of misplaced units, intervals that take the groups as known fall short.
DOUBTFUL = 0.02
# The search makes groups look further apart than they are. On twins of real panels it adds about
# this much to the square of the normal quantile of the misplaced share.
OPTIMISM = 1.1
# The share is a mean, so evenly spaced units of about so many cells in all tell it well enough.
MOST_CELLS = 400_000
LEAST_UNITS = 200


def misplaced_share(record: Record) -> float:
    """The expected share of units in the wrong group, among those that can be placed at all."""
    data, fit = record.data, record.fit
    placed = np.flatnonzero(~record.unclassified)
    if not (record.grouped and len(placed) and np.isfinite(fit.margin).any()):
        return 0.0
    if not record.least_squares:
        # These models' margins are log odds in a metric of their own.
        if record.odds_scale <= 0:
            return 0.0
        odds = scipy.special.expit(-fit.margin[placed] / record.odds_scale)
        return float(np.average(odds, weights=record.unit_weights[placed]))
    T = data.shape[1]
    stride = -(-len(placed) // max(MOST_CELLS // (record.G * T), LEAST_UNITS))
    units = placed[::stride]
    mask = data.mask[units]
    roots = data.roots[units]
    own = fit.resid[units] * roots
    near = within_reach(own, mask, fit.margin[units])
    if not near.any():
        return 0.0
    judged = units[near]
    resid = record.residuals_by_group(data.y[judged], data.x[judged], np.arange(T), roots[near])
    gaps = resid - resid[np.arange(len(judged)), fit.groups[judged]][:, None]
    # Where a rival group's fit says nothing, it is no rival.
    gaps[np.isnan(gaps)] = 0
    cells = np.bincount(fit.groups[placed], data.mask.sum(1)[placed], record.G)
    leverage = (fit.group_parameters + (fit.free & ~record.shared).sum(1)) / np.maximum(cells, 1)
    each = np.zeros(len(units))
    each[near] = chances(own, mask, leverage[fit.groups[units]], near, gaps)
    return without_optimism(float(np.average(each, weights=record.unit_weights[units])))


def without_optimism(share: float) -> float:
    """A share of misplaced units, corrected for the search. It rises with the share."""
    squared = min(scipy.special.ndtri(share), 0) ** 2
    # Near one half there is little left to take off, so the line bends smoothly into zero.
    squared = squared - OPTIMISM if squared > 2 * OPTIMISM else squared**2 / (4 * OPTIMISM)
    return float(max(scipy.special.ndtr(-np.sqrt(squared)), share))


def error_covariance(resid: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The (T, T) covariance of a unit's errors, drawn towards a stationary one when T is long.

    Residual variance is biased down along the group contrasts, which are what matters here.
    """
    (N, T), seen = resid.shape, mask.astype(float)
    sums, counts = resid.T @ resid, seen.T @ seen
    lags = np.abs(np.arange(T)[:, None] - np.arange(T))
    by_lag = np.bincount(lags.ravel(), sums.ravel()) / np.maximum(
        np.bincount(lags.ravel(), counts.ravel()), 1
    )
    weight = T / (T + N)
    return (1 - weight) * sums / np.maximum(counts, 1) + weight * by_lag[lags]


def within_reach(own: np.ndarray, mask: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """Which units (N,) have a rival group that errors in their worst direction could reach."""
    gram = own.T @ own if own.shape[1] < len(own) else own @ own.T
    largest = np.linalg.eigvalsh(gram)[-1] / (len(own) * mask.mean())
    return margin < (2 * OUT_OF_REACH) ** 2 * largest


def chances(
    own: np.ndarray, mask: np.ndarray, leverage: np.ndarray, units: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """The chance of each of n ``units`` that its errors carry it into another group.

    With d the difference between its fitted paths in two groups and Σ its errors' covariance, that
    is Φ(−d′d/(2√(d′Σd))).

    Args:
        own: All units' residuals, shape (N, T); zero where unobserved.
        mask: Which cells are observed, shape (N, T).
        leverage: The share of its own errors that a unit's group has fitted, shape (N,).
        units: Which of the N units to judge.
        gaps: Their d for each group, shape (n, G, T); zero for their own.
    """
    cost = np.einsum("nt,nt->n", own, own)
    # Left out of its own group, a unit would fit that group worse by this much.
    inflation = 1 / (1 - np.minimum(leverage, 0.5))
    distance = np.einsum("ngt,ngt->ng", gaps, gaps) - (cost * (inflation**2 - 1))[units, None]
    covariance = error_covariance(own * np.sqrt(inflation)[:, None], mask)
    spread = (gaps.reshape(-1, own.shape[1]) @ covariance).reshape(gaps.shape)
    # A unit's own residuals say something of its noise, but are few.
    noise = cost / np.maximum(mask.sum(1), 1)
    size = 0.5 + 0.5 * noise[units, None] / max(noise.mean(), 1e-300)
    variance = np.einsum("ngt,ngt->ng", spread, gaps) * size
    scores = np.maximum(distance, 0) / (2 * np.sqrt(np.maximum(variance, 1e-300)))
    return 1 - np.prod(1 - np.where(variance > 0, scipy.special.ndtr(-scores), 0), 1)
