"""Parses the addresses of brokers and servers, and reads the credentials that go with them."""

import importlib
import ipaddress
import os
import re
import socket
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from zoo.errors import InputError

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "opc.tcp": 4840}
_SCHEME = re.compile(r"(mqtts?|opc\.tcp)://", re.IGNORECASE)
_HOST = re.compile(r"(?:\[([0-9A-Fa-f:.%\w]+)\]|([\w.-]+))(?::([0-9]{1,5}))?")
_SECRET_IN_QUERY = re.compile(r"[?&;](user(name)?|pass(word|wd)?|pwd|token|secret)=", re.IGNORECASE)


class Address(NamedTuple):
    """A parsed URL, which holds no credentials.

    Attributes:
      scheme: "mqtt", "mqtts" or "opc.tcp".
      host: A name or an IP address, without brackets.
      port: The given port, or the scheme's default.
      path: All after the host's slash, as written, since a topic may hold `#` and `?`.
      text: The whole address, as written.
    """

    scheme: str
    host: str
    port: int
    path: str
    text: str

    @property
    def server(self) -> str:
        """The address without its path."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


def is_loopback(address: Address) -> bool:
    """Returns whether the host resolves only to this machine."""
    return _resolve_host(address.host) == {"loopback"}


def is_same_server(one: Address, other: Address) -> bool:
    """Returns whether two addresses reach one server, even under different host names."""
    if (one.scheme, one.port) != (other.scheme, other.port):
        return False
    return one.host == other.host or bool(_resolve_host(one.host) & _resolve_host(other.host))


def _resolve_host(host: str) -> set[str]:
    try:
        ips = {ipaddress.ip_address(entry[4][0]) for entry in socket.getaddrinfo(host, None)}
    except (OSError, ValueError):
        return set()
    return {"loopback" if ip.is_loopback or ip.is_unspecified else str(ip) for ip in ips}


def is_address(source: object) -> bool:
    """Returns whether a source is a URL, of whatever scheme.

    An unknown scheme counts too: taken for a path, its password would be repeated in an error.
    """
    return isinstance(source, str) and re.match(r"[\w+.-]{2,}://", source) is not None


def parse_address(text: str) -> Address:
    """Parses a URL such as `mqtt://host:1883/plant/#`.

    Raises:
      InputError: The URL is invalid or holds credentials. The message never repeats the URL.
    """
    if not (match := _SCHEME.match(text)):
        raise InputError("an address must begin with mqtt://, mqtts:// or opc.tcp://")
    scheme, rest = match[1].lower(), text[match.end() :]
    authority = re.split(r"[/?]", rest)[0]
    host, path = _HOST.fullmatch(authority), rest[len(authority) :].removeprefix("/")
    # In user:12/34@host the slash belongs to the password, and 12 is not a port.
    has_login = "@" in rest and (not host or ":" in authority)
    if has_login or _SECRET_IN_QUERY.search(rest):
        prefix = "ZOO_OPCUA" if scheme == "opc.tcp" else "ZOO_MQTT"
        raise InputError(
            f"an {scheme}:// address must hold no user name or password: "
            f"set {prefix}_USERNAME and {prefix}_PASSWORD instead, and write any other @ as %40"
        )
    port = int(host[3] or _DEFAULT_PORTS[scheme]) if host else 0
    if not host or not 0 < port < 1 << 16:
        raise InputError(f"the address has no valid host and port: write {scheme}://HOST:PORT/...")
    return Address(scheme, host[1] or host[2], port, path, text)


def read_credentials(prefix: str) -> tuple[str | None, str | None]:
    """Returns the environment variables `prefix`_USERNAME and `prefix`_PASSWORD, or None for each.

    Raises:
      InputError: Only the password is set.
    """
    user, password = (os.environ.get(f"{prefix}_{part}") for part in ("USERNAME", "PASSWORD"))
    if password and not user:
        raise InputError(f"{prefix}_PASSWORD is set without {prefix}_USERNAME: set both")
    return user or None, password or None


def read_flag_file(path: str, flag: str) -> bytes:
    """Returns the content of a file that a flag names, or raises an InputError naming the flag."""
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"--{flag}={path}: {error.strerror}") from None


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or raises an InputError that says which extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'this address needs the extra {extra!r}: run pip install ".[{extra}]"'
        ) from None
