"""The two fused lassos in the table of methods."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax import estimators
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.data.instruments import check_instruments, instrumented_differences
from gpdm_jax.estimators.fused.fuse_time import FuseTimeFit, by_level, check_splines
from gpdm_jax.estimators.fused.pagfl import GROUP_PATHS
from gpdm_jax.estimators.fused.splines import usual_knots
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.record import Term
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate, Layout
from gpdm_jax.methods.method import SHORT_BUDGET, register
from gpdm_jax.methods.options import flag
from gpdm_jax.methods.parts import time_effects_of
from gpdm_jax.methods.penalty_path import (
    FusedDescription,
    FusedMethod,
    FusedSettings,
    iterations,
    path_facts,
    path_params,
    refuse_short,
)
from gpdm_jax.methods.settings import flag_or_terms, one_of, settings_class, static, traced
from gpdm_jax.runtime.compiled import run

# Splines that must shrink leave so many periods for each coefficient, if straight lines do. With
# fewer, the fits to single units that give the adaptive weights are mostly noise.
PERIODS_PER_COEFFICIENT = 2


def _common_path(name: str, value: Any) -> bool:
    if time_effects_of(name, value) == "group":
        raise InputError(GROUP_PATHS)
    return bool(value)


@settings_class
class PagflSettings(FusedSettings):
    """See `estimators.pagfl`."""

    bias_correction: str | None = static(None, one_of("jackknife"))
    heterogeneous_beta: bool | tuple[str, ...] = static(True, flag_or_terms)
    time_effects: bool = static(False, _common_path)


@settings_class
class FuseTimeSettings(FusedSettings):
    """See `estimators.fuse_time`."""

    max_iter: int = traced(50_000, iterations)
    d: int = static(3)
    M: int | None = static(None)
    intercept: bool | None = static(None, flag)
    const_coef: Any = static(None)


@register
class PagflMethod(FusedMethod[PagflSettings]):
    name = "pagfl"
    title = "Pairwise adaptive group fused lasso (Mehrabani 2023)"
    family = "PAGFL"
    estimator = staticmethod(estimators.pagfl)
    schema = PagflSettings
    criteria = ("mehrabani", "whitened")
    criterion = "mehrabani"

    def prepare(self, data: Dataset, settings: PagflSettings) -> Dataset:
        K = len(data.terms)
        if K == 0:
            raise InputError("PAGFL groups units by slopes. Add a regressor, or use FuseTime.")
        data = super().prepare(data, settings)
        check_instruments(data, self.absorbs(settings))
        if data.instruments is not None and settings.groups is None:
            short = instrumented_differences(data).sum(1) < K
            refuse_short(data, short, f"{K} first differences with instruments")
        return data

    def describe(self, estimate: Estimate) -> Description:
        terms = self.additive_terms(estimate.settings)
        return FusedDescription.of(
            estimate, terms, facts=path_facts(estimate), params=path_params(estimate.fit)
        )


class _PathLayout(Layout):
    """Rows whose weights leave out the splines that a group's span does not determine.

    Those coefficients are zero in the fit, but need not be in a replication with a longer span.
    """

    loadings: np.ndarray

    def of(self, beta: np.ndarray) -> np.ndarray:
        values = beta[..., self.entries]
        return np.sum(
            np.where(self.weights != 0, values, np.nan_to_num(values)) * self.loadings, -1
        )


class _SplineDescription(FusedDescription):
    @cached_property
    def layout(self) -> Layout:
        data, fit = self.data, self.fit
        first = int(fit.intercept)
        shown = ~np.isnan(fit.paths)
        constant = np.isin(np.arange(shown.shape[2]) - first, self.estimate.settings.const_coef)
        shown[..., constant] &= shown[..., constant].cumsum(1) == 1
        g, c, t = np.nonzero(shown.transpose(0, 2, 1))
        time = pd.Series(data.periods[t])
        if constant.any():
            time = (time.astype("Int64") if time.dtype.kind in "iu" else time).mask(constant[c])
        terms = np.array(["Intercept"] * first + list(data.terms), object)
        labels = {"group": g, "term": terms[c], "time": time}
        P, loadings = fit.beta.shape[1], fit.loadings[g, t, c]
        layout = _PathLayout(labels, g[:, None] * P + np.arange(P), loadings * fit.identified[g])
        layout.loadings = loadings
        return layout

    @property
    def path_name(self) -> str:
        return "alpha"

    def path_errors(self) -> dict[str, np.ndarray]:
        known = (self.cov.dof > 0).any(1)[:, None, None]
        errors = run(FuseTimeFit.path_errors, self.fit, self.cov.blocks)
        return self.fit.named(np.where(known, errors, np.nan))

    def traces(self) -> dict[str, np.ndarray]:
        b = self.fit.path.b
        # Spline coefficients are many and say little singly, so two directions stand for them.
        chosen = self.fit.b if self.G > 1 else b[0]
        directions = np.linalg.svd(chosen - chosen.mean(0), full_matrices=False)[2][:2]
        return {f"Principal component {k + 1}": b @ v for k, v in enumerate(directions)}


def _most_splines(data: Dataset, settings: FuseTimeSettings, varying: int, usual: int) -> int:
    """The d + M that the data can bear when so many terms vary: the ``usual`` one, or less."""
    if settings.groups is not None:
        return max(1, min(usual, len(data.periods) - 1))
    K, periods = len(data.terms), int(data.mask.sum(1).min())
    if K + usual * varying + 2 <= periods:
        return usual
    return max(1, (periods // PERIODS_PER_COEFFICIENT - K) // varying)


@register
class FuseTimeMethod(FusedMethod[FuseTimeSettings]):
    name = "fuse_time"
    budget = SHORT_BUDGET
    title = "Time-varying fused lasso (Haimerl, Smeekes and Wilms 2025)"
    family = "FuseTime"
    estimator = staticmethod(estimators.fuse_time)
    schema = FuseTimeSettings
    criteria = ("haimerl", "whitened")
    criterion = "haimerl"

    def splines(self, data: Dataset, settings: FuseTimeSettings) -> dict[str, Any]:
        """The settings that shape the splines, as the pure function takes them."""
        given, intercept = settings.const_coef, settings.intercept
        given = [] if given is None else [given] if np.isscalar(given) else given
        constant = set()
        for term in given:
            if not isinstance(term, int | np.integer) or not 0 <= term < len(data.terms):
                check_choice("regressor in const_coef", term, data.terms)
            constant.add(data.terms.index(term) if isinstance(term, str) else int(term))
        if intercept is None:
            intercept = data.source is None or data.intercept or not data.terms
        varying = flag("intercept", intercept) + len(data.terms) - len(constant)
        if not varying:
            raise InputError(
                'Nothing varies over time. Ask for an intercept ("y ~ 1 + x"), take a regressor out'
                " of const_coef, or use PAGFL."
            )
        M = usual_knots(data.nobs, varying) if settings.M is None else settings.M
        check_splines(settings.d, M)
        d, M = int(settings.d), int(M)
        terms = {"intercept": bool(intercept), "const_coef": tuple(sorted(constant))}
        most = _most_splines(data, settings, varying, d + M) if settings.M is None else d + M
        if most == d + M:
            return {"d": d, "M": M} | terms
        return {"d": min(d, most), "M": max(most - d, 0), "shrunk_from": (d, M)} | terms

    def coefficients(self, data: Dataset, settings: FuseTimeSettings) -> int:
        splines = self.splines(data, settings)
        d, M = splines["d"], splines["M"]
        if d + M >= len(data.periods):
            raise InputError(
                f"Splines with d={d} and M={M} have {d + M + 1} coefficients, and there are only"
                f" {len(data.periods)} periods. Lower d or M."
            )
        varying = splines["intercept"] + len(data.terms) - len(splines["const_coef"])
        return len(data.terms) + (d + M) * varying

    def resolved(self, data: Dataset, settings: FuseTimeSettings) -> FuseTimeSettings:
        return super().resolved(data, settings) | self.splines(data, settings)

    def cautions(self, estimate: Estimate[FuseTimeSettings]) -> list[Caution]:
        settings, found = estimate.settings, super().cautions(estimate)
        if "shrunk_from" not in settings:
            return found
        d, M = settings["shrunk_from"]
        text = (
            f"The shortest unit has {estimate.data.mask.sum(1).min()} periods, too few for splines"
            f" with d={d} and M={M}, so they were lowered to d={settings.d} and M={settings.M}."
            " Set M to choose them yourself, or leave out short units."
        )
        return [*found, Caution(Kind.OTHER, text)]

    def in_order(self, estimate: Estimate[FuseTimeSettings]) -> Any:
        return run(by_level, estimate.fit)

    def describe(self, estimate: Estimate) -> Description:
        fit, settings = estimate.fit, estimate.settings
        terms = [Term.GROUP_TRENDS, Term.UNIT] if fit.intercept else [Term.UNIT]
        facts = {"Spline degree": settings.d, "Interior knots": settings.M} | path_facts(estimate)
        params = path_params(fit) | fit.named(fit.paths)
        record = _SplineDescription.of(estimate, terms, facts=facts, params=params)
        return replace(record, slopes=fit.paths[..., int(fit.intercept) :])
