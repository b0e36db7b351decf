"""A Monte Carlo study through the pure functions, against a loop over the class.

python -m benchmarks.monte_carlo [PANELS]

Each side chooses G from 1 to 4, checks the doubt, and bootstraps where that calls for it, on the
same panels with the same seeds. Times are warm.
"""

import sys
import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import gpdm_jax as gpdm
from benchmarks.harness import in_new_process, report
from gpdm_jax import Panel, estimators, inference

N, T, MOST_GROUPS, PERSISTENCE = 60, 12, 4, 0.6
SLOPES = np.array([0.5, 1.8])


def simulated(key):
    """Two groups of slopes, with AR(1) disturbances."""
    x, shocks = jax.random.normal(key, (2, N, T))
    lags = np.abs(np.arange(T)[:, None] - np.arange(T))
    noise = shocks @ np.linalg.cholesky(PERSISTENCE**lags).T
    return Panel(SLOPES[np.arange(N) % 2, None] * x + noise, x[..., None])


def pure_study(key):
    panel = simulated(key)
    G, _, fit = inference.select_groups(estimators.bonhomme_manresa, panel, MOST_GROUPS)
    doubt = inference.misplaced(fit, panel)
    refit = partial(estimators.bonhomme_manresa, G=MOST_GROUPS, active=G)
    bootstrap = partial(inference.bootstrap, refit, panel, 200, fit=fit)
    errors = jax.lax.cond(
        doubt >= 0.02,
        lambda: bootstrap(patience=0, scale="quantile").std_errors,
        lambda: inference.covariance(fit, panel, "cr2").std_errors,
    )
    return jnp.concatenate([jnp.stack([G, doubt]), fit.beta[:2, 0], errors[:2, 0]])


def pure(panels, devices):
    """The seconds and the results of the study on so many CPU devices."""
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_enable_x64", True)
    run = jax.jit(lambda key: inference.replicate(pure_study, panels, key=key, devices=devices))
    run = run.lower(jax.random.key(0)).compile()
    start = time.perf_counter()
    results = np.asarray(run(jax.random.key(0)))
    return {"seconds": time.perf_counter() - start, "results": results.tolist()}


def classes(panels):
    """The same, by a loop over the class."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gpdm.GpdmWarning)
    drawn = jax.device_get(inference.replicate(simulated, panels, key=jax.random.key(0)))

    def study(y, x):
        result = gpdm.GroupedFixedEffects(y, x, range(1, MOST_GROUPS + 1)).fit(progress=False)
        table = result.tidy().reindex([0, 1])
        return [result.G, result.misplaced, *table["estimate"], *table["std_error"]]

    gpdm.GroupedFixedEffects(drawn.y[0], drawn.x[0], range(1, MOST_GROUPS + 1)).fit("bootstrap")
    start = time.perf_counter()
    results = [study(y, x) for y, x in zip(drawn.y, drawn.x, strict=True)]
    return {"seconds": time.perf_counter() - start, "results": results}


def main(panels):
    module = "benchmarks.monte_carlo"
    runs = {"A loop over the class": in_new_process(module, "classes", panels)}
    for devices in (1, 2, 4):
        runs[f"Pure, {devices} CPU device(s)"] = in_new_process(module, "pure", panels, devices)
    loop = runs["A loop over the class"]
    one_device = np.array(runs["Pure, 1 CPU device(s)"]["results"])
    reach, rows = scipy.stats.t.ppf(0.975, N // 2 - 1), []
    for name, run in runs.items():
        results = np.array(run["results"])
        true_G = results[:, 0] == 2
        covered = np.abs(results[:, 2:4] - SLOPES) <= reach * results[:, 4:]
        same = partial(np.isclose, results[true_G], rtol=1e-6)
        rows.append(
            {
                "Run": name,
                "Seconds": f"{run['seconds']:.1f}",
                "Times as fast": f"{loop['seconds'] / run['seconds']:.2f}",
                "True G": f"{true_G.mean():.1%}",
                "Bootstrapped": f"{np.mean(results[:, 1] >= 0.02):.0%}",
                "Coverage": f"{covered[true_G].mean():.1%}",
                "As the class": f"{same(np.array(loop['results'])[true_G]).all(1).mean():.1%}",
                "As one device": f"{same(one_device[true_G]).all(1).mean():.1%}",
            }
        )
    report("monte-carlo", rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 500)
