"""Showing that long work goes on, and keeping Ctrl-C alive while it does."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

Value = TypeVar("Value")

# A run that ends within this many seconds shows no bar.
PATIENCE = 2.0
# Seconds between looks at work that another thread does.
HEARTBEAT = 0.2

_shown: list[Any] = []
_abandoned: list[threading.Thread] = []


class _Silent:
    def update(self, count: int = 1) -> None:
        """Nobody is watching."""


@contextlib.contextmanager
def progress_bar(total: int | None, label: str, wanted: bool) -> Iterator[Any]:
    """A bar, or without a total the time so far, for someone who watches a terminal or notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (wanted and watched):
        yield _Silent()
        return
    from tqdm import tqdm

    form = None if total else "{desc}: {elapsed}"
    with tqdm(
        total=total, desc=label, delay=PATIENCE, leave=False, miniters=0, bar_format=form
    ) as bar:
        _shown.append(bar)
        try:
            yield bar
        finally:
            _shown.pop()


def interruptibly(work: Callable[[], Value], meanwhile: Callable[[], None] | None = None) -> Value:
    """The result of ``work``, which runs in a thread of its own, since XLA is deaf to Ctrl-C.

    XLA cannot be stopped either. After an interrupt the call under way ends unseen.
    ``meanwhile`` is something that the main thread may as well do while it waits.
    """
    if threading.current_thread() is not threading.main_thread():
        return work()
    outcome: dict[str, Any] = {}
    over = threading.Event()

    def attempt() -> None:
        try:
            outcome["value"] = work()
        except BaseException as error:
            outcome["error"] = error
        over.set()

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    try:
        if meanwhile is not None:
            meanwhile()
        while not over.wait(HEARTBEAT):
            for bar in _shown[-1:]:
                bar.update(0)
    except KeyboardInterrupt:
        _abandoned.append(thread)
        raise
    if "error" in outcome:
        raise outcome["error"]
    return outcome["value"]


def abandoned() -> bool:
    """Whether a call that Ctrl-C gave up on is still running."""
    return any(thread.is_alive() for thread in _abandoned)
