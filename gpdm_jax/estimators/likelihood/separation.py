"""The maximum of the likelihood, without the rows that some coefficient can fit perfectly.

Such a coefficient has no finite estimate. In the limit its rows have no deviance and no say in the
other coefficients, so leaving them out gives those and the likelihood exactly.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.implicit import differentiable, iterate
from gpdm_jax.core.linalg import einsum, negligible, solve
from gpdm_jax.core.moments import Common, tied_positions, tied_system
from gpdm_jax.core.panel import membership
from gpdm_jax.estimators.likelihood.design import Coefficients, Form, Rows, by_unit
from gpdm_jax.estimators.likelihood.newton import PIVOT_MARGIN, Ascent, ascend, newton_step

# Newton's step moves a row that runs off by about 1 (logit, Poisson) or 1/index (probit).
RUNNING = 0.01


class Separated(enum.IntEnum):
    """Why a row is left out: the values of ``fit.separated``."""

    NO = 0
    UNIT = 1
    PERIOD = 2
    GROUP = 3
    REGRESSOR = 4
    LEVEL = 5


def kinds_of(side: Array, present: Array, by_period: bool) -> Array:
    """Counts (3, T or 1, N) of the rows not at the bottom, of those not at the top, and of all."""
    kinds = jnp.stack([side >= 0, side <= 0, jnp.ones_like(present)]) & present[None]
    return kinds.astype(side.dtype) if by_period else kinds.sum(1, side.dtype, keepdims=True)


def one_sided(kinds: Array, members: Array) -> tuple[Array, Array]:
    """For the cells (T or 1, P) of P sets of units: the end of the range at which all their
    outcomes lie, or else zero; and the weight of their rows."""
    not_low, not_high, rows = einsum("ctn,pn->ctp", kinds, members)
    return (not_low > 0).astype(rows.dtype) - (not_high > 0).astype(rows.dtype), rows


def pruned(rows: Rows, form: Form, groups: Array, G: int, reasons: Array) -> Array:
    """``reasons`` (T, N), with those rows too whose effect has outcomes at one end alone."""
    spec, side = form.spec, form.family.side(rows.y)
    members = membership(groups, G, rows.weights)

    def sweep(old: Array) -> tuple[Array, Array]:
        def present(reasons: Array) -> Array:
            return (rows.mass > 0) & (reasons == 0)

        def marked(reasons: Array, alike: Array, reason: Separated) -> Array:
            return jnp.where(present(reasons) & alike, jnp.int8(reason), reasons)

        new = old
        if spec.entity_effects:
            low, high = (((side == end) | ~present(new)).all(0) for end in (-1, 1))
            new = marked(new, (low | high)[None], Separated.UNIT)
        if form.intercepts:
            ends = one_sided(kinds_of(side, present(new), by_period=False), members)[0]
            new = marked(new, by_unit(ends, groups) != 0, Separated.GROUP)
        if spec.time_effects:
            own, kinds = spec.time_effects == "group", kinds_of(side, present(new), by_period=True)
            ends = one_sided(kinds, members if own else rows.weights[None])[0]
            new = marked(new, (by_unit(ends, groups) if own else ends) != 0, Separated.PERIOD)
        for f, codes in enumerate(() if rows.absorbed is None else rows.absorbed):
            kinds = kinds_of(side, present(new) & (rows.weights > 0)[None], by_period=True)[:2]
            counts = jnp.zeros((2, codes.size), kinds.dtype).at[:, codes].add(kinds)
            is_plain = (
                True if rows.series is None else ((rows.series[f] == 1) | ~present(new)).all()
            )
            new = marked(new, (counts == 0).any(0)[codes] & is_plain, Separated.LEVEL)
        return new, (new == old).all()

    return iterate(sweep, reasons, rows.y.size)[0]


class Maximum(NamedTuple):
    """The coefficients, which slopes (C, G) are determined, each row's `Separated` (T, N), and
    whether the iteration converged."""

    at: Coefficients
    identified: Array
    separated: Array
    converged: Array


def without(rows: Rows, separated: Array) -> Rows:
    """The rows that have a say: not the separated ones, nor those of units without weight."""
    return rows._replace(mass=jnp.where((separated == 0) & (rows.weights > 0)[None], rows.mass, 0))


def polished(at: Coefficients, rows: Rows, form: Form, groups: Array) -> Coefficients:
    """The coefficients after one whole Newton step. At the maximum, it carries the derivatives."""
    terms = rows.terms(form.family, rows.explained(at, groups))
    return at.moved(newton_step(rows, form, groups, at.beta.shape[1], terms)[0])


def maximum(rows: Rows, form: Form, groups: Array, G: int, max_iter: Array | int) -> Maximum:
    """Maximise the likelihood on given groups.

    Where regressors separate, Newton's step tends to a direction that moves some rows towards their
    own end of the range and no row in any other way. That proves it, so those rows are left out,
    and the fit begins again. Rounding can hide that direction, so a group is also left out if its
    own coefficients put every row on the side of its outcome.
    """
    frozen = jax.lax.stop_gradient(rows)
    side, zeros = form.family.side(frozen.y), frozen.zeros(form, G)
    # The last step is taken too, and squares this.
    goal = float(jnp.finfo(side.dtype).eps) ** 0.4

    def running_off(change: Array) -> Array:
        towards = side * change
        against, most = jnp.where(towards > 0, 0, jnp.abs(change)).max(), towards.max()
        return (most > RUNNING) & (against < goal * most) & (towards > goal**0.5 * most)

    def enough(ascent: Ascent) -> Array:
        return (jnp.abs(ascent.change).max() < goal) | running_off(ascent.change).any()

    def attempt(last: Maximum) -> tuple[Maximum, Array]:
        reasons = pruned(without(frozen, last.separated), form, groups, G, last.separated)
        kept = without(frozen, reasons)
        end = ascend(kept, form, groups, zeros, enough, max_iter)
        lost = running_off(end.change) | _in_perfect_group(kept, form, end.at, groups)
        reasons = jnp.where(lost, jnp.int8(Separated.REGRESSOR), reasons)
        at = end.at.moved(end.step, end.done.astype(side.dtype))
        return Maximum(at, end.identified, reasons, end.done), ~lost.any()

    nothing = jnp.zeros(side.shape, jnp.int8)
    start = Maximum(zeros, zeros.beta > 0, nothing, jnp.zeros((), bool))
    found, done = iterate(attempt, start, max_iter)

    def step(at: Coefficients, data: tuple[Rows, Array]) -> Coefficients:
        return polished(at, data[0], form, data[1])

    at = differentiable(step, found.at, (without(rows, found.separated), groups))
    return found._replace(at=at, converged=found.converged & done)


def _in_perfect_group(rows: Rows, form: Form, at: Coefficients, groups: Array) -> Array:
    """The rows (T, N) of the groups whose own coefficients predict every outcome."""
    is_shared = np.array(form.shared(len(rows.x)), bool)
    own = at._replace(
        beta=jnp.where(is_shared[:, None], 0, at.beta),
        alpha=at.alpha if form.spec.time_effects == "group" else jnp.zeros_like(at.alpha),
        levels=jax.tree.map(jnp.zeros_like, at.levels),
    )
    present = rows.mass > 0
    is_doubtful = present & ~(form.family.side(rows.y) * rows.explained(own, groups) > 0)
    has_doubt = jnp.zeros(at.beta.shape[1], bool).at[groups].max(is_doubtful.any(0))
    return present & ~has_doubt[groups][None]


def entangled(x: Array, raw: Array, members: Array, common: Common) -> Array:
    """Which slopes (G, K) combine to a column that the remaining rows leave open.

    ``x`` are the working regressors net of the effects, (N, T, K) or (N, T, G, K), and ``raw``
    (N, T, K) the same before. If the combination separated rows, each of its slopes is infinite.
    """
    G, K = len(members), raw.shape[2]
    if x.ndim == 4:
        gram = einsum("ntgk,nthl,n->gkhl", x, x, members.sum(0))
    else:
        gram = einsum(
            "gkl,gh->gkhl", einsum("ntk,ntl,gn->gkl", x, x, members), jnp.eye(G, dtype=x.dtype)
        )
    gram, before = gram.reshape(G * K, G * K), einsum("ntk,gn->gk", raw**2, members).ravel()
    gram, _, before = tied_system(gram, gram[:, :0], before, common, G)
    combinations, is_kept = solve(gram, gram, PIVOT_MARGIN * before)
    parts = combinations**2 * jnp.diag(gram)[:, None]
    involved = ((parts > negligible(x.dtype) ** 0.5 * before[None]) & ~is_kept[None]).any(1)
    return involved[tied_positions(common, G, K)].reshape(G, K)
