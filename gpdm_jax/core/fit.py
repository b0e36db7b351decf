"""What every estimator returns."""

import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide
from gpdm_jax.core.moments import Common, residuals
from gpdm_jax.core.panel import Cells, Panel, membership

Record = TypeVar("Record")
F = TypeVar("F", bound="Fit")

# From this many independent origins at the best value, a search counts as confirmed.
CONFIRMED = 3


class Status(enum.IntFlag):
    """The bits of ``fit.status``. A pure function cannot raise on values, so it sets these."""

    OK = 0
    ITERATION_LIMIT = 1
    EMPTY_GROUP = 2
    UNIDENTIFIED_SLOPE = 4
    INVALID_DATA = 8
    TOO_MANY_GROUPS = 16
    SEARCH_FAILED = 32


def bit_if(bit: Status, trouble: Array) -> Array:
    """The bit where there is trouble, and zero otherwise."""
    return trouble.astype(jnp.int32) * int(bit)


class SearchReport(NamedTuple):
    """The evidence that a search gathered. All zeros when the groups were given.

    Attributes:
        n_starts: How many descents ran, from fresh starts and from children of earlier ones.
        n_best: How many independent origins reached the best value. Members that share an
            ancestor count once.
        rounds: How many rounds of ``starts`` descents those make.
    """

    n_starts: Array
    n_best: Array
    rounds: Array


def no_search() -> SearchReport:
    """The report of a fit that searched for nothing."""
    return SearchReport(*[jnp.int32(0)] * 3)


class Structure(NamedTuple):
    """Which model a fit is of.

    Attributes:
        common: Which slopes all groups share: one flag, or one for each.
        entity_effects: Whether each unit has an additive effect.
        time_effects: "group" for a path for each group, True for one path, or False.
        objective: "squares", "2sls", a family, "mahalanobis", "quantile", "mixture" or "own".
    """

    common: Common
    entity_effects: bool
    time_effects: str | bool
    objective: str = "squares"


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[Record]) -> type[Record]:
    """Make a class a frozen dataclass that JAX can trace."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


@pytree
class Fit:
    """The members that all fits share. Each estimator's fit adds its own.

    Attributes:
        beta: Slopes, shape (G, K). Common slopes stand in every row.
        groups: Each unit's group, shape (N,).
        objective: The value that the estimator minimises.
        ssr: The weighted sum of squared residuals.
        resid: Shape (N, T), zero where unobserved.
        status: A sum of `Status` bits; zero if all is well.
        identified: Which slopes the data determine, shape (G, K). The others are zero.
        regressors: The regressors with effects and factors projected out, for standard errors,
            times the roots of any row weights: (N, T, K), or (N, T, G, K) where the projection
            mixes groups.
        group_parameters: How many effect parameters each group's units share, shape (G,).
        unit_parameters: How many effect parameters each unit has to itself, shape (N,).
        margin: How much each unit's cost would rise in its next best group, shape (N,).
        search: A `SearchReport`.
        structure: A grouped model's `Structure`. It is static.
    """

    beta: Array
    groups: Array
    objective: Array
    ssr: Array
    resid: Array
    status: Array
    identified: Array
    regressors: Array
    group_parameters: Array
    unit_parameters: Array
    margin: Array
    search: SearchReport
    structure: Structure | None = dataclasses.field(
        default=None, kw_only=True, metadata={"static": True}
    )

    # For each member that holds labels, the members whose first axis runs over those labels.
    labelled: ClassVar[dict[str, tuple[str, ...]]] = {
        "groups": ("beta", "identified", "group_parameters")
    }

    @property
    def converged(self) -> Array:
        """Whether every iteration ended by its tolerance, on finite data."""
        return (
            self.status & int(Status.ITERATION_LIMIT | Status.INVALID_DATA | Status.SEARCH_FAILED)
        ) == 0

    @property
    def free(self) -> Array:
        """Which slopes were estimated rather than set to zero, shape (G, K)."""
        return self.identified

    def draw(self) -> dict[str, Array]:
        """What one bootstrap replication contributes: NaN where it estimates nothing."""
        return {"beta": self.beta}

    def influence(self, panel: Panel) -> Array | None:
        """The derivative (N, G, K) of the slopes in each unit's weight, if it is not that of a
        regression on ``regressors``."""
        return None


@pytree
class LinearFit(Fit):
    """A `Fit` of a model that takes further effects. Those that it lacks are None.

    Attributes:
        time_effects: Each group's path, shape (G, T); the same in every row if it is common, and
            NaN in a period of which the data say nothing.
        levels: The absorbed effects by their codes, shape (F, NT).
    """

    time_effects: Array | None = dataclasses.field(default=None, kw_only=True)
    levels: Array | None = dataclasses.field(default=None, kw_only=True)

    def draw(self) -> dict[str, Array]:
        paths = {} if self.time_effects is None else {"time_effects": self.time_effects}
        return super().draw() | paths


def also_by_group(*members: str) -> dict[str, tuple[str, ...]]:
    """`Fit.labelled` for a fit with further members that have one row a group."""
    return {"groups": (*Fit.labelled["groups"], *members)}


def groups_in_use(G: int, active: Array | int | None) -> Array:
    """Which of G groups are among the first ``active``, shape (G,)."""
    return jnp.arange(G, dtype=jnp.int32) < jnp.asarray(G if active is None else active, jnp.int32)


def status_of(cells: Cells, members: Array, active: Any, identified: Array, done: Any) -> Array:
    """The status of a fit with (G, N) membership, of whose groups the first ``active`` count."""
    used = groups_in_use(len(members), active)
    placed = (members > 0).any(0) | (cells.weights == 0)
    valid = jnp.isfinite(cells.z).all((1, 2)) & (cells.weights < jnp.inf) & placed
    problems = {
        Status.ITERATION_LIMIT: jnp.logical_not(done),
        Status.EMPTY_GROUP: (used & ~(members > 0).any(1)).any(),
        Status.UNIDENTIFIED_SLOPE: (used & ~identified.reshape(len(used), -1).all(1)).any(),
        Status.INVALID_DATA: ~valid.all(),
    }
    return jnp.stack([bit_if(*problem) for problem in problems.items()]).sum(dtype=jnp.int32)


def tuning_status(constant: Array) -> Array:
    """The status of a penalty or a temperature, which must be finite and not negative."""
    return bit_if(Status.INVALID_DATA, ~((constant >= 0) & (constant < jnp.inf)))


def rows_by_label(fit: Fit, labels: str) -> dict[str, Array]:
    """The members that the fit has whose first axis runs over the labels."""
    found = {name: getattr(fit, name) for name in fit.labelled[labels]}
    return {name: rows for name, rows in found.items() if rows is not None}


def relabel(fit: F, order: Array, labels: str = "groups") -> F:
    """The same fit, in which the group that was ``order[g]`` is now g."""
    moved: dict[str, Any] = jax.tree.map(lambda rows: rows[order], rows_by_label(fit, labels))
    renamed = jnp.argmax(getattr(fit, labels)[None] == order[:, None], 0).astype(jnp.int32)
    if labels == "groups" and fit.regressors.ndim == 4:
        moved["regressors"] = fit.regressors[:, :, order]
    moved[labels] = renamed
    return dataclasses.replace(fit, **moved)


def ascending(values: Array, used: Array) -> Array:
    """The order that sorts groups by ``values``, with those not in use last."""
    return jnp.argsort(jnp.where(used, jax.lax.stop_gradient(values), jnp.inf)).astype(jnp.int32)


def ordered(fit: F, cells: Cells, common: Common) -> F:
    """The fit with its groups ordered by their first own slope, or else by their mean effect."""
    G = fit.beta.shape[0]
    members = membership(fit.groups, G, cells.weights)
    nobs = jnp.sum(members * cells.observed.sum(1)[None], 1)
    if common is True or fit.beta.size == 0:
        effects = cells.unscaled(residuals(cells.z, fit.beta[fit.groups])).sum(1)
        values = divide(jnp.sum(members * effects[None], 1), nobs)
    else:
        values = fit.beta.reshape(G, -1)[:, common.index(False) if isinstance(common, tuple) else 0]
    return relabel(fit, ascending(values, nobs > 0))
