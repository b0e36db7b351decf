"""Whether all units have the same slopes. NumPy arrays in, zero where a cell is unobserved."""

from collections.abc import Callable

import numpy as np

from gpdm_jax.core.projection import demeaned

# A direction of a unit's regressors with less than this share of their usual size is absent.
ABSENT = 1e-7
# Reshuffled panels are worked on in batches of about this many cells.
BATCH_CELLS = 1_000_000


def dispersion(y: np.ndarray, x: np.ndarray, mask: np.ndarray) -> float:
    """Pesaran and Yamagata's Δ, from y (N, T) and x (K, N, T) that are net of the effects.

    It is standard normal under equal slopes and serially independent disturbances. A unit whose
    regressors have rank k counts for k slopes.
    """
    grams, moments = np.einsum("knt,lnt->nkl", x, x), np.einsum("knt,nt->nk", x, y)

    def residuals(weights: np.ndarray) -> np.ndarray:
        slopes = np.linalg.solve(np.tensordot(weights, grams, 1), weights @ moments)
        return y - np.tensordot(slopes, x, 1)

    squares = np.sum(residuals(np.ones(len(y))) ** 2, 1)
    precision = np.divide(mask.sum(1) - 1, squares, np.zeros(len(y)), where=squares > 0)
    basis = directions(x)
    explained = np.einsum("ntk,nt->nk", basis, residuals(precision))
    slopes = np.count_nonzero(basis.any(1))
    return float((precision @ np.sum(explained**2, 1) - slopes) / np.sqrt(2 * slopes))


def directions(x: np.ndarray) -> np.ndarray:
    """An orthonormal basis (N, T, K) of each unit's regressors (K, N, T), padded with zeros."""
    sizes = np.sqrt(np.sum(x**2, (1, 2), keepdims=True) / x.shape[1])
    scaled = np.moveaxis(x / np.where(sizes > 0, sizes, 1), 0, 2)
    basis, values, _ = np.linalg.svd(scaled, full_matrices=False)
    return basis * (values > ABSENT)[:, None]


def innovations(resid: np.ndarray, mask: np.ndarray) -> tuple[Callable, np.ndarray]:
    """A filter that takes the residuals' first autocorrelation out of (..., N, T) values.

    It also returns the mask (N, T − 1) of what the filter gives.
    """
    pairs = mask[:, 1:] & mask[:, :-1]
    before = resid[:, :-1] * pairs
    rho = np.clip(np.vdot(resid[:, 1:], before) / max(np.vdot(before, before), 1e-300), -1, 1)
    return lambda values: (values[..., 1:] - rho * values[..., :-1]) * pairs, pairs


def reshuffled_shares(
    resid: np.ndarray,
    x: np.ndarray,
    mask: np.ndarray,
    refit: Callable[[np.ndarray], np.ndarray],
    draws: int,
    rng: np.random.Generator,
) -> tuple[float, np.ndarray]:
    """The share of each unit's residuals that its own regressors explain, summed over the units.

    That sum comes first. Then come its values (draws,) when whole residual paths are dealt out to
    the units at random, which keeps any serial correlation, and ``refit`` has made residuals of
    those (B, N, T) panels. Under equal slopes a unit's own path is like any other.
    """
    filtered, pairs = innovations(resid, mask)
    basis = directions(demeaned(filtered(demeaned(x, mask)), pairs))

    def total(panels: np.ndarray) -> np.ndarray:
        values = demeaned(filtered(panels), pairs).swapaxes(0, 1)
        explained, squares = np.sum((values @ basis) ** 2, 2), np.sum(values**2, 2)
        return np.divide(explained, squares, np.zeros_like(squares), where=squares > 0).sum(0)

    paths, found = _completed(resid, mask, rng), []
    size = max(BATCH_CELLS // resid.size, 1)
    for start in range(0, draws, size):
        orders = np.argsort(rng.random((min(size, draws - start), len(resid))), 1)
        found.append(total(refit(paths[orders] * mask)))
    if not mask.all():
        # A path that is dealt out is partly made up, so a unit's own is made up as much.
        kept = mask & rng.permutation(mask)
        resid = refit((_completed(demeaned(resid, kept), kept, rng) * mask)[None])[0]
    return float(total(resid[None])[0]), np.concatenate(found)


def _completed(resid: np.ndarray, mask: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Paths whose gaps hold normal draws, given the unit's other periods and the variogram."""
    if mask.all():
        return resid
    T, sizes = resid.shape[1], np.sqrt(np.sum(resid**2, 1) / np.maximum(mask.sum(1) - 1, 1))
    halves = np.zeros(T)
    for lag in range(1, T):
        both = mask[:, lag:] & mask[:, :-lag]
        gaps = (resid[:, lag:] - resid[:, :-lag])[both]
        halves[lag] = np.mean(gaps**2) / 2 if len(gaps) else halves[lag - 1]
    # The variogram gives the covariance up to a unit's level, which is left free.
    centring, lags = np.eye(T) - 1 / T, np.abs(np.subtract.outer(range(T), range(T)))
    values, vectors = np.linalg.eigh(-centring @ halves[lags] @ centring + 10 * halves.max())
    root = vectors * np.sqrt(np.maximum(values, 0.05 * halves[1] + 1e-12 * values.max()))
    sigma, paths = root @ root.T, resid.copy()
    for i in np.flatnonzero(~mask.all(1)):
        seen, draw = mask[i], root @ rng.normal(size=T) * sizes[i] / np.sqrt(np.mean(sizes**2))
        pull = np.linalg.solve(sigma[np.ix_(seen, seen)], (resid[i] - draw)[seen])
        paths[i] = draw + sigma[:, seen] @ pull
    return paths
