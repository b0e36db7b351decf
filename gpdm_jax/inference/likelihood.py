"""The pure functions that a logit, probit or Poisson fit needs afterwards."""

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.moments import common_of
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.core.specification import Specification
from gpdm_jax.estimators.likelihood.design import Coefficients, Form, Rows, rows_of
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.likelihood.fit import LikelihoodFit, in_order
from gpdm_jax.estimators.likelihood.grouped import form_of
from gpdm_jax.estimators.likelihood.influence import unit_variances, variances
from gpdm_jax.estimators.likelihood.search import unit_costs
from gpdm_jax.inference.clusters import Clusters

# A new unit's effect starts from nothing, where the search's starts from the step before.
PROFILE_STEPS = 50


def ordered(fit: LikelihoodFit, panel: Panel, heterogeneous_beta: bool | tuple) -> LikelihoodFit:
    """The fit with its groups in the order of estimated ones."""
    cells = cells_of(panel)
    return in_order(fit, cells, common_of(heterogeneous_beta, cells.shape[2]))


def information(family: str, y: Array, index: Array) -> Array:
    """Each row's weight in the working regression."""
    return FAMILIES[family].terms(y, index).information


def path_variances(fit: LikelihoodFit, panel: Panel, settings: tuple, clusters: Clusters) -> Array:
    """Clustered variances of the fit's ``alpha``, without a small-sample factor."""
    form = form_of(panel, *settings)
    rows = rows_of(panel, form, None)[1]
    return variances(fit, rows, form, lambda m: clusters.variances(m[..., None])[0])


def unit_errors(fit: LikelihoodFit, panel: Panel, settings: tuple, slopes: Array) -> Array:
    """Errors of the unit effects, shape (N,), given each group's slopes' covariance."""
    form = form_of(panel, *settings)
    return jnp.sqrt(unit_variances(fit, rows_of(panel, form, None)[1], form, slopes))


def mean(family: str, index: Array) -> Array:
    """The expected outcome at an index."""
    return FAMILIES[family].mean(index)


def costs(
    family: str,
    entity_effects: bool,
    y: Array,
    x: Array,
    weights: Array,
    offset: Array,
    beta: Array,
    paths: Array,
) -> Array:
    """New units' deviances (n, G), from (n, S) arrays, slopes (G, K) and time effects (G, S)."""
    form = Form(FAMILIES[family], Specification(False, entity_effects, "group"))
    mass, zeros = weights.T, jnp.zeros(len(y), y.dtype)
    best = form.family.best_loss(y.T)
    rows = Rows(y.T, x.T, mass, offset.T, best, zeros + 1, zeros[None], zeros)
    eta = jnp.zeros((len(beta), len(y)), y.dtype)
    if entity_effects:
        totals = einsum("gk,ksn,sn->gn", beta, rows.x, mass) + rows.offset.sum(0)[None]
        eta = -divide(totals, mass.sum(0)[None])
    at = Coefficients(beta.T, paths.T, zeros)
    return unit_costs(rows, form, at, eta, mass[None], PROFILE_STEPS)[0].T
