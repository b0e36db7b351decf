"""Weighted least squares on two groupings, at every quantile: the work of one search step."""

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import diagonal, divide, einsum, solve
from gpdm_jax.core.moments import unpack
from gpdm_jax.core.panel import membership
from gpdm_jax.estimators.quantile.design import Layout
from gpdm_jax.estimators.quantile.pairs import Coefficients
from gpdm_jax.estimators.quantile.solver import Dummies


def weighted_fit(
    z: Array, products: Array, pull: Array, g: Array, h: Array, layout: Layout
) -> Coefficients:
    """Least squares under (Q, T, N) weights, from sums by unit and by period.

    The sums are of the slopes' regressors, the outcome and a constant, in that order. As in the
    exact solver, the larger set of dummies is eliminated and the other one written out.
    """
    (G, H, K, T, _), (Q, _, N), ones = layout, pull.shape, jnp.ones_like(z[0, 0])
    in_g, P = membership(g, G, ones), G * K

    def by_intercept(values: Array) -> Array:
        if H <= T:
            return einsum("aqn,hn->aqh", values, membership(h, H, ones))
        return Dummies(h, H).total(values[:, :, None])

    by_unit = einsum("qtn,ftn->fqn", pull, products)
    by_g = unpack(einsum("fqn,gn->fgq", by_unit, in_g))
    xx = by_g[1:-1, 1:-1, :, None] * jnp.eye(G, dtype=z.dtype)[None, None, :, :, None]
    xx = xx.transpose(2, 0, 3, 1, 4).reshape(P, P, Q)
    xy = by_g[1:-1, 0].swapaxes(0, 1).reshape(P, 1, Q)
    sums = unpack(by_unit)[-1]
    slopes = (in_g[:, None, None] * sums[None, 1:-1]).reshape(P, Q, N)
    gone = by_intercept(jnp.concatenate([slopes, sums[:1], sums[-1:]]))
    written, both = jnp.zeros((P + 2, Q, 0), z.dtype), jnp.zeros((0, Q, H), z.dtype)
    if layout.time_effects:
        slopes = (in_g[:, None, None] * z[None, 1:]).reshape(P, T, N)
        columns = jnp.concatenate([slopes, z[:1], jnp.ones_like(z[:1])])
        written = einsum("qtn,mtn->mqt", pull, columns)
        both = by_intercept(pull).swapaxes(0, 1)
    if layout.by_period:
        gone, written, both = written, gone, both.T

    written = written.swapaxes(1, 2)
    dd = written[-1][:, None] * jnp.eye(layout.written, dtype=z.dtype)[..., None]
    top = jnp.concatenate([xx, written[:P], xy], 1)
    bottom = jnp.concatenate([written[:P].swapaxes(0, 1), dd, written[P][:, None]], 1)
    system = jnp.concatenate([top, bottom])
    totals = jnp.concatenate([gone[:P], both, gone[P : P + 1]])
    means = divide(totals, gone[-1:])
    rest = system - einsum("aqd,bqd->abq", totals[:-1], means)
    theta = solve(rest[:, :-1], rest[:, -1:], diagonal(system[:, :-1]))[0][:, 0]
    effects = means[-1] - jnp.sum(means[:-1] * theta[..., None], 0)
    return layout.coefficients(jnp.concatenate([theta[P:], theta[:P]]).T, effects)
