"""A session with an OPC UA server."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.crypto import security_policies

from targets.errors import Refused, TargetError
from targets.links.opcua.addresses import NodeId, ServerAddress
from targets.links.opcua.certificates import Credentials, describe, load_credentials
from targets.links.opcua.security import Security

# A PLC may take seconds over the cryptography of a new session, however short the timeout for a reply is.
_MIN_CONNECT_TIMEOUT_S = 5.0

# A server has few sessions, so one that the rig had to abandon should end soon.
_SESSION_TIMEOUT_MS = 60_000

# The library reads the server's state this often, which keeps an idle session alive.
_KEEP_ALIVE_S = 10.0

MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "sign-and-encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
_POLICIES: dict[str, Any] = {
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
    "Aes128Sha256RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Aes256Sha256RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
}

# A new session cures these.
_CLOSED = {
    "BadConnectionClosed",
    "BadSecureChannelClosed",
    "BadSecureChannelIdInvalid",
    "BadSessionClosed",
    "BadSessionIdInvalid",
    "BadSessionNotActivated",
    "BadServerHalted",
    "BadShutdown",
}
_LOGIN_REFUSED = {"BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid"}

_TRUST_ADVICE = "The server must also trust the rig: add target.opcua.certificate to its trusted certificates"

_Answer = TypeVar("_Answer")


class ServerConnection:
    """A `targets.links.session.Connection` through asyncua, which runs on the event loop's thread."""

    def __init__(
        self, loop: asyncio.AbstractEventLoop, address: ServerAddress, security: Security, timeout_s: float
    ) -> None:
        silence_library()
        self._loop = loop
        self._address = address
        self._security = security
        self._credentials = load_credentials(security)
        self._timeout_s = timeout_s
        self._client: Client | None = None

    def open(self) -> None:
        """Connect and log in."""
        self._wait(self._connect())

    def close(self) -> None:
        """End the session, or at least the connection."""
        client = self._client
        self._client = None
        if client:
            self._wait(self._disconnect(client))

    def read(self, request: ua.ReadParameters) -> list[ua.DataValue]:
        """Make one Read request."""
        assert self._client
        return list(self._request(self._client.uaclient.read(request)))

    def write(self, request: ua.WriteParameters) -> list[ua.StatusCode]:
        """Make one Write request."""
        assert self._client
        return list(self._request(self._client.uaclient.write(request)))

    def _request(self, request: Coroutine[Any, Any, _Answer]) -> _Answer:
        try:
            return self._wait(_within(self._timeout_s, request))
        except ua.UaStatusCodeError as error:
            status = ua.StatusCode(error.code).name
            if status == "BadTimeout":
                raise TimeoutError from error
            if status in _CLOSED:
                raise ConnectionError(status) from error
            raise refusal(f"the server refused a request: {status}", is_permanent=False) from error
        except TimeoutError:
            raise
        except (ua.UaError, OSError) as error:
            raise ConnectionError(str(error)) from error

    def _wait(self, work: Coroutine[Any, Any, _Answer]) -> _Answer:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _connect(self) -> None:
        timeout_s = max(self._timeout_s, _MIN_CONNECT_TIMEOUT_S)
        client = Client(str(self._address), timeout_s, watchdog_intervall=_KEEP_ALIVE_S)
        client.name = client.description = "hilrig"
        client.application_uri = self._credentials.application_uri if self._credentials else "urn:hilrig"
        client.session_timeout = _SESSION_TIMEOUT_MS
        try:
            endpoint = self._choose(await client.connect_and_get_server_endpoints())
        except ua.UaError as error:
            raise ConnectionError(f"it lists no OPC UA endpoints: {error}") from error
        if self._credentials:
            await self._secure(client, endpoint, self._credentials)
        if self._security.user and self._security.password:
            client.set_user(self._security.user)
            client.set_password(self._security.password.reveal())
        try:
            await client.connect()
        except Exception as error:  # A signature that does not verify comes as the cryptography library's own error.
            raise self._explained(error) from error
        self._client = client

    def _choose(self, endpoints: list[ua.EndpointDescription]) -> ua.EndpointDescription:
        security = self._security
        offers = {_offer(endpoint): endpoint for endpoint in endpoints}
        wanted = "none" if security.mode == "none" else f"{security.mode} with {security.policy}"
        if wanted not in offers:
            raise TargetError(
                f"{self._address} does not offer the security {wanted}. It offers: {', '.join(offers) or 'nothing'}. "
                "Set target.opcua.security and target.opcua.policy to one of these"
            )
        return offers[wanted]

    async def _secure(self, client: Client, endpoint: ua.EndpointDescription, credentials: Credentials) -> None:
        """The channel is opened with the trusted certificate, so only the owner of its key can answer."""
        trusted = credentials.trusts(endpoint.ServerCertificate)
        if trusted is None:
            raise TargetError(
                f"the certificate of {self._address} is not trusted: it is {describe(endpoint.ServerCertificate)}. "
                "If that is your server's, export it from there, and name the file in target.opcua.trusted"
            )
        await client.set_security(
            _POLICIES[self._security.policy],
            credentials.certificate,
            credentials.private_key,
            server_certificate=trusted,
            mode=MODES[self._security.mode],
        )

    def _explained(self, error: Exception) -> Exception:
        is_status = isinstance(error, ua.UaStatusCodeError)
        cause = ua.StatusCode(error.code).name if isinstance(error, ua.UaStatusCodeError) else str(error)
        cause = cause or "it gave no valid answer"
        advice = f". {_TRUST_ADVICE}" if self._credentials else ""
        if cause in _LOGIN_REFUSED:
            # Trying again could lock the account.
            who = "the user name or the password" if self._security.user else "a login with no user"
            return TargetError(
                f"{self._address} refused {who}: {cause}. Check target.opcua.user and target.opcua.password{advice}"
            )
        if is_status and cause not in _CLOSED:
            return TargetError(f"{self._address} refused the session: {cause}{advice}")
        return ConnectionError(f"{cause}{advice}")

    async def _disconnect(self, client: Client) -> None:
        with suppress(OSError, ua.UaError):
            await _within(self._timeout_s, client.disconnect())
        client.disconnect_socket()


def silence_library() -> None:
    """Keep asyncua's log out of the terminal. Each failure reaches the user as one message of the rig's."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)


def library_node_id(node_id: NodeId, namespace_index: int) -> ua.NodeId:
    """Return a node's id as asyncua has it."""
    identifier: Any = node_id.identifier
    return ua.NodeId(identifier, ua.Int16(namespace_index))


def refusal(message: str, *, is_permanent: bool) -> Refused:
    """Return the error for a request that the server declined."""
    error = Refused(message)
    error.is_permanent = is_permanent
    return error


async def _within(timeout_s: float, work: Coroutine[Any, Any, _Answer]) -> _Answer:
    async with asyncio.timeout(timeout_s):
        return await work


def _offer(endpoint: ua.EndpointDescription) -> str:
    mode = next((name for name, mode in MODES.items() if mode == endpoint.SecurityMode), "invalid")
    policy = (endpoint.SecurityPolicyUri or "").rpartition("#")[2].replace("_", "")
    return mode if mode == "none" else f"{mode} with {policy}"
