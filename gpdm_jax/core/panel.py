"""The panel that every estimator takes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.arrays import namespace
from gpdm_jax.core.linalg import divide
from gpdm_jax.exceptions import InputError

# From this many values on, memory is saved by reading the data again instead of storing a copy.
LARGE_PANEL = 2**22
# With more regressors than this, reading them again is too slow and the copy is stored.
FEW_COLUMNS = 8


class Panel(NamedTuple):
    """N units over T periods, as a pytree of arrays.

    Attributes:
        y: The outcome, shape (N, T).
        x: The regressors, shape (N, T, K), or None for none.
        mask: True where a cell is observed, shape (N, T), or None for a balanced panel.
            The other cells may hold anything, NaN included.
        weights: Non-negative unit weights, shape (N,). A weight of 2 is the unit repeated.
            Or a positive weight for each cell's squared residual, shape (N, T); or a pair of both.
        instruments: Instruments for 2SLS or GMM, shape (N, T, Q).
    """

    y: Array
    x: Array | None = None
    mask: Array | None = None
    weights: Any = None
    instruments: Array | None = None

    @property
    def unit_weights(self) -> Array | None:
        """The (N,) part of ``weights``, if any."""
        return self._weights[0]

    @property
    def row_weights(self) -> Array | None:
        """The (N, T) part of ``weights``, if any."""
        return self._weights[1]

    @property
    def _weights(self) -> tuple[Any, Any]:
        weights = self.weights
        if isinstance(weights, tuple) and len(weights) == 2 and np.ndim(weights[1]) == 2:
            return weights
        return (None, weights) if np.ndim(weights) == 2 else (weights, None)


class Cells(NamedTuple):
    """A checked panel in the form that the estimators compute with.

    Attributes:
        z: The outcome, then the regressors, shape (N, T, 1 + K), times ``mask``.
        mask: The root of each cell's weight, so one by default and zero where unobserved, shape
            (N, T). None if all are one.
        weights: Shape (N,).
        absorbed: Each cell's level of F further effects, from 0 to NT − 1, shape (N, T, F).
        series: What each of those effects multiplies, such as a trend, shape (N, T, F); or None.
    """

    z: Array
    mask: Array | None
    weights: Array
    absorbed: Array | None = None
    series: Array | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """N, T and K."""
        N, T, columns = self.z.shape
        return N, T, columns - 1

    @property
    def observed(self) -> Array:
        """One where a cell is observed and zero elsewhere, shape (N, T)."""
        return (self.mass > 0).astype(self.z.dtype)

    @property
    def mass(self) -> Array:
        """Each cell's weight, shape (N, T)."""
        if self.mask is None:
            return namespace(self.z).ones(self.z.shape[:2], self.z.dtype)
        return self.mask**2

    @property
    def nobs(self) -> Array:
        """The weighted number of observed cells."""
        return self.total(self.observed)

    def total(self, values: Array) -> Array:
        """The weighted sum of (N, T) values."""
        return (self.weights * values.sum(1)).sum()

    def masked(self, values: Array) -> Array:
        """(N, T, C) values on the scale of ``z``: times the mask."""
        return values if self.mask is None else values * self.mask[..., None]

    def scaled(self, values: Array) -> Array:
        """`masked` for (N, T) values."""
        return values if self.mask is None else values * self.mask

    def unscaled(self, values: Array) -> Array:
        """The inverse of `scaled`, with zeros in the unobserved cells."""
        return values if self.mask is None else divide(values, self.mask)

    def unit_means(self, values: Array) -> Array:
        """Means of masked (N, T, C) values over each unit's own periods, shape (N, C)."""
        return divide(self.masked(values).sum(1), self.mass.sum(1)[:, None])

    def within(self, values: Array) -> Array:
        """Masked (N, T, C) values less their unit means."""
        rest = values - self.masked(self.unit_means(values)[:, None])
        # What a constant leaves is rounding error, which must not pass for variation.
        floor = (8 * jnp.finfo(values.dtype).eps) ** 2 * jnp.sum(values**2, 1, keepdims=True)
        noise = jnp.where(jnp.sum(rest**2, 1, keepdims=True) <= floor, rest, 0)
        return rest - jax.lax.stop_gradient(noise)

    def demeaned(self) -> "Cells":
        """The cells with unit effects removed."""
        return self._replace(z=self.within(self.z))

    def halves(self) -> Array:
        """Masks of each unit's first ⌊Tᵢ/2⌋ periods and of the rest, shape (2, N, T)."""
        seen = self.observed
        first = seen * (2 * jnp.cumsum(seen, 1) <= seen.sum(1, keepdims=True)).astype(seen.dtype)
        return jnp.stack([first, seen - first])

    def restricted(self, mask: Array) -> "Cells":
        """The cells that ``mask`` keeps."""
        return self._replace(z=self.z * mask[..., None], mask=self.scaled(mask))

    def of_units(self, units: Array, weights: Array) -> "Cells":
        """The cells of the units at some positions, with new weights."""
        return jax.tree.map(lambda a: a[units], self)._replace(weights=weights)

    def after(self, groups: Array) -> "Cells":
        """The same cells, on which XLA cannot work until the search has found the groups.

        It would otherwise prepare the final fit first, and hold those copies during the search.
        """
        if self.z.size < LARGE_PANEL:
            return self
        # The condition always holds, but XLA cannot know that. It removes optimisation barriers.
        return self._replace(z=jnp.where(groups[:, None, None] > np.iinfo(np.int32).min, self.z, 0))

    def frozen(self, dtype: str | None = None) -> "Cells":
        """A copy that gradients do not reach, for a search, in ``dtype`` if given."""
        floats = jax.lax.stop_gradient(self._replace(absorbed=None))
        floats = jax.tree.map(lambda a: a.astype(dtype or a.dtype), floats)
        return floats._replace(absorbed=self.absorbed)

    def coarse(self, dtype: str | None, alike: bool = False) -> tuple["Cells", Array]:
        """`frozen`, with each variable divided by its size before any cast; and those sizes (C,).

        Squares of values that float64 holds with ease can overflow or vanish in float32. With
        ``alike`` all are divided by the outcome's size, which leaves the slopes as they are.
        """
        z = jax.lax.stop_gradient(self.z)
        if dtype is None or dtype == z.dtype.name:
            return self.frozen(), jnp.ones(z.shape[2], z.dtype)
        sizes = jnp.abs(z).max((0, 1))
        sizes = jnp.where(sizes > 0, 2 ** jnp.round(jnp.log2(sizes)), 1)
        sizes = jnp.full_like(sizes, sizes[0]) if alike else sizes
        return self._replace(z=z / sizes[None, None]).frozen(dtype), sizes


def _side_by_side(y: Array, x: Array, xp: Any) -> Array:
    """The outcome and then the regressors, shape (N, T, 1 + K).

    XLA stores a concatenation as a copy of the data. So a large panel's columns are joined by
    ``where``, which it computes anew wherever they are used.
    """
    K = x.shape[2]
    if xp is np or y.size * (K + 1) < LARGE_PANEL or K > FEW_COLUMNS:
        return xp.concatenate([y[..., None], x], axis=2)
    z = jnp.broadcast_to(y[..., None], (*y.shape, K + 1))
    for k in range(K):
        z = jnp.where(np.arange(K + 1)[None, None] == k + 1, x[..., k, None], z)
    return z


def cells_of(panel: Panel, absorbed: Any = None, xp: Any = jnp) -> Cells:
    """Check the panel's shapes and bring its arrays to one floating type, in the namespace."""
    if not isinstance(panel, Panel):
        raise InputError(f"Expected a Panel(y, x), not {type(panel).__name__}.")
    y = xp.asarray(panel.y)
    if y.ndim != 2 or 0 in y.shape:
        raise InputError(f"y must have shape (N, T), units by periods, not {y.shape}.")
    N, T = y.shape
    x = xp.zeros((N, T, 0), y.dtype) if panel.x is None else xp.asarray(panel.x)
    if x.ndim != 3 or x.shape[:2] != (N, T):
        raise InputError(f"x must have shape ({N}, {T}, K) to match y, not {x.shape}.")
    absorbed, series = absorbed if isinstance(absorbed, tuple) else (absorbed, None)
    own, levels = panel.unit_weights, () if absorbed is None else xp.shape(absorbed)[-1:]
    for name, value, shape in (
        ("mask", panel.mask, (N, T)),
        ("weights", own, (N,)),
        ("weights", panel.row_weights, (N, T)),
        ("absorbed", absorbed, (N, T, *levels)),
        ("absorbed", series, (N, T, *levels)),
    ):
        if value is not None and xp.shape(value) != shape:
            raise InputError(f"{name} must have shape {shape} to match y, not {xp.shape(value)}.")

    dtype = xp.result_type(y, x, 1.0)
    z = _side_by_side(y.astype(dtype), x.astype(dtype), xp)
    weights = xp.ones(N, dtype) if own is None else xp.asarray(own, dtype)
    absorbed = None if absorbed is None else xp.asarray(absorbed, xp.int32)
    series = None if series is None else xp.asarray(series, dtype)
    if panel.mask is None and panel.row_weights is None:
        return Cells(z, None, weights, absorbed, series)
    seen = xp.ones((N, T), bool) if panel.mask is None else xp.asarray(panel.mask, bool)
    z, mask = xp.where(seen[..., None], z, 0), seen.astype(dtype)
    if panel.row_weights is not None:
        mask *= xp.sqrt(xp.where(seen, xp.asarray(panel.row_weights, dtype), 1))
        z *= mask[..., None]
    absorbed = None if absorbed is None else xp.where(seen[..., None], absorbed, 0)
    series = None if series is None else xp.where(seen[..., None], series, 0)
    return Cells(z, mask, weights, absorbed, series)


def membership(groups: Array, G: int, weights: Array) -> Array:
    """Each unit's weight in its group's row and zeros elsewhere, shape (G, N)."""
    xp = namespace(groups, weights)
    own = groups[None] == xp.arange(G, dtype=groups.dtype)[:, None]
    return xp.where(own, weights[None], 0)
