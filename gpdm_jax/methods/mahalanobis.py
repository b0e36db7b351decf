"""The Mahalanobis estimator in the table of methods."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from gpdm_jax import estimators
from gpdm_jax.core.checks import whole
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, listing
from gpdm_jax.inference import classification
from gpdm_jax.inference.criteria import stacked
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.description import Description, NewUnits
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.method import SHORT_BUDGET, Estimator, register
from gpdm_jax.methods.options import Options, flag
from gpdm_jax.methods.settings import (
    Grouped,
    at_most_one,
    flag_or_terms,
    settings_class,
    static,
    traced,
)

# The indices hold several matrices of all pairs for every candidate.
MOST_PAIRS = 10**8
# A regressor with no more values than this can make clusters of its own.
FEW_VALUES = 5


@settings_class
class MahalanobisSettings(Grouped):
    """See `estimators.mahalanobis`. The slopes are always common."""

    heterogeneous_beta: bool | tuple[str, ...] = static(False, flag_or_terms)
    entity_effects: bool = static(False, flag)
    candidates: int = static(15, whole)
    neighbours: int = static(10, whole)
    subsample: int = static(500, whole)
    own_metric: bool = static(True, flag)
    shrinkage: float | None = traced(None, at_most_one)

    def checked(self) -> Self:
        return super().checked() | {"heterogeneous_beta": False}


class _MahalanobisDescription(Description):
    def unit_errors(self) -> None:
        """There are none: they would have to take each unit's errors as uncorrelated."""

    def costs(self, new: NewUnits) -> Any:
        fit, unit_effects = self.fit, self.unit_effects
        y, x, t = new[:3]
        gaps = (y - x @ fit.slope)[:, None] - fit.centres[:, t]
        costs = np.full((len(y), self.G), np.nan)
        patterns, kinds = np.unique(~np.isnan(y), axis=0, return_inverse=True)
        for kind, seen in enumerate(patterns):
            if seen.sum() <= unit_effects or (t[seen] < 0).any():
                continue
            precision = np.linalg.inv(fit.metric[np.ix_(t[seen], t[seen])])
            if unit_effects:
                precision -= np.outer(precision.sum(0), precision.sum(0)) / precision.sum()
            own = gaps[kinds == kind][..., seen]
            costs[kinds == kind] = np.sum(own @ precision * own, 2)
        return costs


@register
class MahalanobisMethod(Estimator[MahalanobisSettings]):
    name = "mahalanobis"
    title = "Grouped fixed effects in the Mahalanobis metric"
    family = "GroupedFixedEffects"
    estimator = staticmethod(estimators.mahalanobis)
    schema = MahalanobisSettings
    implied = {"time_effects": "group"}
    step_cost = 45.0
    budget = SHORT_BUDGET
    criteria = ("classification",)
    criterion = "classification"
    # The other types assume away the serial correlation that this estimator is for.
    cov_types = ("clustered", "cr2", "driscoll_kraay")
    least_squares = False
    confirms = False

    def prepare(self, data: Dataset, settings: MahalanobisSettings) -> Dataset:
        N, T, _ = data.shape
        if not data.mask.all():
            gaps = data.units[~data.mask.all(1)]
            raise InputError(
                f"mahalanobis needs a balanced panel, since it compares units over all periods, and"
                f" {len(gaps)} units have gaps: {listing(gaps)}. Keep the units or periods that"
                ' are complete, or use model="bonhomme_manresa".'
            )
        if settings.shrinkage == 0 and T + (settings.G or 1) > N:
            raise InputError(
                f"{N} units are too few for a {T} × {T} covariance. Leave out shrinkage=0."
            )
        if settings.candidates * min(settings.subsample, N) ** 2 > MOST_PAIRS:
            raise InputError(
                "The indices would need too much memory. Lower subsample or candidates."
            )
        return super().prepare(data, settings)

    def arguments(self, data: Dataset, settings: Any, options: Options) -> dict[str, Any]:
        arguments = super().arguments(data, settings, options)
        del arguments["heterogeneous_beta"]
        return arguments

    def score(self, estimate: Estimate[MahalanobisSettings]) -> Any:
        record = self.record(estimate)
        return classification.score_of(record), record.size

    def compare(self, tried: list[Any], scores: list[Any], criterion: str) -> tuple[dict, int]:
        parts, sizes = stacked(scores)
        values = classification.criterion(parts, sizes)
        return {"ssr": sizes.ssr, "classification": values}, int(np.argmin(values))

    def replication_work(self, estimate: Estimate) -> float:
        # Its starts compare the units of a subsample pair by pair.
        return super().replication_work(estimate) * min(len(estimate.data.units), 1000) / 500

    def describe(self, estimate: Estimate) -> Description:
        fit = estimate.fit
        facts = {"Slopes": "common", "Shrinkage": f"{fit.shrinkage:.2g}"}
        if not estimate.known and estimate.G > 1:
            facts["Slope for clustering"] = ", ".join(f"{b:.3g}" for b in fit.slope) or "none"
            facts["Silhouette"] = f"{fit.indices.silhouette[fit.chosen]:.3f}"
        terms = self.additive_terms(estimate.settings)
        record = _MahalanobisDescription.of(estimate, terms, facts=facts)
        params = {**record.params, "covariance": fit.covariance}
        return replace(record, params=params)

    def cautions(self, estimate: Estimate[MahalanobisSettings]) -> list[Caution]:
        data, cycle, found = estimate.data, int(estimate.fit.cycle), []
        if cycle != 1:
            what = f"cycle among {cycle} partitions" if cycle else "never repeat a partition"
            text = (
                f"The rounds {what}, and the one with the best silhouette is reported. The groups"
                " are weak: try fewer, or candidates=1."
            )
            found.append(Caution(Kind.OTHER, text))
        lagged = np.isclose(data.x[:, 1:], data.y[:, :-1, None], atol=0).all((0, 1))
        if data.shape[1] > 1 and lagged.any():
            text = (
                f"{listing(np.array(data.terms)[lagged])} is the lagged outcome. The whitening"
                ' mixes periods, so its slope is biased; use model="bonhomme_manresa".'
            )
            found.append(Caution(Kind.OTHER, text))
        if terms := _clustered_on(estimate):
            text = (
                f"The groups mostly sort the units by {listing(terms)}: any slope on a regressor"
                " with so few values makes clusters, whatever the outcome does. Set candidates=1,"
                ' or use model="bonhomme_manresa".'
            )
            found.append(Caution(Kind.ARTEFACT, text))
        return found


def _clustered_on(estimate: Estimate[MahalanobisSettings]) -> list[str]:
    """The discrete regressors whose slope for clustering, not the estimate, parts the groups."""
    data, fit = estimate.data, estimate.fit
    if estimate.known or estimate.G == 1:
        return []
    members = fit.groups == np.unique(fit.groups)[:, None]

    def between(values: np.ndarray) -> float:
        values = values - values.mean(1, keepdims=True) * estimate.settings.entity_effects
        return float(np.sum((members @ (values - values.mean(0))) ** 2 / members.sum(1)[:, None]))

    whole, found = between(data.y - data.x @ fit.slope), []
    for k, term in enumerate(data.terms):
        x = data.x[..., k]
        if len(np.unique(x)) <= FEW_VALUES:
            added = between(x * (fit.slope[k] - fit.beta[0, k]))
            sorted_by = between(x) > 0.25 * np.sum((x - x.mean(0)) ** 2)
            found += [term] * bool(added > 0.25 * whole and sorted_by)
    return found
