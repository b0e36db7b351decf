"""How many programs the classes compile."""

import numpy as np
import pytest

import gpdm_jax as gpdm
from gpdm_jax.methods import fitting
from gpdm_jax.runtime import compiled as runtime

SAMPLE = gpdm.simulate.grouped_panel(43, 9, 2, 1, separation=0.5)


@pytest.fixture
def programs(monkeypatch):
    """The name of the function of each distinct program that is asked for."""
    found, compile_one = {}, runtime._compile

    def noted(*arguments):
        found[arguments] = arguments[1].__name__
        return compile_one(*arguments)

    monkeypatch.setattr(runtime, "_compile", noted)
    return found.values()


@pytest.mark.filterwarnings("ignore::gpdm_jax.GpdmWarning")
def test_a_default_fit_and_its_summary_are_one_program_and_its_bootstrap_two_small_ones(programs):
    frame, formula = SAMPLE.to_frame(), "y ~ x1 | unit + time"
    model = gpdm.GroupedFixedEffects.from_formula(formula, frame, ("unit", "time"), G=range(1, 7))
    str(model.fit("cr2").summary())
    assert list(programs) == ["bonhomme_manresa"]
    str(model.fit("bootstrap", G=range(2, 7)).summary())
    assert sorted(programs) == ["bonhomme_manresa", "replication_of", "resampled"]


@pytest.mark.parametrize("floor", [None, 5])
def test_a_fit_a_restart_any_patience_and_a_bootstrap_share_one_search(programs, floor):
    model = gpdm.GroupedFixedEffects(SAMPLE.y, SAMPLE.x, 3, min_group_size=floor)
    result = model.fit("clustered")
    model.fit("clustered", patience=1, runs=2, G=2)
    result.bootstrap(4, patience=3)
    known = result._estimate
    hasty = gpdm.methods.options.Options(patience=0, min_group_size=floor, random_state=1)
    again = fitting.fit_one(
        result._method, known.data, known.settings, hasty, init=known.fit.groups
    )
    np.testing.assert_allclose(again.fit.ssr, result.ssr)
    assert list(programs).count("bonhomme_manresa") == 1


def test_a_bootstrap_draws_the_same_with_room_for_more_groups():
    sample = gpdm.simulate.grouped_panel(43, 9, 2, 1, separation=2)
    chosen, fixed = (
        gpdm.GroupedFixedEffects(sample.y, sample.x, G).fit() for G in (range(1, 7), 2)
    )
    np.testing.assert_allclose(chosen.bootstrap(8).draws, fixed.bootstrap(8).draws)
