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
from gpdm_jax.inference.quantile_covariance import QUANTILE_COV_TYPES, quantile_sandwich
from gpdm_jax.inference.quantile_selection import (
    SELECTORS,
    QuantileCandidate,
    lm_statistic,
    quantile_candidate,
    select_quantile_groups,
)
from gpdm_jax.inference.record import Term
from gpdm_jax.methods.cautions import Caution
from gpdm_jax.methods.description import FELL_BACK, Description, NewUnits
from gpdm_jax.methods.estimate import Estimate, Layout
from gpdm_jax.methods.labels import first_groups, unit_codes
from gpdm_jax.methods.method import SHORT_BUDGET, Estimator, register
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


class _QuantileDescription(Description):
    """Its effects vary by quantile, so they stand in ``params`` and not in ``effects``."""

    @property
    def layout(self) -> Layout:
        G, Q, K = self.fit.beta.shape
        g, k, q = np.indices((G, K, Q)).reshape(3, -1)
        terms, quantiles = np.array(self.data.terms, object), self.estimate.settings.quantiles
        entries = ((g * Q + q) * K + k)[:, None]
        labels = {"group": g, "term": terms[k], "quantile": quantiles[q]}
        return Layout(labels, entries, np.ones(entries.shape))

    def covariance(self) -> tuple[Covariance, list[Caution]]:
        if not self.fit.connected:
            check_connected(self.data, self.fit.intercept_groups)
        cov_type, units, lags, ways = self.errors
        errors = (cov_type, units if ways is None else ways, None, lags, self.data.times)
        cov, fell_back = run(quantile_sandwich, self.fit, self.estimate.panel, *errors)
        return cov, [FELL_BACK] if fell_back else []

    def path_errors(self) -> dict[str, np.ndarray]:
        return {}

    def predict(self, x: np.ndarray, unit: np.ndarray, t: np.ndarray, offset: Any = 0.0) -> Any:
        fit = self.fit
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
        return dict(zip(self.estimate.settings.quantiles.tolist(), values.T, strict=True))

    def costs(self, new: NewUnits) -> Any:
        y, x, t = new[:3]
        fit, seen = self.fit, ~np.isnan(y)
        costs = np.empty((len(y), len(fit.beta), len(fit.alpha)))
        for g, h in np.ndindex(costs.shape[1:]):
            resid = y[..., None] - x @ fit.beta[g].T - _time(fit, t) - fit.alpha[h]
            loss = np.sum(resid * (fit.quantiles - (resid < 0)), 2)
            costs[:, g, h] = np.where(seen.any(1), np.where(seen, loss, 0).sum(1), np.nan)
        return {"group": costs.min(2), "intercept_group": costs.min(1)}


@register
class GroupedQuantileMethod(Estimator[GroupedQuantileSettings]):
    name = "grouped_quantile"
    budget = SHORT_BUDGET
    step_cost = 1.5
    title = "Grouped quantile regression (Leng, Chen and Wang 2021)"
    family = "GroupedQuantile"
    estimator = staticmethod(estimators.grouped_quantile)
    schema = GroupedQuantileSettings
    ranges = {"G": 1, "H": 1}
    active = {"G": "active", "H": "active_intercepts"}
    criteria = SELECTORS
    criterion = "composite"
    cov_types = QUANTILE_COV_TYPES
    least_squares = False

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

    def arguments(self, data: Dataset, settings: Any, options: Options) -> dict[str, Any]:
        arguments = super().arguments(data, settings, options)
        return {name: value for name, value in arguments.items() if name != "kappa"}

    def trimmed(self, estimate: Estimate[GroupedQuantileSettings]) -> Any:
        return first_groups(super().trimmed(estimate), estimate.settings["H"], "intercept_groups")

    def score(self, estimate: Estimate[GroupedQuantileSettings]) -> Any:
        fit, settings = estimate.fit, estimate.settings
        candidate = quantile_candidate(fit, estimate.panel, settings["G"], settings["H"])
        return candidate, estimate.data, fit.groups, fit.intercept_groups

    def compare(self, tried: list[Any], scores: list[Any], criterion: str) -> tuple[dict, int]:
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

    def replication(self, estimate: Estimate[GroupedQuantileSettings]) -> dict[str, Any]:
        arguments, fit = super().replication(estimate), estimate.fit
        init = np.zeros_like(fit.groups) if estimate.known else fit.groups
        if estimate.settings.intercept_groups is None:
            init = init * len(fit.alpha) + fit.intercept_groups
        return arguments | {"search": dataclasses.replace(arguments["search"], init=init)}

    def replication_work(self, estimate: Estimate[GroupedQuantileSettings]) -> float:
        fit = estimate.fit
        return len(fit.alpha) * len(fit.quantiles) * super().replication_work(estimate)

    def describe(self, estimate: Estimate) -> Description:
        fit, settings = estimate.fit, estimate.settings
        given = "" if settings.intercept_groups is None else " (given)"
        facts = {"Intercept groups": f"{len(fit.alpha)}{given}", "Quantiles": len(fit.quantiles)}
        members = (np.flatnonzero(fit.intercept_groups == h) for h in range(len(fit.alpha)))
        params = {"h": dict(enumerate(units.tolist() for units in members)), "alpha": fit.alpha}
        params |= {"time_effects": fit.time_effects, "quantiles": fit.quantiles}
        terms = [Term.GROUP_INTERCEPTS, *self.additive_terms(settings)]
        record = _QuantileDescription.of(estimate, terms, facts=facts, params=params)
        return dataclasses.replace(record, link="quantile")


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
