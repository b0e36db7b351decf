"""Binary and count outcomes: what the data must be, and what separation did to a fit."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.data.inputs import numbers
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.likelihood.separation import Separated
from gpdm_jax.exceptions import GpdmWarning, InputError, listing
from gpdm_jax.inference.misplacement import DOUBTFUL
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.estimate import Estimate

# Unit effects bias binary slopes by about 1/T of themselves. That matters below so many periods,
# and beside the standard error whenever a group has more units than periods.
SHORT = 30
# Below so many periods the fit understates how many units are misplaced.
FEW_PERIODS = 10
# A slope that moves a binary index by this much for a usual change in its regressor is suspect.
HUGE = 10.0
MOST_CELLS = 4


def range_of(family: str) -> str:
    """The family's outcomes, in words."""
    return "0 to 1" if FAMILIES[family].binary else "zero or more"


def _first_row(data: Dataset, bad: np.ndarray, values: np.ndarray) -> str:
    i, t = np.argwhere(bad)[0]
    place = f"{data.units.name} {str(data.units[i])!r} in {data.periods.name} {data.periods[t]}"
    more = int(bad.sum()) - 1
    return f"{values[i, t]:g} for {place}" + f" (one of {more + 1:,} such rows)" * (more > 0)


def check_range(data: Dataset, family: str) -> None:
    """Refuse an outcome that the family cannot have, naming the first such row."""
    outcomes: Any = data.y
    if (bad := data.mask & ~FAMILIES[family].admits(outcomes)).any():
        raise InputError(
            f'family="{family}" needs an outcome of {range_of(family)}, and {data.outcome!r} is'
            f" {_first_row(data, bad, data.y)}. Recode it, or choose another family."
        )


def with_offset(data: Dataset, offset: Any, family: str) -> Dataset:
    """The data with the user's offset for each cell."""
    if offset is None:
        return data
    if family != "poisson":
        raise InputError('offset= is the logarithm of an exposure, so it needs family="poisson".')
    values = np.zeros(data.mask.shape)
    values[data.mask] = numbers(data.by_row(offset, "offset")[data.mask], "offset")
    if (bad := ~(np.abs(values) < np.log(np.finfo(np.float32).max))).any():
        raise InputError(
            f"offset is {_first_row(data, bad, values)}. It must be the logarithm of a positive"
            " exposure: take that, and remove the rows without any."
        )
    return replace(data, offset=values)


def check_beside_trend(data: Dataset, trend: int | None) -> None:
    """Refuse regressors that a mixture's polynomial paths already hold."""
    if trend is None or not data.terms:
        return
    time = data.times / max(data.times.max(), 1) - 0.5
    powers = (time[:, None] ** np.arange(trend + 1))[np.nonzero(data.mask)[1]]
    x = data.x[data.mask]
    rest = x - powers @ np.linalg.lstsq(powers, x)[0]
    if (held := np.sum(rest**2, 0) <= 1e-16 * np.sum(x**2, 0)).any():
        names = listing(np.array(data.terms)[held])
        raise InputError(f"The paths of trend={trend} already hold {names}. Drop it.")


def is_fractional(data: Dataset, family: str) -> bool:
    """Whether a binary family has shares for outcomes, so that its likelihood is a quasi one."""
    return family in ("logit", "probit") and bool(((data.y > 0) & (data.y < 1)).any())


def facts(estimate: Estimate) -> dict[str, Any]:
    """A summary's lines on the family, any offset and the log likelihood."""
    data, settings = estimate.data, estimate.settings
    lines: dict[str, Any] = {"Family": settings["family"]}
    if is_fractional(data, settings["family"]):
        lines["Family"] = f"fractional {settings['family']}"
    if data.offset is not None:
        lines["Offset"] = settings["offset"] or "given"
    return lines | {"Log likelihood": float(estimate.fit.loglik)}


def unchanging(y: np.ndarray, seen: np.ndarray, family: str) -> np.ndarray:
    """Which units (N,) have all their outcomes at one end of the range."""
    ends = (0, 1) if FAMILIES[family].binary else (0,)
    return np.any([((y == end) | ~seen).all(1) for end in ends], 0)


def without_unchanging(data: Dataset, family: str) -> Dataset:
    """Drop and report the units whose own effect would be infinite."""
    if not (lost := unchanging(data.y, data.mask, family)).any():
        return data
    trait = "never changes" if FAMILIES[family].binary else "is always zero"
    if lost.all():
        raise InputError(
            f"{data.outcome!r} {trait} within any unit, so the unit effects leave nothing to"
            " explain. Use a model without them."
        )
    note = (
        f"Left out {lost.sum():,} units ({data.mask[lost].sum():,} rows) in which {data.outcome!r}"
        f" {trait}: their own effects fit them perfectly, so they say nothing of slopes or groups."
        " Marginal effects count them, with an effect of zero."
        f" They are {listing(data.units[lost], 8)}."
    )
    warnings.warn(note, GpdmWarning, stacklevel=2)
    kept = replace(data.keeping(~lost).noted(note), unchanging=data.mask[lost].sum(1) * 1.0)
    if (idle := data.x.any((0, 1)) & ~kept.x.any((0, 1))).any():
        raise InputError(
            f"{listing(np.array(data.terms)[idle])} differs from zero only in units in which"
            f" {data.outcome!r} {trait}. Those say nothing of a slope, so drop it."
        )
    return kept


def limits(estimate: Estimate) -> np.ndarray:
    """−1 or 1 where ``fit.alpha`` is infinite with that sign, and zero elsewhere."""
    fit = estimate.fit
    unit, t = np.nonzero(np.isin(fit.separated, (Separated.PERIOD, Separated.GROUP)))
    ends = np.zeros(fit.alpha.shape)
    ends[fit.groups[unit], t % ends.shape[1]] = 2 * estimate.data.y[unit, t] - 1
    return ends


def _numbers(groups: np.ndarray) -> str:
    return ", ".join(map(str, groups))


def separation(estimate: Estimate) -> list[Caution]:
    """Notes on the rows that were left out, and on slopes that are nearly infinite."""
    data, fit, found = estimate.data, estimate.fit, []
    binary = FAMILIES[estimate.settings["family"]].binary
    alike = f"{data.outcome!r} is {'the same' if binary else 'zero'}"

    def left_out(reason: Separated, text: str, kind: Kind = Kind.OTHER) -> None:
        if count := np.count_nonzero(fit.separated == reason):
            found.append(Caution(kind, f"Left out {count:,} of {data.nobs:,} rows{text}"))

    def groups(reason: Separated) -> np.ndarray:
        return np.unique(fit.groups[(fit.separated == reason).any(1)])

    unit, t = np.nonzero(fit.separated == Separated.PERIOD)
    own = estimate.settings["time_effects"] == "group" and estimate.G > 1
    cells = np.unique(np.column_stack([fit.groups[unit] * own, t]), axis=0)
    named = [f"group {g} in " * own + str(data.periods[t]) for g, t in cells[:MOST_CELLS]]
    more = f" and {len(cells) - MOST_CELLS} more" * (len(cells) > MOST_CELLS)
    left_out(
        Separated.PERIOD,
        f": {alike} for all units of {', '.join(named)}{more}. Those time effects are infinite,"
        " and are missing." + " Fewer groups, or time_effects=True, would lose fewer." * own,
    )
    left_out(
        Separated.GROUP,
        f": {alike} in every row of group {_numbers(groups(Separated.GROUP))}, which therefore has"
        " no slopes or intercept of its own.",
    )
    left_out(
        Separated.LEVEL,
        f": {alike} in all rows of their level of {listing(data.absorbed_names)}, whose effect is"
        " therefore infinite.",
    )
    units = data.units[(fit.separated == Separated.UNIT).any(1)]
    left_out(Separated.UNIT, f" of {listing(units)}: {alike} in all that remains of each.")
    affected = groups(Separated.REGRESSOR)
    terms = np.array(data.terms)[~fit.identified[affected].all(0)]
    left_out(
        Separated.REGRESSOR,
        f" in group {_numbers(affected)}"
        * (estimate.G > 1)
        + f", which {listing(terms) if len(terms) else 'a combination of the effects'} can predict"
        " perfectly. Such a coefficient is infinite, and is missing. Drop the regressor, make its"
        " slope common, or use fewer groups.",
        Kind.MISSING,
    )
    if binary and data.terms:
        x = data.x[data.mask]
        usual = np.median(np.abs(x - np.median(x, 0)), 0)
        usual = np.where(np.isin(x, (0, 1)).all(0), 1, usual)
        if (huge := np.abs(fit.beta) * usual > HUGE).any():
            text = (
                f"{listing(np.array(data.terms)[huge.any(0)])} almost separates the outcome in"
                f" group {_numbers(np.flatnonzero(huge.any(1)))}: its huge slope rests on few rows."
                " Read marginal_effects() instead, or use fewer groups."
            )
            found.append(Caution(Kind.OTHER, text))
    return found


def short_panel(estimate: Estimate) -> list[Caution]:
    """A note on the bias that unit effects bring to a binary model, if it is not corrected."""
    data, settings = estimate.data, estimate.settings
    N = len(data.units)
    T, sharing = data.nobs / N, N if estimate.shared.any() else N / estimate.G
    corrected = settings["bias_correction"] or not FAMILIES[settings["family"]].binary
    if corrected or not data.terms or max(SHORT, sharing) <= T:
        return []
    text = (
        f"With about {T:.0f} periods for each unit's effect, the slopes have a bias of order 1/T"
        ' that the standard errors do not cover. Set bias_correction="jackknife".'
    )
    return [Caution(Kind.FRAGILE, text)]


def misclassified(estimate: Estimate, misplaced: float) -> list[Caution]:
    """A note on the bias from placing each unit in one group by a few outcomes."""
    data = estimate.data
    T = data.nobs / len(data.units)
    is_short = T < FEW_PERIODS or (T < SHORT and misplaced >= DOUBTFUL)
    if estimate.known or estimate.G == 1 or not data.terms or not is_short:
        return []
    text = (
        f"With about {T:.0f} outcomes for each unit, the groups also sort the units by their luck,"
        " which biases the slopes. Use GroupedMixture, which does not place each unit in one group."
    )
    return [Caution(Kind.FRAGILE, text)]
