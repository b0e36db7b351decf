"""The C-Lasso penalty κ Σᵢ Π_g ‖βᵢ − α_g‖, minimised by blocks (Su, Shi and Phillips 2016).

Block g has its own βᵢ, and treats the product of the other blocks' distances as a weight wᵢ.
Given the centre, each unit solves (β − β̂ᵢ)′Qᵢ(β − β̂ᵢ) + wᵢ‖β − α‖: a scalar equation in Qᵢ's
eigenbasis, with exact zeros. What remains is smooth and convex in the centre alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from gpdm_jax.core.fit import ascending
from gpdm_jax.core.implicit import fixed_point, precision_goal
from gpdm_jax.core.linalg import diagonal, divide, matvec, negligible, norm, pick, solve
from gpdm_jax.core.search import Search
from gpdm_jax.core.search.floor import floor_of, with_floor
from gpdm_jax.core.unit_losses import Units, informative
from gpdm_jax.exceptions import InputError

# Newton's iteration on a unit's distance rises monotonically and converges quadratically.
NEWTON_STEPS = 8
# Distances within this share of each other are a tie, which the better fit breaks. Otherwise
# a unit half way between two centres would change group with the fifth digit of κ.
TIE = 1e-3
# The chosen κ exceeds the least that fuses every unit by this factor, so that none is on the edge.
FUSION_MARGIN = 1.25


class Blocks(NamedTuple):
    """The centres (G, K), and each block's βᵢ less its centre (G, K, N)."""

    centres: Array
    offsets: Array

    @property
    def distances(self) -> Array:
        """Shape (G, N); exactly zero for a fused unit."""
        return norm(self.offsets, 1)


@jax.custom_jvp
def shrink(units: Units, pull: Array, w: Array) -> Array:
    """Each unit's δ (K, N) that minimises δ′Qδ − 2δ′pull + w‖δ‖."""
    q = units.eigenvalues
    rotated = jnp.where(q > 0, matvec(jnp.swapaxes(units.eigenvectors, 0, 1), pull), 0)
    free = divide(rotated, q)
    half = jnp.where(w > 0, w / 2, 1)

    def newton(_: int, d: Array) -> Array:
        # δ/d = pull/(qd + w/2) must have length one, and its reciprocal is almost linear in d.
        inverse = 1 / (q * d[None] + half[None])
        squares = (rotated * inverse) ** 2
        length = squares.sum(0)
        step = divide((jnp.sqrt(length) - 1) * length, jnp.sum(squares * q * inverse, 0))
        return jnp.maximum(d + step, 0)

    # No single direction's distance exceeds the whole, so the largest is a start from below.
    least = jnp.maximum(divide(jnp.abs(rotated) - half[None], q).max(0), 0)
    d = jax.lax.fori_loop(0, NEWTON_STEPS, newton, least)
    shrunk = jnp.where(w[None] > 0, rotated * d[None] / (q * d[None] + half[None]), free)
    return matvec(units.eigenvectors, shrunk)


@shrink.defjvp
def _shrink_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (units, pull, w), (d_units, d_pull, d_w) = primals, tangents
    delta = shrink(units, pull, w)
    d, K = norm(delta), len(delta)
    direction = divide(delta, d[None])
    identity = jnp.eye(K, dtype=d.dtype)[..., None]
    bend = divide(w / 2, d)[None, None] * (identity - direction[:, None] * direction[None])
    hessian = units.gram[1:, 1:] + bend
    inverse = solve(hessian, jnp.broadcast_to(identity, hessian.shape))[0]
    push = d_pull - matvec(d_units.gram[1:, 1:], delta) - direction * d_w[None] / 2
    return delta, jnp.where(((d > 0) | (w == 0))[None], matvec(inverse, push), 0)


def _block_loss(centre: Array, offsets: Array, units: Units, shares: Array) -> Array:
    """The units' loss in one block, less constants. At optimal offsets, its gradient with the
    offsets held is that of the block's whole objective."""
    slopes = centre[:, None] + offsets
    return -jnp.sum(shares[None] * slopes * (units.gram[1:, 0] + units.pull(slopes)))


def _block_step(units: Units, centre: Array, w: Array) -> tuple[Array, Array]:
    """Move one centre downhill, and return it with the units' offsets from its old place."""
    offsets = shrink(units, units.pull(centre[:, None]), w)
    shares = jnp.where(w > 0, units.weights, 0)
    gradient = jax.grad(_block_loss)(centre, offsets, units, shares)
    # The curvature of a quadratic that lies above the objective, so that no step overshoots.
    d, q, vectors = norm(offsets), units.eigenvalues, units.eigenvectors
    damped = divide(q * w[None], 2 * q * d[None] + w[None])
    loose = jnp.sum(vectors[:, None] * vectors[None] * damped[None, None], 2)
    curvature = jnp.sum(
        jnp.where(d[None, None] > 0, loose, units.gram[1:, 1:]) * shares[None, None], 2
    )
    step = solve(jax.lax.stop_gradient(curvature), gradient[:, None] / 2)[0][:, 0]
    return centre - step, offsets


def _other_distances(distances: Array, g: Array, used: Array) -> Array:
    others = used & (jnp.arange(len(used), dtype=jnp.int32) != g)
    return jnp.prod(jnp.where(others[:, None], distances, 1), 0)


def sweep(blocks: Blocks, units: Units, kappa: Array, used: Array) -> Blocks:
    """One pass over the blocks, in order."""

    def update(distances: Array, block: tuple[Array, Array]) -> tuple[Array, Blocks]:
        g, centre = block
        w = jnp.where(pick(used, g), kappa * _other_distances(distances, g, used), 0)
        centre, offsets = _block_step(units, centre, w)
        distances = jax.lax.dynamic_update_index_in_dim(distances, norm(offsets), g, 0)
        return distances, Blocks(centre, offsets)

    order = jnp.arange(len(used), dtype=jnp.int32)
    return jax.lax.scan(update, blocks.distances, (order, blocks.centres))[1]


def settled(old: Blocks, new: Blocks, units: Units) -> Array:
    """Whether a sweep changed the units' fitted values by a negligible share."""
    squares = jnp.sum(diagonal(units.gram) * units.weights[None], 1)
    moved = (new.centres - old.centres) ** 2 + ((new.offsets - old.offsets) ** 2).max(2)
    goal = max(precision_goal(squares.dtype) ** 2, negligible(squares.dtype) ** 2)
    size = squares[0] + jnp.sum(squares[None, 1:] * new.centres**2)
    return ~(jnp.sum(moved * squares[None, 1:]) > goal * size)


def check_regressors(K: int) -> None:
    """Refuse a panel that has no slopes to group."""
    if K == 0:
        raise InputError(
            "C-Lasso groups units by their slopes, so it needs a regressor whose slope differs by"
            ' group. For common slopes use model="bonhomme_manresa".'
        )


def in_order(centres: Array, groups: Array, used: Array, k: int = 0) -> tuple[Array, Array]:
    """The centres (G, K) sorted by slope ``k``, and the groups renumbered to match.

    The blocks' order can decide among local minima, so it must not depend on the search's key.
    """
    order = ascending(centres[:, k], used)
    return centres[order], jnp.argsort(order).astype(jnp.int32)[groups]


def fused_start(units: Units, centres: Array, groups: Array, used: Array) -> tuple[Blocks, Array]:
    """Blocks in which every unit is fused to its group's centre, and a κ that keeps it there.

    At least-squares centres, a unit stays fused while κ times the product of its distances to the
    other centres exceeds the gradient of its loss.
    """
    G = len(centres)
    pulls = jax.vmap(lambda centre: units.pull(centre[:, None]))(centres)
    free = jax.vmap(lambda pull: shrink(units, pull, jnp.zeros_like(units.weights)))(pulls)
    own = groups[None] == jnp.arange(G, dtype=groups.dtype)[:, None]
    gradient = 2 * jnp.where(own, norm(pulls, 1), 0).sum(0)
    apart = jnp.prod(jnp.where(own | ~used[:, None], 1, norm(free, 1)), 0)
    needed = jnp.where(units.weights > 0, divide(gradient, apart), 0).max()
    kappa = jnp.where(needed > 0, FUSION_MARGIN * needed, 1)
    return Blocks(centres, jnp.where(own[:, None], 0, free)), kappa


def classify(
    blocks: Blocks, units: Units, used: Array, least: Array | float | None = None
) -> Array:
    """Each unit's nearest centre, shape (N,), as far as the ``least`` size of a group allows."""
    distances = jnp.where(used[:, None], blocks.distances, jnp.inf)
    nearest = distances <= (1 + TIE) * distances.min(0)[None]
    losses = jnp.where(nearest, units.losses(blocks.centres), jnp.inf)
    groups = jnp.argmin(losses, 0).astype(jnp.int32)
    if least is None:
        return groups
    counted = (units.weights > 0) & informative(diagonal(units.gram), False)
    floor = floor_of(least, counted.sum(dtype=jnp.int32), used.sum(dtype=jnp.int32))
    costs = jax.lax.stop_gradient(units.losses(blocks.centres) * units.weights[None])
    return with_floor(groups, costs, used, counted, floor)


def penalised(
    blocks: Blocks, units: Units, groups: Array, kappa: Array, used: Array
) -> tuple[Array, Array]:
    """Each unit's slopes (N, K), from its own group's block, and the mean penalised loss there."""
    own = groups[None] == jnp.arange(len(used), dtype=groups.dtype)[:, None]
    slopes = jnp.where(own[:, None], blocks.centres[..., None] + blocks.offsets, 0).sum(0)
    loss = units.own_losses(slopes)
    distances = norm(slopes[None] - blocks.centres[..., None], 1)
    penalty = kappa * jnp.prod(jnp.where(used[:, None], distances, 1), 0)
    return slopes.T, jnp.sum(units.weights * (loss + penalty)) / units.weights.sum()


class Shared(NamedTuple):
    """Parameters beside the slopes, which are refitted after each sweep.

    Attributes:
        value: Their value.
        units: The units' losses at a value.
        refit: A better value, from a value and the units' slopes (N, K).
    """

    value: Array
    units: Partial
    refit: Partial


class Solution(NamedTuple):
    """The groups, and what `penalised` gives there; with the last value of anything `Shared`."""

    groups: Array
    b: Array
    centres: Array
    kappa: Array
    objective: Array
    converged: Array
    shared: Array | None


def minimised(
    units: Units,
    centres: Array,
    groups: Array,
    used: Array,
    kappa: Array | float | None,
    search: Search | None,
    shared: Shared | None = None,
) -> Solution:
    """The C-Lasso from a start in which every unit is fused to its group's centre.

    The default ``kappa`` keeps that start's groups. Without a ``search``, which gives the limits
    of the sweeps, the start is taken for the solution.
    """
    blocks, fusing = fused_start(units, centres, groups, used)
    penalty = jax.lax.stop_gradient(fusing) if kappa is None else jnp.asarray(kappa, fusing.dtype)
    value, converged = shared and shared.value, jnp.ones((), bool)
    if search is not None:
        yardstick = jax.lax.stop_gradient(units)

        def has_settled(old: tuple, new: tuple) -> Array:
            return settled(old[0], new[0], yardstick)

        data = (units if shared is None else shared, penalty, used)
        start = (blocks, value)
        (blocks, value), converged = fixed_point(_round, start, data, has_settled, search.max_iter)
        units = units if shared is None else shared.units(value)
        if kappa is not None:
            groups = classify(blocks, units, used, search.min_group_size)
    b, objective = penalised(blocks, units, groups, penalty, used)
    return Solution(groups, b, blocks.centres, penalty, objective, converged, value)


def _round(point: tuple[Blocks, Any], data: tuple) -> tuple[Blocks, Any]:
    """One sweep of the blocks, and then a refit of anything that the units share."""
    blocks, value = point
    losses, kappa, used = data
    if value is None:
        return sweep(blocks, losses, kappa, used), None
    units = losses.units(value)
    blocks = sweep(blocks, units, kappa, used)
    b = penalised(blocks, units, classify(blocks, units, used), kappa, used)[0]
    return blocks, losses.refit(value, b)
