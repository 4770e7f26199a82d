"""Named values in an OPC UA server."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial

from asyncua import ua

from targets.errors import NotFound, SetupError
from targets.links.event_loop import event_loop
from targets.links.number_types import NUMBER_TYPES
from targets.links.opcua.addresses import Node, parse_node_id, parse_url
from targets.links.opcua.connection import ServerConnection, library_node_id, refusal
from targets.links.session import Session
from targets.links.settings import LinkSettings

# The id of a built-in data type equals the number of its variant type.
_TYPE_NAMES = {
    ua.VariantType.Boolean: "bool",
    ua.VariantType.SByte: "int8",
    ua.VariantType.Byte: "uint8",
    ua.VariantType.Int16: "int16",
    ua.VariantType.UInt16: "uint16",
    ua.VariantType.Int32: "int32",
    ua.VariantType.UInt32: "uint32",
    ua.VariantType.Int64: "int64",
    ua.VariantType.UInt64: "uint64",
    ua.VariantType.Float: "float32",
    ua.VariantType.Double: "float64",
}
_TYPES_BY_ID = {ua.NodeId(ua.Int32(variant_type.value)): variant_type for variant_type in _TYPE_NAMES}

_ATTRIBUTES = (ua.AttributeIds.DataType, ua.AttributeIds.UserAccessLevel, ua.AttributeIds.Value)
_WRITE_ACCESS = 1 << ua.AccessLevel.CurrentWrite

# A node has one of these until it is first written. It then reads as NaN.
_NO_VALUE_YET = {"BadWaitingForInitialData", "UncertainInitialValue"}
_NOT_READABLE = {"BadNotReadable", "BadUserAccessDenied"}


@dataclass(frozen=True)
class _Variable:
    """A node, as the server describes it."""

    node: Node
    node_id: ua.NodeId
    variant_type: ua.VariantType
    type_name: str
    is_writable: bool

    def __str__(self) -> str:
        return f"{self.node.name} at {self.node.node}"


class OpcUaLink:
    """A `targets.device.FieldBus`. Using a value whose node does not suit raises `NotFound`."""

    def __init__(self, connection: ServerConnection, session: Session, nodes: Iterable[Node], timeout_s: float) -> None:
        self.counts = session.counts
        self.timeout_s = timeout_s
        self._connection = connection
        self._session = session
        self._nodes = {node.name: node for node in nodes}
        self._variables: dict[str, _Variable] = {}
        # Every tick asks for the same names, so each request is made up once.
        self._read_requests: dict[tuple[str, ...], ua.ReadParameters] = {}

    def resolution(self, name: str) -> float:
        """Return one count of a value, in the signal's unit. It is 0 for a floating-point value."""
        return 0.0 if NUMBER_TYPES[self.type_of(name)].is_float else abs(self._nodes[name].scale)

    def is_writable(self, name: str) -> bool:
        """Return whether the server lets this user write the node."""
        return self._variable(name).is_writable

    def can_tear(self, name: str) -> bool:
        """Return False: a value travels whole."""
        return False

    def type_of(self, name: str) -> str:
        """Return the name of the node's type."""
        return self._variable(name).type_name

    def requests_for(self, names: Sequence[str]) -> int:
        """Return 1: a request reads any nodes."""
        return 1

    def read(self, names: Sequence[str]) -> list[float]:
        """Return the values in the order of `names`. One whose quality is not good raises `Refused`."""
        if not names:
            return []
        names = tuple(names)
        variables = [self._variable(name) for name in names]
        if names not in self._read_requests:
            self._read_requests[names] = _read_request((one.node_id, ua.AttributeIds.Value) for one in variables)
        results = self._ask_to_read(self._read_requests[names])
        return [self._value(variable, result) for variable, result in zip(variables, results, strict=True)]

    def write(self, values: Mapping[str, float]) -> dict[str, float]:
        """Write the values, and return each as it was sent, after rounding and clamping."""
        if not values:
            return {}
        variables = [self._variable(name) for name in values]
        sent = {}
        request = ua.WriteParameters()
        for variable in variables:
            node = variable.node
            number_type = NUMBER_TYPES[variable.type_name]
            raw, is_clamped = number_type.fit(node.unscaled(values[node.name]))
            self.counts.clamped += is_clamped
            self.counts.bytes += number_type.layout.size
            sent[node.name] = node.scaled(raw)
            variant = ua.Variant(bool(raw) if variable.type_name == "bool" else raw, variable.variant_type)
            # Many servers refuse a write that carries a time or a status.
            value = ua.DataValue(variant, StatusCode=None)
            request.NodesToWrite.append(ua.WriteValue(variable.node_id, ua.AttributeIds.Value, Value=value))
        statuses = self._session.ask(partial(self._connection.write, request))
        if len(statuses) != len(variables):
            raise refusal(f"the server confirmed {len(statuses)} of {len(variables)} writes", is_permanent=False)
        for variable, status in zip(variables, statuses, strict=True):
            if not status.is_good():
                message = f"the server refused to write {sent[variable.node.name]:g} to {variable}: {status.name}"
                raise refusal(message, is_permanent=False)
        return sent

    def _value(self, variable: _Variable, result: ua.DataValue) -> float:
        status = result.StatusCode
        if status is not None and not status.is_good():
            if status.name in _NO_VALUE_YET:
                return math.nan
            message = f"the server has no good value for {variable}: {status.name}"
            raise refusal(message, is_permanent=status.name in _NOT_READABLE)
        raw = result.Value.Value if result.Value else None
        if raw is None:
            return math.nan
        if not isinstance(raw, int | float):
            raise NotFound(f"{variable} no longer holds one number")
        self.counts.bytes += NUMBER_TYPES[variable.type_name].layout.size
        return variable.node.scaled(raw)

    def _variable(self, name: str) -> _Variable:
        if name not in self._variables:
            self._variables[name] = self._look_up(self._nodes[name])
        return self._variables[name]

    def _look_up(self, node: Node) -> _Variable:
        place = f"{node.name} at {node.node}"
        parsed = parse_node_id(node.node)
        node_id = library_node_id(parsed, self._namespace_index(parsed.namespace, place))
        data_type, access, value = self._ask_to_read(_read_request((node_id, one) for one in _ATTRIBUTES))
        if data_type.StatusCode is not None and not data_type.StatusCode.is_good():
            advice = "Check its namespace and its name, in which case matters"
            raise NotFound(f"the server has no variable for {place}: {data_type.StatusCode.name}. {advice}")

        # A derived type, such as an enumeration, shows its built-in one in the value.
        held = value.Value or ua.Variant()
        variant_type = _TYPES_BY_ID.get((data_type.Value or ua.Variant()).Value, held.VariantType)
        if variant_type not in _TYPE_NAMES or isinstance(held.Value, list):
            what = f"an array of {variant_type.name}" if isinstance(held.Value, list) else variant_type.name
            raise NotFound(f"the type of {place} is {what}. The rig needs one number, or a Boolean")
        try:
            node.check_codes(_TYPE_NAMES[variant_type])
        except SetupError as error:
            raise NotFound(str(error)) from error
        # If the server does not say, a write will show it.
        level = access.Value.Value if access.Value else None
        is_writable = level is None or bool(level & _WRITE_ACCESS)
        return _Variable(node, node_id, variant_type, _TYPE_NAMES[variant_type], is_writable)

    def _namespace_index(self, namespace: int | str, place: str) -> int:
        if isinstance(namespace, int):
            return namespace
        listing = ua.NodeId(ua.Int32(ua.ObjectIds.Server_NamespaceArray))
        (result,) = self._ask_to_read(_read_request([(listing, ua.AttributeIds.Value)]))
        uris: list[str] = (result.Value or ua.Variant()).Value or []
        if namespace not in uris:
            raise NotFound(f"the server lacks the namespace of {place}. It has: {', '.join(uris)}")
        return uris.index(namespace)

    def _ask_to_read(self, request: ua.ReadParameters) -> list[ua.DataValue]:
        results = self._session.ask(partial(self._connection.read, request))
        if len(results) != len(request.NodesToRead):
            message = f"the server answered {len(results)} of {len(request.NodesToRead)} reads"
            raise refusal(message, is_permanent=False)
        return results


@contextmanager
def connect(url: str, nodes: Iterable[Node], settings: LinkSettings) -> Iterator[OpcUaLink]:
    """Open a session with the server at `opc.tcp://HOST:PORT`, and end it afterwards."""
    with event_loop() as loop:
        connection = ServerConnection(loop, parse_url(url), settings.security, settings.timeout_s)
        with closing(Session(connection, url, settings)) as session:
            yield OpcUaLink(connection, session, nodes, settings.total_timeout_s)


def _read_request(attributes: Iterable[tuple[ua.NodeId, ua.AttributeIds]]) -> ua.ReadParameters:
    """A `MaxAge` of 0 asks for the device's value, not a cached one."""
    items = [ua.ReadValueId(node_id, attribute) for node_id, attribute in attributes]
    return ua.ReadParameters(MaxAge=0, TimestampsToReturn=ua.TimestampsToReturn.Neither, NodesToRead=items)
