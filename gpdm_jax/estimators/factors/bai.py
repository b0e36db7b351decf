"""Interactive fixed effects (Bai 2009).

    y_it = x_it′β + f_t′λ_i (+ η_i) (+ ξ_t) + ε_it

Slopes, factors and loadings minimise the sum of squared residuals. That objective has local
minima, so the search starts the slopes from several places.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.checks import whole
from gpdm_jax.core.fit import Fit, groups_in_use, pytree, status_of
from gpdm_jax.core.gauss_newton import gauss_newton
from gpdm_jax.core.group_effects import project_effects
from gpdm_jax.core.linalg import einsum
from gpdm_jax.core.moments import residuals
from gpdm_jax.core.panel import Cells, Panel, cells_of
from gpdm_jax.core.search import Partition, Search, find_partition
from gpdm_jax.core.transforms import pure
from gpdm_jax.estimators.factors.interactive import (
    Additive,
    Point,
    linearise,
    shifted,
    slope_bias,
    without_additive,
)
from gpdm_jax.estimators.factors.interactive_search import interactive_problem, sharpened
from gpdm_jax.estimators.factors.projection import one_block
from gpdm_jax.estimators.factors.rotation import normalise, orthonormal
from gpdm_jax.exceptions import InputError, check_choice


@pytree
class BaiFit(Fit):
    """A `Fit` with one group, so that ``beta`` has shape (1, K).

    Attributes:
        factors: Shape (T, R), with F′F/T = I. With unit effects each averages zero.
        loadings: Shape (N, R), with Λ′Λ diagonal and descending. With time effects each
            averages zero.
        eta: Unit effects, shape (N,); zeros without them.
        xi: Time effects, shape (T,); zeros without them. With unit effects they average zero.
    """

    factors: Array
    loadings: Array
    eta: Array
    xi: Array


@pure("R", "entity_effects", "time_effects", "bias_correction")
def bai(
    panel: Panel,
    R: int = 1,
    *,
    key: Array | None = None,
    entity_effects: bool = False,
    time_effects: bool = False,
    bias_correction: str | None = None,
    bias_lags: Array | int = 0,
    active_factors: Array | int | None = None,
    search: Search | None = None,
    start: BaiFit | None = None,
) -> BaiFit:
    """Fit common slopes and R factors, on which each unit has loadings of its own.

    Args:
        panel: The data.
        R: The number of factors, which may be zero.
        key: The search's random key; seed 0 by default.
        entity_effects: Whether each unit has an additive effect as well.
        time_effects: Whether each period has one.
        bias_correction: "analytical" to remove the bias of order 1/N + 1/T. The objective stays
            the least-squares minimum; all else is at the corrected slopes.
        bias_lags: For the correction, how many periods an error stays correlated with later
            errors or regressors. Zero allows for heteroskedasticity alone.
        active_factors: Use only this many of the R factors. It may be traced.
        search: Settings of the search.
        start: A fit to the same units, as under other weights. With it there is no search, and the
            minimum is the one next to that fit.
    """
    search, raw = search or Search(), cells_of(panel)
    check_panel("bai", panel)
    additive = Additive(entity_effects, time_effects)
    N, T, _ = raw.shape
    most = min(N - time_effects, T - entity_effects) - 1
    if whole("R", R, 0) > most:
        raise InputError(f"R must be from 0 to {most} for this {N} × {T} panel, not {R}.")
    if bias_correction is not None:
        check_choice("bias_correction", bias_correction, ("analytical",))

    cells = without_additive(raw, additive)
    in_use = groups_in_use(max(R, 1), R if active_factors is None else active_factors)
    if start is None:
        point, found = _searched(cells, in_use, additive, key, search)
    else:
        point, found = _continued(cells, in_use, additive, start), None

    # Rounding error grows with the variables' levels, but what the effects absorb is no variation.
    squares = einsum("ntc,n->c", cells.z**2, cells.weights)
    levels = jnp.finfo(squares.dtype).eps * einsum("ntc,n->c", raw.z**2, raw.weights)
    data = (cells, (squares + levels)[1:])
    point, _, converged = gauss_newton(
        lambda point, data: linearise(point, data, additive).step,
        point,
        data,
        squares[0],
        search.max_iter,
    )
    end = linearise(point, data, additive)
    objective, identified = end.step.objective, end.identified
    if bias_correction is not None:
        point = shifted(point, -slope_bias(cells, point, end, additive, bias_lags), end.paths)
        end = linearise(point, data, additive)

    beta = jnp.where(identified, point.beta, 0)[None]
    factors, loadings = _normalised(cells, point.factors, end.loadings[:, :-1], additive)
    common = raw.scaled(einsum("nr,tr->nt", loadings, factors))
    eta, xi = _additive_effects(raw, residuals(raw.z, beta) - common - end.resid, additive)
    count = in_use.sum().astype(beta.dtype)
    periods = (einsum("nt,n->t", raw.observed, raw.weights) > 0).sum().astype(beta.dtype)
    own = count + int(entity_effects)
    status = status_of(raw, raw.weights[None], None, identified[None], converged)
    if found is not None:
        status |= found.status(objective, squares[0], exact=False)
    return BaiFit(
        beta=beta,
        groups=jnp.zeros(N, jnp.int32),
        objective=objective,
        ssr=end.step.objective,
        resid=raw.unscaled(end.resid),
        status=status,
        identified=identified[None],
        regressors=end.regressors,
        group_parameters=((count + int(time_effects)) * jnp.maximum(periods - own, 0))[None],
        unit_parameters=jnp.minimum(own, raw.observed.sum(1)),
        margin=jnp.full(N, jnp.inf, beta.dtype),
        search=jax.tree.map(jnp.zeros_like, start.search) if start else found.report,  # type: ignore[union-attr]
        factors=factors[:, :R],
        loadings=loadings[:, :R],
        eta=eta,
        xi=xi,
    )


def _searched(
    cells: Cells, in_use: Array, additive: Additive, key: Array | None, search: Search
) -> tuple[Point, Partition]:
    """The best point that the search finds, and its account of that."""
    coarse, sizes = cells.coarse(search.dtype)
    problem = interactive_problem(coarse, in_use, additive)
    found = find_partition(
        problem, 1, key, dataclasses.replace(search, init=None, min_group_size=None)
    )
    is_reduced = len(problem.weights) < cells.shape[0]
    best = sharpened(problem, found.state) if is_reduced else found.state
    state, _, xi = jax.tree.map(lambda a: a.astype(cells.z.dtype), best)
    factors = jnp.where(in_use[None], orthonormal(state.factors).T, 0)
    point = Point(state.beta[:, 0] * sizes[0] / sizes[1:], factors, xi * sizes[0])
    return point, found.rescaled(sizes[0] ** 2)


def _continued(cells: Cells, in_use: Array, additive: Additive, start: BaiFit) -> Point:
    """The point of an earlier fit, with the time effects that go with it in these cells."""
    start = jax.lax.stop_gradient(start)
    room = ((0, 0), (0, len(in_use) - start.factors.shape[1]))
    common = cells.scaled(einsum("nr,tr->nt", start.loadings, start.factors))
    xi = _additive_effects(cells, residuals(cells.z, start.beta) - common, additive)[1]
    factors = orthonormal(jnp.pad(start.factors, room).T).T
    return Point(start.beta[0], jnp.where(in_use[None], factors, 0), xi)


def _normalised(
    cells: Cells, factors: Array, loadings: Array, additive: Additive
) -> tuple[Array, Array]:
    """Factors and loadings in the usual form, with the means that additive effects take removed."""
    if additive.entity:
        factors -= factors.mean(0, keepdims=True)
    if additive.time:
        loadings -= einsum("nr,n->r", loadings, cells.weights)[None] / cells.weights.sum()
    factors, loadings = normalise(one_block(cells, factors.shape[1]), factors[None], loadings)
    if additive.time:
        # Loadings that sum to zero cannot set the sign, so the factor's largest value does.
        flip = jnp.where(factors.max(1) < -factors.min(1), -1, 1).astype(factors.dtype)
        factors, loadings = factors * flip[:, None], loadings * flip
    return factors[0], loadings


def _additive_effects(cells: Cells, effects: Array, additive: Additive) -> tuple[Array, Array]:
    """Split (N, T) values into unit effects and time effects."""
    N, T, _ = cells.shape
    eta, xi = jnp.zeros(N, effects.dtype), jnp.zeros(T, effects.dtype)
    if additive.time:
        values, everyone = cells._replace(z=effects[..., None]), jnp.zeros(N, jnp.int32)
        xi = project_effects(values, everyone, 1, additive.entity).effects[0, :, 0]
    if additive.entity:
        eta = cells.unit_means((effects - cells.scaled(xi[None]))[..., None])[:, 0]
    return eta, xi
