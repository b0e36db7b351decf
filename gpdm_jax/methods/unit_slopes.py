"""Unit-by-unit least squares in the table of methods."""

from typing import Any

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.covariance import UNIT_COV_TYPES, Covariance, unit_covariance
from gpdm_jax.inference.record import Term
from gpdm_jax.methods.cautions import Caution
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate, Layout
from gpdm_jax.methods.method import Estimator, register
from gpdm_jax.methods.settings import Settings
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
        return len(data.terms) + 2, "its own intercept, slopes and errors"

    def replication(self, estimate: Estimate) -> dict[str, Any]:
        raise InputError("Resampling units says nothing of a unit's own slopes. Use cov_type=.")

    def describe(self, estimate: Estimate) -> Description:
        return _UnitDescription.of(estimate, [Term.UNIT], params={"eta": estimate.fit.eta})
