"""Partly common slopes, any effects, row weights, clusters and instruments, against dummies."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.api as sm
from linearmodels import IV2SLS, PanelOLS

import gpdm_jax as gpdm
from gpdm_jax import InputError

INDEX = ("unit", "time")
CLASSES = {"pagfl": gpdm.PAGFL, "su_shi_phillips": gpdm.GroupedFixedEffects}


def panel(N=30, T=8, missing=0.1, seed=0, gap=2.0):
    """Two groups that differ in the slope of a, which is endogenous and has two instruments."""
    rng = np.random.default_rng(seed)
    f = pd.DataFrame(itertools.product(range(N), range(T)), columns=INDEX)
    z1, z2, noise, b, shock = rng.normal(size=(5, N * T))
    f = f.assign(kind=f["unit"] % 2, sector=f["unit"] // 2 % 3, shift=rng.integers(0, 3, N * T))
    f = f.assign(a=z1 + z2 + noise + f["time"] / 4, b=b + f["time"] / 3, z1=z1, z2=z2)
    effects = rng.normal(size=N)[f["unit"]] + rng.normal(size=T)[f["time"]] + f["shift"]
    y = (1 + gap * f["kind"]) * f["a"] - f["b"] + effects + (noise + shock) / 2
    f = f.assign(y=y, w=rng.uniform(0.2, 3, N * T), state=f["unit"] // 3)
    return f[rng.random(N * T) >= missing]


def dummies(f, *names):
    return pd.get_dummies(f[list(names)].astype(str).agg("-".join, axis=1)).to_numpy(float)


def by_kind(f, *names):
    return np.hstack([f[list(names)].to_numpy() * (f[["kind"]] == g).to_numpy() for g in (0, 1)])


def design(f, own=("a", "b"), unit=False, time="group", absorbed=()):
    """The slopes' columns in the order of tidy(), and the effects'."""
    shared = [name for name in ("a", "b") if name not in own]
    effects = [dummies(f, "unit" if unit else "kind")]
    effects += [dummies(f, "kind", "time") if time == "group" else dummies(f, "time")] * bool(time)
    effects += [dummies(f, *name.split("^")) for name in absorbed]
    return np.hstack([by_kind(f, *own), f[shared]]), np.hstack(effects)


def regression(f, weighted=False, instrumented=False, **parts):
    """The slopes and the sum of squares; with instruments, also that on the first stage's fit."""
    x, effects = design(f, **parts)
    root = np.sqrt(f[["w"]].to_numpy() / f["w"].mean()) if weighted else np.ones((len(f), 1))
    x, y = np.hstack([x, effects]) * root, f["y"].to_numpy() * root[:, 0]
    used, own = x, parts.get("own", ("a", "b"))
    if instrumented:
        excluded = by_kind(f, "z1", "z2") if "a" in own else f[["z1", "z2"]]
        z = np.hstack([excluded, by_kind(f, "b") if "b" in own else f[["b"]], effects]) * root
        used = z @ np.linalg.lstsq(z, x, rcond=1e-10)[0]
    solution = np.linalg.lstsq(used, y, rcond=1e-10)[0]
    return solution[: x.shape[1] - effects.shape[1]], np.sum((y - x @ solution) ** 2)


def model(f, name="bonhomme_manresa", weighted=False, instrumented=False, **parts):
    own, absorbed = parts.pop("own", ("a", "b")), parts.pop("absorbed", ())
    formula = "y ~ a + b" + f" | {' + '.join(absorbed)}" * bool(absorbed)
    settings = {"heterogeneous_beta": list(own), "time_effects": parts.pop("time", "group")}
    settings |= {"weights": "w"} if weighted else {}
    settings |= {"instruments": ["z1", "z2", "b"]} if instrumented else {}
    if (unit := parts.pop("unit", False)) and name == "bonhomme_manresa":
        settings["entity_effects"] = unit
    return gpdm.Model.from_formula(formula, f, INDEX, model=name, **settings | parts)


def drawn(seed):
    """A combination of the parts, and a model that takes it."""
    rng, name = np.random.default_rng(seed), [*["bonhomme_manresa"] * 3, *CLASSES][seed % 5]
    return name, {
        "own": [("a",), ("a", "b"), ()][rng.integers(2 + (name not in CLASSES))],
        "unit": name in CLASSES or bool(rng.integers(2)),
        "time": [True, False, "group"][rng.integers(2 + (name != "pagfl"))],
        "absorbed": [(), ("shift",), ("sector^time", "shift")][seed % 3],
        "weighted": bool(rng.integers(2)),
        "instrumented": name not in CLASSES and seed % 2 == 0,
    }


@pytest.mark.parametrize("seed", range(9))
def test_known_groups_give_weighted_least_squares_or_2sls_on_dummies(seed, tmp_path):
    f, (name, parts) = panel(), drawn(seed)
    result = model(f, name, groups="kind", **parts).fit("clustered")
    slopes, ssr = regression(f, **parts)
    labels = np.array([*result.group_labels, 2])[result.tidy()["group"].fillna(2).to_numpy(int)]
    order = np.argsort(labels, kind="stable")
    np.testing.assert_allclose(result.tidy()["estimate"][order], slopes, rtol=1e-8)
    assert result.ssr == pytest.approx(ssr, rel=1e-8)
    result.save(tmp_path / "fit")
    fitted = result.to_frame()["fitted"]
    np.testing.assert_allclose(gpdm.load(tmp_path / "fit").predict(f), fitted, atol=1e-7)


@pytest.mark.parametrize(
    "parts",
    [
        {"own": ("a",), "time": True, "unit": True, "weighted": True},
        {"own": ("b",), "time": False},
        {"own": ("a",), "absorbed": ("shift",)},
    ],
)
def test_a_tiny_panel_matches_enumeration(parts):
    f = panel(N=7, gap=0.3)
    labellings = list(itertools.product((0, 1), repeat=6))[1:]
    each = (f.assign(kind=np.array([0, *labels])[f["unit"]]) for labels in labellings)
    least = min(regression(part, **parts)[1] for part in each)
    assert model(f, G=2, **parts).fit("robust").ssr == pytest.approx(least, 1e-8)


def test_a_model_without_time_effects_has_errors_for_its_intercepts():
    result = model(panel(), groups="kind", time=False).fit().bootstrap(20)
    errors = result.params_standard_errors["alpha"]
    assert errors.shape == result.params["alpha"].shape == (2, 1) and (errors > 0).all()


@pytest.mark.slow
def test_instruments_recover_the_groups_and_their_slopes_where_least_squares_is_biased():
    f = panel(N=40, T=50, missing=0)
    kind = gpdm.GroupedFixedEffects
    result = kind.from_formula("y ~ b | unit + time + shift | a ~ z1 + z2", f, INDEX, G=2).fit(
        "cr2"
    )
    table = result.tidy().query("term == 'a'").sort_values("estimate")
    assert result.crosstab("kind").max().sum() == 40
    assert (np.abs(table["estimate"] - [1, 3]) < 3 * table["std_error"]).all()
    biased = regression(f, unit=True, time=True, absorbed=("shift",))[0][[0, 2]]
    assert (biased - [1, 3] > 4 * table["std_error"]).all()
    assert (result.first_stage()["F"] > 100).all() and (result.assign(f) == result.groups).all()


def test_2sls_errors_and_tests_are_those_of_linearmodels():
    f = panel()
    parts = {"own": (), "time": True}
    result = model(f, groups="kind", instrumented=True, **parts).fit("clustered")
    effects = design(f, **parts)[1][:, 1:]
    exog = np.c_[f["b"], effects]
    peer = IV2SLS(f["y"], exog, f["a"], f[["z1", "z2"]]).fit(
        cov_type="clustered", clusters=f["unit"]
    )
    n, p = len(f), exog.shape[1] + 1
    expected = peer.std_errors.to_numpy()[[-1, 0]] * np.sqrt(n / (n - p))
    np.testing.assert_allclose(result.tidy()["std_error"], expected, rtol=1e-7)
    wald = peer.first_stage.diagnostics["f.stat"].iloc[0]
    assert result.first_stage()["F"][0] == pytest.approx(wald / 2 * 29 / 30)

    z, x = np.c_[exog, f[["z1", "z2"]]], np.c_[exog, f["a"]]
    scores = pd.DataFrame(z * peer.resids.to_numpy()[:, None]).groupby(f["unit"].to_numpy()).sum()
    root = np.linalg.cholesky(np.linalg.inv(scores.T @ scores)).T
    J = np.linalg.lstsq(root @ z.T @ x, root @ z.T @ f["y"])[1][0]
    assert result.test_overidentification() == pytest.approx((J, 1, scipy.stats.chi2.sf(J, 1)))


def test_two_way_and_driscoll_kraay_errors_are_those_of_linearmodels():
    f = panel()
    ours = model(f, groups="kind", own=("a",), time=True, unit=True, weighted=True)
    indexed = f.set_index(list(INDEX), drop=False)
    x = pd.DataFrame(design(f, own=("a",))[0], indexed.index)
    peer = PanelOLS(indexed["y"], x, entity_effects=True, time_effects=True, weights=indexed["w"])
    plain = {"debiased": False, "auto_df": False, "count_effects": False}
    two = peer.fit(cov_type="clustered", clusters=indexed[["state", "time"]], **plain)
    kernel = peer.fit(cov_type="kernel", bandwidth=2, **plain)
    # Eight periods are the fewest clusters. Beside three slopes and an intercept, the
    # kernel pays for 29 unit and 7 time effects, which the two ways hold.
    for found, expected, p in (
        (ours.fit(clusters=["state", "time"]), two, 4),
        (ours.fit("driscoll_kraay", bandwidth=2), kernel, 40),
    ):
        factor = np.sqrt(8 / 7 * (len(f) - 1) / (len(f) - p))
        np.testing.assert_allclose(found.tidy()["std_error"], expected.std_errors * factor, 1e-7)


@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.parametrize("instrumented", [False, True])
@pytest.mark.slow
def test_the_lassos_find_groups_beside_time_effects(name, instrumented):
    f = panel(N=20, T=30, missing=0.03, gap=3)
    f["y"] += 3 * np.sin(f["time"]) - f["shift"]
    settings = {"G": 2} if name == "su_shi_phillips" else {"lam": [0.3, 1, 3]}
    result = model(f, name, own=("a",), time=True, instrumented=instrumented, **settings).fit("cr2")
    assert result.G == 2 and result.crosstab("kind").max().sum() == 20
    table = result.tidy()
    if instrumented:
        assert (np.abs(table["estimate"] - [1, 4, -1]) < 3 * table["std_error"]).all()
    else:
        expected = regression(f, own=("a",), unit=True, time=True)[0]
        np.testing.assert_allclose(table["estimate"], expected, rtol=1e-8)


@pytest.mark.parametrize("name", ["ando_bai", "su_ju", "grouped_loadings", "bai"])
@pytest.mark.slow
def test_weighted_factor_models_meet_their_first_order_conditions(name):
    f = panel()
    settings = {"groups": "kind", "heterogeneous_beta": ["a"]}
    settings = {"time_effects": True, "entity_effects": True} if name == "bai" else settings
    result = gpdm.Model.from_formula(
        "y ~ a + b", f, INDEX, model=name, weights="w", **settings
    ).fit()
    rows, fit = result.to_frame(), result.pure_fit
    np.testing.assert_allclose(result.predict(), rows["fitted"], atol=1e-7)
    g, i, t = rows["group"].to_numpy(), f["unit"].to_numpy(), f["time"].to_numpy()
    factor = (fit.factors[g, t] if name == "ando_bai" else fit.factors[t])[:, 0]
    owner = g if name == "grouped_loadings" else i
    score = (f["w"] * rows["resid"]).to_numpy()
    for values, cells in (
        (f["a"], g),
        (f["b"], 0 * g),
        (factor, owner),
        (fit.loadings[owner, 0], t + 8 * g * (name == "ando_bai")),
    ):
        np.testing.assert_allclose(np.bincount(cells, score * values), 0, atol=1e-4)
    assert len(result.tidy()) == 2 + (name != "bai")


def test_the_bootstrap_and_the_choice_of_G_take_every_part():
    f = panel()
    parts = {"own": ("a",), "unit": True, "time": True, "absorbed": ("shift",), "weighted": True}
    result = model(f, G=range(1, 4), starts=4, **parts).fit()
    assert result.G == 2 and "time, unit, shift" in str(result.summary())
    ratios = result.bootstrap(40, patience=0).tidy()["std_error"] / result.tidy()["std_error"]
    assert ratios.between(0.6, 1.6).all()
    with pytest.warns(gpdm.GpdmWarning, match="1 are on a level"):
        assert result.predict(f[:2].assign(shift=[0, 9])).isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ a | shift", {"model": "ando_bai"}, "factors take the place.*bonhomme_manresa"),
        ("y ~ a", {"model": "mahalanobis", "weights": "w"}, "whole paths.*bonhomme_manresa"),
        ("y ~ a + b", {"model": "mahalanobis", "heterogeneous_beta": ["a"]}, "only some"),
        ("y ~ a", {"model": "su_ju", "time_effects": True}, "These have: .*su_shi_phillips"),
        ("y ~ a", {"model": "su_shi_phillips", "heterogeneous_beta": False}, "by their slopes"),
        ("y ~ a + shift", {"heterogeneous_beta": ["shfit"]}, "Did you mean 'shift'"),
        ("y ~ a", {"time_effects": "common"}, '"group"'),
        ("y ~ a | unit", {"time_effects": True, "heterogeneous_beta": False}, "Nothing differs"),
    ],
)
def test_a_part_that_cannot_be_taken_is_refused_with_its_reason(formula, settings, message):
    settings = {"model": "bonhomme_manresa", "G": 2} | settings
    with pytest.raises(InputError, match=message):
        gpdm.Model.from_formula(formula, panel(missing=0), INDEX, **settings)


def test_coarser_clusters_give_common_slopes_the_factor_of_statsmodels(shared):
    f = pd.read_csv(shared("cases/panel.csv"))
    ours = gpdm.GroupedFixedEffects.from_formula(
        "y ~ x + z", f, ("firm", "year"), G=1, heterogeneous_beta=False
    ).fit("clustered", clusters="state")
    peer = sm.OLS(f["y"], np.c_[f[["x", "z"]], dummies(f, "year")])
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(f["state"])[0]})
    np.testing.assert_allclose(ours.tidy()["std_error"], peer.bse[:2])


@pytest.mark.usefixtures("optimised")
def test_income_alone_by_group_gives_table_s_xvi_for_every_seed(democracy):
    ours = gpdm.GroupedFixedEffects.from_formula(
        "democracy ~ lag_democracy + lag_income",
        democracy,
        ("country", "year"),
        G=4,
        heterogeneous_beta=["lag_income"],
    )
    for seed in range(10):
        assert ours.fit("clustered", random_state=seed).ssr == pytest.approx(14.178556, abs=1e-6)
    expected = [0.04706, 0.08228, 0.08713, 0.10296, 0.28823]
    np.testing.assert_allclose(ours.tidy()["estimate"], expected, atol=6e-6)


def test_statas_groups_give_statas_slopes(shared):
    f = pd.read_csv(shared("democracy_growth.csv"))
    result = gpdm.GroupedFixedEffects.from_formula(
        "lnPGDP ~ Democracy + ly1",
        f,
        ("country", "year"),
        model="su_shi_phillips",
        time_effects="group",
        groups="stata_group",
        bias_correction="jackknife",
    ).fit()
    expected = [-0.935589, 0.979327, 2.151397, 1.032752]
    np.testing.assert_allclose(result.tidy()["estimate"], expected, atol=1e-6)


def test_gradients_pass_through_absorbed_effects_and_row_weights(x64, quick_compiler):
    rng = np.random.default_rng(0)
    values, direction = rng.normal(size=(2, 10, 6, 4))
    codes, groups = rng.integers(0, 4, (10, 6, 1)), np.arange(10) % 2

    @jax.jit
    @jax.value_and_grad
    def value(step):
        moved = values + step * direction
        data = gpdm.Panel(moved[..., 0], moved[..., 1:3], weights=1 + moved[..., 3] ** 2)
        parts = {"heterogeneous_beta": (0,), "time_effects": True, "absorbed": codes}
        fit = gpdm.estimators.bonhomme_manresa(data, 2, groups=groups, **parts)
        return (fit.beta**2).sum() + (fit.resid**3).sum() + fit.alpha[0, 1] - fit.alpha[0, 0]

    np.testing.assert_allclose(value(0.0)[1], (value(1e-5)[0] - value(-1e-5)[0]) / 2e-5, 1e-6)
