"""The MicroPython server's framing and timers, given one byte at a time on a simulated clock."""

import random
import struct
from typing import NamedTuple

import pytest
from pymodbus.framer import FramerRTU

from firmware.kernel.builder import KernelBuilder
from firmware.runtime import registers as reg
from tests.firmware.micropython_tools import BOTH, KIND, desktop, run_script, small_integers

# An event is hex to receive, null for a pause, microseconds to idle, or true to lock the heap from there on.
# The clock wraps as a board's does, 3 ms after the start.
DRIVER = """
import binascii, device, rtu
now, locked = -3000, False
device.ticks_us = lambda: now & 0x3FFFFFFF
device.ticks_diff = lambda end, start: ((end - start) & 0x3FFFFFFF ^ 0x20000000) - 0x20000000
unit = device.Device()
server = rtu.Server(unit)

def call(method, *arguments):
    if locked:
        heap_lock()
    reply = method(arguments[0]) if arguments else method()
    if locked:
        heap_unlock()
    return binascii.hexlify(reply).decode() if reply else ""

receive, pause, poll = server.receive, server.pause, unit.poll
for event in DATA:
    if event is True:
        locked = True
    elif event is None:
        sent = call(pause)
    elif isinstance(event, int):
        now += event
        sent = call(poll)
    else:
        sent = "".join(call(receive, byte) for byte in binascii.unhexlify(event))
    print(json.dumps("" if event is True else sent))
"""
PAUSE = None
LOCK = True
MS = 1000
# The unit, function, byte count, ten registers and CRC of a reply to READ_RESULTS.
RESULTS_REPLY_BYTES = 25


class Results(NamedTuple):
    """The device's results block."""

    done: int
    steps: int
    saturations: int = 0
    hold: int = 0
    x: int = 7


def frame(pdu, unit=1):
    """Wrap a request or a reply in an RTU frame."""
    body = bytes([unit]) + pdu
    return body + FramerRTU.compute_CRC(body).to_bytes(2)


def write(address, data, unit=1):
    """Make a frame that writes several registers."""
    return frame(struct.pack(">BHHB", 16, address, len(data) // 2, len(data)) + data, unit)


def settings(period_us=0, watchdog_ms=0, command=0):
    """Make a frame that writes the settings block."""
    return write(reg.SETTINGS_AT, struct.pack(">HHII", command, 0, period_us, watchdog_ms))


def step_request(count, x=7, unit=1):
    """Make a frame that writes the inputs and asks for step number `count`."""
    return write(reg.INPUTS_AT, struct.pack(">iiH", 0, x, count), unit)


MAGIC_REQUEST = frame(struct.pack(">BHH", 3, reg.INFO_AT, 1))
MAGIC_REPLY = frame(b"\x03\x02HL")
READ_RESULTS = frame(struct.pack(">BHH", 3, reg.RESULTS_AT, 10))


@pytest.fixture(scope="module")
def play():
    """Gives what a device sends at each event. Its kernel copies `hold` and `x` to its outputs."""
    k = KernelBuilder("copy")
    for name in ("hold", "x"):
        k.output(name, k.input(name, 2.0**28))
    files = KIND.build(k.build()).files

    def replies(*events, command=desktop):
        data = [event.hex() if isinstance(event, bytes) else event for event in events]
        return [bytes.fromhex(text) for text in run_script(command, DRIVER, files, data)]

    return replies


def results(replies):
    """Decode each reply to READ_RESULTS."""
    blocks = [reply[3:-2] for reply in replies if len(reply) == RESULTS_REPLY_BYTES]
    return [Results(*struct.unpack(">HHI4xii", block)) for block in blocks]


def test_a_request_is_answered_with_no_pause_and_in_any_pieces(play):
    for cut in (1, 4, 7):
        sent = play(MAGIC_REQUEST, MAGIC_REQUEST[:cut], PAUSE, MAGIC_REQUEST[cut:])
        assert sent == [MAGIC_REPLY, b"", b"", MAGIC_REPLY]


@pytest.mark.parametrize("stray", [b"\0", b"\x01\x10\x01\x00\x00\x05", MAGIC_REPLY, b"\xff" * 380, b"\x01" * 1000])
def test_a_request_behind_stray_bytes_is_answered_at_the_pause(play, stray):
    assert play(stray + MAGIC_REQUEST, PAUSE, MAGIC_REQUEST) == [b"", MAGIC_REPLY, MAGIC_REPLY]


def test_damage_echoes_and_other_units_get_no_answer_and_change_nothing(play):
    damaged = step_request(1)[:-3] + b"\x03" + step_request(1)[-2:]
    sent = play(step_request(1, unit=2), PAUSE, frame(b"\x83\x02"), PAUSE, damaged, PAUSE, READ_RESULTS, PAUSE)
    assert sent[:-1] == [b""] * 7
    assert results(sent) == [Results(done=0, steps=0, x=0)]


def test_a_broadcast_is_obeyed_in_silence(play):
    sent = play(step_request(1, unit=0), b"\x55" + step_request(2, unit=0), PAUSE, READ_RESULTS)
    assert sent[:-1] == [b""] * 3
    assert results(sent) == [Results(done=2, steps=2)]


def test_a_frame_whose_crc_ends_in_zero_is_not_served_a_byte_early(play):
    request = next(request for count in range(1, 999) if (request := step_request(count))[-1] == 0)
    assert play(request[:-1], PAUSE, request[-1:]) == [b"", b"", frame(request[1:6])]


def test_an_unknown_function_or_a_wrong_length_is_refused_at_the_pause(play):
    sent = play(frame(b"\x2b\x0e\x01\x00"), PAUSE, frame(b"\x03\0\0\0\1\0\7"), PAUSE)
    assert sent == [b"", frame(b"\xab\x01"), b"", frame(b"\x83\x03")]


def test_the_watchdog_steps_once_with_hold_until_inputs_come_again(play):
    before_any_inputs = [settings(watchdog_ms=50), 90 * MS, READ_RESULTS]
    in_time = [step_request(1), 49 * MS, READ_RESULTS]
    just_expired = [2 * MS, READ_RESULTS]
    long_expired = [90 * MS, READ_RESULTS]
    resumed = [step_request(2), 49 * MS, READ_RESULTS]

    sent = play(*before_any_inputs, *in_time, *just_expired, *long_expired, *resumed)

    assert results(sent) == [
        Results(done=0, steps=0, x=0),
        Results(done=1, steps=1),
        Results(done=1, steps=2, hold=1),
        Results(done=1, steps=2, hold=1),
        Results(done=2, steps=3),
    ]


def test_the_timer_keeps_absolute_deadlines_and_makes_up_no_missed_step(play):
    # Steps fall at 0, 15 and 25 ms, at 80 ms for all those missed, then at 90 ms.
    events = [settings(period_us=10 * MS), step_request(1), step_request(2, x=9)]
    for wait_ms in (14, 4, 6, 1, 55, 1, 8, 1):
        events += [wait_ms * MS, READ_RESULTS]

    seen = results(play(*events))

    assert [result.steps for result in seen] == [1, 2, 2, 3, 4, 4, 4, 5]
    assert seen[0].x == 7
    assert seen[1].x == 9


@pytest.mark.parametrize("command", BOTH)
def test_times_longer_than_the_clock_wraps_are_kept(play, command):
    minutes = [60_000 * MS] * 59
    start = [settings(period_us=2400_000 * MS, watchdog_ms=5_900_000), step_request(1)]
    sent = play(*start, *minutes, READ_RESULTS, minutes[0], READ_RESULTS, *minutes[:40], READ_RESULTS, command=command)
    assert results(sent) == [Results(done=1, steps=1), Results(done=1, steps=2), Results(done=1, steps=3, hold=1)]


def test_serving_allocates_nothing_on_32_bits_whatever_the_inputs(play):
    words = (2**31 - 1, -(2**31), 2**30, -(2**30) - 1, 2**29 - 1, -(2**29))
    steps = [event for n, x in enumerate(words) for event in (step_request(n + 2, x), MS, READ_RESULTS)]
    warm = [settings(watchdog_ms=50), step_request(1), READ_RESULTS]
    sent = play(*warm, LOCK, *steps, 60 * MS, b"\xff" + READ_RESULTS, PAUSE, command=small_integers)
    seen = results(sent)[1:]

    top = 2**29 - 1
    bottom = -(2**29)
    assert [result.x for result in seen] == [top, bottom, top, bottom, top, bottom, bottom]
    assert [result.saturations for result in seen] == [1, 2, 3, 4, 4, 4, 4]


@pytest.mark.parametrize("command", BOTH)
def test_after_any_bytes_the_next_good_frame_is_answered(play, command):
    rng = random.Random(3)
    events = []
    both = frame(struct.pack(">BHHHHB", 23, reg.RESULTS_AT, 10, reg.INPUTS_AT, 5, 10) + bytes(9) + b"\1")
    for _ in range(400):
        mutant = bytearray(rng.choice([step_request(rng.randrange(9)), settings(5, 5), READ_RESULTS, both]))
        for _ in range(rng.randrange(4)):
            at = rng.randrange(len(mutant) + 1)
            mutant[at : at + rng.randrange(3)] = rng.choices([0, 1, 6, 16, 23, 123, 246, 255], k=rng.randrange(3))
        # A good CRC lets the damage through to the application layer.
        junk = [rng.randbytes(rng.choice([3, 40, 500])), bytes(mutant), frame(bytes(mutant[1:-2]))]
        junk.append(frame(bytes([rng.choice([3, 6, 16, 23])]) + rng.randbytes(rng.randrange(260))))
        events += [rng.choice(junk), PAUSE, MS, MAGIC_REQUEST, PAUSE]
    sent = play(*events, command=command)
    assert {at_once + later for at_once, later in zip(sent[3::5], sent[4::5], strict=True)} == {MAGIC_REPLY}
    answers = [reply for reply in sent[0::5] + sent[1::5] if reply]
    assert all(reply == frame(reply[1:-2]) for reply in answers)
    assert {reply[2] for reply in answers if reply[1] & 0x80} == {1, 2, 3}
