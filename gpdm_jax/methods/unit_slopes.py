"""Unit-by-unit least squares in the table of methods."""

from typing import Any

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.covariance import UNIT_COV_TYPES, Covariance, unit_covariance
from gpdm_jax.methods.estimate import Errors, Estimate, Layout
from gpdm_jax.methods.method import Method, register
from gpdm_jax.methods.settings import Settings
from gpdm_jax.runtime.compiled import run


@register
class UnitSlopesMethod(Method[Settings]):
    name = "unit_slopes"
    title = "Unit-by-unit least squares"
    family = "UnitSlopes"
    estimator = staticmethod(estimators.unit_slopes)
    schema = Settings
    parts = frozenset(["row_weights"])
    limits = {"absorbed": "each unit has a regression of its own"}
    ranges = {}
    cov_types = UNIT_COV_TYPES
    searches = False
    grouped = False

    def absorbs(self, settings: Settings) -> tuple[bool, bool]:
        return True, False

    def least_periods(self, data: Dataset, settings: Settings) -> tuple[int, str]:
        return len(data.terms) + 2, "its own intercept, slopes and errors"

    def covariance(self, estimate: Estimate, errors: Errors) -> Covariance:
        arguments = (estimate.fit, estimate.panel, errors.cov_type)
        return run(
            unit_covariance, *arguments, bandwidth=errors.bandwidth, times=estimate.data.times
        )

    def replication(self, estimate: Estimate) -> dict[str, Any]:
        raise InputError("Resampling units says nothing of a unit's own slopes. Use cov_type=.")

    def influence(self, estimate: Estimate) -> np.ndarray:
        raise InputError("A unit's weight has no influence on slopes that are its own.")

    def layout(self, estimate: Estimate) -> Layout:
        N, _, K = estimate.data.shape
        unit, entries = np.repeat(range(N), K), np.arange(N * K)[:, None]
        labels = {"group": unit, "unit": estimate.data.units[unit], "term": estimate.data.terms * N}
        return Layout(labels, entries, np.ones(entries.shape))
