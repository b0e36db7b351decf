"""Finite mixtures, against their likelihood written out in SciPy and against flexmix's figures."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.api as sm
from statsmodels.tools import numdiff

import gpdm_jax as gpdm
from gpdm_jax import GpdmWarning, InputError, estimators, inference
from gpdm_jax.cli import main

INDEX, (N, T) = ("unit", "time"), (240, 5)
MEANS = {"logit": scipy.special.expit, "probit": scipy.special.ndtr, "poisson": np.exp}


def sample(family, seed=0):
    """Two groups with straight paths, a covariate of membership, gaps and weights."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"unit": np.repeat(range(N), T), "time": np.tile(range(T), N)})
    frame["w"], frame["weight"] = np.repeat([rng.normal(size=N), rng.uniform(0.5, 2, N)], T, 1)
    frame["x"], frame["exposure"] = rng.normal(size=(2, N * T)) * [[1], [0.3]]
    g = np.repeat(rng.logistic(size=N), T) < frame["w"]
    index = np.where(g, 0.8 + 0.1 * frame["time"] + 0.7 * frame["x"], -1 - 0.2 * frame["x"])
    if family == "normal":
        frame["y"] = index + rng.normal(size=N * T) * np.where(g, 1, 0.6)
    elif family == "poisson":
        frame["y"] = rng.poisson(np.exp(index + frame["exposure"]))
    else:
        frame["y"] = (rng.random(N * T) < MEANS[family](index)) * 1
    return frame[(rng.random(N * T) > 0.1) | (frame["time"] == 0)]


def log_joint(theta, frame, family):
    """Each unit's log chance times density in both groups, from slopes, lines, logit and sigmas."""
    w = frame.groupby("unit")["w"].first().to_numpy()
    odds, columns = theta[6] + theta[7] * w, []
    for g in range(2):
        index = theta[g] * frame["x"] + theta[2 + 2 * g] + theta[3 + 2 * g] * frame["time"]
        if family == "normal":
            rows = scipy.stats.norm.logpdf(frame["y"], index, theta[8 + g])
        elif family == "poisson":
            rows = scipy.stats.poisson.logpmf(frame["y"], np.exp(index + frame["exposure"]))
        else:
            rows = scipy.stats.bernoulli.logpmf(frame["y"], MEANS[family](index))
        prior = scipy.special.log_expit(odds if g else -odds)
        columns.append(np.bincount(frame["unit"], rows) + prior)
    return np.array(columns)


@pytest.mark.parametrize(
    "family", ["normal", "logit", "poisson", pytest.param("probit", marks=pytest.mark.slow)]
)
def test_a_mixture_is_the_maximum_of_its_likelihood_with_the_sandwich_of_its_scores(family):
    frame = sample(family)
    settings = {"serial_correlation": False, "offset": "exposure" if family == "poisson" else None}
    result = gpdm.GroupedMixture.from_formula(
        "y ~ x",
        frame,
        INDEX,
        G=2,
        family=family,
        trend=1,
        membership="w",
        weights="weight",
        **settings,
    ).fit()
    params, weights = result.params, frame.groupby("unit")["weight"].first().to_numpy()
    weights = weights / weights.mean()
    theta = np.r_[
        params["beta"][:, 0], params["trend"].ravel(), params["gamma"][1], params.get("sigma", [])
    ]

    def each(theta):
        return weights * scipy.special.logsumexp(log_joint(theta, frame, family), 0)

    scores = numdiff.approx_fprime(theta, each, centered=True)
    bread = np.linalg.inv(numdiff.approx_hess(theta, lambda theta: each(theta).sum()))
    influence = -scores @ bread
    errors = np.sqrt(np.sum(influence**2, 0) * N / (N - 1))
    assert result.loglik == pytest.approx(each(theta).sum(), abs=1e-7)
    assert np.abs(influence.sum(0)).max() < 1e-4 and result.cov_type == "clustered"
    np.testing.assert_allclose(result.tidy()["std_error"], errors[:2], rtol=2e-3)
    np.testing.assert_allclose(result.membership_effects()["std_error"], errors[6:8], rtol=2e-3)
    chances = scipy.special.softmax(log_joint(theta, frame, family), 0).T
    np.testing.assert_allclose(result.probabilities, chances, atol=1e-8)
    assert (result.assign(frame) == result.groups).all()
    np.testing.assert_allclose(result.predict(frame), result.to_frame()["fitted"], atol=1e-9)
    paths = result.group_paths()
    assert (
        (paths["conf_low"] < paths["estimate"]) & (paths["estimate"] < paths["conf_high"])
    ).all()
    entropy = 1 + np.average(np.sum(chances * np.log(chances), 1), weights=weights) / np.log(2)
    assert result.adequacy()["entropy"][0] == pytest.approx(entropy)
    if family == "logit":
        rows = weights[frame["unit"]]

        def by_row(theta):
            index = theta[:2, None] * frame["x"].to_numpy() + theta[2:6:2, None]
            chance = scipy.special.expit(index + theta[3:6:2, None] * frame["time"].to_numpy())
            second = scipy.special.expit(theta[6] + theta[7] * frame["w"].to_numpy())
            return np.sum([1 - second, second] * chance * (1 - chance) * theta[:2, None], 0)

        effect = result.marginal_effects().iloc[-1]
        gradient = numdiff.approx_fprime(theta, lambda t: np.average(by_row(t), weights=rows))
        own = np.bincount(frame["unit"], rows * (by_row(theta) - effect["estimate"])) / rows.sum()
        error = np.sqrt(np.sum((own + influence @ gradient) ** 2) * N / (N - 1))
        assert effect["estimate"] == pytest.approx(np.average(by_row(theta), weights=rows))
        assert effect["std_error"] == pytest.approx(error, rel=2e-3)


@pytest.mark.slow
def test_serial_correlation_is_a_regression_on_the_past_and_no_reason_for_groups():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(300, 1)) + rng.normal(size=(300, 4)).cumsum(1)
    result = gpdm.GroupedMixture(y, None, range(1, 4)).fit()
    # Over four periods the model allows any covariance, as the multivariate normal does.
    normal = scipy.stats.multivariate_normal(y.mean(0), np.cov(y.T, bias=True))
    assert result.G == 1 and result.loglik == pytest.approx(normal.logpdf(y).sum(), abs=1e-6)
    with pytest.warns(GpdmWarning, match="edge"):
        assert gpdm.GroupedMixture(y, None, range(1, 4), serial_correlation=False).fit().G == 3


@pytest.mark.slow
def test_a_group_never_wins_by_a_variance_of_zero():
    y = np.random.default_rng(1).normal(size=(40, 4))
    y[:3] = 0.5
    model = gpdm.GroupedMixture(y, None, range(1, 3), trend=0, serial_correlation=False)
    chosen = model.fit()
    assert chosen.G == 1 and chosen.selection["collapsed"].tolist() == [False, True]
    assert chosen.selection["bic"].idxmin() == 1
    with pytest.warns(GpdmWarning, match="has collapsed"):
        assert any("3 units never change" in note for note in model.fit(G=2).notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "formula", "settings", "flexmix"),
    [
        ("real/wages.csv", "union ~ married", {"family": "logit"}, -1622.4377),
        ("real/wages.csv", "y ~ union + married", {"serial_correlation": False}, -2026.9077),
        ("studies/patents.csv", "y ~ research + spillover", {"family": "poisson"}, -15433.3801),
    ],
)
def test_no_seed_is_below_twenty_starts_of_flexmix(
    shared, optimised, file, formula, settings, flexmix
):
    frame = pd.read_csv(shared(file))
    model = gpdm.GroupedMixture.from_formula(formula, frame, INDEX, G=3, **settings)
    assert min(model.fit(random_state=seed).loglik for seed in range(3)) >= flexmix


@pytest.mark.slow
def test_the_pure_function_has_the_derivative_of_its_maximum(x64):
    frame = sample("normal").pivot(index="unit", columns="time")
    y, x = frame["y"].to_numpy(), frame["x"].to_numpy()[..., None]

    def fitted(weights):
        return estimators.grouped_mixture(gpdm.Panel(y, x, np.isfinite(y), weights), 2, trend=1)

    ones, step = np.ones(N), 1e-4 * (np.arange(N) == 7)
    fit, gradient = fitted(ones), jax.grad(lambda w: fitted(w).beta[1, 0])(ones)
    difference = (fitted(ones + step).beta - fitted(ones - step).beta)[1, 0] / 2e-4
    assert float(gradient[7]) == pytest.approx(float(difference), rel=0.02)
    panel = gpdm.Panel(y, x, np.isfinite(y))
    np.testing.assert_allclose(gradient, inference.influence(fit, panel)[:, 1, 0], atol=1e-7)
    errors = inference.covariance(fit, panel).std_errors.ravel()
    np.testing.assert_allclose(
        errors, gpdm.GroupedMixture(y, x, 2, trend=1).fit().tidy()["std_error"], 1e-4
    )
    assert inference.select_groups(estimators.grouped_mixture, panel, 3, criterion="bic").G == 2


@pytest.mark.slow
def test_a_mixture_refuses_what_it_cannot_fit_and_runs_from_the_command_line(tmp_path, capsys):
    frame = sample("logit")
    for formula, settings, message in [
        ("y ~ x | unit", {}, "no effects of 'unit'"),
        ("y ~ x", {"membership": "x"}, "changes within"),
        ("y ~ x + time", {"trend": 1}, "already hold 'time'"),
        ("x ~ w", {"family": "logit"}, "0 to 1"),
    ]:
        with pytest.raises(InputError, match=message):
            gpdm.GroupedMixture.from_formula(formula, frame, INDEX, G=2, **settings)
    frame.to_csv(path := tmp_path / "panel.csv", index=False)
    flags = [
        "--model",
        "grouped_mixture",
        "--family",
        "logit",
        "--groups",
        "1",
        "--trend",
        "1",
        "--json",
    ]
    assert main(["fit", str(path), "y ~ x", "--index", *INDEX, *flags]) == 0
    pooled = sm.Logit(frame["y"], sm.add_constant(frame[["x", "time"]])).fit(disp=0)
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(pooled.llf)
