"""Finite mixtures: against R's flexmix, on random intercepts and twins, and at scale.

python -m benchmarks.mixture [flexmix | intercepts | twins | scale]... [DRAWS]
"""

import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import gpdm_jax as gpdm
from benchmarks.harness import ROOT, in_new_process, reference_data, report, timed
from benchmarks.panels import BALANCED, twin_of

# The file, our formula and settings, and flexmix's formula and family.
PEER_CASES = {
    "wages, union": (
        "real/wages.csv",
        "union ~ married",
        {"family": "logit"},
        "cbind(union, 1 - union) ~ married + factor(time) | unit",
        "binomial",
    ),
    "wages, wage": (
        "real/wages.csv",
        "y ~ union + married",
        {"serial_correlation": False},
        "y ~ union + married + factor(time) | unit",
        "gaussian",
    ),
    "patents": (
        "studies/patents.csv",
        "y ~ research + spillover",
        {"family": "poisson"},
        "y ~ research + spillover + factor(time) | unit",
        "poisson",
    ),
}
SLOPE = 0.8


def flexmix(draws=10):
    rows = []
    for name, (file, formula, settings, their_formula, family) in PEER_CASES.items():
        path = reference_data(file)
        model = gpdm.GroupedMixture.from_formula(
            formula, pd.read_csv(path), ("unit", "time"), G=2, progress=False, **settings
        )
        for G in range(2, 6):
            command = ["Rscript", ROOT / "benchmarks/mixture_peer.R", path, their_formula, family]
            said = subprocess.run([*command, str(G)], capture_output=True, text=True, check=True)
            theirs, their_seconds = map(float, said.stdout.split())
            model.fit(G=G)
            fits = [timed(partial(model.fit, G=G, random_state=seed)) for seed in range(draws)]
            ours, seconds = np.array([(fit.loglik, seconds) for fit, seconds in fits]).T
            row = {"case": name, "G": G, "flexmix": f"{theirs:.2f}", "best": f"{ours.max():.2f}"}
            row["seeds not lower"] = int(np.sum(ours >= theirs - 0.005))
            row["seeds at the best"] = int(np.sum(ours >= ours.max() - 0.005))
            row |= {"seconds": np.median(seconds), "flexmix's": their_seconds}
            rows.append(row | {"times faster": their_seconds / np.median(seconds)})
    report("mixture_flexmix", rows)


def random_intercepts(N, T, varies, rng):
    """A logit with a normal intercept for each unit, and a regressor that ``varies`` over time."""
    x = rng.normal(size=(N, T)) if varies else (rng.random((N, 1)) < 0.5) * np.ones(T)
    index = SLOPE * x + rng.normal(-0.5, 1.5, (N, 1))
    return (rng.logistic(size=(N, T)) < index) * 1.0, x[..., None]


def intercepts(draws=200):
    rows = []
    for varies, trend in ((False, 0), (False, None), (True, 0), (True, None)):
        rng, found = np.random.default_rng(0), []
        for _ in range(draws):
            y, x = random_intercepts(1600, 5, varies, rng)
            settings = {"family": "logit", "heterogeneous_beta": False, "progress": False}
            result = gpdm.GroupedMixture(y, x, range(1, 5), trend=trend, **settings).fit()
            slope = result.tidy().iloc[0]
            row = {"G": result.G, "bias": slope["estimate"] - SLOPE}
            found.append(row | {"covers": slope["conf_low"] <= SLOPE <= slope["conf_high"]})
        named = {"regressor": "varies" if varies else "fixed in a unit", "trend": str(trend)}
        rows.append(named | pd.DataFrame(found).mean().round(3).to_dict())
    report("mixture_intercepts", rows)


def twins(draws=10):
    rows = []
    for name in BALANCED:
        twin, chosen = twin_of(name, "slopes", 1), []
        for seed in range(draws):
            y = twin.mean + np.random.default_rng(seed).normal(size=twin.mean.shape) @ twin.root
            chosen.append(gpdm.GroupedMixture(y, twin.x, range(1, 4), progress=False).fit().G)
        rows.append({"panel": name, "one group chosen": chosen.count(1), "of": draws})
    report("mixture_twins", rows)


def at_size(N):
    y, x = random_intercepts(N, 6, True, np.random.default_rng(0))
    model = gpdm.GroupedMixture(y, x, 3, family="logit", progress=False)
    model.fit()
    seconds = np.mean([timed(partial(model.fit, random_state=seed))[1] for seed in range(3)])
    return {"N": N, "seconds": seconds}


def scale(_=None):
    report(
        "mixture_scale",
        [in_new_process("benchmarks.mixture", "at_size", N) for N in (10**4, 10**5)],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for study in (flexmix, intercepts, twins, scale):
        if study.__name__ in sys.argv:
            study(*given)
