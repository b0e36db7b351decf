"""Whether the instruments are strong, and whether they agree. Both take the groups as known."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from gpdm_jax.core.instrumenting import in_levels
from gpdm_jax.core.moments import ties
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.core.projection import CONSTANT, Dummies, Projection, absorbed_dummies
from gpdm_jax.core.specification import instrumented_design, specification_of
from gpdm_jax.core.within import within_of
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.hypotheses import verdict
from gpdm_jax.inference.leverage import orthonormal
from gpdm_jax.inference.record import Record


class OveridentificationTest(NamedTuple):
    """Hansen's J, which is χ² with ``df`` degrees of freedom if all instruments are valid."""

    statistic: float
    df: int
    p_value: float

    def __repr__(self) -> str:
        statistic = f"J({self.df}) = {self.statistic:.2f}"
        return verdict("the instruments agree with each other", statistic, self.p_value)


def net_columns(
    panel: Panel, absorbed: Any, groups: Any, times: Any, G: int, form: tuple, differenced: bool
) -> Any:
    """The groups' regressors (N, T, G·K) and instruments (N, T, G·Q), net of the effects.

    This is a pure function. ``form`` holds the arguments of `specification_of`.
    """
    cells = cells_of(panel, absorbed)
    assert panel.instruments is not None
    used = within_of(cells, panel, None, times).differenced if differenced else None
    used = used or in_levels(cells, panel.instruments)
    return instrumented_design(cells, groups, G, specification_of(cells, *form), used)


def _weighted(record: Record, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`net_columns` with one column for each free slope, times the roots of the units' weights."""
    roots = np.sqrt(record.unit_weights)[:, None, None]
    return x @ ties(record.common, *record.fit.beta.shape).T * roots, z * roots


def _rest(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return values - basis @ np.einsum("ntr,ntc->rc", basis, values)


def first_stage(record: Record, x: np.ndarray, z: np.ndarray) -> list[tuple]:
    """For each instrumented slope: its group or −1, its regressor, and the clustered F statistic
    of the excluded instruments with its degrees of freedom and p-value. From `net_columns`."""
    x, z = _weighted(record, x, z)
    data, fit, clusters = record.data, record.fit, record.clusters
    G, K = fit.beta.shape
    seen = data.instruments.any(2)
    same = np.isclose(data.instruments[seen][:, :, None], data.x[seen][:, None], atol=0).all(0)
    excluded = np.tile(~same.any(1), G)
    owner = np.repeat(np.arange(G), len(same))
    rows = []
    for p, position in enumerate(ties(record.common, G, K).argmax(1)):
        g, k = divmod(position, K)
        if same[:, k].any() or not fit.identified[g, k]:
            continue
        tested = excluded & ((owner == g) | record.shared[k])
        others = orthonormal(z[..., ~tested])
        own = orthonormal(_rest(z[..., tested], others))
        target = _rest(x[..., p : p + 1], others)
        coefficients = np.einsum("ntr,ntc->r", own, target)
        covariance = clusters.covariance(own * _rest(target, own))[0]
        inside = data.mask & ((fit.groups == g) | record.shared[k])[:, None]
        C = clusters.count(inside[..., None] * 1.0)[0]
        q, F = len(coefficients), np.nan
        if C > q > 0:
            F = coefficients @ np.linalg.pinv(covariance) @ coefficients * (C - 1) / (C * q)
        rows.append((-1 if record.shared[k] else g, k, F, q, scipy.special.fdtrc(q, C - 1, F)))
    return rows


def overidentification(record: Record, x: np.ndarray, z: np.ndarray) -> OveridentificationTest:
    """Hansen's test from `net_columns`, with the moments' covariance clustered."""
    x, z = map(orthonormal, _weighted(record, x, z))
    # The moments that no change in the slopes can move.
    spare = scipy.linalg.null_space(np.einsum("ntp,ntq->pq", x, z), 1e-9)
    df = spare.shape[1]
    if not df:
        raise InputError("There are no more instruments than slopes, so there is nothing to test.")
    scores = z @ spare * (record.fit.resid * np.sqrt(record.weights, dtype=float))[..., None]
    covariance = record.clusters.covariance(scores)[0]
    if np.linalg.matrix_rank(covariance) < df or record.cluster_counts(pooled=True)[0] <= df:
        raise InputError(f"A group has too few clusters to test {df} restrictions in all.")
    moments = scores.sum((0, 1))
    statistic = float(moments @ np.linalg.solve(covariance, moments))
    return OveridentificationTest(statistic, df, float(scipy.special.chdtrc(df, statistic)))


def fitted_regressors(record: Record, z: np.ndarray, t: np.ndarray, absorbed: Any) -> np.ndarray:
    """The pooled first stage's fitted values (n, S, K), up to any unit effects.

    They are for instruments z (n, S, Q) in the periods t (S,), in the `Absorbed` cells.
    """
    data = record.data

    def dummies(periods: np.ndarray, cells: Any) -> list[Dummies]:
        by_period = Dummies(periods[None] if record.time_effects else 0 * periods[None])
        return [by_period, *absorbed_dummies(cells)]

    own = [CONSTANT] if record.unit_effects else []
    effects = Projection(record.weights, own, dummies(np.arange(data.shape[1]), data))
    roots = np.sqrt(record.weights, dtype=float)
    net = effects.residuals(np.moveaxis(data.instruments, 2, 0)) * roots
    net = net.reshape(len(net), -1).T
    sizes = np.linalg.norm(net, axis=0)
    targets = np.moveaxis(effects.residuals(np.moveaxis(data.x, 2, 0)) * roots, 0, 2)
    solution = np.linalg.lstsq(net / sizes, targets.reshape(len(net), -1), rcond=1e-7)[0]
    slopes = solution / sizes[:, None]
    shared = effects.coefficients(np.moveaxis(data.x - data.instruments @ slopes, 2, 0))
    return z @ slopes + np.moveaxis(effects.spread(shared, dummies(t, absorbed)), 0, 2)
