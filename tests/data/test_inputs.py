import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpdm_jax as gpdm
from gpdm_jax import InputError
from gpdm_jax.data.inputs import from_arrays, from_formula

INDEX = ("unit", "time")
SAMPLE = gpdm.simulate.grouped_panel(12, 6, 2, 2)


@pytest.fixture
def frame():
    return SAMPLE.to_frame()


def test_every_form_of_a_panel_gives_the_same_arrays(frame):
    indexed, formula = frame.set_index(list(INDEX)), "y ~ x1 + x2"
    forms = [
        from_formula(formula, frame.sample(frac=1, random_state=0), INDEX),
        from_formula(formula, indexed),
        from_formula(formula, indexed, INDEX),
        from_formula(formula, frame.drop(columns=list(INDEX)), n_periods=6),
        from_formula(formula, pl.from_pandas(frame).lazy(), INDEX),
        from_formula(formula, pa.table(frame), INDEX),
        from_formula(formula, frame.convert_dtypes(), INDEX),
        from_formula(formula, frame.rename(columns=str.upper), INDEX),
        from_arrays(SAMPLE.y[..., None], SAMPLE.x),
        from_arrays(indexed["y"], indexed[["x1", "x2"]].iloc[::-1]),
        from_arrays(frame["y"], frame[["x1", "x2"]].iloc[::-1], n_periods=6),
        from_formula(formula, frame, pd.Index(INDEX)),
        from_arrays(frame["y"].to_numpy(), frame[["x1", "x2"]].to_numpy(), n_periods=6),
    ]
    for data in forms:
        np.testing.assert_array_equal(data.y, SAMPLE.y)
        np.testing.assert_array_equal(data.x, SAMPLE.x)
        assert data.terms == ("x1", "x2")


@pytest.mark.filterwarnings("ignore:.*has no value for any unit")
@given(st.integers(0, 1000), st.integers(1, 3), st.sampled_from([1, 5]))
def test_lags_go_by_unit_and_time_and_come_before_rows_are_dropped(seed, steps, spacing):
    rng = np.random.default_rng(seed)
    rows = gpdm.simulate.grouped_panel(8, 12, 1, 1, seed=seed).to_frame()
    rows = rows[rows["time"] != 5].sample(frac=0.85, random_state=seed)
    rows = rows.assign(time=rows["time"] * spacing, y=rows["y"].mask(rng.random(len(rows)) < 0.2))
    data = from_formula(f"y ~ lag(x1, {steps}) + diff(exp(x1))", rows, INDEX)

    x = rows.set_index(list(INDEX))["x1"].to_dict()
    expected = {
        (i, t): (x[i, t - steps * spacing], np.exp(x[i, t]) - np.exp(x[i, t - spacing]))
        for i, t in rows.dropna()[list(INDEX)].itertuples(index=False)
        if (i, t - steps * spacing) in x and (i, t - spacing) in x
    }
    cells = np.argwhere(data.mask)
    assert {(data.units[i], data.periods[t]) for i, t in cells} == set(expected)
    for i, t in cells:
        np.testing.assert_allclose(data.x[i, t], expected[data.units[i], data.periods[t]])


@pytest.mark.parametrize(
    ("term", "periods"),
    [("lag(x1 > 0)", 5), ("diff(np.where(x1 > 0, 1, 0))", 5), ("lag(lag(x1) > 0)", 4)],
)
def test_a_lagged_comparison_with_a_missing_value_is_missing(frame, term, periods):
    frame.loc[0, "x1"] = np.nan
    assert from_formula(f"y ~ {term}", frame, INDEX).nobs == 12 * periods - 1


def test_arithmetic_on_the_left_is_arithmetic(frame):
    change = from_formula("y - lag(y) ~ x1", frame, INDEX)
    np.testing.assert_allclose(change.y, np.diff(SAMPLE.y))
    np.testing.assert_allclose(from_formula("y**2 ~ x1", frame, INDEX).y, SAMPLE.y**2)


def test_operators_on_terms_keep_their_meaning(frame):
    for side in ("(x1 + x2)**2 - x2 - 1", "-1 + x1*x2 - x2"):
        assert from_formula(f"y ~ {side}", frame, INDEX).terms == ("x1", "x1:x2")


@pytest.mark.parametrize("name", ["yield", "return", "I", "sqrt", "np", "gdp.pc"])
def test_a_column_may_be_named_like_a_keyword_or_a_function(frame, name):
    frame[name] = frame["x1"]
    data = from_formula(f"y ~ {name} + sqrt(np.abs({name})) + I({name}**2)", frame, INDEX)
    x = SAMPLE.x[..., 0]
    assert data.terms == (name, f"sqrt(np.abs({name}))", f"I({name} ** 2)")
    np.testing.assert_allclose(data.x, np.stack([x, np.abs(x) ** 0.5, x**2], 2))


def test_values_for_units_follow_the_units_that_are_left():
    y = SAMPLE.y.copy()
    y[3] = np.nan
    data = from_arrays(y, SAMPLE.x)
    assert data.by_unit(np.arange(12), "groups").tolist() == [0, 1, 2, *range(4, 12)]
    with pytest.raises(InputError, match="each of the 12 units"):
        data.by_unit(np.arange(72), "groups")


def test_a_column_of_a_larger_table_is_not_read_as_one_value_a_unit(frame):
    frame["region"] = frame["unit"] % 3
    later, indexed = frame[frame["time"] > 2], frame.set_index(list(INDEX))
    by_label = pd.Series(np.arange(99) % 3).rename_axis("unit")
    for data, value in [
        (from_formula("y ~ x1", later, INDEX), frame["region"]),
        (from_formula("y ~ x1", later, INDEX), by_label),
        (from_arrays(indexed["y"], indexed["x1"]), indexed["region"]),
    ]:
        assert data.by_unit(value, "clusters").tolist() == [0, 1, 2] * 4


def test_only_missing_values_in_used_columns_drop_rows_and_they_are_counted(frame):
    frame["unused"] = np.nan
    frame["flag"] = pd.array(frame["x2"] > 0, "boolean")
    frame["my count"] = pd.array(np.arange(72) % 7, "Int8")
    frame.loc[3, "flag"] = frame.loc[9, "my count"] = pd.NA
    before = frame.copy()
    data = from_formula("y ~ flag + I(`my count`**3) + center(x1)", frame, INDEX)
    assert data.notes == ("2 of 72 rows were dropped for missing values.",)
    assert data.terms == ("flag", "I(my count ** 3)", "center(x1)")
    assert data.x[..., 1].max() == 216
    pd.testing.assert_frame_equal(frame, before)


def test_levels_that_no_used_row_has_make_no_columns(frame):
    frame["kind"] = pd.Categorical(["a", "b"] * 35 + ["c", None], ["never", "a", "b", "c"])
    frame.loc[70, "y"] = np.nan
    assert from_formula("y ~ kind", frame, INDEX).terms == ("kind[T.b]",)


def test_names_and_cells_are_never_run(frame):
    attack = "__import__('sys').exit(1)"
    frame[attack] = frame["x1"]
    frame["kind"] = [attack, "a"] * 36
    data = from_formula(f"y ~ lag(`{attack}`) + kind", frame, INDEX)
    np.testing.assert_array_equal(data.x[..., 0], SAMPLE.x[:, :-1, 0])


def edit(**columns):
    return lambda frame: frame.assign(**columns)


@pytest.mark.parametrize(
    ("formula", "change", "settings", "message"),
    [
        ("y ~ x11", edit(), {}, "no column 'x11'. Did you mean 'x1'"),
        ("y x1", edit(), {}, "outcome ~ regressors"),
        ("y ~ x1 +", edit(), {}, "cannot be evaluated"),
        ("y + x2 ~ x1", edit(), {}, "one outcome"),
        ("y ~ x1 + x1^2", edit(), {}, r"Write I\(x1\*\*2\)"),
        ("y ~ exp(x1) - exp(x2)", edit(), {}, "does not subtract"),
        ("y ~ lag(scale(x1))", edit(), {}, r"as in scale\(lag"),
        ("y ~ x1", edit(y=1), {}, "'y' is 1 in every row"),
        ("y ~ x1", edit(), {"clusters": "unit"}, r"argument of fit\(\)"),
        ("y ~ log(x1)", edit(), {}, r"'log\(x1\)' is undefined in row"),
        ("y ~ lag(x1, 9)", edit(), {}, "missing in every row"),
        ("y ~ x1", lambda f: pd.concat([f, f.iloc[[7]]]), {}, "unit '1' has 2 rows for time 2"),
        ("y ~ x1", edit(x1=lambda f: f.x1.mask(f.index == 8, np.inf)), {}, "'x1' is infinite"),
        ("y ~ x1", edit(unit=lambda f: f.unit.mask(f.unit == 3)), {}, "have no 'unit'"),
        ("y ~ x1", edit(x1=lambda f: f.x1.astype(object).mask(f.index == 5, "oops")), {}, "'oops'"),
        ("y ~ x1 + z", edit(z=lambda f: 2 * f.x1 + f.time), {}, "'x1', 'z' are collinear"),
        ("y ~ x1 + z", edit(z=lambda f: f.time**2), {}, "'z' is the same for all units"),
        ("y ~ x1 + z", edit(z=0.1), {}, "'z' is constant"),
        ("y ~ z", edit(z=lambda f: f.unit / 3), {"entity_effects": True}, "'z' does not vary"),
        ("y ~ z", lambda f: f.assign(z=f.unit + f.time)[2:], {"entity_effects": True}, "as age is"),
        ("y ~ x1", edit(), {"G": 13}, "more groups than the 12 units"),
        ("y ~ x1", edit(), {"G": 2.5}, "whole number"),
        ("y ~ x1", edit(), {"G": [[1, 2], [3]]}, "whole number"),
        ("y ~ x1", lambda f: f[f.time < 2], {"bias_correction": "jackknife"}, "halves"),
        ("y ~ x1", edit(), {"G": None}, "Give G"),
        ("y ~ x1", edit(), {"G": None, "groups": "time"}, "'time' changes within"),
        ("y ~ x1", edit(), {"entity_efects": True}, "Did you mean 'entity_effects'"),
        ("y ~ x1", edit(), {"model": "su_shi_philips"}, "Did you mean 'su_shi_phillips'"),
        ("y ~ x1", edit(), {"model": "ando_bai"}, "GroupedInteractiveFixedEffects"),
        ("y ~ x1", edit(), {"instruments": ["x2"], "model": "mahalanobis"}, "takes no instruments"),
        ("y ~ x1 + x2", lambda f: f[f.time < 3], {"model": "su_shi_phillips"}, "needs 3 periods"),
    ],
)
def test_bad_input_is_refused_with_its_cause_before_any_fit(
    frame, formula, change, settings, message
):
    with pytest.raises(InputError, match=message):
        gpdm.GroupedFixedEffects.from_formula(formula, change(frame), INDEX, **{"G": 2} | settings)


@pytest.mark.parametrize(
    ("y", "x", "message"),
    [
        (SAMPLE.y.ravel(), SAMPLE.x, "n_periods"),
        (SAMPLE.y, SAMPLE.x[1:], r"shape \(12, 6, K\)"),
        (pd.DataFrame(SAMPLE.y), pd.DataFrame(SAMPLE.x[..., 0])[::-1], "same order"),
        (SAMPLE.y * np.nan, SAMPLE.x, "No observation"),
        (SAMPLE.y.astype(str).astype(object) + "a", SAMPLE.x, "numbers alone"),
    ],
)
def test_bad_arrays_are_refused(y, x, message):
    with pytest.raises(InputError, match=message):
        gpdm.GroupedFixedEffects(y, x, 2)


def test_short_units_are_named_and_left_out(frame):
    frame = frame[(frame["unit"] != 4) | (frame["time"] == 1)]
    with pytest.warns(gpdm.GpdmWarning, match="Left out .* a unit effect: '4'"):
        model = gpdm.GroupedFixedEffects.from_formula(
            "y ~ x1", frame, INDEX, G=2, entity_effects=True
        )
    assert model.N == 11


def test_input_past_the_limits_is_refused_before_it_is_built():
    n = 200_000
    rows = pd.DataFrame({"unit": np.arange(n) // 4, "y": 1.0, "x": np.arange(n) / 7})
    stamps = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(n), "s")
    with pytest.raises(InputError, match="timestamp"):
        from_formula("y ~ x", rows.assign(time=stamps), INDEX)
    with pytest.raises(InputError, match="limit is 500"):
        from_formula("y ~ C(x)", rows.assign(time=np.arange(n) % 4), INDEX)
