"""A loss of the user's own, against least squares, enumeration and finite differences."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy

from gpdm_jax import InputError, Panel, Search, Status, estimators, inference
from tests.estimators.cases import strict

N, T = 24, 8
RNG = np.random.default_rng(0)
GROUPS = np.arange(N, dtype=np.int32) % 2
X = RNG.normal(size=(N, T, 2)) * [1, 100]
Y = (1 + GROUPS[:, None]) * X[..., 0] + X[..., 1] / 100 + 3 + RNG.normal(size=(N, T))
MASK = RNG.random((N, T)) > 0.1
WEIGHTS = (RNG.uniform(0.5, 2, N), RNG.uniform(0.5, 2, (N, T)))
PANEL = Panel(np.where(MASK, Y, np.nan), np.where(MASK[..., None], X, np.nan), MASK, WEIGHTS)


def init(key):
    return {"beta": jax.random.normal(key, (2,)), "level": 0.0}


def squares(params, y, x):
    return (y - x @ params["beta"] - params["level"]) ** 2


def huber(params, y, x, delta=1.0):
    return optax.huber_loss(y - x @ params["beta"] - params["level"], delta=delta)


def fitted(panel=PANEL, G=3, loss=squares, **settings):
    usual = {"active": 2, "min_group_size": 1.0}
    with strict():
        fit = estimators.grouped_loss(panel, G, loss=loss, init=init, **usual | settings)
        return jax.device_get(fit)


@pytest.mark.parametrize("settings", [{}, {"active": 3, "min_group_size": 8.0}])
@pytest.mark.slow
def test_a_squared_loss_is_least_squares(settings):
    fit = fitted(**settings)
    with strict():
        usual = {"active": 2, "min_group_size": 1.0} | settings
        linear = estimators.bonhomme_manresa(PANEL, 3, time_effects=False, **usual)
        influence = inference.influence(fit, PANEL), inference.influence(linear, PANEL)
        errors = [inference.covariance(f, PANEL).std_errors for f in (fit, linear)]
    G = usual["active"]
    assert fit.status == 0 and fit.objective == pytest.approx(float(linear.ssr), rel=1e-12)
    np.testing.assert_array_equal(fit.groups, linear.groups)
    np.testing.assert_allclose(fit.params["beta"][:G], linear.beta[:G], rtol=1e-9)
    np.testing.assert_allclose(fit.params["level"][:G], linear.alpha[:G, 0], rtol=1e-9)
    np.testing.assert_allclose(fit.margin, linear.margin, rtol=1e-7)
    np.testing.assert_allclose(influence[0][..., :2], influence[1], atol=1e-10)
    np.testing.assert_allclose(errors[0][:G, :2], errors[1][:G], rtol=1e-7)


def test_a_huber_loss_matches_enumeration():
    y, x = Y[:6] + 9 * (RNG.random((6, T)) < 0.1), X[:6] / [1, 100]

    def least(units):
        def total(theta):
            return scipy.special.huber(1, y[units] - x[units] @ theta[:2] - theta[2]).sum()

        return scipy.optimize.minimize(total, np.zeros(3), tol=1e-10).fun

    sides = (np.array([False, *side]) for side in itertools.product([False, True], repeat=5))
    best = min(least(side) + least(~side) for side in sides if side.any())
    assert fitted(Panel(y, x), 2, huber).objective == pytest.approx(best, rel=1e-8)


def test_known_groups_keep_their_labels_under_an_optimiser_of_ones_own():
    panel, known = Panel(Y, X / [1, 100]), {"groups": 1 - GROUPS, "G": 2}
    adam = optax.adam(0.1)
    fit = fitted(panel, optimizer=adam, **known)
    for g in range(2):
        columns = np.dstack([panel.x, np.ones((N, T))])[g != GROUPS].reshape(-1, 3)
        np.testing.assert_allclose(fit.beta[g], np.linalg.lstsq(columns, Y[g != GROUPS].ravel())[0])
    assert fit.status == 0 and np.isinf(fit.margin).all()
    stuck = fitted(panel, optimizer=optax.sgd(0.0), **known)
    assert stuck.status == Status.ITERATION_LIMIT


def test_trouble_is_reported():
    assert fitted(PANEL._replace(y=PANEL.y * np.inf)).status & Status.INVALID_DATA
    with pytest.raises(InputError, match=r"shape \(8,\), not \(\)"):
        fitted(loss=lambda *arguments: squares(*arguments).sum())
    with pytest.raises(InputError, match="no instruments"):
        fitted(PANEL._replace(instruments=X))


@pytest.mark.slow
def test_the_solution_has_its_derivative_in_the_data_and_in_the_loss():
    direction = RNG.normal(size=(N, T))

    def value(step):
        panel = Panel(Y + step * direction, X + step, MASK, 1 + step * direction[:, 0])
        loss = partial(huber, delta=1 + step)
        fit = estimators.grouped_loss(panel, 3, loss=loss, init=init, active=2)
        return fit.params["beta"][:2, 0].sum() + fit.objective / N + fit.margin.mean()

    with strict():
        both = jax.jit(jax.value_and_grad(value))
        expected = (both(np.float64(1e-6))[0] - both(np.float64(-1e-6))[0]) / 2e-6
        np.testing.assert_allclose(both(np.float64(0))[1], expected, rtol=1e-5)


@pytest.mark.slow
def test_its_bootstrap_in_a_batch_is_that_of_least_squares():
    own = partial(estimators.grouped_loss, G=2, loss=squares, init=init)
    linear = partial(estimators.bonhomme_manresa, G=2, time_effects=False)
    with strict():
        found = inference.bootstrap(own, PANEL, 6, chunk_size=3)
        expected = inference.bootstrap(linear, PANEL, 6)
    np.testing.assert_allclose(found.draws[..., :2], expected.draws, rtol=1e-7)
    np.testing.assert_allclose(
        found.effect_errors["params"]["beta"], expected.std_errors, rtol=1e-6
    )


@pytest.mark.slow
def test_a_network_for_each_group_finds_them_in_single_precision():
    u = RNG.uniform(-2, 2, (N, 20, 1))
    y = np.where(GROUPS[:, None], np.sin(2 * u[..., 0]), u[..., 0] ** 2 / 2 - 1)
    panel = Panel(y + 0.2 * RNG.normal(size=y.shape), u)

    def network(key):
        return tuple(jax.random.normal(key, (3, 5)))

    def loss(params, y, x):
        scale, shift, mix = params
        decay = 1e-4 * sum(jnp.sum(part**2) for part in params)
        return (y - jnp.tanh(x * scale + shift) @ mix) ** 2 + decay

    fit = estimators.grouped_loss(panel, 2, loss=loss, init=network)
    assert fit.status == 0 and fit.objective / y.size < 0.05
    assert abs(np.corrcoef(fit.groups, GROUPS)[0, 1]) == pytest.approx(1)


@pytest.mark.slow
def test_it_exports_for_cuda():
    run = partial(estimators.grouped_loss, G=2, loss=huber, init=init, search=Search(batch=True))
    exported = jax.export.export(jax.jit(jax.vmap(run)), platforms=["cuda"])(
        Panel(Y[None], X[None])
    )
    assert "callback" not in exported.mlir_module()
