"""The address of an OPC UA server, and the id of a node."""

from __future__ import annotations

import base64
import re
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import urlsplit

from targets.errors import SetupError
from targets.links.point import Point

# The port that is registered for OPC UA.
_DEFAULT_PORT = 4840

# The text form of OPC 10000-6. A namespace's index has 16 bits, and a numeric identifier 32.
_NODE_ID = re.compile(r"(?:ns=(?P<index>[0-9]{1,5});|nsu=(?P<uri>[^;]+);)?(?P<kind>[isgb])=(?P<identifier>.+)")
_NAMESPACES = range(2**16)
_NUMBERS = range(2**32)

PASSWORD_IN_URL = (
    "the address must not hold a user or a password, since it goes into reports. Give them under [target.opcua]"
)


class ServerAddress(NamedTuple):
    """Where a server is."""

    host: str
    port: int
    path: str

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"opc.tcp://{host}:{self.port}{self.path}"


class NodeId(NamedTuple):
    """What names a node in a server."""

    namespace: int | str
    """An index, or the URI that the server gives an index to."""
    identifier: int | str | bytes | uuid.UUID


@dataclass(frozen=True)
class Node(Point):
    """One named value in an OPC UA server, which knows its type."""

    node: str


def parse_url(url: str) -> ServerAddress:
    """Parse `opc.tcp://HOST:PORT/PATH`, or raise `SetupError`. With no host, the address is loopback."""
    if "@" in url:
        raise SetupError(PASSWORD_IN_URL)
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.netloc and not parts.query:
            port = _DEFAULT_PORT if parts.port is None else parts.port
            return ServerAddress(parts.hostname or "127.0.0.1", port, parts.path)
    raise SetupError(f"{url.partition('?')[0]!r}: write opc.tcp://HOST:PORT, with a port up to 65535 and no options")


def parse_node_id(text: str) -> NodeId:
    """Parse a node's id, or raise `SetupError`."""
    found = _NODE_ID.fullmatch(text)
    if found and int(found["index"] or 0) in _NAMESPACES:
        with suppress(ValueError):
            return NodeId(found["uri"] or int(found["index"] or 0), _identifier(found["kind"], found["identifier"]))
    raise SetupError(f"{text!r} is no node id. Write one such as ns=2;s=Valve, ns=4;i=12 or nsu=urn:plc;s=Valve")


def check_layout(nodes: Iterable[Node]) -> None:
    """Raise `SetupError` if two values have one node. The message starts with a value's name and a colon."""
    owners: dict[NodeId, str] = {}
    for node in nodes:
        owner = owners.setdefault(parse_node_id(node.node), node.name)
        if owner != node.name:
            raise SetupError(f"{node.name}: {node.node} is also the node of {owner}")


def _identifier(kind: str, text: str) -> int | str | bytes | uuid.UUID:
    if kind == "g":
        return uuid.UUID(text)
    if kind == "b":
        return base64.b64decode(text, validate=True)
    if kind == "s":
        return text
    return _NUMBERS.index(int(text))
