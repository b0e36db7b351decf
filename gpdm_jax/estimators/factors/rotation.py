"""Factors are determined only up to a rotation. These choose one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.linalg import divide, einsum, negligible, norm
from gpdm_jax.core.panel import membership
from gpdm_jax.estimators.factors.projection import FactorModel


def orthonormal(factors: Array) -> Array:
    """Orthonormal (R, T) factors whose first r span what the first r of these do.

    Alternating steps keep any near collinearity of the factors, which ruins later solves. A factor
    that adds nothing, as when a lost group took it along, gets a wave to grow from.
    """
    R, T = factors.shape
    waves = np.cos(np.outer(1 + np.arange(R), np.arange(T) + 0.25) * np.pi / T)

    def extend(basis: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        r, both = item
        rest = both - einsum("ct,rt,rs->cs", both, basis, basis)
        new = jnp.where(norm(rest[0]) > negligible(both.dtype) * norm(both[0]), rest[0], rest[1])
        return basis.at[r].set(divide(new, norm(new))), None

    pairs = jnp.stack([factors, waves.astype(factors.dtype)], 1)
    return jax.lax.scan(extend, jnp.zeros_like(factors), (jnp.arange(R, dtype=jnp.int32), pairs))[0]


def normalise(model: FactorModel, factors: Array, loadings: Array) -> tuple[Array, Array]:
    """Rotate (B, T, R) factors and (N, R) loadings to the usual form, keeping their product."""
    B, T, R = factors.shape
    members = membership(model.blocks, B, model.cells.weights)
    squares = einsum("btr,btq->brq", factors, factors) / T
    if R == 1:
        root = jnp.sqrt(jnp.where(squares > 0, squares, 1))
        forward, backward = 1 / root, root
    else:
        identity = jnp.eye(R, dtype=factors.dtype)[None]
        present = jnp.diagonal(squares, axis1=1, axis2=2)[:, None]
        ridge = jnp.where(present > 0, 8 * jnp.finfo(factors.dtype).eps * present, 1)
        root = jnp.linalg.cholesky(squares + identity * ridge)
        scaled = einsum("nr,nrq->nq", loadings, root[model.blocks])
        spread = einsum("bn,nr,nq->brq", members, scaled, scaled)
        # Distinct negative eigenvalues put absent factors last, and keep derivatives finite.
        absent = jnp.where(jnp.diagonal(spread, axis1=1, axis2=2) > 0, 0, 1 + jnp.arange(R)[None])
        rotation = jnp.linalg.eigh(identity * absent[:, None].astype(root.dtype) - spread)[1]
        backward = einsum("brq,bqp->brp", root, rotation)
        forward = jax.scipy.linalg.solve_triangular(root, rotation, trans=1, lower=True)
    factors = einsum("btr,brq->btq", factors, forward)
    loadings = einsum("nr,nrq->nq", loadings, backward[model.blocks])
    sign = jnp.where(einsum("bn,nr->br", members, loadings) < 0, -1, 1).astype(factors.dtype)
    return factors * sign[:, None], loadings * sign[model.blocks]
