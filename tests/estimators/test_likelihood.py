"""The pure likelihood estimators against statsmodels on dummies, enumeration and differences."""

import itertools
import re
from functools import partial

import jax
import numpy as np
import pytest
import scipy
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import gpdm_jax as gpdm
from gpdm_jax import Status, estimators
from gpdm_jax.estimators.likelihood.design import rows_of
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.likelihood.grouped import form_of
from gpdm_jax.estimators.likelihood.search import likelihood_problem
from gpdm_jax.runtime.compiled import run

N, T = 24, 10
GROUPS = (np.arange(N) % 2).astype(np.int32)


def simulated(family, seed=0, N=N):
    rng = np.random.default_rng(seed)
    x = np.dstack([rng.normal(size=(N, T)), rng.random((N, T)) < 0.5])
    index = np.einsum("ntk,nk->nt", x, np.array([[-0.5, 0.3], [0.5, -0.3]])[np.arange(N) % 2])
    y = rng.poisson(np.exp(index + 1)) if family == "poisson" else rng.logistic(index) > 0
    return y.astype(float), x, rng


@pytest.mark.parametrize("name", FAMILIES)
def test_a_familys_terms_are_its_log_density_and_two_derivatives(name, x64):
    y, index = np.repeat([0.0, 1.0], 41), np.tile(np.linspace(-60, 60, 41), 2)
    log_density = {
        "logit": lambda v: scipy.special.log_expit((2 * y - 1) * v),
        "probit": lambda v: scipy.special.log_ndtr((2 * y - 1) * v),
        "poisson": lambda v: y * v - np.exp(v),
    }[name]
    terms, h = jax.jit(FAMILIES[name].terms), 1e-5
    here, low, high = (terms(y, index + step) for step in (0, -h, h))
    assert_allclose(here.loss, -2 * log_density(index), rtol=1e-12, atol=1e-13)
    slope = (log_density(index + h) - log_density(index - h)) / (2 * h)
    assert_allclose(here.score, slope, rtol=1e-6, atol=1e-8)
    assert_allclose(here.information, (low.score - high.score) / (2 * h), rtol=1e-6, atol=1e-8)


def test_partly_common_slopes_with_weights_gaps_and_an_offset_match_dummies_and_differences():
    y, x, rng = simulated("poisson")
    y *= rng.lognormal(size=y.shape)
    mask, offset = rng.random((N, T)) > 0.1, rng.normal(size=(N, T))
    weights = rng.uniform(0.5, 2, (N, T))

    def with_gradient(y, x, weights, offset):
        def first_slope(*arrays):
            y, x, weights, offset = arrays
            fit = estimators.grouped_likelihood(
                gpdm.Panel(y, x, mask, weights),
                2,
                family="poisson",
                offset=offset,
                groups=GROUPS,
                heterogeneous_beta=(0,),
                entity_effects=True,
                time_effects=True,
            )
            return fit.beta[0, 0] + fit.loglik, (fit.beta, fit.loglik, fit.mean, fit.status)

        return jax.value_and_grad(first_slope, (0, 1, 2, 3), has_aux=True)(y, x, weights, offset)

    arrays = (y, x, weights, offset)
    (_, (beta, loglik, mean, status)), gradients = run(with_gradient, *arrays)
    i, t = np.nonzero(mask)
    own = x[i, t, :1] * np.eye(2)[GROUPS[i]]
    design = np.column_stack([own, x[i, t, 1], np.eye(N)[i], np.eye(T)[t, 1:]])
    given = {"offset": offset[mask], "var_weights": weights[mask]}
    theirs = sm.GLM(y[mask], design, sm.families.Poisson(), **given).fit(tol=1e-12)
    assert status == Status.OK
    assert_allclose(beta, theirs.params[[[0, 2], [1, 2]]], atol=1e-8)
    assert_allclose(mean[mask], theirs.mu, rtol=1e-7)
    assert_allclose(loglik, theirs.llf, rtol=1e-10)
    for k, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=gradient.shape) * (y > 0 if k == 0 else 1)
        up, down = (
            run(with_gradient, *(a + sign * step if j == k else a for j, a in enumerate(arrays)))[
                0
            ][0]
            for sign in (1, -1)
        )
        assert_allclose(np.vdot(gradient, step), (up - down) / 2, rtol=1e-5)


def mapped(y, x):
    def one(y):
        settings = {"family": "poisson", "entity_effects": True, "time_effects": False}
        fit = estimators.grouped_likelihood(gpdm.Panel(y, x), 2, **settings)
        return fit.groups, fit.loglik, fit.status

    return jax.vmap(one)(y)


def test_mapped_searches_of_tiny_panels_match_enumeration_and_flag_a_bad_outcome():
    n, (_, x, rng) = 7, simulated("poisson", N=7)
    x = x[..., :1]
    outcomes = rng.poisson(3, (4, n, T)).astype(float)
    outcomes[3, 0, 0] = -1
    groups, logliks, status = run(mapped, outcomes, x)
    assert_array_equal(status & Status.INVALID_DATA, [0, 0, 0, Status.INVALID_DATA])

    def best(y, x):
        def loss(beta):
            mean = y.sum(1, keepdims=True) * scipy.special.softmax(beta * x[..., 0], 1)
            return np.sum(mean - y * np.log(mean) + scipy.special.gammaln(y + 1))

        return -scipy.optimize.minimize_scalar(loss).fun

    splits = np.array([(False, *rest) for rest in itertools.product((False, True), repeat=n - 1)])[
        1:
    ]
    for y, found, loglik in zip(outcomes[:3], groups, logliks, strict=False):
        values = [best(y[side], x[side]) + best(y[~side], x[~side]) for side in splits]
        assert_allclose(loglik, max(values), rtol=1e-9)
        assert_array_equal(found != found[0], splits[np.argmax(values)])


def objective(y, groups):
    panel = gpdm.Panel(y)
    form = form_of(panel, "logit", True, False, "group")
    problem = likelihood_problem(rows_of(panel, form, None)[1], form, 2)
    members = jax.numpy.eye(2)[groups].T

    def step(state, _):
        costs, charge, state = problem.step(members, state)
        return state, (costs * members).sum() + charge

    return jax.lax.scan(step, problem.start(None), length=8)[1][-1]


def test_the_search_gains_nothing_from_a_cell_without_events():
    y = np.zeros((N, 2))
    y[:12, 0] = y[[0, 1, 3], 1] = 1
    without = y.copy()
    without[0, 1] = 0

    def deviance(events):
        return 24 * scipy.stats.entropy([events, 12 - events])

    expected = 2 * deviance(6) + deviance(1) + deviance(2)
    assert_allclose([run(objective, v, GROUPS) for v in (y, without)], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("grouped_likelihood", {"family": "logit", "time_effects": True}),
        ("classo_likelihood", {"family": "probit", "time_effects": "group"}),
    ],
)
def test_the_pure_functions_export_for_cuda_and_keep_float32(name, settings, x64):
    y, x, _ = simulated("logit")
    panel = gpdm.Panel(y.astype(np.float32), x.astype(np.float32))
    function = partial(getattr(estimators, name), G=2, **settings)
    flat = jax.jit(lambda y, x: jax.tree.leaves(function(gpdm.Panel(y, x))))
    exported = jax.export.export(flat, platforms=["cuda"])(*panel[:2])
    assert not re.search(r"callback|lapack|stablehlo\.(infeed|outfeed)", exported.mlir_module())
    assert {a.dtype.name for a in exported.out_avals} == {"float32", "int32", "int8", "bool"}
