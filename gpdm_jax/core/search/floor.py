"""A least size for the groups, as a constraint on each assignment of the search."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.exceptions import InputError

# A share of exactly so many units must not round up to one more.
SLACK = 1e-4


def floor_of(size: Array | float, units: Array, G: Array) -> Array:
    """The least number of units in a group, from a number or from a share of ``units``.

    A share that G groups can hold is never made impossible by rounding, since a bootstrap
    replication has another number of units than the panel.
    """
    size = jnp.asarray(size, jnp.float32)
    share = jnp.ceil(size * units.astype(size.dtype) - SLACK).astype(jnp.int32)
    share = jnp.where(size * G.astype(size.dtype) <= 1, jnp.minimum(share, units // G), share)
    return jnp.where(size < 1, share, jnp.ceil(size).astype(jnp.int32))


def check_floor(size: object, N: int, G: int) -> None:
    """Refuse a least size that is no number or share of units, or that G groups cannot all have."""
    number = isinstance(size, int | float | np.number) and not isinstance(size, bool)
    value = float(size) if number else np.nan  # type: ignore[arg-type]
    if not (0 < value < 1 or (value >= 1 and value.is_integer())):
        raise InputError(
            f"min_group_size must be a whole number of units, or a share below 1, not {size!r}."
        )
    least = int(np.ceil(value * N - SLACK) if value < 1 else value)
    if least * G > N:
        raise InputError(
            f"min_group_size={size} cannot be met: {G} groups of {least} need {least * G} units,"
            f" and there are {N}. Lower it to {N // G}, or ask for fewer groups."
        )


def with_floor(groups: Array, costs: Array, used: Array, counted: Array, floor: Array) -> Array:
    """The groups, each filled up to ``floor`` of the ``counted`` units with those that lose least.

    ``costs`` (G, N) are weighted. No unit is taken from a group that cannot spare it.
    """
    labels = jnp.arange(len(used), dtype=jnp.int32)[:, None]

    def lacking(groups: Array) -> Array:
        sizes = ((groups[None] == labels) & counted[None]).sum(1, dtype=jnp.int32)
        return jnp.where(used, floor - sizes, 0)

    def fill(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        groups, need = carry[0], lacking(carry[0])
        short = jnp.argmax(need).astype(jnp.int32)
        own = groups[None] == labels
        order = jnp.argsort(costs[short] - jnp.where(own, costs, 0).sum(0))
        queue = (own & counted[None])[:, order]
        spare = (queue & (jnp.cumsum(queue, 1, jnp.int32) <= -need[:, None])).any(0)
        taken = spare & (jnp.cumsum(spare, dtype=jnp.int32) <= need[short])
        return jnp.where(jnp.zeros_like(taken).at[order].set(taken), short, groups), carry[1] + 1

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return (lacking(carry[0]) > 0).any() & (carry[1] < len(used))

    return jax.lax.while_loop(unfinished, fill, (groups, jnp.int32(0)))[0]
