"""Sandwich covariances of the slopes, taking the groups as known."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.arrays import namespace, segment_sum
from gpdm_jax.core.fit import Fit
from gpdm_jax.core.linalg import divide, einsum, invert_each, matmul, root
from gpdm_jax.core.moments import Common, common_of, shared_terms, tied_positions, ties
from gpdm_jax.core.panel import Cells, Panel, cells_of, membership
from gpdm_jax.core.transforms import pure
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.clusters import CLUSTERED, Clusters, bartlett, check_cov_type
from gpdm_jax.inference.criteria import parameter_count, slope_count
from gpdm_jax.inference.leverage import moment_cr2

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
        return jnp.where(self.dof > 0, root(variances), jnp.nan)


class Design(NamedTuple):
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

    def influence(self, by_cell: bool = False) -> Array:
        """Each unit's influence on the free slopes (N, B·P), or each cell's (N, T, B·P)."""
        if by_cell:
            return self.placed(matmul(self.x * self.resid[..., None], self.bread[self.block]))
        scores = einsum("ntp,nt->np", self.x, self.resid)
        return self.placed(einsum("np,npq->nq", scores, self.bread[self.block]))


def design_of(fit: Fit, cells: Cells, common: Common) -> Design:
    """The fit's regression, with one column for a slope that the groups share."""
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
    return Design(x, cells.scaled(fit.resid), block, invert_each(squares), grams, names)


@pure("heterogeneous_beta")
def influence(
    fit: Fit, panel: Panel, *, heterogeneous_beta: bool | tuple[int, ...] = True
) -> Array:
    """Each unit's influence on the slopes, shape (N, G, K).

    It is their derivative with respect to the unit's weight, with the groups held fixed; so its
    negative approximates the change from leaving the unit out. For factor models it is the
    Gauss–Newton approximation of that derivative. A soft fit's probabilities move too.
    """
    own = fit.influence(panel)
    if own is not None:
        return own
    design = design_of(fit, cells_of(panel), common_of(heterogeneous_beta, fit.beta.shape[1]))
    return design.influence()[:, design.ties].reshape(len(design.x), *fit.beta.shape)


@pure("cov_type", "heterogeneous_beta")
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

    A fit does not say which effects it has. So, unlike the classes, this function takes CR2's
    leverage through them as equal in a cluster's cells, and charges for all that units share.
    """
    return sandwich(fit, panel, cov_type, heterogeneous_beta, clusters, bandwidth, times)[0]


def sandwich(
    fit: Fit,
    panel: Panel,
    cov_type: str,
    heterogeneous_beta: bool | tuple[int, ...],
    clusters: Array | None,
    bandwidth: Array | float | None,
    times: Array | None,
    charged: Array | None = None,
) -> tuple[Covariance, Array]:
    """`covariance`, which NumPy computes if the fit is in its arrays; and whether two-way clusters
    needed their fallback. ``charged`` (G,) replaces the fit's count of effects under clusters."""
    xp = namespace(fit.resid)
    check_cov_type(cov_type, COV_TYPES, clusters)
    cells = cells_of(panel, xp=xp)
    G, K = fit.beta.shape
    common = common_of(heterogeneous_beta, K)
    own_influence = fit.influence(panel)
    if own_influence is not None and not fit.regressors.size:
        return _from_influence(fit, cells, own_influence, cov_type, clusters), xp.zeros((), bool)
    design = design_of(fit, cells, common)
    kernel = bartlett(cells.shape[1], bandwidth, times, cells.z.dtype, xp)
    summed = Clusters(clusters, kernel if cov_type == "driscoll_kraay" else None, cells.weights)
    by_units = clusters if summed.whole_units else None
    factor, dof = _small_sample(fit, cells, cov_type, common, by_units, charged)
    fell_back = xp.zeros((), bool)

    if not summed.whole_units:
        matrix, fell_back = summed.covariance(design.influence(by_cell=True))
        C = summed.count(cells.observed[..., None])[0]
        present = (cells.weights > 0).astype(C.dtype)
        n = cells._replace(weights=present).nobs
        p = parameter_count(fit, present * _divided(summed, cells), heterogeneous_beta)
        if charged is not None:
            p = slope_count(fit, heterogeneous_beta).astype(n.dtype) + charged.sum()
        factor = xp.full_like(factor, divide(C, C - 1) * divide(n - 1, n - p))
        dof = xp.where((dof > 0) & (n > p), C - 1, 0)
    elif cov_type == "cr2" and K:
        matrix, effective = _cr2(fit, cells, design, clusters)
        factor = xp.ones_like(factor)
        dof = xp.minimum(dof, xp.maximum(effective[design.ties].reshape(G, K), 1))
    elif cov_type in CLUSTERED:
        matrix = summed.covariance(design.influence())[0]
    else:
        blocks = design.bread * fit.ssr / cells.nobs
        if cov_type != "unadjusted":
            scores = design.x * design.resid[..., None]
            lagged = einsum("ts,nsp->ntp", kernel, scores) if cov_type == "kernel" else scores
            shares = design.placement * cells.weights[None]
            meat = einsum("bn,npq->bpq", shares, einsum("ntp,ntq->npq", scores, lagged))
            blocks = einsum("bpq,bqr,brs->bps", design.bread, meat, design.bread)
        B, P, _ = blocks.shape
        identity = xp.eye(B, dtype=blocks.dtype)
        matrix = einsum("bpq,bc->bpcq", blocks, identity).reshape(B * P, B * P)

    scale = root(factor).ravel()
    matrix = matrix[design.ties][:, design.ties]
    if own_influence is not None:
        # A soft fit's probabilities move with the slopes, which widens errors of every type.
        by_unit = Clusters(by_units, weights=cells.weights)
        moving = by_unit.covariance(own_influence.reshape(len(own_influence), -1))[0]
        fixed = by_unit.variances(design.influence())[design.ties]
        if cov_type == "clustered" and summed.whole_units:
            matrix = moving
        else:
            scale = scale * root(divide(xp.diag(moving), fixed))
    blocks = scale[:, None] * matrix * scale[None]
    return Covariance(blocks[None], xp.where(fit.free, dof, 0)), fell_back


def _from_influence(
    fit: Fit, cells: Cells, moves: Array, cov_type: str, clusters: Array | None
) -> Covariance:
    """Clustered errors of a fit that has no regression, from its units' (N, G, P) influence."""
    summed = Clusters(clusters, weights=cells.weights)
    if cov_type != "clustered" or not summed.whole_units:
        raise InputError('A loss of your own has cov_type="clustered", by units or sets of them.')
    factor, dof = _small_sample(fit, cells, cov_type, False, clusters, None)
    if fit.structure is None or fit.structure.objective == "mixture":
        # Every cluster has a part in a mean over units, and in each group of a mixture.
        count = summed.count((cells.weights[:, None] > 0).astype(factor.dtype))[0]
        factor = jnp.full_like(factor, divide(count, count - 1))
    matrix = summed.covariance((moves * root(factor)[None]).reshape(len(moves), -1))[0]
    return Covariance(matrix[None], jnp.where(fit.free, dof, 0))


def _divided(clusters: Clusters, cells: Cells) -> Array:
    """One if every way of the clusters divides some unit, and else zero."""
    xp = namespace(cells.z)
    seen = cells.observed > 0
    divided = xp.ones((), bool)
    for codes in clusters.ways:
        divided &= (seen & (codes != xp.where(seen, codes, -1).max(1, keepdims=True))).any()
    return divided.astype(cells.z.dtype)


def _cr2(fit: Fit, cells: Cells, design: Design, clusters: Array | None) -> tuple[Array, Array]:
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
        moves, dof = moment_cr2(scores, grams, design.bread, shared, design.block, weights)
        moves = design.placed(moves)
        return Clusters(weights=weights).covariance(moves)[0], dof.ravel()

    def summed(values: Array) -> Array:
        weighted = einsum("n,n...->n...", weights, values)
        return segment_sum(weighted, clusters * B + design.block, N * B)

    ones = xp.ones_like(weights)
    shared = divide(summed(shared * weights), summed(ones))
    block = xp.tile(xp.arange(B, dtype=xp.int32), N)
    moves, dof = moment_cr2(
        summed(scores), summed(grams), design.bread, shared, block, xp.tile(ones, B)
    )
    moves = moves.reshape(N, B * P)
    return einsum("ca,cb->ab", moves, moves), dof.ravel()


def has_clustered_errors(fit: Fit, cells: Cells, common: Common, clusters: Array | None) -> Array:
    """Which slopes (G, K) rest on enough clusters of whole units for a standard error."""
    return fit.free & (_small_sample(fit, cells, "clustered", common, clusters, None)[1] > 0)


def _small_sample(
    fit: Fit,
    cells: Cells,
    cov_type: str,
    common: Common,
    clusters: Array | None,
    charged: Array | None,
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

    charged = fit.group_parameters if charged is None else charged

    def counted(members: Array, codes: Array | None) -> Array:
        return Clusters(codes, weights=cells.weights).count(members.T)

    def of(members: Array, slopes: Array, pooled: bool) -> tuple[Array, Array]:
        shared = fit.group_parameters.sum()[None] if pooled else fit.group_parameters
        p = slopes + (charged.sum()[None] if pooled else charged)
        n = xp.sum(members * cells.observed.sum(1)[None], 1)
        spare = n - slopes - shared - xp.sum(members * fit.unit_parameters[None], 1)
        if cov_type == "unadjusted":
            return divide(n.sum(), spare.sum())[None], spare.sum()[None]
        if cov_type not in CLUSTERED:
            return divide(n, spare), spare
        # A unit's own effects lie within its cluster, and so take nothing from its score.
        C = counted(members, clusters)
        factor, dof = divide(C, C - 1) * divide(n - 1, n - p), C - 1
        if pooled:
            # Bonhomme and Manresa's factor, unless the clusters are coarser than units.
            coarse = False if clusters is None else counted(members, None) > C
            factor = xp.where(coarse, factor, divide(n, n - p))
        else:
            # Two units around their own mean path have equal scores that sum to zero.
            dof = xp.where(members.sum(1) - xp.ceil(shared / T) > 1, dof, 0)
        return factor, xp.where(spare > 0, dof, 0)

    own = xp.where(is_shared, 0, free).sum(1)
    count = own.sum() + xp.where(is_shared, free, 0).max(0).sum()
    pooled = of(cells.weights[None], count[None], pooled=True)
    apart = of(membership(fit.groups, G, cells.weights), own, pooled=False)
    everywhere = is_shared | (cov_type == "unadjusted")
    factor, dof = (
        xp.broadcast_to(xp.where(everywhere, a[:, None], b[:, None]), (G, K))
        for a, b in zip(pooled, apart, strict=True)
    )
    return factor, xp.maximum(dof, 0)


@pure("cov_type")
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
        lags = 0 if cov_type == "robust" else bandwidth
        weights = bartlett(x.shape[1], lags, times, x.dtype, jnp)
        moves = einsum("ntp,npq->ntq", x * resid[..., None], bread)
        blocks = einsum("ntp,ts,nsq->npq", moves, weights, moves) * divide(n, dof)[:, None, None]
    return Covariance(blocks, jnp.where(fit.free, dof[:, None], 0))
