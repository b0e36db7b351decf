"""A treatment's effects as tables, the placebo effects before it, and notes on both."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.data import treatment as cells
from gpdm_jax.exceptions import GpdmWarning, InputError, check_choice, listing
from gpdm_jax.inference import hypotheses, imputation, treatment
from gpdm_jax.inference.identification import needs_open_slope
from gpdm_jax.inference.record import at
from gpdm_jax.inference.treatment import Means
from gpdm_jax.inference.variation import outcome_lags
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.fitting import fit_one
from gpdm_jax.methods.method import Estimator
from gpdm_jax.results import tables

BY = ("event", "cohort", "period", "group")
# The periods before adoption that are held out by default, if most treated units can spare them.
HELD_OUT = 3
# With fewer treated clusters than this, an interval rests on very little.
FEW_TREATED = 5
NO_TREATMENT = 'The model has no treatment. Build it with treatment="column".'


def _gaps(record: Description, adjust: bool) -> imputation.Gaps:
    treated = record.data.treated
    if treated is None:
        raise InputError(NO_TREATMENT)
    gaps = imputation.plain_gaps(record)
    gaps.values[needs_open_slope(record, treated.x, treated.unit, treated.period)] = np.nan
    return imputation.adjusted(record, gaps) if adjust else gaps


def means(record: Description, by: Any = None, adjust: bool = True) -> Means:
    """The mean effects, over all treated cells or ``by`` some of `BY`."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    for name in names:
        check_choice("by", name, BY)
    gaps = _gaps(record, adjust)
    if np.isnan(gaps.values).all():
        raise InputError(_lost(record, gaps.values))
    treated, known = record.data.treated, np.isfinite(gaps.values)
    assert treated is not None
    columns = {
        "event": treated.event,
        "cohort": treated.cohort,
        "period": record.data.periods[treated.period],
        "group": record.fit.groups[treated.unit].astype(int),
        "unit": treated.unit,
    }
    keys = list(dict.fromkeys(names)) or np.zeros(known.sum())
    sets = pd.DataFrame(columns)[known].groupby(keys, observed=True)
    labels = sets["unit"].agg(units="nunique", cells="size").reset_index(drop=not names)
    rows = np.zeros(len(known), int)
    rows[known] = sets.ngroup()
    return treatment.means(record, gaps, adjust, rows, "group" in names)._replace(labels=labels)


def table(record: Description, parts: list[Means], level: float) -> pd.DataFrame:
    """The means as a tidy table, with a band that holds for all of its rows at once."""
    assert record.data.treated is not None
    labels = pd.concat([part.labels for part in parts], ignore_index=True)
    estimates = (
        np.concatenate([getattr(p, n) for p in parts]) for n in ("values", "errors", "dof")
    )
    values, errors, dof = estimates
    columns = tables.inference_columns(values, errors, dof, level)
    blocks = [part.covariance[np.ix_(part.dof > 0, part.dof > 0)] for part in parts]
    band = tables.inference_columns(values, errors, dof, treatment.band_level(blocks, level))
    columns |= {"band_low": band["conf_low"], "band_high": band["conf_high"]}
    counts = labels[["units", "cells"]]
    front = labels.drop(columns=list(counts)).assign(term=record.data.treated.name)
    return front.assign(**columns).join(counts)


def with_effect(record: Description, slopes: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
    """A tidy table of slopes, with the average effect before them if there is a treatment."""
    if record.data.treated is None or np.isnan(_gaps(record, False).values).all():
        return slopes
    effect = table(record, [means(record)], level).reindex(columns=slopes.columns)
    effect = effect.astype({"group": "Int64"})
    return pd.concat([effect, slopes], ignore_index=True) if len(slopes) else effect


def _least_periods(method: Estimator, record: Description) -> int:
    return max(method.least_periods(record.data, record.estimate.settings)[0], 2)


def spare_periods(method: Estimator, record: Description) -> int:
    """The periods to hold out by default: the most that half of the treated units can spare."""
    least, counts = _least_periods(method, record), range(1, HELD_OUT + 1)
    able = [cells.held_out(record.data, count, least).cells.any(1).sum() for count in counts]
    return sum(2 * units >= max(able[0], 1) for units in able)


def placebo_fit(method: Estimator, record: Description, periods: int | None) -> Estimate:
    """The fit without the last ``periods`` before adoption, which stand in for treated ones."""
    data, estimate, least = record.data, record.estimate, _least_periods(method, record)
    if data.treated is None:
        raise InputError(NO_TREATMENT)
    count = periods or spare_periods(method, record) or 1
    placebo = cells.held_out(data, count, least)
    if not placebo.cells.any():
        raise InputError(
            f"No treated unit has the {least + count} untreated periods before adoption that it"
            f" takes to hold out {count} and fit the others."
        )
    with warnings.catch_warnings(action="ignore", category=GpdmWarning):
        rest = cells.with_treated(cells.untreated(data, placebo), data, placebo)
    held = rest.treated
    assert held is not None
    # Time is counted from the real adoption.
    first = pd.Series(data.treated.past).groupby(data.treated.unit).min()
    event = np.nonzero(placebo.cells)[1] - first[held.unit].to_numpy()
    rest = replace(rest, treated=held._replace(event=event))
    settings = dict(estimate.settings)
    if "position" in settings:  # A place on the path of penalties belongs to the other data.
        settings |= {"lam": float(estimate.fit.lam), "position": None}
    return fit_one(method, rest, settings, estimate.options)


def pretrend_test(before: Means) -> hypotheses.WaldTest:
    """Test that the placebo effects in the held-out periods are all zero."""
    usable = before.dof > 0
    q = int(usable.sum())
    if not q or before.dof[usable].min() < q:
        raise InputError(
            f"There are too few treated units or clusters to test {len(usable)} earlier periods at"
            " once. Try periods=1."
        )
    values, spread = before.values[usable], before.covariance[np.ix_(usable, usable)]
    chi_square = float(values @ np.linalg.lstsq(spread, values)[0])
    test = hypotheses.hotelling(chi_square, q, float(before.dof[usable].min()))
    span = "period" if q == 1 else f"{q} periods"
    return test.about(f"treated units were on their predicted path in the {span} before adoption")


def cautions(record: Description) -> list[Caution]:
    """Notes on treated cells without a prediction, on few treated units, and on lagged outcomes."""
    treated = record.data.treated
    if treated is None:
        return []
    gaps, notes = _gaps(record, False).values, []
    if np.isnan(gaps).any():
        notes.append(Caution(Kind.OTHER, _lost(record, gaps)))
    units = np.unique(treated.unit[np.isfinite(gaps)])
    codes = record.clusters.codes
    count = len(units if codes is None else np.unique(codes[units]))
    what = "cluster" if codes is not None and count < len(units) else "unit"
    if count == 1:
        text = f"Only one {what} is treated, which is too few for a standard error or an interval."
        notes.append(Caution(Kind.OTHER, text))
    elif 1 < count < FEW_TREATED:
        text = f"Only {count} {what}s are treated, so the effect's interval is a rough one."
        notes.append(Caution(Kind.FRAGILE, text))
    if outcome_lags(record):
        text = (
            "A lag of the outcome is a regressor, and after adoption it holds the earlier effects."
            " So each gap is one period's added effect, and not the whole effect."
        )
        notes.append(Caution(Kind.FRAGILE, text))
    return notes


def _lost(record: Description, gaps: np.ndarray) -> str:
    """How many treated cells have no prediction, by cause."""
    treated, lost = record.data.treated, np.isnan(gaps)
    assert treated is not None
    g = record.fit.groups[treated.unit]
    paths, basis, _ = record.effects
    effects = at(paths, g, treated.period)
    effects = effects + at(basis, g, treated.period).sum(1)
    alone = np.isnan(effects) & (treated.unit >= 0) & (treated.period >= 0)
    causes = {
        "in units with too few untreated periods": treated.unit < 0,
        "in periods without an untreated unit": treated.period < 0,
        f"where group {listing(np.unique(g[alone]))} has no untreated unit": alone,
        "at a level of an effect that no untreated row has": np.isnan(record.absorbed_at(treated)),
        "whose prediction the untreated rows leave open": True,
    }
    parts, left = [], lost
    for cause, applies in causes.items():
        if count := np.count_nonzero(left & applies):
            parts.append(f"{count:,} {cause}")
        left = left & ~np.asarray(applies)
    advice = " Use fewer groups, or min_group_size=." * bool(alone.any())
    return (
        f"{lost.sum():,} of {len(lost):,} treated cells have no prediction, and count in no effect:"
        f" {'; '.join(parts)}.{advice}"
    )


def on_absorbing_regressors(record: Description) -> list[Caution]:
    """A note if groups or factors were fitted beside a regressor that switches on and stays on."""
    data = record.data
    estimated = record.grouped and record.G > 1 and not record.estimate.known
    has_factors = bool(record.factor_columns.any()) and record.constant_slopes
    if not (estimated or has_factors) or not record.least_squares or record.link != "identity":
        return []
    names = []
    for name, x in zip(data.terms, np.moveaxis(data.x, 2, 0), strict=True):
        on = x == 1
        if not (on | (x == 0)).all():
            continue
        off, so_far = data.mask & ~on, np.logical_or.accumulate(on, axis=1)
        if (on.any(1) & off.any(1)).any() and not (so_far & off).any() and on[:, :-1].any():
            names.append(name)
    if not names:
        return []
    text = (
        f"{names[0]!r} switches on and stays on. The {'groups' if estimated else 'factors'} take up"
        " part of an effect that grows, since they were fitted to its treated periods too, so such"
        f" an effect is understated. Take it out of the formula, and give treatment={names[0]!r}."
    )
    return [Caution(Kind.ABSORBED, text)]
