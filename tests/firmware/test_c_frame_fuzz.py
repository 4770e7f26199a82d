"""The C frame parser under AddressSanitizer: no crash, and the next good frame is answered."""

import random
import struct
import subprocess

import pytest

from firmware.runtime.sources import chip_sources, chips
from tests.firmware.c_programs import compile_program
from tests.support import need
from tests.targets.counting_law import MAGIC_READ, READ_MAGIC, counting_kernel, rtu_frame, step_request

ROUNDS = 10_000
EDGES = [0, 1, 2, 5, 6, 10, 16, 21, 121, 123, 125, 126, 255, 256, 260, 512, 521, 0x7FFF, 0xFFFF]
SANITIZERS = ("-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
DRIVER = """\
/* Reads bursts, each a length and its bytes, with a pause after each. Prints a line of replies a burst. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "board.h"
#include "device.h"
#include "rtu.h"

static rtu_server server;

uint32_t board_ticks(void)
{
    static uint32_t ticks;
    return ticks += 100000;
}

static void print(size_t length)
{
    for (size_t i = 0; i < length; ++i) {
        printf("%02x", server.reply[i]);
    }
}

int main(void)
{
    uint8_t burst[2000];
    uint16_t length;
    device_start();
    while (fread(&length, 2, 1, stdin) == 1 && fread(burst, 1, length, stdin) == length) {
        if (length > 3 && length <= RTU_MAX_FRAME) {
            /* Also with no room to spare, since ASan cannot see past the end of a struct's member. */
            uint8_t *request = memcpy(malloc(length - 3u), burst + 1, length - 3u), reply[MODBUS_MAX_PDU];
            modbus_serve(request, length - 3u, reply);
            free(request);
        }
        for (size_t i = 0; i < length; ++i) {
            print(rtu_receive(&server, burst[i]));
        }
        print(rtu_pause(&server));
        device_poll();
        puts("");
    }
    return 0;
}
"""


def random_pdu(rng):
    """Make a request whose fields lie at the edges of the register blocks and of Modbus's limits."""
    addresses = rng.choices(EDGES + [16, 256] * 5, k=2)
    counts = rng.choices(EDGES + [1, 5] * 5, k=2)
    fields = struct.pack(">4H", addresses[0], counts[0], addresses[1], counts[1])[: rng.choice([4, 8])]
    right_byte_count = 2 * int.from_bytes(fields[-2:]) & 0xFF
    byte_count = rng.choice([right_byte_count, rng.randrange(256)])
    function = bytes([rng.choice([3, 4, 6, 16, 23, rng.randrange(256)])])
    data = bytes([byte_count]) + rng.randbytes(byte_count)
    return function + fields + data if rng.random() < 0.7 else function + fields


def bad_frame(rng):
    """Make noise, or a request that is damaged, cut short, or absurd but with a right CRC."""
    pdu = random_pdu(rng)
    damaged = bytearray(rtu_frame(step_request(rng.randrange(-(2**31), 2**31), rng.randrange(0x10000))))
    damaged[rng.randrange(len(damaged))] ^= rng.randrange(256)
    return rng.choice(
        [
            rng.randbytes(rng.choice([1, 3, 20, 255, 256, 383, 384, 385, 1000])),
            rtu_frame(pdu, rng.choice([1, 1, 1, 0, 2])),
            rtu_frame(pdu[: rng.randrange(len(pdu))]),
            rtu_frame(pdu)[: rng.randrange(1, len(pdu))],
            bytes(damaged),
        ]
    )


def fuzz(folder, rounds, damage=("", "")):
    """Send a bad frame and a good one in each round. `damage` is an (old, new) replacement in device.c."""
    sources = chip_sources(counting_kernel(), chips()["nrf51"], 0)
    del sources["board.c"], sources["cortex_m.c"], sources["line.c"]
    sources["device.c"] = sources["device.c"].replace(*damage)
    program = compile_program(sources | {"main.c": DRIVER}, folder, *SANITIZERS, compiler=need("gcc"))
    rng = random.Random(0)
    bursts = [burst for _ in range(rounds) for burst in (bad_frame(rng), rtu_frame(READ_MAGIC))]
    stream = b"".join(struct.pack("=H", len(burst)) + burst for burst in bursts)
    # The leak check needs ptrace, which containers often deny, and the firmware has no heap.
    return subprocess.run([program], input=stream, capture_output=True, env={"ASAN_OPTIONS": "detect_leaks=0"})


def test_no_bytes_crash_the_parser_or_hide_the_next_good_frame(tmp_path):
    done = fuzz(tmp_path, ROUNDS)
    assert done.returncode == 0, done.stderr.decode()
    replies = done.stdout.decode().splitlines()
    assert replies[1::2] == [rtu_frame(MAGIC_READ).hex()] * ROUNDS
    # The bad frames reach every function, and some are refused with an exception.
    assert {"0103", "0104", "0106", "0110", "0117", "0183", "0190", "0197"} <= {reply[:4] for reply in replies[::2]}


@pytest.mark.slow
def test_the_fuzz_finds_a_range_check_that_is_one_too_wide(tmp_path):
    done = fuzz(tmp_path, ROUNDS, ("<= first + size", "<= first + size + 1"))
    assert b"AddressSanitizer" in done.stderr or b"runtime error" in done.stderr
