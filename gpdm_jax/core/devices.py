"""Spreading starts, replications and units over devices."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from gpdm_jax.core.linalg import einsum
from gpdm_jax.exceptions import InputError

AXIS = "devices"
# So many units' features are summed at a time.
BLOCK = 2**13
Devices = tuple[Any, ...] | None


def resolve(devices: int | str | Sequence[Any] | None) -> Devices:
    """The devices meant by a count, "all", or a list of JAX devices."""
    if devices is None:
        return None
    if isinstance(devices, str) and devices == "all":
        return tuple(jax.devices())
    if isinstance(devices, int | np.integer):
        if not 1 <= devices <= jax.device_count():
            raise InputError(
                f"devices={devices}, but JAX sees {jax.device_count()}. Ask for at most that many;"
                " on a CPU, set JAX_NUM_CPU_DEVICES before JAX starts."
            )
        return tuple(jax.devices()[:devices])
    chosen = tuple(devices) if isinstance(devices, Iterable) else ()
    if not chosen or not all(hasattr(device, "platform") for device in chosen):
        raise InputError(f'devices must be a count, "all" or JAX devices, not {devices!r}.')
    if len(set(chosen)) < len(chosen):
        raise InputError(f"devices names a device twice: {devices!r}. List each one once.")
    return chosen


def _unless_nested(devices: Devices) -> Devices:
    """None within work that is already divided: a replication's search stays on its device."""
    return None if AXIS in jax.sharding.get_abstract_mesh().manual_axes else devices


def _sharded(function: Callable, devices: tuple, inputs: Any, outputs: Any) -> Callable:
    # Loop carries here start constant and then differ by device, which check_vma would refuse.
    mesh = Mesh(np.array(devices), (AXIS,))
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def _padded(array: Array, axis: int, multiple: int, mode: str) -> Array:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, -array.shape[axis] % multiple)
    return jnp.pad(array, widths, mode)


def batched(function: Callable, devices: Devices, in_turn: bool = False) -> Callable:
    """``vmap`` over the leading axis of every argument, each device taking an equal part.

    The devices run their loops independently, and all of them receive the whole result. With
    ``in_turn`` each takes its rows one after another, so that none waits for the slowest.
    """

    def looped(*arguments: Any) -> Any:
        return jax.lax.map(lambda row: function(*row), arguments)

    mapped = looped if in_turn else jax.vmap(function)
    devices = _unless_nested(devices)
    if devices is None:
        return mapped

    def gathered(*arguments: Any) -> Any:
        return jax.tree.map(lambda a: jax.lax.all_gather(a, AXIS, tiled=True), mapped(*arguments))

    def spread(*arguments: Any) -> Any:
        size = len(jax.tree.leaves(arguments)[0])
        padded = jax.tree.map(lambda a: _padded(a, 0, len(devices), "edge"), arguments)
        return jax.tree.map(lambda a: a[:size], _sharded(gathered, devices, P(AXIS), P())(*padded))

    return spread


@jax.custom_batching.custom_vmap
def in_any_row(flag: Array) -> Array:
    """Within a batch of `batched`, whether the flag holds in any row on this device."""
    return flag


@in_any_row.def_vmap
def _in_any_row(size: int, is_batched: list, flags: Array) -> tuple[Array, bool]:
    return flags.any(0), False


def by_rows(pairs: Array, devices: Devices) -> Array:
    """(..., N, N) values of pairs, with their rows spread over ``devices`` if given."""
    if (devices := _unless_nested(devices)) is None:
        return pairs
    rows = P(*[None] * (pairs.ndim - 2), AXIS, None)
    sharding = NamedSharding(Mesh(np.array(devices), (AXIS,)), rows)
    return jax.lax.with_sharding_constraint(pairs, sharding)


def _summed_in_blocks(shares: Array, values: Array) -> Array:
    """The (..., D) sums of (D, N) values by (..., N) shares.

    On a CPU a matrix product copies its operands, so a large one is split into blocks of units.
    """
    N = values.shape[1]
    if N < 2 * BLOCK or jax.default_backend() != "cpu":
        return einsum("...n,dn->...d", shares, values)

    def total(first: Array | int, size: int) -> Array:
        parts = (jax.lax.dynamic_slice_in_dim(a, first, size, a.ndim - 1) for a in (shares, values))
        return einsum("...n,dn->...d", *parts)

    firsts = np.arange(N % BLOCK, N, BLOCK)
    return total(0, N % BLOCK) + jax.lax.map(lambda first: total(first, BLOCK), firsts).sum(0)


class Features(NamedTuple):
    """A (D, N) matrix of unit features and the search's two products with it.

    Given devices, each holds a share of the units, and only the small totals travel.
    """

    values: Array
    N: int
    devices: Devices

    def total(self, shares: Array) -> Array:
        """Sums of the features weighted by (..., N) shares, shape (D, ...)."""

        def local(values: Array, shares: Array) -> Array:
            totals = jnp.moveaxis(_summed_in_blocks(shares, values), -1, 0)
            return totals if self.devices is None else jax.lax.psum(totals, AXIS)

        if self.devices is None:
            return local(self.values, shares)
        specs = (P(None, AXIS), P(*[None] * (shares.ndim - 1), AXIS))
        shares = _padded(shares, -1, len(self.devices), "constant")
        return _sharded(local, self.devices, specs, P())(self.values, shares)

    def score(self, coefficients: Array) -> Array:
        """Every unit's features combined by (D, ...) coefficients, shape (..., N)."""

        def local(values: Array, coefficients: Array) -> Array:
            # Folded into the product, the transposition would rule out the CPU's fast routine.
            rows = jax.lax.optimization_barrier(jnp.moveaxis(coefficients, 0, -1))
            contracted = (((rows.ndim - 1,), (0,)), ((), ()))
            return jax.lax.dot_general(rows, values, contracted, jax.lax.Precision.HIGHEST)

        if self.devices is None:
            return local(self.values, coefficients)
        by_unit = P(*[None] * (coefficients.ndim - 1), AXIS)
        scores = _sharded(local, self.devices, (P(None, AXIS), P()), by_unit)
        return scores(self.values, coefficients)[..., : self.N]


def features(values: Array, devices: Devices) -> Features:
    """Features of (D, N) values, with the units spread over ``devices`` if given."""
    N, devices = values.shape[1], _unless_nested(devices)
    if devices is not None:
        values = _padded(values, 1, len(devices), "constant")
    return Features(values, N, devices)
