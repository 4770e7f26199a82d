"""The C Modbus server, as seen by clients that are not ours."""

import contextlib
import itertools
import re
import socket
import struct
import subprocess
import time
from typing import NamedTuple

import pytest
import serial
from pymodbus.client import ModbusSerialClient, ModbusTcpClient

from targets.links.modbus.wire import parse_url
from targets.runners import find_runner
from tests.support import need
from tests.targets.counting_law import MAGIC_READ, READ_MAGIC, counting_kernel, rtu_frame, step_request
from tests.targets.serial_bridge import started

CHIPS = ["stm32f4", "nrf51"]
TIMEOUT_S = 20

# Addresses, from docs/registers.md.
COMMAND = 16
PERIOD = 18
WATCHDOG = 20
INPUTS = 256
REQUEST = 260
RESULTS = 512


class Results(NamedTuple):
    """The counting kernel's block of results."""

    done: int
    steps: int
    total: int
    frozen: int


@pytest.fixture(scope="module")
def address_of():
    """A function from the name of a target to its address. Each target is started once."""
    with contextlib.ExitStack() as stack:
        addresses = {}

        def start(name):
            if name not in addresses:
                runner = find_runner(name)
                addresses[name] = parse_url(stack.enter_context(started(runner, runner.build(counting_kernel()))).url)
            return addresses[name]

        yield start


@pytest.fixture(params=[*CHIPS, "host"])
def address(request, address_of):
    """The address of each target that runs the C server."""
    return address_of(request.param)


@pytest.fixture
def client(address):
    """A pymodbus client of a target that has just been reset."""
    if hasattr(address, "host"):
        connection = ModbusTcpClient(address.host, port=address.port, timeout=TIMEOUT_S, retries=0)
    else:
        connection = ModbusSerialClient(address.port, baudrate=115200, timeout=TIMEOUT_S, retries=0)
    with connection:
        assert not connection.write_registers(COMMAND, [1, 0, 0, 0, 0, 0]).isError()
        yield connection


@pytest.fixture(params=CHIPS)
def line(request, address_of):
    """An emulated chip's serial port."""
    with serial.Serial(address_of(request.param).port, timeout=TIMEOUT_S) as port:
        yield port


def inputs(x, count):
    """Return the registers that send x, with no freeze request, and a count."""
    return list(struct.unpack(">5H", struct.pack(">iiH", 0, x, count)))


def decoded(reply):
    """Return the `Results` in a reply."""
    done, steps, _, _, total, frozen = struct.unpack(">HHIIii", struct.pack(">10H", *reply.registers))
    return Results(done, steps, total, frozen)


def results(client):
    """Read the `Results`."""
    return decoded(client.read_holding_registers(RESULTS, count=10))


def wait_until(condition):
    """Wait for a condition, and fail if it does not come."""
    deadline = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_answers(line, request, reply):
    """Send bytes, and check that the frame of this reply comes back."""
    line.write(request)
    assert line.read(len(reply) + 3) == rtu_frame(reply)


def test_functions_3_and_4_read_the_same_registers(client):
    holding = client.read_holding_registers(0, count=10).registers
    assert holding[:2] + holding[6:] == [0x484C, 1, 2, 2, *divmod(16_000_000, 0x10000)]
    assert client.read_input_registers(0, count=10).registers == holding


def test_functions_6_16_and_23_each_take_a_step(client):
    client.write_registers(INPUTS, inputs(-70_000, 1))
    assert results(client) == Results(done=1, steps=1, total=-70_000, frozen=0)
    client.write_register(REQUEST, 2)
    assert results(client) == Results(done=2, steps=2, total=-140_000, frozen=0)
    reply = client.readwrite_registers(read_address=RESULTS, read_count=10, write_address=INPUTS, values=inputs(5, 3))
    assert decoded(reply) == Results(done=3, steps=3, total=-139_995, frozen=0)


def test_inputs_alone_or_a_repeated_count_take_no_step(client):
    client.write_registers(INPUTS, inputs(3, 7))
    client.write_registers(INPUTS, inputs(3, 7))
    client.write_registers(INPUTS, inputs(100, 8)[:4])
    assert results(client) == Results(done=7, steps=1, total=3, frozen=0)


def test_a_reset_forgets_the_state_and_the_count(client):
    client.write_registers(INPUTS, inputs(3, 1))
    client.write_register(COMMAND, 1)
    assert client.read_holding_registers(COMMAND).registers == [0]
    assert results(client) == Results(done=0, steps=0, total=0, frozen=0)
    client.write_registers(INPUTS, inputs(4, 1))
    assert results(client) == Results(done=1, steps=1, total=4, frozen=0)


def test_a_refused_request_gets_its_exception_and_changes_nothing(client):
    refusals = [
        client.read_coils(0),
        client.read_holding_registers(10),
        client.read_input_registers(RESULTS, count=11),
        client.read_holding_registers(0xFFFF, count=2),
        client.write_register(0, 1),
        client.write_register(RESULTS, 1),
        client.write_registers(INPUTS, [*inputs(3, 1), 0]),
        client.readwrite_registers(read_address=600, read_count=1, write_address=INPUTS, values=inputs(3, 1)),
    ]
    assert [reply.exception_code for reply in refusals] == [1, 2, 2, 2, 2, 2, 2, 2]
    assert results(client) == Results(done=0, steps=0, total=0, frozen=0)


def test_the_watchdog_freezes_the_controller_once_requests_stop(client):
    client.write_registers(WATCHDOG, [0, 20])
    client.write_registers(INPUTS, inputs(1, 1))
    wait_until(lambda: results(client).frozen)
    assert results(client) == Results(done=1, steps=2, total=2, frozen=1)


def test_the_devices_own_clock_steps_no_faster_than_its_period(client):
    client.write_registers(PERIOD, [0, 20_000])
    began = time.monotonic()
    client.write_registers(INPUTS, inputs(1, 1))
    wait_until(lambda: results(client).steps >= 20)
    assert time.monotonic() - began > 19 * 0.02


def test_mbpoll_writes_and_reads(address):
    tcp = hasattr(address, "host")
    link = ["-m", "tcp", "-p", str(address.port)] if tcp else ["-m", "rtu", "-b", "115200", "-P", "none"]

    def mbpoll(first, data_type, *options, write=()):
        command = [need("mbpoll"), *link, "-0", "-1", "-B", "-o", "10", "-r", str(first), "-t", data_type, *options]
        command += [address.host if tcp else address.port, "--", *map(str, write)]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return [int(value) for value in re.findall(r"^\[\d+\]:\s+(-?\d+)", printed, re.MULTILINE)]

    mbpoll(COMMAND, "4", write=[1, 0, 0, 0, 0, 0])
    mbpoll(INPUTS, "4:int", write=[0, -123_456])
    mbpoll(REQUEST, "4", write=[9])
    assert mbpoll(RESULTS, "4", "-c", "2") == [9, 1]
    assert mbpoll(RESULTS + 6, "3:int") == [-123_456]


@pytest.mark.parametrize("pdu", ["0300000000", "030000007e", "100100000203000000", "17020000000100000102ffff"])
def test_a_wrong_count_is_an_illegal_value(line, pdu):
    request = bytes.fromhex(pdu)
    assert_answers(line, rtu_frame(request), bytes([request[0] | 0x80, 3]))


def test_a_request_is_found_behind_any_stray_byte(line):
    for stray in range(256):
        assert_answers(line, bytes([stray]) + rtu_frame(READ_MAGIC), MAGIC_READ)


def test_a_frame_may_be_split_anywhere_even_if_its_crc_ends_in_zero(line):
    frames = (rtu_frame(step_request(x, 1)) for x in itertools.count())
    frame = next(frame for frame in frames if frame[-1] == 0)
    for cut in range(1, len(frame)):
        line.write(frame[:cut])
        time.sleep(0.02)
        assert_answers(line, frame[cut:], bytes([23, 2, 0, 1]))


def test_a_broadcast_is_obeyed_and_only_our_own_good_frames_are_answered(line):
    damaged = rtu_frame(step_request(0, 43))[:-1] + b"?"
    line.write(rtu_frame(step_request(0, 41), unit=0) + rtu_frame(step_request(0, 42), unit=2) + damaged)
    assert_answers(line, rtu_frame(bytes([3, 2, 0, 0, 1])), bytes([3, 2, 0, 41]))


def test_tcp_requests_may_come_in_pieces_or_together_and_rubbish_ends_only_its_own_connection(address_of):
    host = address_of("host")
    request, reply = (struct.pack(">HHHB", 7, 0, len(pdu) + 1, 1) + pdu for pdu in (READ_MAGIC, MAGIC_READ))
    with (
        socket.create_connection((host.host, host.port), TIMEOUT_S) as good,
        socket.create_connection((host.host, host.port), TIMEOUT_S) as bad,
    ):
        bad.sendall(b"GET / HTTP/1.0\r\n\r\n")
        assert bad.recv(1) == b""
        good.sendall(request[:5])
        time.sleep(0.02)
        good.sendall(request[5:] + request)
        with good.makefile("rb") as replies:
            assert replies.read(2 * len(reply)) == 2 * reply
