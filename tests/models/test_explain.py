import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from gpdm_jax.exceptions import GpdmWarning, InputError
from gpdm_jax.results.explain import crosstab, explain_groups


def sample(seed=0, N=200):
    rng = np.random.default_rng(seed)
    units = [f"u{i}" for i in range(N)]
    table = pd.DataFrame(
        {
            "size": rng.normal(50, 10, N),
            "open": rng.random(N) < 0.4,
            "region": rng.choice(["east", "north", "west"], N),
        },
        units,
    )
    utility = np.outer(table["size"] - 50, [0, 0.05, -0.1]) + rng.gumbel(size=(N, 3))
    return pd.Series(utility.argmax(1), units), table


def statsmodels_logit(groups, table):
    design = sm.add_constant(pd.get_dummies(table, drop_first=True).astype(float))
    return sm.MNLogit(groups, design).fit(disp=False, tol=1e-12)


@given(st.integers(0, 1000))
def test_logit_agrees_with_statsmodels_in_any_row_order(seed):
    groups, table = sample(seed)
    ours = explain_groups(groups, table.sample(frac=1, random_state=seed), level=0.9)
    theirs, tidy = statsmodels_logit(groups, table), ours.tidy()
    np.testing.assert_allclose(tidy["estimate"], theirs.params.T.to_numpy().ravel(), atol=1e-8)
    np.testing.assert_allclose(tidy["std_error"], theirs.bse.T.to_numpy().ravel(), rtol=1e-7)
    np.testing.assert_allclose(tidy["p_value"], theirs.pvalues.T.to_numpy().ravel(), atol=1e-8)
    np.testing.assert_allclose(tidy[["conf_low", "conf_high"]], theirs.conf_int(0.1), atol=1e-7)
    assert ours.pseudo_r2 == pytest.approx(theirs.prsquared, rel=1e-5)
    assert ours.p_value == pytest.approx(theirs.llr_pvalue, rel=1e-3)
    assert ours.converged and not ours.separated


def test_another_base_gives_differences_of_log_odds():
    groups, table = sample()
    first = explain_groups(groups, table).tidy().set_index(["group", "term"])["estimate"]
    second = explain_groups(groups, table, base=2).tidy().set_index(["group", "term"])["estimate"]
    np.testing.assert_allclose(second[1], first[1] - first[2], atol=1e-8)
    np.testing.assert_allclose(second[0], -first[2], atol=1e-8)


def test_units_of_measure_do_not_matter():
    groups, table = sample()
    plain = explain_groups(groups, table).tidy().query("term == 'size'")
    moved = explain_groups(groups, table.assign(size=1e12 + 1e9 * table["size"]))
    np.testing.assert_allclose(moved.tidy().query("term == 'size'").statistic, plain.statistic)


def test_complete_separation_leaves_no_estimate():
    x = pd.DataFrame({"x": np.arange(20.0)})
    with pytest.warns(GpdmWarning, match="Perfect separation"):
        result = explain_groups((x["x"] > 8).astype(int), x)
    assert result.separated == ((1, "Intercept"), (1, "x"))
    assert result.loglik == pytest.approx(0, abs=1e-8)
    assert "Perfect separation" in str(result)


def test_a_level_within_one_group_costs_only_its_own_coefficients():
    groups, table = sample()
    island = (groups == 1) & (np.arange(len(groups)) < 30)
    with pytest.warns(GpdmWarning, match="island"):
        result = explain_groups(groups, table.assign(island=island))
    assert result.separated == ((1, "island"), (2, "island"))
    # In the limit the islanders are predicted exactly, and say nothing of the other terms.
    theirs, tidy = statsmodels_logit(groups[~island], table[~island]), result.tidy().dropna()
    np.testing.assert_allclose(tidy["estimate"], theirs.params.T.to_numpy().ravel(), atol=1e-6)
    np.testing.assert_allclose(tidy["std_error"], theirs.bse.T.to_numpy().ravel(), rtol=1e-5)


def test_an_outlier_is_not_separation():
    groups, table = sample()
    table.loc[groups.index[groups == 1][0], "size"] = 5000
    assert not explain_groups(groups, table).separated


def test_units_without_covariates_are_named():
    groups, table = sample()
    table.loc["u3", "size"] = np.nan
    with pytest.warns(GpdmWarning, match="'u0', 'u3'"):
        result = explain_groups(groups, table.drop("u0"))
    assert (result.nobs, result.dropped) == (198, ("u0", "u3"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.reset_index(drop=True), "Index both"),
        (lambda t: pd.concat([t, t]), "one row a unit"),
        (lambda t: t.assign(twice=2 * t["size"]), "'twice' is a combination"),
        (lambda t: t.assign(one=1), "same for every unit"),
        (lambda t: t.assign(name=t.index), "200 levels"),
        (lambda t: t.assign(size=t["size"].where(t["open"], np.inf)), "infinite"),
        (lambda t: t.to_numpy(), "pandas DataFrame"),
        (lambda t: t[[]], "at least one column"),
    ],
)
def test_unusable_covariates_are_refused(change, message):
    groups, table = sample()
    with pytest.raises(InputError, match=message):
        explain_groups(groups, change(table))


def test_unusable_groups_are_refused():
    groups, table = sample()
    with pytest.raises(InputError, match="base=7"):
        explain_groups(groups, table, base=7)
    with pytest.raises(InputError, match="two groups"):
        explain_groups(0 * groups, table)


def test_crosstab_matches_units_by_label():
    a = pd.Series([0, 0, 1, 1], list("wxyz"), name="group")
    b = pd.Series([2, 0, 1, 1], list("zyxw"), name="group")
    assert crosstab(a, b).to_numpy().tolist() == [[0, 2, 0], [1, 0, 1]]
    with pytest.warns(GpdmWarning, match="'w'"):
        assert crosstab(a, b.drop("w")).to_numpy().sum() == 3
