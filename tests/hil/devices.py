"""Other people's controllers, each a function from named inputs to named outputs, behind a Modbus server."""

import socket
import struct
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from unittest import mock

import hil
from targets.device import LinkCounts, Provenance, Reply
from tests.hil.loops import OWN
from tests.support import EXAMPLES
from tests.targets.bench_device import DONE, REQUEST, Device, on_socket

SAMPLE_TIME_S = 2.0
SINGLE_LOOP = ("setpoint", "temperature", "valve")


class PI:
    """A PI by Tustin's rule. It is in velocity form, so its limits wind nothing up."""

    def __init__(self, gain=1.2, integral_time_s=40.0, limits=(-100.0, 100.0), sample_time_s=SAMPLE_TIME_S):
        self.gain = gain
        self.integral_rate = sample_time_s / integral_time_s
        self.limits = limits
        self.output = 0.0
        self.last_error = 0.0

    def __call__(self, error):
        change = error - self.last_error + self.integral_rate * (error + self.last_error) / 2
        self.output = min(max(self.output + self.gain * change, self.limits[0]), self.limits[1])
        self.last_error = error
        return self.output


class Programmed(Device):
    """Keeps each signal as a float32, in the order of `names`, and runs its program once for each request."""

    def __init__(self, program, names):
        super().__init__()
        self.holding[:200] = [0] * 200
        self.program = program
        self.addresses = {name: 2 * position for position, name in enumerate(names)}

    def after_write(self, address, count):
        if address != REQUEST or self.holding[REQUEST] == self.holding[DONE]:
            return
        words = self.holding[: 2 * len(self.addresses)]
        values = struct.unpack(f">{len(self.addresses)}f", struct.pack(f">{len(words)}H", *words))
        for name, value in self.program(**dict(zip(self.addresses, values, strict=True))).items():
            at = self.addresses[name]
            self.holding[at : at + 2] = struct.unpack(">2H", struct.pack(">f", value))
        self.holding[DONE] = self.holding[REQUEST]


class InProcess:
    """The same program with no link in between, which is ten times as quick."""

    detects_restarts = False
    observes_steps = True

    def __init__(self, program, device_map):
        self.program = program
        self.inputs = tuple(port.name for port in device_map.inputs)
        self.outputs = tuple(port.name for port in device_map.outputs)
        self.counts = LinkCounts()

    def resolution(self, name):
        return 0.0

    def exchange(self, time_s, values):
        answers = self.program(**dict(zip(self.inputs, values, strict=True)))
        return Reply(values, [float(answers[name]) for name in self.outputs])


def run_theirs(program, overrides, names=SINGLE_LOOP, rig=OWN, *, over_modbus=False, **arguments):
    """Run a rig against a program, which stands in for the rig's own controller."""

    def launch_in_process(name, device_map, options):
        return nullcontext((InProcess(program, device_map), Provenance(name, "A program in the test's process.")))

    device = Programmed(program, names)
    registers = {name: {"address": address, "type": "float32"} for name, address in device.addresses.items()}
    shortcut = nullcontext() if over_modbus else mock.patch("hil.workflows.execute.launch", launch_in_process)
    with on_socket(device) as url, shortcut:
        target = {"device": url, "handshake": {"request": REQUEST, "done": DONE}, "registers": registers}
        return hil.run(rig, overrides={"controller": None, "target": target} | overrides, **arguments)


def single_loop(controller):
    """Return the program that drives the valve from the temperature's error."""
    return lambda setpoint, temperature, **_: {"valve": controller(setpoint - temperature)}


@contextmanager
def example_device(script, *flags):
    """Start one of the example devices on a free port, and yield its URL."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with subprocess.Popen([sys.executable, EXAMPLES / script, str(port), *flags]) as device:
        try:
            yield f"tcp://127.0.0.1:{port}"
        finally:
            device.kill()
