"""Exact quantile regression on a panel, for many quantiles at once.

The linear programme is solved by a primal-dual interior-point method with Mehrotra's correction
(Portnoy and Koenker 1997), and the solution is then moved onto the cells that it fits exactly.
Where the minimum is not unique, the solution lies inside the set of minimisers, not at a corner.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.implicit import iterate
from gpdm_jax.core.linalg import divide, einsum, negligible, pick

# The share of the way to the boundary that a step takes. Nearer to one, extreme quantiles stall.
STEP_SHARE = 0.995
# Above this many numbers in all quantiles' weighted designs, quantiles are solved in turn.
MOST_BATCHED = 2**21


def check_loss(resid: Array, tau: Array) -> Array:
    """ρ_τ of each residual."""
    return resid * jnp.where(resid < 0, tau - 1, tau)


class Dummies(NamedTuple):
    """Dummies that no matrix holds: one a period, or one a label of the units.

    Attributes:
        labels: Each unit's label, shape (N,), or None for period dummies.
        size: How many dummies there are.
    """

    labels: Array | None
    size: int

    def total(self, values: Array) -> Array:
        """Sums of (..., T, N) values by dummy, shape (..., size)."""
        if self.labels is None:
            return values.sum(-1)
        by_unit = jnp.moveaxis(values.sum(-2), -1, 0)
        return jnp.moveaxis(jax.ops.segment_sum(by_unit, self.labels, self.size), 0, -1)

    def spread(self, effects: Array) -> Array:
        """(..., size) effects in a shape that broadcasts against (..., T, N)."""
        return effects[..., None] if self.labels is None else effects[..., None, self.labels]

    def means(self, values: Array, weights: Array) -> Array:
        """Means of (M, T, N) values under (T, N) weights, shape (M, size)."""
        return divide(self.total(values * weights[None]), self.total(weights)[None])


class Design(NamedTuple):
    """Regressors made orthonormal, and orthogonal to the dummies, so that their scale is harmless.

    Attributes:
        columns: Shape (M, T, N); zero for a regressor that earlier ones and the dummies explain.
        mixing: ``columns`` is this (M, M) matrix times the regressors less their ``means``.
        means: The regressors' means by dummy, shape (M, size).
        identified: Which regressors were kept, shape (M,).
    """

    columns: Array
    mixing: Array
    means: Array
    identified: Array


class Solution(NamedTuple):
    """The fits at Q quantiles.

    Attributes:
        slopes: Shape (Q, M).
        effects: The dummies' coefficients, shape (Q, size).
        exact: Which cells are fitted exactly, shape (Q, T, N).
        scores: The dual solution, shape (Q, T, N): τ above the fit, τ − 1 below, between on it.
        converged: Whether the duality gap closed, shape (Q,).
        identified: Which slopes the data determine, shape (M,). The others are zero.
    """

    slopes: Array
    effects: Array
    exact: Array
    scores: Array
    converged: Array
    identified: Array


def orthonormal_design(regressors: Array, dummies: Dummies, shares: Array) -> Design:
    """Gram-Schmidt on (M, T, N) regressors, which never squares their condition number.

    ``shares`` are the cells' weights, shape (T, N), and sum to one.
    """
    M = len(regressors)
    means = dummies.means(regressors, shares)
    columns = regressors - dummies.spread(means)
    if M == 0:
        return Design(columns, jnp.zeros((0, 0), columns.dtype), means, jnp.zeros(0, bool))
    # A regressor must keep more than rounding leaves of its level, and of its variation.
    eps = jnp.finfo(columns.dtype).eps
    floor = einsum(
        "mtn,tn->m", (100 * eps * regressors) ** 2 + negligible(eps.dtype) * columns**2, shares
    )
    rows = jnp.arange(M, dtype=jnp.int32)

    def remove(carry: tuple[Array, Array], m: Array) -> tuple[tuple[Array, Array], Array]:
        columns, mixing = carry
        column = pick(columns, m)
        products = einsum("mtn,tn->m", columns, column * shares)
        kept = pick(products, m) > pick(floor, m)
        square = jnp.where(kept, pick(products, m), 1)
        overlap = jnp.where(kept & (rows > m), products / square, 0)
        own = jnp.where(rows == m, jnp.where(kept, jax.lax.rsqrt(square), 0), 1)
        columns = own[:, None, None] * columns - overlap[:, None, None] * column[None]
        return (columns, own[:, None] * mixing - overlap[:, None] * pick(mixing, m)[None]), kept

    start = (columns, jnp.eye(M, dtype=columns.dtype))
    (columns, mixing), identified = jax.lax.scan(remove, start, rows)
    return Design(columns, mixing, means, identified)


class _Normal(NamedTuple):
    """Weighted normal equations with the dummies eliminated, factored."""

    columns: Array
    dummies: Dummies
    means: Array
    totals: Array
    factor: Array

    def solve(self, scores: Array) -> tuple[Array, Array]:
        """The slopes and effects whose weighted fit has the moments of (T, N) ``scores``."""
        by_dummy = self.dummies.total(scores)
        target = einsum("mtn,tn->m", self.columns, scores) - einsum("mc,c->m", self.means, by_dummy)
        slopes = jax.scipy.linalg.cho_solve((self.factor, True), target)
        return slopes, divide(by_dummy, self.totals) - einsum("mc,m->c", self.means, slopes)


def _normal(columns: Array, dummies: Dummies, weights: Array) -> _Normal:
    means = dummies.means(columns, weights)
    # Centred before the product, so that the matrix stays positive whatever the weights' range.
    rooted = (columns - dummies.spread(means)) * jnp.sqrt(weights)[None]
    gram = einsum("atn,btn->ab", rooted, rooted)
    size = jnp.diagonal(gram)
    eps = jnp.finfo(gram.dtype).eps
    # The ridge damps only directions in which the loss is flat, or that have no regressor.
    ridge = 8 * len(gram) * eps * size + eps * (1 + eps * weights.sum())
    factor = jnp.linalg.cholesky(gram + jnp.diag(ridge))
    return _Normal(columns, dummies, means, dummies.total(weights), factor)


def fitted(columns: Array, dummies: Dummies, slopes: Array, effects: Array) -> Array:
    """One quantile's fitted values, shape (T, N)."""
    return einsum("mtn,m->tn", columns, slopes) + dummies.spread(effects)


class _Point(NamedTuple):
    """An interior point. The residual is ``above − below``; ``rank + room`` is one."""

    slopes: Array
    effects: Array
    above: Array
    below: Array
    rank: Array
    room: Array


def _interior_point(
    y: Array, columns: Array, dummies: Dummies, shares: Array, tau: Array, max_iter: Array | int
) -> tuple[_Point, Array]:
    """Follow the central path for one quantile, on an outcome whose mean size is one."""
    live = shares > 0
    goal = jnp.finfo(y.dtype).eps ** 0.72 * tau * (1 - tau)

    def gap(point: _Point) -> Array:
        return jnp.sum(shares * (point.above * point.room + point.below * point.rank))

    def advance(point: _Point) -> tuple[_Point, Array]:
        _, _, above, below, rank, room = point
        pull = jnp.where(live, 1 / (above / room + below / rank), 0)
        normal = _normal(columns, dummies, shares * pull)

        def newton(_: Array, carry: tuple[tuple, _Point]) -> tuple[tuple, _Point]:
            aims = carry[0]
            up, down = aims[0] / room - above, aims[1] / rank - below
            slopes, effects = normal.solve(shares * (pull * (down - up) + rank - (1 - tau)))
            turn = pull * (down - up - fitted(columns, dummies, slopes, effects))
            up = jnp.where(live, up + above * turn / room, 0)
            down = jnp.where(live, down - below * turn / rank, 0)
            primal = STEP_SHARE / jnp.maximum(-up / above, -down / below).max(initial=STEP_SHARE)
            dual = STEP_SHARE / jnp.maximum(-turn / rank, turn / room).max(initial=STEP_SHARE)
            moved = _Point(
                point.slopes + primal * slopes,
                point.effects + primal * effects,
                above + primal * up,
                below + primal * down,
                rank + dual * turn,
                room - dual * turn,
            )
            centre = gap(point) / 2 * (gap(moved) / gap(point)) ** 3
            return (centre + turn * up, centre - turn * down), moved

        # The predictor and the corrector are one computation, which so compiles once.
        zeros = jnp.zeros_like(y)
        moved = jax.lax.fori_loop(0, 2, newton, ((zeros, zeros), point))[1]
        return moved, ~(gap(moved) > goal)

    ones = jnp.ones_like(y)
    start = _Point(
        jnp.zeros(len(columns), y.dtype),
        jnp.zeros(dummies.size, y.dtype),
        jnp.maximum(y, 0) + 1,
        jnp.maximum(-y, 0) + 1,
        (1 - tau) * ones,
        tau * ones,
    )
    end, _ = iterate(advance, start, max_iter)
    return end, gap(end) <= goal


class Regression(NamedTuple):
    """The outcome (T, N), the regressors (M, T, N), and cell weights (T, N) that sum to one."""

    y: Array
    regressors: Array
    shares: Array


def solve_quantiles(
    regression: Regression, dummies: Dummies, quantiles: Array, max_iter: Array | int
) -> Solution:
    """Minimise the weighted check loss at each quantile, on data that gradients do not reach."""
    y, regressors, shares = regression
    design = orthonormal_design(regressors, dummies, shares)
    columns = design.columns
    # Start from least squares, and measure what it leaves in units of its mean size.
    level = dummies.means(y[None], shares)[0]
    centred = y - dummies.spread(level)
    start = einsum("mtn,tn->m", columns, centred * shares)
    rest = jnp.where(shares > 0, centred - einsum("mtn,m->tn", columns, start), 0)
    size = jnp.sum(shares * jnp.abs(rest))
    rest = divide(rest, size)

    def one(tau: Array) -> tuple[Array, Array, Array, Array, Array]:
        point, converged = _interior_point(rest, columns, dummies, shares, tau, max_iter)
        resid = rest - fitted(columns, dummies, point.slopes, point.effects)
        # A cell is fitted exactly if its residual vanishes while its rank stays off the bounds.
        exact = (jnp.abs(resid) < jnp.minimum(point.rank, point.room)) & (shares > 0)
        basis = jnp.where(exact, shares, 0)
        shift = _normal(columns, dummies, basis).solve(basis * resid)
        change = check_loss(resid - fitted(columns, dummies, *shift), tau) - check_loss(resid, tau)
        better = jnp.sum(shares * change) <= 0
        slopes = start + size * (point.slopes + jnp.where(better, shift[0], 0))
        effects = level + size * (point.effects + jnp.where(better, shift[1], 0))
        scores = jnp.where(shares > 0, point.rank - (1 - tau), 0)
        return *_original(design, slopes, effects), exact, scores, converged

    batch = len(quantiles) * columns.size <= MOST_BATCHED
    solved = jax.vmap(one)(quantiles) if batch else jax.lax.map(one, quantiles)
    return Solution._make((*solved, design.identified))


def _original(design: Design, slopes: Array, effects: Array) -> tuple[Array, Array]:
    """Coefficients on the design's columns as coefficients on the regressors."""
    slopes = einsum("m,mk->k", slopes, design.mixing)
    return slopes, effects - einsum("mc,m->c", design.means, slopes)


def with_derivatives(
    solution: Solution, regression: Regression, dummies: Dummies
) -> tuple[Array, Array]:
    """The slopes and effects, with the derivatives that keep the exactly fitted cells so."""

    @jax.custom_jvp
    def coefficients(solution: Solution, regression: Regression, labels: Array | None) -> tuple:
        return solution.slopes, solution.effects

    @coefficients.defjvp
    def tangent(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        solution, regression, labels = primals
        _, regressors, shares = jax.lax.stop_gradient(regression)
        moved, own = tangents[1], Dummies(labels, count)
        design = orthonormal_design(regressors, own, shares)

        def one(slopes: Array, exact: Array) -> tuple[Array, Array]:
            basis = jnp.where(exact, shares, 0)
            push = moved.y - einsum("mtn,m->tn", moved.regressors, slopes)
            return _original(design, *_normal(design.columns, own, basis).solve(basis * push))

        out = coefficients(*primals)
        return out, jax.vmap(one)(out[0], solution.exact)

    count = dummies.size
    return coefficients(solution, regression, dummies.labels)
