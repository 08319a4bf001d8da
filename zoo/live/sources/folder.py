"""A folder that a camera drops frames into."""

import collections
import dataclasses
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoo.data.image_set import ImageSet
from zoo.errors import InputError
from zoo.live.protocols import Arrival, Skip
from zoo.readers.images import read_images
from zoo.readers.images.decoding import is_image_name, is_text_name
from zoo.readers.images.files import Folder
from zoo.readers.images.folders import natural_sort_key
from zoo.readers.images.pixels import NO_IMAGE, PackedPixels
from zoo.readers.images.recognition import find_matrices
from zoo.readers.tables import TableOptions

_SETTLING_SECONDS = 0.3
_SCAN_SPACING = 10  # a large folder is listed less often, so that it takes a tenth of the time
_PATIENCE_SECONDS = 5.0  # with a file that cannot be read, which may be half written


class FolderFeed:
    """Takes frames in sweeps: all files that have stopped changing, in the order of their names.

    The position is then of fixed size. Done are the files changed by `before`, and those changed
    by `until` whose names come no later than `cursor`.
    """

    def __init__(self, folder: Path, options: TableOptions, unit: str, needs_times: bool) -> None:
        self._folder, self.name = folder.resolve(), str(folder.resolve())
        self._options, self._unit, self._needs_times = options, unit, needs_times
        self._sweep: collections.deque[str] = collections.deque()
        self._frames: collections.deque[ImageSet] = collections.deque()  # of the file in hand
        self._scanned: dict[str, tuple[int, int, int]] = {}  # changed, modified, size
        self._done: dict[str, tuple[int, int]] | None = None
        self._scan_at = 0.0
        self._stuck_at: float | None = None

    def open(self, position: Any, signals: tuple[str, ...] | None, skip: Skip) -> None:
        if signals:
            raise InputError(f"{self.name} is a folder, and the model is of signals: give a file")
        fresh = {"before": 0, "until": 0, "cursor": None, "part": None, "clock": None, "time": None}
        self._position: dict[str, Any] = position or fresh
        self._skip = skip

    def poll(self, seconds: float) -> Arrival:
        if not self._sweep and time.monotonic() >= self._scan_at:
            self._scan()
        if self._sweep and not self._frames:
            self._read(self._sweep[0])
        if not self._frames:
            time.sleep(0 if self._sweep and self._stuck_at is None else min(seconds, 0.1))
            return Arrival(None, self._position)
        frame = self._timed(self._frames.popleft())
        if self._frames:
            self._position = self._position | {"part": [self._sweep[0], len(self._frames)]}
        else:
            self._finish()
        return Arrival(frame, self._position)

    def _scan(self) -> None:
        began, stamps = time.monotonic(), {}
        try:
            for name in Folder(self._folder).names():
                if (is_image_name(name) or is_text_name(name)) and (stamp := self._stamp(name)):
                    stamps[name] = stamp
        except InputError:  # a share that is away for a while is silent
            self._scan_at = began + 1
            return
        self._scan_at = began + max(_SETTLING_SECONDS, _SCAN_SPACING * (time.monotonic() - began))
        if self._done is None:
            self._done = {n: s[1:] for n, s in stamps.items() if self._was_done(n, s[0])}
        self._done = {n: s for n, s in self._done.items() if n in stamps or not stamps}
        new = {n: s for n, s in stamps.items() if self._done.get(n) != s[1:]}
        changing = [s[0] for n, s in new.items() if self._scanned.get(n) != s]
        ready = [n for n, s in new.items() if s[0] < min(changing, default=np.inf)]
        if self._position["cursor"] is not None and ready:  # first ends a sweep that was cut short
            ready = [n for n in ready if new[n][0] <= self._position["until"]] or ready
        self._scanned = stamps
        if ready:
            position, until = self._position, max(new[name][0] for name in ready)
            if until > position["until"]:
                self._position = position | {
                    "before": position["until"],
                    "until": until,
                    "cursor": None,
                }
            self._sweep.extend(sorted(ready, key=natural_sort_key))

    def _stamp(self, name: str) -> tuple[int, int, int] | None:
        try:
            status = (self._folder / name).stat()
        except OSError:
            return None
        return status.st_ctime_ns, status.st_mtime_ns, status.st_size

    def _was_done(self, name: str, changed: int) -> bool:
        before, until, cursor = (self._position[key] for key in ("before", "until", "cursor"))
        is_passed = cursor is not None and natural_sort_key(name) <= natural_sort_key(cursor)
        return changed <= before or (changed <= until and is_passed)

    def _read(self, name: str) -> None:
        if is_text_name(name) and not find_matrices(Folder(self._folder), [name]):
            self._finish()
            return
        stamp = self._stamp(name)
        frames = _read(self._folder, name, self._options, self._unit)
        if stamp and stamp != self._scanned[name]:
            self._scanned[name], self._stuck_at = stamp, time.monotonic()
            return
        if stamp and not frames.readable.all() and time.time() - stamp[0] / 1e9 < _PATIENCE_SECONDS:
            self._stuck_at = self._stuck_at or time.monotonic()
            if time.monotonic() - self._stuck_at < _PATIENCE_SECONDS:
                return
        partly_read, left = self._position["part"] or (None, 0)
        first = max(0, len(frames) - left) if partly_read == name else 0
        self._frames.extend(frames[i : i + 1] for i in range(first, len(frames)))

    def _finish(self) -> None:
        assert self._done is not None
        name, self._stuck_at = self._sweep.popleft(), None
        self._done[name] = self._scanned[name][1:]
        moved = {"cursor": name} if self._sweep else {"before": self._position["until"]}
        self._position = self._position | {"cursor": None, "part": None} | moved

    def _timed(self, frame: ImageSet) -> ImageSet | None:
        """The first readable frame says where all take their time from."""
        clock, last = self._position["clock"], self._position["time"]
        if clock is None and frame.readable.all():
            # A date alone, as in 20240501_0001.png, is no time of day.
            is_named = frame.times is not None and (frame.times != frame.times.normalize()).all()
            is_named |= frame.times is not None and "000000" in _digits(frame.paths[0])[-6:]
            clock = "own" if is_named else "file" if self._needs_times else "none"
        times = frame.times if clock == "own" else None
        if clock == "file":
            modified = pd.Timestamp(self._scanned[self._sweep[0]][1], tz="UTC").floor("ms")
            times = pd.DatetimeIndex([max(modified, pd.Timestamp(last or modified))])
        elif clock == "own" and times is None:
            if frame.readable.all():
                self._skip("bad", f"{frame.paths[0]} has no time, though the frames before had")
                return None
            times = pd.DatetimeIndex([last])
        last = last if times is None else times[0].isoformat()
        self._position = self._position | {"clock": clock, "time": last}
        return dataclasses.replace(frame, times=times)

    def acknowledge(self) -> None:
        """The files stay where they are."""

    def close(self) -> None:
        """Nothing is held open."""


def _digits(path: str) -> str:
    return "".join(filter(str.isdigit, Path(path).stem))


def _read(folder: Path, name: str, options: TableOptions, unit: str) -> ImageSet:
    """A file's frames, with their paths relative to `folder`."""
    try:
        with warnings.catch_warnings(action="ignore"):  # the same for every frame
            frames = read_images([folder / name], options, unit)
    except InputError as error:
        reason = str(error).rpartition("' (")[2].rpartition(");")[0]
        return _unreadable(folder, name, reason or str(error))
    paths = [name + str(path).removeprefix(str(folder / name)) for path in frames.paths]
    return dataclasses.replace(
        frames, paths=np.array(paths, object), source=str(folder), classes=None, sites=None
    )


def _unreadable(folder: Path, name: str, problem: str) -> ImageSet:
    pixels = PackedPixels(lambda: np.zeros(0, np.uint8), np.array([NO_IMAGE]))
    texts = np.array([name], object), np.array([problem], object)
    return ImageSet(pixels, np.zeros(1, int), *texts, source=str(folder))


def read_again(
    folder: Path,
    path: str,
    problem: str,
    times: pd.DatetimeIndex | None,
    options: TableOptions,
    unit: str,
) -> ImageSet:
    """The frame that a feed gave with this path, problem and time."""
    frame = _unreadable(folder, path, problem) if problem else _read(folder, path, options, unit)
    return dataclasses.replace(frame[:1], times=times)
