"""Watches a source that has an end, and goes on where the last run on it stopped."""

import hashlib
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.errors import warn
from zoo.live import order
from zoo.live.watcher import Watcher
from zoo.report.outputs import OutputCollector, RunSummary

_SOURCE = "a source with an end"  # which is known by its content, not by its name


class _Progress:
    """How many samples of a source have passed, and a digest of them however they were cut."""

    def __init__(self) -> None:
        self.rows, self._parts = 0, [hashlib.sha256() for _ in range(3)]

    def add(self, data: Data) -> None:
        content, times, names = self._parts
        if isinstance(data, ImageSet):
            names.update("".join(map(ascii, data.paths)).encode())
            for index in data.indices.tolist():
                content.update(data.pixels.image(index).tobytes())
        else:
            content.update(np.ascontiguousarray(data.values).data)
            if data.assets is not None:
                names.update("".join(map(ascii, data.assets)).encode())
        if data.times is not None:
            times.update(data.times.as_unit("ns").asi8.tobytes())
        self.rows += len(data)

    def to_json(self) -> dict[str, Any]:
        digest = hashlib.sha256(b"".join(part.digest() for part in self._parts))
        return {"rows": self.rows, "digest": digest.hexdigest()}


def watch_file(
    watcher: Watcher, chunks: Callable[[], Iterable[Data]], stop: threading.Event
) -> RunSummary | None:
    """Each call of `chunks` starts a pass over the source. Returns None if it had nothing new."""
    first = next(iter(chunks()))
    watcher.accept(first)
    assert watcher.stream is not None
    progress, position = _resumed(watcher, chunks, first)
    watcher.publish_standing()
    done, summaries = progress.rows, watcher.new_summaries()
    if done and not isinstance(first, ImageSet) and watcher.scores.size() > position["start"]:
        _recall(watcher, _between(chunks(), 0, done), position, summaries)
    judged = old = 0
    for chunk in _between(chunks(), done, None):
        if len(new := _new(chunk, position)):
            new = watcher.accept(new)
            summaries.add(new, watcher.judge(new))
        judged, old = judged + len(new), old + len(chunk) - len(new)
        if watcher.setup.model_folder:
            progress.add(chunk)
            watcher.position = position | progress.to_json()
        if stop.is_set():
            break
        if not isinstance(chunk, ImageSet):  # their report cannot be made again
            watcher.checkpoint_if_due()
    if old and judged:
        warn(f"{first.source}: {old:,} samples are left out, as {watcher.scores.path} is past them")
    watcher.stream.warn_of_drift()
    if watcher.has_changed and not isinstance(first, ImageSet):
        watcher.checkpoint()
    is_covered = judged or (done and not isinstance(first, ImageSet))
    outcome = summaries.write(watcher.setup.out) if is_covered else None
    if watcher.has_changed:
        watcher.checkpoint()
    return outcome if judged else None


def _resumed(
    watcher: Watcher, chunks: Callable[[], Iterable[Data]], first: Data
) -> tuple[_Progress, dict[str, Any]]:
    """What of the source was judged already; and where in scores.csv, and after what, it began."""
    scores, position = watcher.scores, watcher.position
    if watcher.source == _SOURCE and position and scores.is_resumed:
        progress = _Progress()
        for chunk in _between(chunks(), 0, position["rows"]):
            progress.add(chunk)
        if progress.to_json()["digest"] == position["digest"]:
            return progress, position
    has_other_times = scores.columns and ("time" in scores.columns) != (first.times is not None)
    gains_labels = scores.columns and first.labels is not None and "label" not in scores.columns
    if has_other_times or gains_labels:
        scores.begin_anew()
        watcher.alarms.begin_anew()
    if not scores.is_resumed:
        watcher.forget()
    watcher.source = _SOURCE
    return _Progress(), {"start": scores.size(), "after": watcher.latest}


def _between(chunks: Iterable[Data], start: int, end: int | None) -> Iterator[Data]:
    passed = 0
    for chunk in chunks:
        if end is not None and passed >= end:
            return
        if len(part := chunk[max(0, start - passed) : None if end is None else end - passed]):
            yield part
        passed += len(chunk)


def _new(chunk: Data, position: Mapping[str, Any]) -> Data:
    is_new = order.after(chunk, position["after"])
    return chunk if is_new.all() else chunk[is_new]


def _recall(
    watcher: Watcher,
    chunks: Iterable[Data],
    position: Mapping[str, Any],
    summaries: OutputCollector,
) -> None:
    """Gives the summaries what earlier runs judged, so that they cover the whole source."""
    with watcher.scores.reading(position["start"]) as written:
        for chunk in chunks:
            if len(new := _new(chunk, position)):
                table = written.take(len(new))
                if new.times is not None:
                    table["time"] = new.times
                summaries.add(watcher.accept(new), table)
