"""The habits of real Modbus devices and gateways, as their users have reported them."""

import itertools
import threading
import time

import pytest

import hil
from targets.devices.third_party import DeviceMap, Handshake, Roles, ThirdPartyDevice
from targets.errors import NoReply, Overwritten, SetupError
from targets.launch import Options, launch
from targets.links.modbus.ascii import AsciiWire
from targets.links.modbus.client import LinkSettings, Refusal, connect
from targets.links.modbus.registers import Register
from targets.links.modbus.wire import SerialAddress, parse_url
from tests.targets.bench_device import DONE, REQUEST, VENDOR, Device, VendorPI, on_socket
from tests.targets.test_third_party_device import MemoryLink

PATIENT = LinkSettings(timeout_s=10)
HANDSHAKE = (Register("request", REQUEST), Register("done", DONE))
PI_MAP = DeviceMap(
    (Register("setpoint", 0, "float32"), Register("temperature", 2, "int16", scale=0.01)),
    (Register("valve", 10, "float32", "CDAB"),),
    HANDSHAKE,
)
TRACKS = {"metric": "tracking.mean_abs_error", "max": 100}
SHORT_RUN = {"scenario.duration": "4 min", "scenario.setpoint": [["10 s", 5]], "require": [TRACKS]}


def read_word(client, address):
    return int.from_bytes(client.read(address, (1,)))


class Closing(VendorPI):
    """Closes its connection, unanswered, at each request for which `closes(pdu)` is true."""

    def __init__(self, closes):
        super().__init__()
        self.closes = closes

    def serve(self, pdu):
        if self.closes(pdu):
            raise ConnectionError
        return super().serve(pdu)


def test_a_closed_connection_is_made_again_and_counted():
    requests = iter(range(1_000_000))
    with on_socket(Closing(lambda pdu: next(requests) in (20, 41, 62, 83, 104, 125))) as url:
        result = hil.run(VENDOR, target=url, overrides=SHORT_RUN)

    assert result.passed, result.problems
    assert result.metrics["link.reconnects"] == 6
    assert result.metrics["firmware.restarts"] == 0


@pytest.mark.parametrize("at_request", range(6))
def test_a_new_connection_does_not_hide_a_restart(at_request):
    def restarts(pdu):
        is_due = len(plc.requests) == first_request + at_request and plc.valve != 0
        if is_due:
            plc.restart()
        return is_due

    first_request = 10**9
    options = Options(LinkSettings(timeout_s=0.2, retries=0))
    with on_socket(plc := Closing(restarts)) as url, launch(url, PI_MAP, options) as (device, _):
        device.exchange(0.0, [5.0, 1.0])
        first_request = len(plc.requests)
        try:
            was_seen = any(device.exchange(0.0, [5.0, 1.0]).restarted for _ in range(2))
        except NoReply as error:
            was_seen = "did not finish its step" in str(error)

    assert was_seen


def test_the_safe_values_get_a_new_connection_when_the_old_one_has_gone_silent():
    class BehindFirewall(VendorPI):
        is_cut_off = False

        def attend(self, descriptor, rtu):
            self.is_cut_off = False
            super().attend(descriptor, rtu)

        def serve(self, pdu):
            return b"\0\0" if self.is_cut_off else super().serve(pdu)

    options = Options(LinkSettings(timeout_s=0.3, retries=0))
    with on_socket(plc := BehindFirewall()) as url, launch(url, PI_MAP, options) as (device, _):
        plc.is_cut_off = True
        device.make_safe({"valve": 2.0})

    assert plc.holding[10:12] == [0, 0x4000]


class Refusing(Device):
    """Answers its first requests with an exception."""

    def __init__(self, code, count):
        super().__init__()
        self.refusals = [code] * count

    def serve(self, pdu):
        return bytes([pdu[0] | 0x80, self.refusals.pop()]) if self.refusals else super().serve(pdu)


@pytest.mark.parametrize("code", [5, 6, 10, 11])
def test_a_passing_exception_is_retried_for_longer_than_the_retries_last(code):
    with on_socket(Refusing(code, 2)) as url, connect(url, LinkSettings(timeout_s=10, retries=0)) as client:
        assert read_word(client, 7) == 7
        assert client.counts.retries == 2


def test_a_gateway_exception_is_no_sign_that_the_device_has_booted():
    settings = LinkSettings(timeout_s=0.1, retries=0, boot_s=30)
    with on_socket(gateway := Refusing(11, 20)) as url, connect(url, settings) as client:
        client.wait_for_boot(0)

    assert gateway.refusals == []


@pytest.mark.parametrize(
    ("code", "name"),
    [
        (4, "device failure"),
        (5, "acknowledge"),
        (7, "negative acknowledge"),
        (8, "memory parity"),
        (10, "gateway path"),
    ],
)
def test_a_lasting_exception_is_named(code, name):
    with (
        on_socket(Refusing(code, 1000)) as url,
        connect(url, LinkSettings(timeout_s=0.1)) as client,
        pytest.raises(Refusal, match=f"exception {code}, {name}"),
    ):
        read_word(client, 7)


def test_replies_with_transaction_id_0_are_taken_but_a_late_one_answers_no_other_request():
    class Forgetful(Device):
        def send(self, write, frame):
            time.sleep({2: 0.45, 3: 0.05}.get(len(self.requests), 0))
            write(bytes(2) + frame[2:])

    with on_socket(Forgetful()) as url, connect(url, LinkSettings(timeout_s=0.3, retries=5)) as client:
        assert [read_word(client, address) for address in (6, 7, 8, 9)] == [6, 7, 8, 9]


def test_another_wrong_transaction_id_is_named():
    class Swapping(Device):
        def send(self, write, frame):
            write(frame[1::-1] + frame[2:])

    with (
        on_socket(Swapping()) as url,
        connect(url, LinkSettings(timeout_s=0.1, boot_s=0.5)) as client,
        pytest.raises(NoReply, match="transaction id 256"),
    ):
        client.wait_for_boot(0)


def run_with_code(steps, overrides):
    """Run a PI whose int16 valve reads 0x8000 at these steps."""

    class Blank(VendorPI):
        def step(self):
            super().step()
            self.holding[10] = 0x8000 if self.steps in steps else round(100 * self.valve) & 0xFFFF

    valve = {"target.registers.valve": {"address": 10, "type": "int16", "scale": 0.01}}
    with on_socket(Blank()) as url:
        return hil.run(VENDOR, target=url, overrides=SHORT_RUN | valve | overrides)


def test_an_output_outside_its_range_is_counted_and_reported():
    result = run_with_code([20], {})

    assert result.metrics["link.clamped"] == 1
    assert any("valve outside its range in one tick" in note for note in result.notes)


def test_a_declared_code_is_counted_and_the_last_value_holds():
    result = run_with_code([20], {"target.registers.valve.invalid": [0x8000]})

    assert result.passed, result.problems
    assert result.metrics["link.invalid"] == 1
    assert result.trace["valve"][19] == result.trace["valve"][18] > 0


def test_an_output_that_often_has_no_value_is_no_pass():
    result = run_with_code(range(20, 30), {"target.registers.valve.invalid": [-32768]})

    assert result.status == 3
    assert "valve had no value in 10 ticks" in result.problems[0]


def test_a_code_that_the_register_cannot_hold_is_refused():
    with pytest.raises(hil.InputError, match=r"target\.registers\.temperature: the type int16 cannot hold -327\.68"):
        hil.run(VENDOR, overrides={"target.registers.temperature.invalid": [-327.68]})


def test_requests_keep_their_gap():
    class Timing(Device):
        def send(self, write, frame):
            times.append(time.perf_counter())
            write(frame)

    times = []
    with on_socket(Timing()) as url, connect(url, LinkSettings(timeout_s=10, request_gap_s=0.02)) as client:
        for address in range(4):
            read_word(client, address)

    assert min(later - earlier for earlier, later in itertools.pairwise(times)) >= 0.02


@pytest.mark.parametrize(
    ("order", "data"),
    [
        ("ABCD", "400921fb54442d18"),
        ("CDAB", "2d18544421fb4009"),
        ("BADC", "0940fb214454182d"),
        ("DCBA", "182d4454fb210940"),
    ],
)
def test_pi_as_a_float64_in_each_order(order, data):
    register = Register("x", 0, "float64", order)

    assert register.encode(3.141592653589793) == (bytes.fromhex(data), False)
    assert register.decode(bytes.fromhex(data)) == 3.141592653589793


def test_rtu_over_tcp():
    class DeviceServer(Device):
        def attend(self, descriptor, rtu):
            super().attend(descriptor, rtu=True)

    with on_socket(DeviceServer()) as url, connect(f"rtu+{url}", PATIENT) as client:
        assert read_word(client, 7) == 7


def test_a_line_of_seven_data_bits_carries_ascii():
    assert parse_url("rtu:COM3?baud=9600&bits=7&parity=E") == SerialAddress("COM3", 9600, "E", 1, 7, is_ascii=True)
    with pytest.raises(SetupError, match="RTU frames need 8 data bits"):
        parse_url("rtu:COM3?bits=7&framing=rtu")


def test_ascii_frames_against_published_ones():
    class Line:
        def send(self, frame):
            sent.append(frame)

        def receive(self, timeout_s):
            return pieces.pop(0)

    sent = []
    pieces = [b":110306AE415652434000\r\n:110306AE41", b"56524340CC\r\n"]
    wire = AsciiWire(Line())

    wire.send(bytes.fromhex("1103006B00037687"))

    assert sent == [b":1103006B00037E\r\n"]
    assert wire.receive(1.0) == bytes.fromhex("110306AE415652434049AD")


def test_the_heartbeat_changes_at_each_tick_and_between_ticks():
    class Watching(VendorPI):
        def after_write(self, address, count):
            super().after_write(address, count)
            if address == 50:
                beats.append(self.holding[50])
                if len(beats) == 6:
                    enough.set()

    beats = []
    enough = threading.Event()
    slow = DeviceMap(PI_MAP.inputs, PI_MAP.outputs, HANDSHAKE, heartbeat=(Register("heartbeat", 50), 0.02))
    with on_socket(Watching()) as url, launch(url, slow, Options(PATIENT)) as (device, _):
        for tick in range(3):
            device.exchange(0.0, [0.0, 0.0])
            assert len(beats) > tick
        assert enough.wait(10)

    assert beats[:6] == [1, 2, 3, 4, 5, 6]


def test_a_set_point_is_written_only_when_it_changes():
    with on_socket(plc := VendorPI()) as url:
        overrides = {"target.write_on_change": ["setpoint"], "target.heartbeat": 50}
        result = hil.run(VENDOR, target=url, overrides=SHORT_RUN | overrides)

    assert result.passed, result.problems
    assert sum(function == 16 and address == 0 for function, address, _ in plc.requests) == 2


def run_on_change(program, values):
    """Write `pump` on change, to a device whose program is `program(tick, memory)`. Return the values written."""

    class Counting(MemoryLink):
        def write(self, values):
            written.extend(value for name, value in values.items() if name == "pump")
            return super().write(values)

    written = []
    ticks = iter(range(len(values)))
    link = Counting(lambda memory: program(next(ticks), memory))
    device = ThirdPartyDevice(link, Roles(("pump",), (), Handshake("request", "done"), on_change=frozenset(["pump"])))
    for value in values:
        device.exchange(0.0, [value])
    device.finish()
    return written


@pytest.mark.parametrize("at_tick", [0, 3])
def test_an_overwrite_is_seen_though_the_input_is_written_on_change(at_tick):
    def clear_once(tick, memory):
        if tick == at_tick:
            memory["pump"] = 0

    with pytest.raises(Overwritten):
        run_on_change(clear_once, [5] * 6 + [10] * 6)


def test_a_value_that_the_device_rounds_is_written_twice_and_no_more():
    def rounds(tick, memory):
        memory["pump"] = round(memory["pump"])

    assert run_on_change(rounds, [5.2] * 6 + [10] * 6) == [5.2, 5.2, 10]


def test_after_a_restart_an_unchanged_input_is_written_again():
    device_map = DeviceMap(PI_MAP.inputs, PI_MAP.outputs, HANDSHAKE, on_change=frozenset(["setpoint"]))
    with on_socket(plc := VendorPI()) as url, launch(url, device_map, Options(PATIENT)) as (device, _):
        first = device.exchange(0.0, [5.0, 0.0])
        plc.restart()
        again = device.exchange(0.0, [5.0, 0.0])

    assert again.restarted
    assert again.outputs == first.outputs


@pytest.mark.parametrize(("valve_at", "max_gap", "last_read"), [(3, 0, (3, 0, 5)), (10, 7, (3, 0, 12))])
def test_the_read_back_shares_the_request_for_the_outputs(valve_at, max_gap, last_read):
    device_map = DeviceMap(PI_MAP.inputs, (Register("valve", valve_at, "float32", "CDAB"),), HANDSHAKE)
    options = Options(LinkSettings(timeout_s=10, max_gap=max_gap))
    with on_socket(plc := VendorPI()) as url, launch(url, device_map, options) as (device, _):
        device.exchange(0.0, [0.0, 0.0])
        plc.requests.clear()
        reply = device.exchange(0.0, [10.0, 0.0])

    assert plc.requests == [(3, DONE, 1), (16, 0, 3), (16, REQUEST, 1), (3, DONE, 1), last_read]
    assert reply.outputs == pytest.approx([12.3 if valve_at == 10 else 0])


@pytest.mark.slow
def test_a_usb_latency_timer_under_a_shorter_tick_is_the_links_failure():
    class BehindUsb(VendorPI):
        def send(self, write, frame):
            time.sleep(0.016)
            write(frame)

    on_time = {"scenario.duration": "10 min", "require": [{"metric": "latency.missed_deadlines", "max": 0}]}
    with on_socket(BehindUsb()) as url:
        result = hil.run(VENDOR, target=url, speed=200, overrides=SHORT_RUN | on_time)

    assert result.status == 1, result.problems
    assert result.metrics["latency.missed_deadlines"] == 300
