"""The Classifier-Lasso (Su, Shi and Phillips 2016).

    y_it = x_it′β_i + η_i + ε_it,    β_i one of G centres

Unit slopes and centres minimise (1/NT) Σ ε² + (κ/N) Σ_i Π_g ‖β_i − centre_g‖. Each unit joins its
nearest centre, and least squares within the groups gives the post-lasso slopes. With instruments,
the first term is (1/N) Σ_i ‖mean_t z_it Δε_it‖², and GMM within the groups gives the slopes.

Common slopes and further effects are estimated jointly with the groups' slopes. The penalty then
acts on what they leave of the outcome.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core import classo
from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.fit import (
    LinearFit,
    Structure,
    also_by_group,
    groups_in_use,
    ordered,
    pytree,
    status_of,
    tuning_status,
)
from gpdm_jax.core.jackknife import wants_jackknife
from gpdm_jax.core.linalg import einsum
from gpdm_jax.core.linear_search import find_groups
from gpdm_jax.core.margins import with_derivative
from gpdm_jax.core.moments import own_terms, slopes_from, with_shared
from gpdm_jax.core.panel import Panel, cells_of, membership
from gpdm_jax.core.search import Partition, Problem, Search, find_partition, search_with
from gpdm_jax.core.specification import linear_fit, specification_of
from gpdm_jax.core.transforms import pure
from gpdm_jax.core.unit_losses import slopes_problem, units_of
from gpdm_jax.core.within import Within, alternated, is_plain, within_of


@pytree
class SuShiPhillipsFit(LinearFit):
    """A `Fit` whose ``beta`` are the post-lasso slopes and whose objective is the penalised one.

    Attributes:
        b: The penalised unit slopes, shape (N, K). A fused unit's equal its centre exactly.
        centres: The penalised centres, shape (G, K).
        kappa: The penalty, as given or as chosen.
        eta: Unit effects, shape (N,).
    """

    b: Array
    centres: Array
    kappa: Array
    eta: Array

    labelled = also_by_group("centres", "time_effects")


@pure("G", "heterogeneous_beta", "time_effects", "bias_correction")
def su_shi_phillips(
    panel: Panel,
    G: int,
    *,
    key: Array | None = None,
    kappa: Array | float | None = None,
    heterogeneous_beta: bool | tuple[int, ...] = True,
    time_effects: str | bool = False,
    bias_correction: str | None = None,
    instruments: Array | None = None,
    times: Array | None = None,
    absorbed: Array | tuple[Array, Array] | None = None,
    groups: Array | None = None,
    active: Array | int | None = None,
    min_group_size: Array | float | None = None,
    search: Search | None = None,
) -> SuShiPhillipsFit:
    """Fit the Classifier-Lasso, starting its blocks from the least-squares partition.

    Args:
        panel: The data.
        G: The number of groups.
        key: The search's random key; seed 0 by default.
        kappa: The penalty. By default just above the least that fuses every unit to its
            least-squares group, where the post-lasso sum of squares is lowest.
        heterogeneous_beta: A tuple of the positions of the slopes that differ by group.
        time_effects: "group" for a path for each group, True for one path, or False.
        bias_correction: "jackknife" for the half-panel jackknife of the post-lasso slopes.
        instruments: Shape (N, T, Q), for GMM on first differences; the panel's by default.
        times: The periods' positions in time, shape (T,). No difference spans more than one step.
        absorbed: Each cell's level of F further effects that all groups share, as integers from 0
            to NT − 1, shape (N, T, F). For trends, a pair of those and what each multiplies.
        groups: Known groups from 0 to G − 1, shape (N,). They keep their labels.
        active: Use only this many of the G groups. It may be traced.
        min_group_size: The least number of units in a group, or their least share.
        search: Settings of the search.
    """
    search, raw = search_with(search, min_group_size), cells_of(panel, absorbed)
    check_panel("su_shi_phillips", panel, absorbed, instruments)
    spec = specification_of(raw, heterogeneous_beta, True, time_effects)
    whole, debias = within_of(raw, panel, instruments, times), wants_jackknife(bias_correction)
    (N, _, K), plain, used = raw.shape, is_plain(raw, spec), groups_in_use(G, active)
    classo.check_regressors(len(own_terms(spec.common, K)))

    def grouped(within: Within) -> Partition:
        return _on_unit_losses(within, G, key, search, groups, active)

    within = whole
    if plain:
        partition = grouped(whole)
    elif whole.instruments is None:
        partition = find_groups(raw, spec, G, key, search, groups, active)
    else:
        partition = alternated(whole, spec, G, grouped)
    start = partition.groups
    if not plain:
        within = whole.net(linear_fit(raw, start, G, spec, whole.differenced), start, spec)

    gram = within.grams() / within.size
    units = units_of(gram, raw.weights)
    totals = einsum("abn,gn->abg", gram, membership(start, G, raw.weights))
    centres = slopes_from(totals, common=False)[0].T
    if groups is None:
        centres, start = classo.in_order(centres, start, used)
    given = kappa is not None
    sweeps = search if groups is None and (given or plain) else None
    found, b, centres, kappa, objective, settled, _ = classo.minimised(
        units, centres, start, used, kappa, sweeps
    )

    members, done = membership(found, G, raw.weights), partition.converged & settled
    if plain:
        own = within.members(raw, found, G, debias)
    else:
        solution = linear_fit(raw, found, G, spec, whole.differenced, debias)
        own, done = solution.linear_members(raw, spec), done & solution.converged
        b, centres = (with_shared(a, solution.beta, spec.common) for a in (b, centres))
    status = status_of(raw, members, active, own["identified"], done) | tuning_status(kappa)
    if whole.instruments is None and not (given or debias):
        status |= partition.status(own["ssr"], raw.total(whole.cells.z[..., 0] ** 2))
    fit = SuShiPhillipsFit(
        **own,
        groups=found,
        objective=objective,
        status=whole.status | status,
        unit_parameters=jnp.ones(N, gram.dtype),
        margin=whole.as_squares(partition.margin),
        search=partition.report,
        structure=Structure(*spec),
        b=b,
        centres=centres,
        kappa=kappa,
    )
    return fit if groups is not None else ordered(fit, raw, spec.common)


def _on_unit_losses(
    within: Within,
    G: int,
    key: Array | None,
    search: Search,
    groups: Array | None,
    active: Array | int | None,
) -> Partition:
    """The partition that minimises the sum of the units' own losses."""
    (N, T, _), (grams, weights, size) = within.cells.shape, within.coarse_grams(search.dtype)
    problem = slopes_problem(grams, weights, T, search.unit_devices(N))

    def on_sample(units: Array, weights: Array) -> Problem:
        return slopes_problem(grams[..., units], weights, T)

    found = find_partition(
        problem, G, key, search, groups=groups, active=active, on_sample=on_sample
    )
    found = found.rescaled(size)
    costs = partial(_unit_losses, G)
    weights = within.cells.weights
    margin = with_derivative(found.margin, found.groups, weights, costs, within, found.groups)
    return found._replace(margin=margin)


def _unit_losses(G: int, within: Within, groups: Array) -> Array:
    """Each unit's loss at each group's centre, shape (G, N)."""
    weights = within.cells.weights
    problem = slopes_problem(within.grams(), weights, within.cells.shape[1])
    return problem.step(membership(groups, G, weights), None)[0]
