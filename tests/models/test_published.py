"""Bonhomme and Manresa (2015), supplement; and Su, Shi and Phillips (2016)."""

import numpy as np
import pandas as pd
import pytest

import gpdm_jax as gpdm

FORMULA, INDEX = "democracy ~ lag_democracy + lag_income", ("country", "year")
# At G = 12 and 13 these are below the published values, which are local minima.
SSR = [24.3008, 19.8469, 16.5987, 14.3187, 12.5933, 11.1317, 10.0589, 9.2514, 8.4260, 7.7491]
SSR += [7.2182, 6.7814, 6.3855, 5.9959, 5.6640]
pytestmark = [pytest.mark.usefixtures("optimised"), pytest.mark.slow]


def model(frame, G=4, **settings):
    settings = {"heterogeneous_beta": False} | settings
    return gpdm.GroupedFixedEffects.from_formula(FORMULA, frame, INDEX, G=G, **settings)


def test_four_groups_have_the_published_slopes_errors_and_sizes(democracy):
    result = model(democracy).fit("clustered")
    table = result.tidy()
    np.testing.assert_allclose(table["estimate"], [0.30164, 0.08230], atol=5e-6)
    np.testing.assert_allclose(table["std_error"], [0.05427, 0.00948], atol=5e-6)
    assert sorted(result.groups.value_counts()) == [13, 18, 26, 33]
    assert np.all(np.diff(result.params["alpha"].mean(1)) > 0)
    long_run = result.delta_method(lambda b: b[0, 1] / (1 - b[0, 0])).iloc[0]
    np.testing.assert_allclose(long_run[["estimate", "std_error"]], [0.11785, 0.01124], atol=5e-6)
    assert any("bootstrap" in note for note in result.notes)


@pytest.mark.parametrize(
    ("G", "published"), [(2, [0.0607, 0.0129]), (3, [0.0826, 0.0150]), (4, [0.1079, 0.0124])]
)
def test_fixed_t_errors_are_the_published_ones(democracy, G, published):
    errors = model(democracy, G).fit("fixed_t").tidy()["std_error"]
    np.testing.assert_allclose(errors, published, atol=2e-4)


def test_the_bootstrap_searches_afresh_and_so_finds_the_published_spread(democracy):
    result = model(democracy).fit("clustered").bootstrap(200)
    assert 0.115 < result.tidy()["std_error"][0] < 0.155
    assert result.membership.loc["Australia"].max() > 0.95 > result.membership.max(axis=1).min()


@pytest.mark.parametrize("G", [4, 12])
def test_nine_seeds_of_ten_reach_the_best_known_optimum(democracy, G):
    reached = [model(democracy, G, random_state=seed).fit("clustered").ssr for seed in range(10)]
    assert np.sum(np.array(reached) < SSR[G - 1] + 5e-5) >= 9


def test_their_criterion_picks_ten_groups_of_fifteen(democracy):
    result = model(democracy, range(1, 16), criterion="bonhomme_manresa").fit("clustered")
    assert result.G == 10 == result.groups.nunique()
    np.testing.assert_allclose(result.selection["ssr"], SSR, atol=5e-5)
    assert result.selection["bonhomme_manresa"].min() == pytest.approx(0.033981, abs=1e-6)
    np.testing.assert_allclose(result.tidy()["std_error"], [0.04853, 0.00799], atol=5e-6)


def test_group_slopes_reach_the_reference_values(democracy):
    result = model(democracy, heterogeneous_beta=True).fit("clustered")
    expected = [(0.0155, 0.1216), (0.2479, 0.0903), (0.3192, 0.0414), (0.6436, 0.0695)]
    np.testing.assert_allclose(result.params["beta"], expected, atol=5e-5)
    assert result.ssr == pytest.approx(13.5395, abs=5e-5)


def test_unit_effects_reach_the_published_values(democracy):
    with pytest.warns(gpdm.GpdmWarning, match="G=5 is at the edge"):
        result = model(democracy, range(1, 6), entity_effects=True, criterion="bic").fit(
            "clustered"
        )
    expected = [17.5166, 12.8586, 10.3997, 9.2208, 8.1740]
    np.testing.assert_allclose(result.selection["ssr"], expected, atol=5e-5)


def test_the_unbalanced_panel_reaches_the_reference_value(shared):
    result = model(gpdm.read_panel(shared("democracy_unbalanced.csv"))).fit("clustered")
    assert result.nobs == 945 and result.ssr <= 21.0995
    assert "424 of 1,369 rows were dropped" in str(result.summary())


@pytest.mark.parametrize("algorithm", ["restarts", "vns", "three_step"])
def test_a_named_search_ends_at_a_least_squares_fit_near_the_optimum(democracy, algorithm):
    result = model(democracy, 3, algorithm=algorithm).fit("clustered")
    cells = result.to_frame().join(democracy)
    dummies = pd.get_dummies(cells["group"] * 10_000 + cells["year"])
    design = np.column_stack([cells[["lag_democracy", "lag_income"]], dummies]).astype(float)
    assert result.ssr == pytest.approx(np.linalg.lstsq(design, cells["democracy"])[1][0])
    assert SSR[2] - 5e-5 < result.ssr < 1.01 * SSR[2]


def test_the_classifier_lasso_picks_two_groups_of_savers(shared):
    frame = pd.read_csv(shared("savings.csv")).set_index(["country", "period"])
    frame = frame.groupby("country").transform(lambda v: (v - v.mean()) / v.std(ddof=0))
    lasso = gpdm.GroupedFixedEffects.from_formula(
        "saving ~ lag_saving + inflation + interest + growth",
        frame,
        G=range(1, 6),
        model="su_shi_phillips",
        criterion="su_shi_phillips",
    )
    assert lasso.fit("clustered").G == 2
    result = lasso.fit("clustered", kappa=0.6286)
    assert result.groups.value_counts().sort_index().tolist() == [31, 25]
    expected = [[0.54876, -0.15280, -0.10534, 0.27859], [0.58359, 0.25556, 0.12555, 0.09319]]
    np.testing.assert_allclose(result.params["beta"], expected, atol=1e-4)
