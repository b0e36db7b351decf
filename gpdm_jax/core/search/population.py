"""The search as one flat loop.

A *lane* holds a parent, and descends from one start at a time. In each *turn* every lane takes a
few steps. A lane whose descent has ended then hands it in, in place of its parent if it is better
and new, and gets another start: at first a fresh one, later a child of the lanes' parents. So no
lane waits for another, and the loop holds no other of unknown length.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpdm_jax.core.devices import batched
from gpdm_jax.core.fit import SearchReport
from gpdm_jax.core.linalg import sums
from gpdm_jax.core.noise import Noise
from gpdm_jax.core.search import evidence, moves
from gpdm_jax.core.search.algorithms import ALGORITHMS
from gpdm_jax.core.search.descent import Descent, Rules, advance, begin, chosen, lowest
from gpdm_jax.core.search.evidence import Effort, Evidence, News
from gpdm_jax.core.search.problem import UNPLACED, Member, Problem, resolution
from gpdm_jax.core.search.queueing import queued_loop
from gpdm_jax.core.search.settings import Search

# A lane takes two of a run's fresh starts, unless that would leave fewer lanes than this.
LEAST_LANES = 8
# The steps of a turn. Handing in and breeding cost about as much as one, and a lane that ends early
# idles for the rest. An iterative model's descents are several times as long.
STEPS = 2
ITERATIVE_STEPS = 4
# An iterative step nears its limit slowly, so descents stop earlier and agree more loosely.
ITERATIVE_SLACK = 2.0
# Founders come from a full search of a sample, so their run has this many times less patience.
FOUNDERS_HASTE = 8
# Objectives agree within this many times the tolerance of a descent.
AGREEMENT = 3


class Outcome(NamedTuple):
    """What a search leaves.

    Attributes:
        best: The best member of all runs.
        parents: The last run's members, one a lane.
        report: The evidence.
        steps_needed: The steps of all descents that ran to their end.
        steps_run: The steps that all lanes took, idle or cut short included. In a `queued_loop`,
            an equal share of the batch's.
    """

    best: Member
    parents: Member
    report: SearchReport
    steps_needed: Array
    steps_run: Array


class _Lane(NamedTuple):
    """One lane.

    Attributes:
        descent: Its descent.
        parent: The best member that it has handed in during this run.
        start: The number of its present start within the run. Lane l has l, l + L and so on.
        failures: How many of its descents have ended since one replaced its parent.
        draws: The random numbers of its next turn. Carried along, they are computed only once.
    """

    descent: Descent
    parent: Member
    start: Array
    failures: Array
    draws: Array


class _State(NamedTuple):
    lanes: _Lane
    record: Member
    evidence: Evidence
    turns: Array


class _Plan(NamedTuple):
    """All that is fixed during a search.

    Attributes:
        breeding: Whether lanes share parents. If not, each is an independent search.
        known: Groups that are given, so that only the problem's state is searched for.
        founders: Members to start from, one a lane, in place of fresh starts.
    """

    problem: Problem
    search: Search
    rules: Rules
    effort: Effort
    noise: Noise
    lanes: int
    steps: int
    breeding: bool
    known: Array | None
    founders: Member | None

    @property
    def in_turn(self) -> bool:
        """Whether the lanes work one after another, so that each skips what it has no need of."""
        return self.search.in_turn(self.problem.loops)

    def noise_of(self, turn: Array, lane: Any) -> Noise:
        """A lane's stream in a turn. It does not depend on the device that runs the lane."""
        return self.noise.at(turn * self.lanes + lane)


def evolve(
    problem: Problem,
    used: Array,
    noise: Noise,
    search: Search,
    known: Array | None = None,
    founders: Member | None = None,
) -> Outcome:
    """Search from fresh starts, or else from the ``founders``."""
    plan = _planned(problem, used, noise, search, known, founders)
    problem, N = plan.problem, len(problem.weights)
    numbers = np.arange(plan.lanes, dtype=np.int32)
    renewed = batched(partial(_renewed, plan), None, plan.in_turn)

    def draws(turn: Array) -> Array:
        return jax.vmap(lambda lane: moves.draws(plan.noise_of(turn, lane), N))(numbers)

    def turn(state: _State) -> _State:
        lanes = _restarted(state.lanes, state.evidence.run_over)
        waiting = lanes.descent.done
        if not plan.breeding:
            # Without patience the fresh starts are all there is to do.
            waiting &= (lanes.start + plan.lanes < plan.effort.starts) | (plan.effort.patience > 0)
        lanes = lanes._replace(start=lanes.start + plan.lanes * waiting.astype(np.int32))
        parents, mates = _parents(plan, lanes)
        streams = jax.vmap(plan.noise_of, (None, 0))(state.turns, numbers)
        first_run = jnp.broadcast_to(state.evidence.runs == 0, numbers.shape)
        descents = renewed(lanes, waiting, parents, mates, streams, first_run)
        # Only a lane that breeds drops a descent that cannot reach its parent.
        descents = _stepped(
            plan, descents, jnp.where(plan.breeding, lanes.parent.objective, np.inf)
        )

        active = waiting | ~lanes.descent.done
        lanes = lanes._replace(descent=descents, draws=draws(state.turns + 1))
        lanes, record, news = _handed_in(plan, lanes, active, state.record)
        clear = jnp.asarray(False)
        if plan.breeding and problem.exchangeable:
            clear = evidence.is_clear(problem, record, used)
        so_far = evidence.updated(state.evidence, news, plan.effort, clear)
        return _State(lanes, record, so_far, state.turns + 1)

    zero = jnp.int32(0)
    blank = None
    if problem.start is not None:
        shapes = jax.eval_shape(problem.start, noise)
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    ended = begin(problem, jnp.zeros(N, np.int32), blank)._replace(done=jnp.asarray(True))
    descents = jax.tree.map(lambda a: lax.broadcast(a, (plan.lanes,)), ended)
    lanes = _Lane(descents, descents.best, numbers - plan.lanes, 0 * numbers, draws(zero))  # type: ignore[arg-type]
    start = _State(lanes, ended.best, evidence.no_evidence(plan.effort), zero)
    if search.queues:
        end, turns = queued_loop(lambda state: state.evidence.done, turn, start)
    else:
        end = lax.while_loop(lambda state: ~state.evidence.done, turn, start)
        turns = end.turns

    count = end.evidence.descents
    report = SearchReport(count, end.evidence.origins, -(-count // plan.effort.starts))
    steps_run = turns * plan.lanes * plan.steps
    return Outcome(end.record, end.lanes.parent, report, end.evidence.steps, steps_run)


def _planned(
    problem: Problem,
    used: Array,
    noise: Noise,
    search: Search,
    known: Array | None,
    founders: Member | None,
) -> _Plan:
    algorithm, iterative = ALGORITHMS[search.algorithm], problem.start is not None
    breeding = algorithm.move is None and known is None
    starts = search.starts if founders is None else len(founders.groups)
    lanes = min(starts, max(starts // 2, LEAST_LANES))
    if algorithm.copies or founders is not None:
        lanes = starts

    if breeding:
        usual = evidence.default_patience(problem, used.sum())
        if founders is not None:
            usual = jnp.maximum(usual // FOUNDERS_HASTE, starts)
    else:
        usual = jnp.int32(starts * algorithm.patience if known is None else 0)
    rounds = jnp.minimum(search.patience_or(-1), 2**28 // starts)
    patience = jnp.where(rounds < 0, usual, starts * rounds).astype(np.int32)
    runs = jnp.where((patience > 0) & breeding, search.runs, 1)

    exchanges = algorithm.exchanges
    if exchanges == "always" and (iterative or problem.reassign):
        exchanges = "last"
    if not breeding:
        problem = problem._replace(gains=None)
    if known is not None:
        problem, used = problem._replace(floor=None), jnp.zeros_like(used)
    tol = search.tol * (ITERATIVE_SLACK if iterative else 1.0)
    rules = Rules(used, search.max_iter, tol, exchanges)
    steps = STEPS if exchanges == "always" else ITERATIVE_STEPS
    effort = Effort(starts, patience, (rounds < 0) & breeding, runs)
    return _Plan(problem, search, rules, effort, noise, lanes, steps, breeding, known, founders)


def _restarted(lanes: _Lane, new_run: Array) -> _Lane:
    """The lanes; or for a new run, the lanes without their parents and descents."""
    count = len(lanes.start)
    return lanes._replace(
        descent=lanes.descent._replace(done=lanes.descent.done | new_run),
        parent=lanes.parent._replace(objective=jnp.where(new_run, np.inf, lanes.parent.objective)),
        start=jnp.where(new_run, np.arange(-count, 0, dtype=np.int32), lanes.start),
    )


def _parents(plan: _Plan, lanes: _Lane) -> tuple[Member, Array]:
    """For each lane the better of two random lanes' parents, and a third's groups; or its own."""
    parents = lanes.parent
    if not plan.breeding:
        return parents, parents.groups
    luck = jax.vmap(moves.luck_of)(lanes.draws)
    one, other, mate = (moves.below(a, plan.lanes) for a in (luck.parent, luck.rival, luck.mate))
    better = rows(parents.objective, one) < rows(parents.objective, other)
    return rows(parents, jnp.where(better, one, other)), rows(parents.groups, mate)


def _renewed(plan: _Plan, lane: _Lane, waiting: Array, *origin: Any) -> Descent:
    """A lane's descent, or a new one if it is waiting for one."""

    def new() -> Descent:
        descent = _new_descent(plan, lane, *origin)
        # An infinite objective marks the old arrays as void, which saves clearing them.
        void = lane.descent.best._replace(objective=descent.best.objective)
        return descent._replace(best=void, fallback=lane.descent.fallback)

    if plan.in_turn:
        return lax.cond(waiting, new, lambda: lane.descent)
    return chosen(waiting, new(), lane.descent)


def _stepped(plan: _Plan, descents: Descent, targets: Array) -> Descent:
    """All lanes' descents after the steps of one turn."""
    problem, rules, search = plan.problem, plan.rules, plan.search
    devices = None if search.unit_devices(len(problem.weights)) else search.devices

    def step(descents: Descent, is_last: Array) -> tuple[Descent, None]:
        may_exchange = True if rules.exchanges == "always" else is_last

        def one(descent: Descent, target: Array) -> Descent:
            if not plan.in_turn:
                return advance(problem, rules, descent, target, may_exchange, in_batch=True)
            advanced = partial(advance, problem, rules, descent, target, may_exchange)
            return lax.cond(descent.done, lambda: descent, advanced)

        return batched(one, devices, plan.in_turn)(descents, targets), None

    return lax.scan(step, descents, np.arange(plan.steps) == plan.steps - 1)[0]


def _new_descent(
    plan: _Plan, lane: _Lane, parent: Member, mate: Array, noise: Noise, first_run: Array
) -> Descent:
    """A lane's next descent, from a fresh start or from a child of ``parent``."""
    problem, used = plan.problem, plan.rules.used
    fresh = (lane.start < plan.effort.starts) | (parent.objective == np.inf)
    founder = rows(plan.founders, lane.start % plan.lanes)
    state = None
    if problem.start is not None:
        state = problem.start(noise.at(0)) if founder is None else founder.state
    if plan.known is not None:
        return begin(problem, plan.known, state)
    state = chosen(fresh, state, parent.state)

    move = ALGORITHMS[plan.search.algorithm].move
    if move is None:
        luck = moves.luck_of(lane.draws)
        groups = moves.start(problem, parent, mate, fresh, luck, noise.at(1), used)
    else:
        moved = move(problem, parent, noise.at(1), used, lane.failures)
        groups = jnp.where(fresh, noise.at(2).below(used.sum(), len(mate)), moved)
    if founder is not None:
        groups = jnp.where(fresh, founder.groups, groups)
    if plan.search.init is None:
        return begin(problem, groups, state)

    # The given partition is the first start, or the second after the best founder.
    init = jnp.asarray(plan.search.init, np.int32)
    given = first_run & (lane.start == int(founder is not None)) & (init != UNPLACED).any()
    return begin(problem, jnp.where(given, init, groups), state, held=given)


def _handed_in(
    plan: _Plan, lanes: _Lane, active: Array, record: Member
) -> tuple[_Lane, Member, News]:
    """The lanes and the record once the descents that have ended are handed in, and the news."""
    problem, tol, descents = plan.problem, plan.rules.tol, lanes.descent
    value, parents = descents.best.objective, lanes.parent.objective
    fresh, run_best = lanes.start < plan.effort.starts, parents.min()

    def slack(objective: Array) -> Array:
        return resolution(problem, objective, AGREEMENT * tol)

    # A descent that meets a parent's objective has met that parent, and ends there.
    gaps = jnp.abs(value[:, None] - parents[None])
    met = (gaps < resolution(problem, value, tol)[:, None]).any(1) & plan.breeding
    ended = active & (descents.done | met)
    replaces = ended & ~met & (value < parents)
    best, leader = lowest(jnp.where(ended & ~met, value, np.inf))
    new_record = best < record.objective - slack(best)
    record = chosen(best < record.objective, rows(descents.best, leader), record)

    level = record.objective + slack(record.objective)
    at_record = ended & (value <= level) & (value < np.inf)
    independent = fresh if plan.breeding else fresh | (parents > level)
    awaited = active & ~ended & (value < run_best if plan.breeding else fresh)
    flags = [flag.astype(np.int32) for flag in (ended, at_record, at_record & independent, awaited)]
    finished, ties, origins, unsettled, steps = sums([*flags, flags[0] * descents.steps], 0)
    improved = best < run_best - slack(best)
    lanes = lanes._replace(
        descent=descents._replace(done=descents.done | met),
        parent=jax.vmap(chosen)(replaces, descents.best, lanes.parent),
        failures=jnp.where(replaces, 0, lanes.failures + flags[0]),
    )
    return (
        lanes,
        record,
        News(finished, steps, improved, new_record, ties > 0, origins, unsettled > 0),
    )


def rows(members: Any, positions: Array) -> Any:
    """The rows of a pytree's arrays at positions that are known to be in range."""
    return jax.tree.map(
        lambda a: a.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False),
        members,
    )
