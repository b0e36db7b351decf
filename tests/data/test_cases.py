"""Small inputs that are easy to get wrong, against least squares on dummies."""

import json

import numpy as np
import pandas as pd
import pytest

import gpdm_jax as gpdm
from gpdm_jax import GpdmWarning, InputError, cli
from gpdm_jax.data.inputs import from_formula

INDEX = ("firm", "year")


@pytest.fixture
def case(shared):
    return lambda name: gpdm.read_panel(shared(f"cases/{name}"))


def slopes(data):
    """With an effect for each period."""
    t = np.nonzero(data.mask)[1]
    design = np.column_stack([data.x[data.mask], np.eye(data.shape[1])[t]])
    return np.linalg.lstsq(design, data.y[data.mask])[0][: data.shape[2]]


def fit(formula, table, **settings):
    return gpdm.GroupedFixedEffects.from_formula(formula, table, INDEX, **settings).fit()


def test_columns_from_before_the_index_was_set_reach_their_own_firms(case):
    table = case("panel.csv")
    data = from_formula("y ~ x + z", table.set_index(list(INDEX)))
    for name in ("state", "weight", "kind"):
        expected = table.groupby("firm")[name].first()
        assert data.by_unit(table[name], name).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("term", "change"),
    [("I(x > np.median(x))", 0.4689), ("np.clip(x, x.quantile(.05), x.quantile(.95))", 0.5548)],
)
def test_a_prediction_keeps_the_fitted_quantiles(case, term, change):
    table = case("panel.csv")
    result = fit(f"y ~ {term} + z", table, groups="kind")
    moved = result.predict(table.assign(x=table["x"] + 1)) - result.predict(table)
    assert moved.mean() == pytest.approx(change, abs=1e-4)


def test_a_column_of_the_table_is_crossed_with_the_groups_by_unit(case):
    table = case("panel.csv")
    counts = fit("y ~ x + z", table, groups="kind").crosstab(table["kind"])
    sizes = table.groupby("kind")["firm"].nunique()
    np.testing.assert_array_equal(counts, np.diag(sizes))


def test_rs_bare_na_is_missing(case):
    data = from_formula("y ~ x + regime", case("r_write_csv_na.csv"), INDEX)
    assert data.nobs == 232 and slopes(data)[0] == pytest.approx(0.8071, abs=1e-4)


def test_every_spelling_of_a_period_keeps_its_lags(case, shared):
    for table in (case("periods.csv"), pd.read_csv(shared("cases/periods.csv"))):
        for period in table.columns[4:]:
            data = from_formula("y ~ lag(x) + z", table, ("firm", period))
            assert data.nobs == 264, period
            np.testing.assert_allclose(slopes(data), [-0.0213, 0.5610], atol=1e-4)


def test_cohorts_that_share_no_year_leave_predictions_and_paths_open(case):
    table = case("two_cohorts.csv")
    result = fit("y ~ x + z", table, groups="kind", entity_effects=True)
    rows = table[:2].assign(year=[2001, 2008])
    with pytest.warns(GpdmWarning, match="1 are in periods that no shared observation links"):
        predicted = result.predict(rows)
    np.testing.assert_allclose(predicted, [np.nan, result.to_frame()["fitted"][1]])
    with pytest.warns(GpdmWarning, match="share no period"):
        assert result.time_effects()[["estimate", "std_error"]].isna().all(axis=None)


def test_a_prediction_that_needs_an_unidentified_slope_is_missing(case):
    table = case("panel.csv")
    table["z"] = table["z"].where(table["kind"] == 1, table["year"] - 2000)
    with pytest.warns(GpdmWarning, match="z"):
        result = fit("y ~ x + z", table, groups="kind")
    np.testing.assert_allclose(result.predict(table), result.to_frame()["fitted"])
    assert result.predict(table.assign(x=0)).notna().all()
    with pytest.warns(GpdmWarning, match="need a slope"):
        predicted = result.predict(table.assign(z=table["z"] + 1))
    np.testing.assert_array_equal(predicted.isna(), table["kind"] == 0)


def test_the_log_of_a_zero_inside_a_difference_names_its_row(case):
    with pytest.raises(InputError, match="firm '9' in year 2005"):
        from_formula("y ~ diff(log(sales))", case("one_zero.csv"), INDEX)


def test_eurostats_flags_and_falling_years_are_read(case):
    assert case("eurostat_flags.tsv").loc[1, "2019"] == 2.1
    assert list(case("eurostat_falling_years.tsv"))[1:3] == ["2019", "2018"]


def test_the_command_reshapes_a_download_and_says_so(shared, capsys):
    path, index = shared("cases/long_two_measures.csv"), ["REF_AREA", "TIME_PERIOD"]
    flags = ["--index", *index, "--groups", "1", "--json", "--no-cache"]
    assert cli.main(["fit", str(path), "PRICE ~ RENT", *flags]) == 0
    printed = capsys.readouterr()
    assert "each 'MEASURE' became a variable" in printed.err
    table = pd.read_csv(path).pivot(index=index, columns="MEASURE", values="OBS_VALUE")
    expected = slopes(from_formula("PRICE ~ RENT", table))[0]
    assert json.loads(printed.out)["coefficients"][0]["estimate"] == pytest.approx(expected)
