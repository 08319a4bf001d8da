"""Follows a file that grows, and is now and then rotated, replaced or emptied."""

import contextlib
import os
import re
import time
import zlib
from pathlib import Path
from typing import BinaryIO

from zoo.data.table import SignalTable
from zoo.errors import InputError, warn
from zoo.live.protocols import Feed, PollResult
from zoo.readers.tables import TableOptions
from zoo.readers.tables.incremental import BLOCK_BYTES, ParseContext, Skip, TextParser
from zoo.utils.files import JsonDict

_FINGERPRINT_BYTES = 1024
_IDLE_SECONDS = 1.0
_SLEEP_SECONDS = 0.05


class FileFeed(Feed):
    """A `Feed` of the lines that are appended to a file.

    The file is recognised by a fingerprint of the bytes already read, since names and inodes are
    reused. It is open only while it is read, so that its writer can rename it on Windows too.

    The position holds the parser's state, `offset`, `print` (the fingerprint) and `finished` (a
    description of the last file that was read to its end).
    """

    def __init__(self, path: Path, options: TableOptions) -> None:
        """Makes a feed of the file at `path`, which need not exist yet."""
        self._path, self._options = path.absolute(), options
        self.name = str(self._path)
        self._current = self._path  # After a rotation, this is the old file's new name.
        self._offset = self._fingerprint = self._unused_bytes = 0
        self._changed_at = time.monotonic()
        self._finished: JsonDict | None = None

    def open(self, position: JsonDict | None, signals: tuple[str, ...] | None, skip: Skip) -> None:
        """Checks the path, or continues from `position`. See `Feed.open`."""
        if position:
            self._offset, self._fingerprint = position["offset"], position["print"]
            self._finished = position["finished"]
        elif not self._path.parent.is_dir():
            raise InputError(f"{self._path.parent} is no folder: check the path")
        elif not self._path.exists():
            warn(f"{self.name} does not exist yet: waiting for it")
        self._parser = TextParser(ParseContext(self.name, self._options, signals, skip), position)
        self._skip = skip

    def poll(self, seconds: float) -> PollResult:
        """Returns the rows in the next block of the file. See `Feed.poll`."""
        deadline = time.monotonic() + seconds
        while True:
            data, has_moved = self._read_block()
            if has_moved or data is not None or time.monotonic() >= deadline:
                position = self._parser.to_json() | self._place | {"finished": self._finished}
                return PollResult(data, position)
            time.sleep(_SLEEP_SECONDS)

    @property
    def _place(self) -> JsonDict:
        return {"offset": self._offset, "print": self._fingerprint}

    def _read_block(self) -> tuple[SignalTable | None, bool]:
        """Returns the new rows, and whether the position has moved."""
        if (file := self._open_current()) is None:
            return self._parser.parse(b"", is_idle=False)[1], False
        with file:
            file.seek(self._offset)
            block, modified = file.read(BLOCK_BYTES), os.fstat(file.fileno()).st_mtime_ns
            if len(block) != self._unused_bytes:
                self._unused_bytes, self._changed_at = len(block), time.monotonic()
            is_idle = time.monotonic() - self._changed_at >= _IDLE_SECONDS
            used, data = self._parser.parse(block, is_idle)
            if used:
                self._offset, self._unused_bytes = self._offset + used, len(block) - used
                self._fingerprint = _compute_fingerprint(file, self._offset)
                self._changed_at = time.monotonic()
        # The writer may go on in a rotated file until it has opened the new one.
        if used or not is_idle or self._current == self._path:
            return data, bool(used)
        finished = {"modified": modified, "shape": self._mask_digits(self._current)} | self._place
        if not (successor := self._find_successor(finished)):
            return data, False
        if block.strip(b"\0\r\n\t ") and self._offset:
            self._skip("bad", f"{self._current} ends in a half-written line")
        self._finished = finished
        self._start_file(successor)
        return data, True

    def _open_current(self) -> BinaryIO | None:
        """Opens the file that was read last, under whatever name it has now."""
        if not self._offset and self._finished:  # It may have been rotated before it was read.
            self._current = self._find_successor(self._finished) or self._path
        if file := self._open_if_same(self._current):
            return file
        for path in self._list_siblings() if self._offset else ():
            if file := self._open_if_same(path):
                self._current = path
                return file
        if self._path.exists() and (self._offset or self._current != self._path):
            warn(f"{self.name} was replaced or emptied, and is read from its start")
            self._start_file(self._path)
        return None

    def _open_if_same(self, path: Path) -> BinaryIO | None:
        try:
            file = path.open("rb")
        except (FileNotFoundError, IsADirectoryError):
            return None
        except PermissionError:  # This also happens briefly while another program renames it.
            if self._offset:
                return None
            raise
        if not self._offset or _compute_fingerprint(file, self._offset) == self._fingerprint:
            return file
        file.close()
        return None

    def _list_siblings(self) -> list[Path]:
        """Returns the other files in the folder whose names hold this one's stem, oldest first."""
        found = []
        with contextlib.suppress(OSError):
            for path in self._path.parent.iterdir():
                if self._path.stem in path.name and path != self._path and path.is_file():
                    found.append((path.stat().st_mtime_ns, path))
        return [path for _, path in sorted(found)]

    def _mask_digits(self, path: Path) -> list[str]:
        """Returns what precedes and follows the stem in a name, with every number as 0.

        So pump1.csv.1 and pump1.csv.2 give the same, but another asset's pump10.csv.1 does not.
        """
        return [re.sub(r"\d+", "0", part) for part in path.name.split(self._path.stem, 1)]

    def _find_successor(self, finished: JsonDict) -> Path | None:
        """Returns the file that was rotated next after a finished one, else the live file."""
        with contextlib.suppress(OSError):
            for path in self._list_siblings():
                is_later = path.stat().st_mtime_ns > finished["modified"]
                if is_later and self._mask_digits(path) == finished["shape"]:
                    with path.open("rb") as file:
                        end = finished["offset"]
                        if not end or _compute_fingerprint(file, end) != finished["print"]:
                            return path
            return self._path if self._path.stat().st_size else None
        return None

    def _start_file(self, path: Path) -> None:
        self._current, self._offset, self._fingerprint, self._unused_bytes = path, 0, 0, 0
        self._parser.start_file()


def _compute_fingerprint(file: BinaryIO, offset: int) -> int:
    """Returns a checksum of the start of the file and of the bytes just before `offset`."""
    size = min(offset, _FINGERPRINT_BYTES)
    file.seek(0)
    start = file.read(size)
    file.seek(offset - size)
    return zlib.crc32(start + file.read(size))
