"""Rounds of whitening, clustering and least squares, until the slopes repeat."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.fit import no_search
from gpdm_jax.core.group_effects import project_effects
from gpdm_jax.core.implicit import iterate
from gpdm_jax.core.linalg import whitener
from gpdm_jax.core.moments import pooled_gram
from gpdm_jax.core.search import Partition, Search
from gpdm_jax.estimators.mahalanobis.candidates import (
    Choice,
    Judging,
    choose_slope,
    first_direction,
    line_of_slopes,
    signal_direction,
)
from gpdm_jax.estimators.mahalanobis.validity import Validity
from gpdm_jax.estimators.mahalanobis.whitening import (
    Grouped,
    covariance_of,
    moved,
    settle,
    weighted_slopes,
    whitened,
)

MOST_ROUNDS = 30
# Slopes that lie within this share of a standard error of earlier ones count as a repeat.
REPEAT = 0.05
# Neighbouring candidates cluster much alike and each round starts from the last, so a candidate
# runs a share of the starts, and stops its descents early.
STARTS_DIVISOR = 4
LOOSEST_DESCENT = 1e-5


class _Round(NamedTuple):
    choice: Choice
    beta: Array


class _State(NamedTuple):
    """What a round starts from: its number, the groups and slopes so far, and the metric."""

    number: Array
    groups: Array
    beta: Array
    root: Array
    history: _Round
    cycle: Array


def run_rounds(
    data: Grouped,
    G: int,
    active: Array | int | None,
    key: Array | None,
    search: Search,
    judging: Judging,
    entity_effects: bool,
) -> tuple[Choice, Array, Array]:
    """The round that the iteration ends on, its slopes, and the length of the cycle."""
    cells, dtype = data.cells, data.within.dtype
    N, T, _ = cells.shape
    patience = search.patience
    if search.algorithm == "population":
        # Fresh starts find up to three groups; local minima multiply beyond that.
        patience = search.patience_or(2 * jnp.maximum((G if active is None else active) - 3, 0))
    search = dataclasses.replace(
        search,
        starts=max(search.starts // STARTS_DIVISOR, 2),
        patience=patience,
        runs=1,
        tol=jnp.maximum(search.tol, LOOSEST_DESCENT),
    )
    numbers = jnp.arange(MOST_ROUNDS, dtype=jnp.int32)

    identity, zero = jnp.eye(T, dtype=dtype), jnp.int32(0)
    pooled = weighted_slopes(identity, data)
    opening = first_direction(cells, pooled.beta, pooled.gram)

    # With one metric a round the first is Euclidean, and serves only as a start.
    earliest = 0 if judging.own_metric else 1

    def own_metric(beta: Array) -> Array:
        return whitener(covariance_of(cells, beta, data.shrinkage, entity_effects))

    def play(state: _State) -> tuple[_State, Array]:
        first = state.number == 0
        white = cells._replace(z=whitened(state.root, cells.z))
        total = pooled_gram(white.z, cells.weights)
        within = pooled_gram(
            project_effects(white, state.groups, G, False).projected, cells.weights
        )
        direction = jnp.where(first, opening, signal_direction(state.beta, total, within))
        slopes = line_of_slopes(state.beta, direction, within, judging.candidates)
        onward = dataclasses.replace(search, init=state.groups)
        metric = own_metric if judging.own_metric else lambda _: state.root
        choice = choose_slope(cells, slopes, metric, G, active, key, onward, judging)

        grouped = data.on(choice.partition.groups, G)
        fit = weighted_slopes(state.root, grouped)
        beta = settle(fit.beta, grouped, entity_effects, search.max_iter)[0]
        root = own_metric(jnp.where(state.number < earliest, slopes[choice.chosen], beta))

        near = ~(moved(state.history.beta - beta[None], fit) * cells.nobs > REPEAT**2)
        repeated = jnp.where(near & (numbers < state.number), numbers, -1).max()
        cycle = jnp.where(repeated >= earliest, state.number - repeated, 0)
        history = jax.tree.map(
            lambda past, new: past.at[state.number].set(new), state.history, _Round(choice, beta)
        )
        groups = choice.partition.groups
        return _State(state.number + 1, groups, beta, root, history, cycle), cycle > 0

    groups = jnp.zeros(N, jnp.int32) if search.init is None else jnp.asarray(search.init, jnp.int32)
    groups = jnp.maximum(groups, 0)
    blank = _blank(N, pooled.beta, judging.candidates, search.dtype or dtype)
    history = jax.tree.map(lambda a: jnp.broadcast_to(a, (MOST_ROUNDS, *a.shape)), blank)
    end, _ = iterate(play, _State(zero, groups, pooled.beta, identity, history, zero), MOST_ROUNDS)

    tried = end.history.choice
    widths = jnp.take_along_axis(tried.indices.silhouette, tried.chosen[:, None], 1)[:, 0]
    since = jnp.where(end.cycle > 0, end.number - end.cycle, earliest)
    eligible = (numbers >= since) & (numbers < end.number)
    best = jnp.argmax(jnp.where(eligible, widths, -jnp.inf))
    choice, beta = jax.tree.map(lambda a: a[best], end.history)
    report = choice.partition.report._replace(
        n_starts=judging.candidates * tried.partition.report.n_starts.sum(dtype=jnp.int32),
        rounds=end.number,
    )
    return choice._replace(partition=choice.partition._replace(report=report)), beta, end.cycle


def _blank(N: int, beta: Array, C: int, search_dtype: str | jnp.dtype) -> _Round:
    """A round of zeros."""
    zero, scores = jnp.int32(0), jnp.zeros(C, beta.dtype)
    partition = Partition(
        jnp.zeros(N, jnp.int32), None, jnp.zeros(N, search_dtype), jnp.zeros((), bool), no_search()
    )
    slopes = jnp.zeros((C, len(beta)), beta.dtype)
    return _Round(Choice(slopes, Validity(scores, scores, scores), zero, partition), 0 * beta)
