"""Sandwich covariances of the slopes, taking the groups as known."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.arrays import namespace, segment_sum
from gpdm_jax.core.fit import Fit
from gpdm_jax.core.linalg import divide, einsum, invert_each, matmul
from gpdm_jax.core.moments import Common, common_of, shared_terms, tied_positions, ties
from gpdm_jax.core.panel import Cells, Panel, cells_of, membership
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.clusters import (
    CLUSTERED,
    check_cov_type,
    cluster_counts,
    cluster_products,
    multiway_products,
)
from gpdm_jax.inference.criteria import parameter_count
from gpdm_jax.inference.leverage import corrected

COV_TYPES = ("clustered", "robust", "unadjusted", "kernel", "cr2", "driscoll_kraay")
UNIT_COV_TYPES = ("unadjusted", "robust", "kernel")


class Covariance(NamedTuple):
    """The covariance of ``fit.beta.ravel()``.

    Attributes:
        blocks: Its diagonal blocks, shape (B, P, P). B is 1 unless the whole would be too large.
        dof: Degrees of freedom for t critical values, in the shape of ``fit.beta``. Zero marks a
            slope without an error: it was not estimated, or its group is too small.
    """

    blocks: Array
    dof: Array

    @property
    def std_errors(self) -> Array:
        """In the shape of ``fit.beta``; NaN where ``dof`` is zero."""
        variances = jnp.diagonal(self.blocks, axis1=1, axis2=2).reshape(self.dof.shape)
        return jnp.where(self.dof > 0, jnp.sqrt(jnp.maximum(variances, 0)), jnp.nan)


class _Design(NamedTuple):
    """The regression behind the errors, with rows times the roots of their weights.

    Attributes:
        x: Projected regressors, shape (N, T, P).
        resid: Shape (N, T).
        block: The one of B blocks of slopes that each unit informs, shape (N,).
        bread: The inverse of each block's X′X, shape (B, P, P).
        grams: Each unit's X′X, shape (N, P, P).
        ties: Which of the B·P free slopes each of ``fit.beta.ravel()`` is, shape (G·K,).
    """

    x: Array
    resid: Array
    block: Array
    bread: Array
    grams: Array
    ties: np.ndarray

    @property
    def placement(self) -> Array:
        """`block` as zeros and ones, shape (B, N)."""
        xp = namespace(self.x)
        return membership(self.block, len(self.bread), xp.ones(len(self.x), self.x.dtype))

    def placed(self, values: Array) -> Array:
        """The units' (N, ..., P) values, each in its own block's place: shape (N, ..., B·P)."""
        xp = namespace(self.x)
        own = xp.expand_dims(self.placement.T, tuple(range(1, values.ndim - 1)))
        return (own[..., None] * values[..., None, :]).reshape(
            *values.shape[:-1], len(self.bread) * values.shape[-1]
        )

    def influence(self) -> Array:
        """Each unit's influence on the free slopes, shape (N, B·P)."""
        scores = einsum("ntp,nt->np", self.x, self.resid)
        return self.placed(einsum("np,npq->nq", scores, self.bread[self.block]))


def _design(fit: Fit, cells: Cells, common: Common) -> _Design:
    xp = namespace(cells.z)
    (N, T, _), (G, K), x = cells.shape, fit.beta.shape, fit.regressors
    tied, block, B = ties(common, G, K), xp.zeros(N, xp.int32), 1
    if x.ndim == 3 and isinstance(common, tuple):
        x = x[:, :, None] * membership(fit.groups, G, xp.ones(N, x.dtype)).T[:, None, :, None]
    if x.ndim == 4:
        x = xp.where(fit.free[None, None], x, 0).reshape(N, T, G * K)
        x = x if common is False else einsum("ntq,pq->ntp", x, tied.astype(x.dtype))
    else:
        x = xp.where(fit.free[fit.groups][:, None], x, 0)
        block, B = (block, 1) if common else (fit.groups, G)
    grams = matmul(x.swapaxes(1, 2), x)
    squares = einsum("bn,npq->bpq", membership(block, B, cells.weights), grams)
    names = tied_positions(common, G, K)
    return _Design(x, cells.scaled(fit.resid), block, invert_each(squares), grams, names)


@partial(jax.jit, static_argnames="heterogeneous_beta")
def influence(
    fit: Fit, panel: Panel, *, heterogeneous_beta: bool | tuple[int, ...] = True
) -> Array:
    """Each unit's influence on the slopes, shape (N, G, K).

    It is their derivative with respect to the unit's weight, with the groups held fixed; so its
    negative approximates the change from leaving the unit out. For factor models it is the
    Gauss–Newton approximation of that derivative.
    """
    design = _design(fit, cells_of(panel), common_of(heterogeneous_beta, fit.beta.shape[1]))
    return design.influence()[:, design.ties].reshape(len(design.x), *fit.beta.shape)


@partial(jax.jit, static_argnames=("cov_type", "heterogeneous_beta"))
def covariance(
    fit: Fit,
    panel: Panel,
    cov_type: str = "clustered",
    *,
    heterogeneous_beta: bool | tuple[int, ...] = True,
    clusters: Array | None = None,
    bandwidth: Array | float | None = None,
    times: Array | None = None,
) -> Covariance:
    """The covariance of a fit's slopes.

    Args:
        fit: The fit.
        panel: The panel that it was fitted to.
        cov_type: "clustered"; "cr2", which corrects that for few or uneven clusters; "robust" to
            heteroskedasticity alone; "unadjusted"; "kernel", with Bartlett weights on the lags
            within each unit; or "driscoll_kraay", with those on the lags of the periods' totals.
        heterogeneous_beta: As in the fit; False for `mahalanobis`, whose slopes are common.
        clusters: Each unit's cluster, from 0 to N − 1. By default every unit is its own. Or for
            "clustered" each cell's, from 0 to NT − 1, in one or two ways: shape (N, T, 1 or 2).
        bandwidth: The last lag with any weight; ⌊4(T/100)^(2/9)⌋ by default.
        times: The periods' positions in time, shape (T,), if they are not evenly spaced.
    """
    return sandwich(fit, panel, cov_type, heterogeneous_beta, clusters, bandwidth, times)


def sandwich(
    fit: Fit,
    panel: Panel,
    cov_type: str,
    heterogeneous_beta: bool | tuple[int, ...],
    clusters: Array | None,
    bandwidth: Array | float | None,
    times: Array | None,
) -> Covariance:
    """`covariance`, which NumPy computes if the fit is in its arrays."""
    xp = namespace(fit.resid)
    check_cov_type(cov_type, COV_TYPES, clusters)
    cells, (G, K) = cells_of(panel, xp=xp), fit.beta.shape
    common, T = common_of(heterogeneous_beta, K), cells.shape[1]
    design, by_cell = _design(fit, cells, common), clusters is not None and clusters.ndim == 3
    if by_cell and cov_type != "clustered":
        raise InputError('Clusters that divide units go with cov_type="clustered".')
    factor, dof = _small_sample(fit, cells, cov_type, common, None if by_cell else clusters)

    if cov_type == "driscoll_kraay" or by_cell:
        scores = design.x * (design.resid * cells.weights[:, None])[..., None]
        moves = design.placed(einsum("ntp,npq->ntq", scores, design.bread[design.block]))
        if clusters is None:
            totals, C = moves.sum(0), xp.asarray(T, moves.dtype)
            kernel = bartlett(T, bandwidth, times, moves.dtype, xp)
            matrix = einsum("tp,ts,sq->pq", totals, kernel, totals)
        else:
            matrix, C = multiway_products(moves, clusters, cells.observed)
        once = cells._replace(weights=(cells.weights > 0).astype(C.dtype))
        spare = once.nobs - parameter_count(fit, 0 * once.weights, heterogeneous_beta)
        factor = xp.full_like(factor, divide(C, C - 1) * divide(once.nobs - 1, spare))
        dof = xp.where(dof > 0, C - 1, 0)
    elif cov_type == "cr2" and K:
        matrix, effective = _cr2(fit, cells, design, clusters)
        factor = xp.ones_like(factor)
        dof = xp.minimum(dof, xp.maximum(effective[design.ties].reshape(G, K), 1))
    elif cov_type in CLUSTERED:
        flat = design.influence()
        matrix = cluster_products(flat, flat, cells.weights, clusters)
    else:
        blocks = design.bread * fit.ssr / cells.nobs
        if cov_type != "unadjusted":
            scores = design.x * design.resid[..., None]
            lagged = scores
            if cov_type == "kernel":
                kernel = bartlett(T, bandwidth, times, scores.dtype, xp)
                lagged = einsum("ts,nsp->ntp", kernel, scores)
            shares = design.placement * cells.weights[None]
            meat = einsum("bn,npq->bpq", shares, einsum("ntp,ntq->npq", scores, lagged))
            blocks = einsum("bpq,bqr,brs->bps", design.bread, meat, design.bread)
        B, P, _ = blocks.shape
        identity = xp.eye(B, dtype=blocks.dtype)
        matrix = einsum("bpq,bc->bpcq", blocks, identity).reshape(B * P, B * P)

    root = xp.sqrt(factor).ravel()
    blocks = root[:, None] * matrix[design.ties][:, design.ties] * root[None]
    return Covariance(blocks[None], xp.where(fit.free, dof, 0))


def _cr2(fit: Fit, cells: Cells, design: _Design, clusters: Array | None) -> tuple[Array, Array]:
    """The free slopes' covariance by CR2, and their degrees of freedom."""
    xp = namespace(cells.z)
    N, (B, P, _), weights = cells.shape[0], design.bread.shape, cells.weights
    scores = einsum("ntp,nt->np", design.x, design.resid)
    grams = design.grams
    # A unit's leverage through its group's effects, in the mean over its periods.
    mass = cells.mass.sum(1) / xp.maximum(cells.observed.sum(1), 1)
    sizes = einsum("gn,n->g", membership(fit.groups, len(fit.beta), weights), cells.mass.sum(1))
    shared = xp.minimum(mass * divide(fit.group_parameters, sizes)[fit.groups], 1)
    if clusters is None:
        moves, dof = corrected(scores, grams, design.bread, shared, design.block, weights)
        moves = design.placed(moves)
        return cluster_products(moves, moves, weights, None), dof.ravel()

    def summed(values: Array) -> Array:
        weighted = einsum("n,n...->n...", weights, values)
        return segment_sum(weighted, clusters * B + design.block, N * B)

    ones = xp.ones_like(weights)
    shared = divide(summed(shared * weights), summed(ones))
    block = xp.tile(xp.arange(B, dtype=xp.int32), N)
    moves, dof = corrected(
        summed(scores), summed(grams), design.bread, shared, block, xp.tile(ones, B)
    )
    moves = moves.reshape(N, B * P)
    return einsum("ca,cb->ab", moves, moves), dof.ravel()


def bartlett(
    T: int, bandwidth: Array | float | None, times: Array | None, dtype: jnp.dtype, xp: Any = jnp
) -> Array:
    """The kernel's weight on each pair of periods, shape (T, T)."""
    lags = int(4 * (T / 100) ** (2 / 9)) if bandwidth is None else bandwidth
    position = xp.arange(T, dtype=dtype) if times is None else xp.asarray(times, dtype)
    return xp.maximum(1 - xp.abs(position[:, None] - position[None]) / (lags + 1), 0)


def _small_sample(
    fit: Fit, cells: Cells, cov_type: str, common: Common, clusters: Array | None
) -> tuple[Array, Array]:
    """Each slope's factor on its variance, and its degrees of freedom, both of shape (G, K).

    A group's slopes rest on its own units alone, so both are those of its own regression.
    """
    xp = namespace(cells.z)
    (G, K), T = fit.beta.shape, cells.shape[1]
    if clusters is not None:
        # Within given clusters a weight adds no independent observation, so each unit counts once.
        cells = cells._replace(weights=(cells.weights > 0).astype(cells.weights.dtype))
    is_shared = np.array(shared_terms(common, K), bool)[None]
    free = fit.free.astype(cells.weights.dtype)

    def of(members: Array, slopes: Array, shared: Array, pooled: bool) -> tuple[Array, Array]:
        n = xp.sum(members * cells.observed.sum(1)[None], 1)
        spare = n - slopes - shared - xp.sum(members * fit.unit_parameters[None], 1)
        if cov_type == "unadjusted":
            return divide(n.sum(), spare.sum())[None], spare.sum()[None]
        if cov_type not in CLUSTERED:
            return divide(n, spare), spare
        # A unit's own effects lie within its cluster, and so take nothing from its score.
        C = cluster_counts(members, clusters)
        factor, dof = divide(C, C - 1) * divide(n - 1, n - slopes - shared), C - 1
        if pooled:
            # Bonhomme and Manresa's factor, unless the clusters are coarser than units.
            coarse = False if clusters is None else cluster_counts(members, None) > C
            factor = xp.where(coarse, factor, divide(n, n - slopes - shared))
        else:
            # Two units around their own mean path have equal scores that sum to zero.
            dof = xp.where(members.sum(1) - xp.ceil(shared / T) > 1, dof, 0)
        return factor, xp.where(spare > 0, dof, 0)

    own = xp.where(is_shared, 0, free).sum(1)
    count = own.sum() + xp.where(is_shared, free, 0).max(0).sum()
    pooled = of(cells.weights[None], count[None], fit.group_parameters.sum()[None], True)
    apart = of(membership(fit.groups, G, cells.weights), own, fit.group_parameters, False)
    everywhere = is_shared | (cov_type == "unadjusted")
    factor, dof = (
        xp.broadcast_to(xp.where(everywhere, a[:, None], b[:, None]), (G, K))
        for a, b in zip(pooled, apart, strict=True)
    )
    return factor, xp.maximum(dof, 0)


@partial(jax.jit, static_argnames="cov_type")
def unit_covariance(
    fit: Fit,
    panel: Panel,
    cov_type: str = "unadjusted",
    *,
    bandwidth: Array | float | None = None,
    times: Array | None = None,
) -> Covariance:
    """The covariance of unit-by-unit slopes: one block a unit, each from its own regression.

    The arguments are as in `covariance`, but one unit cannot be clustered.
    """
    check_choice("cov_type", cov_type, UNIT_COV_TYPES)
    cells, x = cells_of(panel), fit.regressors
    resid = cells.scaled(fit.resid)
    bread = invert_each(einsum("ntp,ntq->npq", x, x))
    n = cells.observed.sum(1)
    dof = jnp.maximum(n - 1 - fit.free.sum(1).astype(n.dtype), 0)
    if cov_type == "unadjusted":
        blocks = bread * divide(jnp.sum(resid**2, 1), dof)[:, None, None]
    else:
        weights = bartlett(x.shape[1], 0 if cov_type == "robust" else bandwidth, times, x.dtype)
        moves = einsum("ntp,npq->ntq", x * resid[..., None], bread)
        blocks = einsum("ntp,ts,nsq->npq", moves, weights, moves) * divide(n, dof)[:, None, None]
    return Covariance(blocks, jnp.where(fit.free, dof[:, None], 0))
