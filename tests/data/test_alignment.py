"""Columns given beside the table reach the right units, or are refused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from gpdm_jax import InputError
from gpdm_jax.data.inputs import from_arrays, from_formula

INDEX = ["firm", "year"]
STATES = [3, 1, 2, 1, 3, 2]


@pytest.fixture
def frame():
    table = pd.DataFrame({"firm": np.repeat(range(6), 4), "year": [1, 2, 3, 4] * 6})
    table[["y", "x"]] = np.random.default_rng(0).normal(size=(24, 2))
    return table.assign(state=np.repeat(STATES, 4)).sample(
        frac=1, random_state=0, ignore_index=True
    )


def test_every_form_of_a_column_gives_each_unit_its_own_value(frame):
    indexed, column = frame.set_index(INDEX), frame["state"]
    flat, nested = from_formula("y ~ x", frame, INDEX), from_formula("y ~ x", indexed)
    for data, value in [
        (nested, column),
        (nested, indexed["state"].sort_index()),
        (flat, column.sort_values()),
        (flat, indexed["state"].sort_index().swaplevel()),
        (flat, frame.set_index("firm")["state"]),
        (flat, frame.drop_duplicates("firm")["state"]),
        (flat, column.to_numpy()),
        (flat, pl.from_pandas(column)),
        (flat, pa.array(column)),
        (flat, pl.Series(STATES)),
        (flat, pd.Series(STATES)),
        (from_arrays(indexed["y"], indexed["x"]), column.tolist()),
    ]:
        assert data.by_unit(value, "clusters").tolist() == STATES


def test_rows_of_one_year_are_not_taken_for_units_of_the_same_numbers(frame):
    frame = frame.sort_values(["year", "x"], ignore_index=True)
    first = frame.loc[frame["year"] == 1, "state"]
    assert from_formula("y ~ x", frame, INDEX).by_unit(first, "groups").tolist() == STATES


def test_a_column_whose_rows_cannot_be_matched_is_refused(frame):
    indexed, ordered = frame.set_index(INDEX), frame.sort_values(INDEX, ignore_index=True)
    renumbered = ordered[ordered["firm"] > 0].reset_index(drop=True)
    for data, value in [
        (from_formula("y ~ x", indexed), 2 * frame["state"]),
        (from_formula("y ~ x", indexed[["y", "x"]]), frame["state"]),
        (from_formula("y ~ x", frame.set_axis(frame.index + 100), INDEX), ordered["state"]),
        (from_formula("y ~ x", renumbered, INDEX), ordered["state"]),
        (from_arrays(indexed["y"], indexed["x"]), frame["state"]),
        (from_arrays(np.eye(6, 4), None), frame["state"]),
    ]:
        with pytest.raises(InputError, match="its index is not the table's"):
            data.by_unit(value, "weights")


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_long_ids_stay_apart_beside_a_blank_row(table):
    ids = [2**53, 2**53, 2**53 + 1, 2**53 + 1]
    columns = {"firm": [*ids, None], "year": [1, 2, 3, 4, None], "y": [1.0, 2, 4, 8, None]}
    assert from_formula("y ~ 1", table(columns), INDEX).units.tolist() == ids[::2]


@pytest.mark.parametrize("name", INDEX)
def test_an_empty_index_column_is_named(frame, name):
    with pytest.raises(InputError, match=f"column '{name}' is empty"):
        from_formula("y ~ x", frame.assign(**{name: np.nan}), INDEX)
