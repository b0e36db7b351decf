"""Panels without distinct groups: the two-step estimator, and what the notes and by_G() promise.

python -m benchmarks.no_groups [two_step | seeds | by_G | gap | speed]... [DRAWS]
"""

import sys
import tempfile
import warnings

import numpy as np
import pandas as pd

import gpdm_jax as gpdm
from benchmarks.harness import ROOT, process_seconds, reference_data, report
from benchmarks.panels import PANELS, formula_of, frame_of
from benchmarks.treatment import placebo
from gpdm_jax.results.one_group import least_gap_seen

INDEX = ("unit", "time")
# The design's number, T and the errors' autocorrelation in Beyhum and Mugnier (2024). N is 50.
DESIGNS = ((1, 10, 0.0), (1, 30, 0.0), (2, 10, 0.0), (2, 30, 0.0), (1, 30, 0.7))
PERSISTENCE, BURN_IN = 0.7, 100


def beyhum_mugnier(design, T, kappa, rng, N=50):
    """An outcome (N, T) with a slope of one on x (N, T, 1). Both depend on the same effects."""
    a, path = rng.gamma(1.0, size=(N, 1)), [0.0]
    for _ in range(BURN_IN + T):
        shock = rng.gamma((1 - PERSISTENCE) / (1 + PERSISTENCE), 1 + PERSISTENCE)
        path.append(PERSISTENCE * path[-1] + shock)
    b = np.array(path[-T:])[None]
    errors = rng.normal(size=(2, N, T))
    for t in range(1, T):
        errors[..., t] = kappa * errors[..., t - 1] + np.sqrt(1 - kappa**2) * errors[..., t]
    if design == 1:
        in_y = (0.5 * a**10 + 0.5 * b**10) ** 0.1
        in_x = in_y**2
    else:
        in_y, in_x = (own**2 + a * b + np.sin(a * b) for own in (a, b))
    x = in_x + errors[0]
    return x + in_y + errors[1], x[..., None]


def covers(table, truth):
    return (table["conf_low"] <= truth) & (truth <= table["conf_high"])


def two_step(draws=400):
    rows = []
    for number, design in enumerate(DESIGNS):
        rng, found = np.random.default_rng(number), []
        for _ in range(draws):
            y, x = beyhum_mugnier(*design, rng)
            result = gpdm.GroupedFixedEffects(y, x, model="two_step").fit()
            tables = {"two-step": result.tidy(), "two-way": result.two_way().tidy()}
            row = {f"{name} covers": covers(table, 1)[0] for name, table in tables.items()}
            row |= {f"{name} bias": table["estimate"][0] - 1 for name, table in tables.items()}
            found.append(row | {"unit clusters": result.G})
        named = dict(zip(("design", "T", "autocorrelation"), design, strict=True))
        rows.append(named | pd.DataFrame(found).mean().round(3).to_dict())
    report("two_step", rows)


def seeds(draws=10):
    rows = []
    for name in PANELS:
        model = gpdm.GroupedFixedEffects.from_formula(
            formula_of(name), frame_of(name), INDEX, model="two_step"
        )
        fits = [model.fit(random_state=seed) for seed in range(draws)]
        slopes = pd.Series([round(fit.tidy()["estimate"][0], 6) for fit in fits])
        row = {"panel": name, "unit clusters": fits[0].G, "searched": fits[0].search.n_starts > 0}
        rows.append(row | {"seeds that agree": slopes.value_counts().max(), "of": draws})
    report("two_step_seeds", rows)


def by_G(draws=10):
    """A law given at random: a regressor without effect, or a treatment whose effect grows."""
    found = []
    for name in ("crime", "fatalities", "growth", "guns", "life", "wages"):
        rng = np.random.default_rng(PANELS.index(name))
        for _ in range(draws):
            y, since = placebo(name, "at random", rng)
            law, settings = since > 0, {"entity_effects": True, "progress": False}
            growing = y + since / since[law].mean()
            models = {
                ("regressor", 0): gpdm.GroupedFixedEffects(
                    y, law[..., None] * 1.0, range(1, 5), heterogeneous_beta=False, **settings
                ),
                ("treatment", 1): gpdm.GroupedFixedEffects(
                    growing, None, range(1, 5), treatment=law, **settings
                ),
            }
            for (kind, truth), model in models.items():
                table = model.fit().by_G()
                found.append(table.assign(law=kind, covers=covers(table, truth)))
    shares = pd.concat(found).groupby(["law", "G"])["covers"].agg(["mean", "size"]).round(3)
    report("by_G", shares.reset_index().to_dict("records"))


def gap(draws=8):
    """How often the criterion finds two planted groups, at multiples of the gap in the note."""
    rows = []
    for name in PANELS:
        frame, formula = frame_of(name), f"{formula_of(name)} | unit + time"

        def fitted(frame, formula=formula):
            model = gpdm.GroupedFixedEffects.from_formula(formula, frame, INDEX, G=range(1, 3))
            return model.fit("clustered")

        if (pooled := fitted(frame)).G > 1:
            continue
        stated, rng = least_gap_seen(pooled._record, pooled.exog[..., 0]), np.random.default_rng(1)
        units, x = pd.factorize(frame["unit"])[0], frame[pooled.tidy()["term"][0]]
        halves = [(rng.permutation(units.max() + 1) % 2 - 0.5)[units] for _ in range(draws)]
        row = {"panel": name, "gap in the note": f"{stated:.2g}"}
        for factor in (0.5, 1, 2):
            planted = (frame.assign(y=frame["y"] + factor * stated * half * x) for half in halves)
            row[f"found at {factor} times"] = np.mean([fitted(each).G == 2 for each in planted])
        rows.append(row)
    report("gap_seen", rows)


def speed(_=None):
    program = f"""
import pandas as pd, gpdm_jax as gpdm
frame = pd.read_csv({str(reference_data("studies/houses.csv"))!r})
formula = "y ~ income | unit + time"
model = gpdm.GroupedFixedEffects.from_formula(formula, frame, {INDEX}, G=range(1, 6))
str(model.fit().sensitivity())
"""
    with tempfile.TemporaryDirectory() as cache:
        times = [process_seconds(program, ROOT, cache)[0] for _ in range(2)]
    report("sensitivity_speed", [{"first run, s": round(times[0], 1), "again": round(times[1], 1)}])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for study in (two_step, seeds, by_G, gap, speed):
        if study.__name__ in sys.argv:
            study(*given)
