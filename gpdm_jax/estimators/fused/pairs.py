"""What the fused lasso's solvers share: the units' losses, and arithmetic on pairs of units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide, einsum, sums


class Losses(NamedTuple):
    """The units' quadratic losses.

    Attributes:
        own: Each unit's minimiser β̂ᵢ, shape (K, N).
        eigenvalues: Of Qᵢ, shape (K, N); zero for a direction that the unit's data leave open.
        eigenvectors: Shape (K, K, N), one in each column.
        weights: Shape (N,).
        spread: A typical length of β̂ᵢ, to which the residuals are relative.
    """

    own: Array
    eigenvalues: Array
    eigenvectors: Array
    weights: Array
    spread: Array

    def rotated(self, vectors: Array) -> Array:
        """(K, N) vectors in each unit's eigenbasis."""
        return _product(self.eigenvectors, vectors)

    def unrotated(self, vectors: Array) -> Array:
        """The inverse of `rotated`."""
        return _product(jnp.swapaxes(self.eigenvectors, 0, 1), vectors)

    def gradient(self, beta: Array) -> Array:
        """The gradient of each loss at (K, N) slopes, in the eigenbasis."""
        return self.eigenvalues * self.rotated(beta - self.own)

    @property
    def curvature(self) -> Array:
        """The geometric mean of each unit's eigenvalues, or of all units' if it has none."""
        own = typical(self.eigenvalues, 1.0, axis=0)
        return jnp.where(
            self.eigenvalues.max(0) > 0, own, typical(self.eigenvalues, self.weights[None])
        )


class Iterate(NamedTuple):
    """The slopes (K, N) and the antisymmetric multipliers (K, N, N)."""

    beta: Array
    forces: Array


def typical(values: Array, weights: Array | float, axis: int | None = None) -> Array:
    """The weighted geometric mean of the positive, finite values; one if there are none."""
    counted = (values > 0) & jnp.isfinite(values)
    shares = jnp.where(counted, weights, 0).astype(values.dtype)
    logs = jnp.log(jnp.where(counted, values, 1))
    return jnp.exp(divide(jnp.sum(shares * logs, axis), jnp.sum(shares, axis)))


def added(terms: Array | list[Array]) -> Array:
    """The sum over a short first axis. On a CPU a reduction would be several times slower."""
    return sum(terms[1:], terms[0])


def _product(matrices: Array, vectors: Array) -> Array:
    # Sums that are written out fuse, and a product of a product then costs K³.
    terms = matrices * vectors[:, None]
    return added(terms) if len(terms) <= 4 else terms.sum(0)


def lengths(vectors: Array | list[Array]) -> Array:
    """Euclidean lengths over the first axis."""
    return jnp.sqrt(added([coordinate**2 for coordinate in vectors]))


def gaps(beta: Array) -> Array:
    """βᵢ − βⱼ for every pair, shape (K, N, N)."""
    return beta[:, :, None] - beta[:, None]


def gaps_by_slope(beta: Array) -> list[Array]:
    """`gaps` as K arrays. On a CPU, long expressions run up to three times as fast on these."""
    return [row[:, None] - row[None] for row in beta]


def over_partners(pairs: Array | list[Array], weights: Array) -> Array:
    """Σⱼ wⱼ pairs[..., i, j], for one (N, N) array or K of them; shape (N,) or (K, N)."""
    if not isinstance(pairs, list) and pairs.ndim == 2:
        return einsum("ij,j->i", pairs, weights)
    # In one pass, which computes the terms as it goes and never stores them.
    return jnp.stack(sums([terms * weights[None] for terms in pairs], 1))
