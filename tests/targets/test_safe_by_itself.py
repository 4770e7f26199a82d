"""What each built firmware does with no rig to tell it: its power-up state and its built-in watchdog."""

import contextlib
import struct
import time

import pytest

import hil
from hil.core.errors import InputError
from hil.rigfile.load import load_rig
from hil.workflows.build import build_for, only_design
from targets.links.modbus.client import LinkSettings, connect
from targets.runners import find_runner
from tests.hil.catalog.operator_bench import PID, rig_file
from tests.support import lack
from tests.targets.serial_bridge import started

UNIT = 17
SAFE = {"controller": PID, "signals.valve.safe": 20, "target.watchdog": "50 ms", "target.unit": UNIT}
TIMEOUT_S = 20

# From docs/registers.md.
COMMAND = 16
BOOT = 32
INPUTS = 256
REQUEST = 262
RESULTS = 512
AUTOMATIC, FROZEN, SENSOR_FAULT = range(3)
POWER_UP = 1


class Master:
    """A master that knows only the register map."""

    def __init__(self, client, base, kernel):
        self._client = client
        self._base = base
        self._kernel = kernel

    def read(self, address, layout):
        return struct.unpack(layout, self._client.read(self._base + address, (1,) * (struct.calcsize(layout) // 2)))

    def write(self, address, layout, *values):
        self._client.write(self._base + address, (1,) * (struct.calcsize(layout) // 2), struct.pack(layout, *values))

    def send_inputs(self, temperature, setpoint, count):
        words = [
            round(value / port.resolution)
            for value, port in zip((temperature, setpoint), self._kernel.inputs[1:], strict=True)
        ]
        self.write(INPUTS, ">iiiH", 0, *words, count)

    def outputs(self, *, after_steps):
        """Wait for this many steps, and return the status and the valve."""
        deadline = time.monotonic() + TIMEOUT_S
        while (results := self.read(RESULTS, ">HH8xii"))[1] != after_steps:
            assert time.monotonic() < deadline
            time.sleep(0.005)
        return results[2], results[3] * self._kernel.outputs[1].resolution


@contextlib.contextmanager
def powered_up(folder, target, overrides):
    runner = find_runner(target)
    if missing := runner.missing():
        lack(missing)
    setup, design = only_design(load_rig(rig_file(folder), overrides))
    with (
        started(runner, build_for(setup, design, runner)) as running,
        connect(running.url, LinkSettings(UNIT, TIMEOUT_S)) as client,
    ):
        yield Master(client, runner.base, design.kernel)


@pytest.mark.parametrize(
    "target", ["stm32f4", pytest.param("nrf51", marks=pytest.mark.slow), "host", "micropython", "plc"]
)
def test_it_is_safe_at_power_up_after_a_reset_and_when_the_inputs_stop(tmp_path, target):
    with powered_up(tmp_path, target, SAFE) as master:
        assert master.outputs(after_steps=0) == (FROZEN, 20)
        assert master.read(BOOT, ">HHII") == (POWER_UP, 0, 0, 50)

        # The sensor's register has never been written, so this step has no reading. The watchdog takes the second.
        master.write(REQUEST, ">H", 1)
        assert master.outputs(after_steps=2) == (SENSOR_FAULT, 20)

        # Writing no watchdog does not turn off the one that is built in.
        master.write(COMMAND, ">HHII", 1, 0, 0, 0)
        assert master.outputs(after_steps=0) == (FROZEN, 20)
        master.send_inputs(100, 100, count=1)
        assert master.outputs(after_steps=2) == (FROZEN, 20)

        master.write(COMMAND, ">HHII", 1, 0, 0, 1000 * TIMEOUT_S)
        master.outputs(after_steps=0)
        master.send_inputs(100, 100, count=1)
        assert master.outputs(after_steps=1) == (AUTOMATIC, 50)


def test_an_output_with_no_safe_value_starts_at_its_nominal_one(tmp_path):
    with powered_up(tmp_path, "host", {"controller": PID}) as master:
        assert master.outputs(after_steps=0) == (FROZEN, 50)


@pytest.mark.parametrize(("key", "value"), [("target.watchdog", "5 s"), ("target.clock", "device")])
def test_the_rig_refuses_a_device_that_lacks_what_it_would_test(tmp_path, key, value):
    runner = find_runner("host")
    setup, design = only_design(load_rig(rig_file(tmp_path), {"controller": PID}))

    with runner.start(build_for(setup, design, runner)) as running:
        result = hil.run(rig_file(tmp_path), target=running.url, overrides={"controller": PID, key: value})

    assert result.verdict == "error"
    assert key in result.problems[0]
    assert "Flash it again" in result.problems[0]


def test_cases_with_different_watchdogs_are_different_firmware(tmp_path):
    cases = {"plain": {"duration": "1 min"}, "watched": {"set": {"target.watchdog": "1 s"}}}

    with pytest.raises(InputError, match="other firmware"):
        only_design(load_rig(rig_file(tmp_path), {"format": 2, "cases": cases}))


@pytest.mark.slow
@pytest.mark.parametrize("target", ["stm32f4", "nrf51"])
def test_the_rig_file_gives_the_line_and_the_rig_follows_it(tmp_path, target):
    line = {"target.unit": UNIT, "target.baud": 9600, "target.parity": "even", "margins.max_ticks": 100}
    line |= {"target.direction_pin": {"stm32f4": "PA8", "nrf51": "P0.3"}, "scenario.duration": "20 s"}

    result = hil.run(rig_file(tmp_path), target=target, overrides=line)

    # A request of 27 characters and a reply of 25, of 11 bits each, and 3.5 characters between them.
    assert result.metrics["latency.p50_ms"] == pytest.approx(55.5 * 11 / 9.6, rel=0.01)


def test_a_direction_pin_for_an_unknown_target_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"direction_pin\.stm32: is no target with pins"):
        hil.run(rig_file(tmp_path), overrides={"target.direction_pin": {"stm32": "PA8"}})
