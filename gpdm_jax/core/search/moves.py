"""Where descents start: afresh, or near a parent.

A start may leave units unplaced. They join the groups that the placed ones found.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpdm_jax.core.noise import Noise
from gpdm_jax.core.search.descent import looked_up
from gpdm_jax.core.search.problem import UNPLACED, Member, Problem

# The shares of children by their move. The rest scatter some units over random groups.
THIN = 0.25
GRAFT = 0.25
REFOUND = 0.33
SPLIT = 0.12
# Scattering more than this share of the units is little better than a fresh start.
MOST_SCATTERED = 0.4
# The share of fresh starts that place half of the units. The others found each group on a few:
# groups of many random units would all begin at the pooled fit, and so tend to end alike.
HALF_PLACED = 0.25
# A group is founded on one unit, and in the mean on at most so many more.
MORE_FOUNDERS = 4.0
# The share of refounded groups that start empty, and so go to the unit that fits worst.
LEFT_EMPTY = 0.1
# Where the groups' models differ, the share of children in which two groups swap theirs.
SWAP = 0.2


class Luck(NamedTuple):
    """The uniform draws for one start. ``units`` has one for each unit, and the others are scalars.

    Attributes:
        kind: Chooses the move.
        extent: How many units it takes.
        variant: Chooses between its forms.
        group: The group that is dissolved.
        other_group: The group that is split or grafted.
        parent: With ``rival``, the two lanes of which the better gives the parent.
        mate: The lane that gives a group to graft.
    """

    kind: Array
    extent: Array
    variant: Array
    group: Array
    other_group: Array
    parent: Array
    rival: Array
    mate: Array
    units: Array


def draws(noise: Noise, N: int) -> Array:
    """The numbers of one `Luck` as a vector. Room for more units changes none of them."""
    return noise.uniform(len(Luck._fields) - 1 + N)


def luck_of(numbers: Array) -> Luck:
    """The `Luck` in a vector of `draws`."""
    scalars = len(Luck._fields) - 1
    parts = [lax.index_in_dim(numbers, k, keepdims=False) for k in range(scalars)]
    return Luck._make([*parts, numbers[scalars:]])


def below(uniform: Array, limit: Array | int) -> Array:
    """Integers from 0 to ``limit - 1``, from uniform draws."""
    return (uniform * jnp.asarray(limit, np.float32)).astype(np.int32)


def start(
    problem: Problem,
    parent: Member,
    mate: Array,
    fresh: Array,
    luck: Luck,
    noise: Noise,
    used: Array,
) -> Array:
    """A fresh partition, or else a child of the parent and of the groups ``mate``, shape (N,)."""
    groups, lot = parent.groups, luck.units
    active = used.sum(dtype=np.float32)
    dissolved, other = below(luck.group, active), below(luck.other_group, active)
    # A unit's lot decides by its leading digits whether it is taken, and by later ones where to.
    anywhere = below(1024 * lot - jnp.floor(1024 * lot), active)
    label = jnp.where(fresh, anywhere, dissolved)
    founders = _founders(problem, label, fresh, luck, len(used), active)

    thinned = jnp.where(lot < luck.extent**2 + 0.02, groups, UNPLACED)
    if problem.perturb:
        child = problem.perturb(parent, noise)
    else:
        # Three moves dissolve a group, and differ in the units that take its place.
        grafted = mate == other
        split = (groups == other) & (lot < jnp.minimum(luck.extent, 0.5))
        successors = jnp.where(luck.kind < THIN + GRAFT + REFOUND, founders, split)
        successors = jnp.where(luck.kind < THIN + GRAFT, grafted, successors)
        replaced = jnp.where(
            successors, dissolved, jnp.where(groups == dissolved, UNPLACED, groups)
        )
        scattered = jnp.where(lot < MOST_SCATTERED * luck.extent, anywhere, groups)
        child = jnp.where(luck.kind < THIN + GRAFT + REFOUND + SPLIT, replaced, scattered)
    child = jnp.where(luck.kind < THIN, thinned, child)
    if not problem.exchangeable:
        swapped = jnp.where(
            groups == dissolved, other, jnp.where(groups == other, dissolved, groups)
        )
        child = jnp.where(luck.variant > 1 - SWAP, swapped, child)
    return jnp.where(fresh, jnp.where(founders, label, UNPLACED), child)


def _founders(
    problem: Problem, label: Array, fresh: Array, luck: Luck, G: int, active: Array
) -> Array:
    """Which units found the group of their ``label``: those with the lowest lots."""
    lot = jnp.where(problem.counted, luck.units, np.inf)
    own = label[None] == lax.iota(np.int32, G)[:, None]
    first = looked_up(jnp.where(own, lot[None], np.inf).min(1), label)
    share = MORE_FOUNDERS * luck.extent**2 / problem.size.astype(np.float32)
    afresh = jnp.where(luck.variant < HALF_PLACED, 0.5, share * active)
    anew = jnp.where(luck.variant < LEFT_EMPTY, -1, share)
    return problem.counted & (lot <= first + jnp.where(fresh, afresh, anew))
