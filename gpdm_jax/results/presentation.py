"""The part of `Results` that hands its tables to summaries, plots and reports."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.exceptions import InputError
from gpdm_jax.methods.cautions import Caution, Kind, ranked
from gpdm_jax.report.summary import Summary, number
from gpdm_jax.results import diagnosis, doubt, instruments, notes, tables
from gpdm_jax.results.vocabulary import Vocabulary


class Presentation(Vocabulary):
    """Summaries and plots. matplotlib is imported when a plot is asked for."""

    @cached_property
    def _remarks(self) -> list[Caution]:
        found = notes.remarks(self._method, self._estimate, self._selection)
        if self._first_stage is not None:
            found += instruments.weakness(self._first_stage)
        return found

    @cached_property
    def _first_stage(self) -> pd.DataFrame | None:
        if self._estimate.data.instruments is None or not self._method.schema:
            return None
        return instruments.first_stage(self._method, self._estimate, self._errors)

    @property
    def cautions(self) -> list[Caution]:
        """Every caution about the result, the gravest first, each a ``kind`` and a ``text``."""
        estimate, found = self._estimate, [*self._cautions, *self._remarks]
        fit, small = estimate.fit, notes.outlying(estimate)
        lacking = ~(fit.identified & (self._cov.dof > 0)).reshape(estimate.G, -1).all(1)
        if self._method.grouped and small.any() and small[lacking].all():
            # The note on the outliers says why they have no errors.
            found = [caution for caution in found if caution.kind != Kind.MISSING]
        if self._boot:
            found = [caution for caution in found if caution.kind != Kind.NARROW]
            found += self._boot.cautions(partial(diagnosis.slope_name, estimate))
        if self._doubtful and self.cov_type != "fixed_t" and Kind.NARROW not in dict(found):
            share = (
                f"The groups are poorly separated: about {self.misplaced:.0%} of units may be"
                " misplaced."
            )
            if not self._boot:
                text = (
                    f"{share} These errors take the groups as known and will be too narrow; use the"
                    ' bootstrap (cov_type="bootstrap").'
                )
                found.append(Caution(Kind.NARROW, text))
            elif self._automatic:
                text = (
                    f"{share} So the errors come from a bootstrap that searches for the groups"
                    " anew. See membership before you name any unit's group."
                )
                found.append(Caution(Kind.DOUBT, text))
        return ranked(found)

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
        boot = self._source(standard_errors)
        r = self if boot is self._boot else replace(self, _boot=boot)
        members = {}
        if r._method.grouped:
            for name in r.pure_fit.labelled:
                labels = r._estimate.settings.get(f"{name[:-1]}_labels")
                for g, units in r._placed(name).groupby(r._placed(name)).groups.items():
                    title = f"{name[:-1].replace('_', ' ').capitalize()} {g}"
                    members[f"{title} = {labels[g]}" if labels else title] = units
        table = r.tidy(confidence_level)
        return Summary(r._method.title, _facts(r), table, confidence_level, members, r.notes)

    def plot(self, ax: Any = None, level: float = 0.95) -> Any:
        """The slopes if there are regressors, and else the groups' paths."""
        return self.plot_slopes(ax, level) if len(self.tidy()) else self.plot_paths(ax, level)

    def plot_slopes(self, ax: Any = None, level: float = 0.95, terms: Any = None) -> Any:
        """Slopes with intervals. Those that vary by time or quantile get axes for each term."""
        from gpdm_jax.report import plots

        return plots.slopes(self.tidy(level), level, ax, terms)

    def plot_paths(self, ax: Any = None, level: float = 0.95) -> Any:
        """The groups' time effects, with bands."""
        from gpdm_jax.report import plots

        label = f"Time effect on {self._estimate.data.outcome}"
        return plots.paths(self.time_effects(level), self._estimate.data.periods.name, label, ax)

    def plot_means(
        self, variable: Any = None, ax: Any = None, level: float = 0.95, data: Any = None
    ) -> Any:
        """The groups' means of a variable over time, with bands. See `group_means`."""
        from gpdm_jax.report import plots

        dataset = self._estimate.data
        if self.G > 1 and not self._method.grouped:
            raise InputError(f"{self.model} has no groups to take means over.")
        label = f"Mean {dataset.outcome if variable is None else variable}"
        return plots.paths(self.group_means(variable, level, data), dataset.periods.name, label, ax)

    def plot_selection(self, ax: Any = None) -> Any:
        """The criterion against G, or against whatever else was chosen."""
        from gpdm_jax.report import plots

        if self._selection is None:
            raise InputError("Nothing was chosen. Give a range, such as G=range(1, 9).")
        return plots.selection(
            self._selection, self._estimate.options.criterion, self._method.ranges, ax
        )

    def plot_lambda_path(self, ax: Any = None) -> Any:
        """The fused lasso's unit slopes as λ grows, in the colours of the chosen groups."""
        return self._method.plot_lambda_path(self._estimate, ax)

    def plot_membership(self, ax: Any = None, most: int = 40) -> Any:
        """How often the bootstrap put each unit in each group, for the ``most`` least certain."""
        from gpdm_jax.report import plots

        if self.membership is None or not self._method.grouped:
            raise InputError("Membership needs groups and a bootstrap. Call bootstrap() first.")
        return plots.membership(self.membership, self.groups, whole("most", most), ax)

    def report(self, directory: str | os.PathLike[str]) -> Path:
        """Write the tables, the groups, the plots and one self-contained page, whose path it is."""
        from gpdm_jax.report.folder import write_report

        by_unit = pd.concat([getattr(self, name) for name in self.pure_fit.labelled], axis=1)
        by_unit = by_unit.astype("Int64")
        by_unit.loc[self._estimate.unclassified] = pd.NA
        if self.membership is not None:
            by_unit = by_unit.join(self.membership.add_prefix("share_"))
        found = {"coefficients": self.tidy(), "selection": self.selection}
        if self._method.grouped:
            found["groups"] = by_unit.reset_index(allow_duplicates=True)
        figures: dict[str, Callable[[], Any]] = {
            "slopes": self.plot_slopes,
            "paths": self.plot_paths,
            "means": self.plot_means,
            "selection": self.plot_selection,
            "lambda_path": self.plot_lambda_path,
            "membership": self.plot_membership,
        }
        return write_report(Path(directory).expanduser(), self.summary(), found, figures)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.tidy()
        names = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        names |= {"conf_low": "ci95l", "conf_high": "ci95u"}
        labels = pd.Index(tables.flat_labels(table), name="Coefficient")
        return table[list(names)].rename(columns=names).set_axis(labels)

    @property
    def __maketables_depvar__(self) -> str:
        return self._estimate.data.outcome

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "Groups", "SSR"]

    def __maketables_stat__(self, key: str) -> Any:
        known: dict[str, Any] = {
            "n": self.nobs,
            "groups": self.G,
            "g": self.G,
            "units": self.N,
            "ssr": self.ssr,
        }
        known |= {"se_type": self.cov_type} | {
            name.lower(): value for name, value in self.IC.items()
        }
        return known.get(key.lower())


def _facts(r: Presentation) -> dict[str, str]:
    data, search = r._estimate.data, r.search
    facts: dict[str, Any] = {"Outcome": data.outcome, "Observations": f"{r.nobs:,}"}
    facts["Units"] = f"{r.N:,}" + (
        "" if data.weights is None and data.row_weights is None else " (weighted)"
    )
    facts["Periods"] = f"{r.T:,}" + ("" if data.mask.all() else " (unbalanced)")
    if r._method.grouped:
        facts["Groups"] = f"{r.G} (given)" if r._estimate.known else r.G
    if data.instrument_terms:
        facts["Instruments"] = ", ".join(data.instrument_terms)
    if r._first_stage is not None and len(r._first_stage):
        facts["Least first-stage F"] = f"{r._first_stage['F'].min():.1f}"
    effects = [*r._method.effect_names(r._estimate), *data.absorbed_names]
    facts["Effects"] = ", ".join(effects) or "none"
    facts |= r._method.facts(r._estimate)
    if (floor := r._estimate.options.min_group_size) is not None:
        facts["Least group size"] = f"{floor:g}"
    if r._selection is not None:
        facts["Chosen by"] = r._estimate.options.criterion
    facts["SSR"] = f"{r.ssr:.4f}" if 1 <= r.ssr < 1e7 else f"{r.ssr:.6g}"
    if not np.isclose(r.objective, r.ssr, atol=0):
        facts["Objective"] = f"{r.objective:.7g}"
    if r._method.least_squares:
        facts |= {name: f"{r.IC[name]:.2f}" for name in ("AIC", "BIC", "HQIC")}
    clusters = r._boot.clusters if r._boot else r._errors.clusters
    facts["Errors"] = f"bootstrap, {len(r._boot.good)} draws" if r._boot else r.cov_type
    if r._automatic and not r._doubtful and r._method.grouped and r.G > 1 and not r._boot:
        facts["Errors"] += ", groups given" if r._estimate.known else ", groups clear" * bool(r.K)
    if np.isfinite(r.pure_fit.margin).any():
        facts["Misplaced"] = f"about {r.misplaced:.0%}" if r.misplaced >= 0.01 else "under 1%"
    facts["Residual autocorrelation"] = f"{doubt.autocorrelation(r._estimate):.2f}".replace(
        "nan", "."
    )
    if (ways := r._errors.ways) is not None and not r._boot:
        facts["Clusters"] = " and ".join(str(codes.max() + 1) for codes in ways.T)
    if clusters is not None and clusters.max() + 1 < r.N:
        facts["Clusters"] = clusters.max() + 1
    if search.n_starts:
        facts["Search"] = f"{search.n_starts:,} starts, {search.n_best} agree"
    facts["Converged"] = "yes" if r.converged else "NO"
    return {name: number(v) if isinstance(v, float) else str(v) for name, v in facts.items()}
