"""The linear specification that the estimators share, and its exact fit on given groups.

    y_it = x_it′β_g + α_gt + η_i + Σ_f γ_f(level of it) + ε_it

Slopes differ by group or are common, term by term. α is a path for each group, one path for all, or
none; a group keeps an intercept unless there are unit effects. All of it is estimated jointly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core import instrumenting
from gpdm_jax.core.absorbing import free_levels, levels_of
from gpdm_jax.core.group_effects import GroupEffects, centred, project_effects
from gpdm_jax.core.instrumenting import Instruments
from gpdm_jax.core.jackknife import jackknife
from gpdm_jax.core.linalg import divide, einsum, negligible
from gpdm_jax.core.moments import (
    Common,
    by_group,
    common_of,
    least_squares,
    own_terms,
    pooled_gram,
    residuals,
    tied_slopes,
)
from gpdm_jax.core.panel import Cells, membership
from gpdm_jax.exceptions import InputError


class Specification(NamedTuple):
    """Which slopes are common, whether units have effects, and "group", True or False for time."""

    common: Common
    entity_effects: bool
    time_effects: str | bool


def specification_of(
    cells: Cells,
    heterogeneous_beta: bool | tuple[int, ...],
    entity_effects: bool,
    time_effects: str | bool,
) -> Specification:
    """The specification that an estimator's arguments stand for."""
    if time_effects not in ("group", True, False):
        raise InputError(f'time_effects must be "group", True or False, not {time_effects!r}.')
    time_effects = time_effects if time_effects == "group" else bool(time_effects)
    return Specification(
        common_of(heterogeneous_beta, cells.shape[2]), entity_effects, time_effects
    )


class Solution(NamedTuple):
    """A fit on given groups. The members are as in `BonhommeManresaFit`; ``resid`` is weighted."""

    beta: Array
    identified: Array
    resid: Array
    regressors: Array
    alpha: Array
    counts: Array
    eta: Array
    levels: Array | None
    group_parameters: Array
    converged: Array

    def members(self, cells: Cells) -> dict[str, Any]:
        """What it settles of a fit."""
        found = {name: value for name, value in self._asdict().items() if name != "converged"}
        return found | {"resid": cells.unscaled(self.resid), "ssr": cells.total(self.resid**2)}

    def linear_members(self, cells: Cells, spec: Specification) -> dict[str, Any]:
        """What it settles of a `LinearFit`."""
        found = self.members(cells)
        paths = jnp.where(found.pop("counts") > 0, found.pop("alpha"), jnp.nan)
        return found | {"time_effects": None if spec.time_effects is False else paths}


def own_effects(cells: Cells, groups: Array, G: int, spec: Specification) -> GroupEffects:
    """Regress every variable on the effects that belong to one group or unit."""
    if spec.time_effects == "group":
        return project_effects(cells, groups, G, spec.entity_effects)
    shape = (G, *cells.z.shape[1:])
    if spec.entity_effects:
        rest = cells.z - cells.masked(cells.unit_means(cells.z)[:, None])
        return GroupEffects(jnp.zeros(shape, cells.z.dtype), rest)
    members = membership(groups, G, cells.weights)
    sizes = einsum("gn,n->g", members, cells.mass.sum(1))
    means = einsum("gn,nc->gc", members, cells.masked(cells.z).sum(1)) * divide(1, sizes)[:, None]
    return GroupEffects(
        jnp.broadcast_to(means[:, None], shape), cells.z - cells.masked(means[groups][:, None])
    )


def near_zero(cells: Cells, spec: Specification) -> Cells:
    """The cells less what the effects absorb under any partition, so that squares do not cancel."""
    if spec.time_effects == "group":
        return centred(cells, spec.entity_effects)
    if spec.entity_effects:
        return cells.demeaned()
    means = cells.masked(cells.z).sum((0, 1)) / cells.mass.sum()
    return cells._replace(z=cells.z - cells.masked(means[None, None]))


def _split(
    cells: Cells, values: Array, groups: Array, G: int, spec: Specification
) -> tuple[GroupEffects, Array | None, Array]:
    """(N, T, C) values as own effects and what all effects leave; the shared effects (C, size) if
    there are any; and whether those converged."""

    def own(values: Array) -> GroupEffects:
        return own_effects(cells._replace(z=values), groups, G, spec)

    levels = levels_of(cells, spec.time_effects is True)
    if levels is None:
        return own(values), None, jnp.ones((), bool)
    if cells.absorbed is None and spec.entity_effects:
        # Unit effects and one path are the group effects of a single group, in closed form.
        path, rest = project_effects(cells._replace(z=values), 0 * groups, 1, True)
        nothing = jnp.zeros((G, *values.shape[1:]), values.dtype)
        return GroupEffects(nothing, rest), path[0].T, jnp.ones((), bool)

    def one(column: Array) -> tuple[GroupEffects, Array, Array]:
        tol = float(jnp.finfo(column.dtype).eps) ** 0.65
        shared = levels.fitted(lambda v: own(v[..., None]).projected[..., 0], column, tol)
        found = own((column - levels.spread(shared))[..., None])
        return found, shared, levels.is_clear_of(found.projected[..., 0], column)

    found, shared, clear = jax.lax.map(one, jnp.moveaxis(values, 2, 0))
    return jax.tree.map(lambda a: jnp.moveaxis(a[..., 0], 0, 2), found), shared, clear.all()


def _grouped_columns(
    cells: Cells, groups: Array, G: int, spec: Specification
) -> tuple[Array, Array, Array]:
    """y and each group's regressors net of all effects, (N, T, 1 + G·K); the regressors' squares
    before that; and convergence. Shared effects tie the groups' slopes together."""
    x = by_group(cells.z[..., 1:], groups, G)
    (_, rest), _, done = _split(cells, jnp.concatenate([cells.z[..., :1], x], 2), groups, G, spec)
    return rest, einsum("ntc,n->c", x**2, cells.weights), done


def _instrument_columns(
    cells: Cells, groups: Array, G: int, spec: Specification, instruments: Instruments
) -> tuple[Array, Array, Array]:
    """The groups' instruments (N, T, G·Q) net of all effects, the same before, and convergence."""
    if instruments.differenced:
        z = instrumenting.of_differences(cells, instruments.z, groups, G, spec.time_effects)
        return z, z, jnp.ones((), bool)
    raw = instrumenting.columns(cells, instruments.z, groups, G, spec.common)
    (_, z), _, done = _split(cells, raw, groups, G, spec)
    return z, raw, done


def instrumented_design(
    cells: Cells, groups: Array, G: int, spec: Specification, instruments: Instruments
) -> tuple[Array, Array]:
    """The groups' regressors (N, T, G·K) and instruments (N, T, G·Q), net of all effects."""
    z, raw, _ = _instrument_columns(cells, groups, G, spec, instruments)
    left = jnp.sum(z**2, (0, 1)) > negligible(z.dtype) * jnp.sum(raw**2, (0, 1))
    return _grouped_columns(cells, groups, G, spec)[0][..., 1:], jnp.where(left[None, None], z, 0)


def _slopes(
    cells: Cells, groups: Array, G: int, spec: Specification, instruments: Instruments | None
) -> tuple[Array, Array, Array, Array, Array]:
    """Slopes (G, K), which are identified, residuals, regressors for errors, and convergence."""
    members, K = membership(groups, G, cells.weights), cells.shape[2]
    apart = cells.absorbed is None and spec.time_effects is not True
    if instruments is None and (apart or spec.common is True):
        (_, rest), _, done = _split(cells, cells.z, groups, G, spec)
        beta, identified = least_squares(rest, cells.z, members, spec.common)
        return beta, identified, residuals(rest, beta[groups]), rest[..., 1:], done

    rest, before, done = _grouped_columns(cells, groups, G, spec)
    x = rest[..., 1:]
    if instruments is not None:
        z, raw, found = _instrument_columns(cells, groups, G, spec, instruments)
        done &= found
        if instruments.differenced:
            x = instrumenting.equally_weighted(cells, x, z, spec.common, G)
        else:
            x = instrumenting.projected(x, z, raw, cells.weights)
    gram = pooled_gram(jnp.concatenate([rest[..., :1], x], 2), cells.weights)
    beta, identified = tied_slopes(gram, before, spec.common, G)
    resid = residuals(rest, beta.reshape(1, -1))
    return beta, identified, resid, x.reshape(*x.shape[:2], G, K), done


def linear_fit(
    cells: Cells,
    groups: Array,
    G: int,
    spec: Specification,
    instruments: Instruments | None = None,
    debias: bool = False,
) -> Solution:
    """Least squares, 2SLS or GMM on the groups, computed from residuals rather than moments."""
    (N, T, _), small = cells.shape, near_zero(cells, spec)
    if instruments is not None and not instruments.differenced:
        centred_too = near_zero(cells._replace(z=instruments.z), spec).z
        instruments = instruments._replace(z=centred_too)
    beta, identified, resid, regressors, done = _slopes(small, groups, G, spec, instruments)
    if debias:

        def refit(half: Cells) -> tuple[Array, Array]:
            kept = instruments and instruments._replace(z=instruments.z * half.observed[..., None])
            return _slopes(half, groups, G, spec, kept)[:2]

        beta, identified = jackknife(refit, small, beta, identified)
        outcome = residuals(small.z, beta[groups])[..., None]
        resid = _split(small, outcome, groups, G, spec)[0].projected[..., 0]

    effects = residuals(cells.z, beta[groups])
    (alpha, _), shared, _ = _split(cells, effects[..., None], groups, G, spec)
    alpha, members = alpha[..., 0], membership(groups, G, cells.weights)
    counts = einsum("gn,nt->gt", members, cells.observed)
    sizes, levels = counts.sum(1), levels_of(cells, spec.time_effects is True)
    parameters = (counts > 0).sum(1) if spec.time_effects == "group" else sizes > 0
    parameters = jnp.maximum(parameters.astype(beta.dtype) - int(spec.entity_effects), 0)
    by_level = None
    if levels is not None and shared is not None:
        # Groups bear the shared effects by their size.
        timed = (spec.time_effects is not False, spec.time_effects is True)
        parameters += free_levels(levels, spec.entity_effects, *timed) * sizes / sizes.sum()
        if cells.absorbed is not None:
            by_level = shared[0, T:].reshape(-1, N * T)
            effects -= levels.spread(shared[0].at[:T].set(0))
        if spec.time_effects is True:
            alpha += shared[:, :T]
    if spec.time_effects != "group":
        seen = counts.sum(0, keepdims=True) if spec.time_effects else np.ones((1, T), beta.dtype)
        counts = sizes[:, None] * seen / seen.sum()
    eta = cells.unit_means((effects - cells.scaled(alpha[groups]))[..., None])[:, 0]
    eta = eta if spec.entity_effects else jnp.zeros_like(eta)
    return Solution(
        beta, identified, resid, regressors, alpha, counts, eta, by_level, parameters, done
    )


def first_stage(cells: Cells, spec: Specification, instruments: Instruments) -> Cells:
    """The cells with each regressor's fitted values on the instruments and the pooled effects."""
    everyone, K = jnp.zeros(cells.shape[0], jnp.int32), cells.shape[2]
    both = jnp.concatenate([cells.z[..., 1:], instruments.z], 2)
    both = near_zero(cells._replace(z=both), spec).z
    rest = _split(cells, both, everyone, 1, spec)[0].projected
    fitted = instrumenting.projected(rest[..., :K], rest[..., K:], both[..., K:], cells.weights)
    return cells._replace(z=cells.z.at[..., 1:].add(fitted - rest[..., :K]))


def net_of_shared(cells: Cells, solution: Solution, groups: Array, spec: Specification) -> Cells:
    """The cells with the groups' own regressors alone, and an outcome net of all else but ηᵢ."""
    own = own_terms(spec.common, cells.shape[2])
    x = cells.z[..., 1 + own]
    y = solution.resid + jnp.sum(x * solution.beta[groups][:, None, own], 2)
    return cells._replace(z=jnp.concatenate([y[..., None], x], 2), absorbed=None)
