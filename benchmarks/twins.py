"""The defaults on twins of the real panels, on placebo laws, and on the papers' designs.

python -m benchmarks.twins [selection] [coverage] [placebo] [equality] [designs] [--samples N]
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd

import gpdm_jax as gpdm
from benchmarks import designs as papers
from benchmarks.harness import match, report
from benchmarks.panels import BALANCED, FACTORS, frame_of, model_of, twin_of

MISSING = 0.15
SPECS = ("common", "slopes", "within")


def selection(samples, panels, specs):
    """How often G = 1 to 6 gives the true G: one group, or three apart; even and uneven."""
    rows = []
    for spec, missing in itertools.product(specs or (*SPECS, *FACTORS), (0, MISSING)):
        row = {"model": spec, "missing": missing}
        for G in (1, 3):
            found = {
                (name, uneven, seed): twin_of(name, spec, G)
                .model(seed, range(1, 7), True, uneven, missing)
                .fit("clustered")
                .G
                for name, uneven, seed in itertools.product(panels, (False, True), range(samples))
            }
            wrong = {case: chosen for case, chosen in found.items() if chosen != G}
            row[f"G = {G}"] = f"{len(found) - len(wrong)} of {len(found)}"
            print(spec, missing, G, "missed:", wrong, flush=True)
        rows.append(row)
    report("twins-selection", rows)


def _intervals(result, beta, groups):
    """The slopes' errors and half widths under the true labels, and the share placed wrongly."""
    order, right = match(result.groups.to_numpy(), groups)
    low, high = result.get_confidence_intervals()["beta"]
    order = order if len(low) > 1 else [0]
    return (result.params["beta"][order] - beta[: len(low)], (high - low)[order] / 2), 1 - right


def coverage(samples, panels, specs):
    """Default intervals at G = 3. The ideal half width is the 95% quantile of the error."""
    rows = []
    for name, spec, apart in itertools.product(panels, specs or SPECS, (False, True)):
        twin, slopes, doubts = twin_of(name, spec, 3), [], []
        for seed in range(samples):
            result = twin.model(seed, 3, apart).fit()
            found, wrong = _intervals(result, twin.beta, twin.groups)
            slopes.append(found)
            doubts.append((result.cov_type == "bootstrap", result.misplaced, wrong))
        errors, reach = np.abs(np.swapaxes(slopes, 0, 1))
        given, (resampled, expected, wrong) = ~np.isnan(reach), np.mean(doubts, 0)
        ideal = np.nanquantile(np.where(given, errors, np.nan), 0.95, 0)
        rows.append(
            {"panel": name, "model": spec, "twin": "apart" if apart else "as found"}
            | {"coverage": np.mean((errors <= reach)[given]), "no interval": 1 - given.mean()}
            | {"width / ideal": np.nanmedian(np.nanmedian(reach, 0) / ideal)}
            | {"bootstrapped": resampled, "misplaced": wrong, "expected": expected}
        )
        print(rows[-1], flush=True)
    report("twins-coverage", rows)


def placebo(samples, *_):
    """The shall-carry laws' histories, shuffled over the states."""
    frame, rows = frame_of("guns").sort_values(["unit", "time"]), []
    laws = frame["law"].to_numpy().reshape(frame["unit"].nunique(), -1)
    for G, spec in itertools.product((3, 6), ("common", "slopes")):
        tests = []
        for seed in range(samples):
            shuffled = frame.assign(law=np.random.default_rng(seed).permutation(laws).ravel())
            table = model_of("guns", spec, shuffled, G=G).fit().tidy()
            tests += list(table["p_value"][table["term"] == "law"].dropna() < 0.05)
        rows.append({"G": G, "model": spec, "tests": len(tests), "rejected": np.mean(tests)})
    report("placebo", rows)


def equality(samples, panels, specs):
    """The size of ``test_equal_slopes`` on one-group twins, fitted with three groups."""
    rows = []
    for spec in specs or ("slopes", "unit", "within"):
        found = []
        for name, seed in itertools.product(panels, range(samples)):
            result = twin_of(name, spec, 1).model(seed, 3).fit("clustered")
            for terms in (None, [0]):
                try:
                    p_value = result.test_equal_slopes(terms=terms).p_value
                except gpdm.InputError:
                    p_value = np.nan
                found.append((name, "all terms" if terms is None else "first term", p_value))
        table = pd.DataFrame(found, columns=["panel", "terms", "p"]).dropna()
        table["rejected"] = table["p"] < 0.05
        print(spec, table.groupby(["terms", "panel"])["rejected"].mean().unstack(), flush=True)
        rates = table.groupby("terms")["rejected"].mean().to_dict()
        rows.append(
            {"model": spec, "tests": len(table), "refused": len(found) - len(table)} | rates
        )
    report("twins-equality", rows)


def designs(samples, _, names):
    """The papers' designs, and a short wide panel. G is chosen on a tenth of the samples."""
    rows, shapes = [], ((100, 20, 3), (100, 20, 6), (200, 50, 6), (1000, 10, 3))
    for name, (N, T, G) in itertools.product(names or papers.EFFECTS, shapes):
        covered, resampled, chosen = [], [], []
        for seed in range(samples):
            sample = papers.simulate(name, N, T, G, seed=seed)
            result = papers.build(gpdm, name, sample, G).fit("cr2" if N == 1000 else "auto")
            (errors, reach), _ = _intervals(result, sample.beta, sample.groups)
            covered.append(np.mean(np.abs(errors) <= reach))
            resampled.append(result._doubtful)
            if seed % 10 == 0:
                model = papers.build(gpdm, name, sample, range(G - 2, G + 3))
                chosen.append(model.fit("clustered").G == G)
        rows.append(
            {"model": name, "N": N, "T": T, "G": G, "coverage": np.mean(covered)}
            | {"doubtful": np.mean(resampled), "true G": f"{sum(chosen)} of {len(chosen)}"}
        )
        print(rows[-1], flush=True)
    report("twins-designs", rows)


if __name__ == "__main__":
    parts = {selection: 5, coverage: 200, placebo: 200, equality: 100, designs: 200}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=[part.__name__ for part in parts])
    parser.add_argument("--samples", type=int)
    parser.add_argument("--panels", nargs="+", default=BALANCED)
    parser.add_argument("--models", nargs="+")
    given = parser.parse_args()
    warnings.simplefilter("ignore", gpdm.GpdmWarning)
    gpdm.enable_compilation_cache()
    for part, samples in parts.items():
        if part.__name__ in given.parts:
            part(given.samples or samples, given.panels, given.models)
