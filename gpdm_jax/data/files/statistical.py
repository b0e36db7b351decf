"""R, SPSS and SAS files, through the libraries of the ``formats`` extra."""

import importlib
import io
import re
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gpdm_jax.data.files import dates, limits
from gpdm_jax.data.files.columns import Column
from gpdm_jax.data.files.options import Options
from gpdm_jax.data.files.typed import damaged
from gpdm_jax.exceptions import InputError

# Each format's name, and its reader in pyreadstat.
READSTAT = {
    "spss": ("SPSS", "read_sav"),
    "portable": ("SPSS portable", "read_por"),
    "sas": ("SAS", "read_sas7bdat"),
    "xport": ("SAS transport", "read_xport"),
}
XPORT_RECORD = 80
# The display formats that mark a number as a date, with its unit in seconds and its origin.
# pyreadstat converts only the commonest.
SPSS_DATES = [("QYR|MOYR|WKYR", 1, "1582-10-14")]
SAS_DAYS = (
    "(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|QTRR?|MONTH|MONNAME|DAY"
    "|DOWNAME|WEEKDAY|(YY)?WEEK[UVW]|(WEEK|WORD)DAT[EX]|JULIAN|JULDAY|NLDATE[A-Z]*"
    "|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|([BE]|IS)8601DA"
)
SAS_SECONDS = "DT(DATE|MONYY|YEAR|YYQC|WKDATX)|NLDATM[A-Z]*|EURDFDT|([BE]|IS)8601D[NTXZ]"
SAS_DATES = [(SAS_DAYS, dates.DAY, "1960-01-01"), (SAS_SECONDS, 1, "1960-01-01")]


def read(kind: str, data: bytes, options: Options) -> list[Column]:
    """The columns of a file of the kind "r", or of one in `READSTAT`."""
    name = READSTAT[kind][0] if kind in READSTAT else "R"
    package = "pyreadstat" if kind in READSTAT else "rdata"
    try:
        library = importlib.import_module(package)
    except ImportError:
        raise InputError(
            f"{name} files are read with {package}: pip install 'gpdm-jax[formats]'."
        ) from None
    if kind == "xport" and len(data) % XPORT_RECORD:
        raise damaged(name, ValueError("its last record is not whole"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if kind in READSTAT:
                reader = getattr(library, READSTAT[kind][1])
                if kind != "portable":  # That format has a table of its own characters.
                    reader = partial(reader, encoding=options.encoding)
                formats = SPSS_DATES if name.startswith("SPSS") else SAS_DATES
                frame = _readstat(reader, formats, data, options)
            else:
                from gpdm_jax.data.files import r_tables

                frame = r_tables.read(data, options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # These parsers raise whatever a bad byte happens to cause.
        raise damaged(name, error) from error
    limits.check_shape(*frame.shape)
    return [_column(str(label), cells.reset_index(drop=True)) for label, cells in frame.items()]


def _readstat(
    reader: Any, formats: list[tuple[str, int, str]], data: bytes, options: Options
) -> pd.DataFrame:
    """Codes for labelled values, and labels for ``text`` columns, as for Stata."""
    about = reader(io.BytesIO(data), metadataonly=True)[1]
    limits.check_shape(about.number_rows or 0, about.number_columns)
    limits.check_decoded(8 * (about.number_rows or 0) * about.number_columns, len(data))
    frame, about = reader(io.BytesIO(data))
    if about.number_rows not in (None, len(frame)):
        raise ValueError(f"it has {len(frame)} of its {about.number_rows} rows")
    for name, shown_as in about.original_variable_types.items():
        without_width = (shown_as or "").upper().rstrip("0123456789.")
        for pattern, unit, origin in formats:
            if frame[name].dtype.kind == "f" and re.fullmatch(pattern, without_width):
                frame[name] = dates.from_seconds(unit * frame[name].to_numpy(), origin)
    for name, labels in about.variable_value_labels.items():
        if name in frame and options.keeps_text(name):
            codes = frame[name].dropna().unique()
            named = {code: labels.get(code, str(code).removesuffix(".0")) for code in codes}
            if len(set(named.values())) == len(named):
                frame[name] = frame[name].map(named)
    return frame


def _column(name: str, series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return Column(name, series.cat.rename_categories(str))
    try:
        cells = pa.chunked_array([pa.array(series, from_pandas=True)])
    except pa.ArrowException:
        return Column(name, series)
    if pa.types.is_floating(cells.type):
        # These programs keep years and ids as floats.
        values = series.to_numpy(float, na_value=np.nan)
        if (np.abs(values) < 2**53).all() and (values % 1 == 0).all():
            cells = cells.cast(pa.int64())
    return Column(name, cells)
