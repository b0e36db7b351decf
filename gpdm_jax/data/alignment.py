"""Values given beside the table, matched to its rows or its units and never guessed at."""

from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.data.frames import column_named, find_name, same_name
from gpdm_jax.exceptions import InputError

# A `Dataset`, whose module imports this one.
Data = Any


def on_rows(data: Data, value: Any) -> pd.Series | None:
    """The values on the rows in use, if they are certainly a column of the table."""
    if data.rows is None:
        return None
    if not isinstance(value, pd.Series):
        whole = np.shape(value) == (_row_count(data),)
        return (
            pd.Series(value if hasattr(value, "isna") else np.asarray(value)).iloc[
                data.rows.position
            ]
            if whole
            else None
        )
    index, own = value.index, _namesake(data, value)
    if data.source is not None and index.equals(data.source.table.index):
        return value.iloc[data.rows.position]
    # The table's own column, from before the table got its index.
    if own is not None and len(own) == len(value) and _same(own, value):
        return value.iloc[data.rows.position]
    if not index.is_unique or _is_by_unit(data, index):
        return None
    if (places := _cells(data, index)) is None:
        places = index.to_flat_index().get_indexer(data.rows.index.to_flat_index())
        # Rows that were numbered afresh share their numbers with other rows of the old table.
        renumbered = own is not None and own.index.equals(pd.RangeIndex(len(own)))
        if renumbered and not _same(own.iloc[data.rows.position], value.iloc[places]):  # type: ignore[union-attr]
            return None
    return value.iloc[places] if (places >= 0).all() else None


def on_cells(data: Data, value: Any) -> pd.Series | None:
    """A table of units by periods on the rows in use: by its labels, or by the input's shape."""
    rows = data.used_rows()
    units, periods = data.units, data.periods
    if data.rows is None and np.shape(value) != data.mask.shape:
        # Arrays number their units and periods, so the labels say which of them are left.
        i, t = units.to_numpy(), periods.to_numpy()
        fits = len(value) == len(data.all_units) and np.shape(value)[1] > t[-1]
    elif isinstance(value, pd.DataFrame) and data.rows is not None:
        if not (value.index.is_unique and value.columns.is_unique):
            return None
        i, t = value.index.get_indexer(units), value.columns.get_indexer(periods)
        fits = min(i.min(), t.min()) >= 0
    else:
        i, t = np.arange(len(units)), np.arange(len(periods))
        fits = np.shape(value) == data.mask.shape
    return pd.Series(np.asarray(value)[i[rows.unit], t[rows.period]]) if fits else None


def on_units(data: Data, value: pd.Series, option: str) -> pd.Series:
    """A Series that `on_rows` does not take, by unit label. A unit may come several times."""
    index, count = value.index, len(data.all_units)
    if levels := [name for name in index.names if same_name(name, data.units.name)]:
        return value.set_axis(index.get_level_values(levels[0]))
    own = _namesake(data, value)
    if own is not None and data.rows is not None and own.index.is_unique and index.is_unique:
        # Some rows of the table's own column, such as those of one year.
        places = index.to_flat_index().get_indexer(data.rows.index.to_flat_index())
        found = places >= 0
        piece = value.iloc[places[found]]
        covered = len(np.unique(data.rows.unit[found])) == len(data.units)
        if covered and _same(own.iloc[data.rows.position[found]], piece):
            return piece.set_axis(data.units[data.rows.unit[found]])
    # Numbered rows can pass for numbered units, and then unit i would get row i's value.
    numbered = index.dtype.kind in "iu" and len(value) > count
    if numbered and (len(value) >= 2 * count or 0 in index or own is not None):
        raise InputError(
            f"{option} has {len(value):,} values for {count:,} units, and its index is not the"
            f" table's, so it cannot be matched to rows. Give a column's name, or a column with the"
            f" table's index. If the index holds units, name it: rename_axis({data.units.name!r})."
        )
    return value


def unit_rows(data: Data, value: Any, option: str) -> Any:
    """A Series or frame by unit label: as it is, unless it holds the table's rows."""
    if isinstance(value, pd.DataFrame) and len(value) > len(data.all_units):
        return pd.DataFrame({name: unit_rows(data, value[name], option) for name in value})
    if not isinstance(value, pd.Series) or len(value) <= len(data.all_units):
        return value
    if on_rows(data, value) is None and on_units(data, value, option).index.equals(value.index):
        return value
    return data.by_unit(value, option).rename(value.name)


def _row_count(data: Data) -> int | None:
    return data.given_rows if data.source is None else len(data.source.table)


def _is_by_unit(data: Data, index: pd.Index) -> bool:
    return index.nlevels == 1 and same_name(index.name, data.units.name)


def _cells(data: Data, index: pd.Index) -> np.ndarray | None:
    """Where the rows in use lie in an index of units and periods, if it is one."""
    rows = data.used_rows()
    for order in ([0, 1], [1, 0]) if index.nlevels == 2 else ():
        names = [index.names[level] for level in order]
        if all(map(same_name, names, (data.units.name, data.periods.name))):
            cells = pd.MultiIndex.from_arrays([data.units[rows.unit], data.periods[rows.period]])
            return index.reorder_levels(order).get_indexer(cells)
    return None


def _namesake(data: Data, value: pd.Series) -> pd.Series | None:
    if data.frame is None or value.name is None or find_name(data.frame, value.name) is None:
        return None
    return column_named(data.frame, value.name)


def _same(one: pd.Series, other: pd.Series) -> bool:
    codes = pd.factorize(pd.concat([one, other], ignore_index=True))[0]
    return bool((codes[: len(one)] == codes[len(one) :]).all())
