"""Several controllers in one kernel, against floating-point simulations that are written out here."""

import control
import numpy as np
import pytest

from hil import InputError
from hil.workflows.model_margins import model_loops
from tests.hil.catalog.firmware_bench import design_of, run_firmware

AUTOMATIC = 0
FROZEN = 1
SENSOR_FAULT = 2

# The column's two PI controllers as one system, in minutes.
DIAGONAL_PI = {
    "law": "state-space",
    "time_unit": "min",
    "A": [[0, 0], [0, 0]],
    "B": [[1, 0], [0, 1]],
    "C": [[0.375 / 8.29, 0], [0, -0.075 / 23.6]],
    "D": [[0.375, 0], [0, -0.075]],
    "bumpless_start": True,
}

# A PI controller behind the inverse of the column's steady-state gains.
DECOUPLER = np.linalg.inv([[12.8, -18.9], [6.6, -19.4]])
DECOUPLED_PI = DIAGONAL_PI | {"C": (0.04 * DECOUPLER).tolist(), "D": (0.6 * DECOUPLER).tolist()}

ON_ESTIMATE = {
    "loops.outer.process_value": "temperature_estimate",
    "estimator": {"law": "kalman", "estimates": ["temperature"], "sensor": "flow"},
}


def column_with(controller, **overrides):
    one_controller = {"loops.top.controller": None, "loops.bottom.controller": None, "controller": controller}
    return design_of("column", one_controller | overrides)


def float_cascade(setpoints, valve_limit, *, external_reset):
    """Simulate the cascade rig's two PI controllers, by Tustin's rule with back-calculation."""
    flow_path = control.ss(control.tf([1], [5, 1])).sample(1.0)
    temperature_path = control.ss(control.tf([1], [4000, 1100, 65, 1])).sample(1.0)
    flow_state = np.zeros(1)
    temperature_state = np.zeros(3)
    outer_integral = inner_integral = previous_valve = 0.0
    rows = []
    for setpoint in setpoints:
        flow = (flow_path.C @ flow_state).item()
        temperature = (temperature_path.C @ temperature_state).item()
        outer_error = setpoint - temperature
        outer_demand = 2 * (1 + 0.5 / 50) * outer_error + outer_integral
        flow_setpoint = np.clip(outer_demand, -100, 100)
        inner_error = flow_setpoint - flow
        inner_demand = 0.8 * (1 + 0.5 / 5) * inner_error + inner_integral
        valve = np.clip(inner_demand, -valve_limit, valve_limit)
        achieved = flow if external_reset and abs(valve) == valve_limit else flow_setpoint
        outer_integral += 2 / 50 * outer_error + (achieved - outer_demand) / 50.5
        inner_integral += 0.8 / 5 * inner_error + (valve - inner_demand) / 5.5
        flow_state = flow_path.A @ flow_state + flow_path.B[:, 0] * previous_valve
        temperature_state = temperature_path.A @ temperature_state + temperature_path.B[:, 0] * previous_valve
        previous_valve = valve
        rows.append((temperature, flow_setpoint, valve))
    return dict(zip(("temperature", "flow_setpoint", "valve"), np.transpose(rows), strict=True))


def test_an_inner_set_point_is_an_output_and_no_input():
    kernel = design_of("cascade").kernel

    assert [port.name for port in kernel.inputs] == ["hold", "temperature", "flow", "setpoint"]
    assert {port.name for port in kernel.outputs} == {
        "holding",
        "outer_holding",
        "inner_holding",
        "flow_setpoint",
        "valve",
    }


def test_within_its_limits_a_cascade_is_two_plain_pi_controllers():
    setpoints = np.repeat([0.0, 5.0], [5, 400])

    run = run_firmware(design_of("cascade"), len(setpoints), lambda tick: {"setpoint": setpoints[tick]})

    for name, expected in float_cascade(setpoints, 100, external_reset=False).items():
        assert run[name] == pytest.approx(expected, abs=1e-3)


def test_the_outer_loop_does_not_wind_up_while_the_valve_is_at_its_limit():
    setpoints = np.repeat([0.0, 15.0, 5.0], [5, 1000, 300])
    designed = design_of("cascade", {"signals.valve.range": [-10, 10]})

    run = run_firmware(designed, len(setpoints), lambda tick: {"setpoint": setpoints[tick]})

    for name, expected in float_cascade(setpoints, 10, external_reset=True).items():
        assert run[name] == pytest.approx(expected, abs=1e-3)
    assert run["valve"][1005] < 10
    assert float_cascade(setpoints, 10, external_reset=False)["valve"][1100] == 10


def test_the_outer_loop_does_not_wind_up_behind_a_predictive_inner_loop():
    mpc = {"law": "mpc", "horizon": 20, "move_weight": 1.0}
    designed = design_of("cascade", {"signals.valve.range": [-10, 10], "loops.inner.controller": mpc})

    run = run_firmware(designed, 800, lambda tick: {"setpoint": 15.0})

    # The flow that the valve can give, plus the outer gain times the error that is left.
    assert run["flow_setpoint"][-1] == pytest.approx(10 + 2 * 1.01 * 5, abs=0.01)


def test_a_limit_two_levels_down_stops_the_outermost_loop_from_winding_up():
    three_levels = {
        "plant.output": ["temperature", "flow", "quality"],
        "plant.paths.quality": {"valve": {"num": [1], "den": [200, 1]}},
        "signals.valve.range": [-10, 10],
        "signals.quality": {"range": [-50, 50]},
        "signals.target": {"range": [-50, 50]},
        "loops.top": {"process_value": "quality", "setpoint": "target", "output": "setpoint"},
        "loops.top.controller": {"law": "pid", "kp": 0.5, "ti": "200 s"},
        "scenario.inputs": {},
    }

    run = run_firmware(design_of("cascade", three_levels), 3000, lambda tick: {"target": 20.0})

    assert run["setpoint"][-1] == pytest.approx(10 + 0.5 * 10, abs=0.05)


def test_the_outer_loop_does_not_wind_up_while_the_inner_sensor_has_failed():
    def inputs(tick):
        return {"setpoint": 5.0 if tick > 10 else 0.0} | ({"flow": 150.0} if 5 <= tick < 2000 else {})

    run = run_firmware(design_of("cascade"), 2800, inputs)

    assert (run["inner_holding"][5:2000] == SENSOR_FAULT).all()
    assert (run["outer_holding"] == AUTOMATIC).all()
    assert (run["valve"][:2001] == 0).all()
    # Only the proportional term acts. Integrating would have reached the limit of 100.
    assert run["flow_setpoint"][:2000].max() == pytest.approx(2 * 1.01 * 5, abs=1e-3)
    assert run["temperature"][-1] == pytest.approx(5, abs=0.01)


def test_a_failed_outer_sensor_leaves_the_inner_loop_in_control():
    def inputs(tick):
        return {"setpoint": 5.0} | ({"temperature": -70.0} if tick >= 20 else {})

    run = run_firmware(design_of("cascade"), 150, inputs)

    assert (run["outer_holding"][20:] == SENSOR_FAULT).all()
    assert (run["inner_holding"] == AUTOMATIC).all()
    assert (run["flow_setpoint"][20:] == run["flow_setpoint"][19]).all()
    assert run["flow"][-1] == pytest.approx(run["flow_setpoint"][19], abs=1e-3)


def test_a_sensor_fault_freezes_only_its_own_loop():
    def inputs(tick):
        return {"top": 30.0 if 10 <= tick < 20 else -1.0, "bottom": -1.0}

    run = run_firmware(design_of("column"), 30, inputs, closed=False)

    assert run["top_holding"].tolist() == np.repeat([AUTOMATIC, SENSOR_FAULT, AUTOMATIC], 10).tolist()
    assert run["holding"].tolist() == run["top_holding"].tolist()
    assert (run["bottom_holding"] == AUTOMATIC).all()
    assert (run["reflux"][10:21] == run["reflux"][9]).all()
    assert np.diff(run["steam"]) == pytest.approx(-0.075 * 0.1 / 23.6, abs=1e-6)


def test_a_freeze_request_freezes_every_loop_and_they_resume_without_a_bump():
    def inputs(tick):
        return {"hold": float(10 <= tick < 200), "temperature": -1.0 if tick < 50 else -3.0, "flow": 0.0}

    run = run_firmware(design_of("cascade"), 203, inputs, closed=False)

    for name in ("holding", "outer_holding", "inner_holding"):
        assert (run[name][10:200] == FROZEN).all()
    for name in ("flow_setpoint", "valve"):
        assert (run[name][10:201] == run[name][9]).all()
    assert np.diff(run["flow_setpoint"][200:]) == pytest.approx(2 / 50 * 3, abs=1e-4)


def test_a_multivariable_controller_follows_python_control():
    controller = DECOUPLED_PI | {"A": [[0, 0.3], [0, -0.5]], "bumpless_start": False}
    errors = np.random.default_rng(1).uniform(-1, 1, (2, 200))
    system = control.ss(*(np.array(controller[key], float) for key in "ABCD")).sample(0.1, method="tustin")

    def inputs(tick):
        return {"top": -errors[0, tick], "bottom_setpoint": errors[1, tick]}

    run = run_firmware(column_with(controller), 200, inputs, closed=False)

    reflux, steam = control.forced_response(system, U=errors).outputs
    assert run["reflux"] == pytest.approx(reflux, abs=1e-5)
    assert run["steam"] == pytest.approx(steam, abs=1e-5)


def test_a_diagonal_multivariable_controller_unwinds_as_its_single_loops_do():
    def inputs(tick):
        return {"top_setpoint": 8.0 if 0 < tick < 1500 else -1.0, "bottom_setpoint": 1.0}

    joint = run_firmware(column_with(DIAGONAL_PI), 1700, inputs, closed=False)
    separate = run_firmware(design_of("column"), 1700, inputs, closed=False)

    assert joint["reflux"][1499] == 5
    assert joint["reflux"][1500] < 5
    assert joint["reflux"] == pytest.approx(separate["reflux"], abs=0.03)
    assert joint["steam"] == pytest.approx(separate["steam"], abs=1e-4)


def test_a_coupled_controller_leaves_its_limit_as_soon_after_a_long_saturation_as_after_a_short_one():
    designed = column_with(DECOUPLED_PI, **{"signals.reflux.range": [-0.3, 0.3]})

    def recovery(saturated_ticks):
        def inputs(tick):
            return {"top_setpoint": 5.0 if tick < saturated_ticks else 0.5}

        run = run_firmware(designed, saturated_ticks + 2500, inputs)
        assert run["reflux"][saturated_ticks - 1] == pytest.approx(0.3)
        return run["top"][saturated_ticks:]

    # The bottom loop takes about this long to settle around the saturated one.
    after_short = recovery(4000)

    assert recovery(8000) == pytest.approx(after_short, abs=0.01)
    assert after_short[-1] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("integrators", [DECOUPLED_PI["C"], [[0.01, 0], [0.02, 0]]])
def test_a_multivariable_controller_resumes_without_a_bump(integrators):
    controller = DECOUPLED_PI | {"A": [[0, 0], [0, 0 if integrators[1][1] else -1]], "C": integrators}

    def inputs(tick):
        return {"hold": float(10 <= tick < 200), "top_setpoint": 1.0 if tick < 15 else 6.0, "bottom": 2.0}

    run = run_firmware(column_with(controller), 203, inputs, closed=False)

    # Without the transfer, the change of set point would move the reflux by 0.47.
    assert np.abs(np.diff(run["reflux"][199:])).max() < 0.03
    assert np.abs(np.diff(run["steam"][199:])).max() < 0.03


def test_one_loop_may_drive_two_actuators():
    controller = {"law": "state-space", "A": [[0]], "B": [[0.001]], "C": [[1], [-0.5]], "D": [[0.2], [-0.1]]}
    overrides = {
        "loops.bottom": None,
        "signals.bottom_setpoint": None,
        "require": [],
        "loops.top.controller": controller | {"output": ["reflux", "steam"]},
    }

    run = run_firmware(design_of("column", overrides), 3000, lambda tick: {"top_setpoint": 1.0})

    assert run["steam"] == pytest.approx(-0.5 * run["reflux"], abs=1e-5)
    assert run["top"][-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("order", [None, 4])
def test_a_loop_on_an_estimate_reaches_its_set_point_with_no_sensor_of_its_own(order):
    designed = design_of("cascade", ON_ESTIMATE | ({"estimator.order": order} if order else {}))
    setpoints = np.repeat([0.0, 5.0], [5, 600])

    run = run_firmware(designed, len(setpoints), lambda tick: {"setpoint": setpoints[tick]})

    assert "temperature" not in [port.name for port in designed.kernel.inputs]
    # The model is exact, so the loop behaves as it does on the true temperature.
    expected = float_cascade(setpoints, 100, external_reset=False)["temperature"]
    assert run["temperature"] == pytest.approx(expected, abs=0.1 if order else 1e-3)
    assert run["temperature"][-1] == pytest.approx(5, abs=0.01)


def test_a_loop_on_an_estimate_freezes_with_the_estimators_sensor():
    run = run_firmware(design_of("cascade", ON_ESTIMATE), 3, lambda tick: {"flow": 150.0})

    assert (run["outer_holding"] == SENSOR_FAULT).all()


def test_a_kalman_filter_knows_every_actuator():
    estimator = {"law": "kalman", "estimates": ["bottom"], "sensor": "top"}

    run = run_firmware(
        design_of("column", {"estimator": estimator, "sample_time": "45 s"}), 100, lambda tick: {"top_setpoint": 1.0}
    )

    assert np.ptp(run["bottom"]) > 0.3
    assert run["bottom_estimate"] == pytest.approx(run["bottom"], abs=1e-3)


def test_the_design_names_the_variables_of_anti_windup_and_of_the_estimator():
    designed = design_of("cascade", ON_ESTIMATE)
    names = [variable.name for variable in designed.kernel.variables]

    for key in ("loops.outer.controller", "loops.inner.controller"):
        (pair,) = designed.roles[key].windup_gaps
        assert pair.gap in designed.kernel.variables
        assert names.count(pair.gap.name) == 1
        assert pair.gap.frac == pair.tracked_gap.frac
    (state,) = designed.roles["estimator"].estimator_states
    assert state in designed.kernel.having("state")


@pytest.mark.parametrize(
    ("rig", "loop", "gain_db", "phase_deg"),
    [
        ("column", "top", 13.99, 50.92),
        ("column", "bottom", 10.78, 112.9),
        ("cascade", "outer", 12.46, 45.7),
        ("cascade", "inner", 7.73, 56.4),
    ],
)
def test_model_margins_match_the_reference_values(rig, loop, gain_db, phase_deg):
    model = model_loops(design_of(rig))[loop]

    assert model.stable
    assert model.figures["margins.gain_db"] == pytest.approx(gain_db, abs=0.01)
    assert model.figures["margins.phase_deg"] == pytest.approx(phase_deg, abs=0.05)


def test_the_model_gives_no_margins_for_an_unstable_cascade():
    # The outer loop's gain margin is a factor of 4.2.
    model = model_loops(design_of("cascade", {"loops.outer.controller.kp": 2 * 4.3}))["inner"]

    assert model.stable is False
    assert model.figures == {}


def test_the_model_of_a_predictive_inner_loop_predicts_the_kernel():
    designed = design_of("cascade", {"loops.inner.controller": {"law": "mpc", "horizon": 20}})
    run = run_firmware(designed, 1500, lambda tick: {"setpoint": float(tick > 0)})
    model = model_loops(designed)["outer"]
    near = np.abs(model.omega_rad_s - 0.05).argmin()

    impulse_response = np.diff(run["temperature"])
    measured = impulse_response @ np.exp(-1j * model.omega_rad_s[near] * np.arange(len(impulse_response)))

    assert measured == pytest.approx(model.L[near] / (1 + model.L[near]), abs=2e-3)


def test_a_single_loop_has_only_the_overall_status():
    kernel = design_of("digester").kernel

    assert [port.name for port in kernel.outputs] == ["holding", "steam", "c6_estimate"]


@pytest.mark.parametrize(
    ("rig", "overrides", "message"),
    [
        (
            "column",
            {"loops.top.controller": None, "loops.bottom.controller": None, "controller": {"law": "pid", "kp": 1}},
            "controller: a pid controller closes one loop, and this one is given 2",
        ),
        ("column", {"loops.top.controller": DIAGONAL_PI}, "loops.top.controller: needs one output"),
        ("cascade", {"loops.outer.controller": {"law": "mpc"}}, "loops.outer.controller.law: .* must drive a plant"),
        ("cascade", {"loops.outer.process_value": "temperature_estimate"}, "estimator: is missing"),
        ("cascade", ON_ESTIMATE | {"estimator.estimates": ["flow"]}, "estimator: gives no estimate of temperature"),
        ("cascade", ON_ESTIMATE | {"estimator.sensor": "flwo"}, "estimator.sensor: .* Did you mean flow"),
    ],
)
def test_a_controller_that_does_not_fit_its_loops_is_refused(rig, overrides, message):
    with pytest.raises(InputError, match=message):
        design_of(rig, overrides)
