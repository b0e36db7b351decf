"""Tables of any library as pandas, and their columns by name."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.exceptions import InputError, listing, suggestion


def as_pandas(table: Any) -> pd.DataFrame:
    """A pandas, polars or Arrow table, or a mapping of columns, as a pandas frame."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, Mapping):
        try:
            return pd.DataFrame(table)
        except ValueError:
            raise InputError("A dict must map names to columns of equal length.") from None
    import narwhals

    try:
        frame = narwhals.from_native(table)
    except TypeError:
        hint = " Read a file with read_panel." if isinstance(table, str) else ""
        raise InputError(
            f"Expected a pandas, polars or Arrow table, not {type(table).__name__}.{hint}"
        ) from None
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    converted = frame.to_pandas()
    for name, kind in frame.schema.items():
        if kind.is_integer() and frame[name].null_count():
            converted[name] = as_array(frame[name].to_native())
    return converted


def as_array(column: Any) -> Any:
    """A polars or Arrow column as a pandas array, which has no index to go by. Else as it is."""
    if type(column).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return column
    import pyarrow as pa

    if np.ndim(column) != 1:
        return column
    cells = column if isinstance(column, pa.Array | pa.ChunkedArray) else column.to_arrow()
    series = cells.to_pandas()
    # A blank makes whole numbers floats, in which long ids would collide.
    if pa.types.is_integer(cells.type) and series.dtype.kind == "f" and series.abs().max() >= 2**53:
        exact = pd.UInt64Dtype() if pa.types.is_unsigned_integer(cells.type) else pd.Int64Dtype()
        return cells.to_pandas(types_mapper=lambda _: exact).array
    return series.array


def _plain(name: Hashable) -> str:
    return re.sub(r"[\s_]+", "_", str(name).strip()).casefold()


def same_name(one: Hashable, other: Hashable) -> bool:
    """Whether two names differ by letter case or spaces at most."""
    return one is not None and _plain(one) == _plain(other)


def find_name(frame: pd.DataFrame, name: Hashable) -> Hashable | None:
    """The column or index level called ``name``, or else the one that differs by case or spaces."""
    names = [*frame.columns, *(n for n in frame.index.names if n is not None and n not in frame)]
    matches = [n for n in names if n == name] or [n for n in names if _plain(n) == _plain(name)]
    # The World Bank's DataBank writes "GDP (current US$) [NY.GDP.MKTP.CD]".
    matches = matches or [n for n in names if str(n).endswith(f" [{name}]")]
    if len(matches) > 1:
        raise InputError(f"{name!r} could be any of the columns {listing(matches)}. Rename them.")
    return matches[0] if matches else None


def column_named(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """The column or index level that ``name`` means."""
    found = find_name(frame, name)
    if found is None:
        names = [*frame.columns, *filter(None, frame.index.names)]
        raise InputError(f"There is no column {name!r}. {suggestion(name, names)}")
    if found in frame:
        return frame[found]
    return frame.index.get_level_values(found).to_series(frame.index)


def index_columns(
    frame: pd.DataFrame, index: Any, n_periods: int | None
) -> tuple[pd.Series, pd.Series]:
    """Each row's unit and period: by column names, by a MultiIndex, or by counting rows."""
    if index is not None and n_periods is not None:
        raise InputError("Give index= or n_periods=, not both.")
    if index is not None:
        names = list(index) if isinstance(index, list | tuple | pd.Index | np.ndarray) else []
        if len(names) != 2 or any(map(np.ndim, names)) or names[0] == names[1]:
            raise InputError('index must be the names of two columns, such as ("firm", "year").')
        return column_named(frame, names[0]), column_named(frame, names[1])
    if n_periods is not None:
        if not isinstance(n_periods, int | np.integer) or n_periods < 1 or len(frame) % n_periods:
            raise InputError(
                f"{len(frame)} rows are not whole units of n_periods={n_periods!r} rows each."
                " For an unbalanced panel, name its columns with index=(unit, period)."
            )
        unit, period = np.divmod(np.arange(len(frame)), n_periods)
        return pd.Series(unit, frame.index, name="unit"), pd.Series(
            period, frame.index, name="period"
        )
    if frame.index.nlevels != 2:
        raise InputError(
            "Say which rows belong together: index=(unit, period) with two column names, a"
            " (unit, period) MultiIndex, or n_periods= for a balanced table sorted by unit."
        )
    unit, period = (
        frame.index.get_level_values(k).to_series(frame.index, frame.index.names[k] or name)
        for k, name in enumerate(("unit", "period"))
    )
    return unit, period
