"""The quantile search: its step against least squares on dummies, and its sample of units."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpdm_jax.core.moments import pack
from gpdm_jax.core.panel import Panel
from gpdm_jax.data.simulate import quantile_panel
from gpdm_jax.estimators import grouped_quantile
from gpdm_jax.estimators.quantile.design import Layout
from gpdm_jax.estimators.quantile.pairs import residuals
from gpdm_jax.estimators.quantile.reweighting import weighted_fit
from gpdm_jax.methods.options import key_of
from gpdm_jax.runtime.compiled import run
from tests.estimators.cases import strict
from tests.estimators.quantile_cases import SLOPE_GROUPS, K, N, T, design, simulated


@pytest.mark.parametrize(("H", "time_effects"), [(3, True), (N, True), (3, False)])
def test_a_step_is_least_squares_whichever_dummies_it_eliminates(H, time_effects):
    panel, layout = simulated(), Layout(2, H, K, T, time_effects)
    g, h = SLOPE_GROUPS.astype(np.int32), np.arange(N, dtype=np.int32) % H
    z = np.nan_to_num(np.dstack([panel.y, panel.x])).T
    terms = np.concatenate([z, np.ones((1, T, N))])
    pull = np.random.default_rng(0).uniform(0.1, 1, (2, T, N)) * panel.mask.T

    @jax.jit
    def step(z, products, pull):
        return residuals(z, weighted_fit(z, products, pull, g, h, layout), g, h)

    with strict():
        resid = np.asarray(step(z, pack(terms[:, None] * terms[None]), pull))
    i, t, x = design(panel, g, h, time_effects)
    for found, root in zip(resid[:, t, i], np.sqrt(pull[:, t, i]), strict=True):
        theta = np.linalg.lstsq(x * root[:, None], panel.y[i, t] * root)[0]
        assert_allclose(found, panel.y[i, t] - x @ theta, atol=1e-9)


@pytest.mark.slow
def test_a_sample_of_a_large_panel_keeps_a_rare_group_far_from_the_rest():
    rng, units = np.random.default_rng(0), np.arange(20_000)
    h = np.where(units % 10_000 == 7, 2, units % 2)
    x = rng.normal(size=(len(units), 3, 1))
    y = x[..., 0] + np.array([0, 1, 300])[h, None] + 0.1 * rng.normal(size=x.shape[:2])
    with strict():
        fit = jax.device_get(grouped_quantile(Panel(y, x), 1, 3, quantiles=0.5))
    assert fit.converged and (fit.intercept_groups == h).all()


@pytest.mark.slow
def test_starts_that_all_merge_two_intercept_groups_do_not_end_the_search():
    sample = quantile_panel(seed=1031)
    fit = run(grouped_quantile, sample.panel, 2, 4, key=key_of(0))
    assert np.bincount(fit.intercept_groups).max() < 30  # Each true group has 20 units.
