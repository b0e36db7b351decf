"""The named searches: each is a move, and a few rules, for the one search to follow."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.noise import Noise
from gpdm_jax.core.panel import membership
from gpdm_jax.core.search.descent import Rules, descend
from gpdm_jax.core.search.problem import Member, Problem
from gpdm_jax.exceptions import InputError

# The published settings: ten passes over neighbourhoods of one to ten units, and 30 tries.
NEIGHBOURHOODS = 10
VNS_PASSES = 10
THREE_STEP_TRIES = 30
K_MEANS_STEPS = 100


class Algorithm(NamedTuple):
    """A way to search.

    Attributes:
        move: From the problem, a member, noise, the groups in use and the number of descents since
            the member improved, the partition to descend from. None for breeding among the lanes.
        exchanges: As in `Rules`.
        patience: Rounds without improvement before it stops. Breeding has a rule of its own.
        copies: Whether each start is an independent search that goes on from its own best member.
        loops: Whether the move holds a loop of unknown length.
    """

    move: Callable[[Problem, Member, Noise, Array, Array], Array] | None
    exchanges: str
    patience: int = 0
    copies: bool = False
    loops: bool = False


def _restart(problem: Problem, parent: Member, noise: Noise, used: Array, _: Array) -> Array:
    return noise.below(used.sum(), len(parent.groups))


def _jump(problem: Problem, parent: Member, noise: Noise, used: Array, failures: Array) -> Array:
    """Move n random units to random groups; n grows with each failure (Bonhomme and Manresa)."""
    N = len(parent.groups)
    units = noise.at(0).below(N, NEIGHBOURHOODS)
    units = jnp.where(
        jnp.arange(NEIGHBOURHOODS, dtype=jnp.int32) <= failures % NEIGHBOURHOODS, units, N
    )
    return parent.groups.at[units].set(noise.at(1).below(used.sum(), NEIGHBOURHOODS), mode="drop")


def _recluster(problem: Problem, parent: Member, noise: Noise, used: Array, _: Array) -> Array:
    """K-means afresh on y − x′β, kept only if least squares on its groups does better (Gupta)."""
    if problem.with_slopes_held is None:
        raise InputError('algorithm="three_step" needs group time effects. Choose another search.')
    G, weights = len(used), problem.weights
    held = problem.with_slopes_held(membership(parent.groups, G, weights))
    held = held._replace(floor=problem.floor)
    start = noise.below(used.sum(), len(weights))
    groups = descend(held, Rules(used, K_MEANS_STEPS, 0.0, "never"), start, None).groups
    members = membership(groups, G, weights)
    costs, penalty, _ = problem.step(members, parent.state)
    return jnp.where(jnp.sum(costs * members) + penalty < parent.objective, groups, parent.groups)


ALGORITHMS = {
    "population": Algorithm(None, "always"),
    "restarts": Algorithm(_restart, "never"),
    "vns": Algorithm(_jump, "last", NEIGHBOURHOODS * VNS_PASSES, copies=True),
    "three_step": Algorithm(_recluster, "never", THREE_STEP_TRIES, copies=True, loops=True),
}
