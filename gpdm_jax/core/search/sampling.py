"""The search of a large panel: on a weighted sample of its units, then on all from the best found.

Local minima differ in their few parameters, which a sample shows as well as the whole does, and on
the whole a start that has split a true group creeps for hundreds of steps.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.fit import SearchReport
from gpdm_jax.core.linalg import divide
from gpdm_jax.core.noise import Noise
from gpdm_jax.core.panel import membership
from gpdm_jax.core.search.population import evolve, rows
from gpdm_jax.core.search.problem import UNPLACED, Member, Problem, unvisited
from gpdm_jax.core.search.settings import Search

OnSample = Callable[[Array, Array], Problem]

LEAST_SAMPLE = 1024
UNITS_A_GROUP = 128
# The sample's best partitions go on to the whole panel: this many for each of `Search.starts`.
FINALISTS = 0.25
# One that is worse than the best by this share would only creep, so the best takes its place.
HOPELESS = 0.05


def sample_size(G: int) -> int:
    """How many units are drawn."""
    return max(LEAST_SAMPLE, UNITS_A_GROUP * G)


def is_sampled(N: int, G: int, search: Search) -> bool:
    """Whether a panel of N units is searched on a sample first, if its model can be."""
    return search.algorithm == "population" and 2 * sample_size(G) < N


def sample_first(
    problem: Problem,
    on_sample: OnSample,
    used: Array,
    noise: Noise,
    search: Search,
    known: Array | None,
) -> tuple[Member, SearchReport]:
    """The best member on the whole panel, and the evidence of both stages."""
    N, G = len(problem.weights), len(used)
    blank, nobody = problem.start and problem.start(noise), jnp.zeros(N, jnp.int32)
    misfit = problem.misfit
    if misfit is None:
        misfit = problem.step(membership(nobody, G, problem.weights), blank)[0][0]
    units, weights = _draw(problem.weights, misfit, sample_size(G), noise.at(-1))
    init, given = (None if a is None else jnp.asarray(a)[units] for a in (search.init, known))
    # Devices that share the units cannot also share starts, so each runs this small search whole.
    devices = None if search.unit_devices(N) else search.devices
    settings = dataclasses.replace(search, init=init, devices=devices)
    sample = on_sample(units, weights)
    if problem.floor is not None:
        share = problem.floor.astype(jnp.float32) / problem.counted.sum(dtype=jnp.float32)
        floor = share * sample.counted.sum(dtype=jnp.float32)
        sample = sample._replace(floor=floor.astype(jnp.int32))
    best, parents, pilot, *_ = evolve(sample, used, noise, settings, given)
    pilots = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), best, parents)
    finalists = jnp.argsort(pilots.objective)[: max(2, int(FINALISTS * search.starts))]
    values = pilots.objective[finalists]
    finalists = jnp.where(
        values <= values[0] + HOPELESS * jnp.abs(values[0]), finalists, finalists[0]
    )

    def spread(part: Array, whole: Array) -> Array:
        """A sample's array among all units, if its last axis runs over them."""
        return part if part.shape == whole.shape else jnp.zeros_like(whole).at[..., units].set(part)

    def founder(member: Member) -> Member:
        """The sample's groups, which the other units join in the first step of its descent."""
        groups = jnp.full(N, UNPLACED, jnp.int32).at[units].set(member.groups)
        state = blank if member.state is None else jax.tree.map(spread, member.state, blank)
        return unvisited(groups, state, problem.weights)

    founders = jax.vmap(founder)(rows(pilots, finalists))
    # Among so many units one hardly moves its group's parameters, so exact gains would add nothing.
    whole, once = problem._replace(gains=None), dataclasses.replace(search, runs=1)
    best, _, final, *_ = evolve(whole, used, noise.at(-2), once, known, founders)
    # The finalists are kin, so the evidence is that of the sample.
    n_best = pilot.n_best
    n_starts, rounds = pilot.n_starts + final.n_starts, pilot.rounds + final.rounds
    return best, SearchReport(n_starts, n_best, rounds)


def _draw(weights: Array, misfit: Array, size: int, noise: Noise) -> tuple[Array, Array]:
    """Units, with weights under which the sample's objective estimates the panel's.

    Half of the draws go by the misfit to one pooled model, so that a small group far from the
    others is not missed.
    """
    misfit = jnp.maximum(misfit, 0)
    chance = (1 + divide(misfit * weights.sum(), jnp.sum(weights * misfit))) / 2
    edges = jnp.cumsum(weights * chance)
    # One draw from each of equal stretches: evenly spaced ones could follow a period in the data.
    marks = jnp.arange(size, dtype=edges.dtype) + noise.uniform(size).astype(edges.dtype)
    units = jnp.minimum(jnp.searchsorted(edges, marks * edges[-1] / size), len(weights) - 1)
    return units, edges[-1] / (size * chance[units])
