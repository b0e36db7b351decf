"""Two-step grouped fixed effects (Bonhomme, Lamadon and Manresa 2022; Beyhum and Mugnier 2024).

    y_it = x_it′β + α_g(i),t + η_i,c(t) + ε_it

Units and periods may differ by degrees, and clusters only approximate that. First the units are
clustered on their means of y and x, and the periods on theirs, each into the fewest clusters that
are as precise as those means. Then β is found by least squares.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.discretise import Clustering, Points, fewest_clusters
from gpdm_jax.core.fit import Fit, Status, also_by_group, bit_if, pytree, status_of
from gpdm_jax.core.linalg import divide, einsum, root
from gpdm_jax.core.panel import Cells, Panel, cells_of, membership
from gpdm_jax.core.search import Search
from gpdm_jax.core.specification import Specification, linear_fit
from gpdm_jax.core.transforms import pure

# By default there is room for a cluster for every unit, or for so many units times clusters.
MOST_PAIRS = 1_000_000
LEAST_ROOM = 64


@pytree
class TwoStepFit(Fit):
    """A `Fit` whose groups are the unit clusters. It has room for more than ``n_groups``.

    Attributes:
        n_groups: The number of unit clusters.
        period_groups: Each period's cluster from 0, in order of time, shape (T,).
        alpha: Each unit cluster's time effects, shape (G, T).
        counts: The weight observed by unit cluster and period, shape (G, T).
        eta: Each unit's effect in each period cluster, shape (N, T). Later columns are unused.
        levels: The absorbed effects by their codes, shape (F, NT); None without them.
    """

    n_groups: Array
    period_groups: Array
    alpha: Array
    counts: Array
    eta: Array
    levels: Array | None = dataclasses.field(default=None, kw_only=True)

    labelled = also_by_group("alpha", "counts")


@pure("max_groups")
def two_step(
    panel: Panel,
    *,
    key: Array | None = None,
    absorbed: Array | tuple[Array, Array] | None = None,
    max_groups: int | None = None,
    search: Search | None = None,
) -> TwoStepFit:
    """Cluster units and periods, and regress with effects for each in the other's clusters.

    Args:
        panel: The data.
        key: The search's random key; seed 0 by default.
        absorbed: Further effects, as in `bonhomme_manresa`.
        max_groups: The most unit clusters. If they are too few, the status has TOO_MANY_GROUPS.
        search: Settings of the search.
    """
    cells = cells_of(panel, absorbed)
    check_panel("two_step", panel, absorbed)
    N, T, _ = cells.shape
    room = min(max_groups or max(MOST_PAIRS // max(N, T), LEAST_ROOM), max(N, T))
    points = _means(cells.frozen())
    # Units and periods take turns in one loop, so that the search is compiled once.
    both = jax.lax.map(lambda side: fewest_clusters(side, room, key, search or Search()), points)
    units: Clustering = jax.tree.map(lambda a: a[0], both)
    groups = _numbered_by(points.values[0, :N, 0], units.labels[:N], room)
    period_groups = _numbered_by(jnp.arange(T, dtype=cells.z.dtype), both.labels[1, :T], room)

    G = min(room, N)
    spec = Specification(common=True, entity_effects=False, time_effects="group")
    found = linear_fit(_with_unit_effects(cells, period_groups), groups, G, spec)
    assert found.levels is not None
    members = membership(groups, G, cells.weights)
    done = both.converged.all() & found.converged
    status = status_of(cells, members, units.G, found.identified, done)
    status |= bit_if(Status.TOO_MANY_GROUPS, (both.loss > points.limit).any())
    settled: dict[str, Any] = found.members(cells) | {
        "eta": found.levels[0].reshape(N, T),
        "levels": None if absorbed is None else found.levels[1:],
        "group_parameters": _effect_counts(cells, members, period_groups),
    }
    return TwoStepFit(
        **settled,
        groups=groups,
        objective=settled["ssr"],
        status=status,
        unit_parameters=jnp.zeros_like(cells.weights),
        margin=jnp.full_like(cells.weights, jnp.inf),
        search=units.report,
        n_groups=units.G,
        period_groups=period_groups,
    )


def _means(cells: Cells) -> Points:
    """The units' and then the periods' means of the standardised variables, stacked.

    Their limit is the sampling variance of those means. Points without weight fill the shorter up.
    """
    N, T, _ = cells.shape
    mass, repeats = cells.mass, jnp.broadcast_to(cells.weights[:, None], (N, T))
    shares = repeats * mass / jnp.sum(repeats * mass)
    z = cells.z * divide(1, root(mass))[..., None]
    z = z - einsum("nt,ntc->c", shares, z)[None, None]
    z = z * divide(1, root(einsum("nt,ntc->c", shares, z**2)))[None, None]

    def of_rows(z: Array, mass: Array, copies: Array, counted: Array) -> Points:
        totals = jnp.sum(copies * mass, 1)
        means = divide(einsum("nt,ntc->nc", copies * mass, z), totals[:, None])
        squares = einsum("nt,ntc->n", copies * mass**2, (z - means[:, None]) ** 2)
        weights = counted * divide(totals, jnp.sum(copies * (mass > 0).astype(z.dtype), 1))
        # Means that differ by rounding alone are the same.
        noise = divide(squares, totals**2) + 100 * jnp.finfo(z.dtype).eps
        spare = max(N, T) - len(z)
        padded = jnp.pad(means, ((0, spare), (0, 0))), jnp.pad(weights, (0, spare))
        return Points(*padded, jnp.sum(weights * noise))

    units = of_rows(z, mass, jnp.ones_like(mass), cells.weights)
    periods = of_rows(z.swapaxes(0, 1), mass.T, repeats.T, jnp.ones(T, z.dtype))
    return jax.tree.map(lambda *sides: jnp.stack(sides), units, periods)


def _numbered_by(values: Array, labels: Array, room: int) -> Array:
    """The labels renumbered in the order of their least values."""
    least = jnp.full(room, jnp.inf, values.dtype).at[labels].min(values)
    return jnp.argsort(jnp.argsort(least)).astype(jnp.int32)[labels]


def _with_unit_effects(cells: Cells, period_groups: Array) -> Cells:
    """The cells with one more absorbed effect, the first: each unit in each period cluster."""
    N, T, _ = cells.shape
    codes = (T * jnp.arange(N, dtype=jnp.int32)[:, None] + period_groups[None])[..., None]
    if cells.absorbed is None:
        return cells._replace(absorbed=codes)
    series = cells.series
    if series is not None:
        series = jnp.concatenate([jnp.ones_like(series[..., :1]), series], 2)
    return cells._replace(absorbed=jnp.concatenate([codes, cells.absorbed], 2), series=series)


def _effect_counts(cells: Cells, members: Array, period_groups: Array) -> Array:
    """Each unit cluster's free effects (G,). In a balanced panel they leave (N − G)(T − C)."""
    T, dtype = len(period_groups), members.dtype
    in_cluster = membership(period_groups, T, jnp.ones(T, dtype))
    by_unit = (einsum("nt,ct->nc", cells.observed, in_cluster) > 0).astype(dtype)
    own = einsum("gn,nc->gc", members, by_unit)
    paths = einsum("gn,nt->gt", members, cells.observed) > 0
    return own.sum(1) + paths.sum(1, dtype=dtype) - (own > 0).sum(1, dtype=dtype)
