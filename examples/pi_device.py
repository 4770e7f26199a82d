"""The controller that vendor-pi.toml tests: (48s + 1.2) / 40s, in plain pymodbus.

Usage: python pi_device.py [PORT]
"""

import asyncio
import struct
import sys

from pymodbus.server import StartAsyncTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

SETPOINT = 0
TEMPERATURE = 2
VALVE = 10
REQUEST = 100
DONE = 101
GAIN = 1.2
INTEGRAL_TIME_S = 40.0
SAMPLE_TIME_S = 2.0
LIMIT = 100.0


class Controller:
    """The control program."""

    def __init__(self) -> None:
        self.valve = self.error = 0.0

    def step(self, error: float) -> float:
        """In velocity form, so that the limit winds nothing up. The integral is by Tustin's rule."""
        change = error - self.error + SAMPLE_TIME_S / INTEGRAL_TIME_S * (error + self.error) / 2
        self.valve = min(max(self.valve + GAIN * change, -LIMIT), LIMIT)
        self.error = error
        return self.valve

    async def on_request(self, function, first, address, count, registers, written) -> None:
        """Pymodbus calls this before it applies a write. A repeated count takes no second step."""
        if written and address == REQUEST and written[0] != registers[DONE]:
            setpoint, temperature = struct.unpack(">fh", struct.pack(">3H", *registers[SETPOINT : TEMPERATURE + 1]))
            high, low = struct.unpack(">2H", struct.pack(">f", self.step(setpoint - 0.01 * temperature)))
            registers[VALVE : VALVE + 2] = low, high
            registers[DONE] = written[0]


async def serve(port: int) -> None:
    """Serve the controller on loopback, until the process is stopped."""
    memory = SimData(0, count=DONE + 1, datatype=DataType.REGISTERS)
    await StartAsyncTcpServer(SimDevice(1, [memory], action=Controller().on_request), address=("127.0.0.1", port))


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1]) if len(sys.argv) > 1 else 5020))
