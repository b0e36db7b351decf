"""Coefficients that are B-splines in time, as regressions on an expanded design."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.panel import Cells


def usual_knots(nobs: int, varying: int) -> int:
    """The number of interior knots that Haimerl, Smeekes and Wilms (2025) suggest."""
    return max(1, math.floor(nobs ** (1 / 7) - math.log(max(varying, 1))))


def basis(positions: Array, degree: int, knots: int) -> Array:
    """B-splines with equally spaced interior knots, at ascending positions from zero.

    The shape is (T, knots + degree + 1). This is the Cox–de Boor recursion, on traced positions.
    """
    v = divide(positions * (knots + 1), positions[-1])[:, None]
    edges = np.clip(np.arange(-degree, knots + degree + 2), 0, knots + 1).astype(v.dtype)[None]
    # The last interval is closed on the right.
    interval = jnp.minimum(jnp.floor(v), knots) + degree
    values = (interval == np.arange(edges.size - 1, dtype=v.dtype)[None]).astype(v.dtype)
    for order in range(1, degree + 1):
        share = divide(v - edges[:, :-order], jnp.asarray(edges[:, order:] - edges[:, :-order]))
        values = share[:, :-1] * values[:, :-1] + (1 - share[:, 1:]) * values[:, 1:]
    return values


class Sieve(NamedTuple):
    """How P coefficients make the paths of the C terms: any intercept, then the K regressors.

    Attributes:
        loadings: Term c's value at period t is ``loadings[t, c] @ coefficients``; (T, C, P).
        intercept: Whether the first term is an intercept.
    """

    loadings: Array
    intercept: bool

    def expanded(self, cells: Cells) -> Cells:
        """The cells with one regressor for each coefficient."""
        y, x = cells.z[..., :1], cells.z[..., 1:]
        if self.intercept:
            x = jnp.concatenate([cells.masked(jnp.ones_like(y)), x], 2)
        return cells._replace(z=jnp.concatenate([y, einsum("ntc,tcp->ntp", x, self.loadings)], 2))

    def over(self, span: Array) -> Array:
        """Loadings (G, T, C, P) in which the intercept has mean zero over each (G, T) span."""
        loadings = jnp.broadcast_to(self.loadings[None], (len(span), *self.loadings.shape))
        if not self.intercept:
            return loadings
        shares = span.astype(loadings.dtype)
        means = einsum("gt,tp->gp", divide(shares, shares.sum(1)[:, None]), self.loadings[:, 0])
        return loadings.at[:, :, 0].add(-means[:, None])


def sieve_of(splines: Array, intercept: bool, varies: list[bool]) -> Sieve:
    """The sieve on a (T, S) basis, for regressors of which those marked in ``varies`` vary."""
    T, S = splines.shape
    blocks = [splines if moving else jnp.ones((T, 1), splines.dtype) for moving in varies]
    if intercept:
        # The splines sum to one, which the unit effects absorb. Orthonormal contrasts drop that
        # direction and keep the distances between units' coefficients as they are.
        contrasts = scipy.linalg.helmert(S).astype(splines.dtype)
        blocks.insert(0, einsum("ts,ps->tp", splines, contrasts))
    terms = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    owned = (terms[None] == np.arange(len(blocks))[:, None]).astype(splines.dtype)
    return Sieve(jnp.concatenate(blocks, 1)[:, None] * owned[None], intercept)
