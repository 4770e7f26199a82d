"""Margins and their uncertainty, from the record of a multisine.

The record has the true output as well as the reading, so plant and controller are found apart, G = Y/U and
K = −Command/Reading, and the sensor's noise cancels. The period is over twice the loop's settling time. So the impulse
response of S dies within its first half, which fixes S between the lines. What is left in its second half is error
(noise, distortion, a slow tail), and gives the uncertainty.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hil.compat.v1.metrics.margins import DELAY, GAIN, PEAK, PHASE, ROBUST, robust_stability, stability_margins
from hil.compat.v1.record import COMMAND, MEASURED_SUFFIX, MISSED, ComplexArray, FloatArray, Multisine, Record
from hil.compat.v1.rig import Rig

# The fine grid has this many points for each line of the multisine.
GRID_REFINEMENT = 16
# The error is added this many times, with random phases, to see how far it moves each margin.
TRIALS = 24
# A line with less than this fraction of the power in three adjacent lines has been cancelled by noise.
FAINT_LINE = 0.002
# The stated uncertainty is this many standard deviations.
COVERAGE_FACTOR = 2.5
# The transient is waited out to a thousandth, so no margin is known better than this fraction of its value.
LEAST_RELATIVE_UNCERTAINTY = 0.001
# The same floor in dB and in degrees.
LEAST_UNCERTAINTY = {GAIN: 0.01, PHASE: 0.06}
# An uncertainty past any of these three is no measurement. The last is for the delay margin and the peak sensitivity.
MOST_UNCERTAINTY_DB = 1.0
MOST_UNCERTAINTY_DEG = 5.0
MOST_RELATIVE_UNCERTAINTY = 0.15
# Where the loop's gain is tiny it is hard to measure, and matters little. So beyond this gain margin...
LARGE_GAIN_MARGIN_DB = 20
# ...each step of this size allows MOST_UNCERTAINTY_DB once.
LARGE_GAIN_STEP_DB = 4


@dataclass(frozen=True)
class Measured:
    """The margins and their uncertainties, by metric name."""

    values: dict[str, float]
    uncertainty: dict[str, float]


def measured_margins(rig: Rig, record: Record) -> Measured | str:
    """Give the measured margins of a record, or the reason why there are none."""
    probe = record.facts.probe
    if probe is None or probe.multisine is None:
        return probe.reason if probe and probe.reason else "margins were not measured"
    if probe.multisine.saturated:
        return "the measurement was spoiled by saturation. Lower margins.amplitude, or widen the limits"
    measured = _estimate(rig, record, probe.multisine)
    if _uncertainty_ratio(measured) <= 1:
        return measured
    missed = record.columns[MISSED][probe.multisine.start :].any()
    cause = "missed deadlines, noise or distortion" if missed and record.facts.speed else "noise or distortion"
    return f"the measurement was spoiled by {cause}: its uncertainty is over 1 dB, 5° or 15%"


def _uncertainty_ratio(measured: Measured) -> float:
    """Give the worst uncertainty, as a multiple of the most that is allowed."""
    values = measured.values
    uncertainty = measured.uncertainty
    allowance = max(1.0, (values[GAIN] - LARGE_GAIN_MARGIN_DB) / LARGE_GAIN_STEP_DB)
    return max(
        uncertainty[GAIN] / (MOST_UNCERTAINTY_DB * allowance),
        uncertainty[PHASE] / MOST_UNCERTAINTY_DEG,
        uncertainty[PEAK] / values[PEAK] / MOST_RELATIVE_UNCERTAINTY,
        uncertainty[DELAY] / values[DELAY] / MOST_RELATIVE_UNCERTAINTY if 0 < values[DELAY] < math.inf else 0,
    )


def _estimate(rig: Rig, record: Record, test: Multisine) -> Measured:
    omega_rad_s = np.linspace(0, np.pi / record.facts.sample_time_s, GRID_REFINEMENT * test.period // 2 + 1)
    weight = None
    if rig.uncertainty and len(record.nominal) and test.one_sensor:
        # Zero frequency is left out, since the weight or the model may have a pole there.
        weight = rig.uncertainty.response(omega_rad_s[1:])

    def margins_of(responses: ComplexArray) -> dict[str, float]:
        fine = np.fft.rfft(_impulse_responses(responses), GRID_REFINEMENT * test.period)
        margins = stability_margins(omega_rad_s, fine[0])
        if weight is not None:
            margins[ROBUST] = robust_stability(weight, record.nominal, fine[0][1:], fine[1][1:])
        return margins

    responses = _responses(record, test)
    values = margins_of(responses)
    # A taper that leaves each line's error near its own frequency, scaled to keep its power.
    half = test.period // 2
    taper = np.concatenate([np.zeros(half), np.hanning(half)])
    error = np.fft.rfft(_impulse_responses(responses) * taper / np.sqrt(np.mean(taper**2)))
    rotations = np.exp(2j * np.pi * _uniform_draws(TRIALS, half + 1))
    trials = [margins_of(responses + error * rotation) for rotation in rotations]
    uncertainty = {name: _uncertainty(name, value, [trial[name] for trial in trials]) for name, value in values.items()}
    return Measured(values, uncertainty)


def _responses(record: Record, test: Multisine) -> ComplexArray:
    """Compute S at the multisine's lines. For a loop through one sensor, a second row is K·S."""

    def spectrum(name: str) -> ComplexArray:
        values = record.columns[name][test.start : test.start + test.periods * test.period]
        return np.asarray(np.fft.rfft(values.reshape(test.periods, test.period).mean(axis=0) - values.mean()))

    applied = spectrum(record.facts.wiring.actuator or "")
    command = spectrum(COMMAND)
    controlled = record.facts.wiring.controlled or ""
    with np.errstate(all="ignore"):
        if test.one_sensor:
            K = _ratio(-command, spectrum(controlled + MEASURED_SUFFIX))
            S = 1 / (1 + K * spectrum(controlled) / applied)
            rows = [S, K * S]
        else:
            rows = [applied / (applied - command)]
        return np.asarray(np.nan_to_num(rows, posinf=0, neginf=0))


def _ratio(response: ComplexArray, drive: ComplexArray) -> ComplexArray:
    """Divide a response by its drive. Where noise has cancelled a line of the drive, its two neighbours stand in."""

    def sum_of_three(values: ComplexArray) -> ComplexArray:
        return np.convolve(np.append(0, values[1:]), np.ones(3), "same")

    power = drive * drive.conj()
    faint = power.real < FAINT_LINE * sum_of_three(power).real
    return np.asarray(np.where(faint, sum_of_three(response * drive.conj()) / sum_of_three(power), response / drive))


def _impulse_responses(responses: ComplexArray) -> FloatArray:
    """Transform each row. Zero frequency is not excited, so that line is whatever lets the response die away."""
    impulses = np.fft.irfft(responses)
    return np.asarray(impulses - impulses[:, impulses.shape[1] // 2 :].mean(axis=1, keepdims=True))


def _uniform_draws(rows: int, columns: int) -> FloatArray:
    """Give the numbers of `default_rng(0).random`, from the raw stream, which alone numpy promises to keep."""
    top_53_bits = np.random.PCG64(0).random_raw((rows, columns)) >> np.uint64(11)
    return np.asarray(top_53_bits / 2.0**53)


def _uncertainty(name: str, value: float, trials: list[float]) -> float:
    gaps = [0.0 if trial == value else abs(trial - value) for trial in trials]
    least = LEAST_UNCERTAINTY.get(name, LEAST_RELATIVE_UNCERTAINTY * value if math.isfinite(value) else 0.0)
    return least + COVERAGE_FACTOR * math.sqrt(sum(gap**2 for gap in gaps) / len(gaps))
