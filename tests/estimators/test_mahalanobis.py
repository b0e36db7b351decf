"""The Mahalanobis estimator and its indices, against plain NumPy and scikit-learn."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score, silhouette_score

from gpdm_jax import inference
from gpdm_jax.core.fit import Status
from gpdm_jax.core.panel import Panel
from gpdm_jax.data.simulate import correlated_panel
from gpdm_jax.estimators import mahalanobis
from gpdm_jax.estimators.mahalanobis.validity import Validity, best_in_turn, validity
from gpdm_jax.exceptions import InputError
from tests.estimators.cases import strict

N, T, K, G = 90, 8, 2, 3
indices_of = jax.jit(validity, static_argnums=(2, 4))


def fitted(panel):
    with strict():
        return jax.device_get(mahalanobis(panel, G, subsample=60))


def within(values, groups):
    return values - np.array([values[groups == g].mean(0) for g in range(G)])[groups]


@given(st.integers(0, 1000), st.booleans())
def test_indices_agree_with_their_definitions_on_repeated_points(seed, resampled):
    rng = np.random.default_rng(seed)
    groups = np.arange(30, dtype=np.int32) % G
    points = rng.normal(size=(30, 4)) + groups[:, None]
    copies = rng.integers(0, 4, 30) if resampled else np.ones(30, int)
    with strict():
        ours = indices_of(points, groups, G + 1, copies.astype(float), 5)
    points, groups = np.repeat(points, copies, 0), np.repeat(groups, copies)
    distance, same = cdist(points, points), groups[:, None] == groups
    nearest = np.argsort(distance, 1)[:, 1:6]
    connectivity = np.sum((groups[nearest] != groups[:, None]) / np.arange(1, 6))
    assert_allclose(ours.silhouette, silhouette_score(points, groups), atol=1e-7)
    assert_allclose(ours.dunn, distance[~same].min() / distance[same].max())
    assert_allclose(ours.connectivity, connectivity)


def test_a_candidate_wins_by_connectivity_or_by_both_other_indices():
    def best(*rows):
        return best_in_turn(Validity(*jax.numpy.array(rows).T))

    assert best((2, 0.5, 0.5), (1, 0.1, 0.1), (3, 0.9, 0.0)) == 1
    assert best((1, 0.1, 0.1), (3, 0.0, 0.9), (3, 0.2, 0.2)) == 2
    assert best((0, 0.5, 0.1), (0, 0.1, 0.5), (0, 0.5, 0.2)) == 1


@settings(max_examples=5)
@given(st.integers(0, 100))
def test_the_fit_is_least_squares_in_its_own_metric_with_arellanos_errors(seed):
    sample = correlated_panel(N, T, K=K, seed=seed)
    fit = fitted(sample.panel)
    assert fit.status == Status.OK
    W = np.cov(sample.y - sample.x @ fit.beta[0], rowvar=False, ddof=0)
    root = np.linalg.cholesky(np.linalg.inv(W)).T
    y, x = within(sample.y, fit.groups) @ root.T, root @ within(sample.x, fit.groups)
    beta = np.linalg.lstsq(x.reshape(-1, K), y.ravel())[0]
    assert_allclose(fit.covariance, W, rtol=1e-7)
    assert_allclose(fit.beta[0], beta, atol=1e-7)
    assert_allclose(fit.objective, np.sum((y - x @ beta) ** 2), rtol=1e-7)
    assert_allclose(fit.resid, sample.y - sample.x @ beta - fit.alpha[fit.groups], atol=1e-5)

    bread = np.linalg.inv(np.einsum("nta,ntb->ab", x, x))
    moves = np.einsum("ntk,nt->nk", x, y - x @ beta) @ bread
    with strict():
        ours = inference.covariance(fit, sample.panel, heterogeneous_beta=False).std_errors[0]
    assert_allclose(ours, np.sqrt((moves**2).sum(0) * N * T / (N * T - G * T - K)), rtol=1e-6)


def test_groups_and_slopes_are_recovered_under_strong_serial_correlation():
    samples = [correlated_panel(N, T, K=K, seed=seed) for seed in range(20)]
    fits = [fitted(sample.panel) for sample in samples]
    agreement = [
        adjusted_rand_score(s.groups, f.groups) for s, f in zip(samples, fits, strict=True)
    ]
    assert np.median(agreement) == 1
    # Three standard errors of the mean; pooled least squares is off by 0.47.
    assert_allclose(np.mean([fit.beta[0] for fit in fits], 0), 1, atol=0.03)
    # The best slope for clustering lies below the true one.
    assert np.median([fit.candidates[fit.chosen].sum() for fit in fits]) < K


def test_mixing_the_variables_or_adding_time_effects_changes_nothing():
    sample = correlated_panel(N, T, K=K, seed=1)
    mix, shift = np.array([[100.0, 3], [0, -0.01]]), np.array([2.0, -7])
    moved = Panel(sample.y + sample.x @ shift + 1e4 * np.arange(T), sample.x @ mix)
    fit, other = fitted(sample.panel), fitted(moved)
    assert adjusted_rand_score(fit.groups, other.groups) == 1
    assert_allclose(mix @ other.beta[0] - shift, fit.beta[0], atol=1e-6)


def test_bad_values_and_redundant_regressors_set_their_bits():
    sample = correlated_panel(N, T, K=K)
    sample.x[..., 1] = 3 * sample.x[..., 0]
    fit = fitted(sample.panel)
    assert fit.status == Status.UNIDENTIFIED_SLOPE
    assert_array_equal(fit.beta[:, 1], 0)
    sample.x[0, 0] = np.nan
    assert fitted(sample.panel).status & Status.INVALID_DATA


def test_gaps_and_bad_settings_are_refused():
    panel = correlated_panel(N, T).panel
    with pytest.raises(InputError, match="balanced"):
        mahalanobis(panel._replace(mask=np.ones((N, T), bool)), G)
    with pytest.raises(InputError, match="candidates"):
        mahalanobis(panel, G, candidates=0)
