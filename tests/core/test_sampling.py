from functools import partial

import numpy as np
import pytest

import gpdm_jax as gpdm
from gpdm_jax import Panel
from gpdm_jax.estimators import bonhomme_manresa
from gpdm_jax.runtime.compiled import compiled


@pytest.mark.slow
def test_a_large_panels_sample_does_not_miss_a_tiny_distant_group():
    sample = gpdm.simulate.grouped_panel(40_000, 6, 2, 0, separation=4)
    y, truth = sample.y.copy(), sample.groups.copy()
    y[[7, 20_001, 39_998]] += 60
    truth[[7, 20_001, 39_998]] = 2
    means = np.stack([y[truth == g].mean(0) for g in range(3)])
    result = gpdm.GroupedFixedEffects(y, None, 3).fit()
    assert result.ssr <= np.sum((y - means[truth]) ** 2) * (1 + 1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_grouped_loadings_on_a_large_panel_fit_as_well_as_the_true_groups():
    sample = gpdm.simulate.grouped_loadings_panel(3000, 8, R=2)
    model = partial(
        gpdm.GroupedInteractiveFixedEffects, sample.y, sample.x, model="grouped_loadings", R=2
    )
    found, known = model(3).fit("clustered"), model(groups=sample.groups).fit("clustered")
    assert found.converged and found.ssr <= known.ssr * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("N", [65_536, 60_001])
def test_a_large_panel_is_fitted_exactly_in_little_more_memory_than_its_features(N):
    rng = np.random.default_rng(0)
    truth, x = rng.integers(3, size=N), rng.normal(size=(N, 20, 3))
    y = rng.normal(size=(N, 20)) + rng.normal(size=(3, 20))[truth] + x[..., 0] * truth[:, None]
    program = compiled(bonhomme_manresa, Panel(y, x), 3)
    fit = program()
    assert fit.status == 0 and (fit.groups == truth).mean() > 0.99
    for g in range(3):
        own_y, own_x = (a[fit.groups == g] - a[fit.groups == g].mean(0) for a in (y, x))
        slopes = np.linalg.lstsq(own_x.reshape(-1, 3), own_y.ravel())[0]
        np.testing.assert_allclose(fit.beta[g], slopes, atol=1e-10)
    assert program.executable.memory_analysis().temp_size_in_bytes < 2.2 * (y.nbytes + x.nbytes)
