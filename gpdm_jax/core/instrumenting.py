"""Instruments for a fit whose groups are tied together by common slopes or effects."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core import gmm
from gpdm_jax.core.linalg import divide, einsum, solve
from gpdm_jax.core.moments import Common, by_group, pooled_gram, shared_terms, ties
from gpdm_jax.core.panel import Cells, membership


class Instruments(NamedTuple):
    """Instruments (N, T, Q), for 2SLS on the scale of ``z``, or for GMM on first differences."""

    z: Array
    differenced: bool


def in_levels(cells: Cells, instruments: Array) -> Instruments:
    """A panel's instruments for 2SLS."""
    z = jnp.where(cells.observed[..., None] > 0, gmm.checked(instruments, cells), 0)
    return Instruments(cells.masked(z), False)


def projected(x: Array, z: Array, raw: Array, weights: Array) -> Array:
    """The fitted values of x on z. ``raw`` is z before its effects were projected out."""
    Q, before = z.shape[2], einsum("ntq,n->q", raw**2, weights)
    gram = pooled_gram(jnp.concatenate([z, x], 2), weights)
    return einsum("ntq,qp->ntp", z, solve(gram[:Q, :Q], gram[:Q, Q:], before)[0])


def columns(cells: Cells, z: Array, groups: Array, G: int, common: Common) -> Array:
    """The instruments by group, shape (N, T, G·Q). One that serves common slopes stays one column.

    An instrument that is a regressor follows that regressor. The others are by group if any
    instrumented slope is.
    """
    x, Q = cells.z[..., 1:], z.shape[2]
    own = np.logical_not(shared_terms(common, x.shape[2]), dtype=bool)
    gaps = jnp.abs(z[..., None] - x[:, :, None]).max((0, 1))
    same = gaps <= 1e3 * jnp.finfo(z.dtype).eps * jnp.abs(x).max((0, 1))[None]
    apart = jnp.where(same.any(1), (same & own[None]).any(1), (own & ~same.any(0)).any())
    whole = jnp.pad(z, ((0, 0), (0, 0), (0, (G - 1) * Q)))
    return jnp.where(jnp.tile(apart, G)[None, None], by_group(z, groups, G), whole)


def of_differences(
    cells: Cells, z: Array, groups: Array, G: int, time_effects: str | bool
) -> Array:
    """Each group's instruments for first differences, as (N, T, G·Q) instruments for levels.

    The time effects have moments of their own, which is to take the period means from them.
    """
    # A difference across a gap in time has no instruments.
    ends = gmm.has_predecessor(cells) * (z != 0).any((0, 2))[None].astype(z.dtype)
    z = by_group(z * ends[..., None], groups, G)
    if time_effects is not False:
        blocks = groups if time_effects == "group" else jnp.zeros_like(groups)
        members = membership(blocks, G if time_effects == "group" else 1, cells.weights)
        counts = einsum("gn,nt->gt", members, ends)[..., None]
        z -= divide(einsum("gn,ntq->gtq", members, z), counts)[blocks] * ends[..., None]
    return gmm.in_levels(cells, z)


def equally_weighted(cells: Cells, x: Array, z: Array, common: Common, G: int) -> Array:
    """Regressors (N, T, G·K) on which least squares is GMM with identity weights."""
    tied = ties(common, G, x.shape[2] // G).astype(z.dtype)
    totals = einsum("ntq,ntk,n,pk->qp", z, x, cells.weights, tied)
    used = einsum("ntq,qp->ntp", z, divide(totals, jnp.abs(totals).max(0, keepdims=True)))
    return projected(x, used, used, cells.weights)
