"""Whether groups differ in their slopes, tested on periods that had no say in the groups.

Errors persist, so the later periods still remember what chose the groups. Each later period is
therefore taken net of what its unit's past residuals predict of it.
"""

import numpy as np

from gpdm_jax.core.moments import ties
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.clusters import Clusters
from gpdm_jax.inference.hypotheses import WaldTest, hotelling
from gpdm_jax.inference.leverage import times_inverse_root
from gpdm_jax.inference.record import Record
from gpdm_jax.inference.whitened import regressions_of, series_of, with_past

# The slopes and the regressions on the past are fitted in turn so often.
TURNS = 4


def later_regression(record: Record, early: np.ndarray | None) -> np.ndarray:
    """The weighted outcome and regressors (N, T, 1 + P) of the free slopes, net of the effects.

    With ``early`` cells (N, T), those are zero and the others are net of what the past predicts.
    """
    data, design = record.data, record.design
    x = np.asarray(design.placed(design.x))
    beta = record.fit.beta.ravel()[ties(record.common, *record.fit.beta.shape).argmax(1)]
    values = np.dstack([design.resid + x @ beta, x])
    if early is None:
        return values * np.sqrt(record.unit_weights)[:, None, None]
    unweighted = values / np.where(data.mask, data.roots, 1)[..., None]
    series = series_of(unweighted, data.mask, record.unit_effects)
    cells = np.arange(len(values))[:, None], series.periods
    kinds = np.where(early[cells], -1, series.kinds)
    past = with_past(series.values) * np.sqrt(record.weights, dtype=float)[cells][..., None]
    values = np.zeros_like(values)
    values[cells] = _innovations(past, regressions_of(kinds, data.shape[1])[kinds], beta)
    return values


def _innovations(past: np.ndarray, regression: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """The variables (N, S, 1 + P) less what the past residuals predict; zero in the early cells."""
    rest = np.zeros(past.shape[1:])
    for _ in range(TURNS):
        for j in np.unique(regression[regression >= 0]):
            cells = past[:, regression == j]
            resid = cells @ np.r_[1, -beta]
            inverse = np.linalg.pinv(resid[1:].T, 1e-8)
            filtered = cells[0] - np.tensordot(inverse @ resid[0], cells[1:], 1)
            # The past residuals stay in as controls, since their coefficients are estimates too.
            rest[regression == j] = filtered - resid[1:].T @ (inverse @ filtered)
        flat = rest.reshape(-1, len(beta) + 1)
        size = np.maximum(np.linalg.norm(flat[:, 1:], axis=0), 1e-300)
        step = np.linalg.lstsq(flat[:, 1:] / size, flat @ np.r_[1, -beta], rcond=1e-8)[0]
        beta = beta + step / size
    return rest


def equal_slopes(
    record: Record, values: np.ndarray, clusters: Clusters, groups: list[int], terms: np.ndarray
) -> tuple[WaldTest, list[tuple[int, int]]]:
    """A Wald test by CR2, with the degrees of freedom of Pustejovsky and Tipton (2018), on a
    `later_regression`; and the groups and terms of the slopes that it had to leave out."""
    G, K = record.fit.beta.shape
    y, x = values[..., 0], values[..., 1:]
    place = ties(record.common, G, K).argmax(0).reshape(G, K)
    size = np.sqrt(np.einsum("ntp,ntp->p", x, x))
    size = np.where(size > 0, size, 1)
    left, singular, right = np.linalg.svd((x / size).reshape(-1, len(size)), False)
    kept = singular > 1e-7
    basis = left[:, kept].reshape(*y.shape, -1)
    known = np.sum(right[kept] ** 2, 0) > 1 - 1e-8
    # Each slope as a combination of the coefficients on that orthonormal basis.
    slopes = right[kept].T / singular[kept] / size[:, None]
    coefficients = np.einsum("ntr,nt->r", basis, y)
    R = len(coefficients)
    products = "ntr,nts->nrs" if clusters.whole_units else "ntr,nts->ntrs"
    grams = np.einsum(products, basis, basis)
    grams = clusters.totals(grams.reshape(*grams.shape[:-2], R * R))[0]
    grams = grams.reshape(len(grams), R, R)
    scores = clusters.totals(basis * (y - basis @ coefficients)[..., None])[0]
    # The effects of a period and its regression on the past take a share of each residual too.
    spare = (np.eye(R) - grams) * max(1 - (G + 3) / len(y), 0.25)
    scores = times_inverse_root(spare, scores[..., None])[..., 0]

    def dof(contrasts: np.ndarray) -> float:
        frame = np.linalg.qr(contrasts.T)[0]
        shares = frame.T @ grams @ frame
        spread = np.sum(shares**2) + np.sum(np.trace(shares, axis1=1, axis2=2) ** 2)
        return len(contrasts) * (len(contrasts) + 1) / spread

    usable = [(g, k) for k in terms for g in groups if known[place[g, k]]]
    usable.sort(key=lambda slope: -dof(slopes[place[slope]][None]))
    while True:
        first = {k: g for g, k in reversed(usable)}
        pairs = [(place[g, k], place[first[k], k]) for g, k in usable if g != first[k]]
        if not pairs:
            raise InputError(
                "In the later periods the terms vary in too few units of the groups to be tested."
            )
        contrasts = np.array([slopes[one] - slopes[other] for one, other in pairs])
        if dof(contrasts) > len(contrasts):
            break
        usable.pop()
    frame = np.linalg.qr(contrasts.T)[0]
    gaps, moves = coefficients @ frame, scores @ frame
    chi_square = float(gaps @ np.linalg.solve(moves.T @ moves, gaps))
    lost = [(g, k) for k in terms for g in groups if (g, k) not in usable]
    return hotelling(chi_square, len(contrasts), dof(contrasts)), lost
