"""The two ends of a live watch: a feed brings samples, and publishers take verdicts away."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import pandas as pd

from zoo.data.modality import Data

# Takes the kind ("bad", "late", "repeated" or "dropped") and one line on a message that is left
# out. It counts and logs, and may be called from any thread.
Skip = Callable[[str, str], None]


class Arrival(NamedTuple):
    """What one poll of a feed gave.

    Attributes:
      data: The new samples in the order of arrival, or None. A table has the same signals each
        time. The watch leaves out late and repeated rows itself.
      position: JSON from which `Feed.open` goes on after these samples, half-built rows included.
      ended: Nothing more will come.
    """

    data: Data | None
    position: Any = None
    ended: bool = False


class Feed(Protocol):
    """A source that goes on. The watch calls it from one thread."""

    name: str  # for messages, the report and the model, so without secrets

    def open(self, position: Any, signals: tuple[str, ...] | None, skip: Skip) -> None:
        """Connects, and raises InputError for a mistake that trying again would not mend.

        `position` is the last that was recorded for a feed of this name, or None. `signals` are
        the saved model's, or None where the feed has to find them.
        """

    def poll(self, seconds: float) -> Arrival:
        """Returns a bounded amount as soon as there is any, and waits `seconds` at most."""

    def acknowledge(self) -> None:
        """All that was polled is now safe on disk, so its sender may forget it."""

    def close(self) -> None: ...


@runtime_checkable
class Holding(Protocol):
    """A feed whose source cannot give again what it has handed over."""

    def wind_up(self) -> None:
        """Takes no more in. Polls then give what is in hand, and end."""


class Publisher(Protocol):
    """Never holds the watch up, and never raises after `open`: what is not sent is `skip`ped."""

    def open(self, skip: Skip) -> None:
        """Connects, and raises InputError for a mistake that trying again would not mend."""

    def check(self, columns: list[str]) -> None:
        """Raises InputError unless all that it is to send is among the columns of scores.csv."""

    def send_standing(self, alarming: Collection[str], is_silent: bool) -> None:
        """The alarms that are on as the watch begins. Outside a fleet the asset's name is empty."""

    def send_rows(self, table: pd.DataFrame) -> None:
        """The next rows of scores.csv. Those of a fleet have an `asset`."""

    def send_event(self, event: Mapping[str, Any]) -> None:
        """A row of alarms.csv, as JSON values.

        It has `time`, `kind` (fault or silence), `state` (on or off), `since` (when the episode
        began, which identifies it), `asset`, `root_cause` and `score`. Any but `kind` and `state`
        may be None.
        """

    def close(self) -> None:
        """Sends what is left, for half a minute at most."""
