"""Reads an MQTT topic. Each message is taken once, and acknowledged only when it is on disk.

After a lost connection or a crash, the broker sends again every message whose acknowledgement it
has not seen, marked DUP and under the same packet identifier. So the feed remembers the identifier
and checksum of a message until the broker has answered a request that was sent after the
acknowledgement. That request, the probe, is to unsubscribe from an unused topic: it changes
nothing, and is always answered.
"""

import collections
import hashlib
import time
import uuid
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from zoo.errors import InputError
from zoo.live.addresses import Address
from zoo.live.mqtt.link import ALARMS_SUFFIX, BrokerOptions, MqttLink, parse_topic
from zoo.live.protocols import Feed, PollResult
from zoo.live.reconnector import log_status
from zoo.readers.tables import TableOptions, incremental
from zoo.readers.tables.incremental import Message, MessageParser, ParseContext, Skip
from zoo.utils.files import JsonDict

_MAX_QUEUED_MESSAGES = 50_000
_MAX_QUEUED_BYTES = 64 << 20
_MAX_MESSAGES_PER_POLL = 2000
_MAX_REMEMBERED = 4 * _MAX_MESSAGES_PER_POLL
_ACKS_BETWEEN_PROBES = 50
_PROBE_TOPIC = "zoo/receipt"
_PERSISTENT_SESSION_SECONDS, _TEMPORARY_SESSION_SECONDS = 7 * 86_400, 3600
_SHORT_OUTAGE_SECONDS = 10


class _Packet(NamedTuple):
    message: Message | None  # It is None if the packet only has to be acknowledged.
    connection: int
    mid: int
    qos: int
    is_dup: bool


class MqttFeed(MqttLink, Feed):
    """A `Feed` of the messages on a topic, which may have wildcards."""

    def __init__(
        self,
        broker: BrokerOptions,
        options: TableOptions,
        session: str | None,
        settle: float = incremental.SETTLING_SECONDS,
        published: Sequence[Address] = (),
    ) -> None:
        """Makes a feed, without connecting.

        Args:
          broker: Its address has the topic.
          options: How to parse the messages.
          session: A name under which the broker keeps messages between runs. With None, the
            session ends with the watch.
          settle: Seconds to wait for further topics before the signals are fixed.
          published: Where this watch publishes, so that it does not read its own output.

        Raises:
          InputError: A topic, the credentials or the TLS files are invalid.
        """
        self._topic = parse_topic(broker.address, is_filter=True)
        self.name = f"{broker.address.server}/{broker.address.path}"
        self._options, self._settle = options, settle
        topics = [parse_topic(address, is_filter=False) for address in published]
        self._output_topics = {*topics, *(topic + ALARMS_SUFFIX for topic in topics)}
        # Another topic gets another session, or the old subscription would live on in it.
        digest = hashlib.sha256(ascii((session or uuid.uuid4(), self._topic)).encode()).hexdigest()
        seconds = _TEMPORARY_SESSION_SECONDS if session is None else _PERSISTENT_SESSION_SECONDS
        super().__init__(broker, digest, seconds, is_temporary=session is None)
        self._queue = collections.deque[_Packet]()
        self._queued_bytes = self._connection = 0
        self._is_resumed = self._is_probing = False
        # New messages are numbered from 2. Those of the last run count as 1, and repeats as 0.
        self._serial, self._acked_serial, self._probed_serial, self._confirmed_serial = 1, 0, 0, 0
        self._polled: list[tuple[_Packet, int]] = []
        self._acks = collections.deque[tuple[_Packet, int]]()

    def open(self, position: JsonDict | None, signals: tuple[str, ...] | None, skip: Skip) -> None:
        """Connects and subscribes. See `Feed.open`."""
        self._skip, self._expects_session = skip, bool(position) and not self.is_temporary
        saved = position or {"decoder": None, "remembered": []}
        context = ParseContext(self.name, self._options, signals, skip)
        self._parser = MessageParser(
            context, saved["decoder"], self._topic, self._settle, self._output_topics
        )
        # This maps each message that may come again to its serial number, oldest first.
        self._seen = collections.OrderedDict.fromkeys(saved["remembered"], 1)
        self.start()
        self._parser.reset_timeouts()
        self._update_position()

    def poll(self, seconds: float) -> PollResult:
        """Returns the rows in the messages that have come. See `Feed.poll`."""
        messages = self._pop_messages(seconds)
        down_since = self.down_since  # The other thread may change it.
        if down_since and time.monotonic() - down_since < _SHORT_OUTAGE_SECONDS:
            self._parser.reset_timeouts()
        table = self._parser.parse(messages)
        if messages or table is not None:
            self._update_position()
        return PollResult(table, self._position)

    def acknowledge(self) -> None:
        """Lets the connection's thread acknowledge all messages that were polled."""
        if self._polled:
            self._acks += self._polled
            self._polled = []
            self.wake()

    def close(self) -> None:
        """Sends the remaining acknowledgements, and disconnects."""
        self.stop()

    def _update_position(self) -> None:
        self._position = {"decoder": self._parser.to_json(), "remembered": list(self._seen)}

    def _pop_messages(self, seconds: float) -> list[Message]:
        with self.condition:
            self.condition.wait_for(lambda: self._queue, seconds)
            was_full, count = not self.has_room(), min(len(self._queue), _MAX_MESSAGES_PER_POLL)
            packets = [self._queue.popleft() for _ in range(count)]
            self._queued_bytes -= sum(len(p.message.payload) for p in packets if p.message)
        if was_full:
            self.wake()
        messages = [p.message for p in packets if self._register(p) and p.message]
        seen, confirmed = self._seen, self._confirmed_serial
        while seen and (len(seen) > _MAX_REMEMBERED or next(iter(seen.values())) <= confirmed):
            seen.popitem(last=False)
        return messages

    def _register(self, packet: _Packet) -> bool:
        """Notes that a packet needs an acknowledgement, and returns whether it is new."""
        if not packet.qos:
            return True
        topic, payload = packet.message[:2] if packet.message else ("", b"")
        key = packet.mid << 32 | zlib.crc32(payload, zlib.crc32(topic.encode()))
        is_new = not (packet.is_dup and key in self._seen)
        if is_new:
            self._serial += 1
            self._seen[key] = self._serial
            self._seen.move_to_end(key)
        else:
            self._skip("repeated", f"{self.address.text}: the broker sent a message a second time")
        self._polled.append((packet._replace(message=None), self._serial if is_new else 0))
        return is_new

    # The methods below run in the connection's thread.

    def has_room(self) -> bool:
        """Returns whether the queue is within its limits."""
        return len(self._queue) < _MAX_QUEUED_MESSAGES and self._queued_bytes < _MAX_QUEUED_BYTES

    def on_connect(self, client: paho.Client, is_resumed: bool, offer: Properties | None) -> None:
        """Subscribes, even in a resumed session: the last run may have ended before it could."""
        if self._expects_session and not is_resumed:
            self._log("the broker has forgotten this watch, and any messages kept for it")
        self._connection, self._is_resumed = self._connection + 1, is_resumed
        self._acked_serial = self._probed_serial = self._confirmed_serial
        self._is_probing, self._expects_session = False, True
        client.on_message, client.on_subscribe = self._on_message, self._on_subscribe
        client.on_unsubscribe = self._on_probe_answered
        client.subscribe(self._topic, qos=1)

    def send_pending(self, client: paho.Client) -> None:
        """Sends the acknowledgements that are due, and now and then a probe."""
        while self._acks:
            packet, serial = self._acks.popleft()
            # On a new connection the identifier may belong to another message.
            if packet.connection == self._connection:
                client.ack(packet.mid, packet.qos)
                self._acked_serial = max(self._acked_serial, serial)
        unprobed = self._acked_serial - self._probed_serial
        if unprobed >= _ACKS_BETWEEN_PROBES and not self._is_probing:
            self._is_probing, self._probed_serial = True, self._acked_serial
            client.unsubscribe(_PROBE_TOPIC + "/other" * (self._topic == _PROBE_TOPIC))

    def _log(self, message: str) -> None:
        log_status(f"{self.address.text}: {message}")

    def _on_probe_answered(self, *_: object) -> None:
        self._is_probing, self._confirmed_serial = False, self._probed_serial

    def _on_subscribe(
        self, client: object, userdata: object, mid: int, reasons: list[ReasonCode], _: object
    ) -> None:
        if reasons[0].is_failure:
            raise InputError(
                f"{self.address.text}: the broker refuses the subscription ({reasons[0]}): let "
                "ZOO_MQTT_USERNAME read this topic"
            )
        if reasons[0].value == 0:
            self._log("the broker grants only QoS 0, so an outage will lose messages")
        self.mark_connected()

    def _on_message(self, client: object, userdata: object, received: paho.MQTTMessage) -> None:
        message = None
        try:
            topic = received.topic
        except UnicodeError:
            self._skip("bad", f"{self.address.text}: a topic is not UTF-8 text")
        else:
            # In a resumed session, a retained message already came when it was published.
            if not (received.retain and self._is_resumed and not received.dup):
                # One byte over the limit is enough for the parser to refuse the message.
                payload = bytes(received.payload[: incremental.MAX_MESSAGE_BYTES + 1])
                message = Message(topic, payload, time.time_ns(), received.retain)
        packet = _Packet(message, self._connection, received.mid, received.qos, received.dup)
        with self.condition:
            self._queue.append(packet)
            self._queued_bytes += len(message.payload) if message else 0
            self.condition.notify()
