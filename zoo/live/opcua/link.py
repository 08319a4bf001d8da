"""A session with an OPC UA server, which is made again whenever it is lost."""

import abc
import asyncio
import contextlib
import datetime
import logging
import os
from typing import NamedTuple

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from zoo.errors import InputError, warn
from zoo.live.addresses import Address, is_loopback, read_credentials, read_flag_file
from zoo.live.reconnector import Reconnector

_POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
_ANSWER_SECONDS = 10
_SESSION_MILLISECONDS = 30_000  # Small servers have few sessions, and a killed watch leaves one.
_DER = serialization.Encoding.DER
_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignatureInvalid")
_TRUST_REFUSALS = ("BadCertificate", "BadSecurity")


class ServerOptions(NamedTuple):
    """How to reach a server. The user name and password come from the environment.

    Attributes:
      address: The server's endpoint.
      connect_timeout: Seconds for which to try the first connection.
      policy: The security policy; None means Basic256Sha256 if the files below are given.
      certificate: The certificate to present, in PEM or DER. Encryption needs all three files.
      key: Its private key.
      server_certificate: The certificate that the server must have.
    """

    address: Address
    connect_timeout: float = 10.0
    policy: str | None = None
    certificate: str | None = None
    key: str | None = None
    server_certificate: str | None = None


class _Security(NamedTuple):
    policy: type[security_policies.SecurityPolicy]
    certificate: x509.Certificate
    key: bytes
    server_certificate: bytes


class OpcUaLink(Reconnector):
    """The session of an OPC UA feed or publisher. A subclass implements `run_session`.

    asyncua can reconnect too, but it does not look up namespaces and data types again, which a
    restarted server may have changed.

    Attributes:
      name: The server's URL, without the query that may list nodes.
    """

    def __init__(self, server: ServerOptions) -> None:
        """Makes a link, without connecting.

        Raises:
          InputError: The credentials, the policy or the certificates are invalid.
        """
        self._address, path = server.address, server.address.path.partition("?")[0]
        self.name = f"{server.address.server}/{path}" if path else server.address.server
        super().__init__(self.name, server.connect_timeout)
        self._user, self._password = read_credentials("ZOO_OPCUA")
        self._security = _load_security(server)

    @abc.abstractmethod
    async def run_session(self, client: Client) -> None:
        """Uses one session: calls `mark_connected` once ready, and returns on `stopping`."""

    def start(self) -> None:
        """Connects. See `Reconnector.start`."""
        if self._password and not self._security and not is_loopback(self._address):
            warn(f"the password goes to {self.name} unverified: give --server_certificate")
        # asyncua logs a traceback for each lost connection, and whole requests at lower levels.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
        super().start()

    def serve(self) -> None:
        """Runs one session, in an event loop of its own, until it fails or the link is stopped."""
        asyncio.run(self._serve())

    async def _serve(self) -> None:
        # The errors of background tasks need no log, since `run_session` fails with them too.
        asyncio.get_running_loop().set_exception_handler(lambda *_: None)
        await self._check_endpoints()
        client = await self._connect()
        try:
            await self.run_session(client)
        finally:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(client.disconnect(), 2)
            client.disconnect_socket()

    async def _connect(self) -> Client:
        client = Client(self.name, _ANSWER_SECONDS, watchdog_intervall=_ANSWER_SECONDS)
        client.name = client.description = "energy-anomaly-zoo"
        client.session_timeout = _SESSION_MILLISECONDS
        if self._user:
            client.set_user(self._user)
            client.set_password(self._password or "")
        if self._security:
            policy, certificate, key, trusted = self._security
            # Servers refuse a client whose URI is not the one in its certificate.
            client.application_uri = _find_uri(certificate) or client.application_uri
            # Given the server's certificate, asyncua encrypts for it and demands its signature.
            der = certificate.public_bytes(_DER)
            await client.set_security(policy, der, key, server_certificate=trusted)
        try:
            await client.connect()
        except ua.UaStatusCodeError as error:
            raise self._explain_refusal(ua.StatusCode(error.code).name) from None
        return client

    async def _check_endpoints(self) -> None:
        """Gives a clear error where the server would just hang up on what it cannot decrypt."""
        endpoints = await Client(self.name, _ANSWER_SECONDS).connect_and_get_server_endpoints()
        security, modes = self._security, ua.MessageSecurityMode
        policy = (security.policy if security else security_policies.SecurityPolicyNone).URI
        wanted = policy, modes.SignAndEncrypt if security else modes.None_
        matching = [e for e in endpoints if (e.SecurityPolicyUri, e.SecurityMode) == wanted]
        if not matching:
            uris = dict.fromkeys(str(endpoint.SecurityPolicyUri) for endpoint in endpoints)
            names = ", ".join(uri.rpartition("#")[2].replace("_", "") for uri in uris)
            raise InputError(
                f"{self.name} offers only the policies {names}: give "
                "--opcua_policy, --opcua_certificate, --opcua_key and --server_certificate to match"
            )
        chains = [endpoint.ServerCertificate or b"" for endpoint in matching]
        if security and not any(chain.startswith(security.server_certificate) for chain in chains):
            raise InputError(
                f"{self.name} is not trusted, as its certificate is not --server_certificate: "
                "check the address, or copy the server's certificate again"
            )

    def _explain_refusal(self, status: str) -> Exception:
        """Returns the error to raise: a ConnectionError if another try may succeed."""
        if status.startswith(_LOGIN_REFUSALS):
            remedy = "check ZOO_OPCUA_USERNAME and ZOO_OPCUA_PASSWORD"
            remedy += ", and that it trusts --opcua_certificate" * bool(self._security)
        elif status.startswith(_TRUST_REFUSALS):
            remedy = "add --opcua_certificate to those that it trusts"
        else:
            return ConnectionError(status)
        return InputError(f"{self.name} refuses the session ({status}): {remedy}")


async def check_alive(client: Client) -> None:
    """Raises if the server is shutting down or unreachable, which may leave the socket open."""
    if await client.nodes.server_state.read_value() == ua.ServerState.Shutdown:
        raise ConnectionError("the server is shutting down")


def _load_security(server: ServerOptions) -> _Security | None:
    if not any((server.policy, server.certificate, server.key, server.server_certificate)):
        return None
    if not (server.certificate and server.key and server.server_certificate):
        raise InputError(
            "encryption needs all of --opcua_certificate, --opcua_key and --server_certificate"
        )
    wanted = (server.policy or _POLICIES[0]).replace("_", "").casefold()
    name = next((name for name in _POLICIES if name.casefold() == wanted), None)
    if name is None:
        raise InputError(f"--opcua_policy={server.policy} is none of {', '.join(_POLICIES)}")
    certificate = _load_certificate(server.certificate, "opcua_certificate")
    trusted = _load_certificate(server.server_certificate, "server_certificate").public_bytes(_DER)
    policy = getattr(security_policies, f"SecurityPolicy{name}")
    return _Security(policy, certificate, _load_key(server.key, certificate), trusted)


def _load_certificate(path: str, flag: str) -> x509.Certificate:
    content = read_flag_file(path, flag)
    load = x509.load_pem_x509_certificate if b"-----" in content else x509.load_der_x509_certificate
    try:
        certificate = load(content)
    except ValueError:
        raise InputError(f"--{flag}={path} is no certificate: give one in PEM or DER") from None
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not start <= datetime.datetime.now(datetime.UTC) <= end:
        raise InputError(f"--{flag}={path} is valid only from {start:%F} to {end:%F}: renew it")
    return certificate


def _load_key(path: str, certificate: x509.Certificate) -> bytes:
    """Returns the certificate's private key as unencrypted DER."""
    content, password = read_flag_file(path, "opcua_key"), os.environ.get("ZOO_OPCUA_KEY_PASSWORD")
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


def _find_uri(certificate: x509.Certificate) -> str | None:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return None
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)
