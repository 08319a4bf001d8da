"""Follows a folder into which a camera writes its frames."""

import collections
import dataclasses
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.data.image_set import ImageSet
from zoo.errors import InputError
from zoo.live.protocols import Feed, PollResult
from zoo.readers.images import read_images
from zoo.readers.images.decoding import is_image_name, is_text_name
from zoo.readers.images.files import Folder
from zoo.readers.images.folders import natural_sort_key
from zoo.readers.images.pixels import NO_IMAGE, PackedPixels
from zoo.readers.images.recognition import find_matrices
from zoo.readers.tables import TableOptions
from zoo.readers.tables.incremental import Skip
from zoo.utils.files import JsonDict

_SETTLING_SECONDS = 0.3
_SCAN_SPACING = 10  # A large folder is listed less often, so that it takes a tenth of the time.
_RETRY_SECONDS = 5.0  # An unreadable file may be half written, so it is tried for this long.
_START = {"before": 0, "until": 0, "cursor": None, "part": None, "clock": None, "time": None}


class _Stat(NamedTuple):
    """A file's ctime in nanoseconds, and its mtime and size, which change with its content."""

    ctime: int
    version: tuple[int, int]


class FolderFeed(Feed):
    """A `Feed` of the frames that appear in a folder, one frame a poll.

    It works in sweeps. Each takes all files that have stopped changing, in the order of their
    names. So the position has a fixed size, however many files there are:

    - `before`: every file whose ctime is at most this is done.
    - `until`, `cursor`: so is a file with a ctime up to `until` and a name up to `cursor`.
    - `part`: the name of a partly read file of several frames, and how many are left.
    - `clock`: where times come from: "own" (name or metadata), "file" (mtime) or "none".
    - `time`: the time of the last frame.
    """

    def __init__(self, folder: Path, options: TableOptions, unit: str, needs_times: bool) -> None:
        """Makes a feed.

        Args:
          folder: It is searched with its subfolders.
          options: How to read times, and frames that are stored as text.
          unit: The unit of the pixels, or "" if none was given.
          needs_times: Whether frames without a time of their own get that of their file.
        """
        self._folder, self.name = folder.resolve(), str(folder.resolve())
        self._options, self._unit, self._needs_times = options, unit, needs_times
        self._sweep = collections.deque[str]()
        self._frames = collections.deque[ImageSet]()  # The rest of the sweep's first file.
        self._stats: dict[str, _Stat] = {}
        self._done: dict[str, tuple[int, int]] | None = None  # The version of each file read.
        self._next_scan_at = 0.0
        self._retrying_since: float | None = None

    def open(self, position: JsonDict | None, signals: tuple[str, ...] | None, skip: Skip) -> None:
        """Checks that the model takes images. See `Feed.open`."""
        if signals:
            raise InputError(f"{self.name} is a folder, and the model is of signals: give a file")
        # The position is replaced and never changed in place, since the journal compares versions.
        self._position: JsonDict = position or _START
        self._skip = skip

    def poll(self, seconds: float) -> PollResult:
        """Returns the next frame. See `Feed.poll`."""
        if not self._sweep and time.monotonic() >= self._next_scan_at:
            self._scan()
        if self._sweep and not self._frames:
            self._load_file(self._sweep[0])
        if not self._frames:
            time.sleep(0 if self._sweep and self._retrying_since is None else min(seconds, 0.1))
            return PollResult(None, self._position)
        frame = self._assign_time(self._frames.popleft())
        if self._frames:
            self._position = self._position | {"part": [self._sweep[0], len(self._frames)]}
        else:
            self._finish_file()
        return PollResult(frame, self._position)

    def _scan(self) -> None:
        """Lists the folder, and starts a sweep of the new files that have stopped changing."""
        start, position = time.monotonic(), self._position
        try:
            names = [n for n in Folder(self._folder).names() if is_image_name(n) or is_text_name(n)]
        except InputError:  # A network share that is away for a while only counts as silence.
            self._next_scan_at = start + 1
            return
        stats = {name: stat for name in names if (stat := self._stat(name))}
        duration = time.monotonic() - start
        self._next_scan_at = start + max(_SETTLING_SECONDS, _SCAN_SPACING * duration)
        if self._done is None:
            self._done = {n: s.version for n, s in stats.items() if self._was_done(n, s.ctime)}
        self._done = {n: version for n, version in self._done.items() if n in stats or not stats}
        new = {n: s for n, s in stats.items() if self._done.get(n) != s.version}
        changing = [s.ctime for n, s in new.items() if self._stats.get(n) != s]
        ready = [n for n, s in new.items() if s.ctime < min(changing, default=np.inf)]
        if position["cursor"] is not None:  # A sweep that a restart cut short is finished first.
            ready = [n for n in ready if new[n].ctime <= position["until"]] or ready
        until = max((new[name].ctime for name in ready), default=0)
        if until > position["until"]:
            sweep = {"before": position["until"], "until": until, "cursor": None}
            self._position = position | sweep
        self._stats = stats
        self._sweep.extend(sorted(ready, key=natural_sort_key))

    def _stat(self, name: str) -> _Stat | None:
        try:
            stat = (self._folder / name).stat()
        except OSError:
            return None
        return _Stat(stat.st_ctime_ns, (stat.st_mtime_ns, stat.st_size))

    def _was_done(self, name: str, ctime: int) -> bool:
        before, until, cursor = (self._position[key] for key in ("before", "until", "cursor"))
        is_passed = cursor is not None and natural_sort_key(name) <= natural_sort_key(cursor)
        return ctime <= before or (ctime <= until and is_passed)

    def _load_file(self, name: str) -> None:
        """Queues a file's frames, unless it is no image or may still be being written."""
        if is_text_name(name) and not find_matrices(Folder(self._folder), [name]):
            self._finish_file()
            return
        stat = self._stat(name)
        frames = _read_frames(self._folder, name, self._options, self._unit)
        if stat and stat != self._stats[name]:
            self._stats[name], self._retrying_since = stat, time.monotonic()
            return
        if stat and not frames.readable.all() and time.time() - stat.ctime / 1e9 < _RETRY_SECONDS:
            self._retrying_since = self._retrying_since or time.monotonic()
            if time.monotonic() - self._retrying_since < _RETRY_SECONDS:
                return
        partly_read, remaining = self._position["part"] or (None, 0)
        first = max(0, len(frames) - remaining) if partly_read == name else 0
        self._frames.extend(frames[i : i + 1] for i in range(first, len(frames)))

    def _finish_file(self) -> None:
        assert self._done is not None
        name, self._retrying_since = self._sweep.popleft(), None
        self._done[name] = self._stats[name].version
        progress = {"cursor": name} if self._sweep else {"before": self._position["until"]}
        self._position = self._position | {"cursor": None, "part": None} | progress

    def _assign_time(self, frame: ImageSet) -> ImageSet | None:
        """Gives a frame its time. The first readable frame decides where all times come from."""
        clock, last = self._position["clock"], self._position["time"]
        if clock is None and frame.readable.all():
            clock = "own" if _has_time_of_day(frame) else "file" if self._needs_times else "none"
        times = frame.times if clock == "own" else None
        if clock == "file":
            mtime, _ = self._stats[self._sweep[0]].version
            modified = pd.Timestamp(mtime, tz="UTC").floor("ms")
            times = pd.DatetimeIndex([max(modified, pd.Timestamp(last or modified))])
        elif clock == "own" and times is None:
            if frame.readable.all():
                self._skip("bad", f"{frame.paths[0]} has no time, though the frames before had")
                return None
            times = pd.DatetimeIndex([last])
        last = last if times is None else times[0].isoformat()
        self._position = self._position | {"clock": clock, "time": last}
        return dataclasses.replace(frame, times=times)


def _has_time_of_day(frame: ImageSet) -> bool:
    # A date alone, as in 20240501_0001.png, reads as midnight. A true midnight ends in 000000.
    is_midnight = "".join(filter(str.isdigit, Path(frame.paths[0]).stem)).endswith("000000")
    return frame.times is not None and (is_midnight or frame.times[0] != frame.times[0].normalize())


def _read_frames(folder: Path, name: str, options: TableOptions, unit: str) -> ImageSet:
    """Returns a file's frames with paths relative to `folder`, or one unreadable frame."""
    try:
        with warnings.catch_warnings(action="ignore"):  # They would be the same for every frame.
            frames = read_images([folder / name], options, unit)
    except InputError as error:
        reason = str(error).rpartition("' (")[2].rpartition(");")[0]
        return _make_unreadable_frame(folder, name, reason or str(error))
    paths = [name + str(path).removeprefix(str(folder / name)) for path in frames.paths]
    return dataclasses.replace(
        frames, paths=np.array(paths, object), source=str(folder), classes=None, sites=None
    )


def _make_unreadable_frame(folder: Path, name: str, problem: str) -> ImageSet:
    pixels = PackedPixels(lambda: np.zeros(0, np.uint8), np.array([NO_IMAGE]))
    paths, problems = np.array([name], object), np.array([problem], object)
    return ImageSet(pixels, np.zeros(1, int), paths, problems, source=str(folder))


def reload_frame(
    folder: Path,
    path: str,
    problem: str,
    times: pd.DatetimeIndex | None,
    options: TableOptions,
    unit: str,
) -> ImageSet:
    """Returns a frame as a `FolderFeed` returned it earlier, for replaying the journal.

    Args:
      folder: The feed's folder.
      path: The frame's path within it.
      problem: Why the frame was unreadable, or "" if it was read.
      times: The time that the feed gave it, if any.
      options: The feed's reading options.
      unit: The feed's unit.
    """
    if problem:
        return dataclasses.replace(_make_unreadable_frame(folder, path, problem), times=times)
    return dataclasses.replace(_read_frames(folder, path, options, unit)[:1], times=times)
