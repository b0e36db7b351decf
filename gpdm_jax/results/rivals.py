"""The fits that a result is set beside: the other candidates, and two-way fixed effects."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gpdm_jax.data.checks import two_way
from gpdm_jax.exceptions import InputError
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.fitting import fit_one
from gpdm_jax.methods.method import METHODS
from gpdm_jax.methods.options import Options
from gpdm_jax.results import diagnosis, tables
from gpdm_jax.results.fitted import Fitted
from gpdm_jax.results.variation import check_linear

R = TypeVar("R", bound=Fitted)
# A penalty path is followed up to this many groups.
MOST_ON_PATH = 8


def candidates(result: Fitted) -> list[tuple[dict[str, Any], Estimate, Any]]:
    """Each candidate's settings, estimate and covariance."""
    method, chosen = result._method, result._estimate
    table, tried = result._finished
    path = getattr(chosen.fit, "path", None)
    if table is not None and getattr(path, "groups", None) is not None:
        found = _on_path(result, path, table)
    elif table is None or not tried:
        if table is not None:
            raise InputError("These results were saved without their candidates. Fit them anew.")
        found = [({}, chosen)]
    else:
        sized = [name for name in tried[0].values if name in method.active]
        room = {name: max((t.values[name] for t in tried), key=np.max) for name in sized}
        found = []
        for (values, fit), best in zip(tried, table["chosen"], strict=True):
            settings = method.typed({**chosen.settings, **values})
            estimate = chosen if best else replace(chosen, settings=settings, fit=fit)
            if estimate.fit is None:
                estimate = fit_one(method, chosen.data, settings, chosen.options, room)
            found.append((values, estimate))
    return [
        (values, e, result._cov if e is chosen else method.covariance(e, result._errors))
        for values, e in found
    ]


def _on_path(result: Fitted, path: Any, table: pd.DataFrame) -> list[tuple[dict, Estimate]]:
    """For each G on a path of penalties, the fit within the groups of its best penalty."""
    chosen, found = result._estimate, []
    for G, rows in table.groupby("G"):
        k = rows["criterion"].idxmin()
        if chosen.G == G:
            found.append(({"lam": float(chosen.fit.lam)}, chosen))
        elif G <= MOST_ON_PATH:
            given = {"lam": None, "position": None, "groups": path.groups[k]}
            settings = {**chosen.settings, **given, "max_groups": MOST_ON_PATH}
            estimate = fit_one(result._method, chosen.data, settings, chosen.options)
            found.append(({"lam": float(path.lam[k])}, estimate))
    return found


def by_G(result: Fitted, found: list[tuple[dict, Estimate, Any]], level: float) -> pd.DataFrame:
    """The candidates' tidy tables, one under the other."""
    parts = []
    for values, estimate, cov in found:
        boot = result._boot if estimate is result._estimate else None
        layout = result._method.layout(estimate)
        table = tables.slopes_table(estimate, layout, cov, boot, level, "normal")
        values = {"G": estimate.G} | values
        front = pd.DataFrame({name: [value] * len(table) for name, value in values.items()})
        parts.append(front.join(table).assign(cov_type="bootstrap" if boot else result._errors[0]))
    return pd.concat(parts, ignore_index=True)


def two_way_fit(result: R) -> R:
    """Common slopes with unit and time effects, on the same rows, weights and clusters."""
    check_linear(result._method, result._estimate, "A comparison with two-way fixed effects")
    data, method = result._estimate.data, METHODS["bonhomme_manresa"]

    def varying(values: np.ndarray) -> np.ndarray:
        values = np.moveaxis(values, 2, 0)
        rest = two_way(values, None if data.mask.all() else data.mask.astype(float))
        return np.linalg.norm(rest, axis=(1, 2)) > 1e-9 * np.linalg.norm(values, axis=(1, 2))

    if not data.terms or not (kept := varying(data.x)).any():
        raise InputError("Unit and time effects leave no regressor to estimate.")
    if data.instrumented is not None:
        raise InputError("Some rows lack an instrument. Fit the two-way model from its formula.")
    if not kept.all():
        terms = tuple(np.array(data.terms)[kept].tolist())
        data = replace(data, x=data.x[..., kept], terms=terms, written=(), source=None)
    if data.instruments is not None and not (kept := varying(data.instruments)).all():
        names = tuple(np.array(data.instrument_terms)[kept].tolist())
        data = replace(data, instruments=data.instruments[..., kept], instrument_terms=names)
    settings = {"G": 1, "groups": np.zeros(len(data.units), np.int32), "entity_effects": True}
    settings |= {"heterogeneous_beta": False, "time_effects": True}
    options = result._estimate.options
    estimate = fit_one(method, data, settings, Options(random_state=options.random_state))
    errors = result._errors
    if errors.cov_type == "fixed_t" or not result._method.grouped:
        errors = errors._replace(cov_type="clustered")
    cov = method.covariance(estimate, errors)
    cautions = tuple(diagnosis.cautions(method, estimate, errors, cov))
    return type(result)(method, estimate, errors, cov, None, cautions, result._stamp)
