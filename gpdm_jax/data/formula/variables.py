"""The values of expressions on a long table, with lags that go by unit and by time."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.data.files import why_text
from gpdm_jax.data.formula import statistics
from gpdm_jax.data.formula.expressions import Column, Expression, Shift
from gpdm_jax.data.frames import column_named
from gpdm_jax.data.grid import Grid
from gpdm_jax.exceptions import InputError

# Text made of digits may be codes for categories; with more values than this, it is a quantity.
MOST_DIGIT_LEVELS = 20


class Variables:
    """Evaluates expressions on the rows of one table.

    Args:
        frame: The table.
        grid: Its rows' units and periods.
        fitted: The variables of a fit, whose statistics these rows are to use.

    Attributes:
        emptied: The periods, by position, that a shift left without any value though units had
            been observed before them.
    """

    def __init__(self, frame: pd.DataFrame, grid: Grid, fitted: "Variables | None" = None) -> None:
        self.frame, self.grid = frame, grid
        self.learning = fitted is None
        self.kept: dict[Expression, statistics.Kept] = {} if fitted is None else fitted.kept
        self.emptied: dict[str, np.ndarray] = {}
        self._rows: dict[Expression, np.ndarray] = {}
        self._inputs: dict[Column | Shift, pd.Series] = {}

    def present(self, expression: Expression) -> np.ndarray:
        """Which rows have what the expression needs."""
        needed, whole = np.ones((2, len(self.frame)), bool)
        for key, source in expression.inputs.items():
            (whole if key in expression.optional else needed)[self._input(source).isna()] = False
        if (needed & ~whole).any():
            rows = np.flatnonzero(needed)
            kept = {} if self.learning else self.kept[expression]
            inputs = self._on(expression, rows)
            trial = statistics.run(expression, inputs, len(rows), kept, self.learning)
            needed[rows] = whole[rows] | pd.notna(statistics.as_matrix(trial)).all(1)
        return needed

    def value(self, expression: Expression, rows: np.ndarray) -> Any:
        """The expression on some of the rows, given by position."""
        if self.learning:
            self.kept[expression], self._rows[expression] = {}, rows
        inputs = self._on(expression, rows)
        return statistics.run(expression, inputs, len(rows), self.kept[expression], self.learning)

    def check_reusable(self, expression: Expression) -> None:
        """Refuse an expression, already evaluated, that would mean something else on other rows."""
        for part in expression.walk():
            if not isinstance(part.tree, ast.Name) and len(rows := self._rows[part]) > 1:
                statistics.check_row_by_row(part, self._on(part, rows), len(rows), self.kept[part])

    def _on(self, expression: Expression, rows: np.ndarray) -> dict[str, pd.Series]:
        inputs = {}
        for key, source in expression.inputs.items():
            column = self._input(source).iloc[rows].reset_index(drop=True)
            if isinstance(column.dtype, pd.CategoricalDtype):
                # A category would refuse a new level, such as fillna gives it.
                optional = key in expression.optional
                column = (
                    column.astype(object) if optional else column.cat.remove_unused_categories()
                )
            inputs[key] = column
        return inputs

    def _input(self, source: Column | Shift) -> pd.Series:
        if source not in self._inputs:
            if isinstance(source, Shift):
                column = self._shifted(source)
            else:
                column = _usable(column_named(self.frame, source.name), source.levels)
            self._inputs[source] = column.reset_index(drop=True)
        return self._inputs[source]

    def _shifted(self, shift: Shift) -> pd.Series:
        label, function, argument, periods = shift
        rows = np.flatnonzero(self.present(argument))
        value = self.value(argument, rows) if len(rows) else np.zeros(0)
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, dict) or np.ndim(value) != 1:
            raise InputError(f"{label} must be taken of one variable.")
        now = pd.Series(value).set_axis(rows)
        if pd.api.types.is_numeric_dtype(now):
            now = now.astype(float)
            if not isinstance(argument.tree, ast.Name):
                self._check_defined(argument, now)
        elif function == "diff":
            raise InputError(f"{label} cannot be computed: {argument.label!r} is not a number.")
        else:
            now = now.astype("category")
        now = now.reindex(range(len(self.frame)))
        before = pd.Series(now.array.take(self.grid.earlier(periods), allow_fill=True))
        shifted = before if function == "lag" else now - before
        if self.learning and shifted.isna().all():
            raise InputError(
                f"{label} is missing in every row: no unit has periods that far apart, at the"
                f" spacing of {self.grid.periods.name!r}. For uneven waves, number the periods"
                " 1, 2, 3, …"
            )
        emptied = self.grid.emptied(now.notna().to_numpy(), shifted.notna().to_numpy(), periods)
        if len(emptied):
            self.emptied[label] = emptied
        return shifted

    def _check_defined(self, argument: Expression, values: pd.Series) -> None:
        bad = values.index[~np.isfinite(values.to_numpy())]
        if len(bad):
            fault = "undefined" if np.isnan(values[bad[0]]) else "infinite"
            place = self.grid.place(bad[0]) or f"row {self.frame.index[bad[0]]}"
            more = f", and in {len(bad) - 1:,} more rows" if len(bad) > 1 else ""
            raise InputError(
                f"{argument.label!r} is {fault} for {place}{more}. Correct it, or make it missing"
                " (NaN)."
            )


def _usable(column: pd.Series, categorical: bool) -> pd.Series:
    """A column as floats, or as a category if it is text or is asked to be one."""
    kind = pd.api.types.infer_dtype(column)
    if kind == "categorical":
        return column
    if categorical:
        return column.convert_dtypes().astype("category")
    if kind in ("floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty"):
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, copy=False)
    if kind not in ("string", "mixed", "mixed-integer"):
        raise InputError(f"{column.name!r} holds {kind} values. Make them numbers, or use C().")
    if reason := why_text(column):
        raise InputError(f"{column.name!r} is text where numbers are meant. {reason}")
    levels = column.astype(str).where(column.notna()).astype("category")
    found = levels.cat.categories
    if len(found) > MOST_DIGIT_LEVELS and found.str.fullmatch(r"\s*[-+]?\d+\s*").all():
        raise InputError(
            f"{column.name!r} holds numbers such as {found[0]!r} as text. Convert it, or wrap it"
            f" in C() for {len(found)} dummies."
        )
    return levels
