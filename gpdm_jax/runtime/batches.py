"""Many like jobs as a few equal compiled calls, with the host in between."""

import contextlib
import queue
import threading
from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpdm_jax.runtime.compiled import Program, check_memory
from gpdm_jax.runtime.machine import Machine
from gpdm_jax.runtime.progress import Value, interruptibly

# Jobs that an accelerator runs side by side. Few sizes, so that a change in the number of jobs or
# in the free memory seldom compiles again. The largest divide the usual numbers of replications.
WIDTHS = (250, 200, 64, 16, 4, 1)
# The last call is filled up with repeats, which may add this share of work.
MOST_WASTE = 0.3
# A batch waits for its slowest job, so on a CPU a call runs this many in turn.
CPU_ROWS = 8
MEMORY_SHARE = 0.25
USUAL_MEMORY = 2**32


class Batches(NamedTuple):
    """A program that takes ``indices`` of shape (rows, width), and how many calls run at once."""

    program: Program
    rows: int
    width: int
    workers: int


def plan(
    build: Callable[[np.ndarray], Program],
    jobs: int,
    machine: Machine,
    memory: float | None = None,
    size: int | None = None,
    large: bool = False,
) -> Batches:
    """How to run the jobs within ``memory`` bytes on each device, by the compiler's own plan.

    Args:
        build: Compiles the work for ``indices``, whose rows run in turn and columns side by side.
        jobs: How many there are.
        machine: Where they run.
        memory: By default a share of what is free. One job at a time is always allowed.
        size: The jobs in one call, if the user has chosen.
        large: Whether a single job is so long that a call on a CPU should hold only one.
    """
    budget = memory or MEMORY_SHARE * (machine.free or USUAL_MEMORY)
    count = len(machine.devices or [None])

    def built(rows: int, each: int) -> Batches:
        return Batches(build(np.zeros((rows, each * count), np.int32)), rows, each * count, 1)

    if machine.platform == "cpu":
        found = built(-(-size // count) if size else 1 if large else CPU_ROWS, 1)
        room = int(budget // max(found.program.needs, 1))
        found = found._replace(workers=1 if machine.devices else max(min(machine.cores, room), 1))
    else:
        share = -(-jobs // count)
        widths = [w for w in WIDTHS if -(-share // w) * w <= (1 + MOST_WASTE) * share]
        # The fewest calls first, and among those the least padding.
        widths.sort(key=lambda width: (-(-share // width), width))
        found, ceiling = None, np.inf
        for each in [-(-size // count), *widths] if size else widths:
            if each <= max(ceiling, 1):
                found = built(1, each)
                if found.program.needs <= budget:
                    break
                ceiling = min(each - 1, each * budget / found.program.needs)
        assert found is not None
    check_memory(found.program.needs, machine.free)
    return found


def in_batches(batches: Batches, jobs: int) -> Generator[tuple[Any, int], None, None]:
    """Each call's result in order, with the number of jobs in it that are no repeats."""
    size = batches.rows * batches.width
    firsts = range(0, jobs, size)

    def call(first: int) -> tuple[Any, int]:
        indices = np.minimum(first + np.arange(size, dtype=np.int32), jobs - 1)
        found = batches.program(indices=indices.reshape(batches.rows, batches.width))
        return found, min(size, jobs - first)

    return in_order([partial(call, first) for first in firsts], batches.workers)


def in_order(calls: Sequence[Callable[[], Value]], workers: int) -> Generator[Value, None, None]:
    """The calls' results one by one, while ``workers`` threads work a little ahead."""
    if workers == 1:
        yield from (call() for call in calls)
        return
    # Daemons and not a pool, which would make Ctrl-C wait for the calls under way.
    boxes: list[queue.Queue] = [queue.Queue(1) for _ in range(workers)]
    stopped = threading.Event()

    def serve(worker: int) -> None:
        for call in calls[worker::workers]:
            if stopped.is_set():
                return
            try:
                boxes[worker].put(call())
            except BaseException as error:
                boxes[worker].put(error)
                return

    for worker in range(workers):
        threading.Thread(target=serve, args=(worker,), daemon=True).start()
    try:
        for turn in range(len(calls)):
            found = interruptibly(boxes[turn % workers].get)
            if isinstance(found, BaseException):
                raise found
            yield found
    finally:
        stopped.set()
        for box in boxes:
            with contextlib.suppress(queue.Empty):
                box.get_nowait()
