"""The exact fit of a factor model on given groups, by Gauss–Newton steps.

The loadings are concentrated out, and each step regresses the residuals on the directions in which
slopes and factors can move. That projection also gives the regressors that standard errors need.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.gauss_newton import Step, gauss_newton
from gpdm_jax.core.linalg import einsum
from gpdm_jax.core.moments import (
    Common,
    group_grams,
    group_squares,
    pool,
    pooled_gram,
    residuals,
    slopes_from,
    tied_slopes,
)
from gpdm_jax.core.panel import membership
from gpdm_jax.estimators.factors.projection import (
    FactorModel,
    factor_directions,
    remove_factors,
    unit_factors,
)
from gpdm_jax.estimators.factors.rotation import normalise


class FactorSolution(NamedTuple):
    """A fitted factor model, normalised so that F′F/T = I and Λ′Λ is diagonal and descending.

    Shapes: beta and identified (G, K); factors (B, T, R); loadings (N, R); resid (N, T).
    """

    beta: Array
    identified: Array
    factors: Array
    loadings: Array
    resid: Array
    regressors: Array
    converged: Array


class _Details(NamedTuple):
    """The fit at one point (β, F)."""

    identified: Array
    loadings: Array
    resid: Array
    regressors: Array


def _step(point: tuple[Array, Array], model: FactorModel, common: Common) -> Step:
    """One Gauss–Newton step from ``point`` = (β, F)."""
    beta, factors = point
    cells, groups, scad = model.cells, model.groups, model.scad
    (N, T, K), G = cells.shape, len(beta)
    own, dual = unit_factors(model, factors)
    z = jnp.concatenate([residuals(cells.z, beta[groups])[..., None], cells.z[..., 1:]], 2)
    free, coefficients = remove_factors(z, own, dual)
    resid, loadings = free[..., 0], coefficients[..., 0]
    members = membership(groups, G, cells.weights)
    before = group_squares(cells.z, members)

    # Factors that groups share tie their slopes together, so those are solved as one system.
    tied = len(model.in_use) < G and common is not True
    if tied:
        indicator = membership(groups, G, jnp.ones(N, z.dtype)).T
        stacked = (free[:, :, None, 1:] * indicator[:, None, :, None]).reshape(N, T, G * K)
        free = jnp.concatenate([free[..., :1], stacked], 2)
        before = before[1:].T.ravel()
    projected, moves = factor_directions(model, free, own, dual, loadings)
    if tied:
        gram = pooled_gram(projected, cells.weights)
        change, identified = (a.reshape(-1, 1) for a in tied_slopes(gram, before, common, G))
    else:
        gram = group_grams(projected, members)
        change, identified = slopes_from(gram, common, before)
    objective = cells.total(resid**2)
    if scad is not None:
        xx, xe = (pool(a, common is True) for a in (gram[1:, 1:], gram[1:, 0]))
        xy = xe + jnp.sum(xx * beta.T[None], 1)
        change = scad.minimise(xx, xy, beta.T, identified) - beta.T
        objective += scad.total(beta.T, common is True)

    by_block = change.T[: len(model.in_use)]
    move = moves[..., 0] - jnp.sum(moves[..., 1:] * by_block[:, None, None], 3)
    unit_change = jnp.broadcast_to(change.T, (N, G * K)) if tied else change.T[groups]
    moved = (beta + change.T.reshape(G, K), jnp.where(model.in_use[:, None], factors + move, 0))
    fall = cells.total((resid - residuals(projected, unit_change)) ** 2)
    regressors = projected[..., 1:].reshape(N, T, G, K) if tied else projected[..., 1:]
    details = _Details(identified.T.reshape(G, K), loadings, resid, regressors)
    return Step(moved, objective, fall, details)


def fit_factors(
    model: FactorModel, beta: Array, factors: Array, common: Common, max_iter: Array | int
) -> FactorSolution:
    """Minimise over slopes, factors and loadings, from slopes (G, K) and factors (B, T, R)."""
    cells = model.cells
    start = (beta.astype(cells.z.dtype), factors.astype(cells.z.dtype))
    (beta, factors), end, converged = gauss_newton(
        partial(_step, common=common), start, model, cells.total(cells.z[..., 0] ** 2), max_iter
    )
    factors, loadings = normalise(model, factors, end.loadings)
    beta = jnp.where(end.identified, beta, 0)
    return FactorSolution(
        beta, end.identified, factors, loadings, end.resid, end.regressors, converged
    )


def factor_parameters(model: FactorModel, G: int) -> tuple[Array, Array]:
    """The free factor parameters that each group bears (G,), and each unit's loadings (N,).

    R factors over T periods have R(T − R) once rotated. Groups bear shared ones by their size.
    """
    cells, B = model.cells, len(model.in_use)
    R = model.in_use.sum(1).astype(cells.z.dtype)
    seen = einsum("bn,nt->bt", membership(model.blocks, B, cells.weights), cells.observed)
    free = R * jnp.maximum((seen > 0).sum(1).astype(R.dtype) - R, 0)
    if B < G:
        free = free * membership(model.groups, G, cells.weights).sum(1) / cells.weights.sum()
    return free, R[model.blocks]
