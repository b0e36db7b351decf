"""When one group does as well as several: whether it does, and what to try next."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gpdm_jax.core.projection import Projection
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.criteria import SAME, whitened_penalty
from gpdm_jax.inference.variation import outcome_lags
from gpdm_jax.inference.whitened import whitened_criterion
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.fitting import fit_one, whitened
from gpdm_jax.methods.method import Estimator
from gpdm_jax.results import specification_tests

# Beyond this many cells the note runs no tests and plants no groups, which would take seconds.
MOST_CELLS = 100_000
DRAWS = 199
LEVEL = 0.05
# The search for the least gap that is seen halves its range, on a log scale, so many times.
HALVINGS = 7
# That range, as multiples of the gap at which the planted difference is as large as the residuals.
GAPS = (0.05, 100.0)


def notes(method: Estimator, record: Description, table: pd.DataFrame | None) -> list[Caution]:
    """A note if a criterion chose one group, or would prefer that to the groups of the fit."""
    if not record.grouped or record.estimate.known:
        return []
    if record.G == 1:
        was_chosen = table is not None and "G" in table and table["G"].nunique() > 1
        return [Caution(Kind.NO_GROUPS, _what_next(record))] if was_chosen else []
    if not _scores_better(method, record, table):
        return []
    text = (
        "One group scores better, so the data give no evidence of groups. These were chosen to"
        " differ, and their differences may be noise. Let the data choose with"
        f" G=range(1, {max(record.G, 5) + 1}), or see result.sensitivity()."
    )
    return [Caution(Kind.NO_GROUPS, text)]


def _scores_better(method: Estimator, record: Description, table: pd.DataFrame | None) -> bool:
    """Whether the model's default criterion prefers one group to the fit."""
    estimate = record.estimate
    by_gmm = record.data.instruments is not None and method.capabilities.differenced
    criterion = method.default_criterion(record.data, estimate.settings)
    if "G" not in method.ranges or by_gmm:
        return False
    if criterion not in ("whitened", "classification", "bic", "hqic"):
        return False
    tried = [] if table is None or "G" not in table else table["G"].tolist()
    if 1 in tried and estimate.options.criterion == criterion:
        return False
    settings = {**estimate.settings, "G": 1}
    if np.ndim(settings.get("GF", 0)):
        settings["GF"] = max(settings["GF"])
    # With room for the fit's groups, it runs the program that is already compiled.
    room = {"G": max([record.G, *tried])} if method.pads or tried else None
    try:
        pooled = fit_one(method, record.data, settings, estimate.options, room)
    except InputError:
        return False
    if criterion == "whitened":
        return whitened(method, pooled) < whitened(method, estimate) - SAME
    both = [pooled, estimate]
    return (
        method.compare([e.settings for e in both], list(map(method.score, both)), criterion)[1] == 0
    )


def _what_next(record: Description) -> str:
    sentences = ["The data show no distinct groups, so this is one pooled fit."]
    if record.probabilities is not None and record.link != "identity":
        return sentences[0]
    if record.link != "identity":
        return f"{sentences[0]} Units may still differ by degrees: try GroupedMixture."
    if record.data.mask.size <= MOST_CELLS and record.constant_slopes:
        sentences += _on_power(record) + _on_tests(record)
    if record.data.terms or record.data.treated is not None:
        sentences.append("result.sensitivity() sets the other estimators beside this one.")
    return " ".join(sentences)


def _on_tests(record: Description) -> list[str]:
    """What the tests of equal slopes and of independent units say to do."""
    sentences = []
    try:
        serial = not outcome_lags(record)
        p_value = specification_tests.slope_homogeneity(record, None, serial, DRAWS).p_value
    except InputError:
        pass
    else:
        if p_value < LEVEL:
            advice = "" if record.data.treated is not None else ": MeanGroup estimates their mean"
            sentences.append(f"The units' slopes do differ, by degrees ({_p(p_value)}){advice}.")
        else:
            sentences.append(f"Equal slopes are not rejected either ({_p(p_value)}).")
    try:
        p_value = specification_tests.cross_dependence(record, None, True, DRAWS).p_value
    except InputError:
        return sentences
    if p_value < LEVEL:
        remedy = "InteractiveFixedEffects" if record.varies_over_time else "time effects"
        sentences.append(f"The units' residuals move together ({_p(p_value)}): try {remedy}.")
    return sentences


def _p(p_value: float) -> str:
    return "p < 0.01" if p_value < 0.01 else f"p = {p_value:.2f}"


def _on_power(record: Description) -> list[str]:
    """How far apart two groups would have had to be."""
    data = record.data
    if record.estimate.options.criterion != "whitened" or data.instruments is not None:
        return []
    own = np.flatnonzero(~record.shared & record.fit.identified[0])
    own = own[[data.terms[k] != "Intercept" for k in own]] if len(own) else own
    if len(own):
        series, what = data.x[..., own[0]], f"slopes of {data.terms[own[0]]!r} differed by"
    elif record.time_effects == "group" and data.shape[1] > 1:
        series = np.broadcast_to(data.times * 1.0, data.mask.shape)
        what = f"paths of {data.outcome!r} drifted apart in each period by"
    else:
        return []
    gap = least_gap_seen(record, series)
    if gap is None:
        return []
    rounded = float(f"{gap:.1g}")
    return [f"Two groups of equal size would have shown if their {what} about {rounded:g}."]


def least_gap_seen(record: Description, series: np.ndarray) -> float | None:
    """The least gap in the slope of a series (N, T) for which the whitened criterion takes two
    groups. Half of the units get that gap, which one group leaves in its residuals and two fit."""
    data, fit, size = record.data, record.fit, record.size
    N = len(data.units)
    signs = np.random.default_rng(0).permutation(N) % 2 - 0.5
    centred = series - np.average(series, weights=record.weights)
    effects = Projection(record.weights, record.own_series, record.shared_dummies())
    planted = effects.residuals(signs[:, None] * centred * data.mask)
    if not (length := np.linalg.norm(planted)) > 0:
        return None
    more = np.sum(~record.shared) + size.shared * (record.time_effects == "group")
    charge = whitened_penalty(size._replace(slopes=size.slopes + more), np.full(2, N / 2))
    two_groups = whitened_criterion(record) - whitened_penalty(size, record.sizes) + charge

    def is_seen(gap: float) -> bool:
        pooled = replace(record, fit=replace(fit, resid=fit.resid + gap * planted))
        return bool(whitened_criterion(pooled) > two_groups)

    low, high = np.array(GAPS) * np.linalg.norm(fit.resid) / length
    if not is_seen(high):
        return None
    for _ in range(HALVINGS):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if is_seen(middle) else (middle, high)
    return float(np.sqrt(low * high))
