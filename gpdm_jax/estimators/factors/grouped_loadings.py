"""Common factors with one loading vector for each group (Gupta 2024).

    y_it = x_it′β_g + f_t′λ_g (+ η_i) + ε_it,    g = the group of unit i

This is grouped fixed effects whose G × T effects have rank R, and the same model when R = G.
Slopes, factors, loadings and groups minimise the sum of squared residuals.
"""

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.checks import whole
from gpdm_jax.core.fit import (
    Fit,
    Structure,
    also_by_group,
    groups_in_use,
    ordered,
    pytree,
    status_of,
)
from gpdm_jax.core.gauss_newton import gauss_newton
from gpdm_jax.core.group_effects import project_effects
from gpdm_jax.core.linalg import einsum
from gpdm_jax.core.margins import squared_costs, with_derivative
from gpdm_jax.core.moments import Common, common_of, group_grams, group_squares, residuals, ties
from gpdm_jax.core.panel import Cells, Panel, cells_of, membership
from gpdm_jax.core.search import Partition, Problem, Search, find_partition, search_with
from gpdm_jax.core.transforms import pure
from gpdm_jax.estimators.factors.low_rank import Paths, coupling_of, linearise, low_rank_problem
from gpdm_jax.estimators.factors.projection import FactorModel
from gpdm_jax.estimators.factors.rotation import normalise
from gpdm_jax.exceptions import InputError


@pytree
class GroupedLoadingsFit(Fit):
    """A `Fit` whose objective is the sum of squared residuals.

    Attributes:
        factors: Shape (T, R), with F′F/T = I. With unit effects each averages zero.
        loadings: One row a group, shape (G, R). Over the units, Λ′Λ is diagonal and descending.
        alpha: The group time effects f_t′λ_g, shape (G, T).
        counts: The weight observed by group and period, shape (G, T).
        eta: Unit effects, shape (N,); zeros without them.
    """

    factors: Array
    loadings: Array
    alpha: Array
    counts: Array
    eta: Array

    labelled = also_by_group("loadings", "alpha", "counts")

    def draw(self) -> dict[str, Array]:
        return {"beta": self.beta, "alpha": jnp.where(self.counts > 0, self.alpha, jnp.nan)}


@pure("G", "R", "heterogeneous_beta", "entity_effects")
def grouped_loadings(
    panel: Panel,
    G: int,
    *,
    key: Array | None = None,
    R: int = 1,
    heterogeneous_beta: bool | tuple[int, ...] = True,
    entity_effects: bool = False,
    groups: Array | None = None,
    active: Array | int | None = None,
    active_factors: Array | int | None = None,
    min_group_size: Array | float | None = None,
    search: Search | None = None,
) -> GroupedLoadingsFit:
    """Fit slopes and R common factors, on which the units of a group load alike.

    Args:
        panel: The data.
        G: The number of groups.
        key: The search's random key; seed 0 by default.
        R: The number of factors, at most G.
        heterogeneous_beta: Slopes for each group, common slopes, or a tuple of the positions of
            those that differ by group.
        entity_effects: Whether each unit has an effect of its own as well.
        groups: Known groups from 0 to G − 1, shape (N,). They keep their labels.
        active: Use only this many of the G groups, and no more factors. It may be traced.
        active_factors: Use only this many of the R factors. It may be traced.
        min_group_size: The least number of units in a group, or their least share.
        search: Settings of the search.
    """
    search, raw = search_with(search, min_group_size), cells_of(panel)
    check_panel("grouped_loadings", panel)
    N, T, K = raw.shape
    common = common_of(heterogeneous_beta, K)
    most = min(whole("G", G), T - entity_effects)
    if whole("R", R) > most:
        raise InputError(
            f"R must be from 1 to {most}, not {R}: with {G} groups and {T} periods, {most} "
            "factors already leave the group effects unrestricted."
        )
    cells = raw.demeaned() if entity_effects else raw
    in_use = groups_in_use(R, active_factors) & groups_in_use(R, active)
    coarse, sizes = cells.coarse(search.dtype)
    problem = low_rank_problem(coarse, G, in_use, common, entity_effects, search.unit_devices(N))

    def on_sample(units: Array, weights: Array) -> Problem:
        return low_rank_problem(coarse.of_units(units, weights), G, in_use, common, entity_effects)

    partition = find_partition(
        problem, G, key, search, groups=groups, active=active, on_sample=on_sample
    )
    beta, factors = (a.astype(sizes.dtype) for a in partition.state)
    state = (beta * (sizes[0] / sizes[1:])[:, None], factors)
    partition = partition.rescaled(sizes[0] ** 2)._replace(state=state)
    fit = _fit_given_groups(raw, partition, in_use, active, common, entity_effects, search.max_iter)
    return fit if groups is not None else ordered(fit, raw, common)


def _fit_given_groups(
    raw: Cells,
    partition: Partition,
    in_use: Array,
    active: Array | int | None,
    common: Common,
    entity_effects: bool,
    max_iter: Array | int,
) -> GroupedLoadingsFit:
    """Least squares on the partition's groups, from the slopes and factors that it ended with."""
    cells = raw.demeaned() if entity_effects else raw
    (N, _, K), groups, dtype = cells.shape, partition.groups, cells.z.dtype
    G = partition.state[0].shape[1]
    members = membership(groups, G, cells.weights)
    counts = einsum("gn,nt->gt", members, cells.observed)
    effects, projected = project_effects(cells, groups, G, entity_effects)
    paths = Paths(
        effects.T,
        group_grams(projected, members),
        group_squares(cells.z, members),
        counts.T[:1] if cells.mask is None else einsum("gn,nt->tg", members, cells.mass),
        coupling_of(cells, members, entity_effects),
    )
    point, _, converged = gauss_newton(
        lambda point, paths: linearise(point, paths, common).step,
        jax.tree.map(lambda a: a.astype(dtype), partition.state),
        paths,
        paths.before[0].sum(),
        max_iter,
    )
    end = linearise(point, paths, common)
    beta, factors = jnp.where(end.identified, point[0], 0).T, point[1].T
    if entity_effects:
        factors -= factors.mean(0, keepdims=True)
    # Each group stands in for its units, with their weight.
    sizes = members.sum(1)
    stand_ins = FactorModel(cells._replace(weights=sizes), jnp.zeros(G, jnp.int32), in_use[None])
    (factors,), loadings = normalise(stand_ins, factors[None], end.loadings.T)
    alpha = einsum("gr,tr->gt", loadings, factors)

    def by_unit(values: Array) -> Array:
        """Paths (G, T, C) on each unit's own periods, net of its effect."""
        own = cells.masked(values[groups])
        return cells.within(own) if entity_effects else own

    resid = residuals(cells.z, beta[groups]) - by_unit(alpha[..., None])[..., 0]
    effect = residuals(raw.z, beta[groups]) - raw.scaled(alpha[groups])
    regressors = projected[..., 1:]
    if common is True:
        regressors += by_unit(end.unexplained.T)
    else:
        own = membership(groups, G, jnp.ones(N, dtype)).T[:, None, :, None]
        tied = ties(common, G, K)
        shares = (tied / tied.sum(1, keepdims=True)).astype(dtype).reshape(len(tied), G, K)
        shared = einsum("ntp,pgk->ntgk", by_unit(end.unexplained.T), shares)
        regressors = regressors[:, :, None] * own + shared

    # R loadings are a group's own. Groups bear the R(T − R) of the factors by their size.
    R = in_use.sum().astype(dtype)
    periods = (counts.sum(0) > 0).sum().astype(dtype) - int(entity_effects)
    parameters = jnp.where(sizes > 0, R + R * jnp.maximum(periods - R, 0) * sizes / sizes.sum(), 0)
    ssr = cells.total(resid**2)
    estimates = (cells, beta, alpha, jnp.ones((1, 1, int(entity_effects)), dtype))
    return GroupedLoadingsFit(
        beta=beta,
        groups=groups,
        objective=ssr,
        ssr=ssr,
        resid=raw.unscaled(resid),
        status=status_of(raw, members, active, end.identified.T, converged & partition.converged)
        | partition.status(ssr, paths.before[0].sum(), exact=False),
        identified=end.identified.T,
        regressors=regressors,
        group_parameters=parameters,
        unit_parameters=jnp.full(N, int(entity_effects), dtype),
        margin=with_derivative(partition.margin, groups, raw.weights, squared_costs, *estimates),
        structure=Structure(common, entity_effects, False),
        search=partition.report,
        factors=factors,
        loadings=loadings,
        alpha=alpha,
        counts=counts,
        eta=raw.unit_means(effect[..., None])[:, 0] * int(entity_effects),
    )
