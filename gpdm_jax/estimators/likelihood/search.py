"""The search's view of a likelihood: a unit's cost is its deviance, at its best own effect."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.implicit import iterate
from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.search import Partition, Problem, Search, find_partition
from gpdm_jax.estimators.likelihood.design import (
    Coefficients,
    Form,
    Rows,
    by_unit,
    combined,
    over_time,
)
from gpdm_jax.estimators.likelihood.families import Family
from gpdm_jax.estimators.likelihood.newton import Ascent, ascend
from gpdm_jax.estimators.likelihood.separation import kinds_of, one_sided, pruned

# Newton's steps in one step of a descent. So few keep the slopes of a handful of founders finite.
NEWTON_STEPS = 4
# A step that promises less than this share of the deviance is taken on trust, and is the last.
TRUSTED = 0.01
# The most steps for the units' own effects, which begin where the last step left them.
PROFILE_STEPS = 4
# A unit's effect moves no further than this in one step, as Newton's overshoots in a flat tail.
LONGEST_SHIFT = 2.0


def find_groups(
    rows: Rows,
    form: Form,
    G: int,
    key: Array | None,
    search: Search,
    groups: Array | None,
    active: Array | int | None,
) -> Partition:
    """The partition of least deviance, with a charge for each effect that has no estimate."""
    rows = jax.lax.stop_gradient(rows)
    floats = rows._replace(absorbed=None)
    floats = jax.tree.map(lambda a: a.astype(search.dtype or a.dtype), floats)
    rows = floats._replace(absorbed=rows.absorbed)
    # Rows that are separated under every partition have no say in it.
    everyone, none = jnp.zeros(len(rows.weights), jnp.int32), jnp.zeros(rows.y.shape, jnp.int8)
    rows = rows._replace(mass=jnp.where(pruned(rows, form, everyone, 1, none) == 0, rows.mass, 0))
    problem = likelihood_problem(rows, form, G)
    if groups is not None or G == 1:
        problem = problem._replace(start=None)

    def on_sample(units: Array, weights: Array) -> Problem:
        sample = jax.tree.map(lambda a: a[..., units], rows)
        return likelihood_problem(sample._replace(weights=weights), form, G)

    # A sample would have too few rows on each level of an absorbed effect.
    sampled = on_sample if rows.absorbed is None else None
    return find_partition(problem, G, key, search, groups=groups, active=active, on_sample=sampled)


def likelihood_problem(rows: Rows, form: Form, G: int) -> Problem:
    """The problem whose state is `Coefficients` with each unit's effect in each group, (G, N)."""
    (C, T, N), spec, side = rows.x.shape, form.spec, form.family.side(rows.y)
    present, labels = rows.mass > 0, jnp.arange(G, dtype=jnp.int32)[:, None]
    by_period = spec.time_effects == "group"
    kinds = kinds_of(side, present, by_period)
    event = jnp.where(present & (rows.y > 0), rows.y, rows.y.max()).min()

    separation_charge = _charge_for_regressors(rows, form, event)

    def enough(ascent: Ascent) -> Array:
        return (ascent.promise <= TRUSTED * ascent.deviance) & (ascent.length == 1)

    def step(members: Array, state: Coefficients) -> tuple[Array, Array, Coefficients]:
        weights = members.sum(0)
        groups = jnp.where(members > 0, labels, 0).max(0)
        own, mass = labels == groups[None], jnp.where(weights[None] > 0, rows.mass, 0)
        charge, masses = jnp.zeros((), mass.dtype), rows.mass[None]
        if by_period or form.intercepts:
            # An effect without an estimate stays where it was, and rows at its end cost nothing.
            ends, sizes = one_sided(kinds, members)
            charge = jnp.sum(jnp.where(ends != 0, _one_event(form.family, sizes, event), 0))
            mass = jnp.where(by_unit(ends, groups) != 0, 0, mass)
            masses = jnp.where(ends.T[..., None] * side[None] > 0, 0, masses)
        charge += separation_charge(members)
        start = state._replace(eta=jnp.where(own, state.eta, 0).sum(0))
        part = rows._replace(mass=mass, weights=weights)
        end = ascend(part, form, groups, start, enough, NEWTON_STEPS)
        at = end.at.moved(end.step, end.done.astype(mass.dtype))
        costs, eta = unit_costs(rows, form, at, jnp.where(own, at.eta[None], state.eta), masses)
        return costs, charge, at._replace(eta=eta)

    own_slopes = [c for c, shared in enumerate(form.shared(C)) if not shared]
    telling = present
    if not by_period:
        telling &= (rows.x[jnp.array(own_slopes, jnp.int32)] != 0).any(0)
    zeros = rows.zeros(form, G)._replace(eta=jnp.zeros((G, N), rows.y.dtype))
    size = jnp.sum(rows.mass * (jnp.abs(rows.best_loss) + rows.y + 1), 0)
    return Problem(
        step,
        rows.weights,
        jnp.sum(rows.weights * size),
        T,
        start=lambda _: zeros,
        leverage=1.0 if by_period else min(1.0, len(own_slopes) / T),
        informative=telling.any(0),
        loops=True,
        misfit=rows.terms(form.family, jnp.zeros_like(rows.y)).loss.sum(0),
    )


def _charge_for_regressors(rows: Rows, form: Form, event: Array) -> Callable[[Array], Array]:
    """From a membership, the charge for the groups that a regressor of their own separates.

    It does so if its values at the top of the outcome's range all lie on one side of those at the
    bottom: in the group as a whole, or under unit effects in each of its units.
    """
    shared, first = form.shared(len(rows.x)), form.intercepts
    x = rows.x[np.array([c for c in range(first, len(shared)) if not shared[c]], int)]
    x, side = jnp.concatenate([x, -x]), form.family.side(rows.y)
    present = (rows.mass > 0)[None]
    highest = jnp.where(present & (side >= 0)[None], x, -jnp.inf).max(1)
    lowest = jnp.where(present & (side <= 0)[None], x, jnp.inf).min(1)
    # A regressor that does not vary separates nothing.
    most = jnp.where(present, x, -jnp.inf).max(1)
    least = jnp.where(present, x, jnp.inf).min(1)
    if form.spec.entity_effects:
        highest, lowest = jnp.where(highest > lowest, 1.0, 0.0), jnp.zeros_like(lowest)
        most, least = jnp.where(most > least, 1.0, 0.0), lowest
    extremes = jnp.stack([highest, -lowest, most, -least]).astype(x.dtype)
    lengths = present.sum((0, 1), dtype=x.dtype)

    def charge(members: Array) -> Array:
        inside = (members > 0)[:, None, None]
        high, low, top, bottom = jnp.where(inside, extremes[None], -jnp.inf).max(3).swapaxes(0, 1)
        has_both = jnp.isfinite(high) & jnp.isfinite(low)
        is_separated = (has_both & (high + low <= 0) & (top + bottom > 0)).any(1)
        sizes = einsum("gn,n->g", members, lengths)
        return jnp.sum(jnp.where(is_separated, _one_event(form.family, sizes, event), 0))

    return charge


def _one_event(family: Family, sizes: Array, event: Array) -> Array:
    """The deviance of so many like rows of which one has the least positive outcome.

    A cell without any is charged this, so that moving its last event out of it gains nothing.
    """
    n = jnp.maximum(sizes, 2)
    return 2 * event * jnp.log(n) - (2 * (n - 1) * jnp.log1p(-1 / n) if family.binary else 0)


def unit_costs(
    rows: Rows, form: Form, at: Coefficients, eta: Array, mass: Array, steps: int = PROFILE_STEPS
) -> tuple[Array, Array]:
    """Each unit's deviance in each group (G, N), and its effects there, starting from ``eta``.

    ``mass`` (G or 1, T, N) has the rows' weights in each group.
    """
    family, offset = form.family, rows.offset + rows.of_levels(at)

    def index_of(eta: Array) -> Array:
        slopes = combined(rows.x[:, None], at.beta[:, :, None, None])
        return slopes + at.alpha.T[..., None] + offset[None] + eta[:, None]

    def totals(eta: Array) -> list[Array]:
        loss, score, information = family.terms(rows.y[None], index_of(eta))
        return [over_time(mass * a) for a in (loss - rows.best_loss[None], score, information)]

    if not form.spec.entity_effects:
        return totals(eta)[0], eta
    if not family.binary:
        return _at_best_level(rows, index_of(jnp.zeros_like(eta)), mass)

    def advance(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        deviance, score, information = totals(carry[1])
        shift = jnp.clip(divide(score, information), -LONGEST_SHIFT, LONGEST_SHIFT)
        fall = shift * (2 * score - shift * information)
        costs = jnp.maximum(deviance - fall, 0)
        # A fall is known to a fraction of itself, which matters only near a unit's best group.
        close = fall <= TRUSTED * costs + costs - costs.min(0)[None]
        return (costs, carry[1] + shift), close.all()

    return iterate(advance, (eta, eta), steps)[0]


def _at_best_level(rows: Rows, index: Array, mass: Array) -> tuple[Array, Array]:
    """The Poisson deviances (G, N) of a (G, T, N) index with the best effect for each unit; and
    those effects. In this form nothing cancels, however far off the index is."""
    top = jnp.where(mass > 0, index, jnp.finfo(index.dtype).min / 2).max(1)
    below = jnp.where(mass > 0, index - top[:, None], 0)
    counts, means = jnp.sum(mass * rows.y[None], 1), jnp.sum(mass * jnp.exp(below), 1)
    level = jnp.log(jnp.maximum(divide(counts, means), jnp.finfo(index.dtype).eps))
    rest = jnp.sum(mass * (2 * rows.y[None] * below + rows.best_loss[None]), 1)
    return 2 * counts * (1 - level) - rest, jnp.where(means > 0, level - top, 0)
