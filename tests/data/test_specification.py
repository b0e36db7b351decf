"""Absorbed effects, instruments and values by row, as a `Dataset` holds them."""

import dataclasses
import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

from gpdm_jax import InputError
from gpdm_jax.data.checks import check_variation
from gpdm_jax.data.dataset import Dataset, Rows, Source
from gpdm_jax.data.encoding import Codec
from gpdm_jax.data.inputs import from_arrays, from_formula
from gpdm_jax.data.new_rows import new_table

INDEX = ["firm", "year"]


@pytest.fixture
def frame():
    table = pd.DataFrame({"firm": np.repeat(range(12), 5), "year": [*range(2001, 2006)] * 12})
    table[["y", "x", "w", "z"]] = np.random.default_rng(0).uniform(1, 2, (60, 4))
    table = table.assign(sector=np.repeat(list("abc"), 20), region=np.arange(60) % 7)
    return table.drop([4, 17]).sample(frac=1, random_state=0)


def on_rows(data, cells):
    return cells[data.rows.unit, data.rows.period]


def test_effects_are_coded_as_pandas_groups_them(frame):
    frame.loc[30, "sector"] = None
    data = from_formula("y ~ x | sector^year + region + firm", frame, INDEX)
    assert data.absorbed_names == ("sector^year", "region") and data.absorbed.dtype == np.int32
    assert (data.absorbs_units, data.absorbs_periods) == (True, False)
    assert data.notes == ("1 of 58 rows were dropped for missing values.",)
    used = frame.dropna()
    expected = [used.groupby(keys).ngroup() for keys in (["sector", "year"], "region")]
    np.testing.assert_array_equal(on_rows(data, data.absorbed).T, expected)
    assert not data.absorbed[~data.mask].any()


def test_the_index_columns_alone_are_not_coded(frame):
    data = from_formula("y ~ x | Firm + C(year)", frame.set_index(INDEX))
    assert data.absorbed is None and data.absorbs_units and data.absorbs_periods


def test_codes_and_weights_survive_dropping_and_saving_and_new_rows_follow(frame):
    data = from_formula("y ~ x | sector^year + I(year // 2)", frame, INDEX)
    data = dataclasses.replace(data, row_weights=data.by_row("w", "weights"))
    data = dataclasses.replace(data.keeping(np.arange(12) >= 4), frame=None)
    with zipfile.ZipFile(io.BytesIO(), "w") as archive:
        codec = Codec(archive, {kind.__name__: kind for kind in (Dataset, Rows, Source)})
        data = codec.decode(codec.encode(data))
    left = frame[frame["firm"] >= 4]
    codes = left.groupby(["sector", "year"]).ngroup()
    np.testing.assert_array_equal(on_rows(data, data.absorbed)[:, 0], codes)
    np.testing.assert_array_equal(on_rows(data, data.row_weights), left["w"])

    new = frame.assign(sector=frame["sector"].mask(frame.index == 50), year=frame["year"] + 0.0)
    found = new_table(data, new, False).absorbed
    np.testing.assert_array_equal(found[:, 0], codes.drop(50).reindex(frame.index, fill_value=-1))
    np.testing.assert_array_equal(found[:, 1], frame["year"] // 2 - 1000)


@pytest.mark.parametrize("effects", ["", "| sector "])
def test_fixests_instruments_equal_the_list(frame, effects):
    data = from_formula(f"y ~ w {effects}| x ~ z + lag(z)", frame, INDEX)
    listed = from_formula("y ~ w + x", frame, INDEX, instruments=["w", "z", "lag(z)"])
    assert (data.terms, data.instrument_terms) == (("w", "x"), ("w", "z", "lag(z)"))
    np.testing.assert_array_equal(data.instruments, listed.instruments)
    np.testing.assert_array_equal(
        new_table(data, frame[[*INDEX, "w", "x", "sector"]], False).x, frame[["w", "x"]]
    )
    bare = from_formula(f"y ~ 1 {effects}| x ~ z", frame, INDEX)
    assert (bare.terms, bare.instrument_terms, bare.intercept) == (("x",), ("z",), False)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x |", "must have one '~', or read"),
        ("y ~ x | sector | region", "must have one '~', or read"),
        ("y ~ x | sector*year", "joined by"),
        ("y ~ x | sector[[year]]", "slopes without intercepts"),
        ("y ~ x | firm^year", "a level for every row"),
        ("y ~ w | x ~ z + x", "its own instrument"),
        ("y ~ w*x | x ~ z", "its own instrument"),
    ],
)
def test_a_malformed_specification_is_refused(frame, formula, message):
    with pytest.raises(InputError, match=message):
        from_formula(formula, frame, INDEX)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + C(sector):C(year)", r"Part of 'C\(sector\):C\(year\)' .* \| sector\^year'"),
        ("y ~ x + C(year)", r"^'C\(year\)' is the same for all units"),
        ("y ~ x + I(region**2) | region", r"'I\(region \*\* 2\)' .* levels of 'region'"),
    ],
)
def test_an_absorbed_term_is_named_as_it_was_written(frame, formula, message):
    with pytest.raises(InputError, match=message):
        check_variation(from_formula(formula, frame, INDEX), unit_effects=False, time_effects=True)


def test_every_form_of_a_column_gives_each_row_its_own_value(frame):
    data, wide = from_formula("y ~ lag(x)", frame, INDEX), frame.set_index(INDEX)["w"].unstack()
    expected = np.where(data.mask, wide.iloc[:, 1:], 0)
    columns = [frame["w"].sort_index(), frame.set_index(INDEX)["w"].sort_index()]
    for value in ("w", *columns, frame["w"].to_numpy(), pl.from_pandas(frame["w"]), wide, expected):
        np.testing.assert_array_equal(data.by_row(value, "weights"), expected)
    assert data.by_row("sector", "clusters")[0].tolist() == ["a", "a", "a", None]


def test_values_for_arrays_follow_the_units_and_periods_that_are_left():
    y, weights = np.ones((3, 4)), np.arange(12.0).reshape(3, 4)
    y[1] = y[:, 0] = np.nan
    np.testing.assert_array_equal(from_arrays(y, None).by_row(weights, "weights"), weights[::2, 1:])


def test_rows_that_cannot_be_matched_or_lack_a_value_are_refused(frame):
    data = from_formula("y ~ x", frame.set_index(INDEX))
    for value in (frame["w"].sort_index(), np.ones(60), np.ones((5, 12)), 1.0):
        with pytest.raises(InputError, match="cannot be matched to the rows"):
            data.by_row(value, "weights")
    with pytest.raises(InputError, match="no value for firm '1' in year 2002"):
        data.by_row(frame["w"].mask(frame.index == 6).to_numpy(), "weights")
