"""The choice of a model for a log, on step tests that SciPy simulates."""

import numpy as np
import pytest
from scipy import signal

from plant_sim.identify.drift import reach_under_drift
from plant_sim.identify.error_model import error_model
from plant_sim.identify.excitation import has_moves_to_spare
from plant_sim.identify.feedback import detect_feedback, inputs_acting_within_the_row
from plant_sim.identify.process_model import ProcessModel, Structure
from plant_sim.identify.selection import select_model
from plant_sim.identify.subspace import fit_pct, free_run, identify
from plant_sim.linear import sampled_response

slow = pytest.mark.slow

BUMP = np.repeat([0.0, 5.0], [30, 220])


def sampled(num, den, delay):
    """Return the polynomials in 1/z of a plant that is held and read each second."""
    numerator, denominator, _ = signal.cont2discrete((num, den), 1.0)
    return np.append(np.zeros(delay), numerator), denominator


def respond(num, den, u, *, delay=7, noise=0.03, seed=0):
    return signal.lfilter(*sampled(num, den, delay), u) + noise * np.random.default_rng(seed).standard_normal(len(u))


def select(u, y):
    return select_model(40 + u[:, None], 50 + y[:, None], 1.0, ["u"], ["y"])


def random_steps(samples, step_length, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, samples), step_length)[:samples]


def holds(interval, true):
    return interval.low <= true <= interval.high


@pytest.mark.parametrize(
    ("model", "den"),
    [
        (ProcessModel(Structure.INTEGRATOR, 2, 3.25), [1, 0]),
        (ProcessModel(Structure.FIRST_ORDER, 2, 3.25, 5), [5, 1]),
        (ProcessModel(Structure.INTEGRATOR_AND_LAG, 2, 3.25, 5), [5, 1, 0]),
        (ProcessModel(Structure.SECOND_ORDER, 2, 3.25, 5, 0.16), [4, 5, 1]),
        (ProcessModel(Structure.SECOND_ORDER, 2, 3.25, 4, 0.25), [4, 4, 1]),
        (ProcessModel(Structure.SECOND_ORDER, 2, 3.25, 1, 4), [4, 1, 1]),
    ],
    ids=["integrator", "lag", "both", "two lags", "equal lags", "overshoot"],
)
def test_a_model_is_exact_for_a_dead_time_between_samples(model, den):
    u = random_steps(40, step_length=3)
    in_quarters = np.append(np.zeros(13), np.repeat(u, 4))
    _, fine, _ = signal.lsim(([2], den), in_quarters, np.arange(len(in_quarters)) / 4, interp=False)

    assert model.response(u, 1.0) == pytest.approx(fine[:160:4], abs=1e-6)
    assert model.denominator == pytest.approx(den)


@pytest.mark.parametrize(
    ("gain", "den", "structure", "lags"),
    [
        pytest.param(2, [20, 1], Structure.FIRST_ORDER, [20], id="settles"),
        pytest.param(-2, [200, 1], Structure.FIRST_ORDER, [200], id="unfinished and reverse"),
        pytest.param(2, [300, 40, 1], Structure.SECOND_ORDER, [30, 10], id="two lags"),
        pytest.param(0.02, [1, 0], Structure.INTEGRATOR, [], id="integrates"),
        pytest.param(0.02, [15, 1, 0], Structure.INTEGRATOR_AND_LAG, [15], id="lags and integrates", marks=slow),
    ],
)
def test_one_bump_gives_the_true_structure_and_intervals_that_hold_the_truth(gain, den, structure, lags):
    chosen = select(BUMP, respond([gain], den, BUMP))

    intervals = chosen.process.intervals
    assert chosen.process_model.structure is structure
    assert not chosen.held_out
    assert chosen.gain.factor < 1.1
    assert holds(chosen.gain, gain)
    assert holds(intervals.dead_time_s, 7)
    for interval, lag in zip(intervals.time_constants_s, lags, strict=True):
        assert holds(interval, lag)


def test_a_level_that_was_already_falling_rests_at_the_input_that_balances_it():
    chosen = select(BUMP, respond([0.02], [1, 0], BUMP - 1.5, delay=0))

    assert chosen.integrates
    assert chosen.found.nominal_inputs == pytest.approx([41.5], abs=0.15)


def test_a_log_that_starts_in_a_transient_has_its_initial_state_fitted():
    u = np.repeat([8.0, 0.0, 5.0], [200, 90, 160])

    chosen = select(u[230:], respond([2], [40, 1], u)[230:])

    assert not chosen.starts_steady
    assert chosen.gain.value == pytest.approx(2, rel=0.02)


@slow
def test_an_inverse_response_takes_a_state_space_model():
    chosen = select(BUMP, respond([-20, 1], [100, 25, 1], BUMP, delay=0))

    assert not chosen.is_process_model
    assert holds(chosen.gain, 1)


def set_point_step():
    """A PI controller around a gain of 2, a lag of 50 s and a dead time of 10 s."""
    numerator, denominator = sampled([2], [50, 1], delay=10)
    error_to_u = np.convolve([1.02, -1], denominator)
    closed_loop = np.polynomial.polynomial.polyadd(
        np.convolve([1, -1], denominator), np.convolve([1.02, -1], numerator)
    )
    noise = 0.05 * np.random.default_rng(0).standard_normal(500)
    u = signal.lfilter(error_to_u, closed_loop, np.repeat([0, 5], [60, 440]) - noise)
    return u, signal.lfilter(numerator, denominator, u) + noise


def test_a_set_point_step_in_closed_loop_shows_the_process():
    u, y = set_point_step()

    assert detect_feedback(u, y).has_outside_moves
    assert inputs_acting_within_the_row(u[:, None], y[:, None]) == []
    assert select(u, y).gain.value == pytest.approx(2, rel=0.01)


def test_only_an_input_that_shows_in_its_own_row_is_named():
    u = np.column_stack([random_steps(400, 2, seed=1), random_steps(400, 3, seed=2)])
    y = respond([1], [3, 1], u[:, 0], delay=0) + signal.lfilter([0.5], [1, -0.5], u[:, 1])

    assert inputs_acting_within_the_row(u, y[:, None]) == [1]


@pytest.mark.parametrize(
    ("u", "expected"),
    [
        pytest.param(random_steps(600, 10), True, id="moves throughout"),
        pytest.param(BUMP, False, id="one bump"),
        pytest.param(BUMP + 0.01 * random_steps(250, 1), False, id="one bump and noise"),
        pytest.param(np.append(random_steps(400, 10), np.zeros(200)), False, id="flat last third"),
    ],
)
def test_data_is_held_out_only_where_both_parts_have_moves(u, expected):
    assert has_moves_to_spare(u[None]) is expected


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 6))])
def test_a_random_walk_beside_a_bump_determines_no_gain(seed):
    wandering = np.random.default_rng(seed).standard_normal(len(BUMP)).cumsum()

    assert not select(BUMP, wandering).gain.is_determined


def test_a_drift_widens_the_reach_to_hold_what_it_does_to_the_size_of_a_step():
    regressors = np.array([np.repeat([0.0, 1.0], [20, 60]), np.ones(80)])
    white = np.random.default_rng(0).standard_normal(80)
    drifting = white + 0.08 * np.arange(80)

    def error_and_reach(noise):
        errors = np.linalg.lstsq(regressors.T, noise)[0]
        return abs(errors[0]), reach_under_drift(regressors, noise - errors @ regressors, np.array([1.0, 0.0]))

    drift_error, drift_reach = error_and_reach(drifting)
    assert error_and_reach(white)[1] < drift_error < drift_reach


def test_the_band_covers_a_slow_tail_that_the_model_lacks_down_to_the_steady_gain():
    num = [0.9 * 150 + 0.1 * 3, 1]
    den = np.polymul([150, 1], [3, 1])
    u = np.repeat([0.0, 1.0], [40, 560])
    y = respond(num, den, u, delay=2, noise=0.01)
    fast_part = ProcessModel(Structure.FIRST_ORDER, 0.9, 2, 3)
    model = fast_part.sampled(1.0, "u", "y")
    angles = np.geomspace(1e-6, np.pi, 40)

    bound = error_model(model, u[None], y - fast_part.response(u, 1.0), starts_steady=True).bound(angles)

    true_error = signal.freqz(*sampled(num, den, 2), angles)[1] - sampled_response(model, np.exp(1j * angles))
    assert (np.abs(true_error) <= bound).all()
    assert bound[0] < 0.15


@slow
def test_drifting_disturbances_do_not_become_a_slow_pole():
    random = np.random.default_rng(3)
    u = np.column_stack([random_steps(1500, 4, seed=4), random_steps(1500, 5, seed=5)])
    clean = np.column_stack([respond([1], [8, 1], u @ mix, delay=0, noise=0) for mix in ([1, 0.5], [-0.5, 1])])
    drift = signal.lfilter([0.015], [1, -0.998], random.standard_normal((1500, 2)), axis=0)

    def fit_to_the_undisturbed_plant(cross_validate):
        found = identify(u[:1000], (clean + drift)[:1000], 1.0, "ab", "xy", cross_validate=cross_validate)
        run = free_run(found, u, lead_in=(clean + drift)[:1000])[1000:]
        return fit_pct(clean[1000:] - clean[1000:].mean(axis=0), run - run.mean(axis=0)).min()

    assert fit_to_the_undisturbed_plant(True) > fit_to_the_undisturbed_plant(False) + 1
