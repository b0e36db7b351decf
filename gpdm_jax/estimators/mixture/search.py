"""The search's view of a mixture. A partition only says where a climb starts.

Units that the search has moved count in their new group, and the others by their chances. The
groups' indices are fitted to that, and the climb then runs to a maximum of the whole likelihood.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpdm_jax.core.search import Partition, Problem, Search, find_partition
from gpdm_jax.core.search.floor import floor_of
from gpdm_jax.estimators.mixture.ascent import (
    LEAST_LOG_VARIANCE,
    Model,
    at_bound,
    bounded,
    climb,
    posterior,
)
from gpdm_jax.estimators.mixture.density import NORMAL, density

# Steps on the members that the search gives, and then at most so many on the mixture.
FIRST_STEPS = 4
STEPS = 150
# A climb of the search ends where a step promises less than this fall in the deviance, a unit.
SLACK = 2e-6
# Groups with fewer units than this, by their chances, are empty; or if normal, one unit's own fit.
EMPTY = 0.5
SINGLE = 1.5
# What a collapsed group adds to the objective, a row, so that any sound fit is better.
BARRIER = 100.0
# A descent takes many steps, and more of them end alike than with hard groups.
EFFORT = 0.25


class State(NamedTuple):
    """The parameters (P,); each unit's log chances (G, N) under them, or zeros for none yet; and
    the least deviance of these and their ancestors."""

    point: Array
    log_chances: Array
    least: Array


def collapsed(model: Model, point: Array, sizes: Array, least: Array | float = 0.0) -> Array:
    """Which groups (G,) of these sizes are too small, or have a variance at its floor."""
    fewest = SINGLE if model.form.family == NORMAL else EMPTY
    return at_bound(model, point) | (model.used & (sizes < jnp.maximum(fewest, least)))


def expected_sizes(model: Model, log_chances: Array) -> Array:
    """How many units each group has by their chances, shape (G,). Weights play no part."""
    return jnp.where(model.data.weights[None] > 0, jnp.exp(log_chances), 0).sum(1)


def least_share(model: Model, search: Search) -> Array | float:
    """``min_group_size`` as a share of the units."""
    if search.min_group_size is None:
        return 0.0
    N = (model.data.weights > 0).sum(dtype=jnp.int32)
    least = floor_of(search.min_group_size, N, model.used.sum(dtype=jnp.int32))
    return least.astype(model.data.y.dtype) / N.astype(model.data.y.dtype)


def best_start(
    model: Model, key: Array | None, search: Search, active: Array | int | None
) -> Partition:
    """The best maximum that the search finds. Its state is a `State`."""
    model = model._replace(data=lax.stop_gradient(model.data))
    share = least_share(model, search)

    def on_sample(units: Array, weights: Array) -> Problem:
        sample = model.data.of_units(lambda a: a[..., units])._replace(weights=weights)
        return _problem(model._replace(data=sample), share)

    free = replace(search, min_group_size=None)
    problem = _problem(model, share)
    return find_partition(problem, len(model.used), key, free, active=active, on_sample=on_sample)


def _problem(model: Model, least_share: Array | float) -> Problem:
    data, used, form = model.data, model.used, model.form
    (T, N), G, dtype = data.y.shape, len(used), data.y.dtype
    present, rows = data.weights > 0, jnp.sum(data.weights * data.mass.sum(0))
    count, tol = present.sum(dtype=dtype), SLACK * data.weights.sum()
    C, members_end, variance_end, _ = form.ends

    def step(members: Array, state: State) -> tuple[Array, Array, State]:
        inside, known = members > 0, (state.log_chances != 0).any(0)
        stays = known & (inside & (state.log_chances == state.log_chances.max(0)[None])).any(0)
        changed, whole = (present & ~stays).any(), (inside.any(0) | ~present).all()
        given = jnp.where(stays[None], jnp.exp(state.log_chances), inside.astype(dtype))
        # Every group also gets one average unit, so that a few founders have a finite fit.
        given = given + used[:, None].astype(dtype) / count
        # The groups start with equal shares and variances, or a new one would die at once.
        variances = model.positions[:, members_end:variance_end]
        usual = jnp.where(used[:, None], state.point[variances], -jnp.inf).max(0, keepdims=True)
        levelled = state.point.at[model.positions[:, C:members_end]].set(0).at[variances].set(usual)

        def phase(point: Array, plan: tuple[Array, Array]) -> tuple[Array, None]:
            target = jnp.where(plan[0] | ~known.all(), jnp.inf, state.least)
            return climb(model, point, given, plan[0], tol, plan[1], target).point, None

        steps = jnp.stack([jnp.where(changed, FIRST_STEPS, 0), jnp.where(whole, STEPS, 0)])
        start = bounded(model, jnp.where(changed, levelled, state.point))
        point = lax.scan(phase, start, (jnp.array([True, False]), steps))[0]
        log, log_chances, _ = posterior(model, point)
        sizes = expected_sizes(model, log_chances)
        unsound = collapsed(model, point, sizes, least_share * count).sum(dtype=dtype)
        # The constant keeps a normal outcome's objective positive, as the search's tolerances need.
        constant = -LEAST_LOG_VARIANCE * rows * (form.family == NORMAL)
        costs = -2 * (log[None] + jnp.maximum(log_chances, -1e6))
        own = jnp.where(inside, members * costs, 0).sum()
        deviance = -2 * jnp.sum(data.weights * log) + BARRIER * rows * unsound
        least = jnp.where(known.all(), state.least, jnp.inf)
        least = jnp.where(whole, jnp.minimum(least, deviance), least)
        return costs, deviance + constant - own, State(point, log_chances, least)

    blank = State(*(jnp.zeros(shape, dtype) for shape in (model.positions.max() + 1, (G, N), ())))
    return Problem(
        step,
        data.weights,
        rows + tol / jnp.finfo(dtype).eps,
        T,
        start=lambda _: blank,
        reassign=lambda _, costs: jnp.argmin(costs, 0).astype(jnp.int32),
        effort=EFFORT,
        loops=True,
        misfit=-density(form, blank.point[model.positions[:1]], data).log[0],
    )
