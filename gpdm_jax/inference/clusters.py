"""The clusters of a fit: every sum over them, and every count of them."""

from collections.abc import Collection
from typing import Any, NamedTuple

from jax import Array

from gpdm_jax.core.arrays import namespace, segment_sum
from gpdm_jax.core.linalg import divide, einsum, matmul, negligible, root
from gpdm_jax.exceptions import InputError, check_choice

CLUSTERED = ("clustered", "cr2")


def check_cov_type(cov_type: str, choices: Collection[str], clusters: Array | None) -> None:
    """Refuse a type that is not among ``choices``, or that has no use for the clusters."""
    check_choice("cov_type", cov_type, choices)
    if clusters is not None and cov_type not in CLUSTERED:
        raise InputError(f'clusters= goes with cov_type="clustered", not {cov_type!r}.')
    if clusters is not None and clusters.ndim == 3 and cov_type != "clustered":
        raise InputError('Clusters that divide units go with cov_type="clustered".')


def bartlett(T: int, bandwidth: Any, times: Any, dtype: Any, xp: Any) -> Array:
    """The kernel's weight on each pair of periods, shape (T, T)."""
    lags = int(4 * (T / 100) ** (2 / 9)) if bandwidth is None else bandwidth
    position = xp.arange(T, dtype=dtype) if times is None else xp.asarray(times, dtype)
    return xp.maximum(1 - xp.abs(position[:, None] - position[None]) / (lags + 1), 0)


class Clusters(NamedTuple):
    """Which observations may be correlated. By default those of one unit.

    The methods take each cell's contribution to P statistics, shape (N, T, P). Where clusters are
    `whole_units`, each unit's total (N, P) will do.

    Attributes:
        codes: Each unit's cluster (N,), or each cell's in one or two ways (N, T, 1 or 2).
        kernel: In their place, Driscoll and Kraay's weights on the pairs of periods, (T, T).
        weights: A factor on each unit's contribution, shape (N,). Where each unit is its own
            cluster without ``codes``, it is how often the unit is repeated.
    """

    codes: Any = None
    kernel: Any = None
    weights: Any = None

    @property
    def whole_units(self) -> bool:
        """Whether no unit is divided between clusters."""
        return self.kernel is None and (self.codes is None or self.codes.ndim == 1)

    @property
    def ways(self) -> list[Any]:
        """The codes of each way, of shape (N, 1) or (N, T). There are none without ``codes``."""
        if self.codes is None:
            return []
        if self.codes.ndim == 1:
            return [self.codes[:, None]]
        return [self.codes[..., way] for way in range(self.codes.shape[2])]

    def count(self, inside: Any) -> Any:
        """In how many clusters each of P sets of observations lies; the fewer, of two ways."""
        xp = namespace(inside)
        totals = self.totals(inside)
        if self.codes is None and self.kernel is None:
            present = (totals[0] > 0).astype(inside.dtype)
            return (present if self.weights is None else present * self.weights[:, None]).sum(0)
        counts = [(total > 0).sum(0) for total in totals[:2]]
        return xp.stack(counts).min(0).astype(inside.dtype)

    def totals(self, values: Any) -> list[Any]:
        """The sums (C, P) over the clusters of each way, and then over the pairs of two ways."""
        if self.whole_units and values.ndim == 3:
            values = values.sum(1)
        if self.codes is None and self.kernel is None:
            return [values]
        if self.weights is not None:
            values = einsum("n,n...->n...", self.weights, values)
        if self.kernel is not None:
            return [values.sum(0)]
        ways = [codes.ravel() for codes in self.ways]
        if len(ways) == 2:
            ways.append(_pairs(*ways))
        rows = values.reshape(len(ways[0]), values.shape[-1])
        on_host = namespace(rows, self.codes).__name__ == "numpy"
        return [segment_sum(rows, c, c.max() + 1 if on_host else len(rows)) for c in ways]

    def variances(self, values: Any) -> Any:
        """The variances (P,) of the statistics. One that two ways make negative is the larger of
        the one-way variances."""
        parts = [(total * self._paired(total)).sum(0) for total in self.totals(values)]
        if len(parts) == 1:
            return parts[0]
        xp = namespace(values)
        first, second, both = parts
        return xp.where(first + second > both, first + second - both, xp.maximum(first, second))

    def covariance(self, values: Any) -> tuple[Any, Any]:
        """The covariance (P, P) of the statistics, and whether it needed the fallback.

        Two ways are added, and what they share is taken off (Cameron, Gelbach and Miller 2011).
        That can leave a negative variance. Along each such eigenvector the larger of the one-way
        variances takes its place.
        """
        xp = namespace(values)
        parts = [matmul(total.T, self._paired(total)) for total in self.totals(values)]
        if len(parts) == 1 or not values.size:
            return parts[0], xp.zeros((), bool)
        size = root(xp.diag(parts[0] + parts[1]))
        scale = xp.outer(size, size)
        first, second, both = (divide(part, scale) for part in parts)
        added, tiny = first + second - both, negligible(scale.dtype)
        negative = xp.linalg.eigvalsh(added)[0] < -tiny
        # Equal eigenvalues have no derivative, so distinct ones stand in for those that are unused.
        distinct = xp.diag(2 + xp.arange(len(size), dtype=size.dtype))
        variances, vectors = xp.linalg.eigh(xp.where(negative & (scale > 0), added, distinct))
        one_way = [einsum("pk,pq,qk->k", vectors, part, vectors) for part in (first, second)]
        variances = xp.where(variances < -tiny, xp.maximum(*one_way), variances)
        replaced = einsum("pk,k,qk->pq", vectors, variances, vectors)
        return xp.where(negative, replaced, added) * scale, negative

    def _paired(self, totals: Any) -> Any:
        """What each cluster's total is multiplied by in a sum of squares."""
        if self.kernel is not None:
            return matmul(self.kernel, totals)
        repeats = self.codes is None and self.weights is not None
        return totals * self.weights[:, None] if repeats else totals


def _pairs(first: Any, second: Any) -> Any:
    """Codes from 0 for the pairs that two sets of codes form."""
    xp = namespace(first, second)
    both = xp.stack([first, second])
    order = xp.lexsort(both)
    is_new = xp.diff(both[:, order]).any(0)
    return xp.pad(xp.cumsum(is_new, dtype=xp.int32), (1, 0))[xp.argsort(order)]
