"""Counts and logs the messages that are left out, without flooding the log."""

import collections
import threading
import time
from collections.abc import Callable

_ALWAYS_LOGGED = 10
_SECONDS_BETWEEN_LINES = 60
_MAX_LINE_CHARS = 300


class SkipCounter:
    """A `Skip` callback. It logs the first few of each kind, and then one a minute."""

    def __init__(self, log: Callable[[str], None]) -> None:
        """Makes a counter that writes each line through `log`."""
        self._log, self._lock = log, threading.Lock()
        self._counts = collections.Counter[str]()
        self._logged_at: dict[str, float] = {}

    def __call__(self, kind: str, reason: str) -> None:
        """Counts one message that is left out. Every thread may call this."""
        with self._lock:
            self._counts[kind] += 1
            count, now = self._counts[kind], time.monotonic()
            if count <= _ALWAYS_LOGGED or now - self._logged_at[kind] > _SECONDS_BETWEEN_LINES:
                self._logged_at[kind] = now
                line = make_printable(reason[:_MAX_LINE_CHARS])
                self._log(f"skipped ({kind}, {count:,} so far): {line}")

    def counts(self) -> dict[str, int]:
        """Returns how many were left out so far, by kind."""
        with self._lock:
            return dict(self._counts)


def make_printable(text: str) -> str:
    """Returns text with spaces for its control characters, so that a sender cannot forge a log."""
    return "".join(char if char.isprintable() else " " for char in text)
