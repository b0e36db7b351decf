"""The loop of the search.

A run begins with fresh starts. Each later round makes as many children and keeps the best distinct
partitions, until several rounds have brought nothing. Members of one run are kin, so their
agreement is no evidence: further runs follow until independent origins agree.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.devices import batched
from gpdm_jax.core.fit import CONFIRMED, SearchReport
from gpdm_jax.core.linalg import divide
from gpdm_jax.core.noise import Noise
from gpdm_jax.core.panel import membership
from gpdm_jax.core.search import moves
from gpdm_jax.core.search.algorithms import ALGORITHMS
from gpdm_jax.core.search.descent import Member, Problem, descend, resolution, unvisited
from gpdm_jax.core.search.settings import Search

# Below this share of units in doubt, starts that agree have found the groups.
CLEAR_DOUBT = 0.005
# So many fresh starts at the best value confirm it without a second run.
AGREED_STARTS = 4
# So many starts go first. If nearly all agree on a clear partition, the others are not needed.
SCOUTS = 4
# The share of fresh starts whose agreement on a clear partition ends the search at once.
AT_ONCE = 0.3
# While the best partition is that clear, members stay independent for so many rounds.
INDEPENDENT_ROUNDS = 4
# An iterative step nears its limit slowly, so descents stop earlier and agree more loosely.
ITERATIVE_SLACK = 2.0


class _Run(NamedTuple):
    """One run: its members, their rounds without gain, its own rounds and those since it last
    improved, whether its members are still independent, and how many origins reached its best."""

    population: Member
    stale: Array
    age: Array
    waited: Array
    independent: Array
    origins: Array


class _Progress(NamedTuple):
    """The run under way, and of those that are over the best members and the evidence for them."""

    run: _Run
    kept: Member
    origins: Array
    agreeing: Array
    runs: Array
    rounds: Array
    done: Array


def evolve(
    problem: Problem,
    used: Array,
    noise: Noise,
    search: Search,
    known: Array | None = None,
    founders: Member | None = None,
) -> tuple[Member, SearchReport]:
    """The best run's population and the evidence. Starts are fresh, or else the ``founders``."""
    S, N = search.starts if founders is None else len(founders.groups), len(problem.weights)
    slots, algorithm = jnp.arange(S, dtype=jnp.int32), ALGORITHMS[search.algorithm]
    slack = 1.0 if problem.start is None else ITERATIVE_SLACK
    crossing = algorithm.move is None and known is None
    # Where the groups' models differ, a few starts may well agree on the wrong model for each.
    scouts = SCOUTS * (crossing and founders is None and S >= 2 * SCOUTS and problem.exchangeable)
    patience = algorithm.patience if search.patience is None else search.patience
    if patience is None:
        cells = (problem.weights > 0).sum(dtype=jnp.float32) * problem.periods
        patience = problem.effort * _default_patience(used.sum(), cells, S)
        patience = patience if known is None else 0
    explore = _explorer(problem, used, search, slack * search.tol, known, founders is not None)
    explore = batched(explore, None if search.unit_devices(N) else search.devices, search.in_turn)

    def close(best: Array) -> Array:
        return resolution(problem, best, 3 * slack * search.tol)

    def play(run: _Run, rounds: Array, record: Array) -> tuple[_Run, Array]:
        """The run after one more round, and whether its best member is clear."""
        old, fresh, dice = run.population, run.age == 0, noise.at(rounds)
        alone = run.independent | fresh
        # The better of two members is the parent. They are kept in order, from the best.
        drawn = dice.at(S).below(S, 3, S)
        parents = jnp.where(alone, slots, drawn[:2].min(0))
        mates = old.groups[jnp.where(alone, slots, drawn[2])]
        # Round −1 is the scouts'. They rest in round 0, while the others start.
        resting = jnp.where(rounds < 0, slots >= scouts, (rounds == 0) & (slots < scouts))
        stage = jnp.broadcast_to(jnp.stack([rounds, run.age])[None], (S, 2))
        streams = jax.vmap(dice.at)(slots)
        before = jnp.where(fresh, jnp.inf, old.objective)
        # The last is the bar: the run's best, or for fresh starts the best that is known.
        bar = jnp.where(fresh, jnp.minimum(record, old.objective.min()), before.min())
        marks = jnp.append(jnp.where(alone, jnp.inf, before), bar + close(bar))
        marks = jnp.broadcast_to(marks[None], (S, S + 1))
        children = explore(
            resting, _rows(old, parents), mates, marks, streams, slots, stage, run.stale
        )

        gained = before - children.objective > resolution(problem, children.objective, search.tol)
        both = jax.tree.map(lambda *a: jnp.concatenate(a), old._replace(objective=before), children)
        chosen = jnp.where((children.objective < before) | fresh, S + slots, slots)
        if crossing:
            least = resolution(problem, both.objective.min(), slack * search.tol)
            chosen = jnp.where(alone, chosen, _survivors(both.objective, least, S))
        population = _rows(both, chosen)
        leader = _rows(population, jnp.argmin(population.objective))
        improved = leader.objective < before.min() - close(leader.objective)
        at_best = population.objective <= leader.objective + close(leader.objective)
        origins = jnp.where(
            alone, at_best.sum(dtype=jnp.int32), jnp.where(improved, 1, run.origins)
        )
        clear = _is_clear(problem, leader, used) if crossing else jnp.zeros((), bool)
        independent = (not crossing) | (alone & clear & (run.age < INDEPENDENT_ROUNDS))
        stale, waited = jnp.where(gained, 0, run.stale + 1), jnp.where(improved, 0, run.waited + 1)
        return _Run(population, stale, run.age + 1, waited, independent, origins), clear

    def advance(progress: _Progress) -> _Progress:
        record = progress.kept.objective.min()
        run, clear = play(progress.run, progress.rounds, record)
        best = run.population.objective.min()
        better, level = best < record - close(best), best <= record + close(record)
        scouting = progress.rounds < 0
        enough = jnp.where(scouting | (run.age > 1), min(CONFIRMED, S), math.ceil(AT_ONCE * S))
        proven = clear & (run.origins >= enough) & level
        over = proven | (~scouting & ((run.waited >= patience) | ~jnp.isfinite(best)))

        def tally(earlier: Array, own: Array | int) -> Array:
            return jnp.where(over & level, own + jnp.where(better, 0, earlier), earlier)

        origins, agreeing = tally(progress.origins, run.origins), tally(progress.agreeing, 1)
        runs = progress.runs + over.astype(jnp.int32)
        agreed = origins >= jnp.where(agreeing >= 2, CONFIRMED, AGREED_STARTS)
        spent = (runs >= search.runs) | (patience == 0) | ~jnp.isfinite(best) | (not crossing)
        keep = over & ((best < record) | (progress.runs == 0))
        kept = jax.tree.map(lambda a, b: jnp.where(keep, a, b), run.population, progress.kept)
        run = run._replace(age=jnp.where(over | scouting, 0, run.age))
        done = over & (proven | agreed | spent)
        return _Progress(run, kept, origins, agreeing, runs, progress.rounds + 1, done)

    if founders is None:
        state = None if problem.start is None else problem.start(noise)
        blank = unvisited(jnp.zeros(N, jnp.int32), state, problem.weights)
        founders = jax.tree.map(lambda a: jnp.broadcast_to(a, (S, *jnp.shape(a))), blank)
    zero, no = jnp.int32(0), jnp.zeros((), bool)
    run = _Run(founders, 0 * slots, zero, zero, no, zero)
    start = _Progress(run, founders, zero, zero, zero, jnp.int32(-1 if scouts else 0), no)
    end = jax.lax.while_loop(lambda progress: ~progress.done, advance, start)
    descents = jnp.maximum(end.rounds * S, scouts)
    return end.kept, SearchReport(descents, end.origins, jnp.maximum(end.rounds, 1))


def _rows(population: Any, positions: Array) -> Any:
    return jax.tree.map(lambda a: a[positions], population)


def _survivors(objective: Array, least: Array, S: int) -> Array:
    """The positions of the S best members, from the best. Those that repeat another come last."""
    slots = jnp.arange(len(objective), dtype=jnp.int32)
    value = jnp.where(jnp.isfinite(objective), objective, jnp.finfo(objective.dtype).max)
    gap = value[:, None] - value[None]
    ahead = (gap > 0) | ((gap == 0) & (slots[None] < slots[:, None]))
    repeats = (ahead & (gap <= least)).any(1)
    ahead = jnp.where(repeats[:, None] == repeats[None], ahead, repeats[:, None])
    rank = ahead.sum(1, dtype=jnp.int32)
    return jnp.where(rank[None] == slots[:S, None], slots[None], 0).sum(1, dtype=jnp.int32)


def _is_clear(problem: Problem, best: Member, used: Array) -> Array:
    """Whether few units are in doubt, and no group would be better spent on splitting another."""
    shares = problem.weights / problem.weights.sum()
    mean = jnp.maximum(jnp.sum(shares * best.cost), jnp.finfo(shares.dtype).tiny)
    # Persistent errors count for fewer periods, which shows in how far the units' costs spread.
    spread = jnp.sum(shares * (best.cost / mean - 1) ** 2)
    periods = jnp.minimum(problem.periods, 3 / jnp.maximum(spread, 1e-9))
    # The odds that a unit belongs in its next best group, under normal errors.
    odds = jnp.exp(-divide(best.margin, 2 * mean) * periods)
    doubt = jnp.sum(shares * odds / (1 + odds))
    members = membership(best.groups, len(used), shares)
    missed = jnp.where(members > 0, members * best.margin[None], 0).sum(1)
    excess = jnp.sum(members * (best.cost - mean)[None], 1)
    return (doubt < CLEAR_DOUBT) & (jnp.where(used, missed, jnp.inf).min() >= excess.max())


def _default_patience(active: Array, cells: Array, starts: int) -> Array:
    """Rounds to wait. Local minima multiply with G; on large panels they differ less."""
    children = 16 * (active.astype(jnp.float32) - 1) * jnp.minimum(1.5, (1500 / cells) ** 0.4)
    return jnp.maximum(children / starts + 0.5, 1).astype(jnp.int32)


def _explorer(
    problem: Problem,
    used: Array,
    search: Search,
    tol: Array | float,
    known: Array | None,
    founded: bool,
) -> Callable[..., Member]:
    """One member's work in a round: start afresh or from its parents, and descend."""
    move, corrected, _ = ALGORITHMS[search.algorithm]

    def explore(
        parent: Member,
        mate: Array,
        marks: Array,
        noise: Noise,
        slot: Array,
        stage: Array,
        stale: Array,
    ) -> Member:
        first, fresh, state = stage[0] <= 0, stage[1] == 0, parent.state
        if problem.start is not None and not founded:
            new = problem.start(noise.at(9))
            state = jax.tree.map(lambda a, b: jnp.where(fresh, a, b), new, state)
        if known is not None:
            free = problem._replace(floor=None)
            return descend(free, known, state, jnp.zeros_like(used), search.max_iter, tol)
        if founded:
            groups = parent.groups
        elif move is None:
            groups = moves.founded(problem, noise.at(0), used, slot)
        else:
            groups = moves.random_partition(noise.at(0), len(mate), used.sum())
        given = first & (slot == int(founded)) & jnp.asarray(search.init is not None)
        if search.init is not None:
            groups = jnp.where(given, jnp.asarray(search.init, jnp.int32), groups)
        if move is None:
            later = moves.child(problem, parent, mate, noise.at(1), used)
        else:
            later = move(problem, parent, noise.at(1), used, stale)
        groups, held = jnp.where(fresh, groups, later), given & (problem.start is not None)
        limits = (used, search.max_iter, tol)
        return descend(
            problem,
            groups,
            state,
            *limits,
            corrected,
            thorough=move is None,
            held=held,
            visited=marks[:-1],
            bar=marks[-1] if move is None else None,
        )

    def unless_resting(resting: Array, parent: Member, *rest: Any) -> Member:
        return jax.lax.cond(resting, lambda: parent, lambda: explore(parent, *rest))

    return unless_resting
