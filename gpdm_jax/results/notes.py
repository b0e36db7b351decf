"""Where a sound fit means less than it seems to. These notes are made when they are read."""

import numpy as np
import pandas as pd

from gpdm_jax.core.fit import CONFIRMED
from gpdm_jax.data.checks import two_way
from gpdm_jax.exceptions import listing
from gpdm_jax.inference.criteria import CRITERIA, Size, size_of, whitened_penalty
from gpdm_jax.inference.whitened import deviance
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.fitting import whitened
from gpdm_jax.methods.method import Method

# Criteria on the scale of twice a log likelihood nearly tie within this: odds of twenty to one.
NEAR = 6.0
LIKELIHOODS = ("whitened", "aic", "bic", "hqic", "classification")
# A group of no more units than this is a few outliers, and a slope that rests on no more is theirs.
FEW = 2
# The share of a regressor's variation in those few from which its slope rests on them.
MOSTLY = 0.9
MOST_NAMED = 4


def remarks(method: Method, estimate: Estimate, selection: pd.DataFrame | None) -> list[Caution]:
    """All such notes on a fit."""
    if not method.grouped:
        return _search(method, estimate)
    found = _fragile(method, estimate)
    if not estimate.known:
        found += _choice(estimate, selection) + _benchmark(method, estimate) + _outliers(estimate)
        found += _unclassified(estimate)
    return found + _search(method, estimate)


def sizes_of(estimate: Estimate) -> np.ndarray:
    """How many units each group has, shape (G,). Those that no data place count in none."""
    return np.bincount(estimate.fit.groups[~estimate.unclassified], minlength=estimate.G)


def outlying(estimate: Estimate) -> np.ndarray:
    """Which estimated groups are too small to be more than outliers, shape (G,)."""
    sizes = sizes_of(estimate)
    return (sizes > 0) & (sizes <= FEW) & (sizes.max() > FEW) & (not estimate.known)


def _choice(estimate: Estimate, table: pd.DataFrame | None) -> list[Caution]:
    if table is None or "G" not in table or table["G"].nunique() < 2:
        return []
    criterion, found = estimate.options.criterion, []
    if estimate.G == 1:
        text = (
            "The data show no distinct groups, so this is one pooled fit. Units may still differ by"
            " degrees, or in groups that overlap; a fixed G describes that, but is no evidence of"
            " groups."
        )
        found.append(Caution(Kind.NO_GROUPS, text))
    values = table.get(criterion, table.get("criterion"))
    if values is None or values.dtype.kind != "f":
        return found
    best = values[table["chosen"]].iloc[0]
    if criterion in LIKELIHOODS:
        gaps = values - best
    else:
        # The others are a variance or its logarithm, with a penalty for each observation.
        logarithmic = criterion in ("su_shi_phillips", "haimerl")
        gaps = estimate.data.nobs * (values - best) / (1 if logarithmic else abs(best))
    if rivals := sorted(set(table["G"][gaps.between(0, NEAR)]) - {estimate.G}):
        text = (
            f"G={' or '.join(map(str, rivals[:MOST_NAMED]))} scores nearly as well as"
            f" G={estimate.G}. Check that your conclusions hold there too."
        )
        found.append(Caution(Kind.TIE, text))
    return found


def _benchmark(method: Method, estimate: Estimate) -> list[Caution]:
    """A note if the criterion prefers unit and time effects with common slopes, and no groups."""
    data, fit, (N, T, K) = estimate.data, estimate.fit, estimate.data.shape
    same = estimate.G == 1 and all(method.absorbs(estimate.settings))
    other = data.instruments is not None or data.absorbed is not None
    if same or other or not method.least_squares or min(N, T) < 3 or fit.ssr <= 0:
        return []
    mass = data.roots**2 * (1.0 if data.weights is None else data.weights[:, None])
    values = np.concatenate([data.y[None], np.moveaxis(data.x, 2, 0)])
    values = values - np.sum(values * mass, (1, 2), keepdims=True) / mass.sum() * data.mask
    sizes = np.sqrt(np.einsum("cnt,cnt->c", values, values * mass))
    rest = two_way(values, None if (mass == 1).all() else mass)
    columns = (rest * np.sqrt(mass)).reshape(K + 1, -1) / np.where(sizes > 0, sizes, 1)[:, None]
    varying = np.flatnonzero(np.linalg.norm(columns[1:], axis=1) > 1e-7)
    slopes = (
        np.linalg.lstsq(columns[1 + varying].T, columns[0], rcond=None)[0]
        * sizes[0]
        / sizes[1 + varying]
    )
    resid = rest[0] - np.tensordot(slopes, rest[1 + varying], 1)
    plain = Size(float(np.sum(mass * resid**2)), data.nobs, N, T, len(varying), T - 1, N)
    criterion = estimate.options.criterion
    if criterion in ("aic", "bic", "hqic"):
        ours = size_of(fit, data.nobs, estimate.heterogeneous)
        gap = CRITERIA[criterion](ours, ours) - CRITERIA[criterion](plain, plain)
    else:
        # Unit effects say nothing of levels, so both are judged on changes over time.
        theirs = deviance(resid * data.roots, data.mask, True, data.weights)
        theirs += whitened_penalty(plain._replace(own=0), np.zeros(1, int))
        gap = whitened(method, estimate, True) - theirs
    if not gap > NEAR:
        return []
    named = ", ".join(
        f"{data.terms[k]} {b:.3g}" for k, b in zip(varying[:MOST_NAMED], slopes, strict=False)
    )
    text = (
        f"Plain two-way fixed effects{f' ({named})' * bool(named)} score better than this model."
        " Report those too (result.two_way()), or look for groups beside unit and time"
        " effects."
    )
    return [Caution(Kind.BENCHMARK, text)]


def _outliers(estimate: Estimate) -> list[Caution]:
    small, placed = np.flatnonzero(outlying(estimate)), ~estimate.unclassified
    if not len(small):
        return []
    units = estimate.data.units[np.isin(estimate.fit.groups, small) & placed]
    named = (
        f"Group {small[0]} is" if len(small) == 1 else f"Groups {', '.join(map(str, small))} are"
    )
    text = (
        f"{named} only {listing(units, 8)}: outliers rather than a kind of unit, and too few for"
        " standard errors. Check their data, or set min_group_size=5."
    )
    return [Caution(Kind.OUTLIERS, text)]


def _unclassified(estimate: Estimate) -> list[Caution]:
    if not (count := int(estimate.unclassified.sum())):
        return []
    text = (
        f"{count:,} of {len(estimate.fit.groups):,} units fit several groups equally well, as when"
        " their regressors never change, and count in none. They are result.unclassified."
    )
    return [Caution(Kind.UNCLASSIFIED, text)]


def _fragile(method: Method, estimate: Estimate) -> list[Caution]:
    """A note on the slopes that rest on very few units, or on no change over time."""
    data, fit, (N, T, K) = estimate.data, estimate.fit, estimate.data.shape
    if fit.beta.shape[1:] != (K,) or fit.regressors.shape[:2] != (N, T) or T < 2:
        return []
    first = data.x[np.arange(N), data.mask.argmax(1)]
    changes = ((data.x != first[:, None]) & data.mask[..., None]).any(1)
    x = fit.regressors if fit.regressors.ndim == 3 else fit.regressors[np.arange(N), :, fit.groups]
    grams, shared, small = np.einsum("ntk,ntl->nkl", x, x), estimate.shared, outlying(estimate)
    found: dict[str, list[str]] = {}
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
            slope = repr(data.terms[k]) + f" in group {g}" * (g >= 0 and estimate.G > 1)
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
            found.setdefault(reason, []).append(slope)
    if not found:
        return []
    parts = [f"{_in_words(slopes)} {reason}" for reason, slopes in list(found.items())[:MOST_NAMED]]
    more = len(found) - len(parts)
    advice = (
        "use fewer groups" if method.absorbs(estimate.settings)[0] else "set entity_effects=True"
    )
    text = (
        f"The slope of {'; that of '.join(parts)}{f'; {more} more are as weak' * bool(more)}. Do"
        f" not read these as effects: {advice}, or make the slope common."
    )
    return [Caution(Kind.FRAGILE, text)]


def _in_words(slopes: list[str]) -> str:
    """The first few slopes, in words."""
    rest = len(slopes) - MOST_NAMED
    return ", and of ".join(slopes[:MOST_NAMED]) + f", and of {rest} more," * (rest > 0)


def _search(method: Method, estimate: Estimate) -> list[Caution]:
    report, options = estimate.fit.search, estimate.options
    if not (report.n_starts and method.confirms) or report.n_best >= min(
        CONFIRMED, options.search.starts
    ):
        return []
    text = (
        f"Only {'one' if report.n_best < 2 else 'two'} of the search's independent tries reached"
        " this fit, so a better one may exist. Look for it with runs=50, or another random_state."
    )
    return [Caution(Kind.SEARCH, text)]
