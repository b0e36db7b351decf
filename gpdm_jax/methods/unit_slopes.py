"""Unit-by-unit least squares, and the mean of those slopes, in the table of methods."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax import estimators
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, listing
from gpdm_jax.inference.covariance import UNIT_COV_TYPES, Covariance, unit_covariance
from gpdm_jax.inference.record import Term
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate, Layout
from gpdm_jax.methods.method import Estimator, register
from gpdm_jax.methods.options import flag
from gpdm_jax.methods.settings import Settings, settings_class, static
from gpdm_jax.runtime.compiled import run


class _UnitDescription(Description):
    @property
    def layout(self) -> Layout:
        N, _, K = self.data.shape
        unit = np.repeat(range(N), K)
        labels = {"group": unit, "unit": self.data.units[unit], "term": self.data.terms * N}
        return Layout(labels, np.arange(N * K)[:, None], np.ones((N * K, 1)))

    def covariance(self) -> tuple[Covariance, list[Caution]]:
        kernel = {"bandwidth": self.errors.bandwidth, "times": self.data.times}
        arguments = (self.fit, self.estimate.panel, self.errors.cov_type)
        return run(unit_covariance, *arguments, **kernel), []

    def influence(self) -> np.ndarray:
        raise InputError("A unit's weight has no influence on slopes that are its own.")


@register
class UnitSlopesMethod(Estimator[Settings]):
    name = "unit_slopes"
    title = "Unit-by-unit least squares"
    family = "UnitSlopes"
    estimator = staticmethod(estimators.unit_slopes)
    schema = Settings
    implied = {"entity_effects": True}
    ranges = {}
    criterion = "bic"
    cov_types = UNIT_COV_TYPES
    searches = False
    grouped = False

    def least_periods(self, data: Dataset, settings: Settings) -> tuple[int, str]:
        return len(data.terms) + 2, "its own intercept, slopes and standard errors"

    def replication(self, estimate: Estimate) -> dict[str, Any]:
        raise InputError("Resampling units says nothing of a unit's own slopes. Use cov_type=.")

    def describe(self, estimate: Estimate) -> Description:
        return _UnitDescription.of(estimate, [Term.UNIT], params={"eta": estimate.fit.eta})


@settings_class
class MeanGroupSettings(Settings):
    """See `estimators.mean_group`."""

    common_effects: bool = static(False, flag)


class _MeanGroupDescription(Description):
    @property
    def effect_names(self) -> list[str]:
        return ["unit"] + ["period means"] * self.estimate.settings["common_effects"]

    @property
    def unit_slopes(self) -> pd.DataFrame:
        slopes = np.where(self.fit.counted, self.fit.unit_beta, np.nan)
        return pd.DataFrame(slopes, self.data.units, list(self.data.terms))

    def exhibits(self) -> dict[str, pd.DataFrame]:
        spread = self.unit_slopes.describe(percentiles=[0.1, 0.5, 0.9]).T.drop(columns="mean")
        names = {"count": "units", "std": "std dev", "50%": "median"}
        return {"Spread of the units' slopes": spread.astype({"count": int}).rename(columns=names)}

    def covariance(self) -> tuple[Covariance, list[Caution]]:
        clusters = self.clusters._replace(weights=self.data.weights)
        if not clusters.whole_units:
            raise InputError("A mean of units' slopes needs clusters that hold whole units.")
        counts = clusters.count(self.fit.counted * 1.0)
        scale = np.sqrt(counts / np.maximum(counts - 1, 1))
        matrix = clusters.covariance(self.influence()[:, 0] * scale)[0]
        return Covariance(matrix[None], np.maximum(counts - 1, 0)[None]), []

    def influence(self) -> np.ndarray:
        return np.asarray(self.fit.influence(self.estimate.panel))

    def unit_errors(self) -> None:
        return None

    def predict(self, x: np.ndarray, unit: np.ndarray, t: np.ndarray, offset: Any = 0.0) -> Any:
        own = self.fit.unit_beta[unit] - self.fit.beta
        return super().predict(x, unit, t) + np.sum(x * own, 1)


@register
class MeanGroupMethod(Estimator[MeanGroupSettings]):
    name = "mean_group"
    title = "Mean group (Pesaran and Smith 1995)"
    family = "MeanGroup"
    estimator = staticmethod(estimators.mean_group)
    schema = MeanGroupSettings
    implied = {"entity_effects": True}
    ranges = {}
    criterion = "bic"
    cov_types = ("clustered",)
    searches = False
    grouped = False

    def absorbs(self, settings: MeanGroupSettings) -> tuple[bool, bool]:
        return True, settings.common_effects

    def least_periods(self, data: Dataset, settings: MeanGroupSettings) -> tuple[int, str]:
        K = len(data.terms)
        if settings.common_effects:
            return 2 * K + 3, "its own intercept, slopes and coefficients on the period means"
        return K + 2, "its own intercept and slopes"

    def prepare(self, data: Dataset, settings: MeanGroupSettings) -> Dataset:
        if not data.terms:
            raise InputError("mean_group averages the units' slopes, so it needs a regressor.")
        return super().prepare(data, settings)

    def describe(self, estimate: Estimate[MeanGroupSettings]) -> Description:
        fit, common = estimate.fit, estimate.settings.common_effects
        terms = [Term.COMMON_FACTORS] * common + [Term.UNIT]
        params = {"b": fit.unit_beta.T, "eta": fit.eta[:, None]}
        return _MeanGroupDescription.of(estimate, terms, params=params)

    def record(self, estimate: Estimate[MeanGroupSettings]) -> Description:
        record = super().record(estimate)
        if not estimate.settings.common_effects:
            return record
        return replace(record, title="Mean group with common correlated effects (Pesaran 2006)")

    def cautions(self, estimate: Estimate[MeanGroupSettings]) -> list[Caution]:
        data, counted = estimate.data, estimate.fit.counted
        parts = [
            f"{term!r} in {np.sum(~known):,} of {len(known):,} units"
            f" ({listing(data.units[~known])})"
            for term, known in zip(data.terms, counted.T, strict=True)
            if known.any() and not known.all()
        ]
        if not parts:
            return []
        text = (
            f"Each mean leaves out the units whose own data do not determine the slope:"
            f" {'; '.join(parts)}. They are too short, or the regressor does not vary in them."
        )
        return [Caution(Kind.OTHER, text)]
