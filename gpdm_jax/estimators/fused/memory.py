"""The memory that the fused lasso needs for all pairs of units."""

import os

import jax.numpy as jnp

from gpdm_jax.exceptions import InputError

# N × N arrays alive at once: so many for each coefficient, and so many besides.
PAIR_ARRAYS = (4, 8)
# Assumed where the system does not say how much memory it has.
USUAL_MEMORY = 16 * 2**30


def pair_floats(N: int, K: int) -> int:
    """How many numbers a solve holds at once."""
    return N**2 * (PAIR_ARRAYS[0] * K + PAIR_ARRAYS[1])


def check_memory(N: int, K: int, dtype: jnp.dtype) -> None:
    """Refuse a panel whose pairs of units cannot be held."""
    needed = pair_floats(N, K) * jnp.dtype(dtype).itemsize
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = USUAL_MEMORY
    if needed > memory:
        raise InputError(
            f"The fused lasso compares all pairs of the {N:,} units, which needs about"
            f" {needed / 2**30:,.0f} GB; this machine has {memory / 2**30:,.0f} GB. Use C-Lasso"
            ' (model="su_shi_phillips"), whose memory grows with N and not with N².'
        )
