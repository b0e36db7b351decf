"""The Mahalanobis metric of y − x′β, and least squares in that metric on given groups."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.group_effects import project_effects
from gpdm_jax.core.implicit import iterate, precision_goal
from gpdm_jax.core.linalg import divide, einsum, negligible, whitener
from gpdm_jax.core.moments import pooled_gram, residuals, slopes_from
from gpdm_jax.core.panel import Cells


class Grouped(NamedTuple):
    """A balanced panel on given groups.

    Attributes:
        cells: The panel less its period means, and its unit means if it has unit effects.
        within: The same less the group time effects, shape (N, T, 1 + K).
        shrinkage: The weight, from 0 to 1, that the covariance gives to its own diagonal.
    """

    cells: Cells
    within: Array
    shrinkage: Array

    def on(self, groups: Array, G: int) -> "Grouped":
        """The same panel on other groups."""
        return self._replace(within=project_effects(self.cells, groups, G, False).projected)


def covariance_of(cells: Cells, beta: Array, shrinkage: Array, entity_effects: bool) -> Array:
    """The (T, T) covariance over units of y − x′β, shrunk, and made invertible."""
    latent, T = residuals(cells.z, beta[None]), cells.shape[1]
    sample = einsum("nt,ns->ts", latent * cells.weights[:, None], latent) / cells.weights.sum()
    identity, size = jnp.eye(T, dtype=latent.dtype), jnp.trace(sample) / T
    size = jnp.where(size > 0, size, 1)
    target = identity * sample
    if entity_effects:
        # Demeaned paths have no part along the constant, so any variance will do there.
        demean = identity - 1 / T
        target = einsum("ts,sr,rq->tq", demean, target, demean)
        sample, target = sample + size / T, target + size / T
    return (
        (1 - shrinkage) * sample + shrinkage * target + negligible(latent.dtype) * size * identity
    )


def whitened(root: Array, values: Array) -> Array:
    """(N, T, C) values in the metric of a `whitener`."""
    return einsum("ts,nsc->ntc", root, values)


class Weighted(NamedTuple):
    """Slopes (K,), which of them are identified, and the whitened within-group Z′Z."""

    beta: Array
    identified: Array
    gram: Array


def weighted_slopes(root: Array, data: Grouped) -> Weighted:
    """Least squares on the groups, in the metric of a `whitener`."""
    weights = data.cells.weights
    within = pooled_gram(whitened(root, data.within), weights)
    before = einsum("ntc,n->c", whitened(root, data.cells.z) ** 2, weights)
    beta, identified = slopes_from(within[..., None], False, before[:, None])
    return Weighted(beta[:, 0], identified[:, 0], within)


def reweigh(beta: Array, data: Grouped, entity_effects: bool) -> Weighted:
    """Least squares in the metric of y − x′β."""
    covariance = covariance_of(data.cells, beta, data.shrinkage, entity_effects)
    return weighted_slopes(whitener(covariance), data)


def moved(change: Array, fit: Weighted) -> Array:
    """The squared length of (·, K) changes of the slopes, as shares of the residuals'."""
    b = jnp.concatenate([jnp.ones(1, change.dtype), -fit.beta])
    rounding = negligible(change.dtype) * fit.gram[0, 0]
    squares = einsum("...a,ab,...b->...", change, fit.gram[1:, 1:], change)
    return divide(squares, einsum("a,ab,b->", b, fit.gram, b) + rounding)


def settle(
    beta: Array, data: Grouped, entity_effects: bool, max_iter: Array | int
) -> tuple[Array, Array]:
    """The slopes that least squares returns in their own metric, and whether it got there."""

    def advance(beta: Array) -> tuple[Array, Array]:
        fit = reweigh(beta, data, entity_effects)
        return fit.beta, ~(moved(fit.beta - beta, fit) > precision_goal(beta.dtype) ** 2)

    return iterate(advance, beta, max_iter)
