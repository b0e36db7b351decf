"""Fitting one candidate or many, and choosing among them."""

import contextlib
import itertools
from collections.abc import Generator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.estimate import Estimate, Tried
from gpdm_jax.methods.fitting import fit_one, fitting, whitened
from gpdm_jax.methods.method import Method
from gpdm_jax.methods.options import Options
from gpdm_jax.runtime.batches import in_order
from gpdm_jax.runtime.machine import machine_of
from gpdm_jax.runtime.progress import progress_bar

MAX_CANDIDATES = 10_000
# Up to this many cells in all, every candidate's fit is kept; beyond it the best is fitted again.
KEPT_CELLS = 10_000_000
# Up to this many, the results hold on to them too, for `by_G`.
HELD_CELLS = 2_000_000
# Up to this many values in a panel, candidates are fitted side by side.
SMALL_PANEL = 500_000
# How often a fit that is worse than one with fewer groups is searched for again.
RETRIES = 4
# Values of the whitened criterion this close differ by the fits' tolerance alone.
SAME = 1e-3


class Candidates(NamedTuple):
    """Every combination of the settings, and the names of those that were given as ranges."""

    tried: list[Any]
    ranged: list[str]

    @property
    def largest(self) -> Any:
        """The settings with each range at its top."""
        tops = {name: max((s[name] for s in self.tried), key=_size) for name in self.ranged}
        return self.tried[-1] | tops


def _size(value: Any) -> Any:
    return -1 if value is None else np.max(value)


def candidates_of(method: Method, settings: Any) -> Candidates:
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
    return Candidates(
        [method.typed(method.checked(settings | c)) for c in combinations], list(lists)
    )


def _criterion(method: Method, data: Dataset, ranged: list[str], given: Any) -> str:
    if given is None:
        by_gmm = data.instruments is not None and method.differenced
        published = method.criterion == "whitened" and ("G" not in ranged or by_gmm)
        return method.published if published and ranged else method.criterion
    given = given.lower() if isinstance(given, str) else given
    check_choice("criterion", given, method.criteria)
    return given


def choose(
    method: Method, data: Dataset, candidates: Candidates, options: Options
) -> tuple[Estimate, pd.DataFrame | None, list[Caution], tuple[Tried, ...]]:
    """The best candidate's estimate, the table of all, cautions about the choice, and the fits."""
    tried, ranged = candidates
    criterion = _criterion(method, data, ranged, options.criterion)
    options = replace(options, criterion=criterion)
    if not ranged:
        estimate = method.settled(fit_one(method, data, tried[0], options))
        return estimate, method.own_selection(estimate), [], ()

    largest = candidates.largest
    room = {name: largest[name] for name in ranged if name in method.active}
    whitening = criterion == "whitened"
    keep, fits, scores = len(tried) * data.x.size <= KEPT_CELLS, {}, {}
    rows: dict[int, dict[str, Any]] = {}
    # By the other settings, the fit with the most groups so far.
    fewer: dict[str, Estimate] = {}
    order = sorted(range(len(tried)), key=lambda k: tried[k]["G"] if "G" in ranged else 0)
    with (
        progress_bar(len(tried), "Candidates", options.progress) as bar,
        contextlib.closing(_fits(method, data, [tried[k] for k in order], options, room)) as found,
    ):
        for k, plain in zip(order, found, strict=True):
            estimate = plain
            if "G" in ranged:
                others = repr([tried[k][name] for name in ranged if name != "G"])
                estimate = _no_worse(method, estimate, fewer.get(others), room)
                fewer[others] = estimate
            scores[k], rows[k] = method.score(estimate), {}
            if whitening:
                rows[k]["whitened"] = whitened(method, estimate)
            rows[k]["converged"] = bool(estimate.fit.converged)
            if keep or estimate is not plain:
                fits[k] = estimate
            bar.update()
    table = pd.DataFrame({name: [settings[name] for settings in tried] for name in ranged})
    columns, best = method.compare(
        tried, [scores[k] for k in table.index], method.published if whitening else criterion
    )
    table = table.assign(**columns).join(pd.DataFrame.from_dict(rows, orient="index"))
    if whitening:
        # Candidates that are the same model tie, and the first stands for them.
        values = table["whitened"].to_numpy()
        best = int(np.argmax(values <= values.min() + SAME))
    table["chosen"] = table.index == best
    estimate = fits.get(best) or fit_one(method, data, tried[best], options, room)
    held = fits if len(tried) * data.x.size <= HELD_CELLS else {}
    fitted = tuple(
        Tried({name: s[name] for name in ranged}, held[k].fit if k in held and k != best else None)
        for k, s in enumerate(tried)
    )
    return estimate, table, _cautions(method, table, ranged, criterion), fitted


def _fits(
    method: Method, data: Dataset, tried: list[Any], options: Options, room: dict
) -> Generator[Estimate, None, None]:
    """The candidates' fits. A small panel's keeps one core busy, so several run side by side."""
    machine, small = machine_of(), data.x.size + data.y.size <= SMALL_PANEL
    if not small or machine.platform != "cpu" or options.devices is not None:
        return (fit_one(method, data, settings, options, room) for settings in tried)
    calls = [fitting(method, data, settings, options, room) for settings in tried]
    return in_order(calls, min(machine.cores, len(calls)))


def _no_worse(method: Method, estimate: Estimate, fewer: Estimate | None, room: dict) -> Estimate:
    """The fit, searched again from the groups of one with fewer until it is at least as good."""
    settings, options = estimate.settings, estimate.options
    other = any(settings.get(name) for name in ("kappa", "bias_correction"))
    if fewer is None or other or not (method.searches and method.least_squares):
        return estimate
    for attempt in range(1, RETRIES + 1):
        if estimate.fit.ssr <= fewer.fit.ssr or estimate.data.instruments is not None:
            break
        seeded = replace(options, random_state=options.random_state + attempt)
        again = fit_one(method, estimate.data, settings, seeded, room, fewer.fit.groups)
        estimate = replace(again, options=options) if again.fit.ssr < estimate.fit.ssr else estimate
    return estimate


def _cautions(
    method: Method, table: pd.DataFrame, ranged: list[str], criterion: str
) -> list[Caution]:
    best, cautions = table[table["chosen"]].iloc[0], []
    tied = table[table["chosen"]]
    if criterion in table and table[criterion].dtype.kind == "f":
        slack = SAME * (criterion == "whitened")
        tied = table[np.isclose(table[criterion], best[criterion], rtol=1e-9, atol=slack)]
    for name in ranged:
        values, chosen = table[name], best[name]
        if values.dtype.kind not in "if" or values.nunique() < 2 or tied[name].nunique() > 1:
            continue
        if not (chosen == values.max() or method.ranges[name] < chosen == values.min()):
            continue
        advice = "Widen the range."
        if name == "G" and chosen == values.max():
            rather = "Add unit effects or factors"
            if criterion != "whitened" and "whitened" in method.criteria:
                rather = 'Try criterion="whitened", which allows for persistent errors'
            advice = (
                "The units may differ by degrees rather than in groups, and then every further"
                " group"
                f" helps. {rather}; or widen the range once, and if G follows it, treat the groups"
                " as an approximation."
            )
        edge = (
            f"{name}={chosen:g} is at the edge of the range tried, {values.min():g} to"
            f" {values.max():g}."
        )
        cautions.append(Caution(Kind.EDGE, f"{edge} {advice}"))
    if stopped := int((~table["converged"] & ~table["chosen"]).sum()):
        text = f"{stopped} other candidates stopped at max_iter; see selection."
        cautions.append(Caution(Kind.UNCONVERGED, text))
    return cautions
