"""Standard errors of group time effects and unit effects, slope uncertainty included."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.fit import Fit
from gpdm_jax.core.group_effects import project_effects, time_effects
from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.panel import Panel, cells_of, membership
from gpdm_jax.inference.clusters import cluster_counts, cluster_products
from gpdm_jax.inference.covariance import Covariance, influence
from gpdm_jax.inference.criteria import parameter_count


def _own_blocks(cov: Covariance) -> Array:
    """The covariance of each group's own slopes, shape (G, K, K)."""
    G, K = cov.dof.shape
    if len(cov.blocks) == G:
        return cov.blocks
    return einsum("gkgl->gkl", cov.blocks.reshape(G, K, G, K))


@partial(jax.jit, static_argnames=("cov_type", "heterogeneous_beta", "entity_effects"))
def time_effect_errors(
    fit: Fit,
    panel: Panel,
    cov: Covariance,
    cov_type: str = "clustered",
    *,
    heterogeneous_beta: bool | tuple[int, ...] = True,
    entity_effects: bool = False,
    clusters: Array | None = None,
) -> Array:
    """Standard errors of α_gt, shape (G, T); NaN where a group has one cluster in a period.

    α̂ is the group's mean of y less that of x times β̂, so its variance has a part from the mean
    error, a part from the slopes, and their covariance.
    """
    cells, G = cells_of(panel), len(fit.beta)
    T = cells.shape[1]
    sigma2 = divide(fit.ssr, cells.nobs - parameter_count(fit, cells.weights, heterogeneous_beta))
    members = membership(fit.groups, G, cells.weights)
    counts = einsum("gn,nt->tg", members, cells.mass)
    means = project_effects(cells, fit.groups, G, entity_effects).effects[..., 1:]
    from_slopes = einsum("gtk,gkl,gtl->gt", means, _own_blocks(cov), means)
    # The response of each effect to one unit of outcome in each period, shape (T, T, G).
    impulse = jnp.eye(T, dtype=counts.dtype)[..., None] * (counts > 0)[None]
    if entity_effects:
        impulse -= divide(counts, counts.sum(0)[None])[None] * (counts > 0)[:, None]
    response = time_effects(impulse, counts, members, cells, entity_effects)
    slopes = influence(fit, panel, heterogeneous_beta=heterogeneous_beta)

    def one_group(g: Array) -> Array:
        inside = (fit.groups == g)[:, None] * cells.mass
        C = cluster_counts((inside.T > 0) * cells.weights[None], clusters)
        if cov_type == "unadjusted":
            # The response R solves the normal equations A, so its variance is σ² R′AR.
            normal = jnp.diag(counts[:, g])
            if entity_effects:
                shares = cells.weights * divide(1, inside.sum(1))
                normal -= einsum("nt,ns->ts", inside * shares[:, None], inside)
            squares = einsum("sr,st,tr->r", response[..., g], normal, response[..., g])
            return jnp.where(C > 0, squares * sigma2, jnp.nan)
        own = einsum("ns,st->nt", inside * fit.resid, response[..., g])
        variance = jnp.diag(cluster_products(own, own, cells.weights, clusters)) * divide(C, C - 1)
        shared = cluster_products(own, slopes[:, g], cells.weights, clusters)
        return jnp.where(C > 1, variance - 2 * jnp.sum(shared * means[g], 1), jnp.nan)

    variance = jax.lax.map(one_group, jnp.arange(G, dtype=jnp.int32)) + from_slopes
    known = ((cov.dof > 0) | ~fit.free).all(1)[:, None]
    return jnp.where(known, jnp.sqrt(jnp.maximum(variance, 0)), jnp.nan)


@jax.jit
def unit_effect_errors(fit: Fit, panel: Panel, cov: Covariance) -> Array:
    """Standard errors of ηᵢ, shape (N,), from the unit's own residual variance and the slopes'.

    They take a unit's errors as serially uncorrelated: one unit cannot be clustered.
    """
    cells = cells_of(panel)
    n = cells.observed.sum(1)
    means = cells.unit_means(cells.z)[:, 1:]
    from_slopes = einsum("nk,nkl,nl->n", means, _own_blocks(cov)[fit.groups], means)
    # A unit that is a group of its own has fitted the slopes to its residuals too.
    alone = len(fit.beta) == len(n)
    dof = n - 1 - (fit.free.sum(1).astype(n.dtype) if alone else 0)
    variance = (
        divide(jnp.sum(cells.scaled(fit.resid) ** 2, 1), cells.mass.sum(1) * dof) + from_slopes
    )
    known = (dof > 0) & ((cov.dof > 0) | ~fit.free).all(1)[fit.groups]
    return jnp.where(known, jnp.sqrt(variance), jnp.nan)
