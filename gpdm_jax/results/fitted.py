"""The part of `Results` that holds a fit and gives its tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.core.fit import SearchReport
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, suggestion
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.methods import candidates
from gpdm_jax.methods.cautions import Caution
from gpdm_jax.methods.estimate import Errors, Estimate, Tried
from gpdm_jax.methods.method import Method
from gpdm_jax.results import doubt, identification, tables, variation
from gpdm_jax.results.resampling import Resampled


class Stamp(NamedTuple):
    """The class that made a fit, when, and in how many seconds."""

    name: str
    time: float
    duration: float


def before_fit(data: Dataset, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The members that a model has before it is fitted."""
    y = np.where(data.mask, data.y, np.nan)[..., None]
    sizes = dict(zip("NTK", data.shape, strict=True))
    own = {n: settings[n] for n in ("G", "R", "GF", "heterogeneous_beta") if n in settings}
    return sizes | own | {"dependent": y, "exog": data.x.copy()}


@dataclass(frozen=True, repr=False, eq=False)
class Fitted:
    """A fit with its errors. ``_automatic`` says that ``cov_type="auto"`` chose them."""

    _method: Method
    _estimate: Estimate
    _errors: Errors
    _cov: Covariance
    _selection: pd.DataFrame | None
    _cautions: tuple[Caution, ...]
    _stamp: Stamp
    _boot: Resampled | None = None
    _automatic: bool = False
    _tried: tuple[Tried, ...] | None = None
    _names: tuple[str, ...] | None = None

    @property
    def N(self) -> int:
        """The number of units."""
        return self._estimate.data.shape[0]

    @property
    def T(self) -> int:
        """The number of periods."""
        return self._estimate.data.shape[1]

    @property
    def K(self) -> int:
        """The number of regressors."""
        return self._estimate.data.shape[2]

    @property
    def model(self) -> str:
        """The method's name, as in ``model=``."""
        return self._method.name

    @property
    def settings(self) -> dict[str, Any]:
        """The model's settings as fitted, with the chosen value of each that was a range."""
        fit, settings = self._estimate.fit, self._estimate.settings
        chosen = {n: float(getattr(fit, n)) for n in ("kappa", "lam") if hasattr(fit, n)}
        # Groups are put in order after the fit, and their numbers of factors go with them.
        counts = {"GF": tuple(fit.GF.tolist())} if np.ndim(settings.get("GF", 0)) else {}
        inner = ("whitened", "position")
        return {n: v for n, v in settings.items() if n not in inner} | chosen | counts

    @property
    def pure_fit(self) -> Any:
        """The pure function's `Fit`, with NumPy arrays."""
        return self._estimate.fit

    @property
    def G(self) -> int:
        """The number of groups."""
        return self._estimate.G

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._estimate.data.nobs

    @property
    def ssr(self) -> float:
        """The sum of squared residuals."""
        return float(self._estimate.fit.ssr)

    @cached_property
    def rsquared(self) -> float:
        """The share of the outcome's variance that the fit explains, effects included."""
        return variation.rsquared(self._method, self._estimate, within=False)

    @cached_property
    def rsquared_within(self) -> float:
        """The share that the regressors explain of what the model's effects alone leave.

        Those effects are fitted to the outcome with the groups, and any factors, as estimated.
        """
        return variation.rsquared(self._method, self._estimate, within=True)

    @property
    def objective(self) -> float:
        """The value that the estimator minimises, with any penalty."""
        return float(self._estimate.fit.objective)

    @property
    def loglik(self) -> float | None:
        """The log likelihood of a model with a ``family``; None for the others."""
        return float(self._estimate.fit.loglik) if "family" in self._estimate.settings else None

    @property
    def converged(self) -> bool:
        """Whether every iteration ended by its tolerance."""
        return bool(self._estimate.fit.converged)

    @property
    def cov_type(self) -> str:
        """The kind of standard error in use: an analytical one or "bootstrap", never "auto"."""
        return "bootstrap" if self._boot else self._errors.cov_type

    @property
    def search(self) -> SearchReport:
        """The search's starts (``n_starts``), and how many independent ones agree (``n_best``).

        Agreement is evidence and no proof: starts can agree on a partition just short of the best.
        """
        return SearchReport._make(int(count) for count in self._estimate.fit.search)

    @property
    def selection(self) -> pd.DataFrame | None:
        """The candidates tried, with their criteria; None if there was nothing to choose.

        Candidates that lost the race after a short search get the full one first.
        """
        table = self._finished[0]
        return None if table is None else table.copy()

    @cached_property
    def _finished(self) -> tuple[pd.DataFrame | None, tuple[Tried, ...] | None]:
        """``_selection`` and ``_tried`` with the full search of every candidate."""
        table, tried = self._selection, self._tried
        if table is None or not tried or candidates.UNFINISHED not in table:
            return table, tried
        return candidates.finished(self._method, self._estimate, table, tried)

    @property
    def groups(self) -> pd.Series:
        """Each unit's group from 0, by unit label. That of an `unclassified` unit is arbitrary."""
        return self._by_unit(self._estimate.fit.groups.astype(int), "group")

    @property
    def group_names(self) -> list[str]:
        """What tables and figures call each group: its given name, its known label or a number."""
        labels = self._names or self._estimate.settings.get("group_labels") or range(self.G)
        # A label that is a number must not pass for the group's own number.
        return [
            label if isinstance(label, str) else f"Group {g}" + f" = {label}" * (label != g)
            for g, label in enumerate(labels)
        ]

    @property
    def _given_names(self) -> list[str] | None:
        names = self.group_names
        return None if names == [f"Group {g}" for g in range(self.G)] else names

    @property
    def _effects_text(self) -> str:
        effects = (*self._method.effect_names(self._estimate), *self._estimate.data.absorbed_names)
        return ", ".join(effects) or "none"

    @property
    def unclassified(self) -> pd.Index:
        """The units whose data cannot place them. They count in no group's size, mean or logit."""
        return self._estimate.data.units[self._estimate.unclassified]

    @cached_property
    def misplaced(self) -> float:
        """The expected share of units in the wrong group; zero if the groups were given."""
        return doubt.misplaced(self._method, self._estimate)

    @property
    def _doubtful(self) -> bool:
        return bool(self._estimate.fit.beta.size) and self.misplaced >= doubt.DOUBTFUL

    def _placed(self, labels: str = "groups") -> pd.Series:
        """A grouping of the units that are not `unclassified`."""
        return getattr(self, labels)[~self._estimate.unclassified]

    def _by_unit(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._estimate.data.units.copy(), name=name, copy=True)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_"):
            estimate = self._estimate
            if name in estimate.fit.labelled:  # A second grouping, such as intercept_groups.
                return self._by_unit(getattr(estimate.fit, name).astype(int), name[:-1])
            if name in estimate.settings:
                return self.settings[name]
            if name in ("dependent", "exog"):
                return before_fit(estimate.data, {})[name]
            if name == "heterogeneous_beta":
                return not estimate.common
        if name.startswith("_"):
            raise AttributeError(name)
        hint = suggestion(name, (n for n in dir(type(self)) if not n.startswith("_")))
        near = hint.startswith("Did")
        raise AttributeError(f"Results has no {name!r}." + f" {hint}" * near)

    def tidy(self, level: float = 0.95, interval: str = "normal") -> pd.DataFrame:
        """One row a slope, with its standard error, t statistic, p-value and confidence limits.

        Args:
            level: The confidence level.
            interval: "normal" for the estimate ± a t quantile times the error; "percentile" for
                quantiles of the bootstrap's draws.
        """
        layout = self._method.layout(self._estimate)
        return tables.slopes_table(self._estimate, layout, self._cov, self._boot, level, interval)

    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the rows of `tidy`."""
        layout, table = self._method.layout(self._estimate), self.tidy()
        matrix = layout.of(layout.of(tables.full_covariance(self._cov, self._boot)).T)
        known, labels = table["std_error"].notna().to_numpy(), tables.flat_labels(table)
        return pd.DataFrame(np.where(np.outer(known, known), matrix, np.nan), labels, labels)

    def to_frame(self) -> pd.DataFrame:
        """``group``, ``fitted`` and ``resid`` for each input row used, on the input's own index."""
        data, fit = self._estimate.data, self._estimate.fit
        index, _, unit, t = data.used_rows()
        groups = {name[:-1]: getattr(fit, name)[unit].astype(int) for name in fit.labelled}
        resid = self._estimate.resid[unit, t]
        return pd.DataFrame(groups | {"fitted": data.y[unit, t] - resid, "resid": resid}, index)

    def time_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's time effects α_gt with errors, in the columns of `tidy`.

        For a factor model these are the group's means of λᵢ′f_t, whose errors are those of a mean
        of y − x′β and take the slopes as known.
        """
        estimate = self._estimate
        paths, basis, _ = self._method.effects(estimate)
        if max(paths.shape[1], basis.shape[1]) < self.T:
            raise InputError(f"{self.model} has no effects that vary over time.")
        errors = (self._boot.effect_errors if self._boot else self._effect_errors()).get("alpha")
        clusters = self._boot.clusters if self._boot else self._errors.clusters
        if errors is not None and errors.shape == paths.shape:
            dof = tables.path_dof(estimate, clusters)
            paths = identification.known_paths(self._method, estimate, paths)
            errors = np.where(np.isnan(paths), np.nan, errors)
            return tables.paths_table(estimate, paths, errors, dof, level)
        _, _, unit, t = estimate.data.used_rows()
        effects = self._method.varying_effects(estimate, unit, t)
        _, errors, dof = tables.group_means(estimate, effects + estimate.fit.resid[unit, t])
        means = tables.group_means(estimate, effects)[0]
        means = identification.known_paths(self._method, estimate, means)
        return tables.paths_table(estimate, means, errors, dof, level)

    def unit_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The unit effects ηᵢ with analytical errors, by unit label."""
        data, errors = self._estimate.data, self._effect_errors().get("eta")
        if not self._method.absorbs(self._estimate.settings)[0]:
            raise InputError(f"This {self.model} model has no unit effects.")
        errors = np.full(self.N, np.nan) if errors is None else errors
        eta, dof = self._estimate.fit.eta, tables.unit_dof(self._estimate)
        return pd.DataFrame(tables.inference_columns(eta, errors, dof, level), data.units)

    def group_means(
        self, variable: Any = None, level: float = 0.95, data: Any = None
    ) -> pd.DataFrame:
        """Each group's mean of a variable in each period, in the columns of `tidy`.

        Args:
            variable: A regressor's or a column's name; the outcome by default.
            level: The confidence level. The limits take the groups as known, and units as
                independent.
            data: The table that was fitted, for a column that a saved result no longer has.
        """
        dataset = self._estimate.data
        column = dataset.variable(dataset.outcome if variable is None else variable, data)
        if not pd.api.types.is_numeric_dtype(column):
            raise InputError(f"{variable!r} is not a number, so it has no mean.")
        means = tables.group_means(self._estimate, column.to_numpy(float, na_value=np.nan))
        return tables.paths_table(self._estimate, means[0], means[1], means[2], level)

    @property
    def draws(self) -> np.ndarray | None:
        """The bootstrap's slopes, shape (n_boot, G, K); NaN where a replication has none."""
        return None if self._boot is None else self._boot.draws

    @property
    def n_failed(self) -> int:
        """How many bootstrap replications failed. They enter no error or interval."""
        return int(np.count_nonzero(self._boot.status)) if self._boot else 0

    @property
    def membership(self) -> pd.DataFrame | None:
        """The share of bootstrap replications in which each unit falls in each group."""
        if self._boot is None:
            return None
        groups = pd.RangeIndex(self.G, name="group")
        return pd.DataFrame(self._boot.membership, self._estimate.data.units, groups, copy=True)

    def _effect_errors(self) -> dict[str, np.ndarray]:
        return self._method.effect_errors(self._estimate, self._errors, self._cov)
