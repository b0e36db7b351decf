"""Grouped factor structure (Ando and Bai 2016).

    y_it = x_it′β_g + f_gt′λ_i + ε_it,    g = the group of unit i

Each group has factors of its own. The objective is the sum of squared residuals, plus NT times
the SCAD penalty of every slope if one is asked for.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.checks import whole
from gpdm_jax.core.fit import (
    Fit,
    Status,
    Structure,
    also_by_group,
    bit_if,
    groups_in_use,
    ordered,
    pytree,
    status_of,
)
from gpdm_jax.core.margins import squared_costs, with_derivative
from gpdm_jax.core.moments import common_of
from gpdm_jax.core.panel import Panel, cells_of, membership
from gpdm_jax.core.search import Problem, Search, find_partition, search_with
from gpdm_jax.core.transforms import pure
from gpdm_jax.estimators.factors.fit import factor_parameters, fit_factors
from gpdm_jax.estimators.factors.projection import FactorModel
from gpdm_jax.estimators.factors.scad import Scad
from gpdm_jax.estimators.factors.search import group_factors_problem
from gpdm_jax.exceptions import InputError

ALL_OR_NONE = (
    "The SCAD penalty treats every slope alike, so the slopes must all be common or all"
    " differ by group. Leave out kappa."
)


@pytree
class AndoBaiFit(Fit):
    """A `Fit` with each group's factors. R is the largest number that a group has.

    Attributes:
        factors: Shape (G, T, R), with F′F/T = I; zero past a group's own number.
        loadings: Each unit's loadings on its group's factors, shape (N, R).
        GF: Each group's number of factors, shape (G,).
        selected: The slopes that the penalty did not set to zero, shape (G, K).
    """

    factors: Array
    loadings: Array
    GF: Array
    selected: Array

    labelled = also_by_group("factors", "GF", "selected")

    @property
    def free(self) -> Array:
        return self.identified & self.selected


def ando_bai(
    panel: Panel,
    G: int,
    *,
    key: Array | None = None,
    heterogeneous_beta: bool | tuple[int, ...] = True,
    GF: int | Sequence[int] = 1,
    kappa: Array | float | None = None,
    gamma: Array | float = 3.7,
    groups: Array | None = None,
    active: Array | int | None = None,
    min_group_size: Array | float | None = None,
    search: Search | None = None,
) -> AndoBaiFit:
    """Fit slopes and group-specific factors.

    Args:
        panel: The data.
        G: The number of groups.
        key: The search's random key; seed 0 by default.
        heterogeneous_beta: Slopes for each group, common slopes, or a tuple of the positions of
            those that differ by group.
        GF: The number of factors of every group, or one number for each. The search decides
            which units get which; the fit's ``GF`` is in the order of its groups.
        kappa: The SCAD penalty's κ, in the slopes' own units. None for no penalty.
        gamma: The SCAD penalty's γ, above 2.
        groups: Known groups from 0 to G − 1, shape (N,). They keep their labels.
        active: Use only this many of the G groups. It may be traced.
        min_group_size: The least number of units in a group, or their least share.
        search: Settings of the search.
    """
    G = whole("G", G)
    counts = np.asarray(GF)
    if counts.dtype.kind not in "iu" or counts.shape not in ((), (G,)) or counts.min() < 0:
        raise InputError(f"GF must be one count of factors, or one for each of {G} groups: {GF!r}.")
    each = tuple(np.broadcast_to(counts, (G,)).tolist())
    search = search_with(search, min_group_size)
    return _fit(panel, each, heterogeneous_beta, key, kappa, gamma, groups, active, search)


@pure("GF", "heterogeneous_beta")
def _fit(
    panel: Panel,
    GF: tuple[int, ...],
    heterogeneous_beta: bool | tuple[int, ...],
    key: Array | None,
    kappa: Array | float | None,
    gamma: Array | float,
    groups: Array | None,
    active: Array | int | None,
    search: Search,
) -> AndoBaiFit:
    cells, G = cells_of(panel), len(GF)
    check_panel("ando_bai", panel)
    N, T, K = cells.shape
    common = common_of(heterogeneous_beta, K)
    if kappa is not None and isinstance(common, tuple):
        raise InputError(ALL_OR_NONE)
    if max(GF) >= T:
        raise InputError(f"{max(GF)} factors fit {T} periods exactly. Use fewer factors.")
    dtype = cells.z.dtype
    in_use = np.arange(max(*GF, 1))[None] < np.array(GF)[:, None]
    scad = None
    if kappa is not None:
        scad = Scad(jnp.asarray(kappa, dtype), jnp.asarray(gamma, dtype), cells.nobs)
    coarse, sizes = cells.coarse(search.dtype, alike=scad is not None)
    shrunk = scad and Scad(*scad[:2], scad[2] / sizes[0] ** 2)
    coarse_scad = jax.tree.map(lambda a: jax.lax.stop_gradient(a).astype(coarse.z.dtype), shrunk)
    problem = group_factors_problem(coarse, in_use, common, coarse_scad, search.unit_devices(N))

    def on_sample(units: Array, weights: Array) -> Problem:
        return group_factors_problem(coarse.of_units(units, weights), in_use, common, coarse_scad)

    partition = find_partition(
        problem, G, key, search, groups=groups, active=active, on_sample=on_sample
    )

    used = groups_in_use(G, active)
    model = FactorModel(cells, partition.groups, used[:, None] & in_use, scad)
    state, partition = partition.state, partition.rescaled(sizes[0] ** 2)
    start = state.beta.T.astype(dtype) * (sizes[0] / sizes[1:])[None]
    solution = fit_factors(model, start, state.factors.T, common, search.max_iter)
    beta, ssr = solution.beta, cells.total(solution.resid**2)
    members = membership(partition.groups, G, cells.weights)
    shared, own = factor_parameters(model, G)
    done = partition.converged & solution.converged
    status = status_of(cells, members, active, solution.identified, done)
    if scad is not None:
        status |= bit_if(Status.INVALID_DATA, ~scad.valid)
    objective = ssr if scad is None else ssr + scad.total(beta.T, common is True)
    status |= partition.status(objective, cells.total(cells.z[..., 0] ** 2), exact=False)
    estimates = (cells, solution.beta, None, solution.factors)
    fit = AndoBaiFit(
        beta=beta,
        groups=partition.groups,
        objective=objective,
        ssr=ssr,
        resid=cells.unscaled(solution.resid),
        status=status,
        identified=solution.identified,
        regressors=solution.regressors,
        group_parameters=shared,
        unit_parameters=own,
        margin=with_derivative(
            partition.margin, partition.groups, cells.weights, squared_costs, *estimates
        ),
        structure=Structure(common, False, False),
        search=partition.report,
        factors=solution.factors,
        loadings=solution.loadings,
        GF=jnp.asarray(GF, jnp.int32),
        selected=jnp.ones(beta.shape, bool) if scad is None else beta != 0,
    )
    return fit if groups is not None else ordered(fit, cells, common)
