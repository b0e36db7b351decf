"""The families: each is a few functions of the outcome and the linear index."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from gpdm_jax.estimators.likelihood.special import log, mills
from gpdm_jax.exceptions import check_choice


class Terms(NamedTuple):
    """A row's −2 log likelihood, less what depends on the outcome alone; the derivative of its
    log likelihood in the index; and minus the second derivative."""

    loss: Array
    score: Array
    information: Array


class Family(NamedTuple):
    """An outcome's distribution, given the index.

    Attributes:
        terms: The `Terms` of an outcome and an index.
        mean: The expected outcome at an index.
        slope: The derivative of that.
        link: The index at which the outcome has a given mean.
        binary: Whether the outcome is 0, 1 or a share. Otherwise it is any number from zero.
    """

    terms: Callable[[Array, Array], Terms]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    link: Callable[[Array], Array]
    binary: bool

    def admits(self, y: Array) -> Array:
        """Which outcomes lie in the family's range."""
        return (y >= 0) & (y <= 1) if self.binary else y >= 0

    def side(self, y: Array) -> Array:
        """−1 for an outcome at the bottom of the range, 1 at its top, and 0 inside."""
        return ((y == 1) & self.binary).astype(y.dtype) - (y == 0).astype(y.dtype)

    def best_loss(self, y: Array) -> Array:
        """The loss of a perfect fit. The deviance is the loss beyond it."""
        if self.binary:
            return -2 * (_times_log(y) + _times_log(1 - y))
        return 2 * (y - _times_log(y))

    def constant(self, y: Array) -> Array:
        """The part of the log likelihood that the loss leaves out."""
        return jnp.zeros_like(y) if self.binary else -special.gammaln(y + 1)


def _times_log(values: Array) -> Array:
    return values * jnp.log(jnp.where(values > 0, values, 1))


def _logit(y: Array, index: Array) -> Terms:
    above = index > 0
    odds = jnp.exp(jnp.where(above, -index, index))
    likely = 1 / (1 + odds)
    # Both chances keep their digits in the tails, where 1 − p would not.
    p, q = jnp.where(above, 1, odds) * likely, jnp.where(above, odds, 1) * likely
    loss = 2 * (jnp.where(above, 1 - y, -y) * index - log(likely))
    return Terms(loss, y * q - (1 - y) * p, p * q)


def _density(index: Array) -> Array:
    return jnp.exp(-(index**2) / 2) * (2 * np.pi) ** -0.5


def _probit(y: Array, index: Array) -> Terms:
    above = index > 0
    z, likely = jnp.where(above, index, -index), jnp.where(above, y, 1 - y)
    density, ratio = _density(z), mills(z)
    # The less likely outcome's chance is the density times the ratio, and may underflow.
    chance, unlikely = 1 - density * ratio, 1 - likely
    loss = unlikely * (z**2 + float(np.log(2 * np.pi)) - 2 * log(ratio)) - 2 * likely * log(chance)
    towards, against = density / chance, 1 / ratio
    score = likely * towards - unlikely * against
    information = likely * towards * (towards + z) + unlikely * against * (against - z)
    return Terms(loss, jnp.where(above, score, -score), information)


def _poisson(y: Array, index: Array) -> Terms:
    # A trial step must not overflow: its loss is compared, and multiplied by weights of zero.
    index = jnp.minimum(index, 0.5 * float(np.log(jnp.finfo(index.dtype).max)))
    mean = jnp.exp(index)
    return Terms(2 * (mean - y * index), y - mean, mean)


def _logistic_density(index: Array) -> Array:
    return special.expit(index) * special.expit(-index)


FAMILIES = {
    "logit": Family(_logit, special.expit, _logistic_density, special.logit, binary=True),
    "probit": Family(_probit, special.ndtr, _density, special.ndtri, binary=True),
    "poisson": Family(_poisson, jnp.exp, jnp.exp, jnp.log, binary=False),
}


def family_named(name: str) -> Family:
    """The table's entry for ``name``."""
    check_choice("family", name, FAMILIES)
    return FAMILIES[name]
