"""One small design throughout, so that few programs compile."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import gpdm_jax as gpdm
from gpdm_jax import InputError
from gpdm_jax.results import resampling
from gpdm_jax.runtime import compiled as runtime

INDEX = ("unit", "time")
SAMPLE = gpdm.simulate.grouped_panel(60, 12, 2, 2)


def fit(frame=None, formula="y ~ x1 + x2", **settings):
    frame = SAMPLE.to_frame() if frame is None else frame
    return gpdm.GroupedFixedEffects.from_formula(formula, frame, INDEX, **{"G": 2} | settings).fit()


def test_rows_come_back_on_the_inputs_own_index_in_any_order():
    frame = SAMPLE.to_frame().sample(frac=1, random_state=1)
    frame = frame.set_axis([f"row {n}" for n in frame.index]).assign(
        unit=lambda f: "u" + f["unit"].astype(str)
    )
    result, plain = fit(frame), fit()
    table = result.to_frame()
    assert table.index.equals(frame.index)
    np.testing.assert_allclose(table["fitted"] + table["resid"], frame["y"])
    np.testing.assert_array_equal(table["group"], frame["true_group"])
    pd.testing.assert_frame_equal(result.tidy(), plain.tidy())


@pytest.mark.parametrize("model", ["bonhomme_manresa", "su_shi_phillips"])
def test_huge_and_distant_regressors_give_the_same_fit(model):
    frame = SAMPLE.to_frame()
    plain = fit(frame, model=model)
    moved = fit(frame.assign(x1=frame["x1"] * 1e12, x2=frame["x2"] + 1e7), model=model)
    assert moved.ssr == pytest.approx(plain.ssr, rel=1e-7)
    np.testing.assert_allclose(moved.tidy()["statistic"], plain.tidy()["statistic"], rtol=1e-6)


def test_results_cannot_be_changed():
    result = fit()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.ssr = 0
    groups = result.groups
    groups[:] = 7
    assert result.groups.max() == 1


def test_an_iteration_limit_warns_and_is_recorded():
    with pytest.warns(gpdm.ConvergenceWarning, match="max_iter"):
        result = fit(max_iter=1, patience=0)
    assert not result.converged and "NO" in str(result.summary())


def test_known_groups_are_ordered_by_slope_and_keep_their_names():
    names = {unit: "ba"[group] for unit, group in enumerate(SAMPLE.groups)}
    result = fit(G=None, groups=names)
    pd.testing.assert_frame_equal(result.tidy(), fit().tidy())
    assert result.group_labels == ["b", "a"] and "Group 0 = b" in str(result.summary())


def test_a_range_of_groups_compiles_one_search(monkeypatch):
    method, traces = gpdm.methods.method.METHODS["bonhomme_manresa"], []

    def counted(*arguments, **settings):
        traces.append(settings["G"])
        return gpdm.estimators.bonhomme_manresa(*arguments, **settings)

    monkeypatch.setattr(method, "estimator", counted)
    result = fit(G=range(1, 5))
    assert len(traces) == 1 and result.G == 2
    assert result.selection["bic"][1] == pytest.approx(result.IC["BIC"])
    assert result.IC["BIC"] == pytest.approx(720 * np.log(result.ssr / 720) + 28 * np.log(720))


def test_prediction_repeats_the_fits_transforms_and_reaches_back_for_lags():
    frame = gpdm.simulate.grouped_panel(60, 13, 2, 2, effects="unit").to_frame()
    result = fit(frame, "y ~ scale(x1) + lag(x2)", model="su_shi_phillips")
    new = pd.DataFrame({"unit": [5], "time": [14], "x1": [2.0], "x2": [np.nan]}, ["next"])
    used, past = frame.query("time > 1")["x1"], frame.query("unit == 5")["x2"].iloc[-1]
    x = [(2 - used.mean()) / used.std(), past]
    expected = result.params["beta"][result.groups[5]] @ x + result.params["alpha"][5, 0]
    assert result.predict(new)["next"] == pytest.approx(expected)


def test_what_cannot_be_predicted_is_refused_or_reported():
    result, rows = fit(), SAMPLE.to_frame().head(2)
    with pytest.raises(InputError, match="'99' were not in the fit"):
        result.predict(rows.assign(unit=99))
    with pytest.raises(InputError, match="none for '13', '14'"):
        result.predict(rows.assign(time=[13, 14]))
    with pytest.warns(gpdm.GpdmWarning, match="1 lack a regressor"):
        assert result.predict(rows.assign(x1=[np.nan, 1])).isna().tolist() == [True, False]


def test_new_units_are_assigned_to_their_true_groups():
    sample = gpdm.simulate.grouped_panel(80, 12, 2, 2)
    result = gpdm.GroupedFixedEffects(sample.y[:60], sample.x[:60], 2).fit()
    np.testing.assert_array_equal(result.assign(sample.y[60:], sample.x[60:]), sample.groups[60:])


@pytest.mark.slow
def test_the_split_sample_test_keeps_its_size_and_has_power():
    def p_value(G, seed):
        sample = gpdm.simulate.grouped_panel(60, 12, G, 2, effects="unit", seed=seed)
        model = gpdm.GroupedFixedEffects(sample.y, sample.x, 2, model="su_shi_phillips")
        result = model.fit("clustered")
        return result.test_equal_slopes().p_value, result.wald_test(lambda b: b[1] - b[0]).p_value

    split, naive = np.mean([np.less(p_value(1, seed), 0.05) for seed in range(100)], 0)
    assert split <= 0.1 and naive > 0.9
    assert p_value(2, 0)[0] < 1e-6


def test_draws_do_not_depend_on_the_chunks_and_have_matched_labels():
    result = fit()
    first, second = result.bootstrap(62), result.bootstrap(62, memory=1)
    np.testing.assert_allclose(first.draws, second.draws, rtol=1e-9)
    assert first.draws.shape == (62, 2, 2) and result.draws is None
    np.testing.assert_array_equal(first.membership.idxmax(axis=1), result.groups)
    np.testing.assert_allclose(first.tidy()["std_error"], result.tidy()["std_error"], rtol=0.3)
    ratios = first.time_effects()["std_error"] / result.time_effects()["std_error"]
    assert ratios.mean() == pytest.approx(1, abs=0.1)
    total = first.delta_method(lambda b: b.sum(), interval="percentile").iloc[0]
    assert total["conf_low"] == pytest.approx(np.quantile(first.draws.sum((1, 2)), 0.025))


def test_ctrl_c_keeps_the_finished_replications(monkeypatch):
    result = fit()
    whole = result.bootstrap(20, chunk_size=1)

    def interrupted(program, **changed):
        if changed.get("index") == 7:
            raise KeyboardInterrupt
        return call(program, **changed)

    call = runtime.Program.launch
    monkeypatch.setattr(runtime.Program, "launch", interrupted)
    with pytest.warns(gpdm.GpdmWarning, match="7 of 20"):
        np.testing.assert_array_equal(result.bootstrap(20, chunk_size=1).draws, whole.draws[:7])


def test_failed_replications_are_counted_and_left_out():
    result = fit(SAMPLE.to_frame().assign(y=lambda f: f["y"] + 6 * np.sin(f.index**2)))
    options = dataclasses.replace(result._estimate.options, max_iter=1)
    hasty = dataclasses.replace(result._estimate, options=options)
    with pytest.warns(gpdm.GpdmWarning, match="replications failed"):
        result = dataclasses.replace(result, _estimate=hasty).bootstrap(40)
    failed = np.isnan(result.draws).any((1, 2))
    assert 0 < result.n_failed == failed.sum()
    np.testing.assert_allclose(
        result.tidy()["std_error"], result.draws[~failed].std(0, ddof=1).ravel()
    )


def test_scripts_for_groupedpaneldatamodels_run():
    y, x = SAMPLE.y[..., None], SAMPLE.x
    model = gpdm.GroupedFixedEffects(y, x, 2, use_bootstrap=True, hide_progressbar=True)
    model.fit(n_boot=10, max_iter=100, tol=1e-4, gfe_iterations=16, enable_vns=False)
    assert (model.N, model.T, model.K, model.G, model.resid.shape) == (60, 12, 2, 2, (60, 12))
    assert model.params["g"][1] == np.flatnonzero(SAMPLE.groups).tolist()
    for values in (model.params_standard_error, model.t_values, model.p_values()):
        assert {name: v.shape for name, v in values.items()} == {"beta": (2, 2), "alpha": (2, 12)}
    low, high = model.get_confidence_intervals(alpha=0.99)["beta"]
    np.testing.assert_allclose(low.ravel(), model.tidy(0.99)["conf_low"])
    np.testing.assert_allclose(high.ravel(), model.tidy(0.99)["conf_high"])
    assert len(model.to_dict(store_bootstrap_iterations=True)["bootstrap_estimations"]) == 10
    assert "cr2" in model.summary(standard_errors="analytical").as_text()

    best, tried, chosen = gpdm.grid_search_by_ic(
        gpdm.GroupedFixedEffects, {"G": [1, 2]}, {"dependent": y, "exog": x}, {"max_iter": 100}
    )
    assert chosen == {"G": 2} and tried[(("G", 2),)]["IC"] == best.IC


def test_factor_params_multiply_out_to_the_fitted_values():
    sample = gpdm.simulate.grouped_panel(60, 12, 2, 2, effects="factors")
    model = gpdm.GroupedInteractiveFixedEffects(sample.y, sample.x, 2, GF=np.array([2, 1]))
    params = model.fit(kappa=0, gamma=3.7).params
    assert params["F"].shape == (3, 12) and params["Lambda"].shape == (3, 60)
    slopes = np.einsum("ntk,nk->nt", sample.x, params["beta"][model.groups])
    np.testing.assert_allclose(slopes + params["Lambda"].T @ params["F"] + model.resid, sample.y)


@pytest.mark.parametrize("function", [lambda b: b[2, 0], lambda b: b[:, 2], lambda b: b["x1"]])
def test_a_slope_that_does_not_exist_is_refused_rather_than_replaced(function):
    with pytest.raises(InputError, match=r"shape \(2, 2\)"):
        fit().delta_method(function)


@pytest.mark.parametrize("term", ["treated", "C(treated)"])
@pytest.mark.parametrize("kinds", [[bool], [int], [int, "category"]])
def test_one_cell_can_be_predicted_under_several_scenarios(term, kinds):
    frame = SAMPLE.to_frame().assign(treated=lambda f: f["x2"] > 0)
    for kind in kinds:
        frame = frame.astype({"treated": kind})
    result = fit(frame, f"y ~ x1 + {term}")
    off, on = result.predict(frame.iloc[[0, 0]].assign(treated=[0, 1]))
    assert on - off == pytest.approx(result.params["beta"][result.groups[0], 1])


def test_rows_of_a_unit_that_was_left_out_get_no_prediction():
    frame = SAMPLE.to_frame()
    frame = pd.concat([frame, frame[:3].assign(unit=-1, y=np.nan)], ignore_index=True)
    with pytest.warns(gpdm.GpdmWarning, match="3 are of units that the fit left out"):
        predicted = fit(frame).predict(frame)
    assert predicted[-3:].isna().all() and predicted[:-3].notna().all()


def test_new_rows_need_no_outcome_for_its_lag():
    frame = SAMPLE.to_frame()
    frame = pd.concat([frame, frame[frame["time"] == 1].assign(time=0)], ignore_index=True)
    result, rows = fit(frame, "y ~ lag(y) + x1"), frame[frame["time"] == 5]
    predicted = result.predict(rows.drop(columns="y"))
    np.testing.assert_allclose(predicted, result.to_frame()["fitted"][rows.index])


def test_a_term_that_would_change_its_meaning_on_new_rows_is_refused():
    with pytest.raises(InputError, match="depends on other rows"):
        fit(formula="y ~ x1 + I(x2.rank())").predict(SAMPLE.to_frame()[:5])


def test_an_exact_fit_says_that_its_errors_are_noise():
    with pytest.warns(gpdm.GpdmWarning, match="fits the outcome exactly"):
        fit(SAMPLE.to_frame().assign(y=lambda f: f["x1"] * (1 + f["true_group"])))


def test_replications_asked_of_fit_are_not_ignored_in_silence():
    with pytest.warns(gpdm.GpdmWarning, match="use_bootstrap=True"):
        gpdm.GroupedFixedEffects(SAMPLE.y, SAMPLE.x, 2, n_boot=100)


def test_a_slope_that_is_zero_in_every_draw_has_no_error():
    result = fit()
    draws = np.random.default_rng(0).normal(size=(9, 2, 2)) * [1, 0]
    boot = resampling.Resampled(
        draws, np.zeros(9, int), np.eye(2)[result.groups], {}, None, False, 9
    )
    errors = dataclasses.replace(result, _boot=boot).tidy()["std_error"]
    assert errors.isna().tolist() == [False, True] * 2


def test_group_means_follow_the_weights():
    frame = SAMPLE.to_frame().assign(w=lambda f: 1.0 + f["unit"] % 4)
    result = fit(frame)
    cells = frame.groupby([result.to_frame()["group"], "time"])
    np.testing.assert_allclose(result.group_means()["std_error"], cells["y"].sem())

    estimate = result._estimate
    data = dataclasses.replace(estimate.data, weights=1.0 + np.arange(60) % 4)
    weighted = dataclasses.replace(result, _estimate=dataclasses.replace(estimate, data=data))
    expected = cells.apply(lambda rows: np.average(rows["y"], weights=rows["w"]))
    np.testing.assert_allclose(weighted.group_means()["estimate"], expected)
