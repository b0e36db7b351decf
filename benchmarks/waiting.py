"""Every model's time on the real panels, and the slowest cases against the last release.

python -m benchmarks.waiting [release] [models]
"""

import sys
import warnings

import numpy as np

import gpdm_jax as gpdm
from benchmarks.harness import in_new_process, installed, reference_data, report, timed
from benchmarks.panels import PANELS, formula_of, frame_of, model_of

INDEX, MODULE = ("unit", "time"), "benchmarks.waiting"
REPLICATIONS = 8
# Each model's settings, and the simulated effects that suit it.
MODELS = {
    "bonhomme_manresa": ({"G": 3}, "time"),
    "su_shi_phillips": ({"G": 3}, "unit"),
    "ando_bai": ({"G": 3}, "factors"),
    "su_ju": ({"G": 3}, "unit"),
    "grouped_loadings": ({"G": 3}, "time"),
    "mahalanobis": ({"G": 3}, "time"),
    "grouped_quantile": ({"G": 3}, "unit"),
    "bai": ({}, "factors"),
    "unit_slopes": ({}, "unit"),
    "pagfl": ({}, "unit"),
    "fuse_time": ({}, "unit"),
}


def slow_cases():
    """Each case's warm seconds and SSR, in whichever release is imported."""
    warnings.simplefilter("ignore")
    found = {}
    for kind, name in ((gpdm.FuseTime, "guns"), (gpdm.PAGFL, "wages")):
        model = kind.from_formula(formula_of(name), frame_of(name), INDEX)
        model.fit(max_iter=1)
        result, seconds = timed(model.fit)
        found[f"{kind.__name__} on {name}"] = seconds, result.ssr
    result = model_of("guns", "ando_bai", G=3).fit("clustered")
    seconds = [timed(lambda: result.bootstrap(REPLICATIONS).G)[1] for _ in range(2)][1]
    found["An Ando–Bai replication on guns"] = seconds / REPLICATIONS, result.ssr
    points = np.loadtxt(reference_data("kmeans/tsplib1060.csv"), delimiter=",")
    for G in (20, 30):
        model = gpdm.GroupedFixedEffects(points, None, G)
        model.fit("clustered", tol=1.0)
        runs = [timed(lambda m=model, s=s: m.fit("clustered", random_state=s).ssr) for s in (0, 1)]
        found[f"k-means of 1,060 points, G = {G}"] = list(np.mean(runs, 0)[::-1])
    return {"cases": found}


def release():
    with installed() as folders:
        before, now = (in_new_process(MODULE, "slow_cases", cwd=cwd) for cwd in folders)
    rows = []
    for case, (seconds, ssr) in now["cases"].items():
        then, ssr_then = before["cases"][case]
        rows.append({"work": case, "release, s": then, "now, s": seconds})
        rows[-1] |= {"times faster": then / seconds, "SSR / the release's": f"{ssr / ssr_then:.6f}"}
    report("waiting-release", rows)


def _against_simulated(name, model):
    """The warm seconds on a real panel, and their ratio to the median on three of its shape."""
    settings, effects = MODELS[model]
    real = gpdm.Model.from_formula(formula_of(name), frame_of(name), INDEX, model=model, **settings)
    errors, times = "robust" if model == "unit_slopes" else "clustered", []
    result, first = timed(lambda: real.fit(errors))
    seconds = timed(lambda: real.fit(errors))[1] if first < 30 else first
    (N, T, K), gaps = result.exog.shape, np.isnan(result.resid)
    extra = {"intercept": False} if model == "fuse_time" else {}
    for seed in range(3):
        sample = gpdm.simulate.grouped_panel(N, T, 3, K, effects=effects, seed=seed)
        y = np.where(gaps, np.nan, sample.y)
        simulated = gpdm.Model(y, sample.x, model=model, **settings | extra)
        times.append(timed(lambda m=simulated: m.fit(errors))[1])
    return f"{seconds:.2g} ({seconds / np.median(times):.0f})" + "*" * (not result.converged)


def models():
    """Every model with analytical errors. A dash is a refusal, and a star an unconverged fit."""
    rows = []
    for model in MODELS:
        rows.append({"model": model})
        for name in PANELS:
            try:
                rows[-1][name] = _against_simulated(name, model)
            except gpdm.InputError:
                rows[-1][name] = "–"
        print(rows[-1], flush=True)
    report("waiting-models", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (release, models)}
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or parts:
        parts[name]()
