"""The two extension points of a live watch: a feed brings samples, and publishers send results.

Subclass them to inherit the optional methods, which do nothing by default.
"""

from collections.abc import Collection
from typing import NamedTuple, Protocol

import pandas as pd

from zoo.data.modality import Data
from zoo.readers.tables.incremental import Skip
from zoo.utils.files import JsonDict


class PollResult(NamedTuple):
    """What one poll of a feed returns.

    Attributes:
      data: The new samples in order of arrival, or None. Every table has the same signals. The
        watch itself drops late and repeated rows.
      position: From this, `Feed.open` continues after these samples. It includes incomplete rows.
      has_ended: Whether nothing more will come.
    """

    data: Data | None
    position: JsonDict | None = None
    has_ended: bool = False


class Feed(Protocol):
    """A source of samples that goes on. The watch calls it from one thread.

    Attributes:
      name: What to call it in messages, the report and the saved model, so it holds no secret.
    """

    name: str

    def open(self, position: JsonDict | None, signals: tuple[str, ...] | None, skip: Skip) -> None:
        """Connects to the source.

        Args:
          position: The last position that was saved for a feed of this name, or None.
          signals: The saved model's signals, or None if the feed must infer them.
          skip: To be called for each message that is left out.

        Raises:
          InputError: Something is wrong that trying again would not mend.
        """

    def poll(self, seconds: float) -> PollResult:
        """Returns a bounded amount of data as soon as there is any, or nothing after `seconds`."""

    def acknowledge(self) -> None:
        """Tells the feed that all it has returned is safe on disk, so the sender may forget it."""
        return None

    def drain(self) -> bool:
        """Is called before each poll once the user has asked the watch to stop.

        A feed whose source cannot send anything twice stops receiving here. Its next polls return
        what it has buffered, and then end.

        Returns:
          Whether the watch must go on polling until the feed ends. The default is False.
        """
        return False

    def close(self) -> None:
        """Releases the connection, if there is one."""
        return None


class Publisher(Protocol):
    """A destination for scores and alarms.

    No method may block the watch. Only `open` and `check_columns` may raise: whatever cannot be
    sent later is reported through `skip`, as "dropped".
    """

    def open(self, skip: Skip) -> None:
        """Connects to the destination.

        Raises:
          InputError: Something is wrong that trying again would not mend.
        """

    def check_columns(self, columns: list[str]) -> None:
        """Raises InputError unless these columns of scores.csv have all that is to be sent."""
        return None

    def send_active_alarms(self, assets: Collection[str], is_silent: bool) -> None:
        """Sends the alarms that are already on as the watch begins.

        Args:
          assets: The assets whose fault alarm is on. Outside a fleet the name is empty.
          is_silent: Whether the alarm for a silent feed is on.
        """
        return None

    def send_rows(self, table: pd.DataFrame) -> None:
        """Sends the next rows of scores.csv. In a fleet they have an `asset` column."""
        return None

    def send_event(self, event: JsonDict) -> None:
        """Sends a row of alarms.csv. After a crash the same event may be sent again.

        Args:
          event: It has `kind` ("fault" or "silence") and `state` ("on" or "off"). Its other values
            may be None: `time`, `row`, `since` (when the episode began, which identifies it),
            `asset`, `root_cause` and `score`.
        """

    def close(self) -> None:
        """Sends what is still queued, for half a minute at most, and disconnects."""
