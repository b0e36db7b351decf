"""The fewest k-means clusters that describe some points as well as their noise allows.

Small clusters are merged, the cheapest pair first (Ward 1963), with a descent wherever the loss
passes the limit. Where few clusters remain, the population search then tries to do with fewer.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpdm_jax.core.fit import SearchReport, groups_in_use, no_search
from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.search import Problem, Search, find_partition
from gpdm_jax.core.search.descent import Rules, chosen, descend

# The population search takes seconds at this many points times clusters, and minutes soon after.
SEARCHED = 10_000
# It always has room for this many clusters.
LEAST_SEARCHED = 12


class Points(NamedTuple):
    """Weighted points (N, D), and the greatest sum of squares that their clusters may leave."""

    values: Array
    weights: Array
    limit: Array


class Clustering(NamedTuple):
    """Labels (N,) from 0 to G − 1, their sum of squares, and the evidence of any search."""

    labels: Array
    G: Array
    loss: Array
    converged: Array
    report: SearchReport


def fewest_clusters(points: Points, room: int, key: Array | None, search: Search) -> Clustering:
    """The fewest clusters whose loss is within the limit; or ``room`` of them, if those fail."""
    problem = _k_means(points)
    found = _agglomerated(points, problem, room, search)
    N = len(points.weights)
    searched = min(room, max(SEARCHED // N, LEAST_SEARCHED))

    def on_sample(units: Array, weights: Array) -> Problem:
        return _k_means(Points(points.values[units], weights, points.limit))

    def improved(start: Clustering) -> Clustering:
        settings = dataclasses.replace(search, init=start.labels)
        best = find_partition(problem, searched, key, settings, active=start.G, on_sample=on_sample)
        loss = _loss(points, best.groups, searched)
        return Clustering(best.groups, start.G, loss, best.converged, best.report)

    def one_fewer(state: tuple) -> tuple:
        best, start, _ = state
        tried = improved(start)
        suffices = tried.loss <= points.limit
        fewer = _merged(points, tried, searched)
        return chosen(suffices, tried, best), fewer, suffices & (tried.G > 2)

    wanted = (found.G > 1) & (searched >= found.G)
    return lax.while_loop(lambda state: state[2], one_fewer, (found, found, wanted))[0]


def _agglomerated(points: Points, problem: Problem, room: int, search: Search) -> Clustering:
    """The last clustering within the limit, on the way from ``room`` clusters down to one."""

    def descended(start: Clustering) -> Clustering:
        rules = Rules(groups_in_use(room, start.G), search.max_iter, search.tol, "always")
        end = descend(problem, rules, start.labels, None)
        loss = _loss(points, end.groups, room)
        return start._replace(labels=end.groups, loss=loss, converged=end.converged)

    def one_fewer(state: tuple) -> tuple:
        best, tried, _ = state
        tried = lax.cond(tried.loss > points.limit, descended, lambda same: same, tried)
        suffices = tried.loss <= points.limit
        fewer = _merged(points, tried, room)
        return chosen(suffices, tried, best), fewer, suffices & (tried.G > 1)

    start = _spread_out(points, room)
    return lax.while_loop(lambda state: state[2], one_fewer, (start, start, jnp.asarray(True)))[0]


def _k_means(points: Points) -> Problem:
    values, weights = points.values, points.weights

    def step(members: Array, _: None) -> tuple[Array, float, Array]:
        centres = divide(einsum("gn,nd->gd", members, values), members.sum(1, keepdims=True))
        costs = _distances(centres, values)
        return costs, 0.0, costs

    def gains(members: Array, groups: Array, costs: Array) -> Array:
        sizes, is_own = members.sum(1, keepdims=True), members > 0
        after = sizes + jnp.where(is_own, -members, weights[None])
        change = costs * weights[None] * divide(sizes, after)
        return jnp.where(is_own, change, 0).sum(0, keepdims=True) - change

    scale = einsum("n,nd->", weights, values**2)
    return Problem(step, weights, scale, values.shape[1], gains=gains)


def _distances(centres: Array, values: Array) -> Array:
    """Squared distances, shape (G, N)."""
    columns = zip(centres.T, values.T, strict=True)
    return jnp.asarray(sum((a[:, None] - b[None]) ** 2 for a, b in columns))


def _centres(points: Points, labels: Array, room: int) -> tuple[Array, Array]:
    """Each cluster's mean (room, D) and weight (room,)."""
    sizes = jnp.zeros(room, points.weights.dtype).at[labels].add(points.weights)
    totals = jnp.zeros((room, points.values.shape[1]), sizes.dtype)
    totals = totals.at[labels].add(points.values * points.weights[:, None])
    return divide(totals, sizes[:, None]), sizes


def _loss(points: Points, labels: Array, room: int) -> Array:
    gaps = points.values - _centres(points, labels, room)[0][labels]
    return einsum("n,nd->", points.weights, gaps**2)


def _spread_out(points: Points, room: int) -> Clustering:
    """Up to ``room`` clusters, each founded on the point that is farthest from all before it."""
    values, present = points.values, points.weights > 0

    def founded(state: tuple) -> tuple:
        labels, nearest, count = state
        founder = jnp.argmax(jnp.where(present, nearest, -1))
        distances = _distances(values[founder][None], values)[0]
        moves = (distances < nearest) | (count == 0)
        return jnp.where(moves, count, labels), jnp.where(moves, distances, nearest), count + 1

    def too_coarse(state: tuple) -> Array:
        _, nearest, count = state
        return (count == 0) | ((count < room) & (present & (nearest > 0)).any())

    start = (jnp.zeros(len(values), jnp.int32), jnp.sum(values**2, 1), jnp.int32(0))
    labels, _, count = lax.while_loop(too_coarse, founded, start)
    return Clustering(labels, count, _loss(points, labels, room), jnp.asarray(True), no_search())


def _merged(points: Points, found: Clustering, room: int) -> Clustering:
    """One cluster fewer: the two whose union adds least to the loss are joined."""
    centres, sizes = _centres(points, found.labels, room)
    pull = divide(sizes[:, None] * sizes[None], sizes[:, None] + sizes[None])
    numbers = jnp.arange(room, dtype=jnp.int32)
    is_pair = (numbers[:, None] < numbers[None]) & (numbers[None] < found.G)
    added = jnp.where(is_pair, pull * _distances(centres, centres), jnp.inf)
    kept = jnp.argmin(added.min(1)).astype(jnp.int32)
    joined = jnp.argmin(added[kept]).astype(jnp.int32)
    labels = jnp.where(found.labels == joined, kept, found.labels)
    labels = labels - (labels > joined).astype(jnp.int32)
    return found._replace(labels=labels, G=found.G - 1, loss=_loss(points, labels, room))
