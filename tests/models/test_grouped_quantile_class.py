"""GroupedQuantile as a user meets it: Munnell's figures, selection, prediction and bad input."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpdm_jax as gpdm
from gpdm_jax.core.fit import relabel
from gpdm_jax.inference.matching import matched
from gpdm_jax.runtime.compiled import run
from tests.estimators.quantile_cases import SLOPE_GROUPS, N, T, simulated

PRODUCTION = (
    "log(gsp) ~ log(public_capital) + log(private_capital) + log(employment) + unemployment"
)
INTERCEPT_GROUPS = np.arange(N) % 3
pytestmark = pytest.mark.filterwarnings("ignore:The predicted quantiles cross")


@pytest.fixture(scope="module")
def munnell():
    frame = gpdm.datasets.munnell()
    return gpdm.GroupedQuantile.from_formula(PRODUCTION, frame, ("state", "year"), G=1, H=6)


@pytest.fixture(scope="module")
def frame():
    panel, (unit, time) = simulated(noise=0.3), np.divmod(np.arange(N * T), T)
    columns = {"unit": unit, "time": time, "y": panel.y.ravel()}
    columns |= {"a": panel.x[..., 0].ravel(), "b": panel.x[..., 1].ravel()}
    sector = np.array(["low", "high"])[SLOPE_GROUPS[unit]]
    return pd.DataFrame(columns | {"sector": sector, "tier": INTERCEPT_GROUPS[unit]}).dropna()


def model(frame, formula="y ~ a + b", **settings):
    settings = {"quantiles": [0.75, 0.25]} | settings
    return gpdm.GroupedQuantile.from_formula(formula, frame, ("unit", "time"), **settings)


@pytest.fixture(scope="module")
def chosen(frame):
    return model(frame, G=[1, 2, 3], H=[2, 3, 4], kappa=0.1).fit("clustered")


def test_munnell_without_groups_is_quantreg(munnell):
    result = munnell.fit(H=1)
    assert_allclose(result.objective, 0.2284711, atol=5e-8)
    assert_allclose(result.pure_fit.loss[4], 0.0329029, atol=5e-8)
    median = result.tidy().query("quantile == 0.5")["estimate"]
    assert_allclose(median, [0.1677, 0.2572, 0.6344, -0.0049], atol=5e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_munnell_with_six_intercepts_beats_the_papers_search_for_nine_seeds_of_ten(munnell):
    assert (
        sum(munnell.fit("clustered", random_state=seed).objective <= 0.093750 for seed in range(10))
        >= 9
    )


def test_the_selectors_stand_side_by_side_and_find_the_true_groups(chosen):
    table = chosen.selection.set_index(["G", "H"])
    assert (chosen.G, chosen.H) == (2, 3) == table["composite"].idxmin()
    assert table.loc[(2, 3), "chosen_by"].startswith("composite, max, weighted")
    assert table["quantile_votes"].sum() == 2
    assert_array_equal(chosen.groups, SLOPE_GROUPS)
    assert_array_equal(chosen.intercept_groups, INTERCEPT_GROUPS)


def test_the_lm_test_runs_without_the_median_among_the_quantiles(frame):
    with pytest.warns(gpdm.GpdmWarning, match="H=2 is at the edge"):
        result = model(frame, G=[1, 2, 3], H=[2, 3, 4], criterion="lm").fit("clustered")
    table = result.selection.set_index(["G", "H"])
    assert table.loc[(1, 3), "lm_p_value"] < 0.05 < table.loc[(2, 3), "lm_p_value"]
    assert table.loc[(result.G, result.H), "chosen_by"] == "lm"


def test_tidy_names_each_slope_by_group_term_and_rising_quantile(chosen):
    table = chosen.tidy().set_index(["group", "term", "quantile"])["estimate"]
    assert table.index.is_monotonic_increasing
    assert_allclose(table, np.repeat([-1, 0.5, 1, 2], 2), atol=0.2)


def test_predictions_have_the_fits_check_loss(chosen, frame):
    predicted = chosen.predict(frame[::-1])
    resid = predicted.rsub(frame["y"], axis=0)
    assert list(predicted) == [0.25, 0.75]
    assert_allclose((resid * (np.array([0.25, 0.75]) - (resid < 0))).mean().sum(), chosen.objective)


def test_crossing_quantiles_are_counted(chosen, frame):
    far = frame.assign(a=1e3 * frame["a"])
    with pytest.warns(gpdm.GpdmWarning, match="cross in") as caught:
        predicted = chosen.predict(far)
    assert f"in {(predicted[0.25] > predicted[0.75]).sum()} of {len(far)}" in str(caught[0].message)


def test_new_units_are_assigned_in_both_groupings(chosen, frame):
    placed = chosen.assign(frame.assign(unit=frame["unit"] + 100))
    assert_array_equal(placed, np.column_stack([SLOPE_GROUPS, INTERCEPT_GROUPS]))


def test_known_groups_give_the_fit_that_the_search_found(chosen, frame):
    result = model(frame, groups="sector", intercept_groups="tier").fit()
    pd.testing.assert_frame_equal(result.tidy(), chosen.tidy(), atol=1e-6)
    assert "Group 0 = low" in str(result.summary())


def test_a_replication_is_matched_to_the_fit_in_both_groupings(chosen):
    def restored(fit):
        shuffled = relabel(
            relabel(fit, jnp.array([1, 0])), jnp.array([2, 0, 1]), "intercept_groups"
        )
        return shuffled, matched(shuffled, fit, jnp.ones(N))

    fit = chosen.pure_fit
    shuffled, back = run(restored, fit)
    for name in ("beta", "groups", "alpha", "intercept_groups"):
        assert not np.array_equal(getattr(shuffled, name), getattr(fit, name))
        assert_array_equal(getattr(back, name), getattr(fit, name))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"G": 2, "quantiles": [0.5, 0]}, "strictly between 0 and 1"),
        ({"G": 2, "quantiles": [0.5, 0.5]}, "repeated"),
        ({"G": 25}, "G=25 is more groups"),
        ({"G": 1, "H": range(1, 26)}, "H=25 is more groups"),
        ({"G": 1, "H": 1.5}, "H must be a whole number"),
        ({"G": 1, "H": 2, "intercept_groups": "tier"}, "has 3 groups"),
        ({"G": 2, "formula": "y ~ 1"}, "need a regressor"),
        ({"G": 1, "formula": "y ~ a + tier", "intercept_groups": "tier"}, "'tier' does not vary"),
    ],
)
def test_bad_settings_are_refused_before_fitting(frame, settings, message):
    with pytest.raises(gpdm.InputError, match=message):
        model(frame, **settings)


def test_intercepts_that_share_no_period_are_refused(frame):
    apart = frame[(frame["tier"] == 0) == (frame["time"] < 3)]
    with pytest.raises(gpdm.InputError, match=r"'0', '3', .* share no period"):
        model(apart, G=1, intercept_groups="tier")
    assert model(apart, G=1, intercept_groups="tier", time_effects=False).N == N
