"""How well a partition separates its points, judged from the distances between all pairs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.panel import membership


class Validity(NamedTuple):
    """Three indices of a partition.

    Attributes:
        connectivity: The sum of 1/j over the points whose jth nearest neighbour is in another
            group (Handl, Knowles and Kell 2005). Lower is better.
        dunn: The least distance between groups over the greatest within one. Higher is better.
        silhouette: The mean silhouette width (Rousseeuw 1987). Higher is better.
    """

    connectivity: Array
    dunn: Array
    silhouette: Array


def validity(points: Array, groups: Array, G: int, weights: Array, neighbours: int) -> Validity:
    """The indices of (M, T) points in G groups. A weight of 2 is the point repeated."""
    M, present = len(points), weights > 0
    # The indices count points, so the lightest one that is there counts as at least one.
    weights = weights / jnp.where(present, weights, 1).min(initial=1)
    squares = jnp.sum(points**2, 1)
    squared = squares[:, None] + squares[None] - 2 * einsum("it,jt->ij", points, points)
    others = ~jnp.eye(M, dtype=bool)
    distance = jnp.where(others, jnp.sqrt(jnp.maximum(squared, 0)), 0)

    members = membership(groups, G, weights)
    own, sizes = membership(groups, G, jnp.ones_like(weights)) > 0, members.sum(1)
    totals = einsum("gj,ij->gi", members, distance)
    inside = divide(jnp.where(own, totals, 0).sum(0), sizes[groups] - 1)
    outside = jnp.where(own | (sizes == 0)[:, None], jnp.inf, divide(totals, sizes[:, None])).min(0)
    defined = (sizes[groups] > 1) & jnp.isfinite(outside)
    widths = jnp.where(defined, divide(outside - inside, jnp.maximum(inside, outside)), 0)

    same, pairs = groups[:, None] == groups[None], present[:, None] & present[None]
    gap = jnp.where(pairs & ~same, distance, jnp.inf).min()
    diameter = jnp.where(pairs & same, distance, 0).max()
    dunn = jnp.where(jnp.isfinite(gap), gap / jnp.maximum(diameter, jnp.finfo(gap.dtype).tiny), 0)

    # In single precision, since only that has a fast top-k on a CPU.
    nearness = jnp.where(others & present[None], -distance, -jnp.inf).astype(jnp.float32)
    nearest = jax.lax.top_k(nearness, min(neighbours, M - 1))[1]
    copies = jnp.where(nearest == jnp.arange(M, dtype=jnp.int32)[:, None], 0, weights[nearest])
    # A point's own copies take the first ranks, and each neighbour as many as its weight.
    last = jnp.maximum(weights - 1, 0)[:, None] + jnp.cumsum(copies, 1)
    ranks = np.arange(neighbours, dtype=weights.dtype)[None, None]
    first = last - copies
    taken = jnp.clip(last[..., None] - ranks, 0, 1) - jnp.clip(first[..., None] - ranks, 0, 1)
    strangers = jnp.where(groups[nearest] != groups[:, None], weights[:, None], 0)
    connectivity = jnp.sum(strangers[..., None] * taken / (ranks + 1))
    return Validity(connectivity, dunn, jnp.sum(weights * widths) / weights.sum())


def best_in_turn(indices: Validity) -> Array:
    """The candidate that is held after a pass over all of them.

    Each replaces the one held if its connectivity is lower, or if neither its Dunn index nor
    its silhouette is. Clear groups give many a connectivity of zero, so the silhouette breaks ties.
    """

    def challenge(held: Array, rival: Array) -> tuple[Array, None]:
        a, b = (Validity(*(index[at] for index in indices)) for at in (held, rival))
        apart = (b.dunn >= a.dunn) & (b.silhouette >= a.silhouette)
        tied = (b.connectivity == a.connectivity) & (b.silhouette >= a.silhouette)
        return jnp.where((b.connectivity < a.connectivity) | tied | apart, rival, held), None

    return jax.lax.scan(challenge, jnp.int32(0), jnp.arange(len(indices.dunn), dtype=jnp.int32))[0]
