"""The climb to a maximum of a mixture's likelihood.

EM steps by the information that the data would hold if the groups were known. Newton's step takes
off what is missing because they are not (Louis 1982). Each step here lies between the two, and
moves towards Newton's while that succeeds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpdm_jax.core.linalg import einsum, negligible, solve_by_cholesky
from gpdm_jax.estimators.likelihood.special import log
from gpdm_jax.estimators.mixture.density import NORMAL, Data, Form, density, information, log_priors

# Sums over a large panel run over blocks of about this many rows, which stay in the cache.
BLOCK = 16_000
# No standardised parameter moves much further than this in one step.
REACH = 2.0
# The damping at the start, and the factor by which a success lowers it and a failure raises it.
DAMPING = 0.3
ADAPTATION = 4.0
# A group's log variance stays within this of the largest, and any other within this of zero.
VARIANCE_RANGE = float(np.log(1e3))
LEAST_LOG_VARIANCE = -25.0


class Model(NamedTuple):
    """A form and its data, with the (G,) groups in use. Parameters are packed in a vector (P,):
    each group's own in turn, and then the common ones."""

    form: Form
    data: Data
    used: Array

    @property
    def positions(self) -> np.ndarray:
        """Where each of the (G, L) parameters stands in the vector."""
        common, G = self.form.common, len(self.used)
        own = (~common).sum()
        among_own = np.arange(G)[:, None] * own + np.cumsum(~common)[None] - 1
        return np.where(common[None], G * own + np.cumsum(common)[None] - 1, among_own)

    def packed(self, values: Array) -> Array:
        """(G, L, ...) values summed into (P, ...)."""
        common = self.form.common
        own = values[:, np.flatnonzero(~common)].reshape(-1, *values.shape[2:])
        return jnp.concatenate([own, values[:, np.flatnonzero(common)].sum(0)])

    @property
    def free(self) -> Array:
        """Which parameters (P,) are estimated."""
        free = self.form.free(len(self.used)) & self.used[:, None]
        return self.packed(free.astype(jnp.int32)) > 0


class Posterior(NamedTuple):
    """Each unit's log density (N,), log chances of each group (G, N) and score (P, N)."""

    log: Array
    log_chances: Array
    scores: Array


class Sums(NamedTuple):
    """The deviance, the score (P,), and the complete and the missing information (P, P)."""

    deviance: Array
    score: Array
    complete: Array
    missing: Array


def _posterior(joint: Array) -> tuple[Array, Array]:
    """The log of the sum (N,) of terms with these logs (G, N), and their shares of it."""
    top = lax.stop_gradient(joint.max(0))
    relative = jnp.exp(joint - top[None])
    total = relative.sum(0)
    return top + log(total), relative / total[None]


def posterior(model: Model, point: Array) -> Posterior:
    """What the data say of each unit at the parameters."""
    form, data, used = model
    theta = point[model.positions]
    found, priors = density(form, theta, data), log_priors(form, theta, data.w, used)
    joint = jnp.where(used[:, None], found.log + priors, -jnp.inf)
    total, chances = _posterior(joint)
    of_members = _of_members(model, chances - jnp.exp(priors))
    return Posterior(total, joint - total[None], model.packed(chances[:, None] * found.scores + of_members))


def _of_members(model: Model, chances: Array) -> Array:
    """(G, N) values times the terms of membership, in their places among (G, L, N) scores."""
    C, members = model.form.ends[:2]
    room = ((0, 0), (C, len(model.form.common) - members), (0, 0))
    return jnp.pad(chances[:, None] * model.data.w[None], room)


def sums(model: Model, point: Array, given: Array, is_given: Array | bool) -> Sums:
    """The `Sums` of the mixture; or if ``is_given``, of groups with these (G, N) members."""
    T, N = model.data.y.shape
    count = -(-N * T // BLOCK)
    if count == 1:
        return _sums(model, point, given, is_given)
    width = -(-N // count)

    def add(total: Sums, start: Array) -> tuple[Sums, None]:
        # The last block overlaps the one before, and gives those units no weight.
        first = jnp.minimum(start, N - width)
        data, members = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, first, width, a.ndim - 1), (model.data, given)
        )
        is_new = first + jnp.arange(width, dtype=start.dtype) >= start
        data = data._replace(weights=jnp.where(is_new, data.weights, 0))
        more = _sums(model._replace(data=data), point, members, is_given)
        return jax.tree.map(jnp.add, total, more), None

    return lax.scan(add, _no_sums(point), np.arange(count, dtype=np.int32) * width)[0]


def _no_sums(point: Array) -> Sums:
    square = jnp.zeros((len(point), len(point)), point.dtype)
    return Sums(jnp.zeros((), point.dtype), jnp.zeros_like(point), square, square)


def _sums(model: Model, point: Array, given: Array, is_given: Array | bool) -> Sums:
    form, data, used = model
    theta, weights = point[model.positions], data.weights
    found, priors = density(form, theta, data), log_priors(form, theta, data.w, used)
    total, chances = _posterior(jnp.where(used[:, None], found.log + priors, -jnp.inf))
    total = jnp.where(is_given, jnp.sum(given * found.log, 0), total)
    chances = jnp.where(is_given, given, chances)
    members = chances * weights[None]

    def placed(blocks: Array) -> Array:
        at = model.positions
        return _no_sums(point).complete.at[at[:, :, None], at[:, None]].add(blocks)

    def spread(chances: Array, scores: Array) -> tuple[Array, Array]:
        """The total of the units' mean scores over the groups, and of their variances."""
        expected = chances[:, None] * scores
        means = model.packed(expected)
        squares = placed(einsum("gln,gkn->glk", expected * weights[None, None], scores))
        weighted = means * weights[None]
        return weighted.sum(1), squares - einsum("pn,qn->pq", weighted, means)

    score, missing = spread(chances, found.scores + _of_members(model, jnp.ones_like(chances)))
    # The chances of membership sum to one, which takes their own mean and variance off.
    C, last = form.ends[:2]
    at = model.positions[:, C:last].ravel()
    shares = jnp.exp(priors)[:, None] * data.w[None]
    apart = einsum("gan,bn->gab", shares * weights[None, None], data.w)
    shares = shares.reshape(len(at), -1)
    of_priors = jax.scipy.linalg.block_diag(*apart) - einsum("pn,qn->pq", shares * weights[None], shares)
    complete = placed(information(form, found, data.mass, members))
    complete = complete.at[at[:, None], at[None]].add(of_priors)
    score = score.at[at].add(-einsum("pn,n->p", shares, weights))
    return Sums(-2 * jnp.sum(weights * total), score, complete, jnp.where(is_given, 0, missing))


def solved(matrix: Array, right: Array, free: Array, scale: Array) -> Array:
    """The solution (P, ...) for the free parameters; NaN unless the matrix is positive definite."""
    both = free[:, None] & free[None]
    ridge = negligible(matrix.dtype) * (100 + scale)
    matrix = jnp.where(both, matrix, 0) + jnp.diag(jnp.where(free, ridge, 1))
    columns = jnp.where(free[:, None], right.reshape(len(free), -1), 0)
    size = jnp.where(free, scale + ridge, 1)
    return solve_by_cholesky(matrix, columns, size).reshape(right.shape)


def bounded(model: Model, point: Array) -> Array:
    """The parameters with their variances within bounds."""
    if model.form.family != NORMAL:
        return point
    _, first, _, last = model.form.ends
    of_groups, of_eras = model.positions[:, first], model.positions[0, first + 1 : last]
    largest = jnp.where(model.used, point[of_groups], -jnp.inf).max()
    least = jnp.maximum(largest - VARIANCE_RANGE, LEAST_LOG_VARIANCE)
    return point.at[of_groups].max(least).at[of_eras].max(LEAST_LOG_VARIANCE)


def at_bound(model: Model, point: Array) -> Array:
    """Which groups (G,) have a variance at its floor."""
    if model.form.family != NORMAL:
        return jnp.zeros_like(model.used)
    _, first, _, last = model.form.ends
    variances = point[model.positions[:, first:last]]
    largest = jnp.where(model.used, variances[:, 0], -jnp.inf).max()
    is_least = variances[:, 0] < largest - 0.99 * VARIANCE_RANGE
    return model.used & (is_least | (variances.min(1) < 0.99 * LEAST_LOG_VARIANCE))


class Climb(NamedTuple):
    """The best parameters so far, their `Sums`, the next ones to try, and how that is going."""

    point: Array
    sums: Sums
    trial: Array
    damping: Array
    steps: Array
    done: Array


def climb(
    model: Model, start: Array, given: Array, is_given: Array | bool, tol: Array, steps: Array
) -> Climb:
    """Climb until a step promises a fall in the deviance below ``tol``.

    If ``is_given``, fit the indices alone to the ``given`` (G, N) members instead.
    """
    of_index = np.isin(np.arange(len(start)), model.positions[:, : model.form.ends[0]])
    free = model.free & (of_index | ~jnp.asarray(is_given))

    def step_from(found: Sums, damping: Array) -> Array:
        matrix = (1 + damping) * found.complete - found.missing
        matrix = matrix + jnp.diag(jnp.abs(found.score) / REACH)
        return solved(matrix, found.score, free, jnp.diag(found.complete))

    def advance(old: Climb) -> Climb:
        tried = sums(model, old.trial, given, is_given)
        better = tried.deviance < old.sums.deviance
        point, found = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (old.trial, tried), (old.point, old.sums)
        )
        first = jnp.where(better, old.damping / ADAPTATION, (old.damping + 1e-3) * ADAPTATION)

        def damped(state: tuple[Array, Array]) -> tuple[Array, Array]:
            damping = jnp.where(state[0] < 0, first, 2 * state[0] + 1e-4)
            return damping, step_from(found, damping)

        def failed(state: tuple[Array, Array]) -> Array:
            return ~jnp.isfinite(state[1]).all() & (state[0] < 1e12)

        damping, step = lax.while_loop(failed, damped, (-jnp.ones_like(first), start * jnp.nan))
        trial = bounded(model, point + step)
        promise = jnp.abs(jnp.sum(found.score * (trial - point)))
        return Climb(point, found, trial, damping, old.steps + 1, ~(promise > tol))

    unknown = _no_sums(start)._replace(deviance=jnp.full((), jnp.inf, start.dtype))
    damping = jnp.full((), DAMPING * ADAPTATION, start.dtype)
    first = Climb(start, unknown, start, damping, jnp.int32(0), jnp.asarray(False))
    return lax.while_loop(lambda state: ~state.done & (state.steps < steps), advance, first)
