"""The slowest kinds of work, against the last release in the same run.

python -m benchmarks.corners [absorbed | fused | kmeans | logit | million]...
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import gpdm_jax as gpdm
from benchmarks.harness import in_new_process, installed, reference_data, report, timed
from benchmarks.panels import formula_of, frame_of

INDEX = ("unit", "time")


def workers(N=2000, T=10, firms=1200):
    """Workers in three overlapping groups, a fifth of whom change firms each year."""
    rng = np.random.default_rng(0)
    firm = rng.integers(firms, size=(N, T))
    for t in range(1, T):
        firm[:, t] = np.where(rng.random(N) < 0.2, firm[:, t], firm[:, t - 1])
    groups, (a, b, noise) = rng.integers(3, size=N), rng.normal(size=(3, N, T))
    y = (0.5 + 0.4 * groups)[:, None] * a - 0.5 * b + 0.4 * rng.normal(size=(3, T))[groups] + noise
    y += rng.normal(size=(N, 1)) + rng.normal(size=firms)[firm]
    columns = dict(zip(INDEX, np.indices((N, T)), strict=True)) | {"y": y, "a": a, "b": b}
    return pd.DataFrame({name: v.ravel() for name, v in (columns | {"firm": firm}).items()})


def _warm(model, seeds, **quick):
    """The mean seconds and objective of fits that compile nothing."""
    model.fit("clustered", **quick)
    runs = [timed(partial(model.fit, "clustered", random_state=seed)) for seed in range(seeds)]
    assert all(result.converged for result, _ in runs)
    return np.mean([(seconds, result.objective) for result, seconds in runs], 0).tolist()


def absorbed():
    model = gpdm.GroupedFixedEffects.from_formula("y ~ a + b | unit + firm", workers(), INDEX, G=3)
    return {"Worker and firm effects, G = 3": _warm(model, 3, tol=1.0, runs=1)}


def fused():
    models = {
        f"PAGFL on {name}": gpdm.PAGFL.from_formula(formula_of(name), frame_of(name), INDEX)
        for name in ("firms", "wages")
    }
    return {name: _warm(model, 1, max_iter=1) for name, model in models.items()}


def kmeans():
    points = np.loadtxt(reference_data("kmeans/tsplib1060.csv"), delimiter=",")
    models = {f"k-means, G = {G}": gpdm.GroupedFixedEffects(points, None, G) for G in (20, 30)}
    return {name: _warm(model, 4, tol=1.0) for name, model in models.items()}


def logit():
    from benchmarks.families import sample

    y, x, _, _ = sample("logit", "time", 20_000, 10)
    found = {}
    for state in ("cold", "warm"):
        start = time.process_time()
        objective = gpdm.GroupedFixedEffects(y, x, 3, family="logit").fit("clustered").objective
        found[f"Logit, N = 20,000: processor time, {state}"] = (
            time.process_time() - start,
            objective,
        )
    return found


def million(N=1_000_000):
    sample = gpdm.simulate.grouped_panel(1000, 20, 5, 3, effects="time")
    rng = np.random.default_rng(0)
    groups, x = rng.integers(5, size=N), rng.standard_normal((N, 20, 3))
    y = rng.standard_normal((N, 20))
    y += rng.normal(size=(5, 20))[groups]
    y += np.einsum("ntk,nk->nt", x, sample.beta[groups])

    def objective():
        """A model keeps its last results, so each fit gets a model of its own."""
        model = gpdm.GroupedFixedEffects(y, x, 5)
        return timed(lambda: model.fit("clustered").objective)[::-1]

    objective()
    return {f"{N:,} units": objective()}


def measured(name, *arguments):
    warnings.simplefilter("ignore")
    return {"cases": globals()[name](*arguments)}


if __name__ == "__main__":
    names = sys.argv[1:] or ("absorbed", "fused", "kmeans", "logit", "million")
    calls = [(name,) for name in names] + [("million", 100_000)] * ("million" in names)
    rows = []
    with installed() as folders:
        for call in calls:
            before, now = (
                in_new_process("benchmarks.corners", "measured", *call, cwd=cwd) for cwd in folders
            )
            for case, (seconds, value) in now["cases"].items():
                then, value_then = before["cases"][case]
                row = {"work": case, "release, s": then, "now, s": seconds}
                row |= {"times faster": then / seconds}
                row |= {"release's objective": f"{value_then:.7g}", "now": f"{value:.7g}"}
                row |= {"release, GB": before["peak_mb"] / 1024, "now, GB": now["peak_mb"] / 1024}
                rows.append(row)
    report("corners", rows)
    if not sys.argv[1:]:
        from benchmarks.scale import step

        step()
