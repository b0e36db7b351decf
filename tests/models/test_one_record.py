"""Statistics after a fit, against other packages' figures and against each other."""

import jax
import numpy as np
import pandas as pd
import pytest

import gpdm_jax as gpdm
from gpdm_jax import GpdmWarning, InputError
from gpdm_jax.inference import leverage
from gpdm_jax.models import Kind

CASTLE = gpdm.datasets.castle()
CASTLE["by_row"] = CASTLE["population"] * (
    1 + 0.05 * (CASTLE["year"] - 2000) * (CASTLE["poverty"] > 12)
)
INDEX = ("unit", "time")


def castle(formula, **settings):
    return gpdm.GroupedFixedEffects.from_formula(
        formula, CASTLE, ("state", "year"), G=1, **settings
    )


def kinds(result):
    return [caution.kind for caution in result.cautions]


# From coef_test(lm(...), "CR2") of clubSandwich 0.5.8.
@pytest.mark.parametrize(
    ("weights", "clusters", "errors", "dof"),
    [
        (None, "region", [101.2524253, 14.3039999], [2.23927087, 2.65192789]),
        (None, None, [54.5091806, 13.9549773], [36.7025254, 24.4046840]),
        ("population", "region", [85.8742410, 15.7332101], [2.08141277, 1.94910036]),
        ("population", None, [42.4240595, 11.6586966], [6.87017713, 4.31350420]),
        ("by_row", "region", [86.3759220, 16.6256649], [2.13351157, 1.82769521]),
        ("by_row", None, [41.5066082, 11.3859592], [6.58619843, 3.93453002]),
    ],
)
def test_cr2_is_that_of_clubsandwich(weights, clusters, errors, dof):
    model = castle("larceny ~ law + unemployment | state + year", weights=weights)
    result = model.fit(clusters=clusters)
    np.testing.assert_allclose(result.tidy()["std_error"], errors, rtol=1e-7)
    tests = [result.wald_test(term) for term in ("law", "unemployment")]
    np.testing.assert_allclose([test.df_denominator for test in tests], dof, rtol=1e-7)


def test_cr2_says_when_size_makes_it_approximate(monkeypatch):
    model = castle("larceny ~ law + unemployment | state + year")
    exact = model.fit()
    monkeypatch.setattr(leverage, "MOST_VALUES", 0)
    approximate = model.fit()
    assert Kind.ERRORS in kinds(approximate) and Kind.ERRORS not in kinds(exact)
    np.testing.assert_allclose(approximate.tidy()["std_error"], exact.tidy()["std_error"], 2e-3)


# From feols of fixest 0.14.2, with its default corrections.
@pytest.mark.parametrize(
    ("effects", "clusters", "errors"),
    [
        ("state + year", "year", [0.15800645640, 0.04765275904]),
        ("state + year", ["region", "year"], [0.16001068050, 0.03910623416]),
        ("state + year", None, [0.1324275650, 0.0458605347]),
        ("state + region^year", "region", [0.16043099309, 0.05306242722]),
        ("state + year + region^year", "region", [0.16191787374, 0.05355421184]),
        ("state + year + region^year", None, [0.12022968686, 0.03609240953]),
        ("year", "year", [0.26104250784, 0.02011008771]),
    ],
)
def test_clustered_and_driscoll_kraay_errors_count_effects_as_fixest_does(
    effects, clusters, errors
):
    model = castle(f"homicide ~ law + poverty | {effects}")
    how = {"clusters": clusters} if clusters else {"cov_type": "driscoll_kraay", "bandwidth": 2}
    result = model.fit(**{"cov_type": "clustered"} | how)
    np.testing.assert_allclose(result.tidy()["std_error"], errors, rtol=1e-8)


def test_a_negative_two_way_variance_gives_way_to_the_larger_one_way_variance():
    rng, negative = np.random.default_rng(0), 0
    f = pd.DataFrame({"unit": np.repeat(range(40), 10), "time": np.tile(range(10), 40)})
    f = f.assign(region=f["unit"] % 5, x=rng.normal(size=400))
    for _ in range(40):
        f["y"] = rng.normal(size=400)
        model = gpdm.GroupedFixedEffects.from_formula("y ~ x | unit + time", f, INDEX, G=1)
        result = model.fit(clusters=["region", "time"])
        x = f["x"] - sum(f.groupby(name)["x"].transform("mean") for name in INDEX) + f["x"].mean()
        moves = x * result.to_frame()["resid"] / (x @ x)
        ways = (["region"], ["time"], ["region", "time"])
        first, second, both = (np.sum(moves.groupby([f[n] for n in w]).sum() ** 2) for w in ways)
        fell_back = first + second < both
        variance = max(first, second) if fell_back else first + second - both
        expected = np.sqrt(variance * 5 / 4 * 399 / 398)
        assert result.tidy()["std_error"][0] == pytest.approx(expected)
        assert (Kind.ERRORS in kinds(result)) == fell_back
        negative += fell_back
    assert negative


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("y ~ income", {"weights": "population"}),
        ("y ~ 1 | income ~ population", {}),
        ("y ~ income", {"instruments": ["population"], "entity_effects": True}),
        ("y ~ income", {"entity_effects": True, "bias_correction": "jackknife"}),
        ("y ~ income", {"model": "su_shi_phillips", "instruments": ["lag(income, 2)"]}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*lack.*instrument")
def test_the_fitted_units_are_assigned_to_their_own_groups(shared, tmp_path, formula, settings):
    life = pd.read_csv(shared("real/life.csv"))
    life["population"] = np.exp(life["population"] / 4)
    model = gpdm.GroupedFixedEffects.from_formula(formula, life, INDEX, G=3, **settings)
    model.fit("clustered").save(tmp_path / "fit")
    result = gpdm.load(tmp_path / "fit")
    renamed = life.assign(unit=life["unit"] + " again")
    np.testing.assert_array_equal(result.assign(life), result.groups)
    again = result.assign(renamed)[result.groups.index + " again"]
    np.testing.assert_array_equal(again, result.groups)


def test_new_units_without_the_fits_weights_get_a_warning():
    f = gpdm.simulate.grouped_panel(40, 8, 2, 2).to_frame()
    weights = np.random.default_rng(0).lognormal(size=len(f))
    model = gpdm.GroupedFixedEffects.from_formula("y ~ x1 + x2", f, INDEX, G=2, weights=weights)
    result = model.fit("clustered")
    pd.testing.assert_series_equal(result.assign(f), result.groups)
    with pytest.warns(GpdmWarning, match="placed without weights"):
        result.assign(f.assign(unit=f["unit"] + 100))


@pytest.mark.parametrize("model", ["bonhomme_manresa", "su_shi_phillips"])
def test_one_common_path_has_one_error_which_its_bootstrap_confirms(model):
    f = gpdm.simulate.grouped_panel(60, 8, 2, 2, effects="unit", separation=3).to_frame()
    formula = "y ~ x1 + x2 | unit + time"
    result = gpdm.GroupedFixedEffects.from_formula(formula, f, INDEX, G=2, model=model).fit("cr2")
    analytical, drawn = (
        r.time_effects().pivot(index="time", columns="group", values="conf_high")
        - r.time_effects().pivot(index="time", columns="group", values="estimate")
        for r in (result, result.bootstrap(150, patience=0))
    )
    np.testing.assert_allclose(analytical[0], analytical[1])
    np.testing.assert_allclose(drawn[0], drawn[1])
    assert (
        not np.allclose(analytical, drawn) and (drawn / analytical).stack().between(0.8, 1.2).all()
    )


@pytest.mark.parametrize(
    "name",
    [
        n
        for n in gpdm.estimators.__all__
        if n not in ("bonhomme_manresa", "su_shi_phillips", "pagfl")
    ],
)
def test_a_pure_estimator_without_instruments_refuses_them(name):
    y, x = np.ones((12, 8), np.float32), np.ones((12, 8, 1), np.float32)
    sizes = () if name in ("unit_slopes", "mean_group", "two_step", "fuse_time", "bai") else (2,)
    more = {"temperature": 1.0} if name.startswith("soft") else {}
    if name == "grouped_loss":
        more = {"loss": lambda b, y, x: (y - x @ b) ** 2, "init": lambda key: np.ones(1, y.dtype)}
    with pytest.raises(InputError, match=f"{name} takes no instruments.*These do: bonhomme"):
        jax.eval_shape(
            lambda panel: getattr(gpdm.estimators, name)(panel, *sizes, **more),
            gpdm.Panel(y, x, instruments=x),
        )


def test_a_logit_with_separated_periods_has_one_bic():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 8, 1))
    y = (x[..., 0] + rng.logistic(size=(40, 8)) > 0) * 1.0
    y[:, 3] = 0
    with pytest.warns(GpdmWarning, match="Left out 40"):
        result = gpdm.GroupedFixedEffects(y, x, [1], family="logit").fit()
    # Eight time effects, of which one is infinite, and a slope.
    expected = -2 * result.loglik + 9 * np.log(320)
    assert result.IC["BIC"] == result.selection["bic"][0] == pytest.approx(expected)


@pytest.mark.parametrize("formula", ["y ~ x | shift", "y ~ 1 | x ~ z"])
def test_the_note_on_two_way_effects_comes_with_further_effects_and_instruments(formula):
    rng = np.random.default_rng(0)
    f = pd.DataFrame({"unit": np.repeat(range(40), 10), "time": np.tile(range(10), 40)})
    f = f.assign(z=rng.normal(size=400), shift=rng.integers(0, 3, 400))
    f["x"] = f["z"] + rng.normal(size=400) / 4
    f["y"] = f["x"] + 3 * rng.normal(size=40)[f["unit"]] + rng.normal(size=400)
    result = gpdm.GroupedFixedEffects.from_formula(formula, f, INDEX, G=2).fit("cr2")
    slope = result.two_way().tidy()["estimate"][0]
    assert f"(x {slope:.3g}) score better" in dict(result.cautions)[Kind.BENCHMARK]
