"""Derivatives of the estimators against central finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpdm_jax import inference
from gpdm_jax.core.panel import Panel
from tests.estimators.cases import CASES, estimate, fitted, simulated, strict

MEMBERS = ("beta", "objective", "alpha", "eta", "centres", "b", "factors", "loadings")
ARGUMENTS = ("y", "x", "weights", "tuning")
STEP = 1e-5


def outputs(fit):
    return {name: getattr(fit, name) for name in MEMBERS if hasattr(fit, name)}


def arguments_of(name, panel):
    return panel.y, panel.x, panel.weights, CASES[name][3]


def function_of(name, mask):
    def function(y, x, weights, tuning):
        return outputs(estimate(name, Panel(y, x, mask, weights), tuning))

    return function


def difference(name, panel, argument, direction):
    def moved(step):
        values = list(arguments_of(name, panel))
        values[argument] = values[argument] + step * direction
        y, x, weights, tuning = values
        return fitted(name, Panel(y, x, panel.mask, weights), float(tuning))

    up, down = moved(STEP), moved(-STEP)
    assert_array_equal(up.groups, down.groups)
    return jax.tree.map(lambda a, b: (a - b) / (2 * STEP), outputs(up), outputs(down))


def assert_matches_differences(name, panel, jacobian):
    rng = np.random.default_rng(0)
    for argument, value in enumerate(arguments_of(name, panel)):
        direction = rng.normal(size=np.shape(value))
        for member, expected in difference(name, panel, argument, direction).items():
            found = np.tensordot(jacobian[member][argument], direction, direction.ndim)
            tol = 1e-4 * np.abs(expected).max() + 1e-6
            assert_allclose(found, expected, atol=tol, err_msg=f"{member}, {ARGUMENTS[argument]}")


@functools.cache
def reverse_jacobian(name):
    panel = simulated(name)
    with strict():
        jacobian = jax.jit(jax.jacrev(function_of(name, panel.mask), range(4)))
        return jax.device_get(jacobian(*arguments_of(name, panel)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bonhomme_manresa", "soft", "lasso", "scad", "factor_lasso"])
def test_reverse_mode_on_a_masked_panel_matches_finite_differences(name):
    panel, jacobian = simulated(name), reverse_jacobian(name)
    assert_matches_differences(name, panel, jacobian)
    for by_y, by_x, *_ in jacobian.values():
        assert_array_equal(by_y[..., ~panel.mask], 0)
        assert_array_equal(by_x[..., ~panel.mask, :], 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bonhomme_manresa", "lasso", "scad", "su_ju"])
def test_forward_mode_on_a_balanced_panel_matches_finite_differences(name):
    panel, rng = simulated(name, missing=0), np.random.default_rng(0)
    start = arguments_of(name, panel)
    directions = [rng.normal(size=np.shape(value)) for value in start]

    def along(steps):
        moved = [a + step * d for a, step, d in zip(start, steps, directions, strict=True)]
        return function_of(name, None)(*moved)

    with strict():
        found = jax.device_get(jax.jit(jax.jacfwd(along))(jnp.zeros(4)))
    for argument, direction in enumerate(directions):
        for member, expected in difference(name, panel, argument, direction).items():
            tol = 1e-4 * np.abs(expected).max() + 1e-6
            assert_allclose(found[member][..., argument], expected, atol=tol, err_msg=member)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lasso", "factor_lasso"])
def test_a_fused_unit_moves_with_its_centre(name):
    fit, jacobian = fitted(name, simulated(name)), reverse_jacobian(name)
    fused = (fit.b == fit.centres[fit.groups]).all(1)
    assert fused.any() and not fused.all()
    for by_unit, by_centre in zip(jacobian["b"], jacobian["centres"], strict=True):
        assert np.abs(by_centre).max() > 1e-3
        assert_allclose(by_unit[fused], by_centre[fit.groups[fused]], atol=1e-7, equal_nan=False)


@pytest.mark.slow
def test_a_slope_that_scad_sets_to_zero_has_no_derivative():
    dropped = ~fitted("scad", simulated("scad")).selected
    assert dropped.any()
    for derivative in reverse_jacobian("scad")["beta"]:
        assert_allclose(derivative[dropped], 0, atol=1e-9)


def influence_of(name, panel):
    with strict():
        return np.moveaxis(np.asarray(inference.influence(fitted(name, panel), panel)), 0, -1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bonhomme_manresa", "lasso"])
def test_influence_is_the_derivative_of_the_slopes_in_the_weights(name):
    assert_allclose(
        influence_of(name, simulated(name)), reverse_jacobian(name)["beta"][2], atol=1e-9
    )


@pytest.mark.parametrize("name", ["ando_bai", "su_ju"])
def test_influence_in_factor_models_tends_to_that_derivative_as_the_noise_falls(name):
    direction = np.random.default_rng(0).normal(size=len(simulated(name).y))

    def error(noise):
        panel = simulated(name, noise=noise)
        exact = difference(name, panel, 2, 100 * direction)["beta"] / 100
        return np.abs(influence_of(name, panel) @ direction - exact).max() / np.abs(exact).max()

    assert error(0.01) < error(0.5) / 20 < 0.01
