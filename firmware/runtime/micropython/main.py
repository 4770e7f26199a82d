"""Serves the control algorithm over Modbus RTU. A board runs this file when it starts."""

import select

import machine
import registers as reg
import settings
from device import Device
from line import Line
from rtu import Server

# On a Raspberry Pi Pico, UART 0 sends on GP0 and receives on GP1. It must not be the UART of the REPL.
UART_ID = 0
# Longer than any step, and near the most that a Pico's hardware watchdog can count.
HARDWARE_WATCHDOG_MS = 8000
# After this many exceptions with no good pass of the loop between them, the program ends.
MOST_FAULTS_IN_A_ROW = 3


def reset_cause() -> int:
    """Say why the board last started. Not every port can tell."""
    by_watchdog = hasattr(machine, "WDT_RESET") and machine.reset_cause() == machine.WDT_RESET
    return reg.RESET_WATCHDOG if by_watchdog else reg.RESET_POWER_UP


def serve(uart: "machine.UART") -> None:
    """Answer requests and run the device's timers, for ever. An exception sends the outputs to their safe values."""
    device = Device(reset_cause())
    line = Line(uart, Server(device))
    waiter = select.poll()
    waiter.register(uart, select.POLLIN)
    watchdog = None
    faults = 0
    while True:
        try:
            # Sleeps for 1 ms, or until a byte comes. Unlike `poll`, it allocates nothing.
            waiter.ipoll(1)
            line.poll()
            device.poll()
            faults = 0
            # It cannot be stopped again, so it starts only with control: until then, files can be copied to the board.
            if watchdog is None and device.inputs_received:
                watchdog = machine.WDT(timeout=HARDWARE_WATCHDOG_MS)
            if watchdog is not None:
                watchdog.feed()
        except KeyboardInterrupt:
            # The watchdog would otherwise strike in the middle of whatever is done at the REPL.
            if watchdog is not None:
                machine.reset()
            raise
        except Exception:
            device.fail_safe()
            faults += 1
            if faults == MOST_FAULTS_IN_A_ROW:
                raise


serve(machine.UART(UART_ID, settings.LINE_BAUD, parity=settings.LINE_PARITY, rxbuf=512))
