"""Publishes rows of scores.csv to an MQTT topic, and alarms to its subtopic, as JSON at QoS 1."""

import collections
import json
import math
import time
import uuid
from typing import NamedTuple

import numpy as np
import pandas as pd
from paho.mqtt import client as paho
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from zoo.live.mqtt.link import ALARMS_SUFFIX, BrokerOptions, MqttLink, parse_topic
from zoo.live.protocols import Publisher
from zoo.readers.tables.incremental import Skip
from zoo.utils.files import JsonDict

_MAX_QUEUED_MESSAGES = 200_000
_MAX_QUEUED_BYTES = 64 << 20
_MAX_IN_FLIGHT = 100
_MAX_TRIES = 10
_STALLED_SECONDS, _CLOSING_SECONDS = 3, 30
_HEADER_BYTES = 16


class _Outgoing(NamedTuple):
    topic: str
    payload: bytes
    tries: int = 0


class _Queue(collections.deque[bytes]):
    """The payloads for one topic. When it is full the oldest go, since the newest matter most."""

    size = 0  # In bytes.

    def push(self, payload: bytes) -> int:
        """Appends a payload, and returns how many were dropped to make room."""
        self.append(payload)
        self.size, count = self.size + len(payload), len(self)
        while len(self) > _MAX_QUEUED_MESSAGES or self.size > _MAX_QUEUED_BYTES:
            self.pop_oldest()
        return count - len(self)

    def pop_oldest(self) -> bytes:
        self.size -= len(self[0])
        return self.popleft()


class MqttPublisher(MqttLink, Publisher):
    """A `Publisher` to a broker. What is not acknowledged is sent again on the next connection."""

    def __init__(self, broker: BrokerOptions) -> None:
        """Makes a publisher to the topic in the broker's address, without connecting.

        Raises:
          InputError: The topic, the credentials or the TLS files are invalid.
        """
        self._topic = parse_topic(broker.address, is_filter=False)
        super().__init__(broker, uuid.uuid4().hex, session_seconds=0)
        self._clear_queues()

    def open(self, skip: Skip) -> None:
        """Connects. See `Publisher.open`."""
        self._skip = skip
        self.start()

    def send_rows(self, table: pd.DataFrame) -> None:
        """Queues one JSON object for each row, with all of its columns."""
        names = list(map(str, table.columns))
        for cells in zip(*(_to_list(column) for _, column in table.items()), strict=True):
            self._push(self._rows, dict(zip(names, cells, strict=True)))
        self.wake()

    def send_event(self, event: JsonDict) -> None:
        """Queues an alarm, which goes out ahead of any queued rows."""
        self._push(self._alarms, event)
        self.wake()

    def close(self) -> None:
        """Sends what is queued, for as long as the broker keeps taking it, and disconnects."""
        deadline = time.monotonic() + _CLOSING_SECONDS
        with self.condition:
            while self._count_unsent() and time.monotonic() < deadline:
                if not self.condition.wait(_STALLED_SECONDS):
                    break
        self.stop()
        with self.condition:
            self._report_dropped(self._count_unsent(), "the watch ended first")
            self._clear_queues()

    def _clear_queues(self) -> None:
        self._alarms, self._rows, self._retries = _Queue(), _Queue(), collections.deque[_Outgoing]()
        self._in_flight: dict[int, _Outgoing] = {}  # The key is the packet identifier.

    def _count_unsent(self) -> int:
        return sum(map(len, (self._alarms, self._rows, self._in_flight, self._retries)))

    def _push(self, queue: _Queue, record: JsonDict) -> None:
        record = {name: _to_json_value(cell) for name, cell in record.items()}
        payload = json.dumps(record, allow_nan=False, separators=(",", ":"), default=str).encode()
        with self.condition:
            self._report_dropped(queue.push(payload), "too many are waiting")

    def _report_dropped(self, count: int, reason: str) -> None:
        for _ in range(count):
            self._skip("dropped", f"{self.address.text}: a message was not published, as {reason}")

    # The methods below run in the connection's thread.

    def on_connect(self, client: paho.Client, is_resumed: bool, offer: Properties | None) -> None:
        """Adopts the broker's limits, and queues again what was in flight."""
        self._max_in_flight = min(_MAX_IN_FLIGHT, getattr(offer, "ReceiveMaximum", _MAX_IN_FLIGHT))
        self._max_packet_bytes = getattr(offer, "MaximumPacketSize", math.inf)
        with self.condition:
            self._retries.extendleft(reversed(self._in_flight.values()))
            self._in_flight = {}
        client.on_publish = self._on_publish
        self.mark_connected()

    def send_pending(self, client: paho.Client) -> None:
        """Publishes queued messages until the window is full."""
        with self.condition:
            while len(self._in_flight) < self._max_in_flight and (message := self._pop_next()):
                topic, payload, tries = message
                # A broker may hang up on a message that it will not take, and would do so for ever.
                if len(topic.encode()) + len(payload) + _HEADER_BYTES > self._max_packet_bytes:
                    self._report_dropped(1, "it is too large")
                elif tries >= _MAX_TRIES:
                    self._report_dropped(1, "the broker hangs up on it")
                else:  # Only the oldest message in flight can cause that, so only its tries count.
                    message = message._replace(tries=tries + (not self._in_flight))
                    self._in_flight[client.publish(topic, payload, qos=1).mid] = message

    def _pop_next(self) -> _Outgoing | None:
        if self._retries:
            return self._retries.popleft()
        if self._alarms:
            return _Outgoing(self._topic + ALARMS_SUFFIX, self._alarms.pop_oldest())
        return _Outgoing(self._topic, self._rows.pop_oldest()) if self._rows else None

    def _on_publish(
        self, client: object, userdata: object, mid: int, reason: ReasonCode, _: object
    ) -> None:
        with self.condition:
            self._in_flight.pop(mid, None)
            self._report_dropped(int(reason.is_failure), f"the broker refuses it ({reason})")
            self.condition.notify_all()


def _to_list(column: pd.Series) -> list[object]:
    if column.dtype == np.float32:  # Going through text gives the digits of scores.csv, no more.
        return list(map(float, column.to_numpy().astype(str)))
    return column.tolist()


def _to_json_value(cell: object) -> object:
    if isinstance(cell, float | np.floating):  # JSON has no NaN and no infinity.
        return float(cell) if math.isfinite(cell) else None
    if cell is pd.NaT or cell is pd.NA or cell == "":
        return None
    if isinstance(cell, pd.Timestamp):
        return cell.isoformat()
    return cell.item() if isinstance(cell, np.generic) else cell
