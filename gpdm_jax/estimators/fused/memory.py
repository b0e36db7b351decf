"""The least memory that the fused lasso needs for all pairs of units."""

import os

import jax
import jax.numpy as jnp

from gpdm_jax.core.devices import Devices
from gpdm_jax.exceptions import InputError


def check_pairs(N: int, K: int, dtype: jnp.dtype, devices: Devices) -> None:
    """Refuse, before anything compiles, pairs that the devices could not hold even when empty."""
    # The multipliers, three such arrays in a Newton step, and a few N × N arrays besides.
    needed = N**2 * (4 * K + 4) * jnp.dtype(dtype).itemsize
    local = [d for d in devices or () if d.process_index == jax.process_index()]
    memory = ((local or jax.local_devices())[0].memory_stats() or {}).get("bytes_limit", 0)
    memory *= len(devices or [None])
    if not memory and "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if 0 < memory < needed:
        raise InputError(
            f"The fused lasso compares all pairs of the {N:,} units, which needs over"
            f" {needed / 2**30:,.0f} GiB; the device has {memory / 2**30:,.0f} GiB. Use C-Lasso"
            ' (model="su_shi_phillips"), whose memory grows with N and not with N².'
        )
