"""Group slopes beside unit effects, by least squares or by GMM.

The lassos group units on a quadratic loss for each unit, and then fit each group afresh. This is
the one place where those steps differ with and without instruments.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core import gmm
from gpdm_jax.core.fit import Status, bit_if
from gpdm_jax.core.instrumenting import Instruments
from gpdm_jax.core.jackknife import jackknife
from gpdm_jax.core.linalg import diagonal, divide
from gpdm_jax.core.moments import least_squares, residuals, unit_effects, unit_grams
from gpdm_jax.core.panel import Cells, Panel, membership
from gpdm_jax.core.specification import Solution, Specification, linear_fit, net_of_shared

# How often the groups are found, each time net of what the last ones share.
PASSES = 2


class Within(NamedTuple):
    """A panel without its unit effects.

    Attributes:
        cells: Demeaned within units.
        ends: One in the cells at which an equation stands, shape (N, T): every observed cell,
            or for GMM those that end a first difference.
        instruments: For GMM, shape (N, T, Q) and zero in the other cells.
    """

    cells: Cells
    ends: Array
    instruments: Array | None = None

    def grams(self) -> Array:
        """Each unit's loss as b′(gram)b with b = (1, −β), shape (1 + K, 1 + K, N)."""
        if self.instruments is None:
            return unit_grams(self.cells.z)
        return unit_grams(gmm.unit_moments(self.cells, self.instruments))

    @property
    def size(self) -> Array:
        """What the papers divide that loss by: T, or (T − 1)² for GMM, in the mean over units."""
        equations = self.cells.total(self.ends) / self.cells.weights.sum()
        return equations if self.instruments is None else equations**2

    def as_squares(self, loss: Array) -> Array:
        """A loss on the scale of a sum of squared residuals."""
        if self.instruments is None:
            return loss
        squares = self.cells.total((gmm.in_levels(self.cells, self.instruments) ** 2).mean(2))
        return loss * divide(self.cells.weights.sum(), squares)

    def slopes(self, members: Array, debias: bool = False) -> tuple[Array, Array]:
        """Each group's slopes (G, K) and which are identified, from (G, N) membership."""

        def refit(part: Cells) -> tuple[Array, Array]:
            if self.instruments is None:
                return least_squares(part.within(part.z), part.z, members, common=False)
            return gmm.group_slopes(part.demeaned(), self.instruments, members)

        beta, identified = refit(self.cells)
        return jackknife(refit, self.cells, beta, identified) if debias else (beta, identified)

    def members(self, raw: Cells, groups: Array, G: int, debias: bool) -> dict[str, Any]:
        """What the slopes on given groups settle of a fit."""
        members = membership(groups, G, raw.weights)
        beta, identified = self.slopes(members, debias)
        resid = residuals(self.cells.z, beta[groups])
        return {
            "beta": beta,
            "identified": identified,
            "resid": raw.unscaled(resid),
            "ssr": raw.total(resid**2),
            "regressors": self.regressors(members, groups),
            "group_parameters": jnp.zeros(G, beta.dtype),
            "eta": unit_effects(raw, beta[groups]),
        }

    def coarse_grams(self, dtype: str | None) -> tuple[Array, Array, Array]:
        """`grams` and the weights for a search, scaled before any cast; and the loss's scale."""
        grams, weights = jax.lax.stop_gradient((self.grams(), self.cells.weights))
        if dtype is None:
            return grams, weights, jnp.ones((), grams.dtype)
        sizes = jnp.sqrt(diagonal(grams).max(1))
        grams = divide(grams, jnp.outer(sizes, sizes)[..., None])
        return grams.astype(dtype), weights.astype(dtype), sizes[0] ** 2

    def regressors(self, members: Array, groups: Array) -> Array:
        """The regressors for standard errors, shape (N, T, K)."""
        if self.instruments is None:
            return self.cells.z[..., 1:]
        return gmm.instrumented(self.cells, self.instruments, members, groups)

    def mean_square(self, unit_slopes: Array) -> Array:
        """The mean squared residual at (N, K) slopes; for GMM, that of first differences."""
        cells, resid = self.cells, residuals(self.cells.z, unit_slopes)
        if self.instruments is not None:
            resid = (resid - jnp.roll(resid, 1, 1)) * self.ends
        return divide(cells.total(resid**2), cells.total(self.ends))

    @property
    def differenced(self) -> Instruments | None:
        """The instruments for a `linear_fit`."""
        return None if self.instruments is None else Instruments(self.instruments, True)

    def net(self, solution: Solution, groups: Array, spec: Specification) -> "Within":
        """The panel that is left to the groups' own slopes by the rest of a solution."""
        return self._replace(cells=net_of_shared(self.cells, solution, groups, spec))

    @property
    def status(self) -> Array | int:
        """The `Status` bit for an instrument that is not finite where it is used."""
        if self.instruments is None:
            return 0
        return bit_if(Status.INVALID_DATA, ~jnp.isfinite(self.instruments).all())


def is_plain(cells: Cells, spec: Specification) -> bool:
    """Whether the groups share no parameter, and have no effects but their units'."""
    return spec.common is False and spec.time_effects is False and cells.absorbed is None


def alternated(whole: Within, spec: Specification, G: int, grouped: Callable[[Within], Any]) -> Any:
    """The last result of grouping units and fitting what the groups share in turn.

    It is for groupings whose loss has no place for shared parameters. The first are pooled.
    """
    whole = jax.lax.stop_gradient(whole)

    def turn(groups: Array, _: None) -> tuple[Array, Any]:
        solution = linear_fit(whole.cells, groups, G, spec, whole.differenced)
        found = grouped(whole.net(solution, groups, spec))
        return found.groups, found

    turns = jax.lax.scan(turn, jnp.zeros(whole.cells.shape[0], jnp.int32), length=PASSES)[1]
    return jax.tree.map(lambda a: a[-1], turns)


def within_of(
    raw: Cells, panel: Panel, instruments: Array | None = None, times: Array | None = None
) -> Within:
    """For GMM on the instruments given, or else on the panel's; with neither, least squares."""
    instruments = panel.instruments if instruments is None else instruments
    if instruments is None:
        return Within(raw.demeaned(), raw.observed)
    ends = gmm.has_predecessor(raw, times)
    z = jnp.where(ends[..., None] > 0, gmm.checked(instruments, raw), 0)
    return Within(raw.demeaned(), ends, z)
