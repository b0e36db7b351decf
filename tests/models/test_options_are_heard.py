"""Options and formulas that could be taken to mean something else."""

import numpy as np
import pandas as pd
import pytest

import gpdm_jax as gpdm
from gpdm_jax.inference import dependence
from gpdm_jax.inference.misplacement import without_optimism

INDEX = ("unit", "time")
RNG = np.random.default_rng(1)
FRAME = pd.DataFrame(RNG.normal(size=(400, 5)), columns=["w", "z1", "z2", "e", "u"]).assign(
    unit=np.repeat(np.arange(40), 10),
    time=np.tile(np.arange(10), 40),
    p=lambda f: f["z1"] + f["e"],
    q=lambda f: f["z2"] + f["e"],
    y=lambda f: f["p"] + f["q"] + f["w"] + 2 * f["e"] + f["u"],
)


def fit(formula, frame=FRAME, **settings):
    model = gpdm.GroupedFixedEffects.from_formula(formula, frame, INDEX, G=1, **settings)
    return model.fit("clustered")


@pytest.mark.parametrize("exogenous", ["q + w", "w + q + p"])
def test_a_regressor_listed_as_exogenous_too_is_still_instrumented(exogenous):
    once, twice = (
        fit(f"y ~ {terms} | unit + time | p + q ~ z1 + z2").tidy().set_index("term").sort_index()
        for terms in ("w", exogenous)
    )
    pd.testing.assert_frame_equal(twice, once)


def test_time_effects_that_the_formula_does_not_list_get_a_note():
    def noted(*arguments, **settings):
        return "time_effects=False" in " ".join(fit(*arguments, **settings).notes)

    assert noted("y ~ w | unit")
    assert not noted("y ~ w | unit + time") and not noted("y ~ w", entity_effects=True)
    assert not noted("y ~ w | unit", time_effects=True)


def test_time_effects_that_the_formula_lists_are_not_kept_in_silence():
    with pytest.warns(gpdm.GpdmWarning, match="time_effects=False has no effect"):
        result = fit("y ~ w | unit + time", time_effects=False)
    assert result.ssr == pytest.approx(fit("y ~ w | unit + time").ssr)
    for kind in (gpdm.InteractiveFixedEffects, gpdm.PAGFL):  # Their default warns of nothing.
        kind.from_formula("y ~ w | unit + time", FRAME, INDEX)


def test_a_units_weight_changes_nothing_in_its_own_regression():
    frame = FRAME.assign(people=1.0 + FRAME["unit"])
    plain, weighted = (
        gpdm.UnitSlopes.from_formula("y ~ w", frame, INDEX, weights=weights).fit().tidy()
        for weights in (None, "people")
    )
    pd.testing.assert_frame_equal(weighted, plain)


@pytest.mark.parametrize("block", [dependence.MOST_PAIRS, 100])
def test_the_published_cd_correlates_each_pair_over_the_periods_it_shares(block, monkeypatch):
    monkeypatch.setattr(dependence, "MOST_PAIRS", block)
    entry, t = RNG.integers(0, 6, (30, 1)), np.arange(10)
    mask = (t >= entry) & (t < entry + 5)
    resid = (RNG.normal(size=mask.shape) + RNG.normal(size=10)) * mask
    pairs = np.triu_indices(30, 1)
    correlations = pd.DataFrame(np.where(mask, resid, np.nan).T).corr().to_numpy()[pairs]
    shared, defined = (mask.astype(int) @ mask.T)[pairs], np.isfinite(correlations)
    expected = np.sum((np.sqrt(shared) * correlations)[defined]) / np.sqrt(defined.sum())
    assert dependence.pesaran_cd(resid, mask) == pytest.approx(expected)


def test_the_share_misplaced_keeps_rising_with_the_raw_share():
    shares = np.linspace(0, 0.7, 141)
    corrected = np.array([without_optimism(share) for share in shares])
    assert (np.diff(corrected) > 0).all() and (corrected >= shares).all() and corrected[0] == 0
