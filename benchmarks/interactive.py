"""Interactive effects and grouped loadings: Gupta's tables 1 to 4, errors, criteria and speed.

python -m benchmarks.interactive speed
python -m benchmarks.interactive study [--samples n]
"""

import argparse
import itertools
import warnings

import numpy as np

import gpdm_jax as gpdm
from benchmarks.harness import in_new_process, match, report, timed, warm_time
from gpdm_jax import estimators, inference
from gpdm_jax.core.panel import Panel
from gpdm_jax.core.search import Search
from gpdm_jax.data.simulate import grouped_loadings_panel
from gpdm_jax.exceptions import GpdmWarning
from gpdm_jax.runtime.compiled import run

# Gupta's figures at each (N, T): the RMSE and coverage of the first slope, and the share of units
# in the wrong group.
TABLES_1_AND_2 = {
    "restarts": {
        (50, 10): (0.0237, 0.955, 0.0503),
        (50, 20): (0.0471, 0.940, 0.0144),
        (100, 10): (0.0296, 0.955, 0.0447),
        (100, 20): (0.0194, 0.950, 0.0044),
    },
    "vns": {
        (50, 10): (0.0398, 0.940, 0.0459),
        (50, 20): (0.0261, 0.945, 0.0049),
        (100, 10): (0.0290, 0.955, 0.0342),
        (100, 20): (0.0188, 0.945, 0.0044),
    },
    "three_step": {
        (50, 10): (0.0421, 0.950, 0.0454),
        (50, 20): (0.0269, 0.950, 0.0054),
        (100, 10): (0.0261, 0.950, 0.0306),
        (100, 20): (0.0190, 0.950, 0.0035),
    },
}
TABLES_3_AND_4 = {
    "known groups": {
        (50, 10): (0.0381, 0.935, "-"),
        (50, 50): (0.0211, 0.950, "-"),
        (100, 10): (0.0262, 0.935, "-"),
        (100, 50): (0.0115, 0.970, "-"),
    },
    "grouped loadings": {
        (50, 10): (0.0384, 0.935, 0.0042),
        (50, 50): (0.0212, 0.950, 0.0011),
        (100, 10): (0.0262, 0.935, 0.0),
        (100, 50): (0.0116, 0.975, 0.0049),
    },
    "grouped effects": {(100, 10): (0.0271, 0.965, 0.0194), (100, 50): (0.0117, 0.955, 0.0823)},
    "interactive effects": {(100, 10): (0.0340, 0.945, "-"), (100, 50): (0.0112, 0.945, "-")},
}
MOST_UNITS = 100


def estimate(name, panel, truth, R=3):
    """The slopes, their clustered errors, and the groups."""
    common = {"heterogeneous_beta": False}
    if name == "interactive effects":
        fit = estimators.bai(panel, 3)
    elif name in ("known groups", "grouped loadings"):
        groups = truth if name == "known groups" else None
        fit = estimators.grouped_loadings(panel, 3, R=3, active_factors=R, groups=groups, **common)
    else:
        # The paper runs each search ten times.
        search = Search(10, name if name in TABLES_1_AND_2 else "restarts")
        fit = estimators.bonhomme_manresa(panel, 3, search=search, **common)
    return fit.beta[0], inference.covariance(fit, panel, **common).std_errors[0], fit.groups


def accuracy(slopes, errors, truth):
    """Columns for (samples,) slopes, each with its Monte Carlo error."""
    gaps, n = np.asarray(slopes) - truth, len(slopes)
    rmse, covered = np.sqrt(np.mean(gaps**2)), np.mean(np.abs(gaps) < 1.96 * np.asarray(errors))
    return {
        "bias": f"{gaps.mean():.4f} ± {gaps.std() / np.sqrt(n):.4f}",
        "RMSE": f"{rmse:.4f} ± {rmse / np.sqrt(2 * n):.4f}",
        "coverage": f"{covered:.3f} ± {np.sqrt(covered * (1 - covered) / n):.3f}",
    }


def simulated_row(name, N, T, R, samples):
    draws, wrong = [], []
    for seed in range(samples):
        sample = grouped_loadings_panel(N, T, R, seed=seed, noise=(0.4, 1.0)[seed % 2])
        # Units of weight zero fill the panel up, so that both sizes share a compiled program.
        rows = np.arange(MOST_UNITS) % N
        panel = Panel(sample.y[rows], sample.x[rows], None, 1.0 * (np.arange(MOST_UNITS) < N))
        slopes, errors, groups = run(estimate, name, panel, sample.groups[rows], np.int32(R or 3))
        draws.append((slopes, errors))
        wrong.append(1 - match(groups[:N], sample.groups)[1])
    slopes, errors = np.moveaxis(np.array(draws), 0, -1)
    row = {"estimator": name, "N": N, "T": T} | accuracy(slopes[0], errors[0], 1.5)
    # E[x²σ²] is the mean noise, 0.7, plus 0.4. The paper's RMSEs match its lower noise alone.
    row["RMSE in theory"] = float(np.sqrt(1.1 / (N * T)))
    row["second slope"] = " / ".join(accuracy(slopes[1], errors[1], 2.0).values())
    searched = name not in ("known groups", "interactive effects")
    return row | {"misplaced": float(np.mean(wrong)) if searched else "-"}


def gupta(title, figures, R, samples):
    rows = [
        simulated_row(name, N, T, R, samples)
        | {"paper: RMSE / coverage / misplaced": " / ".join(map(str, published))}
        for name, cells in figures.items()
        for (N, T), published in cells.items()
    ]
    report(title, rows)


def low_rank_errors(samples):
    """With three factors for three groups the rank does not bind, so fewer test the errors."""
    rows = [{"R": R} | simulated_row("grouped loadings", 100, 10, R, samples) for R in (1, 2)]
    report("grouped_loadings_errors", rows)


def factor_panel(N, T, R, seed):
    """The outcome, and two regressors that load on its factors."""
    rng = np.random.default_rng(seed)
    factors, loadings = rng.normal(size=(T, R)), rng.normal(size=(N, R))
    common = loadings @ factors.T
    x = rng.normal(size=(N, T, 2)) + (common + loadings[:, :1] + factors[:, 0])[..., None]
    return x @ [1.0, 3.0] + common + rng.normal(size=(N, T)), x


def dynamic_panel(N, T, seed):
    """y = 0.5·lag(y) + λf + ε, whose least-squares slope has a bias of order 1/T."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=T + 50)
    for t in range(1, len(factor)):
        factor[t] += 0.5 * factor[t - 1]
    y = rng.normal(1, 1, (N, 1)) * factor + rng.normal(size=(N, len(factor)))
    for t in range(1, len(factor)):
        y[:, t] += 0.5 * y[:, t - 1]
    return Panel(y[:, -T:], y[:, -T - 1 : -1, None])


def bai_slope(panel, bias_correction, lags):
    fit = estimators.bai(panel, 1, bias_correction=bias_correction, bias_lags=lags)
    return fit.beta[0, 0], inference.covariance(fit, panel).std_errors[0, 0]


def bias_correction(samples):
    rows = []
    for correction, lags in ((None, 0), ("analytical", 2), ("analytical", 4)):
        panels = (dynamic_panel(100, 20, seed) for seed in range(samples))
        draws = np.array([run(bai_slope, panel, correction, np.int32(lags)) for panel in panels])
        rows.append(
            {"bias_correction": str(correction), "bias_lags": lags} | accuracy(*draws.T, 0.5)
        )
    report("bai_bias_correction", rows)


def selection(samples):
    """How often each criterion finds the true sizes, at N=100 and T=10."""
    rows = []
    for G, R in ((1, 1), (3, 1), (3, 2), (3, 3)):
        right = []
        for seed in range(samples):
            shares = (0.5, 0.3, 0.2) if G == 3 else (1.0,)
            sample = grouped_loadings_panel(100, 10, R, seed=seed, shares=shares, noise=1.0)
            model = gpdm.GroupedInteractiveFixedEffects(
                sample.y, sample.x, range(1, 5), model="grouped_loadings", R=range(1, 4)
            )
            table = model.fit("clustered", heterogeneous_beta=False, progress=False).selection
            table = table.query("R <= G").set_index(["G", "R"])
            right.append(
                table[["classification", "bic", "bonhomme_manresa"]].idxmin().map((G, R).__eq__)
            )
        rows.append({"model": "grouped_loadings", "G": G, "R": R, "right": shares_of(right)})
    for R in (1, 2):
        right = []
        for seed in range(samples):
            model = gpdm.InteractiveFixedEffects(*factor_panel(100, 10, R, seed), range(5))
            table = model.fit(progress=False).selection.set_index("R")
            right.append(table[["bai_ng", "bic"]].idxmin() == R)
        rows.append({"model": "bai", "G": "-", "R": R, "right": shares_of(right)})
    report("interactive_selection", [row | {"samples": samples} for row in rows])


def shares_of(hits):
    return ", ".join(f"{name} {share:.2f}" for name, share in (sum(hits) / len(hits)).items())


def study(samples):
    gupta("gupta_tables_1_2", TABLES_1_AND_2, None, samples)
    gupta("gupta_tables_3_4", TABLES_3_AND_4, 3, samples)
    low_rank_errors(2 * samples)
    bias_correction(samples)
    selection(max(samples // 5, 2))


def concentrated(y, x, slopes, R):
    """The least sum of squares that R factors leave at these slopes."""
    return float(np.sum(np.linalg.svd(y - x @ slopes, compute_uv=False)[R:] ** 2))


def against_peer(N=200, T=50):
    import bai2009

    def row(R, seed):
        y, x = factor_panel(N, T, R, seed)
        unit, period = np.divmod(np.arange(N * T), T)
        long = (y.reshape(-1, 1), x.reshape(-1, 2), unit[:, None], period[:, None])
        calls = {
            "peer": lambda: np.ravel(bai2009.InteractiveFixedEffects(R).fit(*long)[0]),
            # Like the peer, the function returns slopes, factors and loadings, and no errors.
            "function": lambda: run(estimators.bai, Panel(y, x), R).beta[0],
            "class with errors": lambda: gpdm.InteractiveFixedEffects(y, x, R).fit().ssr,
        }
        with warnings.catch_warnings(action="ignore"):
            seconds = {name: warm_time(call) for name, call in calls.items()}
            slopes = {name: calls[name]() for name in ("peer", "function")}
        return (
            {"R": R, "seed": seed}
            | {f"{name}, ms": 1000 * value for name, value in seconds.items()}
            | {f"{name}, times faster": seconds["peer"] / seconds[name] for name in list(calls)[1:]}
            | {f"{name}, SSR": f"{concentrated(y, x, b, R):.3f}" for name, b in slopes.items()}
        )

    rows = list(itertools.starmap(row, itertools.product((1, 3), range(2))))
    report("bai_speed", rows)


def large(name, missing):
    sample = grouped_loadings_panel(10_000, 20, 2)
    y = np.where(np.random.default_rng(0).random(sample.y.shape) < missing, np.nan, sample.y)
    sizes = {"R": 2} | ({} if name == "bai" else {"G": 3})
    model = gpdm.Model(y, sample.x, model=name, **sizes)
    first = timed(lambda: model.fit().ssr)[1]
    warm = timed(lambda: model.fit().ssr)[1]
    return {"first fit, s": first, "warm fit, s": warm, "converged": bool(model.converged)}


def speed():
    against_peer()
    rows = [
        {"model": name, "missing": missing}
        | in_new_process("benchmarks.interactive", "large", name, missing)
        for name, missing in itertools.product(("bai", "grouped_loadings"), (0.0, 0.1))
    ]
    report("interactive_10000_by_20", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("speed", "study"))
    parser.add_argument("--samples", type=int, default=100, help="panels for each design")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", GpdmWarning)
    speed() if arguments.what == "speed" else study(arguments.samples)
