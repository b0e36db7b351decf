"""The Classifier-Lasso for binary and count outcomes (Su, Shi and Phillips 2016).

    E[y_it] = F(x_it′β_i + η_i (+ offset_it)),    β_i one of G centres

Unit slopes and centres minimise (1/NT) Σ_i D_i(β_i) + (κ/N) Σ_i Π_g ‖β_i − centre_g‖. D_i is the
unit's deviance with its effect profiled out, to second order around the slopes of its group in the
partition of greatest likelihood: so a unit whose own slopes would be infinite does no harm. Each
unit joins its nearest centre, and maximum likelihood within the groups gives the post-lasso slopes.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core import classo
from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.fit import Status, bit_if, groups_in_use, pytree, tuning_status
from gpdm_jax.core.jackknife import wants_jackknife
from gpdm_jax.core.linalg import divide, matvec
from gpdm_jax.core.moments import own_terms, with_shared
from gpdm_jax.core.panel import Panel
from gpdm_jax.core.search import Search, search_with
from gpdm_jax.core.transforms import pure
from gpdm_jax.core.unit_losses import Units, units_of
from gpdm_jax.estimators.likelihood.design import Form, Rows, rows_of
from gpdm_jax.estimators.likelihood.fit import LikelihoodFit, fit_given_groups, in_order
from gpdm_jax.estimators.likelihood.grouped import STATIC, form_of
from gpdm_jax.estimators.likelihood.search import find_groups
from gpdm_jax.estimators.likelihood.separation import without


@pytree
class ClassoLikelihoodFit(LikelihoodFit):
    """A `LikelihoodFit` whose ``beta`` are the post-lasso slopes, with the penalised objective.

    Attributes:
        b: The penalised unit slopes, shape (N, K). A fused unit's equal its centre exactly.
        centres: The penalised centres, shape (G, K).
        kappa: The penalty, as given or as chosen.
    """

    b: Array
    centres: Array
    kappa: Array

    labelled = {"groups": (*LikelihoodFit.labelled["groups"], "centres")}  # noqa: RUF012


@pure(*STATIC)
def classo_likelihood(
    panel: Panel,
    G: int,
    *,
    key: Array | None = None,
    family: str = "logit",
    offset: Array | None = None,
    kappa: Array | float | None = None,
    heterogeneous_beta: bool | tuple[int, ...] = True,
    time_effects: str | bool = False,
    bias_correction: str | None = None,
    groups: Array | None = None,
    active: Array | int | None = None,
    min_group_size: Array | float | None = None,
    search: Search | None = None,
) -> ClassoLikelihoodFit:
    """Fit the Classifier-Lasso to a logit, probit or Poisson model with unit effects.

    The arguments are those of `grouped_likelihood`, and ``kappa`` is the penalty. By default it is
    just above the least that fuses every unit to its group in the partition of greatest likelihood.
    """
    search, debias = search_with(search, min_group_size), wants_jackknife(bias_correction)
    form = form_of(panel, family, heterogeneous_beta, True, time_effects)
    check_panel("classo_likelihood", panel)
    cells, rows = rows_of(panel, form, offset)
    own, used = own_terms(form.spec.common, cells.shape[2]), groups_in_use(G, active)
    classo.check_regressors(len(own))
    partition = find_groups(rows, form, G, key, search, groups, active)
    moving = kappa is not None and groups is None

    def fitted(labels: Array, debias: bool) -> LikelihoodFit:
        given = partition._replace(groups=labels)
        return fit_given_groups(cells, rows, form, given, G, active, debias, search.max_iter)

    fit = fitted(partition.groups, debias and not moving)
    units, centres, found = _expanded(rows, form, fit), fit.uncorrected[:, own], fit.groups
    if moving:
        centres, found = classo.in_order(centres, found, used)
    lasso = classo.minimised(units, centres, found, used, kappa, search if moving else None)
    status = tuning_status(lasso.kappa)
    if moving:
        status |= bit_if(Status.ITERATION_LIMIT, ~(lasso.converged & fit.converged))
        fit = fitted(lasso.groups, debias)
    b, centres = (
        with_shared(a, fit.uncorrected, form.spec.common) for a in (lasso.b, lasso.centres)
    )
    fit = dataclasses.replace(fit, objective=lasso.objective, status=fit.status | status)
    whole = ClassoLikelihoodFit(**vars(fit), b=b, centres=centres, kappa=lasso.kappa)
    return whole if groups is not None else in_order(whole, cells, form.spec.common)


def _expanded(rows: Rows, form: Form, fit: LikelihoodFit) -> Units:
    """Each unit's deviance for a period as a quadratic in its own slopes, around the fit."""
    own, kept = own_terms(form.spec.common, len(rows.x)), without(rows, fit.separated.T)
    loss, score, h = kept.terms(form.family, fit.index.T - rows.offset)
    x, centre = rows.x[own], fit.uncorrected[:, own].T[:, fit.groups]
    x = x - divide(jnp.sum(x * h[None], 1), h.sum(0)[None])[:, None]
    curvature = jnp.sum(x[:, None] * x[None] * h[None, None], 2)
    gradient = jnp.sum(x * score[None], 1)
    cross = gradient + matvec(curvature, centre)
    at_zero = loss.sum(0) + jnp.sum(centre * (gradient + cross), 0)
    top = jnp.concatenate([at_zero[None], cross])[None]
    gram = jnp.concatenate([top, jnp.concatenate([cross[:, None], curvature], 1)])
    periods = jnp.sum(rows.weights * rows.mass.sum(0)) / rows.weights.sum()
    return units_of(gram / periods, rows.weights)
