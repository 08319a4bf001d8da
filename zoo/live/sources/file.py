"""A file that grows, and is now and then renamed, replaced or emptied."""

import contextlib
import os
import re
import time
import zlib
from pathlib import Path
from typing import Any, BinaryIO

from zoo.errors import InputError, warn
from zoo.live.protocols import Arrival, Skip
from zoo.readers.tables import TableOptions
from zoo.readers.tables.incremental.lines import BLOCK_BYTES, LineReader

_PRINT_BYTES = 1024
_IDLE_SECONDS = 1.0
_NAP_SECONDS = 0.05


class FileFeed:
    """Knows its file by the bytes before its offset, since a name or an inode is reused.

    The file is open only while it is read, so that on Windows too its writer can rename it.
    """

    def __init__(self, path: Path, options: TableOptions) -> None:
        self._path, self._options = path.absolute(), options
        self.name = str(self._path)
        self._current = self._path  # or its name since it was rotated
        self._offset = self._print = self._waiting = 0
        self._changed_at = time.monotonic()
        self._finished: dict[str, Any] | None = None  # the last file that was read to its end

    def open(self, position: Any, signals: tuple[str, ...] | None, skip: Skip) -> None:
        if not position and not self._path.parent.is_dir():
            raise InputError(f"{self._path.parent} is no folder: check the path")
        if not position and not self._path.exists():
            warn(f"{self.name} does not exist yet: waiting for it")
        self._reader, self._skip = LineReader(self._options, signals, skip, self.name), skip
        if position:
            self._offset, self._print = position["offset"], position["print"]
            self._finished = position["finished"]
            self._reader.restore(position)

    def poll(self, seconds: float) -> Arrival:
        deadline = time.monotonic() + seconds
        while True:
            data, moved = self._read()
            if moved or data is not None or time.monotonic() >= deadline:
                place = {"offset": self._offset, "print": self._print, "finished": self._finished}
                return Arrival(data, self._reader.state() | place)
            time.sleep(_NAP_SECONDS)

    def _read(self) -> tuple[Any, bool]:
        if (file := self._find()) is None:
            return self._reader.take(b"", False)[1], False
        with file:
            file.seek(self._offset)
            block, modified = file.read(BLOCK_BYTES), os.fstat(file.fileno()).st_mtime_ns
            if len(block) != self._waiting:
                self._waiting, self._changed_at = len(block), time.monotonic()
            is_idle = time.monotonic() - self._changed_at >= _IDLE_SECONDS
            used, data = self._reader.take(block, is_idle)
            if used:
                self._offset, self._waiting = self._offset + used, len(block) - used
                self._print, self._changed_at = _print_of(file, self._offset), time.monotonic()
        # Its writer may go on in a renamed file until it has opened the new one.
        is_over = not used and is_idle and self._current != self._path
        if is_over and (following := self._after(finished := self._described(modified))):
            self._finished = finished
            if block.strip(b"\0\r\n\t ") and self._offset:
                self._skip("bad", f"{self._current} ends in a half-written line")
            self._begin(following)
            return data, True
        return data, bool(used)

    def _find(self) -> BinaryIO | None:
        """The file that was read last, opened, under whatever name it has now."""
        if not self._offset and self._finished:  # it may have been rotated before it was read
            self._current = self._after(self._finished) or self._path
        if file := self._opened(self._current):
            return file
        if self._offset:
            for path in self._relatives():
                if file := self._opened(path):
                    self._current = path
                    return file
        if self._path.exists() and (self._offset or self._current != self._path):
            warn(f"{self.name} was replaced or emptied, and is read from its start")
            self._begin(self._path)
        return None

    def _opened(self, path: Path) -> BinaryIO | None:
        try:
            file = path.open("rb")
        except (FileNotFoundError, IsADirectoryError):
            return None
        except PermissionError:  # also for a moment while another program renames it
            if self._offset:
                return None
            raise
        if not self._offset or _print_of(file, self._offset) == self._print:
            return file
        file.close()
        return None

    def _relatives(self) -> list[Path]:
        """The files beside it that have its name in theirs, the oldest first."""
        found = []
        with contextlib.suppress(OSError):
            for path in self._path.parent.iterdir():
                if self._path.stem in path.name and path != self._path and path.is_file():
                    found.append((path.stat().st_mtime_ns, path))
        return [path for _, path in sorted(found)]

    def _described(self, modified: int) -> dict[str, Any]:
        shape = self._shape(self._current)
        return {"modified": modified, "shape": shape, "offset": self._offset, "print": self._print}

    def _shape(self, path: Path) -> list[str]:
        """Its name without the numbers of rotation. Those of pump1 and pump10 differ."""
        return [re.sub(r"\d+", "0", part) for part in path.name.split(self._path.stem, 1)]

    def _after(self, finished: dict[str, Any]) -> Path | None:
        """What was rotated after a finished file, under a like name; else the file itself."""
        with contextlib.suppress(OSError):
            for path in self._relatives():
                is_later = path.stat().st_mtime_ns > finished["modified"]
                if is_later and self._shape(path) == finished["shape"]:
                    with path.open("rb") as file:
                        end = finished["offset"]
                        if not end or _print_of(file, end) != finished["print"]:
                            return path
            return self._path if self._path.stat().st_size else None
        return None

    def _begin(self, path: Path) -> None:
        self._current, self._offset, self._print, self._waiting = path, 0, 0, 0
        self._reader.begin_file()

    def acknowledge(self) -> None:
        """The file is its writer's to remove."""

    def close(self) -> None:
        """Nothing is held open."""


def _print_of(file: BinaryIO, offset: int) -> int:
    """A checksum of the start of the file and of what precedes `offset`."""
    file.seek(0)
    start = file.read(min(offset, _PRINT_BYTES))
    file.seek(max(0, offset - _PRINT_BYTES))
    return zlib.crc32(start + file.read(min(offset, _PRINT_BYTES)))
