"""How likely units are to land in the wrong group, on NumPy arrays."""

import numpy as np
import scipy

# A rival group this many standard deviations beyond the boundary takes no units worth counting.
OUT_OF_REACH = 3


def error_covariance(resid: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The (T, T) covariance of a unit's errors, drawn towards a stationary one when T is long.

    The search has emptied the sample's covariance in the very directions that matter here.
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
