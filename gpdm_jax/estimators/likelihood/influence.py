"""Standard errors of the effects, by each row's influence on them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.estimators.likelihood.design import Form, Rows
from gpdm_jax.estimators.likelihood.fit import LikelihoodFit, effects_of
from gpdm_jax.estimators.likelihood.separation import polished, without


def variances(
    fit: LikelihoodFit,
    rows: Rows,
    form: Form,
    variance: Callable[[Array], Array],
) -> Array:
    """The variances of the fit's ``alpha``, in its shape, with the groups as known.

    A row's influence is the derivative in its weight, with all coefficients following.
    ``variance`` makes one number of the (N, T) influences on one entry.
    """
    groups, separated, zeros = fit.groups, fit.separated.T, rows.zeros(form, len(fit.beta))
    at = zeros._replace(beta=zeros.beta.at[form.intercepts :].set(fit.uncorrected.T))
    # The effects enter the index alone, so the offset can stand for them.
    rows = rows._replace(offset=fit.index.T - rows.explained(at, groups))

    def value(scale: Array) -> Array:
        kept = without(rows._replace(mass=rows.mass * scale), separated)
        return effects_of(kept, form, polished(at, kept, form, groups), groups)[0]

    found, back = jax.vjp(value, jnp.ones_like(rows.mass))

    def one(position: Array) -> Array:
        entry = (jnp.arange(found.size, dtype=position.dtype) == position).reshape(found.shape)
        return variance(back(entry.astype(found.dtype))[0].T)

    return jax.lax.map(one, jnp.arange(found.size, dtype=jnp.int32)).reshape(found.shape)


def unit_variances(fit: LikelihoodFit, rows: Rows, form: Form, slopes: Array) -> Array:
    """The variances of the unit effects (N,), given those of each group's slopes (G, K, K).

    They take a unit's rows as independent, and the time effects as known.
    """
    _, score, h = without(rows, fit.separated.T).terms(form.family, fit.index.T - rows.offset)
    inverse = divide(1, h.sum(0))
    means = jnp.sum(rows.x * h[None], 1) * inverse[None] + rows.centre
    from_slopes = einsum("kn,nkl,ln->n", means, slopes[fit.groups], means)
    n = jnp.sum(h > 0, 0, h.dtype)
    own = jnp.sum(score**2, 0) * inverse**2 * divide(n, n - 1)
    return jnp.where(n > 1, own + from_slopes, jnp.nan)
