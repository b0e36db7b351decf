"""Interactive effects, grouped loadings and the Mahalanobis estimator, through their classes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import gpdm_jax as gpdm
from gpdm_jax import GpdmWarning, InputError
from gpdm_jax.data.simulate import correlated_panel, grouped_loadings_panel

FORMULA, INDEX = "democracy ~ lag_democracy + lag_income", ("country", "year")
at_the_edge = pytest.mark.filterwarnings("ignore:.*edge of the range")


def loadings_model(frame, **settings):
    return gpdm.GroupedInteractiveFixedEffects.from_formula(
        FORMULA, frame, INDEX, model="grouped_loadings", G=4, R=range(1, 5), **settings
    )


@pytest.mark.slow
@at_the_edge
@pytest.mark.parametrize(
    ("heterogeneous", "reference"),
    [(False, [18.3297, 15.5832, 14.4122, 14.3187]), (True, [15.3925, 14.0243, 13.7383, 13.5395])],
)
@pytest.mark.usefixtures("optimised")
def test_grouped_loadings_reach_the_reference_values(democracy, heterogeneous, reference):
    model = loadings_model(democracy, heterogeneous_beta=heterogeneous)
    results = [model.fit("clustered", random_state=seed) for seed in range(10)]
    reached = [result.selection["ssr"] < np.add(reference, 5e-5) for result in results]
    assert np.sum(reached, 0).min() >= 9
    result = results[0]
    assert_allclose(np.sum((democracy["democracy"] - result.predict()) ** 2), result.ssr)
    assert np.linalg.matrix_rank(result.params["alpha"], 1e-8) == result.R


@pytest.mark.slow
@at_the_edge
def test_as_many_factors_as_groups_give_the_published_grouped_fixed_effects(democracy):
    model = loadings_model(democracy, heterogeneous_beta=False)
    result = model.fit("clustered", R=[4], criterion="aic")
    assert_allclose(result.tidy()["estimate"], [0.30164, 0.08230], atol=5e-6)
    assert_allclose(result.tidy()["std_error"], [0.05427, 0.00948], atol=5e-6)
    assert sorted(result.groups.value_counts()) == [13, 18, 26, 33]


@pytest.mark.slow
def test_groups_and_factors_are_chosen_together_in_a_panel_with_gaps():
    for seed in range(3):
        sample = grouped_loadings_panel(60, 8, R=2, seed=seed)
        y = np.where(np.random.default_rng(seed).random((60, 8)) < 0.1, np.nan, sample.y)
        result = gpdm.GroupedInteractiveFixedEffects(
            y, sample.x, range(1, 5), model="grouped_loadings", R=range(1, 4)
        ).fit("clustered")
        assert (result.G, result.R) == (3, 2)
        assert result.params["factors"].shape == (2, 8)
        assert adjusted_rand_score(result.groups, sample.groups) == 1
        assert result.selection["converged"].all()


def test_bai_finds_the_number_of_factors():
    rng = np.random.default_rng(0)
    common = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 30)) + rng.normal(size=(20, 1))
    x = rng.normal(size=(20, 30, 1)) + common[..., None]
    y = 2 * x[..., 0] + common + 0.3 * rng.normal(size=(20, 30))
    result = gpdm.InteractiveFixedEffects(y, x, range(5), entity_effects=True).fit()
    assert result.R == 2
    rest = y - result.params["beta"][0, 0] * x[..., 0]
    singular = np.linalg.svd(rest - rest.mean(1, keepdims=True), compute_uv=False)
    assert_allclose(result.ssr, np.sum(singular[2:] ** 2))
    assert_allclose(result.predict(), (y - result.resid).ravel())


@pytest.fixture
def mahalanobis():
    def model(y, x, **settings):
        settings = {"entity_effects": True, "own_metric": False} | settings
        return gpdm.GroupedFixedEffects(y, x, range(1, 5), model="mahalanobis", **settings)

    return model


@pytest.mark.slow
def test_the_papers_own_rounds_find_the_groups_and_their_number(mahalanobis):
    sample = correlated_panel(120, 10, seed=1)
    y = sample.y + 10 * np.random.default_rng(0).normal(size=(120, 1))
    result = mahalanobis(y, sample.x).fit()
    assert result.G == 3
    # The unit effects take the groups' levels with them, so a few units are in doubt.
    assert adjusted_rand_score(result.groups, sample.groups) > 0.9
    slope = result.tidy().iloc[0]
    assert abs(slope["estimate"] - 1) < 3 * slope["std_error"]
    # A new unit needs neither all periods nor a known level.
    assert (result.assign(y + 5, sample.x) == result.groups).all()
    y[::2, 3] = np.nan
    assert adjusted_rand_score(result.assign(y, sample.x), sample.groups) > 0.9


@pytest.mark.filterwarnings("ignore:The rounds", "ignore:.*edge of the range")
def test_a_lagged_outcome_draws_a_warning(mahalanobis):
    y = correlated_panel(120, 11).y
    with pytest.warns(GpdmWarning, match="lagged outcome"):
        mahalanobis(y[:, 1:], y[:, :-1, None]).fit()


def test_bad_settings_and_data_are_refused_before_any_fit(mahalanobis):
    sample = correlated_panel(9, 10)
    y, x = sample.y, sample.x
    gaps = np.where(np.eye(9, 10) > 0, np.nan, y)
    for build, message in [
        (lambda: mahalanobis(gaps, x), "9 units have gaps"),
        (lambda: mahalanobis(y, x, shrinkage=0), "too few for a 10 × 10"),
        (lambda: mahalanobis(y, x, shrinkage=2), "from 0 to 1"),
        (lambda: gpdm.InteractiveFixedEffects(y, x, 10), "needs 11 periods"),
        (lambda: gpdm.InteractiveFixedEffects(y, x, bias_lags=2), "goes with"),
        (lambda: gpdm.Model(y, x, model="grouped_loadings", G=2, R=3), "R=3 is too many"),
    ]:
        with pytest.raises(InputError, match=message):
            build()
