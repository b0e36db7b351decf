"""Programs kept between processes. JAX keeps what it compiles; this keeps the tracing too."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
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

# Beyond this many bytes, the entries that were used longest ago go.
MOST_BYTES = 2**29
# Entries older than this file have been found whole.
CHECKED = "checked"
ENTRIES = ("*.trace", "*-cache")

_IMPORTED = time.time()
_folder: Path | None = None


class _Foreign(Exception):
    """The program may depend on code whose changes the cache would not see."""


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep traced and compiled programs on disk, so that a later process starts at once.

    The setting holds for all of JAX in this process. What is found in the directory is run, so
    it must be one that only you can write to. Damaged entries are removed, and the oldest too once
    it holds 512 MiB.

    Args:
        directory: By default ``gpdm_jax`` in the user's cache folder.

    Returns:
        The directory.
    """
    global _folder
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    path = Path(directory or Path(base or Path.home() / ".cache") / "gpdm_jax")
    path = path.expanduser().resolve()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise InputError(f"Others can write to {path}. Choose a private folder for the cache.")
    with contextlib.suppress(OSError):  # Another process may be tidying too.
        _tidy(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()
    _folder = path
    return path


def _tidy(folder: Path) -> None:
    """JAX never writes over an entry, so one that a full disk cut short must be removed."""
    stamp, started = folder / CHECKED, time.time_ns()
    checked = stamp.stat().st_mtime_ns if stamp.exists() else 0
    entries = [(file, file.stat()) for pattern in ENTRIES for file in folder.glob(pattern)]
    total = 0
    for file, status in sorted(entries, key=lambda e: -max(e[1].st_atime, e[1].st_mtime)):
        total += status.st_size
        if total > MOST_BYTES or (status.st_mtime_ns >= checked and not _is_whole(file)):
            file.unlink(missing_ok=True)
    stamp.touch()
    # A file's time may lag the clock by a tick.
    os.utime(stamp, ns=(started - 10**9,) * 2)


def _is_whole(file: Path) -> bool:
    from jax._src.compilation_cache import decompress_executable

    try:
        content = file.read_bytes()
        return bool(
            (zlib.decompress if file.suffix == ".trace" else decompress_executable)(content)
        )
    except Exception:  # Each of JAX's compressors has an error of its own.
        return False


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
        # The checksum also catches a file that is still being written.
        form, _, program = zlib.decompress(path.read_bytes()).partition(b"\n")
        outputs: Any = jax.tree.structure(_built(json.loads(form)))
    except (OSError, ValueError, zlib.error, _Foreign):
        program, outputs = _export(functools.partial(function, static), structure, shapes)
        with contextlib.suppress(OSError, _Foreign):
            form = json.dumps(_form(outputs.unflatten([0] * outputs.num_leaves))).encode()
            path.write_bytes(zlib.compress(form + b"\n" + program))
    return outputs.unflatten(jax.export.deserialize(bytearray(program)).call(leaves))


def _form(tree: Any) -> Any:
    """The structure of a result whose leaves are zeros, as JSON."""
    if tree is None or type(tree) is int:
        return tree
    if type(tree) in (list, tuple):
        return [type(tree).__name__, [_form(item) for item in tree]]
    if type(tree) is dict:
        return ["dict", {name: _form(item) for name, item in tree.items()}]
    members = tree._asdict() if hasattr(tree, "_asdict") else vars(tree)
    return [_name(type(tree)), {name: _form(item) for name, item in members.items()}]


def _built(form: Any) -> Any:
    """The inverse of `_form`. It builds only the package's own records."""
    if not isinstance(form, list):
        return form
    kind, content = form
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(map(_built, content))
    members = {name: _built(item) for name, item in content.items()}
    if kind == "dict":
        return members
    record: Any = getattr(sys.modules.get(kind[0]), kind[1], None)
    if not (hasattr(record, "_fields") or dataclasses.is_dataclass(record)) or not _name(record):
        raise _Foreign
    return record(**members)


def _export(function: Callable, inputs: Any, shapes: list) -> tuple[bytes, Any]:
    """The function's program over flat lists of arrays, and the structure of its result."""
    outputs = []

    def flat(leaves: list) -> list:
        found, structure = jax.tree.flatten(function(inputs.unflatten(leaves)))
        outputs.append(structure)
        return found

    return bytes(jax.export.export(jax.jit(flat))(shapes).serialize()), outputs[0]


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
