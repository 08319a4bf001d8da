"""Writing a file so that it is either whole or as it was."""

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
    """A file that takes the place of `path` if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:  # a full disk names no file
        if error.errno and not error.filename:
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with open_atomically(path) as file:
        file.write(text.encode())


def sync_folders(*folders: Path) -> None:
    """Makes their new entries last through a power cut."""
    for folder in folders:
        with contextlib.suppress(OSError):  # Windows and some network drives cannot
            handle = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)


def to_json(content: Any) -> str:
    """Strict JSON. It has no word for infinity, but parsers read 1e999 as that."""
    text = json.dumps(content, indent=2, default=lambda number: number.item())
    return re.sub(r"(?m)(?<=[ -])Infinity(?=,?$)", "1e999", text) + "\n"
