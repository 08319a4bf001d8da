"""One writer at a time for a model's folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from zoo.errors import InputError

LOCK_FILE = ".lock"


@contextlib.contextmanager
def lock_model_folder(folder: Path) -> Iterator[None]:
    """Refuses other processes and threads. The system frees the lock of a process that dies."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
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
        if made and {path.name for path in folder.iterdir()} <= {LOCK_FILE}:  # nothing came of it
            with contextlib.suppress(OSError):
                (folder / LOCK_FILE).unlink(missing_ok=True)
                for path in made:
                    path.rmdir()
