"""Large panels: the search step, k-means, a million units, long and wide panels, and reading.

python -m benchmarks.scale [step] [kmeans] [units] [shape] [reading]
"""

import re
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import gpdm_jax as gpdm
from benchmarks.designs import EFFECTS, build, simulate
from benchmarks.harness import in_new_process, report, timed, warm_time
from gpdm_jax.core.group_effects import group_effects_problem
from gpdm_jax.core.panel import cells_of
from gpdm_jax.core.search.descent import Rules, advance, begin
from gpdm_jax.data.inputs import from_formula
from gpdm_jax.runtime.compiled import run

BM = "bonhomme_manresa"


def _descents(panel, groups, steps):
    problem = group_effects_problem(cells_of(panel), False, False)
    rules = Rules(jnp.ones(5, bool), steps, 0.0, "always")

    def advanced(_, descent):
        return advance(problem._replace(gains=None), rules, descent)

    def objective(start):
        return jax.lax.fori_loop(0, steps, advanced, begin(problem, start, None)).best.objective

    return jax.vmap(objective)(groups)


def step_rates(dtype):
    """One step of 16 descents, reassignment included, beside its two products alone."""
    N, T, C, S, G = 100_000, 20, 4, 16, 5
    rng, D = np.random.default_rng(0), C * (C + 1) // 2 + C * T
    panel, groups = simulate(BM, N, T, 1).panel, rng.integers(G, size=(S, N), dtype=np.int32)
    with jax.enable_x64(True):
        data = jax.tree.map(lambda a: jnp.asarray(a, dtype), panel)
        shapes = ((S * G, D), (D, N), (S * G, N), (2000, 2000))
        a, features, members, square = (jnp.asarray(rng.random(s), dtype) for s in shapes)
        calls = [
            partial(jax.jit(lambda a, m, f: (a @ f, m @ f.T)), a, members, features),
            partial(jax.jit(jnp.dot), square, square),
            *(partial(run, _descents, data, groups, np.int32(n)) for n in (2, 18)),
        ]
        # A difference of two times is noisy, so the calls take turns and the least counts.
        times = [[timed(call)[1] for call in calls] for _ in range(6)]
    products, large, few, many = np.min(times, 0)
    seconds, peak = (many - few) / 16, 2 * 2000**3 / large
    rate = 4 * S * G * D * N / seconds
    return {
        "dtype": dtype.__name__,
        "step, ms": 1e3 * seconds,
        "GFLOP/s": rate / 1e9,
        "share of the same two products' rate": products / seconds,
        "share of a 2000² product's rate": rate / peak,
    }


def step():
    report("step", [step_rates(dtype) for dtype in (np.float64, np.float32)])


def kmeans():
    from sklearn.cluster import KMeans

    rows = []
    for separation in (1.0, 0.25):
        y = simulate(BM, 100_000, 20, 5, K=0, separation=separation).y
        sides = {
            "ours": lambda y=y: gpdm.GroupedFixedEffects(y, None, 5, starts=16).fit().ssr,
            "KMeans": lambda y=y: KMeans(5, n_init=16, random_state=0).fit(y).inertia_,
        }
        ssr, seconds = (
            {n: f() for n, f in sides.items()},
            {n: timed(f)[1] for n, f in sides.items()},
        )
        row = {"separation": separation} | {f"{name}, s": value for name, value in seconds.items()}
        row["ratio"] = seconds["KMeans"] / seconds["ours"]
        rows.append(row | {"our SSR less theirs": round(ssr["ours"] - ssr["KMeans"], 3)})
    report("kmeans", rows)


def one_fit(name, N, T, K, G):
    model = build(gpdm, name, simulate(name, N, T, G, K), G)
    first = timed(lambda: model.fit().tidy().size)[1]
    seconds = np.median([timed(lambda: model.fit().tidy().size)[1] for _ in range(3)])
    assert model.converged
    return {"warm": seconds, "compile": first - seconds}


def _measured(*arguments):
    return in_new_process(__spec__.name, "one_fit", *arguments)


def units():
    rows = []
    for name in EFFECTS:
        N = 1_000_000 if name == BM else 100_000
        small, large = (_measured(name, n, 20, 3, 5) for n in (N // 10, N))
        row = {"estimator": name, "N": f"{N:,}", "s at N/10": small["warm"], "s": large["warm"]}
        rows.append(row | {"ratio": large["warm"] / small["warm"], "GB": large["peak_mb"] / 1024})
    report("units", rows)


def shape():
    rows = []
    for name in EFFECTS:
        base = None
        for T, K in ((50, 3), (500, 3), (500, 50)):
            found = _measured(name, 200, T, K, 3)
            base = base or found
            row = {"estimator": name, "T": T, "K": K, "warm, ms": 1e3 * found["warm"]}
            row |= {"× first row": found["warm"] / base["warm"], "compile, s": found["compile"]}
            rows.append(row | {"MB": round(found["peak_mb"])})
    report("shape", rows)


def read(path, small):
    def load(file):
        return from_formula("y ~ x1 + lag(x2)", gpdm.read_panel(file), ("unit", "time")).panel()

    load(small)
    before = int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return {"seconds": warm_time(lambda: load(path).y.size, 3), "before_mb": before / 1024}


def reading():
    import pyarrow as pa
    from pyarrow import csv

    with tempfile.TemporaryDirectory() as folder:
        paths = {n: f"{folder}/{n}.csv" for n in (1000, 500_000, 5_000_000)}
        for n, path in paths.items():
            csv.write_csv(pa.table(simulate(BM, n // 20, 20, 3).to_frame().round(6)), path)
        few, many = (
            in_new_process(__spec__.name, "read", paths[n], paths[1000]) for n in list(paths)[1:]
        )
    rows = [
        {
            "measure": name,
            "500,000 rows": of(few),
            "5,000,000 rows": of(many),
            "ratio": of(many) / of(few),
        }
        for name, of in (
            ("seconds", lambda found: found["seconds"]),
            ("MB above the imports", lambda found: found["peak_mb"] - found["before_mb"]),
        )
    ]
    report("reading", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (step, kmeans, units, shape, reading)}
    for name in sys.argv[1:] or parts:
        parts[name]()
