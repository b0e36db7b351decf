"""The Classifier-Lasso with interactive effects (Su and Ju 2018).

    y_it = x_it′β_i + f_t′λ_i + ε_it,    β_i one of G centres

The R factors are common to all groups. The C-Lasso's blocks alternate with updates of the factors,
and least squares on the resulting groups, factors included, gives the post-lasso slopes.
"""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from gpdm_jax.core import classo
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
    tuning_status,
)
from gpdm_jax.core.margins import squared_costs, with_derivative
from gpdm_jax.core.moments import common_of, own_terms, residuals, unit_grams, with_shared
from gpdm_jax.core.panel import Panel, cells_of, membership
from gpdm_jax.core.search import Problem, Search, find_partition, search_with
from gpdm_jax.core.transforms import pure
from gpdm_jax.core.unit_losses import Units, units_of
from gpdm_jax.estimators.factors.fit import factor_parameters, fit_factors
from gpdm_jax.estimators.factors.projection import FactorModel, refit_factors, without_factors
from gpdm_jax.estimators.factors.search import common_factors_problem
from gpdm_jax.exceptions import InputError


@pytree
class SuJuFit(Fit):
    """A `Fit` whose ``beta`` are the post-lasso slopes and whose objective is the penalised one.

    Attributes:
        b: The penalised unit slopes, shape (N, K). A fused unit's equal its centre exactly.
        centres: The penalised centres, shape (G, K).
        kappa: The penalty, as given or as chosen.
        factors: The post-lasso factors, shape (T, R), with F′F/T = I.
        loadings: Shape (N, R).
    """

    b: Array
    centres: Array
    kappa: Array
    factors: Array
    loadings: Array

    labelled = also_by_group("centres")


@pure("G", "R", "heterogeneous_beta")
def su_ju(
    panel: Panel,
    G: int,
    *,
    key: Array | None = None,
    R: int = 1,
    kappa: Array | float | None = None,
    heterogeneous_beta: bool | tuple[int, ...] = True,
    groups: Array | None = None,
    active: Array | int | None = None,
    min_group_size: Array | float | None = None,
    search: Search | None = None,
) -> SuJuFit:
    """Fit the Classifier-Lasso with common factors, starting from the least-squares partition.

    Args:
        panel: The data.
        G: The number of groups.
        key: The search's random key; seed 0 by default.
        R: The number of factors. If each group has factors of its own, count them all.
        kappa: The penalty. By default just above the least that fuses every unit to its
            least-squares group, where the post-lasso sum of squares is lowest.
        heterogeneous_beta: A tuple of the positions of the slopes that differ by group. The
            penalty acts on what the others leave of the outcome.
        groups: Known groups from 0 to G − 1, shape (N,). They keep their labels.
        active: Use only this many of the G groups. It may be traced.
        min_group_size: The least number of units in a group, or their least share.
        search: Settings of the search.
    """
    search, cells = search_with(search, min_group_size), cells_of(panel)
    check_panel("su_ju", panel)
    N, T, K = cells.shape
    common = common_of(heterogeneous_beta, K)
    mine = own_terms(common, K)
    classo.check_regressors(len(mine))
    if whole("R", R) >= min(N, T):
        raise InputError(f"R must be from 1 to {min(N, T) - 1} for a {N} × {T} panel, not {R}.")
    coarse, sizes = cells.coarse(search.dtype)
    problem = common_factors_problem(coarse, G, R, common, search.unit_devices(N))

    def on_sample(units: Array, weights: Array) -> Problem:
        return common_factors_problem(coarse.of_units(units, weights), G, R, common)

    partition = find_partition(
        problem, G, key, search, groups=groups, active=active, on_sample=on_sample
    )

    partition = partition.rescaled(sizes[0] ** 2)
    used, found, done = groups_in_use(G, active), partition.groups, partition.converged
    beta, factors = partition.state.beta.T, partition.state.factors.T[None]
    if groups is None:
        beta, found = classo.in_order(beta, found, used, mine[0])
    model = FactorModel(cells, found, jnp.ones((1, R), bool))
    beta, factors = (
        beta.astype(sizes.dtype) * (sizes[0] / sizes[1:])[None],
        factors.astype(sizes.dtype),
    )

    def net(beta: Array) -> FactorModel:
        """The model of what the common slopes leave."""
        y = residuals(cells.z, beta[:1].at[:, mine].set(0))[..., None]
        return model._replace(
            cells=cells._replace(z=jnp.concatenate([y, cells.z[..., 1 + mine]], 2))
        )

    if lowest := kappa is None or groups is not None:
        # With every unit fused, the penalised solution is the least-squares one.
        solution = fit_factors(model, beta, factors, common, search.max_iter)
        units = _units(net(solution.beta), solution.factors)
        lasso = classo.minimised(units, solution.beta[:, mine], found, used, kappa, None)
    else:
        if common is not False:
            beta = fit_factors(model, beta, factors, common, search.max_iter).beta
        rest = net(beta)
        moving = classo.Shared(factors, Partial(_units, rest), Partial(_refit, rest))
        lasso = classo.minimised(
            moving.units(factors), beta[:, mine], found, used, kappa, search, moving
        )
        assert lasso.shared is not None
        done, found = done & lasso.converged, lasso.groups
        model = model._replace(groups=found)
        beta = with_shared(lasso.centres, beta, common)
        solution = fit_factors(model, beta, lasso.shared, common, search.max_iter)

    members = membership(found, G, cells.weights)
    shared, own = factor_parameters(model, G)
    status = status_of(cells, members, active, solution.identified, done & solution.converged)
    ssr = cells.total(solution.resid**2)
    if lowest:
        status |= partition.status(ssr, cells.total(cells.z[..., 0] ** 2), exact=False)
    estimates = (cells, solution.beta, None, solution.factors)
    fit = SuJuFit(
        beta=solution.beta,
        groups=found,
        objective=lasso.objective,
        ssr=ssr,
        resid=cells.unscaled(solution.resid),
        status=status | tuning_status(lasso.kappa),
        identified=solution.identified,
        regressors=solution.regressors,
        group_parameters=shared,
        unit_parameters=own,
        margin=with_derivative(partition.margin, found, cells.weights, squared_costs, *estimates),
        structure=Structure(common, False, False),
        search=partition.report,
        b=with_shared(lasso.b, solution.beta, common),
        centres=with_shared(lasso.centres, solution.beta, common),
        kappa=lasso.kappa,
        factors=solution.factors[0],
        loadings=solution.loadings,
    )
    return fit if groups is not None else ordered(fit, cells, common)


def _units(model: FactorModel, factors: Array) -> Units:
    cells = model.cells
    gram = unit_grams(without_factors(model, factors)) * (cells.weights.sum() / cells.nobs)
    return units_of(gram, cells.weights)


def _refit(model: FactorModel, factors: Array, unit_slopes: Array) -> Array:
    return refit_factors(model, factors, residuals(model.cells.z, unit_slopes))
