"""`hil serve`, polled by masters that are not ours."""

import os
import re
import struct
import subprocess
import threading
import time
import tty
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from targets.device import LinkCounts
from targets.links.modbus.client import Client, LinkSettings
from targets.links.modbus.framing import RtuFraming
from targets.system.streams import SelectedStream
from tests.hil.loops import OWN
from tests.support import EXAMPLES, HIL, need, read_result, run_hil
from tests.targets.bench_device import VENDOR, VendorPI

TRACKS = '[{id = "tracks", metric = "tracking.mean_abs_error", max = 0.5, window = ["3 min", "4 min"]}]'
SHORT = ["--set", "scenario.duration=4 min", "--set", "scenario.setpoint=5", "--set", f"require={TRACKS}"]


def next_url(process):
    line = next(line for line in process.stdout if line.startswith("Listening"))
    return re.search(r"on (\S+)\. ", line)[1]


@contextmanager
def serving(rig, folder, *arguments, listen="0", scenario=SHORT):
    command = [*HIL, "serve", rig, "--listen", listen, "--out", folder, *scenario, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, next_url(process)
        finally:
            process.kill()


def master(url):
    assert url.startswith("tcp://127.0.0.1:")
    return ModbusTcpClient("127.0.0.1", port=int(url.rpartition(":")[2]), retries=0, timeout=10)


@pytest.mark.parametrize(("gain", "status"), [(1.2, 0), pytest.param(0.05, 1, marks=pytest.mark.slow)])
def test_a_pymodbus_master_closes_the_loop_and_is_judged(gain, status, tmp_path):
    plc = VendorPI(gain)
    with serving(VENDOR, tmp_path, "--speed", "40") as (process, url), master(url) as client:
        with pytest.raises((ModbusException, ConnectionError)):  # noqa: PT012 - it polls until the plant is gone
            while True:
                plc.holding[:101] = client.read_holding_registers(0, count=101).registers
                if plc.holding[100] != plc.holding[101]:
                    plc.after_write(100, 1)
                    client.write_registers(10, plc.holding[10:12])
                time.sleep(0.003)
        assert process.wait(120) == status
    assert read_result(tmp_path)["metrics"]["latency.p50_ms"] > 0


def test_part_of_a_value_is_refused_and_a_master_that_leaves_is_status_3(tmp_path):
    with serving(VENDOR, tmp_path, "--speed", "10", "--set", "target.timeout=0.7 s") as (process, url):
        with master(url) as client:
            refused = [
                client.write_register(10, 0x4000),
                client.write_registers(11, [1, 2]),
                client.read_holding_registers(1, count=2),
            ]
            assert [reply.exception_code for reply in refused] == [2] * 3
            assert client.read_input_registers(0, count=2).registers == [0x40A0, 0]
        assert process.wait(120) == 3
    assert "has not polled" in read_result(tmp_path)["problems"][0]
    assert not np.loadtxt(tmp_path / "trace.csv", delimiter=",", skiprows=1)[:, 1].any()


@pytest.mark.slow
def test_mbpoll_reads_and_writes_the_default_map(tmp_path):
    mbpoll = need("mbpoll")
    with serving(OWN, tmp_path, "--set", "target.timeout=20 s") as (_, url):

        def ask(address, *value):
            port = url.rpartition(":")[2]
            command = [mbpoll, "-p", port, "-0", "-1", "-o", "10", "-t", "4:float", "-B", "-r", address, "127.0.0.1"]
            return subprocess.run([*command, *value], capture_output=True, text=True, check=True).stdout

        assert re.search(r"\[2\]:\s+5\b", ask("2"))
        ask("100", "12.5")
        assert re.search(r"\[100\]:\s+12\.5", ask("100"))


@pytest.mark.slow
def test_it_serves_rtu_too(tmp_path):
    near, far = os.openpty()
    tty.setraw(far)
    with serving(VENDOR, tmp_path, listen=f"rtu:{os.ttyname(far)}"):
        counts = LinkCounts()
        client = Client(RtuFraming(SelectedStream(near, "pty", 1), 1, counts), counts, LinkSettings(timeout_s=10))
        client.write(10, (2,), b"\0\0\x41\x48")
        assert struct.unpack(">f", client.read(0, (2,))) == (5,)
        assert client.read(10, (2,)) == b"\0\0\x41\x48"
    os.close(near)
    os.close(far)


TWO_CASES = """
format = 2
name = "pump"
sample_time = "1 s"
plant = { model = "transfer-function", num = [1], den = [2, 1], input = "pump", output = "flow" }
loops.flow = { process_value = "flow", setpoint = "demand", output = "pump" }
scenario = { duration = "20 s", setpoint = 5 }

[signals]
pump = { range = [-10, 10] }
flow = { range = [-10, 10] }
start = { type = "bool", source = "test" }
running = { type = "bool", source = "device" }

[cases.started]
inputs.start = [["5 s", true]]
require = [{ id = "runs", when = "start", then = "running and pump == 5", within = "10 s" }]

[cases.idle]
require = [{ id = "wrongly-expected", always = "running" }]
"""


def keep_polling(url, process):
    """Act as a PLC on the default map: while `start` is set, report `running` and pass the demand to the pump."""
    while process.poll() is None:
        with suppress(ModbusException, ConnectionError), master(url) as client:
            while True:
                demand = client.read_holding_registers(2, count=2).registers
                start = client.read_discrete_inputs(0).bits[0]
                client.write_coil(0, start)
                client.write_registers(100, demand if start else [0, 0])
                time.sleep(0.003)
        time.sleep(0.05)


@pytest.fixture
def two_cases(tmp_path):
    path = tmp_path / "pump.toml"
    path.write_text(TWO_CASES)
    return path


def test_cases_with_flags_are_served_one_after_another_at_one_address(two_cases, tmp_path):
    with serving(two_cases, tmp_path, "--speed", "10", "--wait", "20", scenario=()) as (process, url):
        polling = threading.Thread(target=keep_polling, args=(url, process))
        polling.start()
        assert next_url(process) == url
        assert process.wait(120) == 1
        polling.join()

    cases = read_result(tmp_path)["cases"]
    assert cases["started"]["verdict"] == "pass"
    assert cases["idle"]["verdict"] == "fail"


def printed_map(rig, folder, *arguments):
    """Return each signal's address, direction and table, from a run that no master polls."""
    done = run_hil("serve", rig, "--listen", "0", "--wait", "0", *arguments, cwd=folder)
    assert done.returncode == 3, done.stderr
    rows = re.findall(r"^(\w+) +(\d+) .* (reads|writes) +(\w+)", done.stdout, re.MULTILINE)
    return {name: f"{access} {table} {address}" for name, address, access, table in rows}


def test_the_default_map_of_a_cascade_has_both_loops(tmp_path):
    assert printed_map("cascade", tmp_path) == {
        "temperature": "reads holding 0",
        "flow": "reads holding 2",
        "setpoint": "reads holding 4",
        "flow_setpoint": "writes holding 100",
        "valve": "writes holding 102",
    }


def test_one_case_is_served_with_the_map_that_the_file_gives(tmp_path):
    served = printed_map(EXAMPLES / "interlock.toml", tmp_path, "--case", "trip")

    assert served["trip"] == "writes coil 0"
    assert served["mode"] == "reads holding 4"
    assert list(read_result(tmp_path / "hil-out" / "interlock")["cases"]) == ["trip"]


def test_a_plant_input_that_only_another_case_drives_is_still_the_rigs(two_cases, tmp_path):
    overrides = [
        'plant = { model = "transfer-matrix", input = ["pump", "leak"], output = "flow" }',
        "plant.paths.flow.pump = { num = [1], den = [2, 1] }",
        "plant.paths.flow.leak = { num = [-1], den = [2, 1] }",
        "signals.leak.range = [-10, 10]",
        "cases.started.inputs.leak = 1",
    ]
    names = ["flow", "demand", "leak", "start", "pump", "running"]
    overrides += [f'target.registers.{name} = {{ address = {n}, type = "int16" }}' for n, name in enumerate(names)]

    served = printed_map(two_cases, tmp_path, "--case", "idle", *(f"--set={override}" for override in overrides))

    assert served["leak"] == "reads holding 2"


def test_a_fault_of_the_link_in_a_case_is_refused(two_cases, tmp_path):
    done = run_hil("serve", two_cases, "--listen", "0", '--set=cases.idle.fault=[{kind = "link-drop"}]', cwd=tmp_path)

    assert done.returncode == 2
    assert "cases.idle.fault.0.kind: `hil serve` cannot cause a link-drop" in done.stderr
