"""A topic of a broker as a feed."""

import hashlib
import time
import uuid
from collections.abc import Sequence
from typing import Any

from zoo.live.addresses import Address
from zoo.live.mqtt.decoding import Decoder
from zoo.live.mqtt.inbox import Inbox
from zoo.live.mqtt.link import BrokerOptions
from zoo.live.mqtt.topics import ALARMS, topic_of
from zoo.live.protocols import Arrival, Skip
from zoo.readers.tables.incremental.assembly import SETTLING_SECONDS
from zoo.readers.tables.options import TableOptions

_SHORT_OUTAGE_SECONDS = 10


class MqttFeed:
    """A `Feed`."""

    def __init__(
        self,
        broker: BrokerOptions,
        options: TableOptions,
        session: str | None,
        settle: float = SETTLING_SECONDS,
        published: Sequence[Address] = (),
    ) -> None:
        """With a `session`, the broker keeps messages between runs. Verdicts go to `published`."""
        self._topic = topic_of(broker.address, is_filter=True)
        self.name = f"{broker.address.server}/{broker.address.path}"
        self._options, self._settle = options, settle
        own = [topic_of(address, is_filter=False) for address in published]
        self._own_topics = {*own, *(topic + ALARMS for topic in own)}
        # Another topic gets another session, or the old subscription would live on in it.
        digest = hashlib.sha256(ascii((session or uuid.uuid4(), self._topic)).encode()).hexdigest()
        # Every broker must take 23 letters and digits.
        self._inbox = Inbox(broker, self._topic, f"zoo{digest[:20]}", is_kept=session is not None)

    def open(self, position: Any, signals: tuple[str, ...] | None, skip: Skip) -> None:
        self._decoder = Decoder(
            self._options, signals, skip, self.name, self._topic, self._settle, self._own_topics
        )
        self._decoder.restore(position and position["decoder"])
        self._inbox.open(position and position["remembered"], skip)
        self._decoder.assembler.wait_anew()
        self._position = self._current_position()

    def poll(self, seconds: float) -> Arrival:
        messages = self._inbox.take(seconds)
        down_since = self._inbox.keeper.down_since
        if down_since and time.monotonic() - down_since < _SHORT_OUTAGE_SECONDS:
            self._decoder.assembler.wait_anew()
        table = self._decoder.decode(messages)
        if messages or table is not None:
            self._position = self._current_position()
        return Arrival(table, self._position)

    def acknowledge(self) -> None:
        self._inbox.acknowledge()

    def close(self) -> None:
        self._inbox.stop()

    def _current_position(self) -> dict[str, Any]:
        return {"decoder": self._decoder.state(), "remembered": self._inbox.remembered()}
