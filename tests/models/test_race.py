"""Candidates that cannot win get a short search, until someone asks for them."""

import pandas as pd
import pytest

import gpdm_jax as gpdm
from gpdm_jax.methods import candidates

SAMPLE = gpdm.simulate.grouped_panel(120, 30, 2, 1, separation=2)


@pytest.fixture(scope="module")
def model():
    return gpdm.GroupedFixedEffects(SAMPLE.y, SAMPLE.x, range(1, 7))


@pytest.fixture
def full_searches(monkeypatch):
    """The G of each candidate that gets the full search."""
    found, fitting = [], candidates.fitting

    def noted(method, data, settings, options, room):
        found.extend([settings["G"]] * (options.patience is None))
        return fitting(method, data, settings, options, room)

    monkeypatch.setattr(candidates, "fitting", noted)
    return found


@pytest.mark.slow
def test_losers_are_finished_only_on_request_and_then_as_without_a_race(model, full_searches):
    raced = model.fit()
    str(raced.summary())
    assert raced.G == 2 and 6 not in full_searches
    by_G = raced.by_G()
    assert 6 in full_searches and len(full_searches) == len(set(full_searches))
    unraced = model.fit(runs=10)
    pd.testing.assert_frame_equal(raced.selection, unraced.selection)
    pd.testing.assert_frame_equal(by_G, unraced.by_G())


@pytest.mark.parametrize("settings", [{"runs": 10}, {"criterion": "bic"}])
def test_nobody_races_under_another_criterion_or_a_given_effort(model, full_searches, settings):
    model.fit(**settings)
    assert sorted(full_searches) == [1, 2, 3, 4, 5, 6]


def test_a_saved_race_can_be_finished(model, tmp_path):
    raced = model.fit()
    raced.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(gpdm.load(tmp_path / "fit").selection, raced.selection)


def test_a_loser_that_wins_after_all_is_reported(model, monkeypatch):
    raced, whitened = model.fit(), candidates.whitened
    monkeypatch.setattr(candidates, "whitened", lambda m, e: whitened(m, e) - 1e6 * (e.G == 6))
    with pytest.warns(gpdm.GpdmWarning, match="G=6 scores better"):
        assert raced.selection.query("chosen")["G"].tolist() == [2]


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("name", ["crime", "guns", "life"])
def test_the_race_chooses_as_the_full_searches_do_on_real_panels(shared, name):
    frame = pd.read_csv(shared(f"real/{name}.csv"))
    formula = "y ~ " + " + ".join(frame.columns.drop(["unit", "time", "y"]))
    model = gpdm.GroupedFixedEffects.from_formula(
        formula, frame, ("unit", "time"), G=range(1, 9), heterogeneous_beta=False
    )
    raced, unraced = model.fit("clustered"), model.fit("clustered", runs=10)
    assert (raced.G, raced.ssr) == (unraced.G, unraced.ssr)


def test_the_summary_doubts_the_optimum_only_where_there_are_groups_to_find(model):
    assert "not proven" in str(model.fit().summary())
    pooled = gpdm.simulate.grouped_panel(120, 30, 1, 1)
    result = gpdm.GroupedFixedEffects(pooled.y, pooled.x, range(1, 7)).fit()
    assert result.G == 1 and "not proven" not in str(result.summary())
