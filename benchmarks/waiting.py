"""What users wait for on the real panels, against the first release and the peer in the same run.

python -m benchmarks.waiting [release] [peer] [compilations] [command] [models]
"""

import contextlib
import itertools
import os
import subprocess
import sys
import tempfile
import warnings

import jax
import numpy as np

import gpdm_jax as gpdm
from benchmarks.harness import ROOT, first_release, in_new_process, reference_data, report, timed
from benchmarks.panels import PANELS, best_known, formula_of, frame_of, model_of
from benchmarks.speed import OURS, peer_settings

INDEX, MODULE = ("unit", "time"), "benchmarks.waiting"
SEEDS = 5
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
    with first_release() as folder:
        before, now = (in_new_process(MODULE, "slow_cases", cwd=cwd) for cwd in (folder, ROOT))
    rows = []
    for case, (seconds, ssr) in now["cases"].items():
        then, ssr_then = before["cases"][case]
        rows.append({"work": case, "release, s": then, "now, s": seconds})
        rows[-1] |= {"times faster": then / seconds, "SSR / the release's": f"{ssr / ssr_then:.6f}"}
    report("waiting-release", rows)


def peer():
    """Bonhomme–Manresa with group slopes. The SSRs are the mean excess over the best known."""
    import groupedpaneldatamodels

    rows = []
    for name, G in itertools.product(("crime", "guns", "life"), (3, 6)):
        model, best = model_of(name, "slopes", G=G), best_known()[name, "slopes", G]
        result = model.fit("clustered")
        y, x = np.array(result.dependent), np.array(result.exog)

        def theirs(y=y, x=x, G=G):
            other = groupedpaneldatamodels.GroupedFixedEffects(y, x, G, hide_progressbar=True)
            # Its errors, which come last, fail if a slope is not identified. It keeps its fit.
            with contextlib.suppress(np.linalg.LinAlgError):
                other.fit(**peer_settings("bonhomme_manresa", G)[1])
            return np.sum(np.square(other.resid))

        if not rows:
            theirs()
        ours = [
            timed(lambda m=model, s=s: m.fit("clustered", random_state=s).ssr) for s in range(SEEDS)
        ]
        (ssr, seconds), (other, then) = np.mean(ours, 0), np.mean([timed(theirs) for _ in "ab"], 0)
        rows.append({"panel": name, "G": G, "ours, ms": 1e3 * seconds, "peer, s": then})
        rows[-1] |= {"times faster": then / seconds, "our excess": f"{ssr / best - 1:.2%}"}
        rows[-1] |= {"peer's excess": f"{other / best - 1:.2%}"}
    mean = np.exp(np.mean([np.log(row["times faster"]) for row in rows]))
    report("waiting-peer", [*rows, {"panel": "geometric mean", "times faster": mean}])


def compiled_by(work):
    """How many programs a loop of fits compiles."""
    warnings.simplefilter("ignore")
    frame, seconds = frame_of("guns"), []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "_apply" in fun_name:
            seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    units = frame["unit"].unique()
    cases = [(k, 3) for k in range(8)] if work == "units" else [(0, G) for G in range(2, 7)]
    for k, G in cases:
        model_of("guns", "slopes", frame[frame["unit"].isin(units[k:])], G=G).fit("clustered")
    return {"programs": len(seconds)}


def compilations():
    """Each fit needs two programs: its search, and its errors."""
    loops = {"units": "Eight fits that each drop one more unit", "G": "G from 2 to 6"}
    rows = [{"work": text} for text in loops.values()]
    with first_release() as folder:
        for row, work in zip(rows, loops, strict=True):
            for side, cwd in (("release", folder), ("now", ROOT)):
                found = in_new_process(MODULE, "compiled_by", work, cwd=cwd)
                row |= {f"{side}, programs": found["programs"]}
                row |= {f"{side}, s": found["process_seconds"]}
    report("waiting-compilations", rows)


def command():
    """`gpdm fit --groups 1-8`, with an empty cache and then with a filled one."""
    rows = []
    with first_release() as folder:
        for name in PANELS:
            line = [sys.executable, "-m", OURS, "fit", reference_data(f"real/{name}.csv")]
            line += [formula_of(name), "--index", *INDEX, "--groups", "1-8"]
            row = {"panel": name}
            for side, cwd in (("release", folder), ("now", ROOT)):
                with tempfile.TemporaryDirectory() as cache:
                    given = {"cwd": cwd, "env": os.environ | {"XDG_CACHE_HOME": cache}}
                    for state in ("empty", "filled"):
                        row[f"{side}, {state}"] = timed(
                            lambda a=line, k=given: subprocess.check_output(a, **k)
                        )[1]
            ratios = (row[f"now, {state}"] / row["release, empty"] for state in ("empty", "filled"))
            rows.append(row | dict(zip(("empty / empty", "filled / empty"), ratios, strict=True)))
    report("waiting-command", rows)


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
    parts = {part.__name__: part for part in (release, peer, compilations, command, models)}
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or parts:
        parts[name]()
