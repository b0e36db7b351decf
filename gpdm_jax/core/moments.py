"""Unit moments: the features in which a unit's cost is linear.

With Zᵢ = [yᵢ, Xᵢ] and b = (1, −β), unit i's squared residuals around a path α are
b′(Zᵢ′Zᵢ)b − 2α′Zᵢb + ‖α‖². So the costs of all units under all groups of all starts are one
matrix product, and so are the group totals that the next parameters need.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.checks import whole
from gpdm_jax.core.linalg import diagonal, einsum, solve
from gpdm_jax.core.panel import Cells
from gpdm_jax.exceptions import InputError

# Which slopes all groups share: all, none, or one flag for each.
Common = bool | tuple[bool, ...]


def unit_grams(z: Array) -> Array:
    """Each unit's Zᵢ′Zᵢ, shape (C, C, N), from z of shape (N, T, C)."""
    return jnp.moveaxis(einsum("nta,ntb->nab", z, z), 0, -1)


def pooled_gram(z: Array, weights: Array) -> Array:
    """The weighted Z′Z of all units, shape (C, C)."""
    return einsum("nta,ntb->ab", z * weights[:, None, None], z)


def group_grams(z: Array, members: Array) -> Array:
    """Each group's Z′Z, shape (C, C, G), from a (G, N) membership."""
    return einsum("abn,gn->abg", unit_grams(z), members)


def group_squares(z: Array, members: Array) -> Array:
    """The diagonals of `group_grams`, shape (C, G)."""
    return einsum("nc,gn->cg", (z**2).sum(1), members)


def pack(symmetric: Array) -> Array:
    """The upper triangle of (C, C, ...) matrices, shape (C(C+1)/2, ...)."""
    C = symmetric.shape[0]
    return symmetric.reshape(C * C, *symmetric.shape[2:])[np.flatnonzero(np.tri(C).T)]


def packed_positions(C: int) -> np.ndarray:
    """Where `pack` puts each entry, shape (C, C)."""
    position = np.zeros((C, C), np.int32)
    position[np.triu_indices(C)] = np.arange(C * (C + 1) // 2)
    return np.maximum(position, position.T)


def unpack(triangle: Array) -> Array:
    """The inverse of `pack`."""
    return triangle[packed_positions(int(np.sqrt(2 * triangle.shape[0])))]


def quadratic_form(b: Array) -> Array:
    """Coefficients on a packed Zᵢ′Zᵢ that give b′(Zᵢ′Zᵢ)b, from b of shape (C, G)."""
    twice_off_diagonal = (2 - np.eye(b.shape[0], dtype=b.dtype))[..., None]
    return pack(b[:, None] * b[None] * twice_off_diagonal)


def residual_weights(beta: Array) -> Array:
    """b = (1, −β), shape (1 + K, G), from slopes of shape (K, G)."""
    return jnp.concatenate([jnp.ones((1, beta.shape[1]), beta.dtype), -beta])


def shared_terms(common: Common, K: int) -> tuple[bool, ...]:
    """For each of K slopes, whether all groups share it."""
    return common if isinstance(common, tuple) else (bool(common),) * K


def common_of(heterogeneous_beta: bool | tuple[int, ...], K: int) -> Common:
    """`Common` from a flag, or from the positions of the slopes that differ by group."""
    if not isinstance(heterogeneous_beta, tuple):
        return not heterogeneous_beta
    own = [whole("A position in heterogeneous_beta", k, 0) for k in heterogeneous_beta]
    if max(own, default=-1) >= K:
        raise InputError(f"heterogeneous_beta has position {max(own)}, and there are {K} slopes.")
    common = tuple(k not in own for k in range(K))
    return common if len(set(common)) > 1 else all(common)


@functools.cache
def ties(common: Common, G: int, K: int) -> np.ndarray:
    """Which free slope each of the G·K is, as zeros and ones of shape (P, G·K)."""
    shared = np.array(shared_terms(common, K), bool)
    names = np.where(shared, np.arange(K), np.arange(G * K).reshape(G, K)).ravel()
    tied = np.unique(names)[:, None] == names[None]
    tied.flags.writeable = False
    return tied


def own_terms(common: Common, K: int) -> np.ndarray:
    """The positions of the slopes that differ by group."""
    return np.flatnonzero(np.logical_not(shared_terms(common, K)))


def with_shared(own: Array, beta: Array, common: Common) -> Array:
    """Values (..., K) for all slopes, from those for the groups' own and the (G, K) slopes."""
    K = beta.shape[1]
    return jnp.broadcast_to(beta[0], (*own.shape[:-1], K)).at[..., own_terms(common, K)].set(own)


def by_group(values: Array, groups: Array, G: int) -> Array:
    """(N, T, K) values as one set of columns for each group, shape (N, T, G·K)."""
    own = groups[:, None] == jnp.arange(G, dtype=groups.dtype)[None]
    return jnp.where(own[:, None, :, None], values[:, :, None], 0).reshape(*values.shape[:2], -1)


def tied_positions(common: Common, G: int, K: int) -> np.ndarray:
    """The position of each of the G·K slopes among the free ones."""
    return np.nonzero(ties(common, G, K).T)[1]


def tied_system(
    xx: Array, xy: Array, before: Array, common: Common, G: int
) -> tuple[Array, Array, Array]:
    """The free slopes' X′X, X′y and squares before any projection, from those of all G·K slopes."""
    if common is False:
        return xx, xy, before
    tied = ties(common, G, len(xx) // G).astype(xx.dtype)
    xx = einsum("pa,ab,qb->pq", tied, xx, tied)
    return xx, einsum("pa,ac->pc", tied, xy), einsum("pa,a->p", tied, before)


def tied_slopes(gram: Array, before: Array, common: Common, G: int) -> tuple[Array, Array]:
    """Slopes (G, K) and which are identified, from the Z′Z of y and the columns of `by_group`."""
    positions = tied_positions(common, G, (len(gram) - 1) // G)
    beta, identified = solve(*tied_system(gram[1:, 1:], gram[1:, :1], before, common, G))
    return beta[positions, 0].reshape(G, -1), identified[positions].reshape(G, -1)


def pool(totals: Array, common: bool) -> Array:
    """Group totals (..., G), or under common slopes their sum in every group's place."""
    return jnp.broadcast_to(totals.sum(-1, keepdims=True), totals.shape) if common else totals


def slopes_from(gram: Array, common: Common, before: Array | None = None) -> tuple[Array, Array]:
    """Least-squares slopes (K, G), and which are identified, from each group's Z′Z (C, C, G).

    ``before`` is the diagonal of Z′Z before effects were concentrated out of it.
    """
    scale = diagonal(gram) if before is None else before
    if not isinstance(common, tuple):
        gram = pool(gram, common)
        beta, identified = solve(gram[1:, 1:], gram[1:, :1], pool(scale, common)[1:])
        return beta[:, 0], identified
    # Each group's own slopes are regressed out, and the common ones fitted to the pooled rest.
    own, rest = 1 + np.flatnonzero(np.logical_not(common)), np.flatnonzero((True, *common))
    partial, found = solve(gram[own][:, own], gram[own][:, rest], scale[own])
    left = gram[rest][:, rest] - jnp.sum(gram[own][:, rest, None] * partial[:, None], 0)
    shared, identified = slopes_from(left, True, scale[rest])
    beta = jnp.sum(partial * residual_weights(shared)[None], 1)
    order = np.argsort(np.r_[own, rest[1:]])
    return jnp.concatenate([beta, shared])[order], jnp.concatenate([found, identified])[order]


def least_squares(
    projected: Array, raw: Array, members: Array, common: Common
) -> tuple[Array, Array]:
    """Slopes (G, K) and which are identified, from (N, T, C) data with its effects projected out.

    ``raw`` is the data before the projection, and ``members`` the (G, N) membership.
    """
    gram = group_grams(projected, members)
    beta, identified = slopes_from(gram, common, group_squares(raw, members))
    return beta.T, identified.T


def residuals(z: Array, unit_slopes: Array) -> Array:
    """y − x′βᵢ, shape (N, T), from z (N, T, 1 + K) and slopes (N, K)."""
    return z[..., 0] - jnp.sum(z[..., 1:] * unit_slopes[:, None], 2)


def unit_effects(cells: Cells, unit_slopes: Array) -> Array:
    """Each unit's mean of y − x′βᵢ, shape (N,)."""
    return cells.unit_means(residuals(cells.z, unit_slopes)[..., None])[:, 0]


class UnitMoments(NamedTuple):
    """The features of N units, one column a unit.

    Attributes:
        gram: Packed Zᵢ′Zᵢ, shape (C(C+1)/2, N).
        series: Zᵢ with each cell times its weight, shape (C·T, N), variable by variable.
        mask: The cells' weights, shape (T, N), or one row of ones for a balanced panel.
    """

    gram: Array
    series: Array
    mask: Array


def unit_moments(cells: Cells) -> UnitMoments:
    """The features of every unit."""
    N = cells.shape[0]
    mask = jnp.ones((1, N), cells.z.dtype) if cells.mask is None else cells.mass.T
    return UnitMoments(pack(unit_grams(cells.z)), cells.masked(cells.z).T.reshape(-1, N), mask)
