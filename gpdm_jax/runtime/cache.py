"""Compiled programs kept on disk, so that a later process neither traces nor compiles them.

The cache only saves time. Whatever is wrong with its folder or an entry, the program is compiled.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import threading
import time
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from gpdm_jax.exceptions import InputError

# Set to anything but "" or "0", this environment variable turns the cache off.
SWITCH = "GPDM_NO_CACHE"
# Beyond this many bytes, the entries that were used longest ago go.
MOST_BYTES = 2**29
SUFFIX = ".gpdm-program"
# The names of our entries, and of those still being written. No other file is ever touched.
OUR_FILES = re.compile(rf"[0-9a-f]{{64}}{re.escape(SUFFIX)}(?P<partial>\.[0-9a-f]{{32}})?")
# An entry that has been half written for this many seconds was left by a process that died.
ABANDONED_AFTER = 3600

_IMPORTED = time.time()
_chosen_folder: Path | None = None
_disabled = False


class _Foreign(Exception):
    """The program may depend on code whose changes the cache would not see."""


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs in a folder of your choice, and those of your own ``jit`` calls too.

    The classes keep their programs on disk without this call. It moves them to ``directory``, and
    points JAX's own cache there for the whole process, which serves the pure functions. What is
    found in the directory is run, so it must be one that only you can write to.

    Args:
        directory: By default ``gpdm_jax`` in the user's cache folder.

    Returns:
        The directory.
    """
    global _chosen_folder, _disabled
    folder = Path(directory or _default_folder()).expanduser().resolve()
    if _is_switched_off():
        return folder
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return folder
    if not _is_private(folder.stat()):
        raise InputError(f"Others can write to {folder}. Choose a private folder for the cache.")
    _chosen_folder = folder
    _disabled = False
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()
    return folder


def disable() -> None:
    """Neither read nor write programs in this process."""
    global _disabled
    _disabled = True


def entry_for(description: Any) -> Path | None:
    """The file of the program that ``description`` determines; None if it is not to be kept."""
    if _disabled or _is_switched_off() or jax.process_count() > 1:
        return None
    try:
        folder = _chosen_folder or _default_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            return None
        settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
        flags = os.environ.get("XLA_FLAGS")
        whole = (_source(), _hardware(), jax.device_count(), settings, flags, _name(description))
    except (OSError, RuntimeError, _Foreign):  # RuntimeError: the user has no home folder.
        return None
    return folder / (hashlib.sha256(repr(whole).encode()).hexdigest() + SUFFIX)


def load(entry: Path) -> tuple[Any, Any] | None:
    """The executable in an entry and the facts stored with it; None unless the entry is sound."""
    try:
        with entry.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            # Decompressing verifies a checksum, before anything in the file is run.
            content = zlib.decompress(file.read())
        name, (code, inputs, outputs), facts = pickle.loads(content)
        if name != entry.name:
            return None
        if b"lapack" in content:
            _find_lapack()
        device = jax.local_devices()[0]
        executable = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=[device]
        )
    except Exception:  # A damaged entry can fail in many ways, and `store` will replace it.
        return None
    with contextlib.suppress(OSError):
        os.utime(entry)
    return executable, facts


def compile_storable(build: Callable[[], Any]) -> tuple[Any, bool]:
    """The executable that ``build`` compiles, and whether it can be stored.

    It must run on the first device alone, and not come from JAX's own cache, or it loses its code.
    """
    thread, hits = threading.get_ident(), []

    def listen(event: str, **_: Any) -> None:
        if event.endswith("cache_hits") and threading.get_ident() == thread:
            hits.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        executable = build()
    finally:
        jax.monitoring.unregister_event_listener(listen)
    devices = executable.runtime_executable().local_devices()
    return executable, not hits and devices == jax.local_devices()[:1]


def store(entry: Path, executable: Any, facts: Any) -> None:
    """Write an entry whole or not at all, in place of any that is there."""
    partial = entry.with_name(f"{entry.name}.{uuid.uuid4().hex}")
    try:
        # Some programs cannot be serialised, and the disk may be full or read-only.
        with contextlib.suppress(Exception):
            content = pickle.dumps((entry.name, serialize_executable.serialize(executable), facts))
            with open(partial, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
                file.write(zlib.compress(content, 1))
            partial.replace(entry)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    with contextlib.suppress(OSError):  # Another process may be pruning too.
        _prune(entry.parent)


def _prune(folder: Path) -> None:
    """Remove abandoned entries, and the least recently used beyond `MOST_BYTES`."""
    entries = []
    for file in folder.iterdir():
        match = OUR_FILES.fullmatch(file.name)
        if match is None:
            continue
        status = file.stat()
        if not match["partial"]:
            entries.append((status.st_mtime, status.st_size, file))
        elif status.st_mtime < time.time() - ABANDONED_AFTER:
            file.unlink()
    total = 0
    for _, size, file in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            file.unlink()


@functools.cache
def _find_lapack() -> None:
    """JAX looks for LAPACK when it lowers a call to it. A loaded program would crash without."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), np.float32))


def _is_switched_off() -> bool:
    return os.environ.get(SWITCH, "") not in ("", "0")


def _default_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or Path.home() / ".cache") / "gpdm_jax"


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can write to a file or folder, as far as the system tells."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


@functools.cache
def _source() -> str:
    """A digest of all the code that makes a program."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not files or any(file.stat().st_mtime > _IMPORTED for file in files):
        raise _Foreign  # What runs is not what is on disk.
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__]
    parts = [*map(str.encode, versions), *map(Path.read_bytes, files)]
    return hashlib.sha256(b"\0".join(parts)).hexdigest()


@functools.cache
def _hardware() -> tuple[str, ...]:
    """What an executable is made for. A cluster shares one home between different processors."""
    device = jax.local_devices()[0]
    processor = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        features = (line for line in lines if line.lower().startswith(("flags", "features")))
        processor = next(features, processor)
    return device.device_kind, device.client.platform_version, platform.machine(), processor


def _name(value: Any) -> Any:
    """A static value in terms that mean the same in another process."""
    if value is None or type(value) in (str, int, bool, float):
        return value
    if type(value) in (tuple, list):
        return [_name(item) for item in value]
    if isinstance(value, tuple):
        return _name([type(value), *value])
    if isinstance(value, np.dtype):
        return value.name
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _name((value.node_data(), value.children()))
    if any(value is kind for kind in (dict, list, tuple, type(None))):
        return repr(value)
    module = getattr(value, "__module__", None) or ""
    name = getattr(value, "__name__", "")
    if module.startswith("gpdm_jax.") and getattr(sys.modules[module], name, None) is value:
        return module, name
    raise _Foreign
