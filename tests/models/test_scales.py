"""The units in which a variable is measured change no conclusion, or are refused."""

import numpy as np
import pytest

import gpdm_jax as gpdm

FRAME = gpdm.simulate.grouped_panel(60, 12, 2, 2).to_frame()


def fit(y=1.0, x=1.0, weight=1.0, **settings):
    frame = FRAME.assign(y=y * FRAME["y"], x1=x * FRAME["x1"], w=weight * (1 + FRAME["unit"] % 3))
    return gpdm.Model.from_formula("y ~ x1", frame, ("unit", "time"), **settings).fit("clustered")


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("bonhomme_manresa", {"G": range(1, 4)}),
        ("mahalanobis", {"G": 2}),
        ("grouped_quantile", {"G": 2, "quantiles": [0.5]}),
    ],
)
@pytest.mark.slow
def test_a_fit_is_the_same_at_the_limits_of_scale(model, settings):
    plain = fit(model=model, **settings)
    for size in (1e-48, 1e48):
        scaled = fit(size, 1 / size, model=model, **settings)
        assert scaled.groups.equals(plain.groups) and not len(scaled.unclassified)
        errors = scaled.tidy()["std_error"] / size**2
        np.testing.assert_allclose(errors, plain.tidy()["std_error"], rtol=1e-5)


@pytest.mark.parametrize(("y", "x"), [(1e-80, 1.0), (1.0, 1e80)])
def test_a_variable_past_the_limits_is_refused(y, x):
    with pytest.raises(gpdm.InputError, match="Rescale it to a size between"):
        fit(y, x, model="bonhomme_manresa", G=2)


def test_only_the_ratios_of_weights_matter():
    settings = {"model": "bonhomme_manresa", "G": 2, "weights": "w"}
    columns = ["estimate", "std_error"]
    expected = fit(**settings).tidy()[columns]
    for size in (1e307, 1e-307):
        np.testing.assert_allclose(fit(weight=size, **settings).tidy()[columns], expected)
    with pytest.raises(gpdm.InputError, match="vanish beside the largest"):
        fit(weight=np.where(FRAME["unit"] == 1, 1e-300, 1e300), **settings)
