"""The fused lasso: `python -m benchmarks.fused speed`, or `study [--samples n]`."""

import argparse
import itertools
import time
from functools import partial

import jax
import numpy as np
from scipy import sparse, stats

from benchmarks.harness import in_new_process, match, report, timed, warm_time
from gpdm_jax import estimators, inference
from gpdm_jax.core.linalg import divide
from gpdm_jax.data import simulate
from gpdm_jax.estimators.fused import admm, pairs

jax.config.update("jax_enable_x64", True)

example = partial(
    simulate.slope_panel, beta=[[0.4, 1.6], [1, 1], [1.6, 0.4]], shares=[0.4, 0.3, 0.3]
)
TEN_VALUES = np.geomspace(0.01, 10, 10)
# The iteration limit of the R package.
DENSE_LIMIT = 10_000


def dense_admm(y, x, lam, varrho):
    """The iterates of the textbook ADMM from a cold start, with the NK × NK inverse."""
    N, T, K = x.shape
    y, x = y - y.mean(1, keepdims=True), x - x.mean(1, keepdims=True)
    xx, xy = np.einsum("nta,ntb->nab", x, x), np.einsum("nta,nt->na", x, y)
    first, second = np.triu_indices(N, 1)
    D = sparse.eye_array(N, format="csr")[first] - sparse.eye_array(N, format="csr")[second]
    transposed = D.T.tocsr()
    laplacian = np.kron((transposed @ D).toarray(), np.eye(K))
    inverse = np.linalg.inv(sparse.block_diag(list(xx)).toarray() + varrho * laplacian)
    delta = D @ np.linalg.solve(xx, xy[..., None])[..., 0]
    thresholds = T * lam / (2 * N * varrho) / (delta**2).sum(1)
    dual = np.zeros_like(delta)
    while True:
        beta = (inverse @ (xy + varrho * (transposed @ (delta - dual))).ravel()).reshape(N, K)
        trial = D @ beta + dual
        lengths = np.sqrt(np.einsum("pk,pk->p", trial, trial))
        delta = trial * (1 - thresholds / np.maximum(lengths, thresholds))[:, None]
        dual = trial - delta
        yield beta


def dense_path(sample, exact, accuracy, varrho):
    """Iterations and worst error. Each run stops when it is as accurate, which flatters it."""
    iterations, worst = 0, 0.0
    for lam, solution in zip(TEN_VALUES, exact, strict=True):
        for beta in itertools.islice(dense_admm(sample.y, sample.x, lam, varrho), DENSE_LIMIT):
            iterations, error = iterations + 1, np.abs(beta - solution).max()
            if error <= accuracy:
                break
        worst = max(worst, error)
    return iterations, worst


def iteration_seconds(sample):
    """The wall and the processor time of one iteration of the solver, with its residuals."""
    y, x = sample.y, sample.x - sample.x.mean(1, keepdims=True)
    N, T, _ = x.shape
    xx = np.einsum("nta,ntb->nab", x, x)
    own = np.linalg.solve(xx, np.einsum("nta,nt->na", x, y)[..., None])[..., 0].T
    values, vectors = np.linalg.eigh(xx / T)
    losses = pairs.Losses(own, values.T, np.moveaxis(vectors, 0, -1), np.ones(N), np.ones(()))
    thresholds = divide(0.25 / N, pairs.lengths(pairs.gaps(own)) ** 2)
    settings = np.float64(3), np.float64(0), np.int32(100)
    run = partial(jax.jit(admm.minimise), losses, thresholds, admm.unfused(losses))
    timed(lambda: run(*settings[:2], np.int32(1)))
    start, repeats = time.process_time(), max(1, 2000 // N)
    runs = [timed(lambda: run(*settings)) for _ in range(repeats)]
    iterations = sum(int(result[1]) for result, _ in runs)
    return sum(wall for _, wall in runs) / iterations, (time.process_time() - start) / iterations


def large_fit(N):
    """One λ at T=40."""
    sample = example(N, 40)
    fit, seconds = timed(lambda: estimators.pagfl(sample.panel, 0.5))
    wall, processor = iteration_seconds(sample)
    return {
        "N": N,
        "G": int(fit.G),
        "converged": bool(fit.converged),
        "iterations": int(fit.path.iterations[0]),
        "first call, s": seconds,
        "ms an iteration": 1e3 * wall,
        "ns an iteration / N²": 1e9 * wall / N**2,
        "the same in processor time": 1e9 * processor / N**2,
    }


def speed():
    N, T, K = 200, 40, 2
    sample = example(N, T)
    solve = partial(estimators.pagfl, sample.panel, TEN_VALUES, max_iter=10_000)
    fit, cold = timed(partial(solve, tol_convergence=1e-6))
    ours = warm_time(partial(solve, tol_convergence=1e-6))
    exact = np.asarray(solve(tol_convergence=1e-11).path.b)
    accuracy = float(np.abs(fit.path.b - exact).max())
    count = int(fit.path.iterations.sum())
    runs = {"pagfl": (ours, count, accuracy), "pagfl, first call": (cold, count, accuracy)}
    step = max(np.sqrt(5 * N * T * K) / np.log(N * T * K) - 7, 1)
    outcome, seconds = timed(partial(dense_path, sample, exact, accuracy, step))
    runs["dense NumPy ADMM, at R's step"] = (seconds, *outcome)
    columns = ("seconds", "iterations", "largest error")
    rows = [
        {"ten λ, N=200, T=40": name, **dict(zip(columns, run, strict=True)), "ratio": run[0] / ours}
        for name, run in runs.items()
    ]
    report("fused_speed", rows)
    sizes = (500, 1000, 2000)
    report("fused_scaling", [in_new_process("benchmarks.fused", "large_fit", N) for N in sizes])


def endogenous(seed):
    return example(100, 40, seed=seed, Q=3, first_stage=[[1, 0], [0, 1], [0.5, 0.5]])


def time_varying(T, seed):
    """Smooth paths, which a cubic spline with few knots can follow."""
    polynomials = [[[1, 0, 0], [-2, 3, 0]], [[-3, 0, 4], [3, -2, 0]], [[5, -4, 0], [1, 0, 0]]]
    locations = [[0.3, 0.7], [0.7, 0.3], [0.5, 0.5]]
    shape = {"locations": locations, "scales": np.full((3, 2), 0.2), "polynomial_coef": polynomials}
    return simulate.time_varying_panel(50, T, seed=seed, **shape)


def covered(fit, sample, order):
    """The share of true values within clustered 95% intervals, and the mean squared error."""
    covariance, truth = inference.covariance(fit, sample.panel), sample.beta.copy()
    estimates, errors = fit.beta, covariance.std_errors
    reach = stats.t.ppf(0.975, np.asarray(covariance.dof)[order, :1])
    if truth.ndim == 3:
        truth[..., 0] -= truth[..., 0].mean(1, keepdims=True)
        estimates, errors, reach = fit.paths, fit.path_errors(covariance.blocks), reach[..., None]
    missed = np.asarray(estimates)[order] - truth
    return np.mean(np.abs(missed) <= reach * np.asarray(errors)[order]), np.mean(missed**2)


def mean_and_error(values):
    return f"{np.mean(values):.3f} ({np.std(values, ddof=1) / np.sqrt(len(values)):.3f})"


def study(samples):
    """Means with Monte Carlo errors. The columns after G=3 are over the samples that find it.

    The costlier designs get a half or a fifth of the samples.
    """
    designs = {
        "PAGFL, N=100, T=40": (lambda seed: example(100, 40, seed=seed), estimators.pagfl, 1),
        "PAGFL by GMM, N=100, T=40": (endogenous, estimators.pagfl, 2),
        "FuseTime, N=50, T=50": (partial(time_varying, 50), estimators.fuse_time, 5),
        "FuseTime, N=50, T=100": (partial(time_varying, 100), estimators.fuse_time, 5),
    }
    rows = []
    for name, (design, estimator, cost) in designs.items():
        found, converged, scores = [], [], []
        for sample in map(design, range(max(samples // cost, 5))):
            fit = estimator(sample.panel)
            found.append(int(fit.G) == 3)
            converged.append(bool(fit.converged))
            if found[-1]:
                order, right = match(np.asarray(fit.groups), sample.groups)
                known = estimator(sample.panel, groups=sample.groups)
                oracle = covered(known, sample, np.arange(3))
                scores.append((right, *covered(fit, sample, order), *oracle))
        right, coverage, squares, known_coverage, known_squares = np.transpose(scores)
        rows.append(
            {
                "design": name,
                "samples": len(found),
                "converged": sum(converged),
                "G=3": mean_and_error(found),
                "classified": mean_and_error(right),
                "coverage": mean_and_error(coverage),
                "coverage, known groups": mean_and_error(known_coverage),
                "RMSE": np.sqrt(squares.mean()),
                "RMSE, known groups": np.sqrt(known_squares.mean()),
            }
        )
    report("fused_study", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "study"])
    parser.add_argument("--samples", type=int, default=200)
    arguments = parser.parse_args()
    speed() if arguments.what == "speed" else study(arguments.samples)
