"""The search: exact moves, the floor, and optima of real panels."""

import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpdm_jax as gpdm
from gpdm_jax.core.linear_search import linear_problem
from gpdm_jax.core.panel import cells_of, membership
from gpdm_jax.core.search.floor import with_floor
from gpdm_jax.core.specification import Specification, near_zero
from tests.estimators.cases import G, N, fitted, on_dummies, simulated, strict

NAME = "bonhomme_manresa"


def real(shared, name, **settings):
    frame = pd.read_csv(shared(f"real/{name}.csv"))
    formula = "y ~ " + " + ".join(frame.columns.drop(["unit", "time", "y"]))
    return gpdm.GroupedFixedEffects.from_formula(formula, frame, ("unit", "time"), **settings)


@pytest.mark.parametrize(("common", "time"), [(False, True), (True, True), (False, False)])
def test_the_gain_of_a_move_is_that_of_refitting(common, time):
    panel, groups = simulated(NAME, missing=0), (np.arange(N) < 4).astype(np.int32)
    spec = Specification(common, True, time and "group")

    @jax.jit
    def gains(panel):
        cells = near_zero(cells_of(panel), spec)
        problem, members = linear_problem(cells, spec), membership(groups, G, cells.weights)
        return problem.gains(members, groups, problem.step(members, None)[2])

    def ssr(groups):
        return on_dummies(panel, groups, common=common, time=time, unit=True)[1]

    with strict():
        found = np.asarray(gains(panel))[1 - groups, range(N)]
    expected = [
        ssr(groups) - ssr(np.where(np.arange(N) == i, 1 - groups, groups)) for i in range(N)
    ]
    np.testing.assert_allclose(found, expected, atol=1e-7)


@given(st.integers(0, 999), st.integers(1, 4))
def test_the_floor_fills_every_group_and_moves_no_more_units_than_it_must(seed, floor):
    rng = np.random.default_rng(seed)
    costs, counted = rng.random((3, 14)) + rng.random((3, 1)), np.arange(14) > 1
    before = costs.argmin(0).astype(np.int32)
    after = np.asarray(FILL(before, costs, np.ones(3, bool), counted, floor))
    assert np.bincount(after[counted], minlength=3).min() >= floor
    lacking = np.maximum(floor - np.bincount(before[counted], minlength=3), 0)
    assert (after != before).sum() == (after != before)[counted].sum() == lacking.sum()


FILL = jax.jit(with_floor)


@pytest.mark.parametrize("seed", range(3))
def test_a_floor_gives_the_best_of_all_partitions_that_meet_it(seed):
    panel, n = simulated(NAME, seed, noise=1.5), 9
    panel.y[0] *= 6
    panel.weights[n:] = 0
    ssr = {}
    for labels in itertools.product((0, 1), repeat=n - 1):
        size = min(sum(labels), n - sum(labels))
        value = on_dummies(panel, np.r_[0, labels, np.zeros(N - n, int)], unit=True)[1]
        ssr[size] = min(ssr.get(size, np.inf), value)
    assert min(ssr, key=ssr.get) < 4
    for floor, least in ((3.0, 3), (4.0, 4), (0.4, 4)):
        fit = fitted(NAME, panel, min_group_size=floor)
        assert np.bincount(fit.groups[:n]).min() >= least
        assert fit.ssr == pytest.approx(min(v for size, v in ssr.items() if size >= least))


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "su_shi_phillips", "kappa": 0.01},
        {"model": "ando_bai"},
        {"model": "mahalanobis", "candidates": 1},
        {"model": "grouped_quantile", "quantiles": [0.5], "H": 2},
    ],
    ids=lambda settings: settings["model"],
)
@pytest.mark.slow
def test_every_kind_of_search_keeps_the_floor(settings):
    sample = gpdm.simulate.grouped_panel(20, 10, 2, 1, shares=(0.85, 0.15), separation=4)
    result = gpdm.Model(sample.y, sample.x, G=2, min_group_size=8, **settings).fit("clustered")
    for labels in result.pure_fit.labelled:
        assert getattr(result, labels).value_counts().min() >= 8
    assert result.converged


@pytest.mark.parametrize(
    ("floor", "message"), [(11, "need 22 units"), (0.6, "Lower it to 10"), (2.5, "whole number")]
)
def test_a_floor_that_cannot_be_met_is_refused(floor, message):
    sample = gpdm.simulate.grouped_panel(20, 10, 2, 1)
    with pytest.raises(gpdm.InputError, match=message):
        gpdm.GroupedFixedEffects(sample.y, sample.x, 2, min_group_size=floor)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("name", "spec", "G"), [("guns", "common", 3), ("crime", "slopes", 6), ("firms", "common", 3)]
)
def test_the_search_reaches_the_best_known_fit_of_a_real_panel(shared, name, spec, G):
    cases = json.loads(shared("real/optima.json").read_text())
    (best,) = (c["ssr"] for c in cases if (c["panel"], c["spec"], c["G"]) == (name, spec, G))
    model = real(shared, name, G=G, heterogeneous_beta=spec == "slopes")
    for seed in range(3):
        assert model.fit("clustered", random_state=seed).ssr <= best * (1 + 1e-6)
    if G == 6:
        hasty = model.fit("clustered", runs=1)
        assert hasty.search.n_best == 1 and "a better one may exist" in " ".join(hasty.notes)


@pytest.mark.usefixtures("optimised")
def test_a_floor_beats_statas_split_of_the_growth_data(shared):
    frame = pd.read_csv(shared("democracy_growth.csv"))
    result = gpdm.GroupedFixedEffects.from_formula(
        "lnPGDP ~ Democracy + ly1", frame, ("country", "year"), G=2, entity_effects=True
    ).fit("clustered", min_group_size=10)
    assert result.ssr <= 90334.375 and result.groups.value_counts().min() >= 10


def test_more_groups_never_fit_worse_however_weak_the_search():
    y = np.random.default_rng(0).standard_t(2, size=(30, 3))
    weak = {"algorithm": "restarts", "starts": 1, "criterion": "bic"}
    with pytest.warns(gpdm.GpdmWarning, match="edge"):
        table = gpdm.GroupedFixedEffects(y, None, range(1, 9), **weak).fit().selection
    assert table["ssr"].is_monotonic_decreasing


def test_starts_in_one_batch_find_what_they_find_in_turn():
    panel = simulated(NAME, noise=3.0)
    one, other = (fitted(NAME, panel, search=gpdm.Search(batch=b)) for b in (False, True))
    np.testing.assert_array_equal(one.groups, other.groups)
    np.testing.assert_array_equal(one.search, other.search)
