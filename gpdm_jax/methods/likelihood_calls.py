"""The pure functions that the likelihood methods compile after a fit."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.moments import common_of
from gpdm_jax.core.panel import Panel, cells_of, membership
from gpdm_jax.core.specification import Specification
from gpdm_jax.estimators.likelihood.design import Coefficients, Form, Rows, rows_of
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.likelihood.fit import LikelihoodFit, in_order
from gpdm_jax.estimators.likelihood.grouped import form_of
from gpdm_jax.estimators.likelihood.influence import unit_variances, variances
from gpdm_jax.estimators.likelihood.search import unit_costs
from gpdm_jax.inference.clusters import cluster_counts, cluster_products, multiway_products
from gpdm_jax.inference.covariance import Covariance, covariance
from gpdm_jax.inference.criteria import parameter_count

# A new unit's effect starts from nothing, where the search's starts from the step before.
PROFILE_STEPS = 50


def ordered(fit: LikelihoodFit, panel: Panel, heterogeneous_beta: bool | tuple) -> LikelihoodFit:
    """The fit with its groups in the order of estimated ones."""
    cells = cells_of(panel)
    return in_order(fit, cells, common_of(heterogeneous_beta, cells.shape[2]))


def slope_covariance(fit: LikelihoodFit, panel: Panel, cov_type: str, **how: Any) -> Covariance:
    """The shared covariance, on the rows that had a say."""
    cells = cells_of(panel)
    mask = (cells.observed > 0) & (fit.separated == 0)
    weights = jnp.where(mask.any(1), cells.weights, 0)
    both = weights if panel.row_weights is None else (weights, panel.row_weights)
    # With a residual variance of one, "unadjusted" is the inverse of the information.
    spare = jnp.sum(weights * mask.sum(1)) - parameter_count(
        fit, weights, how["heterogeneous_beta"]
    )
    return covariance(
        replace(fit, ssr=spare), panel._replace(mask=mask, weights=both), cov_type, **how
    )


def member_errors(
    fit: LikelihoodFit, panel: Panel, settings: tuple, member: str, clusters: Array | None
) -> Array:
    """Errors of "marginal" or "alpha", by clusters of units (N,) or of cells (N, T, ways)."""
    form = form_of(panel, *settings)
    cells, rows = rows_of(panel, form, None)
    ones, ways = jnp.ones_like(cells.weights), clusters is not None and clusters.ndim == 3

    def variance(moves: Array) -> Array:
        if clusters is not None and ways:
            return multiway_products(moves[..., None], clusters, cells.observed)[0][0, 0]
        totals = moves.sum(1, keepdims=True)
        return cluster_products(totals, totals, ones, clusters)[0, 0]

    members = membership(fit.groups, len(fit.beta), ones)
    C = cluster_counts(members, None if ways else clusters)[:, None]
    found = variances(fit, cells, rows, form, member, variance) * divide(C, C - 1)
    return jnp.where(C > 1, jnp.sqrt(found), jnp.nan)


def unit_errors(fit: LikelihoodFit, panel: Panel, settings: tuple, cov: Covariance) -> Array:
    """Errors of the unit effects, shape (N,)."""
    form, (G, K) = form_of(panel, *settings), fit.beta.shape
    slopes = einsum("gkgl->gkl", cov.blocks.reshape(G, K, G, K))
    return jnp.sqrt(unit_variances(fit, rows_of(panel, form, None)[1], form, slopes))


def mean(family: str, index: Array) -> Array:
    """The expected outcome at an index."""
    return FAMILIES[family].mean(index)


def costs(
    family: str,
    entity_effects: bool,
    y: Array,
    x: Array,
    seen: Array,
    offset: Array,
    beta: Array,
    paths: Array,
) -> Array:
    """New units' deviances (n, G), from (n, S) arrays, slopes (G, K) and time effects (G, S)."""
    form = Form(FAMILIES[family], Specification(False, entity_effects, "group"))
    mass, zeros = seen.T.astype(y.dtype), jnp.zeros(len(y), y.dtype)
    best = form.family.best_loss(y.T)
    rows = Rows(y.T, x.T, mass, offset.T, best, zeros + 1, zeros[None], zeros)
    eta = jnp.zeros((len(beta), len(y)), y.dtype)
    if entity_effects:
        totals = einsum("gk,ksn,sn->gn", beta, rows.x, mass) + rows.offset.sum(0)[None]
        eta = -divide(totals, mass.sum(0)[None])
    at = Coefficients(beta.T, paths.T, zeros)
    return unit_costs(rows, form, at, eta, mass[None], PROFILE_STEPS)[0].T
