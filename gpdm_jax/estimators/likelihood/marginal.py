"""Average marginal effects."""

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.panel import Cells, membership
from gpdm_jax.estimators.likelihood.design import Coefficients, Form, Rows


def dummies_of(cells: Cells) -> Array:
    """Which regressors (K,) are 0 or 1 in every row."""
    x = cells.z[..., 1:]
    return ((x == 0) | (x == cells.masked(jnp.ones_like(x)))).all((0, 1))


def marginal_effects(
    rows: Rows, form: Form, at: Coefficients, groups: Array, separated: Array, dummies: Array
) -> Array:
    """Each group's mean derivative of the expected outcome in each regressor, shape (G, K).

    For the ``dummies`` it is the mean change from 0 to 1. A separated row counts, with no effect.
    """
    family, first = form.family, form.intercepts
    live = ((separated == 0) & (rows.mass > 0))[None]
    index = jnp.where(live, (rows.offset + rows.explained(at, groups))[None], 0)
    beta = at.beta[first:, None, groups]
    jump = jnp.where(live & dummies[:, None, None], beta, 0)
    at_zero = index - jump * (rows.x[first:] + rows.centre[:, None])
    change = family.mean(at_zero + jump) - family.mean(at_zero)
    effects = jnp.where(dummies[:, None, None], change, beta * family.slope(index))
    members = membership(groups, at.beta.shape[1], rows.weights)
    totals = einsum("kn,gn->gk", jnp.where(live, effects * rows.mass[None], 0).sum(1), members)
    return divide(totals, einsum("n,gn->g", rows.mass.sum(0), members)[:, None])
