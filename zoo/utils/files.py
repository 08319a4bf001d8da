"""Atomic and durable writes of files, and strict JSON."""

import contextlib
import json
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

JsonDict = dict[str, Any]
"""An object that is read from JSON, or will be written as JSON."""


@contextlib.contextmanager
def open_atomically(path: Path) -> Iterator[BinaryIO]:
    """Opens a temporary file that replaces `path` if the block ends without an error.

    Readers of `path` see the old content or all of the new, never a part. Missing folders are made.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:  # The error of a full disk names no file, so add the name.
        if error.errno and not error.filename:
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Writes `text` to `path` atomically, as UTF-8."""
    with open_atomically(path) as file:
        file.write(text.encode())


def sync_folders(*folders: Path) -> None:
    """Flushes the folders to disk, so that their new entries survive a power cut."""
    for folder in folders:
        with contextlib.suppress(OSError):  # Windows and some network drives cannot do this.
            handle = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)


def to_json(content: object) -> str:
    """Returns indented JSON, and accepts NumPy scalars.

    Strict JSON has no infinity, so it is written as 1e999, which parsers read as infinity.
    """
    text = json.dumps(content, indent=2, default=lambda number: number.item())
    return re.sub(r"(?m)(?<=[ -])Infinity(?=,?$)", "1e999", text) + "\n"
