"""The gap between each treated cell's outcome and its prediction from untreated cells.

A mean of gaps is linear in the outcomes once the groups are given. So its error is a sum of one
contribution from each unit: that of its own gaps, and that of its part in the predictions.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpdm_jax.core.projection import BATCH, CONSTANT, Projection
from gpdm_jax.inference.identification import unlinked
from gpdm_jax.inference.record import Record, at

# The regression on the past takes one more feature for every so many untreated units of equal
# weight. A bootstrap replication keeps those features while it has the second number for each.
UNITS_PER_FEATURE = 5
DRAWN_PER_FEATURE = 3
# A group's intercept is drawn to the common one, as if by this many more units.
SHRINKAGE = 1.0
# An untreated unit's residual is scaled up for a leverage of at most this.
MOST_LEVERAGE = 0.9
# What a unit's own effects leave of time is rounding below this sum of squares.
NO_TREND = 1e-8


class Gaps(NamedTuple):
    """The treated cells' gaps (M,), NaN without a prediction, and each cohort's regressions."""

    values: np.ndarray
    cohorts: tuple["Cohort", ...] = ()


def plain_gaps(record: Record) -> Gaps:
    """The gaps to the model's own predictions."""
    treated = record.data.treated
    unit, t = treated.unit, treated.period
    paths, basis, loadings = record.effects
    g = record.fit.groups[unit]
    predicted = np.sum(treated.x * at(record.slopes, g, t), 1) + at(paths, g, t)
    predicted += np.sum(at(basis, g, t) * loadings[unit], 1) + record.absorbed_at(treated)
    known = (unit >= 0) & (t >= 0) & ~unlinked(record, unit, t)
    return Gaps(np.where(known, treated.y - predicted, np.nan))


def adjusted(record: Record, plain: Gaps, counts: np.ndarray | None = None) -> Gaps:
    """The gaps to predictions that use each unit's past. A cell without a past keeps its own.

    ``counts`` (N,) are a bootstrap replication's unit weights.
    """
    values = plain.values.copy()
    cohorts = tuple(_cohorts(record, np.isfinite(values), counts))
    for cohort in cohorts:
        values[cohort.cells] = cohort.errors[cohort.unit, cohort.horizon]
    return Gaps(values, cohorts)


def contributions(record: Record, gaps: Gaps, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """What each unit adds (N, P) to the errors of P means of gaps, through the predictions.

    Treated cell m counts in the mean ``rows[m]`` with the weight ``shares[m]``.
    """
    (N, _, K), P = record.data.shape, rows.max() + 1
    moves, derivatives = np.zeros((N, P)), np.zeros((P, record.G, K))
    plain = shares > 0
    for cohort in gaps.cohorts:
        plain[cohort.cells] = False
        own, through_slopes = cohort.contributions(rows[cohort.cells], shares[cohort.cells], P)
        moves += own
        derivatives += through_slopes
    size = max(BATCH // record.data.mask.size, 1)
    for start in range(0, P if plain.any() else 0, size):
        block, count = slice(start, start + size), min(size, P - start)
        cells = np.flatnonzero(plain & (rows >= start) & (rows < start + size))
        own, through_slopes = _plain(record, cells, rows[cells] - start, shares[cells], count)
        moves[:, block] += own
        derivatives[block] += through_slopes
    if not K:
        return moves
    design = record.design
    influence = np.asarray(design.influence())[:, design.ties] * record.unit_weights[:, None]
    return moves - influence @ derivatives.reshape(P, -1).T


def _plain(
    record: Record, cells: np.ndarray, rows: np.ndarray, shares: np.ndarray, P: int
) -> tuple[np.ndarray, np.ndarray]:
    """The contributions (N, P) through the effects, and what multiplies the slopes (P, G, K)."""
    data, groups = record.data, record.fit.groups
    unit, t = data.treated.unit[cells], data.treated.period[cells]
    wanted = np.zeros((P, *data.mask.shape))
    wanted[rows, unit, t] = shares
    effects = Projection(record.weights * 1.0, record.own_series, record.shared_dummies(True))
    weights = effects.weights_in(wanted)
    by_unit = -np.einsum("pnt,ntk->pnk", weights, data.x)
    np.add.at(by_unit, (rows, unit), shares[:, None] * data.treated.x[cells])
    derivatives = np.einsum("ng,pnk->pgk", np.eye(record.G)[groups], by_unit)
    return -np.einsum("pnt,nt->np", weights, record.fit.resid), derivatives


def _cohorts(record: Record, known: np.ndarray, counts: np.ndarray | None) -> Iterator["Cohort"]:
    """The regressions for the units that adopt in one period, for each such period."""
    data, treated = record.data, record.data.treated
    unit, t = treated.unit[known], treated.period[known]
    y = np.where(data.mask, data.y - record.absorbed_at(data), np.nan)
    y[unit, t] = (treated.y - record.absorbed_at(treated))[known]
    x = data.x.copy()
    x[unit, t] = treated.x[known]
    g, periods = np.arange(record.G)[:, None], np.arange(data.mask.shape[1])[None]
    net = y - np.einsum("ntk,gk->gnt", x, record.slopes[:, 0])
    net -= at(record.effects.paths, g, periods)[:, None]
    rows = data.mask * 1.0 if data.row_weights is None else data.row_weights
    weights = rows * (record.unit_weights if counts is None else counts)[:, None]
    drawn = known & (weights.any(1))[treated.unit]
    for past in np.unique(treated.past[drawn & (treated.past > 0)]):
        cells = np.flatnonzero(drawn & (treated.past == past))
        yield Cohort(record, cells, past, net, x, rows, weights)


class Cohort:
    """The regression of the model's forecast errors on the past, among the untreated units.

    There is one for each later period. Every unit is placed in a group and forecast from the
    periods before the cohort's adoption alone, so that treated and untreated units are handled
    alike. The features are deviations from a unit's own mean: the weights on its past sum to one,
    and its level drops out. So does its trend, if the model gives it one.

    Attributes:
        cells: The treated cells that it predicts, with their ``unit`` and ``horizon``.
        errors: What the regression leaves of each forecast error, shape (N, H).
    """

    def __init__(
        self,
        record: Record,
        cells: np.ndarray,
        past: int,
        net: np.ndarray,
        x: np.ndarray,
        rows: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        treated, (G, N, T) = record.data.treated, net.shape
        self.past, self.x, self.G = past, x, G
        before = rows * (np.arange(T) < past)
        self.groups = _placed(record, net, before, treated.unit[cells])
        values = net[self.groups, np.arange(N)]
        before = before * np.isfinite(values)
        additive = [CONSTANT, *record.unit_trends]
        self.level = Projection(before, additive)
        series = at(record.effects.basis, self.groups[:, None], np.arange(T)[None])
        factors = np.moveaxis(np.nan_to_num(series[..., record.factor_columns]), 2, 0)
        self.own = Projection(before, [*additive, *factors]) if len(factors) else None
        seen = before[:, :past] > 0
        recent = np.argsort(seen, axis=1, kind="stable")[:, ::-1][:, :2]
        self.recent = np.where(np.take_along_axis(seen, recent, 1), recent, recent[:, :1])
        trend = self.level.within(record.data.times[None] * 1.0)[:, :past] * before[:, :past]
        size = np.sum(trend * record.data.times[:past], 1, keepdims=True)
        self.trend = trend / np.where(size > NO_TREND, size, np.inf)

        forecast_errors, features = self._forecasts(np.nan_to_num(values))
        usable = np.isfinite(values[:, past:]) & seen.any(1)[:, None]
        self.weights = (weights[:, past:] * usable).T
        sampled = (rows * record.unit_weights[:, None])[:, past:] * usable
        effective = sampled.sum(0) ** 2 / np.maximum(np.sum(sampled**2, 0), np.finfo(float).tiny)
        self._regress(forecast_errors.T, features, (effective - 0.5) // UNITS_PER_FEATURE)
        unit, horizon = treated.unit[cells], treated.period[cells] - past
        predicted = usable[unit, horizon] & self.weights.any(1)[horizon]
        self.cells, self.unit, self.horizon = cells[predicted], unit[predicted], horizon[predicted]

    def _forecasts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The forecast errors (N, H) of (N, T) values, and their features (H, N, F)."""
        centred = self.level.within(values)
        errors = centred if self.own is None else self.own.within(values)
        errors, later = errors[:, self.past :], centred[:, self.past :]
        recent = np.take_along_axis(centred, self.recent, 1)
        slope = np.sum(self.trend * centred[:, : self.past], 1, keepdims=True)
        features = [recent[:, :1], slope, recent[:, -1:]]
        if self.own is not None:
            features.insert(0, later - errors)
        return errors, np.stack([np.broadcast_to(f, errors.shape).T for f in features], 2)

    def _regress(self, errors: np.ndarray, features: np.ndarray, most: np.ndarray) -> None:
        """Regress (H, N) errors on the first ``most`` (H,) features, and on the intercepts."""
        (H, N, F), G = features.shape, self.G
        count = np.count_nonzero(self.weights, 1)
        allowed = np.arange(F) < np.minimum(most, (count - 2) // DRAWN_PER_FEATURE)[:, None]
        members = np.broadcast_to(np.eye(G)[self.groups], (H, N, G))
        self.design = np.concatenate([features * allowed[:, None], members, np.ones((H, N, 1))], 2)
        weighted = self.design * self.weights[..., None]
        gram = weighted.swapaxes(1, 2) @ self.design
        usual = self.weights.sum(1) / np.maximum(count, 1)
        gram[:, F + np.arange(G), F + np.arange(G)] += SHRINKAGE * usual[:, None]
        # Features are scaled by the errors, so that one that is mere rounding stays negligible.
        spread = np.sqrt(np.sum(self.weights * errors**2) / max(self.weights.sum(), 1e-300)) or 1
        scale = np.r_[np.full(F, 1 / spread), np.ones(G + 1)]
        scales = np.outer(scale, scale)
        inverse = np.linalg.pinv(gram * scales, 1e-11, hermitian=True) * scales
        self.pulls = weighted @ inverse
        coefficients = np.einsum("hnf,hn->hf", self.pulls, errors)
        self.coefficients = coefficients[:, :F]
        self.errors = (errors - np.einsum("hnf,hf->hn", self.design, coefficients)).T

    def contributions(self, rows: np.ndarray, shares: np.ndarray, P: int) -> tuple[Any, Any]:
        """The untreated units' contributions (N, P), and what multiplies the slopes (P, G, K)."""
        H, _, F = self.design.shape
        wanted = np.zeros((H, P, F))
        np.add.at(
            wanted, (self.horizon, rows), shares[:, None] * self.design[self.horizon, self.unit]
        )
        leverage = np.minimum(np.sum(self.pulls * self.design, 2), MOST_LEVERAGE)
        resid = self.errors.T / np.sqrt(1 - leverage)
        moves = -np.einsum("hnf,hpf->np", self.pulls * resid[..., None], wanted, optimize=True)
        members, derivatives = np.eye(self.G)[self.groups], np.zeros((P, self.G, self.x.shape[2]))
        for k, regressor in enumerate(np.moveaxis(self.x, 2, 0)):
            errors, features = self._forecasts(regressor)
            rest = errors.T - np.einsum("hnf,hf->hn", features, self.coefficients)
            through = members.T @ (self.pulls * rest[..., None])
            derivatives[..., k] = -np.einsum("hgf,hpf->pg", through, wanted)
            own = shares * rest[self.horizon, self.unit]
            np.add.at(derivatives[..., k], (rows, self.groups[self.unit]), own)
        return moves, derivatives


def _placed(record: Record, net: np.ndarray, before: np.ndarray, adopters: np.ndarray) -> Any:
    """Each unit's group (N,) by the cells with weights ``before``. The adopters keep their own."""
    groups = record.fit.groups
    if record.G == 1 or not np.isfinite(record.fit.margin).any():
        return groups
    g, t = np.arange(record.G)[:, None], np.arange(net.shape[2])[None]
    series = np.moveaxis(np.nan_to_num(at(record.effects.basis, g, t)), 2, 0)[:, :, None]
    rest = Projection(before, [*series, *record.unit_trends]).within(np.nan_to_num(net))
    unknown = (np.isnan(net) & (before > 0)).any(2)
    best = np.where(unknown, np.inf, np.sum(before * rest**2, 2)).argmin(0)
    best[adopters] = groups[adopters]
    return best
