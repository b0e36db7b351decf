"""i() terms and trends in formulas, against least squares on dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import gpdm_jax as gpdm

YEARS = [year for year in range(2000, 2011) if year != 2005]


@pytest.fixture(scope="module")
def castle():
    states = gpdm.datasets.castle()
    start = states["year"].where(states["law"] == 1).groupby(states["state"]).transform("min")
    rel = (states["year"] - start).fillna(-1000)
    return states.assign(y=np.log(states["homicide"]), treated=start.notna() * 1, rel=rel)


def fitted(data, formula, cov_type="clustered", **settings):
    settings = {"G": 1} | settings
    model = gpdm.GroupedFixedEffects.from_formula(formula, data, ("state", "year"), **settings)
    return model.fit(cov_type)


@pytest.mark.parametrize(
    "term",
    ["i(year, treated, ref=2005)", "i(year, treated, 2005)", "treated:C(year, Treatment(2005))"],
)
def test_treated_by_year_has_a_reference_that_plots_at_zero_and_one_name(castle, term):
    result = fitted(castle, f"y ~ unemployment + {term} | state + year")
    terms = " + ".join(f"I(treated * (year == {year}))" for year in YEARS)
    ols = smf.ols(f"y ~ unemployment + {terms} + C(state) + C(year)", castle).fit()
    np.testing.assert_allclose(result.tidy()["estimate"], ols.params.iloc[-11:], atol=1e-9)
    np.testing.assert_allclose(result.predict(castle), ols.fittedvalues, atol=1e-9)
    each = result.wald_test(lambda beta: beta[0, 1:])
    assert result.wald_test(term) == result.wald_test("year = 0") == each
    lines = {line.get_label(): line.get_xydata() for line in result.plot().lines}
    assert lines["Reference"].tolist() == [[2005, 0]]
    np.testing.assert_allclose(lines["Estimate"], np.c_[YEARS, ols.params.iloc[-10:]], atol=1e-9)


def test_a_reference_column_that_no_effect_absorbs_is_kept(castle):
    result = fitted(castle, "y ~ unemployment:C(year, Treatment(2005)) | state + year")
    assert result.K == 11


def test_event_time_takes_several_references_and_is_trusted_when_saved(castle, tmp_path):
    result = fitted(castle, "y ~ i(rel, ref=[-1, -1000]) | state + year")
    data = castle.assign(rel=castle["rel"].replace(-1000, -1).astype(int))
    ols = smf.ols("y ~ C(state) + C(year) + C(rel, Treatment(-1))", data).fit()
    np.testing.assert_allclose(result.tidy()["estimate"], ols.params.iloc[-result.K :], atol=1e-9)
    assert result.plot_event_study().get_xlim()[0] > -15
    assert "Rel: -2" in str(result.table()).replace("−", "-")
    result.save(tmp_path / "fit.gpdm")
    predicted = gpdm.load(tmp_path / "fit.gpdm").predict(castle.iloc[:7])
    np.testing.assert_allclose(predicted, ols.fittedvalues.iloc[:7], atol=1e-9)
    with pytest.raises(gpdm.InputError, match="ref=-99 is none of the levels"):
        fitted(castle, "y ~ i(rel, ref=-99) | state + year")


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("state[year] + year", "C(state) * t"),
        ("state + region[year] + year", "C(state) + C(region):t"),
        ("state[year, I(year**2)] + year", "C(state) * (t + I(t**2))"),
    ],
)
def test_trends_are_those_of_dummies_times_time(castle, effects, dummies):
    data = castle.assign(t=castle["year"] - 2005).sample(frac=0.93, random_state=0)
    result = fitted(data, f"y ~ law | {effects}", weights="population")
    design = smf.ols(f"y ~ law + {dummies} + C(year)", data)
    roots = np.sqrt(data["population"].to_numpy() / data["population"].mean())
    solution = np.linalg.lstsq(design.exog * roots[:, None], data["y"] * roots, 1e-11)[0]
    slope = solution[design.exog_names.index("law")]
    assert result.tidy()["estimate"][0] == pytest.approx(slope, abs=1e-6)
    np.testing.assert_allclose(result.predict(data[:9]), design.exog[:9] @ solution, atol=1e-6)


def test_unit_trends_leave_the_search_and_its_doubt_as_on_detrended_data(castle):
    t = castle["year"] - 2005
    slopes = (castle["larceny"] * t).groupby(castle["state"]).transform("sum") / 110
    settings = {"G": 3, "min_group_size": 3}
    trends = fitted(castle, "larceny ~ 1 | state[year] + year", **settings)
    flat = castle.assign(larceny=castle["larceny"] - slopes * t)
    detrended = fitted(flat, "larceny ~ 1 | state + year", **settings)
    assert trends.ssr == pytest.approx(detrended.ssr, rel=1e-7)
    assert trends.misplaced == pytest.approx(detrended.misplaced, abs=0.01)


def test_trends_are_carried_into_treated_periods(castle):
    result = fitted(castle, "y ~ 1 | state[year] + year", treatment="law")
    data = castle.assign(t=castle["year"] - 2005)
    design = pd.get_dummies(data["state"]).astype(float)
    design = np.column_stack([design, design.mul(data["t"], axis=0), pd.get_dummies(data["year"])])
    untreated = (data["law"] == 0).to_numpy()
    solution = np.linalg.lstsq(design[untreated].astype(float), data["y"][untreated], 1e-11)[0]
    gaps = (data["y"] - design @ solution)[~untreated]
    assert result.treatment_effects(adjust=False)["estimate"][0] == pytest.approx(gaps.mean(), 1e-5)


def test_the_adjustment_is_blind_to_the_trends_that_the_model_has(castle):
    tilted = castle.assign(y=castle["y"] + castle["treated"] * (castle["year"] - 2000))
    first, second = (
        fitted(data, "y ~ 1 | state[year] + year", treatment="law").treatment_effects()
        for data in (castle, tilted)
    )
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(first[columns], second[columns], rtol=1e-4)


def test_the_refusal_of_dummies_times_time_names_what_works(castle):
    with pytest.raises(gpdm.InputError, match=r"write 'y ~ x \| state\[year\]'"):
        fitted(castle, "y ~ law + C(state):year | state + year")
