"""The two-step estimator in the table of methods."""

from collections.abc import Mapping
from dataclasses import field, replace
from typing import Any

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.checks import whole
from gpdm_jax.core.fit import Status
from gpdm_jax.core.projection import Dummies, absorbed_dummies
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, listing
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.inference.record import Effects, Term
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.description import FELL_BACK, Description
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.labels import first_groups
from gpdm_jax.methods.method import Estimator, register
from gpdm_jax.methods.settings import Settings, settings_class, static


@settings_class
class TwoStepSettings(Settings):
    """See `estimators.two_step`."""

    max_groups: int | None = static(None, whole)
    extra: Mapping[str, Any] = field(default_factory=lambda: {"heterogeneous_beta": False})


class _TwoStepDescription(Description):
    @property
    def effect_names(self) -> list[str]:
        return ["cluster-time", "unit-cluster"]

    @property
    def factor_columns(self) -> np.ndarray:
        return np.zeros(self.effects.basis.shape[2], bool)

    def covariance(self) -> tuple[Covariance, list[Caution]]:
        clusters = self.clusters._replace(weights=self.data.weights)
        matrix, fell_back = clusters.covariance(self.design.influence(by_cell=True))
        spare = self.data.nobs - self.size.shared
        factor = self.data.nobs / spare if spare > 0 else 0.0
        # A unit that is alone in its cluster is fitted exactly, and so is no evidence.
        N, count = len(self.data.units), clusters.count(self.data.mask[..., None] * 1.0)[0]
        dof = min(N - self.G, count - 1) if factor else 0
        if clusters.codes is not None and (count < N or not clusters.whole_units):
            factor *= count / (count - 1)
        ties = self.design.ties
        cov = Covariance(factor * matrix[ties][:, ties][None], self.fit.identified * dof)
        return cov, [FELL_BACK] if fell_back else []

    def path_errors(self) -> dict[str, np.ndarray]:
        return {}

    def predict(self, x: np.ndarray, unit: np.ndarray, t: np.ndarray, offset: Any = 0.0) -> Any:
        is_seen = self.data.mask @ self.effects.basis[0] > 0
        known = is_seen[unit, self.fit.period_groups[t]]
        return np.where(known, super().predict(x, unit, t), np.nan)


@register
class TwoStepMethod(Estimator[TwoStepSettings]):
    name = "two_step"
    title = "Two-step grouped fixed effects (Beyhum and Mugnier 2024)"
    family = "GroupedFixedEffects"
    estimator = staticmethod(estimators.two_step)
    schema = TwoStepSettings
    implied = {"entity_effects": True, "time_effects": "group"}
    ranges = {}
    criterion = "bic"
    cov_types = ("clustered",)
    grouped = False

    def unused(self) -> frozenset[str]:
        return frozenset(["min_group_size", "search_dtype"])

    def prepare(self, data: Dataset, settings: TwoStepSettings) -> Dataset:
        if not data.terms:
            raise InputError("two_step estimates slopes, so it needs a regressor.")
        return super().prepare(data, settings)

    def trimmed(self, estimate: Estimate) -> Any:
        fit = first_groups(estimate.fit, int(estimate.fit.n_groups))
        return replace(fit, eta=fit.eta[:, : fit.period_groups.max() + 1].copy())

    def replication(self, estimate: Estimate) -> dict[str, Any]:
        raise InputError(
            "two_step has no bootstrap. Its clusters are chosen so that clustered standard errors"
            " hold."
        )

    def describe(self, estimate: Estimate) -> Description:
        fit, C = estimate.fit, estimate.fit.eta.shape[1]
        paths = np.where(fit.counts > 0, fit.alpha, np.nan)
        effects = Effects(paths, np.eye(C)[fit.period_groups][None], fit.eta)
        facts = {"Unit clusters": estimate.G, "Period clusters": C}
        params = {"alpha": paths, "eta": fit.eta, "period_groups": fit.period_groups}
        record = _TwoStepDescription.of(estimate, [Term.GROUP_TIME], effects, facts, params)
        further = sum(_levels(dummies, estimate.data) for dummies in absorbed_dummies(record.data))
        return replace(record, size=record.size._replace(shared=record.size.shared + further))

    def cautions(self, estimate: Estimate) -> list[Caution]:
        fit, notes = estimate.fit, []
        if Status.TOO_MANY_GROUPS in Status(int(fit.status)):
            text = (
                f"{estimate.G} clusters are too few to describe the units as precisely as their"
                " means allow, so the slopes may be biased. Raise max_groups."
            )
            notes.append(Caution(Kind.OTHER, text))
        if len(lost := np.array(estimate.data.terms)[~fit.identified[0]]):
            text = (
                f"The clusters absorb {listing(lost)}: within a cluster of units it changes in step"
                " with the clusters of periods or with other regressors. For a policy that switches"
                " on, use treatment= with another model."
            )
            notes.append(Caution(Kind.ABSORBED, text))
        return notes


def _levels(dummies: Dummies, data: Dataset) -> int:
    """The levels of an absorbed effect, less one; none if the units' own effects hold them."""
    codes = np.where(data.mask, dummies.codes, -1)
    is_of_units = ((codes == codes.max(1, keepdims=True)) | ~data.mask).all()
    return 0 if is_of_units and dummies.series.size == 1 else dummies.size - 1
