"""Newton's method on given groups, with the effects eliminated rather than written as dummies."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.linalg import divide, einsum, root, solve, solve_singular
from gpdm_jax.core.moments import ties
from gpdm_jax.core.panel import membership
from gpdm_jax.core.specification import linear_fit
from gpdm_jax.estimators.likelihood.design import (
    Coefficients,
    Form,
    Rows,
    by_unit,
    combined,
    over_time,
)
from gpdm_jax.estimators.likelihood.families import Terms

# The ridge of `solve_singular` leaves a collinear slope a pivot near the usual threshold.
PIVOT_MARGIN = 10
# A step that would move some row's index by δ is cut to this multiple of ln(1 + δ).
REACH = 3.0
# The rounding error of the deviance, in epsilons of the terms that it sums.
ROUNDING = 64


def newton_step(
    rows: Rows, form: Form, groups: Array, G: int, terms: Terms
) -> tuple[Coefficients, Array]:
    """The step from the point of the ``terms``, and which slopes (C, G) the data determine."""
    if rows.absorbed is not None:
        return _absorbing_step(rows, form, groups, G, terms)
    spec, (C, T, N), h = form.spec, rows.x.shape, terms.information
    members = membership(groups, G, rows.weights)
    x, z = rows.x, jnp.concatenate([terms.score[None], rows.x * h[None]])
    before = jnp.sum(x * z[1:], 1)
    if spec.entity_effects:
        inverse = divide(1, h.sum(0))
        means = z.sum(1) * inverse[None]
        x, z = x - means[1:, None], z - means[:, None] * h[None]
    gram = einsum("kcn,gn->gkc", jnp.sum(x[:, None] * z[None], 2), members)

    # The slopes' equations for all groups at once, as a shared path ties them together.
    apart = np.eye(G, dtype=h.dtype)
    right = gram[..., 0]
    left = gram[:, :, None, 1:] * apart[:, None, :, None]
    if spec.time_effects:
        totals = einsum("ctn,gn->gtc", z, members)
        if spec.time_effects == "group":
            paths = _paths(totals, h, members, spec.entity_effects)
            taken = einsum("gtk,gtc->gkc", totals[..., 1:], paths)
            right, left = (
                right - taken[..., 0],
                left - taken[:, :, None, 1:] * apart[:, None, :, None],
            )
        else:
            columns = jnp.moveaxis(totals[..., 1:], 0, 1).reshape(T, G * C)
            columns = jnp.concatenate([totals[..., :1].sum(0), columns], 1)
            paths = _paths(columns[None], h, rows.weights[None], spec.entity_effects)
            taken = einsum("ta,tb->ab", columns[:, 1:], paths[0])
            right, left = right - taken[:, 0].reshape(G, C), left - taken[:, 1:].reshape(left.shape)
    beta, identified = _tied(left, right, einsum("cn,gn->gc", before, members), form.shared(C))

    alpha, eta = jnp.zeros((1, G), h.dtype), jnp.zeros(N, h.dtype)
    if spec.time_effects:
        slopes = beta.reshape(len(paths), 1, paths.shape[2] - 1)
        alpha = jnp.broadcast_to((paths[..., 0] - jnp.sum(paths[..., 1:] * slopes, 2)).T, (T, G))
    if spec.entity_effects:
        eta = means[0] - combined(means[1:], by_unit(beta.T, groups))
        if spec.time_effects:
            eta -= jnp.sum(h * by_unit(alpha, groups), 0) * inverse
    return Coefficients(beta.T, alpha, eta), identified.T


def _absorbing_step(
    rows: Rows, form: Form, groups: Array, G: int, terms: Terms
) -> tuple[Coefficients, Array]:
    """`newton_step` as a weighted regression of the working residuals, with absorbed effects."""
    first, roots = form.intercepts, root(terms.information)
    fit = linear_fit(rows.working(divide(terms.score, roots), roots, first), groups, G, form.spec)
    # The regression has the groups' intercepts in its paths.
    beta = jnp.concatenate([jnp.zeros((first, G), roots.dtype), fit.beta.T])
    identified = jnp.concatenate([jnp.ones((first, G), bool), fit.identified.T])
    alpha = fit.alpha.T if form.spec.time_effects else fit.alpha.T[:1]
    return Coefficients(beta, alpha, fit.eta, fit.levels), identified


def _paths(totals: Array, h: Array, members: Array, entity_effects: bool) -> Array:
    """The time effects (P, T, C) in columns with these totals, for P sets of members."""
    counts = einsum("tn,pn->pt", h, members)
    if not entity_effects:
        return totals * divide(1, counts)[..., None]
    shares = members * divide(1, h.sum(0))[None]
    linked = einsum("ptn,sn->pts", h[None] * shares[:, None], h)
    scale = divide(1, jnp.sqrt(jax.lax.stop_gradient(counts)))[..., None]
    normal = counts[..., None] * np.eye(len(h), dtype=h.dtype)[None] - linked
    # A period without rows gets a one, which also keeps the solver's ridge from vanishing.
    idle = (scale == 0).astype(h.dtype) * np.eye(len(h), dtype=h.dtype)[None]
    return scale * solve_singular(normal * scale * scale.swapaxes(1, 2) + idle, totals * scale)


def _tied(left: Array, right: Array, before: Array, shared: tuple) -> tuple[Array, Array]:
    """Solve the (G, C, G, C) equations for slopes (G, C), and say which are determined."""
    G, C = right.shape
    if C == 0:
        return right, right > 0
    # Of collinear columns the last is lost, so every group's constant precedes every regressor.
    tied = ties(shared, G, C)
    tied = tied[np.argsort(tied.argmax(1) % C, kind="stable")]
    names, tied = tied.argmax(0).reshape(G, C), tied.astype(right.dtype)
    sides = einsum("pa,ab->pb", tied, jnp.stack([right.ravel(), before.ravel()], 1))
    left = einsum("pa,ab,qb->pq", tied, left.reshape(G * C, G * C), tied)
    beta, identified = solve(left, sides[:, :1], PIVOT_MARGIN * sides[:, 1])
    return beta[names, 0], identified[names]


class Ascent(NamedTuple):
    """Where Newton's method stands.

    Attributes:
        at: The best coefficients so far.
        deviance: Their weighted deviance.
        step: Newton's step from there.
        change: What that adds to each row's index, shape (T, N); zero in rows without weight.
        promise: The fall in the deviance that it promises.
        identified: Which slopes are determined there, shape (C, G).
        length: The share of the step to try next.
        steps: How many points have been tried.
        done: Whether the rule for stopping was met.
    """

    at: Coefficients
    deviance: Array
    step: Coefficients
    change: Array
    promise: Array
    identified: Array
    length: Array
    steps: Array
    done: Array


def ascend(
    rows: Rows,
    form: Form,
    groups: Array,
    start: Coefficients,
    enough: Callable[[Ascent], Array],
    max_iter: Array | int,
) -> Ascent:
    """Take Newton's steps, halving those that fail, until there is ``enough``."""
    G, dtype = start.beta.shape[1], rows.y.dtype
    size = jnp.sum(rows.weights * jnp.sum(rows.mass * (jnp.abs(rows.best_loss) + rows.y), 0))

    def advance(old: Ascent) -> Ascent:
        at = old.at.moved(old.step, old.length)
        terms = rows.terms(form.family, rows.explained(at, groups))
        deviance = jnp.sum(rows.weights * over_time(terms.loss))
        step, identified = newton_step(rows, form, groups, G, terms)
        change = jnp.where(rows.mass > 0, rows.explained(step, groups), 0)
        promise = jnp.sum(rows.weights * jnp.sum(terms.score * change, 0))
        longest = jnp.abs(change).max(0).max()
        length = jnp.where(longest > 1, jnp.minimum(REACH * jnp.log1p(longest) / longest, 1), 1)
        new = Ascent(at, deviance, step, change, promise, identified, length, old.steps, old.done)
        new = new._replace(done=enough(new))
        slack = ROUNDING * jnp.finfo(dtype).eps * (size + old.deviance)
        better = (deviance <= old.deviance + slack) & jnp.isfinite(longest)
        old = old._replace(length=old.length / 2)
        kept = jax.tree.map(lambda a, b: jnp.where(better, a, b), new, old)
        return kept._replace(steps=old.steps + 1)

    def going(ascent: Ascent) -> Array:
        sound = jnp.isfinite(ascent.deviance) | (ascent.steps == 0)
        return ~ascent.done & (ascent.steps < max_iter) & sound

    zero, no = jnp.zeros((), dtype), jnp.zeros((), bool)
    still, unknown = jax.tree.map(jnp.zeros_like, start), jnp.zeros(start.beta.shape, bool)
    first = Ascent(
        start, zero + jnp.inf, still, jnp.zeros_like(rows.y), zero, unknown, zero, jnp.int32(0), no
    )
    return jax.lax.while_loop(going, advance, first)
