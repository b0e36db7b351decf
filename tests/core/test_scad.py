"""SCAD against its definition and a grid search."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gpdm_jax.estimators.factors.scad import Scad
from tests.estimators.cases import strict

threshold = jax.jit(Scad.threshold)


def penalty(beta, kappa, gamma):
    size = np.abs(beta)
    bent = (2 * gamma * kappa * size - size**2 - kappa**2) / (2 * (gamma - 1))
    flat = kappa**2 * (gamma + 1) / 2
    return np.select([size <= kappa, size < gamma * kappa], [kappa * size, bent], flat)


@given(kappa=st.floats(0, 1), gamma=st.floats(2.1, 5), curvature=st.floats(0.02, 3))
def test_the_threshold_is_the_global_minimum_even_where_that_is_not_convex(kappa, gamma, curvature):
    pull, grid = curvature * np.linspace(-6, 6, 49), np.linspace(-6, 6, 4001)[:, None]
    with strict():
        beta = np.asarray(threshold(Scad(kappa, gamma, 1.0), np.full(49, curvature), pull))

    def value(beta):
        return curvature * beta**2 - 2 * pull * beta + penalty(beta, kappa, gamma)

    assert (value(beta) <= value(grid).min(0) + 1e-12).all()


def test_an_orthonormal_design_gives_the_rule_of_fan_and_li():
    z, kappa, gamma = np.linspace(-6, 6, 49), 1.1, 3.7
    with strict():
        beta = np.asarray(threshold(Scad(kappa, gamma, 1.0), np.full(49, 0.5), z / 2))
    soft = np.sign(z) * np.maximum(np.abs(z) - kappa, 0)
    bent = ((gamma - 1) * z - np.sign(z) * gamma * kappa) / (gamma - 2)
    expected = np.select([np.abs(z) <= 2 * kappa, np.abs(z) <= gamma * kappa], [soft, bent], z)
    assert_allclose(beta, expected, atol=1e-12)
    assert_array_equal(beta == 0, np.abs(z) <= kappa)
