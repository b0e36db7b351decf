"""The part of `Results` that draws."""

from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.exceptions import InputError
from gpdm_jax.report.names import readable
from gpdm_jax.results import notes, variation
from gpdm_jax.results.publishing import Labels
from gpdm_jax.results.questions import Questions


class Figures(Questions):
    """Plots. matplotlib is imported when one is asked for."""

    @property
    def _legend(self) -> list[str]:
        """Each group's name with its size, or with its members if it has very few."""
        placed, entries = self._placed(), []
        for g, name in enumerate(self.group_names if self._method.grouped else ["All"]):
            units = placed.index[placed == g]
            few = 0 < len(units) <= notes.FEW + 1
            entries.append(
                f"{name} ({'; '.join(map(str, units)) if few else f'n = {len(units):,}'})"
            )
        return entries

    def _over_time(self, table: pd.DataFrame, label: str, ax: Any, labels: Labels) -> Any:
        from gpdm_jax.report import plots

        period = readable(self._estimate.data.periods.name or "time", labels)
        return plots.paths(table, period, label, ax, self._legend)

    def plot(self, ax: Any = None, level: float = 0.95) -> Any:
        """The slopes if there are regressors, and else the groups' paths."""
        return self.plot_slopes(ax, level) if len(self.tidy()) else self.plot_paths(ax, level)

    def plot_slopes(
        self, ax: Any = None, level: float = 0.95, terms: Any = None, labels: Labels = None
    ) -> Any:
        """Slopes with intervals. Those that vary by time or quantile get axes for each term."""
        from gpdm_jax.report import plots

        return plots.slopes(self.tidy(level), level, ax, terms, self._legend, labels)

    def plot_paths(self, ax: Any = None, level: float = 0.95, labels: Labels = None) -> Any:
        """Each group's fitted outcome over time at its mean regressors, with a band.

        The numbers are those of `group_paths`. A model that is not linear shows `time_effects`.
        """
        outcome = readable(self._estimate.data.outcome, labels)
        if not variation.is_linear(self._estimate):
            label = f"{outcome}: time effect on the index"
            return self._over_time(self.time_effects(level), label, ax, labels)
        label = outcome + ", at mean regressors" * bool(self.K)
        return self._over_time(self.group_paths(level), label, ax, labels)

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
        return self._over_time(self.group_means(variable, level, data), f"{name}, mean", ax, labels)

    def plot_by_G(
        self, ax: Any = None, level: float = 0.95, terms: Any = None, labels: Labels = None
    ) -> Any:
        """The slopes of `by_G` against the number of groups, with other settings as chosen.

        Slopes that vary by quantile or time are drawn at the middle one.
        """
        from gpdm_jax.report import plots

        if (
            self._selection is None
            or "G" not in self._selection
            or self._selection["G"].nunique() < 2
        ):
            raise InputError("G was not chosen. Give a range, such as G=range(1, 9).")
        table, best = self.by_G(level), self._selection[self._selection["chosen"]].iloc[0]
        shares = []
        for values, estimate, _ in self._candidates:
            others = [name for name in values if name not in ("G", "lam")]
            alike = all(np.array_equal(values[name], best[name]) for name in others)
            groups = np.asarray(self._method.layout(estimate).labels["group"], int)
            own = np.where(groups < 0, 1, notes.sizes_of(estimate)[groups] / self.N)
            shares.append(own if alike else own * np.nan)
        table = table.assign(share=np.concatenate(shares)).dropna(subset="share")
        shown = {}
        for along in {"quantile", "time"} & set(table):
            if len(places := table[along].dropna().drop_duplicates().sort_values()):
                middle = places.iloc[len(places) // 2]
                table = table[table[along].isna() | (table[along] == middle)]
                shown = {t: f"{readable(t, labels)}, {along} {middle}" for t in table["term"]}
        return plots.by_G(table, self.G, level, ax, terms, shown or labels)

    def plot_selection(self, ax: Any = None) -> Any:
        """The criterion against G, or against whatever else was chosen."""
        from gpdm_jax.report import plots

        if self._selection is None:
            raise InputError("Nothing was chosen. Give a range, such as G=range(1, 9).")
        return plots.selection(
            self.selection, self._estimate.options.criterion, self._method.ranges, ax
        )

    def plot_lambda_path(self, ax: Any = None) -> Any:
        """The fused lasso's unit slopes as λ grows, in the colours of the chosen groups."""
        return self._method.plot_lambda_path(self._estimate, ax)

    def plot_membership(self, ax: Any = None, most: int = 40) -> Any:
        """How often the bootstrap put each unit in each group, for the ``most`` least certain."""
        from gpdm_jax.report import plots

        if self.membership is None or not self._method.grouped:
            raise InputError("Membership needs groups and a bootstrap. Call bootstrap() first.")
        shares = self.membership[~self._estimate.unclassified]
        return plots.membership(shares, self._placed(), whole("most", most), ax, self._legend)
