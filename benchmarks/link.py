"""A Modbus round trip beside libmodbus's, lockstep ticks beside a user's script, and OPC UA and S7 ticks."""

from __future__ import annotations

import os
import socket
import statistics
import struct
import time
import tty
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pymodbus.client import ModbusTcpClient
from scipy.integrate import solve_ivp

from benchmarks import Row, _field_buses, best_time
from firmware.runtime import registers as reg
from hil.rigfile.load import load_rig
from hil.workflows.design import design
from hil.workflows.execute import execute
from hil.workflows.plan import plan_run
from targets.links.modbus.client import LinkSettings, connect
from targets.runners import find_runner
from targets.system.process import child, folder_of, run_tool

_ROUNDS = 7
_TRIPS = 4000


def rows() -> Iterator[Row]:
    """Measure each figure."""
    yield from _round_trips()
    yield _lockstep()
    yield from _field_buses.rows()


def _round_trips() -> Iterator[Row]:
    if not Path("/usr/include/modbus/modbus.h").exists():
        yield Row("Round trip", "not measured: apt-get install libmodbus-dev gcc", "1.5× or less", False)
        return
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    near, far = os.openpty()
    tty.setraw(far)
    links = {
        "tcp": (port, port, f"tcp://127.0.0.1:{port}"),
        "rtu": (str(near), os.ttyname(far), f"rtu:{os.ttyname(far)}"),
    }
    with folder_of({"peer.c": Path(__file__).with_name("link_peer.c").read_text()}) as folder:
        run_tool("gcc", ["gcc", "-O2", "peer.c", "-lmodbus", "-o", "peer"], folder)
        for name, (served, asked, url) in links.items():
            with child("libmodbus", [folder / "peer", "server", name, served], keep_open=[near]) as server:
                server.first_line()
                command = [folder / "peer", "client", name, asked]
                pairs = [(_our_trip(url), float(run_tool("libmodbus", command, folder))) for _ in range(_ROUNDS)]
            ours, theirs = map(statistics.median, zip(*pairs, strict=True))
            measured = f"{ours / theirs:.2f}× ({1e6 * ours:.0f} µs against {1e6 * theirs:.0f} µs)"
            what = f"Round trip over {name.upper()}, against libmodbus's C client"
            yield Row(what, measured, "1.5× or less", ours <= 1.5 * theirs)
    os.close(near)
    os.close(far)


def _our_trip(url: str) -> float:
    times = []
    with connect(url, LinkSettings()) as client:
        for _ in range(_TRIPS):
            started = time.perf_counter()
            reply = client.write_and_read(0, bytes(16), 0, 8, bytes(2))
            times.append(time.perf_counter() - started)
    assert reply == bytes(16)
    return statistics.median(times)


def _lockstep() -> Row:
    """The digester. Our side includes starting the target, the record, and the replay through the reference."""
    only_exact = [{"id": "exact", "metric": "firmware.mismatches", "max": 0}]
    (planned,) = plan_run(load_rig("digester", {"scenario.duration": "30000 min", "require": only_exact}), "host")
    ticks = len(execute(planned).true("steam"))
    ours = ticks / best_time(lambda: execute(planned))
    theirs = _users_script(1000)
    measured = f"{ours / theirs:.1f}× ({ours:,.0f} against {theirs:,.0f})"
    return Row(
        "Lockstep ticks a second on host, against pymodbus and solve_ivp", measured, "3× or more", ours >= 3 * theirs
    )


def _users_script(ticks: int) -> float:
    """Ticks a second. It is given the 16-state design model, which is far cheaper than the simulation that we run."""
    designed = design(load_rig("digester").setup(""))
    kind = find_runner("host")
    kernel = designed.kernel
    model = designed.process.design_model
    assert model is not None
    A = model.system.A
    B = model.system.B[:, 0]
    C = model.system.C[0]
    with (
        kind.start(kind.build(kernel)) as running,
        ModbusTcpClient("127.0.0.1", port=int(running.url.rpartition(":")[2])) as client,
    ):
        x = np.zeros(len(A))
        started = time.perf_counter()
        for tick in range(1, ticks + 1):
            words = [round(v / s.resolution) for v, s in zip((0, C @ x, 2), kernel.inputs, strict=True)]
            values = [*struct.unpack(">6H", struct.pack(">3i", *words)), tick]
            reply = client.readwrite_registers(
                read_address=reg.RESULTS_AT, read_count=12, write_address=reg.INPUTS_AT, values=values
            )
            steam = struct.unpack(">i", struct.pack(">2H", *reply.registers[8:10]))[0] * kernel.outputs[1].resolution
            x = solve_ivp(lambda _, x, u: A @ x + B * u, (0, 60), x, args=(steam,)).y[:, -1]
        took_s = time.perf_counter() - started
    assert abs(C @ x - 2) < 0.05
    return ticks / took_s
