"""Grouped fixed effects for binary and count outcomes.

    E[y_it] = F(x_it′β_g + α_gt (+ η_i) (+ offset_it)),    g = the group of unit i

F is the logistic or the normal distribution function, or the exponential. The slopes, the effects
and the groups maximise the likelihood.
"""

from jax import Array

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.jackknife import wants_jackknife
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.core.search import Search, search_with
from gpdm_jax.core.specification import specification_of
from gpdm_jax.core.transforms import pure
from gpdm_jax.estimators.likelihood.design import Form, rows_of
from gpdm_jax.estimators.likelihood.families import family_named
from gpdm_jax.estimators.likelihood.fit import LikelihoodFit, fit_given_groups, in_order
from gpdm_jax.estimators.likelihood.search import find_groups

STATIC = ("G", "family", "heterogeneous_beta", "time_effects", "bias_correction")


@pure(*STATIC, "entity_effects")
def grouped_likelihood(
    panel: Panel,
    G: int,
    *,
    key: Array | None = None,
    family: str = "logit",
    offset: Array | None = None,
    heterogeneous_beta: bool | tuple[int, ...] = True,
    entity_effects: bool = False,
    time_effects: str | bool = "group",
    bias_correction: str | None = None,
    absorbed: Array | tuple[Array, Array] | None = None,
    groups: Array | None = None,
    active: Array | int | None = None,
    min_group_size: Array | float | None = None,
    search: Search | None = None,
) -> LikelihoodFit:
    """Fit a grouped logit, probit or Poisson model.

    Args:
        panel: The data. Row weights multiply the rows' log likelihoods.
        G: The number of groups.
        key: The search's random key; seed 0 by default.
        family: "logit" or "probit" for an outcome from 0 to 1; "poisson" for any from zero.
        offset: For Poisson, a term of the index whose slope is one, shape (N, T).
        heterogeneous_beta: Slopes for each group, common slopes, or a tuple of the positions of
            those that differ by group.
        entity_effects: Whether each unit has an effect of its own as well.
        time_effects: "group" for a path for each group, True for one path, or False.
        bias_correction: "jackknife" for the half-panel jackknife on the estimated groups.
        absorbed: Further effects that all groups share, as in `bonhomme_manresa`.
        groups: Known groups from 0 to G − 1, shape (N,). They keep their labels.
        active: Use only this many of the G groups. It may be traced.
        min_group_size: The least number of units in a group, or their least share.
        search: Settings of the search.
    """
    search = search_with(search, min_group_size)
    form = form_of(panel, family, heterogeneous_beta, entity_effects, time_effects)
    check_panel("grouped_likelihood", panel)
    cells, rows = rows_of(panel, form, offset, absorbed)
    partition = find_groups(rows, form, G, key, search, groups, active)
    debias = wants_jackknife(bias_correction)
    fit = fit_given_groups(cells, rows, form, partition, G, active, debias, search.max_iter)
    return fit if groups is not None else in_order(fit, cells, form.spec.common)


def form_of(
    panel: Panel,
    family: str,
    heterogeneous_beta: bool | tuple[int, ...],
    entity_effects: bool,
    time_effects: str | bool,
) -> Form:
    """The form that an estimator's arguments stand for."""
    spec = specification_of(cells_of(panel), heterogeneous_beta, entity_effects, time_effects)
    return Form(family_named(family), spec)
