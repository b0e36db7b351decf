"""Downloads with a column for each period, or a row for each measure, as long tables."""

import re
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.data import downloads, figures
from gpdm_jax.data.files import limits
from gpdm_jax.data.frames import as_pandas, column_named, find_name
from gpdm_jax.data.periods import positions
from gpdm_jax.exceptions import GpdmWarning, InputError, check_choice, listing

Names = str | Sequence[str] | None


class Reshaped(NamedTuple):
    """A long table, its new variables, and a sentence on what was done."""

    table: pd.DataFrame
    variables: list[str]
    note: str


def to_long(
    table: Any,
    *,
    unit: str | None = None,
    period: str | None = None,
    measure: Names = None,
    value: str | None = None,
    frequency: str | None = None,
) -> pd.DataFrame:
    """One row for each unit and period, and one column for each variable.

    The table may have a column for each period, a row for each measure, or both. The layouts of
    the World Bank, Eurostat, the OECD and the IMF need no arguments. Columns that all measures
    share are kept, and a table that is long already comes back as it is.

    Args:
        table: A pandas, polars or Arrow table, such as `read_panel` returns.
        unit: The column of units.
        period: The column of periods; or, if periods head the columns, the name to give it.
        measure: The column or columns whose labels name the variables, joined by "_".
        value: The column of values; or, if periods head the columns of a single variable, the name
            to give it.
        frequency: Which periods to keep where the table mixes them: "year", "half", "quarter",
            "month", "week" or "day". By default the kind with most values, with a warning.
    """
    frame = as_pandas(table)
    if (done := reshaped(frame, unit, period, measure, value, frequency)) is not None:
        return done.table
    keys = [unit or downloads.named(frame, downloads.UNITS)]
    keys += [period or downloads.named(frame, downloads.PERIODS)]
    if measure is None and None not in keys:
        cells = pd.DataFrame({k: column_named(frame, key).array for k, key in enumerate(keys)})
        if not cells.duplicated().any():
            return frame.copy()
    raise InputError(
        "The table has neither columns named for periods, such as 2001 and 2002, nor columns of"
        " periods and values that are known by name. Give unit=, period=, measure= and value=."
    )


def reshaped(
    frame: pd.DataFrame,
    unit: str | None = None,
    period: str | None = None,
    measure: Names = None,
    value: str | None = None,
    frequency: str | None = None,
    formula: str = "",
) -> Reshaped | None:
    """`to_long`, or None for another layout. Variables get the names that ``formula`` uses."""
    if frequency is not None:
        check_choice("frequency", frequency, downloads.FREQUENCIES)
    frame = downloads.with_plain_keys(frame)
    heads = downloads.period_heads(frame)
    if heads:
        period_column, cells = None, list(heads)
    else:
        period_column = _column(frame, period, downloads.PERIODS)
        cells = [_column(frame, value, downloads.VALUES)]
        if period_column is None or cells[0] is None:
            return None
    about = [name for name in frame.columns if name not in {*cells, period_column}]
    if not about:
        raise InputError("The table has no column of units beside its periods.")
    unit_column = _unit(frame, about, unit)
    frame = downloads.without_notes(frame, unit_column, cells)
    values = figures.numbers(frame[cells])
    _check_labelled(frame, [unit_column, period_column], values)

    if heads:
        codes, labels = np.arange(len(heads))[None], pd.Index(list(heads.values()))
    else:
        codes, labels = pd.factorize(frame[period_column])
        codes = codes[:, None]
    kind, wanted = _one_frequency(labels, np.broadcast_to(codes, values.shape), values, frequency)
    if heads:
        values, codes = values[:, wanted], codes[:, wanted]
        rows = ~np.isnan(values).all(1) | wanted.all()
    else:
        rows = wanted[codes[:, 0]] & (codes[:, 0] >= 0)
        codes = codes[rows]
    frame, values = frame.loc[rows, about], values[rows]
    labels, rank = _in_order(labels[wanted])
    t = rank[np.cumsum(wanted) - 1][codes]

    i, units = pd.factorize(frame[unit_column])
    cell = i if heads else i * len(labels) + t[:, 0]
    keys = downloads.measures(frame, unit_column, cell, _given(frame, measure), formula)
    k, names = _variables(frame, keys, "value" if heads else str(cells[0]))
    if heads and len(names) == 1 and (value or downloads.mentioned(pd.Series(["value"]), formula)):
        keys, names = [], [value or "value"]
    _check_once(frame, unit_column, cell * len(names) + k, keys)
    if not heads and not keys and wanted.all():
        return None
    downloads.check_scales(frame, k, names)

    if heads:
        places, pairs = i[:, None] * len(labels) + t, np.arange(len(units) * len(labels))
    else:
        pairs, places = np.unique(cell[:, None], return_inverse=True)
    limits.check_decoded(8 * len(pairs) * len(names), values.nbytes)
    long = np.full((len(names), len(pairs)), np.nan)
    long[k[:, None], places.reshape(values.shape)] = values

    shared = i if heads else places.ravel()
    first = np.unique(shared, return_index=True)[1]
    table = frame[downloads.carried(frame, unit_column, keys, shared, first)]
    table = table.iloc[first.repeat(len(labels) if heads else 1)].reset_index(drop=True)
    if unit is not None and find_name(table, unit) is None:
        table = table.rename(columns={unit_column: unit})
    name = period_column or period or ("year" if kind == "year" else "period")
    table = table.drop(columns=[n for n in (name, *names) if n in table and n != unit_column])
    table[name] = labels[pairs % len(labels)]
    if taken := [n for n in names if n in table]:
        raise InputError(f"The measure {taken[0]!r} has the name of an index column. Rename one.")
    table = pd.concat([table, pd.DataFrame(long.T, columns=names, copy=False)], axis=1)
    steps = [f"the columns {labels[0]} to {labels[-1]} became {name!r}"] * bool(heads)
    steps += [f"each {' and '.join(map(repr, keys))} became a variable"] * bool(keys)
    note = f"The table was reshaped: {', and '.join(steps) or 'one kind of period was kept'}."
    return Reshaped(table, names, f"{note} Its variables are {listing(names, 12)}.")


def _column(frame: pd.DataFrame, name: str | None, usual: Sequence[str]) -> Hashable | None:
    return downloads.named(frame, usual) if name is None else column_named(frame, name).name


def _given(frame: pd.DataFrame, measure: Names) -> list[Hashable] | None:
    if measure is None:
        return None
    names = [measure] if isinstance(measure, str) else measure
    return [column_named(frame, name).name for name in names]


def _unit(frame: pd.DataFrame, about: list[Hashable], unit: str | None) -> Hashable:
    if len(about) == 1:
        return about[0]
    if (found := _column(frame[about], unit, downloads.UNITS)) is not None:
        return found
    plain = [n for n in about if not downloads.describes_measure(n) and frame[n].nunique() > 1]
    if len(plain) != 1 and not (plain and frame[plain[0]].is_unique):
        raise InputError(f"Which of {listing(about, 12)} holds the units? Give unit=.")
    return plain[0]


def _check_labelled(frame: pd.DataFrame, keys: list[Hashable], values: np.ndarray) -> None:
    for key in (key for key in keys if key is not None):
        if (lost := frame[key].isna().to_numpy() & ~np.isnan(values).all(1)).any():
            raise InputError(
                f"{lost.sum():,} rows with values have no {key!r}, such as row"
                f" {frame.index[lost.argmax()]}. Fill it in or remove them. (pandas reads a label"
                " such as 'NA' as missing; read_panel keeps it.)"
            )
    if np.isnan(values).all():
        raise InputError("The table holds no values.")


def _one_frequency(
    labels: pd.Index, codes: np.ndarray, values: np.ndarray, frequency: str | None
) -> tuple[str, np.ndarray]:
    """The kind of period to keep, and which labels are of it."""
    kinds = np.array([downloads.frequency_of(label) for label in labels])
    counts = np.bincount(codes[~np.isnan(values)], minlength=len(labels))
    filled = pd.Series(counts).groupby(kinds).sum().loc[lambda total: total > 0]
    if "" in filled:
        return "", np.ones(len(labels), bool)
    if frequency is not None and frequency not in filled:
        raise InputError(f"The table has values by {listing(filled.index)}, not by {frequency!r}.")
    kind = frequency or str(filled.idxmax())
    if frequency is None and len(filled) > 1:
        warnings.warn(
            f"The table has values by {listing(filled.index)}. Those by {kind} were kept; choose"
            " others with to_long(table, frequency=...).",
            GpdmWarning,
            stacklevel=4,
        )
    return kind, kinds == kind


def _in_order(labels: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """The labels in the order of time, years as numbers, and the place that each has there."""
    if all(re.fullmatch(r"\d{4}(\.0)?", str(label)) for label in labels):
        labels = pd.Index([int(float(label)) for label in labels])
    order = positions(labels.rename("the periods")).argsort()
    return labels[order], order.argsort()


def _variables(
    frame: pd.DataFrame, keys: list[Hashable], single: str
) -> tuple[np.ndarray, list[str]]:
    if not keys:
        return np.zeros(len(frame), int), [single]
    k = frame.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    distinct = frame[keys].iloc[np.unique(k, return_index=True)[1]]
    names = ["_".join(map(downloads.code_of, row)) for row in distinct.itertuples(index=False)]
    if len(set(names)) < len(names):
        raise InputError(f"Different labels of {listing(keys)} give one name. Relabel them.")
    return k, names


def _check_once(
    frame: pd.DataFrame, unit: Hashable, cells: np.ndarray, keys: list[Hashable]
) -> None:
    if (again := pd.Index(cells).duplicated()).any():
        row = int(again.argmax())
        before = int(np.argmax(cells == cells[row]))
        raise InputError(
            f"Rows {frame.index[before]} and {frame.index[row]} both give"
            f" {str(frame[unit].iloc[row])!r} a value for one period and"
            f" {listing(keys) or 'measure'}. Keep one, or name the columns that tell them apart"
            " in measure=."
        )
