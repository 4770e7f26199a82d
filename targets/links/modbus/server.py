"""A pymodbus server on a thread of its own, whose registers are kept by someone else."""

from __future__ import annotations

import asyncio
import logging
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from targets.errors import TargetError
from targets.links.modbus.registers import Table
from targets.links.modbus.wire import SerialAddress, TcpAddress

_REGISTER_FUNCTIONS = (3, 4, 6, 16, 23)
_START_S = 10.0


class Bank(Protocol):
    """Each call is one whole request. None, or False, refuses it as an illegal address."""

    @property
    def size(self) -> int: ...

    def read(self, table: Table, address: int, count: int) -> bytes | None: ...

    def write(self, address: int, data: bytes) -> bool: ...


@contextmanager
def serve(address: SerialAddress | TcpAddress, unit: int, bank: Bank) -> Iterator[str]:
    """Gives the URL that it listens on. Over TCP it answers to any unit id."""

    async def act(function: int, start: int, at: int, count: int, words: list[int], new: Any) -> ExcCodes | None:
        if function not in _REGISTER_FUNCTIONS:
            return ExcCodes.ILLEGAL_FUNCTION
        if new:
            return None if bank.write(at, struct.pack(f">{count}H", *new)) else ExcCodes.ILLEGAL_ADDRESS
        if (data := bank.read("input" if function == 4 else "holding", at, count)) is None:
            return ExcCodes.ILLEGAL_ADDRESS
        words[at - start : at - start + count] = struct.unpack(f">{count}H", data)
        return None

    logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)
    memory = SimData(0, count=bank.size, datatype=DataType.REGISTERS)
    device = SimDevice(unit if isinstance(address, SerialAddress) else 0, [memory], action=act)
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        server, url = asyncio.run_coroutine_threadsafe(_start(address, device), loop).result(_START_S)
        try:
            yield url
        finally:
            asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(_START_S)
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


async def _start(address: SerialAddress | TcpAddress, device: SimDevice) -> tuple[Any, str]:
    server: Any
    if isinstance(address, TcpAddress):
        server, url = ModbusTcpServer(device, address=(address.host, address.port)), f"tcp://{address.host}"
    else:
        server = ModbusSerialServer(
            device,
            port=address.port,
            baudrate=address.baud,
            parity=address.parity,
            stopbits=address.stop_bits,
            ignore_missing_devices=True,
            broadcast_enable=True,
        )
        url = f"rtu:{address.port}"
    try:
        await server.serve_forever(background=True)
    except Exception as error:  # pyserial lets termios.error through, which has no narrower base
        where = f"{url}:{address.port}" if isinstance(address, TcpAddress) else url
        raise TargetError(f"cannot listen on {where}: it is in use, not there, or not permitted") from error
    if isinstance(address, TcpAddress):
        url += f":{server.transport.sockets[0].getsockname()[1]}"
    return server, url
