"""The way into the search: from a problem to its best partition."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.checks import check_labels
from gpdm_jax.core.fit import SearchReport, Status, bit_if, groups_in_use, no_search
from gpdm_jax.core.noise import noise_from
from gpdm_jax.core.search.floor import floor_of
from gpdm_jax.core.search.population import evolve
from gpdm_jax.core.search.problem import Problem
from gpdm_jax.core.search.sampling import OnSample, is_sampled, sample_first
from gpdm_jax.core.search.settings import Search
from gpdm_jax.exceptions import InputError

# Beyond this share of the objective, the search has lost too many digits to be believed.
MISMATCH = 0.01
# The final fit itself is no surer than so many rounding errors in the outcome's sum of squares.
ROUNDING = 1000


class Partition(NamedTuple):
    """The best member of a search: groups, state, margins, convergence, report and objective."""

    groups: Array
    state: Any
    margin: Array
    converged: Array
    report: SearchReport
    objective: Array | None = None

    def rescaled(self, factor: Array) -> "Partition":
        """The partition of data whose squares are ``factor`` times those that were searched."""
        objective = None if self.objective is None else self.objective.astype(factor.dtype) * factor
        return self._replace(margin=self.margin.astype(factor.dtype) * factor, objective=objective)

    def status(self, objective: Array, scale: Array, exact: bool = True) -> Array | int:
        """The `Status` bit for a search whose objective is not that of the final fit.

        ``scale`` is the outcome's sum of squares. A solve that is not ``exact`` may do better.
        """
        if self.objective is None:
            return 0
        gap = jax.lax.stop_gradient(objective) - self.objective
        allowed = MISMATCH * objective + ROUNDING * jnp.finfo(scale.dtype).eps * scale
        return bit_if(
            Status.SEARCH_FAILED,
            ~((jnp.abs(gap) if exact else gap) <= allowed) | ~jnp.isfinite(gap),
        )


def find_partition(
    problem: Problem,
    G: int,
    key: Array | None,
    search: Search,
    *,
    groups: Array | None = None,
    active: Array | int | None = None,
    on_sample: OnSample | None = None,
) -> Partition:
    """The best partition of the problem's units into G groups.

    Args:
        problem: The model, on data that gradients do not reach.
        G: The number of groups that the arrays have room for.
        key: The random key.
        search: The settings.
        groups: Known groups. Only the problem's state, if it has one, is searched for then.
        active: How many of the G groups to use. It may be traced, so that one compiled
            program serves every number of groups up to G.
        on_sample: The same problem on the units at some positions, with other weights. Given
            that, a large panel is searched on a sample first.
    """
    N = len(problem.weights)
    if not isinstance(G, int | np.integer) or not 1 <= G <= N:
        raise InputError(f"G must be a whole number from 1 to the {N} units, not {G!r}.")
    check_labels("groups", groups, N)
    check_labels("init", search.init, N)
    used = groups_in_use(G, active)
    known, certain = None, jnp.full(N, jnp.inf, problem.weights.dtype)
    if groups is not None or G == 1:
        known = jnp.zeros(N, jnp.int32) if groups is None else jnp.asarray(groups, jnp.int32)
        if problem.start is None:
            return Partition(known, None, certain, jnp.ones((), bool), no_search())

    noise = noise_from(key)
    if known is None:
        problem = constrained(problem, search, used.sum(dtype=jnp.int32))
    if on_sample and is_sampled(N, G, search):
        best, report = sample_first(problem, on_sample, used, noise, search, known)
    else:
        best, _, report, *_ = evolve(problem, used, noise, search, known)
    margin = best.margin if known is None else certain
    converged = best.converged & (best.objective < jnp.inf)
    return Partition(best.groups, best.state, margin, converged, report, best.objective)


def constrained(problem: Problem, search: Search, G: Array) -> Problem:
    """The problem with the floor that the settings put on G groups, unless it has its own."""
    if search.min_group_size is None or problem.floor is not None:
        return problem
    return problem._replace(floor=floor_of(search.min_group_size, problem.size, G))
