"""A likelihood for residuals that persist and differ in size between units.

Each period's residual is regressed, across units, on its two lags and the mean of its past, with a
variance for each period. A unit's whole whitened vector has a Student distribution.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from gpdm_jax.core.arrays import namespace, segment_sum
from gpdm_jax.core.implicit import unrolled
from gpdm_jax.core.linalg import divide, einsum, matmul, root
from gpdm_jax.core.projection import CONSTANT, Projection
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
# Where each entry of a symmetric 4 × 4 matrix stands among those ten.
_PLACES = np.zeros((4, 4), np.int32)
_PLACES[_FIRST, _SECOND] = _PLACES[_SECOND, _FIRST] = np.arange(10)


class Series(NamedTuple):
    """Each unit's observed values, moved to the front of its row.

    Attributes:
        values: Shape (N, S, ...), zero past a unit's last.
        kinds: Each value's period; T for a unit's first, T + 1 after a gap, and −1 past its last.
        periods: Each value's period, shape (N, S).
    """

    values: Any
    kinds: Any
    periods: Any


def series_of(values: Any, mask: Any, differences: bool) -> Series:
    """The observed part of (N, T, ...) values, or its changes from one observation to the next."""
    xp = namespace(values, mask)
    N, T = mask.shape
    periods = xp.broadcast_to(xp.arange(T, dtype=np.int32), (N, T))
    if xp is not np or not mask.all():
        periods = xp.argsort(~mask, axis=1, stable=True).astype(np.int32)
        rows = np.arange(N, dtype=np.int32)[:, None]
        values, mask = values[rows, periods], mask[rows, periods]
    after_gap = xp.diff(periods, axis=1) > 1
    kinds = xp.where(after_gap, T + 1, periods[:, 1:])
    if differences:
        values, mask = xp.diff(values, axis=1), mask[:, 1:]
        kinds, periods = kinds[:, 1:], periods[:, 1:]
    kinds = xp.concatenate([xp.full((N, 1), T, np.int32), kinds], 1)[:, : mask.shape[1]]
    seen = mask.reshape(*mask.shape, *[1] * (values.ndim - 2))
    return Series(xp.where(seen, values, 0), xp.where(mask, kinds, -1), periods)


def with_past(values: Any) -> Any:
    """(N, S, ...) values, their two lags and the mean of their past, shape (4, N, S, ...)."""
    xp = namespace(values)

    def lagged(values: Any) -> Any:
        return xp.concatenate([xp.zeros_like(values[:, :1]), values[:, :-1]], 1)

    counts = xp.arange(1, values.shape[1] + 1, dtype=values.dtype)
    means = xp.cumsum(values, 1) / counts.reshape(1, -1, *[1] * (values.ndim - 2))
    return xp.stack([values, lagged(values), lagged(lagged(values)), lagged(means)])


def regressions_of(kinds: Any, T: int) -> Any:
    """Which of T + 2 regressions each kind of value is in, shape (T + 3,). The last is for −1."""
    xp = namespace(kinds)
    flat, own = kinds.ravel(), np.arange(T + 2, dtype=np.int32)
    counts = segment_sum((flat >= 0).astype(np.int32), xp.maximum(flat, 0), T + 2)
    # Units with no past are not mixed with the others, however few they are.
    pooled = (counts < LEAST_UNITS) & (own != T)
    regressions = xp.where(pooled, counts[:T].argmax().astype(np.int32), own)
    return xp.concatenate([regressions, np.array([-1], np.int32)])


def _moments(series: Series, regressions: Any) -> tuple[Any, Any]:
    """Each unit's products of values and their past (N, 10, J), and its counts (N, J)."""
    xp = namespace(series.values)
    N, J = len(series.kinds), len(regressions) - 1
    which, past = regressions[series.kinds], with_past(series.values)
    products = past[_FIRST] * past[_SECOND]
    products = products.sum(3) if products.shape[3] > 1 else products[..., 0]
    if xp is np and (which == which[0]).all():
        spread = (which[0][:, None] == np.arange(J)).astype(float)
        return (products @ spread).swapaxes(0, 1), np.broadcast_to(spread.sum(0), (N, J))
    cells = (np.arange(N, dtype=np.int32)[:, None] * J + xp.maximum(which, 0)).ravel()
    seen = (which >= 0).astype(products.dtype)
    rows = xp.concatenate([products * seen[None], seen[None]]).reshape(11, -1).T
    sums = segment_sum(rows, cells, N * J).reshape(N, J, 11)
    return sums[..., :10].swapaxes(1, 2), sums[..., 10]


def _fitted(moments: Any, counts: Any, weights: Any, in_use: Any) -> tuple[Any, Any]:
    """For each of the tails, the form that gives a unit's whitened squares, and log variances."""
    xp, dtype = namespace(moments), moments.dtype
    N, _, J = moments.shape
    flat, lengths, tails = moments.reshape(N, -1), counts.sum(1)[None], TAILS.astype(dtype)[:, None]
    # Early periods have too short a past for three regressors, and a ridge passes over that.
    ridge = max(1e-9, 100 * float(np.finfo(dtype).eps))
    twice = np.where(_FIRST == _SECOND, 1, 2).astype(dtype)

    def advance(state: tuple) -> tuple[tuple, Any]:
        shares = state[0] * weights[None]
        sums = matmul(shares, flat).reshape(-1, 10, J).swapaxes(1, 2)
        gram = sums[..., _PLACES]
        size = gram[..., 0, 0].sum(1, keepdims=True) / in_use
        identity = np.eye(3, dtype=dtype)[None, None]
        system = gram[..., 1:, 1:] + ridge * size[..., None, None] * identity
        slopes = xp.linalg.solve(system, gram[..., 1:, :1])[..., 0]
        b = xp.concatenate([xp.ones_like(slopes[..., :1]), -slopes], 2)
        form = b[..., _FIRST] * b[..., _SECOND] * twice[None, None]
        # Dividing by the sum of the new weights has the same limit, and gets there much sooner.
        totals = matmul(shares, counts)
        variances = divide(xp.maximum((form * sums).sum(2), 10 * ridge * size), totals)
        least = xp.where(totals > 0, variances, np.inf).min(1, keepdims=True)
        variances = xp.where(totals > 0, variances, least)
        form = (form / variances[..., None]).swapaxes(1, 2).reshape(len(TAILS), -1)
        reweighted = (tails + lengths) / (tails + matmul(form, flat.T))
        change = xp.where(weights[None] > 0, xp.abs(reweighted / state[0] - 1), 0)
        return (reweighted, form, xp.log(variances)), change.max() < SETTLED

    start = tuple(xp.ones((len(TAILS), size), dtype) for size in (N, 10 * J, J))
    return unrolled(advance, start, REWEIGHTINGS, xp)[1:]


def deviance(
    resid: Any, mask: Any, differences: bool, weights: Any = None, factors: Any = None
) -> Any:
    """Minus twice the log likelihood of (N, T) residuals.

    Args:
        resid: The residuals, zero where unobserved.
        mask: Which of them are observed.
        differences: Whether to take first differences, as under unit effects.
        weights: Unit weights, shape (N,).
        factors: Series (N, T, R) that each unit's residuals were cleared of. A residual's
            past would reveal it exactly, so noise of its usual size is put back in their direction.
    """
    xp = namespace(resid)
    resid = resid.astype(float, copy=False) if xp is np else resid
    (N, T), dtype = mask.shape, resid.dtype
    weights = xp.ones(N, dtype) if weights is None else weights
    squares, lengths = einsum("nt,nt->n", resid, resid), mask.sum(1, dtype=dtype)
    variance = squares.sum() / lengths.sum()
    scale = xp.sqrt(xp.where(variance > 0, variance, 1))
    # A unit that is fitted exactly would be infinitely likely. It counts as a typical one instead.
    kept = (squares > EXACT * squares.mean()) & (lengths > int(differences))
    counted = xp.where(kept, weights, 0)
    exact = lengths.sum() * float(np.log(np.finfo(float).tiny))
    if xp is np and not kept.any():
        return exact

    def series(units: slice) -> Series:
        values = resid[units, :, None]
        if factors is not None:
            own = xp.where(mask[units, :, None], factors[units], 0)
            sizes = xp.sum(own**2, 1) * lengths[units, None]
            own = own * root(divide(squares[units, None], sizes))[:, None]
            values = xp.concatenate([values, own], 2)
        return series_of(values / scale, mask[units], differences)

    parts = [
        slice(k, None, -(-N * T // MOST_CELLS)) for k in range(min(-(-N * T // MOST_CELLS), N))
    ]
    first = series(parts[0])
    regressions = regressions_of(xp.where(kept[parts[0], None], first.kinds, -1), T)
    in_use = (regressions[:-1, None] == np.arange(T + 2, dtype=np.int32)[None]).any(0)
    moments, counts = _moments(first, regressions)
    form, log_variances = _fitted(moments, counts, counted[parts[0]], in_use.sum(dtype=dtype))

    # The Student density's constant for each number of periods. It would cancel in float32.
    tails, periods = TAILS[:, None], np.arange(T + 1)
    constants = scipy.special.gammaln(tails / 2) - scipy.special.gammaln((tails + periods) / 2)
    constants = xp.asarray(2 * constants + periods * np.log(np.pi * tails), dtype)
    tails = tails.astype(dtype)
    total = cells = xp.zeros((), dtype)
    for units in parts:
        if units is not parts[0]:
            moments, counts = _moments(series(units), regressions)
        n = counts.sum(1)
        distance = xp.maximum(matmul(form, moments.reshape(len(n), -1).T), 0)
        each = matmul(log_variances, counts.T) + (tails + n[None]) * xp.log1p(distance / tails)
        each = each + constants[:, n.astype(np.int32)] + 2 * n[None] * xp.log(scale)
        total = total + matmul(each, counted[units])
        cells = cells + xp.sum(n * counted[units])
    everyone = xp.sum(xp.maximum(lengths - int(differences), 0) * weights)
    return xp.where(kept.any(), divide(xp.min(total), cells) * everyone, exact)


def whitened_criterion(record: Record, differences: bool = False) -> Any:
    """The deviance with its penalty. With ``differences`` it leaves the units' levels aside."""
    data, size = record.data, record.size
    factors = None
    if record.factor_columns.any():
        factors = (
            namespace(data.y).nan_to_num(record.unit_series[..., record.factor_columns])
            * data.roots[..., None]
        )
    if record.unit_trends:
        own = Projection(record.weights, [CONSTANT, *record.unit_trends]).own[1:]
        factors = np.stack([trend * data.roots for trend in own], 2)
    if record.unit_effects:
        size = size._replace(own=size.own - size.N)
    elif differences:
        size = size._replace(shared=max(size.shared - record.G, 0))
    resid = record.fit.resid * data.roots
    misfit = deviance(resid, data.mask, differences or record.unit_effects, data.weights, factors)
    return misfit + whitened_penalty(size, record.sizes)
