"""Grouped fixed effects in the Mahalanobis metric.

    y_it = x_it′β + α_gt (+ η_i) + v_it,    g = the group of unit i

Distances between paths are weighted by the inverse of W, the T × T covariance of y − x′β over
units. Each round whitens the data by W, chooses the slope whose residuals cluster best, and fits
β to those clusters by least squares on the whitened data, until β repeats.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.checks import whole
from gpdm_jax.core.fit import Status, Structure, also_by_group, bit_if, ordered, pytree, status_of
from gpdm_jax.core.group_effects import group_effects_problem, project_effects
from gpdm_jax.core.implicit import differentiable
from gpdm_jax.core.linalg import einsum, invert, whitener
from gpdm_jax.core.moments import pooled_gram, residuals
from gpdm_jax.core.panel import Cells, Panel, cells_of, membership
from gpdm_jax.core.search import Search, find_partition, search_with
from gpdm_jax.core.search.descent import own_and_rival
from gpdm_jax.core.specification import Specification
from gpdm_jax.core.transforms import pure
from gpdm_jax.estimators.bonhomme_manresa import BonhommeManresaFit, fit_given_groups
from gpdm_jax.estimators.mahalanobis.candidates import Choice, Judging
from gpdm_jax.estimators.mahalanobis.rounds import run_rounds
from gpdm_jax.estimators.mahalanobis.validity import Validity
from gpdm_jax.estimators.mahalanobis.whitening import (
    Grouped,
    covariance_of,
    reweigh,
    settle,
    weighted_slopes,
    whitened,
)
from gpdm_jax.exceptions import InputError

# With fewer units for each period than this, whitening by W itself blurs the groups.
UNITS_PER_PERIOD = 5


@pytree
class MahalanobisFit(BonhommeManresaFit):
    """A fit whose objective is Σᵢ eᵢ′W⁻¹eᵢ. ``ssr`` and ``resid`` are not whitened.

    ``margin`` is in squared distance by the covariance within groups: twice the log odds.

    Attributes:
        covariance: W, shape (T, T).
        shrinkage: The weight that W gives to its diagonal.
        candidates: The slopes that the round tried for clustering, shape (C, K). There are none
            for known groups.
        indices: Their connectivity, Dunn index and silhouette, each of shape (C,).
        chosen: The number of the candidate that gave the groups.
        slope: That candidate, shape (K,); for known groups, the estimate.
        metric: The (T, T) covariance in whose metric y − x′·slope was clustered.
        centres: The groups' means of y − x′·slope, shape (G, T).
        cycle: After how many rounds the slopes repeat: one at a fixed point, and zero if they
            never did. Of several rounds, the one with the best silhouette is returned.
    """

    covariance: Array
    shrinkage: Array
    candidates: Array
    indices: Validity
    chosen: Array
    slope: Array
    metric: Array
    centres: Array
    cycle: Array

    labelled = also_by_group("alpha", "counts", "centres")


@pure("G", "entity_effects", "candidates", "neighbours", "subsample", "own_metric")
def mahalanobis(
    panel: Panel,
    G: int,
    *,
    key: Array | None = None,
    entity_effects: bool = False,
    candidates: int = 15,
    neighbours: int = 10,
    subsample: int = 500,
    own_metric: bool = True,
    shrinkage: Array | float | None = None,
    groups: Array | None = None,
    active: Array | int | None = None,
    min_group_size: Array | float | None = None,
    search: Search | None = None,
) -> MahalanobisFit:
    """Fit common slopes and group time effects to a balanced panel with correlated errors.

    Args:
        panel: The data. The regressors must be strictly exogenous, since W mixes the periods.
        G: The number of groups.
        key: The random key of the search and the subsample; seed 0 by default.
        entity_effects: Whether each unit has an effect of its own as well.
        candidates: How many slopes to try for clustering. With one, it is the estimate itself.
        neighbours: How many nearest neighbours the connectivity looks at.
        subsample: The most units on which the indices are computed.
        own_metric: Whiten each candidate by the W of its own slope. False whitens them all by
            the W of the last estimate, as the paper's algorithm 2 does. That is reliable only
            where the regressors follow the group effects closely.
        shrinkage: The weight, from 0 to 1, that W gives to its diagonal. By default half of
            1 − N/(5T), and zero from five units for each period on.
        groups: Known groups from 0 to G − 1, shape (N,). They keep their labels.
        active: Use only this many of the G groups. It may be traced.
        min_group_size: The least number of units in a group, or their least share.
        search: Settings of the search. Each candidate gets a quarter of its starts.
    """
    search, raw = search_with(search, min_group_size), cells_of(panel)
    check_panel("mahalanobis", panel)
    (N, T, K), dtype = raw.shape, raw.z.dtype
    judging = Judging(candidates, neighbours, subsample, own_metric)
    _check(raw, G, judging, entity_effects)
    if K == 0:
        judging = judging._replace(candidates=1)
    if shrinkage is None:
        shrinkage = max(1 - N / (UNITS_PER_PERIOD * T), 0) / 2
    centred = project_effects(raw, jnp.zeros(N, jnp.int32), 1, entity_effects).projected
    data = Grouped(raw._replace(z=centred), centred, jnp.asarray(shrinkage, dtype))
    frozen = jax.lax.stop_gradient(data)

    if groups is None:
        choice, start, cycle = run_rounds(frozen, G, active, key, search, judging, entity_effects)
    else:
        problem = group_effects_problem(frozen.cells, True, False)
        known = find_partition(problem, G, key, search, groups=groups)
        none = Validity(*[jnp.zeros(0, dtype)] * 3)
        choice, cycle = Choice(jnp.zeros((0, K), dtype), none, jnp.int32(0), known), jnp.int32(1)
        start = weighted_slopes(jnp.eye(T, dtype=dtype), frozen.on(known.groups, G)).beta

    partition = choice.partition
    data = data.on(partition.groups, G)
    beta, settled = settle(start, jax.lax.stop_gradient(data), entity_effects, search.max_iter)
    beta = differentiable(lambda at, data: reweigh(at, data, entity_effects).beta, beta, data)
    covariance = covariance_of(data.cells, beta, data.shrinkage, entity_effects)
    root = whitener(covariance)
    identified = jnp.broadcast_to(weighted_slopes(root, data).identified[None], (G, K))

    latent = raw._replace(z=residuals(raw.z, beta[None])[..., None])
    effects = fit_given_groups(
        latent, partition, G, active, Specification(True, entity_effects, "group")
    )
    done = settled & partition.converged & (cycle > 0)
    members = membership(partition.groups, G, raw.weights)
    slope = choice.slopes[choice.chosen] if groups is None else beta
    paths = raw._replace(z=residuals(raw.z, slope[None])[..., None])
    # Unshrunk, W is singular unless the units outnumber the periods.
    usable = (data.shrinkage <= 1) & ((data.shrinkage > 0) | ((data.shrinkage == 0) & (N > T)))
    invalid = bit_if(Status.INVALID_DATA, ~usable)
    margin, metric = partition.margin, covariance
    if groups is None:
        margin = _margin(data, slope, partition.groups, G, entity_effects)
    if own_metric:
        metric = covariance_of(data.cells, slope, data.shrinkage, entity_effects)
    own: dict[str, Any] = {
        "beta": jnp.broadcast_to(beta[None], (G, K)),
        "objective": raw.total(whitened(root, effects.resid[..., None])[..., 0] ** 2),
        "status": status_of(raw, members, active, identified, done) | invalid,
        "identified": identified,
        "regressors": _instrumented(
            root, jnp.where(identified[:1, None], data.within[..., 1:], 0), raw.weights
        ),
        "margin": margin,
        "structure": Structure(True, entity_effects, "group", "mahalanobis"),
    }
    fit = MahalanobisFit(
        **(vars(effects) | own),
        covariance=covariance,
        shrinkage=data.shrinkage,
        candidates=choice.slopes,
        indices=choice.indices,
        chosen=choice.chosen,
        slope=slope,
        metric=metric,
        centres=project_effects(paths, partition.groups, G, False).effects[..., 0],
        cycle=cycle,
    )
    return fit if groups is not None else ordered(fit, raw, True)


def _check(cells: Cells, G: int, judging: Judging, entity_effects: bool) -> None:
    N, T, _ = cells.shape
    if cells.mask is not None:
        raise InputError(
            "The Mahalanobis estimator needs a balanced panel: it measures the distance between "
            "units over all periods. Keep the units or periods that are complete, or use "
            '"bonhomme_manresa", which allows gaps.'
        )
    if N < 2 or T - entity_effects < 1:
        raise InputError(f"A {N} × {T} panel leaves no covariance over units to estimate.")
    for name, least in (("candidates", 1), ("neighbours", 1), ("subsample", G + 1)):
        whole(name, getattr(judging, name), least)


def _margin(data: Grouped, slope: Array, groups: Array, G: int, entity_effects: bool) -> Array:
    """How much farther each unit's y − x′·slope lies from its next group than from its own."""
    cells = data.cells
    inside = cells._replace(z=data.within)
    root = whitener(covariance_of(inside, slope, data.shrinkage, entity_effects))
    points = whitened(root, residuals(cells.z, slope[None])[..., None])
    centres = project_effects(cells._replace(z=points), groups, G, False).effects
    costs = jnp.sum((points[None] - centres[:, None]) ** 2, (2, 3))
    cost, _, rival = own_and_rival(costs, groups, membership(groups, G, cells.weights).any(1))
    return rival - cost


def _instrumented(root: Array, x: Array, weights: Array) -> Array:
    """The projection of x on W⁻¹x.

    The estimate is that of instrumental variables with W⁻¹x as instruments. So the usual
    sandwiches are right with these regressors and the residuals as they are.
    """
    white = whitened(root, x)
    instruments = whitened(root.T, white)
    first_stage = invert(pooled_gram(instruments, weights))
    return einsum("nta,ab,bc->ntc", instruments, first_stage, pooled_gram(white, weights))
