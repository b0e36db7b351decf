"""The part of `Results` that hands its tables to summaries and reports."""

import contextlib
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
from gpdm_jax.report.journal import Table
from gpdm_jax.report.summary import Summary, number
from gpdm_jax.results import diagnosis, doubt, instruments, notes, publishing, tables, variation
from gpdm_jax.results.figures import Figures
from gpdm_jax.results.publishing import Labels

# A report runs the tests, and refits candidates that were not kept, up to this many cells.
REPORTED_CELLS = 200_000


class Presentation(Figures):
    """Notes, summaries, tables and the report."""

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
        members, headings = {}, [f"Group {g}" for g in range(r.G)]
        if r._method.grouped:
            pairs = zip(headings, r.group_names, strict=True)
            headings = [n if f"{n} ".startswith(f"{h} ") else f"{h} = {n}" for h, n in pairs]
            for name in r.pure_fit.labelled:
                labels = r._estimate.settings.get(f"{name[:-1]}_labels")
                for g, units in r._placed(name).groupby(r._placed(name)).groups.items():
                    title = f"{name[:-1].replace('_', ' ').capitalize()} {g}"
                    title = f"{title} = {labels[g]}" if labels else title
                    members[headings[g] if name == "groups" else title] = units
        if r._selection is not None and len(members) == 1:
            members, headings = {}, ["All units"]
        parts = (r.tidy(confidence_level), confidence_level, members, r.notes, headings, r.table)
        return Summary(r._method.title, _facts(r), *parts)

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
        return publishing.table_of(fits, stars, labels, caption, digits)

    def report(
        self, directory: str | os.PathLike[str], stars: bool = False, labels: Labels = None
    ) -> Path:
        """Write tables, figures and one self-contained page to a folder, and return that page.

        ``table.tex`` sets two-way fixed effects beside the fit. ``stars`` and ``labels`` are as
        in `table`.
        """
        from gpdm_jax.report.folder import write_report

        publishing.check_labels([self], labels)
        by_unit = pd.concat([getattr(self, name) for name in self.pure_fit.labelled], axis=1)
        by_unit = by_unit.astype("Int64")
        by_unit.loc[self._estimate.unclassified] = pd.NA
        if self.membership is not None:
            by_unit = by_unit.join(self.membership.add_prefix("share_"))
        found = {"coefficients": self.tidy(), "selection": self.selection}
        if self._method.grouped:
            found["groups"] = by_unit.reset_index(allow_duplicates=True)
        small = self.N * self.T <= REPORTED_CELLS
        figures: dict[str, Callable[[], Any]] = {
            "paths": partial(self.plot_paths, labels=labels),
            "slopes": partial(self.plot_slopes, labels=labels),
            **({"by_G": partial(self.plot_by_G, labels=labels)} if small else {}),
            "means": partial(self.plot_means, labels=labels),
            "selection": self.plot_selection,
            "lambda_path": self.plot_lambda_path,
            "membership": self.plot_membership,
        }
        # What a model does not have is left out.
        if small and self._selection is not None:
            found["by_G"] = _offered(self.by_G)
        found |= {"paths": _offered(self.group_paths), "long_run": _offered(self.long_run)}
        for name in ("groups", "coefficients", "paths", "long_run"):
            if self._given_names and (table := found.get(name)) is not None:
                numbers = table.loc[:, ["group"]].iloc[:, -1]
                table["group_name"] = numbers.map(dict(enumerate(self.group_names)))
        plain = self.G == 1 and self._effects_text in ("time, unit", "group-time, unit")
        journal = _offered(partial(self.table, stars, labels, two_way=not plain))
        lagged = small and variation.outcome_lags(self._estimate)
        tests = (partial(self.test_homogeneity, None, not lagged), self.test_cross_dependence)
        said = [str(test) for test in map(_offered, tests * small) if test is not None]
        folder, journal = Path(directory).expanduser(), journal or self.table(stars, labels)
        return write_report(folder, self.summary(), journal, said, found, figures)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.tidy()
        names = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        names |= {"conf_low": "ci95l", "conf_high": "ci95u"}
        labels = pd.Index(tables.flat_labels(table, self._given_names), name="Coefficient")
        return table[list(names)].rename(columns=names).set_axis(labels)

    @property
    def __maketables_depvar__(self) -> str:
        return self._estimate.data.outcome

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        measures = ["r2", "r2_within"] * variation.is_linear(self._estimate)
        return ["Units", "N", "Groups", "Effects", *measures, "se_type"]

    def __maketables_stat__(self, key: str) -> Any:
        if name := {"r2": "R²", "r2_within": "Within R²", "ll": "Log-likelihood"}.get(key):
            return publishing.fit_measures(self).get(name)
        known: dict[str, Any] = {"n": self.nobs, "groups": self.G, "g": self.G, "units": self.N}
        known |= {"ssr": self.ssr, "se_type": self.cov_type, "effects": self._effects_text}
        return (known | {name.lower(): value for name, value in self.IC.items()}).get(key.lower())


def _offered(call: Callable[[], Any]) -> Any:
    with contextlib.suppress(InputError):
        return call()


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
    facts["Effects"] = r._effects_text
    facts |= r._method.facts(r._estimate)
    if (floor := r._estimate.options.min_group_size) is not None:
        facts["Least group size"] = f"{floor:g}"
    if r._selection is not None:
        facts["Chosen by"] = r._estimate.options.criterion
    if r.loglik is None:
        facts["SSR"] = f"{r.ssr:.4f}" if 1 <= r.ssr < 1e7 else f"{r.ssr:.6g}"
    if r.loglik is None and not np.isclose(r.objective, r.ssr, atol=0):
        facts["Objective"] = f"{r.objective:.7g}"
    if r._method.least_squares or r.loglik is not None:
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
        # With one group no unit has a rival group, so there is no partition to doubt.
        if not r._method.grouped or np.isfinite(r.pure_fit.margin).any():
            facts["Optimum"] = "not proven"
    facts["Converged"] = "yes" if r.converged else "NO"
    return {name: number(v) if isinstance(v, float) else str(v) for name, v in facts.items()}
