"""The default G, errors and notes, under persistent errors and on real panels."""

import numpy as np
import pandas as pd
import pytest
import scipy

import gpdm_jax as gpdm
from gpdm_jax.inference.whitened import deviance
from gpdm_jax.models import Kind
from gpdm_jax.results import default_errors

N, T = 60, 12


def persistent(seed, apart=0.0, G=range(1, 5), **settings):
    """Two groups of paths, under errors with autocorrelation .9 whose size differs by unit."""
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(scipy.linalg.toeplitz(0.9 ** np.arange(T))).T
    x = rng.normal(size=(N, 2, T)).dot(root).swapaxes(1, 2)
    noise = rng.normal(size=(N, T)) @ root * rng.lognormal(0, 0.3, (N, 1))
    y = x.sum(2) + noise + apart * (np.arange(N) % 2)[:, None] * np.linspace(0.5, 1.5, T)
    return gpdm.GroupedFixedEffects(y, x, G, **settings)


def kinds(result):
    return {caution.kind for caution in result.cautions}


def real(shared, name, formula, **settings):
    frame = pd.read_csv(shared(f"real/{name}.csv"))
    return gpdm.Model.from_formula(formula, frame, ("unit", "time"), **settings), frame


@pytest.mark.parametrize("missing", [0, 0.15])
def test_the_deviance_is_that_of_the_errors_true_distribution(missing):
    rng, sigma = np.random.default_rng(0), 4 * scipy.linalg.toeplitz(0.8 ** np.arange(6))
    law = scipy.stats.multivariate_t(shape=sigma, df=4)
    resid, mask = law.rvs(20_000, rng), rng.random((20_000, 6)) >= missing
    mask[:, 0], expected = True, 0
    for seen in np.unique(mask, axis=0):
        rows = resid[(mask == seen).all(1)][:, seen]
        marginal = scipy.stats.multivariate_t(shape=sigma[seen][:, seen], df=4)
        expected -= 2 * np.sum(marginal.logpdf(rows))
    assert deviance(resid * mask, mask, False) == pytest.approx(expected, rel=1e-3)


@pytest.mark.usefixtures("optimised")
def test_persistent_errors_are_not_taken_for_groups():
    for seed in range(3):
        none, two = persistent(seed).fit(), persistent(seed, 10).fit()
        assert (none.G, two.G) == (1, 2) and "no distinct groups" in none.notes[0]
        assert none.selection["bic"].idxmin() == 3 and two.cov_type == "cr2"
    with pytest.warns(gpdm.GpdmWarning, match="differ by degrees.*whitened"):
        assert persistent(0).fit("clustered", criterion="bic").G == 4


@pytest.mark.usefixtures("optimised")
def test_the_misplaced_share_is_near_the_true_one():
    for apart, low, high in ((2.5, 0.5, 1.5), (4, 0.4, 2)):
        results = [persistent(seed, apart, 2).fit("cr2") for seed in range(20)]
        wrong = np.array([np.mean(result.groups != np.arange(N) % 2) for result in results])
        expected = np.mean([result.misplaced for result in results])
        assert low < expected / np.minimum(wrong, 1 - wrong).mean() < high
    assert persistent(0, 2.5, None, groups=np.arange(N) % 2).fit().misplaced == 0


def test_doubtful_groups_are_bootstrapped_unless_that_is_too_much_work(monkeypatch, tmp_path):
    model = persistent(0, 2.5, 2)
    result, analytical = model.fit(), model.fit("cr2")
    assert result.cov_type == "bootstrap" and len(result.draws) == default_errors.DRAWS
    assert Kind.DOUBT in kinds(result) and Kind.NARROW in kinds(analytical)
    np.testing.assert_array_equal(
        result.params_analytical_standard_errors["beta"], analytical.params_standard_errors["beta"]
    )
    np.testing.assert_allclose(np.diag(result.cov()), result.tidy()["std_error"] ** 2)
    result.save(tmp_path / "fit")
    assert str(gpdm.load(tmp_path / "fit").summary()) == str(result.summary())

    monkeypatch.setattr(default_errors, "WORK_A_SECOND", 1)
    with pytest.warns(gpdm.GpdmWarning, match='too narrow.*cov_type="bootstrap"'):
        pd.testing.assert_frame_equal(model.fit().tidy(), analytical.tidy())


def test_a_clean_fit_has_no_notes():
    sample = gpdm.simulate.grouped_panel(N, T, 2, 2)
    result = gpdm.GroupedFixedEffects(sample.y, sample.x, range(1, 5)).fit()
    text = str(result.summary())
    assert result.notes == [] and "groups clear" in text and "Effects:" in text
    resid = result.resid
    assert f"{np.corrcoef(resid[:, 1:].ravel(), resid[:, :-1].ravel())[0, 1]:.2f}" in text


@pytest.mark.parametrize("common", [False, True])
def test_cr2_is_bell_and_mccaffreys_on_dummies(common):
    rng, groups = np.random.default_rng(0), np.arange(14) < 5
    x, y = rng.normal(size=(14, 4, 2)) * rng.lognormal(size=(14, 1, 2)), rng.normal(size=(14, 4))
    result = gpdm.GroupedFixedEffects(y, x, groups=groups, heterogeneous_beta=not common).fit()
    member = np.eye(2)[result.groups][:, None, :, None]
    effects = (member * np.eye(4)[None, :, None]).reshape(56, 8)
    slopes = (x if common else member * x[:, :, None]).reshape(56, -1)
    solver = np.linalg.pinv(np.c_[slopes, effects])
    rest = np.eye(56) - np.c_[slopes, effects] @ solver
    parts = []
    for unit in np.arange(56).reshape(14, 4):
        root = np.linalg.inv(scipy.linalg.sqrtm(rest[unit][:, unit]).real)
        parts.append(solver[: slopes.shape[1], unit] @ root @ rest[unit])
    variances = np.sum((np.array(parts) @ y.ravel()) ** 2, 0)
    np.testing.assert_allclose(result.tidy()["std_error"] ** 2, variances, rtol=1e-7)
    products = np.einsum("cpn,dpn->pcd", parts, parts)
    dof = np.einsum("pcc->p", products) ** 2 / np.sum(products**2, (1, 2))
    np.testing.assert_allclose(np.ravel(result._cov.dof)[: len(dof)], dof, rtol=1e-7)


def test_a_lost_slope_costs_a_replication_no_other_slope():
    sample = gpdm.simulate.grouped_panel(N, T, 2, 2, separation=4)
    x = sample.x.copy()
    x[np.flatnonzero(sample.groups == 1)[1:], :, 1] = 0
    result = gpdm.GroupedFixedEffects(sample.y, x, groups=sample.groups).fit()
    assert "rests on changes in" in result.notes[0]
    with pytest.warns(gpdm.GpdmWarning, match="could not identify 'x2' in group 1"):
        result = result.bootstrap(40)
    assert result.n_failed == 0 and np.isnan(result.draws).any(0).tolist() == [[0, 0], [0, 1]]
    np.testing.assert_allclose(
        result.tidy()["std_error"], np.nanstd(result.draws, 0, ddof=1).ravel()
    )


def test_an_outlier_is_named():
    sample = gpdm.simulate.grouped_panel(N, T, 1, 2)
    sample.y[7] += 40
    with pytest.warns(gpdm.GpdmWarning, match="cannot be estimated"):
        result = gpdm.GroupedFixedEffects(sample.y, sample.x, 2).fit()
    assert "only '7': outliers" in " ".join(result.notes) and Kind.MISSING not in kinds(result)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_test_of_equal_slopes_holds_its_size_under_persistent_errors():
    tests = [persistent(seed, G=2).fit("cr2").test_equal_slopes() for seed in range(100)]
    assert 0.01 <= np.mean([test.p_value < 0.05 for test in tests]) <= 0.1


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_guns_data_get_their_cautions_and_tests(shared):
    formula = "y ~ law + prisoners + income"
    model, frame = real(shared, "guns", formula, model="bonhomme_manresa", G=6)
    result = model.fit("clustered")
    changes = frame.groupby("unit")["law"].nunique().gt(1).groupby(result.groups).sum()
    assert f"'law' in group {changes.idxmin()} only compares units" in " ".join(result.notes)
    assert {Kind.BENCHMARK, Kind.NARROW} <= kinds(result)
    result = model.fit("clustered", G=3, entity_effects=True)
    assert (result.test_equal_slopes().df, result.test_equal_slopes(terms="law").df) == (6, 2)


@pytest.mark.usefixtures("optimised")
def test_men_who_never_change_belong_to_no_group(shared):
    model, frame = real(shared, "wages", "y ~ union + married", model="su_shi_phillips", G=2)
    result, changes = model.fit("cr2"), frame.groupby("unit")[["union", "married"]].nunique()
    assert result.unclassified.equals(changes.index[changes.max(axis=1) == 1])
    assert sum(map(len, result.summary().members.values())) == 545 - 144
    placed = frame[~frame["unit"].isin(result.unclassified)]
    means = placed.groupby([placed["unit"].map(result.groups), "time"])["y"].mean()
    np.testing.assert_allclose(result.group_means()["estimate"], means)
    assert result.explain_groups(frame.groupby("unit")[["y"]].first()).nobs == 545 - 144


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_clusters_of_a_dummy_regressor_are_called_that(shared):
    result = real(shared, "wages", "y ~ union + married", model="mahalanobis", G=2)[0].fit("cr2")
    assert "sort the units by" in " ".join(result.notes)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_fused_lasso_owns_up_to_its_floor_and_takes_the_whitened_criterion():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, T, 1))
    model = gpdm.PAGFL(x[..., 0] * rng.normal(size=(N, 1)) + 0.3 * rng.normal(size=(N, T)), x)
    result = model.fit("cr2", lam=0.01, min_group_frac=0.1)
    chosen = result.selection.query("chosen").iloc[0]
    assert f"left {chosen['clusters']} groups, not {result.G}" in " ".join(result.notes)
    table = model.fit("cr2", criterion="whitened").selection
    assert table.query("chosen")["whitened"].iloc[0] == table["whitened"].min()
