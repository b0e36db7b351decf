"""R, SPSS and SAS files, through the libraries of the ``formats`` extra."""

import importlib
import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gpdm_jax.data.files import limits
from gpdm_jax.data.files.columns import Column
from gpdm_jax.data.files.options import Options
from gpdm_jax.data.files.typed import damaged
from gpdm_jax.exceptions import InputError, listing, suggestion

# Each format's name, and its reader in pyreadstat.
READSTAT = {
    "spss": ("SPSS", "read_sav"),
    "sas": ("SAS", "read_sas7bdat"),
    "xport": ("SAS transport", "read_xport"),
}
XPORT_RECORD = 80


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
                frame = _readstat(getattr(library, READSTAT[kind][1]), data, options)
            else:
                frame = _only_frame(_r_objects(library, data, options), options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # These parsers raise whatever a bad byte happens to cause.
        raise damaged(name, error) from error
    limits.check_shape(*frame.shape)
    return [_column(str(label), cells.reset_index(drop=True)) for label, cells in frame.items()]


def _readstat(reader: Any, data: bytes, options: Options) -> pd.DataFrame:
    """Codes for labelled values, and labels for ``text`` columns, as for Stata."""
    about = reader(io.BytesIO(data), metadataonly=True, encoding=options.encoding)[1]
    limits.check_shape(about.number_rows or 0, about.number_columns)
    limits.check_decoded(8 * (about.number_rows or 0) * about.number_columns, len(data))
    frame, about = reader(io.BytesIO(data), encoding=options.encoding)
    if about.number_rows not in (None, len(frame)):
        raise ValueError(f"it has {len(frame)} of its {about.number_rows} rows")
    for name, labels in about.variable_value_labels.items():
        if name in frame and options.keeps_text(name):
            codes = frame[name].dropna().unique()
            named = {code: labels.get(code, str(code).removesuffix(".0")) for code in codes}
            if len(set(named.values())) == len(named):
                frame[name] = frame[name].map(named)
    return frame


def _r_objects(rdata: Any, data: bytes, options: Options) -> Any:
    def stamps(values: Any, unit: str) -> pd.DatetimeIndex:
        return pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit=unit)

    def clock(values: Any, attributes: Any) -> pd.DatetimeIndex:
        zone = str(attributes.get("tzone", [""])[0]) or "UTC"
        return stamps(values, "s").tz_localize("UTC").tz_convert(zone)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "POSIXct": clock}
    classes["Date"] = lambda values, _: stamps(values, "D")
    parsed = rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
    return rdata.conversion.convert(parsed, classes, default_encoding=options.encoding)


def _only_frame(objects: Any, options: Options) -> pd.DataFrame:
    named = objects if isinstance(objects, dict) else {"": objects}
    frames = {str(name): item for name, item in named.items() if isinstance(item, pd.DataFrame)}
    if not frames:
        raise InputError("The R file holds no data frame. Save one, as in saveRDS(table, file).")
    if options.sheet is not None and isinstance(objects, dict):
        if options.sheet not in frames:
            hint = suggestion(options.sheet, frames)
            raise InputError(f"There is no data frame {options.sheet!r}. {hint}")
        return frames[str(options.sheet)]
    if len(frames) > 1:
        raise InputError(
            f"The file holds the data frames {listing(frames)}. Choose one, as in"
            f' sheet="{next(iter(frames))}".'
        )
    return next(iter(frames.values()))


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
