"""From the fused lasso's unit slopes to groups, for each λ of a path (Mehrabani 2023)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.devices import Devices, by_rows
from gpdm_jax.core.implicit import iterate
from gpdm_jax.core.linalg import divide, einsum, norm, solve
from gpdm_jax.core.moments import slopes_from
from gpdm_jax.core.panel import membership
from gpdm_jax.core.unit_losses import Units, units_of
from gpdm_jax.core.within import Within
from gpdm_jax.estimators.fused import admm
from gpdm_jax.estimators.fused.distinct import on_distinct_units
from gpdm_jax.estimators.fused.memory import check_pairs
from gpdm_jax.estimators.fused.pairs import Iterate, Losses, gaps, lengths, over_partners, typical

# The automatic grid spans about four decades, so neighbours differ by a factor of about 1.4.
GRID_SIZE = 30
# The papers' distance within which two units are one group.
TOL_GROUP = 1e-3
# Slopes within this multiple of the solver's tolerance are equal for all that it can tell.
RESOLUTION = 10


class Settings(NamedTuple):
    """The settings that both fused estimators document. None asks for the default."""

    lam: Array | float | None
    G: Array | int | None
    kappa: Array | float
    min_group_frac: Array | float
    tol_group: Array | float | None
    varrho: Array | float
    max_iter: Array | int
    tol_convergence: Array | float
    position: Array | int | None = None


class Solver(NamedTuple):
    """Where the pairs are solved: in what floating type, and on which devices."""

    dtype: str | None = None
    devices: Devices = None


class LambdaPath(NamedTuple):
    """The fits at L values of λ, in ascending order.

    Attributes:
        lam: Shape (L,), as are the next five.
        G: The number of groups.
        msr: The mean squared residual of the post-lasso fit.
        criterion: The information criterion.
        iterations: How many the solver took.
        converged: Whether it met its tolerance.
        b: The penalised unit coefficients, shape (L, N, K).
        groups: Each unit's group, shape (L, N).
        clusters: How many groups the penalty left, before those under the floor were dissolved.
        moved: How many units those had.
    """

    lam: Array
    G: Array
    msr: Array
    criterion: Array
    iterations: Array
    converged: Array
    b: Array
    groups: Array | None = None
    clusters: Array | None = None
    moved: Array | None = None


class Choice(NamedTuple):
    """The path, the position on it with the least criterion, and there the groups (N,), numbered
    from the largest, their slopes (N, K) and the penalised objective."""

    path: LambdaPath
    position: Array
    groups: Array
    beta: Array
    objective: Array


def _own_slopes(units: Units, pooled: Array) -> Array:
    """Each unit's unpenalised slopes (K, N); where its data leave a choice, the nearest to the
    ``pooled`` slopes (K, 1)."""

    def newton(slopes: Array) -> Array:
        rotated = einsum("abn,an->bn", units.eigenvectors, units.pull(slopes))
        return slopes + einsum("abn,bn->an", units.eigenvectors, divide(rotated, units.eigenvalues))

    # The second step refines the first, and carries the exact derivative.
    return newton(jax.lax.stop_gradient(newton(pooled)))


def follow_path(
    within: Within,
    settings: Settings,
    criterion: Callable[[Array, Array], Array],
    scales: Array,
    debias: bool,
    anchor: Array | None,
    solver: Solver,
) -> Choice:
    """Solve for each λ from the solution before it, and choose among the post-lasso fits.

    Args:
        within: The data.
        settings: The estimator's settings.
        criterion: The information criterion, from the mean squared residual and G.
        scales: What each coefficient is multiplied by inside the penalty, shape (K,).
        debias: Whether the post-lasso slopes are jackknifed.
        anchor: Curvature (K, K, N) that draws the fits behind the weights to the pooled one.
        solver: Where the pairs are solved.
    """
    N, _, K = within.cells.shape
    dtype, weights = scales.dtype, within.cells.weights
    check_pairs(N, K, jnp.dtype(solver.dtype or dtype), solver.devices)
    columns = jnp.concatenate([jnp.ones(1, dtype), scales])
    gram = within.grams() / (within.size * columns[:, None, None] * columns[None, :, None])
    live = units_of(gram, weights)
    within, units, scales = jax.lax.stop_gradient((within, live, scales))
    pooled = slopes_from(einsum("abn,n->ab", units.gram, units.weights)[..., None], False)[0]
    own = _own_slopes(live, pooled)
    losses = _centred(units, jax.lax.stop_gradient(own), pooled)
    tol = admm.reachable(settings.tol_convergence, jnp.dtype(solver.dtype or dtype))
    resolution = RESOLUTION * tol.astype(dtype) * losses.spread
    tol_group = settings.tol_group
    if tol_group is None:
        tol_group = TOL_GROUP * jnp.minimum(losses.spread, 1)
    if anchor is not None:
        anchor = anchor / (within.size * scales[:, None, None] * scales[None, :, None])
        own = pooled + solve(gram[1:, 1:] + anchor, live.pull(pooled)[:, None])[0][:, 0]
    adaptive = _adaptive_weights(own, settings.kappa, losses.spread)
    # The papers' objective is twice the solver's, and has λ/N where the solver has t.
    strength = by_rows(jax.lax.stop_gradient(adaptive / (2 * weights.sum())), solver.devices)
    if settings.lam is None:
        grid = _grid(losses, jax.lax.stop_gradient(own), strength, resolution)
    else:
        grid = jnp.sort(jnp.asarray(settings.lam, dtype).ravel())

    def solved(losses: Losses, strength: Array, wanted: Array) -> tuple[Array, Array, Array]:
        # In these units the solver's numbers are near one, whatever its type.
        length, bend = losses.spread, typical(losses.curvature, losses.weights)
        coarse = losses._replace(
            own=losses.own / length,
            eigenvalues=losses.eigenvalues / bend,
            spread=jnp.ones_like(length),
        )
        coarse = jax.tree.map(lambda a: a.astype(tol.dtype), coarse)
        start = admm.unfused(coarse)
        start = start._replace(forces=by_rows(start.forces, solver.devices))
        varrho = jnp.asarray(settings.varrho, tol.dtype)
        limit = jnp.where(wanted, jnp.int32(settings.max_iter), 0)

        def advance(point: Iterate, lam: Array) -> tuple[Iterate, tuple]:
            thresholds = jnp.minimum(
                lam * strength / (length * bend), float(jnp.finfo(tol.dtype).max) ** 0.75
            )
            thresholds = by_rows(thresholds.astype(tol.dtype), solver.devices)
            point, iterations, done = admm.minimise(coarse, thresholds, point, varrho, tol, limit)
            return point, (point.beta.astype(dtype) * length, iterations, done)

        return jax.lax.scan(advance, start, penalties)[1]

    def grouped(solution: tuple[Array, Array, Array, Array]) -> tuple[LambdaPath, Array]:
        lam, slopes, iterations, done = solution
        linked = lengths(gaps(slopes)) <= jnp.maximum(tol_group, resolution)
        groups, G, clusters = _large_groups(linked, units.weights, settings.min_group_frac)
        if settings.G is not None:
            G = jnp.minimum(G, jnp.asarray(settings.G, jnp.int32))
        moved = ((groups >= G) & (units.weights > 0)).sum(dtype=jnp.int32)
        cores = within.slopes(membership(groups, N, units.weights))[0]
        groups = reassigned(groups, G, units.losses(cores * scales[None]))
        beta = within.slopes(membership(groups, N, units.weights), debias)[0]
        msr = within.mean_square(beta[groups])
        b = (slopes + pooled).T / scales[None]
        row = LambdaPath(
            lam, G, msr, criterion(msr, G), iterations, done, b, groups, clusters, moved
        )
        return row, beta

    penalties = jax.lax.stop_gradient(grid)
    solutions = on_distinct_units(solved, units, losses, strength, penalties)
    path, beta = jax.lax.stop_gradient(jax.lax.map(grouped, (penalties, *solutions)))
    enough = True if settings.G is None else path.G.max() == path.G
    position = _middle_of_best(jnp.where(enough, path.criterion, jnp.inf))
    position = position if settings.position is None else jnp.asarray(settings.position, jnp.int32)
    b = (path.b[position] * scales[None]).T
    objective = _objective(live, b, grid[position] * adaptive, resolution)
    return Choice(path, position, path.groups[position], beta[position], objective)


def reassigned(groups: Array, G: Array | int, losses: Array) -> Array:
    """The groups, with units of those from G on moved to the least of their (·, N) losses."""
    kept = jnp.arange(len(losses), dtype=jnp.int32)[:, None] < G
    best = jnp.argmin(jnp.where(kept, losses, jnp.inf), 0).astype(jnp.int32)
    return jnp.where(groups < G, groups, best)


def _centred(units: Units, own: Array, pooled: Array) -> Losses:
    """The losses around the pooled slopes, so that tolerances refer to gaps between units."""
    size = typical(lengths(own), units.weights)
    # Where all units agree, the differences are rounding error and no measure of anything.
    least = float(jnp.finfo(own.dtype).eps) ** 0.5 * size
    spread = typical(jnp.maximum(lengths(own - pooled), least), units.weights)
    return Losses(own - pooled, units.eigenvalues, units.eigenvectors, units.weights, spread)


def _adaptive_weights(own: Array, kappa: Array | float, spread: Array) -> Array:
    """‖β̂ᵢ − β̂ⱼ‖^(−κ), shape (N, N). Identical units get a weight that is huge but finite."""
    limits = jnp.finfo(own.dtype)
    distances = jnp.maximum(norm(gaps(own)), float(limits.eps) * spread)
    logs = -jnp.asarray(kappa, own.dtype) * jnp.log(distances)
    weights = jnp.exp(jnp.minimum(logs, 0.75 * jnp.log(limits.max)))
    return jnp.where(jnp.eye(own.shape[1], dtype=bool), 0, weights)


def _grid(losses: Losses, own: Array, strength: Array, resolution: Array) -> Array:
    """Zero, then equal ratios from where near neighbours start to fuse to where all units must."""
    weights, distances = losses.weights, lengths(gaps(own))
    counted = (distances > resolution) & (weights > 0)[None] & (weights > 0)[:, None]
    nearest = jnp.where(counted, distances, jnp.inf).min(1)
    pull = over_partners(jnp.where(counted, strength, 0), weights)
    low = typical(divide(losses.curvature * nearest / 2, pull), weights)
    # The forces (gⱼ − gᵢ)/N hold every unit at the pooled slopes, if the thresholds allow them.
    gradients = losses.unrotated(losses.gradient(jnp.zeros_like(losses.own)))
    needed = divide(lengths(gaps(gradients)) / weights.sum(), strength)
    high = jnp.where(counted, needed, 0).max()
    high = jnp.where(high > 0, high, 1)
    ratios = jnp.linspace(1, 0, GRID_SIZE - 1, dtype=high.dtype)
    return jnp.pad(high * jnp.minimum(low / high, 0.1) ** ratios, (1, 0))


def _large_groups(
    linked: Array, weights: Array, least: Array | float
) -> tuple[Array, Array, Array]:
    """Connected components numbered from the largest, how many hold the share ``least``, and all.

    If none is that large, all of them count. A unit of weight zero links nothing.
    """
    N = len(weights)
    units = jnp.arange(N, dtype=jnp.int32)
    linked = linked & (weights > 0)[:, None] & (weights > 0)[None]

    def spread(roots: Array) -> tuple[Array, Array]:
        lowest = jnp.minimum(jnp.where(linked, roots[None], N).min(1), roots)
        return lowest[lowest], (lowest == roots).all()

    roots = iterate(spread, units, N)[0]
    sizes = jnp.zeros_like(weights).at[roots].add(weights)
    # The slack keeps a group of exactly the least size, whichever way the product rounds.
    large = (sizes > 0) & (sizes >= (1 - 1e-6) * least * weights.sum())
    G = jnp.where(large.any(), large, sizes > 0).sum(dtype=jnp.int32)
    rank = jnp.zeros_like(units).at[jnp.argsort(-sizes)].set(units)
    return rank[roots], G, (sizes > 0).sum(dtype=jnp.int32)


def _middle_of_best(criterion: Array) -> Array:
    """A run of λ gives the same groups. Its middle is the one likeliest to give them again."""
    least = criterion.min()
    best = criterion <= least + 16 * float(jnp.finfo(least.dtype).eps) * jnp.abs(least)
    best = best | (criterion == least)
    return jnp.argmax(2 * jnp.cumsum(best) >= best.sum()).astype(jnp.int32)


def _objective(units: Units, b: Array, penalties: Array, resolution: Array) -> Array:
    """The papers' objective at (K, N) slopes. Holding them fixed gives its exact derivative."""
    loss = units.own_losses(b)
    distances = lengths(gaps(b))
    pairs = jnp.where(distances > resolution, penalties * distances, 0)
    penalty = over_partners(pairs, units.weights) / (2 * units.weights.sum())
    return jnp.sum(units.weights * (loss + penalty))
