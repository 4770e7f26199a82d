"""The whole MicroPython program, behind its pseudo-terminal."""

import os
import random
import struct
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import pytest

from firmware.kernel.evaluate import IntegerEvaluator
from firmware.runtime import registers as reg
from targets.errors import TargetError
from targets.links.modbus.client import LinkSettings, Refusal, connect
from targets.links.modbus.wire import open_wire, parse_url
from targets.runners import FirmwareBuild, find_runner
from targets.runners.micropython import interpreter
from tests.firmware.micropython_tools import KIND, need_desktop
from tests.firmware.random_kernels import extreme_inputs, random_kernel
from tests.support import ROOT, need, run_hil

KERNEL = random_kernel(1)
INPUT_WORDS = 2 * len(KERNEL.inputs) + 1
RESULT_WORDS = reg.RESULT_OUTPUTS + 2 * len(KERNEL.outputs)


@pytest.fixture(autouse=True)
def _interpreter():
    need_desktop()


@contextmanager
def client_of(runner):
    """Start the kernel on a runner, and yield a client of it."""
    with runner.start(runner.build(KERNEL)) as running, connect(running.url, LinkSettings(timeout_s=10)) as client:
        yield client


def random_read(rng):
    """Return the arguments of a read in a block of registers, or one past its end. It reads no step time."""
    first, size = rng.choice(
        [
            (reg.INFO_AT, 10),
            (reg.SETTINGS_AT, 6),
            (reg.INPUTS_AT, INPUT_WORDS),
            (reg.RESULTS_AT, 4),
            (reg.RESULTS_AT + 6, RESULT_WORDS - 6),
            (0xFFFE, 1),
        ]
    )
    skipped = rng.randrange(size)
    overrun = 1 if rng.random() < 0.2 and first != reg.RESULTS_AT else 0
    return first + skipped, [size - skipped + overrun], rng.choice(["holding", "input"])


def random_write(rng):
    """Return the arguments of a write to a block of registers, often a wrong one. It sets no timer."""
    inputs = struct.pack(f">{len(KERNEL.inputs)}iH", *rng.choice(extreme_inputs(KERNEL, 0, 40)), rng.randrange(4))
    cut = rng.randrange(INPUT_WORDS)
    whole = [(reg.INPUTS_AT, inputs)] * 4
    partial = [(reg.INPUTS_AT + cut, inputs[2 * cut :]), (reg.INPUTS_AT, inputs[:-2])]
    misplaced = [(reg.INPUTS_AT + 1, inputs), (reg.RESULTS_AT, inputs), (reg.INFO_AT, b"\0\0")]
    command = (reg.SETTINGS_AT, rng.randrange(3).to_bytes(2))
    address, data = rng.choice([*whole, *partial, *misplaced, command])
    return address, [len(data) // 2], data


def random_request(rng):
    """Return the name of a method of the client, and its arguments. Two in three are reads."""
    return ("read", *random_read(rng)) if rng.random() < 2 / 3 else ("write", *random_write(rng))


def test_it_answers_as_the_c_firmware_does():
    rng = random.Random(4)
    requests = [random_request(rng) for _ in range(1500)]

    def answer(client, method, *arguments):
        try:
            return getattr(client, method)(*arguments)
        except Refusal as refusal:
            return refusal.code

    with client_of(KIND) as python, client_of(find_runner("host")) as c:
        from_micropython = [answer(python, *request) for request in requests]
        from_c = [answer(c, *request) for request in requests]
    assert from_micropython == from_c
    assert len(set(from_micropython)) > 100


def test_its_timer_runs_and_is_timed_while_a_master_polls_without_pause():
    with client_of(KIND) as client:
        client.write(reg.SETTINGS_AT, [6], struct.pack(">HHII", 0, 0, 20_000, 0))
        client.write(reg.INPUTS_AT + INPUT_WORDS - 1, [1], b"\0\1")
        steps = 0
        deadline = time.monotonic() + 30
        while steps < 5 and time.monotonic() < deadline:
            _, steps, _, ticks = struct.unpack(">HHII", client.read(reg.RESULTS_AT, [6]))
    assert steps >= 5
    assert ticks > 0


def test_mbpoll_writes_inputs_and_reads_what_the_reference_gives():
    mbpoll = [need("mbpoll"), "-m", "rtu", "-b", "115200", "-P", "none", "-0", "-1", "-o", "10", "-B"]
    inputs = extreme_inputs(KERNEL, 0, 4)[0].tolist()
    with KIND.start(KIND.build(KERNEL)) as running:

        def ask(address, *options, values=()):
            port = running.url.removeprefix("rtu:")
            command = [*mbpoll, "-r", address, *options, port, "--", *values]
            lines = subprocess.check_output(list(map(str, command)), text=True).splitlines()
            return [int(line.split()[1]) for line in lines if line.startswith("[")]

        assert ask(reg.INFO_AT, "-t", "3") == [reg.MAGIC]
        ask(reg.INPUTS_AT, "-t", "4:int", values=inputs)
        ask(reg.INPUTS_AT + INPUT_WORDS - 1, values=[77])
        assert ask(reg.RESULTS_AT, "-c", 2) == [77, 1]
        outputs = ask(reg.RESULTS_AT + reg.RESULT_OUTPUTS, "-t", "4:int", "-c", len(KERNEL.outputs))
    assert outputs == IntegerEvaluator(KERNEL).run(inputs)[0][0].tolist()


def test_a_request_behind_a_stray_byte_is_answered_once_the_line_is_quiet():
    with KIND.start(KIND.build(KERNEL)) as running, closing(open_wire(parse_url(running.url), 10)) as wire:
        wire.send(bytes.fromhex("ff 01 03 0000 0001 840a"))
        assert wire.receive(10).startswith(b"\x01\x03\x02HL")


def test_a_program_that_fails_to_start_says_why():
    broken = FirmwareBuild(KIND.build(KERNEL).files | {"law.py": b"import nowhere"})
    with pytest.raises(TargetError, match="no module named 'nowhere'"), KIND.start(broken):
        pass


def test_a_missing_interpreter_gives_status_3_and_the_line_that_installs_it(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['micropython_unix'] = None\n")
    env = {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}", "COLUMNS": "300", "PATH": str(tmp_path)}
    done = run_hil("run", ROOT / "examples" / "own-controller.toml", "--target", "micropython", cwd=tmp_path, env=env)
    assert done.returncode == 3
    assert "micromamba install -c conda-forge micropython" in done.stdout + done.stderr


def test_an_interpreter_on_the_path_is_preferred_even_behind_the_fallbacks_launcher(tmp_path, monkeypatch):
    programs = {"venv": "#!/usr/bin/env python\nfrom micropython_unix import main\n", "conda": "#!/bin/sh\n"}
    for folder, text in programs.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "micropython").write_text(text)
        (tmp_path / folder / "micropython").chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path / 'venv'}{os.pathsep}{tmp_path / 'conda'}")
    assert interpreter()[0] == str(tmp_path / "conda" / "micropython")
    monkeypatch.setenv("PATH", str(tmp_path / "venv"))
    assert interpreter()[0] == sys.executable
