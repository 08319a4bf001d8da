"""How long a feed may be quiet before that is an alarm."""

import collections

import numpy as np

from zoo.data.modality import Data

_LEAST_SECONDS = 10.0
_SECONDS_IF_UNKNOWN = 600.0
_RECENT = 32


class Silence:
    """Times are those of a monotonic clock, in seconds."""

    def __init__(self, seconds: float | None, now: float) -> None:
        """With no `seconds`, the limit follows the feed's own pace."""
        self._seconds, self.heard_at = seconds, now
        self._steps: collections.deque[float] = collections.deque(maxlen=_RECENT)
        self._waits: collections.deque[float] = collections.deque(maxlen=_RECENT)
        self._last_ticks = np.empty(0, np.int64)
        self._has_heard = False

    def hear(self, data: Data, now: float) -> None:
        if self._has_heard:
            self._waits.append(now - self.heard_at)
        self.heard_at, self._has_heard = now, True
        if data.times is not None:
            ticks = np.unique(np.r_[self._last_ticks, data.times.as_unit("ns").asi8])
            self._steps.extend(np.diff(ticks[-_RECENT:]) / 1e9)
            self._last_ticks = ticks[-1:]

    def limit(self) -> float:
        if self._seconds is not None:
            return self._seconds
        if not self._steps and len(self._waits) < 3:
            return _SECONDS_IF_UNKNOWN
        # A logger may sample every second, and write once a minute.
        step, wait = np.median(self._steps or [0]), np.quantile(self._waits or [0], 0.75)
        return float(max(_LEAST_SECONDS, 10 * step, 3 * wait))

    def has_lasted(self, now: float) -> bool:
        return now - self.heard_at > self.limit()
