"""OPC UA and S7 beside their libraries' bare calls, on servers in another process."""

from __future__ import annotations

import asyncio
import itertools
import multiprocessing
import socket
import statistics
import struct
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import snap7
from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.sync import Client

from benchmarks import Row
from targets.devices.third_party import DeviceMap, ThirdPartyDevice
from targets.links.buses import open_bus
from targets.links.opcua.addresses import Node
from targets.links.s7.addresses import Variable
from targets.links.settings import LinkSettings

_ROUNDS = 1500
_GOAL = 1.3

_INPUTS = [f"in{n}" for n in range(4)]
_OUTPUTS = [f"out{n}" for n in range(4)]
_VALUES = [1.5, 2.5, 3.5, 4.5]

# The byte addresses in DB1.
_OUTPUTS_AT = 16
_REQUEST_AT = 32
_DONE_AT = 34

_SETTINGS = LinkSettings(timeout_s=10, boot_s=60)


def rows() -> Iterator[Row]:
    """Measure each figure."""
    yield from _opcua()
    yield from _s7()


def _opcua() -> Iterator[Row]:
    nodes = {name: Node(name, f"ns=1;s={name}") for name in (*_INPUTS, *_OUTPUTS, "request", "done")}
    with (
        _server(_serve_opcua) as port,
        _ours(f"opc.tcp://127.0.0.1:{port}", nodes) as ours,
        Client(f"opc.tcp://127.0.0.1:{port}") as client,
    ):
        handles = {name: client.get_node(node.node) for name, node in nodes.items()}
        inputs = [handles[name] for name in _INPUTS]
        outputs = [handles[name] for name in _OUTPUTS]

        def write_and_read() -> None:
            client.write_values(inputs, _VALUES)
            client.read_values(outputs)

        def handshake() -> None:
            client.write_values(inputs, _VALUES)
            # The count that stands is written again, so that the rig's own device sees no restart.
            client.write_values([handles["request"]], [ours.count])
            client.read_values([handles["done"]])
            client.read_values(outputs)

        yield from _compare("OPC UA", ours, write_and_read, handshake)


def _s7() -> Iterator[Row]:
    variables = {name: Variable(name, f"DB1.DBD{4 * n}", "float32") for n, name in enumerate([*_INPUTS, *_OUTPUTS])}
    variables["request"] = Variable("request", f"DB1.DBW{_REQUEST_AT}", "int16")
    variables["done"] = Variable("done", f"DB1.DBW{_DONE_AT}", "int16")
    with _server(_serve_s7) as port, _ours(f"s7://127.0.0.1:{port}", variables) as ours:
        client = snap7.Client().connect("127.0.0.1", 0, 1, port)

        def write_and_read() -> None:
            client.db_write(1, 0, bytearray(struct.pack(">4f", *_VALUES)))
            struct.unpack(">4f", client.db_read(1, _OUTPUTS_AT, 16))

        def handshake() -> None:
            client.db_write(1, 0, bytearray(struct.pack(">4f", *_VALUES)))
            client.db_write(1, _REQUEST_AT, bytearray(ours.count.to_bytes(2)))
            client.db_read(1, _DONE_AT, 2)
            struct.unpack(">4f", client.db_read(1, _OUTPUTS_AT, 16))

        yield from _compare("S7", ours, write_and_read, handshake)
        client.disconnect()


class _Ours:
    """The rig's link alone, and its ticks with and without a handshake."""

    def __init__(self, link, device_map: DeviceMap) -> None:
        self.count = 0
        self._link = link
        roles = device_map.roles
        self._lockstep = ThirdPartyDevice(link, roles, link.requests_for)
        self._free = ThirdPartyDevice(link, DeviceMap(device_map.inputs, device_map.outputs).roles, link.requests_for)

    def write_and_read(self) -> None:
        self._link.write(dict(zip(_INPUTS, _VALUES, strict=True)))
        self._link.read(_OUTPUTS)

    def free_tick(self) -> None:
        self._free.exchange(0.0, _VALUES)

    def lockstep_tick(self) -> None:
        assert not self._lockstep.exchange(0.0, _VALUES).restarted
        self.count += 1


@contextmanager
def _ours(url: str, points: Mapping[str, Node | Variable]) -> Iterator[_Ours]:
    inputs = tuple(points[name] for name in _INPUTS)
    outputs = tuple(points[name] for name in _OUTPUTS)
    device_map = DeviceMap(inputs, outputs, (points["request"], points["done"]))
    with open_bus(url, device_map.registers, _SETTINGS) as link:
        yield _Ours(link, device_map)


def _compare(bus: str, ours: _Ours, write_and_read: Callable[[], None], handshake: Callable[[], None]) -> Iterator[Row]:
    """Take turns, so that a change in the computer's load meets all alike."""
    times: dict[Callable[[], None], list[float]] = {
        work: [] for work in (ours.write_and_read, write_and_read, ours.free_tick, ours.lockstep_tick, handshake)
    }
    for _, work in itertools.product(range(_ROUNDS), times):
        started = time.perf_counter()
        work()
        times[work].append(time.perf_counter() - started)
    for what, our_work, bare_work in (
        ("a write and a read of four values, against the library's", ours.write_and_read, write_and_read),
        ("a tick with no handshake, against the library's write and read", ours.free_tick, write_and_read),
        ("a tick with a handshake, against the library's write and read", ours.lockstep_tick, write_and_read),
        ("a tick with a handshake, against the library's bare handshake", ours.lockstep_tick, handshake),
    ):
        our_s = statistics.median(times[our_work])
        bare_s = statistics.median(times[bare_work])
        measured = f"{our_s / bare_s:.2f}× ({1e3 * our_s:.2f} ms against {1e3 * bare_s:.2f} ms)"
        yield Row(f"{bus}: {what}", measured, f"{_GOAL}× or less", our_s <= _GOAL * bare_s)


@contextmanager
def _server(serve: Callable[[int], None]) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    process = multiprocessing.get_context("spawn").Process(target=serve, args=[port], daemon=True)
    process.start()
    try:
        yield port
    finally:
        process.kill()
        process.join()


def _serve_opcua(port: int) -> None:
    async def serve() -> None:
        server = Server()
        await server.init()
        server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        for name, value in {**dict.fromkeys([*_INPUTS, *_OUTPUTS], 0.0), "request": 0, "done": 0}.items():
            await (await server.nodes.objects.add_variable(ua.NodeId(name, 1), name, value)).set_writable()

        async def acknowledge(event, _) -> None:
            (first, *_) = event.request_params.NodesToWrite
            if first.NodeId.Identifier == "request":
                await server.write_attribute_value(ua.NodeId("done", 1), first.Value)

        server.subscribe_server_callback(CallbackType.PostWrite, acknowledge)
        async with server:
            await asyncio.Event().wait()

    asyncio.run(serve())


def _serve_s7(port: int) -> None:
    class Acknowledging(snap7.Server):
        def _write_to_memory_area(self, *arguments):
            is_written = super()._write_to_memory_area(*arguments)
            block[_DONE_AT:] = block[_REQUEST_AT:_DONE_AT]
            return is_written

    block = bytearray(_DONE_AT + 2)
    server = Acknowledging(log=False)
    server.register_area(snap7.SrvArea.DB, 1, block)
    server.start_to("127.0.0.1", port)
    while True:
        time.sleep(1)
