"""Fixed-T errors for grouped fixed effects (Bonhomme and Manresa 2015, after Pollard 1982).

With few periods, units near the boundary between two groups change sides as the parameters move.
That flattens the objective, and so widens the errors.
"""

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.group_effects import centred
from gpdm_jax.core.linalg import divide, einsum, invert, negligible, norm
from gpdm_jax.core.panel import Cells, Panel, cells_of, membership
from gpdm_jax.core.transforms import pure
from gpdm_jax.estimators.bonhomme_manresa import BonhommeManresaFit
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.covariance import Covariance, covariance

PLAIN_ONLY = (
    "Fixed-T standard errors are derived for least squares with a path for each group, slopes that"
    " are all common or all by group, and no row weights or further effects."
    ' Use cov_type="bootstrap".'
)


@pure("heterogeneous_beta", "entity_effects")
def fixed_t_covariance(
    fit: BonhommeManresaFit,
    panel: Panel,
    *,
    heterogeneous_beta: bool = True,
    entity_effects: bool = False,
) -> Covariance:
    """The slopes' covariance, clustered by unit and allowing for misclassification.

    Where the corrected Hessian is not positive definite, no slope gets an error.
    """
    raw = cells_of(panel)
    plain = panel.row_weights is None and fit.levels is None and panel.instruments is None
    if not plain or isinstance(heterogeneous_beta, tuple):
        raise InputError(PLAIN_ONLY)
    cells = centred(raw, entity_effects)
    (N, T, K), G, weights = cells.shape, len(fit.beta), cells.weights
    x, common = cells.z[..., 1:], not heterogeneous_beta

    # Every unit's residuals under every group, shape (N, T, G).
    resid = raw.z[..., :1] - einsum("ntk,gk->ntg", raw.z[..., 1:], fit.beta) - fit.alpha.T[None]
    resid = raw.within(raw.masked(resid)) if entity_effects else raw.masked(resid)
    costs = jnp.sum(resid**2, 1)
    own = membership(fit.groups, G, jnp.ones(N, x.dtype)).T
    rivals = jnp.argmin(jnp.where(own > 0, jnp.inf, costs), 1)
    rival = membership(rivals, G, jnp.ones(N, x.dtype)).T

    def scores(side: Array) -> Array:
        """Each unit's scores for (β, α) as a member of the group that ``side`` marks."""
        e = einsum("ntg,ng->nt", resid, side)
        slopes = einsum("ntk,nt->nk", x, e)
        slopes = slopes if common else (side[..., None] * slopes[:, None]).reshape(N, G * K)
        return jnp.concatenate([slopes, (side[..., None] * e[:, None]).reshape(N, G * T)], 1)

    apart = norm(einsum("ntg,ng->nt", resid, own - rival), 1)
    distance = divide(jnp.sum(costs * (rival - own), 1), 2 * apart)
    width = _bandwidth(fit, resid, cells)
    density = jax.scipy.stats.norm.pdf(distance / width) / width
    jump = scores(own) - scores(rival)
    hessian = _hessian(cells, own * weights[:, None], common, entity_effects)
    if G > 1:
        hessian -= einsum("na,nb->ab", jump * (weights * divide(density, apart))[:, None], jump)

    P = K if common else G * K
    moves = einsum("na,ap->np", scores(own), invert(hessian)[:, :P])
    matrix = einsum("np,nq->pq", moves * weights[:, None], moves)
    size = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    lowest = jnp.linalg.eigvalsh(divide(hessian, jnp.outer(size, size)))[0]
    dof = covariance(fit, panel, heterogeneous_beta=heterogeneous_beta).dof
    dof = jnp.where(lowest > -(negligible(x.dtype) ** 0.5), dof, 0)
    return Covariance((jnp.tile(matrix, (G, G)) if common else matrix)[None], dof)


def _hessian(cells: Cells, members: Array, common: bool, entity_effects: bool) -> Array:
    """Half the least-squares Hessian in (β, α), with the groups held fixed."""
    (_, T, K), G = cells.shape, members.shape[1]
    x, seen = cells.z[..., 1:], cells.observed
    by_group = jnp.eye(G, dtype=x.dtype)
    slope_block = jnp.ones((G, 1), x.dtype) if common else by_group
    xx = einsum("ng,nkl->gkl", members, einsum("ntk,ntl->nkl", x, x))
    xx = einsum("gkl,gb,gc->bkcl", xx, slope_block, slope_block)
    xa = einsum("gtk,gb->bkgt", einsum("ng,ntk->gtk", members, x), slope_block)
    aa = einsum("ng,nt->gt", members, seen)[..., None] * jnp.eye(T, dtype=x.dtype)[None]
    if entity_effects:
        aa -= einsum("ng,nt,ns->gts", members * divide(1, seen.sum(1))[:, None], seen, seen)
    P = slope_block.shape[1] * K
    xa, aa = xa.reshape(P, G * T), einsum("gts,gh->gths", aa, by_group).reshape(G * T, G * T)
    return jnp.block([[xx.reshape(P, P), xa], [xa.T, aa]])


def _bandwidth(fit: BonhommeManresaFit, resid: Array, cells: Cells) -> Array:
    """The authors' rule: 1.06·N^(−1/5) times the lesser of two measures of the spread of y − x′β.

    One is its least standard deviation along the direction between two groups, and the other
    Hazen's interquartile range of all its values over 1.34.
    """
    weights = cells.weights
    N, G = weights.sum(), resid.shape[2]
    shares = weights / N
    latent = fit.resid + fit.alpha[fit.groups]

    def spread(pair: Array) -> Array:
        direction = resid[..., pair // G] - resid[..., pair % G]
        along = divide(jnp.sum(latent * direction, 1), norm(direction, 1))
        variance = divide(jnp.sum(weights * (along - jnp.sum(shares * along)) ** 2), N - 1)
        return jnp.where(variance > 0, jnp.sqrt(variance), jnp.inf)

    mass = (cells.observed * weights[:, None]).ravel()
    order = jnp.argsort(jnp.where(mass > 0, latent.ravel(), jnp.inf))
    places = (jnp.cumsum(mass[order]) - mass[order] / 2) / mass.sum()
    low, high = jnp.interp(jnp.array([0.25, 0.75], mass.dtype), places, latent.ravel()[order])
    quartiles = jnp.where(high > low, (high - low) / 1.34, jnp.inf)
    return 1.06 * N**-0.2 * jnp.minimum(jax.lax.map(spread, jnp.arange(G * G)).min(), quartiles)
