"""Logit, probit and Poisson models in the table of methods: what ``family=`` stands for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.panel import Panel
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.likelihood.separation import Separated
from gpdm_jax.exceptions import InputError, listing
from gpdm_jax.inference import classification
from gpdm_jax.inference import likelihood as calls
from gpdm_jax.inference.criteria import (
    information_criteria,
    parameter_count,
    stacked,
)
from gpdm_jax.inference.effects import across_units, own_covariances
from gpdm_jax.inference.misplacement import misplaced_share
from gpdm_jax.inference.record import at
from gpdm_jax.methods import outcomes
from gpdm_jax.methods.cautions import Caution
from gpdm_jax.methods.description import Description, NewUnits
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.fixed_effects import (
    BonhommeManresaSettings,
    ClassifierLassoMethod,
    SuShiPhillipsSettings,
    check_groups_differ,
    penalty_facts,
)
from gpdm_jax.methods.method import METHODS, Estimator, register
from gpdm_jax.methods.options import Options
from gpdm_jax.methods.settings import one_of, settings_class, static, traced
from gpdm_jax.runtime.compiled import run

# An index that stands for an infinite one: no row at the other end can afford it.
FAR = 30.0
# Fitting each unit's effect in each group multiplies the search's work by this.
UNIT_EFFECTS_COST = 2.5


def with_family(method: Estimator, given: Mapping[str, Any]) -> Estimator:
    """The method that fits the model with the settings' ``family``, if they have one."""
    if "family" in method.defaults or all(given.get(n) is None for n in ("family", "offset")):
        return method
    if method.capabilities.likelihood is None:
        raise method.capabilities.refusal(method.name, "family")
    if given.get("family") is None:
        raise InputError('offset= needs family="poisson". Otherwise subtract it from the outcome.')
    return METHODS[method.capabilities.likelihood]


@settings_class
class GroupedLikelihoodSettings(BonhommeManresaSettings):
    """See `estimators.grouped_likelihood`. Once the data hold the offset, this is its name."""

    family: str = static("logit", one_of(*FAMILIES))
    offset: Any = traced(None)


@settings_class
class ClassoLikelihoodSettings(SuShiPhillipsSettings):
    """See `estimators.classo_likelihood`."""

    family: str = static("logit", one_of(*FAMILIES))
    offset: Any = traced(None)


S = TypeVar("S", bound=GroupedLikelihoodSettings | ClassoLikelihoodSettings)


class LikelihoodDescription(Description):
    """The description of a fit whose ``link`` is a family's name."""

    def working_regression(self) -> tuple[Any, Panel, np.ndarray]:
        fit, panel = self.fit, self.estimate.panel
        mask = self.data.mask & (fit.separated == 0)
        weights = (self.unit_weights * mask.any(1)).astype(fit.beta.dtype)
        both = weights if panel.row_weights is None else (weights, panel.row_weights)
        # With a residual variance of one, "unadjusted" is the inverse of the information.
        spare = weights @ mask.sum(1) - parameter_count(fit, weights, self.heterogeneous)
        information = mask
        if self.errors.cov_type == "cr2":
            information = mask * run(calls.information, self.link, panel.y, fit.index)
        working = replace(fit, ssr=spare.astype(weights.dtype))
        return working, panel._replace(mask=mask, weights=both), information

    def _model(self) -> tuple:
        """The first arguments of the pure functions."""
        form = (self.link, self.heterogeneous, self.unit_effects, self.time_effects)
        return self.fit, self.estimate.panel, form

    def path_errors(self) -> dict[str, np.ndarray]:
        if (self.unit_effects and not self.time_effects) or self.data.absorbed is not None:
            return {}
        record = across_units(self) if self.time_effects else self
        variances = run(calls.path_variances, *self._model(), record.clusters)
        C = record.cluster_counts(pooled=self.time_effects is True)[:, None]
        errors = np.sqrt(variances * C / np.where(C > 1, C - 1, np.nan))
        return {"alpha": np.where(self.fit.counts > 0, errors, np.nan)}

    def unit_errors(self) -> np.ndarray | None:
        if not self.unit_effects or self.data.absorbed is not None:
            return None
        return run(calls.unit_errors, *self._model(), own_covariances(self))

    def _paths(self, far: float) -> np.ndarray:
        """The time effects, with ±``far`` for those that are infinite."""
        ends = outcomes.limits(self.estimate)
        return np.where(ends == 0, self.effects.paths, np.copysign(far, ends))

    def predict(self, x: np.ndarray, unit: np.ndarray, t: np.ndarray, offset: Any = 0.0) -> Any:
        fit, data = self.fit, self.data
        g = fit.groups[unit]
        paths = at(self._paths(np.inf), g, t)
        rest = np.sum(x * fit.beta[g], 1) + fit.eta[unit] + offset
        index = np.where(np.isinf(paths), paths, paths + rest)
        means = run(calls.mean, self.link, index)
        fitted = (t >= 0) & data.mask[unit, t]
        reason = np.where(fitted, fit.separated[unit, t], Separated.NO)
        # Only a fitted row shows what an infinite slope does to it.
        steep = np.isin(g, fit.groups[(fit.separated == Separated.REGRESSOR).any(1)])
        changed = ~fitted[:, None] | (np.abs(x - data.x[unit, t]) > 1e-9 * np.abs(x))
        changed &= (steep & (unit >= 0) & np.isfinite(x).all(1))[:, None]
        if (open_slopes := changed & ~fit.identified[g]).any():
            raise InputError(
                f"{listing(np.array(data.terms)[open_slopes.any(0)])} predicts some fitted rows"
                " perfectly, so it has no slope for new rows or values. Fit without it."
            )
        return np.where(reason == Separated.NO, means, data.y[unit, t])

    def costs(self, new: NewUnits) -> Any:
        seen = ~np.isnan(new.y)
        y = np.where(seen, new.y, 0)
        bad = ~FAMILIES[self.link].admits(y)  # type: ignore[arg-type]
        if bad.any():
            raise InputError(
                f"The new outcomes must be {outcomes.range_of(self.link)}, not {y[bad][0]:g}."
            )
        lost = outcomes.unchanging(y, seen, self.link) & seen.any(1)
        if self.unit_effects and lost.any():
            raise InputError(
                f"{lost.sum():,} of the new units have one outcome throughout, which their own"
                " effects fit perfectly in any group. Leave those units out."
            )
        paths = at(self._paths(FAR), np.arange(self.G)[:, None], new.t[None])
        rows = (y, new.x, new.weights, np.where(seen, new.offset, 0.0))
        coefficients = (self.fit.beta, np.nan_to_num(paths))
        costs = run(calls.costs, self.link, self.unit_effects, *rows, *coefficients)
        unknown = (seen[:, None] & np.isnan(paths)).any(2) | ~seen.any(1)[:, None]
        return np.where(unknown, np.nan, costs)


class LikelihoodMethod(Estimator[S]):
    """What the two methods share."""

    family = "GroupedFixedEffects"
    criteria = ("classification", "aic", "bic", "hqic")
    criterion = "classification"
    least_squares = False
    intercepts = True
    step_cost = 9.0

    def replication_work(self, estimate: Estimate[S]) -> float:
        profiling = UNIT_EFFECTS_COST if self.absorbs(estimate.settings)[0] else 1
        return profiling * super().replication_work(estimate)

    def prepare(self, data: Dataset, settings: S) -> Dataset:
        outcomes.check_range(data, settings.family)
        if self.absorbs(settings)[0]:
            check_groups_differ(data, settings)
            data = outcomes.without_unchanging(data, settings.family)
        data = super().prepare(data, settings)
        return outcomes.with_offset(data, settings.offset, settings.family)

    def resolved(self, data: Dataset, settings: S) -> S:
        name = settings.offset if isinstance(settings.offset, str) else None
        return super().resolved(data, self.typed(settings | {"offset": name}))

    def arguments(self, data: Dataset, settings: S, options: Options) -> dict[str, Any]:
        return super().arguments(data, settings, options) | {"offset": data.offset}

    def trimmed(self, estimate: Estimate[S]) -> Any:
        fit = super().trimmed(estimate)
        infinite = self.absorbs(estimate.settings)[0] & (fit.unit_parameters == 0)
        fit = replace(fit, eta=np.where(infinite, np.nan, fit.eta))
        if (codes := estimate.data.absorbed) is None:
            return fit
        is_finite = np.zeros(fit.levels.shape, bool)
        is_finite[range(len(is_finite)), codes[estimate.data.mask & (fit.separated == 0)]] = True
        return replace(fit, levels=np.where(is_finite, fit.levels, np.nan))

    def score(self, estimate: Estimate[S]) -> Any:
        record = self.describe(estimate)
        return classification.score_of(record), record.size

    def compare(self, tried: list[S], scores: list[Any], criterion: str) -> tuple[dict, int]:
        parts, sizes = stacked(scores)
        columns = {"loglik": sizes.loglik, "classification": classification.criterion(parts, sizes)}
        columns |= information_criteria(sizes)
        return columns, int(np.argmin(columns[criterion]))

    def in_order(self, estimate: Estimate[S]) -> Any:
        return run(calls.ordered, estimate.fit, estimate.panel, estimate.heterogeneous)

    def describe(self, estimate: Estimate) -> LikelihoodDescription:
        fit, settings = estimate.fit, estimate.settings
        record = LikelihoodDescription.of(estimate, self.additive_terms(settings))
        record = classification.with_likelihood(replace(record, link=settings.family))
        facts = outcomes.facts(estimate) | {"Deviance": float(fit.deviance)}
        if settings.family == "poisson" or outcomes.is_fractional(estimate.data, settings.family):
            facts["Dispersion"] = float(classification.dispersion(record))
        if fit.separated.any():
            facts["Separated rows"] = f"{np.count_nonzero(fit.separated):,}"
        params = dict(record.params)
        if record.unit_effects and not record.time_effects:
            params["alpha"] = None
        return replace(record, facts=facts, params=params)

    def cautions(self, estimate: Estimate[S]) -> list[Caution]:
        biased = outcomes.short_panel(estimate) if self.absorbs(estimate.settings)[0] else []
        misplaced = float(misplaced_share(self.record(estimate)))
        return outcomes.separation(estimate) + biased + outcomes.misclassified(estimate, misplaced)


@register
class GroupedLikelihoodMethod(LikelihoodMethod[GroupedLikelihoodSettings]):
    name = "grouped_likelihood"
    title = "Grouped fixed effects by maximum likelihood"
    estimator = staticmethod(estimators.grouped_likelihood)
    schema = GroupedLikelihoodSettings


@register
class ClassoLikelihoodMethod(
    ClassifierLassoMethod[ClassoLikelihoodSettings], LikelihoodMethod[ClassoLikelihoodSettings]
):
    name = "classo_likelihood"
    title = "Classifier-Lasso by likelihood (Su, Shi and Phillips 2016)"
    estimator = staticmethod(estimators.classo_likelihood)
    schema = ClassoLikelihoodSettings
    implied = {"entity_effects": True}

    def describe(self, estimate: Estimate) -> LikelihoodDescription:
        record = super().describe(estimate)
        facts = {**record.facts, **penalty_facts(estimate)}
        return replace(record, facts=facts, params={**record.params, "b": estimate.fit.b.T})
