"""Serves the control algorithm over Modbus RTU. A board runs this file when it starts; Ctrl-C at its REPL stops it."""

import select
from time import ticks_diff, ticks_us

from device import Device
from machine import UART
from rtu import Server

# On a Raspberry Pi Pico, UART 0 sends on GP0 and receives on GP1. It must not be the UART of the REPL.
UART_ID = 0
BAUD = 115200
# The serial line specification's gap between frames: 3.5 characters of 11 bits, and never less than this.
PAUSE_US = max(38_500_000 // BAUD, 1750)


def serve(uart: UART) -> None:
    """Answer requests and run the device's timers, for ever."""
    device = Device()
    server = Server(device)
    incoming = bytearray(256)
    waiter = select.poll()
    waiter.register(uart, select.POLLIN)
    in_frame = False
    quiet_since = ticks_us()
    while True:
        # Sleeps for 1 ms, or until a byte comes. Unlike `poll`, it allocates nothing.
        waiter.ipoll(1)
        count = uart.readinto(incoming)
        if count:
            for i in range(count):
                reply = server.receive(incoming[i])
                if reply:
                    uart.write(reply)
            in_frame = server.length != 0
            quiet_since = ticks_us()
        elif in_frame and ticks_diff(ticks_us(), quiet_since) > PAUSE_US:
            in_frame = False
            reply = server.pause()
            if reply:
                uart.write(reply)
        if not in_frame:
            # Only between frames, so that a step never delays a request that has begun.
            device.poll()


serve(UART(UART_ID, BAUD, rxbuf=512))
