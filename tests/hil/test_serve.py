import os
import re
import struct
import subprocess
import time
import tty
from contextlib import contextmanager

import numpy as np
import pytest
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from targets.device import LinkCounts
from targets.links.modbus.client import Client, LinkSettings
from targets.links.modbus.framing import RtuFraming
from targets.links.modbus.wire import _Stream
from tests.hil.loops import OWN
from tests.support import HIL, need, read_result
from tests.targets.bench_device import VENDOR, VendorPI

TRACKS = '[{id = "tracks", metric = "tracking.mean_abs_error", max = 0.5, window = ["3 min", "4 min"]}]'
SHORT = ["--set", "scenario.duration=4 min", "--set", "scenario.setpoint=5", "--set", f"require={TRACKS}"]


@contextmanager
def serving(rig, folder, *arguments, listen="0"):
    command = [*HIL, "serve", rig, "--listen", listen, "--out", folder, *SHORT, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = next(line for line in process.stdout if line.startswith("Listening"))
            yield process, re.search(r"on (\S+)\. ", line)[1]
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
        client = Client(RtuFraming(_Stream(near, "pty", 1), 1, counts), counts, LinkSettings(timeout_s=10))
        client.write(10, (2,), b"\0\0\x41\x48")
        assert struct.unpack(">f", client.read(0, (2,))) == (5,)
        assert client.read(10, (2,)) == b"\0\0\x41\x48"
    os.close(near)
    os.close(far)
