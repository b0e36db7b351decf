"""`PAGFL` and `FuseTime` against the R package's results and against regressions on dummies."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import gpdm_jax as gpdm
from gpdm_jax.exceptions import InputError

INDEX = ("unit", "time")
R_SLOPES = [[-5.050145, -1.023013], [-0.988471, 1.541261], [0.224792, 1.542186]]
R_JACKKNIFE = [[-5.046579, -1.028873], [-0.988763, 1.539363], [0.226450, 1.544774]]
R_GMM = [[-0.207757, -0.895188], [0.596029, 1.701697], [0.788679, 0.452719]]


@pytest.fixture
def read(shared):
    return lambda name: pd.read_csv(shared(f"pagfl/{name}.csv"))


def by_first_appearance(groups):
    return (pd.factorize(np.asarray(groups))[0] + 1).tolist()


def assert_as_in_r(result, groups, criterion, msr):
    assert result.converged
    assert by_first_appearance(result.groups) == by_first_appearance(groups)
    assert result.params["criterion"] == pytest.approx(criterion, abs=1e-6)
    assert result.params["msr"] == pytest.approx(msr, abs=1e-6)


def true_groups(frame):
    return frame.groupby("unit")["true_group"].first()


@pytest.mark.parametrize(
    ("name", "settings", "criterion", "msr", "slopes"),
    [
        ("pls", {"lam": 5}, 1.0451923, 0.9837986, R_SLOPES),
        ("pls", {"groups": "true_group"}, 1.0451923, 0.9837986, R_SLOPES),
        ("pls", {"lam": 5, "bias_correction": "jackknife"}, 1.0452126, 0.9838188, R_JACKKNIFE),
        ("pgmm", {"lam": 2, "instruments": ["z1", "z2", "z3"]}, 2.0252551, 1.9638613, R_GMM),
    ],
)
def test_pagfl_reproduces_r(read, name, settings, criterion, msr, slopes):
    frame = read(name)
    result = gpdm.PAGFL.from_formula("y ~ a + b", frame, INDEX, **settings).fit("clustered")
    assert_as_in_r(result, true_groups(frame), criterion, msr)
    np.testing.assert_allclose(result.params["beta"], slopes, atol=1e-6)
    assert ("jackknife" in str(result.summary())) == ("bias_correction" in settings)


def test_fuse_time_reproduces_r(read):
    frame = read("time_varying")
    result = gpdm.FuseTime.from_formula("y ~ 1 + a", frame, INDEX, lam=15).fit("clustered")
    assert_as_in_r(result, true_groups(frame), 0.3139910, 1.0532284)
    table = result.tidy()
    rows = table[(table["group"] == result.groups[1]) & table["time"].isin([1, 50, 100])]
    expected = [-1.681370, 0.013344, 0.962311, 0.636785, 1.581759, 3.116117]
    np.testing.assert_allclose(rows["estimate"], expected, atol=1e-6)


def test_fuse_time_with_a_constant_slope_reproduces_r(read):
    frame = read("time_varying")
    model = gpdm.FuseTime.from_formula("y ~ 1 + a", frame, INDEX, lam=20, const_coef="a")
    with pytest.warns(gpdm.GpdmWarning, match="no standard errors"):  # One unit is on its own.
        result = model.fit("clustered")
    assert_as_in_r(result, [1, 1, 2, 1, 1, 2, 2, 1, 3, 1], 0.9434161, 2.1381147)
    rows = result.tidy().query("term == 'a'")
    assert rows["time"].isna().all()
    np.testing.assert_allclose(rows["estimate"], [0.946612, 1.052704, 1.843276], atol=1e-6)


def test_the_grid_from_the_data_finds_the_groups_in_any_units(read):
    frame = read("pls")
    for scale in (1, 1e-6, 1e6):
        scaled = frame.assign(y=scale * frame["y"])
        result = gpdm.PAGFL.from_formula("y ~ a + b", scaled, INDEX).fit("clustered")
        table = result.selection
        assert table["G"].iloc[[0, -1]].tolist() == [20, 1]
        assert table["criterion"][table["chosen"]].item() == pytest.approx(table["criterion"].min())
        np.testing.assert_allclose(result.params["beta"] / scale, R_SLOPES, atol=1e-6)


@pytest.mark.slow
def test_bootstrap_errors_of_clear_groups_are_those_of_known_groups():
    sample = gpdm.simulate.slope_panel(40, 30, G=2, K=1, beta=[[0], [2]])
    result = gpdm.PAGFL(sample.y, sample.x).fit()
    resampled = result.bootstrap(200)
    assert resampled.n_failed == 0
    np.testing.assert_array_equal(resampled.membership, np.eye(2)[sample.groups])
    # 200 draws give a standard error to 5%, and the clustered one has a factor of 1.03.
    np.testing.assert_allclose(resampled.tidy()["std_error"], result.tidy()["std_error"], rtol=0.2)


def test_units_that_enter_late_still_find_their_groups():
    sample = gpdm.simulate.time_varying_panel(30, 60, seed=5)
    late = np.arange(60) < np.random.default_rng(0).integers(0, 20, (30, 1))
    result = gpdm.FuseTime(np.where(late, np.nan, sample.y), sample.x).fit()
    assert by_first_appearance(result.groups) == by_first_appearance(sample.groups)


@pytest.mark.parametrize(("T", "d"), [(5, 1), (10, 2)])
def test_default_splines_shrink_to_a_short_panel_and_say_so(T, d):
    sample = gpdm.simulate.slope_panel(40, T, G=2, K=1, beta=[[0], [8]])
    with pytest.warns(gpdm.GpdmWarning, match=f"has {T} periods.*lowered to d={d} and M=0"):
        result = gpdm.FuseTime(sample.y, sample.x, rho=0.2).fit("clustered")
    assert "lowered to" in str(result.summary())
    powers = np.vander(np.linspace(0, 1, T), d + 1)
    for g in range(result.G):
        own = np.asarray(result.groups) == g
        design = np.dstack([sample.x[own] * powers, np.tile(powers[:, :-1], (own.sum(), 1, 1))])
        design = (design - design.mean(1, keepdims=True)).reshape(-1, 2 * d + 1)
        polynomial = np.linalg.lstsq(design, sample.y[own].ravel())[0][: d + 1]
        np.testing.assert_allclose(result.params["paths"][g, :, 1], powers @ polynomial, atol=1e-8)


def test_gmm_on_known_groups_is_the_sandwich_on_differences_that_cross_no_gap():
    frame = gpdm.simulate.slope_panel(12, 20, G=2, Q=3).to_frame()
    frame = frame[frame["time"] != 8].sample(frac=0.9, random_state=0)
    z, groups = ["z1", "z2", "z3"], true_groups(frame).to_dict()
    result = gpdm.PAGFL.from_formula("y ~ x1 + x2", frame, INDEX, instruments=z, groups=groups).fit(
        "clustered"
    )
    pairs = frame.merge(frame.assign(time=frame["time"] + 1), on=list(INDEX), suffixes=("", "_"))
    for g, rows in pairs.groupby(pairs["unit"].map(result.groups)):
        change = rows[["y", "x1", "x2"]].to_numpy() - rows[["y_", "x1_", "x2_"]].to_numpy()
        mixed = rows[z].to_numpy() @ np.linalg.pinv(rows[z].to_numpy().T @ change[:, 1:]).T
        beta = mixed.T @ change[:, 0]
        scores = pd.DataFrame(mixed * (change @ [1, *-beta])[:, None]).groupby(rows["unit"].values)
        C, n = len(scores), frame["unit"].isin(rows["unit"]).sum()
        errors = np.sqrt((scores.sum() ** 2).sum() * C / (C - 1) * (n - 1) / (n - 2))
        table = result.tidy().query(f"group == {g}")
        np.testing.assert_allclose(table["estimate"], beta)
        np.testing.assert_allclose(table["std_error"], errors)


def test_paths_of_known_groups_are_least_squares_on_dummies_over_their_own_spans():
    frame = gpdm.simulate.time_varying_panel(12, 30, G=2).to_frame()
    frame = frame[~frame["time"].between(20, 22) & ((frame.true_group == 0) | (frame.time > 12))]
    model = gpdm.FuseTime.from_formula("y ~ 1 + x1", frame, INDEX, groups="true_group", M=2)
    result, edges = model.fit("robust"), np.pad(np.linspace(1, 30, 4), 3, "edge")
    for g, rows in frame.groupby(frame["unit"].map(result.groups)):
        splines = BSpline.design_matrix(rows["time"].astype(float), edges, 3).toarray()
        dummies = pd.get_dummies(rows["unit"]).to_numpy(float)
        design = np.hstack([splines, splines * rows[["x1"]].to_numpy(), dummies])
        inverse, span = np.linalg.pinv(design, 1e-10), np.unique(rows["time"])
        resid = rows["y"] - design @ inverse @ rows["y"]
        np.testing.assert_allclose(result.to_frame()["resid"][rows.index], resid, atol=1e-8)
        np.testing.assert_allclose(result.predict(rows), rows["y"] - resid, atol=1e-8)

        at = BSpline.design_matrix(span.astype(float), edges, 3).toarray()
        maps = np.vstack([(at - at.mean(0)) @ inverse[:6], at @ inverse[6:12]])
        factor = len(rows) / (len(rows) - np.linalg.matrix_rank(design))
        table = result.tidy().query(f"group == {g}")
        assert table["time"].tolist() == 2 * span.tolist()
        np.testing.assert_allclose(table["estimate"], maps @ rows["y"], atol=1e-7)
        np.testing.assert_allclose(table["std_error"] ** 2, factor * maps**2 @ resid**2, rtol=1e-6)
        assert np.isnan(result.params["paths"][g]).any(1).sum() == 27 - len(span)


@pytest.mark.parametrize(
    ("model", "formula", "settings", "message"),
    [
        ("PAGFL", "y ~ x1 + x2", {"instruments": ["z1"]}, "fewer instruments"),
        ("PAGFL", "y ~ x1 + x2", {"instruments": ["z1", "I(2 * z1)"]}, "instruments.*collinear"),
        ("PAGFL", "y ~ x1 + x2", {"instruments": ["z1", "true_group"]}, "'true_group'.*absorb"),
        ("PAGFL", "y ~ x1", {"lam": [1, -1]}, "lam must be"),
        ("PAGFL", "y ~ x1", {"lam": []}, "empty"),
        ("PAGFL", "y ~ x1", {"groups": "time"}, "changes within"),
        ("PAGFL", "y ~ x1", {"groups": "true_group", "lam": 1}, "nothing is penalised"),
        ("PAGFL", "y ~ x1", {"varrho": 0}, "varrho"),
        ("PAGFL", "y ~ x1 + x2 + z1 + z2", {}, "6 periods.*too short: '0'"),
        ("PAGFL", "y ~ 1", {}, "regressor"),
        ("FuseTime", "y ~ 1 + x1", {"M": 1}, "11 periods.*too short: '0'"),
        ("FuseTime", "y ~ 1 + x1 + x2", {}, "7 periods.*too short: '0'"),
        ("FuseTime", "y ~ x1", {"const_coef": "x1"}, "Nothing varies"),
        ("FuseTime", "y ~ 1 + x1", {"const_coef": ["x2"]}, "const_coef"),
        ("FuseTime", "y ~ x1", {"M": 30}, "Lower d or M"),
        ("FuseTime", "y ~ x1", {"instruments": ["z1"]}, "no instruments"),
    ],
)
def test_bad_input_is_refused_with_its_cause(model, formula, settings, message):
    frame = gpdm.simulate.slope_panel(9, 20, Q=2).to_frame().iloc[15:]
    with pytest.raises(InputError, match=message):
        getattr(gpdm, model).from_formula(formula, frame, INDEX, **settings)
