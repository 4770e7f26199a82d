"""Manual mode, and gains that are changed while a PID runs."""

import numpy as np
import pytest

import hil
from hil.core.errors import InputError
from tests.hil.catalog.firmware_bench import run_firmware
from tests.hil.catalog.operator_bench import INTEGRATING, MPC, OUT_OF_RANGE, PID, Firmware, designed, rig_file
from tests.support import design_of

AUTOMATIC, FROZEN, SENSOR_FAULT, MANUAL = range(4)
MANUAL_PID = PID | {"manual": True}
BOUNDS = {"kp": [0.5, 8], "ti": ["4 s", "400 s"], "td": ["0 s", "30 s"]}
TUNABLE = PID | {"tunable": BOUNDS}
CONTROLLERS = INTEGRATING | {"mpc": MPC, "constant": {"law": "constant"}}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_neither_transfer_bumps_the_output(tmp_path, name):
    firmware = Firmware(designed(tmp_path, CONTROLLERS[name] | {"manual": True}))
    rng = np.random.default_rng(0)
    for _ in range(20):
        old_value = rng.integers(0, 50)
        new_value = rng.integers(51, 100)
        automatic = firmware.run(30, temperature=rng.uniform(95, 105, 30), valve_manual_value=old_value)
        switched = firmware.run(5, manual=1, temperature=rng.uniform(95, 105, 5))
        by_hand = firmware.run(5, valve_manual_value=new_value)
        resumed = firmware.run(1, manual=0, temperature=rng.uniform(95, 105))

        assert (switched["valve"] == automatic["valve"][-1]).all()
        assert (switched["holding"] == MANUAL).all()
        assert (by_hand["valve"] == new_value).all()
        assert resumed["valve"] == new_value
        assert resumed["holding"] == AUTOMATIC


def test_a_value_that_comes_with_the_switch_is_obeyed_within_the_range(tmp_path):
    firmware = Firmware(designed(tmp_path, MANUAL_PID))

    assert firmware.run(3, manual=1, valve_manual_value=[30, 120, -5])["valve"].tolist() == [30, 100, 0]


def test_manual_overrides_a_failed_sensor_and_a_freeze_request_overrides_manual(tmp_path):
    firmware = Firmware(designed(tmp_path, MANUAL_PID, **{"signals.valve.safe": 10}))

    failed = firmware.run(1, temperature=OUT_OF_RANGE)
    by_hand = firmware.run(1, manual=1, valve_manual_value=70)
    frozen = firmware.run(1, temperature=100, hold=1)
    released = firmware.run(1, hold=0)

    assert failed == {"holding": SENSOR_FAULT, "valve": 10}
    assert by_hand == {"holding": SENSOR_FAULT, "valve": 70}
    assert frozen == {"holding": FROZEN, "valve": 10}
    assert released == {"holding": MANUAL, "valve": 10}


def test_an_outer_loop_does_not_wind_up_while_its_inner_loop_is_in_manual():
    design = design_of("cascade", {"loops.inner.controller.manual": True})
    outer, inner = design.spec.loops
    nominal = {name: signal.nominal for name, signal in design.spec.signals.items()}
    by_hand = {outer.setpoint: nominal[outer.setpoint] + 1, "inner_manual": 1}
    by_hand[f"{inner.output}_manual_value"] = nominal[inner.output]
    # kp is 2, and Tustin's rule adds half a sample of the integral time of 50 s.
    proportional_action = 2 * (1 + 0.5 / 50)

    run = run_firmware(design, 1500, lambda tick: by_hand)

    assert run["inner_holding"][-1] == run["holding"][-1] == MANUAL
    assert run["outer_holding"][-1] == AUTOMATIC
    # External reset leaves it at the inner process value, plus the proportional action.
    assert run[outer.output][-1] == pytest.approx(run[inner.process_value][-1] + proportional_action, abs=1e-3)


@pytest.mark.parametrize(
    "gains",
    [
        {"kp": 2, "ti": 40, "td": 8},
        {"kp": 0.5, "ti": 400, "td": 0},
        {"kp": 8, "ti": 4, "td": 30},
        {"kp": 3, "ti": 25, "td": 1},
    ],
)
def test_a_tuned_pid_is_the_pid_that_is_built_with_those_gains(tmp_path, gains):
    rng = np.random.default_rng(0)
    # Large enough to reach both of the valve's limits.
    inputs = {"temperature": 100 + 30 * np.sin(np.arange(600) / 40) + rng.normal(0, 0.1, 600)}
    inputs["setpoint"] = np.repeat(rng.uniform(90, 110, 6), 100)
    weighted = {"setpoint_weight": 0.6}
    fixed = PID | weighted | {"kp": gains["kp"], "ti": f"{gains['ti']} s", "td": f"{gains['td']} s"}

    tuned = Firmware(designed(tmp_path, TUNABLE | weighted)).run(600, **inputs, **gains)

    expected = Firmware(designed(tmp_path, fixed)).run(600, **inputs)
    assert tuned["valve"] == pytest.approx(expected["valve"], abs=0.02)


def test_a_new_gain_changes_the_slope_and_does_not_bump_the_output(tmp_path):
    firmware = Firmware(designed(tmp_path, TUNABLE))
    before = firmware.run(10, temperature=98)["valve"]

    after = firmware.run(3, kp=6, td=20)["valve"]

    # The output ramps by kp · error · sample time / ti.
    assert np.diff([before[-1], *after]) == pytest.approx([0.2, 0.6, 0.6], abs=0.005)


def test_gains_outside_their_bounds_are_limited_and_no_input_saturates_a_word(tmp_path):
    firmware = Firmware(designed(tmp_path, TUNABLE))
    rng = np.random.default_rng(0)
    for steps_per_value in (1, 3, 200):
        extremes = {"temperature": [0, 200], "setpoint": [0, 200], "kp": [-1, 9], "ti": [0, 500], "td": [-1, 0.01, 40]}
        inputs = {name: np.repeat(rng.choice(ends, 2000), steps_per_value)[:20_000] for name, ends in extremes.items()}

        outputs = firmware.run(len(inputs["kp"]), **inputs)

        assert set(outputs["kp_in_force"]) == {0.5, 8}
        assert set(outputs["ti_in_force"]) == {4, 400}
        assert outputs["td_in_force"].min() == 0
        assert outputs["td_in_force"].max() == 30


def test_the_trace_records_the_values_that_were_in_force(tmp_path):
    inputs = {"kp": [["100 s", 20]], "manual": [["200 s", 1], ["300 s", 0]], "valve_manual_value": [["220 s", 40]]}
    overrides = {"controller": TUNABLE | MANUAL_PID, "scenario.inputs": inputs, "margins.max_ticks": 100}

    result = hil.run(rig_file(tmp_path), target="host", overrides=overrides)

    assert result.metrics["firmware.mismatches"] == 0
    assert result.trace["kp_in_force"][[49, 50]].tolist() == [2, 8]
    assert result.trace["holding"][[99, 100, 150]].tolist() == [AUTOMATIC, MANUAL, AUTOMATIC]
    assert result.trace["valve"][120] == 40


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (PID | {"tunable": {"kp": [3, 4]}}, "controller.tunable.kp.*must include"),
        (PID | {"tunable": {"kp": [-1, 4]}}, "reverse"),
        (PID | {"tunable": {"td": ["9 s", "1 s"]}}, "from low to high"),
        ({"law": "pid", "kp": 1, "tunable": {"ti": ["1 s", "9 s"]}}, "needs a value to start from"),
        (PID | {"tunable": {"kp": [1, 1e5]}}, "Narrow the bounds"),
    ],
)
def test_bounds_that_cannot_be_kept_are_refused(tmp_path, controller, message):
    with pytest.raises(InputError, match=message):
        designed(tmp_path, controller)


def test_a_signal_may_not_take_the_name_of_an_operators_input(tmp_path):
    with pytest.raises(InputError, match="needs the name manual"):
        designed(tmp_path, MANUAL_PID, **{"signals.manual": {"source": "test", "type": "bool"}})
