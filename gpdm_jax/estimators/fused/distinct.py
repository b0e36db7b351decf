"""The fused lasso on its distinct units alone, which spares the pairs of the others.

Units without weight pull on none. Twins, whose own slopes are equal, have a threshold that no force
reaches and the same thresholds with all others, so they act as one unit with their summed losses.
Twins are common where regressors are binary.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide
from gpdm_jax.core.unit_losses import Units, units_of
from gpdm_jax.estimators.fused.pairs import Losses, gaps, lengths

# The smaller problem has room for this share of the units. A bootstrap sample has 63% of them.
SHARE = 0.75
# With fewer units, compiling a second solver takes longer than it saves.
FEWEST_UNITS = 100
# Own slopes within so many rounding errors are equal.
ROUNDING = 64

# From losses, their (N, N) thresholds at λ = 1 and whether to start at all: for each of L penalties
# the slopes (L, K, N), the iterations and whether they converged.
PathSolver = Callable[[Losses, Array, Array], tuple[Array, Array, Array]]


def on_distinct_units(
    solve: PathSolver, units: Units, losses: Losses, strength: Array, grid: Array
) -> tuple[Array, Array, Array]:
    """What ``solve`` gives for all units, from the distinct ones if those are few enough."""
    N, weights = len(losses.weights), losses.weights
    if N < FEWEST_UNITS:
        return solve(losses, strength, jnp.ones((), bool))
    leaders = _leaders(losses, jnp.where(grid > 0, grid, jnp.inf).min() * strength)
    leads = leaders == jnp.arange(N, dtype=jnp.int32)
    order = jnp.argsort(~leads)
    kept = order[: math.ceil(SHARE * N)]
    fits = leads.sum() <= len(kept)

    totals = jnp.zeros_like(weights).at[leaders].add(weights)[kept]
    grams = jnp.zeros_like(units.gram).at[..., leaders].add(units.gram * weights[None, None])
    merged = units_of(divide(grams[..., kept], totals[None, None]), totals)
    few = Losses(
        losses.own[:, kept], merged.eigenvalues, merged.eigenvectors, totals, losses.spread
    )
    # Under vmap a branch would run both solvers. This way the idle one takes no step.
    slopes, iterations, done = solve(few, strength[kept][:, kept], fits)
    every = solve(losses, strength, ~fits)
    return (
        jnp.where(fits, slopes[..., jnp.argsort(order)[leaders]], every[0]),
        jnp.where(fits, iterations, every[1]),
        jnp.where(fits, done, every[2]),
    )


def _leaders(losses: Losses, thresholds: Array) -> Array:
    """The unit that stands for each: its first twin, or if it has no weight the nearest one's."""
    eps, present = float(jnp.finfo(thresholds.dtype).eps), losses.weights > 0
    units = jnp.arange(len(present), dtype=jnp.int32)
    distances = jnp.where(present[None], lengths(gaps(losses.own)), jnp.inf)
    size = jnp.maximum(losses.spread, lengths(losses.own))
    equal = distances <= ROUNDING * eps * size[:, None]
    unbreakable = eps * thresholds >= losses.eigenvalues.max() * size.max()
    first = jnp.minimum(jnp.where(equal & unbreakable, units[None], len(units)).min(1), units)
    first = jnp.where(first[first] == first, first, units)
    return jnp.where(present, first, first[distances.argmin(1)])
