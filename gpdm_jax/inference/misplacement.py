"""How likely units are to land in the wrong group, on NumPy arrays."""

import numpy as np
import scipy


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


def chances(
    own: np.ndarray, gaps: np.ndarray, mask: np.ndarray, leverage: np.ndarray
) -> np.ndarray:
    """Each unit's chance that its errors carry it into another group, shape (N,).

    With d the difference between its fitted paths in two groups and Σ its errors' covariance, that
    is Φ(−d′d/(2√(d′Σd))).

    Args:
        own: The units' residuals, shape (N, T); zero where unobserved.
        gaps: Each unit's d for each group, shape (N, G, T); zero for its own.
        mask: Which cells are observed, shape (N, T).
        leverage: The share of its own errors that a unit's group has fitted, shape (N,).
    """
    N, G, T = gaps.shape
    cost = np.einsum("nt,nt->n", own, own)
    # Left out of its own group, a unit would fit that group worse by this much.
    inflation = 1 / (1 - np.minimum(leverage, 0.5))
    distance = np.einsum("ngt,ngt->ng", gaps, gaps) - (cost * (inflation**2 - 1))[:, None]
    covariance = error_covariance(own * np.sqrt(inflation)[:, None], mask)
    variance = np.einsum("ngt,ngt->ng", (gaps.reshape(-1, T) @ covariance).reshape(N, G, T), gaps)
    # A unit's own residuals say something of its noise, but are few.
    noise = cost / np.maximum(mask.sum(1), 1)
    variance *= (0.5 + 0.5 * noise / max(noise.mean(), 1e-300))[:, None]
    rival = scipy.special.ndtr(
        -np.maximum(distance, 0) / (2 * np.sqrt(np.maximum(variance, 1e-300)))
    )
    return 1 - np.prod(1 - np.where(variance > 0, rival, 0), 1)
