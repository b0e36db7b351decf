"""What a model tells the search, and what the search keeps of a partition."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.noise import Noise
from gpdm_jax.core.panel import membership
from gpdm_jax.core.search.floor import with_floor

# The label of a unit that has no say in a descent's first fit, and then joins where it costs least.
UNPLACED = -1


class Problem(NamedTuple):
    """What a model tells the search. Its functions handle one start; the search maps them.

    Attributes:
        step: From a (G, N) weighted membership and a state, refit the parameters. Returns each
            unit's cost under each group (G, N), a penalty that belongs to no unit, and the state.
            Some units may be in no group. A model without ``start`` gets None as its state, and
            may return in its place whatever ``gains`` needs of the fit.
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
        gains: From a membership, the groups and what ``step`` returned, how far the objective falls
            if one unit alone moves to a group and the parameters follow, shape (G, N).
        informative: Which units' data can tell groups apart, shape (N,); all by default.
        filled: `with_floor` for labels that stand for more than a group; it takes no ``used``.
        effort: A factor on the default patience.
        loops: Whether a step holds a loop of unknown length. A CPU then takes the lanes in turn.
        misfit: How badly one pooled model fits each unit (N,), if that is cheaper than a step.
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
    effort: float = 1
    floor: Array | None = None
    loops: bool = False
    misfit: Array | None = None

    @property
    def counted(self) -> Array:
        """The units that count towards a group's size, shape (N,)."""
        present = self.weights > 0
        return present if self.informative is None else present & self.informative

    @property
    def size(self) -> Array:
        """How many of those there are."""
        return self.counted.sum(dtype=jnp.int32)

    def counts(self, groups: Array, G: int) -> Array:
        """How many of those each group has, shape (G,)."""
        return membership(groups, G, self.counted.astype(jnp.int32)).sum(1, dtype=jnp.int32)

    def is_feasible(self, groups: Array, costs: Array, used: Array) -> Array:
        """Whether the groups meet the floor."""
        if self.floor is None:
            return jnp.asarray(True)
        if self.filled:
            return (self.feasible(groups, costs, used) == groups).all()
        return (~used | (self.counts(groups, len(used)) >= self.floor)).all()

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
        cost: Its cost in its own group.
        margin: How much more it costs in its next best group.
        state: The problem's state.
        objective: The weighted sum of costs, with the penalty.
        converged: Whether the descent ended before its limit.
    """

    groups: Array
    cost: Array
    margin: Array
    state: Any
    objective: Array
    converged: Array


def resolution(problem: Problem, objective: Array, tol: Array | float) -> Array:
    """The smallest fall in the objective that counts."""
    rounding = jnp.finfo(objective.dtype).eps * problem.scale
    return jnp.asarray(tol, objective.dtype) * jnp.abs(objective) + rounding


def unvisited(groups: Array, state: Any, weights: Array) -> Member:
    """A member that any descent improves on."""
    zeros = jnp.zeros_like(weights)
    worst = jnp.full((), jnp.inf, weights.dtype)
    return Member(groups, zeros, zeros, state, worst, jnp.zeros((), bool))
