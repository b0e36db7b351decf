"""Whether the data can identify a model, judged before anything is compiled."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import GpdmWarning, InputError, listing

# What is left of a variable counts as nothing below this share of its own variation, in squares.
COLLINEAR = 1e-10
# Likewise beside its level, where it is the rounding of the data themselves.
ROUNDING = (32 * np.finfo(float).eps) ** 2
# Sums of squares of products must not overflow or vanish.
SCALES = (1e-100, 1e100)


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
        raise InputError(f"The outcome {data.outcome!r} is extreme. Rescale it.")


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
    mask = None if data.mask.all() else data.mask.astype(float)
    values = np.ascontiguousarray(np.moveaxis(values, 2, 0))
    level = _squares(values)
    for name, series, size in zip(names, values, level, strict=True):
        if not SCALES[0] ** 2 < size < SCALES[1] ** 2:
            fault = (
                "is zero in every row. Drop it" if not series.any() else "is extreme. Rescale it"
            )
            raise InputError(f"{name!r} {fault}.")
    if unit_effects or time_effects:
        values = _demeaned(values, mask, (1, 2))
    floor = ROUNDING * level + COLLINEAR * _squares(values)

    def refuse(rest: np.ndarray, reason: str) -> np.ndarray:
        if (gone := _squares(rest) <= floor).any():
            raise InputError(_as_written(names, terms, gone, reason))
        return rest

    rest = refuse(values, "is constant, so the model's effects absorb it. Drop it.")
    if unit_effects:
        rest = refuse(
            _demeaned(values, mask, 2),
            "does not vary within units, so the unit effects absorb it. Drop it, or use a model"
            " without unit effects.",
        )
    if time_effects:
        by_period = refuse(
            _demeaned(values, mask, 1),
            "is the same for all units in each period, so the time effects absorb it. Drop it.",
        )
        rest = two_way(rest, mask) if unit_effects else by_period
        refuse(
            rest,
            "is a unit's value plus a period's (as age is), so the effects absorb it. Drop it.",
        )
    for f, effect in enumerate(data.absorbed_names):
        assert data.absorbed is not None
        refuse(
            _within_levels(values, data.mask, data.absorbed[..., f]),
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


def _within_levels(values: np.ndarray, mask: np.ndarray, codes: np.ndarray) -> np.ndarray:
    seen = codes[mask]
    counts = np.maximum(np.bincount(seen), 1)
    means = np.array([np.bincount(seen, series[mask]) / counts for series in values])
    return (values - means[:, codes]) * mask


def _squares(values: np.ndarray) -> np.ndarray:
    return np.einsum("cnt,cnt->c", values, values)


def _demeaned(values: np.ndarray, mask: np.ndarray | None, axis: int | tuple) -> np.ndarray:
    if mask is None:
        return values - values.mean(axis, keepdims=True)
    counts = np.maximum(mask[None].sum(axis, keepdims=True), 1)
    return (values - values.sum(axis, keepdims=True) / counts) * mask


def two_way(values: np.ndarray, mass: np.ndarray | None) -> np.ndarray:
    """(C, N, T) values less unit and period effects, fitted with (N, T) weights on the cells."""
    if mass is None:
        return _demeaned(_demeaned(values, None, 2), None, 1)
    if mass.shape[0] < mass.shape[1]:
        # The shorter side is the one solved for.
        return two_way(values.swapaxes(1, 2), mass.T).swapaxes(1, 2)
    shares = mass / mass.sum(1, keepdims=True)

    def within(values: np.ndarray) -> np.ndarray:
        return (values - np.sum(values * shares, 2, keepdims=True)) * (mass > 0)

    values, normal = within(values), np.diag(mass.sum(0)) - mass.T @ shares
    effects = np.linalg.lstsq(normal, np.sum(values * mass, 1).T, rcond=None)[0].T
    return values - within(effects[:, None])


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
                " Drop it, or merge some of its levels."
            )
        raise InputError(
            f"{listing(involved, 8)} are collinear, given the model's effects. Drop one of them."
        )
