"""What every ``fit()`` returns."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.data.alignment import unit_rows
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.methods.cautions import warn
from gpdm_jax.methods.method import unit_codes
from gpdm_jax.methods.options import flag, real, seed_of
from gpdm_jax.results import (
    diagnosis,
    equality,
    hypotheses,
    instruments,
    prediction,
    resampling,
    storage,
    tables,
)
from gpdm_jax.results.presentation import Presentation
from gpdm_jax.runtime.machine import machine_of


@dataclass(frozen=True, repr=False, eq=False)
class Results(Presentation):
    """A fitted model. It never changes: `bootstrap` returns a new one."""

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

    def test_equal_slopes(
        self, groups: Sequence[int] | None = None, terms: Any = None
    ) -> hypotheses.WaldTest:
        """Test that the groups (all by default) have the same slopes, by splitting the sample.

        Each unit's earlier half of periods chooses the groups, and its later half tests them, net
        of what its past residuals predict. Known groups are tested on all periods.

        Args:
            groups: The groups to compare.
            terms: A regressor's name, or several; by default all whose slopes differ by group.
        """
        return equality.equal_slopes(self._method, self._estimate, self._errors, groups, terms)

    def first_stage(self) -> pd.DataFrame:
        """The clustered F statistic of the excluded instruments, for each instrumented slope."""
        return instruments.first_stage(self._method, self._estimate, self._errors)

    def test_overidentification(self) -> instruments.OveridentificationTest:
        """Hansen's test that the instruments agree with each other, within the fitted groups."""
        return instruments.overidentification(self._method, self._estimate, self._errors)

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
        return explain_groups(self._placed(), pd.DataFrame(covariates), base=base, level=level)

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
        return crosstab(
            *(a[~a.index.isin(unplaced)] if isinstance(a, pd.Series) else a for a in both)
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
