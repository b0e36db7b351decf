"""A function of a key, many times over: for simulation studies, and for the bootstrap."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.checks import whole
from gpdm_jax.core.devices import Devices, batched, resolve
from gpdm_jax.core.transforms import portable

# A chunk may take this share of an accelerator's memory, or of so much where it does not tell.
MEMORY_SHARE = 0.25
USUAL_MEMORY = 2**32
# More calls than this side by side keep no accelerator busier.
WIDEST = 256


@portable
def replicate(
    function: Callable[[Array], Any],
    n: int,
    *,
    key: Array,
    chunk_size: int | None = None,
    devices: Any = None,
) -> Any:
    """``function(key)`` for n different keys, with the results stacked.

    Call i gets ``jax.random.fold_in(key, i)``, so chunks and devices change no result beyond
    rounding. The whole is one program: put ``jax.jit`` around it to run it again without compiling.

    Args:
        function: Any function of a key that JAX can trace, and that returns a pytree of arrays.
        n: The number of calls.
        key: The key of the whole.
        chunk_size: How many calls each device runs side by side. By default a CPU takes them in
            turn, so that ``jax.lax.cond`` skips work, and an accelerator as many as fit its memory.
        devices: A count, "all" or a list of JAX devices that share the calls.
    """
    n, devices = whole("n", n), resolve(devices)

    def call(index: Array) -> Any:
        return function(jax.random.fold_in(key, index))

    width = chunk_width(call, n, chunk_size, devices)
    chunks = numbered(n, width)
    chunk = jax.vmap(call) if width > 1 else lambda row: jax.tree.map(_in_row, call(row[0]))
    results = batched(chunk, devices, in_turn=True)(chunks)
    return jax.tree.map(lambda a: a.reshape(chunks.size, *a.shape[2:])[:n], results)


def _in_row(value: Any) -> Array:
    return jnp.expand_dims(value, 0)


def numbered(n: int, width: int) -> Array:
    """The numbers 0 to n − 1 in rows of a given width. The last number fills up the last row."""
    rows = -(-n // width)
    return jnp.minimum(jnp.arange(rows * width, dtype=jnp.int32), n - 1).reshape(rows, width)


def chunk_width(call: Callable[[Array], Any], n: int, given: int | None, devices: Devices) -> int:
    """How many of n numbered calls one device runs side by side."""
    share = -(-n // len(devices or [None]))
    if given is not None:
        return min(whole("chunk_size", given), share)
    device = (devices or jax.local_devices())[0]
    if device.platform == "cpu":
        return 1
    # The limit, and not what is free, so that all processes choose alike.
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", USUAL_MEMORY)
    return width_within(MEMORY_SHARE * memory, call, share)


def width_within(memory: float, call: Callable[[Array], Any], n: int) -> int:
    """The width of the fewest equal chunks of n calls that take no more than ``memory`` bytes."""
    needs = _peak_bytes(jax.make_jaxpr(call)(jnp.int32(0)).jaxpr)
    widest = max(min(int(memory // max(needs, 1)), WIDEST), 1)
    return -(-n // -(-n // widest))


def _peak_bytes(jaxpr: Any) -> int:
    """The most bytes of intermediate arrays that are alive at once, before any fusion."""
    last_use = {id(v): k for k, equation in enumerate(jaxpr.eqns) for v in equation.invars}
    last_use |= {id(variable): len(jaxpr.eqns) for variable in jaxpr.outvars}
    alive: dict[int, int] = {}
    peak = 0
    for k, equation in enumerate(jaxpr.eqns):
        for variable in equation.outvars:
            alive[id(variable)] = math.prod(variable.aval.shape) * variable.aval.dtype.itemsize
        inner = map(_peak_bytes, jax.extend.core.jaxprs_in_params(equation.params))
        peak = max(peak, sum(alive.values()) + max(inner, default=0))
        alive = {name: size for name, size in alive.items() if last_use.get(name, -1) > k}
    return peak
