"""What every ``fit()`` returns."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.data.alignment import unit_rows
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.methods.cautions import warn
from gpdm_jax.methods.labels import unit_codes
from gpdm_jax.methods.options import flag, real, seed_of
from gpdm_jax.results import diagnosis, marginal, prediction, resampling, storage, tables
from gpdm_jax.results.presentation import Presentation
from gpdm_jax.runtime.machine import machine_of


@dataclass(frozen=True, repr=False, eq=False)
class Results(Presentation):
    """A fitted model. It never changes: `bootstrap` and `name_groups` return new results.

    Examples:
        >>> result.G, result.cov_type
        (2, 'bootstrap')
        >>> result.tidy()["term"].tolist()
        ['law', 'unemployment']
    """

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
        check_choice("scale", scale, resampling.SCALES)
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
        warn(boot.cautions(partial(diagnosis.slope_name, estimate)), 2)
        return replace(self, _boot=boot)

    def influence(self) -> pd.DataFrame:
        """The derivative of each row of `tidy` in each unit's weight, at fixed groups."""
        values = self._method.influence(self._estimate).reshape(self.N, -1)
        labels = tables.flat_labels(self.tidy())
        values = self._method.layout(self._estimate).of(values)
        return pd.DataFrame(values, self._estimate.data.units, labels)

    def marginal_effects(self, level: float = 0.95) -> pd.DataFrame:
        """For a ``family``: each group's mean effect of each regressor on the expected outcome."""
        parts = (self._method, self._estimate, self._errors, self._boot)
        return marginal.marginal_effects(*parts, level)

    def predict(self, data: Any = None) -> pd.Series | pd.DataFrame:
        """Predictions for the fitted rows, or for a table (or (N, T, K) array) of known units."""
        return prediction.predict(self._method, self._estimate, data)

    def assign(self, data: Any, exog: Any = None) -> pd.Series | pd.DataFrame:
        """The best group for each new unit, from a table or from arrays ``(y, x)``."""
        return prediction.assign(self._method, self._estimate, data, exog)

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
        from gpdm_jax.results.explain import explain_groups, unit_values

        check_choice("how", how, ("mean", "first"))
        if not isinstance(covariates, pd.DataFrame | pd.Series):
            names = [covariates] if isinstance(covariates, str) else covariates
            columns = (unit_values(self._estimate.data, name, how) for name in names)
            covariates = {column.name: column for column in columns}
        covariates = pd.DataFrame(unit_rows(self._estimate.data, covariates, "covariates"))
        base = self.group_names.index(base) if base in self.group_names else base
        found = explain_groups(self._placed(), covariates, base=base, level=level)
        return replace(found, _names=dict(enumerate(self._given_names or ())))

    def crosstab(self, other: "Results | pd.Series | str") -> pd.DataFrame:
        """How many units fall in each pair of this fit's groups and another's, or a column's."""
        from gpdm_jax.results.explain import crosstab

        if isinstance(other, str):
            other = self._estimate.data.by_unit(other, "other").rename(other)
        other = unit_rows(self._estimate.data, other, "other")
        fitted = not isinstance(other, pd.Series) and hasattr(other, "groups")
        theirs = other.groups if fitted else other
        unplaced = self.unclassified.union(
            getattr(other, "unclassified", []) if fitted else [], False
        )
        both = (self.groups, theirs)
        table = crosstab(
            *(a[~a.index.isin(unplaced)] if isinstance(a, pd.Series) else a for a in both)
        )
        rows, columns = self._names, getattr(other, "_names", None) if fitted else None
        return table.rename(
            index=dict(enumerate(rows or ())), columns=dict(enumerate(columns or ()))
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything, the data included, to one file that `load` restores."""
        storage.save(self, path)

    def __repr__(self) -> str:
        return f"<Results {self.model}: G={self.G}, N={self.N}, T={self.T}, SSR={self.ssr:.6g}>"


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Results:
    """Restore results written by `Results.save`. Loading runs no code from the file.

    Args:
        path: The file.
        trusted: A formula is code, which ``predict`` and ``assign`` run on new rows. Unless the
            file is trusted, they refuse a formula with more than arithmetic and usual transforms.
    """
    return Results(**storage.read(path, trusted))
