"""Stata files, whose columns have types already."""

import io
import struct
import warnings
from typing import Any

import pandas as pd
import pyarrow as pa

from gpdm_jax.data.files import decoding, limits
from gpdm_jax.data.files.columns import Column
from gpdm_jax.data.files.options import Options
from gpdm_jax.exceptions import InputError

# What the parsers raise on a damaged file.
DAMAGE = (ValueError, OSError, LookupError, ArithmeticError, StopIteration)
UNICODE_STATA = tuple(b"<stata_dta><header><release>%d" % release for release in range(118, 122))


def read_stata(data: bytes, options: Options) -> list[Column]:
    """The columns of a .dta file: codes for labelled values, and labels for ``text`` columns."""

    def load(**settings: Any) -> pd.DataFrame:
        plain: dict[str, Any] = {"convert_dates": False, "convert_categoricals": False}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pd.read_stata(io.BytesIO(data), **plain | settings)

    try:
        if data.startswith(b"<") and b"</stata_dta>" not in data[-64:]:
            raise ValueError("its closing tag is missing")
        with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
            limits.check_shape(0, len(reader.variable_labels()))
        frame = load()
        with load(iterator=True, convert_dates=True) as reader, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dated = [name for name, kind in reader.read(1).dtypes.items() if kind.kind == "M"]
        if dated:
            for name, stamps in load(columns=dated, convert_dates=True).items():
                frame[name] = _stata_time(frame[name], stamps)
    except InputError:
        raise
    except (*DAMAGE, MemoryError, struct.error) as error:
        raise damaged("Stata", error) from error
    for name in filter(options.keeps_text, frame.columns):
        try:
            labels = load(columns=[name], convert_categoricals=True)[name]
        except ValueError:
            continue  # Two codes share a label, so only the codes tell the units apart.
        if isinstance(labels.dtype, pd.CategoricalDtype):
            frame[name] = labels.astype(str).where(labels.notna())
    if not data.startswith(UNICODE_STATA):
        frame = _decoded(frame, options)
    return [_column(name, series) for name, series in frame.items()]


def _decoded(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Stata 13 and older write in the computer's code page, which pandas takes for Latin-1."""
    worded = [name for name, kind in frame.dtypes.items() if kind.kind == "O"]
    cells = [*frame.columns, *(cell for name in worded for cell in frame[name].dropna().unique())]
    stored = [cell.encode("latin-1") for cell in cells]
    decoded = decoding.decode_cells(stored, options, western="cp1252")
    meant = {raw.decode("latin-1"): text for raw, text in decoded.items()}
    for name in worded:
        frame[name] = frame[name].map(meant)
    return frame.rename(columns=meant)


def _stata_time(codes: pd.Series, stamps: pd.Series) -> pd.Series:
    """Dates, but numbers for years, and for Stata's weeks, which are uneven as dates."""
    if stamps.dtype.kind != "M":
        return codes
    year = stamps.dt.year
    yearly = (codes == year) & (stamps.dt.day_of_year == 1)
    weekly = (codes // 52 + 1960 == year) & (codes % 52 * 7 + 1 == stamps.dt.day_of_year)
    if not any((fits | codes.isna()).all() for fits in (yearly, weekly)):
        return stamps
    return codes if codes.hasnans else codes.astype("int64")


def _column(name: str, series: pd.Series) -> Column:
    return Column(name, pa.table({name: pa.array(series, from_pandas=True)})[0])


def damaged(kind: str, error: Exception) -> InputError:
    """The refusal of a file that its parser gave up on."""
    return InputError(
        f"The {kind} file is cut short or damaged ({str(error)[:200]}). Copy or save it again."
    )
