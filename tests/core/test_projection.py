import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpdm_jax.core.projection import CONSTANT, Dummies, Projection, period_dummies

N, T = 14, 6


@given(st.integers(0, 999), st.sampled_from([0, 0.3]), st.booleans(), st.booleans())
def test_residuals_are_those_of_weighted_least_squares_on_dummies(seed, missing, weighted, trend):
    rng = np.random.default_rng(seed)
    weights = rng.random((N, T)) >= missing
    weights = weights * rng.lognormal(size=(N, T)) if weighted else weights
    values, codes, series = rng.normal(size=(N, T)), rng.integers(0, 5, (N, T)), rng.random((N, 1))
    regions = Dummies(np.arange(N)[:, None] // 4)
    own = [CONSTANT, np.arange(T)[None] * 1.0] if trend else [CONSTANT]
    effects = Projection(weights, own, [period_dummies(T), Dummies(codes, series), regions])

    i, t = np.nonzero(weights)
    columns = [np.eye(N)[i], np.eye(N)[i] * t[:, None] * trend, np.eye(T)[t]]
    roots = np.sqrt(weights[i, t] * 1.0)
    dummies = np.hstack([*columns, np.eye(5)[codes[i, t]] * series[i]])
    fit = np.linalg.lstsq(dummies * roots[:, None], values[i, t] * roots, rcond=1e-10)[0]
    expected = np.zeros((N, T))
    expected[i, t] = values[i, t] - dummies @ fit
    np.testing.assert_allclose(effects.residuals(values + 1e4), expected, atol=1e-7)
