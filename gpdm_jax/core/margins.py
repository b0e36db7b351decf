"""The derivative of a search's margins, which the search itself hides from gradients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.implicit import already_computed
from gpdm_jax.core.linalg import einsum
from gpdm_jax.core.panel import Cells, membership
from gpdm_jax.core.projection import Projection
from gpdm_jax.core.search.descent import own_and_rival


def with_derivative(
    margin: Array, groups: Array, weights: Array, costs: Callable[..., Array], *arguments: Any
) -> Array:
    """The margin, with the derivative that it has by the (G, N) ``costs(*arguments)``.

    Those are computed only when a derivative is asked for.
    """
    finite = jnp.isfinite(margin)
    value = jnp.where(finite, margin, 0).astype(weights.dtype)
    value = already_computed(partial(_margin, costs), value, groups, weights, *arguments)
    return jnp.where(finite, value, jnp.inf)


def _margin(costs: Callable[..., Array], groups: Array, weights: Array, *arguments: Any) -> Array:
    values = costs(*arguments)
    cost, _, rival = own_and_rival(
        values, groups, (membership(groups, len(values), weights) > 0).any(1)
    )
    return jnp.abs(jnp.where(jnp.isfinite(rival), rival, cost) - cost)


def squared_costs(cells: Cells, beta: Array, paths: Array | None, series: Array) -> Array:
    """Each unit's sum of squares in each group (G, N), under slopes (G, K) and any paths (G, T).

    A unit has coefficients of its own on the ``series`` (G or 1, T or 1, R).
    """
    resid = cells.z[None, ..., 0] - einsum("ntk,gk->gnt", cells.z[..., 1:], beta)
    roots = jnp.sqrt(cells.mass) if cells.mask is None else cells.mask
    if paths is not None:
        resid -= paths[:, None] * roots[None]
    own = [column[:, None] * roots[None] for column in jnp.moveaxis(series, 2, 0)]
    return jnp.sum(Projection(jnp.ones_like(resid), own).within(resid) ** 2, 2)
