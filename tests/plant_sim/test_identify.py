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


def steps(random, samples, hold):
    return np.repeat(random.uniform(-1, 1, samples), hold)[:samples]


def lag(u, delay, *poles):
    """Unit gain. The input first shows `delay` + 1 samples later."""
    return lfilter([0] * (delay + 1) + [np.prod(1 - np.array(poles))], np.poly(poles), u)


def coloured(random, samples, memory):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.standard_normal(samples))


def test_fit_follows_its_formula_and_skips_gaps():
    assert fit_pct([0, 2, np.nan, 0, 2], [0.5, 1.5, 99, 0.5, 1.5]) == pytest.approx([50])
    assert np.isnan(fit_pct([3, 3], [3, 3])).all()


def test_order_delay_poles_gain_and_operating_point_are_recovered():
    random = np.random.default_rng(0)
    u = steps(random, 1200, 6)
    y = 300 - 4 * lag(u, 9, 0.9, 0.6) + 0.02 * random.standard_normal(1200)
    found = identify(50 + u[200:], y[200:], 2.0, ["u"], ["y"])
    assert found.model.delays_s == (18.0,)
    assert np.sort(found.model.system.poles().real) == pytest.approx([0.6, 0.9], abs=0.01)
    assert found.model.system.dcgain() == pytest.approx(-4, rel=0.01)
    assert free_run(found, [50.5] * 3)[:, 0] == pytest.approx(298, abs=0.02)


def test_each_of_several_inputs_gets_its_own_dead_time():
    def experiment(seed):
        random = np.random.default_rng(seed)
        u = np.column_stack([steps(random, 700, 5), steps(random, 700, 7)])
        y = np.column_stack([lag(u[:, 0], 7, 0.8) - 2 * lag(u[:, 1], 16, 0.8), 100 * lag(u[:, 1], 16, 0.5)])
        return u, y + [0.02, 1] * random.standard_normal(y.shape), y

    found = identify(*experiment(1)[:2], 1.0, ["a", "b"], ["x", "y"])
    u, _, clean = experiment(2)
    assert found.delays == (7, 16)
    assert fit_pct(clean[50:], free_run(found, u)[50:]).min() > 99


def test_the_subspace_step_alone_is_exact_without_noise():
    u = np.random.default_rng(3).standard_normal(400)
    y = lfilter([0, 0.2, 0.1], [1, -1.5, 0.7], u)
    found = identify(u, y, 1.0, ["u"], ["y"], order=2, delays=[0], refine=False)
    assert np.poly(found.model.system.A) == pytest.approx([1, -1.5, 0.7], abs=1e-6)


@pytest.mark.parametrize("refine", [False, True])
def test_the_model_of_a_growing_output_is_still_stable(refine):
    u = steps(np.random.default_rng(4), 300, 5)
    found = identify(u, lfilter([0, 1], [1, -1.01], u), 1.0, ["u"], ["y"], order=2, delays=[0], refine=refine)
    assert np.abs(found.model.system.poles()).max() < 1


def test_an_output_that_is_measured_now_and_then_is_enough():
    random = np.random.default_rng(5)
    u = steps(random, 1500, 12)
    y = np.where(np.arange(1500) % 4, np.nan, lag(u, 3, 0.9) + 0.01 * random.standard_normal(1500))
    assert identify(u, y, 1.0, ["u"], ["y"], order=1).model.system.poles().real == pytest.approx([0.9], abs=0.005)


@pytest.mark.parametrize(("u", "cause"), [(np.ones(100), "u never moves"), (np.arange(10.0), "has 10 samples")])
def test_data_that_cannot_give_a_model_says_why(u, cause):
    with pytest.raises(DataError, match=cause):
        identify(u, np.sin(np.arange(len(u))), 1.0, ["u"], ["y"])


def band_trials(seeds, memory):
    """The share of frequencies and trials in which a wrong model's true error lies in the band, and in 0.6 of it."""
    model = LinearModel(control.ss(0.92, 0.08, 1.1, 0, 1.0), ("u",), ("y",), (6.0,))
    angles = np.geomspace(0.005, np.pi, 25)
    z = np.exp(1j * angles)
    true = 0.04 * z**-4 / ((z - 0.9) * (z - 0.6)) - sampled_response(model, z)
    ratios = []
    for random in map(np.random.default_rng, seeds):
        u = steps(random, 1300, 5)
        residual = lag(u, 5, 0.9, 0.6) + 0.1 * coloured(random, 1300, memory) - 1.1 * lag(u, 6, 0.92)
        error = error_model(model, u[None, 300:], residual[300:])
        ratios.append(np.abs(true - error.response(angles)) / error.radius(angles))
    return np.mean(np.array(ratios) <= 1), np.mean(np.array(ratios) <= 0.6)


@pytest.mark.parametrize(
    ("trials", "memory", "least"),
    [(25, 0.8, 0.97), *(pytest.param(200, memory, 0.99, marks=pytest.mark.slow) for memory in (0, 0.9))],
)
def test_the_band_holds_the_true_error_as_often_as_it_claims_and_is_no_wider(trials, memory, least):
    within, within_less = band_trials(range(trials), memory)
    assert within >= least
    assert within_less < 0.95


def test_the_weight_covers_its_bound_closely_and_is_stable():
    omega = angles_for(500) / 60
    s = 1j * omega * 60
    bound = np.abs(0.05 + 0.2 * s / (s**2 + 0.05 * s + 0.01)) * (1 + 0.1 * np.sin(9 * np.log(omega)))
    num, den = covering_weight(omega, bound)
    ratio = np.abs(np.polyval(num, 1j * omega) / np.polyval(den, 1j * omega)) / bound
    assert 1 <= ratio.min() < ratio.max() < 1.6
    assert np.roots(den).real.max() < 0


def test_whiteness_rejects_one_white_sequence_in_a_hundred_and_every_coloured_one():
    random = np.random.default_rng(6)
    assert 3 <= sum(whiteness(random.standard_normal(400)).p_value < 0.01 for _ in range(1000)) <= 25
    assert all(whiteness(coloured(random, 400, 0.4)).p_value < 0.01 for _ in range(50))
    assert whiteness(1 + random.standard_normal(400)).p_value < 0.01
    assert whiteness(random.standard_normal(12)) is None


def test_intervals_hold_the_true_parameters_under_coloured_noise():
    true, misses = np.array([2.0, 0.9]), []
    for random in map(np.random.default_rng, range(60)):
        u = steps(random, 600, 10)
        y = 2 * lag(u, 0, 0.9) + 0.1 * coloured(random, 600, 0.9)
        start = np.array([1.5, 0.8])
        found = fit_parameters(lambda p, u=u: p[0] * lag(u, 0, p[1])[None], y[None], start, start, 0 * start)
        misses.append(np.abs(found.values - true) / found.half_widths)
    assert np.mean(np.array(misses) <= 1) >= 0.965
    # A 99% interval is 2.58 standard deviations.
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(1 / 2.58, rel=0.25)


def test_two_parameters_that_only_act_as_a_product_are_named():
    random = np.random.default_rng(7)
    u, start = steps(random, 400, 10), np.array([1.0, 1.0, 0.8])
    y = 2 * lag(u, 0, 0.9) + 0.05 * random.standard_normal(400)
    found = fit_parameters(lambda p: p[0] * p[1] * lag(u, 0, p[2])[None], y[None], start, start, 0 * start)
    assert found.undetermined(start) == [(0, 1), (1, 0)]
    assert found.values[2] == pytest.approx(0.9, abs=found.half_widths[2])
