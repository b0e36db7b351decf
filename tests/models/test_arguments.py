"""What a user sees of the settings: signatures, hints and refusals; and what was released."""

import dataclasses
import importlib
import inspect

import numpy as np
import pytest

import gpdm_jax as gpdm
from gpdm_jax import InputError, moved
from gpdm_jax.methods.method import METHODS
from gpdm_jax.methods.options import OPTION_NAMES
from gpdm_jax.models import Method, register
from gpdm_jax.runtime import compiled

SAMPLE = gpdm.simulate.grouped_panel(60, 12, 2, 2)


@pytest.mark.parametrize("name", METHODS)
def test_every_setting_is_a_frozen_field_and_stands_in_the_signatures(name):
    method = METHODS[name]
    kind, options = getattr(gpdm, method.family), set(OPTION_NAMES) - method.unused()
    for function in (kind, kind.from_formula, kind.fit):
        assert {*method.defaults, *options} <= set(inspect.signature(function).parameters)
    assert inspect.cleandoc(kind.__doc__) in kind.from_formula.__doc__
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.schema().extra = {}


def test_a_traced_setting_compiles_once_whatever_its_type():
    model = gpdm.InteractiveFixedEffects(SAMPLE.y, SAMPLE.x, bias_correction="analytical")
    first = model.fit(bias_lags=np.int32(3), max_iter=np.int64(500))
    before = compiled._compile.cache_info().misses
    assert model.fit(bias_lags=3, max_iter=500).ssr == first.ssr != model.fit(bias_lags=1).ssr
    assert compiled._compile.cache_info().misses == before


@pytest.mark.parametrize(
    ("settings", "hint"),
    [
        ({"n_groups": 3}, "Did you mean 'G'"),
        ({"groups": 3}, "Did you mean G=3"),
        ({"G": 3, "seed": 1}, "Did you mean 'random_state'"),
        ({"G": 3, "qqq": 1}, "'min_group_size', 'cov_type', 'clusters', 'weights', 'treatment'.$"),
        ({"groups": SAMPLE.groups, "min_group_size": 3}, "no use"),
    ],
)
def test_a_wrong_name_gets_the_right_hint(settings, hint):
    with pytest.raises(InputError, match=hint):
        gpdm.GroupedFixedEffects(SAMPLE.y, SAMPLE.x, **settings)


def test_a_wrong_member_gets_a_hint():
    with pytest.raises(AttributeError, match="Did you mean 'p_values'"):
        gpdm.GroupedFixedEffects(SAMPLE.y, SAMPLE.x, 2).fit().pvalues()


@pytest.mark.parametrize("setting", ["starts", "patience", "tol", "min_group_size"])
@pytest.mark.parametrize("kind", [gpdm.PAGFL, gpdm.UnitSlopes])
def test_a_setting_that_a_model_does_not_use_is_refused(kind, setting):
    with pytest.raises(InputError, match=f"no use for {setting}"):
        kind(SAMPLE.y, SAMPLE.x, **{setting: 3})


def test_a_method_with_dicts_for_settings_and_sentences_for_cautions_works(tmp_path, monkeypatch):
    def shifted(panel, G, *, shift, **settings):
        return gpdm.estimators.bonhomme_manresa(panel._replace(y=panel.y + shift), G, **settings)

    class Shifted(Method):
        name, title = "shifted", "Shifted"
        estimator = staticmethod(shifted)
        defaults = Method.defaults | {"shift": 0.0}

        def checked(self, settings):
            settings = super().checked(settings)
            settings["shift"] = float(settings["shift"])
            return settings

        def cautions(self, estimate):
            return [*super().cautions(estimate), "Raise max_iter."]

    monkeypatch.setitem(METHODS, "shifted", None)
    register(Shifted)
    with pytest.warns(gpdm.ConvergenceWarning):
        result = gpdm.Model(SAMPLE.y, SAMPLE.x, model="shifted", G=range(1, 4), shift=2).fit()
    assert (result.G, result.cov_type, result.shift) == (2, "clustered", 2)
    result.save(tmp_path / "fit")
    assert gpdm.load(tmp_path / "fit").notes == ["Raise max_iter."]


def test_released_import_paths_give_the_moved_modules():
    paths = moved.MOVED | {"core.fused.admm": "estimators.fused.admm"}
    for old, new in paths.items():
        assert importlib.import_module(f"gpdm_jax.{old}").__name__ == f"gpdm_jax.{new}"
    assert all(callable(getattr(gpdm.estimators, name)) for name in gpdm.estimators.__all__)
