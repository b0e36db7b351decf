"""The part of `Results` that answers a referee: tests, functions of the slopes, other fits."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.methods.options import flag
from gpdm_jax.results import (
    equality,
    expressions,
    hypotheses,
    instruments,
    long_run,
    paths,
    rivals,
    specification_tests,
)
from gpdm_jax.results.specification_tests import SpecificationTest
from gpdm_jax.results.vocabulary import Vocabulary

Function = Callable[[Any], Any] | str | Sequence[str]
# With fewer reshuffled panels no p-value can fall under 5%.
LEAST_DRAWS = 20


class Questions(Vocabulary):
    """Tests, and estimates that follow from the fit."""

    def _parsed(self, given: Any, equal: bool) -> expressions.Parsed | None:
        texts = list(given) if isinstance(given, list | tuple) else [given]
        if not (texts and all(isinstance(text, str) for text in texts)):
            return None
        layout = self._method.layout(self._estimate)
        return expressions.parse(texts, layout, self.group_names, equal)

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
        parts = (self._estimate, self._cov, self._boot)
        table = hypotheses.function_table(given, *parts, level, interval)
        return table.set_axis(parsed.labels) if parsed else table

    def wald_test(self, function: Function, value: Any = 0) -> hypotheses.WaldTest:
        """Test restrictions on the slopes. The answer prints as a sentence.

        To compare estimated groups use `test_equal_slopes`: they were chosen to differ.

        Args:
            function: Equations such as ``"law[0] = law[1]"``, in a list or between commas, written
                as in `delta_method`. Or a ``jax.numpy`` function of the (G, K) slopes.
            value: What a function, or an expression without "=", equals under the hypothesis.

        Examples:
            >>> result.wald_test("law = 0, unemployment = 0").df
            2
        """
        parsed = self._parsed(function, equal=True)
        given: Any = parsed.function if parsed else function
        test = hypotheses.wald(given, value, self._estimate, self._cov, self._boot)
        if parsed is None:
            return test
        said = (text if "=" in text else f"{text} = {value}" for text in parsed.labels)
        biased = parsed.across_groups and self._method.grouped and not self._estimate.known
        remark = (
            "The groups were chosen to differ, so this rejects too often: see test_equal_slopes."
        )
        return test.about(" and ".join(dict.fromkeys(said)), remark * biased)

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
        test = equality.equal_slopes(self._method, self._estimate, self._errors, tested, terms)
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
        serial, draws = (
            flag("serial_correlation", serial_correlation),
            whole("draws", draws, LEAST_DRAWS),
        )
        return specification_tests.slope_homogeneity(
            self._method, self._estimate, terms, serial, draws
        )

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
        serial, draws = (
            flag("serial_correlation", serial_correlation),
            whole("draws", draws, LEAST_DRAWS),
        )
        return specification_tests.cross_dependence(
            self._method, self._estimate, within, serial, draws
        )

    def first_stage(self) -> pd.DataFrame:
        """The clustered F statistic of the excluded instruments, for each instrumented slope."""
        return instruments.first_stage(self._method, self._estimate, self._errors)

    def test_overidentification(self) -> instruments.OveridentificationTest:
        """Hansen's test that the instruments agree with each other, within the fitted groups."""
        return instruments.overidentification(self._method, self._estimate, self._errors)

    def long_run(self, level: float = 0.95, interval: str = "normal") -> pd.DataFrame:
        """Each regressor's long-run effect β/(1 − ρ), in the columns of `tidy`.

        ρ sums the slopes of the outcome's lags, which are recognised by their values. β sums those
        of ``x`` and any ``lag(x)``. The arguments are those of `tidy`.
        """
        return long_run.long_run(self, level, interval)

    def group_paths(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's fitted outcome in each period, with its regressors held at their means.

        The limits take the groups as known. With unit effects they are for the path's movements
        around its own level.
        """
        return paths.group_paths(self, level)

    @cached_property
    def _candidates(self) -> list[Any]:
        return rivals.candidates(self)

    def by_G(self, level: float = 0.95) -> pd.DataFrame:
        """`tidy` of every candidate tried, with ``G`` and any other setting that was a range.

        The chosen candidate has this result's standard errors. The others have analytical ones,
        which take their groups as known; the column ``cov_type`` says which. Candidates that lost
        the race get their full search now, and so do those of a panel too large to keep them.

        Examples:
            >>> result.by_G().query("term == 'law'")["G"].tolist()
            [1, 2, 3, 4, 5]
        """
        return rivals.by_G(self, self._candidates, level)

    def two_way(self) -> Self:
        """The results of plain two-way fixed effects on the same rows, weights and clusters.

        Further effects and instruments stay. Regressors that the effects absorb are left out.
        """
        return rivals.two_way_fit(self)
