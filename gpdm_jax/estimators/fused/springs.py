"""The linear system of a Newton step: units tied in pairs by springs, solved without its matrix.

Fused units are tied far more stiffly than their losses hold them, which would cost conjugate
gradients hundreds of iterations. So the preconditioner also moves each set of stiffly tied units as
one, at several levels of stiffness (additive multilevel aggregation).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.implicit import iterate
from gpdm_jax.core.linalg import divide, matvec, solve
from gpdm_jax.estimators.fused.pairs import added, gaps_by_slope, over_partners

# The share of the residual that a solve leaves. A closer one costs more than the steps it saves.
ACCURACY = 0.005
MOST_ITERATIONS = 50
# Passes over the pairs that link units into sets. A set that stays in pieces only slows the solve.
PASSES = 2


class Springs(NamedTuple):
    """The Hessian, in which pair (i, j) has the block sᵢⱼ(I − aᵢⱼaᵢⱼ′).

    Attributes:
        own: The curvature of each unit's loss, shape (K, K, N).
        stiffness: The sᵢⱼ, shape (N, N).
        axes: The aᵢⱼ, along which a pair gives way, K arrays (N, N); zero for a fused pair.
        weights: Shape (N,).
    """

    own: Array
    stiffness: Array
    axes: list[Array]
    weights: Array

    def along(self, changes: list[Array]) -> Array:
        """How far the changes in the pairs' gaps go along their axes, shape (N, N)."""
        return added([axis * change for axis, change in zip(self.axes, changes, strict=True)])

    def times(self, move: Array) -> Array:
        """The change in each unit's gradient under a (K, N) move."""
        changes = gaps_by_slope(move)
        along = self.along(changes)
        parts = zip(self.axes, changes, strict=True)
        forces = [self.stiffness * (change - axis * along) for axis, change in parts]
        return matvec(self.own, move) + over_partners(forces, self.weights)


def newton_move(springs: Springs, gradient: Array, levels: Array) -> Array:
    """The (K, N) move that cancels a gradient. ``levels`` of stiffness, descending, define sets."""
    precondition = _preconditioner(springs, _sets(springs, levels))

    def inner(a: Array, b: Array) -> Array:
        return jnp.sum(a * b * springs.weights[None])

    def advance(carry: tuple) -> tuple[tuple, Array]:
        move, residual, direction, size = carry
        image = springs.times(direction)
        length = divide(size, inner(direction, image))
        residual = residual - length * image
        descent = precondition(residual)
        left = inner(residual, descent)
        turned = descent + divide(left, size) * direction
        return (move + length * direction, residual, turned, left), ~(left > goal)

    first = precondition(-gradient)
    size = inner(-gradient, first)
    goal = ACCURACY**2 * size
    start = (jnp.zeros_like(gradient), -gradient, first, size)
    return iterate(advance, start, MOST_ITERATIONS)[0][0]


def _sets(springs: Springs, levels: Array) -> Array:
    """Each unit's own number, then the lowest in its set at each level; shape (1 + L, N)."""
    N, L = len(springs.weights), len(levels)
    units = jnp.arange(N, dtype=jnp.int32)

    def link(_: Array, sets: Array) -> Array:
        offered = jnp.where(springs.weights[None] > 0, sets, N)
        tied = [jnp.where(springs.stiffness >= levels[k], offered[k][None], N) for k in range(L)]
        lowest = jax.lax.reduce(tied, [np.int32(N)] * L, partial(jax.tree.map, jax.lax.min), (1,))
        sets = jnp.minimum(jnp.stack(lowest), sets)
        sets = jnp.take_along_axis(sets, sets, 1)
        return jnp.take_along_axis(sets, sets, 1)

    sets = jax.lax.fori_loop(0, PASSES, link, jnp.tile(units, (L, 1)))
    return jnp.concatenate([units[None], sets])


def _preconditioner(springs: Springs, sets: Array) -> Callable[[Array], Array]:
    """The sum over all sets of the move that each would make if the other units stood still."""
    (K, _, N), L = springs.own.shape, len(sets)
    index = (sets + N * jnp.arange(L, dtype=jnp.int32)[:, None]).ravel()
    weights = jnp.tile(springs.weights, L)

    def totals(values: Array) -> Array:
        return jnp.zeros_like(values).at[:, index].add(values * weights[None])

    # The mean over directions stands for each spring, which spares K² passes over the pairs.
    mean = springs.stiffness * (1 - added([axis**2 for axis in springs.axes]) / K)
    leaving = [jnp.where(row[:, None] != row[None], mean, 0) for row in sets]
    outward = over_partners(leaving, springs.weights).ravel()
    identity = jnp.eye(K, dtype=weights.dtype)[:, :, None]
    blocks = jnp.tile(springs.own, L) + identity * outward[None, None]
    blocks = totals(blocks.reshape(K * K, -1)).reshape(blocks.shape)
    inverse = solve(blocks, jnp.broadcast_to(identity, blocks.shape))[0]
    # A set that has not grown since the level before must not count twice.
    sizes = jnp.zeros_like(index).at[index].add(1)[index].reshape(L, N)
    grown = jnp.diff(sizes, axis=0, prepend=np.int32(0)) != 0

    def precondition(residual: Array) -> Array:
        moves = matvec(inverse, totals(jnp.tile(residual, L)))[:, index]
        return jnp.where(grown[None], moves.reshape(K, L, N), 0).sum(1)

    return precondition
