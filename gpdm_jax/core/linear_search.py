"""The search's view of the linear specification: one `Problem` for each kind of effects."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.absorbing import Levels, Projection, levels_of, without_unit_trends
from gpdm_jax.core.devices import Devices
from gpdm_jax.core.exchange import MOST_REGRESSORS
from gpdm_jax.core.group_effects import group_effects_problem, path_features, time_effects
from gpdm_jax.core.linalg import diagonal, einsum, solve_by_cholesky
from gpdm_jax.core.margins import squared_costs, with_derivative
from gpdm_jax.core.moments import (
    Common,
    group_grams,
    group_squares,
    residuals,
    shared_terms,
    slopes_from,
    tied_positions,
    tied_system,
    unit_grams,
    unpack,
)
from gpdm_jax.core.panel import Cells
from gpdm_jax.core.search import Partition, Problem, Search, find_partition
from gpdm_jax.core.specification import Specification, linear_fit, near_zero, own_effects
from gpdm_jax.core.unit_losses import informative, own_gains, slopes_problem

# The objective's error is of the order of this squared.
ABSORBING_TOL = 1e-5
# A step of the search takes so many conjugate gradients, from the effects of the step before.
ABSORBING_STEPS = 3
# A new start has placed only a few units, and takes so many. Both none and more find worse optima.
FOUNDING_STEPS = 1


def find_groups(
    cells: Cells,
    spec: Specification,
    G: int,
    key: Array | None,
    search: Search,
    groups: Array | None,
    active: Array | int | None,
) -> Partition:
    """The least-squares partition, with its margins and objective on the data's scale."""
    coarse, sizes = near_zero(cells, spec).coarse(search.dtype)
    problem = linear_problem(coarse, spec, search.unit_devices(cells.shape[0]))
    if groups is not None or G == 1:
        problem = problem._replace(start=None)

    def on_sample(units: Array, weights: Array) -> Problem:
        whole = coarse
        if coarse.absorbed is not None:
            # A sample has too few cells on each level, so it takes the effects of the pooled fit.
            whole = _net(coarse, spec, _pooled_effects(coarse, spec))
        return linear_problem(whole.of_units(units, weights), spec)

    found = find_partition(
        problem, G, key, search, groups=groups, active=active, on_sample=on_sample
    )
    found = found.rescaled(sizes[0] ** 2)
    costs = partial(_exact_costs, spec, G)
    margin = with_derivative(found.margin, found.groups, cells.weights, costs, cells, found.groups)
    return found._replace(margin=margin)


def _exact_costs(spec: Specification, G: int, cells: Cells, groups: Array) -> Array:
    """Each unit's cost in each group (G, N), by the exact fit and so with its derivative."""
    cells = near_zero(cells, spec)
    fit = linear_fit(cells, groups, G, spec)
    # This outcome is net of the absorbed effects, and of the units' own.
    y = fit.resid + jnp.sum(cells.z[..., 1:] * fit.beta[groups][:, None], 2)
    cells = cells._replace(z=cells.z.at[..., 0].set(y + cells.scaled(fit.alpha[groups])))
    constant = jnp.ones((1, 1, int(spec.entity_effects)), y.dtype)
    return squared_costs(cells, fit.beta, fit.alpha, constant)


def linear_problem(cells: Cells, spec: Specification, devices: Devices = None) -> Problem:
    """The problem of cells that are `near_zero`."""
    if cells.absorbed is not None:
        return _absorbing_problem(cells, spec, devices)
    if spec.time_effects == "group":
        return group_effects_problem(cells, spec.common, spec.entity_effects, devices)
    common = spec.common
    if not spec.entity_effects:
        # The groups' intercepts are slopes on a constant.
        flags = (*shared_terms(common, cells.shape[2]), False)
        constant = cells.masked(jnp.ones_like(cells.z[..., :1]))
        cells = cells._replace(z=jnp.concatenate([cells.z, constant], 2))
        common = flags if any(flags) else False
    if spec.time_effects:
        return _common_time_problem(cells, common, spec.entity_effects, devices)
    return slopes_problem(unit_grams(cells.z), cells.weights, cells.shape[1], devices, common)


def _common_time_problem(
    cells: Cells, common: Common, entity_effects: bool, devices: Devices
) -> Problem:
    """y = x′β_g + ξ_t (+ ηᵢ). The path is regressed out of each group's totals by period."""
    (_, T, K), units = cells.shape, path_features(cells, entity_effects, devices)
    grams = unpack(units.moments.gram)

    def step(members: Array, _: None) -> tuple[Array, float, tuple[Array, Array]]:
        gram, sums, counts = units.sums(members)
        G = len(members)
        rows = jnp.concatenate([sums[0].sum(1)[None], jnp.moveaxis(sums[1:], 2, 0).reshape(-1, T)])
        everyone = (counts.sum(1, keepdims=True), members.sum(0, keepdims=True))
        paths = time_effects(rows[..., None], *everyone, cells, entity_effects)[..., 0]
        explained = einsum("at,bt->ab", rows[1:], paths)
        own = jnp.moveaxis(gram[1:], 2, 0)
        xx = own[:, :, None, 1:] * np.eye(G, dtype=gram.dtype)[:, None, :, None]
        xx = xx.reshape(G * K, G * K) - explained[:, 1:]
        xy = own[..., 0].reshape(-1, 1) - explained[:, :1]
        before = diagonal(gram)[1:].T.ravel()
        system = tied_system(xx, xy, before, common, G)
        beta = solve_by_cholesky(*system)[tied_positions(common, G, K)]
        path = paths[0] - jnp.sum(paths[1:] * beta, 0)
        costs = units.costs(beta.reshape(G, K).T, jnp.broadcast_to(path[:, None], (T, G)))
        return costs, 0.0, (path, _less_path(gram, jnp.sum(sums * path[None, :, None], 1)))

    def gains(members: Array, groups: Array, fit: tuple[Array, Array]) -> Array:
        # The path rests on all units, so it is held as it is.
        path, totals = fit
        net = _less_path(grams, einsum("t,tcn->cn", path, units.by_period))
        return own_gains(net, totals, cells.weights, groups, common)

    return Problem(
        step,
        cells.weights,
        cells.total(cells.z[..., 0] ** 2),
        T,
        leverage=min(1.0, K / T),
        gains=gains if K <= MOST_REGRESSORS else None,
        informative=informative(jnp.sum(cells.z**2, 1).T, common),
    )


def _less_path(grams: Array, products: Array) -> Array:
    """Z′Z (C, C, ...) with a path taken from the outcome, given the (C, ...) products with it.

    Only the first row's y′X is made right. A move's gain does not depend on y′y, and reads nothing
    below the diagonal.
    """
    first = np.eye(len(grams), 1, dtype=grams.dtype)[..., None]
    return grams - first * products[None]


def _shared_effects(cells: Cells, spec: Specification, members: Array) -> tuple[Levels, Projection]:
    """The levels of the shared effects, and what the rest of a membership's fit leaves."""
    groups, G = jnp.argmax(members, 0).astype(jnp.int32), len(members)
    part = cells._replace(weights=members.sum(0))
    levels = levels_of(part, spec.time_effects is True)
    assert levels is not None
    z, before = own_effects(part, groups, G, spec).projected, group_squares(cells.z, members)
    gram = group_grams(z, members)

    def rest(values: Array) -> Array:
        values = own_effects(part._replace(z=values[..., None]), groups, G, spec).projected
        cross = einsum("nk,gn->kg", jnp.sum(z[..., 1:] * values, 1), members)
        beta = slopes_from(gram.at[1:, 0].set(cross).at[0, 1:].set(cross), spec.common, before)[0]
        return residuals(z.at[..., :1].set(values), beta.T[groups])

    return levels, rest


def _pooled_effects(cells: Cells, spec: Specification) -> Array:
    """The shared effects of the fit with one group."""
    levels, rest = _shared_effects(cells, spec, cells.weights[None])
    tol = max(ABSORBING_TOL, float(jnp.finfo(cells.z.dtype).eps) ** 0.5)
    return levels.fitted(rest, cells.z[..., 0], tol, tangents=False)


def _net(cells: Cells, spec: Specification, effects: Array) -> Cells:
    """The cells with shared effects taken from the outcome."""
    levels = levels_of(cells, spec.time_effects is True)
    assert levels is not None
    shared = levels.spread(effects)[..., None]
    shared = cells.within(shared) if spec.entity_effects else shared
    return cells._replace(z=cells.z.at[..., :1].add(-shared), absorbed=None)


def _absorbing_problem(cells: Cells, spec: Specification, devices: Devices) -> Problem:
    """The shared effects are the state. A step moves them towards the joint fit, and is then that
    of the model without them."""
    inner = spec._replace(time_effects=spec.time_effects == "group" and "group")
    cells = without_unit_trends(cells) if spec.entity_effects else cells
    pooled = _pooled_effects(cells, spec)

    def held(effects: Array) -> Problem:
        return linear_problem(_net(cells, spec, effects), inner, devices)

    def step(members: Array, effects: Array) -> tuple[Array, Array | float, Array]:
        levels, rest = _shared_effects(cells, spec, members)
        is_whole = ((members.sum(0) > 0) | (cells.weights == 0)).all()
        steps = jnp.where(is_whole, ABSORBING_STEPS, FOUNDING_STEPS)
        effects = levels.improved(rest, cells.z[..., 0], effects, steps)
        costs, penalty, _ = held(effects).step(members, None)
        return costs, penalty, effects

    def gains(members: Array, groups: Array, effects: Array) -> Array:
        net = held(effects)
        assert net.gains is not None
        return net.gains(members, groups, net.step(members, None)[2])

    plain = linear_problem(cells._replace(absorbed=None), inner)
    return plain._replace(
        step=step,
        start=lambda _: pooled,
        gains=plain.gains and gains,
        with_slopes_held=None,
        loops=True,
    )
