"""Bai and grouped loadings in the table of methods."""

import dataclasses
from typing import Any, Self

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.checks import whole
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference import classification
from gpdm_jax.inference.criteria import CRITERIA, bai_ng, information_criteria, stacked
from gpdm_jax.inference.record import Term, effects_of
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.method import Estimator, register
from gpdm_jax.methods.options import flag
from gpdm_jax.methods.settings import (
    Grouped,
    Settings,
    count,
    flag_or_terms,
    one_of,
    settings_class,
    static,
    traced,
)


@settings_class
class BaiSettings(Settings):
    """See `estimators.bai`."""

    R: int = static(1, count)
    entity_effects: bool = static(False, flag)
    time_effects: bool = static(False, flag)
    bias_correction: str | None = static(None, one_of("analytical"))
    bias_lags: int = traced(0, count)

    def checked(self) -> Self:
        if self.bias_lags and self.bias_correction is None:
            raise InputError('bias_lags= goes with bias_correction="analytical".')
        return super().checked()


@settings_class
class GroupedLoadingsSettings(Grouped):
    """See `estimators.grouped_loadings`."""

    R: int = static(1, whole)
    heterogeneous_beta: bool | tuple[str, ...] = static(True, flag_or_terms)
    entity_effects: bool = static(False, flag)


@register
class BaiMethod(Estimator[BaiSettings]):
    name = "bai"
    title = "Interactive fixed effects (Bai 2009)"
    family = "InteractiveFixedEffects"
    estimator = staticmethod(estimators.bai)
    schema = BaiSettings
    ranges = {"R": 0}
    active = {"R": "active_factors"}
    criteria = ("bai_ng", "aic", "bic", "hqic")
    criterion = "bai_ng"
    grouped = False

    def unused(self) -> frozenset[str]:
        return frozenset(["min_group_size"])

    def least_periods(self, data: Dataset, settings: BaiSettings) -> tuple[int, str]:
        unit_effect = settings.entity_effects
        reason = f"R={settings['R']} factors" + " and a unit effect" * unit_effect
        return 1 + settings.R + unit_effect, reason

    def trimmed(self, estimate: Estimate[BaiSettings]) -> Any:
        return _first_factors(estimate.fit, estimate.settings.R)

    def replication(self, estimate: Estimate[BaiSettings]) -> dict[str, Any]:
        # With treated cells masked, a search costs many times the steps from the fit's own factors.
        start = {} if estimate.data.treated is None else {"start": estimate.fit}
        return super().replication(estimate) | start

    def compare(self, tried: list[Any], scores: list[Any], criterion: str) -> tuple[dict, int]:
        columns = {"ssr": [size.ssr for size in scores]}
        columns |= information_criteria(stacked(scores))
        columns["bai_ng"] = [bai_ng(size, s["R"]) for s, size in zip(tried, scores, strict=True)]
        return columns, int(np.argmin(columns[criterion]))

    def describe(self, estimate: Estimate) -> Description:
        fit, settings = estimate.fit, estimate.settings
        terms = ([Term.COMMON_FACTORS] if settings.R else []) + self.additive_terms(settings)
        params = _factor_params(estimate) | {"xi": fit.xi if settings.time_effects else None}
        effects = effects_of(fit, estimate.data.mask, terms, over_time=False)
        if settings.time_effects:
            effects = effects._replace(paths=fit.xi[None])
        record = Description.of(estimate, terms, effects, {"Factors": settings.R}, params)
        # The bias correction moves the slopes off the minimum, which is what criteria compare.
        return dataclasses.replace(record, size=record.size._replace(ssr=float(fit.objective)))


@register
class GroupedLoadingsMethod(Estimator[GroupedLoadingsSettings]):
    name = "grouped_loadings"
    title = "Grouped loadings (Gupta 2024)"
    family = "GroupedInteractiveFixedEffects"
    estimator = staticmethod(estimators.grouped_loadings)
    schema = GroupedLoadingsSettings
    step_cost = 2.5
    pads = True
    ranges = {"G": 1, "R": 1}
    active = {"G": "active", "R": "active_factors"}
    criteria = ("classification", *CRITERIA, "whitened")
    published = "classification"

    def resolved(self, data: Dataset, settings: GroupedLoadingsSettings) -> GroupedLoadingsSettings:
        settings = super().resolved(data, settings)
        G, R = (np.max(settings[name]) for name in "GR")
        most = min(G, data.shape[1] - settings.entity_effects)
        if most < R:
            raise InputError(
                f"R={R} is too many: with {G} groups and {data.shape[1]} periods, R={most} already"
                " leaves the group effects unrestricted. Use fewer factors."
            )
        return settings

    def trimmed(self, estimate: Estimate[GroupedLoadingsSettings]) -> Any:
        R = min(estimate.settings.R, estimate.settings.G or 1)
        return _first_factors(super().trimmed(estimate), R)

    def score(self, estimate: Estimate[GroupedLoadingsSettings]) -> Any:
        record = self.record(estimate)
        return record.size, classification.score_of(record)

    def compare(self, tried: list[Any], scores: list[Any], criterion: str) -> tuple[dict, int]:
        shared = "bic" if criterion == "classification" else criterion
        columns = super().compare(tried, [size for size, _ in scores], shared)[0]
        sizes, parts = stacked(scores)
        columns["classification"] = classification.criterion(parts, sizes)
        # More factors than groups repeat the fit with as many, which stands for them.
        ranks = [(s["G"], min(s["R"], s["G"])) for s in tried]
        pairs = [(s["G"], s["R"]) for s in tried]
        repeats = [rank != pair and rank in pairs for rank, pair in zip(ranks, pairs, strict=True)]
        return columns, int(np.argmin(np.where(repeats, np.inf, columns[criterion])))

    def describe(self, estimate: Estimate) -> Description:
        fit, settings = estimate.fit, estimate.settings
        terms = [Term.GROUP_LOADINGS, *self.additive_terms(settings)]
        params = _factor_params(estimate) | {"alpha": fit.alpha}
        return Description.of(estimate, terms, None, {"Factors": fit.factors.shape[1]}, params)


def _first_factors(fit: Any, R: int) -> Any:
    return dataclasses.replace(fit, factors=fit.factors[:, :R], loadings=fit.loadings[:, :R])


def _factor_params(estimate: Estimate) -> dict[str, Any]:
    fit = estimate.fit
    eta = fit.eta[:, None] if estimate.settings["entity_effects"] else None
    return {"factors": fit.factors.T, "lambdas": fit.loadings.T, "eta": eta}
