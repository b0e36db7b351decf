"""Effects that all groups share, found by conjugate gradients and never built as dummies."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.implicit import iterate
from gpdm_jax.core.linalg import divide
from gpdm_jax.core.panel import Cells

MOST_STEPS = 2000
# A few steps stop early once they have cut the gap to this share.
ROUGH = 0.01

Projection = Callable[[Array], Array]


class Levels(NamedTuple):
    """The levels of F effects, numbered through in one vector of room for all.

    Attributes:
        cells: The panel, for its weights.
        codes: Each cell's places in that vector, shape (F, N, T). The periods, if any, come first.
        size: Its length.
        series: What each effect multiplies in each cell, shape (F, N, T); None for ones.
    """

    cells: Cells
    codes: Array
    size: int
    series: Array | None = None

    def _times_series(self, values: Array) -> Array:
        return values if self.series is None else values * self.series

    def spread(self, effects: Array) -> Array:
        """The sum of the effects in each cell, shape (N, T), on the scale of ``z``."""
        return self.cells.scaled(self._times_series(effects[self.codes]).sum(0))

    def totals(self, values: Array) -> Array:
        """The weighted sum of (N, T) values on each level."""
        values = self._times_series((self.cells.scaled(values) * self.cells.weights[:, None])[None])
        return jnp.zeros(self.size, values.dtype).at[self.codes].add(values)

    @property
    def masses(self) -> Array:
        """The weight of each level's cells, times the squares of its series."""
        squared = self if self.series is None else self._replace(series=self.series**2)
        return squared.totals(self.cells.scaled(jnp.ones_like(self.cells.z[..., 0])))

    def fitted(self, rest: Projection, values: Array, tol: float, tangents: bool = True) -> Array:
        """The effects that best fit (N, T) values, jointly with all that ``rest`` projects out.

        Effects that repeat others are left open by the data. A negligible ridge settles them,
        and the derivative of a level that it alone settles has about four digits.
        Without ``tangents``, ``rest`` need not be a function that JAX can transpose.
        """
        normal, inverse = self._normal(rest), jax.lax.stop_gradient(divide(1, self.masses))

        def solved(operator: Projection, target: Array) -> Array:
            return _conjugate_gradients(operator, target, inverse, tol)

        target = self.totals(rest(values))
        if not tangents:
            return solved(normal, target)
        return jax.lax.custom_linear_solve(normal, target, solved, symmetric=True)

    def improved(self, rest: Projection, values: Array, effects: Array, steps: Array) -> Array:
        """Effects that fit the values better, after a few steps of `fitted` from the given ones."""
        target = self.totals(rest(values - self.spread(effects)))
        inverse = divide(1, self.masses)
        return effects + _conjugate_gradients(self._normal(rest), target, inverse, ROUGH, steps)

    def _normal(self, rest: Projection) -> Projection:
        """The product with the matrix of the normal equations."""
        ridge = float(jnp.finfo(self.cells.z.dtype).eps) ** 0.8 * self.masses
        return lambda effects: self.totals(rest(self.spread(effects))) + ridge * effects

    def is_clear_of(self, resid: Array, values: Array) -> Array:
        """Whether the effects could fit no more of (N, T) residuals, beside the values' size."""
        left = jnp.sum(divide(self.totals(resid) ** 2, self.masses))
        return left <= jnp.finfo(left.dtype).eps ** 0.7 * self.cells.total(values**2)


def levels_of(cells: Cells, periods: bool) -> Levels | None:
    """The levels of the absorbed effects, and of the periods if asked; None if there are none."""
    N, T, _ = cells.shape
    codes = [jnp.broadcast_to(jnp.arange(T, dtype=jnp.int32)[None], (N, T))] * periods
    F = 0 if cells.absorbed is None else cells.absorbed.shape[2]
    if cells.absorbed is not None:
        codes += [T + f * N * T + cells.absorbed[..., f] for f in range(F)]
    series = None
    if F and cells.series is not None:
        ones = jnp.ones((int(periods), N, T), cells.series.dtype)
        series = jnp.concatenate([ones, jnp.moveaxis(cells.series, 2, 0)])
    return Levels(cells, jnp.stack(codes), T + F * N * T, series) if codes else None


def without_unit_trends(cells: Cells) -> Cells:
    """Cells that are net of unit effects, less their fit on the series of each unit's own effects.

    The fit to any groups stays as it is. But a search, which holds the absorbed effects while it
    moves units, would find each unit tied to its group by its own trend.
    """
    if cells.absorbed is None or cells.series is None:
        return cells
    N, T, _ = cells.shape
    seen = (cells.observed > 0) & (cells.weights > 0)[:, None]
    units, z = jnp.arange(N, dtype=jnp.int32)[:, None], cells.z
    for f in range(cells.series.shape[2]):
        codes = cells.absorbed[..., f]
        owners = jnp.zeros(N * T, jnp.int32).at[codes].max(jnp.where(seen, units, 0))
        is_own = (owners[codes] == units) & (codes == codes.max(1, keepdims=True))
        trend = cells.within(cells.masked(cells.series[..., f, None]))
        slopes = divide(jnp.sum(trend * z, 1, keepdims=True), jnp.sum(trend**2, 1, keepdims=True))
        z -= jnp.where((is_own | ~seen).all(), trend * slopes, 0)
    return cells._replace(z=z)


def free_levels(levels: Levels, entity_effects: bool, by_period: bool, periods: bool) -> Array:
    """How many parameters the levels add to an intercept, or to other effects that they repeat.

    An effect within units adds none to ``entity_effects``, and one within periods has a level less
    in each period if there are effects ``by_period``. Other repeats are counted twice.
    """
    cells, present = levels.cells, levels.masses > 0
    (N, T, _), seen = cells.shape, (cells.observed > 0) & (cells.weights > 0)[:, None]
    times = jnp.broadcast_to(jnp.arange(T, dtype=jnp.int32)[None], (N, T))
    # Without gaps `seen` may be a constant, which XLA takes seconds to reduce, with an alarm.
    used = T if cells.mask is None else seen.any(0).sum(dtype=jnp.int32)
    total = jnp.zeros((), jnp.int32)
    for f, codes in enumerate(levels.codes):
        if periods and f == 0:
            total += used - 1
            continue
        own = jnp.zeros(levels.size, bool).at[codes].set(True)
        count = (own & present).sum(dtype=jnp.int32)
        latest = jnp.zeros(levels.size, jnp.int32).at[codes].max(jnp.where(seen, times, 0))
        in_periods = by_period & ((latest[codes] == times) | ~seen).all()
        top = jnp.where(seen, codes, -1).max(1, keepdims=True)
        of_units = entity_effects & ((codes == top) | ~seen).all()
        if levels.series is not None:
            of_units &= ((levels.series[f] == 1) | ~seen).all()
        total += jnp.where(of_units, 0, count - jnp.where(in_periods, used, 1))
    return total.astype(cells.z.dtype)


def _conjugate_gradients(
    operator: Projection, target: Array, inverse: Array, tol: float, steps: Array | int = MOST_STEPS
) -> Array:
    first = jnp.sum(inverse * target**2)

    def advance(carry: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        point, gap, direction, size = carry
        image = operator(direction)
        step = divide(size, jnp.sum(direction * image))
        gap = gap - step * image
        new = jnp.sum(inverse * gap**2)
        carry = (point + step * direction, gap, inverse * gap + divide(new, size) * direction, new)
        return carry, ~(new > tol**2 * first) | (step == 0)

    start = (jnp.zeros_like(target), target, inverse * target, first)
    return iterate(advance, start, steps)[0][0]
