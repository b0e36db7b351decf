"""The search on the real panels, and warm fits against the last release in the same run.

python -m benchmarks.real [optima] [factors] [time] [parts] [--seeds N] [--panels NAME ...]
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd

import gpdm_jax as gpdm
from benchmarks import designs
from benchmarks.harness import in_new_process, installed, report, timed, warm_time
from benchmarks.panels import FACTORS, LINEAR, PANELS, best_known, model_of

# Relative to the best known SSR.
SAME = 1e-6
CONFIRMED = 3
SHAPES = ((100, 20, 3), (200, 50, 6))


def optima(seeds, panels):
    """Default fits that reach the best known SSR, and misses that the summary calls confirmed."""
    rows, fits = [], []
    for name in panels:
        rows.append({"panel": name})
        for spec in LINEAR:
            counts = []
            for G in (3, 6):
                model = model_of(name, spec, G=G)
                results = [model.fit("clustered", random_state=seed) for seed in range(seeds)]
                excess = [result.ssr / best_known()[name, spec, G] - 1 for result in results]
                fits += zip(excess, (result.search.n_best for result in results), strict=True)
                counts.append(sum(value <= SAME for value in excess))
            rows[-1][spec] = "{} and {}".format(*counts)
        print(rows[-1], flush=True)
    report("real-optima", rows)
    excess, origins = np.transpose(fits)
    missed = excess > SAME
    totals = {"fits": len(fits), "reached": np.sum(~missed), "worst": excess.max()}
    totals |= {"beaten": np.sum(excess < -SAME), "unconfirmed": np.sum(origins < CONFIRMED)}
    report("real-totals", [totals | {"confirmed misses": np.sum(missed & (origins >= CONFIRMED))}])


def factors(seeds, panels):
    """The seeds that end at the lowest SSR of any, at G = 3, and the worst one's excess."""
    rows = []
    for name in panels:
        rows.append({"panel": name})
        for spec in FACTORS:
            model = model_of(name, spec, G=3)
            ssr = np.array([model.fit("clustered", random_state=s).ssr for s in range(seeds)])
            excess = ssr / ssr.min() - 1
            rows[-1][spec] = f"{np.sum(excess <= SAME)} ({excess.max():.3%})"
        print(rows[-1], flush=True)
    report("real-factors", rows)


def warm_seconds(seeds, panels):
    """The mean seconds of each case's warm fit, in whichever release is imported."""
    warnings.simplefilter("ignore")
    found = {}
    for name, spec, G in itertools.product(panels, LINEAR, (3, 6)):
        model = model_of(name, spec, G=G)
        model.fit("clustered", tol=1.0)
        each = [
            timed(lambda m=model, s=s: m.fit("clustered", random_state=s)) for s in range(seeds)
        ]
        found[f"real panels, G = {G}: {name} {spec}"] = np.mean([seconds for _, seconds in each])
    for name, (N, T, G) in itertools.product(designs.EFFECTS, SHAPES):
        samples = [designs.simulate(name, N, T, G, seed=seed) for seed in range(3)]
        models = [designs.build(gpdm, name, sample, G) for sample in samples]
        found[f"{name}, {N} × {T}: default"] = np.mean([warm_time(model.fit) for model in models])
    return {"cases": found}


def time(seeds, panels):
    """Geometric means of the warm times, and their ratio to the last release's."""
    with installed() as folders:
        before, now = (
            in_new_process("benchmarks.real", "warm_seconds", seeds, panels, cwd=cwd)["cases"]
            for cwd in folders
        )
    table = pd.DataFrame({"release": before, "now": now})
    means = np.exp(np.log(table).groupby(lambda case: case.partition(":")[0], sort=False).mean())
    means = (1000 * means).add_suffix(", ms").assign(ratio=means["now"] / means["release"])
    report("real-time", means.reset_index(names="case").to_dict("records"))


def _with_parts(N, T, levels):
    sample, rng = gpdm.simulate.grouped_panel(N, T, 3, 3), np.random.default_rng(0)
    frame = sample.to_frame()
    noise, weights = rng.normal(size=N * T), rng.uniform(0.5, 2, N * T)
    return frame.assign(level=rng.integers(0, levels, N * T), z=frame["x1"] + noise / 2, w=weights)


def many_levels():
    frame, formula = _with_parts(100_000, 10, 5000), "y ~ x1 + x2 + x3 | level"
    model = gpdm.GroupedFixedEffects.from_formula(formula, frame, ("unit", "time"), G=3)
    result, seconds = timed(model.fit)
    return {"right": result.crosstab("true_group").max().sum() / result.N, "seconds": seconds}


def parts(*_):
    """A warm fit with one part of the specification, against the plain model's."""
    frame, plain, rows = _with_parts(200, 20, 20), "y ~ x1 + x2 + x3", []
    for part, (formula, settings, errors) in {
        "none": (plain, {}, {}),
        "some slopes by group": (plain, {"heterogeneous_beta": ["x1", "x2"]}, {}),
        "common time effects": (plain, {"time_effects": True}, {}),
        "no time effects": (plain, {"time_effects": False}, {}),
        "20 absorbed levels": (f"{plain} | level", {}, {}),
        "row weights": (plain, {"weights": "w"}, {}),
        "two-way clusters": (plain, {}, {"clusters": ["unit", "time"]}),
        "Driscoll–Kraay errors": (plain, {}, {"cov_type": "driscoll_kraay"}),
        "an instrument": ("y ~ x2 + x3 | x1 ~ z", {}, {}),
    }.items():
        kind, errors = gpdm.GroupedFixedEffects, {"cov_type": "clustered"} | errors
        model = kind.from_formula(formula, frame, ("unit", "time"), G=3, **settings)
        rows.append(
            {"part": part, "ms": 1000 * warm_time(lambda m=model, e=errors: m.fit(**e), 15)}
        )
    report("parts", [row | {"ratio": row["ms"] / rows[0]["ms"]} for row in rows])
    report("parts-levels", [in_new_process("benchmarks.real", "many_levels")])


if __name__ == "__main__":
    runs = {part.__name__: part for part in (optima, factors, time, parts)}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(runs))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--panels", nargs="+", default=PANELS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", gpdm.GpdmWarning)
    for name in given.parts:
        runs[name](given.seeds, tuple(given.panels))
