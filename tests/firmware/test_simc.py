"""The SIMC rules, against the settings that their formulas give by hand."""

import numpy as np
import pytest

from firmware.design.simc import PidSettings, simc


@pytest.mark.parametrize(
    ("gain", "denominator", "series"),
    [
        pytest.param(2, [10, 1], (10 / (2 * 4), 10, 0), id="first order"),
        pytest.param(-2, [100, 1], (100 / (-2 * 4), 16, 0), id="a long lag shortens the integral time"),
        pytest.param(0.1, [1, 0], (1 / (0.1 * 4), 16, 0), id="integrator"),
        pytest.param(0.1, [5, 1, 0], (1 / (0.1 * 4), 16, 5), id="integrator and lag"),
        pytest.param(2, [50, 15, 1], (10 / (2 * 4), 10, 5), id="two lags"),
        pytest.param(2, [10, 11, 1], (10.5 / (2 * 4.5), 10.5, 0), id="the half rule"),
    ],
)
def test_the_settings_follow_the_rules(gain, denominator, series):
    # With half a sample, the dead time is 2 s.
    settings = simc(gain, denominator, 1.5, closed_loop_time_s=2, sample_time_s=1)

    assert settings.series() == pytest.approx(series)


def test_the_three_forms_are_one_controller():
    s = 0.3j
    ideal = PidSettings(gain=2, integral_time_s=30, derivative_time_s=5)
    kp, ki, kd = ideal.parallel()
    gain, integral_time_s, derivative_time_s = ideal.series()

    response = 2 * (1 + 1 / (30 * s) + 5 * s)
    assert kp + ki / s + kd * s == pytest.approx(response)
    assert gain * (1 + 1 / (integral_time_s * s)) * (1 + derivative_time_s * s) == pytest.approx(response)


def test_a_resonance_is_cancelled_by_zeros_that_have_no_series_form():
    settings = simc(2, [25, 3, 1], 1.5, closed_loop_time_s=2, sample_time_s=1)

    kp, ki, kd = settings.parallel()
    assert np.array([kd, kp, ki]) / ki == pytest.approx([25, 3, 1])
    assert settings.series() is None
