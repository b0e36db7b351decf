"""Every model behaves alike, and so does every pure function."""

import json
import re
from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gpdm_jax as gpdm
from gpdm_jax import InputError, estimators
from gpdm_jax.cli import main
from gpdm_jax.methods.method import METHODS
from tests.every_model import MODELS, frame_of, sample_for

FORMULA, INDEX = "y ~ x1 + x2", ("unit", "time")
COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
# These take no continuous outcome. models/test_families.py and estimators/test_likelihood.py do
# the same for them.
LIKELIHOODS = {"grouped_likelihood", "classo_likelihood"}


def test_every_method_has_a_case():
    assert set(METHODS) == set(MODELS) | LIKELIHOODS


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_goes_from_data_to_a_saved_result(name, tmp_path, capsys):
    kind, _, settings, flags = MODELS[name]
    settings, sample = settings | {"model": name}, sample_for(name)
    if name == "mahalanobis":
        with pytest.raises(InputError, match="balanced"):
            kind(sample.y, sample.x, **settings)
        sample = sample_for(name, missing=0)
    frame = frame_of(sample).sample(frac=1, random_state=0)
    result = kind.from_formula(FORMULA, frame, INDEX, **settings).fit()
    table, grouped = result.tidy(), METHODS[name].grouped

    assert result.converged and result.nobs == frame["y"].count()
    assert list(table.columns[-6:]) == COLUMNS and table[COLUMNS].notna().all(axis=None)
    from_arrays = kind(sample.y, sample.x, **settings).fit()
    np.testing.assert_allclose(from_arrays.tidy()[COLUMNS], table[COLUMNS], rtol=1e-9)
    np.testing.assert_allclose(np.diag(result.cov()), table["std_error"] ** 2)
    own = sample.groups if name == "unit_slopes" else np.arange(2)
    truth = sample.beta[own[table["group"].fillna(0).to_numpy(int)], 0]
    assert np.mean(np.abs(table["estimate"] - truth) < 3 * table["std_error"]) > 0.9
    if grouped:
        assert result.G == 2
        assert result.crosstab(frame.groupby("unit")["true_group"].first()).max().sum() >= 39
        assert (pd.DataFrame(result.assign(frame))["group"] == result.groups).mean() > 0.95

    rows = result.to_frame()
    assert rows.index.equals(frame.dropna().index)
    np.testing.assert_allclose(np.ravel(result.predict(frame.dropna())), rows["fitted"], atol=1e-7)

    if name in ("unit_slopes", "two_step"):
        with pytest.raises(InputError, match=r"own slopes|no bootstrap"):
            result.bootstrap(8)
    else:
        result = result.bootstrap(30)
        assert result.draws.shape == (30, *result.pure_fit.beta.shape)
        assert 0.6 < (result.tidy()["std_error"] / table["std_error"]).median() < 1.6
    if METHODS[name].ranges:
        assert result.selection["chosen"].sum() == 1
        assert result.plot_selection().collections
    if grouped:
        assert result.plot_membership().patches and len(result.plot_means().lines) == 2
    assert np.ravel(result.plot())[0].lines
    plt.close("all")

    result.save(tmp_path / "fit")
    restored, summary = gpdm.load(tmp_path / "fit"), result.summary()
    assert "x2" in str(summary) and str(restored.summary()) == str(summary)
    assert restored.summary().as_latex() == summary.as_latex()
    assert restored._repr_html_() == summary.as_html()
    pd.testing.assert_frame_equal(restored.tidy(), result.tidy())
    np.testing.assert_equal(restored.to_dict()["params"], result.params)

    frame.to_csv(path := tmp_path / "panel.csv", index=False)
    command = ["fit", str(path), FORMULA, "--index", *INDEX, "--model", name, *flags.split()]
    assert main([*command, "--json", "--no-cache"]) == 0
    printed = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(pd.DataFrame(printed["coefficients"])[COLUMNS], table[COLUMNS])


PURE = {
    "bai": {},
    "unit_slopes": {},
    "mean_group": {"common_effects": True},
    "two_step": {},
    "pagfl": {"lam": 1.0},
    "fuse_time": {"lam": 1.0, "d": 1, "M": 0},
    "soft_bonhomme_manresa": {"G": 2, "temperature": 0.5},
    "grouped_quantile": {"G": 2, "quantiles": (0.5,)},
}
# It has no residuals, and tests of its own.
OF_ANY_LOSS = {"grouped_loss"}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(estimators.__all__) - LIKELIHOODS - OF_ANY_LOSS))
def test_a_pure_function_maps_over_panels_and_exports_for_cuda(name, x64, quick_compiler):
    function = partial(getattr(estimators, name), **PURE.get(name, {"G": 2}))
    sample = gpdm.simulate.grouped_panel(20, 12, 2, 1, effects="unit", separation=3)

    @jax.jit
    @jax.vmap
    def fit(y):
        found = function(gpdm.Panel(y, sample.x))
        return found.resid, found.converged

    # Every objective is even in y, so its negative has the negative residuals.
    outcomes = np.stack([sample.y, -sample.y])
    resid, converged = fit(outcomes)
    assert converged.all() and 0 < resid[0].std() < sample.y.std()
    np.testing.assert_allclose(resid[0], -resid[1], atol=1e-4)
    program = jax.export.export(fit, platforms=["cuda"])(outcomes).mlir_module()
    assert "callback" not in program and "lapack" not in program
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", program)
