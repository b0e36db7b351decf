"""Files are written aside and then put in place, so that a failure leaves the earlier ones."""

import contextlib
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

if sys.platform != "win32":
    import fcntl

TEMPORARY = f".gpdm.{'[0-9a-f]' * 32}.tmp"
# Where no lock tells whether its writer lives, a temporary folder is stale at this age.
STALE_SECONDS = 3600


@contextlib.contextmanager
def staged(directory: Path) -> Iterator[Path]:
    """A temporary folder whose files move to ``directory`` if the block ends without an error.

    A link is followed, and a file that is replaced passes on its permissions.
    """
    for leftover in directory.glob(TEMPORARY):
        with contextlib.suppress(OSError):
            _remove_if_stale(leftover)
    stage = directory / f".gpdm.{uuid.uuid4().hex}.tmp"
    # On Windows the files would keep a private folder's rights after they move.
    stage.mkdir(0o777 if sys.platform == "win32" else 0o700)
    try:
        with _lock(stage):
            yield stage
            _put_in_place(stage, directory)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _put_in_place(stage: Path, directory: Path) -> None:
    targets = {file: (directory / file.name).resolve() for file in stage.iterdir()}
    for file, target in targets.items():
        with file.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            # A folder of this name, or a PDF that a viewer holds, must fail before any file moves.
            if target.is_dir() or sys.platform == "win32":
                target.open("r+b").close()
            shutil.copymode(target, file)
    for file, target in targets.items():
        file.replace(target)


@contextlib.contextmanager
def _lock(path: Path) -> Iterator[bool | None]:
    """Whether this process now holds the lock, which ends with it. None if there are no locks."""
    if sys.platform == "win32":
        yield None
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        held: bool | None = True
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            held = False if isinstance(error, BlockingIOError) else None
        yield held
    finally:
        os.close(descriptor)


def _remove_if_stale(stage: Path) -> None:
    old = time.time() - stage.stat().st_mtime > STALE_SECONDS
    with _lock(stage) as held:
        # An empty folder may be one whose writer is about to lock it.
        if (held and any(stage.iterdir())) or (held is not False and old):
            shutil.rmtree(stage)
