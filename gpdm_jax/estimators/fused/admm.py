"""ADMM for the pairwise fused lasso,

    minimise  Σᵢ wᵢ ½(βᵢ − β̂ᵢ)′Qᵢ(βᵢ − β̂ᵢ) + Σᵢ<ⱼ wᵢwⱼ tᵢⱼ‖βᵢ − βⱼ‖.

Each pair has a multiplier vᵢⱼ of length at most tᵢⱼ, the force between its units, and a step of its
own. With one step for all, the many distant pairs hold back the few that are fusing. The step
for β is linearised (Chambolle and Pock 2011), so it is a K × K solve for each unit, in Qᵢ's
eigenbasis. An iteration costs O(N²K), and no NK × NK matrix exists.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.implicit import iterate
from gpdm_jax.core.linalg import divide
from gpdm_jax.estimators.fused import newton
from gpdm_jax.estimators.fused.pairs import Iterate, Losses, gaps, lengths, over_partners

# Over-relaxation converges below 2, and this value nearly halves the iterations.
RELAXATION = 1.7
# Iterations between looks at the residuals, each of which costs about three iterations.
BATCH = 10
# When one residual exceeds the other by IMBALANCE, the steps change by the factor ADJUSTMENT.
IMBALANCE = 2.0
ADJUSTMENT = 1.5
# The adjustment has halved after this many iterations, so that the steps cannot cycle for ever.
SETTLING = 1000
# Residuals below this many rounding errors cannot be reached.
ROUNDING = 200


class _Progress(NamedTuple):
    point: Iterate
    varrho: Array
    iterations: Array


def reachable(tol: Array | float, dtype: jnp.dtype) -> Array:
    """``tol``, or the least that the floating type allows."""
    return jnp.maximum(jnp.asarray(tol, dtype), ROUNDING * float(jnp.finfo(dtype).eps))


def unfused(losses: Losses) -> Iterate:
    """The solution without a penalty."""
    K, N = losses.own.shape
    return Iterate(losses.own, jnp.zeros((K, N, N), losses.own.dtype))


def minimise(
    losses: Losses, thresholds: Array, start: Iterate, varrho: Array, tol: Array, max_iter: Array
) -> tuple[Iterate, Array, Array]:
    """The solution, the iterations taken, and whether both residuals fell below ``tol``.

    Args:
        losses: The units.
        thresholds: The symmetric tᵢⱼ, shape (N, N), with a zero diagonal.
        start: Where to begin, such as the solution for a smaller penalty.
        varrho: The first step, relative to the losses' curvature. Balancing then adjusts it.
        tol: The bound on every pair's primal and every unit's dual residual.
        max_iter: The most iterations.
    """
    curvature = losses.curvature

    def advance(progress: _Progress) -> tuple[_Progress, Array]:
        point, varrho, iterations = progress
        steps = _steps(point.beta, thresholds, varrho * curvature, losses.weights)
        count = jnp.minimum(BATCH, max_iter - iterations)
        point = _run(losses, thresholds, steps, point, count)
        primal, dual = _residuals(losses, thresholds, steps, point)
        up, down = primal > IMBALANCE * dual, dual > IMBALANCE * primal
        lean = up.astype(tol.dtype) - down.astype(tol.dtype)
        power = lean * SETTLING / (SETTLING + iterations.astype(tol.dtype))
        varrho = varrho * ADJUSTMENT**power
        return _Progress(point, varrho, iterations + count), ~(jnp.maximum(primal, dual) > tol)

    def attempt(carry: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
        """ADMM for as long again as so far, then Newton's method if that was not enough."""
        progress = carry[0]
        allowed = jnp.clip(progress.iterations, BATCH, max_iter - progress.iterations)
        (point, varrho, iterations), done = iterate(advance, progress, -(-allowed // BATCH))

        def optimal(point: Iterate) -> Array:
            steps = _steps(point.beta, thresholds, varrho * curvature, losses.weights)
            return jnp.maximum(*_residuals(losses, thresholds, steps, point)) <= tol

        most = jnp.where(done, 0, max_iter - iterations)
        point, steps, finished = newton.refined(losses, thresholds, point, tol, most, optimal)
        return _Progress(point, varrho, iterations + steps), done | finished

    end, done = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[0].iterations < max_iter),
        attempt,
        (_Progress(start, varrho, jnp.int32(0)), jnp.zeros((), bool)),
    )
    return end.point, end.iterations, done & jnp.isfinite(end.point.beta).all()


def _steps(beta: Array, thresholds: Array, budget: Array, weights: Array) -> Array:
    """Each pair's step: the penalty's curvature t/‖βᵢ − βⱼ‖ while its units are apart, and once
    they are close an equal part of the ``budget`` (N,) that each has for all its close partners."""
    # The compiler multiplies this floor by the next divisor, and the product must not underflow.
    floor = float(jnp.finfo(beta.dtype).tiny) ** 0.5
    stiffness = thresholds / jnp.maximum(lengths(gaps(beta)), floor)
    shared = jnp.sqrt(budget)[:, None] * jnp.sqrt(budget)[None]
    close = weights.mean() + over_partners(jnp.minimum(stiffness / shared, 1), weights)
    return jnp.minimum(stiffness, shared / jnp.maximum(close[:, None], close[None]))


def _next_forces(point: Iterate, thresholds: Array, steps: Array, share: float = 1.0) -> Array:
    """The updates of the pairs' differences and multipliers in one: a projection on a ball.

    The multipliers go ``share`` of the way there.
    """
    length = lengths(point.forces + steps[None] * gaps(point.beta))
    floor = float(jnp.finfo(length.dtype).tiny) ** 0.5
    kept = share * thresholds / jnp.maximum(jnp.maximum(length, thresholds), floor)
    return point.forces * (kept + 1 - share)[None] + (kept * steps)[None] * gaps(point.beta)


def _run(losses: Losses, thresholds: Array, steps: Array, point: Iterate, count: Array) -> Iterate:
    # Twice the degrees bound the Laplacian of the steps, which is what makes linearising safe.
    damping = 2 * over_partners(steps, losses.weights)
    inverse = divide(1, losses.eigenvalues + damping[None])

    def step(_: Array, carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        point, net = carry
        forces = _next_forces(point, thresholds, steps, RELAXATION)
        new_net = over_partners(forces, losses.weights)
        ahead = net + (2 / RELAXATION) * (new_net - net)
        move = losses.unrotated(inverse * (losses.gradient(point.beta) + losses.rotated(ahead)))
        return Iterate(point.beta - RELAXATION * move, forces), new_net

    net = over_partners(point.forces, losses.weights)
    return jax.lax.fori_loop(jnp.int32(0), count, step, (point, net))[0]


def _residuals(
    losses: Losses, thresholds: Array, steps: Array, point: Iterate
) -> tuple[Array, Array]:
    """The largest violation of δᵢⱼ = βᵢ − βⱼ, and the largest net force on a unit, as distances."""
    forces = _next_forces(point, thresholds, steps)
    present = losses.weights > 0
    # Relative to the size of each unit's slopes too, below which rounding hides a change.
    size = jnp.where(present, jnp.maximum(losses.spread, lengths(point.beta)), jnp.inf)
    violation = divide(lengths(forces - point.forces), steps)
    primal = jnp.where(
        present[:, None] & present[None], violation / jnp.maximum(size[:, None], size[None]), 0
    )
    net = losses.gradient(point.beta) + losses.rotated(over_partners(forces, losses.weights))
    return primal.max(), (lengths(net) / (losses.curvature * size)).max()
