"""What every ``fit()`` returns."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.core.fit import SearchReport
from gpdm_jax.data.alignment import unit_rows
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.methods.estimate import Errors, Estimate
from gpdm_jax.methods.method import Method, unit_codes
from gpdm_jax.methods.options import flag, real, seed_of
from gpdm_jax.results import hypotheses, identification, prediction, resampling, tables
from gpdm_jax.results.presentation import Presentation
from gpdm_jax.results.resampling import Resampled
from gpdm_jax.results.vocabulary import Stamp, Vocabulary, before_fit


@dataclass(frozen=True, repr=False, eq=False)
class Results(Presentation, Vocabulary):
    """A fitted model. It never changes: `bootstrap` returns a new one."""

    _method: Method
    _estimate: Estimate
    _errors: Errors
    _cov: Covariance
    _selection: pd.DataFrame | None
    _cautions: tuple[str, ...]
    _stamp: Stamp
    _boot: Resampled | None = None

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
        return settings | chosen | counts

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

    @property
    def objective(self) -> float:
        """The value that the estimator minimises, with any penalty."""
        return float(self._estimate.fit.objective)

    @property
    def converged(self) -> bool:
        """Whether every iteration ended by its tolerance."""
        return bool(self._estimate.fit.converged)

    @property
    def cov_type(self) -> str:
        """Where the errors come from: the ``cov_type`` of the fit, or "bootstrap"."""
        return "bootstrap" if self._boot else self._errors.cov_type

    @property
    def search(self) -> SearchReport:
        """``n_starts`` descents ran in ``rounds`` batches; ``n_best`` origins reached the best."""
        return SearchReport._make(int(count) for count in self._estimate.fit.search)

    @property
    def selection(self) -> pd.DataFrame | None:
        """The candidates tried, with their criteria; None if there was nothing to choose."""
        return None if self._selection is None else self._selection.copy()

    @property
    def groups(self) -> pd.Series:
        """Each unit's group from 0, by unit label."""
        return self._by_unit(self._estimate.fit.groups.astype(int), "group")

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
        raise AttributeError(f"Results has no {name!r}.")

    def tidy(self, level: float = 0.95, interval: str = "normal") -> pd.DataFrame:
        """One row a slope, with its error, t statistic, p-value and confidence limits.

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
        resid = fit.resid[unit, t]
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

    def bootstrap(
        self,
        n_boot: int = 500,
        *,
        clusters: Any = None,
        balanced: bool = False,
        random_state: Any = None,
        patience: int = resampling.PATIENCE,
        chunk_size: int | None = None,
        memory: float | None = None,
        devices: Any = None,
        progress: bool | None = None,
    ) -> "Results":
        """New results with bootstrap errors. Each replication searches for its own groups.

        G and the other settings are held at their chosen values. Ctrl-C ends the run and keeps
        the finished replications.

        Args:
            n_boot: The number of replications.
            clusters: Resample these instead of units; by default the fit's ``clusters``.
            balanced: Draw every unit equally often over all replications.
            random_state: The seed; by default the fit's.
            patience: Rounds without a better value that end a replication's search.
            chunk_size: Replications in one compiled call. It does not change the draws.
            memory: The bytes that it may take on each device; a quarter of what is free.
            devices: A count, "all" or a list of JAX devices; by default the fit's.
            progress: False to hide the progress bar.
        """
        estimate, options = self._estimate, self._estimate.options
        codes = self._errors.clusters
        if clusters is not None:
            codes = unit_codes(estimate.data, clusters, "clusters")[0]
        if (self.N if codes is None else codes.max() + 1) < 2:
            raise InputError("The bootstrap needs at least two units or clusters to draw from.")
        boot = resampling.resample(
            self._method,
            estimate,
            whole("n_boot", n_boot, 2),
            clusters=codes,
            balanced=flag("balanced", balanced),
            seed=options.random_state if random_state is None else seed_of(random_state),
            patience=whole("patience", patience, 0),
            chunk_size=None if chunk_size is None else whole("chunk_size", chunk_size),
            memory=None if memory is None else real("memory", memory, strict=True),
            devices=options.devices if devices is None else devices,
            progress=options.progress if progress is None else progress,
        )
        return replace(self, _boot=boot)

    @property
    def draws(self) -> np.ndarray | None:
        """The bootstrap's slopes, shape (n_boot, G, K); NaN in a failed replication."""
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

    def influence(self) -> pd.DataFrame:
        """The derivative of each row of `tidy` in each unit's weight, at fixed groups."""
        values = self._method.influence(self._estimate).reshape(self.N, -1)
        labels = tables.flat_labels(self.tidy())
        values = self._method.layout(self._estimate).of(values)
        return pd.DataFrame(values, self._estimate.data.units, labels)

    def delta_method(
        self, function: Callable[[Any], Any], level: float = 0.95, interval: str = "normal"
    ) -> pd.DataFrame:
        """A function of the slopes with its errors; over the draws if the bootstrap has run.

        Args:
            function: Of the (G, K) slopes, in ``jax.numpy``: ``lambda b: b[:, 1] / (1 - b[:, 0])``.
            level: The confidence level.
            interval: As in `tidy`.
        """
        return hypotheses.function_table(
            function, self._estimate, self._cov, self._boot, level, interval
        )

    def wald_test(self, function: Callable[[Any], Any], value: Any = 0) -> hypotheses.WaldTest:
        """Test that a function of the (G, K) slopes equals ``value``.

        To compare estimated groups use `test_equal_slopes`: they were chosen to differ.
        """
        return hypotheses.wald(function, value, self._estimate, self._cov, self._boot)

    def test_equal_slopes(self, groups: Sequence[int] | None = None) -> hypotheses.WaldTest:
        """Test that the groups (all by default) have the same slopes, by splitting the sample.

        Each unit's earlier half of periods chooses the groups, and its later half tests them.
        Known groups are tested on all periods.
        """
        return hypotheses.equal_slopes(self._method, self._estimate, self._errors, groups)

    def predict(self, data: Any = None) -> pd.Series | pd.DataFrame:
        """Predictions for the fitted rows, or for a table (or (N, T, K) array) of known units."""
        return prediction.predict(self._method, self._estimate, data)

    def assign(self, data: Any, exog: Any = None) -> pd.Series | pd.DataFrame:
        """The best group for each new unit, from a table or from arrays ``(y, x)``."""
        return prediction.assign(self._method, self._estimate, data, exog)

    def explain_groups(self, covariates: Any, *, base: int = 0, level: float = 0.95) -> Any:
        """A multinomial logit of membership on covariates that are constant within units.

        Args:
            covariates: Column names of the fitted table, or a table indexed by unit label.
            base: The group that the others are compared with.
            level: The confidence level.
        """
        from gpdm_jax.results.explain import explain_groups

        if not isinstance(covariates, pd.DataFrame | pd.Series):
            names = [covariates] if isinstance(covariates, str) else covariates
            covariates = {name: self._estimate.data.by_unit(name, "covariates") for name in names}
        covariates = unit_rows(self._estimate.data, covariates, "covariates")
        return explain_groups(self.groups, pd.DataFrame(covariates), base=base, level=level)

    def crosstab(self, other: "Results | pd.Series | str") -> pd.DataFrame:
        """How many units fall in each pair of this fit's groups and another's, or a column's."""
        from gpdm_jax.results.explain import crosstab

        if isinstance(other, str):
            other = self._estimate.data.by_unit(other, "other").rename(other)
        other = unit_rows(self._estimate.data, other, "other")
        fitted = not isinstance(other, pd.Series) and hasattr(other, "groups")
        return crosstab(self.groups, other.groups if fitted else other)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything, the data included, to one file that `load` restores."""
        from gpdm_jax.results.storage import save

        save(self, path)

    def __repr__(self) -> str:
        return f"<Results {self.model}: G={self.G}, N={self.N}, T={self.T}, SSR={self.ssr:.6g}>"
