"""Least squares on any set of effects, in NumPy, for the checks and statistics around a fit.

A unit's own effects are projected out exactly. The effects that units share are found by conjugate
gradients, so no dummy is ever built. Arrays end in the axes (N, T), of which either may be 1.
Without shared effects, they may be JAX's.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpdm_jax.core.arrays import namespace
from gpdm_jax.core.linalg import einsum
from gpdm_jax.exceptions import ConvergenceWarning

# The solve ends once the effects could explain no more than this share of what is left, in squares.
TOLERANCE = 1e-26
# A direction with less than this share of its dummies' curvature is one that the data leave open.
OPEN = 1e-14
MOST_STEPS = 10_000
# A unit's series repeats its others if they leave less than this share of it, in squares.
REPEATED = 1e-20
# Variables are projected in batches of about this many values.
BATCH = 1_000_000
# As a unit's own series, this is a unit effect.
CONSTANT = np.ones((1, 1))


class Dummies(NamedTuple):
    """A coefficient for each level of ``codes``, which multiplies ``series``."""

    codes: np.ndarray
    series: np.ndarray = CONSTANT

    @property
    def size(self) -> int:
        """The number of levels, used or not."""
        return int(self.codes.max()) + 1


def period_dummies(T: int) -> Dummies:
    """One time effect for each period."""
    return Dummies(np.arange(T)[None])


def absorbed_dummies(cells: Any) -> list[Dummies]:
    """The further effects, if there are any, of cells with ``absorbed`` and ``series``."""
    if cells.absorbed is None:
        return []
    found = [Dummies(codes) for codes in np.moveaxis(cells.absorbed, 2, 0)]
    for f, dummies in enumerate(found if cells.series is not None else ()):
        if (cells.series[..., f] != 1).any():
            found[f] = dummies._replace(series=cells.series[..., f])
    return found


class Absorbed(NamedTuple):
    """Some cells' codes (..., F) in the further effects, and the series that those multiply."""

    absorbed: np.ndarray | None
    series: np.ndarray | None


def is_nested(inner: np.ndarray, outer: np.ndarray, mask: np.ndarray) -> bool:
    """Whether each level of the ``inner`` codes lies within one level of the ``outer`` ones."""
    inner = np.broadcast_to(inner, mask.shape)[mask]
    outer = np.broadcast_to(outer, mask.shape)[mask]
    holder = np.zeros(inner.max() + 1, outer.dtype)
    holder[inner] = outer
    return bool((holder[inner] == outer).all())


class Projection:
    """The weighted regression on a set of effects.

    Args:
        weights: Each cell's weight, shape (N, T), or the mask; zero where unobserved. Without
            shared effects it may have further axes in front.
        own: The series on which each unit has a coefficient of its own.
        shared: The effects that units share.
    """

    def __init__(
        self, weights: Any, own: Sequence[Any] = (), shared: Sequence[Dummies] = ()
    ) -> None:
        self.shape = weights.shape
        xp = namespace(weights, *own)
        self.balanced = xp is np and weights.dtype == bool and bool(weights.all())
        self.weights = np.ones((1, self.shape[-1])) if self.balanced else weights
        self.shared = shared
        # Each unit's series are made orthonormal one by one, which is quicker than small solves.
        self.own: list[np.ndarray] = []
        for series in own:
            rest = self.within(series)
            squares = self._products(rest, rest)
            is_new = squares > max(
                REPEATED, float(np.finfo(squares.dtype).eps) ** 1.5
            ) * self._products(series, series)
            self.own.append(rest / xp.sqrt(xp.where(is_new, squares, np.inf)))

    def within(self, values: Any) -> Any:
        """The values less their fit on each unit's own series, in unobserved cells too."""
        for series in self.own:
            values = values - series * self._products(values, series)
        return values

    def residuals(self, values: np.ndarray, everywhere: bool = False) -> np.ndarray:
        """The values net of all effects; zero where unobserved, unless ``everywhere``."""
        if not self.shared:
            rest = self.within(values)
        else:
            columns = values.reshape(-1, *self.shape)
            rest = np.empty(columns.shape)
            size = max(BATCH // columns[0].size, 1) if len(columns) else 1
            for start in range(0, len(columns), size):
                batch = columns[start : start + size]
                fitted = self.spread(self.coefficients(batch))
                rest[start : start + size] = self.within(batch - fitted)
            rest = rest.reshape(values.shape)
        return rest if everywhere or self.balanced else rest * (self.weights > 0)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The shared effects (C, L) of (C, N, T) values, with the levels of each effect in turn."""
        # The second pass removes what rounding leaves of a level far from zero.
        rest = self.within(self.within(values))
        weights = np.broadcast_to(self.weights, self.shape)
        goal = TOLERANCE * np.einsum("cnt,cnt,nt->c", rest, rest, weights)[:, None]
        return self._solved(self._all_totals(rest, self.weights), goal)

    def weights_in(self, wanted: np.ndarray) -> np.ndarray:
        """The weight (C, N, T) of each observed value in C weighted sums of the fitted effects.

        ``wanted`` (C, N, T) are the sums' weights on any cells, unobserved ones too.
        """
        weights = np.zeros(wanted.shape)
        for series in self.own:
            weights += self.weights * series * np.sum(wanted * series, 2, keepdims=True)
        if self.shared:
            totals = self._all_totals(wanted - weights, CONSTANT)
            weights += self.weights * self.within(self.spread(self._solved(totals)))
        return weights

    def _solved(self, gradient: np.ndarray, goal: np.ndarray | None = None) -> np.ndarray:
        """The solutions (C, L) of the shared effects' normal equations for C right sides."""
        diagonal = [self._totals(d.series[None], d, self.weights) for d in self.shared]
        sizes = np.concatenate(diagonal, 1)
        inverse = 1 / np.where(sizes > 0, sizes, np.inf)
        if goal is None:
            goal = TOLERANCE * np.sum(inverse * gradient**2, 1, keepdims=True)
        solution = np.zeros_like(gradient)
        direction = np.zeros_like(gradient)
        previous = np.full((len(gradient), 1), np.inf)
        for _ in range(MOST_STEPS):
            left = np.sum(inverse * gradient**2, 1, keepdims=True)
            unfinished = left > goal
            if not unfinished.any():
                return solution
            direction = inverse * gradient + left / previous * direction
            image = self._all_totals(self.within(self.spread(direction)), self.weights)
            curvature = np.sum(direction * image, 1, keepdims=True)
            unfinished &= curvature > OPEN * np.sum(sizes * direction**2, 1, keepdims=True)
            goal = np.where(unfinished, goal, np.inf)
            step = left / np.where(unfinished, curvature, np.inf)
            solution += step * direction
            gradient -= step * image
            previous = np.where(unfinished, left, np.inf)
        message = "The effects are so weakly connected that they were not projected out in full."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return solution

    def spread(self, coefficients: np.ndarray, at: Sequence[Dummies] | None = None) -> np.ndarray:
        """The sum of the shared effects (C, L) in each cell, or ``at`` the codes of other cells."""
        ends = np.cumsum([dummies.size for dummies in self.shared])
        total = np.zeros((len(coefficients), 1, 1))
        for part, dummies in zip(np.split(coefficients, ends, 1), at or self.shared, strict=False):
            total = total + part[:, dummies.codes] * dummies.series
        return total

    def _products(self, values: np.ndarray, series: np.ndarray) -> Any:
        """Each unit's weighted inner product, shape (..., N, 1)."""
        pair = namespace(values, series, self.weights).broadcast_arrays(
            values, series * self.weights
        )
        return einsum("...t,...t->...", *pair)[..., None]

    def _totals(self, values: np.ndarray, dummies: Dummies, weights: np.ndarray) -> np.ndarray:
        """The weighted sums (C, levels) of the values times the dummies."""
        factor = weights * dummies.series
        if not (factor.shape[0] == 1 and (factor == 1).all()):
            values = values * factor
        values = np.broadcast_to(values, (len(values), *self.shape))
        alike = tuple(axis + 1 for axis in (0, 1) if dummies.codes.shape[axis] == 1)
        sums = values.sum(alike).reshape(len(values), -1)
        size = dummies.size
        codes = dummies.codes.ravel() + size * np.arange(len(values))[:, None]
        return np.bincount(codes.ravel(), sums.ravel(), size * len(values)).reshape(-1, size)

    def _all_totals(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([self._totals(values, each, weights) for each in self.shared], 1)


def demeaned(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(..., N, T) values less each unit's mean over its own periods; zero where unobserved."""
    return Projection(mask, [CONSTANT]).residuals(values)
