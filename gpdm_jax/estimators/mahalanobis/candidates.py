"""The slope on which to cluster: a line of candidates, clustered and judged as one batch.

Where x follows the group effects, y − x′β separates the groups best at a β beyond the true one,
on the side away from pooled least squares. With several regressors that β lies on one line.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.group_effects import group_effects_problem
from gpdm_jax.core.linalg import divide, einsum, invert, norm, solve
from gpdm_jax.core.moments import residuals
from gpdm_jax.core.noise import noise_from
from gpdm_jax.core.panel import Cells
from gpdm_jax.core.search import Partition, Search, find_partition
from gpdm_jax.estimators.mahalanobis.validity import Validity, best_in_turn, validity

# The search numbers its streams by round, and never gets this far.
SUBSAMPLE_STREAM = 2**30
# The first direction need only be rough, since the groups that it finds give the next.
POWER_STEPS = 12


class Judging(NamedTuple):
    """How the slope is chosen.

    Attributes:
        candidates: How many slopes to try.
        neighbours: How many nearest neighbours the connectivity looks at.
        subsample: The most units on which the indices are computed.
        own_metric: Whether each candidate is whitened by its own covariance.
    """

    candidates: int
    neighbours: int
    subsample: int
    own_metric: bool


class Choice(NamedTuple):
    """The C candidate slopes (C, K), their indices (C,), the one chosen, and its partition."""

    slopes: Array
    indices: Validity
    chosen: Array
    partition: Partition


def signal_direction(beta: Array, total: Array, within: Array) -> Array:
    """The change of slopes that cancels most of the groups' signal for the noise that it adds.

    ``total`` and ``within`` are Z′Z before and after the group time effects are removed.
    """
    between = total[1:, 0] - einsum("ab,b->a", total[1:, 1:], beta)
    return solve(within[1:, 1:], between[:, None], jnp.diagonal(total)[1:])[0][:, 0]


def first_direction(cells: Cells, pooled: Array, total: Array) -> Array:
    """A direction before there are groups: the mix of regressors that one factor explains best."""
    x, inverse = cells.z[..., 1:], invert(total[1:, 1:])

    def covariances(_: Array, paths: Array) -> Array:
        scores = einsum("ntk,tk->n", x, einsum("tl,kl->tk", paths, inverse))
        return einsum("ntk,n->tk", x, cells.weights * divide(scores, norm(scores)))

    def leading(_: Array, direction: Array) -> Array:
        path = einsum("tk,k->t", paths, direction)
        return einsum("kl,tl,t->k", inverse, paths, divide(path, norm(path)))

    start = jnp.linspace(1, 2, x[0].size, dtype=x.dtype).reshape(x.shape[1:])
    paths = jax.lax.fori_loop(0, POWER_STEPS, covariances, start)
    return jax.lax.fori_loop(0, POWER_STEPS, leading, pooled)


def line_of_slopes(beta: Array, direction: Array, within: Array, count: int) -> Array:
    """``count`` slopes (C, K) that cover the whole line through β, with β itself in the middle.

    Their residuals are evenly spaced in angle, which makes them free of the variables' units.
    """
    b = jnp.concatenate([jnp.ones(1, beta.dtype), -beta])
    noise = jnp.maximum(einsum("a,ab,b->", b, within, b), 0)
    scale = jnp.sqrt(divide(noise, einsum("a,ab,b->", direction, within[1:, 1:], direction)))
    steps = np.tan((np.arange(count) - count // 2) * np.pi / (count | 1)).astype(beta.dtype)
    return beta[None] + steps[:, None] * scale * direction[None]


def choose_slope(
    cells: Cells,
    slopes: Array,
    metric: Callable[[Array], Array],
    G: int,
    active: Array | int | None,
    key: Array | None,
    search: Search,
    judging: Judging,
) -> Choice:
    """Run k-means on y − x′β for each of (C, K) slopes, and choose by the partitions' indices.

    ``metric`` gives the (T, T) matrix that whitens the paths of a slope.
    """
    N, weights = cells.shape[0], cells.weights
    sample = jnp.arange(N, dtype=jnp.int32)
    if judging.subsample < N:
        lots = jnp.where(weights > 0, noise_from(key).at(SUBSAMPLE_STREAM).uniform(N), 0)
        sample = jax.lax.top_k(lots, judging.subsample)[1]

    def attempt(beta: Array) -> tuple[Partition, Validity]:
        points = einsum("ts,ns->nt", metric(beta), residuals(cells.z, beta[None]))
        points *= divide(1, jnp.sqrt(cells.total(points**2) / cells.nobs))
        paths = cells._replace(z=points[..., None]).frozen(search.dtype)
        problem = group_effects_problem(paths, True, False)
        partition = find_partition(problem, G, key, search, active=active)
        indices = validity(
            points[sample], partition.groups[sample], G, weights[sample], judging.neighbours
        )
        return partition._replace(objective=None), indices

    partitions, indices = jax.vmap(attempt)(slopes)
    chosen = best_in_turn(indices)
    return Choice(slopes, indices, chosen, jax.tree.map(lambda a: a[chosen], partitions))
