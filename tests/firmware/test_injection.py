"""Sampling an observer's output injection, on the tubular reactor."""

import numpy as np
import pytest
from scipy import linalg

from firmware.design.injection import error_rates, sampled_injection
from plant_sim.reactor.equations import Parameters
from plant_sim.reactor.galerkin import low_order_transport, simulation_transport

TRANSPORT = low_order_transport(Parameters(), 6)


@pytest.mark.parametrize(
    ("gain", "rate"), [(0, 0.025627), (0.000936, 0.025685), (1, 0.083419), (10, 0.360718), (100, 0.586330)]
)
def test_error_rates_match_an_independent_solution_of_the_pde(gain, rate):
    fine = simulation_transport(Parameters())
    assert error_rates(fine.A, fine.window, gain * fine.indicator)[0] == pytest.approx(rate, rel=1e-4)


@pytest.mark.parametrize("sample_time_s", [0.001, 0.5, 20])
@pytest.mark.parametrize("gain", [1, 100, 1e6])
def test_the_sampled_error_has_the_continuous_poles(gain, sample_time_s):
    A = TRANSPORT.A
    sensor = TRANSPORT.window
    injection = gain * TRANSPORT.indicator
    sampled = linalg.expm(A * sample_time_s) - np.outer(sampled_injection(A, sensor, injection, sample_time_s), sensor)
    exact = linalg.expm((A - np.outer(injection, sensor)) * sample_time_s)
    assert np.poly(sampled) == pytest.approx(np.poly(exact), abs=1e-8)


def test_the_sampled_injection_tends_to_the_continuous_one():
    gain = sampled_injection(TRANSPORT.A, TRANSPORT.window, 10 * TRANSPORT.indicator, 1e-5)
    assert gain / 1e-5 == pytest.approx(10 * TRANSPORT.indicator, abs=0.02)
