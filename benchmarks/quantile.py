"""Grouped quantile regression: speed beside R's quantreg, and Sopa's (2022) simulations.

python -m benchmarks.quantile speed
python -m benchmarks.quantile study [--samples n] [--selection-samples n]
python -m benchmarks.quantile munnell
"""

import argparse
import itertools
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from benchmarks.harness import in_new_process, match, report, timed
from gpdm_jax.core.panel import Panel
from gpdm_jax.core.search import Search
from gpdm_jax.data.datasets import munnell
from gpdm_jax.data.simulate import quantile_panel
from gpdm_jax.estimators import grouped_quantile
from gpdm_jax.inference import quantile_candidate, quantile_covariance, select_quantile_groups
from gpdm_jax.inference.quantile_selection import SELECTORS
from gpdm_jax.methods.options import key_of
from gpdm_jax.runtime.compiled import run

MUNNELL_TARGET = 0.093750
DESIGNS = range(1, 7)
SHOWN = {0.1: 0, 0.3: 2, 0.5: 4, 0.7: 6, 0.9: 8}
# Sopa's tables at N=80, T=20, each from 25 samples. Table 1: overall, slope and intercept groups.
PAPER_MISPLACED = {
    1: (0.041, 0.001, 0.041),
    2: (0.010, 0.000, 0.010),
    3: (0.052, 0.002, 0.052),
    4: (0.004, 0.002, 0.004),
    5: (0.186, 0.186, 0.001),
    6: (0.003, 0.003, 0.003),
}
# Table 2, at the quantiles shown.
PAPER_BIAS = {
    1: (0.013, 0.003, 0.001, -0.005, -0.016),
    2: (0.007, -0.037, 0.001, 0.041, -0.020),
    3: (0.030, 0.011, 0.008, 0.001, -0.022),
    4: (-0.099, -0.067, -0.002, 0.063, 0.081),
    5: (0.054, 0.021, -0.029, -0.064, -0.108),
    6: (0.021, 0.009, 0.004, -0.007, -0.021),
}
PAPER_RMSE = {
    1: (0.085, 0.052, 0.047, 0.050, 0.079),
    2: (0.205, 0.093, 0.045, 0.104, 0.206),
    3: (0.076, 0.051, 0.050, 0.050, 0.071),
    4: (0.278, 0.127, 0.030, 0.125, 0.262),
    5: (0.222, 0.160, 0.152, 0.160, 0.197),
    6: (0.113, 0.068, 0.067, 0.075, 0.090),
}
# Table 3: how often each selector finds the true G, and the true H.
PAPER_FOUND = {
    1: ((0.76, 0.76), (0.28, 1.00), (0.68, 0.68), (0.96, 0.00)),
    2: ((0.88, 1.00), (0.76, 0.96), (0.76, 0.80), (0.96, 0.00)),
    3: ((0.56, 0.56), (0.08, 0.96), (0.60, 0.72), (0.92, 0.00)),
    4: ((1.00, 1.00), (0.72, 1.00), (0.60, 0.64), (1.00, 0.08)),
    5: ((0.04, 1.00), (0.72, 0.56), (0.20, 0.80), (0.00, 1.00)),
    6: ((1.00, 1.00), (1.00, 1.00), (0.72, 0.84), (1.00, 1.00)),
}
PAPER_MUNNELL = {"composite": (1, 6), "max": (1, 6), "weighted": (1, 6), "lm": (2, 1)}


def munnell_panel():
    frame = munnell().sort_values(["state", "year"])
    logs = np.log(frame[["gsp", "public_capital", "private_capital", "employment"]])
    z = np.column_stack([logs, frame["unemployment"]]).reshape(48, 17, 5)
    return Panel(z[..., 0], z[..., 1:])


def fit(panel, G, H, seed=0, **settings):
    """The pure function, compiled and in float64 as the class calls it."""
    return run(grouped_quantile, panel, G, H, key=key_of(seed), **settings)


def peer(panel, H, method):
    """The objective and the seconds of the paper's algorithm, with 100 starts, on quantreg."""
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs Rscript with quantreg (Debian: r-cran-quantreg).")
    unit, time = np.divmod(np.arange(panel.y.size), panel.y.shape[1])
    table = pd.DataFrame({"unit": unit + 1, "time": time + 1, "y": panel.y.ravel()})
    table = table.join(pd.DataFrame(panel.x.reshape(len(table), -1)).add_prefix("x"))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "panel.csv", index=False)
        script = Path(__file__).with_name("quantile_peer.R")
        command = ["Rscript", script, path, str(H), "100", "0", method]
        done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True)
    return [float(value) for value in done.stdout.split()]


def scaling(N, repeats):
    sample = quantile_panel(N, 20)
    fit(sample.panel, 2, 4)
    runs = [timed(partial(fit, sample.panel, 2, 4, seed)) for seed in range(repeats)]
    return {
        "N": N,
        "seconds": float(np.median([seconds for _, seconds in runs])),
        "misplaced": float(misplaced(runs[0][0], sample)[0]),
        "converged": bool(runs[0][0].converged),
    }


def speed(_):
    panel = munnell_panel()
    first = timed(partial(fit, panel, 1, 6))[1]
    runs = [timed(partial(fit, panel, 1, 6, seed)) for seed in range(10)]
    objectives = np.array([result.objective for result, _ in runs])
    seconds = float(np.median([seconds for _, seconds in runs]))
    # Of quantreg's two exact solvers, Frisch–Newton is the faster on this problem.
    peer_objective, peer_seconds = peer(panel, 6, "fn")
    row = {
        "fit": "Munnell, G=1, H=6",
        "first call (s)": first,
        "warm (s)": seconds,
        "quantreg (s)": peer_seconds,
        "ratio": peer_seconds / seconds,
        "best objective": f"{objectives.min():.6f}",
        "worst objective": f"{objectives.max():.6f}",
        "quantreg objective": f"{peer_objective:.6f}",
        f"seeds at most {MUNNELL_TARGET:.6f}": f"{(objectives <= MUNNELL_TARGET).sum()} of 10",
    }
    report("quantile_speed", [row])
    rows = [in_new_process(__spec__.name, "scaling", *size) for size in ((500, 3), (5000, 1))]
    report(
        "quantile_scaling", [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows]
    )


def misplaced(result, sample):
    """The shares of units wrong in either grouping, in slope groups, and in intercept groups."""
    pairs = (
        (result.groups, sample.groups),
        (result.intercept_groups, sample.truth["intercept_groups"]),
    )
    g, h = (found != match(found, truth)[0][truth] for found, truth in pairs)
    return (g | h).mean(), g.mean(), h.mean()


def mean_with_error(values):
    """The mean over samples, with its Monte Carlo error."""
    error = np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return f"{np.mean(values):.3f} ± {error:.3f}"


def sizes(sample):
    return len(sample.beta), len(sample.truth["alpha"])


def samples_of(design, count):
    return [quantile_panel(design=design, seed=1000 * design + seed) for seed in range(count)]


def one_sample(sample):
    """Misplaced shares (3,), slope errors (G, Q), and whether each interval covers (2, G, Q)."""
    result = fit(sample.panel, *sizes(sample))
    order = match(result.groups, sample.groups)[0]
    errors, covered = (result.beta[order] - sample.beta)[..., 0], []
    for cov_type in ("clustered", "iid"):
        cov = run(quantile_covariance, result, sample.panel, cov_type)
        reach = stdtrit(cov.dof, 0.975) * np.sqrt(np.diag(cov.blocks[0])).reshape(cov.dof.shape)
        covered.append(np.abs(errors) <= reach[order, :, 0])
    return misplaced(result, sample), errors, covered


def accuracy(count):
    groups, slopes = [], []
    for design in DESIGNS:
        outcomes = zip(*map(one_sample, samples_of(design, count)), strict=True)
        wrong, errors, covered = map(np.array, outcomes)
        row = {"design": design, "samples": count}
        for k, name in enumerate(("either", "slope group", "intercept group")):
            row[f"{name} wrong"] = mean_with_error(wrong[:, k])
            row[f"paper, {name}"] = PAPER_MISPLACED[design][k]
        groups.append(row)
        for k, (tau, q) in enumerate(SHOWN.items()):
            slopes.append(
                {
                    "design": design,
                    "quantile": tau,
                    "bias": mean_with_error(errors[..., q].mean(1)),
                    "paper bias": PAPER_BIAS[design][k],
                    "RMSE": mean_with_error(np.sqrt(np.mean(errors[..., q] ** 2, 1))),
                    "paper RMSE": PAPER_RMSE[design][k],
                    "95% coverage, clustered": mean_with_error(covered[:, 0, :, q].mean(1)),
                    "i.i.d.": mean_with_error(covered[:, 1, :, q].mean(1)),
                }
            )
    report("quantile_groups", groups)
    report("quantile_slopes", slopes)


def choices(panel, most_G, most_H, search):
    """Each selector's (G, H), from one compiled program."""
    candidates = []
    for G, H in itertools.product(range(1, most_G + 1), range(1, most_H + 1)):
        in_use = {"active": np.int32(G), "active_intercepts": np.int32(H)}
        result = fit(panel, most_G, most_H, search=search, **in_use)
        candidates.append(quantile_candidate(result, panel, G, H))
    selection = select_quantile_groups(candidates, panel.y.size, panel.x.shape[2])
    return {name: candidates[at][:2] for name, at in selection.choices.items()}


def selectors(count):
    """Each number may go one above the truth, and every fit is one batch of starts."""
    rows = []
    for design in DESIGNS:
        samples = samples_of(design, count)
        truth = sizes(samples[0])
        search = Search(starts=8, patience=0)
        chosen = [choices(s.panel, truth[0] + 1, truth[1] + 1, search) for s in samples]
        for name, paper in zip(SELECTORS, PAPER_FOUND[design], strict=True):
            row = {"design": design, "selector": name, "samples": count}
            for k, letter in enumerate("GH"):
                values = np.array([choice[name][k] for choice in chosen])
                found = zip(*np.unique(values, return_counts=True), strict=True)
                row[f"{letter} chosen"] = ", ".join(f"{value} ({n}×)" for value, n in found)
                row[f"{letter} right"] = mean_with_error(values == truth[k])
                row[f"paper, {letter}"] = paper[k]
            rows.append(row)
    report("quantile_selectors", rows)


def study(options):
    accuracy(options.samples)
    selectors(options.selection_samples)


def munnell_choices(_):
    chosen = choices(munnell_panel(), 3, 8, Search())
    rows = [
        {"selector": name, "(G, H) from 1–3 and 1–8": chosen[name], "paper": paper}
        for name, paper in PAPER_MUNNELL.items()
    ]
    report("quantile_munnell", rows)


if __name__ == "__main__":
    tasks = {"speed": speed, "study": study, "munnell": munnell_choices}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--samples", type=int, default=25, help="for tables 1 and 2")
    parser.add_argument("--selection-samples", type=int, default=10, help="for table 3")
    options = parser.parse_args()
    tasks[options.task](options)
