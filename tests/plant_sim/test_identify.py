"""System identification, on data from known plants that SciPy simulates."""

import control
import numpy as np
import pytest
from scipy.signal import lfilter

from plant_sim.identify import DataError
from plant_sim.identify.error_model import error_model
from plant_sim.identify.grey_box import fit_parameters
from plant_sim.identify.noise import whiteness
from plant_sim.identify.subspace import fit_pct, free_run, identify
from plant_sim.identify.weight import angles_for, covering_weight
from plant_sim.linear import LinearModel, sampled_response


def random_steps(random, samples, step_length):
    """Draw an input that moves to a new level between −1 and 1 every `step_length` samples."""
    return np.repeat(random.uniform(-1, 1, samples), step_length)[:samples]


def lag(u, poles, delay=0):
    """Simulate lags of unit gain. The input first shows `delay` + 1 samples later."""
    numerator = [0] * (delay + 1) + [np.prod(1 - np.array(poles))]
    return lfilter(numerator, np.poly(poles), u)


def coloured_noise(random, samples, pole):
    """Draw first-order autoregressive noise of unit variance."""
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], random.standard_normal(samples))


def identify_one_loop(u, y, sample_time_s=1.0, **options):
    """Identify a plant with one input and one output."""
    return identify(u, y, sample_time_s, ["u"], ["y"], **options)


def test_fit_follows_its_formula_and_skips_gaps():
    measured = [0, 2, np.nan, 0, 2]
    simulated = [0.5, 1.5, 99, 0.5, 1.5]

    assert fit_pct(measured, simulated) == pytest.approx([50])


def test_an_output_that_never_moves_has_no_fit():
    assert np.isnan(fit_pct([3, 3], [3, 3])).all()


def test_order_delay_poles_gain_and_operating_point_are_recovered():
    random = np.random.default_rng(0)
    u = random_steps(random, 1200, step_length=6)
    y = 300 - 4 * lag(u, [0.9, 0.6], delay=9) + 0.02 * random.standard_normal(1200)

    # The first samples are left out, so that the plant does not start in steady state.
    found = identify_one_loop(50 + u[200:], y[200:], sample_time_s=2.0)

    assert found.model.delays_s == (18.0,)
    assert np.sort(found.model.system.poles().real) == pytest.approx([0.6, 0.9], abs=0.01)
    assert found.model.system.dcgain() == pytest.approx(-4, rel=0.01)
    assert free_run(found, [50.5] * 3)[:, 0] == pytest.approx(300 - 4 * 0.5, abs=0.02)


def test_each_of_several_inputs_gets_its_own_dead_time():
    def two_inputs(random):
        return np.column_stack([random_steps(random, 700, step_length=5), random_steps(random, 700, step_length=7)])

    def plant(u):
        first = lag(u[:, 0], [0.8], delay=7) - 2 * lag(u[:, 1], [0.8], delay=16)
        second = 100 * lag(u[:, 1], [0.5], delay=16)
        return np.column_stack([first, second])

    random = np.random.default_rng(1)
    u = two_inputs(random)
    noise = [0.02, 1] * random.standard_normal((700, 2))

    found = identify(u, plant(u) + noise, 1.0, ["a", "b"], ["x", "y"])

    unseen = two_inputs(np.random.default_rng(2))
    assert found.delays == (7, 16)
    assert fit_pct(plant(unseen)[50:], free_run(found, unseen)[50:]).min() > 99


def test_the_subspace_step_alone_is_exact_without_noise():
    denominator = [1, -1.5, 0.7]
    u = np.random.default_rng(3).standard_normal(400)
    y = lfilter([0, 0.2, 0.1], denominator, u)

    found = identify_one_loop(u, y, order=2, delays=[0], refine=False)

    assert np.poly(found.model.system.A) == pytest.approx(denominator, abs=1e-6)


@pytest.mark.parametrize("refine", [False, True])
def test_the_model_of_a_growing_output_is_still_stable(refine):
    u = random_steps(np.random.default_rng(4), 300, step_length=5)
    y = lfilter([0, 1], [1, -1.01], u)

    found = identify_one_loop(u, y, order=2, delays=[0], refine=refine)

    assert np.abs(found.model.system.poles()).max() < 1


def test_an_output_that_is_measured_at_every_fourth_sample_is_enough():
    random = np.random.default_rng(5)
    u = random_steps(random, 1500, step_length=12)
    y = lag(u, [0.9], delay=3) + 0.01 * random.standard_normal(1500)
    y[np.arange(1500) % 4 != 0] = np.nan

    found = identify_one_loop(u, y, order=1)

    assert found.model.system.poles().real == pytest.approx([0.9], abs=0.005)


@pytest.mark.parametrize(("u", "cause"), [(np.ones(100), "u never moves"), (np.arange(10.0), "has 10 samples")])
def test_data_that_cannot_give_a_model_says_why(u, cause):
    with pytest.raises(DataError, match=cause):
        identify_one_loop(u, np.sin(np.arange(len(u))))


def distances_from_true_error(trials, noise_pole):
    """Estimate a wrong model's error, and measure how far off that is in radii of the band: a row a trial."""
    wrong_model = LinearModel(control.ss(0.92, 0.08, 1.1, 0, 1.0), ("u",), ("y",), (6.0,))
    angles = np.geomspace(0.005, np.pi, 25)
    z = np.exp(1j * angles)
    plant_response = 0.04 * z**-4 / ((z - 0.9) * (z - 0.6))
    true_error = plant_response - sampled_response(wrong_model, z)

    distances = []
    for seed in range(trials):
        random = np.random.default_rng(seed)
        u = random_steps(random, 1300, step_length=5)
        measured = lag(u, [0.9, 0.6], delay=5) + 0.1 * coloured_noise(random, 1300, noise_pole)
        residual = measured - 1.1 * lag(u, [0.92], delay=6)
        estimate = error_model(wrong_model, u[None, 300:], residual[300:])
        distances.append(np.abs(true_error - estimate.response(angles)) / estimate.radius(angles))
    return np.array(distances)


@pytest.mark.parametrize(("trials", "noise_pole"), [(15, 0.8), pytest.param(50, 0, marks=pytest.mark.slow)])
def test_the_band_covers_the_true_error_as_often_as_it_claims_and_is_no_wider(trials, noise_pole):
    distances = distances_from_true_error(trials, noise_pole)

    coverage = np.mean(distances <= 1)
    coverage_of_a_narrower_band = np.mean(distances <= 0.6)
    assert coverage >= 0.97
    assert coverage_of_a_narrower_band < 0.95


def test_the_weight_covers_its_bound_closely_and_is_stable():
    omega = angles_for(500) / 60
    s = 1j * omega * 60
    resonance = np.abs(0.05 + 0.2 * s / (s**2 + 0.05 * s + 0.01))
    ripple = 1 + 0.1 * np.sin(9 * np.log(omega))
    bound = resonance * ripple

    numerator, denominator = covering_weight(omega, bound)

    gain = np.abs(np.polyval(numerator, 1j * omega) / np.polyval(denominator, 1j * omega))
    assert (gain / bound).min() >= 1
    assert (gain / bound).max() < 1.6
    assert np.roots(denominator).real.max() < 0


def test_whiteness_rejects_one_white_sequence_in_a_hundred_and_every_coloured_one():
    def is_rejected(sequence):
        return whiteness(sequence).p_value < 0.01

    random = np.random.default_rng(6)
    white_rejected = sum(is_rejected(random.standard_normal(400)) for _ in range(1000))
    coloured_rejected = sum(is_rejected(coloured_noise(random, 400, pole=0.4)) for _ in range(50))
    white_with_an_offset = 1 + random.standard_normal(400)

    assert 3 <= white_rejected <= 25
    assert coloured_rejected == 50
    assert is_rejected(white_with_an_offset)


def test_a_short_sequence_is_not_tested_for_whiteness():
    assert whiteness(np.random.default_rng(6).standard_normal(12)) is None


def test_intervals_cover_the_true_parameters_under_coloured_noise():
    true_gain_and_pole = np.array([2.0, 0.9])
    start = np.array([1.5, 0.8])

    def errors_in_half_widths(seed):
        random = np.random.default_rng(seed)
        u = random_steps(random, 600, step_length=10)

        def simulate(parameters):
            gain, pole = parameters
            return gain * lag(u, [pole])[None]

        measured = simulate(true_gain_and_pole) + 0.1 * coloured_noise(random, 600, pole=0.9)
        found = fit_parameters(simulate, measured, start, scales=start, lowest=np.zeros(2))
        return np.abs(found.values - true_gain_and_pole) / found.half_widths

    errors = np.array([errors_in_half_widths(seed) for seed in range(60)])

    assert np.mean(errors <= 1) >= 0.965
    # A 99% interval is 2.58 standard deviations.
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(1 / 2.58, rel=0.25)


def test_two_parameters_that_only_act_as_a_product_are_named():
    random = np.random.default_rng(7)
    u = random_steps(random, 400, step_length=10)
    measured = 2 * lag(u, [0.9]) + 0.05 * random.standard_normal(400)
    start = np.array([1.0, 1.0, 0.8])

    def simulate(parameters):
        first_gain, second_gain, pole = parameters
        return first_gain * second_gain * lag(u, [pole])[None]

    found = fit_parameters(simulate, measured[None], start, scales=start, lowest=np.zeros(3))

    stand_ins = dict(found.undetermined(start))
    assert stand_ins == {0: 1, 1: 0}
    assert found.values[2] == pytest.approx(0.9, abs=found.half_widths[2])
