"""Calling pure functions from the classes: precision, compilation, uploads and memory."""

import contextlib
import contextvars
import functools
import gc
import importlib
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from gpdm_jax.collection import collection_paused
from gpdm_jax.exceptions import InputError
from gpdm_jax.runtime import cache, turns
from gpdm_jax.runtime.machine import free_memory, is_crowded
from gpdm_jax.runtime.progress import interruptibly

# On a CPU these halve the time to compile. The last keeps small sums off the thread pool.
QUICK_COMPILATION = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Asking the system for its free memory takes longer than a program of fewer bytes runs.
SMALL_PROGRAM = 2**24
# Arrays from this many bytes on stay on the device between the calls of one fit.
LARGE_ARRAY = 2**16
MOST_PROGRAMS = 256
# A program that took fewer seconds last time, under the same limits on its effort, is called
# directly: a thread that keeps Ctrl-C alive would cost it a good part of its time.
QUICK = 0.1
ADVICE = 'Use a smaller model, fewer starts=, or search_dtype="float32".'

# By id: a host array, which is held so that its id stays its own, and its copy on the device.
_Copies = dict[int, tuple[np.ndarray, jax.Array]]
_resident: contextvars.ContextVar[tuple[_Copies, _Copies] | None] = contextvars.ContextVar(
    "resident", default=None
)
_quick: weakref.WeakKeyDictionary[Any, list[int] | None] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def _settled() -> Iterator[None]:
    """JAX's settings, fixed so that results do not depend on those of the user's program."""
    with (
        jax.enable_x64(True),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        jax.legacy_prng_key("allow"),
    ):
        yield


class Program(NamedTuple):
    """A compiled function, its arrays, and the bytes that the compiler plans on each device.

    ``takes_turns`` marks one that must not run on all cores at once. See `turns`.
    """

    executable: Any
    traced: dict[str, Any]
    needs: int
    takes_turns: bool = False

    def _started(self, changed: dict[str, Any]) -> Any:
        if not self.takes_turns:
            return self.executable(self.traced | changed)
        with turns.TURN:
            return jax.block_until_ready(self.executable(self.traced | changed))

    def __call__(self, **changed: Any) -> Any:
        """The result in NumPy arrays. ``changed`` arguments have the types of the compiled ones."""
        if self.needs > SMALL_PROGRAM:
            check_memory(self.needs, free_memory())

        def work() -> tuple[Any, Any]:
            with _settled():
                found = self._started(changed)
                return found, jax.tree.map(_on_host, found)

        limits = [int(a) for a in jax.tree.leaves(self.traced) if isinstance(a, np.integer)]
        start = time.perf_counter()
        with _out_of_memory():
            found, result = work() if _quick.get(self.executable) == limits else interruptibly(work)
        _quick[self.executable] = limits if time.perf_counter() - start < QUICK else None
        if copies := _resident.get():
            pairs = zip(jax.tree.leaves(result), jax.tree.leaves(found), strict=True)
            large = {id(a): (a, b) for a, b in pairs if _is_large(a) and len(b.devices()) == 1}
            if large:
                copies[1].clear()
                copies[1].update(large)
        return result

    def uploaded(self) -> "Program":
        """The program with its arrays on the device, for many calls of `launch`."""
        with _settled():
            return self._replace(traced=jax.device_put(self.traced))

    def launch(self, **changed: Any) -> Any:
        """Start a call in this thread, and leave its result on the device for the next program."""
        with _settled(), _out_of_memory():
            return self._started(changed)

    def result_types(self) -> Any:
        """The shapes and types of the result, which can stand for it in `compiled`."""
        return self.executable.out_info


def run(function: Callable, *arguments: Any, **keywords: Any) -> Any:
    """Call a pure function compiled, with float64 enabled, and return NumPy arrays.

    None, strings, Python integers and booleans, functions and plain tuples are static. Floats,
    arrays (``np.int32(3)`` too), dicts and other pytrees are traced, and do not recompile.
    """
    return compiled(function, *arguments, **keywords)()


def compiled(function: Callable, *arguments: Any, **keywords: Any) -> Program:
    """The call of `run`, ready to be made."""
    static, traced = split(dict(enumerate(arguments)) | keywords)
    leaves, structure = jax.tree.flatten(traced)
    if copies := _resident.get():
        known = copies[0] | copies[1]
        leaves = [known[id(leaf)][1] if id(leaf) in known else leaf for leaf in leaves]
    with _settled(), _out_of_memory():
        types = tuple(map(_type_of, leaves))
        context = (jax.config.jax_default_matmul_precision, jax.config.jax_default_device)  # type: ignore[attr-defined]
        executable, facts = _compile(_options(), function, static, structure, types, context)
    return Program(executable, jax.tree.unflatten(structure, leaves), *facts)


def _type_of(leaf: Any) -> tuple:
    if isinstance(leaf, np.ndarray | np.generic | jax.ShapeDtypeStruct):
        return leaf.shape, leaf.dtype, False, None
    kind = jax.typeof(leaf)
    sharding = leaf.sharding if getattr(leaf, "committed", False) else None
    return kind.shape, kind.dtype, kind.weak_type, sharding


@functools.lru_cache(MOST_PROGRAMS)
def _compile(
    options: tuple, function: Callable, static: tuple, structure: Any, types: tuple, context: tuple
) -> tuple[Any, tuple[int, bool]]:
    """The executable, from the disk if it is there, with `Program.needs` and ``takes_turns``."""
    make_room()
    entry = cache.entry_for((options, function, static, structure, types, context))
    if entry is not None:
        loaded = cache.load(entry)
        if loaded is not None:
            return loaded
    shapes = [jax.ShapeDtypeStruct(s, d, weak_type=w, sharding=on) for s, d, w, on in types]
    with collection_paused():
        lowered = _jitted.lower(function, static, structure.unflatten(shapes))

    def work() -> Any:
        with _settled():
            return cache.compile_storable(lambda: _with_known_options(lowered, dict(options)))

    executable, storable = interruptibly(work, meanwhile=_import_statistics)
    plan = executable.memory_analysis()
    needs = 0
    if plan is not None:
        needs = plan.temp_size_in_bytes + plan.output_size_in_bytes + plan.argument_size_in_bytes
    facts = (needs, turns.waits_on_pool(lowered))
    if entry is not None and storable:
        cache.store(entry, executable, facts)
    return executable, facts


def make_room() -> None:
    """Forget all compiled programs, if the process could not hold many more."""
    if is_crowded():
        _compile.cache_clear()
        jax.clear_caches()
        gc.collect()


@contextlib.contextmanager
def resident(arrays: Any) -> Iterator[None]:
    """Upload a pytree's large arrays once for all calls within. The latest result stays too."""
    large = [leaf for leaf in jax.tree.leaves(arrays) if _is_large(leaf)]
    copies = dict((_resident.get() or [{}])[0])
    with _settled(), _out_of_memory():
        copies |= {id(a): (a, jax.device_put(a)) for a in large if id(a) not in copies}
    token = _resident.set((copies, {}))
    try:
        yield
    finally:
        _resident.reset(token)
        if copies:
            # JAX lets go of the host's arrays only at its next upload.
            copies.clear()
            jax.device_put(0)


def _is_large(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.nbytes >= LARGE_ARRAY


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
    keywords = dict(static) | traced
    positional = [keywords.pop(name) for name in sorted(filter(str.isdigit, keywords), key=int)]
    return function(*positional, **keywords)


def _options() -> tuple:
    """The compiler's options, as pairs."""
    return tuple(QUICK_COMPILATION.items()) if jax.default_backend() == "cpu" else ()


_jitted = jax.jit(_apply, static_argnums=(0, 1))


def _with_known_options(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile, without any option that this XLA refuses. They come and go between its releases."""
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        kept = {name: value for name, value in options.items() if name not in str(error)}
        if kept == options:
            raise
    return _with_known_options(lowered, kept)


def _import_statistics() -> None:
    """Import what the statistics after a fit will need, while the compiler leaves a core idle."""
    importlib.import_module("scipy.special")


def check_memory(needs: int, free: int | None, advice: str = ADVICE) -> None:
    """Refuse work of more bytes than are free."""
    if free is not None and needs > free:
        raise InputError(
            f"This needs {needs / 2**30:,.2f} GiB, and the device has {free / 2**30:,.2f} GiB free."
            f" {advice}"
        )


@contextlib.contextmanager
def _out_of_memory() -> Iterator[None]:
    """Others may take memory after it was checked, and libraries take some outside the plan."""
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        signs = ("resource_exhausted", "out of memory", "bad_alloc")
        if isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs):
            raise InputError(f"The device ran out of memory. {ADVICE}") from None
        raise
