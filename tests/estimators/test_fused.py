"""The fused lasso and GMM as pure functions, against general solvers and direct formulas."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.optimize import minimize

from gpdm_jax import estimators, inference
from gpdm_jax.core.fit import Status
from gpdm_jax.core.panel import Panel
from gpdm_jax.data import simulate
from gpdm_jax.estimators.fused import admm, distinct, pairs
from gpdm_jax.estimators.fused.splines import basis
from gpdm_jax.exceptions import InputError

pytestmark = pytest.mark.usefixtures("x64")
N, T, K = 7, 15, 2
LAMS = np.array([0.05, 0.4, 3.0])
seeds = st.integers(0, 10_000)


def small(seed):
    """An unbalanced panel with weights, of the one shape that these tests compile for."""
    sample = simulate.slope_panel(N, T, G=2, seed=seed, beta=[[0, 1], [1, 0]])
    mask = np.random.default_rng(seed).random((N, T)) > 0.15
    return Panel(sample.y, sample.x, mask, np.ones(N))


def fit_small(panel, lam=LAMS, **changed):
    settings = {"tol_convergence": 1e-10, "max_iter": 50_000, "min_group_frac": 0.0, "G": N}
    return estimators.pagfl(panel, lam, **settings | changed)


def unit_losses(panel):
    """Each unit's own slopes and curvature in the paper's objective, and its least loss."""
    size, parts = panel.mask.sum() / N, []
    for y, x, seen in zip(*panel[:3], strict=True):
        y, x = y[seen] - y[seen].mean(), x[seen] - x[seen].mean(0)
        own, ssr = np.linalg.lstsq(x, y)[:2]
        parts.append((own, x.T @ x / size, ssr[0] / size))
    return map(np.array, zip(*parts, strict=True))


def by_the_dual(own, Q, lam):
    """The penalised slopes and the least objective, by SLSQP on the smooth dual problem."""
    i, j = np.triu_indices(N, 1)
    D = np.eye(N)[i] - np.eye(N)[j]
    radius = lam / N / np.sum((D @ own) ** 2, 1)[:, None]

    def slopes(u):
        return own - np.linalg.solve(2 * Q, (D.T @ (radius * u.reshape(-1, K)))[..., None])[..., 0]

    def negative_dual(u):
        gaps = radius * (D @ slopes(u))
        return -u @ (gaps + radius * (D @ own)).ravel() / 2, -gaps.ravel()

    ball = {
        "type": "ineq",
        "fun": lambda u: 1 - np.sum(u.reshape(-1, K) ** 2, 1),
        "jac": lambda u: -2 * np.repeat(np.eye(len(i)), K, 1) * u,
    }
    options = {"ftol": 1e-15, "maxiter": 2000}
    found = minimize(
        negative_dual, np.zeros(len(i) * K), jac=True, constraints=ball, options=options
    )
    return slopes(found.x), -found.fun


@pytest.mark.parametrize("seed", range(4))
def test_penalised_slopes_agree_with_a_general_convex_solver(seed):
    panel = small(seed)
    fit, (own, Q, least) = fit_small(panel), unit_losses(panel)
    assert fit.converged
    for lam, b in zip(LAMS, fit.path.b, strict=True):
        expected, objective = by_the_dual(own, Q, lam)
        np.testing.assert_allclose(b, expected, atol=1e-5)
        if lam == fit.lam:
            assert float(fit.objective) == pytest.approx(objective + least.sum(), rel=1e-7)


@pytest.mark.parametrize("lam", [1e-3, 1e-2, 1e-1])
def test_few_steps_reach_optimality_on_all_pairs_where_units_leave_slopes_open(lam):
    rng, units = np.random.default_rng(0), 80
    x = rng.random((units, 6, 2)) < rng.choice([0, 0.5], (units, 1, 2), p=[0.3, 0.7])
    x = x - x.mean(1, keepdims=True)
    Q, own = x.mT @ x, (np.linalg.pinv(x) @ rng.standard_normal((units, 6, 1)))[..., 0].T
    values, vectors = np.linalg.eigh(Q)
    values = np.where(values > 1e-12, values, 0)
    losses = pairs.Losses(own, values.T, vectors.transpose(1, 2, 0), np.ones(units), np.ones(()))
    squares = np.sum((own[:, :, None] - own[:, None]) ** 2, 0)
    thresholds = lam / np.maximum(squares, 1e-30) * (1 - np.eye(units))
    (beta, forces), steps, converged = jax.jit(admm.minimise)(
        losses, thresholds, admm.unfused(losses), 3.0, np.float64(1e-9), np.int32(200)
    )
    assert converged
    assert steps > admm.BATCH
    gaps = np.asarray(beta[:, :, None] - beta[:, None])
    distances = np.linalg.norm(gaps, axis=0)
    apart = distances > 1e-7
    assert np.mean(~apart) - 1 / units > 0
    np.testing.assert_allclose(forces, -forces.mT, atol=1e-12)
    np.testing.assert_allclose(np.einsum("nab,bn->an", Q, own - beta), forces.sum(2), atol=1e-8)
    assert (np.linalg.norm(forces, axis=0) <= thresholds * (1 + 1e-9)).all()
    directions = forces[:, apart] / thresholds[apart]
    np.testing.assert_allclose(directions, gaps[:, apart] / distances[apart], atol=1e-5)


@given(seeds)
def test_the_order_of_units_and_their_effects_do_not_matter(seed):
    panel, rng = small(seed), np.random.default_rng(seed)
    order = rng.permutation(N)
    moved = Panel(*(a[order] for a in panel[:4]))
    moved = moved._replace(y=moved.y + 100 * rng.standard_normal((N, 1)))
    np.testing.assert_allclose(
        fit_small(moved).path.b, fit_small(panel).path.b[:, order], atol=1e-7
    )


@given(seeds)
def test_identical_units_fuse_and_act_as_one_of_twice_the_weight(seed):
    panel = small(seed)
    twins = Panel(*(a[[0, 0, *range(2, N)]] for a in panel[:4]))
    weighted = panel._replace(weights=np.array([2.0, 0, *[1] * (N - 2)]))
    fit, same = fit_small(twins), fit_small(weighted)
    assert fit.status == 0
    assert fit.groups[0] == fit.groups[1]
    kept = np.arange(N) != 1
    np.testing.assert_allclose(fit.path.b[:, kept], same.path.b[:, kept], atol=1e-7)


@pytest.mark.parametrize("kappa", [0.0, 2.0])
@pytest.mark.slow
def test_merging_twins_and_dropping_weightless_units_changes_no_slope(kappa):
    rng, units = np.random.default_rng(0), distinct.FEWEST_UNITS
    sample = simulate.slope_panel(units, T, G=2, beta=[[0, 1], [1, 0]])
    # Twins share their own slopes but not their curvature, so only the penalty holds them together.
    source, scales = np.arange(units) % 70, rng.uniform(0.5, 2, (units, 1))
    kept = np.arange(units) % 9 > 0
    weights = kept * rng.uniform(1, 2, units)
    y, x = sample.y[source] * scales, sample.x[source] * scales[..., None]
    fit = fit_small(Panel(y, x, None, weights), kappa=kappa)
    # These units are too few to be merged.
    expected = fit_small(Panel(y[kept], x[kept], None, weights[kept]), kappa=kappa)
    assert fit.converged
    np.testing.assert_allclose(fit.path.b[:, kept], expected.path.b, atol=1e-7)


def test_the_path_runs_from_unit_slopes_to_pooled_slopes():
    panel = small(0)
    fit, (own, Q, _) = fit_small(panel, np.array([1e9, 0, 1e4])), unit_losses(panel)
    pooled = np.linalg.solve(Q.sum(0), np.einsum("nab,nb->a", Q, own))
    assert fit.converged
    assert fit.path.G.tolist() == [N, 1, 1]
    np.testing.assert_allclose(fit.path.b[0], own, atol=1e-9)
    np.testing.assert_allclose(fit.path.b[1:], np.broadcast_to(pooled, (2, N, K)), atol=1e-8)


def test_units_of_small_groups_join_the_group_that_fits_them_best():
    panel = small(0)
    slopes = np.array([[0.0, 1]] * 3 + [[1, 0]] * 3 + [[3, -1]])
    y = np.einsum("ntk,nk->nt", panel.x, slopes) + 0.01 * panel.y
    lam = np.full(3, 1e-3)
    assert fit_small(panel._replace(y=y), lam).G == 3
    for rule in ({"min_group_frac": 0.2}, {"G": 2}):
        assert fit_small(panel._replace(y=y), lam, **rule).groups.tolist() == [0] * 3 + [1] * 4


def test_status_reports_an_unfinished_solve_and_bad_values():
    panel = small(0)
    assert fit_small(panel, max_iter=3).status & Status.ITERATION_LIMIT
    assert fit_small(panel, -LAMS).status & Status.INVALID_DATA
    assert not fit_small(panel._replace(y=panel.y * np.nan)).converged


def test_gradients_of_slopes_and_objective_match_finite_differences():
    panel, direction = small(1), np.random.default_rng(0).standard_normal((N, T))

    def value(step):
        fit = fit_small(panel._replace(y=panel.y + step * direction))
        return fit.objective + (fit.beta**2).sum()

    np.testing.assert_allclose(jax.grad(value)(0.0), (value(1e-5) - value(-1e-5)) / 2e-5, rtol=1e-4)


def test_too_many_pairs_are_refused_before_any_memory_is_taken():
    panel = Panel(*(jax.ShapeDtypeStruct((10**6, 5, *k), float) for k in ((), (1,))))
    with pytest.raises(InputError, match="C-Lasso"):
        jax.eval_shape(estimators.pagfl, panel)


@pytest.mark.parametrize(("degree", "knots"), [(0, 3), (1, 0), (3, 2)])
def test_the_spline_basis_is_scipys_at_uneven_positions(degree, knots):
    times = np.array([0.0, 1, 2, 5, 6, 9, 10, 12])
    edges = np.pad(np.linspace(0, 12, knots + 2), degree, "edge")
    expected = BSpline.design_matrix(times, edges, degree).toarray()
    np.testing.assert_allclose(
        jax.jit(basis, static_argnums=(1, 2))(times, degree, knots), expected, atol=1e-14
    )


@pytest.mark.slow
def test_c_lasso_with_instruments_finds_the_groups_and_removes_the_bias():
    beta, first_stage = np.array([[0.0, 2], [2, 0]]), [[0.7, 0], [0, 0.7], [0.3, 0.3]]
    sample = simulate.slope_panel(40, 80, G=2, beta=beta, Q=3, first_stage=first_stage)
    times = np.arange(80) + 3 * (np.arange(80) >= 30)
    fit = estimators.su_shi_phillips(sample.panel, 2, times=times)
    assert fit.status == 0
    np.testing.assert_array_equal(fit.groups, sample.groups)
    errors = np.asarray(inference.covariance(fit, sample.panel).std_errors)
    for g in range(2):
        own = sample.groups == g
        data = np.diff(np.dstack([sample.y, sample.x])[own], axis=1)
        data[:, 29] = 0
        moments = np.einsum("ntq,ntc->qc", sample.instruments[own, 1:], data)
        np.testing.assert_allclose(fit.beta[g], np.linalg.lstsq(moments[:, 1:], moments[:, 0])[0])
        biased = np.linalg.lstsq(data[..., 1:].reshape(-1, 2), data[..., 0].ravel())[0]
        assert np.abs((fit.beta - beta) / errors)[g].max() < 3
        assert np.abs((biased - beta[g]) / errors[g]).min() > 3
