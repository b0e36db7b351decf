"""Ando–Bai and Su–Ju in the table of methods."""

from typing import Any

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.checks import whole
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError
from gpdm_jax.methods.estimate import Effects, Estimate, Settings
from gpdm_jax.methods.fixed_effects import ClassifierLassoMethod
from gpdm_jax.methods.method import Method, register
from gpdm_jax.methods.options import Options, real


@register
class AndoBaiMethod(Method):
    name = "ando_bai"
    title = "Grouped factor structure (Ando and Bai 2016)"
    family = "GroupedInteractiveFixedEffects"
    estimator = staticmethod(estimators.ando_bai)
    defaults = Method.defaults | {"heterogeneous_beta": True, "GF": 1, "kappa": None, "gamma": 3.7}
    ranges = {"G": 1, "GF": 0, "kappa": 0.0}

    def candidates(self, name: str, value: Any) -> list[Any] | None:
        if name != "GF" or isinstance(value, range):
            return super().candidates(name, value)
        listed = isinstance(value, list | tuple | np.ndarray) and len(value) > 0
        return list(value) if listed and np.ndim(value[0]) == 1 else None

    def checked(self, settings: Settings) -> Settings:
        GF = settings["GF"]
        settings = super().checked(settings | {"GF": None})
        if not np.ndim(GF):
            GF = whole("GF", GF, 0)
        else:
            GF = tuple(whole("GF", count, 0) for count in GF)
            if settings["G"] not in (None, len(GF)):
                raise InputError(
                    f"GF lists {len(GF)} groups' factors, but G is {settings['G']}. Give one number"
                    " for all groups, or a range to choose from."
                )
        return settings | {"GF": GF, "gamma": real("gamma", settings["gamma"], 2, strict=True)}

    def least_periods(self, data: Dataset, settings: Settings) -> tuple[int, str]:
        return int(np.max(settings["GF"])) + 1, "its loadings"

    def arguments(self, data: Dataset, settings: Settings, options: Options) -> dict[str, Any]:
        return super().arguments(data, settings, options) | {"kappa": settings["kappa"] or None}

    def replication(self, estimate: Estimate) -> dict[str, Any]:
        return super().replication(estimate) | {"GF": tuple(estimate.fit.GF.tolist())}

    def effects(self, estimate: Estimate) -> Effects:
        fit, mask = estimate.fit, estimate.data.mask
        seen = np.stack([mask[fit.groups == g].any(0) for g in range(estimate.G)])
        basis = np.where(seen[..., None], fit.factors, np.nan)
        return Effects(np.zeros((1, 1)), basis, fit.loadings)

    def facts(self, estimate: Estimate) -> dict[str, Any]:
        counts, kappa = estimate.fit.GF, estimate.settings["kappa"]
        each = ", ".join(map(str, counts)) if np.ptp(counts) else f"{counts[0]} a group"
        penalty = {"SCAD kappa": kappa} if kappa else {}
        return {"Factors": each} | penalty | super().facts(estimate)

    def params(self, estimate: Estimate) -> dict[str, Any]:
        fit = estimate.fit
        group, factor = np.nonzero(np.arange(fit.loadings.shape[1]) < fit.GF[:, None])
        Lambda = fit.loadings.T[factor] * (fit.groups == group[:, None])
        return {"F": fit.factors[group, :, factor], "Lambda": Lambda}


@register
class SuJuMethod(ClassifierLassoMethod):
    name = "su_ju"
    title = "Classifier-Lasso with interactive effects (Su and Ju 2018)"
    family = "GroupedInteractiveFixedEffects"
    estimator = staticmethod(estimators.su_ju)
    defaults = Method.defaults | {"R": 1, "kappa": None}
    ranges = {"G": 1, "R": 1, "kappa": 0.0}

    def least_periods(self, data: Dataset, settings: Settings) -> tuple[int, str]:
        if settings["groups"] is not None:
            return settings["R"] + 1, "its loadings"
        return settings["R"] + len(data.terms), "its own loadings and slopes"

    def effects(self, estimate: Estimate) -> Effects:
        return Effects(np.zeros((1, 1)), estimate.fit.factors[None], estimate.fit.loadings)

    def facts(self, estimate: Estimate) -> dict[str, Any]:
        return {"Factors": estimate.settings["R"]} | super().facts(estimate)

    def params(self, estimate: Estimate) -> dict[str, Any]:
        fit = estimate.fit
        return {"b": fit.b.T, "factors": fit.factors.T, "lambdas": fit.loadings.T}
