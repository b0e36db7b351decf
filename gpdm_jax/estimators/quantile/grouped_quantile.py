"""Panel quantile regression with two groupings (Leng, Chen and Wang 2021).

    Q_τ(y_it | x_it) = α_h(τ) + λ_t(τ) + x_it′β_g(τ)

Unit i has a slope group g and an intercept group h, and keeps both at every quantile. The
coefficients and the groups minimise the check loss summed over the quantiles.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.checks import check_labels, whole
from gpdm_jax.core.fit import (
    Fit,
    SearchReport,
    Status,
    Structure,
    ascending,
    bit_if,
    groups_in_use,
    no_search,
    pytree,
    relabel,
    status_of,
)
from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.panel import Cells, Panel, cells_of, membership
from gpdm_jax.core.search import Search, search_with
from gpdm_jax.core.search.descent import Rules, descend
from gpdm_jax.core.search.problem import Member, Problem
from gpdm_jax.core.transforms import pure
from gpdm_jax.estimators.quantile.design import Layout
from gpdm_jax.estimators.quantile.pairs import (
    Grouping,
    Pairs,
    floored,
    next_labels,
    pair_costs,
    residuals,
)
from gpdm_jax.estimators.quantile.search import find_pairs
from gpdm_jax.estimators.quantile.solver import (
    Solution,
    check_loss,
    solve_quantiles,
    with_derivatives,
)
from gpdm_jax.exceptions import InputError

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


@pytree
class GroupedQuantileFit(Fit):
    """A `Fit` with ``beta`` and ``identified`` of shape (G, Q, K), whose ``groups`` are the slope
    groups and whose objective is the sum of ``loss``.

    ``resid`` and ``ssr`` belong to the quantile nearest the median. ``regressors`` are the
    panel's own, since each quantile projects the effects out under weights of its own.

    Attributes:
        quantiles: Shape (Q,).
        intercept_groups: Each unit's intercept group, shape (N,).
        alpha: The intercepts, shape (H, Q).
        time_effects: Shape (Q, T), averaging zero over the observations; None without them.
        counts: The weight observed in each intercept group, shape (H,).
        period_counts: The weight observed in each period, shape (T,).
        connected: Whether the data tell the intercepts from the time effects. They do not if
            some intercept groups share no period, directly or through others, with the rest.
        loss: The mean check loss at each quantile, shape (Q,).
        quantile_resid: Shape (Q, N, T), zero where unobserved.
        exact: Which cells each quantile fits exactly, shape (Q, N, T).
        scores: The slope of the check loss in each cell, shape (Q, N, T). In the exactly fitted
            cells it is the dual solution, so that the scores are orthogonal to the design.
    """

    quantiles: Array
    intercept_groups: Array
    alpha: Array
    time_effects: Array | None
    counts: Array
    period_counts: Array
    connected: Array
    loss: Array
    quantile_resid: Array
    exact: Array
    scores: Array

    labelled = Fit.labelled | {"intercept_groups": ("alpha", "counts")}

    def draw(self) -> dict[str, Array]:
        known = (self.counts > 0)[:, None] & self.connected
        drawn = {"beta": self.beta, "alpha": jnp.where(known, self.alpha, jnp.nan)}
        if self.time_effects is not None:
            seen = (self.period_counts > 0)[None] & self.connected
            drawn["time_effects"] = jnp.where(seen, self.time_effects, jnp.nan)
        return drawn


def check_quantiles(quantiles: Any) -> np.ndarray:
    """The quantiles as a vector, if they are distinct and strictly between 0 and 1."""
    try:
        values = np.atleast_1d(np.asarray(quantiles, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"quantiles must be a number or a list of numbers, not {quantiles!r}.")
    outside = values[~((values > 0) & (values < 1))]
    if outside.size:
        raise InputError(
            f"The quantile {outside[0]:g} is not strictly between 0 and 1."
            " Give shares, such as 0.5 for the median."
        )
    rising = np.sort(values)
    repeated = rising[1:][np.diff(rising) < 1e-12]
    if repeated.size:
        raise InputError(f"The quantile {repeated[0]:g} is repeated. Give each quantile once.")
    return values


def grouped_quantile(
    panel: Panel,
    G: int,
    H: int = 1,
    *,
    quantiles: Sequence[float] | Array | float = DECILES,
    key: Array | None = None,
    time_effects: bool = True,
    groups: Array | None = None,
    intercept_groups: Array | None = None,
    active: Array | int | None = None,
    active_intercepts: Array | int | None = None,
    min_group_size: Array | float | None = None,
    search: Search | None = None,
) -> GroupedQuantileFit:
    """Fit quantile regressions with grouped slopes and, separately, grouped intercepts.

    A smoothed loss guides the search; the coefficients solve the exact linear programme.

    Args:
        panel: The data.
        G: The number of slope groups.
        H: The number of intercept groups.
        quantiles: Distinct values strictly between 0 and 1. They keep their order.
        key: The search's random key; seed 0 by default.
        time_effects: Whether each period has an effect at each quantile.
        groups: Known slope groups from 0 to G − 1, shape (N,). They keep their labels.
        intercept_groups: Known intercept groups from 0 to H − 1, likewise.
        active: Use only this many of the G slope groups. It may be traced.
        active_intercepts: Use only this many of the H intercept groups. It may be traced.
        min_group_size: The least number of units in a group, or their least share.
        search: Settings of the search. Its ``init`` holds g·H + h for each unit, or the
            labels of the one grouping that is not known.
    """
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(quantiles))
    tau = jnp.atleast_1d(jnp.asarray(quantiles)) if traced else check_quantiles(quantiles)
    counts = whole("G", G), whole("H", H)
    known, in_use = (groups, intercept_groups), (active, active_intercepts)
    return _fit(
        panel,
        tau,
        key,
        known,
        in_use,
        search_with(search, min_group_size),
        counts,
        bool(time_effects),
    )


@pure("counts", "time_effects")
def _fit(
    panel: Panel,
    quantiles: Array,
    key: Array | None,
    known: tuple[Array | None, Array | None],
    active: tuple[Any, Any],
    search: Search,
    counts: tuple[int, int],
    time_effects: bool,
) -> GroupedQuantileFit:
    cells = cells_of(panel)
    check_panel("grouped_quantile", panel)
    N, T, K = cells.shape
    pairs = Pairs(
        _grouping(N, counts[0], active[0], known[0], "G", "groups"),
        _grouping(N, counts[1], active[1], known[1], "H", "intercept_groups"),
    )
    if K == 0 and counts[0] > 1:
        raise InputError("Slope groups need a regressor. Without one, set G=1.")
    layout = Layout(*counts, K, T, time_effects)
    tau = jax.lax.stop_gradient(quantiles).astype(cells.z.dtype)

    labels, settled = jnp.zeros(N, jnp.int32), jnp.ones((), bool)
    report = no_search()
    if pairs.room > 1:
        found = find_pairs(cells.frozen(), pairs, layout, tau, key, search)
        labels, settled, report = found.groups, found.converged, found.report
    best = _exact_descent(cells.frozen(), pairs, layout, tau, labels, search)
    best = best._replace(converged=best.converged & settled)
    fit = _assemble(cells, pairs, layout, tau, best, report)

    if known[0] is None and K > 0:
        present = (membership(fit.groups, layout.G, cells.weights) > 0).any(1)
        fit = by_first_slope(fit, present)
    if known[1] is None:
        fit = relabel(fit, ascending(fit.alpha.mean(1), fit.counts > 0), "intercept_groups")
    return fit


def by_first_slope(fit: GroupedQuantileFit, present: Array) -> GroupedQuantileFit:
    """The fit with the slope groups that are ``present`` ordered by their mean first slope."""
    return relabel(fit, ascending(fit.beta[..., 0].mean(1), present))


def _grouping(
    N: int, count: int, active: Any, known: Array | None, letter: str, name: str
) -> Grouping:
    if count > N:
        raise InputError(f"{letter}={count} is more groups than the {N} units. Ask for fewer.")
    labels = None if known is None else jnp.asarray(known, jnp.int32)
    check_labels(name, labels, N)
    return Grouping(count, count if active is None else active, labels)


def _exact_descent(
    cells: Cells, pairs: Pairs, layout: Layout, tau: Array, labels: Array, search: Search
) -> Member:
    """Solve exactly and reassign until no unit is better off elsewhere; the state is a Solution."""
    seen = None if cells.mask is None else cells.mask.T

    def step(members: Array, _: Solution) -> tuple[Array, float, Solution]:
        g, h = pairs.groups(jnp.argmax(members, 0).astype(jnp.int32))
        solution = solve_quantiles(*layout.regression(cells, g, h), tau, search.max_iter)
        fit = layout.coefficients(solution.slopes, solution.effects)
        return pairs.flat(pair_costs(cells.z.T, seen, fit, pairs, tau)), 0.0, solution

    (N, T, _), Q, dtype = cells.shape, len(tau), tau.dtype
    blank = Solution(
        jnp.zeros((Q, layout.columns), dtype),
        jnp.zeros((Q, layout.dummies), dtype),
        jnp.zeros((Q, T, N), bool),
        jnp.zeros((Q, T, N), dtype),
        jnp.zeros(Q, bool),
        jnp.zeros(layout.columns, bool),
    )
    problem = Problem(
        step,
        cells.weights,
        Q * cells.total(jnp.abs(cells.z[..., 0])),
        T,
        reassign=lambda labels, costs: next_labels(labels, costs, pairs, cells.weights),
    )
    used = groups_in_use(pairs.room, pairs.choices)
    problem = floored(problem, pairs, search) if pairs.room > 1 else problem
    return descend(problem, Rules(used, search.max_iter, search.tol), labels, blank)


def _assemble(
    cells: Cells, pairs: Pairs, layout: Layout, tau: Array, best: Member, report: SearchReport
) -> GroupedQuantileFit:
    (g, h), solution, weights = pairs.groups(best.groups), best.state, cells.weights
    fit = layout.coefficients(*with_derivatives(solution, *layout.regression(cells, g, h)))
    resid = residuals(cells.z.T, fit, g, h).swapaxes(1, 2) * cells.observed[None]
    loss = einsum("qn,n->q", check_loss(resid, tau[:, None, None]).sum(2), weights) / cells.nobs
    central = resid[jnp.argmin(jnp.abs(tau - 0.5))]

    in_g, in_h = membership(g, layout.G, weights), membership(h, layout.H, weights)
    counts = jnp.sum(in_h * cells.observed.sum(1)[None], 1)
    by_period = jnp.sum(weights[:, None] * cells.observed, 0)
    level = divide(einsum("qt,t->q", fit.time, by_period), cells.nobs)
    free, connected = layout.identification(solution.identified, counts > 0, by_period > 0)
    identified = jnp.broadcast_to(free[:, None], fit.beta.shape)
    done = best.converged & solution.converged.all()
    status = status_of(cells, in_g, pairs.slopes.active, identified, done)
    status |= status_of(cells, in_h, pairs.intercepts.active, jnp.ones(layout.H, bool), done)
    status |= bit_if(Status.INVALID_DATA, ~((tau > 0) & (tau < 1)).all())
    time = jnp.where(by_period[None] > 0, fit.time - level[:, None], 0)
    return GroupedQuantileFit(
        beta=fit.beta,
        groups=g,
        objective=loss.sum(),
        ssr=cells.total(central**2),
        resid=central,
        status=status,
        identified=identified,
        regressors=cells.z[..., 1:],
        group_parameters=jnp.zeros(layout.G, tau.dtype),
        unit_parameters=jnp.zeros_like(weights),
        margin=best.margin,
        search=report,
        structure=Structure(False, False, layout.time_effects, "quantile"),
        quantiles=tau,
        intercept_groups=h,
        alpha=jnp.where(counts[:, None] > 0, fit.alpha + level[None], 0),
        time_effects=time if layout.time_effects else None,
        counts=counts,
        period_counts=by_period,
        connected=connected,
        loss=loss,
        quantile_resid=resid,
        exact=solution.exact.swapaxes(1, 2),
        scores=solution.scores.swapaxes(1, 2),
    )
