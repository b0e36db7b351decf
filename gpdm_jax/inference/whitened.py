"""A likelihood for residuals that persist and differ in size between units, on NumPy arrays.

Each period's residual is regressed, across units, on its two lags and the mean of its past, with a
variance for each period. A unit's whole whitened vector has a Student distribution.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from gpdm_jax.inference.criteria import whitened_penalty
from gpdm_jax.inference.record import Record

# The degrees of freedom that are tried. The first stands for the normal distribution.
TAILS = np.array([1e7, 16, 8, 4, 2])
REWEIGHTINGS = 12
# The reweighting stops once no unit's weight changes by more than this share.
SETTLED = 0.02
# A period with fewer units than this shares its regression with the other such periods.
LEAST_UNITS = 12
# The regressions are fitted to so many cells at most, and then applied to all.
MOST_CELLS = 100_000
# A unit whose residuals are this small a share of the usual ones has been fitted exactly.
EXACT = 1e-10

_FIRST, _SECOND = np.triu_indices(4)


class Series(NamedTuple):
    """Each unit's observed values, moved to the front of its row.

    Attributes:
        values: Shape (N, S, ...), zero past a unit's last.
        kinds: Each value's period; T for a unit's first, T + 1 after a gap, and −1 past its last.
        periods: Each value's period, shape (N, S).
    """

    values: np.ndarray
    kinds: np.ndarray
    periods: np.ndarray


def series_of(values: np.ndarray, mask: np.ndarray, differences: bool) -> Series:
    """The observed part of (N, T, ...) values, or its changes from one observation to the next."""
    N, T = mask.shape
    periods = np.broadcast_to(np.arange(T), (N, T))
    if not mask.all():
        periods = np.argsort(~mask, 1, kind="stable")
        rows = np.arange(N)[:, None]
        values, mask = values[rows, periods], mask[rows, periods]
    kinds = np.where(np.diff(periods, prepend=-1) > 1, T + 1, periods)
    if differences:
        values, kinds, mask, periods = (
            np.diff(values, axis=1),
            *(a[:, 1:] for a in (kinds, mask, periods)),
        )
    kinds[:, :1] = T
    seen = mask.reshape(*mask.shape, *[1] * (values.ndim - 2))
    return Series(np.where(seen, values, 0), np.where(mask, kinds, -1), periods)


def with_past(values: np.ndarray) -> np.ndarray:
    """(N, S, ...) values, their two lags and the mean of their past, shape (4, N, S, ...)."""
    stacked = np.zeros((4, *values.shape))
    stacked[0], stacked[1, :, 1:], stacked[2, :, 2:] = values, values[:, :-1], values[:, :-2]
    counts = np.arange(1, values.shape[1]).reshape(-1, *[1] * (values.ndim - 2))
    stacked[3, :, 1:] = np.cumsum(values[:, :-1], 1) / counts
    return stacked


def regressions_of(kinds: np.ndarray, T: int) -> np.ndarray:
    """Which regression each kind of value is in, from 0, shape (T + 3,). The last is for −1."""
    counts = np.bincount(kinds[kinds >= 0], minlength=T + 2)
    shared = np.where(counts < LEAST_UNITS, np.argmax(counts[:T]), np.arange(T + 2))
    # Units with no past are not mixed with the others, however few they are.
    shared[T] = T
    return np.append(np.unique(shared, return_inverse=True)[1], -1)


def _moments(series: Series, regression: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's products of values and their past (N, 10, J), and its counts (N, J)."""
    N, J, which = len(series.kinds), regression.max() + 1, regression[series.kinds]
    past = with_past(series.values)
    products = past[_FIRST] * past[_SECOND]
    products = products.sum(3) if products.shape[3] > 1 else products[..., 0]
    seen = which >= 0
    if (which == which[0]).all():
        spread = (which[0][:, None] == np.arange(J)).astype(float)
        return (products @ spread).swapaxes(0, 1), np.broadcast_to(spread.sum(0), (N, J))
    cells = (np.arange(N)[:, None] * J + which)[seen]
    sums = np.stack([np.bincount(cells, p[seen], N * J).reshape(N, J) for p in products], 1)
    return sums, np.bincount(cells, minlength=N * J).reshape(N, J).astype(float)


def _fitted(moments: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each of the tails, the form that gives a unit's whitened squares, and log variances."""
    N, _, J = moments.shape
    flat, lengths = moments.reshape(N, -1), counts.sum(1)
    reweighted = np.ones((len(TAILS), N))
    for _ in range(REWEIGHTINGS):
        shares = reweighted * weights
        gram = np.empty((4, 4, len(TAILS), J))
        sums = (shares @ flat).reshape(-1, 10, J).swapaxes(0, 1)
        gram[_FIRST, _SECOND] = gram[_SECOND, _FIRST] = sums
        size = gram[0, 0].sum(1, keepdims=True) / J
        # Early periods have too short a past for three regressors, and a ridge passes over that.
        system = gram[1:, 1:].transpose(2, 3, 0, 1) + 1e-9 * size[..., None, None] * np.eye(3)
        slopes = np.linalg.solve(system, gram[1:, :1].transpose(2, 3, 0, 1))[..., 0]
        b = np.concatenate([np.ones((1, *slopes.shape[:2])), -slopes.transpose(2, 0, 1)])
        form = b[_FIRST] * b[_SECOND] * np.where(_FIRST == _SECOND, 1, 2)[:, None, None]
        # Dividing by the sum of the new weights has the same limit, and gets there much sooner.
        squares = np.maximum((form * sums).sum(0), 1e-8 * size)
        variances = squares / np.maximum(shares @ counts, 1e-300)
        variances = np.where(shares @ counts > 0, variances, variances.min(1, keepdims=True))
        form = (form / variances).swapaxes(0, 1).reshape(len(TAILS), -1)
        before, reweighted = (
            reweighted,
            (TAILS[:, None] + lengths) / (TAILS[:, None] + form @ flat.T),
        )
        if np.abs(reweighted / before - 1).max() < SETTLED:
            break
    return form, np.log(variances)


def deviance(
    resid: np.ndarray,
    mask: np.ndarray,
    differences: bool,
    weights: np.ndarray | None = None,
    factors: np.ndarray | None = None,
) -> float:
    """Minus twice the log likelihood of (N, T) residuals.

    Args:
        resid: The residuals.
        mask: Which of them are observed.
        differences: Whether to take first differences, as under unit effects.
        weights: Unit weights, shape (N,).
        factors: Series (N, T, R) that each unit's residuals were cleared of. A residual's
            past would reveal it exactly, so noise of its usual size is put back in their direction.
    """
    N, T = mask.shape
    weights = np.ones(N) if weights is None else weights
    squares = np.einsum("nt,nt->n", resid, resid, dtype=float)
    scale = math.sqrt(squares.sum() / mask.sum()) or 1.0
    # A unit that is fitted exactly would be infinitely likely. It counts as a typical one instead.
    kept = np.flatnonzero((squares > EXACT * squares.mean()) & (mask.sum(1) > differences))
    if not len(kept):
        return float(mask.sum() * math.log(np.finfo(float).tiny))

    def series(units: np.ndarray) -> Series:
        values = resid[units, :, None].astype(float)
        if factors is not None:
            own = np.nan_to_num(factors[units]) * mask[units, :, None]
            lengths = np.maximum(np.sum(own**2, 1) * mask[units].sum(1)[:, None], 1e-300)
            own *= np.sqrt(squares[units, None] / lengths)[:, None]
            values = np.concatenate([values, own], 2)
        return series_of(values / scale, mask[units], differences)

    parts = -(-len(kept) * T // MOST_CELLS)
    first = series(kept[::parts])
    regression = regressions_of(first.kinds, T)
    moments, counts = _moments(first, regression)
    form, log_variances = _fitted(moments, counts, weights[kept[::parts]])
    total, cells, tails = np.zeros(len(TAILS)), 0.0, TAILS[:, None]
    for part in range(min(parts, len(kept))):
        units = kept[part::parts]
        if part:
            moments, counts = _moments(series(units), regression)
        n, distance = counts.sum(1), form @ moments.reshape(len(units), -1).T
        each = log_variances @ counts.T + (tails + n) * np.log1p(np.maximum(distance, 0) / tails)
        each += 2 * (scipy.special.gammaln(tails / 2) - scipy.special.gammaln((tails + n) / 2))
        total += (each + n * np.log(np.pi * tails * scale**2)) @ weights[units]
        cells += n @ weights[units]
    return float(total.min() / cells * (np.maximum(mask.sum(1) - differences, 0) @ weights))


def whitened_criterion(record: Record, differences: bool = False) -> float:
    """The deviance with its penalty. With ``differences`` it leaves the units' levels aside."""
    data, size = record.data, record.size
    factors = None
    if record.factor_columns.any():
        factors = record.unit_series[..., record.factor_columns] * data.roots[..., None]
    if record.unit_effects:
        size = size._replace(own=size.own - size.N)
    elif differences:
        size = size._replace(shared=max(size.shared - record.G, 0))
    resid = record.fit.resid * data.roots
    misfit = deviance(resid, data.mask, differences or record.unit_effects, data.weights, factors)
    return misfit + whitened_penalty(size, record.fit.groups[~record.unclassified])
