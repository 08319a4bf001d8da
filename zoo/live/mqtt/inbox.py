"""Messages from a broker, each given once, and acknowledged only when they are safe.

After a lost connection or a crash the broker sends again, marked DUP and under the same packet
identifier, all whose acknowledgement it has not seen. So the identifier and checksum of a message
are remembered until the broker has answered something that was sent after that acknowledgement.
"""

import collections
import threading
import time
import zlib
from typing import Any, NamedTuple

from paho.mqtt import client as paho

from zoo.errors import InputError
from zoo.live.mqtt.link import BrokerOptions, Link
from zoo.live.protocols import Skip
from zoo.live.reconnector import tell
from zoo.readers.tables.incremental.records import MOST_MESSAGE_BYTES

MOST_MESSAGES = 50_000
MOST_BYTES = 64 << 20
_MOST_AT_ONCE = 2000
_MOST_REMEMBERED = 4 * _MOST_AT_ONCE
_ACKS_BETWEEN_RECEIPTS = 50
_NO_TOPIC = "zoo/receipt"  # To unsubscribe from it changes nothing, and is always answered.
_KEPT_SECONDS, _PASSING_SECONDS = 7 * 86_400, 3600


class Message(NamedTuple):
    """`arrival` is in nanoseconds since 1970. `is_retained`: sent on subscribing, of any age."""

    topic: str
    payload: bytes
    arrival: int
    is_retained: bool = False


class _Packet(NamedTuple):
    message: Message | None  # None if it only has to be acknowledged
    connection: int
    mid: int
    qos: int
    is_dup: bool


class Inbox(Link):
    """`take`, `remembered` and `acknowledge` are for the watch's thread."""

    def __init__(self, broker: BrokerOptions, topic: str, client_id: str, is_kept: bool) -> None:
        """Unless the session `is_kept`, it ends with the watch."""
        super().__init__(broker, client_id, _KEPT_SECONDS if is_kept else _PASSING_SECONDS)
        self._topic, self._is_kept, self._name = topic, is_kept, broker.address.text
        self._changed = threading.Condition()
        self._queue: collections.deque[_Packet] = collections.deque()
        self._bytes = self._connection = 0
        self._is_resumed = self._expects_session = False
        # Each new message gets a serial number, and a repeated one gets 0.
        self._taken: list[tuple[_Packet, int]] = []
        self._acks: collections.deque[tuple[int, int, int, int]] = collections.deque()
        self._seen: collections.OrderedDict[int, int] = collections.OrderedDict()
        self._serial = self._acked = self._asked = self._confirmed = 0
        self._is_asking = False

    def open(self, remembered: list[int] | None, skip: Skip) -> None:
        self._skip, self._expects_session = skip, self._is_kept and remembered is not None
        self._seen.update(dict.fromkeys(remembered or [], 1))
        self._serial = 1
        self.start()

    def take(self, seconds: float) -> list[Message]:
        with self._changed:
            self._changed.wait_for(lambda: self._queue, seconds)
            was_full = not self.has_room()
            packets = [self._queue.popleft() for _ in range(min(len(self._queue), _MOST_AT_ONCE))]
            self._bytes -= sum(len(p.message.payload) for p in packets if p.message)
        if was_full:
            self.wake()
        messages = [p.message for p in packets if self._is_new(p) and p.message]
        while self._seen and (
            len(self._seen) > _MOST_REMEMBERED or next(iter(self._seen.values())) <= self._confirmed
        ):
            self._seen.popitem(last=False)
        return messages

    def _is_new(self, packet: _Packet) -> bool:
        if not packet.qos:
            return True
        topic, payload = packet.message[:2] if packet.message else ("", b"")
        key = packet.mid << 32 | zlib.crc32(payload, zlib.crc32(topic.encode()))
        if packet.is_dup and key in self._seen:
            self._taken.append((packet, 0))
            self._skip("repeated", f"{self._name}: the broker sent a message a second time")
            return False
        self._serial += 1
        self._seen[key] = self._serial
        self._seen.move_to_end(key)
        self._taken.append((packet, self._serial))
        return True

    def remembered(self) -> list[int]:
        """What was taken and may come again."""
        return list(self._seen)

    def acknowledge(self) -> None:
        if self._taken:
            self._acks += [(p.connection, p.mid, p.qos, serial) for p, serial in self._taken]
            self._taken = []
            self.wake()

    def has_room(self) -> bool:
        return len(self._queue) < MOST_MESSAGES and self._bytes < MOST_BYTES

    def keeps_session(self) -> bool:
        return self._is_kept

    def begin(self, client: paho.Client, is_resumed: bool, offered: Any) -> None:
        if self._expects_session and not is_resumed:
            tell(f"{self._name}: the broker has forgotten this watch, and any messages kept for it")
        self._connection, self._is_resumed = self._connection + 1, is_resumed
        self._acked = self._asked = self._confirmed
        self._is_asking, self._expects_session = False, True
        client.on_message, client.on_subscribe = self._receive, self._subscribed
        client.on_unsubscribe = self._receipted
        client.subscribe(self._topic, qos=1)  # The last run may have ended before it could.

    def work(self, client: paho.Client) -> None:
        while self._acks:
            connection, mid, qos, serial = self._acks.popleft()
            if connection == self._connection:  # By now the identifier may be another message's.
                client.ack(mid, qos)
                self._acked = max(self._acked, serial)
        if not self._is_asking and self._acked - self._asked >= _ACKS_BETWEEN_RECEIPTS:
            self._is_asking, self._asked = True, self._acked
            client.unsubscribe(_NO_TOPIC + "/other" * (self._topic == _NO_TOPIC))

    def _receipted(self, *_: Any) -> None:
        self._is_asking, self._confirmed = False, self._asked

    def _subscribed(self, _: Any, __: Any, ___: int, reasons: list[Any], ____: Any) -> None:
        if reasons[0].is_failure:
            raise InputError(
                f"{self._name}: the broker refuses the subscription ({reasons[0]}): let "
                "ZOO_MQTT_USERNAME read this topic"
            )
        if reasons[0].value == 0:
            tell(f"{self._name}: the broker grants only QoS 0, so an outage will lose messages")
        self.keeper.up()

    def _receive(self, _: Any, __: Any, received: paho.MQTTMessage) -> None:
        message = None
        try:
            topic = received.topic
        except UnicodeError:
            self._skip("bad", f"{self._name}: a topic is not UTF-8 text")
        else:
            # Where the session was kept, a retained message also came when it was published.
            if not (received.retain and self._is_resumed and not received.dup):
                payload = bytes(received.payload[: MOST_MESSAGE_BYTES + 1])
                message = Message(topic, payload, time.time_ns(), received.retain)
        packet = _Packet(message, self._connection, received.mid, received.qos, received.dup)
        with self._changed:
            self._queue.append(packet)
            self._bytes += len(message.payload) if message else 0
            self._changed.notify()
