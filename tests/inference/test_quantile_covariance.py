"""Quantile errors against sandwiches on explicit dummies, and against the spread of estimates."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from scipy.stats import t as student

from gpdm_jax.data.simulate import quantile_panel
from gpdm_jax.estimators import grouped_quantile
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference import quantile_covariance
from tests.estimators.cases import strict
from tests.estimators.quantile_cases import QUANTILES, SLOPE_GROUPS, K, N, design, fitted, simulated

Q = len(QUANTILES)


def covariance(fit, panel, *arguments, **settings):
    with strict():
        return jax.device_get(quantile_covariance(fit, panel, *arguments, **settings))


def reach(tau, n):
    z = norm.ppf(tau)
    width = n ** (-1 / 3) * norm.ppf(0.975) ** (2 / 3)
    width *= (1.5 * norm.pdf(z) ** 2 / (2 * z**2 + 1)) ** (1 / 3)
    return min(width, 0.99 * tau, 0.99 * (1 - tau))


def between(resid, weights, low, high):
    return np.ptp(np.quantile(resid, [low, high], weights=weights, method="inverted_cdf"))


def kernel(resid, free, weights, tau):
    h, shares = reach(tau, weights.sum()), weights[free]
    deviation = np.sqrt(np.cov(resid[free], aweights=shares, bias=True))
    scale = min(deviation, between(resid[free], shares, 0.25, 0.75) / (2 * norm.ppf(0.75)))
    density = norm.pdf(resid, scale=scale * (norm.ppf(tau + h) - norm.ppf(tau - h)))
    return np.where(free, density, np.average(density[free], weights=shares))


def by_group_first(matrix):
    """A matrix over (quantile, group, term) as one over (group, quantile, term)."""
    return matrix.reshape(Q, 2, K, Q, 2, K).transpose(1, 0, 2, 4, 3, 5).reshape(matrix.shape)


@pytest.mark.parametrize(("cov_type", "H"), [("clustered", 3), ("robust", 8)])
def test_the_kernel_sandwich_is_that_on_dummies(cov_type, H):
    panel = simulated()
    fit = fitted(panel, H)
    i, t, x = design(panel, SLOPE_GROUPS, np.arange(N) % H)
    w, moves = panel.weights[i], []
    for q, tau in enumerate(QUANTILES):
        density = kernel(fit.quantile_resid[q, i, t], ~fit.exact[q, i, t], w, tau)
        bread = np.linalg.inv(x.T * (w * density) @ x)
        moves.append(fit.scores[q, i, t, None] * x @ bread[:, : 2 * K])
    moves, n, spare = np.hstack(moves), w.sum(), w.sum() - x.shape[1]
    if cov_type == "clustered":
        clusters = np.arange(N) // 4
        sums = np.eye(6)[clusters[i]].T * w @ moves
        expected, dof = sums.T @ sums * 6 / 5 * (n - 1) / spare, 5
    else:
        clusters, expected, dof = None, moves.T * w @ moves * n / spare, spare
    cov = covariance(fit, panel, cov_type, clusters=clusters)
    assert_allclose(cov.blocks[0], by_group_first(expected), rtol=1e-6, atol=1e-10)
    assert_allclose(cov.dof, dof)


def test_iid_errors_are_the_sparsity_times_those_of_least_squares():
    panel = simulated()
    fit = fitted(panel)
    i, t, x = design(panel, SLOPE_GROUPS, np.arange(N) % 3)
    w, sparsity = panel.weights[i], []
    for q, tau in enumerate(QUANTILES):
        free = ~fit.exact[q, i, t]
        resid, h = fit.quantile_resid[q, i, t][free], reach(tau, w.sum())
        low, high = np.clip(np.average(resid < 0, weights=w[free]) + np.array([-h, h]), 0, 1)
        sparsity.append(between(resid, w[free], low, high) / (high - low))
    bridge = np.minimum.outer(QUANTILES, QUANTILES) - np.outer(QUANTILES, QUANTILES)
    bread = np.linalg.inv(x.T * w @ x)[: 2 * K, : 2 * K]
    expected = np.kron(bridge * np.outer(sparsity, sparsity), bread)
    assert_allclose(covariance(fit, panel, "iid").blocks[0], by_group_first(expected), rtol=1e-7)


def covers(fit, cov, beta):
    errors = np.sqrt(np.diag(cov.blocks[0])).reshape(fit.beta.shape)
    return np.abs(fit.beta - beta) < student.ppf(0.975, cov.dof) * errors


def test_iid_intervals_at_the_median_cover_under_iid_errors():
    covered = []
    for seed in range(150):
        panel = simulated(seed)._replace(weights=np.ones(N))
        fit = fitted(panel)
        covered.append(covers(fit, covariance(fit, panel, "iid"), [[[-1, 0.5]], [[1, 2]]])[:, 0])
    assert 0.91 < np.mean(covered) < 0.99


@pytest.mark.slow
def test_clustered_intervals_cover_in_the_papers_heteroskedastic_design():
    covered = []
    for seed in range(100):
        sample = quantile_panel(quantiles=QUANTILES, seed=seed)
        known = {"groups": sample.groups, "intercept_groups": sample.truth["intercept_groups"]}
        with strict():
            fit = jax.device_get(grouped_quantile(sample.panel, 2, 4, quantiles=QUANTILES, **known))
        covered.append(covers(fit, covariance(fit, sample.panel), sample.beta))
    assert 0.91 < np.mean(covered) < 0.99


@pytest.mark.parametrize("cov_type", ["clustered", "iid"])
def test_a_constant_outcome_has_no_errors_rather_than_false_ones(cov_type):
    panel, clusters = simulated(), np.arange(N) if cov_type == "clustered" else None
    panel = panel._replace(y=0 * panel.y)
    assert (covariance(fitted(panel), panel, cov_type, clusters=clusters).dof == 0).all()


def test_clusters_go_with_clustered_errors_only():
    panel = simulated()
    with pytest.raises(InputError, match="clusters= goes with"):
        covariance(fitted(panel), panel, "iid", clusters=np.arange(N))
