"""The exact change in a sum of squares when one unit changes groups, and all slopes follow.

The sum of squares is the Schur complement of the groups' moments, and a move changes two groups'
moments by the unit's own. So each move takes one small elimination, written out entry by entry so
that all of them fuse into one pass.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.linalg import negligible, stored
from gpdm_jax.core.moments import Common, shared_terms

# The code grows with the cube of the regressors. With more, moves allow for a group's size alone.
MOST_REGRESSORS = 7

Triangle = dict[tuple[int, int], Array]


def _eliminated(moments: Triangle, terms: Sequence[int], floors: Array) -> Triangle:
    """The upper triangle that is left once ``terms`` are regressed out."""
    for k in terms:
        # A pivot that is negligible becomes infinite, so that its term takes nothing out.
        inverse = 1 / jnp.where(moments[k, k] > floors[k], moments[k, k], jnp.inf)
        column = {a + b - k: value for (a, b), value in moments.items() if k in (a, b)}
        moments = {
            (a, b): value - column[a] * column[b] * inverse
            for (a, b), value in moments.items()
            if k not in (a, b)
        }
    return moments


def move_gains(
    within: Array,
    own: Callable[[Any, Any], Array],
    change: Array,
    groups: Array,
    common: Common,
    before: Array,
) -> Array:
    """How far the sum of squares falls if a unit moves to a group, shape (G, N).

    Args:
        within: Each group's Z′Z net of its effects, shape (C, C, G).
        own: Entry (a, b) of each unit's Z′Z around each group's effects, shape (G or 1, N).
            Arrays of positions give a leading axis.
        change: The multiple of that which each group's Z′Z gains if the unit joins it, or in the
            unit's own group the negative multiple if it leaves, shape (G, N).
        groups: Each unit's group.
        common: Which slopes all groups share.
        before: The variables' sums of squares over all groups, shape (C,).
    """
    C, G = within.shape[1:]
    shared = shared_terms(common, C - 1)
    mine, pooled = ([k + 1 for k in range(C - 1) if shared[k] == side] for side in (False, True))
    floors = negligible(within.dtype) * before
    here = groups[None] == jnp.arange(G, dtype=groups.dtype)[:, None]
    pairs = [(a, b) for a in range(C) for b in range(a, C)]
    now = _eliminated({at: within[at][:, None] for at in pairs}, mine, floors)
    if mine:
        then = {at: within[at][:, None] + change * own(*at) for at in pairs}
        then = _eliminated(then, mine, floors)
        shift = stored(jnp.stack([then[at] - now[at] for at in now]))
    else:
        shift = stored(change[None] * own(*np.triu_indices(C)))
    leaving = jnp.where(here[None], shift, 0).sum(1, keepdims=True)
    if not pooled:
        return -(shift + leaving)[0]
    total = jnp.stack(list(now.values())).sum(1, keepdims=True)
    staying = _eliminated(dict(zip(now, total, strict=True)), pooled, floors)
    moved = _eliminated(dict(zip(now, total + shift + leaving, strict=True)), pooled, floors)
    return stored(staying[0, 0] - moved[0, 0])
