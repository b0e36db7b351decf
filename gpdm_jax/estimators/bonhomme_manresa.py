"""Grouped fixed effects (Bonhomme and Manresa 2015).

    y_it = x_it′β_g + α_gt (+ η_i) + ε_it,    g = the group of unit i

The slopes, the effects and the groups minimise the sum of squared residuals. With instruments the
groups minimise it on the first stage's fitted values (Choi and Okui 2024), and 2SLS on those groups
gives the slopes.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.fit import (
    Fit,
    Status,
    Structure,
    also_by_group,
    bit_if,
    ordered,
    pytree,
    status_of,
)
from gpdm_jax.core.instrumenting import Instruments, in_levels
from gpdm_jax.core.jackknife import wants_jackknife
from gpdm_jax.core.linear_search import find_groups
from gpdm_jax.core.panel import Cells, Panel, cells_of, membership
from gpdm_jax.core.search import Partition, Search, search_with
from gpdm_jax.core.specification import (
    Specification,
    first_stage,
    linear_fit,
    near_zero,
    specification_of,
)
from gpdm_jax.core.transforms import pure


@pytree
class BonhommeManresaFit(Fit):
    """A `Fit` whose objective is the sum of squared residuals; with instruments, on x̂.

    Attributes:
        alpha: Each group's time effects with its intercept, shape (G, T). With unit effects, a
            path averages zero over the observations that it rests on.
        counts: The weight observed by group and period, shape (G, T). Where it is zero, the
            data say nothing of ``alpha``.
        eta: Unit effects, shape (N,); zeros without them.
        levels: The absorbed effects by their codes, shape (F, NT); None without them.
    """

    alpha: Array
    counts: Array
    eta: Array
    levels: Array | None = dataclasses.field(default=None, kw_only=True)

    labelled = also_by_group("alpha", "counts")

    def draw(self) -> dict[str, Array]:
        return {"beta": self.beta, "alpha": jnp.where(self.counts > 0, self.alpha, jnp.nan)}


@pure("G", "heterogeneous_beta", "entity_effects", "time_effects", "bias_correction")
def bonhomme_manresa(
    panel: Panel,
    G: int,
    *,
    key: Array | None = None,
    heterogeneous_beta: bool | tuple[int, ...] = True,
    entity_effects: bool = False,
    time_effects: str | bool = "group",
    bias_correction: str | None = None,
    instruments: Array | None = None,
    absorbed: Array | tuple[Array, Array] | None = None,
    groups: Array | None = None,
    active: Array | int | None = None,
    min_group_size: Array | float | None = None,
    search: Search | None = None,
) -> BonhommeManresaFit:
    """Fit grouped fixed effects. With no regressors, this is k-means on the units' paths.

    Args:
        panel: The data.
        G: The number of groups.
        key: The search's random key; seed 0 by default.
        heterogeneous_beta: Slopes for each group, common slopes, or a tuple of the positions of
            those that differ by group.
        entity_effects: Whether each unit has an effect of its own as well.
        time_effects: "group" for a path for each group, True for one path, or False.
        bias_correction: "jackknife" for the half-panel jackknife on the estimated groups.
        instruments: Shape (N, T, Q), with the exogenous regressors; the panel's by default.
        absorbed: Each cell's level of F further effects that all groups share, as integers from 0
            to NT − 1, shape (N, T, F). For trends, a pair of those and what each multiplies.
        groups: Known groups from 0 to G − 1, shape (N,). They keep their labels.
        active: Use only this many of the G groups. It may be traced.
        min_group_size: The least number of units in a group, or their least share.
        search: Settings of the search.
    """
    search, cells = search_with(search, min_group_size), cells_of(panel, absorbed)
    spec = specification_of(cells, heterogeneous_beta, entity_effects, time_effects)
    instruments = panel.instruments if instruments is None else instruments
    used = None if instruments is None else in_levels(cells, instruments)
    searched = cells if used is None else first_stage(cells, spec, used)
    partition = find_groups(searched, spec, G, key, search, groups, active)
    cells = cells.after(partition.groups)
    debias = wants_jackknife(bias_correction)
    fit = fit_given_groups(cells, partition, G, active, spec, used, debias)
    least, status = fit.ssr, fit.status
    if used is not None or (debias and partition.objective is not None):
        least = cells.total(linear_fit(searched, partition.groups, G, spec).resid ** 2)
    if used is not None:
        status |= bit_if(Status.INVALID_DATA, ~jnp.isfinite(used.z).all())
    status |= partition.status(least, cells.total(near_zero(cells, spec).z[..., 0] ** 2))
    fit = dataclasses.replace(fit, status=status, objective=fit.ssr if used is None else least)
    return fit if groups is not None else ordered(fit, cells, spec.common)


def fit_given_groups(
    cells: Cells,
    partition: Partition,
    G: int,
    active: Array | int | None,
    spec: Specification,
    instruments: Instruments | None = None,
    debias: bool = False,
) -> BonhommeManresaFit:
    """The fit on the partition's groups."""
    found = linear_fit(cells, partition.groups, G, spec, instruments, debias)
    members, ssr = membership(partition.groups, G, cells.weights), cells.total(found.resid**2)
    done = partition.converged & found.converged
    return BonhommeManresaFit(
        **found.members(cells),
        groups=partition.groups,
        objective=ssr,
        status=status_of(cells, members, active, found.identified, done),
        unit_parameters=jnp.full_like(found.eta, int(spec.entity_effects)),
        margin=partition.margin.astype(ssr.dtype),
        search=partition.report,
        structure=Structure(*spec, "squares" if instruments is None else "2sls"),
    )
