"""Information criteria, on NumPy's numbers or JAX's. Lower is better."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gpdm_jax.core.arrays import namespace
from gpdm_jax.core.fit import Fit

# Values of the whitened criterion this close differ by the fits' tolerance alone.
SAME = 1e-3


def _log(value: Any) -> Any:
    with np.errstate(divide="ignore"):
        return namespace(value).log(value)


class Size(NamedTuple):
    """What a criterion knows of one fit, or of several that are `stacked`.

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

    ssr: Any
    nobs: Any
    N: Any
    T: Any
    slopes: Any
    shared: Any
    own: Any
    loglik: Any = None

    @property
    def parameters(self) -> Any:
        """All parameters but the group labels."""
        return self.slopes + self.shared + self.own

    @property
    def log_variance(self) -> Any:
        """ln(SSR/n)."""
        return _log(self.ssr / self.nobs)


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


def size_of(fit: Fit, nobs: Any, heterogeneous_beta: bool | tuple[int, ...]) -> Size:
    """The size of a fit to an unweighted panel."""
    dtype = float if namespace(fit.ssr) is np else fit.ssr.dtype
    counts = (nobs, *fit.resid.shape[:2], slope_count(fit, heterogeneous_beta))
    numbers = (fit.ssr, *counts, fit.group_parameters.sum(), fit.unit_parameters.sum())
    return Size(*(namespace(fit.ssr).asarray(number, dtype)[()] for number in numbers))


def stacked(records: Sequence[Any]) -> Any:
    """Several candidates' named tuples of numbers as one, of arrays."""
    return jax.tree.map(lambda *values: np.array(values), *records)


def information_criteria(fit: Size) -> dict[str, Any]:
    """AIC, BIC and HQIC."""
    misfit = fit.nobs * fit.log_variance if fit.loglik is None else -2 * fit.loglik
    prices = {"aic": 2, "bic": _log(fit.nobs), "hqic": 2 * _log(_log(fit.nobs))}
    return {name: misfit + price * fit.parameters for name, price in prices.items()}


def _noise(largest: Size) -> Any:
    """The error variance by the largest candidate, with a degree of freedom for each label."""
    dof = largest.nobs - largest.parameters - largest.N
    return largest.ssr / namespace(dof).where(dof > 0, dof, np.nan)


def _bonhomme_manresa(fit: Size, largest: Size) -> Any:
    return (fit.ssr + _noise(largest) * (fit.parameters + fit.N) * _log(fit.nobs)) / fit.nobs


def _su_shi_phillips(fit: Size, _: Size) -> Any:
    # The authors' model has slopes alone. Other parameters pay as in BIC, so that R can be chosen.
    effects = (
        (fit.shared + namespace(fit.own).maximum(fit.own - fit.N, 0)) * _log(fit.nobs) / fit.nobs
    )
    return fit.log_variance + 2 / 3 * fit.slopes / fit.nobs**0.5 + effects


def _ando_bai(fit: Size, largest: Size) -> Any:
    # r factors for n units cost r(T + n) parameters, which shared and own add up to.
    return (fit.ssr + _noise(largest) * fit.parameters * _log(fit.nobs)) / fit.nobs


CRITERIA: dict[str, Callable[[Size, Size], Any]] = {
    "aic": lambda fit, _: information_criteria(fit)["aic"],
    "bic": lambda fit, _: information_criteria(fit)["bic"],
    "hqic": lambda fit, _: information_criteria(fit)["hqic"],
    "bonhomme_manresa": _bonhomme_manresa,
    "su_shi_phillips": _su_shi_phillips,
    "ando_bai": _ando_bai,
}


def criteria(sizes: Size, names: Iterable[str] = CRITERIA) -> dict[str, Any]:
    """Criteria of `stacked` candidates. NaN where the largest leaves no degrees of freedom."""
    position = sizes.parameters.argmax()
    largest = jax.tree.map(lambda values: values[position], sizes)
    return {name: CRITERIA[name](sizes, largest) for name in names}


def best_of(scores: Any, criterion: str) -> Any:
    """The position of the lowest score. Candidates that are the same model tie in the whitened
    criterion, and the first stands for them."""
    xp = namespace(scores)
    scores = xp.where(xp.isnan(scores), np.inf, scores)
    return xp.argmax(scores <= scores.min() + (SAME if criterion == "whitened" else 0))


def bai_ng(fit: Size, R: int) -> Any:
    """Bai and Ng's (2002) second criterion for a fit with R factors."""
    return fit.log_variance + R * (fit.N + fit.T) / fit.nobs * _log(min(fit.N, fit.T))


def whitened_penalty(fit: Size, sizes: Any) -> Any:
    """What the whitened criterion adds to the deviance, for groups of these sizes.

    Splitting noise gains in proportion to N, so the labels pay as in their likelihood. A shared
    parameter rests on about N observations, and a unit's own on T.
    """
    return (
        2 * label_entropy(sizes) + (fit.slopes + fit.shared) * _log(fit.N) + fit.own * _log(fit.T)
    )


def label_entropy(sizes: Any) -> Any:
    """Σ n_g·ln(N/n_g): minus the log-likelihood of the labels, given the groups' shares."""
    xp = namespace(sizes)
    return xp.sum(sizes * xp.log(xp.maximum(sizes.sum(), 1) / xp.maximum(sizes, 1)))
