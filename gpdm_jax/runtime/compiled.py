"""Calling pure functions from the classes: precision, compilation, and memory."""

import functools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from gpdm_jax.exceptions import InputError
from gpdm_jax.runtime.cache import traced_once

# On a CPU these halve the time to compile, and the programs run as fast.
QUICK_COMPILATION = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Below this many bytes of input, no program comes near a machine's memory.
SMALL_INPUT = 2**23


def run(function: Callable, *arguments: Any, **keywords: Any) -> Any:
    """Call a pure function compiled, with float64 enabled, and return NumPy arrays.

    None, strings, Python integers and booleans, functions and plain tuples are static. Floats,
    arrays (``np.int32(3)`` too), dicts and other pytrees are traced, and do not recompile.
    """
    static, traced = split(dict(enumerate(arguments)) | keywords)
    program = _program()
    with jax.enable_x64(True):
        if sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(traced)) < SMALL_INPUT:
            return jax.tree.map(_on_host, program(function, static, traced))
        compiled = program.lower(function, static, traced).compile()
        _check_memory(compiled)
        return jax.tree.map(_on_host, compiled(traced))


def _on_host(array: jax.Array) -> np.ndarray:
    """The whole array, even if other processes hold some of its units."""
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    return multihost_utils.process_allgather(array, tiled=True)


def split(arguments: dict[Any, Any]) -> tuple[tuple, dict[str, Any]]:
    """Arguments as hashable static pairs and a dict of traced values."""

    def is_static(value: Any) -> bool:
        return value is None or type(value) in (str, int, bool, tuple) or callable(value)

    static = tuple((str(name), v) for name, v in arguments.items() if is_static(v))
    return static, {str(name): v for name, v in arguments.items() if not is_static(v)}


def _apply(function: Callable, static: tuple, traced: dict[str, Any]) -> Any:
    return traced_once(_call, (function, static), traced)


def _call(fixed: tuple[Callable, tuple], traced: dict[str, Any]) -> Any:
    function, static = fixed
    keywords = dict(static) | traced
    positional = [keywords.pop(name) for name in sorted(filter(str.isdigit, keywords), key=int)]
    return function(*positional, **keywords)


@functools.cache
def _program() -> Any:
    wanted = QUICK_COMPILATION if jax.default_backend() == "cpu" else {}
    options = {name: value for name, value in wanted.items() if _is_known(name, value)}
    return jax.jit(_apply, static_argnums=(0, 1), compiler_options=options or None)


def _is_known(option: str, value: Any) -> bool:
    """Whether this XLA takes the option. They come and go between its releases."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def free_memory() -> int | None:
    """The bytes that the default device can still take, if the system tells."""
    if stats := jax.local_devices()[0].memory_stats():
        return stats.get("bytes_limit", 0) - stats.get("bytes_in_use", 0) or None
    try:
        found = re.search(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        return int(found[1]) * 1024 if found else None
    except OSError:
        known = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else None


def _check_memory(compiled: Any) -> None:
    plan, free = compiled.memory_analysis(), free_memory()
    if plan is None or free is None:
        return
    needed = plan.temp_size_in_bytes + plan.output_size_in_bytes + plan.argument_size_in_bytes
    if needed > free:
        raise InputError(
            f"This needs {needed / 2**30:.1f} GiB, and the device has {free / 2**30:.1f} GiB free."
            ' Use fewer starts=, search_dtype="float32", or more devices=.'
        )
