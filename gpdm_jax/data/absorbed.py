"""The effects after a formula's ``|``, as codes of their levels."""

import ast
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.data.formula.design import levels_of, slope_of
from gpdm_jax.data.formula.parsing import Effect, columns_in
from gpdm_jax.data.formula.variables import Variables
from gpdm_jax.exceptions import InputError


class Coded(NamedTuple):
    """Codes (n, F) of the named effects, whether the unit and the period stand among them, and
    the series (n, F) that they multiply if any has a slope."""

    codes: np.ndarray
    names: tuple[str, ...]
    units: bool
    periods: bool
    series: np.ndarray | None


def coded(
    effects: Sequence[Effect], variables: Variables, rows: np.ndarray, index: Sequence[Hashable]
) -> Coded:
    """The effects on the complete rows. ``index`` names the unit and period columns."""
    alone = [_only_column(effect) for effect in effects]
    further = [e for e, column in zip(effects, alone, strict=True) if column not in index]
    codes = np.zeros((len(rows), len(further)), np.int32)
    for f, effect in enumerate(further):
        codes[:, f] = _codes(levels_of(effect, variables, rows))
        if codes[:, f].max() + 1 == len(rows):
            raise InputError(
                f"The effect {effect.name!r} has a level for every row, so it leaves nothing to"
                " explain. Drop it, or use a coarser one."
            )
    units, periods = (name in alone for name in index) if index else (False, False)
    series = None
    if any(effect.slope for effect in further):
        series = np.ones(codes.shape)
        for f, effect in enumerate(further):
            if effect.slope is not None:
                values = slope_of(effect, variables, rows)
                if np.ptp(values) == 0:
                    raise InputError(f"In {effect.name!r}, {effect.slope.label!r} never changes.")
                series[:, f] = standardised(values, values)
    return Coded(codes, tuple(effect.name for effect in further), units, periods, series)


def standardised(values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """A slope's variable on the scale of the ``fitted`` rows. Intercepts take up the shift."""
    return (values - fitted.mean()) / fitted.std()


def recoded(known: pd.MultiIndex, codes: np.ndarray, new: pd.MultiIndex) -> np.ndarray:
    """The codes of ``new`` levels, given those of the ``known`` ones; −1 for an unseen level."""
    first = np.unique(codes, return_index=True)[1]
    by_level = dict(zip(known[first], codes[first], strict=True))
    _, distinct, own = np.unique(_codes(new), return_index=True, return_inverse=True)
    return np.array([by_level.get(level, -1) for level in new[distinct]], np.int32)[own]


def _only_column(effect: Effect) -> Hashable | None:
    """The column that an effect is, bare or in ``C()``; None for anything more."""
    if effect.slope is not None:
        return None
    columns = columns_in(*effect.factors)
    for factor in effect.factors:
        tree = factor.tree
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args:
            tree = tree.args[0]
        if not isinstance(tree, ast.Name) or len(list(factor.walk())) > 1:
            return None
    return columns[0] if len(columns) == 1 else None


def _codes(levels: pd.MultiIndex) -> np.ndarray:
    """Codes from 0 in the order of the levels, so that the rows' order does not matter."""
    codes = np.zeros(len(levels), np.int64)
    for part, labels in zip(levels.codes, levels.levels, strict=True):
        codes = pd.factorize(codes * len(labels) + part, sort=True)[0]
    return codes
