"""Opening the rig's side of a Modbus link, and pymodbus as the other side."""

import asyncio
import queue
import threading
from contextlib import contextmanager

from pymodbus.client import ModbusTcpClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from targets.devices.polling_master import PollingMaster, Serving
from targets.devices.third_party import ThirdPartyDevice
from targets.links.modbus.link import ModbusLink
from targets.links.modbus.server import serve
from targets.links.modbus.wire import parse_url

# Long enough that a busy computer never causes a retry.
LONG_TIMEOUT_S = 10


def open_device(client, device_map):
    """Open a third-party device on a client that the test keeps."""
    link = ModbusLink(client, device_map.registers)
    link.wait_for_boot()
    return ThirdPartyDevice(link, device_map.roles)


def pymodbus_master(url):
    """Return pymodbus's own client for a loopback URL."""
    return ModbusTcpClient("127.0.0.1", port=parse_url(url).port, retries=0, timeout=LONG_TIMEOUT_S)


@contextmanager
def pymodbus_device(discrete_inputs=(False,), input_registers=(0,)):
    """Run pymodbus's own server, with 64 coils and 64 holding registers at zero, and yield its URL."""
    tables = (
        [SimData(0, values=[False] * 64, datatype=DataType.BITS)],
        [SimData(0, values=list(discrete_inputs), datatype=DataType.BITS)],
        [SimData(0, count=64, datatype=DataType.REGISTERS)],
        [SimData(0, values=list(input_registers), datatype=DataType.REGISTERS)],
    )
    started = queue.Queue()

    async def run():
        server = ModbusTcpServer(SimDevice(1, tables), address=("127.0.0.1", 0))
        await server.serve_forever(background=True)
        started.put(server)
        await server.serving

    thread = threading.Thread(target=asyncio.run, args=[run()], daemon=True)
    thread.start()
    server = started.get(timeout=LONG_TIMEOUT_S)
    try:
        yield f"tcp://127.0.0.1:{server.transport.sockets[0].getsockname()[1]}"
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), server.loop)
        thread.join()


@contextmanager
def served(device_map, period_s=0.01):
    """Serve a map as `hil serve` does. Yield the rig's side, and a pymodbus master that is connected to it."""
    serving = Serving(period_s, wait_s=LONG_TIMEOUT_S, nominal_outputs={}, listening=print)
    rig = PollingMaster(device_map, serving, LONG_TIMEOUT_S)
    with serve(parse_url("tcp://127.0.0.1:0"), 1, rig) as url, pymodbus_master(url) as master:
        yield rig, master
