"""Fitting one candidate or many, and choosing among them."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.methods.estimate import Estimate, Settings
from gpdm_jax.methods.method import Method
from gpdm_jax.methods.options import Options, key_of
from gpdm_jax.runtime.compiled import run
from gpdm_jax.runtime.progress import progress_bar

MAX_CANDIDATES = 10_000
# Up to this many cells in all, every candidate's fit is kept; beyond it the best is fitted again.
KEPT_CELLS = 10_000_000


class Candidates(NamedTuple):
    """Every combination of the settings, and the names of those that were given as ranges."""

    tried: list[Settings]
    ranged: list[str]

    @property
    def largest(self) -> Settings:
        """The settings with each range at its top."""
        tops = {name: max((s[name] for s in self.tried), key=_size) for name in self.ranged}
        return self.tried[-1] | tops


def _size(value: Any) -> Any:
    return -1 if value is None else np.max(value)


def candidates_of(method: Method, settings: Settings) -> Candidates:
    """The checked candidates that the user's settings stand for."""
    lists = {}
    for name in method.ranges:
        if isinstance(settings[name], range) and len(settings[name]) > MAX_CANDIDATES:
            raise InputError(f"{name} has over {MAX_CANDIDATES:,} candidates. Try fewer.")
        if (values := method.candidates(name, settings[name])) is not None:
            if not values:
                raise InputError(f"{name} is an empty range. Give at least one candidate.")
            lists[name] = values
    if np.prod([len(values) for values in lists.values()]) > MAX_CANDIDATES:
        raise InputError(f"The ranges make over {MAX_CANDIDATES:,} candidates. Try fewer.")
    combinations = (dict(zip(lists, c, strict=True)) for c in itertools.product(*lists.values()))
    return Candidates([method.checked(settings | c) for c in combinations], list(lists))


def fit_one(
    method: Method, data: Dataset, settings: Settings, options: Options, room: Settings
) -> Estimate:
    """Fit one candidate, in a program with room for the sizes in ``room``."""
    arguments = method.arguments(data, settings | room, options)
    arguments |= {method.active[name]: np.int32(settings[name]) for name in room}
    key = key_of(options.random_state)
    fit = run(method.estimator, data.panel(options.dtype), key=key, **arguments)
    estimate = Estimate(data, settings, options, fit)
    return replace(estimate, fit=method.trimmed(estimate))


def choose(
    method: Method, data: Dataset, candidates: Candidates, options: Options
) -> tuple[Estimate, pd.DataFrame | None, list[str]]:
    """The best candidate's estimate, the table of all of them, and cautions about the choice."""
    tried, ranged = candidates
    criterion = options.criterion or method.criterion
    criterion = criterion.lower() if isinstance(criterion, str) else criterion
    check_choice("criterion", criterion, method.criteria)
    options = replace(options, criterion=criterion)
    if not ranged:
        estimate = fit_one(method, data, tried[0], options, {})
        return estimate, method.own_selection(estimate), []

    largest = candidates.largest
    room = {name: largest[name] for name in ranged if name in method.active}
    keep, kept = len(tried) * data.x.size <= KEPT_CELLS, []
    scores, converged = [], []
    with progress_bar(len(tried), "Candidates", options.progress) as bar:
        for settings in tried:
            estimate = fit_one(method, data, settings, options, room)
            scores.append(method.score(estimate))
            converged.append(bool(estimate.fit.converged))
            kept += [estimate] if keep else []
            bar.update()
    columns, best = method.compare(tried, scores, criterion)
    table = pd.DataFrame({name: [settings[name] for settings in tried] for name in ranged})
    table = table.assign(**columns, converged=converged, chosen=np.arange(len(tried)) == best)
    estimate = kept[best] if keep else fit_one(method, data, tried[best], options, room)
    return estimate, table, _cautions(method, table, ranged, criterion)


def _cautions(method: Method, table: pd.DataFrame, ranged: list[str], criterion: str) -> list[str]:
    best, cautions = table[table["chosen"]].iloc[0], []
    tied = table[table["chosen"]]
    if criterion in table and table[criterion].dtype.kind == "f":
        tied = table[np.isclose(table[criterion], best[criterion], rtol=1e-9, atol=0)]
    for name in ranged:
        values, chosen = table[name], best[name]
        if values.dtype.kind not in "if" or values.nunique() < 2 or tied[name].nunique() > 1:
            continue
        if chosen == values.max() or method.ranges[name] < chosen == values.min():
            cautions.append(
                f"{name}={chosen:g} is at the edge of the range tried, {values.min():g} to"
                f" {values.max():g}. Widen the range."
            )
    if stopped := int((~table["converged"] & ~table["chosen"]).sum()):
        cautions.append(f"{stopped} other candidates stopped at max_iter; see selection.")
    return cautions
