"""Bonhomme–Manresa and Su–Shi–Phillips in the table of methods."""

from typing import Any

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.jackknife import wants_jackknife
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.data.instruments import check_instruments
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.covariance import COV_TYPES, Covariance
from gpdm_jax.inference.effects import time_effect_errors
from gpdm_jax.inference.fixed_t import fixed_t_covariance
from gpdm_jax.methods.estimate import Errors, Estimate, Settings
from gpdm_jax.methods.method import Method, register
from gpdm_jax.methods.options import Options
from gpdm_jax.runtime.compiled import run


class GroupTimeMethod(Method):
    """What the methods with unrestricted group time effects share."""

    def absorbs(self, settings: Settings) -> tuple[bool, bool]:
        return settings["entity_effects"], True

    def path_errors(self, estimate: Estimate, errors: Errors, cov: Covariance) -> np.ndarray:
        """Analytical errors of the group time effects, shape (G, T)."""
        arguments = (estimate.fit, estimate.panel, cov, errors.cov_type)
        return run(time_effect_errors, *arguments, clusters=errors.clusters, **_form(estimate))

    def facts(self, estimate: Estimate) -> dict[str, Any]:
        effects = "group-time, unit" if estimate.settings["entity_effects"] else "group-time"
        return {"Effects": effects} | super().facts(estimate)

    def params(self, estimate: Estimate) -> dict[str, Any]:
        eta = estimate.fit.eta[:, None] if estimate.settings["entity_effects"] else None
        return {"alpha": self.effects(estimate).paths, "eta": eta}


def _form(estimate: Estimate) -> dict[str, bool]:
    return {name: estimate.settings[name] for name in ("heterogeneous_beta", "entity_effects")}


@register
class BonhommeManresaMethod(GroupTimeMethod):
    name = "bonhomme_manresa"
    title = "Grouped fixed effects (Bonhomme and Manresa 2015)"
    family = "GroupedFixedEffects"
    estimator = staticmethod(estimators.bonhomme_manresa)
    defaults = Method.defaults | {
        "heterogeneous_beta": True,
        "entity_effects": False,
        "bias_correction": None,
    }
    cov_types = (*COV_TYPES, "fixed_t")

    def covariance(self, estimate: Estimate, errors: Errors) -> Covariance:
        if errors.cov_type != "fixed_t":
            return super().covariance(estimate, errors)
        if estimate.known:
            raise InputError('Known groups cannot be misclassified. Use cov_type="clustered".')
        return run(fixed_t_covariance, estimate.fit, estimate.panel, **_form(estimate))

    def effect_errors(self, estimate: Estimate, errors: Errors, cov: Covariance) -> dict[str, Any]:
        alpha = self.path_errors(estimate, errors, cov)
        return super().effect_errors(estimate, errors, cov) | {"alpha": alpha}


class ClassifierLassoMethod(Method):
    """What the two C-Lasso methods share."""

    criterion = "su_shi_phillips"

    def prepare(self, data: Dataset, settings: Settings) -> Dataset:
        if not data.terms:
            raise InputError(f"{self.name} groups units by their slopes, so it needs a regressor.")
        return super().prepare(data, settings)

    def facts(self, estimate: Estimate) -> dict[str, Any]:
        penalty = {} if estimate.known else {"kappa": float(estimate.fit.kappa)}
        return penalty | super().facts(estimate)


@register
class SuShiPhillipsMethod(ClassifierLassoMethod):
    name = "su_shi_phillips"
    title = "Classifier-Lasso (Su, Shi and Phillips 2016)"
    family = "GroupedFixedEffects"
    estimator = staticmethod(estimators.su_shi_phillips)
    defaults = Method.defaults | {"kappa": None, "bias_correction": None}
    ranges = {"G": 1, "kappa": 0.0}
    instrumented = True

    def absorbs(self, settings: Settings) -> tuple[bool, bool]:
        return True, False

    def least_periods(self, data: Dataset, settings: Settings) -> tuple[int, str]:
        if settings["groups"] is not None:
            return super().least_periods(data, settings)
        return len(data.terms) + 1, "its own effect and slopes"

    def checked(self, settings: Settings) -> Settings:
        wants_jackknife(settings["bias_correction"])
        return super().checked(settings)

    def prepare(self, data: Dataset, settings: Settings) -> Dataset:
        data = super().prepare(data, settings)
        check_instruments(data)
        return data

    def arguments(self, data: Dataset, settings: Settings, options: Options) -> dict[str, Any]:
        spacing = {} if data.instruments is None else {"times": data.times}
        return super().arguments(data, settings, options) | spacing

    def params(self, estimate: Estimate) -> dict[str, Any]:
        return {"b": estimate.fit.b.T, "alpha": np.asarray(estimate.fit.eta)[:, None]}
