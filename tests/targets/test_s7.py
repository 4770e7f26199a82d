"""A controller behind S7, on python-snap7's server."""

import struct
import time

import pytest

import hil
from targets.errors import NoReply
from targets.links.buses import open_bus
from targets.links.s7.addresses import Variable
from targets.links.settings import LinkSettings
from tests.targets.bench_device import VENDOR, VendorPI, on_socket
from tests.targets.peers import S7_TARGET, S7Plc, s7_plc

SHORT_RUN = {
    "scenario.duration": "2 min",
    "scenario.setpoint": [["10 s", 5]],
    "require": [{"metric": "tracking.mean_abs_error", "max": 100}],
}


def run_on(url, overrides=None):
    return hil.run(VENDOR, overrides=SHORT_RUN | {"target": S7_TARGET | {"device": url}} | (overrides or {}))


def test_a_run_with_dropped_and_late_frames_equals_one_over_modbus_and_ends_safe():
    faults = [
        {"kind": "link-drop", "at": "20 s", "duration": "10 s", "probability": 0.2},
        {"kind": "link-delay", "at": "40 s", "duration": "2 s", "delay": "30 ms"},
    ]
    overrides = {"fault": faults, "signals.valve.safe": -7, "target.timeout": "0.1 s", "target.retries": 9}
    with s7_plc(plc := S7Plc()) as url:
        result = run_on(url, overrides)
    with on_socket(VendorPI()) as url:
        over_modbus = hil.run(VENDOR, target=url, overrides=SHORT_RUN)

    assert result.passed, result.problems
    assert result.trace["valve"] == pytest.approx(over_modbus.trace["valve"], abs=1e-5)
    assert result.metrics["link.retries"] >= 1
    assert result.metrics["latency.max_ms"] >= 4 * 30
    assert struct.unpack_from(">f", plc.block, 8) == (-7,)


def test_each_type_against_fixed_bytes_and_no_other_byte_or_bit_is_written():
    variables = [
        Variable("real", "DB1.DBD0", "float32"),
        Variable("int", "%DB1.DBW4", "int16", scale=0.5),
        Variable("set", "DB1.DBX7.1", "bool"),
        Variable("cleared", "DB1.DBX7.7", "bool"),
        Variable("lreal", "DB1.DBB8", "float64"),
        Variable("byte", "db1.dbb16", "uint8"),
    ]
    values = {"real": 123456.0, "int": -1.0, "set": 1.0, "cleared": 0.0, "lreal": 1.0, "byte": 300.0}
    plc = S7Plc()
    plc.block[:18] = b"\xf0" * 18
    with s7_plc(plc) as url, open_bus(url, variables, LinkSettings(timeout_s=10)) as link:
        sent = link.write(values)

        assert link.read(list(values)) == list(sent.values()) == [123456, -1, 1, 0, 1, 255]
    assert plc.block[:18].hex(" ", -2) == "47f1 2000 fffe f072 3ff0 0000 0000 0000 fff0"
    assert link.counts.clamped == 1


@pytest.mark.parametrize(("name", "address"), [("valve", "DB2.DBD8"), ("setpoint", "DB1.DBD30")])
def test_a_block_that_is_missing_or_too_short_is_one_message(name, address):
    with s7_plc(S7Plc()) as url:
        result = run_on(url, {f"target.registers.{name}.address": address})

    (problem,) = result.problems
    assert result.status == 3
    assert f"refused to read {name} at {address}:" in problem
    assert "PUT/GET" in problem


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"target.registers.valve.address": "DB1.8"}, r"valve\.address: 'DB1\.8' is no S7 address"),
        ({"target.registers.valve.address": "DB1.DBW8"}, "is int16 or uint16, not float32"),
        ({"target.registers.valve.address": "DB1.DBD2"}, "overlaps valve"),
        ({"target.handshake.done": 101}, r"target\.handshake\.done: is no entry for S7"),
        ({"target.device": "s7://127.0.0.1:1?rack=9"}, "a rack up to 7"),
        ({"target.device": "tcp://127.0.0.1:1"}, "is no entry for Modbus"),
    ],
)
def test_a_wrong_entry_is_refused_before_anything_is_sent(overrides, message):
    with pytest.raises(hil.InputError, match=message):
        run_on("s7://127.0.0.1:1", overrides)


def test_a_silent_cpu_is_no_hang_and_the_next_request_has_a_new_connection():
    class Stalling(S7Plc):
        stall_s = 0.0

        def _read_from_memory_area(self, *arguments):
            time.sleep(self.stall_s)
            return super()._read_from_memory_area(*arguments)

    variables = [Variable("first", "DB1.DBB0", "uint8"), Variable("second", "DB1.DBB1", "uint8")]
    settings = LinkSettings(timeout_s=0.3, retries=0)
    with s7_plc(plc := Stalling()) as url, open_bus(url, variables, settings) as link:
        plc.block[:2] = b"\1\2"
        plc.stall_s = 0.6
        with pytest.raises(NoReply):
            link.read(["first"])
        plc.stall_s = 0.0

        assert link.read(["second"]) == [2]
        assert link.counts.reconnects == 1
