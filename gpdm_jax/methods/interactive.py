"""Bai and grouped loadings in the table of methods."""

import dataclasses
import math
from typing import Any

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.checks import whole
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.inference.criteria import CRITERIA, bai_ng, criteria, label_entropy
from gpdm_jax.methods.estimate import Effects, Errors, Estimate
from gpdm_jax.methods.factors import FACTOR_LIMITS, FACTOR_PARTS
from gpdm_jax.methods.method import Method, register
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


@settings_class
class GroupedLoadingsSettings(Grouped):
    """See `estimators.grouped_loadings`."""

    R: int = static(1, whole)
    heterogeneous_beta: bool | tuple[str, ...] = static(True, flag_or_terms)
    entity_effects: bool = static(False, flag)


@register
class BaiMethod(Method[BaiSettings]):
    name = "bai"
    title = "Interactive fixed effects (Bai 2009)"
    family = "InteractiveFixedEffects"
    estimator = staticmethod(estimators.bai)
    schema = BaiSettings
    clear_cov_type = "cr2"
    parts, limits = frozenset(["row_weights"]), FACTOR_LIMITS
    ranges = {"R": 0}
    active = {"R": "active_factors"}
    criteria = ("bai_ng", "aic", "bic", "hqic")
    criterion = "bai_ng"
    grouped = False

    def checked(self, settings: BaiSettings) -> BaiSettings:
        settings = super().checked(settings)
        if settings.bias_lags and settings.bias_correction is None:
            raise InputError('bias_lags= goes with bias_correction="analytical".')
        return settings

    def unused(self) -> frozenset[str]:
        return frozenset(["min_group_size"])

    def absorbs(self, settings: BaiSettings) -> tuple[bool, bool]:
        return settings.entity_effects, settings.time_effects

    def least_periods(self, data: Dataset, settings: BaiSettings) -> tuple[int, str]:
        unit_effect = settings.entity_effects
        reason = f"R={settings['R']} factors" + " and a unit effect" * unit_effect
        return 1 + settings.R + unit_effect, reason

    def trimmed(self, estimate: Estimate[BaiSettings]) -> Any:
        return _first_factors(estimate.fit, estimate.settings.R)

    def score(self, estimate: Estimate[BaiSettings]) -> Any:
        # The bias correction moves the slopes off the minimum, which is what criteria compare.
        return super().score(estimate)._replace(ssr=float(estimate.fit.objective))

    def compare(
        self, tried: list[BaiSettings], scores: list[Any], criterion: str
    ) -> tuple[dict, int]:
        columns = {"ssr": [size.ssr for size in scores]}
        columns |= {name: v for name, v in criteria(scores).items() if name in self.criteria}
        columns["bai_ng"] = [bai_ng(size, s["R"]) for s, size in zip(tried, scores, strict=True)]
        return columns, int(np.argmin(columns[criterion]))

    def effects(self, estimate: Estimate[BaiSettings]) -> Effects:
        fit = estimate.fit
        basis, loadings = fit.factors, fit.loadings
        if not basis.size:
            # Without factors a unit's part is the same in every period, unseen ones included.
            basis = np.zeros((1, 0))
        if estimate.settings.entity_effects:
            basis, loadings = np.c_[basis, np.ones(len(basis))], np.c_[loadings, fit.eta]
        paths = fit.xi[None] if estimate.settings.time_effects else np.zeros((1, 1))
        return Effects(paths, basis[None], loadings)

    def effect_errors(
        self, estimate: Estimate[BaiSettings], errors: Errors, cov: Covariance
    ) -> dict[str, Any]:
        # The shared formula for unit effects leaves out the factors' errors.
        return {}

    def facts(self, estimate: Estimate[BaiSettings]) -> dict[str, Any]:
        return {"Factors": estimate.settings.R} | super().facts(estimate)

    def effect_names(self, estimate: Estimate[BaiSettings]) -> list[str]:
        return ["common factors"] * bool(estimate.settings.R) + super().effect_names(estimate)

    def params(self, estimate: Estimate[BaiSettings]) -> dict[str, Any]:
        xi = estimate.fit.xi if estimate.settings.time_effects else None
        return _factor_params(estimate) | {"xi": xi}


@register
class GroupedLoadingsMethod(Method[GroupedLoadingsSettings]):
    name = "grouped_loadings"
    title = "Grouped loadings (Gupta 2024)"
    family = "GroupedInteractiveFixedEffects"
    estimator = staticmethod(estimators.grouped_loadings)
    schema = GroupedLoadingsSettings
    clear_cov_type = "cr2"
    parts, limits = FACTOR_PARTS, FACTOR_LIMITS
    step_cost, pads = 3.0, True
    ranges = {"G": 1, "R": 1}
    active = {"G": "active", "R": "active_factors"}
    criteria = ("classification", *CRITERIA, "whitened")
    criterion, published = "whitened", "classification"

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

    def compare(
        self, tried: list[GroupedLoadingsSettings], scores: list[Any], criterion: str
    ) -> tuple[dict, int]:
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

    def effects(self, estimate: Estimate[GroupedLoadingsSettings]) -> Effects:
        # The factors carry a group's path into periods in which only other groups are seen.
        return super().effects(estimate)._replace(paths=estimate.fit.alpha)

    def effect_names(self, estimate: Estimate[GroupedLoadingsSettings]) -> list[str]:
        return ["group loadings", *super().effect_names(estimate)]

    def facts(self, estimate: Estimate[GroupedLoadingsSettings]) -> dict[str, Any]:
        return {"Factors": estimate.fit.factors.shape[1]} | super().facts(estimate)

    def params(self, estimate: Estimate[GroupedLoadingsSettings]) -> dict[str, Any]:
        return _factor_params(estimate) | {"alpha": estimate.fit.alpha}


def _first_factors(fit: Any, R: int) -> Any:
    return dataclasses.replace(fit, factors=fit.factors[:, :R], loadings=fit.loadings[:, :R])


def _factor_params(estimate: Estimate) -> dict[str, Any]:
    fit = estimate.fit
    eta = fit.eta[:, None] if estimate.settings["entity_effects"] else None
    return {"factors": fit.factors.T, "lambdas": fit.loadings.T, "eta": eta}
