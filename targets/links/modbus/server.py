"""A pymodbus server on a thread of its own, whose four tables are kept by someone else."""

from __future__ import annotations

import asyncio
import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import SimData, SimDevice

from targets.errors import TargetError
from targets.links.modbus.codes import Function
from targets.links.modbus.registers import BIT_TABLES, Table, from_words, to_words
from targets.links.modbus.wire import SerialAddress, TcpAddress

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


@contextmanager
def serve(address: SerialAddress | TcpAddress, unit: int, tables: Tables) -> Iterator[str]:
    """Serve the tables, and yield the URL that the server listens on. Over TCP it answers to any unit id."""
    logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)
    datastore = _Datastore(tables, unit, answers_any_unit=isinstance(address, TcpAddress))
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        server, url = asyncio.run_coroutine_threadsafe(_start(address, datastore), loop).result(_START_STOP_TIMEOUT_S)
        try:
            yield url
        finally:
            asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(_START_STOP_TIMEOUT_S)
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


class _Datastore:
    """Passes each request from pymodbus on to the tables. The methods' names are pymodbus's.

    pymodbus's own datastore has a hook for this, but does not tell it how many coils a request reads.
    """

    def __init__(self, tables: Tables, unit: int, *, answers_any_unit: bool) -> None:
        self._tables = tables
        self._unit = unit
        self._answers_any_unit = answers_any_unit
        self._last_written: Sequence[int] = ()

    def device_ids(self) -> list[int]:
        return [self._unit]

    async def async_getValues(self, unit: int, function: int, address: int, count: int = 1) -> list[int] | ExcCodes:
        self._check_unit(unit)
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
        self._check_unit(unit)
        self._last_written = values
        accepted = self._tables.write(_TABLE_OF_FUNCTION[function], address, from_words(values))
        return None if accepted else ExcCodes.ILLEGAL_ADDRESS

    def _check_unit(self, unit: int) -> None:
        if unit != self._unit and not self._answers_any_unit:
            raise NoSuchIdException(f"unit {unit} is another device on the line")


async def _start(address: SerialAddress | TcpAddress, datastore: _Datastore) -> tuple[Any, str]:
    """Start listening, and return the server and its URL."""
    # A pymodbus server can be made only with a datastore of pymodbus's own, which is replaced below.
    placeholder = SimDevice(0, [SimData(0)])
    server: Any
    if isinstance(address, TcpAddress):
        server = ModbusTcpServer(placeholder, address=(address.host, address.port))
        url = f"tcp://{address.host}:{address.port}"
    else:
        server = ModbusSerialServer(
            placeholder,
            port=address.port,
            baudrate=address.baud,
            parity=address.parity,
            stopbits=address.stop_bits,
            ignore_missing_devices=True,
            broadcast_enable=True,
        )
        url = f"rtu:{address.port}"
    server.context = datastore
    try:
        await server.serve_forever(background=True)
    except Exception as error:  # pyserial lets termios.error through, which has no narrower base
        raise TargetError(f"cannot listen on {url}: it is in use, not there, or not permitted") from error
    if isinstance(address, TcpAddress):
        # For port 0 the system has chosen a free one.
        port = server.transport.sockets[0].getsockname()[1]
        url = f"tcp://{address.host}:{port}"
    return server, url
