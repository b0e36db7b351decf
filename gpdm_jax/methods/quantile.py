"""Grouped quantile regression in the table of methods."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.checks import whole
from gpdm_jax.data.connections import check_connected, check_varies_within
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.estimators.quantile.grouped_quantile import (
    DECILES,
    by_first_slope,
    check_quantiles,
)
from gpdm_jax.exceptions import GpdmWarning, InputError
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.inference.quantile_covariance import QUANTILE_COV_TYPES, quantile_covariance
from gpdm_jax.inference.quantile_selection import (
    SELECTORS,
    QuantileCandidate,
    lm_statistic,
    quantile_candidate,
    select_quantile_groups,
)
from gpdm_jax.methods.estimate import Effects, Errors, Estimate, Layout
from gpdm_jax.methods.labels import first_groups, unit_codes
from gpdm_jax.methods.method import Method, register
from gpdm_jax.methods.options import Options, flag, real
from gpdm_jax.methods.settings import Grouped, settings_class, static, traced
from gpdm_jax.runtime.compiled import run


@settings_class
class GroupedQuantileSettings(Grouped):
    """See `estimators.grouped_quantile`. ``kappa`` is the criteria's charge for a coefficient."""

    H: int | None = static(None, whole)
    quantiles: Any = traced(DECILES, lambda _, value: np.sort(check_quantiles(value)))
    time_effects: bool = static(True, flag)
    intercept_groups: np.ndarray | None = traced(None)
    kappa: float | None = traced(None, real)


@register
class GroupedQuantileMethod(Method[GroupedQuantileSettings]):
    name = "grouped_quantile"
    title = "Grouped quantile regression (Leng, Chen and Wang 2021)"
    family = "GroupedQuantile"
    estimator = staticmethod(estimators.grouped_quantile)
    schema = GroupedQuantileSettings
    limits = dict.fromkeys(
        ("partial", "common", "row_weights", "absorbed", "instruments"),
        "it is no least-squares model",
    )
    ranges = {"G": 1, "H": 1}
    active = {"G": "active", "H": "active_intercepts"}
    criteria = SELECTORS
    criterion = "composite"
    cov_types = QUANTILE_COV_TYPES
    least_squares = False

    def absorbs(self, settings: GroupedQuantileSettings) -> tuple[bool, bool]:
        return False, settings.time_effects

    def prepare(self, data: Dataset, settings: GroupedQuantileSettings) -> Dataset:
        N, _, K = data.shape
        if (settings.H or 1) > N:
            raise InputError(f"H={settings['H']} is more groups than the {N} units. Ask for fewer.")
        if K == 0 and (settings.G != 1 or settings.groups is not None):
            raise InputError("Slope groups need a regressor. Without one, set G=1.")
        # The model has intercepts of its own, whatever the formula says.
        data = super().prepare(dataclasses.replace(data, intercept=False), settings)
        check_varies_within(data, np.zeros(N, int))
        return data

    def resolved(self, data: Dataset, settings: GroupedQuantileSettings) -> GroupedQuantileSettings:
        settings, H = super().resolved(data, settings), settings.H
        if settings.intercept_groups is None:
            return settings | {"H": 1 if H is None else H}
        codes, labels = unit_codes(data, settings.intercept_groups, "intercept_groups")
        if H is not None and not np.array_equal(H, len(labels)):
            raise InputError(f"intercept_groups has {len(labels)} groups. Leave out H={H!r}.")
        check_varies_within(data, codes)
        if settings.time_effects:
            check_connected(data, codes)
        known = {"intercept_groups": codes, "intercept_group_labels": labels}
        return settings | known | {"H": len(labels)}

    def arguments(
        self, data: Dataset, settings: GroupedQuantileSettings, options: Options
    ) -> dict[str, Any]:
        arguments = super().arguments(data, settings, options)
        return {name: value for name, value in arguments.items() if name != "kappa"}

    def trimmed(self, estimate: Estimate[GroupedQuantileSettings]) -> Any:
        return first_groups(super().trimmed(estimate), estimate.settings["H"], "intercept_groups")

    def score(self, estimate: Estimate[GroupedQuantileSettings]) -> Any:
        fit, settings = estimate.fit, estimate.settings
        candidate = quantile_candidate(fit, estimate.panel, settings["G"], settings["H"])
        return candidate, estimate.data, fit.groups, fit.intercept_groups

    def compare(
        self, tried: list[GroupedQuantileSettings], scores: list[Any], criterion: str
    ) -> tuple[dict, int]:
        candidates, data = [score[0] for score in scores], scores[0][1]
        if not np.isclose(tried[0]["quantiles"], 0.5).any():
            candidates = _tested_at_the_median(scores, tried[0]["time_effects"])
        selection = select_quantile_groups(
            candidates, data.nobs, len(data.terms), kappa=tried[0]["kappa"]
        )
        if criterion not in selection.choices:
            raise InputError(
                'criterion="lm" needs a regressor that varies within units. Use "composite".'
            )
        columns = {
            "objective": [candidate.loss.sum() for candidate in candidates],
            "composite": selection.composite,
            "weighted": selection.weighted,
            "quantile_votes": np.bincount(selection.by_quantile.argmin(0), minlength=len(tried)),
            "lm": [candidate.lm for candidate in candidates],
            "lm_p_value": selection.p_values,
            "chosen_by": [
                ", ".join(name for name, at in selection.choices.items() if at == row)
                for row in range(len(tried))
            ],
        }
        return columns, selection.choices[criterion]

    def in_order(self, estimate: Estimate[GroupedQuantileSettings]) -> Any:
        return run(by_first_slope, estimate.fit, np.ones(estimate.G, bool))

    def covariance(self, estimate: Estimate[GroupedQuantileSettings], errors: Errors) -> Covariance:
        fit = estimate.fit
        if not fit.connected:
            check_connected(estimate.data, fit.intercept_groups)
        cov_type = "iid" if errors.cov_type == "unadjusted" else errors.cov_type
        clusters = errors.clusters if errors.ways is None else errors.ways
        kernel = {"lags": errors.bandwidth, "times": estimate.data.times}
        return run(quantile_covariance, fit, estimate.panel, cov_type, clusters=clusters, **kernel)

    def replication(self, estimate: Estimate[GroupedQuantileSettings]) -> dict[str, Any]:
        arguments, fit = super().replication(estimate), estimate.fit
        init = np.zeros_like(fit.groups) if estimate.known else fit.groups
        if estimate.settings.intercept_groups is None:
            init = init * len(fit.alpha) + fit.intercept_groups
        return arguments | {"search": dataclasses.replace(arguments["search"], init=init)}

    def replication_work(self, estimate: Estimate[GroupedQuantileSettings]) -> float:
        fit = estimate.fit
        return 10 * len(fit.alpha) * len(fit.quantiles) * super().replication_work(estimate)

    def effect_names(self, estimate: Estimate[GroupedQuantileSettings]) -> list[str]:
        return ["group intercepts"] + ["time"] * estimate.settings.time_effects

    def layout(self, estimate: Estimate[GroupedQuantileSettings]) -> Layout:
        G, Q, K = estimate.fit.beta.shape
        g, k, q = np.indices((G, K, Q)).reshape(3, -1)
        terms, quantiles = np.array(estimate.data.terms, object), estimate.settings.quantiles
        entries = ((g * Q + q) * K + k)[:, None]
        labels = {"group": g, "term": terms[k], "quantile": quantiles[q]}
        return Layout(labels, entries, np.ones(entries.shape))

    def effects(self, estimate: Estimate[GroupedQuantileSettings]) -> Effects:
        raise InputError(
            'The effects of grouped_quantile vary by quantile. They are in params["alpha"] and'
            ' params["time_effects"], and bootstrap() gives their errors.'
        )

    def predict(
        self,
        estimate: Estimate[GroupedQuantileSettings],
        x: np.ndarray,
        unit: np.ndarray,
        t: np.ndarray,
    ) -> Any:
        fit = estimate.fit
        values = np.einsum("nk,nqk->nq", x, fit.beta[fit.groups[unit]]) + _time(fit, t)
        values += fit.alpha[fit.intercept_groups[unit]]
        # Neighbouring quantiles often pass through the same cell, and then differ by rounding.
        slack = np.sqrt(np.finfo(fit.beta.dtype).eps) * fit.objective
        slack = slack + 1e-14 * np.abs(values[:, 1:])
        if crossed := int((np.diff(values) < -slack).any(1).sum()):
            warnings.warn(
                f"The predicted quantiles cross in {crossed} of {len(x)} rows. Sorting each row"
                " (numpy.sort(predicted, axis=1)) puts them in order.",
                GpdmWarning,
                stacklevel=4,
            )
        return dict(zip(estimate.settings.quantiles.tolist(), values.T, strict=True))

    def costs(
        self,
        estimate: Estimate[GroupedQuantileSettings],
        y: np.ndarray,
        x: np.ndarray,
        t: np.ndarray,
    ) -> Any:
        fit, seen = estimate.fit, ~np.isnan(y)
        costs = np.empty((len(y), len(fit.beta), len(fit.alpha)))
        for g, h in np.ndindex(costs.shape[1:]):
            resid = y[..., None] - x @ fit.beta[g].T - _time(fit, t) - fit.alpha[h]
            loss = np.sum(resid * (fit.quantiles - (resid < 0)), 2)
            costs[:, g, h] = np.where(seen.any(1), np.where(seen, loss, 0).sum(1), np.nan)
        return {"group": costs.min(2), "intercept_group": costs.min(1)}

    def log_odds_scale(self, estimate: Estimate[GroupedQuantileSettings]) -> float:
        # Under normal errors, a margin in check loss over the mean check loss is the log odds.
        return float(estimate.fit.objective)

    def facts(self, estimate: Estimate[GroupedQuantileSettings]) -> dict[str, Any]:
        given = "" if estimate.settings.intercept_groups is None else " (given)"
        return {
            "Intercept groups": f"{len(estimate.fit.alpha)}{given}",
            "Quantiles": len(estimate.fit.quantiles),
        } | super().facts(estimate)

    def params(self, estimate: Estimate[GroupedQuantileSettings]) -> dict[str, Any]:
        fit = estimate.fit
        members = {h: np.flatnonzero(fit.intercept_groups == h) for h in range(len(fit.alpha))}
        return {
            "h": {h: units.tolist() for h, units in members.items()},
            "alpha": fit.alpha,
            "time_effects": fit.time_effects,
            "quantiles": fit.quantiles,
        }


def _tested_at_the_median(scores: list[Any], time_effects: bool) -> list[QuantileCandidate]:
    """The candidates with LM statistics, from median regressions on their groups."""
    panel, tested = scores[0][1].panel(), []
    # With room for the largest candidate, one compiled program serves them all.
    room = np.max([candidate[:2] for candidate, *_ in scores], 0).tolist()
    for candidate, _, g, h in scores:
        known = {"groups": g, "intercept_groups": h, "time_effects": time_effects}
        median = run(estimators.grouped_quantile, panel, *room, quantiles=0.5, **known)
        tested.append(candidate._replace(lm=lm_statistic(median.resid, panel)))
    return tested


def _time(fit: Any, t: np.ndarray) -> Any:
    """The time effects (n, Q) at positions of periods; NaN in a new period."""
    if fit.time_effects is None:
        return 0
    return np.where(t[:, None] < 0, np.nan, fit.time_effects.T[t])
