"""Each way in which a Modbus link fails in the field, over a real pty or socket."""

import itertools
import struct
import time

import pytest

import hil
from firmware.runtime import registers as reg
from targets.devices.firmware import FirmwareDevice, Timing
from targets.devices.third_party import DeviceMap
from targets.errors import NoReply, TargetError
from targets.links.modbus.client import LinkSettings, Refusal, connect
from targets.links.modbus.registers import Register
from targets.runners import find_runner
from tests.hil.loops import OWN
from tests.support import design_of
from tests.targets.bench_device import VENDOR, Device, VendorPI, on_pty, on_socket
from tests.targets.modbus_support import open_device
from tests.targets.serial_bridge import started

SHORT_TIMEOUT = LinkSettings(timeout_s=0.3, retries=5)
LONG_TIMEOUT = LinkSettings(timeout_s=10)
either_link = pytest.mark.parametrize("link", [on_pty, on_socket])
LATENCY_ONLY = {"require": [{"id": "quick", "metric": "latency.p50_ms", "max": 1000}]}
PI_MAP = DeviceMap(
    (Register("setpoint", 0, "float32"), Register("temperature", 2, "int16", scale=0.01)),
    (Register("valve", 10, "float32", "CDAB"),),
    (Register("request", 100), Register("done", 101)),
)


def read_word(client, address):
    """Return one holding register."""
    return int.from_bytes(client.read(address, (1,)))


@pytest.fixture(scope="module")
def kernel():
    """The kernel of the example that has a PI controller of its own."""
    return design_of(OWN).kernel


@either_link
def test_a_late_reply_does_not_answer_the_next_request(link):
    class Late(Device):
        def send(self, write, frame):
            time.sleep({1: 1.5 * SHORT_TIMEOUT.timeout_s, 2: 0.05}.get(len(self.requests), 0))
            write(frame)

    with link(Late()) as url, connect(url, SHORT_TIMEOUT) as client:
        assert [read_word(client, 7), read_word(client, 8), read_word(client, 9)] == [7, 8, 9]
        assert client.counts.discarded >= 1


@either_link
def test_a_lost_reply_is_asked_for_again_and_the_controller_steps_once(link):
    class Lossy(VendorPI):
        def send(self, write, frame):
            if self.requests[-1] != (16, 100, 1) or self.requests.count((16, 100, 1)) > 1:
                write(frame)

    with link(device := Lossy()) as url, connect(url, SHORT_TIMEOUT) as client:
        reply = open_device(client, PI_MAP).exchange(0.0, [10.0, 0.0])
    assert device.requests.count((16, 100, 1)) > 1
    assert device.steps == 1
    assert reply.outputs == pytest.approx([12.3])


@pytest.mark.parametrize(
    ("order", "words"),
    [("ABCD", [0x47F1, 0x2000]), ("CDAB", [0x2000, 0x47F1]), ("BADC", [0xF147, 0x0020]), ("DCBA", [0x0020, 0xF147])],
)
def test_each_byte_order_against_fixed_vectors(order, words):
    device = Device()
    device_map = DeviceMap((Register("x", 0, "float32", order),), (Register("y", 5, "float32", order),))
    device.holding[5:7] = words
    with on_pty(device) as url, connect(url, LONG_TIMEOUT) as client:
        assert open_device(client, device_map).exchange(0.0, [123456.0]).outputs == [123456.0]
    assert device.holding[:2] == words


@pytest.mark.parametrize(
    ("register", "value", "data"),
    [
        (Register("x", 0, "int16", scale=0.01), -1.5, "ff6a"),
        (Register("x", 0, "uint16", scale=0.5, offset=-100), 20000.0, "9d08"),
        (Register("x", 0, "int16", "BADC"), 258.0, "0201"),
        (Register("x", 0, "int32", "CDAB"), -2.0, "fffeffff"),
        (Register("x", 0, "uint32", "DCBA"), 4_000_000_000.0, "00286bee"),
    ],
)
def test_each_type_with_scale_and_offset(register, value, data):
    assert register.encode(value) == (bytes.fromhex(data), False)
    assert register.decode(bytes.fromhex(data)) == pytest.approx(value)


@either_link
def test_addresses_are_zero_based_and_a_refusal_hints_at_4xxxx(link):
    with link(Device()) as url, connect(url, LONG_TIMEOUT) as client:
        assert read_word(client, 0) == 0
        assert int.from_bytes(client.read(3, (1,), "input")) == 10_003
        with pytest.raises(Refusal, match="4xxxx"):
            read_word(client, 40001)


def test_an_adapters_echo_is_no_answer():
    device = Device()
    device.echo = True
    device.functions = {3, 6}
    with on_pty(device) as url, connect(url, LinkSettings(timeout_s=0.5, retries=1)) as client:
        client.write(4, (1,), b"\x12\x34")
        assert read_word(client, 4) == 0x1234
        assert device.requests[1] == (6, 4, 0x1234)
        device.mute_until = float("inf")
        with pytest.raises(NoReply):
            client.write(4, (1,), b"\0\1")


@either_link
def test_a_frame_in_pieces_is_one_frame(link):
    class Stuttering(Device):
        def send(self, write, frame):
            for byte in frame:
                write(bytes([byte]))
                time.sleep(0.016)

    with link(device := Stuttering()) as url, connect(url, LONG_TIMEOUT) as client:
        assert client.read(20, (2,)) == b"\0\x14\0\x15"
    assert len(device.requests) == 1


def test_a_board_that_resets_when_its_port_opens_is_waited_for():
    class Booting(VendorPI):
        def send(self, write, frame):
            banner = b"Booting v1.3\r\n\x01\x03" if len(self.requests) == 1 else b""
            write(banner + frame)

    device = Booting()
    device.mute_until = time.monotonic() + 2
    with on_pty(device) as url, connect(url, LinkSettings(timeout_s=0.3, retries=3)) as client:
        assert open_device(client, PI_MAP).exchange(0.0, [10.0, 0.0]).outputs == pytest.approx([12.3])


def test_a_reset_in_mid_run_is_seen_and_fails_the_run():
    class Resetting(VendorPI):
        def before_read(self, address, count):
            if self.steps == 200 and self.requests[-2][1] == 10:
                self.restart()

    with on_socket(Resetting()) as url:
        result = hil.run(VENDOR, target=url, overrides=LATENCY_ONLY)
    assert result.verdict == "fail"
    assert "restarted by itself and lost its state, at tick 200" in result.problems[0]


def test_our_firmwares_reset_is_seen(kernel):
    runner = find_runner("host")
    with runner.start(runner.build(kernel)) as running, connect(running.url, LONG_TIMEOUT) as client:
        rig_side = FirmwareDevice(client, kernel, Timing())
        first, second = (rig_side.exchange(0.0, [0, 0.0, 10.0]) for _ in range(2))
        client.write(reg.SETTINGS_AT, (1,), b"\0\1")
        again = rig_side.exchange(0.0, [0, 0.0, 10.0])
    assert [first.restarted, second.restarted, again.restarted] == [False, False, True]
    assert again.outputs == first.outputs != second.outputs


def test_any_stray_byte_ahead_of_a_reply_is_skipped():
    class Noisy(Device):
        def send(self, write, frame):
            write(bytes([len(self.requests) - 1]) + frame)

    with on_pty(Noisy()) as url, connect(url, LONG_TIMEOUT) as client:
        assert [read_word(client, address) for address in range(256)] == list(range(256))
        assert client.counts.discarded == 256


@either_link
def test_our_firmware_without_function_23_is_reached_by_16_and_3(link, kernel):
    class Ours(Device):
        def after_write(self, address, count):
            if address == reg.INPUTS_AT:
                request = self.holding[address + count - 1]
                self.holding[reg.RESULTS_AT : reg.RESULTS_AT + 10] = [request, request, *[0] * 7, 5]
            self.holding[reg.SETTINGS_AT] = 0

    device = Ours()
    device.holding[:10] = reg.info_words(kernel)
    with link(device) as url, connect(url, LONG_TIMEOUT) as client:
        rig_side = FirmwareDevice(client, kernel, Timing())
        answers = [rig_side.exchange(0.0, [0, 0.0, 1.0]).outputs for _ in range(2)]
    assert answers == [[0, 5 * kernel.outputs[1].resolution]] * 2
    assert [function for function, *_ in device.requests[-5:]] == [23, 16, 3, 16, 3]


def test_a_cap_on_registers_splits_between_values():
    device = Device()
    device.cap = 50
    with on_pty(device) as url, connect(url, LONG_TIMEOUT) as client:
        data = client.read(0, (1,) + (2,) * 40)
    assert struct.unpack(">81H", data) == tuple(range(81))
    assert all((address + count) % 2 for _, address, count in device.requests)


@pytest.mark.parametrize("torn_at", [0, 1, 2])
def test_a_value_torn_by_a_scan_is_never_taken(torn_at):
    class Scanning(Device):
        def before_read(self, address, count):
            self.holding[8:10] = next(scans)

    whole = itertools.cycle([[0, 0xFFFF], [1, 0]])
    torn = itertools.cycle([[1, 0xFFFF], [0, 0]])
    scans = (next(torn if n % 4 == torn_at else whole) for n in itertools.count())
    with on_socket(Scanning()) as url, connect(url, LONG_TIMEOUT) as client:
        rig_side = open_device(client, DeviceMap((Register("x", 0),), (Register("y", 8, "uint32"),)))
        assert {rig_side.exchange(0.0, [0.0]).outputs[0] for _ in range(50)} <= {0xFFFF, 0x10000}


def test_a_board_that_still_runs_the_old_image_is_refused(kernel):
    runner = find_runner("stm32f4")
    with started(runner, runner.build(kernel)) as running:
        result = hil.run(OWN, target=running.url, overrides={"controller.num": [49, 1.2]})
    assert result.status == 3
    assert "another image" in result.problems[0]


@either_link
def test_a_link_that_vanishes_is_status_3_with_the_trace_so_far(link, tmp_path):
    class Dying(VendorPI):
        def step(self):
            super().step()
            self.running = self.steps < 150

    with link(Dying()) as url:
        result = hil.run(VENDOR, target=url, out=tmp_path)
    assert result.status == 3
    assert "lost" in result.problems[0]
    assert len((tmp_path / "trace.csv").read_text().splitlines()) == 1 + 149
    assert not any(check.verdict == "pass" for check in result.requirements)


def test_a_value_outside_its_register_is_clamped_and_counted():
    with on_socket(device := VendorPI()) as url, connect(url, LONG_TIMEOUT) as client:
        reply = open_device(client, PI_MAP).exchange(0.0, [0.0, 400.0])
    assert reply.sent[1] == pytest.approx(327.67)
    assert device.holding[2] == 32767
    assert client.counts.clamped == 1


def test_a_nan_from_the_device_fails_the_run():
    class Broken(VendorPI):
        def step(self):
            super().step()
            self.holding[11] = 0x7FC0 if self.steps > 20 else self.holding[11]

    with on_socket(Broken()) as url:
        result = hil.run(VENDOR, target=url, overrides=LATENCY_ONLY)
    assert result.status == 1
    assert result.problems[0] == "the device sent NaN or infinity for valve at tick 20"


def test_a_device_that_never_finishes_its_step_does_not_hang():
    with on_socket(Device()) as url, connect(url, LinkSettings(timeout_s=0.3, retries=1)) as client:
        rig_side = open_device(client, PI_MAP)
        with pytest.raises(TargetError, match="did not finish its step"):
            rig_side.exchange(0.0, [0.0, 0.0])
