"""Pausing Python's garbage collector over work that makes many objects and little garbage."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collection_paused() -> Iterator[None]:
    """No collection within. It would take a fifth of the time of importing or tracing."""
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
