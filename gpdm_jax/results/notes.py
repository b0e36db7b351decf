"""Where a sound fit means less than it seems to. These notes are made when they are read."""

import re

import numpy as np
import pandas as pd

from gpdm_jax.exceptions import listing
from gpdm_jax.inference.criteria import information_criteria, whitened_penalty
from gpdm_jax.inference.misplacement import DOUBTFUL
from gpdm_jax.inference.variation import two_way
from gpdm_jax.inference.whitened import deviance, whitened_criterion
from gpdm_jax.methods.candidates import is_confirmed
from gpdm_jax.methods.cautions import Caution, Kind, ranked
from gpdm_jax.methods.description import Description
from gpdm_jax.results import resampling

# Criteria on the scale of twice a log likelihood nearly tie within this: odds of twenty to one.
NEAR = 6.0
LIKELIHOODS = ("whitened", "aic", "bic", "hqic", "classification")
# A group of no more units than this is a few outliers, and a slope that rests on no more is theirs.
FEW = 2
# The share of a regressor's variation in those few from which its slope rests on them.
MOSTLY = 0.9
MOST_NAMED = 4
# Staiger and Stock's (1997) rule of thumb for a first-stage F.
WEAK = 10
# The kinds of note that a journal's table carries.
READING = {Kind.UNCONVERGED, Kind.FAILED, Kind.NARROW, Kind.OTHER, Kind.ABSORBED}
READING |= {Kind.ARTEFACT, Kind.FRAGILE, Kind.OUTLIERS}


def remarks(
    record: Description,
    grouping: Description,
    selection: pd.DataFrame | None,
    first_stage: pd.DataFrame | None,
) -> list[Caution]:
    """The notes on a fit, whose units were grouped by the regression ``grouping``."""
    if not record.grouped:
        return []
    notes = _fragile(record)
    if not record.estimate.known:
        notes += _choice(record, selection) + _benchmark(record, grouping)
        notes += _outliers(record) + _unclassified(record)
    return notes if first_stage is None else notes + _weak_instruments(first_stage)


def current(
    record: Description, notes: list[Caution], misplaced: float, automatic: bool
) -> list[Caution]:
    """The notes that still hold under the errors in use, with those on the errors; ranked."""
    moot = {Kind.NARROW, Kind.ERRORS} if record.boot else set()
    small = _outlying(record)
    lacking = ~(record.fit.identified & (record.cov.dof > 0)).reshape(record.G, -1).all(1)
    if record.grouped and small.any() and small[lacking].all():
        moot.add(Kind.MISSING)  # The note on the outliers says why they have no errors.
    notes = [note for note in notes if note.kind not in moot]
    if record.boot:
        notes += resampling.cautions(record, record.boot)
    already_said = record.cov_type == "fixed_t" or Kind.NARROW in dict(notes)
    if is_doubtful(record, misplaced) and not already_said:
        share = f"The groups are poorly separated: about {misplaced:.0%} of units may be misplaced."
        if not record.boot:
            text = (
                f"{share} These standard errors take the groups as known and will be too narrow;"
                ' use the bootstrap (cov_type="bootstrap").'
            )
            notes.append(Caution(Kind.NARROW, text))
        elif automatic:
            text = (
                f"{share} So the standard errors come from a bootstrap that searches for the groups"
                " anew. See membership before you name any unit's group."
            )
            notes.append(Caution(Kind.DOUBT, text))
    return ranked(notes)


def for_table(record: Description, cautions: list[Caution], of_means: bool) -> list[Caution]:
    """The notes that change how a table's numbers must be read, without their closing advice."""
    kinds = READING
    if record.G > 1 and not of_means:
        kinds = kinds | {Kind.NO_GROUPS if Kind.NO_GROUPS in dict(cautions) else Kind.BENCHMARK}
    found = []
    for kind, text in cautions:
        if kind in kinds:
            sentences = re.split(r"(?<=\.) (?=[A-Z])", text)
            found.append(Caution(kind, " ".join(sentences[:-1] or sentences)))
    return found


def is_doubtful(record: Description, misplaced: float) -> bool:
    """Whether there are estimates whose intervals fall short if they take the groups as known."""
    has_estimates = bool(record.fit.beta.size) or record.data.treated is not None
    return has_estimates and record.probabilities is None and misplaced >= DOUBTFUL


def _outlying(record: Description) -> np.ndarray:
    """Which estimated groups are too small to be more than outliers, shape (G,)."""
    sizes = record.sizes
    return (sizes > 0) & (sizes <= FEW) & (sizes.max() > FEW) & (not record.estimate.known)


def _weak_instruments(first_stage: pd.DataFrame) -> list[Caution]:
    weak = first_stage[first_stage["F"] < WEAK]
    if not len(weak):
        return []
    row = weak.loc[weak["F"].idxmin()]
    where = "" if pd.isna(row["group"]) else f" in group {row['group']}"
    text = (
        f"The instruments are weak for {row['term']!r}{where} (first-stage F = {row['F']:.1f}), so"
        " its estimate and interval are unreliable. See first_stage(), and use fewer groups."
    )
    return [Caution(Kind.FRAGILE, text)]


def _choice(record: Description, table: pd.DataFrame | None) -> list[Caution]:
    if table is None or "G" not in table or table["G"].nunique() < 2:
        return []
    criterion, notes = record.estimate.options.criterion, list[Caution]()
    values = table.get(criterion, table.get("criterion"))
    if values is None or values.dtype.kind != "f":
        return notes
    best = values[table["chosen"]].iloc[0]
    if criterion in LIKELIHOODS:
        gaps = values - best
    else:
        # The others are a variance or its logarithm, with a penalty for each observation.
        logarithmic = criterion in ("su_shi_phillips", "haimerl")
        gaps = record.data.nobs * (values - best) / (1 if logarithmic else abs(best))
    if rivals := sorted(set(table["G"][gaps.between(0, NEAR)]) - {record.G}):
        text = (
            f"G={' or '.join(map(str, rivals[:MOST_NAMED]))} scores nearly as well as"
            f" G={record.G}. Check that your conclusions hold there too."
        )
        notes.append(Caution(Kind.TIE, text))
    return notes


def _benchmark(record: Description, grouping: Description) -> list[Caution]:
    """A note if the criterion prefers unit and time effects with common slopes, and no groups."""
    data, criterion = record.data, record.estimate.options.criterion
    is_two_way = record.G == 1 and record.unit_effects and record.time_effects
    if is_two_way or not record.least_squares or min(data.mask.shape) < 3 or record.fit.ssr <= 0:
        return []
    plain = two_way(grouping)
    if criterion in ("aic", "bic", "hqic"):
        gap = information_criteria(grouping.size)[criterion]
        gap -= information_criteria(plain.size)[criterion]
    else:
        # Unit effects say nothing of levels, so both are judged on changes over time.
        theirs = deviance(plain.resid * data.roots, data.mask, True, data.weights)
        theirs += whitened_penalty(plain.size._replace(own=0), np.ones(1))
        gap = whitened_criterion(grouping, differences=True) - theirs
    if not gap > NEAR:
        return []
    if grouping.data is not data:
        plain = two_way(record)
    slopes = zip(np.array(data.terms)[plain.regressors][:MOST_NAMED], plain.slopes, strict=False)
    named = ", ".join(f"{term} {slope:.3g}" for term, slope in slopes)
    text = (
        f"Plain two-way fixed effects{f' ({named})' if named else ''} score better than this model."
        " Report those too (result.two_way()), or look for groups beside unit and time effects."
    )
    return [Caution(Kind.BENCHMARK, text)]


def _outliers(record: Description) -> list[Caution]:
    small, placed = np.flatnonzero(_outlying(record)), ~record.unclassified
    if not len(small):
        return []
    units = record.data.units[np.isin(record.fit.groups, small) & placed]
    named = (
        f"Group {small[0]} is" if len(small) == 1 else f"Groups {', '.join(map(str, small))} are"
    )
    text = (
        f"{named} only {listing(units, 8)}: outliers rather than a kind of unit, and too few for"
        " standard errors. Check their data, or set min_group_size=5."
    )
    return [Caution(Kind.OUTLIERS, text)]


def _unclassified(record: Description) -> list[Caution]:
    count = int(record.unclassified.sum())
    if not count:
        return []
    text = (
        f"{count:,} of {len(record.fit.groups):,} units fit several groups equally well, as when"
        " their regressors never change, and count in none. They are result.unclassified."
    )
    return [Caution(Kind.UNCLASSIFIED, text)]


def _fragile(record: Description) -> list[Caution]:
    """A note on the slopes that rest on very few units, or on no change over time."""
    data, fit = record.data, record.fit
    N, T, _ = data.shape
    if not record.constant_slopes or fit.regressors.shape[:2] != (N, T) or T < 2:
        return []
    if not fit.regressors.size:
        return []
    first = data.x[np.arange(N), data.mask.argmax(1)]
    changes = ((data.x != first[:, None]) & data.mask[..., None]).any(1)
    x = fit.regressors if fit.regressors.ndim == 3 else fit.regressors[np.arange(N), :, fit.groups]
    grams, shared, small = np.einsum("ntk,ntl->nkl", x, x), record.shared, _outlying(record)
    notes: dict[str, list[str]] = {}
    for g in [-1] * bool(shared.any()) + np.flatnonzero(~small).tolist() * (not shared.all()):
        inside = np.ones(N, bool) if g < 0 else fit.groups == g
        if inside.sum() <= FEW + 1:
            continue
        total = grams[inside].sum(0)
        size = np.sqrt(np.where(np.diag(total) > 0, np.diag(total), 1))
        inverse = np.linalg.pinv(total / np.outer(size, size), 1e-10) / size[:, None]
        # Each unit's share of the variation that the other regressors leave.
        shares = np.einsum("kp,nkl,lp->np", inverse, grams[inside], inverse)
        for k in np.flatnonzero((shared if g < 0 else ~shared) & fit.free[max(g, 0)]):
            movers, top = data.units[inside & changes[:, k]], np.argsort(-shares[:, k])[:FEW]
            slope = repr(data.terms[k]) + (f" in group {g}" if g >= 0 and record.G > 1 else "")
            if data.terms[k] == "Intercept" or (g < 0 and not len(movers)):
                continue
            if not len(movers):
                reason = "only compares units: none ever changes it"
            elif len(movers) <= FEW:
                reason = f"rests on changes in {listing(movers)} alone"
            elif shares[top, k].sum() > MOSTLY * shares[:, k].sum() and inside.sum() > 2 * FEW:
                reason = f"rests on {listing(data.units[inside][top])}"
            else:
                continue
            notes.setdefault(reason, []).append(slope)
    if not notes:
        return []
    parts = [f"{_in_words(slopes)} {reason}" for reason, slopes in list(notes.items())[:MOST_NAMED]]
    more = len(notes) - len(parts)
    rest = f"; {more} more are as weak" if more else ""
    advice = "use fewer groups" if record.unit_effects else "set entity_effects=True"
    text = (
        f"The slope of {'; that of '.join(parts)}{rest}. Do not read these as effects:"
        f" {advice}, or make the slope common."
    )
    return [Caution(Kind.FRAGILE, text)]


def _in_words(slopes: list[str]) -> str:
    """The first few slopes, in words."""
    rest = len(slopes) - MOST_NAMED
    return ", and of ".join(slopes[:MOST_NAMED]) + (f", and of {rest} more," if rest > 0 else "")


def on_search(record: Description) -> list[Caution]:
    """A note if too few of the search's independent tries agree."""
    if is_confirmed(record.estimate):
        return []
    report = record.fit.search
    text = (
        f"Only {'one' if report.n_best < 2 else 'two'} of the search's independent tries reached"
        " this fit, so a better one may exist. Look for it with runs=50, or another random_state."
    )
    return [Caution(Kind.SEARCH, text)]
