"""The fit that the fused estimators share: groups from the path or as given, then slopes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.checks import check_labels, whole
from gpdm_jax.core.fit import (
    LinearFit,
    Status,
    Structure,
    also_by_group,
    bit_if,
    no_search,
    pytree,
    status_of,
)
from gpdm_jax.core.moments import own_terms, with_shared
from gpdm_jax.core.panel import Cells, membership
from gpdm_jax.core.specification import Specification, linear_fit
from gpdm_jax.core.unit_losses import Units
from gpdm_jax.core.within import Within, alternated, is_plain
from gpdm_jax.estimators.fused.path import (
    Choice,
    LambdaPath,
    Settings,
    Solver,
    follow_path,
    reassigned,
)
from gpdm_jax.exceptions import InputError

# The default least share of a group is one in twenty, so no more groups than this can reach it.
USUAL_CAPACITY = 20


@pytree
class FusedFit(LinearFit):
    """A `Fit` whose ``beta`` are post-lasso coefficients and whose objective is the penalised one.

    Members with one row a group have ``max_groups`` rows, of which the first ``G`` are in use.
    With known groups the objective is the loss alone, ``lam`` is zero and ``path`` is None.

    Attributes:
        G: The number of groups.
        lam: The chosen penalty.
        rho: The criterion's charge for each coefficient.
        criterion: The information criterion.
        msr: The mean squared residual in the criterion.
        b: The penalised unit coefficients, shape (N, K). Gradients do not reach them.
        eta: Unit effects, shape (N,).
        path: A `LambdaPath`.
    """

    G: Array
    lam: Array
    rho: Array
    criterion: Array
    msr: Array
    b: Array
    eta: Array
    path: LambdaPath | None

    labelled = also_by_group("time_effects")


def capacity_of(max_groups: int | None, N: int) -> int:
    """How many groups a fit has room for."""
    return min(N, USUAL_CAPACITY) if max_groups is None else whole("max_groups", max_groups)


def usual_rho(factor: float, cells: Cells) -> Array:
    """The papers' rule for the criterion's charge: a factor times ln(NT)/√(NT)."""
    return factor * jnp.log(cells.nobs) / jnp.sqrt(cells.nobs)


def spreads(cells: Cells) -> Array:
    """Each regressor's standard deviation within units, or one if it has none, shape (K,)."""
    cells = cells.demeaned().frozen()
    squares = jnp.sum(cells.weights[:, None] * jnp.sum(cells.z[..., 1:] ** 2, 1), 0)
    return jnp.where(squares > 0, jnp.sqrt(squares / cells.nobs), 1)


def fused_members(
    raw: Cells,
    within: Within,
    settings: Settings,
    criterion: Callable[[Array, Array], Array],
    scales: Array,
    groups: Array | None,
    capacity: int,
    debias: bool = False,
    anchor: Array | None = None,
    solver: Solver | None = None,
    spec: Specification | None = None,
) -> dict[str, Any]:
    """The members of a `FusedFit` but ``rho``. See `follow_path` for the arguments.

    What ``spec`` has the groups share is fitted in turn with the path, and at last jointly.
    """
    whole, known, (N, _, _), dtype = within, groups is not None, raw.shape, raw.z.dtype
    spec = None if spec is None or is_plain(raw, spec) else spec
    status, done = within.status, jnp.ones((), bool)

    def losses_at(within: Within, beta: Array) -> Array:
        # Only the losses are asked of these units, so they need no eigenbasis.
        return Units(within.grams(), raw.weights, scales, scales).losses(beta)

    def followed(within: Within) -> Choice:
        _check_sizes(settings, within.cells)
        choice = follow_path(
            within, settings, criterion, scales, debias, anchor, solver or Solver()
        )
        G = jnp.minimum(choice.path.G[choice.position], capacity)
        groups = reassigned(choice.groups, G, losses_at(within, choice.beta[:capacity]))
        return choice._replace(groups=groups)

    if groups is None:
        choice = followed(whole) if spec is None else alternated(whole, spec, capacity, followed)
        groups, found = choice.groups, choice.path.G[choice.position]
        G, done = jnp.minimum(found, capacity), choice.path.converged.all()
        status |= bit_if(Status.TOO_MANY_GROUPS, found > capacity)
        status |= bit_if(Status.INVALID_DATA, ~_usable(settings))
    else:
        check_labels("groups", groups, N)
        groups = jnp.asarray(groups, jnp.int32)
        G = jnp.minimum(groups.max() + 1, capacity)

    if spec is None:
        members = within.members(raw, groups, capacity, debias)
        beta = members["beta"]
    else:
        solution = linear_fit(raw, groups, capacity, spec, whole.differenced, debias)
        members, done = (
            solution.linear_members(raw, spec),
            done & solution.converged,
        )
        within, beta = (
            whole.net(solution, groups, spec),
            solution.beta[:, own_terms(spec.common, raw.shape[2])],
        )
    msr = within.mean_square(beta[groups])
    losses, labels = losses_at(within, beta), jnp.arange(capacity, dtype=jnp.int32)[:, None]
    own = jnp.where(labels == groups[None], losses, 0).sum(0)
    if known:
        lam, b, path = jnp.zeros((), dtype), beta[groups], None
        objective, margin = jnp.sum(raw.weights * own) / within.size, jnp.full(N, jnp.inf, dtype)
    else:
        path, objective = choice.path, choice.objective
        lam, b = path.lam[choice.position], path.b[choice.position]
        rival = jnp.where((labels < G) & (labels != groups[None]), losses, jnp.inf).min(0)
        has_rival = jnp.isfinite(rival)
        margin = jnp.where(
            has_rival, within.as_squares(jnp.where(has_rival, rival, own) - own), jnp.inf
        )
    sizes = membership(groups, capacity, raw.weights)
    return members | {
        "groups": groups,
        "objective": objective,
        "status": status | status_of(raw, sizes, G, members["identified"], done),
        "unit_parameters": jnp.ones(N, dtype),
        "margin": margin,
        "search": no_search(),
        "structure": Structure(False, True, False) if spec is None else Structure(*spec),
        "G": G,
        "lam": lam,
        "criterion": criterion(msr, G),
        "msr": msr,
        "b": b if spec is None else with_shared(b, members["beta"], spec.common),
        "path": path,
    }


def _check_sizes(settings: Settings, cells: Cells) -> None:
    _, T, K = cells.shape
    if settings.lam is not None and jnp.asarray(settings.lam).size == 0:
        raise InputError("lam is empty. Give a value or several, or None for a grid from the data.")
    if T < K + 2:
        raise InputError(
            f"The adaptive weights come from a fit to each unit alone, which needs {K + 2} periods"
            f" for {K} coefficients; there are {T}. Use fewer coefficients, or known groups."
        )


def _usable(settings: Settings) -> Array:
    """Whether no setting is negative or not finite, and the step is positive."""
    values = [jnp.asarray(value) for value in settings if value is not None]
    checks = [(jnp.isfinite(value) & (value >= 0)).all() for value in values]
    return jnp.stack(checks).all() & (jnp.asarray(settings.varrho) > 0)
