"""The one way in: arrays or a formula, to a `Dataset`."""

import ast
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.data import absorbed
from gpdm_jax.data.dataset import Dataset, Rows, Source
from gpdm_jax.data.formula.design import Design, complete, evaluate
from gpdm_jax.data.formula.parsing import Formula, Side, columns_in, parse, side_of
from gpdm_jax.data.formula.variables import Variables
from gpdm_jax.data.frames import as_pandas, find_name, index_columns
from gpdm_jax.data.grid import Grid, check_size, grid_of
from gpdm_jax.exceptions import GpdmWarning, InputError, listing

CACHE_LINE = 64


def from_arrays(y: Any, x: Any, instruments: Any = None, n_periods: int | None = None) -> Dataset:
    """(N, T) and (N, T, K) arrays; or long ones, with ``n_periods`` or a MultiIndex."""
    if n_periods is not None or getattr(getattr(y, "index", None), "nlevels", 1) == 2:
        return _from_long(y, x, instruments, n_periods)
    if isinstance(y, str):
        raise InputError("For a formula, use from_formula(formula, data, index).")
    for part in (x, instruments):
        tables = isinstance(y, pd.DataFrame) and isinstance(part, pd.DataFrame)
        if tables and y.shape == part.shape and any(map(_reordered, y.axes, part.axes)):
            raise InputError("Wide tables must have their units and periods in the same order.")
    y = numbers(y, "y")
    y = y[..., 0] if y.ndim == 3 and y.shape[2] == 1 else y
    if y.ndim != 2 or 0 in y.shape:
        raise InputError(
            f"y must have shape (N, T) or (N, T, 1), units by periods, not {y.shape}. For a long"
            " table give n_periods=, or use from_formula."
        )
    (N, T), x = y.shape, cube(x, y.shape, "x")
    z = None if instruments is None else cube(instruments, y.shape, "instruments")
    check_size(N, T, 1 + x.shape[2])
    data = Dataset(
        y,
        x,
        np.ones((N, T), bool),
        "y",
        _lettered("x", x),
        pd.RangeIndex(N, name="unit"),
        pd.RangeIndex(T, name="period"),
        np.arange(T),
        instruments=z,
        instrument_terms=_lettered("z", z),
    )
    return _without_missing(data, N * T)


def _reordered(first: pd.Index, second: pd.Index) -> bool:
    return not first.equals(second) and second.is_unique and bool(first.isin(second).all())


def numbers(values: Any, name: str) -> np.ndarray:
    """A float64 copy, with NaN for what is missing or masked."""
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.to_numpy(float, copy=True, na_value=np.nan)
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        if not np.iscomplexobj(values):
            return _aligned(np.asarray(values))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers alone: {error}") from None
    raise InputError(f"{name} must hold real numbers, not complex ones.")


def _aligned(values: np.ndarray) -> np.ndarray:
    """A float64 copy that JAX can use on a CPU as it is, since it starts on a cache line."""
    memory = np.empty(values.size + CACHE_LINE // 8)
    start = -memory.ctypes.data % CACHE_LINE // 8
    copy = memory[start : start + values.size].reshape(values.shape)
    copy[...] = values
    return copy


def cube(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Variables with the given leading shape, on a last axis of their own."""
    values = np.zeros((*shape, 0)) if values is None else numbers(values, name)
    values = values[..., None] if values.shape == shape else values
    if values.shape[:-1] != shape:
        expected = ", ".join(map(str, shape))
        raise InputError(f"{name} must have shape ({expected}, K) to match y, not {values.shape}.")
    return values


def _lettered(letter: str, values: Any) -> tuple[str, ...]:
    return () if values is None else tuple(f"{letter}{k + 1}" for k in range(values.shape[-1]))


def _from_long(y: Any, x: Any, z: Any, n_periods: int | None) -> Dataset:
    labelled = isinstance(y, pd.Series | pd.DataFrame)
    frame = pd.DataFrame(index=y.index if labelled else range(len(y)))

    def design(part: Any, letter: str, name: str) -> Design:
        if hasattr(part, "columns") or isinstance(part, pd.Series):
            by_label = isinstance(part, pd.Series | pd.DataFrame)
            part = part.to_frame() if isinstance(part, pd.Series) else as_pandas(part)
            if labelled and by_label and _reordered(frame.index, part.index):
                part = part.reindex(frame.index)
            elif n_periods is None and not part.index.equals(frame.index):
                raise InputError(f"{name} must have the same (unit, period) rows as y.")
        values = cube(part, (len(frame),), name)
        named = all(isinstance(column, str) for column in getattr(part, "columns", [0]))
        return Design(values, tuple(part.columns) if named else _lettered(letter, values))

    outcome = design(y, "y", "y")
    if outcome.values.shape[1] != 1:
        raise InputError(f"With n_periods= or a MultiIndex, y must be one column: {np.shape(y)}.")
    grid = grid_of(*index_columns(frame, None, n_periods))
    _check_placed(grid, ~np.isnan(outcome.values[:, 0]), frame)
    rows = np.flatnonzero(grid.placed)
    parts = [outcome, design(x, "x", "x"), *([] if z is None else [design(z, "z", "instruments")])]
    return _spread(grid, frame, rows, *(part._replace(values=part.values[rows]) for part in parts))


def from_formula(
    formula: str,
    data: Any,
    index: Any = None,
    n_periods: int | None = None,
    instruments: str | Sequence[str] | None = None,
) -> Dataset:
    """A formula on a long table. Lags are taken before incomplete rows are dropped."""
    frame = as_pandas(data)
    if len(frame) == 0:
        raise InputError("The table has no rows.")
    labels = index_columns(frame, index, n_periods)
    parsed, grid = parse(formula, frame), grid_of(*labels)
    variables = Variables(frame, grid)
    rows, outcome, regressors = designs(parsed, variables)
    side = instrument_side(instruments, parsed, frame)
    extra = [] if side is None else [instrument_design(side, variables, rows)]
    dataset = _spread(grid, frame, rows, outcome, regressors, *extra)
    if parsed.effects:
        columns = [] if n_periods is not None else [label.name for label in labels]
        dataset = _absorbing(dataset, absorbed.coded(parsed.effects, variables, rows, columns))
    if variables.emptied:
        note = _emptied(variables)
        warnings.warn(note, GpdmWarning, stacklevel=3)
        dataset = dataset.noted(note)
    index = None if index is None else tuple(np.array(index, object))
    expressions = [*parsed.expressions(), *(side.factors.values() if side else ())]
    names = [*(index or ()), *columns_in(*expressions)]
    used = dict.fromkeys(found for name in names if (found := find_name(frame, name)) in frame)
    listed = None if instruments is None else tuple(np.atleast_1d(np.array(instruments, object)))
    source = Source(formula, frame[list(used)], index, n_periods, instruments=listed)
    return replace(dataset, intercept=parsed.intercept, source=source, frame=frame.copy(deep=False))


def _absorbing(data: Dataset, effects: absorbed.Coded) -> Dataset:
    codes, rows = None, data.used_rows()
    if effects.names:
        codes = np.zeros((*data.mask.shape, len(effects.names)), np.int32)
        codes[rows.unit, rows.period] = effects.codes
    series = None
    if effects.series is not None:
        series = np.ones((*data.mask.shape, len(effects.names)))
        series[rows.unit, rows.period] = effects.series
    return replace(
        data,
        absorbed=codes,
        series=series,
        absorbed_names=effects.names,
        absorbs_units=effects.units,
        absorbs_periods=effects.periods,
    )


class Designs(NamedTuple):
    """The complete rows' positions, and both sides of a formula on them."""

    rows: np.ndarray
    outcome: Design
    regressors: Design


def designs(formula: Formula, variables: Variables, strict: bool = True) -> Designs:
    """Evaluate a formula. If ``strict``, operators that only look like arithmetic are refused."""
    frame = variables.frame
    present = complete(variables, (formula.outcome, formula.regressors, *formula.effects))
    whole = present.all(axis=1).to_numpy()
    _check_placed(variables.grid, whole, frame)
    rows = np.flatnonzero(whole)
    if len(rows) == 0:
        scarcest = present.sum().idxmin()
        raise InputError(f"No row has all of the model's variables; {scarcest!r} has the fewest.")
    for factor in formula.outcome.factors.values():
        if isinstance(factor.tree, ast.Name) and variables.value(factor, rows).dtype == "category":
            raise InputError(f"The outcome {factor.label!r} holds text or categories, not numbers.")
    outcome = evaluate(formula.outcome, variables, rows, single=True)
    if len(outcome.names) != 1:
        raise InputError(
            f"There must be one outcome, not {listing(outcome.names) or 'none'}. For a sum,"
            " write I(a + b)."
        )
    design = evaluate(formula.regressors, variables, rows, strict=strict)
    if outcome.names[0] in design.names:
        raise InputError(f"{outcome.names[0]!r} is on both sides. For its past, write lag().")
    for part in (outcome, design):
        _check_defined(part, frame, rows)
    return Designs(rows, outcome, design)


def _check_defined(design: Design, frame: pd.DataFrame, rows: np.ndarray) -> None:
    if (undefined := np.argwhere(np.isnan(design.values))).size:
        row, column = undefined[0]
        raise InputError(
            f"{design.names[column]!r} is undefined in row {frame.index[rows[row]]}, and in"
            f" {len(undefined) - 1} more. Correct those rows, or make their inputs missing."
        )


def _emptied(variables: Variables) -> str:
    periods = variables.grid.periods
    lost = periods[np.unique(np.concatenate(list(variables.emptied.values())))]
    if isinstance(lost, pd.DatetimeIndex):
        lost = lost.astype(str)
    return (
        f"{listing(variables.emptied)} has no value for any unit in {periods.name}"
        f" {listing(lost, 12)}, since a lag does not cross a gap in time. If there is no gap there,"
        " number the periods 1, 2, 3, …"
    )


def instrument_side(names: Any, formula: Formula, frame: pd.DataFrame) -> Side | None:
    """The instruments, from their ``names`` or else from the formula."""
    if names is None:
        return formula.instruments
    if formula.instruments is not None:
        raise InputError("Give instruments in the formula or as instruments=, not both.")
    terms = [names] if isinstance(names, str) else list(names)
    if not terms or not all(isinstance(term, str) for term in terms):
        raise InputError("With a formula, instruments must be column names or formula terms.")
    quoted = (t if find_name(frame, t) is None or "`" in t else f"`{t}`" for t in terms)
    return side_of(" + ".join(quoted), frame)


def instrument_design(side: Side, variables: Variables, rows: np.ndarray) -> Design:
    """The instruments on some rows; NaN in a row that lacks one."""
    whole = complete(variables, [side]).iloc[rows].all(axis=1).to_numpy()
    if not whole.any():
        raise InputError("No complete row has all of the instruments.")
    design = evaluate(side, variables, rows[whole])
    _check_defined(design, variables.frame, rows[whole])
    values = np.full((len(rows), len(design.names)), np.nan)
    values[whole] = design.values
    return design._replace(values=values)


def _check_placed(grid: Grid, whole: np.ndarray, frame: pd.DataFrame) -> None:
    for codes, labels in ((grid.unit, grid.units), (grid.period, grid.periods)):
        if (lost := whole & (codes < 0)).any():
            raise InputError(
                f"{lost.sum()} rows with data have no {labels.name!r}, such as row"
                f" {frame.index[lost.argmax()]}. Fill it in or remove them. (pandas reads a label"
                " such as 'NA' as missing; read_panel keeps it.)"
            )


def _spread(
    grid: Grid,
    frame: pd.DataFrame,
    rows: np.ndarray,
    y: Design,
    x: Design,
    z: Design | None = None,
) -> Dataset:
    """Put the values of some of the table's rows into their cells."""
    N, T = len(grid.units), len(grid.periods)
    check_size(N, T, 1 + len(x.names))
    cells = grid.unit[rows], grid.period[rows]

    def filled(design: Design) -> np.ndarray:
        values = np.zeros((N, T, len(design.names)))
        values[cells] = design.values
        return values

    mask = np.zeros((N, T), bool)
    mask[cells] = True
    data = Dataset(
        filled(y)[..., 0],
        filled(x),
        mask,
        y.names[0],
        x.names,
        grid.units,
        grid.periods,
        grid.times,
        Rows(frame.index[rows], rows, *cells),
        None if z is None else filled(z),
        () if z is None else z.names,
        given_rows=len(frame),
        written=x.terms,
    )
    return _without_missing(data, len(frame))


def _without_missing(data: Dataset, given: int) -> Dataset:
    """Refuse infinities, turn NaN into the mask, and drop units and periods left with nothing."""
    data = replace(data, given_units=data.units)
    blocks = [(data.y[..., None], (data.outcome,)), (data.x, data.terms)]
    if data.instruments is not None:
        blocks.append((data.instruments, data.instrument_terms))
    for values, names in blocks:
        if np.isfinite(values).all():
            continue
        if np.isinf(values).any():
            i, t, k = np.argwhere(np.isinf(values))[0]
            raise InputError(
                f"{names[k]!r} is infinite for {data.units.name} {str(data.units[i])!r} in"
                f" {data.periods.name} {data.periods[t]}. Correct it, or make it missing (NaN)."
            )
        gaps = np.isnan(values).any(2)
        if values is data.instruments:
            values[gaps] = 0
            if count := np.count_nonzero(gaps & data.mask):
                data = data.noted(f"{count:,} rows lack an instrument, and so give no moment.")
                data = replace(data, instrumented=~gaps)
        else:
            data.mask[gaps] = data.y[gaps] = data.x[gaps] = 0
    if data.nobs == given and data.mask.all():
        return data
    if data.nobs == 0:
        raise InputError("No observation has all of the model's variables.")
    if data.rows is not None:
        seen = data.mask[data.rows.unit, data.rows.period]
        data = replace(data, rows=Rows._make(part[seen] for part in data.rows))
    if data.nobs < given:
        data = data.noted(
            f"{given - data.nobs:,} of {given:,} rows were dropped for missing values."
        )
    present = np.asarray(data.mask.any(1))
    if not present.all():
        data = data.noted(f"Units with no complete row: {listing(data.units[~present])}.")
    return data if present.all() and data.mask.any(0).all() else data.keeping(present)
