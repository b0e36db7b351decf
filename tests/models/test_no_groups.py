"""The estimators for units that differ by degrees, and what is said when one group is enough."""

import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gpdm_jax as gpdm
from gpdm_jax import GpdmWarning, InputError, estimators
from gpdm_jax.cli import main
from gpdm_jax.results import tables

INDEX = ("unit", "time")


def continuous(N=9, T=8, seed=0):
    """Units and periods that differ by degrees, in both the outcome and the regressor."""
    rng = np.random.default_rng(seed)
    shock = rng.normal(size=(N, 1)) + rng.normal(size=T)
    x = shock[..., None] + rng.normal(size=(N, T, 2))
    return x @ [1, -0.5] + np.sin(shock) + 2 * shock + rng.normal(size=(N, T)), x, rng


def partitions(n):
    """Every partition of n items, as labels that first appear in rising order."""
    if n == 1:
        return [(0,)]
    return [(*head, label) for head in partitions(n - 1) for label in range(max(head) + 2)]


def fewest_by_enumeration(z):
    means = z.mean(1)
    limit = np.sum((z - means[:, None]) ** 2) / z.shape[1] ** 2
    labels = np.array(partitions(len(z)))
    inside = labels[:, None] == np.arange(len(z))[None, :, None]
    losses = np.sum(means**2) - np.sum(
        (inside @ means) ** 2 / np.maximum(inside.sum(2), 1)[..., None], (1, 2)
    )
    counts = np.where(losses <= limit, labels.max(1), len(z))
    return labels[np.lexsort((losses, counts))[0]]


def on_dummies(y, x, units, periods, weights):
    N, T = y.shape
    i, t = np.nonzero(np.isfinite(y))
    effects = (np.eye(N * T)[codes] for codes in (units[i] * T + t, i * T + periods[t]))
    dummies = np.hstack(list(effects))
    roots = np.sqrt(weights[i, t])[:, None]
    z = np.column_stack([y[i, t], x[i, t]]) * roots
    net = z - (dummies * roots) @ np.linalg.lstsq(dummies * roots, z)[0]
    fit = sm.OLS(net[:, 0], net[:, 1:]).fit("pinv", "cluster", {"groups": i, "use_correction": 0})
    return fit, len(i) / (len(i) - np.linalg.matrix_rank(dummies))


@pytest.mark.parametrize("seed", range(3))
def test_two_step_has_the_fewest_clusters_and_least_squares_on_their_dummies(seed):
    y, x, _ = continuous(seed=seed)
    result = gpdm.GroupedFixedEffects(y, x, model="two_step").fit()
    z = np.dstack([y, x])
    z = z / z.std((0, 1))
    units, periods = fewest_by_enumeration(z), fewest_by_enumeration(z.swapaxes(0, 1))
    assert np.array_equal(pd.factorize(result.groups)[0], units)
    assert np.array_equal(result.params["period_groups"], periods)
    fit, factor = on_dummies(y, x, units, periods, np.ones(y.shape))
    assert factor == pytest.approx(9 * 8 / ((9 - result.G) * (8 - periods.max() - 1)))
    np.testing.assert_allclose(result.tidy()["estimate"], fit.params, rtol=1e-7)
    np.testing.assert_allclose(result.tidy()["std_error"], fit.bse * factor**0.5, rtol=1e-6)


def test_two_step_takes_gaps_and_weights(tmp_path):
    y, x, rng = continuous(30, 10)
    y[rng.random(y.shape) < 0.1] = np.nan
    weights = rng.uniform(0.5, 2, y.shape)
    result = gpdm.GroupedFixedEffects(y, x, model="two_step", weights=weights).fit()
    clusters = result.groups.to_numpy(), result.params["period_groups"]
    fit, factor = on_dummies(y, x, *clusters, weights)
    np.testing.assert_allclose(result.tidy()["estimate"], fit.params, rtol=1e-6)
    # Gaps can cut a few cells off from the others, and the count of effects does not see that.
    np.testing.assert_allclose(result.tidy()["std_error"], fit.bse * factor**0.5, rtol=0.03)
    np.testing.assert_allclose(result.predict(), result.to_frame()["fitted"], atol=1e-7)
    result.save(tmp_path / "fit")
    assert str(gpdm.load(tmp_path / "fit").summary()) == str(result.summary())


@pytest.mark.slow
def test_two_step_says_when_its_clusters_absorb_a_regressor_or_are_too_few():
    y, x, _ = continuous()
    x[..., 1] = np.outer(np.arange(9) < 4, np.arange(8) >= 4)
    with pytest.warns(GpdmWarning, match="cannot be estimated"):
        result = gpdm.GroupedFixedEffects(y, x, model="two_step").fit()
    assert result.tidy()["estimate"].isna().tolist() == [False, True]
    assert any("The clusters absorb" in note for note in result.notes)
    with pytest.warns(GpdmWarning, match="Raise max_groups"):
        gpdm.GroupedFixedEffects(y, x[..., :1], model="two_step", max_groups=1).fit()
    with pytest.raises(InputError, match="no setting 'G'"):
        gpdm.GroupedFixedEffects(y, x, 3, model="two_step")


@pytest.mark.slow
def test_two_step_is_the_same_for_every_seed_on_a_real_panel(shared, optimised):
    frame = pd.read_csv(shared("real/fatalities.csv"))
    formula = f"y ~ {frame.columns[3]}"
    model = gpdm.GroupedFixedEffects.from_formula(formula, frame, INDEX, model="two_step")
    assert np.ptp([model.fit(random_state=seed).tidy()["estimate"][0] for seed in range(5)]) < 1e-9


@pytest.mark.parametrize("common", [False, True])
def test_the_mean_group_is_the_mean_of_unit_regressions(common):
    y, x, rng = continuous(12, 14)
    y[rng.random(y.shape) < 0.1] = np.nan
    x[0, :, 1] = 2
    seen = np.isfinite(y)
    means = np.nanmean(np.where(seen[..., None], np.dstack([y, x]), np.nan), 0)[:, : 3 * common]
    rows = (np.c_[own, means, np.ones(14)][kept] for own, kept in zip(x, seen, strict=True))
    slopes = np.array([np.linalg.lstsq(r, y[i, seen[i]])[0][:2] for i, r in enumerate(rows)])
    slopes[0, 1] = np.nan
    with pytest.warns(GpdmWarning, match="in 1 of 12 units"):
        result = gpdm.MeanGroup(y, x, common_effects=common).fit()
    np.testing.assert_allclose(result.unit_slopes, slopes, rtol=1e-7)
    np.testing.assert_allclose(result.tidy()["estimate"], np.nanmean(slopes, 0))
    np.testing.assert_allclose(result.tidy()["std_error"], pd.DataFrame(slopes).sem())
    np.testing.assert_allclose(result.predict(), result.to_frame()["fitted"], atol=1e-8)
    assert "Spread of the units' slopes" in str(result.summary())


def test_the_mean_group_names_short_units_and_has_a_derivative(x64):
    y, x, _ = continuous()
    y[3, 3:] = np.nan
    with pytest.warns(GpdmWarning, match="fewer than the 4 periods.*: '?3"):
        gpdm.MeanGroup(y, x)

    def panel(weights):
        return gpdm.Panel(y, x, np.isfinite(y), weights)

    moves = jax.jacobian(lambda w: estimators.mean_group(panel(w)).beta)(np.ones(9))
    fit = estimators.mean_group(panel(None))
    assert not fit.counted[3].any()
    np.testing.assert_allclose(np.moveaxis(moves, 2, 0), fit.influence(panel(None)), atol=1e-12)


def test_the_mean_group_of_house_prices_is_the_published_one(shared, capsys):
    command = ["fit", str(shared("studies/houses.csv")), "y ~ income", "--index", *INDEX]
    assert main([*command, "--model", "mean_group", "--common-effects", "--json"]) == 0
    row = json.loads(capsys.readouterr().out)["coefficients"][0]
    # Holly, Pesaran and Yamagata (2010).
    assert (round(row["estimate"], 2), round(row["std_error"], 2)) == (1.14, 0.20)


@pytest.fixture(scope="module")
def without_groups():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(40, 10, 1))
    y = x[..., 0] * rng.uniform(0.5, 1.5, (40, 1)) + rng.normal(size=(40, 10))
    return gpdm.GroupedFixedEffects(y, x, range(1, 4), entity_effects=True, time_effects=True)


def test_the_note_on_one_group_says_what_would_have_been_seen(without_groups):
    result = without_groups.fit()
    note = dict(result.cautions)["no_groups"]
    assert result.G == 1 and "sensitivity()" in note
    assert ("MeanGroup" in note) == (result.test_homogeneity(draws=199).p_value < 0.05)
    gap = float(note.split("differed by about ")[1].split(". ")[0])
    y, x, half = result.dependent[..., 0], result.exog, np.arange(40)[:, None] % 2 - 0.5
    for factor, G in ((0.25, 1), (2, 2)):
        planted = y + factor * gap * half * x[..., 0]
        model = gpdm.GroupedFixedEffects(
            planted, x, range(1, 4), entity_effects=True, time_effects=True
        )
        assert model.fit("clustered").G == G


def test_every_candidate_has_the_errors_of_its_own_fit(without_groups):
    table = without_groups.fit().by_G().query("G == 2")
    alone = without_groups.fit(G=2)
    assert set(table["cov_type"]) == {alone.cov_type} == {"bootstrap"}
    np.testing.assert_allclose(table["std_error"], alone.tidy()["std_error"])
    assert set(without_groups.fit("clustered").by_G()["cov_type"]) == {"clustered"}


def test_forced_groups_get_a_note_and_no_stars(without_groups):
    forced = without_groups.fit(G=2)
    assert (forced.tidy()["p_value"] < 0.01).any() and "no_groups" in dict(forced.cautions)
    table = forced.table(stars=True)
    assert "One group scores better" in table.note and "G=range" not in table.note
    assert "*" not in table.as_text().split("Notes")[0]
    sample = gpdm.simulate.grouped_panel(40, 10, 2, 1, effects="unit", separation=3)
    real = gpdm.GroupedFixedEffects(sample.y, sample.x, 2, entity_effects=True, time_effects=True)
    assert "***" in real.fit().table(stars=True).as_text().split("Notes")[0]


@pytest.mark.slow
def test_the_mean_of_known_groups_slopes_has_the_errors_of_the_bootstrap():
    sample = gpdm.simulate.grouped_panel(120, 10, 2, 1, effects="unit", separation=3)
    result = gpdm.GroupedFixedEffects(sample.y, sample.x, groups=sample.groups).fit()
    analytical = tables.mean_slopes(result._record)
    own = result.tidy()["estimate"].to_numpy()[result.groups]
    assert analytical["estimate"][0] == pytest.approx(own.mean())
    drawn = tables.mean_slopes(result.bootstrap(400)._record)
    assert analytical["std_error"][0] == pytest.approx(drawn["std_error"][0], rel=0.12)


@pytest.mark.slow
def test_sensitivity_sets_each_estimator_s_own_fit_side_by_side(without_groups, tmp_path):
    result = without_groups.fit()
    y, x, others = result.dependent, result.exog, result.sensitivity()
    table = others.tidy().set_index("fit")
    own = {
        "Two-way": result,
        "Two-step": gpdm.GroupedFixedEffects(y, x, model="two_step").fit(),
        "4 factors": gpdm.InteractiveFixedEffects(
            y, x, 4, entity_effects=True, time_effects=True
        ).fit(),
        "Mean group": gpdm.MeanGroup(y, x).fit(),
        "CCE": gpdm.MeanGroup(y, x, common_effects=True).fit(),
    }
    assert len(table) == 8 and set(others.overview["nobs"]) == {400} and not others.left_out
    for name, column in itertools.product(own, ("estimate", "std_error")):
        assert table.loc[name, column] == pytest.approx(own[name].tidy()[column][0])
    three = without_groups.fit(G=3)
    mean = three.tidy()["estimate"].to_numpy()[three.groups].mean()
    assert table.loc["3 groups", "estimate"] == pytest.approx(mean)
    assert len(others.plot().get_yticks()) == 8
    assert "Other estimators" in result.report(tmp_path).read_text("utf-8")
    assert {"tex", "csv", "png", "pdf"} == {p.suffix[1:] for p in tmp_path.glob("sensitivity.*")}


@pytest.mark.slow
def test_sensitivity_compares_treatment_effects_and_says_what_it_leaves_out():
    y, _, _ = continuous(40, 12)
    law = np.outer(np.arange(40) % 3 == 0, np.arange(12) >= 8)
    model = gpdm.GroupedFixedEffects(y + 5 * law, None, 1, entity_effects=True, treatment=law)
    others = model.fit().sensitivity()
    table = others.tidy()
    assert len(table) == 5 and (abs(table["estimate"] - 5) < 3 * table["std_error"]).all()
    assert set(others.left_out) == {"Two-step", "Mean group", "CCE"}
    assert "takes no treatment" in others.table().note
