"""A file as the long table that a formula and an index ask for."""

import os
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from gpdm_jax.data import downloads
from gpdm_jax.data.files import read_panel
from gpdm_jax.data.formula.parsing import parse
from gpdm_jax.data.frames import find_name
from gpdm_jax.data.reshape import reshaped
from gpdm_jax.exceptions import InputError


def long_table(
    path: str | os.PathLike[str], formula: str, index: Sequence[str] | None, **reading: Any
) -> tuple[pd.DataFrame, str | None]:
    """The table, and a sentence on how it was reshaped if it was clearly not long."""
    frame = read_panel(path, **reading, text=(index or [])[:1])
    if not index:
        return frame, None
    (unit, period), note = index, None
    if find_name(frame, period) is None:
        reshape = bool(downloads.period_heads(frame))
    else:
        reshape = _is_stacked(frame, formula, index)
    if reshape:
        # An index called "quarter" says which periods are meant, where a table has several kinds.
        kinds = set(map(downloads.frequency_of, frame.columns)) - {""}
        frequency = period.casefold() if len(kinds) > 1 and period.casefold() in kinds else None
        if done := reshaped(frame, unit, period, frequency=frequency, formula=formula):
            frame, _, note = done
    return _numbered_units(frame, unit), note


def _is_stacked(frame: pd.DataFrame, formula: str, index: Sequence[str]) -> bool:
    """Whether there is a column of values, and the formula's variables are not columns."""
    if downloads.named(frame, downloads.VALUES) is None or find_name(frame, index[0]) is None:
        return False
    try:
        parse(formula, frame)
    except InputError:
        keys = [find_name(frame, name) for name in index]
        repeated = frame.dropna(subset=keys).duplicated(keys).any()
        return bool(repeated) or downloads.named(frame, downloads.MEASURES) is not None
    return False


def _numbered_units(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Unit labels were read as text to keep 007. Plain whole numbers go back, to sort as such."""
    if (column := find_name(frame, name)) is not None and frame[column].dtype.kind == "O":
        labels = frame[column].dropna().unique()
        if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", str(label)) for label in labels):
            frame[column] = frame[column].astype("string").astype("Int64")
    return frame
