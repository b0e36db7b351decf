"""Clustered scores corrected for leverage, and their degrees of freedom (Bell and McCaffrey 2002).

A cluster that carries much of a regressor's variation pulls the fit towards itself, so its
residuals are too small. CR2 multiplies them by (I − H)^(−1/2), which acts on its score as a matrix
of the size of the slopes.
"""

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.arrays import map_rows, namespace
from gpdm_jax.core.implicit import iterate
from gpdm_jax.core.linalg import divide, einsum, matmul, negligible, solve
from gpdm_jax.core.panel import membership


def _times(a: Array, b: Array) -> Array:
    """Products of (C, P, P) matrices. A library call for each would cost more than a small one."""
    if a.shape[1] <= 8 and namespace(a, b) is jnp:
        return jnp.sum(a[..., None] * b[:, None], 2)
    return matmul(a, b)


def _inverse_root(matrices: Array) -> Array:
    """M^(−1/2) of (C, P, P) matrices with eigenvalues from 0 to 1, by Newton–Schulz steps.

    Most are near the identity and take three steps. A direction that one cluster alone determines
    has eigenvalue zero and no score, so the limit on the steps leaves it out.
    """
    xp = namespace(matrices)
    identity = xp.eye(matrices.shape[1], dtype=matrices.dtype)[None]
    goal = negligible(matrices.dtype) ** 0.5

    def advance(pair: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        root, inverse = pair
        step = (identity - _times(inverse, root)) / 2
        pair = (root + _times(root, step), inverse + _times(step, inverse))
        return pair, ~(xp.abs(step).max(initial=0) > goal)

    steps = 24 if matrices.dtype == xp.float64 else 10
    start = (matrices, xp.broadcast_to(identity, matrices.shape))
    return iterate(advance, start, steps, xp)[0][1]


def corrected(
    scores: Array, grams: Array, bread: Array, shared: Array, block: Array, counts: Array
) -> tuple[Array, Array]:
    """Each cluster's corrected influence on its block's slopes (C, P), and their dof (B, P).

    Args:
        scores: The clusters' X′e, shape (C, P).
        grams: Their X′X, shape (C, P, P).
        bread: The inverse of each of B blocks' X′X, shape (B, P, P).
        shared: Their leverage through the effects that they share with others, shape (C,).
        block: The one block of slopes that each cluster informs, shape (C,).
        counts: How often each cluster is repeated, shape (C,).
    """
    xp = namespace(scores)
    P, placement = scores.shape[1], membership(block, len(bread), counts)
    totals = einsum("bc,cpq->bpq", placement, grams)
    scale = divide(1, xp.sqrt(xp.diagonal(totals, axis1=1, axis2=2)))
    both = scale[:, :, None] * scale[:, None]
    totals, scale = totals * both, scale[block]
    scores, grams = scores * scale, grams * both[block]
    own, rest = divide(bread, both)[block], (1 - shared)[:, None, None]
    leverage = _times(grams, own)
    # In a balanced panel the two kinds of leverage add up. Where their sum would pass one, as it
    # can with gaps or factors, they are multiplied instead.
    left = xp.moveaxis(rest * totals[block] - grams, 0, -1)
    adding = (solve(left, left[:, :0], xp.ones_like(scale.T))[1] | (scale.T == 0)).all(0)
    leverage_left = xp.where(adding[:, None, None], divide(leverage, rest), leverage)
    root = _inverse_root(xp.eye(P, dtype=scores.dtype)[None] - leverage_left)
    weights = _times(own, root) * divide(1, xp.sqrt(rest))

    # Under independent errors each cluster's square has the mean `part`, and `pull` correlates
    # them.
    part = xp.sum(own * xp.swapaxes(leverage, 1, 2), 2)
    pull = _times(weights, grams)

    def between(left: Array, right: Array) -> Array:
        cross = matmul(placement[:, None] * left.T[None], right[None])
        alone = einsum("bc,c->b", placement, xp.sum(left * right, 1) ** 2)
        return xp.maximum(xp.sum(cross * xp.swapaxes(cross, 1, 2), (1, 2)) - alone, 0)

    correlated = map_rows(between, pull.swapaxes(0, 1), _times(pull, own).swapaxes(0, 1)).T
    mean, squares = (einsum("bc,cp->bp", placement, part**k) for k in (1, 2))
    return xp.sum(weights * scores[:, None], 2) * scale, divide(mean**2, squares + correlated)
