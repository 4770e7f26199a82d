import numpy as np
import pytest
from scipy.signal import lfilter

from hil.analysis.metrics.decay import decay_rate
from hil.analysis.metrics.noise_response import without_noise_response

T = np.arange(1000) * 0.5
NOISE = np.random.default_rng(0).standard_normal(len(T))


def rate(error):
    return decay_rate(np.asarray(error, float).reshape(len(error), -1), 0.5)


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (np.exp(-0.1 * T), 0.1),
        (-1e-20 * np.exp(-2 * T), 2),
        (np.exp(-1e-4 * T), 1e-4),
        (np.exp(-0.05 * T) * np.cos(0.4 * T), 0.05),
        (np.exp(-0.05 * T) * (-1.0) ** np.arange(len(T)), 0.05),
        (2 * np.exp(-0.38 * T) - np.exp(-0.36 * T), 0.36),
        (np.exp(-0.05 * T) - np.exp(-0.2 * T), 0.05),
        (T * np.exp(-0.1 * T), 0.1),
        (np.exp(-T) + 0.05 * np.exp(-0.02 * T), 0.02),
        (np.exp(-T) + 0.005 * np.exp(-0.02 * T), 1),
        (np.exp(-0.1 * T) + 0.01, 0.1),
        (np.column_stack([np.exp(-T), np.exp(-0.1 * T)]), 0.1),
        (np.exp(0.01 * T), -0.01),
    ],
)
def test_it_finds_the_slowest_mode_that_matters(error, expected):
    assert rate(error) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("sigma", [1e-6, 1e-3, 1e-2])
def test_noise_moves_it_little(sigma):
    assert rate(np.exp(-0.05 * T) + sigma * NOISE) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(
    "error",
    [
        np.ones_like(T),
        NOISE,
        np.sin(0.3 * T),
        np.exp(-T) + 0.05,
        np.exp(-T) + 0.05 + 0.01 * NOISE,
        np.exp(-T) + 0.3 + 0.05 * NOISE,
        np.exp(-T) + 0.5 * np.exp(0.05 * (T - T[-1])),
        np.exp(-T) + 0.5 * (np.abs(T - 450) < 5),
        np.exp(-T) + 0.5 * (np.abs(T - 400) < 5),
        np.where(T < 400, 0.5, np.exp(np.minimum(400 - T, 0))),
    ],
)
def test_an_error_that_stays_or_returns_is_not_called_fast(error):
    assert rate(error) < 0.01


@pytest.mark.parametrize("error", [np.zeros(50), [1.0], [1.0, np.nan, 0.1]])
def test_no_error_gives_no_rate(error):
    assert rate(error) is None


def test_a_few_ticks_are_enough():
    assert rate(np.exp(-T[:4])) == pytest.approx(1)


def test_the_response_to_known_noise_is_taken_out():
    transient = 2 * np.exp(-0.38 * T) - np.exp(-0.36 * T)
    noisy = transient + lfilter([0, 0.002], [1, -0.83], NOISE)

    cleaned = without_noise_response(noisy[:, None], NOISE[:, None])

    assert cleaned[:, 0] == pytest.approx(transient, abs=1e-6)


@pytest.mark.parametrize(
    "effect",
    [0.002 * NOISE[::-1], 0.02 * np.cumsum(NOISE)],
    ids=["of some other noise", "so large that the estimate wanders off"],
)
def test_an_effect_that_is_not_the_sensors_small_one_stays(effect):
    errors = (np.exp(-0.1 * T) + effect)[:, None]

    assert np.array_equal(without_noise_response(errors, NOISE[:, None]), errors)
