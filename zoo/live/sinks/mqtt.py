"""Sends rows of scores.csv to a topic, and alarms to its subtopic, as JSON at QoS 1."""

import collections
import json
import math
import threading
import time
import uuid
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from paho.mqtt import client as paho

from zoo.live.mqtt.link import BrokerOptions, Link
from zoo.live.mqtt.topics import ALARMS, topic_of
from zoo.live.protocols import Skip

MOST_MESSAGES = 200_000
MOST_BYTES = 64 << 20
_WINDOW = 100
_MOST_TRIES = 10
_STALLED_SECONDS, _CLOSING_SECONDS = 3, 30
_HEADER_BYTES = 16


class _Queue:
    """Payloads for one topic. When it is full the oldest go: the newest verdict matters most."""

    def __init__(self, topic: str) -> None:
        self.topic, self._bytes = topic, 0
        self.payloads: collections.deque[bytes] = collections.deque()

    def push(self, payload: bytes) -> int:
        """How many had to go."""
        self.payloads.append(payload)
        self._bytes, before = self._bytes + len(payload), len(self.payloads)
        while len(self.payloads) > MOST_MESSAGES or self._bytes > MOST_BYTES:
            self.pop()
        return before - len(self.payloads)

    def pop(self) -> bytes:
        self._bytes -= len(payload := self.payloads.popleft())
        return payload


class MqttPublisher(Link):
    """A `Publisher`. What the broker has not acknowledged is sent again on the next connection."""

    def __init__(self, broker: BrokerOptions) -> None:
        topic = topic_of(broker.address, is_filter=False)
        super().__init__(broker, f"zoo{uuid.uuid4().hex[:20]}", session_seconds=0)
        self._name = broker.address.text
        self._alarms, self._rows = _Queue(topic + ALARMS), _Queue(topic)
        self._changed = threading.Condition()
        self._flying: dict[int, tuple[str, bytes, int]] = {}  # topic, payload and tries
        self._again: collections.deque[tuple[str, bytes, int]] = collections.deque()
        self._window, self._largest = _WINDOW, math.inf

    def open(self, skip: Skip) -> None:
        self._skip = skip
        self.start()

    def check(self, columns: list[str]) -> None:
        """Every column is sent."""

    def send_standing(self, alarming: Collection[str], is_silent: bool) -> None:
        """Subscribers were told when these began."""

    def send_rows(self, table: pd.DataFrame) -> None:
        names = list(map(str, table.columns))
        for cells in zip(*(_json_values(column) for _, column in table.items()), strict=True):
            self._push(self._rows, dict(zip(names, cells, strict=True)))
        self.wake()

    def send_event(self, event: Mapping[str, Any]) -> None:
        self._push(self._alarms, {name: _json_value(cell) for name, cell in event.items()})
        self.wake()

    def close(self) -> None:
        """Goes on while the broker keeps taking messages."""
        deadline = time.monotonic() + _CLOSING_SECONDS
        with self._changed:
            while self._unsent() and time.monotonic() < deadline:
                if not self._changed.wait(_STALLED_SECONDS):
                    break
        self.stop()
        with self._changed:
            self._drop(self._unsent(), "the watch ended first")
            self._alarms, self._rows = _Queue(self._alarms.topic), _Queue(self._rows.topic)
            self._flying, self._again = {}, collections.deque()

    def _unsent(self) -> int:
        return sum(
            map(len, (self._alarms.payloads, self._rows.payloads, self._flying, self._again))
        )

    def _push(self, queue: _Queue, record: dict[str, Any]) -> None:
        payload = json.dumps(record, allow_nan=False, separators=(",", ":"), default=str).encode()
        with self._changed:
            self._drop(queue.push(payload), "too many are waiting")

    def _drop(self, count: int, why: str) -> None:
        for _ in range(count):
            self._skip("dropped", f"{self._name}: a message was not published, as {why}")

    def begin(self, client: paho.Client, is_resumed: bool, offered: Any) -> None:
        self._window = min(_WINDOW, getattr(offered, "ReceiveMaximum", _WINDOW))
        self._largest = getattr(offered, "MaximumPacketSize", math.inf)
        with self._changed:
            self._again.extendleft(reversed(self._flying.values()))
            self._flying = {}
        client.on_publish = self._answered
        self.keeper.up()

    def work(self, client: paho.Client) -> None:
        with self._changed:
            while len(self._flying) < self._window and (entry := self._next()):
                topic, payload, tries = entry
                # A broker may hang up on what it will not take, and would do so for ever.
                is_large = len(topic.encode()) + len(payload) + _HEADER_BYTES > self._largest
                if is_large or tries >= _MOST_TRIES:
                    self._drop(1, "it is too large" if is_large else "the broker hangs up on it")
                    continue
                # Only the oldest can be to blame, so only its tries count.
                tries += not self._flying
                self._flying[client.publish(topic, payload, qos=1).mid] = topic, payload, tries

    def _next(self) -> tuple[str, bytes, int] | None:
        if self._again:
            return self._again.popleft()
        queue = self._alarms if self._alarms.payloads else self._rows
        return (queue.topic, queue.pop(), 0) if queue.payloads else None

    def _answered(self, _: Any, __: Any, mid: int, reason: Any, ___: Any) -> None:
        with self._changed:
            self._flying.pop(mid, None)
            self._drop(int(reason.is_failure), f"the broker refuses it ({reason})")
            self._changed.notify_all()


def _json_values(column: pd.Series) -> list[Any]:
    if column.dtype == np.float32:  # With the digits that scores.csv has, and no more.
        return list(map(_json_value, map(float, column.to_numpy().astype(str))))
    return list(map(_json_value, column.tolist()))


def _json_value(cell: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(cell, float | np.floating):
        return float(cell) if math.isfinite(cell) else None
    if cell is pd.NaT or cell is pd.NA or cell == "":
        return None
    if isinstance(cell, pd.Timestamp):
        return cell.isoformat()
    return cell.item() if isinstance(cell, np.generic) else cell
