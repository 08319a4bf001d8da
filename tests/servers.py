"""A real Mosquitto and a real OPC UA server on loopback, and helpers for testing against them."""

import asyncio
import datetime
import getpass
import ipaddress
import json
import os
import shutil
import socket
import subprocess
import threading
import time

import numpy as np
import pytest
from asyncua import Server, ua
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from paho.mqtt import client as paho

DEADLINE = 120
START = datetime.datetime(2024, 3, 1, tzinfo=datetime.UTC)


def wait_until(condition):
    deadline = time.monotonic() + DEADLINE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def capture_stderr(capsys):
    """Returns a function that gives all that was written to stderr so far."""
    parts = []
    return lambda: parts.append(capsys.readouterr().err) or "".join(parts)


def find_free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class SkipLog(list):
    """A `Skip` callback that records its calls."""

    def __call__(self, kind, message):
        self.append((kind, message))

    def kinds(self):
        return [kind for kind, _ in self]


class FeedReader:
    """Drives a feed as the watch does."""

    def __init__(self, feed, position=None, signals=None):
        self.feed, self.skipped, self.tables, self.position = feed, SkipLog(), [], position
        feed.open(position, signals, self.skipped)

    def poll(self, acknowledge=True):
        table, position, _ = self.feed.poll(0.05)
        self.position = json.loads(json.dumps(position, allow_nan=False))
        self.tables += [] if table is None else [table]
        if acknowledge:
            self.feed.acknowledge()
        return self

    def read_rows(self, count, acknowledge=True):
        deadline = time.monotonic() + DEADLINE
        while sum(map(len, self.tables)) < count:
            assert time.monotonic() < deadline, (sum(map(len, self.tables)), self.skipped[:3])
            self.poll(acknowledge)
        return np.concatenate([table.values for table in self.tables])


def write_certificate(folder, name, issuer=None, password=None, days=(-1, 30)):
    """Writes NAME.pem and NAME.key for 127.0.0.1. Without an `issuer` it signs itself."""
    key = rsa.generate_private_key(65537, 2048)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer_name, issuer_key = issuer or (subject, key)
    start, end = (datetime.datetime.now(datetime.UTC) + datetime.timedelta(d) for d in days)
    host = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    names = x509.SubjectAlternativeName([host, x509.UniformResourceIdentifier(f"urn:{name}")])
    certificate = (
        x509.CertificateBuilder(issuer_name, subject, key.public_key(), 1, start, end)
        .add_extension(names, critical=False)
        .add_extension(x509.BasicConstraints(ca=issuer is None, path_length=None), critical=True)
        .sign(issuer_key, hashes.SHA256())
    )
    pem, lock = serialization.Encoding.PEM, serialization.NoEncryption()
    lock = serialization.BestAvailableEncryption(password.encode()) if password else lock
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, lock)
    (folder / f"{name}.key").write_bytes(private)
    return subject, key


def find_program(name):
    found = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    if not found and not os.environ.get("CI"):
        pytest.skip(f"{name} is not installed")
    assert found, f"{name} is not installed"
    return found


class Mosquitto:
    """A broker with persistence on. `settings` are lines of configuration for `url`'s listener."""

    def __init__(self, folder, *settings, users=None):
        self.folder, self.port, self._open_port = folder, find_free_port(), find_free_port()
        self.url, self._clients = f"mqtt://127.0.0.1:{self.port}", []
        folder.mkdir(exist_ok=True)
        if users:
            (passwords := folder / "passwords").touch(0o600)
            for pair in users.items():
                subprocess.run(
                    [find_program("mosquitto_passwd"), "-b", passwords, *pair], check=True
                )
            settings += (f"password_file {passwords}",)
        lines = [
            f"user {getpass.getuser()}",  # Root would switch to a user who cannot write here.
            "per_listener_settings true",
            "persistence true",
            f"persistence_location {folder}/",
            "set_tcp_nodelay true",
            f"listener {self._open_port} 127.0.0.1",
            "allow_anonymous true",
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {'false' if users else 'true'}",
            *settings,
        ]
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        self.start()

    def start(self):
        log = self.folder / "log"
        with log.open("w") as file:
            command = [find_program("mosquitto"), "-c", self.folder / "mosquitto.conf"]
            self._process = subprocess.Popen(command, stderr=file)
        wait_until(lambda: " running" in log.read_text() or self._process.poll() is not None)
        assert self._process.poll() is None, log.read_text()
        self._sender = None

    def stop(self):
        for client in self._clients:
            client.disconnect()
            client.loop_stop()
        self._clients = []
        self._process.terminate()
        self._process.wait()

    def _connect_client(self, name=""):
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=not name)
        client.connect("127.0.0.1", self._open_port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self._clients.append(client)
        return client

    def send(self, messages, retain=False, qos=1):
        """Publishes pairs of a topic and a payload, and returns once the broker has them."""
        if self._sender is None:
            self._sender = self._connect_client()
            self._sender.loop_start()
        sent = [
            self._sender.publish(topic, json.dumps(p) if isinstance(p, dict) else p, qos, retain)
            for topic, p in messages
        ]
        for info in sent:
            info.wait_for_publish(DEADLINE)

    def listen(self, topic):
        """Returns a list that grows by pairs of a topic and strict JSON. The session persists."""
        received, subscribed, client = [], threading.Event(), self._connect_client("listener")
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _, __, message: received.append(
            (message.topic, json.loads(message.payload, parse_constant=pytest.fail))
        )
        client.subscribe(topic, 1)
        client.loop_start()
        assert subscribed.wait(DEADLINE)
        return received


class OpcUaServer:
    """A server of `variables`, each a value and a type by name. Those named `out*` are writable."""

    def __init__(self, variables, prepare=None):
        self.url = f"opc.tcp://127.0.0.1:{find_free_port()}"
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.run(self._build(variables, prepare))
        self.start()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(DEADLINE)

    async def _build(self, variables, prepare):
        self.server, self.nodes = Server(), {}
        await self.server.init()
        self.server.set_endpoint(self.url)
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        assert await self.server.register_namespace("urn:plant") == 2
        for name, (value, kind) in variables.items():
            add = self.server.nodes.objects.add_variable
            self.nodes[name] = await add(f"ns=2;s={name}", f"2:{name}", value, kind)
            await self.nodes[name].set_writable(name.startswith("out"))
        if prepare:
            await prepare(self.server)

    def start(self):
        self.run(self.server.start())
        self.is_running = True

    def stop(self):
        if self.is_running:
            self.run(self.server.stop())
        self.is_running = False

    def set(self, second, status=ua.StatusCodes.Good, **values):
        moment = START + datetime.timedelta(seconds=second)
        for name, value in values.items():
            data = ua.DataValue(ua.Variant(value), ua.StatusCode(status), SourceTimestamp=moment)
            self.run(self.server.write_attribute_value(self.nodes[name].nodeid, data))

    def get(self, name):
        return self.run(self.nodes[name].read_value())
