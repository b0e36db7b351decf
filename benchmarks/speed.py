"""Fits and replications beside groupedpaneldatamodels 0.1.2.

python -m benchmarks.speed [fit] [bootstrap] [democracy] [--cap SECONDS]
"""

import argparse
import importlib
import subprocess

import numpy as np

from benchmarks.harness import (
    in_new_process,
    match,
    reference_data,
    report,
    timed,
    warm_time,
)

OURS, PEER = "gpdm_jax", "groupedpaneldatamodels"
NAMES = ("bonhomme_manresa", "su_shi_phillips", "ando_bai", "su_ju")
SIZES = ((100, 20, 3), (200, 50, 6))


def peer_settings(name, G):
    """The peer's fastest settings that find the groups: for its constructor, and for its fit."""
    if name == "bonhomme_manresa":
        return {}, {"max_iter": 50}  # It otherwise runs 10,000 iterations whenever a group empties.
    penalty = {"kappa": 0.1 if G == 3 else 0.001}
    return (penalty if name == "su_shi_phillips" else {}), (penalty if name == "su_ju" else {})


def fitter(package, name, N, T, G, seed=0, **settings):
    from benchmarks.designs import build, simulate

    sample, module = simulate(name, N, T, G, seed=seed), importlib.import_module(package)
    early, fixed = peer_settings(name, G) if package == PEER else ({}, {})

    def fit(**more):
        model = build(module, name, sample, G, hide_progressbar=True, **settings | early)
        model.fit(**fixed | more)
        return model

    return sample, fit


def rmse(model, sample):
    groups = np.zeros(len(sample.groups), int)
    for g, units in model.params["g"].items():
        groups[units] = g
    order = match(groups, sample.groups)[0]
    return float(np.sqrt(np.mean((model.params["beta"][order] - sample.beta) ** 2)))


def one_side(package, name, N, T, G, seeds):
    """The median warm time and the slopes' error over some samples."""
    # Any shape warms the peer's compiled parts, and a full-size fit can take it minutes.
    warm_up = (N, T, G) if package == OURS else (20, 10, 2)
    first = timed(fitter(package, name, *warm_up)[1])[1]
    seconds, errors = [], []
    for seed in range(seeds):
        sample, fit = fitter(package, name, N, T, G, seed)
        model, once = timed(fit)
        seconds.append(warm_time(fit) if package == OURS else once)
        errors.append(rmse(model, sample))
    return {"first": first, "seconds": np.median(seconds), "rmse": np.mean(errors)}


def fit(cap):
    rows = []
    for N, T, G in SIZES:
        for name in NAMES:
            arguments = (name, N, T, G, 3 if name == "bonhomme_manresa" else 1)
            ours = in_new_process(__spec__.name, "one_side", OURS, *arguments)
            row = {
                "estimator": name,
                "N × T, G": f"{N} × {T}, {G}",
                "ours, ms": 1e3 * ours["seconds"],
            }
            try:
                peer = in_new_process(__spec__.name, "one_side", PEER, *arguments, timeout=cap)
                row |= {
                    "peer, s": peer["seconds"],
                    "ratio": round(peer["seconds"] / ours["seconds"]),
                }
            except subprocess.TimeoutExpired:
                # The cap covers the peer's import and warm-up too, so half of it is a safe bound.
                peer = {"rmse": "not finished", "peak_mb": "not finished"}
                row |= {"peer, s": f"> {cap / 2:g}", "ratio": f"> {cap / 2 / ours['seconds']:.0f}"}
            row |= {"our RMSE": ours["rmse"], "peer's RMSE": peer["rmse"]}
            row |= {"our first fit, s": ours["first"], "our MB": ours["peak_mb"]}
            rows.append(row | {"peer's MB": peer["peak_mb"]})
    report("fit", rows)


def replications(package, name, n_boot):
    """The seconds of one replication, once compilation and worker processes are warm."""
    if package == OURS:
        result = fitter(OURS, name, *SIZES[0])[1]()
        result.bootstrap(16)
        return {"seconds": timed(lambda: result.bootstrap(n_boot))[1] / n_boot}
    fitter(PEER, name, 20, 10, 2, use_bootstrap=True)[1](n_boot=2)
    alone = timed(fitter(PEER, name, *SIZES[0])[1])[1]
    with_bootstrap = fitter(PEER, name, *SIZES[0], use_bootstrap=True)[1]
    return {"seconds": (timed(lambda: with_bootstrap(n_boot=n_boot))[1] - alone) / n_boot}


def bootstrap(_):
    rows = []
    for name in NAMES:
        ours = in_new_process(__spec__.name, "replications", OURS, name, 1000)
        peer = in_new_process(
            __spec__.name, "replications", PEER, name, 20 if name == NAMES[0] else 4
        )
        row = {"estimator": name, "ours, ms": 1e3 * ours["seconds"], "peer, s": peer["seconds"]}
        rows.append(row | {"ratio": round(peer["seconds"] / ours["seconds"])})
    report("bootstrap", rows)
    few, many = (
        in_new_process(__spec__.name, "replications", OURS, NAMES[0], n)["peak_mb"]
        for n in (1000, 10_000)
    )
    report("bootstrap-memory", [{"MB at 1,000": few, "MB at 10,000": many, "ratio": many / few}])


def democracy_times():
    import gpdm_jax as gpdm

    frame = gpdm.read_panel(reference_data("democracy.csv"))
    model = gpdm.GroupedFixedEffects.from_formula(
        "democracy ~ lag_democracy + lag_income",
        frame,
        ("country", "year"),
        G=4,
        heterogeneous_beta=False,
    )
    result = model.fit()
    work = {
        "G = 1 to 15": lambda: model.fit("clustered", G=range(1, 16)),
        "1,000 replications at G = 4": lambda: result.bootstrap(1000),
    }
    return {
        "rows": [
            {"work": k, "cold, s": timed(f)[1], "warm, s": timed(f)[1]} for k, f in work.items()
        ]
    }


def democracy(_):
    report("democracy-times", in_new_process(__spec__.name, "democracy_times")["rows"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fit, bootstrap, democracy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--cap", type=float, default=300, help="seconds allowed to the peer's fit")
    given = parser.parse_args()
    for name in given.parts or parts:
        parts[name](given.cap)
