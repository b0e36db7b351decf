"""The regression that two given groupings define, as the quantile solver takes it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide
from gpdm_jax.core.panel import Cells, membership
from gpdm_jax.estimators.quantile.pairs import Coefficients
from gpdm_jax.estimators.quantile.solver import Dummies, Regression


class Layout(NamedTuple):
    """Where each coefficient stands.

    The solver eliminates the larger set of dummies, periods or intercept groups, so that even an
    intercept for every unit is cheap. The other set comes first among its regressors, and the
    slopes after it: a slope that the effects explain is then the one to be left out.
    """

    G: int
    H: int
    K: int
    T: int
    time_effects: bool

    @property
    def by_period(self) -> bool:
        """Whether the periods' dummies are the eliminated ones."""
        return self.time_effects and self.T >= self.H

    @property
    def dummies(self) -> int:
        """How many dummies are eliminated."""
        return self.T if self.by_period else self.H

    @property
    def written(self) -> int:
        """How many dummies are written out as regressors."""
        return min(self.T, self.H) if self.time_effects else 0

    @property
    def columns(self) -> int:
        """How many regressors the solver sees."""
        return self.written + self.G * self.K

    def regression(self, cells: Cells, g: Array, h: Array) -> tuple[Regression, Dummies]:
        """The regression for slope groups g and intercept groups h."""
        (N, T, K), z, ones = cells.shape, cells.z.T, jnp.ones_like(cells.weights)
        in_g = membership(g, self.G, ones)
        slopes = (in_g[:, None, None] * z[None, 1:]).reshape(self.G * K, T, N)
        if self.by_period:
            effects = membership(h, self.H, ones)[:, None]
        else:
            effects = jnp.eye(self.written, T, dtype=z.dtype)[..., None]
        regressors = jnp.concatenate([jnp.broadcast_to(effects, (self.written, T, N)), slopes])
        shares = divide(cells.observed.T * cells.weights[None], cells.nobs)
        dummies = Dummies(None if self.by_period else h, self.dummies)
        return Regression(z[0], regressors, shares), dummies

    def coefficients(self, slopes: Array, effects: Array) -> Coefficients:
        """The model's coefficients from the solver's."""
        Q, written = len(slopes), slopes[:, : self.written]
        beta = slopes[:, self.written :].reshape(Q, self.G, self.K).swapaxes(0, 1)
        if self.by_period:
            return Coefficients(beta, written.T, effects)
        time = written if self.time_effects else jnp.zeros((Q, self.T), slopes.dtype)
        return Coefficients(beta, effects.T, time)

    def identification(self, kept: Array, groups: Array, periods: Array) -> tuple[Array, Array]:
        """Which slopes (G, K) are determined, and whether the effects are, up to one shift.

        ``kept`` marks the solver's regressors; the others mark the intercept groups and the
        periods that hold observations.
        """
        expected = (groups if self.by_period else periods).sum() - 1
        connected = (kept[: self.written].sum() >= expected) | (not self.time_effects)
        return kept[self.written :].reshape(self.G, self.K), connected
