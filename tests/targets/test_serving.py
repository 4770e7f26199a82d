"""The plant as a Modbus server: on a shared line, and under masters that do not poll as it expects."""

import socket
import struct

import pytest

from targets.devices.polling_master import PollingMaster, Serving
from targets.devices.third_party import DeviceMap
from targets.errors import NoReply, TargetError
from targets.links.modbus.registers import Register
from targets.links.modbus.server import serve
from targets.links.modbus.shared_line import SharedLine
from targets.links.modbus.wire import parse_url
from tests.targets.bench_device import with_crc

SERVING = Serving(period_s=0.001, wait_s=10, nominal_outputs={}, listening=print)
LEVEL = (Register("level", 0),)
VALVE = (Register("valve", 1),)


def frame(text):
    return with_crc(bytes.fromhex(text))


OUR_POLL = frame("01 03 0000 0001")
OUR_REPLY = frame("01 03 02 0007")
OTHER_TRAFFIC = {
    "a read": frame("02 03 0000 0002") + frame("02 03 04 1111 2222"),
    "a write and its acknowledgement": frame("02 10 0064 0002 04 0001 0002") + frame("02 10 0064 0002"),
    "a single write": frame("02 06 0001 0003") * 2,
    "coils": frame("02 0f 0000 0003 01 05")
    + frame("02 0f 0000 0003")
    + frame("02 01 0000 0003")
    + frame("02 01 01 05"),
    "an exception": frame("02 03 1000 0001") + frame("02 83 02"),
    "no reply": frame("02 03 0000 0002"),
    "a function of its own": frame("02 41 0102") + frame("02 41 0304 0506"),
    "data that looks like our poll": frame("02 03 0000 0004") + with_crc(bytes.fromhex("02 03 08") + OUR_POLL),
    "a damaged reply": frame("02 03 0000 0040") + bytes.fromhex("02 03 80 00"),
}


class ScriptedWire:
    def __init__(self, echoes=False):
        self.pieces = []
        self.sent = []
        self.echoes = echoes

    def receive(self, timeout_s):
        return self.pieces.pop(0) if self.pieces else b""

    def send(self, data):
        self.sent.append(data)
        if self.echoes:
            self.pieces.append(data)


def hear(line, wire, data, piece_bytes=999):
    """Put bytes on the line, and then silence."""
    wire.pieces += [data[start : start + piece_bytes] for start in range(0, len(data), piece_bytes)]
    for _ in range(len(wire.pieces) + 5):
        line.attend()


@pytest.mark.parametrize("piece_bytes", [1, 5, 999])
@pytest.mark.parametrize("traffic", OTHER_TRAFFIC.values(), ids=OTHER_TRAFFIC)
def test_another_units_traffic_gets_no_answer_and_costs_no_poll(traffic, piece_bytes):
    wire = ScriptedWire()
    line = SharedLine(wire, 1, lambda request: OUR_REPLY[1:-2], gap_s=0)

    for _ in range(12):
        hear(line, wire, traffic + OUR_POLL, piece_bytes)

    assert wire.sent == [OUR_REPLY] * 12


def test_its_own_echo_gets_no_answer():
    wire = ScriptedWire(echoes=True)
    line = SharedLine(wire, 1, lambda request: request if request[0] == 6 else OUR_REPLY[1:-2], gap_s=0)
    write = frame("01 06 0001 0003")

    for request in (OUR_POLL, write, write):
        hear(line, wire, request)

    assert wire.sent == [OUR_REPLY, write, write]


def test_rtu_is_served_over_tcp_with_broadcasts_and_exceptions():
    rig = PollingMaster(DeviceMap(LEVEL, VALVE), SERVING, timeout_s=10)
    rig.exchange(0.0, [7])
    with (
        serve(parse_url("rtu+tcp://127.0.0.1:0"), 1, rig) as url,
        socket.create_connection(("127.0.0.1", parse_url(url).port), timeout=10) as master,
    ):

        def ask(request):
            master.sendall(request)
            return master.recv(99)

        assert ask(OTHER_TRAFFIC["an exception"] + OUR_POLL) == OUR_REPLY
        assert ask(frame("00 06 0001 0009") + frame("01 03 0001 0001")) == frame("01 03 02 0009")
        assert ask(frame("01 03 0000 0009")) == frame("01 83 02")
        assert ask(frame("01 03 0000 0000")) == frame("01 83 03")
        assert ask(frame("01 41 0000")) == frame("01 c1 01")


def test_a_master_that_polls_past_the_end_is_told_which_request_was_refused():
    rig = PollingMaster(DeviceMap(LEVEL, VALVE), SERVING, timeout_s=0.05)
    rig.exchange(0.0, [7])

    def poll_for_ever():
        while rig.read("holding", 0, 20) is None:
            rig.exchange(0.0, [7])

    with pytest.raises(TargetError, match="read of holding addresses 0 to 19: the map ends at address 1"):
        poll_for_ever()


def poll_and_write_once(on_change, writes=1):
    rig = PollingMaster(DeviceMap(LEVEL, VALVE, on_change=frozenset(on_change)), SERVING, timeout_s=0.2)
    for tick in range(20):
        reply = rig.exchange(0.0, [7])
        rig.read("holding", 0, 1)
        if tick < writes:
            rig.write("holding", 1, struct.pack(">H", 3))
    rig.finish()
    return rig, reply


def test_a_master_may_write_only_on_change_but_then_nothing_shows_its_steps():
    rig, reply = poll_and_write_once(["valve"])

    assert reply.outputs == [3]
    assert reply.latency_s > 0
    assert not rig.observes_steps


def test_without_the_option_the_error_names_it():
    with pytest.raises(NoReply, match=r"target\.write_on_change"):
        poll_and_write_once([])


def test_a_master_that_never_writes_is_no_pass_even_with_the_option():
    with pytest.raises(NoReply, match="never wrote"):
        poll_and_write_once(["valve"], writes=0)
