"""What an estimator's ``describe`` returns: the record of a fit, with its labels."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference import effects as effect_errors
from gpdm_jax.inference.covariance import Covariance, has_clustered_errors, sandwich
from gpdm_jax.inference.criteria import size_of
from gpdm_jax.inference.record import Effects, Record, Term, at, effects_of
from gpdm_jax.inference.small_sample import charged_effects, cr2_can_be_exact, with_exact_cr2
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.estimate import Estimate, Layout
from gpdm_jax.runtime.compiled import run

# Up to about this many operations, NumPy has the standard errors before XLA has compiled them.
MOST_HOST_WORK = 5e7
APPROXIMATE = Caution(
    Kind.ERRORS,
    "The CR2 correction is approximate at this size: it spreads the leverage of the effects evenly"
    " over each cluster, and takes weights as precisions. That matters only with few clusters.",
)
FELL_BACK = Caution(
    Kind.ERRORS,
    "The two-way variance is negative for a slope or a combination of slopes, as happens with few"
    " clusters. The larger of the two one-way variances stands in for it.",
)


class NewUnits(NamedTuple):
    """n units to be placed in groups, over S periods.

    Attributes:
        y: The outcome, shape (n, S); NaN where unobserved.
        x: The regressors, shape (n, S, K).
        t: The periods' positions among the fitted ones, shape (S,); −1 for a new period.
        weights: Each cell's weight, shape (n, S); zero where unobserved.
        offset: A Poisson model's offset, shape (n, S).
        differenced: For GMM, the instruments (n, S − 1, Q) of each first difference.
        first_rows: If the units came as a table, the first row of each.
    """

    y: np.ndarray
    x: np.ndarray
    t: np.ndarray
    weights: np.ndarray
    offset: Any = 0.0
    differenced: np.ndarray | None = None
    first_rows: pd.DataFrame | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Description(Record):
    """The record of a fit, made by `of`. Its methods are those of a linear model of the mean.

    Attributes:
        estimate: The fit, with the settings and options that it came from.
        facts: Further lines for the head of the summary.
        params: The members of ``result.params`` beside "beta" and "g".
        title: The summary's heading.
        names: The names that the user has given the groups.
    """

    data: Dataset
    estimate: Estimate
    facts: Mapping[str, Any] = field(default_factory=dict)
    params: Mapping[str, Any] = field(default_factory=dict)
    title: str = ""
    names: tuple[str, ...] | None = None

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        terms: Iterable[str],
        effects: Effects | None = None,
        facts: Mapping[str, Any] | None = None,
        params: Mapping[str, Any] | None = None,
    ) -> Self:
        """The description of a fit.

        Args:
            estimate: The fit.
            terms: The model's effects, each a `Term` such as "group-time" or "unit".
            effects: Their estimates. By default from the fit's ``alpha``, ``eta`` and factors.
            facts: Further lines for the head of the summary.
            params: What ``result.params`` holds beside "beta" and "g"; by default those effects.
        """
        fit, terms = estimate.fit, tuple(map(Term, terms))
        eta = fit.eta if Term.UNIT in terms else None
        if effects is None:
            over_time = Term.TIME in terms or Term.GROUP_TIME in terms
            effects = effects_of(fit, estimate.data.mask, terms, over_time)
        usual = {"alpha": effects.paths, "eta": None if eta is None else eta[:, None]}
        return cls(
            estimate=estimate,
            data=estimate.data,
            fit=fit,
            heterogeneous=estimate.heterogeneous,
            shared=estimate.shared,
            unclassified=estimate.unclassified,
            terms=terms,
            effects=effects,
            slopes=fit.beta[:, None],
            size=size_of(fit, estimate.data.nobs, estimate.heterogeneous),
            facts=facts or {},
            params=usual if params is None else params,
        )

    # Labels.

    @property
    def effect_names(self) -> list[str]:
        """The model's own effects as a summary lists them. One group has no effects of its own."""
        if self.G > 1:
            return list(map(str, self.terms))
        terms = (term for term in self.terms if term != Term.GROUP)
        return [str(Term.TIME if term == Term.GROUP_TIME else term) for term in terms]

    @property
    def group_names(self) -> list[str]:
        """What tables and figures call each group: its given name, its known label or a number."""
        labels = self.names or self.estimate.settings.get("group_labels") or range(self.G)
        names = []
        for g, label in enumerate(labels):
            # A label that is a number must not pass for the group's own number.
            numbered = f"Group {g}" if label == g else f"Group {g} = {label}"
            names.append(label if isinstance(label, str) else numbered)
        return names

    @cached_property
    def layout(self) -> Layout:
        """The rows of ``tidy()``."""
        terms = self.data.terms
        shared = self.shared | (not self.grouped)
        rows = [(g, k) for g in range(self.G) for k in np.flatnonzero(~shared)]
        rows += [(-1, k) for k in np.flatnonzero(shared)]
        labels = {"group": np.array([g for g, _ in rows], int), "term": [terms[k] for _, k in rows]}
        entries = np.array([max(g, 0) * len(terms) + k for g, k in rows], int)[:, None]
        return Layout(labels, entries, np.ones(entries.shape))

    def exhibits(self) -> dict[str, pd.DataFrame]:
        """Further tables for the summary, by their titles."""
        return {}

    @property
    def unit_slopes(self) -> pd.DataFrame | None:
        """Each unit's own slopes, if the fit is their mean."""
        return None

    @property
    def probabilities(self) -> pd.DataFrame | None:
        """Each unit's chance of each group, if the model has them and its errors allow for them."""
        return None

    def trajectories(self) -> tuple[effect_errors.Paths, Callable | None]:
        """The groups' paths at their mean regressors, and any map to the outcome's scale."""
        return effect_errors.group_paths(self), None

    # Analytical errors.

    def working_regression(self) -> tuple[Any, Panel, np.ndarray]:
        """The fit and the panel of the sandwich, and each cell's information (N, T) in it."""
        return self.fit, self.estimate.panel, self.data.mask

    def covariance(self) -> tuple[Covariance, list[Caution]]:
        """The covariance of ``fit.beta.ravel()`` by ``errors``, and what its reader should know."""
        fit, panel, information = self.working_regression()
        cov_type, units, bandwidth, ways = self.errors
        corrects = cov_type == "cr2" and fit.beta.size > 0
        if corrects and cr2_can_be_exact(self):
            codes: Any = units
            usable = has_clustered_errors(fit, cells_of(panel, xp=np), self.common, codes)
            return with_exact_cr2(self, np.asarray(usable), information), []
        counts_effects = cov_type in ("clustered", "driscoll_kraay")
        charged = charged_effects(self, information > 0) if counts_effects else None
        arguments: tuple = (fit, panel, cov_type, self.heterogeneous)
        arguments += (units if ways is None else ways, bandwidth, self.data.times, charged)
        if fit.regressors.size * fit.beta.size > MOST_HOST_WORK:
            cov, fell_back = run(sandwich, *arguments)
        else:
            with np.errstate(all="ignore"):
                cov, fell_back = sandwich(*arguments)
        return cov, [APPROXIMATE] if corrects else [FELL_BACK] if fell_back else []

    def path_errors(self) -> dict[str, np.ndarray]:
        """Errors (G, T) of the time effects under `path_name`, where the data identify those."""
        additive = self.time_effects and not self.factor_columns.any()
        if not additive or self.data.absorbed is not None:
            return {}
        return {self.path_name: effect_errors.time_effect_errors(effect_errors.across_units(self))}

    def unit_errors(self) -> np.ndarray | None:
        """Errors (N,) of the unit effects. There are none beside factors or splines."""
        additive = self.unit_effects and self.constant_slopes and not self.factor_columns.any()
        return effect_errors.unit_effect_errors(self) if additive else None

    def influence(self) -> np.ndarray:
        """The derivative of ``fit.beta`` in each unit's weight, with a first axis of N."""
        if self.fit.beta.shape[1:] != self.fit.regressors.shape[-1:]:
            raise InputError(f"{self.name} has no influence(). Use the bootstrap.")
        return np.asarray(self.design.influence())[:, self.design.ties]

    # New rows and units.

    def predict(self, x: np.ndarray, unit: np.ndarray, t: np.ndarray, offset: Any = 0.0) -> Any:
        """Predictions for regressors (n, K) at positions of units and periods (−1: a new period).

        An array (n,), or a dict of such columns. NaN where the fit has nothing to say.
        """
        paths, basis, loadings = self.effects
        g = self.fit.groups[unit]
        own = np.sum(at(basis, g, t) * loadings[unit], 1)
        return np.sum(x * at(self.slopes, g, t), 1) + at(paths, g, t) + own

    def costs(self, new: NewUnits) -> Any:
        """What the search would charge new units in each group (n, G), or a dict of such arrays."""
        roots = np.sqrt(new.weights)
        if new.differenced is None:
            resid = self.residuals_by_group(new.y, new.x, new.t, roots)
        else:
            # GMM groups units around the minima of their own losses, which are the centres.
            centred = replace(self, slopes=getattr(self.fit, "centres", self.fit.beta)[:, None])
            resid = (
                np.diff(centred.residuals_by_group(new.y, new.x, new.t, roots)) @ new.differenced
            )
        enough = np.count_nonzero(roots, 1) > self.effects.basis.shape[2]
        return np.where(enough[:, None], np.sum(resid**2, 2), np.nan)

    def plot_lambda_path(self, selection: Any, ax: Any) -> Any:
        """The axes of the unit slopes against the penalty, for a method that follows a path."""
        raise InputError(f"{self.name} follows no path of penalties. Try plot_selection().")
