"""Allows one writer at a time in a model's folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from zoo.errors import InputError

LOCK_FILE = ".lock"


@contextlib.contextmanager
def lock_model_folder(folder: Path) -> Iterator[None]:
    """Keeps other processes and threads from writing to `folder` within the block.

    The same thread may take the lock again, and the system frees it if the process dies. A missing
    folder is created, and is removed again if the block wrote nothing to it.

    Raises:
      InputError: Another process or thread holds the lock.
    """
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder.resolve() / LOCK_FILE, blocking=False, is_singleton=True)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"another process is writing the model {folder}: stop it, or give another --model"
        ) from None
    try:
        yield
    finally:
        lock.release()
        if created and {path.name for path in folder.iterdir()} <= {LOCK_FILE}:
            with contextlib.suppress(OSError):
                (folder / LOCK_FILE).unlink(missing_ok=True)
                for path in created:
                    path.rmdir()
