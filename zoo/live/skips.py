"""Counts and logs the messages that are left out, without flooding the log."""

import collections
import threading
import time
from collections.abc import Callable

_ALWAYS_LOGGED = 10
_SECONDS_BETWEEN_LINES = 60
_LONGEST_LINE = 300


class SkipCounter:
    """A `Skip`. After the first few of a kind it logs one a minute, with the count."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._lock = say, threading.Lock()
        self._counts = collections.Counter[str]()
        self._logged_at: dict[str, float] = {}

    def __call__(self, kind: str, message: str) -> None:
        with self._lock:
            self._counts[kind] += 1
            count, now = self._counts[kind], time.monotonic()
            if count <= _ALWAYS_LOGGED or now - self._logged_at[kind] > _SECONDS_BETWEEN_LINES:
                self._logged_at[kind] = now
                line = "".join(c if c.isprintable() else " " for c in message[:_LONGEST_LINE])
                self._say(f"skipped ({kind}, {count:,} so far): {line}")

    def counts(self) -> dict[str, int]:
        with self._lock:
            return dict(self._counts)
