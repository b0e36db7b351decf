"""Fitting and scoring the candidates of a range.

Under the default criterion they race. Each gets a short search, and only those that could still win
get the full one. The others get it when someone asks for their fits or their scores.
"""

import contextlib
from collections.abc import Generator, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.core.fit import CONFIRMED
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.inference.criteria import best_of
from gpdm_jax.methods.cautions import Caution, Kind, warn
from gpdm_jax.methods.estimate import Estimate, Tried
from gpdm_jax.methods.fitting import fit_one, fitting, whitened
from gpdm_jax.methods.method import Estimator
from gpdm_jax.methods.options import Options
from gpdm_jax.runtime.batches import in_order
from gpdm_jax.runtime.machine import machine_of
from gpdm_jax.runtime.progress import progress_bar

# Up to this many cells in all, every candidate's fit is kept; beyond it the best is fitted again.
KEPT_CELLS = 10_000_000
# Up to this many, the results hold on to them too, for `by_G`.
HELD_CELLS = 2_000_000
# Up to this many values in a panel, candidates are fitted side by side.
SMALL_PANEL = 500_000
# How often a fit that is worse than one with fewer groups is searched for again.
RETRIES = 4
# A candidate that trails the best by more than this after its short search cannot win. On real
# panels a winner trailed by at most 200. On large ones the margin grows with the cells' root.
LEAST_MARGIN = 250.0
MARGIN_BY_ROOT = 4.0
# The column that marks the candidates with a short search only. It is absent if there are none.
UNFINISHED = "unfinished"


class Contest:
    """The candidates of one model on one panel, and what is known of each so far.

    Args:
        method: The model.
        data: The panel.
        settings: Each candidate's settings.
        ranged: The names of the settings in which they differ.
        options: The options, with the criterion.
    """

    def __init__(
        self,
        method: Estimator,
        data: Dataset,
        settings: list[Any],
        ranged: list[str],
        options: Options,
    ) -> None:
        self.method = method
        self.data = data
        self.settings = settings
        self.ranged = ranged
        self.options = options
        sized = [name for name in ranged if name in method.active]
        self.room = {name: max((s[name] for s in settings), key=size_of) for name in sized}
        self.fits: dict[int, Estimate] = {}
        self.scores: dict[int, Any] = {}
        self.rows: dict[int, dict[str, Any]] = {}
        self.partitions: dict[int, tuple[float, np.ndarray]] = {}
        self.confirmed: dict[int, bool] = {}
        self.unfinished: set[int] = set()

    @classmethod
    def resumed(
        cls, method: Estimator, chosen: Estimate, table: pd.DataFrame, tried: tuple[Tried, ...]
    ) -> "Contest":
        """The contest behind some results, with the fits that they hold."""
        settings = [method.typed({**chosen.settings, **values}) for values, _ in tried]
        contest = cls(method, chosen.data, settings, list(tried[0].values), chosen.options)
        contest.fits[int(table["chosen"].argmax())] = chosen
        for k, (_, fit) in enumerate(tried):
            if fit is not None:
                contest.fits.setdefault(k, replace(chosen, settings=settings[k], fit=fit))
        return contest

    @property
    def can_race(self) -> bool:
        """Whether short searches will do: G is chosen, and the user has not set the effort."""
        options = self.options
        usual = options.patience is None and options.runs is None
        usual &= options.criterion == "whitened" and options.algorithm == "population"
        return usual and self.method.searches and "G" in self.ranged

    def race(self) -> None:
        """Score every candidate, and search in full those that could be the best."""
        everyone = range(len(self.settings))
        if not self.can_race:
            self.search(everyone)
            return
        self._search_briefly(everyone)
        while contenders := self._contenders():
            self.search(contenders)

    def search(self, positions: Iterable[int]) -> None:
        """Give some candidates the full search."""
        for k, plain in self._fitted(positions, self.options):
            estimate = self._no_worse(k, plain)
            self.enter(k, estimate, keep=estimate is not plain)

    def enter(self, k: int, estimate: Estimate, keep: bool = False) -> None:
        """Score candidate ``k`` by its full search."""
        self.scores[k] = self.method.score(estimate)
        self.rows[k] = {}
        if self.options.criterion == "whitened":
            self.rows[k]["whitened"] = whitened(self.method, estimate)
        self.rows[k]["converged"] = bool(estimate.fit.converged)
        if self.method.searches and self.method.confirms:
            self.confirmed[k] = is_confirmed(estimate)
        self.partitions[k] = (float(estimate.fit.ssr), estimate.fit.groups)
        self.unfinished.discard(k)
        if keep or len(self.settings) * self.data.x.size <= KEPT_CELLS:
            self.fits[k] = estimate

    def table(self) -> pd.DataFrame:
        """One row a candidate, with its criteria and whether it is the one chosen."""
        positions, whitening = range(len(self.settings)), self.options.criterion == "whitened"
        criterion = self.method.published if whitening else str(self.options.criterion)
        scores, best = self.method.compare(
            self.settings, [self.scores[k] for k in positions], criterion
        )
        columns = {name: [settings[name] for settings in self.settings] for name in self.ranged}
        columns |= scores
        columns |= {name: [self.rows[k][name] for k in positions] for name in self.rows[0]}
        if whitening:
            best = int(best_of(np.array(columns["whitened"]), "whitened"))
        columns["chosen"] = [k == best for k in positions]
        if self.unfinished:
            columns[UNFINISHED] = [k in self.unfinished for k in positions]
        return pd.DataFrame(columns)

    def estimate(self, k: int) -> Estimate:
        """Candidate ``k`` with its full search, fitted again if it was not kept."""
        if k in self.fits:
            return self.fits[k]
        return fit_one(self.method, self.data, self.settings[k], self.options, self.room)

    def others(self, best: int) -> tuple[Tried, ...]:
        """Every candidate's values, with the fits that results hold on to beside the ``best``."""
        held = self.fits if len(self.settings) * self.data.x.size <= HELD_CELLS else {}
        return tuple(
            Tried(
                {name: settings[name] for name in self.ranged},
                held[k].fit if k in held and k != best else None,
            )
            for k, settings in enumerate(self.settings)
        )

    def _search_briefly(self, positions: Iterable[int]) -> None:
        """Score candidates by the fresh starts of a single run."""
        for k, estimate in self._fitted(positions, replace(self.options, patience=0)):
            self.enter(k, replace(estimate, options=self.options))
            descents = estimate.fit.search.n_starts
            # A search that ended before its fresh starts did has proved its groups.
            if descents >= self.options.search.starts:
                self.unfinished.add(k)
                self.fits.pop(k, None)

    def _contenders(self) -> list[int]:
        """The unfinished candidates that a full search could make the best."""
        values = {k: row["whitened"] for k, row in self.rows.items()}
        best = min(values.values())
        margin = max(LEAST_MARGIN, MARGIN_BY_ROOT * np.sqrt(self.data.nobs))
        return [k for k in self.unfinished if not values[k] > best + margin]

    def _fitted(
        self, positions: Iterable[int], options: Options
    ) -> Generator[tuple[int, Estimate], None, None]:
        """Fits in the order of G. A small panel's keeps one core busy, so several run at once."""
        order = sorted(positions, key=lambda k: self.settings[k]["G"] if "G" in self.ranged else 0)
        calls = (
            fitting(self.method, self.data, self.settings[k], options, self.room) for k in order
        )
        machine = machine_of()
        small = self.data.x.size + self.data.y.size <= SMALL_PANEL
        if small and machine.platform == "cpu" and options.devices is None and len(order) > 1:
            estimates = in_order(list(calls), min(machine.cores, len(order)))
        else:
            estimates = (call() for call in calls)
        with (
            progress_bar(len(order), "Candidates", options.progress) as bar,
            contextlib.closing(estimates),
        ):
            for pair in zip(order, estimates, strict=True):
                yield pair
                bar.update()

    def _no_worse(self, k: int, estimate: Estimate) -> Estimate:
        """The fit, searched again from the groups of one with fewer until it is no worse."""
        method, settings, options = self.method, self.settings[k], self.options
        plain = not any(settings.get(name) for name in ("kappa", "bias_correction"))
        plain &= method.searches and method.least_squares and self.data.instruments is None
        fewer = [j for j in self.partitions if self._has_fewer_groups(j, k)]
        if not (plain and fewer):
            return estimate
        ssr, groups = self.partitions[max(fewer, key=lambda j: self.settings[j]["G"])]
        for attempt in range(1, RETRIES + 1):
            if estimate.fit.ssr <= ssr:
                break
            seeded = replace(options, random_state=options.random_state + attempt)
            again = fit_one(method, self.data, settings, seeded, self.room, groups)
            if again.fit.ssr < estimate.fit.ssr:
                estimate = replace(again, options=options)
        return estimate

    def _has_fewer_groups(self, j: int, k: int) -> bool:
        """Whether candidate ``j`` is candidate ``k`` with fewer groups."""
        one, other = self.settings[j], self.settings[k]
        alike = all(repr(one[name]) == repr(other[name]) for name in self.ranged if name != "G")
        return "G" in self.ranged and alike and one["G"] < other["G"]


def finished(
    method: Estimator, chosen: Estimate, table: pd.DataFrame, tried: tuple[Tried, ...]
) -> tuple[pd.DataFrame, tuple[Tried, ...]]:
    """A race's table and candidates once all have had the full search. The choice stands."""
    contest = Contest.resumed(method, chosen, table, tried)
    best = int(table["chosen"].argmax())
    for k, estimate in list(contest.fits.items()):
        contest.enter(k, estimate)
    contest.search(set(range(len(tried))) - set(contest.rows))
    complete = contest.table()
    if not complete["chosen"][best]:
        winner = tried[int(complete["chosen"].argmax())].values
        named = ", ".join(f"{name}={value}" for name, value in winner.items())
        text = (
            f"After its full search, {named} scores better than the candidate that was chosen. Fit"
            " again with runs=10, which gives every candidate the full search."
        )
        warn([Caution(Kind.OTHER, text)], 2)
    return complete.assign(chosen=table["chosen"]), contest.others(best)


def is_confirmed(estimate: Estimate) -> bool:
    """Whether enough of the search's independent tries agree, if there was a search."""
    report = estimate.fit.search
    return bool(
        not report.n_starts or report.n_best >= min(CONFIRMED, estimate.options.search.starts)
    )


def size_of(value: Any) -> Any:
    """What orders the values of a setting that was given as a range."""
    return -1 if value is None else np.max(value)
