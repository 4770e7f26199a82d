"""The block in engineering units, the byte-addressed project, and the SCL export."""

import contextlib
import itertools
import re

import numpy as np
import pytest

from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import to_words
from firmware.runtime.plc import plc_sources
from hil.catalog.index import built_in_rigs
from hil.rigfile.load import load_rig
from hil.workflows.build import build_for, only_design
from targets.runners import find_runner
from tests.firmware.random_kernels import extreme_inputs, random_kernel
from tests.firmware.scl_reader import as_structured_text, data_block_offsets
from tests.support import ROOT, design_of
from tests.targets.plc_bench import ROUTES, assert_text_matches_the_reference, bench, compiler

# A PID with a sample time of 2 s. Its sensor reads ±50 K.
PID_RIG = ROOT / "tests" / "formats" / "1" / "rigs" / "pid.toml"
SAMPLE_US = 2_000_000
SAFE_VALVE = -30.0
REAL_PINS = ("in_temperature", "in_setpoint", "out_valve")
BOOL_INPUTS = ("reset", "in_hold")
BOOL_OUTPUTS = ("is_automatic", "is_frozen", "is_sensor_fault", "sampled", "overrun", "saturated", "invalid_input")
PINS = (*REAL_PINS, *BOOL_INPUTS, *BOOL_OUTPUTS)


@pytest.fixture(scope="module")
def kernel():
    return design_of(PID_RIG, {"signals.valve.safe": SAFE_VALVE}).kernel


def with_users_program(text):
    """Replace the exported program by one that only calls the block, and has pin n at %MDn."""
    located = (f"{pin} AT %MD{n} : {'REAL' if pin in REAL_PINS else 'DINT'};" for n, pin in enumerate(PINS))
    flags = (f"{pin} := SEL(loop1.{pin}, DINT#0, DINT#1);" for pin in BOOL_OUTPUTS)
    program = f"""PROGRAM modbus_device
        VAR {" ".join(located)} END_VAR
        VAR loop1 : pid_controller; END_VAR
        loop1(reset := reset > 0, in_hold := in_hold > 0, in_temperature := in_temperature, in_setpoint := in_setpoint);
        out_valve := loop1.out_valve;
        {" ".join(flags)}
    END_PROGRAM"""
    return re.sub(r"^PROGRAM modbus_device.*^END_PROGRAM", program, text, flags=re.DOTALL | re.MULTILINE)


@contextlib.contextmanager
def block(text, route):
    """Yield a function that sets some pins, scans once, and returns every pin by name."""
    with bench(with_users_program(text), route) as plc:

        def memory(pin):
            return plc.memory.view(np.float32) if pin in REAL_PINS else plc.memory

        def scan(after_us=SAMPLE_US, **pins):
            for pin, value in pins.items():
                memory(pin)[PINS.index(pin)] = value
            plc.scan(after_us=after_us)
            return {pin: memory(pin)[n] for n, pin in enumerate(PINS)}

        yield scan


@pytest.fixture(params=[*ROUTES, "scl"])
def scan(request, kernel):
    files = plc_sources(kernel)
    if request.param == "scl":
        with block(as_structured_text(files["plc.scl"]), "translator") as scan:
            yield scan
    else:
        with block(files["plc.st"], request.param) as scan:
            yield scan


def test_real_pins_give_the_references_words(scan, kernel):
    _, temperature, setpoint = kernel.inputs
    valve = kernel.outputs[1]
    readings = np.random.default_rng(0).normal(0, 0.01, (200, 2)).astype(np.float32)
    # Halves of a count, on which PLCs round differently.
    readings[:8, 0] = (np.arange(8) - 3.5) * temperature.resolution
    words = [np.zeros(200), to_words(readings[:, 0], temperature.frac), to_words(readings[:, 1], setpoint.frac)]
    expected, _ = IntegerEvaluator(kernel).run(np.column_stack(words))

    sent = [scan(in_temperature=y, in_setpoint=r)["out_valve"] for y, r in readings]

    np.testing.assert_array_equal(sent, (expected[:, 1] * valve.resolution).astype(np.float32))


@pytest.mark.parametrize(
    ("pins", "raised"),
    [
        ({}, {"is_automatic"}),
        ({"in_hold": 1}, {"is_frozen"}),
        ({"reset": 1}, {"is_frozen"}),
        ({"in_temperature": 60}, {"is_sensor_fault"}),
        ({"in_temperature": np.inf}, {"is_sensor_fault", "saturated"}),
        ({"in_setpoint": np.nan}, {"is_frozen", "invalid_input", "saturated"}),
    ],
    ids=lambda names: "+".join(sorted(names)),
)
def test_the_flags_say_why_the_valve_is_at_its_safe_value(scan, pins, raised):
    answer = scan(**pins)

    assert {flag for flag in BOOL_OUTPUTS if answer[flag]} == {"sampled", *raised}
    assert answer["out_valve"] == (0 if "is_automatic" in raised else SAFE_VALVE)


def test_after_a_reset_it_answers_as_at_power_up(scan):
    first = [scan(in_setpoint=5)["out_valve"] for _ in range(5)]
    scan(reset=1)

    assert [scan(reset=0)["out_valve"] for _ in range(5)] == first
    assert len(set(first)) == 5


def test_it_keeps_its_sample_time_whatever_the_scan_time(scan):
    scan()
    # 1.5 h, so the clock's timer starts again on the way.
    intervals_us = np.diff(np.arange(5401) * 1_000_000 + np.random.default_rng(0).integers(-300_000, 300_000, 5401))
    intervals_us[-1] += 5400 * 1_000_000 - intervals_us.sum()

    answers = [scan(int(interval)) for interval in intervals_us]

    assert sum(answer["sampled"] for answer in answers) == 2700
    assert not any(answer["overrun"] for answer in answers)


def test_a_task_at_the_sample_time_samples_at_every_call_despite_jitter(scan):
    assert all(scan(SAMPLE_US + jitter_us)["sampled"] for jitter_us in (0, -900, 1800, -1800, 900))


def test_a_missed_sample_is_flagged_and_not_made_up(scan):
    scan()

    assert scan(5 * SAMPLE_US)["overrun"]
    assert not scan(1000)["sampled"]
    assert not scan(SAMPLE_US)["overrun"]


def test_on_a_byte_addressed_plc_no_two_variables_overlap_and_the_registers_stay(kernel):
    files = plc_sources(kernel)
    located = re.findall(r"(\w+) AT %MD(\d+) : \w+; \(\* (\d+):", files["plc-byte-addressed.st"])
    first_bytes = {name: int(byte) for name, byte, _ in located}

    assert all(later - earlier >= 4 for earlier, later in itertools.pairwise(sorted(first_bytes.values())))
    assert first_bytes == {name: 2 * (int(register) - 2048) for name, _, register in located}
    assert first_bytes["reg_in_hold"] == 2 * 256
    assert f'name="reg_in_hold" address="%MD{2 * 256}"' in files["plc-byte-addressed.xml"]
    assert data_block_offsets(files["plc.scl"]) == first_bytes
    assert re.sub(r"%MD\d+", "", files["plc-byte-addressed.st"]) == re.sub(r"%MD\d+", "", files["plc.st"])


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_the_scl_export_read_back_matches_the_integer_reference(seed):
    kernel = random_kernel(seed)
    text = as_structured_text(plc_sources(kernel)["plc.scl"])

    assert_text_matches_the_reference(text, kernel, extreme_inputs(kernel, seed, 100), "translator")


def test_the_scl_export_says_that_tia_portal_has_not_opened_it(kernel):
    assert "TIA Portal has never opened this file" in plc_sources(kernel)["plc.scl"]


@pytest.mark.parametrize(
    ("right", "wrong"), [("MX := ", "MAXIMUM := "), ("#acc :=", "acc :="), ('"word_floor"(', "word_floor(")]
)
def test_the_scl_reader_refuses_what_is_not_scl(kernel, right, wrong):
    with pytest.raises(AssertionError):
        as_structured_text(plc_sources(kernel)["plc.scl"].replace(right, wrong))


@pytest.mark.slow
@pytest.mark.parametrize("rig", built_in_rigs())
def test_a_built_in_rig_reproduces_its_test_vectors_through_matiec(rig):
    compiler("matiec")
    setup, design = only_design(load_rig(rig))
    files = build_for(setup, design, find_runner("plc")).files
    rows = np.loadtxt(files["vectors.csv"].decode().splitlines(), np.int64, delimiter=",", skiprows=1)

    inputs = rows[:, : len(design.kernel.inputs)]

    assert_text_matches_the_reference(files["plc.st"].decode(), design.kernel, inputs, "matiec")
