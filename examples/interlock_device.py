"""The controller that interlock.toml tests, in plain pymodbus: a PI with a manual mode and a latched trip.

Usage: python interlock_device.py [PORT] [--trip-delay SAMPLES]
"""

import argparse
import asyncio
import struct

from pymodbus.server import StartAsyncTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

# Holding registers. The trip is coil 0.
SETPOINT = 0
MODE = 4
VALVE = 10
REQUEST = 100
DONE = 101
RESET = 102

READ_COILS = 1
AUTOMATIC = 1

GAIN = 1.2
INTEGRAL_TIME_S = 40.0
SAMPLE_TIME_S = 2.0
FULLY_OPEN = 100.0
TRIP_TEMPERATURE = 30.0


class Heater:
    """The control program."""

    def __init__(self, trip_delay: int) -> None:
        self.trip_delay = trip_delay
        self.reset()

    def reset(self) -> None:
        """Shut the valve, and clear the trip."""
        self.valve = 0.0
        self.last_error = 0.0
        self.samples_too_hot = 0
        self.is_tripped = False

    def step(self, setpoint: float, temperature: float, mode: int) -> None:
        """Take one step. The PI is in velocity form, so a limit winds nothing up and manual leaves no bump."""
        self.samples_too_hot = self.samples_too_hot + 1 if temperature > TRIP_TEMPERATURE else 0
        self.is_tripped |= self.samples_too_hot > self.trip_delay
        error = setpoint - temperature
        if self.is_tripped:
            self.valve = 0.0
        elif mode == AUTOMATIC:
            integral = SAMPLE_TIME_S / INTEGRAL_TIME_S * (error + self.last_error) / 2
            demand = self.valve + GAIN * (error - self.last_error + integral)
            self.valve = min(max(demand, 0.0), FULLY_OPEN)
        self.last_error = error

    async def on_request(self, function, first, address, count, registers, written) -> None:
        """Answer a request. pymodbus calls this before it applies a write. A repeated count takes no second step."""
        if function == READ_COILS:
            registers[0] = int(self.is_tripped)
        elif written and address == RESET:
            self.reset()
        elif written and address == REQUEST and written[0] != registers[DONE]:
            self.step(*struct.unpack(">ffH", struct.pack(">5H", *registers[SETPOINT : MODE + 1])))
            registers[VALVE : VALVE + 2] = struct.unpack(">2H", struct.pack(">f", self.valve))
            registers[DONE] = written[0]


async def serve(port: int, trip_delay: int) -> None:
    """Serve the controller on loopback, until the process is stopped."""
    coils, discrete_inputs = ([SimData(0, values=False, datatype=DataType.BITS)] for _ in range(2))
    holding, inputs = ([SimData(0, count=RESET + 1, datatype=DataType.REGISTERS)] for _ in range(2))
    device = SimDevice(1, (coils, discrete_inputs, holding, inputs), action=Heater(trip_delay).on_request)
    await StartAsyncTcpServer(device, address=("127.0.0.1", port))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("port", type=int, nargs="?", default=5020)
    parser.add_argument("--trip-delay", type=int, default=0, help="samples over the limit before it trips")
    arguments = parser.parse_args()
    asyncio.run(serve(arguments.port, arguments.trip_delay))
