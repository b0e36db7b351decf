"""How long users wait for an answer, and how busy the search would keep an accelerator.

python -m benchmarks.first_answer [process] [startup] [ranges] [peer] [batch] [steps]

Each part prints its cases, and the last table sets all of them beside their targets. Ratios are to
the last release or to groupedpaneldatamodels 0.1.2, in the same run.
"""

import contextlib
import itertools
import platform
import sys
import tempfile
import warnings
from functools import partial
from unittest import mock

import jax
import numpy as np

import gpdm_jax as gpdm
from benchmarks import designs
from benchmarks.harness import (
    geometric_mean,
    in_new_process,
    installed,
    process_seconds,
    reference_data,
    report,
    timed,
    warm_time,
)
from benchmarks.panels import PANELS, best_known, formula_of, model_of
from benchmarks.speed import NAMES, OURS, PEER, SIZES, one_side, peer_settings

MODULE = "benchmarks.first_answer"
SEEDS = 5
BATCH = 48
BOOTSTRAP = sys.modules["gpdm_jax.inference.bootstrap"]

SUMMARY = """
import pandas as pd, gpdm_jax as gpdm
frame = pd.read_csv({path!r})
model = gpdm.GroupedFixedEffects.from_formula({formula!r}, frame, ("unit", "time"), G={G})
print(model.fit().summary())
"""
FIRST_FIT = """
import numpy as np, {package} as gpdm
data = np.load({path!r})
model = gpdm.{kind}(data["y"], data["x"], 3, model={name!r}, hide_progressbar=True, **{factors})
model.fit(**{settings})
"""


def _target(work, reached, least=None, most=None):
    met = reached >= least if most is None else reached <= most
    bound = f"at least {least}" if most is None else f"at most {most}"
    return {
        "work": work,
        "reached": reached,
        "target": bound,
        "met": "yes" if met else "NO",
        "with Python's exit": "",
    }


def process():
    """A new process, to the default summary with unit and year effects."""
    cases = []
    with installed() as (release, now):
        for G, name in itertools.product(("range(1, 7)", "3"), PANELS):
            path, formula = str(reference_data(f"real/{name}.csv")), formula_of(name)
            program = SUMMARY.format(path=path, formula=f"{formula} | unit + time", G=G)
            with tempfile.TemporaryDirectory() as cache:
                seconds = [process_seconds(program, cwd, cache) for cwd in (release, now, now)]
            cases.append((G, name, np.array(seconds)))
    rows, targets = [], []
    for G, name, seconds in cases:
        columns = ("release, s", "empty cache, s", "second process, s")
        rows.append({"G": G, "panel": name} | dict(zip(columns, seconds[:, 0], strict=True)))
    report("first-process", rows)
    for (k, state, least), G in itertools.product(
        ((1, "empty cache", 2), (2, "filled cache", 3.5)), ("range(1, 7)", "3")
    ):
        ratios = np.array([seconds[0] / seconds[k] for own, _, seconds in cases if own == G])
        answer, whole = map(geometric_mean, ratios.T)
        work = f"New process, {state}, G={G}: times faster than the release"
        targets.append(_target(work, answer, least) | {"with Python's exit": whole})
    return targets


def _first_fit(package, name, path, cwd):
    program = FIRST_FIT.format(
        package=package,
        path=path,
        kind="GroupedFixedEffects" if name in NAMES[:2] else "GroupedInteractiveFixedEffects",
        name=name,
        factors={"R": 3} if name == "su_ju" else {},
        settings=peer_settings(name, 3)[1] if package == PEER else {},
    )
    with tempfile.TemporaryDirectory() as cache:
        return process_seconds(program, cwd, cache)


def startup():
    """A new process with an empty cache, to its first fit on the papers' designs."""
    rows, targets = [], []
    with installed() as (_, now):
        for name in NAMES:
            sample, path = designs.simulate(name, *SIZES[0]), f"{now}/data.npz"
            np.savez(path, y=sample.y[..., None], x=sample.x)
            # The sides take turns. The peer's C-Lassos are slow, and far from a close call.
            repeats = 3 if name in ("bonhomme_manresa", "ando_bai") else 1
            pairs = [[_first_fit(p, name, path, now) for p in (OURS, PEER)] for _ in range(repeats)]
            ours, peer = np.median(pairs, 0)
            rows.append({"estimator": name, "ours, s": ours[0], "peer, s": peer[0]})
            answer, whole = ours / peer
            work = f"New process, empty cache, {name}: share of the peer's time"
            targets.append(_target(work, answer, most=1) | {"with Python's exit": whole})
    report("first-startup", rows)
    return targets


def range_seconds(name):
    """The default fit's warm seconds and choice, in whichever release is imported."""
    warnings.simplefilter("ignore")
    model = model_of(name, "slopes", G=range(1, 9))
    model.fit()
    result, seconds = timed(model.fit)
    return {"s": seconds, "G": result.G, "errors": result.cov_type}


def ranges():
    """Warm default fits with G from 1 to 8."""
    rows = []
    with installed() as folders:
        for name in PANELS:
            before, now = (in_new_process(MODULE, "range_seconds", name, cwd=f) for f in folders)
            row = {"panel": name, "release, s": before["s"], "now, s": now["s"]}
            rows.append(row | {"release's G": before["G"], "G": now["G"], "errors": now["errors"]})
    report("first-ranges", rows)
    ratio = geometric_mean(row["release, s"] / row["now, s"] for row in rows)
    return [_target("Warm, G=range(1, 9): times faster than the release", ratio, 2.5)]


def _peer_ssr(y, x, G):
    import groupedpaneldatamodels

    model = groupedpaneldatamodels.GroupedFixedEffects(y, x, G, hide_progressbar=True)
    # Its errors, which come last, fail if a slope is not identified. It keeps its fit.
    with contextlib.suppress(np.linalg.LinAlgError):
        model.fit(**peer_settings("bonhomme_manresa", G)[1])
    return np.sum(np.square(model.resid))


def peer():
    """Warm Bonhomme–Manresa with group slopes. The excess is the mean over the best known SSR."""
    rows = []
    for name, G in itertools.product(("crime", "guns", "life"), (3, 6)):
        model, best = model_of(name, "slopes", G=G), best_known()[name, "slopes", G]
        result = model.fit("clustered")
        theirs = partial(_peer_ssr, np.array(result.dependent), np.array(result.exog), G)
        if not rows:
            theirs()
        fits = [timed(partial(model.fit, "clustered", random_state=s)) for s in range(SEEDS)]
        ssr, seconds = np.mean([(fit.ssr, seconds) for fit, seconds in fits], 0)
        other, then = np.mean([timed(theirs) for _ in range(2)], 0)
        row = {"panel": name, "G": G, "ours, ms": 1e3 * seconds, "peer, s": then}
        row |= {"times faster": then / seconds, "our excess": f"{ssr / best - 1:.2%}"}
        rows.append(row | {"peer's excess": f"{other / best - 1:.2%}"})
    report("first-peer", rows)
    ours, theirs = (one_side(side, NAMES[0], *SIZES[0], SEEDS)["seconds"] for side in (OURS, PEER))
    report("first-peer-simulated", [{"ours, ms": 1e3 * ours, "peer, s": theirs}])
    real = geometric_mean(row["times faster"] for row in rows)
    return [
        _target("Warm Bonhomme–Manresa, six real cases: times faster than the peer", real, 50),
        _target("The same at 100 × 20", theirs / ours, 100),
    ]


def panels_seconds(at_once):
    """The warm seconds and SSRs of small panels whose groups overlap, as a batch or one by one."""
    simulate = partial(gpdm.simulate.grouped_panel, 60, 12, 3, 2, separation=0.25)
    samples = [simulate(seed=seed) for seed in range(BATCH)]
    y, x = (np.stack([getattr(sample, name) for sample in samples]) for name in "yx")
    search = gpdm.Search(batch=True) if at_once else None

    def ssr(y, x):
        return gpdm.estimators.bonhomme_manresa(gpdm.Panel(y, x), 3, search=search).ssr

    one, together = jax.jit(ssr), jax.jit(jax.vmap(ssr))

    def work():
        return np.array(together(y, x) if at_once else list(map(one, y, x)))

    with jax.enable_x64(True):
        return {"s": warm_time(work, 3), "ssr": work().tolist()}


def batch():
    """Panels under vmap, against the release's time for them one by one."""
    with installed() as (release, now):
        before = in_new_process(MODULE, "panels_seconds", False, cwd=release)
        after = in_new_process(MODULE, "panels_seconds", True, cwd=now)
    excess = np.array(after["ssr"]) / before["ssr"] - 1
    row = {"release one by one, s": before["s"], "now under vmap, s": after["s"]}
    report(
        "first-batch", [row | {"worse": np.sum(excess > 1e-6), "better": np.sum(excess < -1e-6)}]
    )
    work = f"{BATCH} panels under vmap: times the release's one by one"
    return [_target(work, after["s"] / before["s"], most=5)]


def _counted_bootstrap(result, n_boot, patience):
    """The steps of descents that ran to their end, all that an accelerator runs, and its batch."""
    # Imported here, since the release, which runs other parts of this file, lacks some of them.
    from gpdm_jax.core.search import partition
    from gpdm_jax.results import replications
    from gpdm_jax.runtime import batches, machine

    evolve = partition.evolve

    def counting(*arguments):
        outcome = evolve(*arguments)
        counts = outcome.report._replace(n_starts=outcome.steps_needed, rounds=outcome.steps_run)
        return outcome._replace(report=counts)

    method, estimate = result._method, result._estimate
    padding = method.padding(estimate.data, estimate.settings, estimate.options)
    gpu, scheme = (
        machine.Machine("gpu", None, 2**34, 2),
        replications.Scheme(0, None, None, patience),
    )
    with (
        mock.patch.object(partition, "evolve", counting),
        mock.patch.object(BOOTSTRAP, "replication_of", lambda refit, *_: refit.search),
    ):
        plan = batches.plan(
            replications.builder(method, estimate, padding, scheme, gpu), n_boot, gpu
        )
    needed = run = 0
    for counts, size in batches.in_batches(plan, n_boot):
        # A batch runs until its slowest replication ends, and the last is filled up with repeats.
        needed += counts.n_starts[:size].sum()
        run += plan.width * counts.rounds.max()
    return needed, run, plan.width


def steps_of(name):
    """The share of steps that are needed, in the default bootstrap and in `Results.bootstrap`."""
    from gpdm_jax.runtime import cache

    cache.disable()  # Its programs would not count their steps.
    warnings.simplefilter("ignore")
    result = model_of(name, "slopes", G=3).fit("clustered")
    found = {}
    for label, n_boot, patience in (("default", 200, 0), ("bootstrap(500)", 500, 2)):
        needed, run, width = _counted_bootstrap(result, n_boot, patience)
        found |= {f"{label}: width": width, f"{label}: needed": needed / run}
    return found


def steps():
    """The accelerator's branch of the bootstrap, run on this machine with its steps counted."""
    rows = []
    for name in PANELS:
        found = in_new_process(MODULE, "steps_of", name)
        rows.append({"panel": name} | {k: v for k, v in found.items() if ":" in k})
    report("first-steps", rows)
    return [
        _target(
            f"The accelerator's bootstrap, {label}: share of steps needed",
            geometric_mean(row[f"{label}: needed"] for row in rows),
            0.5,
        )
        for label in ("default", "bootstrap(500)")
    ]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (process, startup, ranges, peer, batch, steps)}
    warnings.simplefilter("ignore")
    targets = [row for name in sys.argv[1:] or parts for row in parts[name]()]
    report(f"first-answer-python-{platform.python_version()}", targets)
