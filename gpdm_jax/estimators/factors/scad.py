"""The SCAD penalty of Fan and Li (2001), and least squares under it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide, pick

# Passes over the slopes in one call. Callers iterate, each time from the last result.
SWEEPS = 8


class Scad(NamedTuple):
    """The penalty ``weight · Σ p(|β|)``: a lasso up to κ that flattens out by γκ."""

    kappa: Array
    gamma: Array
    weight: Array

    @property
    def valid(self) -> Array:
        """Whether κ and γ define a SCAD penalty."""
        return (self.kappa >= 0) & (self.gamma > 2) & jnp.isfinite(self.kappa + self.gamma)

    def of(self, beta: Array) -> Array:
        """The weighted penalty of each slope."""
        kappa, gamma = self.kappa, self.gamma
        size = jnp.minimum(jnp.abs(beta), gamma * kappa)
        return self.weight * (kappa * size - jnp.maximum(size - kappa, 0) ** 2 / (2 * (gamma - 1)))

    def threshold(self, curvature: Array, pull: Array) -> Array:
        """The β that minimises curvature·β² − 2·pull·β plus the penalty.

        That need not be convex, so the minima of the penalty's three pieces are compared.
        """
        kappa, gamma, half = self.kappa, self.gamma, self.weight / 2
        size = jnp.abs(pull)
        bent = divide(size - half * gamma * kappa / (gamma - 1), curvature - half / (gamma - 1))
        candidates = jnp.stack(
            [
                jnp.clip(divide(size - half * kappa, curvature), 0, kappa),
                jnp.clip(bent, kappa, gamma * kappa),
                jnp.maximum(divide(size, curvature), gamma * kappa),
            ]
        )
        values = curvature[None] * candidates**2 - 2 * size[None] * candidates + self.of(candidates)
        best = jnp.take_along_axis(candidates, jnp.argmin(values, 0)[None], 0)[0]
        return jnp.where(best > 0, jnp.sign(pull) * best, 0)

    def minimise(self, xx: Array, xy: Array, beta: Array, identified: Array | None = None) -> Array:
        """Coordinate descent on β′(xx)β − 2β′(xy) plus the penalty, from ``beta`` (K, G).

        Slopes that are not ``identified`` stay at zero, as they do without a penalty.
        """
        if identified is not None:
            xy = jnp.where(identified, xy, 0)
            xx = jnp.where(identified[:, None] & identified[None], xx, 0)
        K = len(beta)
        rows = jnp.arange(K, dtype=jnp.int32)

        def update(beta: Array, k: Array) -> tuple[Array, None]:
            row, own = pick(xx, k), rows[:, None] == k
            pull = pick(xy, k) - jnp.sum(jnp.where(own, 0, row * beta), 0)
            return jnp.where(own, self.threshold(pick(row, k), pull)[None], beta), None

        return jax.lax.scan(update, beta, jnp.tile(rows, SWEEPS))[0] if K else beta

    def total(self, beta: Array, common: bool) -> Array:
        """The penalty of (K, G) slopes, counting common ones once."""
        return self.of(beta[:, :1] if common else beta).sum()
