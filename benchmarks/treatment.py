"""Treatment effects: placebo laws on the real panels, and R's didimputation and fect.

python -m benchmarks.treatment [placebos | growing | forced | imputation | speed]... [DRAWS]

A placebo takes up to 200 units without gaps, scales the outcome to a two-way residual variance of
one, and gives about 40% of the units a law in a random period of the last 45%.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import scipy

import gpdm_jax as gpdm
from benchmarks.harness import geometric_mean, reference_data, report, timed
from benchmarks.panels import PANELS, frame_of

MOST_UNITS = 200
DESIGNS = ("at random", "by earlier trend", "by unit effect", "by earlier level", "by later shocks")
GROUPED = partial(gpdm.GroupedFixedEffects, entity_effects=True, progress=False)
FACTORS = partial(
    gpdm.InteractiveFixedEffects, entity_effects=True, time_effects=True, progress=False
)


def two_way(values):
    values = values - values.mean(0)
    return values - values.mean(1, keepdims=True)


def placebo(name, design, rng):
    """An outcome (N, T), and the periods since adoption, from 1; zero without the law."""
    y = frame_of(name).pivot(index="unit", columns="time", values="y").dropna().to_numpy()
    y = y[rng.permutation(len(y))[:MOST_UNITS]]
    y, (N, T) = y / two_way(y).std(), y.shape
    first = round(0.55 * T)
    loadings, _, factors = np.linalg.svd(two_way(y), full_matrices=False)
    score = {
        "at random": rng.normal(size=N),
        "by earlier trend": two_way(y[:, :first]) @ np.arange(first),
        "by unit effect": y.mean(1),
        "by earlier level": y[:, :first].mean(1),
        "by later shocks": loadings[:, 0] * np.sign(factors[0, first:].sum()),
    }[design]
    score = scipy.special.logit((scipy.stats.rankdata(score) - 0.5) / N)
    adopts = rng.random(N) < scipy.special.expit(score / score.std() - 0.5)
    since = np.arange(T) - rng.integers(first, T - 1, N)[:, None] + 1
    return y, np.maximum(since, 0) * adopts[:, None]


def two_way_slope(y, law):
    law = two_way(law * 1.0)
    return np.sum(law * y) / np.sum(law**2)


def placebo_rows(name, draws):
    """The default fit, with G chosen from 1 to 4, on each draw of each design."""
    warnings.simplefilter("ignore")
    rows = []
    for number, design in enumerate(DESIGNS):
        rng = np.random.default_rng([number, PANELS.index(name)])
        for _ in range(draws):
            y, since = placebo(name, design, rng)
            result = GROUPED(y, None, range(1, 5), treatment=since > 0).fit()
            row = {"panel": name, "design": design, "two-way": two_way_slope(y, since > 0)}
            for label, adjust in (("adjusted", True), ("plain", False)):
                effect = result.treatment_effects(adjust=adjust).iloc[0]
                row[label] = effect["estimate"]
                row[f"{label} covers"] = effect["conf_low"] <= 0 <= effect["conf_high"]
            events = result.treatment_effects("event").dropna()
            row["band covers"] = (events["band_low"] * events["band_high"] <= 0).all()
            if design in DESIGNS[:2]:
                row["rejects"] = result.test_pretrends().p_value < 0.05
            rows.append(row | {"G": result.G, "bootstrap": result.cov_type == "bootstrap"})
    return rows


def growing_rows(name, draws):
    """An effect that grows with exposure and averages one, under random adoption."""
    warnings.simplefilter("ignore")
    models = {f"G = {G}": partial(GROUPED, G=G) for G in range(1, 5)}
    models["two factors"] = partial(FACTORS, R=2)
    rng, rows = np.random.default_rng(PANELS.index(name)), []
    for _ in range(draws):
        y, since = placebo(name, DESIGNS[0], rng)
        y, law = y + since / since[since > 0].mean(), since > 0
        for label, model in models.items():
            effect = model(y, None, treatment=law).fit("clustered").treatment_effects().iloc[0]
            row = {"model": label, "treatment=": effect["estimate"]}
            rows.append(row | {"cells with a prediction": effect["cells"] / law.sum()})
    return rows


def forced_rows(name, draws):
    """Three groups, which these panels do not clearly have, with the default errors."""
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng(PANELS.index(name)), []
    for draw in range(draws):
        y, since = placebo(name, DESIGNS[draw % 2], rng)
        result = GROUPED(y, None, 3, treatment=since > 0).fit()
        effect = result.treatment_effects().iloc[0]
        row = {"adoption": DESIGNS[draw % 2], "bootstrap": result.cov_type == "bootstrap"}
        rows.append(row | {"covers": effect["conf_low"] <= 0 <= effect["conf_high"]})
    return rows


def over_panels(function, draws):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        parts = pool.map(partial(function, draws=draws), PANELS)
        return pd.DataFrame([row for part in parts for row in part])


def placebos(draws=50):
    table, rows = over_panels(placebo_rows, draws), []
    for design, own in table.groupby("design", sort=False):
        errors = (own[["two-way", "adjusted", "plain"]] ** 2).groupby(own["panel"]).mean() ** 0.5
        row = {"adoption": design, "draws": len(own)}
        for label in ("adjusted", "plain"):
            row[f"{label} RMSE"] = geometric_mean(errors[label] / errors["two-way"])
            row[f"{label} covers"] = own[f"{label} covers"].mean()
        shares = own[["band covers", "rejects", "bootstrap"]].astype(float).mean()
        rows.append(row | shares.to_dict() | {"G above 1": (own["G"] > 1).mean()})
    report("treatment placebos", rows)


def growing(draws=50):
    by_model = over_panels(growing_rows, draws).groupby("model", sort=False)
    table = by_model.mean().assign(error=by_model["treatment="].sem())
    report("treatment growing", table.reset_index().to_dict("records"))


def forced(draws=20):
    table = over_panels(forced_rows, draws).groupby("adoption").mean()
    report("treatment forced", table.reset_index().to_dict("records"))


def in_r(peer, frame):
    """The numbers that treatment_peer.R prints."""
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs Rscript with didimputation and fect (conda-forge has both).")
    with tempfile.TemporaryDirectory() as folder:
        frame[["unit", "time", "y", "law"]].to_csv(path := Path(folder) / "panel.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("treatment_peer.R"), peer, path]
        printed = subprocess.check_output(command, text=True)
    return [float(value) for value in printed.splitlines()[-1].split()]


def studies():
    castle = gpdm.datasets.castle().rename(columns={"state": "unit", "year": "time"})
    divorce = pd.read_csv(reference_data("studies/divorce.csv")).dropna(subset="y")
    divorce = divorce[divorce.groupby("unit")["law"].transform("min") == 0]
    return {"castle": castle.assign(y=np.log(castle["homicide"])), "divorce": divorce}


def imputation():
    rows = []
    for name, frame in studies().items():
        model = gpdm.GroupedFixedEffects.from_formula(
            "y ~ 1 | unit + time", frame, ("unit", "time"), G=1, treatment="law"
        )
        ours = model.fit().treatment_effects(adjust=False).iloc[0]
        theirs = in_r("didimputation", frame)
        row = {"panel": name, "estimate": f"{ours['estimate']:.7f}", "peer": f"{theirs[0]:.7f}"}
        rows.append(row | {"error": ours["std_error"], "peer's error": theirs[1]})
    report("treatment imputation", rows)


def speed():
    y, since = placebo("guns", DESIGNS[0], np.random.default_rng(0))
    unit, time = np.divmod(np.arange(y.size), y.shape[1])
    guns = pd.DataFrame(
        {"unit": unit, "time": time, "y": y.ravel(), "law": (since > 0).ravel() * 1}
    )
    rows = []
    for name, frame in {"castle": studies()["castle"], "guns": guns}.items():

        def ours(draws, frame=frame):
            model = gpdm.InteractiveFixedEffects.from_formula(
                "y ~ 1 | unit + time", frame, ("unit", "time"), R=2, treatment="law", progress=False
            )
            return model.fit().bootstrap(draws).treatment_effects(adjust=False)["estimate"][0]

        ours(20)
        estimate, seconds = timed(partial(ours, 1000))
        theirs, peer_seconds = in_r("fect", frame)
        row = {"panel": name, "estimate": estimate, "peer": theirs, "seconds": seconds}
        rows.append(row | {"peer's seconds": peer_seconds, "times faster": peer_seconds / seconds})
    report("treatment speed", rows)


if __name__ == "__main__":
    counts = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for word in sys.argv[1:] or ("placebos", "growing", "forced", "imputation", "speed"):
        if word in ("placebos", "growing", "forced"):
            globals()[word](*counts)
        elif not word.isdigit():
            globals()[word]()
