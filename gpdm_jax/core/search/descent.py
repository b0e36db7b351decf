"""A descent from a partition to a local minimum, one step at a time.

A step refits the parameters and moves every unit that gains. A *plain* move goes by the units'
costs at those parameters. An *exchange* goes by the gain once the parameters follow the unit.
Exchanges can interfere, so if they fail together the next step tries the best one alone.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpdm_jax.core.devices import in_any_row
from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.panel import membership
from gpdm_jax.core.search.problem import UNPLACED, Member, Problem, resolution, unvisited

# A descent is dropped if the gains of all its exchanges, times this and the root of the number of
# units, would not reach its target. Among many units one move opens the way for more.
HOPE = 0.5
# An iterative descent is dropped if this many more steps like its last would not reach it.
HORIZON = 50
# Gains within this share of the best are those of identical units, which move as one.
TIE = 1e-6
# Up to this many groups, a CPU finds a unit's entry sooner by a sum than by its index.
FEW_GROUPS = 8


class Rules(NamedTuple):
    """How descents move and when they stop.

    Attributes:
        used: Which of the G groups may take units, shape (G,).
        max_iter: The most steps to take.
        tol: The relative fall in the objective below which to stop.
        exchanges: "always", "last" for only once no plain move is left, or "never".
    """

    used: Array
    max_iter: Array | int
    tol: Array | float
    exchanges: str = "last"


class Descent(NamedTuple):
    """A descent under way.

    Attributes:
        groups: The partition to try next, shape (N,). Some units may be `UNPLACED`.
        state: The problem's state, or None.
        best: The best member so far.
        fallback: The partition with only the best of the exchanges that led to ``groups``.
        attempts: Since the objective last fell: 1 if exchanges were tried, 2 if the fallback too.
        steps: The steps taken.
        held: Whether the state is still settling on the first partition, so that no unit moves.
        done: Whether the descent has ended. Further steps then leave ``best`` as it is.
    """

    groups: Array
    state: Any
    best: Member
    fallback: Array
    attempts: Array
    steps: Array
    held: Array
    done: Array


class _Refit(NamedTuple):
    """The parameters' fit to one partition.

    Attributes:
        members: The weighted membership, shape (G, N).
        sizes: Each group's weight.
        state: What the problem's step returned.
        costs: Each unit's cost in each group, shape (G, N).
        cost: Its cost in its own group.
        rival: Its best other group.
        rival_cost: Its cost there.
        plain: The partition after the plain moves.
        objective: Infinite if units are unplaced or a group is below the floor.
    """

    members: Array
    sizes: Array
    state: Any
    costs: Array
    cost: Array
    rival: Array
    rival_cost: Array
    plain: Array
    objective: Array


class _Exchanges(NamedTuple):
    """The partitions after all exchanges and after the best one, their gain, and if they differ."""

    together: Array
    alone: Array
    gain: Array
    several: Array


def begin(problem: Problem, groups: Array, state: Any, held: Array | bool = False) -> Descent:
    """A descent that has yet to take its first step."""
    zero = jnp.int32(0)
    best = unvisited(groups, state, problem.weights)
    return Descent(groups, state, best, groups, zero, zero, jnp.asarray(held), jnp.asarray(False))


def descend(problem: Problem, rules: Rules, groups: Array, state: Any) -> Member:
    """The best member of one whole descent."""
    start = begin(problem, groups, state)
    end = lax.while_loop(lambda d: ~d.done, lambda d: advance(problem, rules, d), start)
    return end.best


def advance(
    problem: Problem,
    rules: Rules,
    descent: Descent,
    target: Array | float = np.inf,
    may_exchange: Array | bool = True,
    in_batch: bool = False,
) -> Descent:
    """The descent after one more step.

    Args:
        problem: The model.
        rules: How to move and when to stop.
        descent: Where the descent stands.
        target: An objective that it must have some hope of reaching.
        may_exchange: False to put off exchanges, which cost an iterative model several steps' work.
        in_batch: Whether the descent is a row of a `batched` call.
    """
    groups, best, present = descent.groups, descent.best, problem.weights > 0
    iterative = problem.start is not None
    fit = _refitted(problem, rules.used, groups, descent.state)
    objective = fit.objective.astype(best.objective.dtype)
    fell = objective < best.objective - resolution(problem, objective, rules.tol)
    # A first partition with units unplaced, or groups too small, only gives parameters to go by.
    opening = (descent.steps == 0) & ~(objective < np.inf)

    moving_plainly = opening
    if iterative:
        moving_plainly |= fell
    elif rules.exchanges != "always":
        moving_plainly |= fell & ((fit.plain != groups) & present).any()
    attempts = jnp.where(fell, 0, descent.attempts)
    exchanging = ~moving_plainly & (attempts == 0) & may_exchange
    retrying = attempts == 1

    def none() -> _Exchanges:
        return _Exchanges(groups, groups, jnp.zeros_like(objective), jnp.asarray(False))

    best_exchanges = partial(_best_exchanges, problem, rules, groups, fit)
    if problem.reassign:
        exchanges = none()
    elif may_exchange is True:
        exchanges = best_exchanges()
    else:
        # The first condition is the same for a batch of searches too, and so stays a branch there.
        wanted = in_any_row(exchanging) if in_batch else exchanging
        exchanges = lax.cond(may_exchange, lambda: lax.cond(wanted, best_exchanges, none), none)

    proposal = jnp.where(retrying, descent.fallback, exchanges.together)
    proposal = jnp.where(moving_plainly, fit.plain, proposal)
    if iterative:
        proposal = jnp.where(descent.held & fell, groups, proposal)
        hopeless = fell & (objective - HORIZON * (best.objective - objective) > target)
    else:
        hope = HOPE * jnp.sqrt(problem.size.astype(objective.dtype))
        hopeless = fell & exchanging & (objective - hope * exchanges.gain > target)
    finished = (exchanging & (exchanges.gain == 0)) | (attempts == 2) | hopeless
    steps = descent.steps + 1
    exhausted = (steps >= rules.max_iter) & ~opening

    # A model without a state returns only what its gains need, which the descent does not keep.
    state = None if descent.state is None else fit.state
    # Units without weight do not move the objective, so they simply take their best group.
    placed = jnp.where(present, groups, fit.plain)
    margin = jnp.abs(fit.rival_cost - fit.cost)
    here = Member(placed, fit.cost, margin, state, objective, best.converged)
    best = chosen((objective < best.objective) & ~descent.done, here, best)
    converged = jnp.where(descent.done, best.converged, finished & (steps <= rules.max_iter))
    last_attempt = jnp.where(exchanging | retrying, np.int32(2), np.int32(0))
    return Descent(
        groups=problem.feasible(proposal, fit.costs, rules.used),
        state=chosen(retrying, best.state, state),
        best=best._replace(converged=converged),
        fallback=exchanges.alone,
        attempts=jnp.where(exchanging & exchanges.several, np.int32(1), last_attempt),
        steps=jnp.where(descent.done, descent.steps, steps),
        held=descent.held & (fell | opening),
        done=descent.done | finished | exhausted,
    )


def _refitted(problem: Problem, used: Array, groups: Array, state: Any) -> _Refit:
    weights, unplaced = problem.weights, groups == UNPLACED
    members = membership(groups, len(used), weights)
    sizes = einsum("gn,n->g", members, jnp.ones_like(weights))
    costs, penalty, state = problem.step(members, state)
    open_groups = used if problem.reassign else used & (sizes > 0)
    cost, rival, rival_cost = own_and_rival(costs, groups, open_groups)

    plain = jnp.where((rival_cost < cost) | unplaced, jnp.maximum(rival, 0), groups)
    if problem.reassign:
        plain = problem.reassign(jnp.where(unplaced, plain, groups), costs)
    objective = jnp.sum(jnp.where(unplaced & (weights > 0), np.inf, weights * cost)) + penalty
    objective = jnp.where(problem.is_feasible(groups, costs, used), objective, np.inf)
    return _Refit(members, sizes, state, costs, cost, rival, rival_cost, plain, objective)


def _gains(problem: Problem, rules: Rules, groups: Array, fit: _Refit) -> tuple[Array, Array]:
    """Each unit's gain from its best exchange, and the group that it would join."""
    if problem.gains and rules.exchanges != "never":
        losses = -problem.gains(fit.members, groups, fit.state)
        _, destination, loss = own_and_rival(losses, groups, rules.used)
        return -loss, destination
    # A unit leaves a group of n at n/(n − 1) times its cost, and joins one at n/(n + 1) times.
    pull = problem.weights * (0.0 if rules.exchanges == "never" else problem.leverage)
    own_size, rival_size = looked_up(fit.sizes, groups), looked_up(fit.sizes, fit.rival)
    leaving = fit.cost * divide(own_size, own_size - pull)
    joining = fit.rival_cost * divide(rival_size, rival_size + pull)
    return problem.weights * (leaving - joining), fit.rival


def _best_exchanges(problem: Problem, rules: Rules, groups: Array, fit: _Refit) -> _Exchanges:
    """The exchanges that gain. An empty group comes first, and takes the unit that fits worst."""
    gain, destination = _gains(problem, rules, groups, fit)
    empty = jnp.where(rules.used & (fit.sizes == 0), _labels(fit.sizes), -1).max()
    all_filled = empty < 0
    gain = jnp.where(all_filled, gain, problem.weights * fit.cost)
    destination = jnp.where(all_filled, destination, empty)
    rounding = resolution(problem, fit.objective, rules.tol / problem.size.astype(gain.dtype))
    gain = jnp.where(problem.counted & (gain > rounding), gain, 0)

    if problem.floor is None:
        spare = looked_up(fit.sizes, groups) > problem.weights
    else:
        spare = looked_up(problem.counts(groups, len(rules.used)), groups) > problem.floor
    # One pass finds the best gain of a unit that its group can spare, and the sum of all gains.
    single, zero = jnp.where(spare, gain, 0), np.zeros((), gain.dtype)
    top, total = lax.reduce(
        (single, gain), (zero, zero), lambda a, b: (lax.max(a[0], b[0]), a[1] + b[1]), (0,)
    )
    alone = jnp.where(single > (1 - TIE) * top, destination, groups)
    together = jnp.where((gain > 0) & all_filled, destination, alone)
    return _Exchanges(together, alone, total, all_filled & (top > 0) & (total > (1 + TIE) * top))


def own_and_rival(costs: Array, groups: Array, open_groups: Array) -> tuple[Array, Array, Array]:
    """Each unit's cost in its group, its best other group, and its cost there."""
    own = _labels(costs) == groups[None]
    rival_cost, rival = lowest(jnp.where(own | ~open_groups[:, None], np.inf, costs))
    rival = jnp.where(rival_cost < np.inf, rival, groups)
    return jnp.where(own, costs, 0).sum(0), rival, rival_cost


def lowest(values: Array) -> tuple[Array, Array]:
    """The least values along the first axis and their first positions. ``argmin`` is slower."""
    least = values.min(0)
    return least, jnp.where(values == least[None], _labels(values), len(values) - 1).min(0)


def looked_up(values: Array, groups: Array) -> Array:
    """Each unit's entry of (G,) values."""
    if len(values) > FEW_GROUPS:
        return values.at[groups].get(mode="clip", wrap_negative_indices=False)
    own = groups[None] == lax.iota(np.int32, len(values))[:, None]
    return jnp.where(own, values[:, None], 0).sum(0, dtype=values.dtype)


def chosen(condition: Array, one: Any, other: Any) -> Any:
    """The pytree ``one`` if the condition holds, and ``other`` if not."""
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), one, other)


def _labels(values: Array) -> Array:
    """Each entry's position along the first axis."""
    return lax.broadcasted_iota(np.int32, values.shape, 0)
