"""Descent from one partition to a local minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide
from gpdm_jax.core.noise import Noise
from gpdm_jax.core.panel import membership
from gpdm_jax.core.search.floor import with_floor

# The label of a unit that has no say in a descent's first fit, and then joins where it costs least.
UNPLACED = -1
# An iterative descent is hopeless if so many more steps like its last would not reach the bar.
HORIZON = 50


class Problem(NamedTuple):
    """What a model tells the search. Its functions handle one start; the search maps them.

    Attributes:
        step: From a (G, N) weighted membership and a state, refit the parameters. Returns each
            unit's cost under each group (G, N), a penalty that belongs to no unit, and the state.
            Some units may be in no group.
        weights: The unit weights, shape (N,).
        scale: The size of the terms that cancel in the objective, which sets its rounding error.
        periods: T, by which the search judges how much effort it can afford.
        start: The state of a fresh start. A model that `step` solves exactly has none.
        leverage: The part of a unit's cost that its own pull on its group's parameters can lower.
        exchangeable: Whether every group has the same model, so that labels do not matter.
        reassign: From the groups and the costs, the next partition: for a model in which a label
            may stay empty.
        perturb: From a member, a partition near it, in place of the usual moves.
        with_slopes_held: From a membership, the problem of clustering what its mean slopes leave.
            The three-step search needs it.
        gains: From a membership, the groups and the state, how far the objective falls if one
            unit alone moves to a group and the parameters follow, shape (G, N).
        informative: Which units' data can tell groups apart, shape (N,); all by default.
        filled: `with_floor` for labels that stand for more than a group; it takes no ``used``.
        effort: A factor on the default patience.
        floor: The least number of informative units in a group. The search sets it.
    """

    step: Callable[[Array, Any], tuple[Array, Array | float, Any]]
    weights: Array
    scale: Array
    periods: int
    start: Callable[[Noise], Any] | None = None
    leverage: float = 1.0
    exchangeable: bool = True
    reassign: Callable[[Array, Array], Array] | None = None
    perturb: Callable[["Member", Noise], Array] | None = None
    with_slopes_held: Callable[[Array], "Problem"] | None = None
    gains: Callable[[Array, Array, Any], Array] | None = None
    informative: Array | None = None
    filled: Callable[[Array, Array, Array, Array], Array] | None = None
    effort: int = 1
    floor: Array | None = None

    @property
    def counted(self) -> Array:
        """The units that count towards a group's size, shape (N,)."""
        present = self.weights > 0
        return present if self.informative is None else present & self.informative

    def feasible(self, groups: Array, costs: Array, used: Array) -> Array:
        """The groups, changed as little as the floor demands."""
        if self.floor is None:
            return groups
        costs = costs * self.weights[None]
        if self.filled:
            return self.filled(groups, costs, self.counted, self.floor)
        return with_floor(groups, costs, used, self.counted, self.floor)


class Member(NamedTuple):
    """A partition that a descent has reached.

    Attributes:
        groups: Each unit's group, shape (N,).
        rival: Its best other group.
        cost: Its cost in its own group.
        margin: How much more it costs in its rival.
        state: The problem's state.
        objective: The weighted sum of costs, with the penalty.
        converged: Whether the descent ended before its limit.
    """

    groups: Array
    rival: Array
    cost: Array
    margin: Array
    state: Any
    objective: Array
    converged: Array


def resolution(problem: Problem, objective: Array, tol: Array | float) -> Array:
    """The smallest fall in the objective that counts."""
    rounding = jnp.finfo(objective.dtype).eps * problem.scale
    return jnp.asarray(tol, objective.dtype) * jnp.abs(objective) + rounding


class _Descent(NamedTuple):
    """The partition and state to try next, the best member so far, and the steps taken."""

    groups: Array
    state: Any
    best: Member
    steps: Array
    held: Array
    going: Array


def descend(
    problem: Problem,
    groups: Array,
    state: Any,
    used: Array,
    max_iter: Array | int,
    tol: Array | float,
    corrected: bool = True,
    *,
    thorough: bool = False,
    held: Array | bool = False,
    visited: Array | None = None,
    bar: Array | None = None,
) -> Member:
    """Refit and reassign in turn while the objective falls, and return the best point seen.

    A step must lower the objective for another to follow, so ties cannot make it cycle.

    Args:
        problem: The model.
        groups: The starting partition, shape (N,). Some units may be `UNPLACED`.
        state: The starting state.
        used: Which of the G groups may take units, shape (G,).
        max_iter: The most steps to take.
        tol: The relative fall in the objective below which to stop.
        corrected: Whether to try size-corrected single moves once no plain move is left.
        thorough: Whether those go by the problem's exact ``gains``, and are first tried together.
        held: Whether the state settles on the starting partition before any unit moves.
        visited: The objectives of local minima that are known, at which to stop at once.
        bar: An objective that an iterative descent must have some hope of reaching.
    """
    weights, G = problem.weights, len(used)
    present = weights > 0

    def advance(descent: _Descent) -> _Descent:
        groups, state, best, steps, held, _ = descent
        members = membership(groups, G, weights)
        costs, penalty, state = problem.step(members, state)
        open_groups = used if problem.reassign else used & (members.sum(1) > 0)
        cost, rival, rival_cost = own_and_rival(costs, groups, open_groups)
        unplaced, margin = groups == UNPLACED, rival_cost - cost
        proposal = jnp.where((margin < 0) | unplaced, jnp.maximum(rival, 0), groups)
        if problem.reassign:
            proposal = problem.reassign(jnp.where(unplaced, proposal, groups), costs)
        proposal = problem.feasible(proposal, costs, used)
        if problem.floor is not None:
            unplaced |= problem.feasible(groups, costs, used) != groups
        objective = jnp.sum(jnp.where(unplaced & present, jnp.inf, weights * cost)) + penalty
        objective = objective.astype(best.objective.dtype)

        fell = objective < best.objective - resolution(problem, objective, tol)
        more = (problem.start is not None) | ((proposal != groups) & present).any()
        if problem.start is not None and bar is not None:
            fell &= ~(objective - HORIZON * (best.objective - objective) > bar)
        going = (fell & more) | held | ((steps == 0) & (objective == jnp.inf))
        # Units without weight do not move the objective, so they simply take their best group.
        kept = jnp.where(present, groups, proposal)
        here = Member(kept, rival, cost, margin, state, objective, best.converged)
        best = jax.tree.map(lambda a, b: jnp.where(objective < best.objective, a, b), here, best)
        proposal = jnp.where(held & fell, groups, proposal)
        return _Descent(proposal, state, best, steps + 1, held & fell, going)

    def running(descent: _Descent) -> Array:
        # Whatever the limit, a descent goes on until it has a whole partition.
        return descent.going & ((descent.steps < max_iter) | (descent.best.objective == jnp.inf))

    def polish(carry: tuple[_Descent, Array]) -> tuple[_Descent, Array]:
        start, together = carry
        descent = jax.lax.while_loop(running, advance, start)
        best, least = descent.best, resolution(problem, descent.best.objective, tol)
        fell = best.objective < start.best.objective - least
        # Moves that failed together are tried again, each in groups that no other touches.
        wanted, together = (fell | together) & ~descent.going, fell & thorough
        if visited is not None:
            wanted &= ~(jnp.abs(visited - best.objective) <= least).any()
        proposal, many = jax.lax.cond(
            wanted,
            lambda: _exchanged(problem, best, used, least, corrected, thorough, together),
            lambda: (best.groups, jnp.zeros((), bool)),
        )
        going = descent.going | (proposal != best.groups).any()
        return descent._replace(groups=proposal, state=best.state, going=going), many

    blank, no = unvisited(groups, state, weights), jnp.zeros((), bool)
    start = _Descent(groups, state, blank, jnp.int32(0), jnp.asarray(held), ~no)
    if problem.reassign:
        end = jax.lax.while_loop(running, advance, start)
    else:
        end = jax.lax.while_loop(lambda carry: running(carry[0]), polish, (start, no))[0]
    converged = ~end.going & (end.steps <= max_iter) & jnp.isfinite(end.best.objective)
    return end.best._replace(margin=jnp.abs(end.best.margin), converged=converged)


def unvisited(groups: Array, state: Any, weights: Array) -> Member:
    """A member that any descent improves on."""
    zeros, labels = jnp.zeros_like(weights), jnp.maximum(groups, 0)
    worst = jnp.full((), jnp.inf, weights.dtype)
    return Member(labels, labels, zeros, zeros, state, worst, jnp.zeros((), bool))


def own_and_rival(costs: Array, groups: Array, open_groups: Array) -> tuple[Array, Array, Array]:
    """Each unit's cost in its group, its best other group, and its cost there."""
    labels = jax.lax.broadcasted_iota(jnp.int32, costs.shape, 0)
    own = labels == groups[None]
    others = jnp.where(own | ~open_groups[:, None], jnp.inf, costs)
    rival_cost = others.min(0)
    rival = jnp.where(others == rival_cost[None], labels, len(costs) - 1).min(0)
    rival = jnp.where(jnp.isfinite(rival_cost), rival, groups)
    return jnp.where(own, costs, 0).sum(0), rival, rival_cost


def _exchanged(
    problem: Problem,
    best: Member,
    used: Array,
    least: Array,
    corrected: bool,
    exact: bool,
    together: Array,
) -> tuple[Array, Array]:
    """The groups after moves that gain once the parameters follow, and whether those interfere.

    Unless they go ``together``, only moves that share no group are taken, since their gains add up.
    """
    groups, weights, counted, G = best.groups, problem.weights, problem.counted, len(used)
    members = membership(groups, G, weights)
    sizes = members.sum(1)
    if exact and problem.gains:
        _, target, loss = own_and_rival(-problem.gains(members, groups, best.state), groups, used)
        gain = -loss
    else:
        # A unit leaves a group of n at n/(n − 1) times its cost, and joins one at n/(n + 1) times.
        target, pull = best.rival, weights * problem.leverage
        leave = best.cost * divide(sizes[groups], sizes[groups] - pull)
        join = (best.cost + best.margin) * divide(sizes[target], sizes[target] + pull)
        gain = jnp.where(corrected & (target != groups), weights * (leave - join), 0)
    # An empty group takes the unit that fits worst.
    empty = used & (sizes == 0)
    target = jnp.where(empty.any(), jnp.argmax(empty).astype(jnp.int32), target)
    gain = jnp.where(empty.any(), weights * best.cost, gain - least)

    labels = jnp.arange(G, dtype=jnp.int32)[:, None]
    own = groups[None] == labels
    spare = (own & counted[None]).sum(1, dtype=jnp.int32) > (
        1 if problem.floor is None else problem.floor
    )
    gain = jnp.where(counted & spare[groups] & (target != groups), gain, 0)
    largest = jnp.where(own | (target[None] == labels), gain[None], 0).max(1)
    apart = (gain > 0) & (gain >= largest[groups]) & (gain >= largest[target])
    many = together & ~empty.any() & (apart != (gain > 0)).any()
    return jnp.where(jnp.where(many, gain > 0, apart), target, groups), many
