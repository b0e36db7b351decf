"""What a referee asks of a fit, against least squares on dummies and published figures."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.metrics import adjusted_rand_score

import gpdm_jax as gpdm
from gpdm_jax import InputError
from gpdm_jax.inference import dependence, homogeneity
from gpdm_jax.results.comparison import adjusted_rand

INDEX = ("unit", "time")


@pytest.fixture(scope="module")
def frame():
    """Two groups of slopes. x2 is the outcome of the period before."""
    rng = np.random.default_rng(0)
    x, y, second = rng.normal(3, 1, (60, 13)), np.zeros((60, 13)), np.arange(60) % 2
    for t in range(1, 13):
        y[:, t] = (1 + 2 * second) * x[:, t] + 0.4 * y[:, t - 1] + np.sin(t * (1 + second))
        y[:, t] += 0.5 * rng.normal(size=60)
    unit, time = np.indices((60, 12)).reshape(2, -1)
    columns = {"y": y[:, 1:], "x1": x[:, 1:], "x2": y[:, :-1]}
    return pd.DataFrame({"unit": unit, "time": time} | {n: v.ravel() for n, v in columns.items()})


@pytest.fixture(scope="module")
def model(frame):
    return gpdm.GroupedFixedEffects.from_formula("y ~ x1 + x2", frame, INDEX, G=range(1, 3))


@pytest.fixture(scope="module")
def result(model):
    with pytest.warns(gpdm.GpdmWarning, match="edge"):
        return model.fit("clustered")


@pytest.fixture(scope="module")
def dummies(frame, result):
    rows = frame.assign(g=result.to_frame()["group"])
    return rows, smf.ols("y ~ 0 + C(g):C(time) + C(g):x1 + C(g):x2", rows).fit()


def test_r_squared_is_that_of_least_squares_on_dummies(result, dummies):
    rows, full = dummies
    assert result.rsquared == pytest.approx(1 - full.ssr / full.centered_tss, rel=1e-10)
    alone = smf.ols("y ~ 0 + C(g):C(time)", rows).fit()
    assert result.rsquared_within == pytest.approx(1 - full.ssr / alone.ssr, rel=1e-10)


def test_the_two_way_fit_is_least_squares_on_dummies(frame, result):
    full, twfe = smf.ols("y ~ x1 + x2 + C(unit) + C(time)", frame).fit(), result.two_way()
    np.testing.assert_allclose(twfe.tidy()["estimate"], full.params[["x1", "x2"]], rtol=1e-8)
    alone = smf.ols("y ~ C(unit) + C(time)", frame).fit()
    assert twfe.rsquared_within == pytest.approx(1 - full.ssr / alone.ssr, rel=1e-10)
    both = gpdm.compare({"plain": twfe, "grouped": result})
    assert both.overview["G"].tolist() == [1, 2] and "different effects" in both.notes[0]
    assert f"{full.params['x1']:.3f}" in both.table().as_latex()


def test_a_path_is_the_prediction_at_the_groups_mean_regressors(result, dummies):
    rows, full = dummies
    at = rows.groupby("g")[["x1", "x2"]].mean().reset_index()
    at = at.merge(pd.DataFrame({"time": range(12)}), "cross")
    clustered = full.get_robustcov_results("cluster", groups=rows["unit"]).get_prediction(at)
    paths = result.group_paths()
    np.testing.assert_allclose(paths["estimate"], clustered.predicted_mean, rtol=1e-8)
    # The full sandwich also has a term that is zero only in expectation.
    assert np.median(paths["std_error"] / clustered.se_mean) == pytest.approx(1, abs=0.05)


def test_by_G_holds_each_candidates_fit_and_survives_saving(frame, result, tmp_path):
    table, pooled = result.by_G(), smf.ols("y ~ x1 + x2 + C(time)", frame).fit()
    np.testing.assert_allclose(table.query("G == 1")["estimate"], pooled.params[["x1", "x2"]])
    np.testing.assert_array_equal(table.query("G == 2")["std_error"], result.tidy()["std_error"])
    result.name_groups(["Low", "High"]).save(tmp_path / "fit")
    restored = gpdm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(restored.by_G(), table)
    drawn = restored.plot_by_G(terms="x1").collections[-1].get_offsets()[:, 1]
    np.testing.assert_array_equal(drawn, table.query("term == 'x1'")["estimate"])
    plt.close("all")
    assert all("High" in str(shown) for shown in (restored.summary(), restored.table()))


def test_candidates_too_large_to_hold_are_fitted_again(model, result, monkeypatch):
    monkeypatch.setattr("gpdm_jax.methods.candidates.HELD_CELLS", 0)
    with pytest.warns(gpdm.GpdmWarning, match="edge"):
        pd.testing.assert_frame_equal(model.fit("clustered").by_G(), result.by_G())


def test_slopes_by_name_are_those_of_the_table(result):
    b, V = result.tidy()["estimate"].to_numpy(), result.cov().to_numpy()
    contrast = np.array([2, 0, -1, 0])
    test = result.name_groups(["Low", "High"]).wald_test("2 * x1[Low] = x1[1] - 1")
    assert test.statistic == pytest.approx((contrast @ b + 1) ** 2 / (contrast @ V @ contrast))
    assert "2 * x1[Low] = x1[1] - 1" in str(pickle.loads(pickle.dumps(test)))
    assert "chosen to differ" in str(test) and len(test) == 4
    each = result.delta_method("x1 / (1 - x2)")
    gradient = np.array([1 / (1 - b[1]), b[0] / (1 - b[1]) ** 2, 0, 0])
    for table in (each, result.long_run()):
        np.testing.assert_allclose(table["estimate"], b[::2] / (1 - b[1::2]))
        assert table["std_error"].iloc[0] == pytest.approx(np.sqrt(gradient @ V @ gradient))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.wald_test("x3[0] = 0"), "no term"),
        (lambda r: r.wald_test("x1[2] = 0"), "no such group"),
        (lambda r: r.wald_test("x1[0] = 1 +"), "cannot be read"),
        (lambda r: r.wald_test("x1[0] < 1"), "takes slopes"),
        (lambda r: r.delta_method("x1[0] = 1"), "wald_test"),
        (lambda r: r.delta_method("x1 + print(1)"), "no term"),
        (lambda r: r.name_groups(["a", "a"]), "different names"),
        (lambda r: r.table(labels={"wage": "Wage"}), "no fit has"),
        (lambda r: r.test_homogeneity(), "lagged outcome"),
        (lambda r: gpdm.compare(r), "two or more"),
    ],
)
def test_bad_requests_name_their_cause(result, call, message):
    with pytest.raises(InputError, match=message):
        call(result)


def test_a_covariate_that_varies_enters_by_its_mean_or_first_value(frame, result):
    for how in ("mean", "first"):
        values = frame.groupby("unit")["x1"].agg(how)
        logit = smf.logit("g ~ x", pd.DataFrame({"g": result.groups, "x": values})).fit(disp=0)
        found = result.explain_groups("x1", how=how).tidy()
        np.testing.assert_allclose(found["estimate"], logit.params, rtol=1e-6)


def test_agreement_is_the_adjusted_rand_index():
    a, b = np.random.default_rng(0).integers(3, size=(2, 50))
    b[:30] = a[:30]
    assert adjusted_rand(pd.Series(a), pd.Series(b)[::-1]) == pytest.approx(
        adjusted_rand_score(a, b)
    )


def test_the_published_statistics_on_grunfelds_firms(shared):
    firms = pd.read_csv(shared("grunfeld.csv"))
    values = firms[["inv", "value", "capital"]].to_numpy().T.reshape(3, 10, 20)
    mask = np.ones((10, 20), bool)
    y, *x = homogeneity.demeaned(values, mask)
    x = np.array(x)
    resid = y - np.tensordot(np.linalg.lstsq(x.reshape(2, -1).T, y.ravel())[0], x, 1)
    assert homogeneity.dispersion(y, x, mask) == pytest.approx(8.6852, abs=5e-5)
    assert dependence.pesaran_cd(resid, mask) == pytest.approx(4.6612, abs=5e-5)


@pytest.mark.parametrize(("strength", "low", "high"), [(0, 0.01, 0.1), (1, 0.9, 1)])
def test_the_robust_tests_hold_their_size_on_random_walks_and_have_power(strength, low, high):
    rng, mask, rejected = np.random.default_rng(0), np.ones((30, 12), bool), []
    for _ in range(200):
        x, noise = rng.normal(size=(2, 30, 12)).cumsum(2)
        sets = np.arange(30) % 3
        resid = homogeneity.demeaned(noise + strength * rng.normal(size=(30, 1)) * x, mask)
        slopes = homogeneity.reshuffled_shares(resid, x[None], mask, lambda v: v, 19, rng)
        shocks = strength * rng.normal(size=(3, 12)).cumsum(1)
        within = dependence.reshuffled_sets(noise + shocks[sets], mask, sets, 0 * sets, 19, rng)
        common = abs(dependence.robust_cd(noise + shocks[0], mask)) > 1.96
        rejected.append([slopes[0] > slopes[1].max(), within[0] > within[1].max(), common])
    assert all(low <= share <= high for share in np.mean(rejected, 0))
