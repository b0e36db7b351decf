"""The candidates that a model's settings stand for, and the choice among them."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.criteria import SAME
from gpdm_jax.methods.candidates import Contest, size_of
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.estimate import Estimate, Tried
from gpdm_jax.methods.fitting import fit_one
from gpdm_jax.methods.method import Estimator
from gpdm_jax.methods.options import Options

MAX_CANDIDATES = 10_000


class Candidates(NamedTuple):
    """Every combination of the settings, and the names of those that were given as ranges."""

    tried: list[Any]
    ranged: list[str]

    @property
    def largest(self) -> Any:
        """The settings with each range at its top."""
        tops = {name: max((s[name] for s in self.tried), key=size_of) for name in self.ranged}
        return self.tried[-1] | tops


def candidates_of(method: Estimator, settings: Any) -> Candidates:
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


def _criterion(method: Estimator, data: Dataset, candidates: Candidates, given: Any) -> str:
    ranged = candidates.ranged
    if given is None:
        usual = method.default_criterion(data, candidates.tried[0])
        by_gmm = data.instruments is not None and method.capabilities.differenced
        published = method.criterion == "whitened" and ("G" not in ranged or by_gmm)
        return method.published if published and ranged else usual
    given = given.lower() if isinstance(given, str) else given
    check_choice("criterion", given, method.criteria)
    return given


def choose(
    method: Estimator, data: Dataset, candidates: Candidates, options: Options
) -> tuple[Estimate, pd.DataFrame | None, list[Caution], tuple[Tried, ...]]:
    """The best candidate's estimate, the table of all, cautions about the choice, and the fits."""
    tried, ranged = candidates
    criterion = _criterion(method, data, candidates, options.criterion)
    options = replace(options, criterion=criterion)
    if not ranged:
        return *method.select(fit_one(method, data, tried[0], options)), [], ()

    contest = Contest(method, data, tried, ranged, options)
    contest.race()
    table = contest.table()
    best = int(table["chosen"].argmax())
    cautions = _cautions(method, table, ranged, criterion)
    # A candidate that lost the race after a short search was too far behind to matter.
    doubtful = (
        {k for k, sure in contest.confirmed.items() if not sure} - contest.unfinished - {best}
    )
    if doubtful:
        named = (", ".join(f"{name}={tried[k][name]}" for name in ranged) for k in sorted(doubtful))
        text = (
            f"The search is unsure of its best fit at {'; '.join(named)}, and a better one could"
            " change the choice. Look for it with runs=50, or another random_state."
        )
        cautions.append(Caution(Kind.SEARCH, text))
    return contest.estimate(best), table, cautions, contest.others(best)


def _cautions(
    method: Estimator, table: pd.DataFrame, ranged: list[str], criterion: str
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
            if "trend" in method.defaults:
                rather = "See adequacy()"
            if criterion != "whitened" and "whitened" in method.criteria:
                rather = 'Try criterion="whitened", which allows for serial correlation'
            advice = (
                "The units may differ by degrees rather than in groups, and then every further"
                f" group helps. {rather}; or widen the range once, and if G follows it, treat the"
                " groups as an approximation."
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
