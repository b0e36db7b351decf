"""Logit, probit and Poisson models in the table of methods: what ``family=`` stands for."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.likelihood.separation import Separated
from gpdm_jax.exceptions import InputError, listing
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.inference.criteria import Size, size_of, whitened_penalty
from gpdm_jax.methods import likelihood_calls as calls
from gpdm_jax.methods import outcomes
from gpdm_jax.methods.cautions import Caution
from gpdm_jax.methods.estimate import Errors, Estimate
from gpdm_jax.methods.fixed_effects import BonhommeManresaSettings, SuShiPhillipsSettings
from gpdm_jax.methods.method import METHODS, Method, register
from gpdm_jax.methods.options import Options
from gpdm_jax.methods.rows import at
from gpdm_jax.methods.settings import one_of, settings_class, static, traced
from gpdm_jax.runtime.compiled import run

# The method that fits each linear model's counterpart.
COUNTERPARTS = {"bonhomme_manresa": "grouped_likelihood", "su_shi_phillips": "classo_likelihood"}
# An index that stands for an infinite one: no row at the other end can afford it.
FAR = 30.0


def with_family(method: Method, given: Mapping[str, Any]) -> Method:
    """The method that fits the model with the settings' ``family``, if they have one."""
    if "family" in method.defaults or all(given.get(n) is None for n in ("family", "offset")):
        return method
    if method.name not in COUNTERPARTS:
        raise InputError(
            f"{method.name} is a model of a continuous outcome, so it takes no family= or offset=."
            f" These do: {', '.join(COUNTERPARTS)}."
        )
    if given.get("family") is None:
        raise InputError('offset= needs family="poisson". Otherwise subtract it from the outcome.')
    return METHODS[COUNTERPARTS[method.name]]


def information_criteria(deviance: float, size: Size) -> dict[str, float]:
    """AIC, BIC and HQIC from −2 log likelihood."""
    prices = {"aic": 2, "bic": math.log(size.nobs), "hqic": 2 * math.log(math.log(size.nobs))}
    return {name: deviance + price * size.parameters for name, price in prices.items()}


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


class Score(NamedTuple):
    """What the criteria know of a candidate. ``penalty`` is for its labels and parameters."""

    loglik: float
    deviance: float
    dispersion: float
    size: Size
    penalty: float


class LikelihoodMethod(Method[S]):
    """What the two methods share."""

    family = "GroupedFixedEffects"
    criteria = ("classification", "aic", "bic", "hqic")
    criterion = "classification"
    clear_cov_type = "cr2"
    least_squares = False
    parts = frozenset(("partial", "row_weights"))
    limits = {
        "absorbed": "a likelihood's solver eliminates unit and time effects alone, so enter others"
        " as C(column)",
        "instruments": "a likelihood has no 2SLS, so enter a first stage's residual as a regressor",
    }
    step_cost = 8.0

    def absorbs(self, settings: S) -> tuple[bool, bool]:
        return settings.get("entity_effects", True), settings.time_effects is not False

    def has_intercepts(self, settings: S) -> bool:
        return True

    def prepare(self, data: Dataset, settings: S) -> Dataset:
        outcomes.check_range(data, settings.family)
        if self.absorbs(settings)[0]:
            alike = not (data.terms and settings.heterogeneous_beta)
            if alike and settings.time_effects != "group" and (settings.G or 1) > 1:
                raise InputError(
                    "Nothing differs between the groups, as the unit effects absorb their"
                    ' intercepts. Set time_effects="group", or let a slope differ.'
                )
            data = outcomes.without_unchanging(data, settings.family)
        return outcomes.with_offset(
            super().prepare(data, settings), settings.offset, settings.family
        )

    def resolved(self, data: Dataset, settings: S) -> S:
        name = settings.offset if isinstance(settings.offset, str) else None
        return super().resolved(data, self.typed(settings | {"offset": name}))

    def arguments(self, data: Dataset, settings: S, options: Options) -> dict[str, Any]:
        return super().arguments(data, settings, options) | {"offset": data.offset}

    def trimmed(self, estimate: Estimate[S]) -> Any:
        fit = super().trimmed(estimate)
        infinite = self.absorbs(estimate.settings)[0] & (fit.unit_parameters == 0)
        return replace(fit, eta=np.where(infinite, np.nan, fit.eta))

    def dispersion(self, estimate: Estimate[S]) -> float:
        """The outcome's variance as a multiple of the family's: Pearson's, or one if binary."""
        fit, data = estimate.fit, estimate.data
        rows = data.nobs - int(np.count_nonzero(fit.separated))
        spare = rows - size_of(fit, rows, estimate.heterogeneous).parameters
        known = FAMILIES[estimate.settings.family].binary or spare <= 0 or fit.ssr <= 0
        return 1.0 if known else float(fit.ssr / spare)

    def score(self, estimate: Estimate[S]) -> Score:
        fit, shared = estimate.fit, estimate.shared
        size = size_of(fit, estimate.data.nobs, estimate.heterogeneous)
        # An infinite coefficient has fitted its rows, so it pays as a finite one does.
        size = size._replace(
            slopes=shared.sum() + estimate.G * (~shared).sum(),
            shared=size.shared + np.count_nonzero(outcomes.limits(estimate)),
        )
        penalty = whitened_penalty(size._replace(own=0), fit.groups[~estimate.unclassified])
        return Score(
            float(fit.loglik), float(fit.deviance), self.dispersion(estimate), size, penalty
        )

    def compare(self, tried: list[S], scores: list[Score], criterion: str) -> tuple[dict, int]:
        dispersion = max(scores, key=lambda score: score.size.parameters).dispersion
        rows = [
            {"loglik": score.loglik, "classification": score.deviance / dispersion + score.penalty}
            | information_criteria(-2 * score.loglik, score.size)
            for score in scores
        ]
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        return columns, int(np.argmin(columns[criterion]))

    def in_order(self, estimate: Estimate[S]) -> Any:
        return run(calls.ordered, estimate.fit, estimate.panel, estimate.heterogeneous)

    def covariance(self, estimate: Estimate[S], errors: Errors) -> Covariance:
        return run(
            calls.slope_covariance,
            estimate.fit,
            estimate.panel,
            errors.cov_type,
            heterogeneous_beta=estimate.heterogeneous,
            clusters=errors.clusters if errors.ways is None else errors.ways,
            bandwidth=errors.bandwidth,
            times=estimate.data.times,
        )

    def _form(self, estimate: Estimate[S]) -> tuple:
        settings = estimate.settings
        unit_effects = self.absorbs(settings)[0]
        return settings.family, estimate.heterogeneous, unit_effects, settings.time_effects

    def member_errors(self, estimate: Estimate[S], errors: Errors, member: str) -> np.ndarray:
        """Clustered errors of the fit's "marginal" or "alpha"; NaN for a group of one cluster."""
        clusters = errors.clusters if errors.ways is None else errors.ways
        arguments = (estimate.fit, estimate.panel, self._form(estimate), member, clusters)
        return run(calls.member_errors, *arguments)

    def effect_errors(self, estimate: Estimate[S], errors: Errors, cov: Covariance) -> dict:
        fit, found = estimate.fit, {}
        unit_effects, time_effects = self.absorbs(estimate.settings)
        if time_effects or not unit_effects:
            alpha = self.member_errors(estimate, errors, "alpha")
            found["alpha"] = np.where(fit.counts > 0, alpha, np.nan)
        if unit_effects:
            found["eta"] = run(calls.unit_errors, fit, estimate.panel, self._form(estimate), cov)
        return found

    def log_odds_scale(self, estimate: Estimate[S]) -> float:
        return 2 * self.dispersion(estimate)

    def _paths(self, estimate: Estimate[S], far: float) -> np.ndarray:
        """The time effects, with ±``far`` for those that are infinite."""
        ends = outcomes.limits(estimate)
        return np.where(ends == 0, self.effects(estimate).paths, np.copysign(far, ends))

    def predict(
        self, estimate: Estimate[S], x: np.ndarray, unit: np.ndarray, t: np.ndarray, offset: Any = 0
    ) -> Any:
        fit, data, g = estimate.fit, estimate.data, estimate.fit.groups[unit]
        paths = at(self._paths(estimate, np.inf), g, t)
        rest = np.sum(x * fit.beta[g], 1) + fit.eta[unit] + offset
        index = np.where(np.isinf(paths), paths, paths + rest)
        means = run(calls.mean, estimate.settings.family, index)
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

    def costs(
        self, estimate: Estimate[S], y: np.ndarray, x: np.ndarray, t: np.ndarray, offset: Any = 0
    ) -> Any:
        family, seen = estimate.settings.family, ~np.isnan(y)
        y, unit_effects = np.where(seen, y, 0), self.absorbs(estimate.settings)[0]
        if (bad := ~FAMILIES[family].admits(y)).any():  # type: ignore[arg-type]
            raise InputError(
                f"The new outcomes must be {outcomes.range_of(family)}, not {y[bad][0]:g}."
            )
        if unit_effects and (lost := outcomes.unchanging(y, seen, family) & seen.any(1)).any():
            raise InputError(
                f"{lost.sum():,} of the new units have one outcome throughout, which their own"
                " effects fit perfectly in any group. Leave those units out."
            )
        paths = at(self._paths(estimate, FAR), np.arange(estimate.G)[:, None], t[None])
        arrays = (y, x, seen, np.where(seen, offset, 0.0), estimate.fit.beta, np.nan_to_num(paths))
        costs = run(calls.costs, family, unit_effects, *arrays)
        unknown = (seen[:, None] & np.isnan(paths)).any(2) | ~seen.any(1)[:, None]
        return np.where(unknown, np.nan, costs)

    def facts(self, estimate: Estimate[S]) -> dict[str, Any]:
        fit, settings = estimate.fit, estimate.settings
        found: dict[str, Any] = {"Family": settings.family}
        if estimate.data.offset is not None:
            found["Offset"] = settings.offset or "given"
        found |= {"Log likelihood": float(fit.loglik), "Deviance": float(fit.deviance)}
        if not FAMILIES[settings.family].binary:
            found["Dispersion"] = self.dispersion(estimate)
        if count := np.count_nonzero(fit.separated):
            found["Separated rows"] = f"{count:,}"
        return found | super().facts(estimate)

    def effect_names(self, estimate: Estimate[S]) -> list[str]:
        settings = estimate.settings
        intercepts = settings.time_effects != "group" and not self.absorbs(settings)[0]
        return ["group"] * intercepts + super().effect_names(estimate)

    def cautions(self, estimate: Estimate[S]) -> list[Caution]:
        biased = outcomes.short_panel(estimate) if self.absorbs(estimate.settings)[0] else []
        return outcomes.separation(estimate) + biased

    def params(self, estimate: Estimate[S]) -> dict[str, Any]:
        unit_effects, time_effects = self.absorbs(estimate.settings)
        paths = self.effects(estimate).paths if time_effects or not unit_effects else None
        return {"alpha": paths, "eta": estimate.fit.eta[:, None] if unit_effects else None}


@register
class GroupedLikelihoodMethod(LikelihoodMethod[GroupedLikelihoodSettings]):
    name = "grouped_likelihood"
    title = "Grouped fixed effects by maximum likelihood"
    estimator = staticmethod(estimators.grouped_likelihood)
    schema = GroupedLikelihoodSettings


@register
class ClassoLikelihoodMethod(LikelihoodMethod[ClassoLikelihoodSettings]):
    name = "classo_likelihood"
    title = "Classifier-Lasso by likelihood (Su, Shi and Phillips 2016)"
    estimator = staticmethod(estimators.classo_likelihood)
    schema = ClassoLikelihoodSettings
    ranges = {"G": 1, "kappa": 0.0}
    limits = {**LikelihoodMethod.limits, "common": "it groups units by their slopes"}

    def prepare(self, data: Dataset, settings: ClassoLikelihoodSettings) -> Dataset:
        if not data.terms:
            raise InputError("C-Lasso groups units by their slopes, so it needs a regressor.")
        return super().prepare(data, settings)

    def facts(self, estimate: Estimate[ClassoLikelihoodSettings]) -> dict[str, Any]:
        penalty = {} if estimate.known else {"kappa": float(estimate.fit.kappa)}
        return super().facts(estimate) | penalty

    def params(self, estimate: Estimate[ClassoLikelihoodSettings]) -> dict[str, Any]:
        return super().params(estimate) | {"b": estimate.fit.b.T}
