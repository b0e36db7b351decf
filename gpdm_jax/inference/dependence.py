"""Whether units' residuals move together. NumPy arrays in, zero where a cell is unobserved."""

import numpy as np

from gpdm_jax.core.projection import demeaned
from gpdm_jax.inference.homogeneity import innovations

# With gaps, this many pairs of units are compared at a time.
MOST_PAIRS = 2**21
# Standardised residuals that vary by less than this over a pair's periods are constant there.
ROUNDING = 1e-12


def pesaran_cd(resid: np.ndarray, mask: np.ndarray) -> float:
    """Pesaran's CD: the scaled sum of all pairs' correlations, for serially independent residuals.

    With gaps, a pair's correlation is that over the periods they share, and counts by their root.
    """
    values = _standardised(demeaned(resid, mask), mask)
    N, T = values.shape
    if mask.all():
        varying = np.count_nonzero(values.any(1))
        return _over_pairs(values) / float(np.sqrt(T * varying * (varying - 1) / 2))
    seen, squares = mask.astype(float), values**2
    total, pairs, size = 0.0, 0, max(MOST_PAIRS // N, 1)
    for first in range(0, N, size):
        own, later = slice(first, first + size), slice(first, N)
        shared = np.maximum(seen[own] @ seen[later].T, 1)
        sums, other_sums = values[own] @ seen[later].T, seen[own] @ values[later].T
        products = values[own] @ values[later].T - sums * other_sums / shared
        spread = squares[own] @ seen[later].T - sums**2 / shared
        other_spread = seen[own] @ squares[later].T - other_sums**2 / shared
        usable = np.triu((spread > ROUNDING) & (other_spread > ROUNDING), 1)
        correlations = products[usable] / np.sqrt(spread[usable] * other_spread[usable])
        total += np.sqrt(shared[usable]) @ correlations
        pairs += len(correlations)
    return float(total / np.sqrt(pairs))


def robust_cd(resid: np.ndarray, mask: np.ndarray, signs: np.ndarray | None = None) -> float:
    """CD of the residuals' innovations, with a variance that allows for serial correlation.

    Time effects force the correlations' sum to a constant. Random ``signs`` (N,) for the units
    undo that, as in Juodis and Reese (2022). The variance takes the innovations as stationary.
    """
    values, pairs = _whitened(resid, mask)
    values = values if signs is None else values * signs[:, None]
    variance, T = 0.0, values.shape[1]
    for lag in range(T):
        # Each unit's products at this lag, at their mean over the periods.
        both = pairs[:, lag:] & pairs[:, : T - lag]
        means = np.sum(values[:, lag:] * values[:, : T - lag], 1) / np.maximum(both.sum(1), 1)
        variance += (1 + (lag > 0)) * _over_pairs(means[:, None] * both)
    return _over_pairs(values) / float(np.sqrt(variance))


def reshuffled_sets(
    resid: np.ndarray,
    mask: np.ndarray,
    sets: np.ndarray,
    strata: np.ndarray,
    draws: int,
    rng: np.random.Generator,
) -> tuple[float, np.ndarray]:
    """The sum of correlations within ``sets`` (N,), and that (draws,) with the sets dealt anew.

    Units trade sets only within their ``strata`` (N,).
    """
    values, order = _whitened(resid, mask)[0], np.argsort(strata, kind="stable")
    values, sets, strata = values[order], sets[order], strata[order]

    def total(labels: np.ndarray) -> float:
        return sum(float(np.sum(np.bincount(labels, column) ** 2)) for column in values.T)

    dealt = [total(sets[np.lexsort((rng.random(len(sets)), strata))]) for _ in range(draws)]
    return total(sets), np.array(dealt)


def _whitened(resid: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    resid = demeaned(resid, mask)
    filtered, pairs = innovations(resid, mask)
    values = _standardised(demeaned(filtered(resid), pairs), pairs)
    return _standardised(values.T, pairs.T).T, pairs


def _standardised(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Rows with a mean square of one. Those of rounding error alone become zero."""
    sizes = np.sqrt(np.sum(values**2, 1, keepdims=True) / np.maximum(mask.sum(1)[:, None], 1))
    return values / np.where(sizes > 1e-9 * sizes.max(), sizes, np.inf)


def _over_pairs(values: np.ndarray) -> float:
    """The sum of the inner products of all pairs of rows."""
    return float(np.sum(values.sum(0) ** 2) - np.sum(values**2)) / 2
