"""Covariances of quantile slopes, jointly over the quantiles, taking the groups as known."""

from statistics import NormalDist

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.panel import Cells, Panel, cells_of, membership
from gpdm_jax.core.transforms import pure
from gpdm_jax.estimators.quantile.design import Layout
from gpdm_jax.estimators.quantile.grouped_quantile import GroupedQuantileFit
from gpdm_jax.estimators.quantile.solver import orthonormal_design
from gpdm_jax.inference.clusters import Clusters, bartlett, check_cov_type
from gpdm_jax.inference.covariance import Covariance

QUANTILE_COV_TYPES = ("clustered", "robust", "iid", "unadjusted", "driscoll_kraay")
# Hall and Sheather's rule is tuned to an interval's level; 95% is the usual choice.
CRITICAL_VALUE = NormalDist().inv_cdf(0.975)
NORMAL_IQR = 2 * NormalDist().inv_cdf(0.75)


@pure("cov_type")
def quantile_covariance(
    fit: GroupedQuantileFit,
    panel: Panel,
    cov_type: str = "clustered",
    *,
    clusters: Array | None = None,
    bandwidth: Array | float | None = None,
    lags: Array | float | None = None,
    times: Array | None = None,
) -> Covariance:
    """The covariance of ``fit.beta.ravel()``, with the effects concentrated out.

    Args:
        fit: The fit.
        panel: The panel that it was fitted to.
        cov_type: "clustered", Powell's kernel sandwich with scores summed by cluster; "robust",
            the same for independent cells; "driscoll_kraay", for scores summed by period; or "iid"
            (also "unadjusted"), one density for all.
        clusters: As in `covariance`.
        bandwidth: The density is measured between the quantiles τ ± bandwidth. By default it
            follows Hall and Sheather (1988).
        lags: The last lag with any weight in Driscoll–Kraay errors.
        times: The periods' positions in time, as in `covariance`.
    """
    return quantile_sandwich(fit, panel, cov_type, clusters, bandwidth, lags, times)[0]


def quantile_sandwich(
    fit: GroupedQuantileFit,
    panel: Panel,
    cov_type: str,
    clusters: Array | None,
    bandwidth: Array | float | None,
    lags: Array | float | None,
    times: Array | None,
) -> tuple[Covariance, Array]:
    """`quantile_covariance`, and whether two-way clusters needed their fallback."""
    check_cov_type(cov_type, QUANTILE_COV_TYPES, clusters)
    cells, tau, iid = cells_of(panel), fit.quantiles, cov_type in ("iid", "unadjusted")
    (G, Q, K), (N, T, _) = fit.beta.shape, cells.shape
    layout = Layout(G, len(fit.alpha), K, T, fit.time_effects is not None)
    (_, regressors, shares), dummies = layout.regression(cells, fit.groups, fit.intercept_groups)
    reach = _hall_sheather(tau, cells.nobs) if bandwidth is None else bandwidth
    reach = jnp.minimum(reach, 0.99 * jnp.minimum(tau, 1 - tau))

    def response(resid: Array, exact: Array, tau: Array, reach: Array) -> tuple[Array, Array]:
        """How the slopes move with each cell's score, (G·K, T, N), and which are determined."""
        # The fit puts its exact cells at zero, so they say nothing of the density there.
        free = jnp.where(exact.T, 0, shares)
        free = divide(free, free.sum())
        if iid:
            weights = shares * _common_density(resid.T, free, reach)
        else:
            weights = shares * _kernel_density(resid.T, free, tau, reach)
        design = orthonormal_design(regressors, dummies, divide(weights, weights.sum()))
        moves = einsum("mk,mtn->ktn", design.mixing[:, layout.written :], design.columns)
        moves = divide(moves * cells.observed.T[None], cells.nobs * weights.sum())
        return moves, design.identified[layout.written :]

    moves, measured = jax.lax.map(
        lambda at: response(*at), (fit.quantile_resid, fit.exact, tau, reach)
    )
    if not iid:
        moves *= fit.scores.swapaxes(1, 2)[:, None]
    moves = moves.reshape(Q, G, K, T, N).swapaxes(0, 1).reshape(G * Q * K, T, N)
    kernel = bartlett(T, lags, times, moves.dtype, jnp) if cov_type == "driscoll_kraay" else None
    summed = Clusters(clusters, kernel, cells.weights)
    if cov_type in ("clustered", "driscoll_kraay"):
        matrix, fell_back = summed.covariance(moves.T)
    else:
        matrix = einsum("atn,btn->ab", moves * cells.weights[None, None], moves)
        fell_back = jnp.zeros((), bool)
    if iid:
        each = jnp.broadcast_to(tau[None, :, None], (G, Q, K)).reshape(-1, 1)
        matrix *= jnp.minimum(each, each.T) - each * each.T

    factor, dof = _small_sample(fit, cells, cov_type, summed)
    root = jnp.repeat(jnp.sqrt(factor), Q * K)
    known = fit.identified & measured.reshape(Q, G, K).swapaxes(0, 1)
    dof = jnp.where(known, dof[:, None, None], 0)
    return Covariance((root[:, None] * matrix * root[None])[None], dof), fell_back


def _hall_sheather(tau: Array, nobs: Array) -> Array:
    z = jax.scipy.special.ndtri(tau)
    shape = 1.5 * jnp.exp(-(z**2)) / (2 * jnp.pi * (2 * z**2 + 1))
    return jnp.cbrt(CRITICAL_VALUE**2 * shape / nobs)


def _spread(resid: Array, shares: Array, low: Array | float, high: Array | float) -> Array:
    """The distance between two weighted quantiles of the residuals."""
    values, weights = jax.lax.sort((resid.ravel(), shares.ravel()), num_keys=1)
    below = jnp.cumsum(weights)
    levels = jnp.stack([low, high]).astype(below.dtype)[:, None] * below[-1]
    ends = values[jnp.argmax((below[None] >= levels) & (weights[None] > 0), 1)]
    return ends[1] - ends[0]


def _common_density(resid: Array, shares: Array, reach: Array) -> Array:
    """One density at zero for all cells, by Siddiqui's difference quotient."""
    centre = jnp.sum(jnp.where(resid < 0, shares, 0))
    low, high = jnp.maximum(centre - reach, 0), jnp.minimum(centre + reach, 1)
    return divide(high - low, _spread(resid, shares, low, high))


def _kernel_density(resid: Array, shares: Array, tau: Array, reach: Array) -> Array:
    """Each cell's normal kernel at zero. Cells without a share take the others' mean."""
    deviation = jnp.sqrt(jnp.sum(shares * (resid - jnp.sum(shares * resid)) ** 2))
    robust = _spread(resid, shares, 0.25, 0.75) / NORMAL_IQR
    scale = jnp.where(robust > 0, jnp.minimum(deviation, robust), deviation)
    width = scale * (jax.scipy.special.ndtri(tau + reach) - jax.scipy.special.ndtri(tau - reach))
    density = divide(jnp.exp(-(divide(resid, width) ** 2) / 2), width * jnp.sqrt(2 * jnp.pi))
    return jnp.where(shares > 0, density, jnp.sum(shares * density))


def _small_sample(
    fit: GroupedQuantileFit, cells: Cells, cov_type: str, clusters: Clusters
) -> tuple[Array, Array]:
    """Each slope group's factor on its variances, and its degrees of freedom."""
    G, n = len(fit.beta), cells.nobs
    parameters = fit.identified[:, 0].sum() + (fit.counts > 0).sum()
    if fit.time_effects is not None:
        parameters += (fit.period_counts > 0).sum() - 1
    spare = jnp.maximum(n - parameters.astype(n.dtype), 0)
    if cov_type not in ("clustered", "driscoll_kraay"):
        # Under i.i.d. errors the scores' variance is known, so nothing is lost in estimating it.
        factor = divide(n, spare) if cov_type == "robust" else jnp.ones_like(n)
        return jnp.broadcast_to(factor, (G,)), jnp.broadcast_to(spare, (G,))
    members = membership(fit.groups, G, cells.weights).T
    inside = members if clusters.whole_units else cells.observed[..., None]
    C = jnp.broadcast_to(clusters.count(inside), (G,))
    return divide(C, C - 1) * divide(n - 1, spare), jnp.where(spare > 0, jnp.maximum(C - 1, 0), 0)
