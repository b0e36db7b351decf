"""The fit of a likelihood on given groups."""

import dataclasses
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.fit import (
    Fit,
    Status,
    Structure,
    also_by_group,
    ascending,
    bit_if,
    pytree,
    relabel,
    status_of,
)
from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.margins import with_derivative
from gpdm_jax.core.moments import Common, own_terms
from gpdm_jax.core.panel import Cells, membership
from gpdm_jax.core.search import Partition
from gpdm_jax.core.specification import linear_fit
from gpdm_jax.estimators.likelihood.design import Coefficients, Form, Rows, combined
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.likelihood.marginal import dummies_of, marginal_effects
from gpdm_jax.estimators.likelihood.search import unit_costs
from gpdm_jax.estimators.likelihood.separation import Maximum, entangled, maximum, without

F = TypeVar("F", bound="LikelihoodFit")
# The search's profile of the unit effects stops early, so a derivative repeats it this often.
PROFILE_ROUNDS = 3


@pytree
class LikelihoodFit(Fit):
    """A `Fit` whose objective is the deviance.

    ``resid`` is each row's score over the root of its information, which for logit and Poisson is
    Pearson's residual, and ``regressors`` are times that root. So `inference.covariance` applies.
    Those and the likelihood are at the maximum, also when the jackknife corrects the slopes.

    Attributes:
        alpha: Each group's time effects with its intercept, shape (G, T); (G, 1) without time
            effects. With unit effects, a path averages zero over the rows that it rests on.
        counts: Positive where the data give a finite ``alpha``, in its shape.
        eta: Unit effects, shape (N,); zeros without them, and for a unit with no row left.
        loglik: The log likelihood.
        deviance: Twice its shortfall from that of a perfect fit.
        mean: The expected outcome, shape (N, T). In a separated row it is the outcome.
        index: The linear index at the maximum, shape (N, T); zero in a row that is left out.
        separated: Why a row is left out, shape (N, T): 0 if it is not; 1, 2 or 3 if the outcomes
            of its unit, period or group all lie at one end of the range; 4 if regressors predict
            it perfectly; 5 if its level of an absorbed effect lies at one end.
        marginal: Average marginal effects, shape (G, K); changes from 0 to 1 for dummies.
        uncorrected: The slopes at the maximum, shape (G, K).
        estimated: Which slopes the remaining rows were fitted with. One that is not ``identified``
            is infinite, and ``beta`` then has its distance from others that are.
        levels: The absorbed effects by their codes, shape (F, NT); None without them.
    """

    alpha: Array
    counts: Array
    eta: Array
    loglik: Array
    deviance: Array
    mean: Array
    index: Array
    separated: Array
    marginal: Array
    uncorrected: Array
    estimated: Array | None = dataclasses.field(default=None, kw_only=True)
    levels: Array | None = dataclasses.field(default=None, kw_only=True)

    labelled = also_by_group("alpha", "counts", "marginal", "uncorrected", "estimated")

    @property
    def free(self) -> Array:
        return self.identified if self.estimated is None else self.estimated

    def draw(self) -> dict[str, Array]:
        return {
            "beta": self.beta,
            "alpha": jnp.where(self.counts > 0, self.alpha, jnp.nan),
            "marginal": jnp.where(self.identified, self.marginal, jnp.nan),
        }


def fit_given_groups(
    cells: Cells,
    rows: Rows,
    form: Form,
    partition: Partition,
    G: int,
    active: Array | int | None,
    debias: bool,
    max_iter: Array | int,
) -> LikelihoodFit:
    """The fit on the partition's groups."""
    groups, family, first = partition.groups, form.family, form.intercepts

    def on(part: Array) -> Maximum:
        return maximum(rows._replace(mass=rows.mass * part), form, groups, G, max_iter)

    if debias:
        parts = jnp.concatenate([cells.observed[None], cells.halves()]).swapaxes(1, 2)
        each = jax.lax.map(on, parts)
        best, in_halves = jax.tree.map(lambda a: a[0], each), each.identified[1:]
        # Each half has twice the bias, so one will do where the other has no finite slope.
        halves = divide(
            jnp.where(in_halves, each.at.beta[1:], 0).sum(0), in_halves.sum(0, rows.y.dtype)
        )
        identified = best.identified & in_halves.any(0)
        beta = jnp.where(identified, 2 * best.at.beta - halves, best.at.beta)
        # The effects are those that go best with the corrected slopes.
        offset = rows.offset + combined(rows.x[first:], beta[first:, None, groups])
        held = without(rows, best.separated)._replace(x=rows.x[:first], offset=offset)
        rest = maximum(
            held, form._replace(spec=form.spec._replace(common=False)), groups, G, max_iter
        )
        at = rest.at._replace(beta=jnp.concatenate([rest.at.beta, beta[first:]]))
        done = each.converged.all() & rest.converged
    else:
        best = on(jnp.ones_like(rows.mass))
        at, identified, done = best.at, best.identified, best.converged

    kept, identified = without(rows, best.separated), identified[first:].T
    explained = rows.explained(best.at, groups)
    terms = kept.terms(family, explained)
    deviance = cells.total(terms.loss.T)
    perfect = cells.total((rows.mass * (family.constant(rows.y) - rows.best_loss / 2)).T)
    # A row with no information to speak of has no score either, and its root no derivative.
    informed = terms.information > jnp.finfo(rows.y.dtype).tiny ** 0.5
    root = jnp.where(informed, jnp.sqrt(jnp.where(informed, terms.information, 1)), 0)
    working, members = rows.working(root, root, first), membership(groups, G, rows.weights)
    linear, resid = linear_fit(working, groups, G, form.spec), divide(terms.score, root).T
    estimated = identified
    if identified.size:
        columns = jax.lax.stop_gradient((linear.regressors, working.z[..., 1:], members))
        identified &= ~(entangled(*columns, form.spec.common) & (best.separated != 0).any())
    mean = family.mean(jnp.where(kept.mass > 0, rows.offset + rows.explained(at, groups), 0))
    alpha, counts, eta = effects_of(kept, form, at, groups)
    marginal = marginal_effects(rows, form, at, groups, best.separated, dummies_of(cells))

    valid = (family.admits(rows.y) & jnp.isfinite(rows.offset)).all()
    status = status_of(cells, members, active, identified, partition.converged & done)
    return LikelihoodFit(
        beta=jnp.where(estimated, at.beta[first:].T, 0),
        groups=groups,
        objective=deviance,
        ssr=cells.total(resid**2),
        resid=cells.unscaled(resid),
        status=status | bit_if(Status.INVALID_DATA, ~valid),
        identified=identified,
        regressors=linear.regressors,
        group_parameters=linear.group_parameters,
        unit_parameters=((kept.mass > 0).any(0) & form.spec.entity_effects).astype(eta.dtype),
        margin=with_derivative(
            partition.margin, groups, rows.weights, partial(_costs, form), kept, best.at
        ),
        structure=Structure(*form.spec, next(n for n, f in FAMILIES.items() if f is family)),
        search=partition.report,
        alpha=alpha,
        counts=counts,
        eta=eta,
        loglik=perfect - deviance / 2,
        deviance=deviance,
        mean=jnp.where(kept.mass > 0, mean, rows.y).T,
        index=jnp.where(kept.mass > 0, rows.offset + explained, 0).T,
        separated=best.separated.T,
        marginal=jnp.where(identified, marginal, 0),
        uncorrected=best.at.beta[first:].T,
        estimated=estimated,
        levels=at.levels,
    )


def _costs(form: Form, rows: Rows, at: Coefficients) -> Array:
    """Each unit's deviance in each group, (G, N). Its effects there are minima, and so are held."""
    eta = jnp.broadcast_to(at.eta[None], (at.beta.shape[1], len(at.eta)))
    for _ in range(PROFILE_ROUNDS * form.spec.entity_effects):
        frozen = jax.lax.stop_gradient((rows, at, eta))
        eta = unit_costs(frozen[0], form, frozen[1], frozen[2], frozen[0].mass[None])[1]
    held = form._replace(spec=form.spec._replace(entity_effects=False))
    return unit_costs(rows, held, at, eta, rows.mass[None])[0]


def effects_of(
    rows: Rows, form: Form, at: Coefficients, groups: Array
) -> tuple[Array, Array, Array]:
    """``alpha``, ``counts`` and ``eta`` of a fit, for regressors that are not centred."""
    first, time_effects = form.intercepts, form.spec.time_effects
    members = membership(groups, at.beta.shape[1], rows.weights)
    counts = einsum("gn,tn->gt", members, (rows.mass > 0).astype(members.dtype))
    if time_effects != "group":
        seen = counts.sum(0, keepdims=True) if time_effects else jnp.ones((1, 1), counts.dtype)
        counts = counts.sum(1, keepdims=True) * divide(seen, seen.sum())
    alpha = at.alpha.T
    if not form.spec.entity_effects:
        level = (
            rows.level[0]
            + at.beta[:first].sum(0)
            - einsum("k,kg->g", rows.centre[:, 0], at.beta[first:])
        )
        return jnp.where(counts > 0, alpha + level[:, None], 0), counts, at.eta
    usual = divide(jnp.sum(alpha * counts, 1), counts.sum(1))
    eta = at.eta + rows.level + usual[groups] - combined(rows.centre, at.beta[:, groups])
    eta = jnp.where((rows.mass > 0).any(0), eta, 0)
    return jnp.where(counts > 0, alpha - usual[:, None], 0), counts, eta


def in_order(fit: F, cells: Cells, common: Common) -> F:
    """The fit with its groups ordered by their first own slope, or else by their mean outcome."""
    members, own = (
        membership(fit.groups, len(fit.beta), cells.weights),
        own_terms(common, cells.shape[2]),
    )
    sizes, totals = (einsum("gn,n->g", members, a.sum(1)) for a in (cells.observed, fit.mean))
    values = fit.beta[:, own[0]] if len(own) else divide(totals, sizes)
    return relabel(fit, ascending(values, sizes > 0))
