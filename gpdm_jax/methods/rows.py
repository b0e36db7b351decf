"""A fit's slopes and effects, applied to rows and units."""

import numpy as np

from gpdm_jax.methods.estimate import Effects


def at(values: np.ndarray, g: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Rows of a (G or 1, T or 1, ...) array; NaN in a new period, unless all periods are alike."""
    rows = values[np.minimum(g, len(values) - 1), np.minimum(t, values.shape[1] - 1)].astype(float)
    rows[np.broadcast_to(t < 0, rows.shape[: np.ndim(g + t)]) & (values.shape[1] > 1)] = np.nan
    return rows


def residuals_by_group(
    slopes: np.ndarray,
    effects: Effects,
    y: np.ndarray,
    x: np.ndarray,
    t: np.ndarray,
    roots: np.ndarray,
) -> np.ndarray:
    """Units' residuals (n, G, S) as members of each group, with their own effects fitted anew.

    y (n, S) and x (n, S, K) are in the periods t (S,). ``roots`` (n, S) are those of the cells'
    weights, and zero where unobserved. A cell of which a group's fit says nothing is NaN.
    """
    g = np.arange(len(slopes))[:, None]
    if slopes.shape[1] == 1:
        explained = (x @ slopes[:, 0].T).swapaxes(1, 2)
    else:
        explained = np.einsum("nsk,gsk->ngs", x, at(slopes, g, t[None]))
    basis, seen = at(effects.basis, g, t[None]), roots[:, None] > 0
    resid = (y[:, None] - explained - at(effects.paths, g, t[None])) * roots[:, None]
    unknown = seen & (np.isnan(resid) | np.isnan(basis).any(2))
    resid, known = np.where(seen & ~unknown, resid, 0), np.where(unknown, 0, roots[:, None])
    # Each unit's series are made orthogonal one by one, which is quicker than many small solves.
    earlier: list[np.ndarray] = []
    for series in np.moveaxis(np.nan_to_num(basis), 2, 0):
        own = series * known
        size = np.sum(own**2, 2, keepdims=True)
        for other in earlier:
            own = own - other * np.sum(other * own, 2, keepdims=True)
        left = np.sum(own**2, 2, keepdims=True)
        earlier.append(own / np.sqrt(np.where(left > 1e-20 * size, left, np.inf)))
        resid -= earlier[-1] * np.sum(earlier[-1] * resid, 2, keepdims=True)
    return np.where(unknown, np.nan, resid)


def absorbed_at(levels: np.ndarray | None, codes: np.ndarray | None) -> np.ndarray | float:
    """The sum of the absorbed effects at (..., F) codes; NaN at a level that the fit lacks."""
    if levels is None or codes is None:
        return 0.0
    return np.where(codes < 0, np.nan, levels[np.arange(len(levels)), codes]).sum(-1)
