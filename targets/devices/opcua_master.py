"""A controller that is an OPC UA client, and uses the plant as its server."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from targets.devices.master import Master, Serving
from targets.devices.third_party import DeviceMap
from targets.links.number_types import NUMBER_TYPES
from targets.links.opcua.addresses import Node, ServerAddress
from targets.links.opcua.security import Security
from targets.links.opcua.server import PlantServer, ServedNode, serve
from targets.links.point import of_kind

# The link's traffic is counted as this much for each value.
_VALUE_BYTES = 8


class OpcUaMaster(Master):
    """A `targets.device.Device` to the tick loop, and the `Values` of the OPC UA server on the server's thread."""

    def __init__(self, device_map: DeviceMap, serving: Serving, timeout_s: float) -> None:
        self._nodes = {node.name: node for node in of_kind(Node, device_map.registers)}
        signals = [point.name for point in (*device_map.inputs, *device_map.outputs)]
        self._types = dict.fromkeys(self._nodes, "int32")
        self._types |= {name: "bool" if name in serving.flags else "float64" for name in signals}
        self._raw_values = dict.fromkeys(self._nodes, 0.0)
        self._server: PlantServer | None = None
        super().__init__(device_map.roles_for(self._types.__getitem__), serving, timeout_s)

    @contextmanager
    def served(self, address: ServerAddress, security: Security) -> Iterator[str]:
        """Run the server, and yield the URL that it listens on."""
        nodes = [
            ServedNode(node, self._types[name], self._raw_values[name], is_writable=name in self._master_writes)
            for name, node in self._nodes.items()
        ]
        with serve(address, nodes, self, security) as self._server:
            yield self._server.url

    def resolution(self, name: str) -> float:
        """Return one count of an input or output, in the signal's unit."""
        return 0.0 if self._types[name] == "float64" else abs(self._nodes[name].scale)

    def snapshot(self) -> tuple[float | None, Mapping[str, float]]:
        """Return the time of the newest sample, None before the first, and the raw values."""
        with self._changed:
            return self._newest_sample if self._has_first_sample.is_set() else None, dict(self._raw_values)

    def on_request(self) -> None:
        """Note that the client is there."""
        with self._changed:
            self._note_request(0)

    def on_read(self, names: Sequence[str], sample: float, *, by_subscription: bool) -> None:
        """Note a read. A subscriber gets a sample at a time unknown to the rig, so its next write may not answer it."""
        with self._changed:
            self.observes_steps &= not by_subscription
            self.counts.bytes += _VALUE_BYTES * len(names)
            self._note_read(names, sample)

    def on_write(self, accepted: Mapping[str, float], refused: Mapping[str, str]) -> None:
        """Take the client's outputs."""
        with self._changed:
            self._note_request(_VALUE_BYTES * len(accepted))
            for name, status in refused.items():
                node_id = self._nodes[name].node
                if name in self._master_writes:
                    self._note_refusal(f"write of {node_id}, whose type is {self._types[name]}", status)
                else:
                    self._note_overwrite(name, node_id)
            if accepted:
                self._raw_values |= accepted
                self._note_write(accepted)

    def on_unknown(self, action: str, node_id: str) -> None:
        """Remember a request for a node that is not in the map."""
        with self._changed:
            self._note_request(0)
            self._note_refusal(f"{action} of {node_id}", "the map has no such node")

    def _store(self, name: str, value: float) -> bool:
        self._raw_values[name], is_clamped = NUMBER_TYPES[self._types[name]].fit(self._nodes[name].unscaled(value))
        return is_clamped

    def _fetch(self, name: str) -> float:
        return self._nodes[name].scaled(self._raw_values[name])

    def _publish(self, values: Mapping[str, float]) -> None:
        super()._publish(values)
        if self._server:
            self._server.announce()
