"""Addresses of brokers and servers, and the secrets that go with them."""

import importlib
import ipaddress
import os
import re
import socket
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from zoo.errors import InputError

_PORTS = {"mqtt": 1883, "mqtts": 8883, "opc.tcp": 4840}
_SCHEME = re.compile(r"(mqtts?|opc\.tcp)://", re.IGNORECASE)
_HOST = re.compile(r"(?:\[([0-9A-Fa-f:.%\w]+)\]|([\w.-]+))(?::([0-9]{1,5}))?")
_SECRET_IN_QUERY = re.compile(r"[?&;](user(name)?|pass(word|wd)?|pwd|token|secret)=", re.IGNORECASE)


class Address(NamedTuple):
    """`path` is all after the host's slash, as written: a topic may hold `#` and `?`."""

    scheme: str
    host: str
    port: int
    path: str
    text: str

    @property
    def server(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


def is_loopback(address: Address) -> bool:
    return _numbers(address.host) == {"loopback"}


def is_same_server(one: Address, other: Address) -> bool:
    """Under whichever name."""
    is_alike = (one.scheme, one.port) == (other.scheme, other.port)
    return is_alike and (one.host == other.host or bool(_numbers(one.host) & _numbers(other.host)))


def _numbers(host: str) -> set[str]:
    try:
        found = {ipaddress.ip_address(entry[4][0]) for entry in socket.getaddrinfo(host, None)}
    except (OSError, ValueError):
        return set()
    return {"loopback" if n.is_loopback or n.is_unspecified else str(n) for n in found}


def is_address(source: object) -> bool:
    """Of any scheme, since an error about a path would repeat a password in it."""
    return isinstance(source, str) and re.match(r"[\w+.-]{2,}://", source) is not None


def parse_address(text: str) -> Address:
    """No message repeats an address that may hold a password."""
    if not (found := _SCHEME.match(text)):
        raise InputError("an address must begin with mqtt://, mqtts:// or opc.tcp://")
    scheme, rest = found[1].lower(), text[found.end() :]
    authority = re.split(r"[/?]", rest)[0]
    host, path = _HOST.fullmatch(authority), rest[len(authority) :].removeprefix("/")
    # In user:12/34@host the slash is the password's, and 12 is no port.
    hides_login = "@" in rest and (not host or ":" in authority)
    if hides_login or _SECRET_IN_QUERY.search(rest):
        prefix = "ZOO_OPCUA" if scheme == "opc.tcp" else "ZOO_MQTT"
        raise InputError(
            f"an {scheme}:// address must hold no user name or password: "
            f"set {prefix}_USERNAME and {prefix}_PASSWORD instead, and write any other @ as %40"
        )
    port = int(host[3] or _PORTS[scheme]) if host else 0
    if not host or not 0 < port < 1 << 16:
        raise InputError(f"the address has no valid host and port: write {scheme}://HOST:PORT/...")
    return Address(scheme, host[1] or host[2], port, path, text)


def login(prefix: str) -> tuple[str | None, str | None]:
    """The user name and password in the environment."""
    user, password = (os.environ.get(f"{prefix}_{part}") for part in ("USERNAME", "PASSWORD"))
    if password and not user:
        raise InputError(f"{prefix}_PASSWORD is set without {prefix}_USERNAME: set both")
    return user or None, password or None


def read_file(path: str, flag: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"--{flag}={path}: {error.strerror}") from None


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'this address needs the extra {extra!r}: run pip install ".[{extra}]"'
        ) from None
