"""Units that differ in their slopes alone, so that each is a quadratic form in them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.devices import Devices, features
from gpdm_jax.core.exchange import MOST_REGRESSORS, move_gains
from gpdm_jax.core.linalg import diagonal, divide, matvec
from gpdm_jax.core.moments import (
    Common,
    own_terms,
    pack,
    quadratic_form,
    residual_weights,
    slopes_from,
    unpack,
)
from gpdm_jax.core.panel import membership
from gpdm_jax.core.search import Problem


class Units(NamedTuple):
    """Each unit's loss b′(gram)b, with b = (1, −β), and the eigenbasis of its Qᵢ.

    Shapes: gram (1 + K, 1 + K, N); weights (N,); eigenvalues (K, N); eigenvectors (K, K, N).
    """

    gram: Array
    weights: Array
    eigenvalues: Array
    eigenvectors: Array

    def pull(self, slopes: Array) -> Array:
        """Minus half the gradient of each unit's loss at (K, N or 1) slopes, shape (K, N)."""
        return self.gram[1:, 0] - matvec(self.gram[1:, 1:], slopes)

    def own_losses(self, slopes: Array) -> Array:
        """Each unit's loss at (K, N) slopes of its own, shape (N,)."""
        return self.gram[0, 0] - jnp.sum(slopes * (self.gram[1:, 0] + self.pull(slopes)), 0)

    def losses(self, centres: Array) -> Array:
        """Each unit's loss at each of (G, K) centres, shape (G, N)."""
        form = quadratic_form(residual_weights(centres.T))
        return jnp.sum(form[:, :, None] * pack(self.gram)[:, None], 0)


def units_of(gram: Array, weights: Array) -> Units:
    """Decompose the units' moments. Derivatives pass through ``gram`` alone."""
    q = jax.lax.stop_gradient(gram[1:, 1:])
    squares = diagonal(q)
    pooled = squares.sum(1)
    # With the largest regressor first, even eigenvalues 1e18 apart keep their own digits.
    order = jnp.argsort(-pooled)
    values, vectors = jnp.linalg.eigh(jnp.moveaxis(q[order][:, order], -1, 0))
    values, vectors = values.T, jnp.moveaxis(vectors, 0, -1)[jnp.argsort(order)]
    # An eigenvalue is rounding error beside the regressors that it mixes, not beside the largest.
    share = divide(squares, pooled[:, None]).sum(0)
    size = share[None] * jnp.sum(vectors**2 * pooled[:, None, None], 0)
    values = jnp.where(values > 64 * jnp.finfo(gram.dtype).eps * size, values, 0)
    return Units(gram, weights, values, vectors)


def slopes_problem(
    grams: Array, weights: Array, T: int, devices: Devices = None, common: Common = False
) -> Problem:
    """The search's view of units whose cost is b′(gram)b, with grams of shape (1 + K, 1 + K, N)."""
    packed = features(pack(grams), devices)

    def step(members: Array, _: None) -> tuple[Array, float, Array]:
        totals = unpack(packed.total(members))
        beta = slopes_from(totals, common)[0]
        return packed.score(quadratic_form(residual_weights(beta))), 0.0, totals

    def gains(members: Array, groups: Array, totals: Array) -> Array:
        return own_gains(grams, totals, weights, groups, common)

    K = len(grams) - 1
    return Problem(
        step,
        weights,
        jnp.sum(weights * grams[0, 0]),
        T,
        leverage=min(1.0, K / T),
        gains=gains if K <= MOST_REGRESSORS else None,
        informative=informative(diagonal(grams), common),
    )


def informative(squares: Array, common: Common) -> Array:
    """Which units' groups matter, from their sums of squares (1 + K, N): those with variation."""
    return (squares[1 + own_terms(common, len(squares) - 1)] > 0).any(0)


def own_gains(grams: Array, totals: Array, weights: Array, groups: Array, common: Common) -> Array:
    """`move_gains` of units that add their (C, C, N) ``grams`` to their groups' ``totals``."""
    before = diagonal(totals).sum(1)
    change = weights[None] - 2 * membership(groups, totals.shape[2], weights)
    return move_gains(totals, lambda a, b: grams[a, b, None], change, groups, common, before)
