"""The six designs of Sopa (2022), of which the first four are Leng, Chen and Wang's (2021)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from gpdm_jax.data.simulate.sample import Simulation, check_sizes
from gpdm_jax.estimators.quantile.grouped_quantile import DECILES
from gpdm_jax.exceptions import InputError

WEIBULL_SHAPE = 3
WEIBULL_MEAN = math.gamma(1 + 1 / WEIBULL_SHAPE)


class _Design(NamedTuple):
    """Intercepts and slopes at an error of zero, and the errors' loading on x."""

    alpha: tuple[float, ...] = (-5, -2.5, 2.5, 5)
    beta: tuple[float, ...] = (-0.75, 0.75)
    psi: float = 0.5
    nested: bool = True
    weibull: bool = False


_DESIGNS = {
    1: _Design(),
    2: _Design(weibull=True),
    3: _Design(nested=False),
    4: _Design(nested=False, weibull=True),
    5: _Design((-5, 5), (-1.25, -0.5, 0.5, 1.25), psi=1.0),
    6: _Design((-3.75, 3.75), (-2.25, -0.75, 0.75, 2.25)),
}


def quantile_panel(
    N: int = 80,
    T: int = 20,
    *,
    design: int = 1,
    quantiles: Sequence[float] = DECILES,
    seed: int = 0,
) -> Simulation:
    """Simulate y = α_h + λ_t + β_g x + (1 + ψx)ε, where x = 0.3(α_h + λ_t) + a χ² with 5 degrees.

    ``beta`` has shape (G, Q, 1) and holds β_g + ψ times the quantile of the group's errors.
    ``truth`` has "intercept_groups", "alpha" (the H intercepts at ε = 0), "time_effects" and
    "quantiles".

    Args:
        N: Units.
        T: Periods.
        design: 1 has two slope groups, each made of two of four intercept groups, and normal
            errors. 2 gives the second slope group centred Weibull errors. 3 and 4 are those two
            with 3/8 of the units in the first slope group, so that the groupings cross. 5 and 6
            have four slope groups and two intercept groups, weakly separated in 5.
        quantiles: The quantiles at which to give the true slopes.
        seed: The random seed.
    """
    check_sizes(N=N, T=T)
    if not isinstance(design, int | np.integer) or design not in _DESIGNS:
        raise InputError(f"design must be a whole number from 1 to 6, not {design!r}.")
    tau = np.atleast_1d(np.asarray(quantiles, float))
    if not ((tau > 0) & (tau < 1)).all():
        raise InputError(f"quantiles must lie strictly between 0 and 1, not {quantiles!r}.")
    chosen, rng = _DESIGNS[design], np.random.default_rng(seed)
    alpha, beta, units = np.array(chosen.alpha, float), np.array(chosen.beta), np.arange(N)
    h = (units * len(alpha) // N).astype(np.int32)
    g = (units * len(beta) // N if chosen.nested else 8 * units >= 3 * N).astype(np.int32)

    time = rng.uniform(size=T)
    effects = alpha[h, None] + time[None]
    x = 0.3 * effects + rng.chisquare(5, (N, T))
    errors = rng.standard_normal((N, T))
    error_quantiles = np.tile(scipy.special.ndtri(tau), (len(beta), 1))
    if chosen.weibull:
        errors[g == 1] = rng.weibull(WEIBULL_SHAPE, ((g == 1).sum(), T)) - WEIBULL_MEAN
        error_quantiles[1] = (-np.log1p(-tau)) ** (1 / WEIBULL_SHAPE) - WEIBULL_MEAN
    y = effects + beta[g, None] * x + (1 + chosen.psi * x) * errors
    slopes = beta[:, None] + chosen.psi * error_quantiles
    truth = {"intercept_groups": h, "alpha": alpha, "time_effects": time, "quantiles": tau}
    return Simulation(y, x[..., None], g, slopes[..., None], truth)
