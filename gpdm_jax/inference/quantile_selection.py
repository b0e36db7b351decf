"""Four ways to choose the numbers of slope and intercept groups (Sopa 2022).

They are small sums over fits that exist already, so they run in NumPy and compile nothing.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from gpdm_jax.core.panel import Panel
from gpdm_jax.estimators.quantile.grouped_quantile import GroupedQuantileFit
from gpdm_jax.exceptions import InputError

SELECTORS = ("composite", "max", "weighted", "lm")
# Variation within a unit below this share of a regressor's size is rounding.
CONSTANT = 1e-12


class QuantileCandidate(NamedTuple):
    """What the selectors know of one fit.

    Attributes:
        G: The number of slope groups.
        H: The number of intercept groups.
        loss: The mean check loss at each quantile, shape (Q,).
        separation: How far apart the groups lie at each quantile, shape (Q,).
        lm: The standardised LM statistic of its median residuals; NaN where there is none.
    """

    G: int
    H: int
    loss: np.ndarray
    separation: np.ndarray
    lm: float


class QuantileSelection(NamedTuple):
    """The criteria of C candidates, of which lower is better, and each selector's choice.

    Attributes:
        composite: Shape (C,).
        by_quantile: The criterion at each quantile alone, shape (C, Q).
        weighted: Shape (C,).
        p_values: Of the LM test that a candidate has enough groups, shape (C,).
        choices: For each selector, the position of its candidate. "lm" is left out if no
            candidate has a statistic.
    """

    composite: np.ndarray
    by_quantile: np.ndarray
    weighted: np.ndarray
    p_values: np.ndarray
    choices: dict[str, int]


def quantile_candidate(fit: GroupedQuantileFit, panel: Panel, G: int, H: int) -> QuantileCandidate:
    """Summarise a fit whose first G and H groups are in use.

    The LM test rests on the median's residuals, so it is NaN unless 0.5 is among the quantiles.
    """
    beta, alpha = np.asarray(fit.beta, float)[:G], np.asarray(fit.alpha, float)[:H]
    separation = np.linalg.norm(beta - beta.mean(0), axis=2).mean(0)
    if H > 1:
        # Beside time effects the first intercept is the baseline, and so has no distance.
        first = 0 if fit.time_effects is None else 1
        separation += np.abs(alpha - alpha.mean(0))[first:].mean(0)
    has_median = np.isclose(np.asarray(fit.quantiles), 0.5).any()
    lm = lm_statistic(fit.resid, panel) if has_median else math.nan
    return QuantileCandidate(G, H, np.asarray(fit.loss, float), separation, lm)


def lm_statistic(resid: Any, panel: Panel) -> float:
    """Lu and Su's (2017) test that no unit's (N, T) residuals have a slope left in them.

    It is standard normal if so. Slopes left in the residuals raise it and unit means left in them
    lower it, so the test is two-sided. NaN if no regressor varies within a unit.
    """
    if panel.x is None or np.shape(panel.x)[2] == 0:
        return math.nan
    seen = np.ones(np.shape(resid), bool) if panel.mask is None else np.asarray(panel.mask, bool)
    seen = seen[..., None]
    x = np.where(seen, np.asarray(panel.x, float), 0)
    within = seen * (x - x.sum(1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1))
    size = np.linalg.norm(x, axis=1, keepdims=True)
    basis, singular, _ = np.linalg.svd(within / np.where(size > 0, size, 1), full_matrices=False)
    errors = np.where(seen, np.asarray(resid)[..., None], 0)
    scores = basis * (singular > CONSTANT)[:, None] * errors
    # The statistic less its bias is twice the sum of these martingale differences.
    steps = np.sum(scores * (scores.cumsum(1) - scores), 2)
    weights = np.ones(len(x)) if panel.weights is None else np.asarray(panel.weights, float)
    variance = weights @ np.sum(steps**2, 1)
    return float(weights @ steps.sum(1) / math.sqrt(variance)) if variance > 0 else math.nan


def select_quantile_groups(
    candidates: Sequence[QuantileCandidate],
    nobs: float,
    K: int,
    *,
    kappa: float | None = None,
    size: float = 0.05,
) -> QuantileSelection:
    """Apply all four selectors to the same candidates.

    Args:
        candidates: One for every pair of a G and an H under consideration.
        nobs: The number of observations.
        K: The number of regressors.
        kappa: The penalty for each coefficient; ln(nobs)/(2·nobs) by default.
        size: The size of each LM test.
    """
    G, H, loss, separation, lm = (np.array(values) for values in zip(*candidates, strict=True))
    if len(set(zip(G, H, strict=True))) != len(set(G)) * len(set(H)):
        raise InputError("The candidates must pair every G with every H.")
    Q = loss.shape[1]
    penalty = (0.5 * math.log(nobs) / nobs if kappa is None else kappa) * Q * (K * G + H)
    # Perfect fits tie at the floor, so that the penalty decides among them.
    loss = np.maximum(loss, max(np.finfo(float).eps ** 0.7 * loss.max(), np.finfo(float).tiny))
    composite = np.log(loss.sum(1)) + penalty
    by_quantile = np.log(Q * loss) + penalty[:, None]
    # A single group has no separation to weigh by, and enters with its composite criterion.
    total = separation.sum(1)
    weighted = np.sum(separation * by_quantile, 1) / np.where(total > 0, total, 1)
    weighted = np.where(total > 0, weighted, composite)
    p_values = np.array([2 * NormalDist().cdf(-abs(statistic)) for statistic in lm])

    votes = by_quantile.argmin(0)
    choices = {
        "composite": int(composite.argmin()),
        "max": int(np.argmax((G[votes].max() == G) & (H[votes].max() == H))),
        "weighted": int(weighted.argmin()),
    }
    if np.isfinite(lm).any():
        passed = np.flatnonzero(p_values >= size)
        first = min(passed, key=lambda c: (G[c] + H[c], abs(lm[c])), default=np.argmax(G + H))
        choices["lm"] = int(first)
    return QuantileSelection(composite, by_quantile, weighted, p_values, choices)
