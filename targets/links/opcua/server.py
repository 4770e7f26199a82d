"""An OPC UA server on a thread of its own, whose values are kept by someone else."""

from __future__ import annotations

import asyncio
import hmac
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Protocol

from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.permission_rules import User, UserRole

from targets.errors import TargetError
from targets.links.event_loop import event_loop
from targets.links.opcua.addresses import Node, ServerAddress, parse_node_id
from targets.links.opcua.certificates import Credentials, load_credentials
from targets.links.opcua.connection import library_node_id, silence_library
from targets.links.opcua.security import Security

# The longest wait for the server to start or to stop. Loading the standard's nodes takes seconds.
_START_STOP_TIMEOUT_S = 60.0

# Between samples, the server looks this often for subscribers and for a new heartbeat.
_IDLE_S = 0.05

# A client's first read waits for the first sample, but no longer than this.
_FIRST_SAMPLE_S = 5.0

# The namespaces that the map names by index alone get URIs that start with this.
_URI = "urn:hilrig"

_VARIANT_TYPES = {"bool": ua.VariantType.Boolean, "int32": ua.VariantType.Int32, "float64": ua.VariantType.Double}


class ServedNode(NamedTuple):
    """A variable of the server's."""

    node: Node
    type_name: str
    """`bool`, `int32` or `float64`."""
    initial: float
    is_writable: bool


class Values(Protocol):
    """What the server serves, by name. Numbers are raw."""

    def snapshot(self) -> tuple[float | None, Mapping[str, float]]:
        """Return what marks the newest sample, None before the first, and the values that a client reads."""

    def on_request(self) -> None:
        """A client is asking for the plant's values, or is subscribed to them."""

    def on_read(self, names: Sequence[str], sample: float, *, by_subscription: bool) -> None:
        """A client has been given these values of this sample."""

    def on_write(self, accepted: Mapping[str, float], refused: Mapping[str, str]) -> None:
        """A client has written. `refused` gives the status of each write that failed."""

    def on_unknown(self, action: str, node_id: str) -> None:
        """A client has tried to read or write a node that the server lacks."""


class PlantServer:
    """Copies each sample into asyncua's nodes, and reports what clients do with them."""

    def __init__(self, loop: asyncio.AbstractEventLoop, values: Values) -> None:
        self.url = ""
        self._loop = loop
        self._values = values
        self._has_news = asyncio.Event()
        self._has_sample = asyncio.Event()
        self._sample = 0.0
        self._nodes: dict[ua.NodeId, ServedNode] = {}
        self._shown: dict[str, float] = {}

    def announce(self) -> None:
        """Tell the server, from any thread, that there is a new sample."""
        self._loop.call_soon_threadsafe(self._has_news.set)

    async def start(self, address: ServerAddress, nodes: Sequence[ServedNode], security: Security) -> None:
        """Make the nodes, and listen."""
        credentials = load_credentials(security)
        self._server = server = Server(user_manager=_Users(security, credentials))
        await server.init()
        server.set_server_name("hilrig")
        server.set_endpoint(str(address))
        await _secure(server, security, credentials)
        await self._add_nodes(nodes)
        server.subscribe_server_callback(CallbackType.PreRead, self._before_read)
        server.subscribe_server_callback(CallbackType.PostRead, self._after_read)
        server.subscribe_server_callback(CallbackType.PostWrite, self._after_write)
        try:
            await server.start()
        except (OSError, UnicodeError) as error:
            raise TargetError(f"cannot listen on {address}: it is in use, not there, or not permitted") from error
        assert server.bserver
        # For port 0 the system has chosen a free one.
        self.url = str(address._replace(port=server.bserver.port))
        self._showing = asyncio.create_task(self._keep_showing())

    async def stop(self) -> None:
        """Close every connection."""
        self._showing.cancel()
        await self._server.stop()

    async def _add_nodes(self, nodes: Sequence[ServedNode]) -> None:
        server = self._server
        node_ids = [parse_node_id(served.node.node) for served in nodes]
        last_index = max((one.namespace for one in node_ids if isinstance(one.namespace, int)), default=0)
        for index in range(len(await server.get_namespace_array()), last_index + 1):
            await server.register_namespace(f"{_URI}:{index}")
        for served, parsed in zip(nodes, node_ids, strict=True):
            namespace = parsed.namespace
            index = namespace if isinstance(namespace, int) else await server.register_namespace(namespace)
            node_id = library_node_id(parsed, index)
            name = ua.QualifiedName(served.node.name, index)
            try:
                variable = await server.nodes.objects.add_variable(node_id, name, _variant(served, served.initial))
            except ua.UaError as error:
                raise TargetError(f"cannot serve {served.node.name} at {served.node.node}: {error}") from error
            await variable.set_writable(served.is_writable)
            self._nodes[node_id] = served

    async def _keep_showing(self) -> None:
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_news.wait(), _IDLE_S)
            self._has_news.clear()
            subscribed = [served.node.name for node_id, served in self._nodes.items() if self._is_subscribed(node_id)]
            if subscribed:
                self._values.on_request()
            await self._show_newest()
            if subscribed and self._has_sample.is_set():
                self._values.on_read(subscribed, self._sample, by_subscription=True)

    async def _show_newest(self) -> None:
        """The handshake's count comes last in the map, so a subscriber hears of it after the values."""
        sample, raw_values = self._values.snapshot()
        if sample is None:
            return
        for node_id, served in self._nodes.items():
            name = served.node.name
            if not served.is_writable and self._shown.get(name) != raw_values[name]:
                self._shown[name] = raw_values[name]
                await self._server.write_attribute_value(node_id, ua.DataValue(_variant(served, raw_values[name])))
        self._sample = sample
        self._has_sample.set()

    def _is_subscribed(self, node_id: ua.NodeId) -> bool:
        return bool(self._server.iserver.aspace[node_id].attributes[ua.AttributeIds.Value].datachange_callbacks)

    def _names(self, items: Sequence[Any]) -> list[str]:
        values = [item.NodeId for item in items if item.AttributeId == ua.AttributeIds.Value]
        return [self._nodes[node_id].node.name for node_id in values if node_id in self._nodes]

    async def _before_read(self, event: Any, _: object) -> None:
        if event.is_external and self._names(event.request_params.NodesToRead):
            self._values.on_request()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_sample.wait(), _FIRST_SAMPLE_S)

    async def _after_read(self, event: Any, _: object) -> None:
        if not event.is_external:
            return
        items = event.request_params.NodesToRead
        self._report_unknown("read", items, [result.StatusCode for result in event.response_params])
        if self._has_sample.is_set() and (names := self._names(items)):
            self._values.on_read(names, self._sample, by_subscription=False)

    async def _after_write(self, event: Any, _: object) -> None:
        if not event.is_external:
            return
        items = event.request_params.NodesToWrite
        self._report_unknown("write", items, event.response_params)
        accepted = {}
        refused = {}
        for item, status in zip(items, event.response_params, strict=True):
            for name in self._names([item]):
                raw = item.Value.Value.Value if item.Value.Value else None
                has_good_quality = item.Value.StatusCode is None or item.Value.StatusCode.is_good()
                if not status.is_good():
                    refused[name] = status.name
                elif has_good_quality and isinstance(raw, int | float):
                    accepted[name] = float(raw)
                else:
                    refused[name] = "it is not one number of good quality"
        if accepted or refused:
            self._values.on_write(accepted, refused)

    def _report_unknown(self, action: str, items: Sequence[Any], statuses: Sequence[ua.StatusCode | None]) -> None:
        """Clients try optional nodes of the standard's namespace as a matter of course."""
        for item, status in zip(items, statuses, strict=True):
            is_unknown = status is not None and status.value == ua.StatusCodes.BadNodeIdUnknown
            if item.NodeId.NamespaceIndex and (is_unknown or item.NodeId not in self._server.iserver.aspace):
                self._values.on_unknown(action, item.NodeId.to_string())


class _Users:
    """Admits a client only with a trusted certificate and the password, where the rig file names them."""

    def __init__(self, security: Security, credentials: Credentials | None) -> None:
        self._credentials = credentials
        self._user = security.user
        self._password = security.password.reveal() if security.password else ""

    def get_user(
        self, _: object, username: str | None = None, password: str | None = None, certificate: bytes | None = None
    ) -> User | None:
        if self._credentials and not self._credentials.trusts(certificate):
            return None
        has_password = hmac.compare_digest((password or "").encode(), self._password.encode())
        if self._user and not (username == self._user and has_password):
            return None
        return User(role=UserRole.User)


@contextmanager
def serve(
    address: ServerAddress, nodes: Sequence[ServedNode], values: Values, security: Security
) -> Iterator[PlantServer]:
    """Serve the nodes until the context is left."""
    silence_library()
    with event_loop() as loop:
        server = PlantServer(loop, values)
        asyncio.run_coroutine_threadsafe(server.start(address, nodes, security), loop).result(_START_STOP_TIMEOUT_S)
        try:
            yield server
        finally:
            asyncio.run_coroutine_threadsafe(server.stop(), loop).result(_START_STOP_TIMEOUT_S)


async def _secure(server: Server, security: Security, credentials: Credentials | None) -> None:
    server.set_identity_tokens([ua.UserNameIdentityToken if security.user else ua.AnonymousIdentityToken])
    await server.set_application_uri(credentials.application_uri if credentials else _URI)
    if credentials is None:
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        return
    mode = "Sign" if security.mode == "sign" else "SignAndEncrypt"
    server.set_security_policy([ua.SecurityPolicyType[f"{security.policy}_{mode}"]])
    await server.load_certificate(credentials.certificate)
    await server.load_private_key(credentials.private_key)


def _variant(served: ServedNode, raw: float) -> ua.Variant:
    value = {"bool": bool, "int32": int, "float64": float}[served.type_name](raw)
    return ua.Variant(value, _VARIANT_TYPES[served.type_name])
