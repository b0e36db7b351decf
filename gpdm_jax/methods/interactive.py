"""Bai and grouped loadings in the table of methods."""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.checks import whole
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.criteria import CRITERIA, bai_ng, criteria, label_entropy
from gpdm_jax.inference.record import Effects, Term
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate, additive_effects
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

    def compare(self, tried: list[Any], scores: list[Any], criterion: str) -> tuple[dict, int]:
        columns = {"ssr": [size.ssr for size in scores]}
        columns |= {name: v for name, v in criteria(scores).items() if name in self.criteria}
        columns["bai_ng"] = [bai_ng(size, s["R"]) for s, size in zip(tried, scores, strict=True)]
        return columns, int(np.argmin(columns[criterion]))

    def describe(self, estimate: Estimate) -> Description:
        fit, settings = estimate.fit, estimate.settings
        # Without factors a unit's part is the same in every period, unseen ones included.
        basis = fit.factors if settings.R else np.zeros((1, 0))
        loadings = fit.loadings
        if settings.entity_effects:
            basis = np.c_[basis, np.ones(len(basis))]
            loadings = np.c_[loadings, fit.eta]
        paths = fit.xi[None] if settings.time_effects else np.zeros((1, 1))
        terms = ([Term.COMMON_FACTORS] if settings.R else []) + self.additive_terms(settings)
        params = _factor_params(estimate) | {"xi": fit.xi if settings.time_effects else None}
        effects = Effects(paths, basis[None], loadings)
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
    step_cost = 3.0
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
        return super().score(estimate), label_entropy(estimate.fit.groups)

    def compare(self, tried: list[Any], scores: list[Any], criterion: str) -> tuple[dict, int]:
        sizes = [size for size, _ in scores]
        shared = "bic" if criterion == "classification" else criterion
        columns = super().compare(tried, sizes, shared)[0]
        # A further group costs only R parameters, but splitting noise gains in proportion to N.
        # So the labels pay too: 2 as in their likelihood, and ln T more as true gains grow with T.
        columns["classification"] = [
            bic + (2 + math.log(size.T)) * entropy
            for bic, (size, entropy) in zip(columns["bic"], scores, strict=True)
        ]
        # More factors than groups repeat the fit with as many, which stands for them.
        ranks = [(s["G"], min(s["R"], s["G"])) for s in tried]
        pairs = [(s["G"], s["R"]) for s in tried]
        repeats = [rank != pair and rank in pairs for rank, pair in zip(ranks, pairs, strict=True)]
        return columns, int(np.argmin(np.where(repeats, np.inf, columns[criterion])))

    def describe(self, estimate: Estimate) -> Description:
        fit, settings = estimate.fit, estimate.settings
        # The factors carry a group's path into periods in which only other groups are seen.
        eta = fit.eta if settings.entity_effects else None
        effects = additive_effects(len(fit.groups), fit.alpha, eta)
        terms = [Term.GROUP_LOADINGS, *self.additive_terms(settings)]
        params = _factor_params(estimate) | {"alpha": fit.alpha}
        return Description.of(estimate, terms, effects, {"Factors": fit.factors.shape[1]}, params)


def _first_factors(fit: Any, R: int) -> Any:
    return dataclasses.replace(fit, factors=fit.factors[:, :R], loadings=fit.loadings[:, :R])


def _factor_params(estimate: Estimate) -> dict[str, Any]:
    fit = estimate.fit
    eta = fit.eta[:, None] if estimate.settings["entity_effects"] else None
    return {"factors": fit.factors.T, "lambdas": fit.loadings.T, "eta": eta}
