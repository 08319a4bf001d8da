"""Lets a fleet's live row wait briefly for the other assets' rows, to be compared with them."""

import time

from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.table import SignalTable, concatenate_tables
from zoo.live.protocols import Feed, PollResult

_QUIET_SECONDS = 1.0
_MAX_WAIT_SECONDS = 5.0
_MAX_ROWS_PER_ASSET = 10
# Waiting is useless if the sender is waiting too, for a score or an acknowledgement. So after a few
# failed waits, it is tried again only now and then.
_MAX_FAILED_WAITS = 2
_POLLS_BETWEEN_RETRIES = 200


class PeerPoller:
    """Polls a feed until every asset has a row, the feed falls quiet, or time is up."""

    def __init__(self, feed: Feed) -> None:
        self._feed, self._polls_since_success = feed, 0

    def poll(self, seconds: float, preprocessing: object) -> PollResult:
        """Returns the result of one or more polls.

        Args:
          seconds: The timeout of each poll.
          preprocessing: The model's, or None. Only a fleet that compares peers is waited for.
        """
        data, position, has_ended = result = self._feed.poll(seconds)
        fleet = preprocessing if isinstance(preprocessing, FleetPreprocessing) else None
        if fleet is None or not fleet.shared.intake.peers:
            return result
        if not isinstance(data, SignalTable) or data.assets is None or data.times is None:
            return result
        seen, assets = set(data.assets), len(fleet.assets)
        if len(seen) >= assets:
            return result
        if self._polls_since_success % _POLLS_BETWEEN_RETRIES >= _MAX_FAILED_WAITS:
            self._polls_since_success += 1
            return result
        parts, rows = [data], len(data)
        start = last_arrival = time.monotonic()
        while not has_ended and len(seen) < assets and rows < _MAX_ROWS_PER_ASSET * assets:
            if time.monotonic() >= min(last_arrival + _QUIET_SECONDS, start + _MAX_WAIT_SECONDS):
                break
            more, position, has_ended = self._feed.poll(seconds)
            if isinstance(more, SignalTable) and more.assets is not None:
                parts.append(more)
                seen.update(more.assets)
                rows, last_arrival = rows + len(more), time.monotonic()
        has_succeeded = len(parts) > 1 and assets - len(seen) <= max(1, assets // 10)
        self._polls_since_success = 0 if has_succeeded else self._polls_since_success + 1
        return PollResult(concatenate_tables(parts), position, has_ended)
