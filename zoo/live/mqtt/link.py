"""A connection to a broker, made again whenever it is lost.

One thread does all that touches paho, and each connection has a client of its own. So nothing of
one connection, such as an acknowledgement, can reach the next.
"""

import contextlib
import os
import select
import socket
import ssl
import time
from typing import Any, NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from zoo.errors import InputError, warn
from zoo.live.addresses import Address, is_loopback, login, read_file
from zoo.live.reconnector import Reconnector

_KEEPALIVE_SECONDS = 30
_ANSWER_SECONDS = 10
# Messages wait for their acknowledgement while rows are judged. With a wide window they wait here,
# and not in the broker's queue, which by default drops all beyond 1,000.
_WINDOW = 30_000
_PACKETS_A_TURN = 200
_NOT_LET_IN = ("Not authorized", "Bad user name or password", "Banned")
_BUSY = ("Server unavailable", "Server busy", "Connection rate exceeded", "Quota exceeded")


class BrokerOptions(NamedTuple):
    """Where to connect, for how many seconds to try at first, and the files for TLS."""

    address: Address
    patience: float = 10.0
    ca_file: str | None = None
    client_certificate: str | None = None
    client_key: str | None = None


class Link:
    """Subclasses fill in the hooks, which all run in the link's thread."""

    def __init__(self, broker: BrokerOptions, client_id: str, session_seconds: int) -> None:
        """The broker keeps the session for `session_seconds` after a connection ends."""
        self._address, self._client_id, self._seconds = broker.address, client_id, session_seconds
        self._login = login("ZOO_MQTT")
        self._tls = _tls_context(broker) if broker.address.scheme == "mqtts" else None
        self._protocol, self._unanswered = paho.MQTTv5, 0
        self.keeper = Reconnector(broker.address.server, broker.patience, self._serve)
        self._bell: tuple[socket.socket, socket.socket] | None = None

    def begin(self, client: paho.Client, is_resumed: bool, offered: Any) -> None:
        """The broker has let us in. Calls `keeper.up`, now or later."""

    def work(self, client: paho.Client) -> None:
        """Sends what there is to send."""

    def has_room(self) -> bool:
        """Whether to read on. If not, TCP holds the broker back."""
        return True

    def keeps_session(self) -> bool:
        return True

    def start(self) -> None:
        if self._login[1] and not self._tls and not is_loopback(self._address):
            warn(f"the password goes to {self._address.server} unencrypted: use mqtts://")
        self._bell = socket.socketpair()
        self._bell[1].setblocking(False)
        try:
            self.keeper.start()
        except InputError:
            self.stop()
            raise

    def wake(self) -> None:
        if self._bell:
            with contextlib.suppress(OSError):
                self._bell[1].send(b"!")

    def stop(self) -> None:
        self.keeper.stopping.set()
        self.wake()
        self.keeper.stop(2)
        for end in self._bell or ():
            end.close()

    def _serve(self) -> None:
        if not self.has_room():
            return
        client, answers = self._new_client(), []

        def on_connect(_: Any, __: Any, flags: Any, reason: Any, offered: Any) -> None:
            answers.append(reason)
            if not reason.is_failure:
                self.begin(client, flags.session_present, offered)

        client.on_connect = on_connect
        try:
            self._connect(client)
            self._exchange(client, answers)
        finally:
            if sock := client.socket():
                sock.close()

    def _new_client(self) -> paho.Client:
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            clean_session=None if self._protocol == paho.MQTTv5 else not self._seconds,
            protocol=self._protocol,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.max_inflight_messages = 0  # The publisher keeps its own window.
        client.username_pw_set(*self._login)
        if self._tls:
            client.tls_set_context(self._tls)
        return client

    def _connect(self, client: paho.Client) -> None:
        address, extra = self._address, dict[str, Any]()
        if self._protocol == paho.MQTTv5:
            asked = Properties(PacketTypes.CONNECT)
            asked.SessionExpiryInterval, asked.ReceiveMaximum = self._seconds, _WINDOW
            extra = {"clean_start": not self._seconds, "properties": asked}
        try:
            client.connect(address.host, address.port, _KEEPALIVE_SECONDS, **extra)
        except ssl.SSLCertVerificationError as error:
            raise InputError(
                f"the certificate of {address.server} is not trusted ({error.verify_message}): "
                "give its authority with --ca_file, and the host as the certificate names it"
            ) from None
        except (ssl.SSLError, ConnectionResetError):
            raise ConnectionError(f"it hung up; {self._hint()}") from None
        if isinstance(sock := client.socket(), socket.socket):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)

    def _exchange(self, client: paho.Client, answers: list[Any]) -> None:
        deadline = time.monotonic() + _ANSWER_SECONDS
        while not self.keeper.stopping.is_set():
            is_open = self._turn(client)
            if answers and answers[0].is_failure:
                raise self._refusal(str(answers[0]))
            if not answers and (not is_open or time.monotonic() > deadline):
                raise self._no_answer()
            if not is_open:
                raise ConnectionError("the connection was closed")
            if self.keeper.down_since and time.monotonic() > deadline and self.has_room():
                raise ConnectionError("the subscription was not answered")
            if answers:
                self.work(client)
        if answers:
            self.work(client)
            self._part(client)

    def _turn(self, client: paho.Client) -> bool:
        """Waits for traffic and handles it. False once the connection is gone."""
        assert self._bell
        sock: Any = client.socket()
        if sock is None:
            return False
        reading = [sock] if self.has_room() else []
        wait = 0 if reading and _is_pending(sock) else 0.5
        writing = [sock] if client.want_write() else []
        readable, writable, _ = select.select([self._bell[0], *reading], writing, [], wait)
        if self._bell[0] in readable:
            self._bell[0].recv(4096)
        if writable and client.loop_write():
            return False
        for _ in range(_PACKETS_A_TURN):
            if not self.has_room() or not (
                _is_pending(sock) or select.select([sock], [], [], 0)[0]
            ):
                break
            if client.loop_read() or client.socket() is None:
                return False
        return not client.loop_misc() and client.socket() is not None

    def _part(self, client: paho.Client) -> None:
        properties = None
        if self._protocol == paho.MQTTv5 and self._seconds and not self.keeps_session():
            properties = Properties(PacketTypes.DISCONNECT)
            properties.SessionExpiryInterval = 0
        client.disconnect(properties=properties)

    def _refusal(self, reason: str) -> Exception:
        if reason == "Unsupported protocol version" and self._protocol == paho.MQTTv5:
            self._protocol = paho.MQTTv311
            return ConnectionError(reason)
        if reason in _BUSY:
            return ConnectionError(reason)
        remedy = "check ZOO_MQTT_USERNAME and ZOO_MQTT_PASSWORD"
        remedy = remedy if reason in _NOT_LET_IN else "see the broker's log"
        return InputError(f"{self._address.server} refuses the connection ({reason}): {remedy}")

    def _no_answer(self) -> Exception:
        """Some brokers of version 3.1.1 hang up on version 5 without a word."""
        self._unanswered += 1
        if not self.keeper.has_been_up and self._unanswered % 2 == 0:
            self._protocol = paho.MQTTv311 if self._protocol == paho.MQTTv5 else paho.MQTTv5
        return ConnectionError(f"no answer in MQTT; {self._hint()}")

    def _hint(self) -> str:
        if self._tls:
            return "it may want --client_certificate, or no TLS on this port"
        return "it may want mqtts://"


def _is_pending(sock: Any) -> bool:
    return isinstance(sock, ssl.SSLSocket) and sock.pending() > 0


def _tls_context(broker: BrokerOptions) -> ssl.SSLContext:
    """It verifies the broker's certificate and name. There is no way to turn that off."""
    for flag in ("ca_file", "client_certificate", "client_key"):
        if path := getattr(broker, flag):
            read_file(path, flag)
    if broker.client_key and not broker.client_certificate:
        raise InputError("--client_key needs --client_certificate")
    try:
        context = ssl.create_default_context(cafile=broker.ca_file)
    except ssl.SSLError:
        raise InputError(f"--ca_file={broker.ca_file} holds no PEM certificate") from None
    # Python 3.13 asks for extensions that many a plant's own authority lacks.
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
