"""Group time effects α_gt, with or without unit effects: their search step and exact fit."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.devices import Devices, Features, features
from gpdm_jax.core.exchange import MOST_REGRESSORS, move_gains
from gpdm_jax.core.linalg import diagonal, divide, einsum, solve_singular
from gpdm_jax.core.moments import (
    Common,
    UnitMoments,
    quadratic_form,
    residual_weights,
    slopes_from,
    unit_moments,
    unpack,
)
from gpdm_jax.core.panel import Cells, membership
from gpdm_jax.core.search import Problem

# Up to this T, each unit's T × T outer product is stored; above it, memory matters more.
SHORT_PANEL = 48


def centred(cells: Cells, entity_effects: bool) -> Cells:
    """The cells less what the effects absorb under any partition.

    The expanded square in the costs cancels badly far from zero. The weights are left out, so
    that bootstrap replications share one set of moments.
    """
    z = cells.z
    if entity_effects:
        z = cells.within(z)
    z = z - cells.masked(divide(cells.masked(z).sum(0), cells.mass.sum(0)[:, None])[None])
    return cells._replace(z=cells.within(z) if entity_effects else z)


def time_effects(
    sums: Array, counts: Array, members: Array, cells: Cells, entity_effects: bool
) -> Array:
    """Each group's time effects of C variables, shape (C, T, G).

    Args:
        sums: The variables' totals by period and group, shape (C, T, G).
        counts: The weight observed by period and group, shape (T or 1, G).
        members: The weighted membership, shape (G, N).
        cells: The panel, for its mask.
        entity_effects: Whether the variables were demeaned by unit.
    """
    if not entity_effects or cells.mask is None:
        return sums * divide(1, counts)[None]
    # α too is demeaned over each unit's own periods, which couples the periods.
    mask, (N, T, _) = cells.mass, cells.shape
    if N < T:
        return _by_unit_levels(sums, counts, members, mask)
    share = mask * divide(1, mask.sum(1))[:, None]
    if T <= SHORT_PANEL:
        coupling = einsum("gn,nts->gts", members, share[:, :, None] * mask[:, None])
    else:
        coupling = einsum("gtn,ns->gts", members[:, None] * share.T[None], mask)
    normal = counts.T[:, :, None] * jnp.eye(T, dtype=mask.dtype)[None] - coupling
    # The last term picks the solution whose mean over the group's observations is zero.
    level = divide(counts.T[:, :, None] * counts.T[:, None], counts.sum(0)[:, None, None])
    return solve_singular(normal + level, sums.T).T


def _by_unit_levels(sums: Array, counts: Array, members: Array, mass: Array) -> Array:
    """The coupled `time_effects` by an N × N system, in each unit's mean of its group's path."""
    inverse, lengths = divide(1, counts), members * mass.sum(1)[None]
    links = einsum("nt,tg,mt->gnm", mass, inverse, mass) * members[:, :, None] * members[:, None]
    normal = lengths[:, :, None] * jnp.eye(len(mass), dtype=mass.dtype)[None] - links
    level = divide(lengths[:, :, None] * lengths[:, None], lengths.sum(1)[:, None, None])
    target = einsum("nt,ctg->gnc", mass, sums * inverse[None]) * members[..., None]
    means = solve_singular(normal + level, target) * members[..., None]
    return (sums + einsum("nt,gnc->ctg", mass, means)) * inverse[None]


class Totals(NamedTuple):
    """The groups' totals of C variables.

    Attributes:
        means: Each variable's time effects, shape (C, T, G).
        within: The Z′Z that those leave, shape (C, C, G).
        before: Each variable's sum of squares, shape (C, G).
        counts: The weight observed, shape (T or 1, G).
    """

    means: Array
    within: Array
    before: Array
    counts: Array


class PathFeatures(NamedTuple):
    """The search's two products for any model in which a group has slopes and a path over time."""

    cells: Cells
    entity_effects: bool
    moments: UnitMoments
    stacked: Features
    by_period: Array

    def sums(self, members: Array) -> tuple[Array, Array, Array]:
        """Each group's Z′Z (C, C, G), totals by period (C, T, G) and weight (T or 1, G)."""
        _, T, K = self.cells.shape
        splits = np.cumsum([len(self.moments.gram), len(self.moments.series)])
        gram, sums, counts = jnp.split(self.stacked.total(members), splits)
        return unpack(gram), sums.reshape(K + 1, T, -1), counts

    def totals(self, members: Array) -> Totals:
        """What a (G, N) membership says of the C variables."""
        gram, sums, counts = self.sums(members)
        means = time_effects(sums, counts, members, self.cells, self.entity_effects)
        within = gram - jnp.sum(sums[:, None] * means[None], 2)
        return Totals(means, within, diagonal(gram), counts)

    def costs(self, beta: Array, paths: Array) -> Array:
        """Each unit's cost (G, N) under (K, G) slopes, and α (T, G) or the variables' (C, T, G)."""
        b, mask, balanced = residual_weights(beta), self.moments.mask, self.cells.mask is None
        alpha = paths if paths.ndim == 2 else jnp.sum(paths * b[:, None], 0)
        cross = (-2 * b[:, None] * alpha[None]).reshape(-1, b.shape[1])
        squares = jnp.sum(alpha**2, 0, keepdims=True) if balanced else alpha**2
        costs = self.stacked.score(jnp.concatenate([quadratic_form(b), cross, squares]))
        if self.entity_effects and not balanced:
            costs -= einsum("tg,tn->gn", alpha, mask) ** 2 * divide(1, mask.sum(0))[None]
        return costs

    def gains(self, members: Array, groups: Array, totals: Totals, common: Common) -> Array:
        """Each unit's gain (G, N) from moving alone to each group.

        A unit of weight w changes its group's moments by w·n/(n ± w) times its own around the
        group's means. With gaps n is the mean over the unit's periods, so that is only nearly so.
        """
        weights, mask = self.cells.weights, self.moments.mask
        means, within, before, counts = totals
        grams = unpack(self.moments.gram)
        cross = einsum("atg,tbn->agbn", means, self.by_period)
        products, periods = means[:, None] * means[None], mask.sum(0)
        if self.cells.mask is None:
            squares, sizes = products.sum(2)[..., None], counts.T
        else:
            squares = einsum("abtg,tn->abgn", products, mask)
            sizes = divide(einsum("tg,tn->gn", counts, mask), periods[None])
            if self.entity_effects:
                levels = einsum("atg,tn->agn", means, mask)
                squares -= divide(levels[:, None] * levels[None], periods[None, None, None])

        def own(a: Any, b: Any) -> Array:
            return grams[a, b, None] - cross[a, :, b] - cross[b, :, a] + squares[a, b]

        signed = jnp.where(members > 0, -members, weights[None])
        after = sizes + signed
        change = jnp.where(after > 0, signed * sizes, 0) / jnp.where(after > 0, after, 1)
        return move_gains(within, own, change, groups, common, before.sum(1))


def path_features(cells: Cells, entity_effects: bool, devices: Devices) -> PathFeatures:
    """The features of the cells, with the units spread over ``devices`` if given."""
    moments = unit_moments(cells)
    stacked = features(jnp.concatenate(moments), devices)
    by_period = jnp.moveaxis(cells.masked(cells.z), 0, -1)
    return PathFeatures(cells, entity_effects, moments, stacked, by_period)


def group_effects_problem(
    cells: Cells, common: Common, entity_effects: bool, devices: Devices = None
) -> Problem:
    """The search's view of y = x′β_g + α_gt (+ ηᵢ), on `centred` cells."""
    T, units = cells.shape[1], path_features(cells, entity_effects, devices)

    def step(members: Array, _: None, held: Array | None = None) -> tuple[Array, float, Totals]:
        totals = units.totals(members)
        beta = slopes_from(totals.within, common, totals.before)[0]
        beta = beta if held is None else jnp.broadcast_to(held, beta.shape)
        return units.costs(beta, totals.means), 0.0, totals

    def with_slopes_held(members: Array) -> Problem:
        totals, shares = units.totals(members), members.sum(1) / members.sum()
        beta = slopes_from(totals.within, common, totals.before)[0]
        mean = jnp.sum(beta * shares[None], 1, keepdims=True)
        return problem._replace(step=partial(step, held=mean), gains=None)

    scale = cells.total(cells.z[..., 0] ** 2)
    problem = Problem(step, cells.weights, scale, T, with_slopes_held=with_slopes_held)
    if 0 < cells.shape[2] <= MOST_REGRESSORS:
        problem = problem._replace(gains=partial(units.gains, common=common))
    return problem


class GroupEffects(NamedTuple):
    """Variables split into group time effects (G, T, C) and what those leave (N, T, C)."""

    effects: Array
    projected: Array


def project_effects(cells: Cells, groups: Array, G: int, entity_effects: bool) -> GroupEffects:
    """Regress every variable on the group time effects, and on the unit effects if asked."""

    def within(values: Array) -> Array:
        return (
            values - cells.masked(cells.unit_means(values)[:, None]) if entity_effects else values
        )

    z, members = within(cells.z), membership(groups, G, cells.weights)
    sums, counts = (
        einsum("gn,ntc->gtc", members, cells.masked(z)).T,
        einsum("gn,nt->tg", members, cells.mass),
    )
    effects = time_effects(sums, counts, members, cells, entity_effects).T
    return GroupEffects(effects, z - within(cells.masked(effects[groups])))
