"""Analytical errors with known groups, against statsmodels on dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import gpdm_jax as gpdm

INDEX = ("unit", "time")
FRAME = gpdm.simulate.grouped_panel(40, 8, 2, 2, heteroskedastic=True, missing=0.1).to_frame()
FRAME = FRAME.dropna().assign(region=lambda f: f["unit"] // 3)
FIRST = FRAME[FRAME["true_group"] == 0]


def fit(*arguments, frame=FRAME, entity_effects=False, common=False, **settings):
    return gpdm.GroupedFixedEffects.from_formula(
        "y ~ x1 + x2",
        frame,
        INDEX,
        groups="true_group",
        entity_effects=entity_effects,
        heterogeneous_beta=not common,
    ).fit(*arguments, **settings)


def cluster(frame, column):
    return {"cov_type": "cluster", "cov_kwds": {"groups": frame[column]}, "use_t": True}


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"cov_type": "clustered"}, cluster(FIRST, "unit")),
        ({"cov_type": "clustered", "clusters": "region"}, cluster(FIRST, "region")),
        ({"cov_type": "robust"}, {"cov_type": "HC1", "use_t": True}),
        ({"cov_type": "kernel", "bandwidth": 0}, {"cov_type": "HC1", "use_t": True}),
    ],
)
def test_a_groups_errors_are_those_of_its_own_regression(ours, theirs):
    reference = smf.ols("y ~ 0 + C(time) + x1 + x2", FIRST).fit(**theirs)
    table = fit(**ours).tidy().iloc[:2]
    np.testing.assert_allclose(table["estimate"], reference.params[-2:], rtol=1e-9)
    np.testing.assert_allclose(table["std_error"], reference.bse[-2:], rtol=1e-9)
    np.testing.assert_allclose(
        table[["conf_low", "conf_high"]], reference.conf_int()[-2:], rtol=1e-8
    )


def test_the_kernel_weighs_lags_by_time_and_within_units():
    reference = smf.ols("y ~ 0 + C(time) + x1 + x2", FIRST).fit()
    x, unit, time = reference.model.exog, FIRST["unit"].to_numpy(), FIRST["time"].to_numpy()
    weights = (unit[:, None] == unit) * np.maximum(1 - np.abs(time[:, None] - time) / 3, 0)
    moves = np.linalg.pinv(x) * reference.resid.to_numpy()
    expected = np.diag(moves @ weights @ moves.T) * reference.nobs / reference.df_resid
    table = fit("kernel", bandwidth=2).tidy()
    np.testing.assert_allclose(table["std_error"][:2], np.sqrt(expected[-2:]), rtol=1e-9)


def test_unadjusted_errors_and_the_wald_test_are_those_of_one_regression():
    formula = "y ~ 0 + C(true_group):C(time) + C(true_group):x1 + C(true_group):x2"
    reference, result = smf.ols(formula, FRAME).fit(), fit("unadjusted")
    order = [16, 18, 17, 19]
    np.testing.assert_allclose(result.cov(), reference.cov_params().iloc[order, order], atol=1e-12)
    effects = result.time_effects().sort_values(["time", "group"])
    np.testing.assert_allclose(effects["estimate"], reference.params[:16], rtol=1e-8)
    np.testing.assert_allclose(effects["std_error"], reference.bse[:16], rtol=1e-8)
    expected = reference.f_test((np.eye(20)[17] - np.eye(20)[16], 1))
    test = result.wald_test(lambda b: b[1, 0] - b[0, 0], 1)
    assert (test.statistic, test.p_value) == pytest.approx((expected.fvalue, expected.pvalue))


def test_clustered_errors_of_time_effects_match_the_dummies_up_to_the_small_sample_factor():
    reference = smf.ols("y ~ 0 + C(time) + x1 + x2", FIRST).fit(**cluster(FIRST, "unit"))
    errors = fit().time_effects()["std_error"][:8]
    np.testing.assert_allclose(errors, reference.bse[:8], rtol=0.05)


def test_unit_effects_lie_inside_their_clusters_and_cost_no_freedom():
    reference = smf.ols("y ~ 0 + C(unit) + C(time) + x1 + x2", FIRST).fit(
        cov_type="cluster", cov_kwds={"groups": FIRST["unit"], "use_correction": False}
    )
    n, C = len(FIRST), FIRST["unit"].nunique()
    expected = reference.bse[-2:] * np.sqrt(C / (C - 1) * (n - 1) / (n - 2 - 7))
    result = fit("clustered", entity_effects=True)
    np.testing.assert_allclose(result.tidy()["std_error"][:2], expected, rtol=1e-8)
    np.testing.assert_allclose(result.to_frame()["resid"][FIRST.index], reference.resid, atol=1e-8)


def test_sampling_weights_give_weighted_least_squares():
    frame = FRAME.assign(w=1 + FRAME["unit"] % 4)
    first = frame[frame["true_group"] == 0]
    reference = smf.wls("y ~ 0 + C(time) + x1 + x2", first, weights=first["w"]).fit(
        **cluster(first, "unit")
    )
    model = gpdm.GroupedFixedEffects.from_formula(
        "y ~ x1 + x2", frame, INDEX, groups="true_group", weights="w"
    )
    table = model.fit("clustered").tidy().iloc[:2]
    np.testing.assert_allclose(table["estimate"], reference.params[-2:], rtol=1e-9)
    np.testing.assert_allclose(table["std_error"], reference.bse[-2:], rtol=1e-9)


def test_a_group_too_small_for_an_error_says_so():
    pair = FRAME["unit"].isin(FRAME["unit"].value_counts().index[:2])
    with pytest.warns(gpdm.GpdmWarning, match="no standard errors for group"):
        result = fit(frame=FRAME.assign(true_group=pair))
    assert result.tidy()["std_error"].isna().sum() == 2


def test_unit_slopes_are_each_units_own_regression():
    result = gpdm.UnitSlopes.from_formula("y ~ x1 + x2", FRAME, INDEX).fit()
    reference = smf.ols("y ~ x1 + x2", FRAME[FRAME["unit"] == 7]).fit()
    table = pd.concat([result.unit_effects().loc[[7]], result.tidy().query("unit == 7")])
    np.testing.assert_allclose(table["estimate"], reference.params, rtol=1e-9)
    np.testing.assert_allclose(table["std_error"], reference.bse, rtol=1e-9)
    np.testing.assert_allclose(table["p_value"], reference.pvalues, rtol=1e-7)


@pytest.mark.parametrize(
    "errors",
    [
        {"cov_type": "cr2"},
        {"cov_type": "cr2", "clusters": "region"},
        {"cov_type": "clustered", "clusters": ["region", "time"]},
        {"cov_type": "kernel"},
        {"cov_type": "driscoll_kraay"},
    ],
    ids=str,
)
def test_a_large_panels_compiled_errors_are_those_that_numpy_gives(errors, monkeypatch):
    on_host = fit(**errors).tidy()
    monkeypatch.setattr("gpdm_jax.methods.description.MOST_HOST_WORK", 0)
    pd.testing.assert_frame_equal(fit(**errors).tidy(), on_host, rtol=1e-9)
