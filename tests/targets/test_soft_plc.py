"""The PLC program behind its registers, scan by scan, and the soft PLC that serves it."""

import contextlib
import re
import signal
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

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
from targets.system.process import child, folder_of
from tests.support import need, read_result, run_hil
from tests.targets.plc_bench import ROUTES, bench, compiler

COMMAND, PERIOD_US, WATCHDOG_MS, HOLD, X, REQUEST, DONE_STEPS, SATURATIONS, TICKS, HELD, TOTAL = (
    register // 2 for register in (16, 18, 20, 256, 258, 260, 512, 514, 516, 518, 520)
)


def adder():
    """total = 100 + the sum of every x so far, in whole numbers."""
    whole = 2.0**28
    k = KernelBuilder("adder")
    hold, x = k.input("hold", whole), k.input("x", whole)
    total = k.state("total", 100, whole)
    k.assign(total, total + x)
    k.output("held", hold, whole)
    k.output("total", total, whole)
    return k.build()


TEXT = plc_sources(adder())["plc.st"]


@pytest.fixture(params=ROUTES)
def plc(request):
    with bench(TEXT, request.param) as program:
        program.scan()
        yield program


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    if not compiler(request.param):
        monkeypatch.delenv("HIL_IEC2C", raising=False)
    return request.param


@contextlib.contextmanager
def served(text=TEXT):
    with folder_of({"plc": soft_plc(text, None)}) as folder:
        (folder / "plc").chmod(0o700)
        with child("the soft PLC", [folder / "plc"]) as server:
            yield server.process, int(server.first_line())


def ask(plc, count, x):
    plc.memory[[X, REQUEST]] = x, count << 16
    plc.scan()


def seen(plc):
    """(done, steps, held, total)."""
    return (*divmod(int(plc.memory[DONE_STEPS]), 1 << 16), *plc.memory[[HELD, TOTAL]].tolist())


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
    assert seen(plc) == (0, 0, 0, 0)
    ask(plc, 7, -5)
    ask(plc, 7, 1000)
    assert seen(plc) == (7, 1, 0, 95)
    ask(plc, 1, -200)
    assert seen(plc) == (1, 2, 0, -105)


def test_a_word_saturates_at_both_ends(plc):
    for count, (hold, expected) in enumerate([(-(2**31), -(2**29)), (2**31 - 1, 2**29 - 1)], 1):
        plc.memory[HOLD] = hold
        ask(plc, count, 0)
        assert plc.memory[[HELD, SATURATIONS]].tolist() == [expected, count]


def test_a_reset_restores_the_state_clears_the_results_and_then_itself(plc):
    ask(plc, 1, 2**30)
    assert plc.memory[SATURATIONS] == 2
    plc.memory[[COMMAND, WATCHDOG_MS]] = 1 << 16, 2
    plc.scan(10)
    assert seen(plc) == (0, 0, 0, 0)
    assert plc.memory[[COMMAND, REQUEST, SATURATIONS, WATCHDOG_MS]].tolist() == [0, 0, 0, 2]
    ask(plc, 1, 1)
    assert seen(plc) == (1, 1, 0, 101)


def test_the_watchdog_takes_one_step_with_hold_set_and_new_inputs_end_it(plc):
    plc.memory[WATCHDOG_MS] = 20
    ask(plc, 1, 1)
    plc.scan(20)
    assert seen(plc) == (1, 1, 0, 101)
    plc.scan()
    assert seen(plc) == (1, 2, 1, 102)
    plc.scan(50)
    ask(plc, 2, 10)
    assert seen(plc) == (2, 3, 0, 112)


def test_the_timer_steps_on_the_latched_inputs_without_drift(plc):
    plc.memory[PERIOD_US] = 2500
    plc.scan(10)
    ask(plc, 1, 1)
    ask(plc, 2, 2)
    assert seen(plc) == (2, 1, 0, 101)
    plc.memory[X] = 1000
    plc.scan(99)
    # At 3.75 ms and every 2.5 ms after it, up to 100 ms.
    assert seen(plc) == (2, 1 + 39, 0, 101 + 2 * 39)


def test_under_the_timer_the_watchdog_only_sets_hold(plc):
    plc.memory[[PERIOD_US, WATCHDOG_MS]] = 10_000, 5
    ask(plc, 1, 1)
    plc.scan(14)
    assert seen(plc) == (1, 1, 0, 101)
    plc.scan()
    assert seen(plc) == (1, 2, 1, 102)


def test_the_step_counter_wraps_without_touching_done():
    with bench(TEXT.replace("steps := 0;", "steps := 65535;"), "translator") as plc:
        plc.scan()
        ask(plc, 3, 1)
        assert seen(plc) == (3, 0, 0, 101)


def test_the_rig_drives_it_and_the_report_names_the_route(route):
    with launch("plc", adder(), Options(LinkSettings(timeout_s=10))) as (target, provenance):
        assert [target.exchange(0.0, [0, x]).outputs[1] for x in (1, -70_000, 5)] == [101, -69_899, -69_894]
        target.reset()
        assert target.exchange(0.0, [0, 1]).outputs[1] == 101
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


def test_it_scans_unasked_and_makes_up_for_a_stall():
    with served() as (process, port), ModbusTcpClient("127.0.0.1", port=port, timeout=10) as client:
        client.write_registers(2068, [0, 300])
        client.write_registers(2304, [0, 0, 0, 1, 1])
        while client.read_holding_registers(2560).registers != [1]:
            pass
        process.send_signal(signal.SIGSTOP)
        time.sleep(0.35)
        process.send_signal(signal.SIGCONT)
        # Five requests give it five chances to catch up, and far too few scans otherwise.
        readings = [client.read_holding_registers(2566, count=2).registers for _ in range(5)]
        assert readings[-1] == [0, 1]


def test_it_ends_with_its_standard_input():
    with served() as (process, port):
        process.stdin.close()
        assert process.wait(30) == 0
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_it_listens_on_loopback_only_and_sleeps_between_scans():
    with served() as (process, port):
        sockets = (line.split() for line in Path(f"/proc/{process.pid}/net/tcp").read_text().splitlines()[1:])
        listening = [local for _, local, _, state, *_ in sockets if state == "0A" and local.endswith(f":{port:04X}")]
        assert listening == [f"0100007F:{port:04X}"]
        while ") S " not in Path(f"/proc/{process.pid}/stat").read_text():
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
