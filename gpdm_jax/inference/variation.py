"""How much a fit explains, and how plain two-way fixed effects would do in its place."""

from typing import NamedTuple

import numpy as np

from gpdm_jax.core.projection import (
    CONSTANT,
    Dummies,
    Projection,
    absorbed_dummies,
    is_nested,
    period_dummies,
)
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.criteria import Size
from gpdm_jax.inference.record import Record, at

# Lags of the outcome are looked for up to this order.
MOST_LAGS = 12
# Effects that leave less than this share of a variable's length have absorbed it.
ABSORBED = 1e-9


def outcome_lags(record: Record) -> list[int]:
    """The positions of the regressors whose values are the outcome of an earlier period."""
    data = record.data
    lags = set()
    for lag in range(1, MOST_LAGS + 1):
        now = np.flatnonzero(np.isin(data.times - lag, data.times))
        before = np.searchsorted(data.times, data.times[now] - lag)
        both = data.mask[:, now] & data.mask[:, before]
        earlier = data.y[:, before][both]
        if len(earlier) > 2 and earlier.std() > 0:
            gaps = np.abs(data.x[:, now][both] - earlier[:, None]).max(0)
            lags.update(np.flatnonzero(gaps < 1e-4 * earlier.std()).tolist())
    return sorted(lags)


def autocorrelation(record: Record) -> float:
    """The correlation of each residual with its unit's one period before; NaN without any."""
    pairs = record.data.mask[:, 1:] & record.data.mask[:, :-1]
    now = record.fit.resid[:, 1:] * pairs
    before = record.fit.resid[:, :-1] * pairs
    size = np.sqrt(np.vdot(now, now)) * np.sqrt(np.vdot(before, before))
    return float(np.vdot(now, before) / size) if size > 0 else np.nan


def rsquared(record: Record, within: bool) -> float:
    """1 − SSR over the squares that the mean leaves, or with ``within`` the model's effects."""
    record.check_linear("R²")
    data, weights = record.data, record.weights
    squares = np.sum(weights * (data.y - np.average(data.y, weights=weights)) ** 2)
    if within:
        shared = record.additive_dummies()
        if not shared and record.effects.paths.any():  # A restricted path is taken as estimated.
            groups = record.fit.groups[:, None]
            path = at(record.effects.paths, groups, np.arange(data.shape[1]))
            shared = [Dummies(groups, np.nan_to_num(path))]
        effects = Projection(weights, record.own_series, shared + absorbed_dummies(data))
        # The second pass removes what rounding leaves of a level far from zero.
        left = np.sum(weights * effects.residuals(effects.residuals(data.y)) ** 2)
        if left <= 1e-20 * squares:
            raise InputError("The effects fit the outcome exactly, so there is no within R².")
        squares = left
    return float(1 - np.sum(weights * record.fit.resid**2) / squares)


class TwoWay(NamedTuple):
    """Common slopes beside unit, time and any absorbed effects; by 2SLS if there are instruments.

    Attributes:
        regressors: Which regressors those effects leave, shape (K,).
        instruments: Which instruments they leave, shape (Q,).
        slopes: The slopes of those regressors.
        resid: Shape (N, T).
        size: The fit, as criteria see it.
    """

    regressors: np.ndarray
    instruments: np.ndarray
    slopes: np.ndarray
    resid: np.ndarray
    size: Size


def two_way(record: Record) -> TwoWay:
    """Two-way fixed effects on the record's rows and weights."""
    data, weights = record.data, record.weights
    N, T, _ = data.shape
    periods, absorbed = period_dummies(T), absorbed_dummies(data)
    effects = Projection(weights, [CONSTANT], [periods, *absorbed])
    roots = np.sqrt(weights, dtype=float)

    def net(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of (N, T, C) variables are left, and their residuals."""
        rest = effects.residuals(np.moveaxis(values, 2, 0))
        squares = np.einsum("cnt,cnt->c", rest, rest)
        kept = squares > ABSORBED**2 * np.einsum("ntc,ntc->c", values, values)
        return kept, rest if kept.all() else rest[kept]

    def regressed(targets: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The coefficients (C, targets) of a weighted regression on (C, N, T) columns."""
        flat = (columns * roots).reshape(len(columns), N * T)
        sizes = np.linalg.norm(flat, axis=1, keepdims=True)
        scaled = (targets * roots).reshape(len(targets), N * T)
        return np.linalg.lstsq((flat / sizes).T, scaled.T, rcond=None)[0] / sizes

    y = effects.residuals(data.y[None])
    regressors, x = net(data.x)
    instruments, fitted = np.zeros(0, bool), x
    if data.instruments is not None:
        instruments, z = net(data.instruments)
        fitted = np.tensordot(regressed(x, z).T, z, 1) if len(z) >= len(x) else x
    slopes = regressed(y, fitted)[:, 0]
    resid = y[0] - np.tensordot(slopes, x, 1)
    shared = T - 1
    for dummies in absorbed:
        if dummies.series.size > 1 or not is_nested(
            np.arange(N)[:, None], dummies.codes, data.mask
        ):
            shared += dummies.size - (
                T if is_nested(dummies.codes, periods.codes, data.mask) else 1
            )
    size = Size(float(np.sum(weights * resid**2)), data.nobs, N, T, len(x), shared, N)
    return TwoWay(regressors, instruments, slopes, resid, size)
