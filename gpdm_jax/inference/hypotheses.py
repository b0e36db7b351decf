"""Functions and tests of the slopes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.delta import linearised
from gpdm_jax.inference.record import Record


def verdict(hypothesis: str, statistic: str, p_value: float) -> str:
    """A test's outcome as a sentence."""
    p = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
    said = "reject" if p_value < 0.05 else "do not reject"
    return f"At the 5% level the data {said} that {hypothesis} ({statistic}, {p})."


class _Wald(NamedTuple):
    statistic: float
    df: int
    df_denominator: float
    p_value: float


class WaldTest(_Wald):
    """A Wald statistic in its F form, with Hotelling's allowance for an estimated covariance.

    It has ``statistic``, ``df``, ``df_denominator`` and ``p_value``, and prints as a sentence.
    """

    hypothesis = "the restrictions hold"
    remark = ""

    def about(self, hypothesis: str, remark: str = "") -> "WaldTest":
        """The same test, with the words that it prints."""
        test = WaldTest(*self)
        test.hypothesis, test.remark = hypothesis, remark
        return test

    def __repr__(self) -> str:
        statistic = f"F({self.df}, {round(self.df_denominator, 1):g}) = {self.statistic:.2f}"
        return f"{verdict(self.hypothesis, statistic, self.p_value)} {self.remark}".strip()


class Derived(NamedTuple):
    """Values that follow from the slopes, with their draws if a bootstrap has run."""

    value: np.ndarray
    covariance: np.ndarray
    dof: np.ndarray
    draws: np.ndarray | None


def _check_function(function: Callable, beta: np.ndarray) -> None:
    if not beta.size:
        raise InputError("The model has no slopes.")
    if not callable(function):
        raise InputError('Give slopes by name, as in "x[0] - x[1]", or a function of their array.')
    # JAX would take the nearest slope for an index past the end. NumPy raises.
    try:
        with np.errstate(all="ignore"):
            function(beta.copy())
    except IndexError as error:
        raise InputError(
            f"The slopes have shape {beta.shape}, groups by terms, numbered from 0: {error}."
        ) from None
    except (AttributeError, TypeError):  # It may use what only JAX arrays have, such as .at.
        pass


def function_of(record: Record, function: Callable) -> Derived:
    """A function of the slopes, by the delta method or over the bootstrap's draws."""
    beta, boot = np.asarray(record.fit.beta, float), record.boot
    _check_function(function, beta)
    draws = None
    with jax.enable_x64(True):
        try:
            value, jacobian = map(np.asarray, linearised(function, jnp.asarray(beta)))
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "The function must use jax.numpy, so that it has a derivative."
            ) from error
        if boot is not None:
            filled = np.where(np.isnan(boot.good), beta, boot.good)
            draws = np.array(jax.vmap(lambda b: jnp.ravel(jnp.asarray(function(b))))(filled))
    if not np.isfinite(value).all() or (draws is not None and not np.isfinite(draws).all()):
        raise InputError("The function is not finite at the estimate, or at some bootstrap draw.")
    involved = jacobian != 0
    if boot is None or draws is None:
        covariance = jacobian @ record.slope_covariance @ jacobian.T
    else:
        draws[np.isnan(boot.good).reshape(len(draws), -1) @ involved.T] = np.nan
        covariance = boot.covariance(draws)
    dof = np.where(involved, record.dof.ravel(), np.inf).min(1)
    lost = (involved & ~record.fit.identified.ravel()).any(1)
    return Derived(np.where(lost, np.nan, value), covariance, dof, draws)


def wald(record: Record, function: Callable, null: Any) -> WaldTest:
    """Test that a function of the slopes equals ``null``."""
    value, spread, dof, _ = function_of(record, function)
    if np.size(null) not in (1, len(value)):
        raise InputError(f"value must be one number or {len(value)}, not {np.size(null)}.")
    size = np.sqrt(np.maximum(np.diag(spread), 0))
    if dof.min() <= 0 or not size.all():
        raise InputError("The hypothesis involves a slope that has no standard error.")
    values, vectors = np.linalg.eigh(spread / np.outer(size, size))
    gaps, kept = vectors.T @ ((value - np.ravel(null)) / size), values > 1e-10
    q, d = int(kept.sum()), float(dof.min())
    if d < q or np.abs(gaps[~kept]).max(initial=0) > 1e-4 * np.abs(gaps).max():
        raise InputError(
            f"{len(value)} restrictions cannot be tested: they conflict, or a group has too few"
            " clusters for so many."
        )
    return hotelling(float(np.sum(gaps[kept] ** 2 / values[kept])), q, d)


def hotelling(chi_square: float, q: int, d: float) -> WaldTest:
    """The F test of q restrictions, whose covariance has d degrees of freedom."""
    statistic = chi_square * (d - q + 1) / (d * q)
    return WaldTest(statistic, q, d - q + 1, float(scipy.special.fdtrc(q, d - q + 1, statistic)))
