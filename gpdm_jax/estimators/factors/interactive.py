"""Common factors beside unit and time effects: their exact fit and its bias.

A unit effect is a loading on a factor that is fixed at one, and a time effect is a factor whose
loadings are fixed at one. Treating them so is exact in unbalanced panels, where demeaning is not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.gauss_newton import Step
from gpdm_jax.core.group_effects import project_effects
from gpdm_jax.core.linalg import einsum, solve, solve_each
from gpdm_jax.core.moments import (
    pooled_gram,
    residuals,
)
from gpdm_jax.core.panel import Cells
from gpdm_jax.estimators.factors.projection import (
    factor_directions,
    one_block,
    remove_factors,
    unit_factors,
)


class Additive(NamedTuple):
    """Which additive effects the model has."""

    entity: bool
    time: bool


class Point(NamedTuple):
    """Slopes (K,), factors (T, R) and time effects (T,). Loadings are concentrated out."""

    beta: Array
    factors: Array
    xi: Array


class Linearised(NamedTuple):
    """The model at a point. Beside the R factors or loadings, a last column holds the constant.

    Attributes:
        step: The Gauss–Newton step from the point.
        resid: Shape (N, T).
        loadings: Loadings, then unit effects, shape (N, R + 1).
        regressors: The regressors with all effects projected out, shape (N, T, K).
        identified: Which slopes the data determine, shape (K,).
        paths: The regressors' coefficients on the loadings by period, shape (T, R + 1, K).
    """

    step: Step
    resid: Array
    loadings: Array
    regressors: Array
    identified: Array
    paths: Array


def without_additive(cells: Cells, additive: Additive) -> Cells:
    """The cells with the additive effects projected out of every variable."""
    if additive.time:
        everyone = jnp.zeros(cells.shape[0], jnp.int32)
        return cells._replace(z=project_effects(cells, everyone, 1, additive.entity).projected)
    return cells.demeaned() if additive.entity else cells


def _with_constant(columns: Array, present: bool) -> Array:
    """(·, R) columns and one more: ones, or zeros that regressions pass over."""
    return jnp.concatenate([columns, jnp.full((len(columns), 1), present, columns.dtype)], 1)


def linearise(point: Point, data: tuple[Cells, Array], additive: Additive) -> Linearised:
    """The model at ``point``. ``data`` is the cells, and each regressor's raw sum of squares."""
    (cells, before), R = data, point.factors.shape[1]
    model = one_block(cells, R + 1)
    own, dual = unit_factors(model, _with_constant(point.factors, additive.entity)[None])
    outcome = residuals(cells.z, point.beta[None]) - cells.scaled(point.xi[None])
    z = jnp.concatenate([outcome[..., None], cells.z[..., 1:]], 2)
    free, coefficients = remove_factors(z, own, dual)
    resid, loadings = free[..., 0], coefficients[..., 0]

    carriers = _with_constant(loadings[:, :R], additive.time)
    projected, (paths,) = factor_directions(model, free, own, dual, carriers)
    gram = pooled_gram(projected, cells.weights)
    change, identified = solve(gram[1:, 1:], gram[1:, :1], before)
    change = change[:, 0]
    fall = cells.total((resid - residuals(projected, change[None])) ** 2)
    towards = point._replace(factors=point.factors + paths[:, :R, 0], xi=point.xi + paths[:, R, 0])
    step = Step(shifted(towards, change, paths[..., 1:]), cells.total(resid**2), fall)
    return Linearised(step, resid, loadings, projected[..., 1:], identified, paths[..., 1:])


def shifted(point: Point, change: Array, paths: Array) -> Point:
    """The point with its slopes changed, and the factors and time effects that follow them."""
    move = einsum("trk,k->tr", paths, change)
    return Point(point.beta + change, point.factors - move[:, :-1], point.xi - move[:, -1])


def slope_bias(
    cells: Cells, point: Point, here: Linearised, additive: Additive, lags: Array | int
) -> Array:
    """The estimated bias of the least-squares slopes, of order 1/N + 1/T, shape (K,).

    The errors in the estimated factors and loadings are correlated with the residuals. In a
    balanced panel the first two terms are B and C of Bai (2009), and the third is the term for
    predetermined regressors of Moon and Weidner (2017). Here each projection runs over the
    observed cells. Errors up to ``lags`` periods apart may be correlated.
    """
    T, R = point.factors.shape
    weights, resid = cells.weights, here.resid
    factors = _with_constant(point.factors, additive.entity)
    own, dual = unit_factors(one_block(cells, R + 1), factors[None])
    carriers = _with_constant(here.loadings[:, :R], additive.time)
    seen = cells.masked(jnp.broadcast_to(carriers[:, None], (len(carriers), T, R + 1)))
    squares = einsum("ntr,ntq,n->trq", seen, seen, weights)
    identity = jnp.broadcast_to(jnp.eye(R + 1, dtype=resid.dtype), squares.shape)
    pull = einsum("ntr,trq->ntq", seen, solve_each(squares, identity))

    # Variances that differ by unit reach the slopes through the factors' errors.
    across = resid[..., None] ** 2 * pull[..., :R]
    across -= einsum("ntq,tqr->ntr", seen, einsum("ntq,ntr,n->tqr", pull, across, weights))
    rest = cells.z[..., 1:] - einsum("ntr,trk->ntk", seen, here.paths)
    exposure = einsum("ntr,ntk->nrk", dual[..., :R], rest)
    score = einsum("nr,nrk,n->k", across.sum(1), exposure, weights)

    # Variances that differ by period, and serial correlation, do so through the loadings' errors.
    ahead = jnp.arange(T)[:, None] - jnp.arange(T)[None]
    near = (jnp.abs(ahead) <= lags).astype(resid.dtype)
    errors = resid[..., None] * dual
    along = resid[..., None] * einsum("ts,nsr->ntr", near, errors[..., :R])
    score += einsum("ntr,trk,n->k", remove_factors(along, own, dual)[0], here.paths[:, :R], weights)

    past = jnp.sum(own * einsum("ts,nsr->ntr", jnp.where(ahead > 0, near, 0), errors), 2)
    weighted = weights[:, None, None] * here.regressors
    score += einsum("nt,ntk->k", past, weighted)
    kept = here.identified[:, None] & here.identified[None]
    gram = jnp.where(kept, einsum("nta,ntb->ab", weighted, here.regressors), 0)
    return -solve(gram, score[:, None])[0][:, 0]
