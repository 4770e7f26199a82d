"""A Modbus server on a thread of its own, whose four tables are kept by someone else."""

from __future__ import annotations

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from typing import Any, Protocol

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import SimData, SimDevice

from targets.device import Wire
from targets.errors import TargetError
from targets.links.event_loop import event_loop
from targets.links.modbus.codes import EXCEPTION_FLAG, ExceptionCode, Function
from targets.links.modbus.registers import BIT_TABLES, Table, from_words, to_words
from targets.links.modbus.shared_line import SharedLine
from targets.links.modbus.wire import SerialAddress, SocketWire, TcpAddress, frame_gap_s, open_wire

# A server that waits for a connection looks this often whether it should stop.
_ACCEPT_S = 0.05

# The longest wait for the server to start or to stop. Either takes milliseconds on an idle computer.
_START_STOP_TIMEOUT_S = 10.0

_TABLE_OF_FUNCTION: dict[int, Table] = {
    Function.READ_COILS: "coil",
    Function.READ_DISCRETE_INPUTS: "discrete",
    Function.READ_HOLDING_REGISTERS: "holding",
    Function.READ_INPUT_REGISTERS: "input",
    Function.WRITE_COIL: "coil",
    Function.WRITE_REGISTER: "holding",
    Function.WRITE_COILS: "coil",
    Function.WRITE_REGISTERS: "holding",
    Function.MASK_WRITE_REGISTER: "holding",
    Function.WRITE_AND_READ_REGISTERS: "holding",
}


class Tables(Protocol):
    """What the server serves. Data has two bytes for each address: a coil or discrete input is a word of 0 or 1."""

    def read(self, table: Table, address: int, count: int) -> bytes | None:
        """Answer one whole read request. None refuses it as an illegal address."""

    def write(self, table: Table, address: int, data: bytes) -> bool:
        """Carry out one whole write request. False refuses it as an illegal address."""


def serve(address: SerialAddress | TcpAddress, unit: int, tables: Tables) -> AbstractContextManager[str]:
    """Serve the tables, and yield the URL that the server listens on. Modbus TCP answers to any unit id."""
    logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)
    datastore = _Datastore(tables, unit)
    if isinstance(address, SerialAddress):
        return _serve_serial(address, datastore)
    return _serve_rtu_over_tcp(address, datastore) if address.carries_rtu else _serve_tcp(address, datastore)


@contextmanager
def _serve_tcp(address: TcpAddress, datastore: _Datastore) -> Iterator[str]:
    with event_loop() as loop:
        server = asyncio.run_coroutine_threadsafe(_start(address, datastore), loop).result(_START_STOP_TIMEOUT_S)
        try:
            # For port 0 the system has chosen a free one.
            yield f"tcp://{address.host}:{server.transport.sockets[0].getsockname()[1]}"
        finally:
            asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(_START_STOP_TIMEOUT_S)


@contextmanager
def _serve_serial(address: SerialAddress, datastore: _Datastore) -> Iterator[str]:
    with (
        closing(open_wire(address, _START_STOP_TIMEOUT_S)) as wire,
        _thread(lambda stop: _attend(wire, datastore, frame_gap_s(address), stop)),
    ):
        yield f"rtu:{address.port}"


@contextmanager
def _serve_rtu_over_tcp(address: TcpAddress, datastore: _Datastore) -> Iterator[str]:
    """Like a serial line, it has one master at a time."""

    def accept(stop: threading.Event) -> None:
        while not stop.is_set():
            with suppress(OSError), listener.accept()[0] as connection:
                _attend(SocketWire(connection, _START_STOP_TIMEOUT_S), datastore, 0.0, stop)

    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        listener = socket.create_server((address.host, address.port), family=family)
    except OSError as error:
        raise _cannot_listen(address) from error
    listener.settimeout(_ACCEPT_S)
    with listener, _thread(accept):
        yield f"rtu+tcp://{address.host}:{listener.getsockname()[1]}"


@contextmanager
def _thread(work: Callable[[threading.Event], None]) -> Iterator[None]:
    """Run work that ends when its event is set."""
    stop = threading.Event()
    thread = threading.Thread(target=work, args=[stop], daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(_START_STOP_TIMEOUT_S)


def _attend(wire: Wire, datastore: _Datastore, gap_s: float, stop: threading.Event) -> None:
    """Answer RTU requests. If the wire is lost, the rig sees a master that has stopped polling."""
    with asyncio.Runner() as runner, suppress(TargetError):
        line = SharedLine(wire, datastore.unit, lambda request: runner.run(_answer(request, datastore)), gap_s)
        while not stop.is_set():
            line.attend()


async def _answer(request: bytes, datastore: Any) -> bytes:
    function = request[0]
    coder = DecodePDU(is_server=True)
    try:
        reply = await coder.decode(request).datastore_update(datastore, datastore.unit)
    except (ModbusException, KeyError, ValueError):
        code = ExceptionCode.ILLEGAL_VALUE if function in _TABLE_OF_FUNCTION else ExceptionCode.ILLEGAL_FUNCTION
        return bytes([function | EXCEPTION_FLAG, code])
    return bytes([reply.function_code]) + coder.encode(reply)


class _Datastore:
    """Passes each request from pymodbus on to the tables. The methods' names are pymodbus's.

    pymodbus's own datastore has a hook for this, but does not tell it how many coils a request reads.
    """

    def __init__(self, tables: Tables, unit: int) -> None:
        self._tables = tables
        self.unit = unit
        self._last_written: Sequence[int] = ()

    def device_ids(self) -> list[int]:
        return [self.unit]

    async def async_getValues(self, unit: int, function: int, address: int, count: int = 1) -> list[int] | ExcCodes:
        if function in (Function.WRITE_COIL, Function.WRITE_REGISTER):
            # pymodbus reads back a single write to make its reply, which must be a copy of the request.
            return list(self._last_written)
        table = _TABLE_OF_FUNCTION[function]
        data = self._tables.read(table, address, count)
        if data is None:
            return ExcCodes.ILLEGAL_ADDRESS
        words = to_words(data)
        return [word != 0 for word in words] if table in BIT_TABLES else list(words)

    async def async_setValues(self, unit: int, function: int, address: int, values: Sequence[int]) -> ExcCodes | None:
        self._last_written = values
        accepted = self._tables.write(_TABLE_OF_FUNCTION[function], address, from_words(values))
        return None if accepted else ExcCodes.ILLEGAL_ADDRESS


async def _start(address: TcpAddress, datastore: _Datastore) -> Any:
    # A pymodbus server can be made only with a datastore of pymodbus's own, which is replaced below.
    server: Any = ModbusTcpServer(SimDevice(0, [SimData(0)]), address=(address.host, address.port))
    server.context = datastore
    try:
        await server.serve_forever(background=True)
    except (OSError, RuntimeError, UnicodeError) as error:
        raise _cannot_listen(address) from error
    return server


def _cannot_listen(address: TcpAddress) -> TargetError:
    return TargetError(
        f"cannot listen on {address.host} port {address.port}: it is in use, not there, or not permitted"
    )
