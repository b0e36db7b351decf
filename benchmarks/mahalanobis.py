"""The Mahalanobis estimator: the paper's table 4.1, the choice of G, and a large panel.

python -m benchmarks.mahalanobis speed
python -m benchmarks.mahalanobis study [--samples n]
"""

import argparse
import itertools
import warnings

import numpy as np

import gpdm_jax as gpdm
from benchmarks.harness import in_new_process, match, report, timed
from gpdm_jax import estimators, inference
from gpdm_jax.core.panel import Panel
from gpdm_jax.data.simulate import correlated_panel
from gpdm_jax.exceptions import GpdmWarning
from gpdm_jax.runtime.compiled import run

PERSISTENCE = ((0, 0), (0, 0.5), (0.5, 0), (0.9, 0.9))
# Table 4.1 in the order of PERSISTENCE: the bias of pooled least squares and of k-means, and the
# bias, standard deviation and rejection rate of the Mahalanobis estimator.
PAPER = {
    (90, 5): [
        (0.7664, 0.0941, 0.0102, 0.0756, 0.0821),
        (0.7681, 0.1692, 0.0078, 0.0762, 0.0859),
        (0.7841, 0.0846, 0.0064, 0.0730, 0.0848),
        (0.8395, 0.2922, 0.0123, 0.0701, 0.0835),
    ],
    (90, 10): [
        (0.7869, 0.0230, 0.0062, 0.0454, 0.0626),
        (0.7871, 0.0724, 0.0106, 0.0458, 0.0959),
        (0.8137, 0.0206, 0.0099, 0.0474, 0.0919),
        (0.8869, 0.3528, 0.0141, 0.0381, 0.1089),
    ],
    (300, 5): [
        (0.7767, 0.0833, 0.0014, 0.0433, 0.0534),
        (0.7733, 0.1617, 0.0006, 0.0413, 0.0594),
        (0.7899, 0.0759, 0.0012, 0.0473, 0.0794),
        (0.8403, 0.2943, 0.0028, 0.0413, 0.0718),
    ],
    (300, 10): [
        (0.7837, 0.0210, 0.0006, 0.0255, 0.0687),
        (0.7850, 0.0578, 0.0034, 0.0246, 0.0682),
        (0.8100, 0.0169, 0.0017, 0.0235, 0.0538),
        (0.8891, 0.3545, 0.0039, 0.0194, 0.0749),
    ],
}


def whitened(panel, **settings):
    fit = estimators.mahalanobis(panel, 3, **settings)
    error = inference.covariance(fit, panel, heterogeneous_beta=False).std_errors
    return fit.beta[0, 0], error[0, 0], fit.groups, fit.converged


def euclidean(panel):
    return estimators.bonhomme_manresa(panel, 3, heterogeneous_beta=False).groups


def on_groups(sample, groups):
    """The slope and its clustered error, with time effects for the groups; None for no effects."""
    y, x = sample.y, sample.x[..., 0]
    if groups is not None:
        dummies = np.eye(3)[groups]
        y, x = (v - dummies @ np.linalg.lstsq(dummies, v)[0] for v in (y, x))
    slope = np.sum(x * y) / np.sum(x**2)
    return slope, np.linalg.norm(np.sum(x * (y - slope * x), 1)) / np.sum(x**2)


def summarised(draws):
    """The bias with its Monte Carlo error, the standard deviation, and the rejection rate."""
    slopes, errors = np.array([draw[:2] for draw in draws], float).T
    spread = slopes.std(ddof=1)
    bias = f"{slopes.mean() - 1:.3f} ± {spread / np.sqrt(len(slopes)):.3f}"
    return bias, f"{spread:.3f}", f"{np.mean(np.abs(slopes - 1) > 1.96 * errors):.2f}"


def table_4_1(samples):
    """The paper's k-means column matches clustering at the true slope; least squares is worse."""
    rows = []
    for number, ((N, T), column) in enumerate(itertools.product(PAPER, range(4))):
        (rho, theta), paper = PERSISTENCE[column], PAPER[N, T][column]
        seeds = range(number * samples, (number + 1) * samples)
        panels = [correlated_panel(N, T, rho=rho, theta=theta, seed=seed) for seed in seeds]
        # With the regressor zeroed, the same program is k-means on y − x.
        at_truth = [run(euclidean, Panel(s.y - s.x[..., 0], 0 * s.x)) for s in panels]
        ours = [run(whitened, s.panel) for s in panels]
        draws = {
            "pooled": [on_groups(s, None) for s in panels],
            "k-means at the true slope": list(map(on_groups, panels, at_truth)),
            "least squares": [on_groups(s, run(euclidean, s.panel)) for s in panels],
            "Mahalanobis": ours,
        }
        published = [
            f"{paper[0]:.3f}",
            f"{paper[1]:.3f}",
            None,
            "{:.3f} / {:.3f} / {:.2f}".format(*paper[2:]),
        ]
        row = {"N": N, "T": T, "ρ, θ": f"{rho}, {theta}"}
        for (name, values), figure in zip(draws.items(), published, strict=True):
            row[f"{name}: bias / SD / rejections"] = " / ".join(summarised(values))
            row |= {f"{name}: paper": figure} if figure else {}
        rows.append(row | {"not converged": sum(not draw[3] for draw in ours), "samples": samples})
    report("mahalanobis_table_4_1", rows)


def metrics(samples):
    """One metric a round against one for each candidate, as x carries more of the signal."""
    rows = []
    for delta, own_metric in itertools.product((0.0, 0.3, 1.0), (True, False)):
        panels = [correlated_panel(90, 5, delta=delta, seed=seed) for seed in range(samples)]
        settings = {} if own_metric else {"own_metric": False}
        draws = [run(whitened, s.panel, **settings) for s in panels]
        right = np.mean([match(d[2], s.groups)[1] for d, s in zip(draws, panels, strict=True)])
        row = dict(zip(("bias", "SD", "rejections"), summarised(draws), strict=True))
        rows.append({"δ": delta, "own_metric": own_metric} | row | {"in the right group": right})
    report("mahalanobis_metrics", rows)


def choice_of_groups(samples):
    rows = []
    for G in (1, 2, 3):
        chosen = []
        for seed in range(samples):
            sample = correlated_panel(90, 10, G, seed=seed)
            model = gpdm.GroupedFixedEffects(sample.y, sample.x, range(1, 5), model="mahalanobis")
            chosen.append(model.fit("clustered", progress=False).G)
        counts = {f"chose {g}": chosen.count(g) for g in range(1, 5)}
        rows.append({"true G": G} | counts)
    report("mahalanobis_selection", rows)


def study(samples):
    table_4_1(samples)
    metrics(samples)
    choice_of_groups(max(samples // 2, 2))


def large(N, T):
    sample = correlated_panel(N, T)
    model = gpdm.GroupedFixedEffects(sample.y, sample.x, 3, model="mahalanobis")
    first = timed(lambda: model.fit().ssr)[1]
    warm = timed(lambda: model.fit().ssr)[1]
    right = match(model.groups.to_numpy(), sample.groups)[1]
    slope = float(model.tidy()["estimate"].iloc[0])
    return {"first fit, s": first, "warm fit, s": warm, "slope": slope, "in the right group": right}


def speed():
    sizes = ((300, 10), (10_000, 20))
    rows = [
        {"N": N, "T": T} | in_new_process("benchmarks.mahalanobis", "large", N, T) for N, T in sizes
    ]
    report("mahalanobis_speed", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("speed", "study"))
    parser.add_argument("--samples", type=int, default=30, help="panels for each design")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", GpdmWarning)
    speed() if arguments.what == "speed" else study(arguments.samples)
