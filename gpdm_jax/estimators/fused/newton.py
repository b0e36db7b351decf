"""Newton's method for the pairwise fused lasso, where ADMM crawls.

Nearly collinear regressors, or units that leave a slope open, cost ADMM thousands of iterations.
Here the augmented Lagrangian is minimised over all slopes at once: a pair pulls like a stiff spring
until its force reaches its threshold. The forces' directions are unknowns of their own (Chan, Golub
and Mulet 1999), without which the steps overshoot wherever two units are about to meet.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.implicit import iterate
from gpdm_jax.core.linalg import einsum, stored
from gpdm_jax.estimators.fused.pairs import (
    Iterate,
    Losses,
    gaps_by_slope,
    lengths,
    over_partners,
    typical,
)
from gpdm_jax.estimators.fused.springs import Springs, newton_move

# The first stiffness of a fused pair, in multiples of the losses' mean and largest curvature.
OVER_MEAN, OVER_LARGEST = 20, 0.5
# Soft springs find which pairs fuse, and stiff ones close their gaps. So after each move shorter
# than SETTLED the stiffness grows by GROWTH, to at most STIFFEST times the first.
SETTLED = 1e-3
GROWTH = 2
STIFFEST = 1000
# Units move as one in the preconditioner if tied by these multiples of the mean curvature.
LEVELS = (300, 10, 1)
# After so many steps in a row ADMM, which always converges, has another turn.
MOST_STEPS = 40
# The share of a unit's gradient, or at most of its curvature, that is added to that curvature.
RIDGE = 0.1


def refined(
    losses: Losses,
    thresholds: Array,
    start: Iterate,
    tol: Array,
    most: Array,
    optimal: Callable[[Iterate], Array],
) -> tuple[Iterate, Array, Array]:
    """Step until a point is ``optimal``, at most ``most`` times.

    Returns the point, or ``start`` if the steps fail; their number; and whether it is optimal.
    """
    weights, curvature, eps = losses.weights, losses.curvature, float(jnp.finfo(tol.dtype).eps)
    softest = typical(OVER_MEAN * curvature + OVER_LARGEST * losses.eigenvalues.max(0), weights)
    # A stiffer spring would turn the slopes' rounding errors into forces above the tolerance.
    stiffest = softest * jnp.minimum(STIFFEST, tol / (OVER_MEAN * eps))

    def is_optimal(beta: Array, forces: list[Array]) -> Array:
        return optimal(Iterate(beta, jnp.stack(forces)))

    def advance(carry: tuple) -> tuple[tuple, Array]:
        old, forces, fused, steps, _ = carry
        beta, forces = _step(losses, thresholds, old, forces, fused)
        size = jnp.where(weights > 0, jnp.maximum(losses.spread, lengths(beta)), jnp.inf)
        moved = (lengths(beta - old) / size).max()
        net = losses.unrotated(losses.gradient(beta)) + over_partners(forces, weights)
        # The full test costs half a step, so it waits until the forces nearly balance.
        near = ((lengths(net) / (curvature * size)).max() < 2 * tol) & (moved < 100 * tol)
        done = jax.lax.cond(near, is_optimal, lambda *_: False, beta, forces)
        fused = jnp.minimum(jnp.where(moved < SETTLED, GROWTH * fused, fused), stiffest)
        return (beta, forces, fused, steps + 1, done), done | ~jnp.isfinite(moved)

    first = (start.beta, list(start.forces), softest, jnp.int32(0), jnp.zeros((), bool))
    beta, forces, _, steps, done = iterate(advance, first, jnp.minimum(most, MOST_STEPS))[0]
    end = Iterate(beta, jnp.stack(forces))
    sound = jnp.isfinite(end.beta).all()
    return jax.tree.map(lambda a, b: jnp.where(sound, a, b), end, start), steps, done & sound


def _step(
    losses: Losses, thresholds: Array, beta: Array, forces: list[Array], fused: Array
) -> tuple[Array, list[Array]]:
    """One step in the slopes and the forces, where ``fused`` is the stiffness of a fused pair."""
    weights, limits = losses.weights, jnp.finfo(thresholds.dtype)
    # The compiler multiplies this floor by the next divisor, and the product must not underflow.
    floor = float(limits.tiny) ** 0.3
    softness = 1 / fused
    stretch = [
        stored(gap + f * softness) for gap, f in zip(gaps_by_slope(beta), forces, strict=True)
    ]
    stiffness = jnp.minimum(thresholds / jnp.maximum(lengths(stretch), floor), fused)
    pulls = [stiffness * each for each in stretch]
    # Midway between the last force and the pull, so a pair that has overshot resists once more.
    apart = stiffness < fused
    axes = [
        jnp.where(apart, f + pull, 0) / (2 * thresholds + floor)
        for f, pull in zip(forces, pulls, strict=True)
    ]
    gradient = losses.unrotated(losses.gradient(beta)) + over_partners(pulls, weights)

    # The ridge fades with the gradient. It holds back directions that nothing determines.
    size = jnp.maximum(losses.spread, lengths(beta))
    ridge = RIDGE * jnp.minimum(lengths(gradient) / size, losses.curvature)
    ridge += 64 * limits.eps * (over_partners(stiffness, weights) + losses.eigenvalues.max(0))
    values = losses.eigenvalues + ridge[None] + floor
    own = einsum("akn,kn,bkn->abn", losses.eigenvectors, values, losses.eigenvectors)
    springs = Springs(own, stiffness, axes, weights)
    levels = jnp.asarray(LEVELS, fused.dtype) * typical(losses.curvature, weights)
    move = newton_move(springs, gradient, jnp.minimum(levels, fused / 2))

    changes = gaps_by_slope(move)
    along = stored(springs.along(changes))
    parts = zip(stretch, changes, axes, strict=True)
    stretch = [before + change - axis * along for before, change, axis in parts]
    kept = jnp.minimum(thresholds / jnp.maximum(lengths(stretch), floor), stiffness)
    return beta + move, [kept * each for each in stretch]
