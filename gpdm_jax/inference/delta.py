"""The delta method by automatic differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import einsum


def delta_method(
    function: Callable[[Array], Array], beta: Array, cov: Array
) -> tuple[Array, Array]:
    """A function of the slopes, flattened, with its covariance.

    Args:
        function: Any function of ``beta`` that JAX can differentiate.
        beta: The slopes.
        cov: The covariance of ``beta.ravel()``.
    """
    value, jacobian = linearised(function, beta)
    cov = jnp.reshape(cov, (jacobian.shape[1],) * 2)
    return value, einsum("ap,pq,bq->ab", jacobian, cov, jacobian)


def linearised(function: Callable[[Array], Array], beta: Array) -> tuple[Array, Array]:
    """A function of the slopes, flattened, with its Jacobian in ``beta.ravel()``."""

    def flat(slopes: Array) -> Array:
        return jnp.ravel(jnp.asarray(function(slopes)))

    beta = jnp.asarray(beta)
    value = flat(beta)
    return value, jax.jacfwd(flat)(beta).reshape(value.size, beta.size)
