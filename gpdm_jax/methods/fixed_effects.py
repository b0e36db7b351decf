"""Bonhomme–Manresa and Su–Shi–Phillips in the table of methods."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.instrumenting import in_levels
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.core.specification import Specification, first_stage
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.data.instruments import check_instruments, without_uninstrumented
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.covariance import COV_TYPES, Covariance
from gpdm_jax.inference.effects import time_effect_errors
from gpdm_jax.inference.fixed_t import PLAIN_ONLY, fixed_t_covariance
from gpdm_jax.methods.estimate import Errors, Estimate, S
from gpdm_jax.methods.fitting import fit_one
from gpdm_jax.methods.method import Method, register
from gpdm_jax.methods.options import Options, flag, real
from gpdm_jax.methods.parts import ALL_PARTS, own_count, time_effects_of
from gpdm_jax.methods.settings import Grouped, flag_or_terms, one_of, settings_class, static, traced
from gpdm_jax.runtime.compiled import run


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


class GroupTimeMethod(Method[S]):
    """What the methods with unrestricted group time effects share."""

    family = "GroupedFixedEffects"
    clear_cov_type = "cr2"

    def absorbs(self, settings: S) -> tuple[bool, bool]:
        return settings["entity_effects"], settings.get("time_effects") is not False

    def path_errors(self, estimate: Estimate[S], errors: Errors, cov: Covariance) -> np.ndarray:
        """Analytical errors of the group time effects, shape (G, T)."""
        arguments = (estimate.fit, estimate.panel, cov, errors.cov_type)
        return run(time_effect_errors, *arguments, clusters=errors.clusters, **_form(estimate))

    def params(self, estimate: Estimate[S]) -> dict[str, Any]:
        eta = estimate.fit.eta[:, None] if estimate.settings["entity_effects"] else None
        return {"alpha": self.effects(estimate).paths, "eta": eta}


def _form(estimate: Estimate) -> dict[str, Any]:
    unit_effects = estimate.settings["entity_effects"]
    return {"heterogeneous_beta": estimate.heterogeneous, "entity_effects": unit_effects}


@register
class BonhommeManresaMethod(GroupTimeMethod[BonhommeManresaSettings]):
    name = "bonhomme_manresa"
    title = "Grouped fixed effects (Bonhomme and Manresa 2015)"
    estimator = staticmethod(estimators.bonhomme_manresa)
    schema = BonhommeManresaSettings
    criterion = "whitened"
    cov_types = (*COV_TYPES, "fixed_t")
    instrumented, differenced, pads = True, False, True
    parts = ALL_PARTS

    def has_intercepts(self, settings: BonhommeManresaSettings) -> bool:
        return True

    def prepare(self, data: Dataset, settings: BonhommeManresaSettings) -> Dataset:
        alike = not (data.terms and settings.heterogeneous_beta) and settings.entity_effects
        if alike and settings.time_effects != "group" and (settings.G or 1) > 1:
            raise InputError(
                "Nothing differs between the groups: slopes and time effects are common, and the"
                ' unit effects absorb the intercepts. Set time_effects="group", or let a slope'
                " differ."
            )
        data = super().prepare(without_uninstrumented(data), settings)
        check_instruments(data, self.absorbs(settings), differenced=False)
        return data

    def as_grouped(self, estimate: Estimate[BonhommeManresaSettings]) -> Estimate:
        data, settings = estimate.data, estimate.settings
        if data.instruments is None:
            return estimate
        effects = (data.absorbed, settings.entity_effects, settings.time_effects)
        x = run(_fitted_regressors, estimate.panel, *effects)
        known = settings | {"groups": estimate.fit.groups, "bias_correction": None}
        found = fit_one(self, replace(data, x=x, instruments=None), known, estimate.options)
        return replace(found, settings=settings, fit=replace(found.fit, margin=estimate.fit.margin))

    def covariance(self, estimate: Estimate[BonhommeManresaSettings], errors: Errors) -> Covariance:
        if errors.cov_type != "fixed_t":
            return super().covariance(estimate, errors)
        if estimate.known:
            raise InputError('Known groups cannot be misclassified. Use cov_type="clustered".')
        if estimate.settings.time_effects != "group":
            raise InputError(PLAIN_ONLY)
        return run(fixed_t_covariance, estimate.fit, estimate.panel, **_form(estimate))

    def effect_errors(
        self, estimate: Estimate[BonhommeManresaSettings], errors: Errors, cov: Covariance
    ) -> dict[str, Any]:
        found = super().effect_errors(estimate, errors, cov)
        if estimate.settings.time_effects != "group" or estimate.data.absorbed is not None:
            return found
        return found | {"alpha": self.path_errors(estimate, errors, cov)}

    def effect_names(self, estimate: Estimate[BonhommeManresaSettings]) -> list[str]:
        settings = estimate.settings
        intercepts = (
            estimate.G > 1 and settings.time_effects != "group" and not settings.entity_effects
        )
        return ["group"] * intercepts + super().effect_names(estimate)


def _fitted_regressors(
    panel: Panel, absorbed: Any, entity_effects: bool, time_effects: str | bool
) -> Any:
    cells = cells_of(panel, absorbed)
    assert panel.instruments is not None
    spec = Specification(True, entity_effects, time_effects)
    fitted = first_stage(cells, spec, in_levels(cells, panel.instruments)).z[..., 1:]
    return fitted * cells.unscaled(cells.observed)[..., None]


class ClassifierLassoMethod(Method[S]):
    """What the two C-Lasso methods share."""

    criterion = "whitened"
    published = "su_shi_phillips"
    clear_cov_type = "cr2"
    limits = {"common": "it groups units by their slopes"}

    def prepare(self, data: Dataset, settings: S) -> Dataset:
        if not data.terms:
            raise InputError(f"{self.name} groups units by their slopes, so it needs a regressor.")
        return super().prepare(data, settings)

    def facts(self, estimate: Estimate[S]) -> dict[str, Any]:
        penalty = {} if estimate.known else {"kappa": float(estimate.fit.kappa)}
        return penalty | super().facts(estimate)


@register
class SuShiPhillipsMethod(ClassifierLassoMethod[SuShiPhillipsSettings]):
    name = "su_shi_phillips"
    title = "Classifier-Lasso (Su, Shi and Phillips 2016)"
    family = "GroupedFixedEffects"
    estimator = staticmethod(estimators.su_shi_phillips)
    schema = SuShiPhillipsSettings
    ranges = {"G": 1, "kappa": 0.0}
    instrumented, pads = True, True
    parts = ALL_PARTS
    step_cost = 0.3

    def absorbs(self, settings: SuShiPhillipsSettings) -> tuple[bool, bool]:
        return True, settings.time_effects is not False

    def least_periods(self, data: Dataset, settings: SuShiPhillipsSettings) -> tuple[int, str]:
        if settings.groups is not None:
            return super().least_periods(data, settings)
        return own_count(data, settings) + 1, "its own effect and slopes"

    def prepare(self, data: Dataset, settings: SuShiPhillipsSettings) -> Dataset:
        data = super().prepare(data, settings)
        check_instruments(data, self.absorbs(settings))
        return data

    def arguments(
        self, data: Dataset, settings: SuShiPhillipsSettings, options: Options
    ) -> dict[str, Any]:
        spacing = {} if data.instruments is None else {"times": data.times}
        return super().arguments(data, settings, options) | spacing

    def params(self, estimate: Estimate[SuShiPhillipsSettings]) -> dict[str, Any]:
        fit = estimate.fit
        paths = {} if fit.time_effects is None else {"time_effects": fit.time_effects}
        return {"b": fit.b.T, "alpha": np.asarray(fit.eta)[:, None]} | paths
