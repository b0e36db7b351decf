"""The part of `Results` that hands its tables to summaries, plots and reports."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.exceptions import InputError
from gpdm_jax.report.summary import Summary, number
from gpdm_jax.results import diagnosis, tables

if TYPE_CHECKING:
    from gpdm_jax.results.results import Results


class Presentation:
    """Summaries and plots. matplotlib is imported when a plot is asked for."""

    @property
    def _results(self) -> Results:
        return cast("Results", self)

    @property
    def notes(self) -> list[str]:
        """What was done to the data, and every caution about the result."""
        r = self._results
        last = r._boot.cautions() if r._boot else []
        if r.cov_type not in ("bootstrap", "fixed_t"):
            last = diagnosis.separation(r._method, r._estimate)
        return [*r._estimate.data.notes, *r._cautions, *last]

    def summary(self, confidence_level: float = 0.95, standard_errors: str = "auto") -> Summary:
        """The table of results: ``print`` it, show it in a notebook, or call ``as_latex()``.

        Args:
            confidence_level: The level of the intervals.
            standard_errors: "auto", "bootstrap" or "analytical".
        """
        r = self._results
        r = replace(r, _boot=r._source(standard_errors))
        members = {}
        if r._method.grouped:
            for name in r.pure_fit.labelled:
                labels = r._estimate.settings.get(f"{name[:-1]}_labels")
                for g, units in getattr(r, name).groupby(getattr(r, name)).groups.items():
                    title = f"{name[:-1].replace('_', ' ').capitalize()} {g}"
                    members[f"{title} = {labels[g]}" if labels else title] = units
        table = r.tidy(confidence_level)
        return Summary(r._method.title, _facts(r), table, confidence_level, members, r.notes)

    def plot(self, ax: Any = None, level: float = 0.95) -> Any:
        """The slopes if there are regressors, and else the groups' paths."""
        return (
            self.plot_slopes(ax, level) if len(self._results.tidy()) else self.plot_paths(ax, level)
        )

    def plot_slopes(self, ax: Any = None, level: float = 0.95, terms: Any = None) -> Any:
        """Slopes with intervals. Those that vary by time or quantile get axes for each term."""
        from gpdm_jax.report import plots

        return plots.slopes(self._results.tidy(level), level, ax, terms)

    def plot_paths(self, ax: Any = None, level: float = 0.95) -> Any:
        """The groups' time effects, with bands."""
        from gpdm_jax.report import plots

        r = self._results
        label = f"Time effect on {r._estimate.data.outcome}"
        return plots.paths(r.time_effects(level), r._estimate.data.periods.name, label, ax)

    def plot_means(
        self, variable: Any = None, ax: Any = None, level: float = 0.95, data: Any = None
    ) -> Any:
        """The groups' means of a variable over time, with bands. See `group_means`."""
        from gpdm_jax.report import plots

        r, dataset = self._results, self._results._estimate.data
        if r.G > 1 and not r._method.grouped:
            raise InputError(f"{r.model} has no groups to take means over.")
        label = f"Mean {dataset.outcome if variable is None else variable}"
        return plots.paths(r.group_means(variable, level, data), dataset.periods.name, label, ax)

    def plot_selection(self, ax: Any = None) -> Any:
        """The criterion against G, or against whatever else was chosen."""
        from gpdm_jax.report import plots

        r = self._results
        if r._selection is None:
            raise InputError("Nothing was chosen. Give a range, such as G=range(1, 9).")
        return plots.selection(r._selection, r._estimate.options.criterion, r._method.ranges, ax)

    def plot_lambda_path(self, ax: Any = None) -> Any:
        """The fused lasso's unit slopes as λ grows, in the colours of the chosen groups."""
        r = self._results
        return r._method.plot_lambda_path(r._estimate, ax)

    def plot_membership(self, ax: Any = None, most: int = 40) -> Any:
        """How often the bootstrap put each unit in each group, for the ``most`` least certain."""
        from gpdm_jax.report import plots

        r = self._results
        if r.membership is None or not r._method.grouped:
            raise InputError("Membership needs groups and a bootstrap. Call bootstrap() first.")
        return plots.membership(r.membership, r.groups, whole("most", most), ax)

    def report(self, directory: str | os.PathLike[str]) -> Path:
        """Write the tables, the groups, the plots and one self-contained page, whose path it is."""
        from gpdm_jax.report.folder import write_report

        r = self._results
        by_unit = pd.concat([getattr(r, name) for name in r.pure_fit.labelled], axis=1)
        if r.membership is not None:
            by_unit = by_unit.join(r.membership.add_prefix("share_"))
        found = {"coefficients": r.tidy(), "selection": r.selection}
        if r._method.grouped:
            found["groups"] = by_unit.reset_index(allow_duplicates=True)
        figures: dict[str, Callable[[], Any]] = {
            "slopes": r.plot_slopes,
            "paths": r.plot_paths,
            "means": r.plot_means,
            "selection": r.plot_selection,
            "lambda_path": r.plot_lambda_path,
            "membership": r.plot_membership,
        }
        return write_report(Path(directory).expanduser(), r.summary(), found, figures)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._results.tidy()
        names = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        names |= {"conf_low": "ci95l", "conf_high": "ci95u"}
        labels = pd.Index(tables.flat_labels(table), name="Coefficient")
        return table[list(names)].rename(columns=names).set_axis(labels)

    @property
    def __maketables_depvar__(self) -> str:
        return self._results._estimate.data.outcome

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "Groups", "SSR"]

    def __maketables_stat__(self, key: str) -> Any:
        r = self._results
        known: dict[str, Any] = {"n": r.nobs, "groups": r.G, "g": r.G, "units": r.N, "ssr": r.ssr}
        known |= {"se_type": r.cov_type} | {name.lower(): value for name, value in r.IC.items()}
        return known.get(key.lower())


def _facts(r: Results) -> dict[str, str]:
    data, search = r._estimate.data, r.search
    facts: dict[str, Any] = {"Outcome": data.outcome, "Observations": f"{r.nobs:,}"}
    facts["Units"] = f"{r.N:,}" + ("" if data.weights is None else " (weighted)")
    facts["Periods"] = f"{r.T:,}" + ("" if data.mask.all() else " (unbalanced)")
    if r._method.grouped:
        facts["Groups"] = f"{r.G} (given)" if r._estimate.known else r.G
    if data.instrument_terms:
        facts["Instruments"] = ", ".join(data.instrument_terms)
    facts |= r._method.facts(r._estimate)
    if r._selection is not None:
        facts["Chosen by"] = r._estimate.options.criterion
    facts["SSR"] = f"{r.ssr:.4f}" if 1 <= r.ssr < 1e7 else f"{r.ssr:.6g}"
    if not np.isclose(r.objective, r.ssr, atol=0):
        facts["Objective"] = f"{r.objective:.7g}"
    if r._method.least_squares:
        facts |= {name: f"{r.IC[name]:.2f}" for name in ("AIC", "BIC", "HQIC")}
    clusters = r._boot.clusters if r._boot else r._errors.clusters
    facts["Errors"] = f"bootstrap, {len(r._boot.good)} draws" if r._boot else r.cov_type
    if clusters is not None and clusters.max() + 1 < r.N:
        facts["Clusters"] = clusters.max() + 1
    if search.n_starts:
        facts["Search"] = f"{search.n_starts:,} starts, {search.n_best} at best"
    facts["Converged"] = "yes" if r.converged else "NO"
    return {name: number(v) if isinstance(v, float) else str(v) for name, v in facts.items()}
