"""Matching one fit's group labels to another's."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.fit import Fit, relabel
from gpdm_jax.core.linalg import einsum
from gpdm_jax.core.panel import membership
from gpdm_jax.core.transforms import portable

F = TypeVar("F", bound=Fit)


@portable
def match_labels(groups: Array, reference: Array, G: int, weights: Array | None = None) -> Array:
    """For each of the reference's G labels, the label in ``groups`` that stands for it.

    The assignment maximises the weight of the units on which the two agree.
    """
    from optax.assignment import hungarian_algorithm  # Imported here: it is slow to load.

    groups, reference = jnp.asarray(groups, jnp.int32), jnp.asarray(reference, jnp.int32)
    ones = jnp.ones(len(groups), jnp.float32)
    weights = ones if weights is None else jnp.asarray(weights, jnp.float32)
    shared = einsum("gn,hn->gh", membership(reference, G, weights), membership(groups, G, ones))
    with jax.numpy_dtype_promotion("standard"):  # optax mixes float32 and float64.
        rows, columns = hungarian_algorithm(-shared)
    return jnp.zeros(G, jnp.int32).at[rows].set(columns.astype(jnp.int32))


def matched(fit: F, reference: Fit, weights: Array) -> F:
    """The fit with each of its groupings relabelled to agree best with the reference's."""
    for labels, members in fit.labelled.items():
        G = len(getattr(fit, members[0]))
        order = match_labels(getattr(fit, labels), getattr(reference, labels), G, weights)
        fit = relabel(fit, order, labels)
    return fit
