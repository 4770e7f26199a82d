"""Flags in coils, discrete inputs and bits of registers, with pymodbus as the other side."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from targets.device import LinkCounts
from targets.devices.polling_master import PollingMaster, Serving, served_map
from targets.devices.third_party import DeviceMap
from targets.errors import SetupError
from targets.links.modbus.client import Client, LinkSettings, connect
from targets.links.modbus.framing import RtuFraming
from targets.links.modbus.link import ModbusLink
from targets.links.modbus.registers import Register, check_layout, from_words, to_words
from targets.links.modbus.server import serve
from targets.links.modbus.wire import parse_url
from targets.system.streams import SelectedStream
from targets.system.terminal import pseudo_terminal
from tests.targets.bench_device import ILLEGAL_ADDRESS, Device, on_pty
from tests.targets.modbus_support import LONG_TIMEOUT_S, pymodbus_device, pymodbus_master, served

SETTINGS = LinkSettings(timeout_s=LONG_TIMEOUT_S)

# Eleven bits cross a byte boundary, and read differently from either end.
PATTERN = [True, False, True, True, False, False, False, True, True, True, False]


def flag(name, address, table="holding", **options):
    """Return the register of a flag."""
    return Register(name, address, "bool", table=table, **options)


def pattern_flags(table, first_address):
    """Return adjacent flags, one for each bit of the pattern."""
    return tuple(flag(f"{table}{n}", first_address + n, table) for n in range(len(PATTERN)))


def names(registers):
    """Return the names of these registers."""
    return [register.name for register in registers]


@contextmanager
def linked(url, registers):
    """Yield a link to these registers of a device."""
    with connect(url, SETTINGS) as client:
        yield ModbusLink(client, registers)


class ScriptedFraming:
    """Checks each request against a script of (request, reply) in hexadecimal."""

    def __init__(self, *script):
        self.script = list(script)

    def ask(self, request, expected, timeout_s, *, is_retry):
        wanted, reply = self.script.pop(0)
        assert request == bytes.fromhex(wanted)
        return bytes.fromhex(reply)


def test_coils_that_we_write_are_what_pymodbus_reads():
    coils = pattern_flags("coil", 3)
    with pymodbus_device() as url, linked(url, coils) as link, pymodbus_master(url) as witness:
        link.write(dict(zip(names(coils), PATTERN, strict=True)))

        assert witness.read_coils(0, count=16).bits == [False] * 3 + PATTERN + [False] * 2


def test_we_read_pymodbus_coils_discrete_inputs_and_input_register_bits():
    coils = pattern_flags("coil", 5)
    discrete_inputs = pattern_flags("discrete", 2)
    bits = (flag("low", 0, "input", bit=0), flag("high", 0, "input", bit=15))
    with (
        pymodbus_device(discrete_inputs=[False, False, *PATTERN[::-1]], input_registers=[0xFFFE]) as url,
        linked(url, coils + discrete_inputs + bits) as link,
        pymodbus_master(url) as witness,
    ):
        witness.write_coils(5, list(PATTERN))

        assert link.read(names(coils)) == PATTERN
        assert link.read(names(discrete_inputs)) == PATTERN[::-1]
        assert link.read(["low", "high"]) == [0, 1]


def test_coils_travel_over_rtu_between_our_client_and_pymodbus_framing():
    coils = pattern_flags("coil", 3)
    rig = PollingMaster(DeviceMap((), coils), Serving(0.01, LONG_TIMEOUT_S, {}, print), LONG_TIMEOUT_S)
    rig.exchange(0.0, [])
    with pseudo_terminal() as terminal, serve(parse_url(f"rtu:{terminal.port}"), 1, rig):
        wire = SelectedStream(terminal.device_end.fileno(), "the terminal", LONG_TIMEOUT_S)
        link = ModbusLink(Client(RtuFraming(wire, 1, LinkCounts()), LinkCounts(), SETTINGS), coils)

        link.write(dict(zip(names(coils), PATTERN, strict=True)))

        assert link.read(names(coils)) == PATTERN
        assert rig.exchange(0.0, []).outputs == PATTERN


def test_coil_requests_are_those_of_the_standards_examples():
    # Modbus Application Protocol V1.1b3, section 6.11.
    framing = ScriptedFraming(("0f 0013 000a 02 cd01", "0f 0013 000a"), ("01 0013 000a", "01 02 cd01"))
    client = Client(framing, LinkCounts(), SETTINGS)
    bits = (1, 0, 1, 1, 0, 0, 1, 1, 1, 0)

    client.write(19, [1] * 10, from_words(bits), "coil")

    assert to_words(client.read(19, [1] * 10, "coil")) == bits


def test_a_device_without_function_15_is_written_by_function_5():
    framing = ScriptedFraming(
        ("0f 00ac 0002 01 01", "8f 01"),
        ("0f 00ac 0001 01 01", "8f 01"),
        ("05 00ac ff00", "05 00ac ff00"),
        ("05 00ad 0000", "05 00ad 0000"),
    )

    Client(framing, LinkCounts(), SETTINGS).write(172, (1, 1), from_words([1, 0]), "coil")

    assert framing.script == []


@pytest.mark.parametrize("others", [[], [flag("trip", 7, bit=2)]], ids=["alone", "shared"])
@pytest.mark.parametrize(("order", "word"), [("ABCD", 0x24A5), ("BADC", 0xA524)])
def test_writing_bits_keeps_the_other_bits_of_the_register(others, order, word):
    flags = [flag("run", 7, bit=8, order=order), flag("auto", 7, bit=15, order=order), flag("on", 7, bit=1)]
    with pymodbus_device() as url, linked(url, flags + others) as link, pymodbus_master(url) as witness:
        witness.write_register(7, 0xA5A5)

        link.write({"run": 0, "auto": 0, "on": 1})

        assert witness.read_holding_registers(7).registers == [word | 0b10]


def test_a_bit_that_the_device_sets_during_our_write_is_not_lost():
    # The register reads as zero, so writing it whole would clear a trip that came meanwhile. Function 22 does not.
    framing = ScriptedFraming(("03 0007 0001", "03 02 0000"), ("16 0007 fffe 0001", "16 0007 fffe 0001"))
    link = ModbusLink(Client(framing, LinkCounts(), SETTINGS), [flag("run", 7, bit=0), flag("trip", 7, bit=1)])

    link.write({"run": 1})

    assert framing.script == []


def test_without_function_22_a_shared_register_is_written_only_when_our_bit_changes():
    device = Device()
    device.holding[7] = 0b10
    with on_pty(device) as url, linked(url, [flag("run", 7, bit=0), flag("trip", 7, bit=1)]) as link:
        for _ in range(3):
            link.write({"run": 1})

    assert device.holding[7] == 0b11
    assert device.requests.count((16, 7, 1)) == 1


@pytest.mark.parametrize(
    ("table", "writable"), [("holding", True), ("coil", True), ("input", False), ("discrete", False)]
)
def test_only_holding_registers_and_coils_are_writable(table, writable):
    assert flag("x", 0, table).writable == writable


def test_different_bits_and_different_tables_may_share_an_address():
    check_layout([flag("a", 0, bit=0), flag("b", 0, bit=1), flag("c", 0, "coil"), flag("d", 0, "discrete")])


@pytest.mark.parametrize(
    ("registers", "message"),
    [
        ([flag("a", 0, bit=3), flag("b", 0, bit=4), flag("c", 0, bit=3)], "a: .* overlaps c at 0 bit 3"),
        ([flag("a", 0, bit=0), flag("b", 0, bit=8, order="BADC")], "overlaps b"),
        ([Register("a", 0, "float32"), flag("b", 1, bit=0)], "overlaps b"),
        ([flag("a", 0, "coil"), flag("b", 0, "coil")], "overlaps b"),
        ([Register("a", 0, "int16", table="coil")], 'Set type = "bool"'),
        ([Register("a", 0, "int16", bit=1)], "one bit cannot hold"),
        ([flag("a", 0, "coil", bit=1)], "Leave `bit` out"),
        ([flag("a", 0, bit=16)], "no bit 16"),
    ],
)
def test_a_layout_that_cannot_work_is_rejected(registers, message):
    with pytest.raises(SetupError, match=message):
        check_layout(registers)


def test_a_pymodbus_master_reads_our_coils_and_discrete_inputs():
    inputs = pattern_flags("coil", 3) + pattern_flags("discrete", 3)
    with served(DeviceMap(inputs, (Register("valve", 0),))) as (rig, master):
        rig.exchange(0.0, PATTERN + PATTERN[::-1])

        assert master.read_coils(3, count=11).bits[:11] == PATTERN
        assert master.read_discrete_inputs(3, count=11).bits[:11] == PATTERN[::-1]
        assert master.read_coils(3, count=12).exception_code == ILLEGAL_ADDRESS


def test_a_pymodbus_master_writes_our_coils_by_functions_5_and_15():
    with served(DeviceMap((Register("level", 0),), pattern_flags("coil", 3))) as (rig, master):
        rig.exchange(0.0, [0])

        master.write_coils(3, list(PATTERN))
        confirmation = master.write_coil(13, True)

        assert confirmation.bits[0] is True
        assert rig.exchange(0.0, [0]).outputs == [*PATTERN[:-1], True]


def test_the_rig_and_a_master_can_each_own_bits_of_one_register():
    device_map = DeviceMap((flag("run", 0, bit=0),), (flag("trip", 0, bit=4), flag("ready", 0, bit=5)))
    with served(device_map) as (rig, master):
        rig.exchange(0.0, [1])
        master.write_register(0, master.read_holding_registers(0).registers[0] | 0x10)
        master.mask_write_register(address=0, and_mask=0xFFDF, or_mask=0x20)

        assert rig.exchange(0.0, [0]).outputs == [1, 1]
        assert master.read_holding_registers(0).registers == [0x30]


def test_a_tick_takes_an_answer_that_comes_in_two_requests_whole():
    device_map = DeviceMap((Register("level", 0),), (flag("trip", 0, "coil"), Register("valve", 1)))
    pause_s = 0.05
    with served(device_map, period_s=LONG_TIMEOUT_S) as (rig, master), ThreadPoolExecutor() as pool:
        tick = pool.submit(rig.exchange, 0.0, [7])
        master.read_holding_registers(0)
        master.write_coil(0, True)
        time.sleep(pause_s)
        master.write_register(1, 42)

        assert tick.result().outputs == [1, 42]
        assert tick.result().latency_s >= pause_s


def test_a_discrete_input_that_the_master_writes_is_served_as_a_coil_unless_that_clashes():
    trip = flag("trip", 0, "discrete")

    assert served_map(DeviceMap((), (trip,))).outputs[0].table == "coil"
    with pytest.raises(SetupError, match="overlaps"):
        served_map(DeviceMap((flag("run", 0, "coil"),), (trip,)))
