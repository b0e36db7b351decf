"""The bootstrap as the classes run it: equal compiled chunks, with the host in between."""

import contextlib
import dataclasses
import os
import warnings
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from gpdm_jax.core.devices import resolve
from gpdm_jax.core.fit import Status
from gpdm_jax.exceptions import GpdmWarning, InputError
from gpdm_jax.inference.bootstrap import Replications, replicate
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.method import Method
from gpdm_jax.methods.options import key_of
from gpdm_jax.runtime.compiled import free_memory, run, split
from gpdm_jax.runtime.progress import progress_bar

# Rounds without a better value that end a replication's search. Its first start is the fit.
PATIENCE = 2
# A batch waits for its slowest replication, so on a CPU a chunk runs its replications in turn,
# and the cores take a chunk each. It is kept short enough for Ctrl-C to act soon.
CPU_CHUNK = 16
CPU_CHUNK_BYTES = 2**26
DEVICE_CHUNK = 1024
MEMORY_SHARE = 0.25
# Live copies of the panel, and of the starts' costs, in one replication.
COPIES = 12


class Resampled(NamedTuple):
    """What a bootstrap leaves.

    Attributes:
        draws: The slopes, one row a finished replication; NaN in those that failed.
        status: Each replication's `Status` bits.
        membership: The share of good replications with each unit in each group, shape (N, G).
        effect_errors: Standard deviations of the other members of ``fit.draw()``.
        clusters: The clusters that were drawn, shape (N,), or None for units.
        balanced: Whether resampling was balanced.
        requested: How many replications were asked for.
    """

    draws: np.ndarray
    status: np.ndarray
    membership: np.ndarray
    effect_errors: dict[str, np.ndarray]
    clusters: np.ndarray | None
    balanced: bool
    requested: int

    @property
    def good(self) -> np.ndarray:
        """The draws of the replications that did not fail."""
        return self.draws[self.status == 0]

    def cautions(self) -> list[str]:
        """Sentences on replications that failed or never ran."""
        found = []
        if len(self.status) < self.requested:
            found.append(
                f"The bootstrap was interrupted: {len(self.status)} of {self.requested}"
                " replications are kept."
            )
        if failed := np.count_nonzero(self.status):
            found.append(
                f"{failed} of {len(self.status)} bootstrap replications failed and are left out"
                f" ({_causes(self.status)})."
            )
        return found


def _causes(status: np.ndarray) -> str:
    counts = {str(bit.name): np.count_nonzero(status & int(bit)) for bit in Status}
    return ", ".join(f"{name.lower().replace('_', ' ')}: {n}" for name, n in counts.items() if n)


def _chunk(estimator: Callable, static: tuple, traced: dict, indices: Any, **rest: Any) -> Any:
    """Run each row of ``indices`` as one batch."""
    fitter = partial(estimator, **dict(static), **traced)
    runs = jax.lax.map(lambda row: replicate(fitter, indices=row, **rest), indices)
    return jax.tree.map(lambda a: a.reshape(indices.size, *a.shape[2:]), runs)


def _plan(each: int, memory: float | None, size: int | None, devices: Any) -> tuple[int, int, int]:
    """Batches in a chunk, replications in a batch, and chunks at once, at ``each`` bytes apiece."""
    room = max(int((memory or MEMORY_SHARE * (free_memory() or 2**32)) // each), 1)
    if len({device.process_index for device in devices or ()}) > 1:
        # Free memory differs by host, and processes with unequal batches would wait for ever.
        room = int(multihost_utils.process_allgather(np.int32(min(room, DEVICE_CHUNK))).min())
    count = len(devices or [None])
    if jax.default_backend() != "cpu":
        return 1, size or count * min(room, DEVICE_CHUNK), 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    size = size or count * int(np.clip(min(room, CPU_CHUNK_BYTES // each), 1, CPU_CHUNK))
    return -(-size // count), count, 1 if devices else min(cores or 1, room)


def _bytes_each(method: Method, estimate: Estimate, starts: int) -> int:
    (N, T, _), width = estimate.data.shape, estimate.fit.beta[0].size + 1
    floats = COPIES * N * (T * width + starts * estimate.G) + method.replication_floats(estimate)
    return int(floats * estimate.fit.resid.itemsize)


def _in_order(work: Callable[[int], Any], items: range, workers: int) -> Generator[Any, None, None]:
    """``map``, with a few items under way at once after the first, which compiles."""
    yield work(items[0])
    if workers == 1:
        yield from map(work, items[1:])
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future] = deque()
        try:
            for item in items[1:]:
                pending.append(pool.submit(work, item))
                if len(pending) > workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def resample(
    method: Method,
    estimate: Estimate,
    n_boot: int,
    *,
    clusters: np.ndarray | None,
    balanced: bool,
    seed: int,
    patience: int,
    chunk_size: int | None,
    memory: float | None,
    devices: Any,
    progress: bool,
) -> Resampled:
    """Run the replications. Ctrl-C ends them early, and keeps those that are finished."""
    arguments, devices, starts = method.replication(estimate), resolve(devices), 1
    if "search" in arguments:
        search = dataclasses.replace(arguments["search"], patience=patience, devices=None)
        arguments, starts = arguments | {"search": search}, search.starts
    rows, width, workers = _plan(_bytes_each(method, estimate, starts), memory, chunk_size, devices)
    size, (static, traced) = rows * width, split(arguments)
    fixed = {
        "panel": estimate.panel,
        "fit": estimate.fit,
        "key": key_of(seed),
        "clusters": clusters,
    }
    if devices is None:
        with jax.enable_x64(True):
            traced, fixed = jax.device_put((traced, fixed))
    fixed |= {"balanced_over": n_boot if balanced else None, "devices": devices}

    def chunk(first: int) -> Replications:
        indices = np.minimum(first + np.arange(size, dtype=np.int32), n_boot - 1)
        return run(_chunk, method.estimator, static, traced, indices.reshape(rows, width), **fixed)

    tally = _Tally(len(estimate.fit.groups), estimate.G)
    try:
        with (
            progress_bar(n_boot, "Bootstrap", progress) as bar,
            contextlib.closing(_in_order(chunk, range(0, n_boot, size), workers)) as chunks,
        ):
            for runs in chunks:
                count = min(size, n_boot - tally.state.done)
                tally.add(runs, count)
                bar.update(count)
    except KeyboardInterrupt:
        if tally.state.done < 2:
            raise
    result = tally.result(clusters, balanced, n_boot)
    for caution in result.cautions():
        warnings.warn(caution, GpdmWarning, stacklevel=3)
    return result


class _State(NamedTuple):
    done: int
    chunks: int
    hits: np.ndarray
    moments: dict[str, np.ndarray]


class _Tally:
    """Running totals, so that only the slopes' draws grow with the number of replications."""

    def __init__(self, N: int, G: int) -> None:
        self.draws: list[tuple[np.ndarray, np.ndarray]] = []
        self.centres: dict[str, np.ndarray] = {}
        self.state = _State(0, 0, np.zeros((N, G)), {})

    def add(self, runs: Replications, count: int) -> None:
        draws = {name: np.array(values[:count], float) for name, values in runs.draws.items()}
        status, state = np.array(runs.status[:count]), self.state
        self.draws.append((draws.pop("beta"), status))
        groups = np.asarray(runs.groups[:count])[status == 0]
        hits = state.hits + (groups[..., None] == np.arange(state.hits.shape[1])).sum(0)
        moments = {}
        for name, values in draws.items():
            # Squares are taken around an early draw, since they cancel badly far from zero.
            centre = self.centres.setdefault(name, np.nan_to_num(np.fmax.reduce(values)))
            gaps = values - centre
            powers = np.stack([~np.isnan(gaps), gaps, gaps**2])
            moments[name] = state.moments.get(name, 0) + np.nansum(powers, 1)
        # One assignment, so that an interrupt leaves whole chunks.
        self.state = _State(state.done + count, state.chunks + 1, hits, moments)

    def result(self, clusters: np.ndarray | None, balanced: bool, requested: int) -> Resampled:
        parts = zip(*self.draws[: self.state.chunks], strict=True)
        draws, status = (np.concatenate(part) for part in parts)
        if (good := np.count_nonzero(status == 0)) < 2:
            raise InputError(
                f"Only {good} of {len(status)} bootstrap replications succeeded"
                f" ({_causes(status)}). Use fewer groups, or a higher max_iter."
            )
        errors = {}
        for name, (n, total, squares) in self.state.moments.items():
            n = np.where(n > 1, n, np.nan)
            errors[name] = np.sqrt(np.maximum(squares - total**2 / n, 0) / (n - 1))
        draws.flags.writeable = False
        membership = self.state.hits / good
        return Resampled(draws, status, membership, errors, clusters, balanced, requested)
