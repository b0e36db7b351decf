"""When the search may stop.

A run ends when many descents have brought it nothing. Its members are kin, so their agreement is no
evidence: runs follow until enough *origins*, fresh starts or whole runs, have reached the record.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.fit import CONFIRMED
from gpdm_jax.core.linalg import sums
from gpdm_jax.core.panel import membership
from gpdm_jax.core.search.problem import Member, Problem

# Below this share of units in doubt, `CONFIRMED` origins that agree end the search at once.
CLEAR_DOUBT = 0.005
# With two groups and a small panel, a run waits for this many descents.
PATIENCE = 52
# Local minima multiply with G, so it waits longer by this power of G − 1.
GROUPS_POWER = 0.75
# Beyond this many cells local minima differ less, so it waits less by this power of the size.
SMALL_PANEL = 1500
SIZE_POWER = 0.2


class News(NamedTuple):
    """What the descents that ended in one turn have brought.

    Attributes:
        finished: How many ended.
        steps: Their steps in all.
        improved: Whether the run's best objective fell.
        new_record: Whether the best of all runs fell.
        at_record: Whether any ended at the record.
        origins: How many of those owe nothing to another.
        unsettled: Whether a descent under way must be waited for.
    """

    finished: Array
    steps: Array
    improved: Array
    new_record: Array
    at_record: Array
    origins: Array
    unsettled: Array


class Evidence(NamedTuple):
    """How far the search has come.

    Attributes:
        remaining: How many more descents this run waits for.
        credited: Whether this run counts among the origins.
        origins: How many origins have reached the record.
        runs: How many runs have ended.
        descents: How many descents have ended, in all runs.
        steps: Their steps in all.
        run_over: Whether a run ended in the last turn.
        done: Whether the search did.
    """

    remaining: Array
    credited: Array
    origins: Array
    runs: Array
    descents: Array
    steps: Array
    run_over: Array
    done: Array


class Effort(NamedTuple):
    """How hard to search.

    Attributes:
        starts: A run's fresh starts.
        patience: The descents without gain that end it.
        usual: Whether that is the `default_patience`, and not the user's.
        runs: The most runs.
    """

    starts: int
    patience: Array
    usual: Array
    runs: Array


def no_evidence(effort: Effort) -> Evidence:
    """The evidence before the first turn."""
    zero, no = jnp.int32(0), jnp.asarray(False)
    return Evidence(effort.starts + effort.patience, no, zero, zero, zero, zero, no, no)


def updated(evidence: Evidence, news: News, effort: Effort, clear: Array) -> Evidence:
    """The evidence after one more turn, given whether the record's groups are ``clear``."""
    credit = news.at_record & (news.new_record | ~evidence.credited)
    origins = jnp.where(news.new_record, 0, evidence.origins)
    origins += jnp.maximum(news.origins, credit.astype(np.int32))
    remaining = evidence.remaining - news.finished
    remaining = jnp.where(news.improved, jnp.maximum(remaining, effort.patience), remaining)
    # A run that meets an earlier one's record, or has bred clear groups, has shown what it can.
    shown = credit & (~news.new_record | (clear & (news.origins == 0)))
    remaining = jnp.where(shown & (evidence.runs + 1 < effort.runs), 0, remaining)

    # A record that many origins reach is seldom beaten, so the usual patience shrinks with them.
    waived = effort.patience - effort.patience * CONFIRMED // jnp.maximum(origins, CONFIRMED)
    waited = remaining <= jnp.where(effort.usual, waived, 0)
    confirmed = origins >= min(CONFIRMED, effort.starts)
    run_over = (waited | (clear & confirmed)) & ~news.unsettled
    runs = evidence.runs + run_over.astype(np.int32)
    return Evidence(
        remaining=jnp.where(run_over, effort.starts + effort.patience, remaining),
        credited=(evidence.credited | credit) & ~run_over,
        origins=origins,
        runs=runs,
        descents=evidence.descents + news.finished,
        steps=evidence.steps + news.steps,
        run_over=run_over,
        # Without any origin no objective was finite, and another run would fare no better.
        done=run_over & (confirmed | (origins == 0) | (runs >= effort.runs)),
    )


def default_patience(problem: Problem, active: Array) -> Array:
    """How many descents without gain end a run with ``active`` groups."""
    cells = (problem.weights > 0).sum(dtype=np.float32) * problem.periods
    by_size = jnp.minimum(1.0, (SMALL_PANEL / cells) ** SIZE_POWER)
    by_groups = (active.astype(np.float32) - 1) ** GROUPS_POWER
    patience = problem.effort * PATIENCE * by_groups * by_size
    return jnp.maximum(patience, 1).astype(np.int32)


def is_clear(problem: Problem, best: Member, used: Array) -> Array:
    """Whether few units are in doubt, and no group would be better spent on splitting another."""
    shares = problem.weights / problem.weights.sum()
    mean = jnp.maximum(best.objective / problem.weights.sum(), jnp.finfo(shares.dtype).tiny)
    members = membership(best.groups, len(used), shares)
    excess = best.cost[None] / mean - 1
    margin = jnp.where(members > 0, best.margin[None] / mean, 0)
    spread, missed, excess = sums([members * excess**2, members * margin, members * excess], 1)
    # Persistent errors count for fewer periods, which shows in how far the units' costs spread.
    periods = jnp.minimum(problem.periods, 3 / jnp.maximum(spread.sum(), 1e-9))
    # The chance that a unit belongs in its next best group, under normal errors.
    (doubt,) = sums([shares / (1 + jnp.exp(best.margin / mean * periods / 2))], 0)
    return (doubt < CLEAR_DOUBT) & (jnp.where(used, missed, np.inf).min() >= excess.max())
