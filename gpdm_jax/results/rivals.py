"""The fits that a result is set beside: the other candidates, and two-way fixed effects."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference import variation
from gpdm_jax.inference.record import Errors
from gpdm_jax.methods.candidates import Contest
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate, Tried
from gpdm_jax.methods.fitting import fit_one
from gpdm_jax.methods.method import METHODS, Estimator
from gpdm_jax.methods.options import Options
from gpdm_jax.results import tables, treatment

# A penalty path is followed up to this many groups.
MOST_ON_PATH = 8


class Rival(NamedTuple):
    """A candidate: its values of the settings that were ranges, and its record."""

    values: dict[str, Any]
    record: Description


def candidates(
    method: Estimator,
    record: Description,
    table: pd.DataFrame | None,
    tried: tuple[Tried, ...] | None,
    with_errors: Callable[[Estimate], Description],
) -> list[Rival]:
    """Every candidate of the ``selection`` table. The chosen one keeps its own errors."""
    chosen = record.estimate
    if table is None:
        return [Rival({}, record)]
    if getattr(getattr(chosen.fit, "path", None), "groups", None) is not None:
        estimates = _on_path(method, chosen, table)
    elif tried:
        contest = Contest.resumed(method, chosen, table, tried)
        estimates = [(values, contest.estimate(k)) for k, (values, _) in enumerate(tried)]
    else:
        raise InputError("These results were saved without their candidates. Fit them anew.")
    return [Rival(values, record if e is chosen else with_errors(e)) for values, e in estimates]


def _on_path(method: Estimator, chosen: Estimate, table: pd.DataFrame) -> list[tuple]:
    """For each G on a path of penalties, the fit within the groups of its best penalty."""
    path = chosen.fit.path
    estimates = []
    for G, rows in table.groupby("G"):
        k = rows["criterion"].idxmin()
        if chosen.G == G:
            estimates.append(({"lam": float(chosen.fit.lam)}, chosen))
        elif G <= MOST_ON_PATH:
            given = {"lam": None, "position": None, "groups": path.groups[k]}
            settings = {**chosen.settings, **given, "max_groups": MOST_ON_PATH}
            estimate = fit_one(method, chosen.data, settings, chosen.options)
            estimates.append(({"lam": float(path.lam[k])}, estimate))
    return estimates


def by_G(rivals: list[Rival], level: float) -> pd.DataFrame:
    """The candidates' tidy tables, one under the other."""
    parts = []
    for values, record in rivals:
        table = treatment.with_effect(record, tables.slopes(record, level), level)
        table = table.assign(cov_type=record.cov_type)
        labels = {"G": record.G} | values
        front = pd.DataFrame({name: [value] * len(table) for name, value in labels.items()})
        parts.append(front.join(table))
    return pd.concat(parts, ignore_index=True)


def two_way_fit(record: Description) -> tuple[Estimator, Estimate, Errors]:
    """Common slopes with unit and time effects, on the same rows, weights and clusters."""
    has_family = record.link in FAMILIES
    if not has_family:
        record.check_linear("A comparison with two-way fixed effects")
    data, method = record.data, METHODS["grouped_likelihood" if has_family else "bonhomme_manresa"]
    regressors, instruments = variation.two_way(record)[:2]
    if not regressors.any() and data.treated is None:
        raise InputError("Unit and time effects leave no regressor to estimate.")
    if data.instrumented is not None:
        raise InputError("Some rows lack an instrument. Fit the two-way model from its formula.")
    if not regressors.all():
        terms = tuple(np.array(data.terms)[regressors].tolist())
        data = replace(data, x=data.x[..., regressors], terms=terms, written=(), source=None)
        if data.treated is not None:
            data = replace(data, treated=data.treated._replace(x=data.treated.x[:, regressors]))
    if data.instruments is not None and not instruments.all():
        names = tuple(np.array(data.instrument_terms)[instruments].tolist())
        z = data.instruments[..., instruments]
        data = replace(data, instruments=z, instrument_terms=names)
    settings = {"G": 1, "groups": np.zeros(len(data.units), np.int32), "entity_effects": True}
    settings |= {"heterogeneous_beta": False, "time_effects": True}
    if has_family:
        settings |= {name: record.estimate.settings[name] for name in ("family", "offset")}
    options = Options(random_state=record.estimate.options.random_state)
    errors = record.errors
    if errors.cov_type == "fixed_t" or not record.grouped:
        errors = errors._replace(cov_type="clustered")
    return method, fit_one(method, data, settings, options), errors
