"""Missing values among text, where ``NA`` may as well be Namibia."""

import re

import pandas as pd

from gpdm_jax.data.files.numerals import is_missing_mark
from gpdm_jax.data.files.options import Options


def blank_marks(labels: pd.Series, name: str, options: Options, quoted: bool) -> pd.Series:
    """A column of text without the marks in ``na_values``. A quoted ``"NA"`` is a label."""
    if options.keeps_text(name):
        return labels
    marks = labels.isin([mark for mark in options.na_values if not (quoted and mark == "NA")])
    return labels.mask(marks) if marks.any() else labels


def note_doubts(frame: pd.DataFrame, names: list[str], options: Options) -> None:
    """Note the named columns in which nothing says whether ``NA`` is a label."""
    for name in names:
        labels = frame[name]
        if labels.dtype.kind != "O" or options.keeps_text(name):
            continue
        # Labels that never repeat cannot become a model's categories.
        if not (count := int((labels == "NA").sum())) or labels.is_unique:
            continue
        # Among country codes it is Namibia, unless the file has gaps that could be marked so.
        others = labels.dropna().unique()
        codes = all(re.fullmatch("[A-Z]{2}", cell) or is_missing_mark(cell) for cell in others)
        if not codes or frame.select_dtypes("number").isna().any(axis=None):
            options.notes.append(
                f"Column {name!r} has NA among its text in {count:,} rows, and it was kept as a"
                ' label. If it means missing, give na_values="NA".'
            )
