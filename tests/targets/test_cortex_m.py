"""The Cortex-M images, on our emulator and on QEMU."""

import re
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from firmware.errors import DesignError
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import WORD_MAX, WORD_MIN
from firmware.runtime import sources
from targets.errors import FirmwareCrash
from targets.launch import Options, launch
from targets.links.modbus.client import LinkSettings
from targets.runners import cortex_m, find_runner
from tests.firmware.random_kernels import extreme_inputs, random_kernel
from tests.support import ROOT, lack, need
from tests.targets.counting_law import counting_kernel

CHIPS = ["stm32f4", "nrf51"]
LONG_TIMEOUT = LinkSettings(timeout_s=2, retries=10, boot_s=30)


def instructions_if_exact(target, seed, image=None):
    """Check a random kernel on a target against the integer evaluator, and return the instructions of each step."""
    kernel = random_kernel(seed)
    words = np.clip(extreme_inputs(kernel, seed, 40), WORD_MIN, WORD_MAX)
    with launch(target, kernel, Options(LONG_TIMEOUT, image=image)) as (device, provenance):
        replies = [device.exchange(0.0, row * [port.resolution for port in kernel.inputs]) for row in words]
    outputs, saturations = IntegerEvaluator(kernel).run(words)
    scales = [port.resolution for port in kernel.outputs]
    np.testing.assert_array_equal([reply.outputs for reply in replies], outputs * scales)
    assert [reply.saturations for reply in replies] == saturations.tolist()
    if provenance.has_board_time:
        return np.array([reply.board_use.step_instructions for reply in replies])
    return np.array([reply.step_ticks for reply in replies]) * provenance.instructions_per_tick


@pytest.mark.parametrize("chip", CHIPS)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_the_tightest_stack_that_the_compiler_allows_is_enough(chip, seed, monkeypatch):
    monkeypatch.setattr(cortex_m, "frame_estimate", lambda _: 256)
    assert instructions_if_exact(chip, seed).min() > 0


def test_a_stack_overflow_stops_the_emulator_and_is_reported(monkeypatch):
    monkeypatch.setattr(sources, "_CALL_BYTES", -200)
    crash = pytest.raises(FirmwareCrash, match=r"stack overflow in \w+")
    with crash, launch("nrf51", counting_kernel(), Options(LONG_TIMEOUT)) as (device, _):
        device.exchange(0.0, [0, 1])


@pytest.mark.parametrize("chip", CHIPS)
def test_qemu_gives_the_same_answers_in_as_many_instructions(chip):
    need("qemu-system-arm")
    on_unicorn = instructions_if_exact(chip, 3)
    on_qemu = instructions_if_exact(f"qemu:{chip}", 3)
    # QEMU's count is from the firmware's timer, so it also has the call and the two readings of that timer.
    for_timing = on_qemu - on_unicorn
    assert np.ptp(for_timing) <= 2
    assert 0 < for_timing.min() < 30


@pytest.mark.slow
@pytest.mark.parametrize("chip", CHIPS)
def test_the_makefile_builds_an_exact_image_and_sizes_its_stack_itself(chip, tmp_path):
    need("arm-none-eabi-gcc", "gcc-arm-none-eabi")
    for name, content in find_runner(chip).build(random_kernel(3)).files.items():
        (tmp_path / name).write_bytes(content)
    memory = tmp_path / "memory.ld"
    memory.write_text(re.sub(r"FRAME_BYTES : \d+", "FRAME_BYTES : 0", memory.read_text()))
    assert subprocess.run([need("make")], cwd=tmp_path, capture_output=True, text=True, check=True).stderr == ""
    assert instructions_if_exact(chip, 3, (tmp_path / "firmware-gcc.elf").read_bytes()).min() > 0


@pytest.mark.parametrize("target", [*CHIPS, "host"])
def test_no_file_names_a_folder_of_this_computer_even_with_the_compilers_helpers(target):
    files = find_runner(target).build(random_kernel(3)).files
    assert b"divide(" in files["law.c"]
    assert [name for name, content in files.items() if re.search(rb"ziglang|/zig\b|hilrig-", content)] == []


def test_a_kernel_too_large_for_the_ram_is_refused():
    builder = KernelBuilder("large")
    line = builder.state("line", np.zeros(4100), 1.0)
    builder.assign(line[:-1], line[1:])
    builder.assign(line[-1], builder.input("hold", 1.0))
    builder.output("late", line[0])
    with pytest.raises(DesignError, match=r"too large for the nrf51: it needs 1\d\d\d more bytes of RAM"):
        find_runner("nrf51").build(builder.build())


def is_alive(process):
    """Return whether a process still runs. One that only waits to be reaped does not."""
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("target", ["qemu:nrf51", "micropython"])
def test_no_emulator_or_interpreter_outlives_a_rig_that_is_killed(target, tmp_path, monkeypatch):
    # A killed rig cannot remove its temporary folders.
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    if missing := find_runner(target).missing():
        lack(missing)
    script = (
        "import sys\n"
        "from targets.launch import LinkSettings, Options, launch\n"
        "from tests.targets.counting_law import counting_kernel\n"
        f"with launch({target!r}, counting_kernel(), Options(LinkSettings(boot_s=30))):\n"
        "    print(flush=True); sys.stdin.read()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as rig:
        assert rig.stdout.readline()
        started = psutil.Process(rig.pid).children(recursive=True)
        assert any(map(is_alive, started))
        rig.kill()
    deadline = time.monotonic() + 20
    while any(map(is_alive, started)):
        assert time.monotonic() < deadline
        time.sleep(0.02)
