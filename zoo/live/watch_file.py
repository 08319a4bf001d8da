"""The main loop for a source that has an end. It resumes where the last run on it stopped.

Such a source can be read again, so it needs no journal. Its position in the ledger has `rows` (how
many samples were read), `digest` (their hash), `start` (the byte of scores.csv at which its rows
begin) and `after` (the watermarks at that point).
"""

import hashlib
import threading
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.errors import warn
from zoo.live import order
from zoo.live.watcher import Watcher
from zoo.report.outputs import OutputCollector, RunSummary
from zoo.utils.files import JsonDict

# The ledger has this in place of a name, because such a source is recognised by its content.
_SOURCE = "a source with an end"


class _Progress:
    """The number of samples read so far, and a hash of them that is independent of chunking."""

    def __init__(self) -> None:
        self.rows, self._hashes = 0, [hashlib.sha256() for _ in range(3)]

    def add(self, data: Data) -> None:
        content, times, names = self._hashes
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

    def to_json(self) -> JsonDict:
        digest = hashlib.sha256(b"".join(part.digest() for part in self._hashes))
        return {"rows": self.rows, "digest": digest.hexdigest()}


def watch_file(
    watcher: Watcher, chunks: Callable[[], Iterable[Data]], stop: threading.Event
) -> RunSummary | None:
    """Scores and learns the samples of a file or folder that earlier runs have not scored.

    Args:
      watcher: The model and its output files.
      chunks: Each call starts a new pass over the source, in time order.
      stop: Asks the watch to save its state and return after the current chunk.

    Returns:
      A summary that includes what earlier runs scored of a table, or None if nothing was new.

    Raises:
      InputError: The data does not suit the model.
    """
    first = next(iter(chunks()))
    watcher.prepare(first)
    assert watcher.stream is not None
    progress, position = _resume(watcher, chunks, first)
    watcher.publish_active_alarms()
    done, collector = progress.rows, watcher.make_collector()
    # A report on images cannot be rebuilt from scores.csv, so no checkpoint may precede it.
    is_table = not isinstance(first, ImageSet)
    if done and is_table and watcher.scores.size > position["start"]:
        _collect_earlier_scores(watcher, _slice_chunks(chunks(), 0, done), position, collector)
    scored = skipped = 0
    for chunk in _slice_chunks(chunks(), done, None):
        if len(new := _drop_old_samples(chunk, position)):
            new = watcher.prepare(new)
            collector.add(new, watcher.process(new))
        scored, skipped = scored + len(new), skipped + len(chunk) - len(new)
        if watcher.config.model_folder:
            progress.add(chunk)
            watcher.position = position | progress.to_json()
        if stop.is_set():
            break
        if is_table:
            watcher.checkpoint_if_due()
    if skipped and scored:
        path = watcher.scores.path
        warn(f"{first.source}: {skipped:,} samples are left out, as {path} is past them")
    watcher.stream.warn_of_drift()
    if watcher.has_changed and is_table:
        watcher.checkpoint()
    summary = collector.write(watcher.config.out) if scored or (done and is_table) else None
    if watcher.has_changed:
        watcher.checkpoint()
    return summary if scored else None


def _resume(
    watcher: Watcher, chunks: Callable[[], Iterable[Data]], first: Data
) -> tuple[_Progress, JsonDict]:
    """Returns the last run's progress and position if the source begins alike, else new ones."""
    scores, position = watcher.scores, watcher.position
    if watcher.source == _SOURCE and position and scores.is_resumed:
        progress = _Progress()
        for chunk in _slice_chunks(chunks(), 0, position["rows"]):
            progress.add(chunk)
        if progress.to_json()["digest"] == position["digest"]:
            return progress, position
    times_differ = scores.columns and ("time" in scores.columns) != (first.times is not None)
    gains_labels = scores.columns and first.labels is not None and "label" not in scores.columns
    if times_differ or gains_labels:
        scores.rotate()
        watcher.alarms.rotate()
    if not scores.is_resumed:
        watcher.reset_history()
    watcher.source = _SOURCE
    return _Progress(), {"start": scores.size, "after": watcher.watermarks}


def _slice_chunks(chunks: Iterable[Data], start: int, end: int | None) -> Iterator[Data]:
    offset = 0
    for chunk in chunks:
        if end is not None and offset >= end:
            return
        if len(part := chunk[max(0, start - offset) : None if end is None else end - offset]):
            yield part
        offset += len(chunk)


def _drop_old_samples(chunk: Data, position: JsonDict) -> Data:
    is_new = order.find_later_samples(chunk, position["after"])
    return chunk if is_new.all() else chunk[is_new]


def _collect_earlier_scores(
    watcher: Watcher, chunks: Iterable[Data], position: JsonDict, collector: OutputCollector
) -> None:
    """Gives the collector what earlier runs scored, so that the report covers the whole source."""
    with watcher.scores.open_scores(position["start"]) as read_rows:
        for chunk in chunks:
            if len(new := _drop_old_samples(chunk, position)):
                table = read_rows(len(new))
                if new.times is not None:
                    table["time"] = new.times
                collector.add(watcher.prepare(new), table)
