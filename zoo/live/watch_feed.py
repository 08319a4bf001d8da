"""Watches a feed until it ends or is told to stop."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Bool

from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.data.table import SignalTable, concatenate_tables
from zoo.errors import InputError
from zoo.live import alarms, order
from zoo.live.gathering import Gatherer
from zoo.live.protocols import Feed, Holding
from zoo.live.silence import Silence
from zoo.live.skips import SkipCounter
from zoo.live.watcher import Watcher
from zoo.report.outputs import OutputCollector, RunSummary
from zoo.utils import files

_POLL_SECONDS = 0.2
_REPORT_SECONDS = 60
_MOST_ASSETS = 20_000
_ROWS_SUMMED_AT_ONCE = 512
_MOST_FRAMES_IN_A_REPORT = 100_000


def watch_feed(
    watcher: Watcher,
    feed: Feed,
    skips: SkipCounter,
    silence_seconds: float | None,
    stop: threading.Event,
    say: Callable[[str], None],
) -> RunSummary | None:
    """Returns None if nothing came."""
    signals = getattr(watcher.stream.preprocessing, "names", None) if watcher.stream else None
    with contextlib.closing(feed):
        feed.open(watcher.position if watcher.source == feed.name else None, signals, skips)
        watcher.turn_to(feed.name)
        watcher.publish_standing()
        watcher.checkpoint()
        say(f"watching {feed.name}")
        pages, silence = _Pages(watcher, skips), Silence(silence_seconds, time.monotonic())
        gatherer, ended = Gatherer(feed), False
        while not ended:
            if stop.is_set():
                if not isinstance(feed, Holding):
                    break
                feed.wind_up()
            preprocessing = watcher.stream and watcher.stream.preprocessing
            data, position, ended = gatherer.poll(_POLL_SECONDS, preprocessing)
            data = None if data is None else _admitted(watcher, data, skips)
            watcher.write_ahead(data, position)
            feed.acknowledge()
            if data is not None:
                if watcher.silent_since:
                    watcher.announce(alarms.event("silence", False, **_since(watcher.silent_since)))
                    say(f"{feed.name} is heard again")
                pages.add(data, watcher.judge(data))
                silence.hear(data, time.monotonic())
            elif not watcher.silent_since and silence.has_lasted(time.monotonic()):
                since = _now(ago=time.monotonic() - silence.heard_at)
                watcher.announce(alarms.event("silence", True, **_since(since)))
                say(f"alarm: {feed.name} has been silent since {since}")
            watcher.checkpoint_if_due()
            pages.refresh()
        if watcher.has_changed:
            watcher.checkpoint()
    return pages.finish()


def _now(ago: float = 0) -> str:
    return (pd.Timestamp.now("UTC") - pd.Timedelta(seconds=ago)).isoformat(timespec="seconds")


def _since(since: str) -> dict[str, str]:
    return {"time": _now(), "since": since}


def _admitted(watcher: Watcher, data: Data, skips: SkipCounter) -> Data | None:
    """The samples that are new, as the model takes them."""
    if isinstance(data, ImageSet):
        data = _checked_frame(watcher, data)
        if not data.readable.all():
            skips("bad", f"{data.paths[0]}: {data.problems[0]}")
            if not watcher.scores.columns:  # which columns a frame has is not yet known
                return None
    data = watcher.accept(data)
    keep = order.in_order(data, watcher.latest, skips) & _has_room(watcher, data, skips)
    return (data if keep.all() else data[keep]) if keep.any() else None


def _has_room(watcher: Watcher, data: Data, skips: SkipCounter) -> Bool[np.ndarray, " n"]:
    """Each new name costs a state for good, and a faulty sender can make up any number."""
    keep = np.ones(len(data), bool)
    known = getattr(watcher.stream and watcher.stream.preprocessing, "assets", None)
    if known is not None and len(known) + len(data) > _MOST_ASSETS:
        names = set(known)
        for row, asset in enumerate(order.assets_of(data)):
            if len(names) < _MOST_ASSETS:
                names.add(asset)
            elif asset not in names:
                keep[row] = False
                skips("bad", f"{data.source}: {asset!r} would be asset {len(names) + 1:,}")
    return keep


def _checked_frame(watcher: Watcher, frame: ImageSet) -> ImageSet:
    """One of another size or unit is for review, and must not end the watch."""
    try:
        if watcher.stream and frame.readable.all():
            watcher.stream.preprocessing.check_compatible(frame)
    except InputError as error:
        problem = str(error).removeprefix(frame.source).lstrip(": ").partition(": ")[0]
        return dataclasses.replace(frame, problems=np.full(len(frame), problem, object), unit="")
    return frame


class _Pages:
    """Keeps status.json, the report and the metrics fresh, at little cost a sample."""

    def __init__(self, watcher: Watcher, skips: SkipCounter) -> None:
        self._watcher, self._skips = watcher, skips
        self._summaries: OutputCollector | None = None
        self._held: list[tuple[SignalTable, pd.DataFrame]] = []
        self._held_rows = self._frames = 0
        self._last_time: str | None = None
        self._status: dict[str, object] = {}
        self._status_at = self._report_at = time.monotonic()
        self._is_stale = False
        if watcher.stream and watcher.recovered:
            parts, tables = zip(*watcher.recovered, strict=True)
            self._summaries, self._is_stale = watcher.new_summaries(), True
            self._summaries.add(concatenate_tables(parts), pd.concat(tables, ignore_index=True))
            watcher.recovered = []

    def add(self, data: Data, table: pd.DataFrame) -> None:
        stream = self._watcher.stream
        assert stream is not None
        if isinstance(data, ImageSet) and not stream.preprocessing.camera:
            return  # modules are ranked as a whole set, by `zoo score`
        self._summaries, self._is_stale = self._summaries or self._watcher.new_summaries(), True
        self._last_time = None if data.times is None else data.times[-1].isoformat()
        if isinstance(data, ImageSet):
            self._summaries.add(data, table)
            self._frames += len(data)
        else:
            self._held.append((data, table))
            self._held_rows += len(data)
        if self._held_rows >= _ROWS_SUMMED_AT_ONCE:
            self._sum_up()

    def refresh(self) -> None:
        now, is_full = time.monotonic(), self._frames >= _MOST_FRAMES_IN_A_REPORT
        if now - self._status_at >= 1:
            self._write_status()
        if self._is_stale and (is_full or now - self._report_at >= _REPORT_SECONDS):
            self._write_report()
        if is_full:  # a camera's report keeps a row for each frame
            self._watcher.renew()
            self._summaries, self._frames = None, 0

    def finish(self) -> RunSummary | None:
        self._write_status()
        return self._write_report()

    def _sum_up(self) -> None:
        if self._held and self._summaries:
            parts, tables = zip(*self._held, strict=True)
            self._summaries.add(concatenate_tables(parts), pd.concat(tables, ignore_index=True))
        self._held, self._held_rows = [], 0

    def _write_report(self) -> RunSummary | None:
        self._sum_up()
        if self._watcher.stream:
            self._watcher.stream.warn_of_drift()
        outcome = self._summaries.write(self._watcher.setup.out) if self._summaries else None
        self._report_at, self._is_stale = time.monotonic(), False
        return outcome

    def _write_status(self) -> None:
        watcher, self._status_at = self._watcher, time.monotonic()
        alarming = watcher.episodes.alarming_assets
        status: dict[str, object] = {
            "source": watcher.source,
            "samples": watcher.episodes.rows,
            "last_time": self._last_time,
            "alarm": bool(alarming),
            "alarming_assets": sorted(filter(None, alarming)),
            "silent_since": watcher.silent_since,
            "skipped": self._skips.counts(),
        }
        if status != self._status:
            files.write_text(watcher.setup.out / "status.json", files.to_json(status))
            self._status = status
