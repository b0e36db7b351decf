"""Estimators that users enter in the table: by `describe`, and by the hooks of `Method`."""

import numpy as np
import pandas as pd
import pytest

import gpdm_jax as gpdm
from gpdm_jax.methods.method import METHODS
from gpdm_jax.models import Description, Estimator, Layout, Method, register

SAMPLE = gpdm.simulate.grouped_panel(60, 12, 2, 2, missing=0.1)


def plain(panel, G, **settings):
    return gpdm.estimators.bonhomme_manresa(panel, G, **settings)


@pytest.fixture
def fit(monkeypatch):
    def fitted(kind, **settings):
        monkeypatch.setitem(METHODS, kind.name, None)
        register(kind)
        return gpdm.Model(SAMPLE.y, SAMPLE.x, model=kind.name, G=range(1, 4), **settings).fit()

    return fitted


def test_a_function_its_settings_and_describe_get_the_default_criterion_and_errors(fit, tmp_path):
    class Mine(Estimator):
        name, title = "mine", "Mine"
        estimator = staticmethod(plain)

        def describe(self, estimate):
            return Description.of(estimate, ["group-time"], facts={"Author": "me"})

    fit(Mine).save(tmp_path / "fit")
    mine = gpdm.load(tmp_path / "fit")
    ours = gpdm.GroupedFixedEffects(SAMPLE.y, SAMPLE.x, range(1, 4)).fit()
    assert mine.cov_type == "cr2" and "Author:" in str(mine.summary())
    np.testing.assert_allclose(mine.selection["whitened"][:2], ours.selection["whitened"][:2])
    for call in ("tidy", "time_effects", "group_paths", "influence"):
        pd.testing.assert_frame_equal(getattr(mine, call)(), getattr(ours, call)())
    with pytest.raises(gpdm.InputError, match="mine takes no instruments"):
        fit(Mine, instruments=SAMPLE.x)


def test_each_released_hook_is_heard(fit):
    class Hooked(Method):
        name, title = "hooked", "Hooked"
        estimator = staticmethod(plain)

        def absorbs(self, settings):
            return False, True

        def covariance(self, estimate, errors):
            usual = super().covariance(estimate, errors)
            return usual._replace(blocks=4 * usual.blocks)

        def layout(self, estimate):
            labels, entries, weights = super().layout(estimate)
            return Layout({**labels, "term": [t.upper() for t in labels["term"]]}, entries, weights)

        def predict(self, estimate, x, unit, t):
            return super().predict(estimate, x, unit, t) + 1

        def costs(self, estimate, y, x, t):
            return -super().costs(estimate, y, x, t)

        def effect_errors(self, estimate, errors, cov):
            return super().effect_errors(estimate, errors, cov) | {"alpha": np.full((2, 12), 7.0)}

        def influence(self, estimate):
            return 3 * super().influence(estimate)

        def effect_names(self, estimate):
            return [*super().effect_names(estimate), "tides"]

        def facts(self, estimate):
            return super().facts(estimate) | {"Author": "me"}

        def params(self, estimate):
            return super().params(estimate) | {"answer": 42}

    hooked = fit(Hooked)
    ours = gpdm.GroupedFixedEffects(SAMPLE.y, SAMPLE.x, 2).fit("clustered")
    assert hooked.cov_type == "clustered" and "whitened" not in hooked.selection
    assert hooked.tidy()["term"].tolist() == ["X1", "X2"] * 2 and hooked.params["answer"] == 42
    np.testing.assert_allclose(hooked.tidy()["std_error"], 2 * ours.tidy()["std_error"])
    np.testing.assert_allclose(hooked.predict(), ours.predict() + 1)
    np.testing.assert_allclose(hooked.influence(), 3 * ours.influence())
    np.testing.assert_array_equal(hooked.assign(SAMPLE.y, SAMPLE.x), 1 - ours.groups)
    assert (hooked.time_effects()["std_error"] == 7).all()
    assert "group-time, tides" in str(hooked.summary()) and "Author:" in str(hooked.summary())
    assert hooked.bootstrap(4).draws.shape == (4, 2, 2)
