"""Programs kept between processes. JAX keeps what it compiles; this keeps the tracing too."""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from gpdm_jax.exceptions import InputError

_IMPORTED = time.time()
_folder: Path | None = None


class _Foreign(Exception):
    """The program may depend on code whose changes the cache would not see."""


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep traced and compiled programs on disk, so that a later process starts at once.

    The setting holds for all of JAX in this process. What is found in the directory is run, so
    it must be one that only you can write to.

    Args:
        directory: By default ``gpdm_jax`` in the user's cache folder.

    Returns:
        The directory.
    """
    global _folder
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    path = Path(directory or Path(base or Path.home() / ".cache") / "gpdm_jax").expanduser()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise InputError(f"Others can write to {path}. Choose a private folder for the cache.")
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()
    _folder = path.resolve()
    return path


def traced_once(function: Callable, static: tuple, traced: Any) -> Any:
    """``function(static, traced)`` while JAX traces, from an earlier process's trace if any."""
    leaves, structure = jax.tree.flatten(traced)
    if _folder is None or jax.device_count() > 1:
        return function(static, traced)
    types = [jax.typeof(leaf) for leaf in leaves]
    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    try:
        setting = (_source(), jax.default_backend(), sorted(jax.config.values.items()))
        call = (_name((function, static, structure)), shapes)
    except _Foreign:
        return function(static, traced)
    path = _folder / f"{hashlib.sha256(repr((setting, call)).encode()).hexdigest()}.trace"
    try:
        program, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):  # The checksum also catches a file that is still being written.
        program, outputs = _export(functools.partial(function, static), structure, shapes)
        with contextlib.suppress(OSError):
            path.write_bytes(zlib.compress(pickle.dumps((program, outputs))))
    return outputs.unflatten(jax.export.deserialize(program).call(leaves))


def _export(function: Callable, inputs: Any, shapes: list) -> tuple[bytearray, Any]:
    """The function's program over flat lists of arrays, and the structure of its result."""
    outputs = []

    def flat(leaves: list) -> list:
        found, structure = jax.tree.flatten(function(inputs.unflatten(leaves)))
        outputs.append(structure)
        return found

    return jax.export.export(jax.jit(flat))(shapes).serialize(), outputs[0]


@functools.cache
def _source() -> str:
    """A digest of all the code that a trace runs."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not files or any(file.stat().st_mtime > _IMPORTED for file in files):
        raise _Foreign  # What runs is not what is on disk.
    versions = [module.__version__.encode() for module in (jax, jaxlib, np)]
    return hashlib.sha256(b"\0".join([*versions, *map(Path.read_bytes, files)])).hexdigest()


def _name(value: Any) -> Any:
    """A static value in terms that mean the same in another process."""
    if value is None or type(value) in (str, int, bool, float):
        return value
    if type(value) in (tuple, list):
        return [_name(item) for item in value]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _name((value.node_data(), value.children()))
    if any(value is kind for kind in (dict, list, tuple, type(None))):
        return repr(value)
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__name__", "")
    if module.startswith("gpdm_jax.") and getattr(sys.modules[module], name, None) is value:
        return module, name
    raise _Foreign
