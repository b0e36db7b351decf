"""Sums over clusters of units, or of cells."""

from collections.abc import Collection

from jax import Array

from gpdm_jax.core.arrays import namespace, segment_sum
from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.exceptions import InputError, check_choice

CLUSTERED = ("clustered", "cr2")


def check_cov_type(cov_type: str, choices: Collection[str], clusters: Array | None) -> None:
    """Refuse a type that is not among ``choices``, or that has no use for the clusters."""
    check_choice("cov_type", cov_type, choices)
    if clusters is not None and cov_type not in CLUSTERED:
        raise InputError(f'clusters= goes with cov_type="clustered", not {cov_type!r}.')


def cluster_products(a: Array, b: Array, weights: Array, clusters: Array | None) -> Array:
    """Σ over clusters of (Σ a)(Σ b)′, for unit contributions (N, A) and (N, B)."""
    if clusters is None:
        return einsum("na,nb->ab", a * weights[:, None], b)
    a, b = (segment_sum(v * weights[:, None], clusters, len(weights)) for v in (a, b))
    return einsum("ca,cb->ab", a, b)


def cluster_counts(members: Array, clusters: Array | None) -> Array:
    """How many clusters each row of a (G, N) membership draws on."""
    if clusters is None:
        return members.sum(1)
    totals = segment_sum(members.T, clusters, members.shape[1])
    return (totals > 0).sum(0).astype(members.dtype)


def multiway_products(moves: Array, clusters: Array, observed: Array) -> tuple[Array, Array]:
    """The covariance of the sum of the cells' (N, T, P) moves, and the fewest clusters of a way.

    ``clusters`` (N, T, 1 or 2) are codes. Two ways are added, and the cells that they share taken
    off (Cameron, Gelbach and Miller 2011). Negative eigenvalues of that become zero.
    """
    xp = namespace(moves)
    cells, seen = moves.reshape(observed.size, moves.shape[2]), observed.ravel()
    ways = list(clusters.reshape(observed.size, -1).T)

    def products(codes: Array) -> Array:
        totals = segment_sum(cells, codes, len(cells))
        return einsum("ca,cb->ab", totals, totals)

    counts = [(segment_sum(seen, codes, len(cells)) > 0).sum() for codes in ways]
    fewest = xp.stack(counts).min().astype(moves.dtype)
    if len(ways) == 1 or not cells.size:
        return products(ways[0]), fewest
    order = xp.lexsort(xp.stack(ways))
    new = xp.diff(xp.stack(ways)[:, order]).any(0)
    both = xp.pad(xp.cumsum(new, dtype=xp.int32), (1, 0))[xp.argsort(order)]
    added = products(ways[0]) + products(ways[1])
    size = xp.sqrt(xp.outer(xp.diag(added), xp.diag(added)))
    values, vectors = xp.linalg.eigh(divide(added - products(both), size))
    return einsum("pk,k,qk->pq", vectors, xp.maximum(values, 0), vectors) * size, fewest
