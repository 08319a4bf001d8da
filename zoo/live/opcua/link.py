"""A session with an OPC UA server, made again whenever it is lost."""

import asyncio
import contextlib
import datetime
import logging
import os
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from zoo.errors import InputError, warn
from zoo.live.addresses import Address, is_loopback, login, read_file
from zoo.live.reconnector import Reconnector

_POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
_ANSWER_SECONDS = 10
_SESSION_MILLISECONDS = 30_000  # Small servers have few sessions, and a killed watch leaves one.
_DER = serialization.Encoding.DER
_NOT_LET_IN = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignatureInvalid")
_NOT_TRUSTED = ("BadCertificate", "BadSecurity")


class ServerOptions(NamedTuple):
    """Where to connect, for how many seconds to try at first, and the files for encryption."""

    address: Address
    patience: float = 10.0
    policy: str | None = None
    certificate: str | None = None
    key: str | None = None
    server_certificate: str | None = None


class _Security(NamedTuple):
    policy: Any
    certificate: x509.Certificate
    key: bytes
    server_certificate: bytes


class Link:
    """Runs `work` on each session, in a thread of its own.

    asyncua can reconnect too, but does not look up namespaces and data types again, which a
    restarted server may have changed.
    """

    def __init__(self, server: ServerOptions, work: Callable[[Client], Awaitable[None]]) -> None:
        """`work` calls `keeper.up` when it is ready, and returns once `keeper.stopping` is set."""
        self._address, self._work = server.address, work
        path = server.address.path.partition("?")[0]
        self.url = f"{server.address.server}/{path}".removesuffix("/" * (not path))
        self._login, self._security = login("ZOO_OPCUA"), _security(server)
        self.keeper = Reconnector(self.url, server.patience, lambda: asyncio.run(self._session()))

    def start(self) -> None:
        if self._login[1] and not self._security and not is_loopback(self._address):
            warn(f"the password goes to {self.url} unverified: give --server_certificate")
        # It logs a traceback for each lost connection, and whole requests at lower levels.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
        self.keeper.start()

    async def _session(self) -> None:
        asyncio.get_running_loop().set_exception_handler(lambda *_: None)  # `work` meets them too.
        client = await self._connected()
        try:
            await self._work(client)
        finally:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(client.disconnect(), 2)
            client.disconnect_socket()

    async def _connected(self) -> Client:
        await self._check_endpoints()
        client = Client(self.url, _ANSWER_SECONDS, watchdog_intervall=_ANSWER_SECONDS)
        client.name = client.description = "energy-anomaly-zoo"
        client.session_timeout = _SESSION_MILLISECONDS
        if self._login[0]:
            client.set_user(self._login[0])
            client.set_password(self._login[1] or "")
        if security := self._security:
            client.application_uri = _uri_in(security.certificate) or client.application_uri
            # Given the server's certificate, asyncua encrypts for it and demands its signature.
            await client.set_security(
                security.policy,
                security.certificate.public_bytes(_DER),
                security.key,
                server_certificate=security.server_certificate,
            )
        try:
            await client.connect()
        except ua.UaStatusCodeError as error:
            raise self._refusal(ua.StatusCode(error.code).name) from None
        return client

    async def _check_endpoints(self) -> None:
        """Only for a clear message: a server just hangs up on what it cannot decrypt."""
        endpoints = await Client(self.url, _ANSWER_SECONDS).connect_and_get_server_endpoints()
        security, modes = self._security, ua.MessageSecurityMode
        policy = (security.policy if security else security_policies.SecurityPolicyNone).URI
        wanted = policy, modes.SignAndEncrypt if security else modes.None_
        fitting = [e for e in endpoints if (e.SecurityPolicyUri, e.SecurityMode) == wanted]
        if not fitting:
            names = (
                str(e.SecurityPolicyUri).rpartition("#")[2].replace("_", "") for e in endpoints
            )
            raise InputError(
                f"{self.url} offers only the policies {', '.join(dict.fromkeys(names))}: give "
                "--opcua_policy, --opcua_certificate, --opcua_key and --server_certificate to match"
            )
        shown = [endpoint.ServerCertificate or b"" for endpoint in fitting]
        if security and not any(chain.startswith(security.server_certificate) for chain in shown):
            raise InputError(
                f"{self.url} is not trusted, as its certificate is not --server_certificate: "
                "check the address, or copy the server's certificate again"
            )

    def _refusal(self, status: str) -> Exception:
        if status.startswith(_NOT_LET_IN):
            remedy = "check ZOO_OPCUA_USERNAME and ZOO_OPCUA_PASSWORD"
            remedy += ", and that it trusts --opcua_certificate" * bool(self._security)
        elif status.startswith(_NOT_TRUSTED):
            remedy = "add --opcua_certificate to those that it trusts"
        else:
            return ConnectionError(status)
        return InputError(f"{self.url} refuses the session ({status}): {remedy}")


async def check_alive(client: Client) -> None:
    """A server that is shutting down, or a cut cable, may leave the socket open."""
    state = await client.nodes.server_state.read_value()
    if state == ua.ServerState.Shutdown:
        raise ConnectionError("the server is shutting down")


def _security(server: ServerOptions) -> _Security | None:
    if not any((server.policy, server.certificate, server.key, server.server_certificate)):
        return None
    if not (server.certificate and server.key and server.server_certificate):
        raise InputError(
            "encryption needs all of --opcua_certificate, --opcua_key and --server_certificate"
        )
    asked = (server.policy or _POLICIES[0]).replace("_", "").casefold()
    name = next((name for name in _POLICIES if name.casefold() == asked), None)
    if name is None:
        raise InputError(f"--opcua_policy={server.policy} is none of {', '.join(_POLICIES)}")
    own = _certificate(server.certificate, "opcua_certificate")
    trusted = _certificate(server.server_certificate, "server_certificate").public_bytes(_DER)
    policy = getattr(security_policies, f"SecurityPolicy{name}")
    return _Security(policy, own, _key(server.key, own), trusted)


def _certificate(path: str, flag: str) -> x509.Certificate:
    content = read_file(path, flag)
    load = x509.load_pem_x509_certificate if b"-----" in content else x509.load_der_x509_certificate
    try:
        found = load(content)
    except ValueError:
        raise InputError(f"--{flag}={path} is no certificate: give one in PEM or DER") from None
    start, end = found.not_valid_before_utc, found.not_valid_after_utc
    if not start <= datetime.datetime.now(datetime.UTC) <= end:
        raise InputError(f"--{flag}={path} is valid only from {start:%F} to {end:%F}: renew it")
    return found


def _key(path: str, certificate: x509.Certificate) -> bytes:
    content, password = read_file(path, "opcua_key"), os.environ.get("ZOO_OPCUA_KEY_PASSWORD")
    is_pem = b"-----" in content
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    try:
        key = load(content, password.encode() if password else None)
    except (ValueError, TypeError):
        raise InputError(
            f"--opcua_key={path} cannot be read: give a private key in PEM or DER, and "
            "ZOO_OPCUA_KEY_PASSWORD only if it is encrypted"
        ) from None
    if key.public_key() != certificate.public_key():
        raise InputError(f"--opcua_key={path} is not the key of --opcua_certificate")
    return key.private_bytes(_DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _uri_in(certificate: x509.Certificate) -> str | None:
    """Servers refuse a client that calls itself anything else."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return None
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)
