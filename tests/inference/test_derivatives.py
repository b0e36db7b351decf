"""Derivatives of standard errors and margins, and the influence on a soft fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpdm_jax as gpdm
from gpdm_jax import Panel, Search, estimators, inference
from tests.estimators.cases import strict

N, T = 24, 8
SAMPLE = gpdm.simulate.grouped_panel(N, T, 2, 2, separation=2)
RNG = np.random.default_rng(0)
DIRECTION = Panel(RNG.normal(size=(N, T)), RNG.normal(size=(N, T, 2)), None, RNG.normal(size=N))
MASK = RNG.random((N, T)) > 0.1
CELLS = np.stack(np.broadcast_arrays(np.arange(N)[:, None] // 2, np.arange(T)), 2).astype(np.int32)


def moved(step, y=SAMPLE.y):
    y, x, weights = (
        y + step * DIRECTION.y,
        SAMPLE.x + step * DIRECTION.x,
        1 + step * DIRECTION.weights,
    )
    return Panel(y, x, MASK, weights)


def check(function, step=1e-6, rtol=1e-5):
    with strict():
        both = jax.jit(jax.value_and_grad(function))
        slope = both(np.float64(0))[1]
        expected = (both(np.float64(step))[0] - both(np.float64(-step))[0]) / (2 * step)
        assert abs(expected) > 1e-4
        np.testing.assert_allclose(slope, expected, rtol=rtol)


@pytest.mark.parametrize(
    ("cov_type", "clusters"),
    [
        ("cr2", None),
        ("cr2", np.arange(N, dtype=np.int32) // 3),
        ("clustered", None),
        ("clustered", CELLS),
        ("driscoll_kraay", None),
    ],
)
def test_a_standard_error_has_its_derivative_beside_unused_groups(cov_type, clusters):
    def errors(step):
        panel = moved(step)
        fit = estimators.bonhomme_manresa(panel, 3, groups=SAMPLE.groups, active=2)
        return inference.covariance(fit, panel, cov_type, clusters=clusters).std_errors[:2].sum()

    check(errors)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("bonhomme_manresa", {"entity_effects": True}),
        ("su_shi_phillips", {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("bonhomme_manresa", {"time_effects": True, "absorbed": CELLS[..., :1] % 3}),
                ("ando_bai", {}),
                ("su_ju", {}),
                ("grouped_loadings", {}),
                ("grouped_likelihood", {"family": "poisson", "entity_effects": True}),
            ]
        ),
    ],
)
@pytest.mark.slow
def test_the_margins_have_their_derivative(name, settings):
    y = np.exp(SAMPLE.y / 6) if "family" in settings else SAMPLE.y

    def margins(step):
        search = Search(tol=1e-13)
        fit = getattr(estimators, name)(moved(step, y), 3, active=2, search=search, **settings)
        return fit.margin.sum()

    exact = name in ("bonhomme_manresa", "su_shi_phillips") and "absorbed" not in settings
    check(margins, *((1e-6, 1e-5) if exact else (1e-3, 1e-2)))


@pytest.mark.parametrize("settings", [{}, {"heterogeneous_beta": False, "entity_effects": True}])
@pytest.mark.slow
def test_a_soft_fits_influence_and_errors_allow_for_its_moving_probabilities(settings):
    sample = gpdm.simulate.grouped_panel(N, T, 2, 2, separation=0.6)
    heterogeneous = {"heterogeneous_beta": settings.get("heterogeneous_beta", True)}

    def fitted(weights):
        panel = Panel(sample.y, sample.x, MASK, weights)
        return estimators.soft_bonhomme_manresa(panel, 2, temperature=4.0, **settings), panel

    @jax.jit
    def everything(weights):
        fit, panel = fitted(weights)
        errors = inference.covariance(fit, panel, **heterogeneous).std_errors
        derivative = jax.jacfwd(lambda weights: fitted(weights)[0].beta)(weights)
        return fit, inference.influence(fit, panel, **heterogeneous), errors, derivative

    with strict():
        fit, influence, errors, derivative = jax.device_get(everything(jnp.ones(N)))
    assert ((fit.probabilities > 0.05) & (fit.probabilities < 0.95)).any()
    np.testing.assert_allclose(influence, np.moveaxis(derivative, 2, 0), atol=1e-6)
    # What is left is the factor for small samples.
    ratios = errors / np.sqrt(np.sum(derivative**2, 2))
    assert 1 < ratios.min() <= ratios.max() < 1.2 and np.ptp(ratios, axis=1).max() < 1e-4
