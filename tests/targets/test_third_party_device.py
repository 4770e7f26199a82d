"""A third party's device on a link that is not Modbus, and inputs that the device overwrites."""

import math
import random

import pytest

import hil
from targets.device import LinkCounts
from targets.devices.third_party import DeviceMap, Handshake, Reset, Roles, ThirdPartyDevice
from targets.errors import Overwritten, Refused, SetupError, TargetError
from targets.launch import Options, launch
from targets.links.modbus.registers import Register
from tests.targets.bench_device import ILLEGAL_ADDRESS, VENDOR, Device, VendorPI, on_socket
from tests.targets.modbus_support import served

HANDSHAKE = Handshake("request", "done")
REMEDY = r"signals\.pump\.source"
either_clock = pytest.mark.parametrize("handshake", [HANDSHAKE, None], ids=["lockstep", "free"])


class MemoryLink:
    """A link to a dictionary. `program(memory)` runs at each request, or with no handshake after each write."""

    timeout_s = 1.0

    def __init__(self, program=lambda memory: None, free_running=False, read_only=()):
        self.counts = LinkCounts()
        self.memory = {}
        self.written = set()
        self.program = program
        self.free_running = free_running
        self.read_only = read_only

    def resolution(self, name):
        return 0.0

    def is_writable(self, name):
        return name not in self.read_only

    def can_tear(self, name):
        return False

    def read(self, names):
        return [self.memory.get(name, 0.0) for name in names]

    def write(self, values):
        self.memory |= values
        self.written |= set(values)
        if "request" in values or self.free_running:
            self.program(self.memory)
            self.memory["done"] = self.memory.get("request", 0)
        return values


def run_pump(program, values, handshake):
    """Write each value to `pump`, on a device whose program is `pump = program(tick, pump)`."""
    ticks = iter(range(len(values)))

    def step(memory):
        memory["pump"] = program(next(ticks), memory["pump"])

    device = ThirdPartyDevice(MemoryLink(step, free_running=not handshake), Roles(("pump",), ("valve",), handshake))
    replies = [device.exchange(0.0, [value]) for value in values]
    device.finish()
    return replies


def noisy_values(count=3000):
    """Return the same random values each time."""
    generator = random.Random(1)
    return [generator.uniform(-50, 50) for _ in range(count)]


@either_clock
@pytest.mark.parametrize(("input_count", "output_count"), [(0, 1), (1, 0), (7, 5)])
def test_any_number_of_inputs_and_outputs_and_no_output_is_written(input_count, output_count, handshake):
    inputs = tuple(f"in{n}" for n in range(input_count))
    outputs = tuple(f"out{n}" for n in range(output_count))

    def program(memory):
        memory |= {name: n + sum(memory[name] for name in inputs) for n, name in enumerate(outputs)}

    link = MemoryLink(program, free_running=not handshake)
    reply = ThirdPartyDevice(link, Roles(inputs, outputs, handshake)).exchange(0.0, [10.0] * input_count)

    assert reply.outputs == [10 * input_count + n for n in range(output_count)]
    assert link.written - {"request"} == set(inputs)


def test_safe_values_go_only_where_the_link_can_write():
    link = MemoryLink(read_only=["trip"])

    ThirdPartyDevice(link, Roles(("pump",), ("valve", "trip"))).make_safe({"valve": 2, "trip": 1, "other": 3})

    assert link.memory == {"valve": 2}


@pytest.mark.parametrize(
    ("roles", "message"), [(Roles(("trip",), ()), "read-only"), (Roles(("valve",), ("valve",)), "one writer")]
)
def test_an_input_that_the_rig_must_not_write_is_a_setup_error(roles, message):
    with pytest.raises(SetupError, match=message):
        ThirdPartyDevice(MemoryLink(read_only=["trip"]), roles)


def test_a_signal_may_be_called_reset_or_request():
    inputs = (Register("reset", 0), Register("request", 1))
    handshake = (Register("request", 100), Register("done", 101))
    device_map = DeviceMap(inputs, (Register("done", 150),), handshake, reset=(Register("reset", 102), 9))
    with on_socket(plc := VendorPI()) as url, launch(url, device_map, Options()) as (device, _):
        reply = device.exchange(0.0, [5, 6])

    assert plc.holding[:2] == [5, 6]
    assert plc.holding[100:103] == [1, 1, 9]
    assert reply.outputs == [0]


@either_clock
@pytest.mark.parametrize(
    ("program", "values"),
    [
        pytest.param(lambda tick, pump: 1e-6 * tick, [0.0] * 10, id="a second actuator that barely moves"),
        pytest.param(lambda tick, pump: 0 if tick == 20 else pump, [1] * 30, id="a mode that drops out once"),
        pytest.param(lambda tick, pump: 0.3, [0.0] * 10, id="a constant output"),
        pytest.param(lambda tick, pump: 0, [0] * 10 + [1] * 10, id="a flag that is always cleared"),
        pytest.param(lambda tick, pump: math.sin(tick), noisy_values(30), id="an output at a sensor's address"),
        pytest.param(lambda tick, pump: 0 if tick == 2900 else pump, noisy_values(), id="once, late in a long run"),
        pytest.param(lambda tick, pump: math.nan, [0.0] * 10, id="NaN"),
    ],
)
def test_an_overwritten_input_is_an_error_that_names_the_remedy(program, values, handshake):
    with pytest.raises(Overwritten, match=REMEDY):
        run_pump(program, values, handshake)


@either_clock
@pytest.mark.parametrize(
    ("program", "values"),
    [
        pytest.param(lambda tick, pump: round(pump, 1), noisy_values(), id="rounded"),
        pytest.param(lambda tick, pump: math.trunc(pump / 4) * 4, noisy_values(), id="truncated"),
        pytest.param(lambda tick, pump: min(max(pump, 0), 30), noisy_values(), id="clamped"),
        pytest.param(lambda tick, pump: max(pump, 5), [0] * 10 + [10] * 10, id="clamped from the start"),
        pytest.param(lambda tick, pump: round(pump), [20.4] * 10, id="a rounded constant"),
    ],
)
def test_a_device_may_round_or_clamp_an_input(program, values, handshake):
    replies = run_pump(program, values, handshake)

    assert [reply.sent[0] for reply in replies] == values


def test_a_free_running_device_may_show_a_write_two_ticks_late_but_not_three():
    values = noisy_values(50)

    run_pump(lambda tick, pump: values[max(tick - 2, 0)], values, handshake=None)
    with pytest.raises(Overwritten):
        run_pump(lambda tick, pump: values[max(tick - 3, 0)], values, handshake=None)


def test_a_device_may_clear_its_request_and_reset_registers_and_clear_its_inputs_on_a_reset():
    class Clearing(MemoryLink):
        def write(self, values):
            sent = super().write(values)
            self.memory["request"] = 0
            if "request" in values and self.memory["reset"]:
                self.memory |= {"reset": 0, "pump": 0}
            return sent

    device = ThirdPartyDevice(Clearing(), Roles(("pump",), (), HANDSHAKE, Reset("reset", 1)))
    replies = [device.exchange(0.0, [5.0]) for _ in range(3)]
    device.reset()
    replies += [device.exchange(0.0, [5.0]) for _ in range(3)]
    device.finish()

    assert not any(reply.restarted for reply in replies)


@pytest.mark.parametrize("values", [[5, 5, 5, 5], [5, 3, 3, 3]], ids=["steady", "like a clamp"])
def test_a_restart_just_before_the_read_back_is_a_restart_and_no_overwrite(values):
    class Restarting(MemoryLink):
        def read(self, names):
            if "pump" in names and self.memory.get("done") == 2 and not replies[1:]:
                self.memory.clear()
            return super().read(names)

    replies = []
    device = ThirdPartyDevice(Restarting(), Roles(("pump",), (), HANDSHAKE))
    for value in values:
        replies.append(device.exchange(0.0, [value]))

    assert [reply.restarted for reply in replies] == [False, False, True, False]


def test_a_write_only_input_still_works_and_the_report_says_that_it_was_not_checked():
    class WriteOnly(Device):
        def serve(self, pdu):
            return bytes([0x83, ILLEGAL_ADDRESS]) if pdu[:3] == b"\x03\0\0" else super().serve(pdu)

    device_map = DeviceMap((Register("pump", 0),), (Register("valve", 10),))
    with on_socket(WriteOnly()) as url, launch(url, device_map, Options()) as (device, provenance):
        assert device.exchange(0.0, [5]).outputs == [10]

    assert "refuses reads of pump" in provenance.description


def test_a_passing_failure_does_not_turn_the_check_off():
    class Failing(Device):
        def serve(self, pdu):
            return b"\x83\x04" if pdu[:3] == b"\x03\0\0" else super().serve(pdu)

    device_map = DeviceMap((Register("pump", 0),), (Register("valve", 10),))
    with on_socket(Failing()) as url, pytest.raises(Refused, match="failure"), launch(url, device_map, Options()):
        pass


def test_reading_back_adjacent_inputs_costs_one_request_a_tick():
    inputs = tuple(Register(f"in{n}", 20 + 2 * n, "float32") for n in range(10))
    device_map = DeviceMap(inputs, (Register("valve", 10),), (Register("request", 100), Register("done", 101)))
    with on_socket(plc := VendorPI()) as url, launch(url, device_map, Options()) as (device, _):
        device.exchange(0.0, [0.0] * 10)
        plc.requests.clear()
        device.exchange(0.0, [1.0] * 10)

    assert plc.requests == [(3, 101, 1), (16, 20, 20), (16, 100, 1), (3, 101, 1), (3, 10, 1), (3, 20, 20)]


@pytest.mark.parametrize("from_step", [0, 100])
def test_a_device_with_a_set_point_of_its_own_ends_the_run_with_status_3(from_step):
    class LocalSetpoint(VendorPI):
        def step(self):
            if self.steps >= from_step:
                self.holding[:2] = [0x4040, 0]  # 3.0
            super().step()

    latency_only = {"require": [{"id": "quick", "metric": "latency.p50_ms", "max": 1000}]}
    with on_socket(LocalSetpoint()) as url:
        result = hil.run(VENDOR, target=url, overrides=latency_only)

    assert result.status == 3
    assert "signals.setpoint.source" in result.problems[0]


@pytest.mark.parametrize(
    ("pump", "write"),
    [
        (Register("pump", 0), lambda master: master.write_register(0, 7)),
        (Register("pump", 0), lambda master: master.write_registers(0, [0, 0, 7])),
        (Register("pump", 0, "float32"), lambda master: master.write_register(1, 7)),
        (Register("pump", 0, "bool", table="coil"), lambda master: master.write_coil(0, True)),
        (Register("pump", 2, "bool", bit=1), lambda master: master.write_register(2, 0b11)),
    ],
    ids=["a register", "in a block", "half of a value", "a coil", "a bit beside its own"],
)
def test_a_master_that_writes_an_input_is_refused_and_ends_the_run(pump, write):
    with served(DeviceMap((pump,), (Register("trip", 2, "bool", bit=0),))) as (rig, master):
        rig.exchange(0.0, [0])

        assert write(master).exception_code == ILLEGAL_ADDRESS
        with pytest.raises(Overwritten, match=REMEDY):
            rig.finish()
        with pytest.raises(Overwritten, match=REMEDY):
            rig.exchange(0.0, [0])


def test_a_master_may_write_back_a_flag_that_the_rig_changed_since_it_was_read():
    device_map = DeviceMap((Register("pump", 0, "bool", bit=1),), (Register("trip", 0, "bool", bit=0),))
    with served(device_map) as (rig, master):
        rig.exchange(0.0, [1])
        word = master.read_holding_registers(0).registers[0]
        rig.exchange(0.0, [0])

        master.write_register(0, word | 1)

        assert master.read_holding_registers(0).registers == [0b01]
        assert rig.exchange(0.0, [0]).outputs == [1]


def test_a_master_may_write_done_but_not_request():
    handshake = (Register("request", 100), Register("done", 101))
    with served(DeviceMap((Register("pump", 0),), (Register("valve", 1),), handshake)) as (rig, master):
        rig.exchange(0.0, [0])
        master.write_register(101, 1)
        rig.exchange(0.0, [0])

        master.write_register(100, 0)

        with pytest.raises(TargetError, match=r"only the rig may write target\.handshake\.request"):
            rig.exchange(0.0, [0])
