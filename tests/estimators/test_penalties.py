"""C-Lasso and SCAD against their optimality conditions and published figures."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from gpdm_jax import estimators
from gpdm_jax.core.fit import Status
from gpdm_jax.core.panel import Panel
from tests.estimators.cases import G, N, T, fitted, projected, simulated, strict


def wide(path, periods):
    """A long balanced file's variables, shape (N, T, C)."""
    values = pd.read_csv(path).iloc[:, 2:].to_numpy()
    return values.reshape(-1, periods, values.shape[1])


def test_c_lasso_reproduces_the_savings_table(shared):
    z = wide(shared("savings.csv"), 15)
    z = (z - z.mean(1, keepdims=True)) / z.std(1, keepdims=True)
    panel = Panel(z[..., 0], z[..., 1:])

    def fit(**options):
        with strict():
            return jax.device_get(estimators.su_shi_phillips(panel, 2, kappa=0.6286, **options))

    plain, corrected = fit(), fit(bias_correction="jackknife")
    assert plain.status == corrected.status == Status.OK
    assert_array_equal(np.bincount(plain.groups), [31, 25])
    post_lasso = [[0.54876, -0.15280, -0.10534, 0.27859], [0.58359, 0.25556, 0.12555, 0.09319]]
    assert_allclose(plain.beta, post_lasso, atol=1e-4)
    published = [[0.69521, -0.16017, -0.14901, 0.28923], [0.69389, 0.19672, 0.12255, 0.11265]]
    larger_first = np.argsort(-np.bincount(corrected.groups))
    assert_allclose(corrected.beta[larger_first], published, atol=1e-4)


def test_c_lasso_reproduces_the_sample_of_the_r_package(shared):
    z = wide(shared("classo_sample.csv"), 25)
    with strict():
        fit = estimators.su_shi_phillips(Panel(z[..., 0], z[..., 1:]), 3, kappa=0.57923)
        fit = jax.device_get(fit)
    expected = [[0.401704, 1.601412], [1.038752, 0.998687], [1.619750, 0.361441]]
    assert_allclose(fit.beta, expected, atol=1e-4)
    strays = np.flatnonzero(fit.groups != np.repeat([0, 1, 2], [60, 60, 80])) + 1
    assert_array_equal(strays, [37, 87, 101, 134, 136])


@pytest.mark.parametrize("name", ["lasso", "factor_lasso"])
def test_without_a_penalty_each_unit_keeps_its_own_least_squares_slopes(name):
    panel = simulated(name)
    fit = fitted(name, panel, 0.0)
    assert fit.status == Status.OK
    assert fit.objective < fitted(name, panel).objective
    if name == "lasso":
        with strict():
            assert_allclose(fit.b, estimators.unit_slopes(panel).beta, atol=1e-9)


@pytest.mark.parametrize("name", ["lasso", "factor_lasso"])
def test_a_larger_penalty_fuses_more_units_exactly(name):
    panel = simulated(name)
    fits = [fitted(name, panel, kappa) for kappa in (0.05, 0.4, 5.0)]
    fused = [(fit.b == fit.centres[fit.groups]).all(1).sum() for fit in fits]
    assert all(fit.status == Status.OK for fit in fits)
    assert fused[0] < fused[1] < fused[2] == N
    assert_allclose(fits[2].centres, fits[2].beta, atol=1e-7)


def test_the_c_lasso_objective_is_the_papers():
    panel = simulated("lasso")
    fit, z = fitted("lasso", panel), projected(panel, np.ones((N, T, 1)))
    squares = ((z[..., 0] - np.sum(z[..., 1:] * fit.b[:, None], 2)) ** 2).sum(1)
    distances = norm(fit.b[:, None] - fit.centres, axis=2)
    expected = panel.weights @ squares / (panel.weights @ panel.mask.sum(1))
    expected += fit.kappa * np.average(distances.prod(1), weights=panel.weights)
    assert_allclose(fit.objective, expected, rtol=1e-12)
    assert_array_equal(fit.groups, distances.argmin(1))


@pytest.mark.parametrize(
    ("name", "given"), [("su_shi_phillips", "lasso"), ("su_ju", "factor_lasso")]
)
def test_the_default_penalty_fuses_every_unit_and_gives_the_same_fit_when_given(name, given):
    panel = simulated(name)
    fit = fitted(name, panel)
    again = fitted(given, panel, float(fit.kappa))
    assert_array_equal(fit.b, fit.centres[fit.groups])
    assert_array_equal(again.groups, fit.groups)
    assert_allclose(again.b, fit.b, atol=1e-7)
    assert_allclose(again.objective, fit.objective, rtol=1e-9)


def test_scad_slopes_meet_their_optimality_conditions_with_exact_zeros():
    panel, gamma, pieces = simulated("scad"), 3.7, set()
    nobs = panel.weights @ panel.mask.sum(1)
    for kappa in (0.02, 0.1, 0.2, 0.25):
        fit = fitted("scad", panel, kappa)
        size = np.abs(fit.beta)
        members = np.eye(G)[fit.groups].T * panel.weights
        pull = 2 * np.einsum("gn,ntk,nt->gk", members, np.nan_to_num(panel.x), fit.resid) / nobs
        slope = np.clip((gamma * kappa - size) / (gamma - 1), 0, kappa)
        assert fit.status == Status.OK
        assert_array_equal(fit.selected, size > 0)
        assert_allclose(pull[size > 0], (np.sign(fit.beta) * slope)[size > 0], atol=1e-7)
        assert (np.abs(pull[size == 0]) <= kappa).all()

        bent = (2 * gamma * kappa * size - size**2 - kappa**2) / (2 * (gamma - 1))
        flat = kappa**2 * (gamma + 1) / 2
        penalty = np.select([size <= kappa, size < gamma * kappa], [kappa * size, bent], flat)
        assert_allclose(fit.objective, fit.ssr + nobs * penalty.sum(), rtol=1e-12)
        pieces |= set(np.digitize(size, [0, kappa, gamma * kappa], right=True).ravel())
    assert pieces >= {0, 2, 3}
    assert_array_equal(fitted("scad", panel, 0.1).selected, [[True, False], [True, True]])


def test_scad_reports_the_slopes_behind_its_residuals_when_regressors_are_collinear():
    panel = simulated("scad")
    panel.x[::2, :, 1] = 3 * panel.x[::2, :, 0]
    # A search would lend the group a unit that tells the two regressors apart.
    fit = fitted("scad", panel, groups=np.arange(N) % 2)
    rebuilt = np.sum(panel.x * fit.beta[fit.groups, None], 2)
    rebuilt += np.sum(fit.factors[fit.groups] * fit.loadings[:, None], 2)
    assert fit.status == Status.UNIDENTIFIED_SLOPE
    assert_allclose(np.where(panel.mask, panel.y - rebuilt, 0), fit.resid, atol=1e-9)
