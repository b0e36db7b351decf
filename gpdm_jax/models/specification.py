"""From the user's effects, weights and instruments to what a method takes, or to a refusal."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from gpdm_jax.data import inputs, treatment
from gpdm_jax.data.checks import check_outcome, without_references
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import GpdmWarning, InputError
from gpdm_jax.methods.method import METHODS, Estimator
from gpdm_jax.methods.parts import own_slopes
from gpdm_jax.methods.settings import flag_or_terms


def _parts_of(data: Dataset) -> list[str]:
    given = {"instruments": data.instruments, "absorbed": data.absorbed}
    return [part for part, values in given.items() if values is not None]


def with_effects(method: Estimator, data: Dataset, given: dict[str, Any]) -> dict[str, Any]:
    """The settings with the formula's unit and period effects, if the method takes all parts."""
    method.capabilities.check(method.name, _parts_of(data))
    given, own = dict(given), {n: v for n, v in given.items() if n == "common_effects"}
    has_unit_effects, has_time_effects = method.absorbs(method.typed(method.defaults | own))
    for listed, is_there, name in (
        (data.absorbs_units, has_unit_effects, "entity_effects"),
        (data.absorbs_periods, has_time_effects, "time_effects"),
    ):
        if listed and not is_there and name not in method.defaults:
            column = (data.units if name == "entity_effects" else data.periods).name
            raise _no_such_effects(method, name, f"takes no effects of {column!r} after '|'")
    if method.schema and "heterogeneous_beta" in given:
        slopes = own_slopes(
            data.with_intercept(), flag_or_terms("heterogeneous_beta", given["heterogeneous_beta"])
        )
        if slopes is not True:
            method.capabilities.check(method.name, ["partial" if slopes else "common"])
        if slopes is True and not method.defaults["heterogeneous_beta"]:
            message = f"heterogeneous_beta has no effect on {method.name}, whose slopes are common."
            warnings.warn(message, GpdmWarning, stacklevel=5)
    if data.absorbs_units and not has_unit_effects:
        given["entity_effects"] = True
    if data.absorbs_periods and given.get("time_effects") is False:
        message = (
            "time_effects=False has no effect, since the formula lists the period as an effect."
            " Take it out of the formula to fit without time effects."
        )
        warnings.warn(message, GpdmWarning, stacklevel=5)
    if data.absorbs_periods and not given.get("time_effects"):
        # Where nothing else differs by group, the groups' own paths stay. They hold the common one.
        differing = data.terms and given.get("heterogeneous_beta", True) not in (False, [], ())
        keeps_paths = "time_effects" not in given and not differing
        if not has_time_effects or ("time_effects" in method.defaults and not keeps_paths):
            given["time_effects"] = True
    for name in ("entity_effects", "time_effects"):
        if name in given and name not in method.defaults:
            raise _no_such_effects(method, name, f"has no setting {name!r}")
    return given


def _no_such_effects(method: Estimator, name: str, lack: str) -> InputError:
    able = ", ".join(other for other in METHODS if name in METHODS[other].defaults)
    reason = method.capabilities.refused.get("absorbed") or "its effects are fixed"
    if name == "time_effects" and "common_effects" in method.defaults:
        reason += ", and common_effects=True allows for common shocks"
    return InputError(f"{method.name} {lack}: {reason}. These have: {able}.")


def with_note_on_time_effects(method: Estimator, data: Dataset, given: dict[str, Any]) -> Dataset:
    """The data with a note, if the model adds time effects to a formula that lists its effects."""
    lists_effects = data.absorbs_units or data.absorbed is not None
    by_default = "time_effects" not in given and method.defaults.get("time_effects")
    if not (lists_effects and by_default) or data.absorbs_periods:
        return data
    return data.noted(
        "The model has time effects as well as those that the formula lists. To leave them out, set"
        " time_effects=False."
    )


def prepared(
    method: Estimator, whole: Dataset, settings: Any, weights: Any, treated: Any
) -> Dataset:
    """The data that the method fits, with any weights, and without the cells of any treatment."""
    whole = _with_values(whole, {"weights": weights, "offset": settings.get("offset")})
    whole = without_references(whole, *method.absorbs(settings))
    data, assignment = whole, None
    if treated is not None:
        method.capabilities.check(method.name, ["treatment"])
        assignment = treatment.assignment_of(whole, treated)
        data = treatment.untreated(whole, assignment)
    data = method.prepare(data, settings)
    check_outcome(data)
    if weights is not None and data.unchanging is not None:
        return _with_unchanging(weighted(method, data, weights), weighted(method, whole, weights))
    if assignment is None:
        return data if weights is None else weighted(method, data, weights)
    if weights is not None:
        whole = weighted(method, whole, weights)
        data = weighted(method, data, _on_fitted(whole, data))
        data = replace(data, weights_name=whole.weights_name)
    return treatment.with_treated(data, whole, assignment)


def _with_values(data: Dataset, columns: dict[str, Any]) -> Dataset:
    """Drop and report the rows that lack a weight or an offset, like any incomplete row."""
    for option, value in columns.items():
        column = None if value is None else data.column(value)
        if column is None or not (lost := column.isna().to_numpy()).any():
            continue
        if lost.all():
            raise InputError(f"{option} is missing in every row.")
        rows, kept = data.used_rows(), data.mask.copy()
        kept[rows.unit[lost], rows.period[lost]] = False
        note = f"Left out {lost.sum():,} rows that have no value for {option}=."
        warnings.warn(note, GpdmWarning, stacklevel=6)
        data = data.only(kept).noted(note)
    return data


def _with_unchanging(data: Dataset, whole: Dataset) -> Dataset:
    """The data with the weight of the units that never change, on the scale of its own."""

    def masses(part: Dataset) -> np.ndarray:
        rows = part.mask if part.row_weights is None else part.row_weights
        return rows.sum(1) * (1 if part.weights is None else part.weights)

    every, is_kept = masses(whole), whole.units.isin(data.units)
    return replace(data, unchanging=every[~is_kept] * masses(data).sum() / every[is_kept].sum())


def _on_fitted(whole: Dataset, data: Dataset) -> np.ndarray:
    """The weights of the whole panel, on the units or cells that are fitted."""
    units = whole.units.get_indexer(data.units)
    if whole.row_weights is None:
        return np.asarray(whole.weights)[units]
    return whole.row_weights[np.ix_(units, whole.periods.get_indexer(data.periods))]


def weighted(method: Estimator, data: Dataset, value: Any) -> Dataset:
    """The data with weights that average one: of the units, unless they change within one."""
    try:
        weights, name = inputs.numbers(data.by_unit(value, "weights"), "weights"), "weights"
    except InputError:
        if (cells := data.changing(value, "weights")) is None:
            raise
        method.capabilities.check(method.name, ["row_weights", *_parts_of(data)])
        weights, name = inputs.numbers(cells[data.mask], "weights"), "row_weights"
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError("weights must be positive and finite. Remove units or rows of no weight.")
    # A power of two changes no digit, and keeps the sum of huge weights finite.
    weights = np.ldexp(weights, -np.frexp(weights.max())[1])
    if weights.min() < np.finfo(float).tiny:
        raise InputError(
            "The smallest weights vanish beside the largest. Remove their units or rows."
        )
    if name == "weights":
        return replace(data, weights=weights / weights.mean())
    by_cell = np.zeros(data.mask.shape)
    by_cell[data.mask] = weights / weights.mean()
    return replace(
        data, row_weights=by_cell, weights_name=value if isinstance(value, str) else None
    )
