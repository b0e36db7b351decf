"""How likely units are to land in the wrong group."""

from typing import Any

import numpy as np

from gpdm_jax.core.arrays import namespace, segment_sum, special
from gpdm_jax.core.linalg import divide, einsum, matmul, root
from gpdm_jax.inference.classification import dispersion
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


def misplaced_share(record: Record) -> Any:
    """The expected share of units in the wrong group, among those that can be placed at all."""
    data, fit = record.data, record.fit
    xp, dtype = namespace(fit.resid), record.unit_weights.dtype
    placed = ~record.unclassified
    weights = xp.where(placed, record.unit_weights, 0)
    if xp is np and not (record.grouped and placed.any() and np.isfinite(fit.margin).any()):
        return 0.0
    if not record.least_squares:
        # These models' margins are log odds in a metric of their own.
        scale, has_rival = _odds_scale(record), xp.isfinite(fit.margin)
        odds = special(xp).expit(-divide(xp.where(has_rival, fit.margin, 0), scale))
        return divide(xp.sum(xp.where(has_rival & (scale > 0), weights * odds, 0)), weights.sum())
    N, T, _ = data.shape
    units = slice(None, None, -(-N // max(MOST_CELLS // (record.G * T), LEAST_UNITS)))
    mask = data.mask[units] & placed[units, None]
    roots = xp.where(mask, data.roots[units], 0).astype(dtype)
    own, groups = fit.resid[units] * roots, fit.groups[units]
    near = _within_reach(own, mask, fit.margin[units])
    if xp is np and not near.any():
        return 0.0
    trends = [trend[units] for trend in record.unit_trends]
    resid = record.residuals_by_group(data.y[units], data.x[units], np.arange(T), roots, trends)
    gaps = resid - xp.take_along_axis(resid, groups[:, None, None], 1)
    # Where a rival group is empty, or its fit says nothing, it is no rival.
    gaps = xp.where(xp.isnan(gaps) | (record.sizes == 0)[None, :, None], 0, gaps)
    cells = segment_sum(xp.where(placed, data.mask.sum(1, dtype=dtype), 0), fit.groups, record.G)
    parameters = fit.group_parameters + (fit.free & ~record.shared[None]).sum(1, dtype=dtype)
    parameters = parameters - len(trends) * record.sizes  # A unit takes its own trend along.
    each = _chances(own, mask, (parameters / xp.maximum(cells, 1))[groups], gaps)
    share = divide(xp.sum(xp.where(near, weights[units] * each, 0)), weights[units].sum())
    return without_optimism(share)


def _odds_scale(record: Record) -> Any:
    """The margin that makes a unit's own group e times likelier than its rival."""
    if record.odds_scale is not None:
        return np.float64(record.odds_scale)
    if record.link == "quantile":
        # Under normal errors, a margin in check loss over the mean check loss is the log odds.
        return record.fit.objective
    return 2.0 if record.link == "identity" else 2 * dispersion(record)


def without_optimism(share: Any) -> Any:
    """A share of misplaced units, corrected for the search. It rises with the share."""
    xp = namespace(share)
    inside = (share > 0) & (share < 0.5)
    squared = special(xp).ndtri(xp.where(inside, share, 0.25)) ** 2
    # Near one half there is little left to take off, so the line bends smoothly into zero.
    squared = xp.where(squared > 2 * OPTIMISM, squared - OPTIMISM, squared**2 / (4 * OPTIMISM))
    return xp.where(inside, special(xp).ndtr(-xp.sqrt(squared)), share)


def _error_covariance(resid: Any, mask: Any) -> Any:
    """The (T, T) covariance of a unit's errors, drawn towards a stationary one when T is long.

    Residual variance is biased down along the group contrasts, which are what matters here.
    """
    xp = namespace(resid)
    T, seen = resid.shape[1], mask.astype(resid.dtype)
    sums, counts = matmul(resid.T, resid), matmul(seen.T, seen)
    lags = np.abs(np.arange(T)[:, None] - np.arange(T)).astype(np.int32)
    by_lag = divide(*(segment_sum(part.ravel(), lags.ravel(), T) for part in (sums, counts)))
    weight = T / (T + mask.any(1).sum(dtype=resid.dtype))
    return (1 - weight) * sums / xp.maximum(counts, 1) + weight * by_lag[lags]


def _within_reach(own: Any, mask: Any, margin: Any) -> Any:
    """Which units (N,) have a rival group that errors in their worst direction could reach."""
    gram = matmul(own.T, own) if own.shape[1] < len(own) else matmul(own, own.T)
    largest = namespace(own).linalg.eigvalsh(gram)[-1] * own.shape[1]
    return margin < (2 * OUT_OF_REACH) ** 2 * divide(largest, mask.sum(dtype=own.dtype))


def _chances(own: Any, mask: Any, leverage: Any, gaps: Any) -> Any:
    """Each unit's chance (N,) that its errors carry it into another group.

    With d the difference between its fitted paths in two groups and Σ its errors' covariance, that
    is Φ(−d′d/(2√(d′Σd))).

    Args:
        own: The units' residuals, shape (N, T); zero where unobserved.
        mask: Which cells are observed, shape (N, T).
        leverage: The share of its own errors that a unit's group has fitted, shape (N,).
        gaps: Their d for each group, shape (N, G, T); zero for their own.
    """
    xp = namespace(own)
    cost = einsum("nt,nt->n", own, own)
    # Left out of its own group, a unit would fit that group worse by this much.
    inflation = 1 / (1 - xp.minimum(leverage, 0.5))
    distance = einsum("ngt,ngt->ng", gaps, gaps) - (cost * (inflation**2 - 1))[:, None]
    covariance = _error_covariance(own * xp.sqrt(inflation)[:, None], mask)
    spread = matmul(gaps.reshape(-1, own.shape[1]), covariance).reshape(gaps.shape)
    # A unit's own residuals say something of its noise, but are few.
    noise = divide(cost, mask.sum(1, dtype=own.dtype))
    size = 0.5 + 0.5 * divide(noise * mask.any(1).sum(dtype=own.dtype), noise.sum())
    variance = einsum("ngt,ngt->ng", spread, gaps) * size[:, None]
    scores = divide(xp.maximum(distance, 0), 2 * root(variance))
    return 1 - xp.prod(1 - xp.where(variance > 0, special(xp).ndtr(-scores), 0), 1)
