"""Several fits beside each other, and how far their groups agree."""

import itertools
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpdm_jax.exceptions import InputError
from gpdm_jax.report.journal import Table
from gpdm_jax.results import figures, publishing, tables, treatment
from gpdm_jax.results.publishing import Labels

if TYPE_CHECKING:
    from gpdm_jax.results.results import Results

# Under this adjusted Rand index, two groupings have little to do with each other.
WEAK = 0.3


def adjusted_rand(a: pd.Series, b: pd.Series) -> float:
    """The agreement of two groupings on their shared units: 1 if equal, about 0 by chance."""
    both = a.index.intersection(b.index)
    counts = pd.crosstab(a.loc[both].to_numpy(), b.loc[both].to_numpy()).to_numpy(float)
    if min(counts.shape) < 2:
        return np.nan
    cells, rows, columns, pairs = (
        np.sum(n * (n - 1)) / 2 for n in (counts, counts.sum(1), counts.sum(0), counts.sum())
    )
    chance, most = rows * columns / pairs, (rows + columns) / 2
    return float((cells - chance) / (most - chance)) if most > chance else 1.0


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` and `Results.sensitivity` return.

    Attributes:
        fits: The results by name.
        left_out: The estimators and terms that the data could not bear, each with the reason.
        of_means: Whether slopes that differ by group are shown as their mean over units.
    """

    fits: Mapping[str, "Results"]
    left_out: Mapping[str, str] = field(default_factory=dict)
    of_means: bool = False

    @property
    def overview(self) -> pd.DataFrame:
        """One row a fit: its model, effects, G, observations, R² and kind of standard error."""
        rows = [
            {
                "model": result.model,
                "effects": publishing.effects_text(result._record),
                "G": result.G,
                "nobs": result.nobs,
                "rsquared": publishing.fit_measures(result._record).get("R²", np.nan),
                "cov_type": result.cov_type,
            }
            for result in self.fits.values()
        ]
        return pd.DataFrame(rows, pd.Index(list(self.fits), name="fit"))

    @property
    def agreement(self) -> pd.DataFrame:
        """The adjusted Rand index of each pair of fits that have two groups or more."""
        groups = {n: r._placed() for n, r in self.fits.items() if r._record.grouped and r.G > 1}
        table = pd.DataFrame(np.eye(len(groups)), list(groups), list(groups))
        for a, b in itertools.combinations(groups, 2):
            table.loc[a, b] = table.loc[b, a] = adjusted_rand(groups[a], groups[b])
        return table

    @property
    def notes(self) -> list[str]:
        """What keeps the fits from being alike."""
        if self.of_means:
            by_reason: dict[str, list[str]] = {}
            for name, reason in self.left_out.items():
                by_reason.setdefault(reason, []).append(name)
            return [f"Left out: {', '.join(names)}. {why}" for why, names in by_reason.items()]
        found, table, index = [], self.overview, self.agreement.to_numpy()
        if table["effects"].nunique() > 1:
            found.append(
                "The fits have different effects, so their slopes answer different questions and"
                " their groups need not agree. Give them the same effects to compare estimators."
            )
        if (
            table["nobs"].nunique() > 1
            or len({r._record.data.outcome for r in self.fits.values()}) > 1
        ):
            found.append("The fits differ in their rows or outcome, so R² does not rank them.")
        if (pairs := index[np.triu_indices(len(index), 1)]).size and (pairs < WEAK).any():
            found.append(
                f"{np.sum(pairs < WEAK)} of {len(pairs)} pairs of groupings agree little better"
                " than by chance. Do not read their groups as the same kinds of unit."
            )
        if np.isnan(pairs).any():
            found.append("An agreement is missing where two fits share too few units or groups.")
        return found

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Every fit's ``tidy()`` and any treatment's effect, named in the column ``fit``."""
        slopes = tables.mean_slopes if self.of_means else tables.slopes
        parts = {
            name: treatment.with_effect(fit._record, slopes(fit._record, level), level)
            for name, fit in self.fits.items()
        }
        return pd.concat(parts, names=["fit"]).reset_index(0).reset_index(drop=True)

    def table(
        self,
        stars: bool = False,
        labels: Mapping[str, str] | None = None,
        caption: str | None = None,
        digits: int | None = None,
    ) -> Table:
        """The fits side by side for a paper. The arguments are those of `Results.table`."""
        columns = {name: fit._column(self.of_means) for name, fit in self.fits.items()}
        closing = self.notes if self.of_means else ()
        caption = caption or ("Estimates by model" if self.of_means else None)
        return publishing.table_of(columns, stars, labels, caption, digits, closing)

    def plot(
        self, ax: Any = None, level: float = 0.95, terms: Any = None, labels: Labels = None
    ) -> Any:
        """Each fit's estimates with their intervals, on axes for each term."""
        return figures.plots().by_fit(self.tidy(level), level, ax, terms, labels)

    def __repr__(self) -> str:
        if self.of_means:
            return self.table().as_text()
        parts = [self.overview.to_string(float_format="{:.3f}".format), self.table().as_text()]
        if len(agreement := self.agreement) > 1:
            title = "Agreement of the groups (adjusted Rand index: 1 if equal, 0 by chance)"
            parts.append(f"{title}\n{agreement.to_string(float_format='{:.2f}'.format)}")
        return "\n\n".join(parts + [textwrap.fill(f"Note: {note}", 78) for note in self.notes])


def compare(*fits: Any) -> Comparison:
    """Set fits side by side: their effects, G and slopes, and how far their groups agree.

    Args:
        *fits: Results; or one list of them; or one dict of them by the names to show.

    Examples:
        >>> twfe = result.two_way()
        >>> gpdm.compare({"Two-way": twfe, "Grouped": result}).overview["G"].tolist()
        [1, 2]
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    if not isinstance(given, Mapping):
        given = {f"({k})": result for k, result in enumerate(given, 1)}
    named: dict[str, Any] = {
        str(name): getattr(fit, "_results", fit) for name, fit in given.items()
    }
    if len(named) < 2 or not all(hasattr(fit, "_record") for fit in named.values()):
        raise InputError("compare takes two or more results of fit(), or a dict of them by name.")
    return Comparison(named)
