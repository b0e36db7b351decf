"""Bai and grouped loadings in the table of methods, and the class of the first."""

import dataclasses
import math
from typing import Any

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.checks import whole
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.inference.criteria import CRITERIA, bai_ng, criteria, label_entropy
from gpdm_jax.methods.estimate import Effects, Errors, Estimate, Settings
from gpdm_jax.methods.method import Method, register


@register
class BaiMethod(Method):
    name = "bai"
    title = "Interactive fixed effects (Bai 2009)"
    family = "InteractiveFixedEffects"
    estimator = staticmethod(estimators.bai)
    defaults = {
        "R": 1,
        "entity_effects": False,
        "time_effects": False,
        "bias_correction": None,
        "bias_lags": 0,
    }
    ranges = {"R": 0}
    active = {"R": "active_factors"}
    criteria = ("bai_ng", "aic", "bic", "hqic")
    criterion = "bai_ng"
    grouped = False

    def checked(self, settings: Settings) -> Settings:
        lags = whole("bias_lags", settings["bias_lags"], 0)
        if settings["bias_correction"] is not None:
            check_choice("bias_correction", settings["bias_correction"], ("analytical",))
        elif lags:
            raise InputError('bias_lags= goes with bias_correction="analytical".')
        return super().checked(settings) | {"R": whole("R", settings["R"], 0), "bias_lags": lags}

    def absorbs(self, settings: Settings) -> tuple[bool, bool]:
        return settings["entity_effects"], settings["time_effects"]

    def least_periods(self, data: Dataset, settings: Settings) -> tuple[int, str]:
        unit_effect = settings["entity_effects"]
        reason = f"R={settings['R']} factors" + " and a unit effect" * unit_effect
        return 1 + settings["R"] + unit_effect, reason

    def trimmed(self, estimate: Estimate) -> Any:
        return _first_factors(estimate.fit, estimate.settings["R"])

    def score(self, estimate: Estimate) -> Any:
        # The bias correction moves the slopes off the minimum, which is what criteria compare.
        return super().score(estimate)._replace(ssr=float(estimate.fit.objective))

    def compare(self, tried: list[Settings], scores: list[Any], criterion: str) -> tuple[dict, int]:
        columns = {"ssr": [size.ssr for size in scores]}
        columns |= {name: v for name, v in criteria(scores).items() if name in self.criteria}
        columns["bai_ng"] = [bai_ng(size, s["R"]) for s, size in zip(tried, scores, strict=True)]
        return columns, int(np.argmin(columns[criterion]))

    def effects(self, estimate: Estimate) -> Effects:
        fit = estimate.fit
        basis, loadings = fit.factors, fit.loadings
        if not basis.size:
            # Without factors a unit's part is the same in every period, unseen ones included.
            basis = np.zeros((1, 0))
        if estimate.settings["entity_effects"]:
            basis, loadings = np.c_[basis, np.ones(len(basis))], np.c_[loadings, fit.eta]
        paths = fit.xi[None] if estimate.settings["time_effects"] else np.zeros((1, 1))
        return Effects(paths, basis[None], loadings)

    def effect_errors(self, estimate: Estimate, errors: Errors, cov: Covariance) -> dict[str, Any]:
        # The shared formula for unit effects leaves out the factors' errors.
        return {}

    def facts(self, estimate: Estimate) -> dict[str, Any]:
        settings = estimate.settings
        effects = [n for n, on in zip(("unit", "time"), self.absorbs(settings), strict=True) if on]
        additive = " and ".join(effects) or "none"
        return {"Factors": settings["R"], "Additive effects": additive} | super().facts(estimate)

    def params(self, estimate: Estimate) -> dict[str, Any]:
        xi = estimate.fit.xi if estimate.settings["time_effects"] else None
        return _factor_params(estimate) | {"xi": xi}


@register
class GroupedLoadingsMethod(Method):
    name = "grouped_loadings"
    title = "Grouped loadings (Gupta 2024)"
    family = "GroupedInteractiveFixedEffects"
    estimator = staticmethod(estimators.grouped_loadings)
    defaults = Method.defaults | {
        "R": 1,
        "heterogeneous_beta": True,
        "entity_effects": False,
    }
    ranges = {"G": 1, "R": 1}
    active = {"G": "active", "R": "active_factors"}
    criteria = ("classification", *CRITERIA)
    criterion = "classification"

    def checked(self, settings: Settings) -> Settings:
        return super().checked(settings) | {"R": whole("R", settings["R"])}

    def resolved(self, data: Dataset, settings: Settings) -> Settings:
        settings = super().resolved(data, settings)
        G, R = np.max(settings["G"]), np.max(settings["R"])
        most = min(G, data.shape[1] - settings["entity_effects"])
        if most < R:
            raise InputError(
                f"R={R} is too many: with {G} groups and {data.shape[1]} periods, R={most} already"
                " leaves the group effects unrestricted. Use fewer factors."
            )
        return settings

    def trimmed(self, estimate: Estimate) -> Any:
        R = min(estimate.settings["R"], estimate.settings["G"])
        return _first_factors(super().trimmed(estimate), R)

    def score(self, estimate: Estimate) -> Any:
        return super().score(estimate), label_entropy(estimate.fit.groups)

    def compare(self, tried: list[Settings], scores: list[Any], criterion: str) -> tuple[dict, int]:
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

    def effects(self, estimate: Estimate) -> Effects:
        # The factors carry a group's path into periods in which only other groups are seen.
        return super().effects(estimate)._replace(paths=estimate.fit.alpha)

    def facts(self, estimate: Estimate) -> dict[str, Any]:
        return {"Factors": estimate.fit.factors.shape[1]} | super().facts(estimate)

    def params(self, estimate: Estimate) -> dict[str, Any]:
        return _factor_params(estimate) | {"alpha": estimate.fit.alpha}


def _first_factors(fit: Any, R: int) -> Any:
    return dataclasses.replace(fit, factors=fit.factors[:, :R], loadings=fit.loadings[:, :R])


def _factor_params(estimate: Estimate) -> dict[str, Any]:
    fit = estimate.fit
    eta = fit.eta[:, None] if estimate.settings["entity_effects"] else None
    return {"factors": fit.factors.T, "lambdas": fit.loadings.T, "eta": eta}
