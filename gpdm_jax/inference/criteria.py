"""Information criteria, on plain numbers. Lower is better."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpdm_jax.core.fit import Fit


class Size(NamedTuple):
    """What a criterion knows of one fit.

    Attributes:
        ssr: The sum of squared residuals.
        nobs: The number of observations.
        N: The number of units.
        T: The number of periods.
        slopes: The number of free slopes, over all groups.
        shared: The number of effect parameters that groups' units share.
        own: The number of effect parameters that belong to single units.
        loglik: The log likelihood of a model that is not fitted by least squares.
    """

    ssr: float
    nobs: float
    N: int
    T: int
    slopes: float
    shared: float
    own: float
    loglik: float | None = None

    @property
    def parameters(self) -> float:
        """All parameters but the group labels."""
        return self.slopes + self.shared + self.own

    @property
    def log_variance(self) -> float:
        """ln(SSR/n)."""
        return math.log(self.ssr / self.nobs) if self.ssr > 0 else -math.inf


def slope_count(fit: Fit, heterogeneous_beta: bool | tuple[int, ...]) -> Any:
    """The number of free slopes, counting common ones once."""
    if isinstance(heterogeneous_beta, tuple):
        own = np.isin(np.arange(fit.free.shape[1]), heterogeneous_beta)
        return (fit.free & own[None]).sum() + (fit.free.any(0) & ~own).sum()
    return (fit.free if heterogeneous_beta else fit.free.any(0)).sum()


def parameter_count(fit: Fit, weights: Any, heterogeneous_beta: bool | tuple[int, ...]) -> Any:
    """The number of slopes and effects, as an array."""
    effects = fit.group_parameters.sum() + (weights * fit.unit_parameters).sum()
    return effects + slope_count(fit, heterogeneous_beta).astype(effects.dtype)


def size_of(fit: Fit, nobs: float, heterogeneous_beta: bool | tuple[int, ...]) -> Size:
    """The size of a fit to an unweighted panel."""
    N, T = fit.resid.shape[:2]
    shared, own = float(fit.group_parameters.sum()), float(fit.unit_parameters.sum())
    slopes = float(slope_count(fit, heterogeneous_beta))
    return Size(float(fit.ssr), nobs, N, T, slopes, shared, own)


def information_criteria(fit: Size) -> dict[str, float]:
    """AIC, BIC and HQIC."""
    misfit = fit.nobs * fit.log_variance if fit.loglik is None else -2 * fit.loglik
    prices = {"aic": 2, "bic": math.log(fit.nobs), "hqic": 2 * math.log(math.log(fit.nobs))}
    return {name: misfit + price * fit.parameters for name, price in prices.items()}


def _noise(largest: Size) -> float:
    """The error variance by the largest candidate, with a degree of freedom for each label."""
    dof = largest.nobs - largest.parameters - largest.N
    return largest.ssr / dof if dof > 0 else math.nan


def _bonhomme_manresa(fit: Size, largest: Size) -> float:
    return (fit.ssr + _noise(largest) * (fit.parameters + fit.N) * math.log(fit.nobs)) / fit.nobs


def _su_shi_phillips(fit: Size, _: Size) -> float:
    # The authors' model has slopes alone. Other parameters pay as in BIC, so that R can be chosen.
    effects = (fit.shared + max(fit.own - fit.N, 0)) * math.log(fit.nobs) / fit.nobs
    return fit.log_variance + 2 / 3 * fit.slopes / math.sqrt(fit.nobs) + effects


def _ando_bai(fit: Size, largest: Size) -> float:
    # r factors for n units cost r(T + n) parameters, which shared and own add up to.
    return (fit.ssr + _noise(largest) * fit.parameters * math.log(fit.nobs)) / fit.nobs


CRITERIA: dict[str, Callable[[Size, Size], float]] = {
    "aic": lambda fit, _: information_criteria(fit)["aic"],
    "bic": lambda fit, _: information_criteria(fit)["bic"],
    "hqic": lambda fit, _: information_criteria(fit)["hqic"],
    "bonhomme_manresa": _bonhomme_manresa,
    "su_shi_phillips": _su_shi_phillips,
    "ando_bai": _ando_bai,
}


def criteria(sizes: Sequence[Size]) -> dict[str, list[float]]:
    """Every criterion for every candidate. NaN where the largest leaves no degrees of freedom."""
    largest = max(sizes, key=lambda size: size.parameters)
    return {name: [rule(size, largest) for size in sizes] for name, rule in CRITERIA.items()}


def bai_ng(fit: Size, R: int) -> float:
    """Bai and Ng's (2002) second criterion for a fit with R factors."""
    return fit.log_variance + R * (fit.N + fit.T) / fit.nobs * math.log(min(fit.N, fit.T))


def whitened_penalty(fit: Size, groups: np.ndarray) -> float:
    """What the whitened criterion adds to the deviance, with the groups of the units that have one.

    Splitting noise gains in proportion to N, so the labels pay as in their likelihood. A shared
    parameter rests on about N observations, and a unit's own on T.
    """
    shared = (fit.slopes + fit.shared) * math.log(fit.N)
    return 2 * label_entropy(groups) + shared + fit.own * math.log(fit.T)


def label_entropy(groups: np.ndarray) -> float:
    """Σ n_g·ln(N/n_g): minus the log-likelihood of the labels, given the groups' shares."""
    sizes = np.unique(groups, return_counts=True)[1]
    return float(sizes @ np.log(len(groups) / sizes))
