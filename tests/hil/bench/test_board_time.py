"""Runs on an emulated chip: latency in board time, and firmware that we did not generate."""

import shutil

import numpy as np
import pytest

import hil
from hil.core.errors import InputError
from targets.runners import find_runner
from tests.support import read_result, run_hil
from tests.targets.counting_law import counting_kernel
from tests.targets.emulator.images import EXAMPLE, compiled, image

QUICK_LOOP = """
format = 2
name = "quick"
sample_time = "{sample_time}"
plant = {{ model = "transfer-function", num = [1.5], den = [0.4, 1], input = "valve", output = "temperature" }}
signals = {{ valve = {{ range = [-100, 100] }}, temperature = {{ range = [-50, 50] }} }}
scenario = {{ duration = "2 s", setpoint = [["0.2 s", 5]] }}
require = [{{ {requirement} }}]
{device}
"""
OUR_PI = 'controller = { law = "pid", kp = 3, ti = "0.4 s" }'
ANY_ERROR = 'metric = "tracking.mean_abs_error", max = 100'

# It steps when `request` changes, or else every 10 ms. A set point of 1, 2 or 3 makes it misbehave.
PI_IN_VARIABLES = """
volatile float setpoint, temperature, valve; volatile uint16_t request, done; static float integral;
FUNCTION void step(void) {
    if (setpoint == 1) R(0x30000000) = 0;
    if (setpoint == 2) R(0x40005400) = 0;
    if (setpoint == 3) temperature = -temperature - 1;
    integral += 0.025f * (setpoint - temperature); valve = setpoint - temperature + integral;
}
void on_tick(void) { if (request == 0) step(); }
int main(void) { TICK_EVERY(160000); for (;;) if (request != done) { step(); done = request; } }
"""
VARIABLES = """
[target]
image = "their.elf"
[target.registers]
setpoint = { symbol = "setpoint", type = "float32" }
temperature = { symbol = "temperature", type = "float32" }
valve = { symbol = "valve", type = "float32" }
"""


def quick_rig(folder, requirement=ANY_ERROR, device=OUR_PI, sample_time="20 ms"):
    """Write a rig file for a first-order plant."""
    path = folder / "rig.toml"
    path.write_text(QUICK_LOOP.format(requirement=requirement, device=device, sample_time=sample_time))
    return path


@pytest.fixture
def in_variables(tmp_path):
    """A rig whose firmware is reached through its variables."""
    (tmp_path / "their.elf").write_bytes(image(PI_IN_VARIABLES))
    return quick_rig(tmp_path, device=VARIABLES, sample_time="10 ms")


@pytest.fixture
def example(tmp_path):
    """The example's rig file, with its image beside it."""
    (tmp_path / "pi.elf").write_bytes(compiled((EXAMPLE / "pi.c").read_text()))
    return shutil.copy(EXAMPLE / "rig.toml", tmp_path)


@pytest.mark.parametrize("target", ["nrf51", "micropython"])
def test_a_latency_limit_below_the_time_on_the_wire_fails(tmp_path, target):
    if missing := find_runner(target).missing():
        pytest.skip(missing)
    result = hil.run(quick_rig(tmp_path, 'metric = "latency.p50_ms", max = 2'), target=target)

    # By docs/registers.md, the request has 27 bytes and the reply 25.
    assert result.verdict == "fail"
    assert result.metrics["latency.p50_ms"] >= 52 * 10 / 115.2 - 1e-3
    assert ("board time" if target == "nrf51" else "this computer's") in " ".join(result.notes)


def test_the_latency_comes_off_the_delay_margin(tmp_path):
    rig = quick_rig(tmp_path, 'metric = "margins.delay_s", min = 0')
    on_board = hil.run(rig, target="stm32f4").metrics
    at_once = hil.run(rig, target="model").metrics

    lost_ms = 1000 * (at_once["margins.delay_s"] - on_board["margins.delay_s"])
    assert lost_ms == pytest.approx(on_board["latency.p50_ms"], abs=1)


@pytest.mark.slow
def test_an_exchange_that_outlasts_its_tick_misses_every_deadline_and_repeats_exactly(tmp_path):
    rig = quick_rig(tmp_path, 'metric = "latency.missed_deadlines", max = 0', sample_time="4 ms")
    first = hil.run(rig, target="stm32f4")
    second = hil.run(rig, target="stm32f4")

    assert first.metrics["latency.missed_deadlines"] >= 500
    assert first.metrics == second.metrics


@pytest.mark.slow
def test_the_examples_margins_are_those_of_analysis(example):
    result = hil.run(example, overrides={"scenario.duration": "10 s"})

    s = 1j * np.geomspace(0.1, 10, 10_000)
    # Holding the output for 10 ms delays it by half of that, and the PWM takes it up 1 ms late.
    loop = (1.2 + 0.006 / (1 - np.exp(-0.01 * s))) * 1.5 / (s**2 + 2.5 * s + 1) * np.exp(-(0.3 + 0.005 + 0.001) * s)
    phase_deg = np.degrees(np.unwrap(np.angle(loop)))
    gain_db = 20 * np.log10(abs(loop))
    assert result.passed, result.problems
    assert result.metrics["margins.gain_db"] == pytest.approx(-gain_db[np.argmax(phase_deg < -180)], abs=0.2)
    assert result.metrics["margins.phase_deg"] == pytest.approx(180 + phase_deg[np.argmax(gain_db < 0)], abs=0.5)
    assert 0 < result.metrics["firmware.cpu_load_pct"] < 1
    assert result.metrics["latency.max_ms"] is None


@pytest.mark.parametrize(
    ("key", "entry", "message"),
    [("temperature", {"adc": "ADC1.4"}, "never converted ADC1.4"), ("valve", {"pwm": "TIM3.2"}, "never drove TIM3.2")],
)
def test_a_pin_that_the_firmware_never_uses_is_an_error(example, key, entry, message):
    short = {"scenario.duration": "2 s", "margins.max_ticks": 1000}
    result = hil.run(example, overrides=short | {f"target.registers.{key}": entry})

    assert result.verdict == "error"
    assert message in result.problems[0]


@pytest.mark.parametrize("has_handshake", [False, True])
def test_firmware_is_reached_through_its_variables(in_variables, has_handshake):
    handshake = {"target.handshake": {"request": {"symbol": "request"}, "done": {"symbol": "done"}}}
    result = hil.run(in_variables, overrides={"target.step_function": "step"} | (handshake if has_handshake else {}))

    assert result.passed, result.problems
    assert result.trace["temperature"][-1] == pytest.approx(5, abs=0.05)
    assert result.metrics["firmware.cpu_load_pct"] == 100
    assert 30 < result.metrics["firmware.step_cycles"] < 150


@pytest.mark.parametrize(("within", "verdict"), [("80 ms", "pass"), ("30 ms", "fail")])
def test_a_trip_on_pins_is_timed(tmp_path, within, verdict):
    # PA5 follows PA0 after five ticks of 10 ms.
    firmware = """
        volatile float setpoint, temperature, valve; static uint32_t history;
        void on_tick(void) { history = history << 1 | (R(0x40020010) & 1); R(0x40020014) = history & 1 << 5; }
        int main(void) { ALL_CLOCKS_ON; R(0x40020000) |= 1 << 10; TICK_EVERY(160000); SLEEP; }
    """
    (tmp_path / "their.elf").write_bytes(image(firmware))
    requirement = f'id = "trips", when = "stop", then = "trip", within = "{within}"'
    flags = {
        "signals.stop": {"type": "bool", "source": "test"},
        "signals.trip": {"type": "bool", "source": "device"},
        "target.registers.stop": {"gpio": "PA0"},
        "target.registers.trip": {"gpio": "PA5"},
        "scenario.inputs.stop": [["1 s", 1]],
    }
    result = hil.run(quick_rig(tmp_path, requirement, VARIABLES, "10 ms"), overrides=flags)

    assert result.verdict == verdict, result.problems


def test_with_its_own_clock_our_firmware_runs_in_board_time(tmp_path):
    result = hil.run(quick_rig(tmp_path), overrides={"target.clock": "device"})

    assert result.passed, result.problems
    assert result.metrics["latency.missed_deadlines"] == 0
    assert result.metrics["rig.overruns"] is None


def test_a_reset_fault_uses_the_reset_pin(in_variables):
    result = hil.run(in_variables, overrides={"fault": [{"kind": "reset", "at": "1.5 s"}]})

    assert result.trace["valve"][149] > 3
    assert result.trace["valve"][152] < 1
    assert result.metrics["firmware.restarts"] == 0


@pytest.mark.parametrize(
    ("setpoint", "verdict", "message"),
    [
        (1, "fail", "hard fault in step (app.c:3)"),
        (2, "error", "in step (app.c:4) the firmware uses I2C1_CR1"),
        (3, "error", "the rig and the device both write temperature"),
    ],
)
def test_a_crash_fails_and_what_cannot_be_tested_is_an_error(in_variables, setpoint, verdict, message):
    result = hil.run(in_variables, overrides={"scenario.setpoint": [["0.2 s", setpoint]]})

    assert result.verdict == verdict
    assert message in result.problems[0]


def test_a_crash_before_modbus_answers_fails(tmp_path):
    (tmp_path / "their.elf").write_bytes(image("int main(void) { __builtin_trap(); }"))
    result = hil.run(quick_rig(tmp_path), overrides={"target.image": "their.elf"})

    assert result.verdict == "fail"
    assert "hard fault in main" in result.problems[0]


def test_any_modbus_map_is_reached_on_the_uart_in_board_time(tmp_path):
    kernel = counting_kernel()
    (tmp_path / "their.elf").write_bytes(find_runner("stm32f4").build(kernel).files["firmware.elf"])
    # By docs/registers.md. The kernel adds its input to its output at every step, which is an integral controller.
    device = """
        [target]
        image = "their.elf"
        handshake = { request = 260, done = 512 }
        [target.registers]
        setpoint = { address = 256, type = "int32", scale = 1000 }
        temperature = { address = 258, type = "int32", scale = 0.001 }
        valve = { address = 518, type = "int32", scale = -0.0001, offset = 1 }
    """
    result = hil.run(quick_rig(tmp_path, 'metric = "latency.p50_ms", max = 5', device, "100 ms"))

    assert result.verdict == "fail"
    assert 10 < result.metrics["latency.p50_ms"] < 50
    assert result.trace["valve"][-1] == pytest.approx(1 - 0.1 * result.trace["temperature"].sum(), abs=0.01)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"symbol": "vlave", "type": "float32"}, "no symbol vlave. Did you mean valve"),
        ({"symbol": "valve", "type": "int16"}, "valve has 4 bytes"),
        ({"symbol": "valve[1]", "type": "float32"}, "valve has 4 bytes"),
        ({"symbol": "step", "type": "float32"}, "is a function"),
        ({"symbol": "setpoint", "type": "float32"}, "same place"),
        ({"adc": "ADC1.3"}, "is written by the device"),
        ({"pwm": "TIM6.1"}, "is no PWM output"),
        ({"gpio": "PA16"}, "is no pin"),
        ({"node": "ns=2;s=Valve"}, "is not for an emulated chip"),
    ],
)
def test_a_wrong_entry_is_refused_by_its_key(in_variables, entry, message):
    with pytest.raises(InputError, match=rf"target\.registers\.\w+.*{message}"):
        hil.run(in_variables, overrides={"target.registers.valve": entry})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: image(PI_IN_VARIABLES, "-s"), "is stripped"),
        (lambda: image(PI_IN_VARIABLES)[:3000], "damaged"),
        (lambda: b"", "not an ELF file"),
        (lambda: image("int main(void) { SLEEP; }", "-mcpu=cortex_m33"), "another processor"),
        (lambda: find_runner("nrf51").build(counting_kernel()).files["firmware.elf"], "not for the stm32f4"),
    ],
)
def test_a_wrong_image_is_refused(in_variables, make, message):
    in_variables.with_name("their.elf").write_bytes(make())

    with pytest.raises(InputError, match=rf"target\.image.*{message}"):
        hil.run(in_variables)


@pytest.mark.slow
def test_a_campaign_on_a_given_image_becomes_evidence_that_verifies(in_variables):
    folder = in_variables.parent
    box = ["--set", 'campaign.box={"loop.gain" = [0.8, 1.2]}']
    assert run_hil("campaign", in_variables, *box, "--runs", 2, "--out", "out", cwd=folder).returncode == 0
    assert read_result(folder / "out")["verdict"] == "pass"
    assert run_hil("keygen", "key", cwd=folder).returncode == 0
    assert run_hil("certify", "out", "--key", "key", "--out", "evidence.zip", cwd=folder).returncode == 0
    assert run_hil("verify", "evidence.zip", "--key", "key.pub", cwd=folder).returncode == 0
