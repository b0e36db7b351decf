"""How often each search reaches the best known optimum on the democracy data.

python -m benchmarks.search [sweep] [algorithms] [kmeans]
"""

import sys

import numpy as np

import gpdm_jax as gpdm
from benchmarks.harness import reference_data, report, timed

# Bonhomme and Manresa (2015), table S.XI. They publish 6.809 at G = 12 and 6.391 at G = 13.
BEST = [24.3008, 19.8469, 16.5987, 14.3187, 12.5933, 11.1317, 10.0589, 9.2514, 8.4260, 7.7491]
BEST += [7.2182, 6.7814, 6.3855, 5.9959, 5.6640]
KMEANS = {("iris", 3): 78.8514, ("iris", 10): 25.8341, ("gr202", 10): 3794.4881}
KMEANS |= {("gr202", 20): 1523.5086, ("tsplib1060", 10): 1754840214.06}
KMEANS |= {("tsplib1060", 20): 791794596.23, ("tsplib1060", 30): 481251642.94}
SEEDS = 10
# Each search with a little, its default, and more effort. Patience needs no new compilation.
EFFORTS = {
    "population": (2, None),
    "restarts": (0, 10, 40),
    "vns": (10, None),
    "three_step": (None, 150),
}


def reliability(frame, G, **settings):
    model = gpdm.GroupedFixedEffects.from_formula(
        "democracy ~ lag_democracy + lag_income",
        frame,
        ("country", "year"),
        G=G,
        heterogeneous_beta=False,
        **settings,
    )
    model.fit("clustered")
    runs = [
        timed(lambda seed=seed: model.fit("clustered", random_state=seed).ssr)
        for seed in range(SEEDS)
    ]
    ssr, seconds = np.transpose(runs)
    reached = int(np.sum(ssr < BEST[G - 1] + 5e-5))
    return {"reached": f"{reached}/{SEEDS}", "s": seconds.mean(), "mean SSR": f"{ssr.mean():.4f}"}


def sweep(frame):
    rows = [
        {"G": G, "best known": f"{BEST[G - 1]:.4f}"} | reliability(frame, G) for G in range(1, 16)
    ]
    report("sweep", rows)


def algorithms(frame):
    rows = []
    for algorithm, efforts in EFFORTS.items():
        for patience in efforts:
            row = {"algorithm": algorithm, "patience": "default" if patience is None else patience}
            for G in (4, 10, 15):
                found = reliability(frame, G, algorithm=algorithm, patience=patience)
                row[f"G = {G}"] = f"{found['reached']} in {found['s']:.2g} s"
            rows.append(row)
    report("algorithms", rows)


def kmeans(_):
    """Points without regressors, against one run each of HG-means (Gribel and Vidal 2019)."""
    rows = []
    for (name, G), best in KMEANS.items():
        points = np.loadtxt(reference_data(f"kmeans/{name}.csv"), delimiter=",")
        model = gpdm.GroupedFixedEffects(points, None, G)
        model.fit("clustered", tol=1.0)
        runs = [
            timed(lambda m=model, s=s: m.fit("clustered", random_state=s).ssr) for s in range(SEEDS)
        ]
        ssr, seconds = np.transpose(runs)
        reached = f"{np.sum(ssr <= best * (1 + 2e-6))}/{SEEDS}"
        rows.append(
            {
                "data": name,
                "G": G,
                "reached": reached,
                "worst": ssr.max() / best - 1,
                "s": seconds.mean(),
            }
        )
    report("kmeans", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sweep, algorithms, kmeans)}
    for name in sys.argv[1:] or parts:
        parts[name](gpdm.read_panel(reference_data("democracy.csv")))
