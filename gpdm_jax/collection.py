"""Pausing Python's garbage collector over work that makes many objects and little garbage."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collection_paused() -> Iterator[None]:
    """Run a block without garbage collection, which slows importing and tracing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled and not gc.get_freeze_count():
            # This makes the new objects old, which spares each younger generation a pass over them.
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()
