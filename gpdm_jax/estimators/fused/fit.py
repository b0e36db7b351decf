"""The fit that the fused estimators share: groups from the path or as given, then slopes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.checks import check_labels, whole
from gpdm_jax.core.fit import Fit, Status, bit_if, no_search, pytree, status_of
from gpdm_jax.core.moments import residuals, unit_effects
from gpdm_jax.core.panel import Cells, membership
from gpdm_jax.core.unit_losses import Units
from gpdm_jax.core.within import Within
from gpdm_jax.estimators.fused.path import LambdaPath, Settings, follow_path, reassigned
from gpdm_jax.exceptions import InputError

# The default least share of a group is one in twenty, so no more groups than this can reach it.
USUAL_CAPACITY = 20


@pytree
class FusedFit(Fit):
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
) -> dict[str, Any]:
    """The members of a `FusedFit` but ``rho``. See `follow_path` for the arguments."""
    cells, known = within.cells, groups is not None
    N, dtype = cells.shape[0], cells.z.dtype
    # Only the losses are asked of these units, so they need no eigenbasis.
    units = Units(within.grams(), cells.weights, scales, scales)
    status, done = within.status, jnp.ones((), bool)
    if groups is None:
        _check_sizes(settings, cells)
        choice = follow_path(within, settings, criterion, scales, debias, anchor)
        found, done = choice.path.G[choice.position], choice.path.converged.all()
        G = jnp.minimum(found, capacity)
        groups = reassigned(choice.groups, G, units.losses(choice.beta[:capacity]))
        status |= bit_if(Status.TOO_MANY_GROUPS, found > capacity)
        status |= bit_if(Status.INVALID_DATA, ~_usable(settings))
    else:
        check_labels("groups", groups, N)
        groups = jnp.asarray(groups, jnp.int32)
        G = jnp.minimum(groups.max() + 1, capacity)

    members = membership(groups, capacity, cells.weights)
    beta, identified = within.slopes(members, debias)
    resid, msr = residuals(cells.z, beta[groups]), within.mean_square(beta[groups])
    losses, labels = units.losses(beta), jnp.arange(capacity, dtype=jnp.int32)[:, None]
    own = jnp.where(labels == groups[None], losses, 0).sum(0)
    if known:
        lam, b, path = jnp.zeros((), dtype), beta[groups], None
        objective, margin = jnp.sum(cells.weights * own) / within.size, jnp.full(N, jnp.inf, dtype)
    else:
        path, objective = choice.path, choice.objective
        lam, b = path.lam[choice.position], path.b[choice.position]
        rival = jnp.where((labels < G) & (labels != groups[None]), losses, jnp.inf).min(0)
        margin = jax.lax.stop_gradient(within.as_squares(rival - own))
    return {
        "beta": beta,
        "groups": groups,
        "objective": objective,
        "ssr": cells.total(resid**2),
        "resid": resid,
        "status": status | status_of(cells, members, G, identified, done),
        "identified": identified,
        "regressors": within.regressors(members, groups),
        "group_parameters": jnp.zeros(capacity, dtype),
        "unit_parameters": jnp.ones(N, dtype),
        "margin": margin,
        "search": no_search(),
        "G": G,
        "lam": lam,
        "criterion": criterion(msr, G),
        "msr": msr,
        "b": b,
        "eta": unit_effects(raw, beta[groups]),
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
