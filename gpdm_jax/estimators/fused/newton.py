"""Newton's method for the pairwise fused lasso, where ADMM crawls.

Nearly collinear regressors, or units that leave a slope open, cost ADMM thousands of iterations.
Here the augmented Lagrangian is minimised over all slopes at once: a pair pulls like a stiff spring
until its force reaches its threshold. The forces' directions are unknowns of their own (Chan, Golub
and Mulet 1999), without which the steps overshoot wherever two units are about to meet.
"""

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.implicit import iterate
from gpdm_jax.core.linalg import einsum
from gpdm_jax.estimators.fused.pairs import (
    Iterate,
    Losses,
    added,
    gaps,
    lengths,
    over_partners,
    typical,
)

# A step factors a matrix with a row for each unit's each slope, so there may be only so many.
MOST_UNKNOWNS = 2500
# The springs' stiffness, in multiples of the losses' mean and of their largest curvature. Softer
# ones need more steps to close a gap, and stiffer ones to find which pairs have fused.
OVER_MEAN, OVER_LARGEST = 200, 5
# The most steps in a row, and the move, in multiples of the tolerance, at which they end.
MOST_STEPS, SLACK = 25, 10


def step_cost(K: int, N: int) -> float:
    """About how many iterations of ADMM take as long as one step."""
    return 8 * K**0.5 + N * K**2 / 250


def refined(
    losses: Losses, thresholds: Array, start: Iterate, tol: Array, most: Array
) -> tuple[Iterate, Array]:
    """The point after at most ``most`` steps, or ``start`` if they fail; and their number."""
    (K, N), weights, limits = start.beta.shape, losses.weights, jnp.finfo(tol.dtype)
    # The compiler multiplies this floor by the next divisor, and the product must not underflow.
    floor = float(limits.tiny) ** 0.3
    vectors, curvature = losses.eigenvectors, losses.curvature
    largest = losses.eigenvalues.max(0)
    stiffness = typical(OVER_MEAN * curvature + OVER_LARGEST * largest, weights)
    own = einsum("akn,kn,bkn->anb", vectors, losses.eigenvalues, vectors)
    # These make the system symmetric. A unit without weight follows the others and pulls none.
    roots = jnp.sqrt(jnp.maximum(weights, limits.eps**2))
    both, identity = roots[:, None] * roots[None], jnp.eye(K, dtype=tol.dtype)[:, None]

    def directions(forces: Array) -> Array:
        return forces / jnp.maximum(jnp.maximum(lengths(forces), thresholds), floor)[None]

    def advance(carry: tuple[Array, Array, Array]) -> tuple[tuple, Array]:
        beta, pulls, steps = carry
        stretch = gaps(beta) + pulls * (thresholds / stiffness)[None]
        length = jnp.maximum(lengths(stretch), floor)
        springs = jnp.minimum(thresholds / length, stiffness)
        along = jnp.where((springs < stiffness)[None], stretch / length[None], 0)
        gradient = losses.unrotated(losses.gradient(beta))
        gradient += over_partners(springs[None] * stretch, weights)
        size, degrees = jnp.maximum(losses.spread, lengths(beta)), over_partners(springs, weights)

        # The blocks are identity × springs, less this product and its transpose.
        half = pulls * (springs / 2)[None]
        summed = einsum("aij,bij->aib", half * weights[None, None], along)
        summed = identity * degrees[None, :, None] - summed - summed.T
        # The ridge fades with the gradient. It holds back directions that nothing determines.
        ridge = jnp.minimum(lengths(gradient) / size, curvature)
        ridge += 64 * limits.eps * (degrees + largest)
        diagonal = own + summed + identity * (ridge + floor)[None, :, None]
        half *= both[None]
        hessian = half[:, :, None] * jnp.swapaxes(along, 0, 1)[None]
        hessian += along[:, :, None] * jnp.swapaxes(half, 0, 1)[None]
        hessian -= identity[..., None] * (springs * both)[None, :, None]
        hessian += diagonal[..., None] * jnp.eye(N, dtype=tol.dtype)[None, :, None]
        factor = jax.lax.linalg.cholesky(hessian.reshape(K * N, -1).T, symmetrize_input=False)
        move = jax.scipy.linalg.cho_solve((factor, True), (gradient * roots[None]).ravel())
        move = -move.reshape(K, N) / roots[None]

        change = gaps(move)
        forces = springs[None] * (stretch + change - pulls * added(along * change)[None])
        moved = (lengths(move) / size).max()
        return (beta + move, directions(forces), steps + 1), ~(moved > SLACK * tol)

    first = (start.beta, directions(start.forces), jnp.int32(0))
    (beta, pulls, steps), _ = iterate(advance, first, jnp.minimum(most, MOST_STEPS))
    end, sound = Iterate(beta, pulls * thresholds[None]), (steps > 0) & jnp.isfinite(beta).all()
    return jax.tree.map(lambda a, b: jnp.where(sound, a, b), end, start), steps
