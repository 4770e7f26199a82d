"""Loops that settle, loops that cycle within bounds, and loops that diverge."""

import math

import pytest

import hil
from tests.hil.devices import PI, run_theirs, single_loop
from tests.hil.loops import OWN, Loop

LOOSE = [{"metric": "tracking.mean_abs_error", "max": 1000}]
MARGIN = [{"metric": "margins.gain_db", "min": 3}]

# The margins of own-controller.toml, from its polynomials.
GAIN_DB = 10.891
PHASE_DEG = 50.80

# A room that a heater takes from 0 to 40 K, with a lag of 10 min and a dead time of 10 s.
ROOM = {
    "plant": {"model": "transfer-function", "num": [0.4], "den": [600, 1], "delay": "10 s"},
    "plant.input": "valve",
    "plant.output": "temperature",
    "signals.valve.range": [0, 100],
    "scenario": {"duration": "40 min", "setpoint": 20},
    "require": LOOSE,
}


class Thermostat:
    def __init__(self, hysteresis):
        self.hysteresis = hysteresis
        self.heat = 0.0

    def __call__(self, error):
        if abs(error) > self.hysteresis:
            self.heat = 100.0 * (error > 0)
        return self.heat


def stiction(controller, band):
    """The valve stays until the demand is a band away, and then jumps to it."""
    position = 0.0

    def step(error):
        nonlocal position
        demand = controller(error)
        position = demand if abs(demand - position) > band else position
        return position

    return step


def backlash(controller, play):
    position = 0.0

    def step(error):
        nonlocal position
        demand = controller(error)
        position = min(max(position, demand - play / 2), demand + play / 2)
        return position

    return step


def rate_limited(controller, most_per_step):
    position = 0.0

    def step(error):
        nonlocal position
        position += min(max(controller(error) - position, -most_per_step), most_per_step)
        return position

    return step


def test_a_thermostat_within_its_tolerance_passes_and_its_cycle_follows_the_closed_form():
    result = run_theirs(single_loop(Thermostat(0.5)), ROOM | {"signals.temperature.tolerance": 1.5})
    assert result.passed, result.problems
    # Past the switching point it goes on towards ±20 K for the dead time, and for half a sample on average.
    amplitude = 20 - 19.5 * math.exp(-11 / 600)
    period_s = 2 * 600 * math.log((20 + amplitude) / (20 - amplitude))
    assert result.metrics["stability.cycle_amplitude"] == pytest.approx(amplitude, abs=0.04)
    assert result.metrics["stability.cycle_period_s"] == pytest.approx(period_s, rel=0.05)


@pytest.mark.parametrize(("limit", "status"), [(None, 1), (0.6, 1), (1.0, 0)])
def test_a_cycle_beyond_the_tolerance_fails_unless_a_requirement_allows_it(limit, status):
    require = [{"metric": "stability.cycle_amplitude", "max": limit}] if limit else LOOSE
    assert run_theirs(single_loop(Thermostat(0.5)), ROOM | {"require": require}).status == status


@pytest.mark.parametrize(
    "nonlinear",
    [
        pytest.param(lambda pi: stiction(pi, 2), id="stiction"),
        pytest.param(lambda pi: backlash(pi, 0.3), id="backlash"),
        pytest.param(lambda pi: lambda error: pi(error if abs(error) > 0.2 else 0.0), id="deadband"),
        pytest.param(lambda pi: lambda error: round(pi(error) * 1.275) / 1.275, id="8 bits"),
        pytest.param(lambda pi: rate_limited(pi, 1.0), id="rate limit"),
    ],
)
def test_a_nonlinearity_that_a_test_signal_can_swamp_or_stay_below_leaves_the_margins(nonlinear):
    result = run_theirs(single_loop(nonlinear(PI())), {"require": MARGIN, "signals.temperature.tolerance": 2})
    assert result.passed, result.problems
    assert result.metrics["margins.gain_db"] == pytest.approx(GAIN_DB, abs=0.5)
    assert result.metrics["margins.phase_deg"] == pytest.approx(PHASE_DEG, abs=3)


def test_a_loop_that_is_unstable_only_on_the_way_fails():
    controller = PI()

    def scheduled(setpoint, temperature, **_):
        return {"valve": controller((setpoint - temperature) * (10 if setpoint > 10 else 1))}

    scenario = {"duration": "40 min", "setpoint": [["1 min", 15], ["20 min", 5]]}
    result = run_theirs(scheduled, {"scenario": scenario, "require": MARGIN})
    assert result.status == 1
    assert "oscillates after 60 s" in result.problems[0]


@pytest.mark.parametrize(("gain", "status"), [(10, 1), (4.5, 1), (3, 0)], ids=["saturates", "builds up", "stable"])
def test_a_ramp_through_an_unstable_region_fails(gain, status):
    controller = PI()

    def scheduled(setpoint, temperature, **_):
        return {"valve": controller((setpoint - temperature) * (gain if 6 < setpoint < 14 else 1))}

    scenario = {"duration": "50 min", "setpoint": {"ramps": [["1 min", 0], ["40 min", 20]]}}
    result = run_theirs(scheduled, {"scenario": scenario, "require": LOOSE})
    assert result.status == status
    assert all("oscillates after" in problem for problem in result.problems)


def test_margins_at_several_operating_points_are_the_worst_of_them():
    controller = PI()

    def scheduled(setpoint, temperature, **_):
        return {"valve": controller((setpoint - temperature) * (2 if setpoint > 10 else 1))}

    overrides = {"scenario": {"duration": "30 min", "setpoint": [["1 min", 15], ["15 min", 5]]}, "require": MARGIN}
    at_the_end = run_theirs(scheduled, overrides).metrics["margins.gain_db"]
    at_both = run_theirs(scheduled, overrides | {"margins.at": ["10 min"]}).metrics["margins.gain_db"]
    assert [at_the_end, at_both] == pytest.approx([GAIN_DB, GAIN_DB - 20 * math.log10(2)], abs=0.05)


@pytest.mark.parametrize("pole", [0.01, 0.0005])
@pytest.mark.parametrize("signals", [{"signals.pressure": {"range": [-10, 10]}}, {}], ids=["with a range", "with none"])
def test_an_output_that_no_loop_watches_may_not_diverge(pole, signals):
    plant = {"model": "state-space", "A": [[-0.02, 0], [0, pole]], "B": [[0.03], [0.001]], "C": [[1, 0], [0, 1]]}
    plant |= {"input": "valve", "output": ["temperature", "pressure"]}
    result = hil.run(OWN, target="model", overrides={"plant": plant, "require": LOOSE} | signals)
    assert result.status == 1
    assert "runs away" in result.problems[0] or "ran away" in result.problems[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_second_loop_that_the_rig_file_does_not_name_is_tested_too(sign):
    first = PI()
    second = PI(sign * 1.2)
    paths = {
        "temperature": {"valve": {"num": [1.5], "den": [50, 1]}},
        "level": {"pump": {"num": [0.3], "den": [50, 1]}},
    }
    plant = {"model": "transfer-matrix", "input": ["valve", "pump"], "output": ["temperature", "level"], "paths": paths}
    signals = {"signals.level": {"range": [-50, 50]}, "signals.pump": {"range": [-100, 100], "source": "device"}}

    def program(setpoint, temperature, level, **_):
        return {"valve": first(setpoint - temperature), "pump": second(-level)}

    names = ("setpoint", "temperature", "level", "valve", "pump")
    result = run_theirs(program, {"plant": plant, "require": LOOSE} | signals, names)
    assert result.status == (0 if sign > 0 else 1), result.problems


@pytest.mark.parametrize("delay_s", [0.7, 3.0])
def test_a_fraction_of_a_tick_in_the_loop_is_the_same_delay_as_in_the_plant(delay_s):
    in_the_loop = hil.run(OWN, target="model", overrides={"loop.delay": f"{delay_s} s", "require": MARGIN})
    in_the_plant = hil.run(OWN, target="model", overrides={"plant.delay": f"{6 + delay_s} s", "require": MARGIN})
    assert in_the_loop.trace["temperature"] == pytest.approx(in_the_plant.trace["temperature"], abs=1e-9)


def test_half_a_tick_of_delay_filters_nothing():
    # A plant far faster than the scan passes all of a step within half a tick, so a gain above 1 is unstable.
    loop = Loop(([1.0], [0.01, 1]), ([1.3], [1]), 1.0)
    assert loop.run(**{"loop.delay": "0.5 s"}).status == 1


def test_a_slow_plant_on_a_fast_scan_is_given_the_ticks_that_it_needs():
    slow = Loop(([1.0], [900, 1]), ([1800, 2], [900, 0]), 0.1, 100)
    result = slow.run(scenario={"duration": "1 h", "setpoint": 5}, require=LOOSE)
    assert result.passed, result.problems
