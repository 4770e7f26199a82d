"""Our firmware on a shared serial line, in simulated time: its turn to speak, echoes, babble and a drifting master."""

import random
import struct
from dataclasses import replace
from functools import partial

import pytest

from firmware.runtime.settings import RuntimeSettings, SerialLine
from targets.runners import find_runner
from tests.firmware.micropython_board import FAILING_INPUT, run_board
from tests.targets.counting_law import MAGIC_READ, READ_MAGIC, counting_kernel, rtu_frame, step_request

MS = 1000
SAFE = RuntimeSettings(power_up_outputs={"total": -5, "held": 1})
READ_RESULTS = rtu_frame(struct.pack(">BHH", 3, 512, 10))
READ_CAUSE = rtu_frame(struct.pack(">BHH", 3, 32, 1))
WRITE_ONE = rtu_frame(struct.pack(">BHH", 6, 259, 7))
# From docs/registers.md.
RESET_BY_WATCHDOG = 3
RESET_BY_FAULT = 4


def replies_of_micropython(frames, end_us, settings=SAFE, echo_delay_us=None):
    events = run_board(frames, end_us, settings, echo_delay_us=echo_delay_us)
    return [(event.time_us, event.value) for event in events if event.kind == "reply"]


def replies_of_chip(chip, frames, end_us, settings=SAFE, echo_delay_us=None):
    runner = find_runner(chip)
    sent = []
    with runner.start(runner.build(counting_kernel(), settings)) as running:
        board = running.board
        board.echoes = echo_delay_us == 0
        to_send = sorted(frames, reverse=True)
        while (now_us := round(board.now() * 1e6)) < end_us:
            if to_send and to_send[-1][0] <= now_us:
                board.send(to_send.pop()[1])
            elif reply := board.receive(((to_send[-1][0] if to_send else end_us) - now_us) / 1e6):
                while rest := board.receive(2 * settings.line.character_s):
                    reply += rest
                last_byte_us = board.now() * 1e6 - 2e6 * settings.line.character_s
                sent.append((last_byte_us - len(reply) * settings.line.character_s * 1e6, reply))
                if echo_delay_us:
                    to_send = sorted([*to_send, (last_byte_us + echo_delay_us, reply)], reverse=True)
    return sent


# Both chips run the same C here, so one of them is enough for a quick test.
@pytest.fixture(params=["stm32f4", pytest.param("nrf51", marks=pytest.mark.slow), "micropython"])
def replies(request):
    """Sends each (start in µs, bytes) to a new device, and gives each reply with the time at which it starts."""
    return replies_of_micropython if request.param == "micropython" else partial(replies_of_chip, request.param)


def results(reply):
    """Decode the counting kernel's block of results."""
    _, frame = reply
    return dict(zip(("done", "steps", "total", "held"), struct.unpack(">HH8xii", frame[3:-2]), strict=True))


@pytest.mark.parametrize(("baud", "gap_us"), [(9600, 4010), (115200, 1750)])
def test_a_reply_waits_for_three_and_a_half_characters_of_silence(replies, baud, gap_us):
    request = rtu_frame(READ_MAGIC, unit=9)
    line = SerialLine(unit=9, baud=baud)

    sent = replies([(MS, rtu_frame(READ_MAGIC)), (50 * MS, request)], 100 * MS, replace(SAFE, line=line))

    ((start_us, reply),) = sent
    request_end_us = 50 * MS + len(request) * 10e6 / baud
    assert reply == rtu_frame(MAGIC_READ, unit=9)
    # The line's timing is rounded to microseconds for each of the request's bytes.
    assert gap_us - len(request) <= start_us - request_end_us < gap_us + 1.1 * MS


@pytest.mark.parametrize(
    "request_frame",
    [WRITE_ONE, READ_RESULTS, rtu_frame(step_request(1, 1)), rtu_frame(bytes.fromhex("1001030001020007"))],
)
def test_on_a_line_that_echoes_each_request_is_answered_once(replies, request_frame):
    sent = replies([(MS, request_frame), (20 * MS, request_frame)], 500 * MS, echo_delay_us=0)

    assert [frame[1] for _, frame in sent] == [request_frame[1]] * 2


def test_an_echo_that_comes_late_does_not_go_on_for_ever(replies):
    assert len(replies([(MS, WRITE_ONE)], 2000 * MS, echo_delay_us=20 * MS)) == 3
    assert len(replies([(MS, READ_RESULTS)], 500 * MS, echo_delay_us=20 * MS)) == 1


def test_a_master_may_repeat_a_write(replies):
    at_once = [(n * 10 * MS, WRITE_ONE) for n in range(1, 4)]
    now_and_then = [(n * 300 * MS, WRITE_ONE) for n in range(1, 6)]

    assert len(replies(at_once + now_and_then, 1600 * MS)) == 8


def test_a_babbling_bus_does_not_starve_the_watchdog(replies):
    # No gap for 200 ms. The read is the end of the babble, and is served at the pause that follows it.
    babble = random.Random(0).randbytes(2300) + READ_RESULTS
    # With a step every 10 ms, the count of steps shows whether the timers ran during the babble.
    settings = replace(SAFE, watchdog_s=0.05, period_s=0.01)

    sent = replies([(MS, rtu_frame(step_request(1, 1))), (10 * MS, babble)], 300 * MS, settings)

    assert results(sent[-1])["held"] == 1
    assert results(sent[-1])["steps"] == 21


def test_a_broadcast_neither_resets_the_controller_nor_changes_its_settings(replies):
    broadcasts = [
        struct.pack(">BHH", 6, 16, 1),
        struct.pack(">BHHBHHII", 16, 16, 6, 12, 1, 0, 0, 1),
        struct.pack(">BHHHHBH", 23, 512, 1, 16, 1, 2, 1),
    ]
    frames = [rtu_frame(step_request(3, 1)), *(rtu_frame(pdu, unit=0) for pdu in broadcasts), READ_RESULTS]

    sent = replies([((n + 1) * 10 * MS, frame) for n, frame in enumerate(frames)], 100 * MS)

    assert results(sent[-1]) == {"done": 1, "steps": 1, "total": 3, "held": 0}


@pytest.mark.parametrize("drift", [-0.02, 0.02])
def test_each_sample_is_used_once_while_the_masters_clock_drifts(replies, drift):
    rng = random.Random(0)
    period_us = 50 * MS
    count = 150
    # Each sample has its own weight, so that a skip and a repeat cannot cancel in the total.
    frames = [
        (round(n * period_us * (1 + drift)) + rng.randrange(4 * MS), rtu_frame(step_request(n * n, n)))
        for n in range(1, count + 1)
    ]
    frames.append((frames[-1][0] + round(0.8 * period_us), READ_RESULTS))

    sent = replies(frames, frames[-1][0] + 10 * MS, replace(SAFE, period_s=period_us / 1e6))

    assert results(sent[-1])["steps"] == count
    assert results(sent[-1])["total"] == sum(n * n for n in range(1, count + 1))


@pytest.mark.parametrize("master_period_ms", [10, 170])
def test_a_master_at_another_rate_does_not_pull_the_timer(replies, master_period_ms):
    starts_ms = range(10, 4000, master_period_ms)
    frames = [(start * MS, rtu_frame(step_request(1, count))) for count, start in enumerate(starts_ms, 1)]

    sent = replies([*frames, (4010 * MS, READ_RESULTS)], 4020 * MS, replace(SAFE, period_s=0.05))

    # One with the first inputs, and then from 75 ms later to 4 s later.
    assert results(sent[-1])["steps"] == 1 + 79


def test_micropython_goes_safe_after_an_exception_and_says_so():
    frames = [READ_CAUSE, rtu_frame(step_request(3, 1)), rtu_frame(step_request(FAILING_INPUT, 2))]
    frames += [READ_RESULTS, READ_CAUSE, rtu_frame(step_request(4, 3)), READ_RESULTS]

    sent = replies_of_micropython([((n + 1) * 10 * MS, frame) for n, frame in enumerate(frames)], 100 * MS)

    cause_before, _, failed, cause_after, _, recovered = sent
    assert cause_before[1] == rtu_frame(bytes([3, 2, 0, RESET_BY_WATCHDOG]))
    assert results(failed) == {"done": 0, "steps": 0, "total": -5, "held": 1}
    assert cause_after[1] == rtu_frame(bytes([3, 2, 0, RESET_BY_FAULT]))
    assert results(recovered) == {"done": 3, "steps": 1, "total": 4, "held": 0}


def test_micropython_starts_its_hardware_watchdog_with_control_and_feeds_it():
    events = run_board([(20 * MS, rtu_frame(step_request(1, 1)))], 100 * MS, logs_feeds=True)

    (started,) = [event for event in events if event.kind == "watchdog"]
    assert 20 * MS < started.time_us < 25 * MS
    assert max(event.time_us for event in events if event.kind == "feed") > 98 * MS


def test_micropython_drives_the_direction_pin_for_the_whole_reply_and_no_longer():
    line = SerialLine(baud=19200, parity="even", direction_pins={"micropython": "2"})
    character_us = 10e6 / 19200

    uart, idle, raised, reply, lowered = run_board([(MS, rtu_frame(READ_MAGIC))], 50 * MS, replace(SAFE, line=line))

    assert uart.value == [19200, 0]
    assert [event.value for event in (idle, raised, lowered)] == [0, 1, 0]
    assert 0 <= lowered.time_us - reply.time_us - len(reply.value) * character_us < character_us
