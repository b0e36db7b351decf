"""Whether the data can identify a model, judged before anything is compiled."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpdm_jax.core.projection import (
    CONSTANT,
    Dummies,
    Projection,
    absorbed_dummies,
    demeaned,
    period_dummies,
)
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.data.formula import levels
from gpdm_jax.exceptions import GpdmWarning, InputError, listing

# What is left of a variable counts as nothing below this share of its own variation, in squares.
COLLINEAR = 1e-10
# Likewise beside its level, where it is the rounding of the data themselves.
ROUNDING = (32 * np.finfo(float).eps) ** 2
# Fourth powers, and the squared ratio of two variables, must not overflow or vanish.
SCALES = (1e-50, 1e50)
EXTREME = f"is extreme. Rescale it to a size between {SCALES[0]:g} and {SCALES[1]:g}"


def without_short_units(data: Dataset, least: int, reason: str) -> Dataset:
    """Drop and report the units with fewer than ``least`` periods, which ``reason`` needs."""
    if least <= 1:
        return data
    lengths = data.mask.sum(1)
    enough = lengths >= least
    if enough.all():
        return data
    if not enough.any():
        raise InputError(
            f"A unit needs {least} periods for {reason}, and the longest has {lengths.max()}."
            " Use a smaller model or more periods."
        )
    short = data.units[~enough]
    note = (
        f"Left out {len(short)} units with fewer than the {least} periods needed for {reason}:"
        f" {listing(short, 20)}."
    )
    warnings.warn(note, GpdmWarning, stacklevel=2)
    return data.keeping(enough).noted(note)


def check_outcome(data: Dataset) -> None:
    """Refuse an outcome that leaves nothing to explain, or whose squares overflow or vanish."""
    values = data.y[data.mask]
    if np.ptp(values) == 0:
        raise InputError(f"The outcome {data.outcome!r} is {values[0]:g} in every row.")
    if not SCALES[0] < np.abs(values).max() < SCALES[1]:
        raise InputError(f"The outcome {data.outcome!r} {EXTREME}.")


def check_variation(
    data: Dataset,
    *,
    unit_effects: bool,
    time_effects: bool,
    values: np.ndarray | None = None,
    names: Sequence[str] = (),
) -> None:
    """Refuse variables that the effects absorb or that are collinear, by name.

    ``values`` (N, T, C) and their ``names`` are the regressors unless given.
    """
    terms = (data.written or data.terms) if values is None else names
    values, names = (data.x, data.terms) if values is None else (values, names)
    if not names:
        return
    values = np.ascontiguousarray(np.moveaxis(values, 2, 0))
    level = _squares(values)
    for name, series, size in zip(names, values, level, strict=True):
        if not SCALES[0] ** 2 < size < SCALES[1] ** 2:
            fault = "is zero in every row. Drop it" if not series.any() else EXTREME
            raise InputError(f"{name!r} {fault}.")

    if unit_effects or time_effects:
        values = (values - values.sum((1, 2), keepdims=True) / data.nobs) * data.mask
    floor = ROUNDING * level + COLLINEAR * _squares(values)

    def net_of(dummies: Dummies, own: Sequence[np.ndarray] = ()) -> np.ndarray:
        return Projection(data.mask, own, [dummies]).residuals(np.asarray(values))

    def refuse(rest: np.ndarray, reason: str) -> np.ndarray:
        if (gone := _squares(rest) <= floor).any():
            raise InputError(_as_written(names, terms, gone, reason))
        return rest

    rest = refuse(values, "is constant, so the model's effects absorb it. Drop it.")
    if unit_effects:
        rest = refuse(
            demeaned(values, data.mask),
            "does not vary within units, so the unit effects absorb it. Drop it, or use a model"
            " without unit effects.",
        )
    if time_effects:
        periods = period_dummies(data.shape[1])
        rest = refuse(
            net_of(periods),
            "is the same for all units in each period, so the time effects absorb it. Drop it.",
        )
    if time_effects and unit_effects:
        rest = refuse(
            net_of(periods, [CONSTANT]),
            "is a unit's value plus a period's (as age is), so the effects absorb it. Drop it.",
        )
    for effect, dummies in zip(data.absorbed_names, absorbed_dummies(data), strict=True):
        if dummies.series.size > 1:
            intercepts = dummies._replace(series=CONSTANT)
            trends = Projection(data.mask, [], [intercepts, dummies]).residuals(np.asarray(values))
            refuse(trends, f"is a straight line in each level of {effect!r}. Drop it.")
            continue
        refuse(
            net_of(dummies),
            f"does not vary within the levels of {effect!r}, so that effect absorbs it. Drop it.",
        )
    _check_rank(rest.reshape(len(names), -1), names, terms)


def _as_written(names: Sequence[str], terms: Sequence[str], gone: np.ndarray, reason: str) -> str:
    """The refusal of some columns, under the formula's terms that they come from."""
    touched = list(dict.fromkeys(np.array(terms)[gone].tolist()))
    if whole := [term for term in touched if gone[np.array(terms) == term].all()]:
        return f"{listing(whole)} {reason}"
    term = touched[0]
    columns = [name for name, own in zip(names, terms, strict=True) if own == term]
    if ":" not in term:
        return f"{listing([name for name in np.array(names)[gone] if name in columns])} {reason}"
    if all(part.endswith("]") for part in columns[-1].split(":")):
        effect = re.sub(r"C\(([^(),]+)\)", r"\1", term).replace(":", "^")
        reason = f"{reason.partition(' Drop it')[0]} Write it as an effect: 'y ~ x | {effect}'."
    return f"Part of {term!r} {reason}"


def _advice(term: str) -> str:
    """How to write a category times a number, if the term is one."""
    found = re.fullmatch(r"C\((\w+)\):(\w+)|(\w+):C\((\w+)\)", term)
    if found is None:
        return ""
    levels, number = found[1] or found[4], found[2] or found[3]
    return (
        f" For a trend in each {levels}, write 'y ~ x | {levels}[{number}]'. To compare with one"
        f" level, write 'i({levels}, {number}, ref=...)'."
    )


def without_references(data: Dataset, unit_effects: bool, time_effects: bool) -> Dataset:
    """The data without the base column of ``z:C(x, Treatment(base))``, if the effects absorb z.

    The formula gives such a term a column for every level, since z does not stand beside it.
    """
    kept = np.ones(len(data.terms), bool)
    for term, columns in data.columns_of_terms().items():
        if (base := levels.reference_column(term, columns)) is None:
            continue
        total = data.x[..., np.isin(data.terms, columns)].sum(2)[None]
        shared = [period_dummies(data.shape[1])] * time_effects + absorbed_dummies(data)
        rest = Projection(data.mask, [CONSTANT] * unit_effects, shared).residuals(total)
        kept[data.terms.index(base)] = _squares(rest)[0] > COLLINEAR * _squares(total)[0]
    if kept.all():
        return data
    terms, written = (tuple(np.array(names)[kept].tolist()) for names in (data.terms, data.written))
    return replace(data, x=data.x[..., kept], terms=terms, written=written)


def _squares(values: np.ndarray) -> np.ndarray:
    return np.einsum("cnt,cnt->c", values, values)


def _check_rank(columns: np.ndarray, names: Sequence[str], terms: Sequence[str]) -> None:
    gram = columns @ columns.T
    size = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    if values[0] < COLLINEAR:
        # An interaction can hold columns under names that the formula does not have.
        shown = [term if ":" in term else name for name, term in zip(names, terms, strict=True)]
        involved = dict.fromkeys(np.array(shown)[np.abs(vectors[:, 0]) > 1e-4].tolist())
        if len(involved) == 1:
            raise InputError(
                f"The columns of {listing(involved)} are collinear, given the model's effects."
                + (_advice(next(iter(involved))) or " Drop it, or merge some of its levels.")
            )
        raise InputError(
            f"{listing(involved, 8)} are collinear, given the model's effects. Drop one of them."
        )
