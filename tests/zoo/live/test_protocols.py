import json
import threading

import pytest

import zoo
from tests.plants import make_readings
from zoo.episodes import Delays
from zoo.live.protocols import Feed, PollResult, Publisher
from zoo.live.skips import SkipCounter
from zoo.live.watch_feed import watch_feed
from zoo.live.watcher import WatchConfig, Watcher

FRAME = make_readings(800)
FRAME.loc[FRAME.index[760:], "b"] += 10
TABLE = zoo.read(FRAME)


class ListFeed(Feed):
    """Implements only the required methods."""

    name = "list"

    def __init__(self, *results):
        self.results = list(results)

    def open(self, position, signals, skip):
        pass

    def poll(self, seconds):
        if isinstance(result := self.results.pop(0), Exception):
            raise result
        return result


class Notifier(Publisher):
    """Implements only the required methods."""

    def open(self, skip):
        self.events = []

    def send_event(self, event):
        self.events.append(event)

    def close(self):
        pass


def watch(folder, feed, publishers=(), is_stopped=False):
    model_folder, stop = folder / "model", threading.Event()
    if is_stopped:
        stop.set()
    model_folder.mkdir(exist_ok=True)
    saved = zoo.load(model_folder) if (model_folder / "model.json").exists() else None
    config = WatchConfig(
        folder / "out", model_folder, lambda data: zoo.watch(zoo.AID(), data[:1])[0], Delays()
    )
    watcher = Watcher(config, saved, publishers, is_live=True)
    return watch_feed(watcher, feed, SkipCounter(pytest.fail), None, stop, lambda _: None)


def test_a_minimal_publisher_gets_the_alarms_of_a_minimal_feed(tmp_path):
    notifier = Notifier()
    notifier.open(pytest.fail)
    watch(tmp_path, ListFeed(PollResult(TABLE, has_ended=True)), [notifier])
    assert (761, "on", "b") in [(e["row"], e["state"], e["root_cause"]) for e in notifier.events]


def test_by_default_a_feed_is_not_polled_after_a_stop(tmp_path):
    feed = ListFeed(PollResult(TABLE, has_ended=True))
    assert watch(tmp_path, feed, is_stopped=True) is None and len(feed.results) == 1


def test_the_status_after_a_crash_includes_the_replayed_rows(tmp_path):
    with pytest.raises(RuntimeError):
        watch(tmp_path, ListFeed(PollResult(TABLE), RuntimeError("a crash")))
    watch(tmp_path, ListFeed(), is_stopped=True)
    status = json.loads((tmp_path / "out/status.json").read_text())
    assert (status["samples"], status["last_time"]) == (800, FRAME.index[-1].isoformat())
