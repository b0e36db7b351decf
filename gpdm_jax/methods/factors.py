"""Ando–Bai and Su–Ju in the table of methods."""

from typing import Any

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.checks import whole
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError
from gpdm_jax.methods.estimate import Effects, Estimate
from gpdm_jax.methods.fixed_effects import ClassifierLassoMethod
from gpdm_jax.methods.method import Method, register
from gpdm_jax.methods.options import Options, real
from gpdm_jax.methods.padding import Padding
from gpdm_jax.methods.parts import own_count
from gpdm_jax.methods.settings import Grouped, count, flag_or_terms, settings_class, static, traced

FACTOR_PARTS = frozenset(("partial", "row_weights"))
FACTOR_LIMITS = {
    "absorbed": "its factors take the place of such effects",
    "instruments": "its factors are estimated by least squares",
}


def _factor_counts(name: str, value: Any) -> int | tuple[int, ...]:
    return tuple(count(name, each) for each in value) if np.ndim(value) else count(name, value)


@settings_class
class AndoBaiSettings(Grouped):
    """See `estimators.ando_bai`."""

    heterogeneous_beta: bool | tuple[str, ...] = static(True, flag_or_terms)
    GF: int | tuple[int, ...] = static(1, _factor_counts)
    kappa: float | None = traced(None, real)
    gamma: float = traced(3.7, lambda name, value: real(name, value, 2, strict=True))


@settings_class
class SuJuSettings(Grouped):
    """See `estimators.su_ju`."""

    R: int = static(1, whole)
    kappa: float | None = traced(None, real)
    heterogeneous_beta: bool | tuple[str, ...] = static(True, flag_or_terms)


@register
class AndoBaiMethod(Method[AndoBaiSettings]):
    name = "ando_bai"
    title = "Grouped factor structure (Ando and Bai 2016)"
    family = "GroupedInteractiveFixedEffects"
    estimator = staticmethod(estimators.ando_bai)
    schema = AndoBaiSettings
    criterion = "whitened"
    clear_cov_type = "cr2"
    parts, limits = FACTOR_PARTS, FACTOR_LIMITS
    step_cost, pads = 5.0, True
    ranges = {"G": 1, "GF": 0, "kappa": 0.0}

    def candidates(self, name: str, value: Any) -> list[Any] | None:
        if name != "GF" or isinstance(value, range):
            return super().candidates(name, value)
        listed = isinstance(value, list | tuple | np.ndarray) and len(value) > 0
        return list(value) if listed and np.ndim(value[0]) == 1 else None

    def checked(self, settings: AndoBaiSettings) -> AndoBaiSettings:
        settings = super().checked(settings)
        if isinstance(settings.GF, tuple) and settings.G not in (None, len(settings.GF)):
            raise InputError(
                f"GF lists {len(settings.GF)} groups' factors, but G is {settings.G}. Give one"
                " number for all groups, or a range to choose from."
            )
        return settings

    def least_periods(self, data: Dataset, settings: AndoBaiSettings) -> tuple[int, str]:
        return int(np.max(settings.GF)) + 1, "its loadings"

    def arguments(
        self, data: Dataset, settings: AndoBaiSettings, options: Options
    ) -> dict[str, Any]:
        return super().arguments(data, settings, options) | {"kappa": settings.kappa or None}

    def replication(self, estimate: Estimate[AndoBaiSettings]) -> dict[str, Any]:
        arguments = super().replication(estimate)
        uneven = isinstance(estimate.settings.GF, tuple)
        return arguments | {"GF": tuple(estimate.fit.GF.tolist())} if uneven else arguments

    def padding(self, data: Dataset, settings: AndoBaiSettings, options: Options) -> Padding:
        padding = super().padding(data, settings, options)
        return padding._replace(G=None) if isinstance(settings.GF, tuple) else padding

    def effects(self, estimate: Estimate[AndoBaiSettings]) -> Effects:
        fit, mask = estimate.fit, estimate.data.mask
        seen = np.stack([mask[fit.groups == g].any(0) for g in range(estimate.G)])
        basis = np.where(seen[..., None], fit.factors, np.nan)
        return Effects(np.zeros((1, 1)), basis, fit.loadings)

    def effect_names(self, estimate: Estimate[AndoBaiSettings]) -> list[str]:
        return ["group factors"] * int(estimate.fit.GF.any())

    def facts(self, estimate: Estimate[AndoBaiSettings]) -> dict[str, Any]:
        counts, kappa = estimate.fit.GF, estimate.settings.kappa
        each = ", ".join(map(str, counts)) if np.ptp(counts) else f"{counts[0]} a group"
        penalty = {"SCAD kappa": kappa} if kappa else {}
        return {"Factors": each} | penalty | super().facts(estimate)

    def params(self, estimate: Estimate[AndoBaiSettings]) -> dict[str, Any]:
        fit = estimate.fit
        group, factor = np.nonzero(np.arange(fit.loadings.shape[1]) < fit.GF[:, None])
        Lambda = fit.loadings.T[factor] * (fit.groups == group[:, None])
        return {"F": fit.factors[group, :, factor], "Lambda": Lambda}


@register
class SuJuMethod(ClassifierLassoMethod[SuJuSettings]):
    name = "su_ju"
    title = "Classifier-Lasso with interactive effects (Su and Ju 2018)"
    family = "GroupedInteractiveFixedEffects"
    estimator = staticmethod(estimators.su_ju)
    schema = SuJuSettings
    parts, limits = FACTOR_PARTS, FACTOR_LIMITS | dict(ClassifierLassoMethod.limits)
    step_cost, pads = 3.0, True
    ranges = {"G": 1, "R": 1, "kappa": 0.0}

    def least_periods(self, data: Dataset, settings: SuJuSettings) -> tuple[int, str]:
        if settings.groups is not None:
            return settings.R + 1, "its loadings"
        return settings.R + own_count(data, settings), "its own loadings and slopes"

    def effects(self, estimate: Estimate[SuJuSettings]) -> Effects:
        return Effects(np.zeros((1, 1)), estimate.fit.factors[None], estimate.fit.loadings)

    def effect_names(self, estimate: Estimate[SuJuSettings]) -> list[str]:
        return ["common factors"]

    def facts(self, estimate: Estimate[SuJuSettings]) -> dict[str, Any]:
        return {"Factors": estimate.settings.R} | super().facts(estimate)

    def params(self, estimate: Estimate[SuJuSettings]) -> dict[str, Any]:
        fit = estimate.fit
        return {"b": fit.b.T, "factors": fit.factors.T, "lambdas": fit.loadings.T}
