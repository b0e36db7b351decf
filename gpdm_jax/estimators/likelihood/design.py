"""The model and its data in the form that the solver computes with: units on the last axis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide, matmul
from gpdm_jax.core.moments import shared_terms
from gpdm_jax.core.panel import Cells, Panel, cells_of
from gpdm_jax.core.specification import Specification
from gpdm_jax.estimators.likelihood.families import Family, Terms
from gpdm_jax.exceptions import InputError

# More regressors or groups than this would take longer to compile one by one than that saves.
MOST_UNROLLED = 8


class Form(NamedTuple):
    """A family and a linear specification."""

    family: Family
    spec: Specification

    @property
    def intercepts(self) -> int:
        """One if no other effect holds the groups' levels, so that a constant is a regressor."""
        return int(not self.spec.entity_effects and self.spec.time_effects != "group")

    def shared(self, C: int) -> tuple[bool, ...]:
        """For each of the C columns of `Rows.x`, whether all groups share its slope."""
        return (False,) * self.intercepts + shared_terms(self.spec.common, C - self.intercepts)


class Coefficients(NamedTuple):
    """Slopes on the columns of `Rows.x` (C, G), time effects (T or 1, G), unit effects (N,), and
    any absorbed effects by their codes (F, NT)."""

    beta: Array
    alpha: Array
    eta: Array
    levels: Array | None = None

    def moved(self, step: "Coefficients", length: Array | float = 1.0) -> "Coefficients":
        """The coefficients after a step."""
        return jax.tree.map(lambda a, b: a + length * b, self, step)


class Rows(NamedTuple):
    """A panel, centred so that coefficients of zero are a fair start.

    Attributes:
        y: The outcome, shape (T, N).
        x: Any constant, and then the regressors less ``centre``, shape (C, T, N).
        mass: Each row's weight, shape (T, N); zero where it is unobserved or left out.
        offset: The given offset plus ``level``, shape (T, N).
        best_loss: The loss of a perfect fit, shape (T, N).
        weights: The units' weights, shape (N,).
        centre: The regressors' means, each unit's own under unit effects, shape (K, N).
        level: Likewise the index that gives the outcome's mean, shape (N,).
        absorbed: The codes of further effects, shape (F, T, N); or None.
        series: What those multiply, in the same shape; None for ones.
    """

    y: Array
    x: Array
    mass: Array
    offset: Array
    best_loss: Array
    weights: Array
    centre: Array
    level: Array
    absorbed: Array | None = None
    series: Array | None = None

    def zeros(self, form: Form, G: int) -> Coefficients:
        """Coefficients of zero."""
        C, T, N = self.x.shape
        shapes = (C, G), (T if form.spec.time_effects else 1, G), (N,)
        levels = () if self.absorbed is None else ((len(self.absorbed), N * T),)
        return Coefficients(*(jnp.zeros(shape, self.y.dtype) for shape in (*shapes, *levels)))

    def of_levels(self, at: Coefficients) -> Array | float:
        """The sum of the absorbed effects in each row, shape (T, N)."""
        if self.absorbed is None or at.levels is None:
            return 0.0
        effects = jax.vmap(lambda levels, codes: levels[codes])(at.levels, self.absorbed)
        return (effects if self.series is None else effects * self.series).sum(0)

    def working(self, outcome: Array, root: Array, first: int) -> Cells:
        """The weighted regression of a (T, N) outcome on the columns from ``first`` on, given the
        roots of the rows' information."""
        z = jnp.concatenate([outcome[None], self.x[first:] * root[None]]).T
        further = (None if a is None else a.T for a in (self.absorbed, self.series))
        return Cells(z, root.T, self.weights, *further)

    def explained(self, at: Coefficients, groups: Array) -> Array:
        """The index without the offset, shape (T, N)."""
        slopes = by_unit(at.beta, groups)[:, None]
        effects = by_unit(at.alpha, groups) + at.eta[None] + self.of_levels(at)
        return combined(self.x, slopes) + effects

    def terms(self, family: Family, explained: Array) -> Terms:
        """The rows' deviances, scores and information (T, N), times their weights."""
        loss, score, information = family.terms(self.y, self.offset + explained)
        return Terms(*(self.mass * a for a in (loss - self.best_loss, score, information)))


def combined(x: Array, slopes: Array) -> Array:
    """The sum over the first axis of x times slopes. Written out, it fuses with what follows."""
    zero = jnp.zeros(jnp.broadcast_shapes(x.shape[1:], slopes.shape[1:]), x.dtype)
    if len(x) > MOST_UNROLLED:
        return jnp.sum(x * slopes, 0)
    return sum((x[k] * slopes[k] for k in range(len(x))), zero)


def over_time(values: Array) -> Array:
    """The sums (..., N) of (..., T, N) values.

    Inside a sum a CPU computes a costly chain one number at a time. A product stores it first.
    """
    ones = jnp.ones((*values.shape[:-2], 2, values.shape[-2]), values.dtype)
    return matmul(ones, values)[..., 0, :]


def by_unit(values: Array, groups: Array) -> Array:
    """``values[:, groups]``. A choice among a few groups is quicker than a gather."""
    if values.shape[1] > MOST_UNROLLED:
        return values[:, groups]
    chosen = jnp.broadcast_to(values[:, :1], (len(values), len(groups)))
    for g in range(1, values.shape[1]):
        chosen = jnp.where(groups[None] == g, values[:, g, None], chosen)
    return chosen


def rows_of(
    panel: Panel, form: Form, offset: Array | None, absorbed: Any = None
) -> tuple[Cells, Rows]:
    """The checked panel, with and without the solver's layout."""
    cells = cells_of(panel, absorbed)
    (N, T, _), mass = cells.shape, cells.mass.T
    z = cells_of(panel._replace(weights=None)).z.T
    y, x = z[0], z[1:]
    if offset is not None and form.family.binary:
        raise InputError('offset= is the logarithm of an exposure, so it needs family="poisson".')
    if offset is not None and jnp.shape(offset) != (N, T):
        raise InputError(f"offset must have shape {(N, T)} to match y, not {jnp.shape(offset)}.")
    given = jnp.zeros_like(y) if offset is None else jnp.asarray(offset, y.dtype).T
    given = jnp.where(mass > 0, given, 0)

    def mean(values: Array) -> Array:
        """Means (C, N) of (C, T, N) values. The effects absorb them, so they need no gradient."""
        axes = (1,) if form.spec.entity_effects else (1, 2)
        sums = jnp.sum(values * mass[None], axes, keepdims=True)
        means = divide(sums, jnp.sum(mass[None], axes, keepdims=True))[:, 0]
        return jax.lax.stop_gradient(jnp.broadcast_to(means, (len(values), N)))

    centre, usual = mean(x), mean(y[None])[0]
    inside = (usual > 0) & (form.family.side(usual) == 0)
    level = form.family.link(jnp.where(inside, usual, 0.5))
    if offset is not None:
        exposure = mean(jnp.exp(given)[None])[0]
        level -= jnp.log(jnp.where(exposure > 0, exposure, 1))
    x = jnp.concatenate([jnp.ones((form.intercepts, T, N), y.dtype), x - centre[:, None]])
    best = form.family.best_loss(y)
    further = (None if a is None else a.T for a in (cells.absorbed, cells.series))
    offset = given + level[None]
    return cells, Rows(y, x, mass, offset, best, cells.weights, centre, level, *further)
