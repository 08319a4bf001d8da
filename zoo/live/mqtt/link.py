"""A connection to an MQTT broker, which is made again whenever it is lost.

One thread makes every call to paho, and each connection has a client of its own. So nothing from
one connection, such as an acknowledgement, can reach the next.
"""

import abc
import contextlib
import os
import select
import socket
import ssl
import time
from typing import NamedTuple
from urllib.parse import unquote

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from zoo.errors import InputError, warn
from zoo.live.addresses import Address, is_loopback, read_credentials, read_flag_file
from zoo.live.reconnector import Reconnector

ALARMS_SUFFIX = "/alarms"  # Alarms go to this subtopic of the topic for scores.
_MAX_TOPIC_BYTES = 65_000
_KEEPALIVE_SECONDS = 30
_ANSWER_SECONDS = 10
# Messages stay unacknowledged while rows are scored. With a wide window they wait here, and not in
# the broker's queue, which by default drops all beyond 1,000.
_RECEIVE_MAXIMUM = 30_000
_MAX_PACKETS_PER_STEP = 200
_LOGIN_REFUSALS = ("Not authorized", "Bad user name or password", "Banned")
_BUSY_REFUSALS = ("Server unavailable", "Server busy", "Connection rate exceeded", "Quota exceeded")


class BrokerOptions(NamedTuple):
    """How to reach a broker. The user name and password come from the environment.

    Attributes:
      address: The broker and the topic.
      connect_timeout: Seconds for which to try the first connection.
      ca_file: For TLS, the authorities to trust in place of the system's.
      client_certificate: For TLS, a certificate to present.
      client_key: Its private key, unless that is in the same file.
    """

    address: Address
    connect_timeout: float = 10.0
    ca_file: str | None = None
    client_certificate: str | None = None
    client_key: str | None = None


def parse_topic(address: Address, is_filter: bool) -> str:
    """Returns the topic in an address.

    Args:
      address: Its path is the topic, percent-encoded where necessary.
      is_filter: Whether the topic is to be subscribed to, and so may have wildcards.

    Raises:
      InputError: The topic is missing or invalid.
    """
    topic = unquote(address.path)
    if not topic:
        raise InputError(f"{address.text} names no topic: write {address.server}/TOPIC")
    if not topic.isprintable() or len(topic.encode()) > _MAX_TOPIC_BYTES:
        raise InputError(f"the topic at {address.server} is too long, or is not plain text")
    levels = topic.split("/")
    wildcards = [i for i, level in enumerate(levels) if "#" in level or "+" in level]
    if not is_filter and (wildcards or topic.startswith("$")):
        raise InputError(f"--publish={address.text}: give a topic without #, + or a leading $")
    if any(levels[i] != "+" and (levels[i] != "#" or i + 1 < len(levels)) for i in wildcards):
        raise InputError(f"{address.text}: + must be a whole level of the topic, and # the last")
    return topic


class MqttLink(Reconnector):
    """The network loop of an MQTT feed or publisher. It speaks MQTT 5, or else 3.1.1.

    A subclass implements `on_connect` and `send_pending`, which run in the connection's thread.

    Attributes:
      address: The broker and the topic.
      is_temporary: Whether the broker is told to drop the session when the watch ends.
    """

    def __init__(
        self, broker: BrokerOptions, digest: str, session_seconds: int, is_temporary: bool = False
    ) -> None:
        """Makes a link, without connecting.

        Args:
          broker: Where to connect.
          digest: Hexadecimal digits, from which the client identifier is made.
          session_seconds: How long the broker keeps the session after a connection is lost.
          is_temporary: Whether the session ends with the watch all the same.

        Raises:
          InputError: The credentials or the TLS files are invalid.
        """
        super().__init__(broker.address.server, broker.connect_timeout)
        self.address, self.is_temporary = broker.address, is_temporary
        self._client_id = f"zoo{digest[:20]}"  # Every broker must accept 23 letters and digits.
        self._session_seconds, self._credentials = session_seconds, read_credentials("ZOO_MQTT")
        self._tls = _make_tls_context(broker) if broker.address.scheme == "mqtts" else None
        self._protocol, self._unanswered_count = paho.MQTTv5, 0
        self._wakeup_pair: tuple[socket.socket, ...] = ()
        self._connack: ReasonCode | None = None  # The answer to this connection's CONNECT.

    @abc.abstractmethod
    def on_connect(self, client: paho.Client, is_resumed: bool, offer: Properties | None) -> None:
        """Sets up a connection that the broker has accepted. It must lead to `mark_connected`.

        Args:
          client: The client of this connection.
          is_resumed: Whether the broker still had the session.
          offer: The broker's limits, in MQTT 5.
        """

    @abc.abstractmethod
    def send_pending(self, client: paho.Client) -> None:
        """Sends whatever is queued. It is called after all traffic, and after `wake`."""

    def has_room(self) -> bool:
        """Returns whether to go on reading. While it is False, TCP holds the broker back."""
        return True

    def start(self) -> None:
        """Connects. See `Reconnector.start`."""
        if self._credentials[1] and not self._tls and not is_loopback(self.address):
            warn(f"the password goes to {self.address.server} unencrypted: use mqtts://")
        self._wakeup_pair = socket.socketpair()
        self._wakeup_pair[1].setblocking(False)
        try:
            super().start()
        except InputError:
            self.stop()
            raise

    def wake(self) -> None:
        """Interrupts the connection thread's wait for traffic. Every thread may call this."""
        if self._wakeup_pair:
            with contextlib.suppress(OSError):
                self._wakeup_pair[1].send(b"!")

    def stop(self, seconds: float = 2) -> None:
        """Sends what is pending and disconnects, waiting up to `seconds` for that."""
        self.stopping.set()
        self.wake()
        super().stop(seconds)
        for sock in self._wakeup_pair:
            sock.close()

    def serve(self) -> None:
        """Runs one connection until it fails or the link is stopped."""
        if not self.has_room():
            return
        client, self._connack = self._make_client(), None
        try:
            self._connect(client)
            self._run_loop(client)
        finally:
            if sock := client.socket():
                sock.close()

    def _make_client(self) -> paho.Client:
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            clean_session=None if self._protocol == paho.MQTTv5 else not self._session_seconds,
            protocol=self._protocol,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.max_inflight_messages = 0  # The publisher keeps its own window.
        client.on_connect = self._on_connack
        client.username_pw_set(*self._credentials)
        if self._tls:
            client.tls_set_context(self._tls)
        return client

    def _on_connack(
        self,
        client: paho.Client,
        userdata: object,
        flags: paho.ConnectFlags,
        reason: ReasonCode,
        offer: Properties | None,
    ) -> None:
        self._connack = reason
        if not reason.is_failure:
            self.on_connect(client, flags.session_present, offer)

    def _connect(self, client: paho.Client) -> None:
        endpoint, seconds = (self.address.host, self.address.port), self._session_seconds
        request = Properties(PacketTypes.CONNECT)
        request.SessionExpiryInterval, request.ReceiveMaximum = seconds, _RECEIVE_MAXIMUM
        try:
            if self._protocol == paho.MQTTv5:
                client.connect(
                    *endpoint, _KEEPALIVE_SECONDS, clean_start=not seconds, properties=request
                )
            else:
                client.connect(*endpoint, _KEEPALIVE_SECONDS)
        except ssl.SSLCertVerificationError as error:
            raise InputError(
                f"the certificate of {self.address.server} is not trusted ({error.verify_message})"
                ": give its authority with --ca_file, and the host as the certificate names it"
            ) from None
        except (ssl.SSLError, ConnectionResetError):
            raise ConnectionError(f"it hung up; {self._tls_hint}") from None
        if isinstance(sock := client.socket(), socket.socket):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)

    def _run_loop(self, client: paho.Client) -> None:
        deadline = time.monotonic() + _ANSWER_SECONDS
        while not self.stopping.is_set():
            is_open = self._handle_traffic(client)
            if self._connack is not None and self._connack.is_failure:
                raise self._handle_refusal(str(self._connack))
            if self._connack is None and (not is_open or time.monotonic() > deadline):
                raise self._handle_no_answer()
            if not is_open:
                raise ConnectionError("the connection was closed")
            if self.down_since and time.monotonic() > deadline and self.has_room():
                raise ConnectionError("the subscription was not answered")
            if self._connack is not None:
                self.send_pending(client)
        if self._connack is not None:
            self.send_pending(client)
            request = None
            if self._protocol == paho.MQTTv5 and self.is_temporary:
                request = Properties(PacketTypes.DISCONNECT)
                request.SessionExpiryInterval = 0
            client.disconnect(properties=request)

    def _handle_traffic(self, client: paho.Client) -> bool:
        """Waits for traffic and handles it. Returns False once the connection is gone."""
        sock, wakeup = client.socket(), self._wakeup_pair[0]
        if not isinstance(sock, socket.socket):
            return False
        readers = [wakeup, sock] if self.has_room() else [wakeup]
        timeout = 0 if sock in readers and _is_readable(sock) else 0.5
        readable, writable, _ = select.select(readers, [sock] * client.want_write(), [], timeout)
        if wakeup in readable:
            wakeup.recv(4096)
        if writable and client.loop_write():
            return False
        for _ in range(_MAX_PACKETS_PER_STEP):
            if not (self.has_room() and _is_readable(sock)):
                break
            if client.loop_read() or client.socket() is None:
                return False
        return not client.loop_misc() and client.socket() is not None

    def _handle_refusal(self, reason: str) -> Exception:
        """Returns the error to raise: a ConnectionError if another try may succeed."""
        if reason == "Unsupported protocol version" and self._protocol == paho.MQTTv5:
            self._protocol = paho.MQTTv311
            return ConnectionError(reason)
        if reason in _BUSY_REFUSALS:
            return ConnectionError(reason)
        remedy = "check ZOO_MQTT_USERNAME and ZOO_MQTT_PASSWORD"
        remedy = remedy if reason in _LOGIN_REFUSALS else "see the broker's log"
        return InputError(f"{self.address.server} refuses the connection ({reason}): {remedy}")

    def _handle_no_answer(self) -> Exception:
        # Some brokers of version 3.1.1 hang up on version 5 without a reason, so both are tried.
        self._unanswered_count += 1
        if not self.has_connected and self._unanswered_count % 2 == 0:
            self._protocol = paho.MQTTv311 if self._protocol == paho.MQTTv5 else paho.MQTTv5
        return ConnectionError(f"no answer in MQTT; {self._tls_hint}")

    @property
    def _tls_hint(self) -> str:
        if self._tls:
            return "it may want --client_certificate, or no TLS on this port"
        return "it may want mqtts://"


def _is_readable(sock: socket.socket) -> bool:
    # select() does not see the bytes that TLS has already decrypted.
    has_pending = isinstance(sock, ssl.SSLSocket) and sock.pending() > 0
    return has_pending or bool(select.select([sock], [], [], 0)[0])


def _make_tls_context(broker: BrokerOptions) -> ssl.SSLContext:
    """Returns a context that verifies the broker's certificate and name. That cannot be off."""
    for flag in ("ca_file", "client_certificate", "client_key"):
        if path := getattr(broker, flag):
            read_flag_file(path, flag)  # The errors of `ssl` would not name the file.
    if broker.client_key and not broker.client_certificate:
        raise InputError("--client_key needs --client_certificate")
    try:
        context = ssl.create_default_context(cafile=broker.ca_file)
    except ssl.SSLError:
        raise InputError(f"--ca_file={broker.ca_file} holds no PEM certificate") from None
    # Python 3.13 demands extensions that the certificates of many plants' own authorities lack.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if broker.client_certificate:
        password = os.environ.get("ZOO_MQTT_KEY_PASSWORD", "")  # None would ask at the terminal.
        try:
            context.load_cert_chain(broker.client_certificate, broker.client_key, password)
        except ssl.SSLError:
            raise InputError(
                f"--client_certificate={broker.client_certificate} and its key cannot be used: "
                "give a matching pair in PEM, and ZOO_MQTT_KEY_PASSWORD if the key is encrypted"
            ) from None
    return context
