"""The simulation study: accuracy, coverage and the choice of G. It resumes where it stopped.

python -m benchmarks.study [coverage] [bootstrap] [selection] [hard] [size] [--samples N] [--jobs N]
"""

import argparse
import itertools
import json
import multiprocessing
import warnings

import numpy as np
import pandas as pd

import gpdm_jax as gpdm
from benchmarks.designs import EFFECTS, build, simulate
from benchmarks.harness import RESULTS, match, report

CELLS = list(itertools.product(EFFECTS, (100, 200), (20, 50), (3, 6)))
HARD = {
    "unequal groups": {"shares": (0.7, 0.2, 0.1)},
    "weak separation": {"separation": 0.25},
    "serial correlation": {"serial_correlation": 0.7},
    "heteroskedastic": {"heteroskedastic": True},
    "lagged outcome": {"lagged_outcome": 0.5},
    "20% missing": {"missing": 0.2},
}
CRITERIA = ("aic", "bic", "hqic", "bonhomme_manresa", "su_shi_phillips", "ando_bai")
N_BOOT = 49
FOLDER = RESULTS / "study"


def scores(result, sample, prefix=""):
    """Means over the slopes of one sample."""
    order, right = match(result.groups.to_numpy(), sample.groups)
    table = result.tidy()
    beta, low, high = (
        table[name].to_numpy().reshape(sample.beta.shape)[order]
        for name in ("estimate", "conf_low", "conf_high")
    )
    found = {
        "classified": right,
        "bias": np.nanmean(beta - sample.beta),
        "mse": np.nanmean((beta - sample.beta) ** 2),
        "width": np.nanmean(high - low),
        # A slope without an interval counts as not covered.
        "coverage": np.mean((low <= sample.beta) & (sample.beta <= high)),
    }
    return {prefix + name: float(value) for name, value in found.items()}


def coverage(seed, name, N, T, G):
    sample = simulate(name, N, T, G, seed=seed)
    found = scores(build(gpdm, name, sample, G).fit(), sample)
    if found["classified"] == 1:  # The fit to the true groups is this very fit.
        return found | {"known mse": found["mse"], "known width": found["width"]}
    known = scores(build(gpdm, name, sample, None, groups=sample.groups).fit(), sample)
    return found | {"known mse": known["mse"], "known width": known["width"]}


def bootstrap(seed, name, N, T, G):
    sample = simulate(name, N, T, G, seed=seed)
    result = build(gpdm, name, sample, G).fit()
    resampled = result.bootstrap(N_BOOT, progress=False)
    analytical = scores(result, sample, "analytical ")
    return scores(resampled, sample) | analytical | {"failed": resampled.n_failed / N_BOOT}


def selection(seed, name, N, T, G):
    sample = simulate(name, N, T, G, seed=seed)
    result = build(gpdm, name, sample, range(G - 2, G + 3), progress=False).fit("clustered")
    table = result.selection.set_index("G")
    return {"default": result.G == G} | {c: bool(table[c].idxmin() == G) for c in CRITERIA}


def hard(seed, name, design):
    sample = simulate(name, 100, 20, 3, seed=seed, **HARD[design])
    model = build(gpdm, name, sample, 3)
    result = model.fit("clustered")
    found = scores(result, sample) | {"warned": result._doubtful}
    found["unadjusted"] = scores(model.fit("unadjusted"), sample)["coverage"]
    found["bootstrap"] = scores(result.bootstrap(N_BOOT, progress=False), sample)["coverage"]
    return found


def size(seed, name, N, T):
    """With one true group, how often two estimated groups are found to differ at 5%."""
    result = build(gpdm, name, simulate(name, N, T, 1, seed=seed), 2).fit("clustered")
    naive = result.wald_test(lambda b: b[1] - b[0])
    return {
        "split sample": result.test_equal_slopes().p_value < 0.05,
        "naive": naive.p_value < 0.05,
    }


# Each part's cells, their column names, and its default number of samples.
PARTS = {
    coverage: (CELLS, ("estimator", "N", "T", "G"), 500),
    bootstrap: (CELLS, ("estimator", "N", "T", "G"), 100),
    selection: (CELLS, ("estimator", "N", "T", "G"), 100),
    hard: (list(itertools.product(EFFECTS, HARD)), ("estimator", "design"), 100),
    size: ([(name, 100, 20) for name in EFFECTS], ("estimator", "N", "T"), 500),
}


def run_cell(part, cell, samples):
    """The cell's samples as a frame. Each is appended to a file, and is never run twice."""
    path = FOLDER / f"{part.__name__}-{'-'.join(map(str, cell))}.jsonl"
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    lines = [line for line in lines if line.endswith("\n")]
    with path.open("w") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", gpdm.GpdmWarning)
        file.writelines(lines)
        for seed in range(len(lines), samples):
            lines.append(json.dumps(part(seed, *cell)) + "\n")
            print(lines[-1], end="", file=file, flush=True)
    return pd.DataFrame(map(json.loads, lines[:samples])).astype(float)


def summarise(samples):
    row = samples.mean().to_dict()
    if "mse" in row:
        row["RMSE"] = row.pop("mse") ** 0.5
        row["coverage ±"] = samples["coverage"].sem()
    if "known mse" in row:
        row["RMSE / known"] = row["RMSE"] / row.pop("known mse") ** 0.5
        row["width / known"] = row["width"] / row.pop("known width")
    if "analytical width" in row:
        row["width / analytical"] = row["width"] / row["analytical width"]
        row = {
            name: row[name]
            for name in (
                "coverage",
                "coverage ±",
                "analytical coverage",
                "width / analytical",
                "failed",
            )
        }
    return {"samples": len(samples)} | row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--samples", type=int)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--estimators", nargs="+", default=list(EFFECTS))
    given = parser.parse_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    for part, (cells, names, samples) in PARTS.items():
        if part.__name__ in (given.parts or [part.__name__]):
            cells = [cell for cell in cells if cell[0] in given.estimators]
            work = [(part, cell, given.samples or samples) for cell in cells]
            with multiprocessing.get_context("spawn").Pool(given.jobs) as pool:
                frames = pool.starmap(run_cell, work, chunksize=1)
            rows = [
                dict(zip(names, c, strict=True)) | summarise(f)
                for c, f in zip(cells, frames, strict=True)
            ]
            report(f"study-{part.__name__}", rows)
