"""Logit, probit and Poisson: marginal effects, absorbed effects, shares and separation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import linprog

import gpdm_jax as gpdm
from gpdm_jax import GpdmWarning, InputError

N, T = 40, 10
BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()


@pytest.fixture
def frame():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"id": np.repeat(range(N), T), "year": np.tile(range(T), N)})
    frame["x"], frame["noise"] = rng.normal(size=N * T), rng.logistic(size=N * T)
    frame["age"], frame["k"] = rng.uniform(20, 60, N * T), rng.choice(list("abc"), N * T)
    frame["count"], frame["sector"] = rng.poisson(np.exp(1 + 0.3 * frame["x"])), frame["id"] % 3
    index = 0.8 * frame["x"] + (frame["k"] == "b") - (frame["age"] - 42) ** 2 / 200
    return frame.assign(y=(frame["noise"] < index) * 1)


def fitted(formula, frame, family, G=1, **settings):
    model = gpdm.GroupedFixedEffects.from_formula
    return model(formula, frame, ("id", "year"), G=G, family=family, **settings).fit("clustered")


def test_a_variable_moves_all_its_terms_and_a_level_is_set_against_the_base(frame):
    terms = "x * k + age + I(age**2)"
    result = fitted(f"y ~ {terms} | year", frame, "logit")
    glm = smf.glm(f"y ~ {terms} + C(year)", frame, family=BINOMIAL).fit()

    def change(name, low, high):
        return (
            glm.predict(frame.assign(**{name: high})) - glm.predict(frame.assign(**{name: low}))
        ).mean()

    expected = {
        name: change(name, frame[name] - 1e-4, frame[name] + 1e-4) / 2e-4 for name in ("x", "age")
    }
    expected |= {f"k[T.{level}]": change("k", "a", level) for level in "bc"}
    effects = result.marginal_effects(by="variable").set_index("term")
    assert effects["estimate"].to_dict() == pytest.approx(expected, rel=1e-5)
    drawn = result.bootstrap(200).marginal_effects(by="variable")
    np.testing.assert_allclose(drawn["std_error"], effects["std_error"], rtol=0.2)
    assert "Average marginal effects" in str(result.summary())
    with pytest.warns(GpdmWarning, match="Several terms move with .*'age'"):
        assert len(result.marginal_effects()) == len(result.tidy())
    plain = fitted("y ~ k | year", frame, "logit").marginal_effects()
    glm = smf.glm("y ~ k + C(year)", frame, family=BINOMIAL).fit()
    np.testing.assert_allclose(plain["estimate"], [change("k", "a", level) for level in "bc"])


def test_units_that_never_change_count_in_a_marginal_effect(frame):
    frame.loc[frame["id"] < 15, "y"] = 0
    with pytest.warns(GpdmWarning, match="Marginal effects count them"):
        result = fitted("y ~ x | id + year", frame, "logit")
    movers = frame[frame.groupby("id")["y"].transform("nunique") > 1]
    glm = smf.glm("y ~ x + C(id) + C(year)", movers, family=BINOMIAL).fit()
    total = glm.params["x"] * np.sum(glm.mu * (1 - glm.mu))
    assert result.marginal_effects()["estimate"][0] == pytest.approx(total / (N * T))
    with pytest.warns(GpdmWarning), pytest.raises(InputError, match="only in units in which"):
        fitted("y ~ x + I((id < 2) * (year > 4)) | id + year", frame, "logit")


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
def test_absorbed_effects_are_those_of_dummies(frame):
    frame.loc[(frame["sector"] == 1) & (frame["year"] == 3), "count"] = 0
    with pytest.warns(GpdmWarning, match="Left out 13 of 400 rows.*sector\\^year"):
        result = fitted("count ~ x | id + sector^year", frame, "poisson")
    rest = frame.query("sector != 1 or year != 3")
    glm = smf.glm("count ~ x + C(id) + C(10 * sector + year)", rest, family=POISSON).fit()
    assert result.tidy()["estimate"][0] == pytest.approx(glm.params["x"])
    assert result.loglik == pytest.approx(glm.llf)
    np.testing.assert_allclose(result.predict(rest), glm.mu, rtol=1e-6)
    assert "Separated rows" in result.table().as_text()


def test_rows_without_an_offset_or_a_weight_are_dropped_and_the_table_names_the_model(frame):
    frame["exposure"] = (frame["age"] / 100).mask(frame.index.isin([5, 77]))
    frame["weight"] = (1.0 + frame["sector"]).mask(frame.index == 9)
    with pytest.warns(GpdmWarning, match="Left out [12] rows that have no value"):
        result = fitted("count ~ x | year", frame, "poisson", offset="exposure", weights="weight")
    rest = frame.dropna()
    given = {"family": POISSON, "offset": rest["exposure"], "var_weights": rest["weight"]}
    for ours, effects in ((result, ""), (result.two_way(), " + C(id)")):
        glm = smf.glm(f"count ~ x + C(year){effects}", rest, **given).fit()
        assert ours.nobs == 397 and ours.tidy()["estimate"][0] == pytest.approx(glm.params["x"])
    text = result.table(two_way=True).as_text()
    assert text.count("Poisson") == 2 and text.count("Exposure") == 2


@pytest.mark.parametrize("family", ["logit", "probit"])
@pytest.mark.slow
def test_shares_have_the_quasi_likelihood_s_slopes(frame, family):
    frame["share"] = np.clip(0.5 + 0.2 * frame["x"] + 0.1 * frame["noise"], 0, 1)
    result = fitted("share ~ x | year", frame, family)
    link = getattr(sm.families.links, family.capitalize())()
    glm = smf.glm("share ~ x + C(year)", frame, family=sm.families.Binomial(link)).fit(tol=1e-12)
    assert result.tidy()["estimate"][0] == pytest.approx(glm.params["x"], rel=1e-6)
    assert f"fractional {family}" in str(result.summary())


def test_every_slope_of_a_combination_that_separates_is_missing(frame):
    frame["count"] *= frame["k"] != "a"
    with pytest.warns(GpdmWarning):
        table = fitted("count ~ x + k | id + year", frame, "poisson").tidy()
    glm = smf.glm("count ~ x + k + C(id) + C(year)", frame.query("k != 'a'"), family=POISSON).fit()
    assert table["estimate"][0] == pytest.approx(glm.params["x"])
    assert table.loc[1:, ["estimate", "std_error", "p_value"]].isna().all(axis=None)


@pytest.mark.filterwarnings("ignore::gpdm_jax.GpdmWarning")
@pytest.mark.slow
def test_the_search_gains_nothing_from_a_regressor_that_separates_a_group(frame):
    """With one rare dummy and no groups, a group could gather the units that it separates."""
    rng, lost = np.random.default_rng(0), 0
    for _ in range(6):
        frame["d"], frame["y"] = (rng.random((2, N * T)) < [[0.15], [0.3]]) * 1
        result = fitted("y ~ d", frame, "logit", G=2, time_effects=False)
        lost += result.tidy()["estimate"].isna().any()
    assert lost <= 1
    assert any("GroupedMixture" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Left out 3 units")
def test_every_seed_finds_the_best_groups_of_patents(shared, optimised):
    frame, formula = (
        pd.read_csv(shared("studies/patents.csv")),
        "y ~ research + spillover | unit + time",
    )
    model = gpdm.GroupedFixedEffects.from_formula(
        formula, frame, ("unit", "time"), G=2, family="poisson", min_group_size=10
    )
    assert {round(model.fit("clustered", random_state=s).loglik) for s in range(10)} == {-7564}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpdm_jax.GpdmWarning")
def test_the_jackknife_s_bootstrap_keeps_a_slope_that_one_half_loses(frame):
    frame["d"] = ((frame["year"] > 4) | (frame["id"] == 0)) & (frame["k"] == "b")
    result = fitted("count ~ x + d | id", frame, "poisson", bias_correction="jackknife")
    assert np.isfinite(result.bootstrap(30).draws).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpdm_jax.GpdmWarning")
def test_a_group_that_its_slopes_and_effects_predict_perfectly_has_no_slopes(shared, optimised):
    frame = pd.read_csv(shared("real/crime.csv")).rename(columns={"unit": "id", "time": "year"})
    frame["y"] = (frame["y"] > frame.groupby("id")["y"].transform("median")) * 1
    terms = "arrest + conviction + prison + police"
    result = fitted(f"y ~ {terms} | id + year", frame, "logit", G=3)
    assert result.converged
    slopes = result.tidy()["estimate"].to_numpy().reshape(3, 4)
    for group, rows in frame.groupby(frame["id"].map(result.groups)):
        glm = smf.glm(f"y ~ {terms} + C(id)", rows)
        signed = (1 - 2 * glm.endog)[:, None] * glm.exog
        bound, nothing = -np.ones(len(signed)), np.zeros(signed.shape[1])
        is_separated = linprog(nothing, signed, bound, bounds=(None, None)).success
        assert np.isnan(slopes[group]).all() == is_separated
