"""What the runtime knows of the hardware. Plans take it as an argument, so any can be tested."""

import contextlib
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from gpdm_jax.core.devices import Devices, resolve

PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# The files of a control group's limit and use, in version 2 and in version 1.
CGROUP_FILES = (
    ("memory.max", "memory.current"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes"),
)


class Machine(NamedTuple):
    """Where work runs.

    Attributes:
        platform: "cpu", "gpu" or "tpu".
        devices: The devices that share the work; None for the default device alone.
        free: The bytes that each device can still take; None if the system does not tell.
        cores: The host's cores that this process may use.
    """

    platform: str
    devices: Devices
    free: int | None
    cores: int


def machine_of(devices: Any = None) -> Machine:
    """The machine of a count of devices, of "all", of a list of them, or of the default one."""
    chosen = resolve(devices)
    local = [d for d in chosen or () if d.process_index == jax.process_index()]
    known = [free for device in local or [None] if (free := free_memory(device)) is not None]
    free = min(known, default=None)
    if len({device.process_index for device in chosen or ()}) > 1:
        # Free memory differs by host, and processes with unequal batches would wait for ever.
        free = int(multihost_utils.process_allgather(np.int32((free or 2**32) >> 20)).min()) << 20
    return Machine((chosen or jax.local_devices())[0].platform, chosen, free, core_count())


def core_count() -> int:
    """The cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def free_memory(device: Any = None) -> int | None:
    """The bytes that a device can still take. The host's are within every limit on the process."""
    if stats := (device or jax.local_devices()[0]).memory_stats():
        return stats.get("bytes_limit", 0) - stats.get("bytes_in_use", 0) or None
    known = [free for free in (_available(), _address_space(), *_cgroups()) if free is not None]
    return max(min(known), 0) if known else None


def is_crowded() -> bool:
    """Whether the process nears Linux's limit on memory mappings, at which XLA would abort it.

    A compiled search holds some 500 of the usual 65,530.
    """
    limit = _entry(PROC / "sys/vm/max_map_count")
    with contextlib.suppress(OSError):
        return limit is not None and (PROC / "self/maps").read_bytes().count(b"\n") > 0.7 * limit
    return False


def _entry(path: Path, name: str = "") -> int | None:
    """The number that follows ``name`` at the start of a line of the file."""
    with contextlib.suppress(OSError):
        if found := re.search(rf"^{name}:?\s*(\d+)", path.read_text(), re.MULTILINE):
            return int(found[1])
    return None


def _available() -> int | None:
    if (kilobytes := _entry(PROC / "meminfo", "MemAvailable")) is not None:
        return kilobytes * 1024
    known = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else None


def _address_space() -> int | None:
    limit = _entry(PROC / "self/limits", "Max address space")
    return None if limit is None else limit - 1024 * (_entry(PROC / "self/status", "VmSize") or 0)


def _cgroups() -> list[int]:
    """What is left under the limit of this process's control group, and of each above it."""
    try:
        lines = (PROC / "self/cgroup").read_text()
    except OSError:
        return []
    found = []
    for controller, name in re.findall(r"^\d+:(|memory):/(.*)$", lines, re.MULTILINE):
        limit_file, use_file = CGROUP_FILES[bool(controller)]
        for part in (Path(name), *Path(name).parents):
            folder = CGROUPS / controller / part
            if (limit := _entry(folder / limit_file)) is not None:
                # Files that were read count as use, but give way.
                cached = _entry(folder / "memory.stat", "(?:total_)?inactive_file") or 0
                found.append(limit - (_entry(folder / use_file) or 0) + cached)
    return found
