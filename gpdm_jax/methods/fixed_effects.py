"""Bonhomme–Manresa and Su–Shi–Phillips in the table of methods."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.search import Search
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.data.instruments import check_instruments, without_uninstrumented
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.covariance import COV_TYPES, Covariance
from gpdm_jax.inference.fixed_t import PLAIN_ONLY, fixed_t_covariance
from gpdm_jax.inference.instruments import fitted_regressors
from gpdm_jax.methods.cautions import Caution
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate, S
from gpdm_jax.methods.fitting import fit_one
from gpdm_jax.methods.method import Estimator, register
from gpdm_jax.methods.options import Options, flag, real
from gpdm_jax.methods.parts import own_count, time_effects_of
from gpdm_jax.methods.settings import Grouped, flag_or_terms, one_of, settings_class, static, traced
from gpdm_jax.runtime.compiled import run

# A level of an absorbed effect is small below this many rows. All runs together then see so many.
SMALL_LEVEL = 50
ROWS_OF_ALL_RUNS = 30_000


@settings_class
class BonhommeManresaSettings(Grouped):
    """See `estimators.bonhomme_manresa`."""

    heterogeneous_beta: bool | tuple[str, ...] = static(True, flag_or_terms)
    entity_effects: bool = static(False, flag)
    bias_correction: str | None = static(None, one_of("jackknife"))
    time_effects: str | bool = static("group", time_effects_of)


@settings_class
class SuShiPhillipsSettings(Grouped):
    """See `estimators.su_shi_phillips`."""

    kappa: float | None = traced(None, real)
    bias_correction: str | None = static(None, one_of("jackknife"))
    heterogeneous_beta: bool | tuple[str, ...] = static(True, flag_or_terms)
    time_effects: str | bool = static(False, time_effects_of)


def check_groups_differ(data: Dataset, settings: Any) -> None:
    """Refuse several groups in a model with unit effects, if they would all be alike."""
    own_slopes = data.terms and settings.heterogeneous_beta
    if not own_slopes and settings.time_effects != "group" and (settings.G or 1) > 1:
        raise InputError(
            "Nothing differs between the groups: slopes and time effects are common, and the unit"
            ' effects absorb the intercepts. Set time_effects="group", or let a slope differ.'
        )


def with_affordable_runs(data: Dataset, options: Options) -> Options:
    """The options with fewer runs of the search by default, under effects with many small levels.

    Those follow each unit that moves, so that no two runs end alike and none would stop early.
    """
    if data.absorbed is None or options.runs or data.absorbed.max() * SMALL_LEVEL < data.nobs:
        return options
    return replace(options, runs=int(np.clip(ROWS_OF_ALL_RUNS // data.nobs, 1, Search.runs)))


class _BonhommeManresaDescription(Description):
    def covariance(self) -> tuple[Covariance, list[Caution]]:
        if self.errors.cov_type != "fixed_t":
            return super().covariance()
        if self.estimate.known:
            raise InputError('Known groups cannot be misclassified. Use cov_type="clustered".')
        if self.time_effects != "group":
            raise InputError(PLAIN_ONLY)
        form = {"heterogeneous_beta": self.heterogeneous, "entity_effects": self.unit_effects}
        return run(fixed_t_covariance, self.fit, self.estimate.panel, **form), []


@register
class BonhommeManresaMethod(Estimator[BonhommeManresaSettings]):
    name = "bonhomme_manresa"
    title = "Grouped fixed effects (Bonhomme and Manresa 2015)"
    family = "GroupedFixedEffects"
    estimator = staticmethod(estimators.bonhomme_manresa)
    schema = BonhommeManresaSettings
    cov_types = (*COV_TYPES, "fixed_t")
    intercepts = True
    pads = True

    def prepare(self, data: Dataset, settings: BonhommeManresaSettings) -> Dataset:
        if settings.entity_effects:
            check_groups_differ(data, settings)
        data = super().prepare(without_uninstrumented(data), settings)
        check_instruments(data, self.absorbs(settings), differenced=False)
        return data

    def arguments(self, data: Dataset, settings: Any, options: Options) -> dict[str, Any]:
        return super().arguments(data, settings, with_affordable_runs(data, options))

    def describe(self, estimate: Estimate) -> Description:
        return _BonhommeManresaDescription.of(estimate, self.additive_terms(estimate.settings))

    def as_grouped(self, estimate: Estimate) -> Estimate:
        data, settings = estimate.data, estimate.settings
        if data.instruments is None:
            return estimate
        periods = np.arange(len(data.periods))
        x = fitted_regressors(self.describe(estimate), data.instruments, periods, data)
        second_stage = replace(data, x=x * data.mask[..., None], instruments=None)
        known = settings | {"groups": estimate.fit.groups, "bias_correction": None}
        refit = fit_one(self, second_stage, known, estimate.options)
        return replace(refit, settings=settings, fit=replace(refit.fit, margin=estimate.fit.margin))


class ClassifierLassoMethod(Estimator[S]):
    """What the C-Lasso methods share."""

    published = "su_shi_phillips"
    ranges = {"G": 1, "kappa": 0.0}

    def prepare(self, data: Dataset, settings: S) -> Dataset:
        if not data.terms:
            raise InputError(f"{self.name} groups units by their slopes, so it needs a regressor.")
        return super().prepare(data, settings)


def penalty_facts(estimate: Estimate) -> dict[str, float]:
    """The C-Lasso's line in the summary. Known groups have no penalty."""
    return {} if estimate.known else {"kappa": float(estimate.fit.kappa)}


@register
class SuShiPhillipsMethod(ClassifierLassoMethod[SuShiPhillipsSettings]):
    name = "su_shi_phillips"
    title = "Classifier-Lasso (Su, Shi and Phillips 2016)"
    family = "GroupedFixedEffects"
    estimator = staticmethod(estimators.su_shi_phillips)
    schema = SuShiPhillipsSettings
    implied = {"entity_effects": True}
    step_cost = 0.7
    pads = True

    def least_periods(self, data: Dataset, settings: SuShiPhillipsSettings) -> tuple[int, str]:
        if settings.groups is not None:
            return super().least_periods(data, settings)
        return own_count(data, settings) + 1, "its own effect and slopes"

    def prepare(self, data: Dataset, settings: SuShiPhillipsSettings) -> Dataset:
        data = super().prepare(data, settings)
        check_instruments(data, self.absorbs(settings))
        return data

    def arguments(self, data: Dataset, settings: Any, options: Options) -> dict[str, Any]:
        spacing = {} if data.instruments is None else {"times": data.times}
        return super().arguments(data, settings, options) | spacing

    def describe(self, estimate: Estimate) -> Description:
        fit = estimate.fit
        paths = {} if fit.time_effects is None else {"time_effects": fit.time_effects}
        params = {"b": fit.b.T, "alpha": fit.eta[:, None]} | paths
        terms = self.additive_terms(estimate.settings)
        return Description.of(estimate, terms, facts=penalty_facts(estimate), params=params)
