"""``family=`` in the class, against statsmodels on dummies and the civil war figures."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gpdm_jax as gpdm
from gpdm_jax import GpdmWarning, InputError
from gpdm_jax.cli import main

N, T, INDEX = 60, 8, ("unit", "time")
WAR = "war ~ lag_war + gdp_growth + pop_growth"


def table(family="logit"):
    rng = np.random.default_rng(1)
    unit, time = np.divmod(np.arange(N * T), T)
    frame = pd.DataFrame({"unit": unit, "time": time, "g": unit % 2, "x": rng.normal(size=N * T)})
    frame["d"], frame["size"] = rng.integers(2, size=N * T), rng.normal(size=N * T)
    index = (frame["g"] - 0.5) * frame["x"] + 0.4 * frame["d"]
    counts = rng.poisson(np.exp(index + frame["size"]))
    return frame.assign(y=counts if family == "poisson" else 1 * (rng.logistic(index) > 0))


def model(frame, formula="y ~ x + d", **settings):
    return gpdm.GroupedFixedEffects.from_formula(formula, frame, INDEX, **settings)


def on_dummies(kind, rows, effect, terms=("x", "d"), **given):
    design = np.column_stack([rows[list(terms)], pd.get_dummies(rows[effect], dtype=float)])
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": rows["unit"]}}
    return kind(rows["y"].to_numpy(), design, **given).fit(disp=0, tol=1e-12, **clustered)


def test_a_logit_with_time_effects_matches_dummies_and_so_do_its_marginal_effects():
    frame = table()
    result = model(frame, groups="g", family="logit").fit("clustered")
    tidy, effects, loglik = result.tidy(), result.marginal_effects(), 0
    for g, rows in frame.groupby("g"):
        theirs, own = on_dummies(sm.Logit, rows, "time"), tidy["group"] == g
        assert_allclose(tidy["estimate"][own], theirs.params[:2], atol=1e-8)
        assert_allclose(tidy["std_error"][own], theirs.bse[:2], atol=1e-8)
        assert_allclose(result.predict()[rows.index], theirs.predict(), atol=1e-8)
        assert_allclose(result.to_frame()["resid"][rows.index], theirs.resid_response, atol=1e-8)
        assert_allclose(result.params["alpha"][g], theirs.params[2:], atol=1e-8)
        loglik += theirs.llf

        def average(weights, rows=rows, design=theirs.model.exog, start=theirs.params):
            glm = sm.GLM(rows["y"].to_numpy(), design, sm.families.Binomial(), var_weights=weights)
            beta = glm.fit(start, tol=1e-13).params
            p, low = scipy.special.expit([design @ beta, design @ beta - beta[1] * design[:, 1]])
            jump = scipy.special.expit(scipy.special.logit(low) + beta[1]) - low
            return np.average([beta[0] * p * (1 - p), jump], 1, weights)

        base, C = average(np.ones(len(rows))), N // 2
        moves = [
            average(1 + 1e-6 * (rows["unit"] == i).to_numpy()) - base for i in set(rows["unit"])
        ]
        assert_allclose(effects["estimate"][own], base, atol=1e-8)
        errors = 1e6 * np.sqrt(np.sum(np.square(moves), 0) * C / (C - 1))
        assert_allclose(effects["std_error"][own], errors, rtol=1e-4)
    assert_allclose([result.loglik, result.IC["AIC"]], [loglik, 4 * (2 + T) - 2 * loglik])
    assert list(effects["kind"][:2]) == ["derivative", "difference"]


def test_separated_rows_are_counted_and_the_rest_is_fitted_without_them():
    frame = table()
    cell = (frame["g"] == 1) & (frame["time"] == 3)
    predicted = (frame["g"] == 0) & (frame["d"] == 1)
    frame.loc[cell, "y"], frame.loc[predicted, "y"] = 0, 1
    with pytest.warns(GpdmWarning):
        result = model(frame, groups="g", family="logit").fit("clustered")
    notes, tidy = " ".join(result.notes), result.tidy()
    assert "Left out 30 of 480 rows: 'y' is the same for all units of group 1 in 3." in notes
    assert f"Left out {predicted.sum()} of 480 rows in group 0, which 'd' can predict" in notes
    rest = frame[~cell & ~predicted]
    first = on_dummies(sm.Logit, rest[rest["g"] == 0], "time", ["x"])
    second = on_dummies(sm.Logit, rest[rest["g"] == 1], "time")
    assert_allclose(tidy["estimate"], [first.params[0], np.nan, *second.params[:2]], atol=1e-8)
    assert_allclose(tidy["std_error"], [first.bse[0], np.nan, *second.bse[:2]], atol=1e-8)
    assert_allclose(result.loglik, first.llf + second.llf)
    assert result.converged and result.predict()[cell | predicted].equals(
        1.0 * predicted[cell | predicted]
    )
    with pytest.raises(InputError, match="'d' predicts some fitted rows perfectly"):
        result.predict(frame.assign(d=1))


def test_a_poisson_jackknife_with_an_offset_drops_idle_units_and_survives_saving(tmp_path):
    frame = table("poisson")
    frame["y"] = (frame["y"] + 0.5) * (frame["unit"] > 1)
    settings = {"family": "poisson", "offset": "size", "bias_correction": "jackknife"}
    with pytest.warns(GpdmWarning, match=r"2 units \(16 rows\) in which 'y' is always zero"):
        fitted = model(frame, "y ~ x + d | unit", groups="g", time_effects=False, **settings)
    result, frame = fitted.fit("unadjusted"), frame[frame["unit"] > 1]
    for g, rows in frame.groupby("g"):
        parts = (rows, rows[rows["time"] < T // 2], rows[rows["time"] >= T // 2])
        whole, *halves = (on_dummies(sm.Poisson, p, "unit", offset=p["size"]) for p in parts)
        expected = 2 * whole.params[:2] - sum(half.params[:2] for half in halves) / 2
        assert_allclose(result.params["beta"][g], expected, atol=1e-8)
        errors = np.sqrt(np.diag(np.linalg.inv(-whole.model.hessian(whole.params))))
        assert_allclose(result.tidy().query(f"group == {g}")["std_error"], errors[:2], atol=1e-8)
    result.save(tmp_path / "fit")
    restored = gpdm.load(tmp_path / "fit")
    assert str(restored.summary()) == str(result.summary())
    doubled = restored.predict(frame.assign(size=frame["size"] + np.log(2)))
    # A Poisson unit effect makes the unit's fitted total its actual one.
    assert_allclose(doubled.groupby(frame["unit"]).sum(), 2 * frame.groupby("unit")["y"].sum())
    assert (restored.assign(frame) == result.groups).mean() > 0.85


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:G=2 is at the edge")
def test_the_probit_of_civil_war_reaches_the_known_likelihoods(shared, capsys):
    path, index = shared("civil_war.csv"), ("country", "year")
    frame = pd.read_csv(path)
    settings = {
        "model": "su_shi_phillips",
        "family": "probit",
        "G": range(1, 3),
        "criterion": "aic",
    }
    fitted = gpdm.GroupedFixedEffects.from_formula(WAR, frame, index, **settings)
    results = [fitted.fit("clustered", random_state=seed) for seed in range(10)]
    result = results[0]
    assert_allclose(result.selection["loglik"][0], -272.5332, atol=5e-5)
    assert sum(-each.loglik <= 243.8410 for each in results) >= 9
    for g, rows in frame.rename(columns={"war": "y", "country": "unit"}).groupby(
        frame["country"].map(result.groups)
    ):
        theirs = on_dummies(sm.Probit, rows, "unit", result.tidy()["term"][:3])
        own, n, C = result.tidy().query(f"group == {g}"), len(rows), rows["unit"].nunique()
        assert_allclose(own["estimate"], theirs.params[:3], atol=1e-7)
        # statsmodels counts the unit dummies in its factor, though they lie within the clusters.
        assert_allclose(own["std_error"], theirs.bse[:3] * np.sqrt(1 - C / (n - 3)), atol=1e-7)
    assert_allclose(result.pure_fit.b, result.pure_fit.beta[result.groups])

    flags = "--model su_shi_phillips --family probit --groups 1-2 --criterion aic --json --no-cache"
    command = ["fit", str(path), WAR, "--index", *index, "--cov-type", "clustered", *flags.split()]
    assert main(command) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["loglik"], result.loglik)


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        (
            "x ~ d",
            {"family": "logit"},
            r"needs an outcome of 0 to 1, and 'x' is .* for unit '0' in",
        ),
        (
            "x ~ d",
            {"family": "poisson"},
            r"zero or more, and 'x' is -1.30316 for unit '0' in time 3",
        ),
        ("y ~ x", {"family": "logistic"}, "Unknown family"),
        ("y ~ x", {"family": "logit", "offset": "size"}, 'needs family="poisson"'),
        ("y ~ x", {"offset": "size"}, 'needs family="poisson"'),
        ("y ~ x", {"family": "logit", "model": "mahalanobis"}, "continuous outcome"),
        ("y ~ x | d", {"family": "logit", "model": "su_shi_phillips"}, "do: .*grouped_likelihood"),
        ("y ~ x", {"family": "logit", "instruments": ["size"]}, "no 2SLS"),
        ("g ~ x | unit", {"family": "probit"}, "never changes within any unit"),
    ],
)
def test_what_a_family_cannot_take_is_refused_with_the_reason(formula, settings, message):
    with pytest.raises(InputError, match=message):
        model(table(), formula, G=2, **settings)
