"""Lets a live row of a fleet wait briefly for its peers' rows, so that they are judged together."""

import time
from typing import Any

from zoo.data.table import SignalTable, concatenate_tables
from zoo.live.protocols import Arrival, Feed

_QUIET_SECONDS = 1.0
_MOST_SECONDS = 5.0
_MOST_ROWS_AN_ASSET = 10
# Waiting is of no use if the sender waits too, for a verdict or for its messages' receipts.
_VAIN_WAITS, _POLLS_BETWEEN_TRIES = 2, 200


class Gatherer:
    """Polls a feed until every asset has a row, the feed falls quiet, or time is up."""

    def __init__(self, feed: Feed) -> None:
        self._feed, self._vain = feed, 0

    def poll(self, seconds: float, preprocessing: Any) -> Arrival:
        """Returns what has come. It waits for more only if the model compares peers."""
        data, position, ended = arrival = self._feed.poll(seconds)
        assets = len(getattr(preprocessing, "assets", ()))
        if not (assets and preprocessing.shared.intake.peers and isinstance(data, SignalTable)):
            return arrival
        if data.assets is None or data.times is None or len(heard := set(data.assets)) >= assets:
            return arrival
        if self._vain % _POLLS_BETWEEN_TRIES >= _VAIN_WAITS:
            self._vain += 1
            return arrival
        parts, rows = [data], len(data)
        began = last = time.monotonic()
        while not ended and len(heard) < assets and rows < _MOST_ROWS_AN_ASSET * assets:
            if time.monotonic() >= min(last + _QUIET_SECONDS, began + _MOST_SECONDS):
                break
            more, position, ended = self._feed.poll(seconds)
            if isinstance(more, SignalTable) and more.assets is not None:
                parts.append(more)
                heard.update(more.assets)
                rows, last = rows + len(more), time.monotonic()
        has_helped = len(parts) > 1 and assets - len(heard) <= max(1, assets // 10)
        self._vain = 0 if has_helped else self._vain + 1
        return Arrival(concatenate_tables(parts), position, ended)
