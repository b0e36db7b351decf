"""Where descents start: afresh, near one partition, or between two.

Draws have units or groups on their first axis, so that room for more of them changes none.
"""

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.noise import Noise
from gpdm_jax.core.panel import membership
from gpdm_jax.core.search.descent import UNPLACED, Member, Problem

# The share of perturbations that reassign random units; the rest relocate a group.
SCATTER_SHARE = 0.25
# Reassigning more than this share of the units is little better than a fresh start.
MOST_SCATTERED = 0.4
# How many units found each group of a fresh start. Zero stands for half of all units.
FOUNDERS = (0, 5, 3, 0, 1, 2, 1, 2)
# The most units on which a dissolved group is founded anew.
MOST_REFOUNDERS = 4
# The shares of children that keep what two parents agree on, and that take a group from the
# second parent. The others have one parent.
CONSENSUS_SHARE, GRAFT_SHARE = 0.2, 0.3
# The share of those that refound a group on a few units. The rest are perturbed.
REFOUND_SHARE = 0.6


def random_partition(noise: Noise, N: int, active: Array) -> Array:
    """Each unit in any group with equal chance."""
    return noise.below(active, N)


def founded(problem: Problem, noise: Noise, used: Array, slot: Array) -> Array:
    """A few random units in each group, and the others unplaced.

    Groups of many random units would all begin at the pooled fit, and so tend to end alike.
    """
    G, N, most = len(used), len(problem.weights), max(FOUNDERS)
    size = jnp.asarray(FOUNDERS, jnp.int32)[slot % len(FOUNDERS)]
    labels, ranks = jnp.divmod(jnp.arange(G * most, dtype=jnp.int32), most)
    units = _drawn(problem.counted, noise.at(0), G * most)
    chosen = (units[:, None] == jnp.arange(N, dtype=jnp.int32)[None]) & (
        used[labels] & (ranks < size)
    )[:, None]
    few = jnp.where(chosen, labels[:, None], UNPLACED).max(0)
    half = noise.at(1).uniform(N) < 0.5
    many = jnp.where(half, random_partition(noise.at(2), N, used.sum()), UNPLACED)
    return jnp.where(size == 0, many, few)


def child(problem: Problem, parent: Member, mate: Array, noise: Noise, used: Array) -> Array:
    """A partition made of the parent's and of the groups ``mate`` (N,), with units unplaced."""
    G, N, groups = len(used), len(mate), parent.groups
    ones = problem.counted.astype(jnp.float32)
    shared = einsum("gn,hn->gh", membership(groups, G, ones), membership(mate, G, ones))
    # The share of the two groups' units that they have in common.
    overlap = divide(shared, shared.sum(0)[None] + shared.sum(1)[:, None] - shared)
    partner = jnp.argmax(overlap, 1).astype(jnp.int32)
    consensus = jnp.where(partner[groups] == mate, groups, UNPLACED)

    # Groups that the other parent lacks are the likeliest to go, and to come.
    luck = noise.at(0).uniform(G, 3).T
    lost = jnp.argmax(jnp.where(used, luck[0] * (1.1 - overlap.max(1)), -1)).astype(jnp.int32)
    taken = jnp.argmax(jnp.where(used, luck[1] * (1.001 - overlap.max(0)), -1)).astype(jnp.int32)
    graft = jnp.where(mate == taken, lost, jnp.where(groups == lost, UNPLACED, groups))

    dissolved = noise.at(1).below(used.sum())
    # Half of the draws go by misfit: the optimum often gives a few outliers a group of their own.
    worst = jnp.where(problem.counted, parent.cost, 0).max()
    misfit = jnp.where(luck[2, 0] < 0.5, 1, divide(parent.cost, worst) ** 2)
    founders = _drawn(jnp.where(problem.counted, misfit, 0), noise.at(2), MOST_REFOUNDERS)
    count = 1 + noise.at(3).below(MOST_REFOUNDERS)
    founders = jnp.where(jnp.arange(MOST_REFOUNDERS, dtype=jnp.int32) < count, founders, N)
    refounded = jnp.where(groups == dissolved, UNPLACED, groups)
    refounded = refounded.at[founders].set(dissolved, mode="drop")

    kind, near = noise.at(4).uniform(), perturb(problem, parent, noise.at(5), used)
    if problem.perturb:
        return jnp.where(kind < CONSENSUS_SHARE, consensus, near)
    alone = jnp.where(kind < REFOUND_SHARE, refounded, near)
    alike = ((consensus != UNPLACED) | (problem.weights == 0)).all()
    kind = jnp.where(alike, 1, noise.at(6).uniform())
    crossed = jnp.where(kind < CONSENSUS_SHARE, consensus, graft)
    return jnp.where(kind < CONSENSUS_SHARE + GRAFT_SHARE, crossed, alone)


def _drawn(chances: Array, noise: Noise, count: int) -> Array:
    """The positions of ``count`` units, drawn with replacement in proportion to ``chances``."""
    edges = jnp.cumsum(chances.astype(jnp.float32))
    marks = noise.uniform(count) * edges[-1]
    return (edges[None, :-1] < marks[:, None]).sum(1, dtype=jnp.int32)


def perturb(problem: Problem, parent: Member, noise: Noise, used: Array) -> Array:
    """A partition near the parent's: some units scattered, or a group relocated."""
    if problem.perturb:
        return problem.perturb(parent, noise)
    N, active = len(parent.groups), used.sum()
    kind = noise.at(0).uniform()
    share = MOST_SCATTERED * noise.at(1).uniform()
    lot = noise.at(2).uniform(N)
    scattered = jnp.where(lot < share, random_partition(noise.at(3), N, active), parent.groups)
    groups = jnp.where(
        kind < SCATTER_SHARE, scattered, _relocate(problem, parent, noise.at(4), used)
    )
    if problem.exchangeable:
        return groups
    a, b = noise.at(5).below(active, 2)
    swapped = jnp.where(parent.groups == a, b, jnp.where(parent.groups == b, a, parent.groups))
    return jnp.where(kind > 1 - SCATTER_SHARE, swapped, groups)


def _relocate(problem: Problem, parent: Member, noise: Noise, used: Array) -> Array:
    """Dissolve one group into its rivals, and refound it on part of another.

    The usual local minimum has one true group split and two merged. So the draw favours
    dissolving a group that would be missed little and splitting one that fits badly.
    """
    G, N = len(used), len(parent.groups)
    members = membership(parent.groups, G, problem.weights)
    margin = jnp.where(jnp.isfinite(parent.margin), parent.margin, 0)
    missed = jnp.sum(members * margin[None], 1)
    misfit = divide(jnp.sum(members * parent.cost[None], 1), members.sum(1))
    # Half of the draws are blind: on real data the guide is often wrong.
    guided = noise.at(0).uniform() < 0.5
    luck = noise.at(1).uniform(G, 2).T.astype(missed.dtype)
    dissolved = jnp.argmin(
        jnp.where(used, jnp.where(guided, missed * (1 + luck[0]), luck[0]), jnp.inf)
    ).astype(jnp.int32)
    others = used & (jnp.arange(G, dtype=jnp.int32) != dissolved)
    split = jnp.argmax(
        jnp.where(others, jnp.where(guided, misfit * (1 + 0.3 * luck[1]), luck[1]), -jnp.inf)
    ).astype(jnp.int32)
    share = jnp.where(guided, 0.5, 0.5 * noise.at(2).uniform())
    founders = (parent.groups == split) & (noise.at(3).uniform(N) < share)
    groups = jnp.where(parent.groups == dissolved, parent.rival, parent.groups)
    return jnp.where(founders, dissolved, groups)
