"""Treatment effects, against imputation on dummies and regressions written out by hand."""

import json

import numpy as np
import pandas as pd
import pytest

import gpdm_jax as gpdm
from gpdm_jax import cli
from gpdm_jax.core.projection import CONSTANT, Dummies, Projection

INDEX = ("state", "year")


@pytest.fixture(scope="module")
def castle():
    states = gpdm.datasets.castle()
    return states.assign(y=np.log(states["homicide"]))


def fitted(data, formula="y ~ unemployment | state + year", errors=(), **settings):
    settings = {"G": 1, "treatment": "law"} | settings
    model = gpdm.GroupedFixedEffects.from_formula(formula, data, INDEX, **settings)
    return model.fit(**dict(errors))


def on_dummies(data, regressors, effects, weights=None):
    """The treated rows with their gaps, and each row's weight in the average gap."""
    dummies = [pd.get_dummies(data[name].astype(str)) for name in effects]
    design = np.column_stack([data[regressors], *dummies]).astype(float)
    w = np.ones(len(data)) if weights is None else data[weights].to_numpy(float)
    treated = data["law"].to_numpy() == 1
    roots = np.sqrt(w[~treated] / w.mean())
    solver = np.linalg.pinv(design[~treated] * roots[:, None], 1e-12) * roots
    gaps = data["y"].to_numpy() - design @ (solver @ data["y"].to_numpy()[~treated])
    shares = w * treated / w[treated].sum()
    shares[~treated] = -shares[treated] @ design[treated] @ solver
    return data.assign(gap=gaps, share=shares)


def effect(result, column="estimate", **options):
    return result.treatment_effects(**options)[column].to_numpy()


@pytest.mark.parametrize("weights", [None, "population"])
@pytest.mark.parametrize("clusters", ["state", "region"])
@pytest.mark.parametrize("shocks", ["year", "region^year"])
def test_plain_effects_and_errors_are_those_of_imputation_on_dummies(
    castle, weights, clusters, shocks
):
    formula = f"y ~ unemployment | state + {shocks}"
    result = fitted(castle, formula, {"clusters": clusters}, weights=weights)
    data = castle.assign(**{"region^year": castle["region"] + castle["year"].astype(str)})
    rows = on_dummies(data, ["unemployment"], ["state", shocks], weights)
    treated = rows["law"] == 1
    mean = rows["share"][treated] @ rows["gap"][treated]
    effective = 1 / np.sum(rows[treated].groupby(clusters)["share"].sum() ** 2)
    centred = (rows["gap"] - mean) * np.sqrt(effective / (effective - 1))
    moves = (rows["share"] * centred.where(treated, rows["gap"])).groupby(rows[clusters]).sum()
    assert effect(result, adjust=False) == pytest.approx(mean, rel=1e-7)
    assert effect(result, "std_error", adjust=False) == pytest.approx(np.linalg.norm(moves), 1e-6)


def test_effects_by_event_cohort_and_period_are_means_of_the_gaps(castle):
    rows = on_dummies(castle, ["unemployment"], INDEX).query("law == 1")
    rows["cohort"] = rows.groupby("state")["year"].transform("min")
    rows = rows.assign(event=rows["year"] - rows["cohort"], period=rows["year"])
    result = fitted(castle)
    for by in ("event", "cohort", "period", ["cohort", "event"]):
        table = result.treatment_effects(by, adjust=False).set_index(by)
        expected = rows.groupby(by)["gap"].agg(["mean", "size"])
        assert table.index.tolist() == expected.index.tolist()
        np.testing.assert_allclose(table[["estimate", "cells"]], expected, atol=1e-9)
        known = table.dropna()
        assert (known["band_low"] < known["conf_low"]).all()
        assert table["std_error"].isna().tolist() == (table["units"] == 1).tolist()


def test_divorce_laws_count_the_states_that_are_always_treated(shared):
    data = pd.read_csv(shared("studies/divorce.csv"))
    data = data.rename(columns={"unit": "state", "time": "year"}).dropna(subset="y")
    with pytest.warns(gpdm.GpdmWarning) as caught:
        result = fitted(data, "y ~ 1 | state + year")
    always = data.groupby("state")["law"].transform("min") == 1
    said = " ".join(str(warning.message) for warning in caught)
    assert "treated in all their periods" in said
    assert f"{always.sum()} of {data['law'].sum():,} treated cells have no prediction" in said
    rows = on_dummies(data[~always], [], INDEX).query("law == 1")
    assert effect(result, adjust=False) == pytest.approx(rows["gap"].mean(), rel=1e-8)


def test_the_adjustment_is_a_regression_on_the_past_among_untreated_units(castle):
    wide = castle.pivot(index="state", columns="year", values="y")
    law = castle.pivot(index="state", columns="year", values="law") == 1
    gaps = []
    for start, cohort in law.idxmax(axis=1)[law.any(axis=1)].groupby(lambda s: law.loc[s].idxmax()):
        past = wide.loc[:, : start - 1]
        level = past.mean(axis=1)
        past = past.sub(level, axis=0).to_numpy()
        design = np.column_stack([np.ones(50), past[:, -2:], past @ np.arange(past.shape[1])])
        for year in range(start, 2011):
            controls, later = ~law[year].to_numpy(), wide[year] - level
            slopes = np.linalg.lstsq(design[controls], later[controls])[0]
            gaps += (later - design @ slopes)[cohort.index].tolist()
    assert effect(fitted(castle, "y ~ 1 | state + year")) == pytest.approx(np.mean(gaps), rel=1e-7)


MODELS = {
    "bonhomme_manresa": {"G": 3, "entity_effects": True, "min_group_size": 8},
    "bai": {"R": 1, "entity_effects": True, "time_effects": True},
    "ando_bai": {"G": 2, "GF": 1, "min_group_size": 15},
    "su_shi_phillips": {"G": 2},
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_a_growing_effect_is_recovered_in_full_and_moves_no_group(castle, model):
    growing = castle.groupby("state")["law"].cumsum()
    results = [
        gpdm.Model.from_formula(
            "y ~ unemployment", data, INDEX, model=model, treatment="law", **MODELS[model]
        ).fit(use_bootstrap=True, n_boot=5)
        for data in (castle, castle.assign(y=castle["y"] + growing))
    ]
    assert results[0].groups.equals(results[1].groups)
    for adjust in (False, True):
        without, added = (effect(result, by="event", adjust=adjust) for result in results)
        np.testing.assert_allclose(added - without, np.arange(1, 6), atol=1e-8)


def test_the_bootstrap_agrees_with_the_analytical_errors_on_one_group(castle):
    result = fitted(castle)
    drawn = result.bootstrap(400)
    for adjust in (False, True):
        errors = [effect(each, "std_error", adjust=adjust) for each in (drawn, result)]
        assert errors[0] == pytest.approx(errors[1], rel=0.25)
        assert errors[0] != pytest.approx(errors[1], rel=1e-3)


def test_doubtful_groups_without_regressors_are_bootstrapped_and_saved(castle, tmp_path):
    result = fitted(castle, "larceny ~ 1 | state + year", G=2, min_group_size=5)
    assert result.cov_type == "bootstrap"
    result.save(tmp_path / "fit.gpdm")
    by = ["group", "cohort"]
    loaded = gpdm.load(tmp_path / "fit.gpdm")
    pd.testing.assert_frame_equal(loaded.treatment_effects(by), result.treatment_effects(by))
    assert result.treatment_effects("group")["cells"].sum() == 74


def test_held_out_periods_are_a_treatment_that_starts_earlier(castle):
    start = castle["year"].where(castle["law"] == 1).groupby(castle["state"]).transform("min")
    earlier = castle.assign(law=(castle["year"] >= start - 2) * 1)[castle["law"] == 0]
    columns = ["estimate", "std_error"]
    before = fitted(castle).event_study(periods=2).query("event < 0")
    assert before["event"].tolist() == [-2, -1]
    np.testing.assert_allclose(before[columns], fitted(earlier).treatment_effects("event")[columns])
    anticipating = castle.assign(y=castle["y"] + (castle["year"] == start - 1))
    assert fitted(anticipating).test_pretrends().p_value < 1e-6
    moved = fitted(anticipating).event_study(periods=2)["estimate"][:2] - before["estimate"]
    np.testing.assert_allclose(moved, [0, 1], atol=1e-9)


def test_a_treatment_may_switch_off_and_on_again(castle):
    earlier = castle["state"].isin(["Alaska", "Ohio"]) & castle["year"].between(2002, 2003)
    data = castle.assign(law=castle["law"] | earlier)
    result = fitted(data)
    rows = on_dummies(data, ["unemployment"], INDEX).query("law == 1")
    assert effect(result, adjust=False) == pytest.approx(rows["gap"].mean())
    assert effect(result, "cells", by="event").tolist() == [23, 22, 18, 14, 1]
    assert np.isfinite(effect(result, "std_error")).all()


def test_cells_without_a_prediction_are_counted_by_cause(castle):
    late_south = (castle["region"] == "South") & (castle["year"] == 2009)
    data = castle.assign(law=castle["law"] | late_south | (castle["year"] == 2010))
    with pytest.warns(gpdm.GpdmWarning) as caught:
        result = fitted(data, G=None, groups="region", heterogeneous_beta=False)
    said = " ".join(str(warning.message) for warning in caught)
    assert "No unit is untreated in year '2010'" in said
    assert "50 in periods without an untreated unit; 16 where group" in said
    assert effect(result, "cells") == data["law"].sum() - 66


def test_one_treated_unit_has_an_effect_and_no_interval(castle):
    with pytest.warns(gpdm.GpdmWarning, match="Only one unit is treated"):
        result = fitted(castle.assign(law=castle["law"] * (castle["state"] == "Florida")))
    assert np.isfinite(effect(result)) and np.isnan(effect(result, "conf_low"))
    with pytest.raises(gpdm.InputError, match="too few treated units"):
        result.test_pretrends()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"treatment": "unemployment"}, "must be 0 or 1"),
        ({"formula": "y ~ law | state + year"}, "zero in every untreated row"),
        ({"treatment": np.zeros((50, 11))}, "is 0 in every row"),
        ({"treatment": np.tile(np.arange(11) > 5, (50, 1))}, "No period has both"),
        ({"errors": {"clusters": ["state", "year"]}}, "hold whole units"),
        ({"formula": "I(y > 1) ~ 1", "family": "logit"}, "takes no treatment="),
    ],
)
def test_bad_input_is_named(castle, changes, message):
    with pytest.raises(gpdm.InputError, match=message):
        fitted(castle, **changes)


def test_the_effect_comes_first_everywhere(castle, tmp_path, capsys):
    result = fitted(castle)
    for text in (str(result.summary()), str(result.table(two_way=True)).lower()):
        assert text.index("law") < text.index("unemployment")
    page = result.report(tmp_path, sensitivity=False).read_text(encoding="utf-8")
    assert page.index("time since adoption") < page.index("<h2>Slopes")
    castle.to_csv(tmp_path / "castle.csv", index=False)
    command = ["fit", str(tmp_path / "castle.csv"), "y ~ unemployment | state + year", "--index"]
    assert cli.main([*command, *INDEX, "--groups", "1", "--treatment", "law", "--json"]) == 0
    first, shown = next(iter(json.loads(capsys.readouterr().out).items()))
    assert (first, shown["estimate"]) == ("treatment_effect", pytest.approx(effect(result)[0]))


def test_a_regressor_that_stays_on_gets_a_note_where_groups_could_absorb_it(castle):
    def kinds(formula, G):
        result = fitted(castle, formula, {"cov_type": "clustered"}, G=G, treatment=None)
        return [caution.kind for caution in result.cautions]

    assert "absorbed" in kinds("y ~ law | state + year", 2)
    assert "absorbed" not in kinds("y ~ law | state + year", 1)
    assert "absorbed" not in kinds("y ~ I(unemployment > 5) | state + year", 2)


@pytest.mark.parametrize("seed", range(3))
def test_the_weights_in_a_sum_of_effects_reproduce_it(seed):
    rng = np.random.default_rng(seed)
    weights = rng.random((12, 7)) * (rng.random((12, 7)) < 0.85)
    values, wanted = rng.normal(size=(2, 1, 12, 7))
    effects = Projection(
        weights, [CONSTANT, rng.normal(size=(1, 7))], [Dummies(np.arange(7)[None])]
    )
    fit = values - effects.residuals(values, everywhere=True)
    assert np.sum(effects.weights_in(wanted) * values) == pytest.approx(np.sum(wanted * fit))
