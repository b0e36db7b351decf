"""Every model's warm time on the real panels, and the count of work that decides on a bootstrap.

python -m benchmarks.waiting [MODEL | PANEL]...

A cell has the seconds of a fit at G = 3; and for a model with groups, the seconds that the default
bootstrap takes by a few replications, and those that its count of work stands for.
"""

import sys
import warnings
from functools import partial

import gpdm_jax as gpdm
from benchmarks.harness import report, timed
from benchmarks.panels import PANELS, formula_of, frame_of
from gpdm_jax.methods.method import METHODS
from gpdm_jax.results.default_errors import DRAWS, resampled, seconds_of

REPLICATIONS = 16
LINEAR = [name for name in METHODS if "likelihood" not in name]
# The further parts, each with what it adds to the formula and to the settings.
PARTS = {
    "unit effects": (" | unit + time", {}),
    "absorbed": (" | unit + block^time", {}),
    "logit": ("", {"family": "logit"}),
    "logit, unit effects": (" | unit + time", {"family": "logit"}),
}


def model_of(name, panel):
    frame, (more, settings) = frame_of(panel), PARTS.get(name, ("", {}))
    frame = frame.assign(block=frame["unit"].factorize()[0] % 4)
    if "family" in settings:
        frame["y"] = frame["y"] > frame.groupby("unit")["y"].transform("median")
    model = name if name in METHODS else "bonhomme_manresa"
    settings = settings | ({"G": 3} if "G" in METHODS[model].defaults else {})
    return gpdm.Model.from_formula(
        formula_of(panel) + more, frame, ("unit", "time"), model=model, progress=False, **settings
    )


def cell(name, panel):
    fit = partial(model_of(name, panel).fit, "robust" if name == "unit_slopes" else "clustered")
    result, first = timed(fit)
    text = f"{timed(fit)[1] if first < 60 else first:.2g}" + "*" * (not result.converged)
    if not result._method.grouped or result.probabilities is not None:
        return text
    resampled(result, 2)
    seconds = timed(partial(resampled, result, REPLICATIONS))[1] * DRAWS / REPLICATIONS
    return f"{text}; {seconds:.3g} for {seconds_of(result):.3g}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = [name for name in (*LINEAR, *PARTS) if name in sys.argv] or (*LINEAR, *PARTS)
    rows = []
    for name in names:
        rows.append({"model": name})
        for panel in [panel for panel in PANELS if panel in sys.argv] or PANELS:
            try:
                rows[-1][panel] = cell(name, panel)
            except gpdm.InputError:
                rows[-1][panel] = "refused"
        print(rows[-1], flush=True)
    report("waiting", rows)
