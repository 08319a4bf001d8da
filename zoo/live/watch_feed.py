"""The main loop for a source that goes on: poll, journal, acknowledge, score, publish."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Bool

from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.data.table import SignalTable, concatenate_tables
from zoo.errors import InputError
from zoo.live import alarms, order
from zoo.live.peers import PeerPoller
from zoo.live.protocols import Feed
from zoo.live.skips import SkipCounter
from zoo.live.watcher import Watcher
from zoo.report.outputs import OutputCollector, RunSummary
from zoo.utils import files

_POLL_SECONDS = 0.2
_STATUS_SECONDS = 1
_REPORT_SECONDS = 60
_MAX_ASSETS = 20_000
_MAX_PENDING_ROWS = 512
_MAX_FRAMES_PER_REPORT = 100_000


def watch_feed(
    watcher: Watcher,
    feed: Feed,
    skips: SkipCounter,
    silence_seconds: float | None,
    stop: threading.Event,
    log: Callable[[str], None],
) -> RunSummary | None:
    """Scores and learns a feed's samples until it ends or `stop` is set.

    Args:
      watcher: The model and its output files.
      feed: It is opened and closed here.
      skips: Counts what is left out, for status.json.
      silence_seconds: How long the feed may be quiet before that is an alarm. With None, the limit
        adapts to the feed's rate.
      stop: Asks the watch to save its state and return.
      log: Writes a line of progress.

    Returns:
      A summary of what was scored, or None if nothing came.

    Raises:
      InputError: The feed cannot be opened, or its data does not suit the model.
    """
    signals = getattr(watcher.preprocessing, "names", None)
    with contextlib.closing(feed):
        feed.open(watcher.position if watcher.source == feed.name else None, signals, skips)
        watcher.switch_source(feed.name)
        watcher.publish_active_alarms()
        watcher.checkpoint()
        log(f"watching {feed.name}")
        outputs, poller, has_ended = _LiveOutputs(watcher, skips), PeerPoller(feed), False
        silence = alarms.SilenceDetector(silence_seconds, time.monotonic())
        while not has_ended:
            if stop.is_set() and not feed.drain():
                break
            data, position, has_ended = poller.poll(_POLL_SECONDS, watcher.preprocessing)
            data = None if data is None else _select_new_samples(watcher, data, skips)
            watcher.write_ahead(data, position)
            feed.acknowledge()
            if data is not None:
                if since := watcher.silent_since:
                    watcher.add_event(_make_silence_event(False, since))
                    log(f"{feed.name} is heard again")
                outputs.add(data, watcher.process(data))
                silence.add(data, time.monotonic())
            elif not watcher.silent_since and silence.is_silent(time.monotonic()):
                since = _format_now(seconds_ago=time.monotonic() - silence.last_arrival)
                watcher.add_event(_make_silence_event(True, since))
                log(f"alarm: {feed.name} has been silent since {since}")
            watcher.checkpoint_if_due()
            outputs.write_if_due()
        if watcher.has_changed:
            watcher.checkpoint()
    outputs.write_status()
    return outputs.write_report()


def _format_now(seconds_ago: float = 0) -> str:
    now = pd.Timestamp.now("UTC")
    return (now - pd.Timedelta(seconds=seconds_ago)).isoformat(timespec="seconds")


def _make_silence_event(is_on: bool, since: str) -> files.JsonDict:
    return alarms.make_event("silence", is_on, time=_format_now(), since=since)


def _select_new_samples(watcher: Watcher, data: Data, skips: SkipCounter) -> Data | None:
    """Returns the samples that are to be scored, prepared for the model, or None."""
    if isinstance(data, ImageSet):
        data = _flag_incompatible_frame(watcher.preprocessing, data)
        if not data.readable.all():
            skips("bad", f"{data.paths[0]}: {data.problems[0]}")
            if not watcher.scores.columns:  # Only a readable frame shows which columns to write.
                return None
    data = watcher.prepare(data)
    keep = order.find_new_samples(data, watcher.watermarks, skips)
    keep &= _limit_assets(watcher.preprocessing, data, skips)
    return (data if keep.all() else data[keep]) if keep.any() else None


def _limit_assets(preprocessing: object, data: Data, skips: SkipCounter) -> Bool[np.ndarray, " n"]:
    """Returns which samples to keep, so that the fleet stays within `_MAX_ASSETS`.

    Each new name costs a detector state for good, and a faulty sender can make up any number.
    """
    keep, known = np.ones(len(data), bool), getattr(preprocessing, "assets", None)
    if known is not None and len(known) + len(data) > _MAX_ASSETS:
        names = set(known)
        for row, asset in enumerate(order.get_assets(data)):
            if len(names) < _MAX_ASSETS:
                names.add(asset)
            elif asset not in names:
                keep[row] = False
                skips("bad", f"{data.source}: {asset!r} would be asset {len(names) + 1:,}")
    return keep


def _flag_incompatible_frame(preprocessing: object, frame: ImageSet) -> ImageSet:
    """Marks a frame of another size or unit as unreadable, so that it does not end the watch."""
    try:
        if isinstance(preprocessing, ImagePreprocessing) and frame.readable.all():
            preprocessing.check_compatible(frame)
    except InputError as error:
        problem = str(error).removeprefix(frame.source).lstrip(": ").partition(": ")[0]
        return dataclasses.replace(frame, problems=np.full(len(frame), problem, object), unit="")
    return frame


class _LiveOutputs:
    """Keeps status.json, the report and the metrics up to date, at little cost per sample."""

    def __init__(self, watcher: Watcher, skips: SkipCounter) -> None:
        self._watcher, self._skips = watcher, skips
        self._collector: OutputCollector | None = None
        # Rows go to the collector in batches, because each call to it has a fixed cost.
        self._pending: list[tuple[SignalTable, pd.DataFrame]] = []
        self._pending_rows = self._frames = 0
        self._last_time: str | None = None
        self._status: files.JsonDict = {}
        self._status_at = self._report_at = time.monotonic()
        self._is_report_stale = False
        for data, table in watcher.recovered:
            self.add(data, table)
        watcher.recovered = []

    def add(self, data: Data, table: pd.DataFrame) -> None:
        preprocessing = self._watcher.preprocessing
        if isinstance(preprocessing, ImagePreprocessing) and not preprocessing.camera:
            return  # PV modules are ranked as a whole set, by `zoo score`.
        self._collector = self._collector or self._watcher.make_collector()
        self._last_time = None if data.times is None else data.times[-1].isoformat()
        self._is_report_stale = True
        if isinstance(data, ImageSet):
            self._collector.add(data, table)
            self._frames += len(data)
        else:
            self._pending.append((data, table))
            self._pending_rows += len(data)
        if self._pending_rows >= _MAX_PENDING_ROWS:
            self._flush_pending()

    def write_if_due(self) -> None:
        now, is_full = time.monotonic(), self._frames >= _MAX_FRAMES_PER_REPORT
        if now - self._status_at >= _STATUS_SECONDS:
            self.write_status()
        if self._is_report_stale and (is_full or now - self._report_at >= _REPORT_SECONDS):
            self.write_report()
        if is_full:  # A camera's report keeps a row for each frame, so it must start afresh.
            self._watcher.restart_stream()
            self._collector, self._frames = None, 0

    def write_report(self) -> RunSummary | None:
        self._flush_pending()
        if self._watcher.stream:
            self._watcher.stream.warn_of_drift()
        summary = self._collector.write(self._watcher.config.out) if self._collector else None
        self._report_at, self._is_report_stale = time.monotonic(), False
        return summary

    def write_status(self) -> None:
        watcher, self._status_at = self._watcher, time.monotonic()
        status = {
            "source": watcher.source,
            "samples": watcher.tracker.rows,
            "last_time": self._last_time,
            "alarm": bool(watcher.tracker.alarming_assets),
            "alarming_assets": sorted(filter(None, watcher.tracker.alarming_assets)),
            "silent_since": watcher.silent_since,
            "skipped": self._skips.counts(),
        }
        if status != self._status:
            files.write_text(watcher.config.out / "status.json", files.to_json(status))
            self._status = status

    def _flush_pending(self) -> None:
        if self._pending and self._collector:
            parts, tables = zip(*self._pending, strict=True)
            self._collector.add(concatenate_tables(parts), pd.concat(tables, ignore_index=True))
        self._pending, self._pending_rows = [], 0
