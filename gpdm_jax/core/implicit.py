"""Iteration to a fixed point, with derivatives by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

# The linearised iteration is averaged with its last value, so that it also converges where the
# iteration itself needed a shorter step.
RELAXATION = 0.7
MOST_TANGENT_STEPS = 20_000
# This many steps without progress show that only rounding error is left.
STALLED_STEPS = 25


def precision_goal(dtype: jnp.dtype) -> float:
    """The relative step at which a final solve stops: 2e-9, or 2e-4 in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.55


def iterate(
    advance: Callable[[Any], tuple[Any, Array]], state: Any, max_iter: Array | int, xp: Any = jnp
) -> tuple[Any, Array]:
    """Apply ``advance`` until it says that it has settled, or ``max_iter`` times."""
    if xp is not jnp:
        done = xp.False_
        for _ in range(max_iter):
            state, done = advance(state)
            if done:
                break
        return state, done

    def body(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        return *advance(carry[0]), carry[2] + 1

    state, done, _ = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < max_iter),
        body,
        (state, jnp.zeros((), bool), jnp.int32(0)),
    )
    return state, done


def unrolled(advance: Callable[[Any], tuple[Any, Array]], state: Any, steps: int, xp: Any) -> Any:
    """The state of `iterate`, for a few steps that gradients pass through."""
    if xp is not jnp:
        return iterate(advance, state, steps, xp)[0]

    def step(carry: tuple[Any, Array], _: None) -> tuple[tuple[Any, Array], None]:
        return jax.lax.cond(carry[1], lambda state: (state, carry[1]), advance, carry[0]), None

    return jax.lax.scan(step, (state, jnp.zeros((), bool)), length=steps)[0][0]


def fixed_point(
    step: Callable[[Any, Any], Any],
    start: Any,
    data: Any,
    settled: Callable[[Any, Any], Array],
    max_iter: Array | int,
) -> tuple[Any, Array]:
    """Repeat ``step(·, data)`` until ``settled(old, new)``: the `differentiable` result, and
    whether it got there."""
    start, frozen = jax.lax.stop_gradient((start, data))

    def advance(old: Any) -> tuple[Any, Array]:
        new = step(old, frozen)
        return new, settled(old, new)

    solution, done = iterate(advance, start, max_iter)
    return differentiable(step, solution, data), done


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(step: Callable[[Any, Any], Any], solution: Any, data: Any) -> Any:
    """``solution``, a fixed point of ``step(·, data)``, with its derivative with respect to data.

    Find the solution on data that gradients do not reach. ``step`` must take every array that it
    uses through ``data``. It is traced only when a derivative is asked for.
    """
    return solution


@differentiable.defjvp
def _tangent(step: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    data = primals[1]
    # Higher derivatives must see that the point of linearisation moves with the data too.
    solution = differentiable(step, *primals)
    flat, unravel = ravel_pytree(solution)

    def flat_step(point: Array, data: Any) -> Array:
        return ravel_pytree(step(unravel(point), data))[0]

    push = jax.jvp(partial(flat_step, flat), (data,), (tangents[1],))[1]
    slope = jax.linearize(lambda point: flat_step(point, data), flat)[1]
    moved = jax.lax.custom_linear_solve(lambda v: v - slope(v), push, _richardson, _richardson)
    return solution, unravel(moved)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def already_computed(function: Callable[..., Any], value: Any, *arguments: Any) -> Any:
    """``function(*arguments)``, whose ``value`` is at hand. Only a derivative compiles it again."""
    return value


@already_computed.defjvp
def _recomputed(function: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    return jax.jvp(function, primals[1:], tangents[1:])


def _richardson(operator: Callable[[Array], Array], target: Array) -> Array:
    """Solve a linear system by the iteration that found the fixed point, so without its matrix.

    Where the fixed point is not unique, as with the rotation of factors, part of the gap never
    closes and does no harm. So the iteration also ends once the gap has stopped changing.
    If it ends neither way, the answer is NaN rather than a wrong derivative.
    """
    goal = precision_goal(target.dtype)
    # Above what `solve_singular` leaves in its open directions, which is about eps^0.3.
    noise = float(jnp.finfo(target.dtype).eps) ** 0.23

    def largest(values: Array) -> Array:
        return jnp.abs(values).max(initial=0)

    def advance(carry: tuple) -> tuple[tuple, Array]:
        v, last_gap, least_change, waited = carry
        gap = target - operator(v)
        size, change = jnp.maximum(largest(target), largest(v)), largest(gap - last_gap)
        waited = jnp.where(change < least_change, 0, waited + 1)
        harmless = (largest(gap) <= noise * size) | (change <= noise * largest(gap))
        stalled = (waited >= STALLED_STEPS) & harmless
        carry = (v + RELAXATION * gap, gap, jnp.minimum(change, least_change), waited)
        return carry, stalled | ~(largest(gap) > goal * size)

    start = (target, target, jnp.array(jnp.inf, target.dtype), jnp.int32(0))
    (v, *_), done = iterate(advance, start, MOST_TANGENT_STEPS)
    return jnp.where(done & jnp.isfinite(v).all(), v, jnp.nan)
