"""A simulated board for the MicroPython program: its `main.py` runs unchanged, in simulated time."""

from typing import NamedTuple

from firmware.runtime.settings import DEFAULT_SETTINGS
from tests.firmware.micropython_tools import KIND, desktop, run_script
from tests.targets.counting_law import counting_kernel

# The line, the clock and a log. A byte arrives at the end of its character.
_BOARD = """
import binascii, json, settings
DATA = json.load(open("data.json"))
CHARACTER_US = 10_000_000 // settings.LINE_BAUD
now = 0
sent_until = 0
arrivals = []

def log(*event):
    print(json.dumps([now] + list(event)))

def schedule(start, data):
    arrivals.extend((start + (n + 1) * CHARACTER_US, byte) for n, byte in enumerate(data))

for start, text in DATA["frames"]:
    schedule(start, binascii.unhexlify(text))
arrivals.reverse()

class UART:
    def __init__(self, number, baud, parity, rxbuf):
        log("uart", [baud, parity])

    def readinto(self, buffer):
        count = 0
        while arrivals and arrivals[-1][0] <= now and count < len(buffer):
            buffer[count] = arrivals.pop()[1]
            count += 1
        return count or None

    def write(self, data):
        global sent_until
        log("reply", binascii.hexlify(data).decode())
        sent_until = now + len(data) * CHARACTER_US
        if DATA["echo_delay_us"] is not None:
            schedule(now + DATA["echo_delay_us"], bytes(data))
            arrivals.sort(reverse=True)

    def flush(self):
        global now
        now = max(now, sent_until - CHARACTER_US)

def ticks_us():
    return now

def ticks_diff(end, start):
    return end - start

def sleep_us(duration):
    global now
    now += duration

class Poll:
    def register(self, *_):
        pass

    def ipoll(self, timeout_ms):
        global now
        now = max(now + 10, min(now + 1000 * timeout_ms, arrivals[-1][0] if arrivals else DATA["end_us"] + 1))
        if now > DATA["end_us"]:
            raise SystemExit

class WDT:
    def __init__(self, timeout):
        log("watchdog", timeout)

    def feed(self):
        if DATA["logs_feeds"]:
            log("feed", None)

class Pin:
    OUT = 1

    def __init__(self, name, mode, value):
        log("pin", value)

    def on(self):
        log("pin", 1)

    def off(self):
        log("pin", 0)
"""
_MODULES = {
    "board.py": _BOARD,
    "machine.py": "from board import UART, WDT, Pin\nWDT_RESET = 3\nreset_cause = lambda: 3\n",
    "select.py": "from board import Poll as poll\nPOLLIN = 1\n",
    "time.py": "from board import sleep_us, ticks_diff, ticks_us\n",
}
# The algorithm fails on one value of its input, as it would for want of memory.
FAILING_INPUT = 666
_SCRIPT = f"""
import law
step = law.step
error = MemoryError()
def failing_step(inputs, outputs):
    if inputs[1] == {FAILING_INPUT}:
        raise error
    return step(inputs, outputs)
law.step = failing_step
import main
"""


class Event(NamedTuple):
    """Something that the program did to the board."""

    time_us: int
    kind: str
    value: object


def run_board(frames, end_us, settings=DEFAULT_SETTINGS, *, echo_delay_us=None, logs_feeds=False):
    """Send each (start in µs, bytes) to the counting kernel's program, and return what it did."""
    files = KIND.build(counting_kernel(), settings).files | _MODULES
    data = {
        "frames": [(start, frame.hex()) for start, frame in frames],
        "end_us": end_us,
        "echo_delay_us": echo_delay_us,
        "logs_feeds": logs_feeds,
    }
    events = [Event(*event) for event in run_script(desktop, _SCRIPT, files, data)]
    return [event._replace(value=bytes.fromhex(event.value)) if event.kind == "reply" else event for event in events]
