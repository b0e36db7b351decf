"""Ando–Bai and Su–Ju in the table of methods."""

from typing import Any, Self

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.checks import whole
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.estimators.factors.ando_bai import ALL_OR_NONE
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.record import Term
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.fixed_effects import ClassifierLassoMethod, penalty_facts
from gpdm_jax.methods.method import Estimator, register
from gpdm_jax.methods.options import Options, real
from gpdm_jax.methods.padding import Padding
from gpdm_jax.methods.parts import own_count
from gpdm_jax.methods.settings import Grouped, count, flag_or_terms, settings_class, static, traced


def _factor_counts(name: str, value: Any) -> int | tuple[int, ...]:
    return tuple(count(name, each) for each in value) if np.ndim(value) else count(name, value)


@settings_class
class AndoBaiSettings(Grouped):
    """See `estimators.ando_bai`."""

    heterogeneous_beta: bool | tuple[str, ...] = static(True, flag_or_terms)
    GF: int | tuple[int, ...] = static(1, _factor_counts)
    kappa: float | None = traced(None, real)
    gamma: float = traced(3.7, lambda name, value: real(name, value, 2, strict=True))

    def checked(self) -> Self:
        settings = super().checked()
        if isinstance(settings.GF, tuple) and settings.G not in (None, len(settings.GF)):
            raise InputError(
                f"GF lists {len(settings.GF)} groups' factors, but G is {settings.G}. Give one"
                " number for all groups, or a range to choose from."
            )
        return settings


@settings_class
class SuJuSettings(Grouped):
    """See `estimators.su_ju`."""

    R: int = static(1, whole)
    kappa: float | None = traced(None, real)
    heterogeneous_beta: bool | tuple[str, ...] = static(True, flag_or_terms)


@register
class AndoBaiMethod(Estimator[AndoBaiSettings]):
    name = "ando_bai"
    title = "Grouped factor structure (Ando and Bai 2016)"
    family = "GroupedInteractiveFixedEffects"
    estimator = staticmethod(estimators.ando_bai)
    schema = AndoBaiSettings
    step_cost = 2.0
    pads = True
    ranges = {"G": 1, "GF": 0, "kappa": 0.0}

    def candidates(self, name: str, value: Any) -> list[Any] | None:
        if name != "GF" or isinstance(value, range):
            return super().candidates(name, value)
        listed = isinstance(value, list | tuple | np.ndarray) and len(value) > 0
        return list(value) if listed and np.ndim(value[0]) == 1 else None

    def prepare(self, data: Dataset, settings: AndoBaiSettings) -> Dataset:
        data = super().prepare(data, settings)
        if settings.kappa and 0 < own_count(data, settings) < len(data.terms):
            raise InputError(ALL_OR_NONE)
        return data

    def least_periods(self, data: Dataset, settings: AndoBaiSettings) -> tuple[int, str]:
        return int(np.max(settings.GF)) + 1, "its loadings"

    def arguments(self, data: Dataset, settings: Any, options: Options) -> dict[str, Any]:
        return super().arguments(data, settings, options) | {"kappa": settings.kappa or None}

    def replication(self, estimate: Estimate[AndoBaiSettings]) -> dict[str, Any]:
        arguments = super().replication(estimate)
        uneven = isinstance(estimate.settings.GF, tuple)
        return arguments | {"GF": tuple(estimate.fit.GF.tolist())} if uneven else arguments

    def padding(self, data: Dataset, settings: AndoBaiSettings, options: Options) -> Padding:
        padding = super().padding(data, settings, options)
        return padding._replace(G=None) if isinstance(settings.GF, tuple) else padding

    def describe(self, estimate: Estimate) -> Description:
        fit, counts = estimate.fit, estimate.fit.GF
        facts = {
            "Factors": ", ".join(map(str, counts)) if np.ptp(counts) else f"{counts[0]} a group"
        }
        if estimate.settings.kappa:
            facts["SCAD kappa"] = estimate.settings.kappa
        group, factor = np.nonzero(np.arange(fit.loadings.shape[1]) < counts[:, None])
        Lambda = fit.loadings.T[factor] * (fit.groups == group[:, None])
        params = {"F": fit.factors[group, :, factor], "Lambda": Lambda}
        terms = [Term.GROUP_FACTORS] if counts.any() else []
        return Description.of(estimate, terms, facts=facts, params=params)


@register
class SuJuMethod(ClassifierLassoMethod[SuJuSettings]):
    name = "su_ju"
    title = "Classifier-Lasso with interactive effects (Su and Ju 2018)"
    family = "GroupedInteractiveFixedEffects"
    estimator = staticmethod(estimators.su_ju)
    schema = SuJuSettings
    step_cost = 1.5
    pads = True
    ranges = {"G": 1, "R": 1, "kappa": 0.0}

    def least_periods(self, data: Dataset, settings: SuJuSettings) -> tuple[int, str]:
        if settings.groups is not None:
            return settings.R + 1, "its loadings"
        return settings.R + own_count(data, settings), "its own loadings and slopes"

    def describe(self, estimate: Estimate) -> Description:
        fit = estimate.fit
        facts = {"Factors": estimate.settings.R} | penalty_facts(estimate)
        params = {"b": fit.b.T, "factors": fit.factors.T, "lambdas": fit.loadings.T}
        return Description.of(estimate, [Term.COMMON_FACTORS], facts=facts, params=params)
