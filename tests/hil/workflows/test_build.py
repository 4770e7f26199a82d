"""`hil build`, and the same answers from every target."""

import csv
import io
import json
import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from pymodbus.client import ModbusTcpClient

import hil
from hil.core.errors import InputError
from hil.core.signals import Tap
from hil.rigfile.load import load_rig
from hil.workflows.build import build_for, only_design, runner_to_build, write_build
from hil.workflows.execute import execute
from hil.workflows.plan import plan_case
from targets.errors import TargetError
from targets.links.modbus.wire import parse_url
from targets.runners import FirmwareBuild, all_runners, find_runner
from targets.system import toolchain
from tests.firmware.c_programs import UBSAN, run_law
from tests.hil.loops import OWN
from tests.support import lack, need, read_result, run_hil

ALWAYS = {"registers.md", "registers.json", "vectors.csv"}
IMAGE = {"law.c", "law.h", "Makefile", "firmware.elf", "firmware.bin", "firmware.hex"}


@pytest.fixture(scope="module")
def built():
    setup, firmware = only_design(load_rig("digester"))
    return lambda target: build_for(setup, firmware, find_runner(target))


def vectors(build):
    """Split vectors.csv into its inputs, and its outputs with the count of saturations."""
    names, *rows = csv.reader(io.StringIO(build.files["vectors.csv"].decode()))
    return np.hsplit(np.array(rows, np.int64), [sum(name.startswith("in_") for name in names)])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_every_target_gets_its_files_and_the_same_vectors(built):
    builds = {name: built(name).files for name in all_runners()}
    assert all(files.keys() >= ALWAYS for files in builds.values())
    assert len({files["vectors.csv"] for files in builds.values()}) == 1
    for chip in ("stm32f4", "nrf51"):
        assert builds[chip].keys() >= IMAGE
        assert builds[chip] == builds[f"qemu:{chip}"]


@pytest.mark.parametrize("chip", ["stm32f4", "nrf51"])
def test_the_bin_and_the_hex_hold_what_objcopy_finds_in_the_elf(chip, built, tmp_path):
    objcopy = need("arm-none-eabi-objcopy", "gcc-arm-none-eabi")
    write_build(built(chip), tmp_path)
    for source in (["firmware.elf"], ["-I", "ihex", "firmware.hex"]):
        subprocess.run([objcopy, "-O", "binary", *source, "peer.bin"], cwd=tmp_path, check=True)
        assert (tmp_path / "peer.bin").read_bytes() == (tmp_path / "firmware.bin").read_bytes()


def test_the_vectors_pass_the_law_and_catch_a_port_with_a_classic_mistake(built, tmp_path):
    build = built("host")
    inputs, expected = vectors(build)
    law = {name: build.files[name].decode() for name in ("law.c", "law.h")}
    np.testing.assert_array_equal(run_law(law, inputs, tmp_path, *UBSAN), expected)
    assert inputs.min() == -(2**31)
    assert expected[:, :-1].min() < 0 < expected[:, -1].max()
    mistakes = {
        "sum >> shift;": "sum / (INT64_C(1) << shift);",
        "acc = INT64_C(1) << ": "acc = INT64_C(0) << ",
        "++*saturations;": "(void)saturations;",
        "high) ? high : raised": "high) ? raised : raised",
    }
    for right, wrong in mistakes.items():
        assert right in law["law.c"]
        ported = law | {"law.c": law["law.c"].replace(right, wrong)}
        assert not np.array_equal(run_law(ported, inputs, tmp_path, "-O0"), expected), wrong


@pytest.mark.parametrize("target", ["host", "plc"])
def test_a_client_that_knows_only_the_json_map_reproduces_the_vectors(target, built):
    build = built(target)
    listing = json.loads(build.files["registers.json"])
    entries = {entry["name"]: entry for entry in listing["registers"]}
    signals = [entry for entry in listing["registers"] if entry["scale"]]
    assert all(
        f"| {e['address']} | `{e['name']}` | {e['type']} |".encode() in build.files["registers.md"] for e in signals
    )
    with find_runner(target).start(build) as running:
        address = parse_url(running.url)
        with ModbusTcpClient(address.host, port=address.port, timeout=20) as client:

            def read(entry):
                words = client.read_holding_registers(entry["address"], count=entry["count"]).registers
                return client.convert_from_registers(words, client.DATATYPE[entry["type"].upper()])

            def write(entry, value):
                words = client.convert_to_registers(int(value), client.DATATYPE[entry["type"].upper()])
                assert not client.write_registers(entry["address"], words).isError()

            assert f"{read(entries['identity']):016x}" == listing["identity"]
            assert [read(entries[name]) for name in ("magic", "inputs", "ticks_per_s")] == [0x484C, 3, 16_000_000]
            inputs, expected = vectors(build)
            for count in range(1, 21):
                for entry, word in zip([e for e in signals if e["writable"]], inputs[count - 1], strict=True):
                    write(entry, word)
                write(entries["request"], count)
                assert any(read(entries["done"]) == count for _ in range(100_000))
                assert [read(e) for e in signals if not e["writable"]] == expected[count - 1, :-1].tolist()


def test_the_host_program_runs_from_the_folder_and_a_second_build_replaces_it(built, tmp_path):
    write_build(built("host"), tmp_path)
    with subprocess.Popen([tmp_path / "firmware"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        assert int(server.stdout.readline()) > 0
        write_build(built("host"), tmp_path)
    assert server.returncode == 0
    assert not os.access(tmp_path / "law.c", os.X_OK)


def test_a_cascade_is_one_build_whose_c_reproduces_its_vectors(tmp_path):
    done = run_hil("build", "cascade", "--target", "host", "--out", "cascade", cwd=tmp_path)

    assert done.returncode == 0, done.stderr
    files = contents(tmp_path / "cascade")
    mapped = {entry["name"] for entry in json.loads(files["registers.json"])["registers"]}
    assert mapped >= {"temperature", "flow", "setpoint", "flow_setpoint", "valve"}
    inputs, expected = vectors(FirmwareBuild(files))
    sources = {name: files[name].decode() for name in ("law.c", "law.h")}
    np.testing.assert_array_equal(run_law(sources, inputs, tmp_path, *UBSAN), expected)


def build_identity(folder, *arguments):
    done = run_hil("build", OWN, "--target", "plc", "--out", "built", *arguments, cwd=folder)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "built" / "registers.json").read_text())["identity"]


def test_cases_that_leave_the_design_alone_share_one_firmware():
    rig_file = load_rig(OWN, {"cases": {"late": {"set": {"loop.delay": "4 s"}}, "plain": {}}})

    setup, _ = only_design(rig_file)

    assert setup.name == "plain"


def test_a_case_that_overrides_the_design_must_be_named(tmp_path):
    cases = '--set=cases = { plain = {}, gentle = { set = { "controller.num" = [24, 0.6] } } }'

    refused = run_hil("build", OWN, "--target", "plc", cases, cwd=tmp_path)

    assert refused.returncode == 2
    assert "cases.gentle.set" in refused.stderr
    assert "--case" in refused.stderr
    expected = build_identity(tmp_path, "--set=controller.num=[24, 0.6]")
    assert build_identity(tmp_path, cases, "--case", "gentle") == expected


def test_a_build_never_replaces_someones_own_file(tmp_path):
    (tmp_path / "Makefile").write_text("mine")
    with pytest.raises(InputError, match="holds Makefile, which no build wrote"):
        write_build(FirmwareBuild({"Makefile": b"ours", "registers.json": b"{}"}), tmp_path)
    assert contents(tmp_path) == {"Makefile": b"mine"}


@pytest.mark.parametrize("target", ["model", "rtu:board"])
def test_a_target_with_no_firmware_is_refused(target):
    with pytest.raises(InputError, match=r"has no firmware of its own.*stm32f4"):
        runner_to_build(target)


def test_a_missing_compiler_is_named_with_the_line_that_installs_it(monkeypatch):
    monkeypatch.setattr(toolchain.importlib.util, "find_spec", lambda _: None)
    with pytest.raises(TargetError, match="pip install ziglang"):
        toolchain.compile_c({"empty.c": ""}, [])


@pytest.mark.slow
def test_without_qemu_a_run_ends_with_status_3_and_the_line_that_installs_it(tmp_path):
    done = run_hil("run", "digester", "--target", "qemu:nrf51", "--out", ".", cwd=tmp_path, env={"PATH": str(tmp_path)})
    assert done.returncode == 3
    assert read_result(tmp_path)["verdict"] == "error"
    assert "apt-get install qemu-system-arm" in done.stdout + done.stderr


@pytest.mark.parametrize(("key", "value"), [("target.watchdog", "1 s"), ("target.clock", "device")])
def test_qemu_is_refused_for_what_needs_a_true_clock(key, value):
    with pytest.raises(InputError, match=f"{key}: the clock of qemu:stm32f4 counts instructions"):
        hil.run("digester", target="qemu:stm32f4", speed=600, overrides={key: value})


@pytest.mark.slow
def test_the_same_rig_file_gives_the_same_bytes_from_another_folder_and_an_empty_cache(built, tmp_path):
    assert run_hil("init", "digester", cwd=tmp_path).returncode == 0
    env = {"HIL_CACHE": str(tmp_path / "cache"), "ZIG_LOCAL_CACHE_DIR": str(tmp_path / "zig"), "PYTHONHASHSEED": "7"}
    for target in ("nrf51", "host", "plc"):
        done = run_hil("build", "digester.toml", "--target", target, "--out", target, cwd=tmp_path, env=env)
        assert done.returncode == 0, done.stderr
        assert contents(tmp_path / target) == built(target).files


@pytest.mark.slow
def test_every_target_writes_the_same_actuator_and_estimate_for_one_seed():
    # The scenario alone, through its first step of the set point.
    overrides = {"scenario.duration": "11 h", "target.timeout": "10 s", "target.boot": "30 s"}
    setup, firmware = only_design(load_rig("digester", overrides))

    def written(target, seed=5):
        plan = plan_case(setup, target, seed, firmware=firmware)
        record = execute(replace(plan, case=replace(plan.case, tests_stability=False, requirements=())))
        return list(zip(record.true("steam"), record.columns["c6", Tap.ESTIMATED], strict=True))

    missing = {name: runner.missing() for name, runner in all_runners().items()}
    traces = {name: written(name) for name in missing if not missing[name]}
    assert len(set(traces["host"])) >= 11 * 60 - 1
    assert [name for name, trace in traces.items() if trace != traces["host"]] == []
    assert written("host", seed=6) != traces["host"]
    if any(missing.values()):
        lack("; ".join(filter(None, missing.values())))
