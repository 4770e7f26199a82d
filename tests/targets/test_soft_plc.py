"""The PLC program behind its registers, scan by scan, and the soft PLC that serves it."""

import contextlib
import re
import signal
import socket
import struct
import subprocess
import sys
import time
from typing import NamedTuple

import psutil
import pytest
from pymodbus.client import ModbusTcpClient

from firmware.kernel.builder import KernelBuilder
from firmware.runtime.plc import plc_sources
from firmware.runtime.registers import identity
from targets.devices.firmware import FirmwareDevice, Timing
from targets.errors import TargetError
from targets.launch import Options, launch
from targets.links.modbus.client import LinkSettings, connect
from targets.runners import FirmwareBuild, find_runner
from targets.runners.softplc.soft_plc import soft_plc
from targets.system.process import run_executable
from tests.support import need, read_result, run_hil
from tests.targets.plc_bench import ROUTES, bench, compiler

# The n of each %MDn: half of the address that docs/registers.md gives.
COMMAND = 16 // 2
PERIOD_US = 18 // 2
WATCHDOG_MS = 20 // 2
HOLD = 256 // 2
X = 258 // 2
REQUEST = 260 // 2
DONE_STEPS = 512 // 2
SATURATIONS = 514 // 2
TICKS = 516 // 2
FROZEN = 518 // 2
TOTAL = 520 // 2


class Results(NamedTuple):
    """The adder's block of results."""

    done: int
    steps: int
    frozen: int
    total: int


def adder():
    """Return a kernel whose total is 100 plus the sum of every x so far, in whole numbers."""
    whole = 2.0**28
    builder = KernelBuilder("adder")
    hold = builder.input("hold", whole)
    x = builder.input("x", whole)
    total = builder.state("total", 100, whole)
    builder.assign(total, total + x)
    builder.output("held", hold, whole)
    builder.output("total", total, whole)
    return builder.build()


TEXT = plc_sources(adder())["plc.st"]


@pytest.fixture(params=ROUTES)
def plc(request):
    """The adder on a bench, after its first scan."""
    with bench(TEXT, request.param) as program:
        program.scan()
        yield program


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    """Each way from Structured Text to C, chosen as a user chooses it."""
    if not compiler(request.param):
        monkeypatch.delenv("HIL_IEC2C", raising=False)
    return request.param


@contextlib.contextmanager
def served(text=TEXT):
    """Run a text on the soft PLC, and yield its process and its port."""
    with run_executable("the soft PLC", "plc", soft_plc(text, None)) as server:
        yield server.process, int(server.first_line())


def ask(plc, count, x):
    """Write x and a count, and scan once."""
    plc.memory[X] = x
    plc.memory[REQUEST] = count << 16
    plc.scan()


def results(plc):
    """Return the `Results` in the PLC's memory."""
    done, steps = divmod(int(plc.memory[DONE_STEPS]), 1 << 16)
    return Results(done, steps, int(plc.memory[FROZEN]), int(plc.memory[TOTAL]))


def test_the_program_says_what_it_is_whatever_a_client_writes_there(plc):
    plc.memory[[0, 1, 2, 3, 4, TICKS, TOTAL]] = -1
    plc.scan()
    assert plc.memory[:5].astype(">i4").tobytes() == struct.pack(
        ">2sHQHHI", b"HL", 1, identity(adder()), 2, 2, 16 * 10**6
    )
    assert plc.memory[[TICKS, TOTAL]].tolist() == [0, 0]


def test_only_a_new_count_takes_a_step(plc):
    plc.memory[X] = 9
    plc.scan(3)
    assert results(plc) == Results(done=0, steps=0, frozen=0, total=0)
    ask(plc, 7, -5)
    ask(plc, 7, 1000)
    assert results(plc) == Results(done=7, steps=1, frozen=0, total=95)
    ask(plc, 1, -200)
    assert results(plc) == Results(done=1, steps=2, frozen=0, total=-105)


def test_a_word_saturates_at_both_ends(plc):
    for count, (hold, expected) in enumerate([(-(2**31), -(2**29)), (2**31 - 1, 2**29 - 1)], 1):
        plc.memory[HOLD] = hold
        ask(plc, count, 0)
        assert plc.memory[[FROZEN, SATURATIONS]].tolist() == [expected, count]


def test_a_reset_restores_the_state_clears_the_results_and_then_itself(plc):
    ask(plc, 1, 2**30)
    assert plc.memory[SATURATIONS] == 2
    plc.memory[COMMAND] = 1 << 16
    plc.memory[WATCHDOG_MS] = 2
    plc.scan(10)
    assert results(plc) == Results(done=0, steps=0, frozen=0, total=0)
    assert plc.memory[[COMMAND, REQUEST, SATURATIONS, WATCHDOG_MS]].tolist() == [0, 0, 0, 2]
    ask(plc, 1, 1)
    assert results(plc) == Results(done=1, steps=1, frozen=0, total=101)


def test_the_watchdog_takes_one_step_with_hold_set_and_new_inputs_end_it(plc):
    plc.memory[WATCHDOG_MS] = 20
    ask(plc, 1, 1)
    plc.scan(20)
    assert results(plc) == Results(done=1, steps=1, frozen=0, total=101)
    plc.scan()
    assert results(plc) == Results(done=1, steps=2, frozen=1, total=102)
    plc.scan(50)
    ask(plc, 2, 10)
    assert results(plc) == Results(done=2, steps=3, frozen=0, total=112)


def test_the_watchdog_goes_by_the_clock_and_not_by_the_count_of_scans(plc):
    plc.memory[WATCHDOG_MS] = 20
    ask(plc, 1, 1)
    plc.scan(100, after_us=100)
    assert results(plc).frozen == 0
    plc.scan(after_us=11_000)
    assert results(plc).frozen == 1


def test_the_timer_steps_on_the_latched_inputs_without_drift(plc):
    plc.memory[PERIOD_US] = 2500
    plc.scan(10)
    ask(plc, 1, 1)
    ask(plc, 2, 2)
    assert results(plc) == Results(done=2, steps=1, frozen=0, total=101)
    plc.memory[X] = 1000
    plc.scan(99)
    # At 3.75 ms and every 2.5 ms after it, up to 100 ms.
    assert results(plc) == Results(done=2, steps=1 + 39, frozen=0, total=101 + 2 * 39)


@pytest.mark.parametrize("master_period_ms", [49, 51])
def test_the_timer_takes_each_sample_once_while_the_masters_clock_drifts(plc, master_period_ms):
    plc.memory[PERIOD_US] = 50_000
    steps = []
    for count in range(1, 61):
        ask(plc, count, 1)
        plc.scan(master_period_ms - 1)
        steps.append(results(plc).steps)
    assert steps == list(range(1, 61))


def test_under_the_timer_the_watchdog_only_sets_hold(plc):
    plc.memory[PERIOD_US] = 10_000
    plc.memory[WATCHDOG_MS] = 5
    ask(plc, 1, 1)
    plc.scan(14)
    assert results(plc) == Results(done=1, steps=1, frozen=0, total=101)
    plc.scan()
    assert results(plc) == Results(done=1, steps=2, frozen=1, total=102)


def test_the_step_counter_wraps_without_touching_done():
    with bench(TEXT.replace("steps := 0;", "steps := 65535;"), "translator") as plc:
        plc.scan()
        ask(plc, 3, 1)
        assert results(plc) == Results(done=3, steps=0, frozen=0, total=101)


def test_the_rig_drives_it_and_the_report_names_the_route(route):
    with launch("plc", adder(), Options(LinkSettings(timeout_s=10))) as (device, provenance):
        assert [device.exchange(0.0, [0, x]).outputs[1] for x in (1, -70_000, 5)] == [101, -69_899, -69_894]
        device.reset()
        assert device.exchange(0.0, [0, 1]).outputs[1] == 101
    assert [name for name in ROUTES if name in provenance.description] == [route]


def test_it_executes_the_text_and_not_the_kernel(route):
    edited = TEXT.replace("st_total := DINT#100;", "st_total := DINT#500;")
    with (
        find_runner("plc").start(FirmwareBuild({"plc.st": edited.encode()})) as running,
        connect(running.url, LinkSettings(timeout_s=10)) as client,
    ):
        assert FirmwareDevice(client, adder(), Timing()).exchange(0.0, [0, 1]).outputs[1] == 501


def test_text_that_does_not_compile_is_an_error_with_its_line(route):
    broken = TEXT.replace("st_total := DINT#100;", "st_total := LINT#100;")
    line = broken[: broken.index("LINT#100;")].count("\n") + 1
    with pytest.raises(TargetError, match=rf"plc\.st:( line )?{line}\b"):
        find_runner("plc").start(FirmwareBuild({"plc.st": broken.encode()})).__enter__()


def test_probing_for_the_map_does_not_shorten_the_rigs_requests():
    with served() as (_, port), connect(f"tcp://127.0.0.1:{port}", LinkSettings(timeout_s=10)) as client:
        FirmwareDevice(client, adder(), Timing())
        before = client.counts.bytes
        client.read(2560, (1, 1, 2, 2, 2, 2))
        assert client.counts.bytes - before == 12 + 9 + 20


def test_mbpoll_writes_the_inputs_and_reads_the_answer():
    mbpoll = need("mbpoll")
    with served() as (_, port):

        def poll(register, *options, values=()):
            command = [mbpoll, "-1", "-0", "-B", "-o", 10, "-p", port, "-r", register, *options, "127.0.0.1", *values]
            done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
            return [int(value) for value in re.findall(r"^\[\d+\]:\s+(-?\d+)", done.stdout, re.MULTILINE)]

        assert poll(2048) == [0x484C]
        poll(2304, "-t", "4:int", values=["--", 0, -70_000])
        poll(2308, values=[42])
        while poll(2560) != [42]:
            pass
        assert poll(2566, "-t", "4:int", "-c", 2) == [0, -69_900]


def test_it_lacks_function_23_and_has_only_its_memory():
    with served() as (_, port), ModbusTcpClient("127.0.0.1", port=port, timeout=10) as client:
        refused = client.readwrite_registers(read_address=2560, read_count=1, write_address=2308, values=[1])
        assert refused.exception_code == 1
        assert client.read_holding_registers(2308).registers == [0]
        assert client.read_holding_registers(4095).registers == [0]
        assert [client.read_holding_registers(at, count=2).exception_code for at in (0, 2047, 4095)] == [2, 2, 2]
        assert client.write_registers(4095, [1, 2]).exception_code == 2


def test_it_scans_unasked_and_its_clock_runs_through_a_stall():
    with served() as (process, port), ModbusTcpClient("127.0.0.1", port=port, timeout=10) as client:
        client.write_registers(2068, [0, 300])
        client.write_registers(2304, [0, 0, 0, 1, 1])
        while client.read_holding_registers(2560).registers != [1]:
            pass
        process.send_signal(signal.SIGSTOP)
        time.sleep(0.35)
        process.send_signal(signal.SIGCONT)
        # Five requests allow far too few scans to count to 300 ms.
        readings = [client.read_holding_registers(2566, count=2).registers for _ in range(5)]
        assert readings[-1] == [0, 1]


def test_it_ends_with_its_standard_input():
    with served() as (process, port):
        process.stdin.close()
        assert process.wait(30) == 0
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port))


def test_it_listens_on_loopback_only_and_sleeps_between_scans():
    with served() as (process, port):
        soft_plc_process = psutil.Process(process.pid)
        addresses = [connection.laddr for connection in soft_plc_process.net_connections()]
        assert addresses == [("127.0.0.1", port)]
        while soft_plc_process.status() != psutil.STATUS_SLEEPING:
            time.sleep(0.01)


def test_a_named_matiec_that_cannot_be_used_is_never_replaced_by_the_translator(tmp_path, monkeypatch):
    program = tmp_path / "bin" / "iec2c"
    monkeypatch.setenv("HIL_IEC2C", str(program))
    assert "which is not a program" in find_runner("plc").missing()
    program.parent.mkdir()
    program.write_text("#!/bin/sh\n")
    program.chmod(0o700)
    assert "there is no lib/ieclib.txt" in find_runner("plc").missing()
    (tmp_path / "lib" / "C").mkdir(parents=True)
    (tmp_path / "lib" / "ieclib.txt").touch()
    (tmp_path / "lib" / "C" / "iec_std_lib.h").touch()
    with pytest.raises(TargetError, match="it is not matiec's iec2c"), launch("plc", adder(), Options()):
        pass


def test_a_missing_parser_gets_the_line_that_installs_it(monkeypatch):
    monkeypatch.delenv("HIL_IEC2C", raising=False)
    monkeypatch.setitem(sys.modules, "lark", None)
    assert find_runner("plc").missing().endswith("pip install lark")


@pytest.mark.slow
def test_a_missing_matiec_ends_the_command_with_status_3(tmp_path):
    done = run_hil("run", "digester", "--target", "plc", "--out", "out", cwd=tmp_path, env={"HIL_IEC2C": "no-iec2c"})
    assert done.returncode == 3
    assert "unset HIL_IEC2C" in " ".join((done.stdout + done.stderr).split())
    assert read_result(tmp_path / "out")["verdict"] == "error"
