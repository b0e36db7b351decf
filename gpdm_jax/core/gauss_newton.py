"""Damped Gauss–Newton iteration for least squares, with implicit derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.implicit import already_computed, differentiable, iterate, precision_goal


class Step(NamedTuple):
    """Where a step leads, the objective before it, and the fall that it predicts.

    ``details`` are whatever else the step has found out about the point that it starts from.
    """

    point: Any
    objective: Array
    fall: Array
    details: Any = None


def gauss_newton(
    step: Callable[[Any, Any], Step], point: Any, data: Any, scale: Array, max_iter: Array | int
) -> tuple[Any, Any, Array]:
    """The minimum that steps from ``point`` reach, its ``details``, and whether they converged.

    ``step(point, data)`` must take every array that it uses through ``data``. ``scale`` is the
    outcome's sum of squares, which sets the objective's rounding error.
    """
    point, frozen, scale = jax.lax.stop_gradient((point, data, scale))
    eps, goal = jnp.finfo(scale.dtype).eps, precision_goal(scale.dtype) ** 2
    rounding = eps * scale
    traced_once = jax.jit(step)

    def advance(carry: tuple) -> tuple[tuple, Array]:
        trial, accepted, objective, details = carry
        here = traced_once(trial, frozen)
        # A step that overshoots is halved, back towards the last point that was an improvement.
        better = (here.objective <= objective + 16 * rounding) | (objective == jnp.inf)
        halved = jax.tree.map(lambda a, b: (a + b) / 2, trial, accepted)
        carry = jax.tree.map(
            partial(jnp.where, better),
            (here.point, trial, here.objective, here.details),
            (halved, accepted, objective, details),
        )
        small = here.fall <= goal * here.objective + 100 * eps * rounding
        return carry, (better & small) | ~jnp.isfinite(rounding)

    shapes = jax.eval_shape(traced_once, point, frozen).details
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    start = (point, point, jnp.array(jnp.inf, scale.dtype), blank)
    (_, point, _, details), converged = iterate(advance, start, max_iter)
    point = differentiable(lambda at, data: step(at, data).point, point, data)
    details = already_computed(lambda at, data: step(at, data).details, details, point, data)
    return point, details, converged
