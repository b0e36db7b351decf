"""What every ``fit()`` returns. Each member labels what a function of the fit's record gives."""

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.core.fit import SearchReport
from gpdm_jax.data.alignment import unit_rows
from gpdm_jax.exceptions import InputError, check_choice, suggestion
from gpdm_jax.inference import effects, hypotheses, instruments, variation
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.inference.criteria import information_criteria
from gpdm_jax.inference.draws import SCALES, Resampled
from gpdm_jax.inference.misplacement import misplaced_share
from gpdm_jax.methods import candidates
from gpdm_jax.methods.cautions import Caution, Kind, warn
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Errors, Estimate, Tried
from gpdm_jax.methods.labels import unit_codes
from gpdm_jax.methods.method import Estimator
from gpdm_jax.methods.mixture import MixtureDescription
from gpdm_jax.methods.options import flag, real, seed_of, share
from gpdm_jax.report import marking
from gpdm_jax.report.journal import Table
from gpdm_jax.report.names import readable
from gpdm_jax.report.summary import Summary
from gpdm_jax.results import (
    default_errors,
    diagnosis,
    explain,
    expressions,
    figures,
    marginal,
    notes,
    one_group,
    prediction,
    presentation,
    publishing,
    resampling,
    rivals,
    specification_tests,
    storage,
    tables,
    treatment,
    vocabulary,
)
from gpdm_jax.results.comparison import Comparison
from gpdm_jax.results.publishing import Labels
from gpdm_jax.results.sensitivity import compared
from gpdm_jax.results.specification_tests import SpecificationTest
from gpdm_jax.runtime.machine import machine_of

Function = Callable[[Any], Any] | str | Sequence[str]
# With fewer reshuffled panels no p-value can fall under 5%.
LEAST_DRAWS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Results:
    """A fitted model. It never changes: `bootstrap` and `name_groups` return new results.

    Examples:
        >>> result.G, result.cov_type
        (2, 'bootstrap')
        >>> result.tidy()["term"].tolist()
        ['law', 'unemployment']
    """

    _method: Estimator
    _estimate: Estimate
    _errors: Errors
    _cov: Covariance
    _selection: pd.DataFrame | None
    _cautions: tuple[Caution, ...]
    _stamp: storage.Stamp
    _boot: Resampled | None = None
    _automatic: bool = False  # Whether cov_type="auto" chose the errors.
    _tried: tuple[Tried, ...] | None = None
    _names: tuple[str, ...] | None = None

    @cached_property
    def _record(self) -> Description:
        """The fitted model, which every statistic reads. It is derived, and never saved."""
        record = self._method.record(self._estimate)
        return replace(
            record, errors=self._errors, cov=self._cov, boot=self._boot, names=self._names
        )

    @cached_property
    def _grouping(self) -> Description:
        """The regression by which the units were grouped."""
        estimate = self._method.as_grouped(self._estimate)
        return self._record if estimate is self._estimate else self._method.record(estimate)

    def _with_errors(self, kind: str) -> Description:
        check_choice("kind of standard error", kind, ("auto", "bootstrap", "analytical"))
        if kind == "bootstrap" and self._boot is None:
            raise InputError(
                "There are no bootstrap standard errors. Call bootstrap(n_boot) first."
            )
        return replace(self._record, boot=None) if kind == "analytical" else self._record

    # The fit.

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
    def G(self) -> int:
        """The number of groups."""
        return self._estimate.G

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._estimate.data.nobs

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
    def ssr(self) -> float:
        """The sum of squared residuals."""
        return float(self._estimate.fit.ssr)

    @property
    def objective(self) -> float:
        """The value that the estimator minimises, with any penalty."""
        return float(self._estimate.fit.objective)

    @property
    def loglik(self) -> float | None:
        """The log likelihood of a model with a ``family``; None for the others."""
        loglik = self._record.size.loglik
        return None if loglik is None else float(loglik)

    @cached_property
    def rsquared(self) -> float:
        """The share of the outcome's variance that the fit explains, effects included."""
        return variation.rsquared(self._record, within=False)

    @cached_property
    def rsquared_within(self) -> float:
        """The share that the regressors explain of what the model's effects alone leave.

        Those effects are fitted to the outcome with the groups, and any factors, as estimated.
        """
        return variation.rsquared(self._record, within=True)

    @property
    def IC(self) -> dict[str, float]:
        """``sigma^2`` = SSR/(n − p), and ``AIC``, ``BIC`` and ``HQIC``, as in `selection`."""
        size = self._record.size
        spare = size.nobs - size.parameters
        criteria = {
            name.upper(): float(value) for name, value in information_criteria(size).items()
        }
        return {"sigma^2": float(size.ssr / spare) if spare > 0 else np.nan} | criteria

    @property
    def converged(self) -> bool:
        """Whether every iteration ended by its tolerance."""
        return bool(self._estimate.fit.converged)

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
    def resid(self) -> np.ndarray:
        """The residuals, shape (N, T); NaN where unobserved."""
        return np.where(self._estimate.data.mask, self._estimate.resid, np.nan)

    def to_frame(self) -> pd.DataFrame:
        """``group``, ``fitted`` and ``resid`` for each input row used, on the input's own index."""
        data, fit = self._estimate.data, self._estimate.fit
        index, _, unit, t = data.used_rows()
        groups = {name[:-1]: getattr(fit, name)[unit].astype(int) for name in fit.labelled}
        resid = self._estimate.resid[unit, t]
        return pd.DataFrame(groups | {"fitted": data.y[unit, t] - resid, "resid": resid}, index)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        estimate = self._estimate
        if name in estimate.fit.labelled:  # A second grouping, such as intercept_groups.
            return self._by_unit(getattr(estimate.fit, name).astype(int), name[:-1])
        if name in estimate.settings:
            return self.settings[name]
        if name in ("dependent", "exog"):
            return vocabulary.before_fit(estimate.data, {})[name]
        if name == "heterogeneous_beta":
            return not estimate.common
        hint = suggestion(name, (n for n in dir(type(self)) if not n.startswith("_")))
        hint = f" {hint}" if hint.startswith("Did") else ""
        raise AttributeError(f"Results has no {name!r}.{hint}")

    def __repr__(self) -> str:
        return f"<Results {self.model}: G={self.G}, N={self.N}, T={self.T}, SSR={self.ssr:.6g}>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything, the data included, to one file that `load` restores."""
        storage.save(self, path)

    # The groups.

    @property
    def groups(self) -> pd.Series:
        """Each unit's group from 0, by unit label. That of an `unclassified` unit is arbitrary."""
        return self._by_unit(self._estimate.fit.groups.astype(int), "group")

    @property
    def group_names(self) -> list[str]:
        """What tables and figures call each group: its given name, its known label or a number."""
        return self._record.group_names

    def name_groups(self, names: Sequence[str] | Mapping[int, str]) -> "Results":
        """New results whose summaries, tables, figures and tests call the groups by name.

        ``groups`` and ``tidy()`` keep the numbers.

        Args:
            names: One for each group in order, or a dict from the numbers of some.

        Examples:
            >>> result.name_groups({1: "Fast fall"}).group_names
            ['Group 0', 'Fast fall']
        """
        if not self._method.grouped:
            raise InputError(f"{self.model} has no groups to name.")
        if isinstance(names, Mapping):
            if unknown := [g for g in names if g not in range(self.G)]:
                raise InputError(
                    f"The groups are 0 to {self.G - 1}, so there is no {unknown[0]!r}."
                )
            names = [names.get(g, name) for g, name in enumerate(self.group_names)]
        given = (names,) if isinstance(names, str) else tuple(map(str, names))
        if not len(given) == len(set(given)) == self.G:
            raise InputError(f"Give {self.G} different names, one for each group, not {given}.")
        return replace(self, _names=given)

    @property
    def unclassified(self) -> pd.Index:
        """The units whose data cannot place them. They count in no group's size, mean or logit."""
        return self._estimate.data.units[self._estimate.unclassified]

    @cached_property
    def misplaced(self) -> float:
        """The expected share of units in the wrong group; zero if the groups were given."""
        if (chances := self._record.probabilities) is not None:
            return float(1 - np.average(chances.max(axis=1), weights=self._record.unit_weights))
        return float(misplaced_share(self._grouping))

    @property
    def _mixture(self) -> MixtureDescription:
        if not isinstance(self._record, MixtureDescription):
            raise InputError(f"{self.model} places each unit in one group. Use GroupedMixture.")
        return self._record

    @property
    def probabilities(self) -> pd.DataFrame | None:
        """For a mixture, each unit's chance of each group given its data; else None."""
        return self._record.probabilities

    def adequacy(self) -> pd.DataFrame:
        """How well a mixture tells its groups apart (Nagin 2005), one row a group.

        ``share`` is the group's estimated share, and ``units`` counts those likeliest to be in
        it. Their ``mean_probability`` should be over 0.7, and its ``odds`` against those of the
        share over 5. ``entropy`` is of the whole fit: 1 if every unit is certain, and 0 if none is.
        """
        return self._mixture.adequacy()

    def membership_effects(self, base: int = 0, level: float = 0.95) -> pd.DataFrame:
        """A mixture's log odds of each group against the ``base``, in the columns of `tidy`."""
        if whole("base", base, 0) >= self.G:
            raise InputError(f"The groups are 0 to {self.G - 1}, so there is no base={base}.")
        labels, estimates = self._mixture.membership_logit(base)
        columns = tables.inference_columns(*estimates, level)
        return pd.DataFrame(labels | {name: column.ravel() for name, column in columns.items()})

    @property
    def _doubtful(self) -> bool:
        return notes.is_doubtful(self._record, self.misplaced)

    def _placed(self) -> pd.Series:
        """The groups of the units that are not `unclassified`."""
        return self.groups[~self._record.unclassified]

    def _by_unit(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._estimate.data.units.copy(), name=name, copy=True)

    @property
    def membership(self) -> pd.DataFrame | None:
        """The share of bootstrap replications in which each unit falls in each group."""
        if self._boot is None:
            return None
        groups = pd.RangeIndex(self.G, name="group")
        return pd.DataFrame(self._boot.membership, self._estimate.data.units, groups, copy=True)

    def explain_groups(
        self, covariates: Any, *, base: int | str = 0, level: float = 0.95, how: str = "mean"
    ) -> Any:
        """A multinomial logit of each unit's group on its covariates.

        Args:
            covariates: Column names of the fitted table, or a table indexed by unit label.
            base: The number or name of the group that the others are compared with.
            level: The confidence level.
            how: A named column that varies over time enters by its "mean" or its "first" value.

        Examples:
            >>> result.explain_groups("poverty", how="first").tidy()["term"].tolist()
            ['Intercept', 'poverty (first)']
        """
        check_choice("how", how, ("mean", "first"))
        if not isinstance(covariates, pd.DataFrame | pd.Series):
            names = [covariates] if isinstance(covariates, str) else covariates
            columns = (explain.unit_values(self._estimate.data, name, how) for name in names)
            covariates = {column.name: column for column in columns}
        covariates = pd.DataFrame(unit_rows(self._estimate.data, covariates, "covariates"))
        base = self.group_names.index(base) if base in self.group_names else base
        logit = explain.explain_groups(self._placed(), covariates, base=base, level=level)
        return replace(logit, _names=dict(enumerate(publishing.given_names(self._record) or ())))

    def crosstab(self, other: "Results | pd.Series | str") -> pd.DataFrame:
        """How many units fall in each pair of this fit's groups and another's, or a column's."""
        if isinstance(other, str):
            other = self._estimate.data.by_unit(other, "other").rename(other)
        theirs = unit_rows(self._estimate.data, other, "other")
        unplaced, names = self.unclassified, None
        if not isinstance(theirs, pd.Series) and hasattr(theirs, "groups"):
            unplaced = unplaced.union(getattr(theirs, "unclassified", []), False)
            names = getattr(theirs, "_names", None)
            theirs = theirs.groups
        if isinstance(theirs, pd.Series):
            theirs = theirs[~theirs.index.isin(unplaced)]
        table = explain.crosstab(self.groups[~self.groups.index.isin(unplaced)], theirs)
        table = table.rename(index=dict(enumerate(self._names or ())))
        return table.rename(columns=dict(enumerate(names or ())))

    def predict(self, data: Any = None) -> pd.Series | pd.DataFrame:
        """Predictions for the fitted rows, or for a table (or (N, T, K) array) of known units."""
        return prediction.predict(self._record, data)

    def assign(self, data: Any, exog: Any = None) -> pd.Series | pd.DataFrame:
        """The best group for each new unit, from a table or from arrays ``(y, x)``.

        Row weights and instruments count as they did in the fit, if the table has their columns.
        """
        return prediction.assign(self._method, self._record, self._grouping, data, exog)

    # Estimates and their errors.

    @property
    def cov_type(self) -> str:
        """The kind of standard error in use: an analytical one or "bootstrap", never "auto"."""
        return self._record.cov_type

    def tidy(self, level: float = 0.95, interval: str = "normal") -> pd.DataFrame:
        """One row a slope, with its standard error, t statistic, p-value and confidence limits.

        Args:
            level: The confidence level.
            interval: "normal" for the estimate ± a t quantile times the error; "percentile" for
                quantiles of the bootstrap's draws.
        """
        return tables.slopes(self._record, level, interval)

    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the rows of `tidy`."""
        layout, table = self._record.layout, self.tidy()
        matrix = layout.of(layout.of(self._record.slope_covariance).T)
        known = table["std_error"].notna().to_numpy()
        labels = tables.flat_labels(table)
        return pd.DataFrame(np.where(np.outer(known, known), matrix, np.nan), labels, labels)

    def time_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's time effects α_gt with errors, in the columns of `tidy`.

        For a factor model these are the group's means of λᵢ′f_t, whose errors are those of a mean
        of y − x′β and take the slopes as known.
        """
        return tables.time_effects(self._record, level)

    @property
    def unit_slopes(self) -> pd.DataFrame:
        """For `MeanGroup`: each unit's own slopes; NaN where its data do not determine one."""
        if self._record.unit_slopes is None:
            raise AttributeError(f"{self.model} is no mean of units' slopes.")
        return self._record.unit_slopes

    def unit_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The unit effects ηᵢ with analytical errors, by unit label."""
        record = self._record
        if not record.unit_effects:
            raise InputError(f"This {self.model} model has no unit effects.")
        errors = record.unit_errors()
        errors = np.full(self.N, np.nan) if errors is None else errors
        columns = tables.inference_columns(record.fit.eta, errors, effects.unit_dof(record), level)
        return pd.DataFrame(columns, record.data.units)

    def group_means(
        self, variable: Any = None, level: float = 0.95, data: Any = None
    ) -> pd.DataFrame:
        """Each group's mean of a variable in each period, in the columns of `tidy`.

        Args:
            variable: A regressor's or a column's name; the outcome by default.
            level: The confidence level. The limits use the fit's clusters, and take the groups as
                known.
            data: The table that was fitted, for a column that a saved result no longer has.
        """
        dataset = self._estimate.data
        column = dataset.variable(dataset.outcome if variable is None else variable, data)
        if not pd.api.types.is_numeric_dtype(column):
            raise InputError(f"{variable!r} is not a number, so it has no mean.")
        values, rows = np.full(dataset.mask.shape, np.nan), dataset.used_rows()
        values[rows.unit, rows.period] = column.to_numpy(float, na_value=np.nan)
        means = effects.period_means(effects.across_units(self._record), values)
        return tables.paths(self._record, means, level)

    def group_paths(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's fitted outcome in each period, with its regressors held at their means.

        The limits take the groups as known. With unit effects they are for the path's movements
        around its own level. A mixture's are its trajectories, and allow for the uncertain groups.
        """
        paths, mean = self._record.trajectories()
        return tables.paths(self._record, paths, level, mean)

    def marginal_effects(self, level: float = 0.95, by: str = "term") -> pd.DataFrame:
        """For a ``family``: each group's mean effect of each regressor on the expected outcome.

        A dummy changes from 0 to 1, and a category from its base level. A mixture also has rows
        without a group, for all units.

        Args:
            level: The confidence level.
            by: "term" to move each regressor alone; "variable" to move each of the formula's
                variables, and with it all its terms, such as ``age`` and ``I(age**2)``.
        """
        return marginal.table(self._record, level, by)

    def long_run(self, level: float = 0.95, interval: str = "normal") -> pd.DataFrame:
        """Each regressor's long-run effect β/(1 − ρ), in the columns of `tidy`.

        ρ sums the slopes of the outcome's lags, which are recognised by their values. β sums those
        of ``x`` and any ``lag(x)``. The arguments are those of `tidy`.
        """
        return tables.long_run(self._record, level, interval)

    def influence(self) -> pd.DataFrame:
        """The derivative of each row of `tidy` in each unit's weight, at fixed groups."""
        values = self._record.layout.of(self._record.influence().reshape(self.N, -1))
        return pd.DataFrame(values, self._estimate.data.units, tables.flat_labels(self.tidy()))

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
        scale: str = "sd",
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
            scale: "sd" for the draws' standard deviation as the error; "quantile" for a scale from
                their quantiles, which a few draws with switched labels do not inflate.
        """
        estimate, options = self._estimate, self._estimate.options
        check_choice("scale", scale, SCALES)
        codes = self._errors.clusters
        if clusters is None and self._errors.ways is not None:
            raise InputError(
                "The bootstrap draws whole units, and the fit's clusters divide them. Give"
                " clusters= of units."
            )
        if clusters is not None:
            codes = unit_codes(estimate.data, clusters, "clusters")[0]
        if (self.N if codes is None else codes.max() + 1) < 2:
            raise InputError("The bootstrap needs at least two units or clusters to draw from.")
        boot = resampling.resample(
            self._method,
            estimate,
            whole("n_boot", n_boot, 2),
            machine_of(options.devices if devices is None else devices),
            clusters=codes,
            balanced=flag("balanced", balanced),
            seed=options.random_state if random_state is None else seed_of(random_state),
            patience=whole("patience", patience, 0),
            chunk_size=None if chunk_size is None else whole("chunk_size", chunk_size),
            memory=None if memory is None else real("memory", memory, strict=True),
            progress=options.progress if progress is None else progress,
            room=max((t.values["G"] for t in self._tried or () if "G" in t.values), default=None),
        )
        boot = boot._replace(scale=scale)
        warn(resampling.cautions(self._record, boot), 2)
        return replace(self, _boot=boot)

    @property
    def draws(self) -> np.ndarray | None:
        """The bootstrap's slopes, shape (n_boot, G, K); NaN where a replication has none."""
        return None if self._boot is None else self._boot.draws

    @property
    def n_failed(self) -> int:
        """How many bootstrap replications failed. They enter no error or interval."""
        return int(np.count_nonzero(self._boot.status)) if self._boot else 0

    # A treatment.

    def treatment_effects(
        self, by: Any = None, adjust: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """The average effect on the treated, in the columns of `tidy`.

        ``band_low`` and ``band_high`` hold for all rows at once. ``units`` and ``cells`` count the
        treated behind each row. A row with one treated unit or cluster has no standard error.

        Args:
            by: "event" for each time since adoption, from 0; "cohort" for each period of adoption;
                "period"; "group"; or a list of them.
            adjust: Whether a unit's own recent residuals improve its prediction. False with one
                group is the imputation estimator of Borusyak, Jaravel and Spiess (2024).
            level: The confidence level.
        """
        means = treatment.means(self._record, by, flag("adjust", adjust))
        return treatment.table(self._record, [means], level)

    def _before_adoption(self, periods: int | None, adjust: bool) -> treatment.Means:
        """The placebo effects in periods that a second fit holds out, with the same errors."""
        periods = None if periods is None else whole("periods", periods)
        known = vars(self).setdefault("_placebos", {})
        if periods not in known:
            estimate = treatment.placebo_fit(self._method, self._record, periods)
            known[periods] = replace(self, _estimate=estimate, _boot=None, _tried=None)
            if (boot := self._boot) is not None:
                drawn = {"clusters": boot.clusters, "scale": boot.scale, "patience": 0}
                known[periods] = known[periods].bootstrap(len(boot.status), **drawn)
        return treatment.means(known[periods]._record, "event", flag("adjust", adjust))

    def test_pretrends(
        self, periods: int | None = None, adjust: bool = True
    ) -> hypotheses.WaldTest:
        """Test that the treated units were on their predicted path just before adoption.

        The model is fitted again without those periods, and their gaps should be zero.

        Args:
            periods: How many to hold out; by default three, if most treated units can spare them.
            adjust: As in `treatment_effects`.
        """
        return treatment.pretrend_test(self._before_adoption(periods, adjust))

    def event_study(
        self, periods: int | None = None, adjust: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """`treatment_effects` by "event", after the held-out periods of `test_pretrends`.

        Where no period can be held out, or with ``periods=0``, it starts at adoption.
        """
        parts = [treatment.means(self._record, "event", flag("adjust", adjust))]
        if periods or (periods is None and treatment.spare_periods(self._method, self._record)):
            parts.insert(0, self._before_adoption(periods, adjust))
        return treatment.table(self._record, parts, level)

    # Tests, and other fits.

    def _parsed(self, given: Any, equal: bool) -> expressions.Parsed | None:
        texts = list(given) if isinstance(given, list | tuple) else [given]
        if not (texts and all(isinstance(text, str) for text in texts)):
            return None
        data = self._estimate.data
        each = [part for text in texts for part in expressions.with_all_columns(text, data)]
        parsed = expressions.parse(each, self._record.layout, self.group_names, equal)
        return parsed._replace(labels=texts) if equal and each != texts else parsed

    def delta_method(
        self, function: Function, level: float = 0.95, interval: str = "normal"
    ) -> pd.DataFrame:
        """A function of the slopes with standard errors; from the draws if the bootstrap has run.

        Args:
            function: An expression such as ``"exp(law[1]) - 1"``, or a list of them. Brackets
                take a group's number or name, and then a quantile or period; a term without them
                stands for each group in turn. Or a ``jax.numpy`` function of the (G, K) slopes.
            level: The confidence level.
            interval: "normal", or "percentile" for quantiles of the bootstrap's draws.

        Examples:
            >>> result.delta_method("law / unemployment").index.tolist()
            ['law / unemployment']
        """
        parsed = self._parsed(function, equal=False)
        given: Any = parsed.function if parsed else function
        table = tables.function_table(self._record, given, level, interval)
        return table.set_axis(parsed.labels) if parsed else table

    def wald_test(self, function: Function, value: Any = 0) -> hypotheses.WaldTest:
        """Test restrictions on the slopes. The answer prints as a sentence.

        To compare estimated groups use `test_equal_slopes`: they were chosen to differ.

        Args:
            function: Equations such as ``"law[0] = law[1]"``, in a list or between commas, written
                as in `delta_method`. A term such as ``i(year, treated, ref=2005)`` stands for all
                of its columns. Or a ``jax.numpy`` function of the (G, K) slopes.
            value: What a function, or an expression without "=", equals under the hypothesis.

        Examples:
            >>> result.wald_test("law = 0, unemployment = 0").df
            2
        """
        parsed = self._parsed(function, equal=True)
        given: Any = parsed.function if parsed else function
        test = hypotheses.wald(self._record, given, value)
        if parsed is None:
            return test
        said = (
            text if expressions.is_equation(text) else f"{text} = {value}" for text in parsed.labels
        )
        biased = parsed.across_groups and self._method.grouped and not self._estimate.known
        remark = (
            "The groups were chosen to differ, so this rejects too often: see test_equal_slopes."
        )
        return test.about(" and ".join(dict.fromkeys(said)), remark if biased else "")

    def test_equal_slopes(
        self, groups: Sequence[int | str] | None = None, terms: Any = None
    ) -> hypotheses.WaldTest:
        """Test that the groups (all by default) have the same slopes, by splitting the sample.

        Each unit's earlier half of periods chooses the groups, and its later half tests them, net
        of what its past residuals predict. Known groups are tested on all periods.

        Args:
            groups: The groups to compare, by number or name.
            terms: A regressor's name, or several; by default all whose slopes differ by group.
        """
        numbers: dict[Any, Any] = {name: g for g, name in enumerate(self.group_names)}
        tested = None if groups is None else [numbers.get(g, g) for g in groups]
        test = specification_tests.equal_slopes(self._method, self._record, tested, terms)
        return test.about("the groups have the same slopes")

    def test_homogeneity(
        self, terms: Any = None, serial_correlation: bool = True, draws: int = 999
    ) -> SpecificationTest:
        """Test that all units have the same slopes. It makes no use of the groups.

        The model under test has unit effects, and time effects if this fit has any or has factors.
        Weights play no part.

        Args:
            terms: The regressors whose slopes may differ; all by default.
            serial_correlation: True for a permutation test that allows any serial correlation that
                the units share; False for Pesaran and Yamagata's test, which allows none.
            draws: The number of permutations.
        """
        serial = flag("serial_correlation", serial_correlation)
        draws = whole("draws", draws, LEAST_DRAWS)
        return specification_tests.slope_homogeneity(self._record, terms, serial, draws)

    def test_cross_dependence(
        self, within: Any = None, serial_correlation: bool = True, draws: int = 999
    ) -> SpecificationTest:
        """Test that the residuals are uncorrelated across units.

        Args:
            within: A column such as a region: test whether residuals are more alike within it.
                Beside time effects this has far more power than a test of all pairs.
            serial_correlation: False for Pesaran's CD as published, which allows none.
            draws: The number of permutations for ``within``.
        """
        serial = flag("serial_correlation", serial_correlation)
        draws = whole("draws", draws, LEAST_DRAWS)
        return specification_tests.cross_dependence(self._record, within, serial, draws)

    def first_stage(self) -> pd.DataFrame:
        """The clustered F statistic of the excluded instruments, for each instrumented slope."""
        return tables.first_stage(self._with_errors("analytical"))

    def test_overidentification(self) -> instruments.OveridentificationTest:
        """Hansen's test that the instruments agree with each other, within the fitted groups."""
        record = self._with_errors("analytical")
        return instruments.overidentification(record, *tables.instrument_columns(record))

    @cached_property
    def _rivals(self) -> list[rivals.Rival]:
        def with_errors(estimate: Estimate) -> Description:
            if not (self._automatic or self._boot):
                record = replace(self._method.record(estimate), errors=self._errors)
                return replace(record, cov=record.covariance()[0])
            other = default_errors.results_of(
                self, self._method, estimate, self._errors, self._tried
            )
            narrow = (c for c in other._cautions if c.kind == Kind.NARROW)
            warn([Caution(c.kind, f"At G={other.G}: {c.text}") for c in narrow], 5)
            return other._record

        return rivals.candidates(self._method, self._record, *self._finished, with_errors)

    def by_G(self, level: float = 0.95) -> pd.DataFrame:
        """`tidy` of every candidate tried, with ``G`` and any other setting that was a range.

        Each gets the standard errors that ``fit`` would give it: by default a bootstrap where its
        groups overlap; the column ``cov_type`` says which. A treatment's effect has a row too.
        Candidates that lost the race get their full search now.

        Examples:
            >>> result.by_G().query("term == 'law'")["G"].tolist()
            [1, 2, 3, 4, 5]
        """
        return rivals.by_G(self._rivals, level)

    def two_way(self) -> Self:
        """The results of plain two-way fixed effects on the same rows, weights and clusters.

        Further effects and instruments stay. Regressors that the effects absorb are left out.
        """
        method, estimate, errors = rivals.two_way_fit(self._record)
        cov, cautions = diagnosis.examined(method, estimate, errors)
        cautions += treatment.cautions(replace(method.record(estimate), errors=errors))
        return type(self)(method, estimate, errors, cov, None, tuple(cautions), self._stamp)

    def sensitivity(self) -> Comparison:
        """The same regression by other estimators, side by side as in `compare`.

        They are two-way fixed effects; two to four groups beside unit effects; the two-step
        estimator; two-way effects with min(5, T//3 + 1) factors; and the mean group, plain and with
        common correlated effects (CCE). All have this fit's rows, weights and clusters, and their
        own default errors. Slopes that differ by group are shown as their mean over units. With a
        treatment the effects are compared. ``left_out`` says why an estimator is missing.
        """
        return self._sensitivity

    @cached_property
    def _sensitivity(self) -> Comparison:
        return compared(self)

    # Notes, summaries and reports.

    @cached_property
    def _first_stage(self) -> pd.DataFrame | None:
        has_instruments = self._estimate.data.instruments is not None
        return self.first_stage() if has_instruments and self._method.schema else None

    @cached_property
    def _remarks(self) -> list[Caution]:
        remarks = notes.remarks(self._record, self._grouping, self._selection, self._first_stage)
        remarks += one_group.notes(self._method, self._record, self._selection)
        remarks += treatment.on_absorbing_regressors(self._record)
        return remarks + notes.on_search(self._record) if self._method.confirms else remarks

    @property
    def cautions(self) -> list[Caution]:
        """Every caution about the result, the gravest first, each a ``kind`` and a ``text``."""
        every = [*self._cautions, *self._remarks]
        return notes.current(self._record, every, self.misplaced, self._automatic)

    @property
    def notes(self) -> list[str]:
        """The text of every caution, and then what was done to the data."""
        return [*(caution.text for caution in self.cautions), *self._estimate.data.notes]

    def summary(self, confidence_level: float = 0.95, standard_errors: str = "auto") -> Summary:
        """The table of results: ``print`` it, show it in a notebook, or call ``as_latex()``.

        Args:
            confidence_level: The level of the intervals.
            standard_errors: "auto", "bootstrap" or "analytical".
        """
        if self._with_errors(standard_errors).boot is not self._boot:
            return replace(self, _boot=None).summary(confidence_level)
        record, chosen = self._record, self._selection is not None
        clear = self._automatic and not self._doubtful and record.probabilities is None
        facts = presentation.facts(record, self._first_stage, self.misplaced, chosen, clear)
        members, headings = presentation.members(record, chosen)
        rows = treatment.with_effect(record, self.tidy(confidence_level), confidence_level)
        parts = (facts, rows, confidence_level, members, self.notes, headings, self.table)
        treated = record.data.treated
        name = None if treated is None else treated.name
        common = Summary.common if record.unit_slopes is None else "Mean of the units' slopes"
        exhibits = record.exhibits() | marginal.exhibit(record, confidence_level)
        return Summary(record.title, *parts, name, exhibits, common)

    def table(
        self,
        stars: bool = False,
        labels: Labels = None,
        caption: str | None = None,
        digits: int | None = None,
        two_way: bool = False,
    ) -> Table:
        """A journal's table: a column for each group, and standard errors beneath the slopes.

        It prints as text, and has ``as_latex()`` and ``as_html()``.

        Args:
            stars: Whether to mark p-values under 0.10, 0.05 and 0.01.
            labels: Text for terms, variables or the outcome, such as ``{"law": "Castle law"}``.
            caption: The title; by default the model's.
            digits: Decimals; by default each row gets those that its standard errors call for.
            two_way: Whether to set the two-way fixed-effects estimate beside the fit.

        Examples:
            >>> "Castle law" in result.table(stars=True, labels={"law": "Castle law"}).as_latex()
            True
        """
        digits = None if digits is None else whole("digits", digits, 0)
        title = ("Grouped" if self.G > 1 else "One group") if self._method.grouped else "Estimate"
        fits = ({"Two-way FE": self.two_way()} if two_way else {}) | {title: self}
        columns = {name: fit._column() for name, fit in fits.items()}
        return publishing.table_of(columns, stars, labels, caption, digits)

    def _column(self, of_means: bool = False) -> publishing.Column:
        """The fit as a journal's table takes it."""
        record = self._record
        slopes = tables.mean_slopes(record) if of_means else tables.slopes(record)
        cautions = notes.for_table(record, self.cautions, of_means)
        return publishing.Column(record, slopes, cautions, of_means)

    def report(
        self,
        directory: str | os.PathLike[str],
        stars: bool = False,
        labels: Labels = None,
        sensitivity: bool = True,
    ) -> Path:
        """Write tables, figures and one self-contained page to a folder, and return that page.

        ``table.tex`` sets two-way fixed effects beside the fit. ``stars`` and ``labels`` are as
        in `table`. ``sensitivity=False`` leaves out that table, whose fits take most of the time.
        """
        folder = Path(directory).expanduser()
        return presentation.report(self, folder, stars, labels, flag("sensitivity", sensitivity))

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = treatment.with_effect(self._record, self.tidy())
        names = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        names |= {"conf_low": "ci95l", "conf_high": "ci95u"}
        labels = tables.flat_labels(table, publishing.given_names(self._record))
        rows = pd.Index(map(marking.row_name, labels), name="Coefficient")
        return table[list(names)].rename(columns=names).set_axis(rows)

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        rows = self.__maketables_coef_table__.index
        return marking.variable_labels(self._estimate.data.outcome, rows)

    @property
    def __maketables_depvar__(self) -> str:
        return self._estimate.data.outcome

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        measures = ["r2", "r2_within"] if self._record.link == "identity" else []
        return ["Units", "N", "Groups", "Effects", *measures, "se_type"]

    def __maketables_stat__(self, key: str) -> Any:
        if name := {"r2": "R²", "r2_within": "Within R²", "ll": "Log-likelihood"}.get(key):
            return publishing.fit_measures(self._record).get(name)
        known: dict[str, Any] = {"n": self.nobs, "groups": self.G, "g": self.G, "units": self.N}
        known |= {"ssr": self.ssr, "se_type": marking.marked(self.cov_type)}
        known["effects"] = marking.marked(publishing.effects_text(self._record))
        return (known | {name.lower(): value for name, value in self.IC.items()}).get(key.lower())

    # Figures.

    def plot(self, ax: Any = None, level: float = 0.95) -> Any:
        """A treatment's event study; or the slopes if there are any; or else the groups' paths."""
        if self._estimate.data.treated is not None:
            return self.plot_event_study(ax, level)
        has_trend = self._estimate.settings.get("trend")
        return (
            self.plot_slopes(ax, level)
            if len(self.tidy()) and not has_trend
            else self.plot_paths(ax, level)
        )

    def plot_event_study(
        self,
        ax: Any = None,
        level: float = 0.95,
        periods: int | None = None,
        adjust: bool = True,
        labels: Labels = None,
    ) -> Any:
        """The effects by time since adoption, as in `event_study`.

        Without a treatment it shows the slopes of any term such as ``i(event, ref=-1)``.
        """
        untreated = self._estimate.data.treated is None
        if untreated and figures.steps(self._record, self.tidy(), None, labels) is not None:
            return self.plot_slopes(ax, level, labels=labels)
        table, data = self.event_study(periods, adjust, level), self._estimate.data
        period = readable(data.periods.name or "time", labels).lower()
        return figures.plots().event_study(table, level, period, readable(data.outcome, labels), ax)

    def plot_slopes(
        self, ax: Any = None, level: float = 0.95, terms: Any = None, labels: Labels = None
    ) -> Any:
        """Slopes with intervals. Those that vary by time or quantile get axes for each term.

        So do terms such as ``i(year, treated, ref=2005)``. If there are any, the other regressors
        are shown only when ``terms`` names them.
        """
        legend = figures.legend(self._record)
        if self._record.unit_slopes is not None:
            return figures.plots().spread(
                self.unit_slopes, self.tidy(level), level, ax, terms, labels
            )
        steps = figures.steps(self._record, self.tidy(level), terms, labels)
        if steps is not None:
            return figures.plots().steps(steps, level, ax, legend, labels)
        return figures.plots().slopes(self.tidy(level), level, ax, terms, legend, labels)

    def plot_paths(self, ax: Any = None, level: float = 0.95, labels: Labels = None) -> Any:
        """Each group's fitted outcome over time at its mean regressors, with a band.

        The numbers are those of `group_paths`. A model that is not linear shows `time_effects`.
        """
        record = self._record
        label = readable(record.data.outcome, labels)
        if record.link != "identity" and record.probabilities is None:
            label = f"{label}: time effect on the index"
            return figures.over_time(record, self.time_effects(level), label, ax, labels)
        label = f"{label}, at mean regressors" if self.K else label
        return figures.over_time(record, self.group_paths(level), label, ax, labels)

    def plot_means(
        self,
        variable: Any = None,
        ax: Any = None,
        level: float = 0.95,
        data: Any = None,
        labels: Labels = None,
    ) -> Any:
        """The groups' raw means of a variable over time, with bands. See `group_means`."""
        if self.G > 1 and not self._method.grouped:
            raise InputError(f"{self.model} has no groups to take means over.")
        name = readable(self._estimate.data.outcome if variable is None else variable, labels)
        means = self.group_means(variable, level, data)
        return figures.over_time(self._record, means, f"{name}, mean", ax, labels)

    def plot_by_G(
        self, ax: Any = None, level: float = 0.95, terms: Any = None, labels: Labels = None
    ) -> Any:
        """The slopes of `by_G` against the number of groups, with other settings as chosen.

        Slopes that vary by quantile or time are drawn at the middle one.
        """
        tried = self._selection
        if tried is None or "G" not in tried or tried["G"].nunique() < 2:
            raise InputError("G was not chosen. Give a range, such as G=range(1, 9).")
        table, labels = figures.by_G(self._rivals, tried[tried["chosen"]].iloc[0], level, labels)
        return figures.plots().by_G(table, self.G, level, ax, terms, labels)

    def plot_selection(self, ax: Any = None) -> Any:
        """The criterion against G, or against whatever else was chosen."""
        if self._selection is None:
            raise InputError("Nothing was chosen. Give a range, such as G=range(1, 9).")
        criterion = self._estimate.options.criterion
        return figures.plots().selection(self.selection, criterion, self._method.ranges, ax)

    def plot_lambda_path(self, ax: Any = None) -> Any:
        """The fused lasso's unit slopes as λ grows, in the colours of the chosen groups."""
        return self._record.plot_lambda_path(self._selection, ax)

    def plot_membership(self, ax: Any = None, most: int = 40) -> Any:
        """How often the bootstrap put each unit in each group, for the ``most`` least certain.

        A mixture shows its `probabilities`.
        """
        shares, label = self.membership, "Share of bootstrap replications"
        if self.probabilities is not None:
            shares, label = self.probabilities, "Probability"
        if shares is None or not self._method.grouped:
            raise InputError("Membership needs groups and a bootstrap. Call bootstrap() first.")
        shares, legend = shares[~self._estimate.unclassified], figures.legend(self._record)
        most = whole("most", most)
        return figures.plots().membership(shares, self._placed(), most, ax, legend, label)

    # The names of groupedpaneldatamodels 0.1.2.

    @property
    def params(self) -> dict[str, Any]:
        """``beta``, ``g`` (each group's unit positions), and the model's effects."""
        return vocabulary.params(self._record)

    @property
    def params_standard_errors(self) -> dict[str, np.ndarray]:
        """The bootstrap's errors if it has run, and else the analytical ones."""
        return vocabulary.standard_errors(self._record)

    params_standard_error = params_standard_errors

    @property
    def params_analytical_standard_errors(self) -> dict[str, np.ndarray]:
        """Errors by ``cov_type``, for each member of ``params`` that has them."""
        return vocabulary.standard_errors(self._with_errors("analytical"))

    @property
    def params_bootstrap_standard_errors(self) -> dict[str, np.ndarray]:
        """Errors by the bootstrap, for each member of ``params`` that has them."""
        return vocabulary.standard_errors(self._with_errors("bootstrap"))

    @property
    def t_values(self) -> dict[str, np.ndarray]:
        """Estimates over their standard errors."""
        return {
            n: columns["statistic"] for n, columns in vocabulary.inference(self._record).items()
        }

    def p_values(self) -> dict[str, np.ndarray]:
        """Two-sided p-values for zero."""
        return {n: columns["p_value"] for n, columns in vocabulary.inference(self._record).items()}

    def get_confidence_intervals(
        self, confidence_level: float = 0.95, conf_type: str = "auto", *, alpha: float | None = None
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Lower and upper limits. ``alpha`` is the level too: 0.99 and 0.01 both mean 99%."""
        level = confidence_level if alpha is None else max(share("alpha", alpha), 1 - alpha)
        inference = vocabulary.inference(self._with_errors(conf_type), level).items()
        return {name: (columns["conf_low"], columns["conf_high"]) for name, columns in inference}

    def to_dict(self, store_bootstrap_iterations: bool = False) -> dict[str, Any]:
        """The fit as a dict of arrays and numbers."""
        boot, when = self._boot, datetime.datetime.fromtimestamp(self._stamp.time)
        draws = None
        if boot and store_bootstrap_iterations:
            draws = [{"beta": vocabulary.slope_rows(self._record, draw)} for draw in boot.draws]
        return {
            "name": self._stamp.name,
            "id": hex(id(self)),
            "fit_datetime": when.isoformat(" ", "seconds"),
            "fit_duration": self._stamp.duration,
            "model_type": self._method.name,
            "params": self.params,
            "IC": self.IC,
            "use_bootstrap": boot is not None,
            "bootstrap_estimations": draws,
            "bootstrap_se": boot and self.params_bootstrap_standard_errors,
            "analytical_se": self.params_analytical_standard_errors,
            "bootstrap_conf_interval": boot and self.get_confidence_intervals(0.95, "bootstrap"),
            "analytical_conf_interval": self.get_confidence_intervals(0.95, "analytical"),
            "N": self.N,
            "T": self.T,
            "K": self.K,
        }


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Results:
    """Restore results written by `Results.save`. Loading runs no code from the file.

    Args:
        path: The file.
        trusted: A formula is code, which ``predict`` and ``assign`` run on new rows. Unless the
            file is trusted, they refuse a formula with more than arithmetic and usual transforms.
    """
    return storage.read(path, trusted, Results)
