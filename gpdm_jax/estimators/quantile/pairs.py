"""Two groupings as one set of labels, and the units' check losses under each.

The search sees one label for each pair of a slope group and an intercept group. A pair may stay
empty, as it does when one grouping nests the other, but a group of either kind may not.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.fit import groups_in_use
from gpdm_jax.core.panel import membership
from gpdm_jax.core.search import Problem, Search
from gpdm_jax.core.search.descent import own_and_rival
from gpdm_jax.core.search.floor import with_floor
from gpdm_jax.core.search.partition import constrained
from gpdm_jax.estimators.quantile.solver import check_loss


class Grouping(NamedTuple):
    """One of the two groupings: room for ``size`` groups, ``active`` in use, and known labels."""

    size: int
    active: Array | int
    known: Array | None

    @property
    def room(self) -> int:
        """How many groups the search's arrays hold for a unit to choose from."""
        return self.size if self.known is None else 1

    @property
    def choices(self) -> Array:
        """How many of those it may choose."""
        return jnp.asarray(self.active if self.known is None else 1, jnp.int32)

    def options(self, values: Array) -> Array:
        """(size, ...) values by group as (room, ..., N or 1) values by choice and unit."""
        if self.known is None:
            return values[..., None]
        return jnp.moveaxis(values[self.known], 0, -1)[None]


class Pairs(NamedTuple):
    """Joint labels. Those in use come first, however many groups are active."""

    slopes: Grouping
    intercepts: Grouping

    @property
    def room(self) -> int:
        """How many labels the search's arrays hold."""
        return self.slopes.room * self.intercepts.room

    @property
    def choices(self) -> Array:
        """How many of those are in use."""
        return self.slopes.choices * self.intercepts.choices

    def join(self, g: Array, h: Array) -> Array:
        """The label of two choices."""
        return g * self.intercepts.choices + h

    def split(self, labels: Array) -> tuple[Array, Array]:
        """The two choices in a label."""
        return jnp.divmod(labels, self.intercepts.choices)

    def groups(self, labels: Array) -> tuple[Array, Array]:
        """Each unit's slope group and intercept group, whether chosen or known."""
        g, h = self.split(labels)
        known_g, known_h = self.slopes.known, self.intercepts.known
        return g if known_g is None else known_g, h if known_h is None else known_h

    def flat(self, costs: Array) -> Array:
        """Costs by pair of choices as costs by label, shape (room, N)."""
        g, h = self.split(jnp.arange(self.room, dtype=jnp.int32))
        return costs[jnp.minimum(g, self.slopes.room - 1), h]

    def marginal(self, costs: Array) -> tuple[Array, Array]:
        """For each grouping, a unit's cost in each group with its best group of the other kind."""
        used = [groups_in_use(side.room, side.choices) for side in self]
        costs = jnp.where(used[0][:, None, None] & used[1][None, :, None], costs, jnp.inf)
        return costs.min(1), costs.min(0)


class Coefficients(NamedTuple):
    """Slopes (G, Q, K), intercepts (H, Q) and time effects (Q, T)."""

    beta: Array
    alpha: Array
    time: Array


def residuals(z: Array, fit: Coefficients, g: Array, h: Array) -> Array:
    """Residuals (Q, T, N) of the outcome and regressors z, shape (1 + K, T, N), in given groups."""
    beta = jnp.moveaxis(fit.beta[g], 0, -1)
    return _unexplained(z, beta, fit.time) - fit.alpha[h].T[:, None]


def _unexplained(z: Array, beta: Array, time: Array) -> Array:
    """y − λ − x′β, shape (Q, T, N), from slopes of shape (Q, K, N or 1)."""
    rest = z[0][None] - time[..., None]
    # Written out, the terms fuse into one pass; a product over so short an axis is slower.
    for k in range(len(z) - 1):
        rest = rest - z[1 + k][None] * beta[:, k, None]
    return rest


def pair_costs(z: Array, seen: Array | None, fit: Coefficients, pairs: Pairs, tau: Array) -> Array:
    """Each unit's check loss over all quantiles under each pair of choices, shape (G, H, N)."""
    beta, alpha = pairs.slopes.options(fit.beta), pairs.intercepts.options(fit.alpha)

    # A sum over an axis would first store G·H·Q copies of the panel. A period at a time, with the
    # quantiles' terms written out, nothing larger than the result is stored.
    def add(costs: Array, period: tuple[Any, ...]) -> tuple[Array, None]:
        z, time, seen = period
        rest = jax.vmap(_unexplained, (None, 0, None))(z[:, None], beta, time[:, None])[:, :, 0]
        loss = sum(
            check_loss(rest[:, None, q] - alpha[None, :, q], tau[q]) for q in range(len(tau))
        )
        return costs + (loss if seen is None else loss * seen[None, None]), None

    zeros = jnp.zeros((len(beta), len(alpha), z.shape[2]), z.dtype)
    return jax.lax.scan(add, zeros, (z.swapaxes(0, 1), fit.time.T, seen))[0]


def floored(problem: Problem, pairs: Pairs, search: Search) -> Problem:
    """The problem with the settings' floor on each grouping that is searched for."""
    most = jnp.maximum(pairs.slopes.choices, pairs.intercepts.choices)
    return constrained(problem._replace(filled=partial(filled, pairs)), search, most)


def filled(pairs: Pairs, labels: Array, costs: Array, counted: Array, floor: Array) -> Array:
    """`with_floor` for each grouping in turn, with the other as it is."""
    chosen = list(pairs.split(jnp.maximum(labels, 0)))
    for index, side in enumerate(pairs):
        if side.room > 1:
            rows = jnp.arange(side.room, dtype=jnp.int32)[:, None]
            options = pairs.join(*(rows if k == index else chosen[k][None] for k in range(2)))
            own = jnp.take_along_axis(costs, options, 0, mode="clip")
            used = groups_in_use(side.room, side.choices)
            chosen[index] = with_floor(chosen[index], own, used, counted, floor)
    return pairs.join(*chosen)


def next_labels(labels: Array, costs: Array, pairs: Pairs, weights: Array) -> Array:
    """Each unit's best pair, if strictly better. An empty group takes the worst-fitting unit."""
    cost, rival, rival_cost = own_and_rival(costs, labels, groups_in_use(pairs.room, pairs.choices))
    chosen = list(pairs.split(jnp.where(rival_cost < cost, rival, labels)))
    for index, side in enumerate(pairs):
        if side.room > 1:
            sizes = (membership(chosen[index], side.room, weights) > 0).sum(1)
            empty = groups_in_use(side.room, side.choices) & (sizes == 0)
            worst = jnp.argmax(jnp.where((weights > 0) & (sizes[chosen[index]] > 1), cost, -1))
            moves_now = empty.any() & (jnp.arange(len(labels)) == worst)
            chosen[index] = jnp.where(moves_now, jnp.argmax(empty).astype(jnp.int32), chosen[index])
    return pairs.join(*chosen)
