"""What only the chips have: restarts after a fault or a hang, reception during a step, and the direction pin."""

import contextlib
import struct
from dataclasses import replace

import pytest

from firmware.blocks.channel import WHOLE_NUMBERS
from firmware.errors import DesignError
from firmware.kernel.builder import KernelBuilder
from firmware.runtime.settings import RuntimeSettings, SerialLine
from targets.links.modbus.client import LinkSettings
from targets.runners import find_runner
from targets.runners.emulator.connection import board_client
from tests.targets.counting_law import MAGIC_READ, READ_MAGIC, counting_kernel, rtu_frame

CHIPS = ["stm32f4", "nrf51"]
SAFE = RuntimeSettings(power_up_outputs={"total": -5, "held": 1})
NO_RETRIES = LinkSettings(retries=0)

# From docs/registers.md.
POWER_UP, EXTERNAL, HARDWARE_WATCHDOG, FAULT = range(1, 5)
# From the Arm architecture manual.
HARD_FAULT = 3
BRANCH_TO_ITSELF = b"\xfe\xe7"
UNDEFINED_INSTRUCTION = b"\x00\xde"
# In the RAM of both chips, above all that these images use.
SPARE_RAM = 0x20003000


@contextlib.contextmanager
def running_board(chip, settings=SAFE, kernel=None):
    runner = find_runner(chip)
    with runner.start(runner.build(kernel or counting_kernel(), settings)) as running:
        running.board.survives_crashes = True
        yield running.board, board_client(running.board, NO_RETRIES)


def step(client, x, count):
    client.write(256, (2, 2, 1), struct.pack(">iiH", 0, x, count))


def outputs(client):
    return struct.unpack(">ii", client.read(518, (2, 2)))


def reset_cause(client):
    return struct.unpack(">HH", client.read(32, (1, 1)))


def execute(board, instruction):
    board.write_memory(SPARE_RAM, instruction)
    board.jump(SPARE_RAM)


@pytest.mark.parametrize("chip", CHIPS)
@pytest.mark.parametrize(
    ("instruction", "cause"), [(UNDEFINED_INSTRUCTION, (FAULT, HARD_FAULT)), (BRANCH_TO_ITSELF, (HARDWARE_WATCHDOG, 0))]
)
def test_a_fault_or_a_hang_restarts_the_chip_safely_and_leaves_its_cause(chip, instruction, cause):
    with running_board(chip) as (board, client):
        step(client, 7, count=1)
        assert reset_cause(client) == (POWER_UP, 0)
        assert outputs(client) == (7, 0)

        execute(board, instruction)
        board.sleep(4.5)

        assert board.restarts == 1
        assert reset_cause(client) == cause
        assert outputs(client) == (-5, 1)

        board.press_reset()
        board.sleep(0.1)
        assert reset_cause(client) == (EXTERNAL, 0)


@pytest.mark.parametrize("chip", CHIPS)
def test_an_idle_chip_sleeps_and_keeps_its_hardware_watchdog_fed(chip):
    with running_board(chip) as (board, client):
        step(client, 7, count=1)
        board.take_work()

        # Longer than the 32-bit timer's 268 s.
        board.sleep(600)

        assert board.take_work().awake_s < 0.1
        assert board.restarts == 0
        assert outputs(client) == (7, 0)


def slow_kernel(iterations):
    """Return a kernel that counts its steps the long way."""
    builder = KernelBuilder("slow")
    hold = builder.input("hold", WHOLE_NUMBERS)
    x = builder.input("x", WHOLE_NUMBERS)
    total = builder.state("total", 0.0, WHOLE_NUMBERS)
    with builder.repeat(iterations):
        builder.assign(total, total + x)
    builder.output("total", total)
    builder.output("held", hold)
    return builder.build()


@pytest.mark.parametrize("chip", CHIPS)
def test_no_request_is_lost_to_a_step_of_the_devices_own_clock(chip):
    with running_board(chip, replace(SAFE, period_s=0.05), slow_kernel(10_000)) as (board, client):
        board.take_work()
        for count in range(1, 61):
            # With no retries, one that was lost would raise an error.
            step(client, 1, count)
            board.sleep(0.007)

        step_s = board.take_work().step_cycles / board.clock_hz
        assert step_s > 0.005, "a step must last for many characters"


@pytest.mark.parametrize(
    ("chip", "name", "port", "pin"), [("stm32f4", "PB5", "GPIOB", 5), ("nrf51", "P0.03", "GPIO", 3)]
)
def test_the_direction_pin_is_high_from_the_first_bit_of_a_reply_to_its_last(chip, name, port, pin):
    line = SerialLine(baud=9600, parity="even", direction_pins={chip: name})
    with running_board(chip, replace(SAFE, line=line)) as (board, _):
        probe = board.probe_pin(port, pin)
        assert board.level(probe) == 0
        assert board.character_s(board.model.uart) == pytest.approx(11 / 9600, rel=0.005)

        started_s = board.now()
        board.send(rtu_frame(READ_MAGIC))
        assert board.receive(0.1) == rtu_frame(MAGIC_READ)
        board.sleep(0.01)

        high_s = board.take_mean(probe) * (board.now() - started_s)
        bits_beyond_the_reply = high_s * 9600 - 11 * len(rtu_frame(MAGIC_READ))
        assert -0.1 < bits_beyond_the_reply < 2
        assert board.level(probe) == 0


@pytest.mark.parametrize(
    ("target", "line", "message"),
    [
        ("nrf51", SerialLine(parity="odd"), "target.parity.*none or even"),
        ("nrf51", SerialLine(direction_pins={"": "PA8"}), "target.direction_pin.*P0.0 to P0.30"),
        ("stm32f4", SerialLine(direction_pins={"": "PA13"}), "no free pin"),
        ("micropython", SerialLine(direction_pins={"": "1); import os"}), "no pin of MicroPython's"),
    ],
)
def test_a_line_that_the_target_cannot_serve_is_refused(target, line, message):
    with pytest.raises(DesignError, match=message):
        find_runner(target).build(counting_kernel(), RuntimeSettings(line=line))


@pytest.mark.parametrize("chip", CHIPS)
def test_no_byte_is_lost_as_the_chip_goes_back_to_sleep(chip):
    with running_board(chip) as (board, _):
        # Each pause shifts the later bytes against the alarm, so that some come just before the processor sleeps.
        for pause_us in range(0, 200, 2):
            board.send(b"\xff")
            board.sleep(pause_us / 1e6)
            board.send(b"\xff" * 60 + rtu_frame(READ_MAGIC))

            assert board.receive(0.1) == rtu_frame(MAGIC_READ)
            board.sleep(0.002)
        assert board.seen.overruns == 0
