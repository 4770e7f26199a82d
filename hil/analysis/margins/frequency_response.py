"""The loops' sensitivity functions and their error, from the record of one set of multisines.

The rig knows each true value as well as what the device got and sent, so it finds the plant G and the controller K
apart, and rounding in a reading cancels. The period is longer than the settling time, so the impulse response of S
dies within it. That fixes S between the lines.

Two things show the error. The scatter between periods shows noise, and a transient that had not died. The end of the
impulse response, which should be zero, also shows what repeats with the period: distortion, and a slow tail.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil.analysis.settings import SETTINGS
from hil.core.arrays import ComplexArray, FloatArray
from hil.core.record import Record, Segment
from hil.core.rig import Rig
from hil.core.signals import Tap


def fine_grid(period: int, sample_time_s: float) -> FloatArray:
    """Return the frequencies in rad/s to which the lines of a multisine are interpolated."""
    return np.linspace(0, np.pi / sample_time_s, SETTINGS.interpolation * period // 2 + 1)


@dataclass(frozen=True)
class Spectrum:
    """Frequency responses at the lines of a multisine. The last axis runs over the lines."""

    lines: ComplexArray
    errors: FloatArray
    """The standard deviation of each."""
    tail_ticks: int
    """How much of the end of each impulse response should be zero."""
    shift_at_zero: float = 0.0
    """How many of its errors to add at zero frequency, whose line is inferred and not measured."""

    def __getitem__(self, index: int | tuple[int, int]) -> Spectrum:
        return Spectrum(self.lines[index], self.errors[index], self.tail_ticks, self.shift_at_zero)

    def interpolated(self) -> ComplexArray:
        """Return the responses on the fine grid."""
        impulses = _impulse_responses(self.lines, self.tail_ticks)
        if self.tail_ticks > impulses.shape[-1] // 2:
            # The period was made long so that most of the error lies in the tail, where it can be cut off.
            impulses[..., -self.tail_ticks :] = 0
        impulses += self.shift_at_zero * self.errors[..., :1] / impulses.shape[-1]
        return np.asarray(np.fft.rfft(impulses, SETTINGS.interpolation * impulses.shape[-1]))

    def perturbed(self, random: np.random.Generator) -> Spectrum:
        """Return the responses as another measurement might have found them."""
        phases = np.exp(2j * np.pi * random.random(self.lines.shape[-1]))
        return Spectrum(self.lines + self.errors * phases, self.errors, self.tail_ticks, float(phases[0].real))


@dataclass(frozen=True)
class Sensitivities:
    """What one set of multisines measured."""

    at_actuators: Spectrum
    """The matrix (I + K·G)⁻¹."""
    at_sensors: Spectrum
    """The diagonal of (I + G·K)⁻¹."""
    control: Spectrum
    """K·S from the first sensor to the first actuator."""


@dataclass(frozen=True)
class _Lines:
    """The spectra of the loops' signals, over their spans. The axes are period, line, signal and experiment."""

    positions: ComplexArray
    commands: ComplexArray
    outputs: ComplexArray
    readings: ComplexArray


def measure_sensitivities(
    rig: Rig, record: Record, experiments: Sequence[Segment], actuators: Sequence[str], sensors: Sequence[str]
) -> Sensitivities:
    """Find the sensitivity at each actuator and sensor that closes a loop.

    Args:
        rig: For the signals' ranges.
        record: It holds the multisines.
        experiments: Multisines of one period and length: one for each actuator and sensor, or one for a single loop.
        actuators: The actuators that close a loop.
        sensors: The sensors that close a loop.
    """
    spectra = _Lines(
        positions=_spectra(rig, record, experiments, actuators, Tap.TRUE),
        commands=_spectra(rig, record, experiments, actuators, Tap.COMMANDED),
        outputs=_spectra(rig, record, experiments, sensors, Tap.TRUE),
        readings=_spectra(rig, record, experiments, sensors, Tap.MEASURED),
    )
    periods = len(spectra.positions)
    overall = _sensitivities(spectra, np.full(periods, 1 / periods))
    # The jackknife: leave out each period in turn. It gives the scatter of the mean, through any nonlinear formula.
    without_each = [_sensitivities(spectra, weights) for weights in (1 - np.eye(periods)) / (periods - 1)]
    tail_ticks = _tail_ticks(experiments[0])
    results = []
    for position, lines in enumerate(overall):
        scatter = np.std([found[position] for found in without_each], axis=0) * np.sqrt(periods - 1)
        results.append(Spectrum(lines, np.maximum(scatter, _tail_error(lines, tail_ticks)), tail_ticks))
    at_actuators, at_sensors, control = results
    units = rig.signals[actuators[0]].span / rig.signals[sensors[0]].span
    return Sensitivities(at_actuators, at_sensors, Spectrum(units * control.lines, units * control.errors, tail_ticks))


def _spectra(rig: Rig, record: Record, experiments: Sequence[Segment], names: Sequence[str], tap: Tap) -> ComplexArray:
    def spectrum(name: str, segment: Segment) -> ComplexArray:
        # A gain or a delay on the way to a sensor belongs to the plant.
        is_sensed = tap is Tap.TRUE and (name, Tap.SENSED) in record.columns
        column = (
            record.columns[name, Tap.SENSED if is_sensed else tap] if tap is Tap.TRUE else record.at_plant(name, tap)
        )
        values = column[segment.start + segment.transient : segment.stop]
        return np.asarray(np.fft.rfft((values - values.mean()).reshape(-1, segment.period)) / rig.signals[name].span)

    by_signal = np.array([[spectrum(name, segment) for segment in experiments] for name in names])
    return by_signal.transpose(2, 3, 0, 1)


def _sensitivities(spectra: _Lines, weights: FloatArray) -> list[ComplexArray]:
    """Return S at the actuators, its diagonal at the sensors, and K·S, from a weighted mean of the periods."""

    def mean(lines: ComplexArray) -> ComplexArray:
        return np.tensordot(weights, lines, axes=1)

    plant = _ratio(mean(spectra.outputs), mean(spectra.positions))
    controller = _ratio(-mean(spectra.commands), mean(spectra.readings))
    at_actuators = np.linalg.pinv(np.eye(controller.shape[1]) + controller @ plant)
    at_sensors = np.eye(plant.shape[1]) - plant @ at_actuators @ controller
    control = (at_actuators @ controller)[:, 0, 0]
    return [at_actuators.transpose(1, 2, 0), np.diagonal(at_sensors, axis1=1, axis2=2).T, control]


def _ratio(response: ComplexArray, drive: ComplexArray) -> ComplexArray:
    """Solve response = ratio · drive at each line, by least squares over the experiments."""
    ratio = response @ np.linalg.pinv(drive)
    if drive.shape[1:] == (1, 1):
        # Where rounding has all but cancelled a line of the one drive, its two neighbours stand in.
        power = np.abs(drive[:, 0, 0]) ** 2
        faint = power < SETTINGS.faint_line_fraction * _with_neighbours(power).real
        cross_power = _with_neighbours(response[:, 0, 0] * drive[:, 0, 0].conj())
        ratio[faint, 0, 0] = cross_power[faint] / _with_neighbours(power)[faint]
    ratio[0] = 0
    return np.asarray(ratio)


def _with_neighbours(values: ComplexArray | FloatArray) -> ComplexArray:
    """Add its two neighbours to each line. The line at zero frequency is not excited, and is left out."""
    return np.convolve(np.append(0, values[1:]), np.ones(3), "same")


def _tail_ticks(segment: Segment) -> int:
    """A short period leaves the impulse response one settling time to die in, and a long one leaves it two."""
    after_one = segment.period - segment.transient
    return max(min(after_one, segment.period // 2), after_one - segment.transient)


def _impulse_responses(lines: ComplexArray, tail_ticks: int) -> FloatArray:
    """The line at zero frequency is not excited. It is whatever lets the response die away."""
    impulses = np.fft.irfft(lines)
    return np.asarray(impulses - impulses[..., -tail_ticks:].mean(axis=-1, keepdims=True))


def _tail_error(lines: ComplexArray, tail_ticks: int) -> FloatArray:
    """Take the error at each line from the end of the impulse response, scaled up to the whole period."""
    impulses = _impulse_responses(lines, tail_ticks)
    # The taper leaves each line's error near its own frequency.
    taper = np.concatenate([np.zeros(impulses.shape[-1] - tail_ticks), np.hanning(tail_ticks)])
    errors = np.abs(np.fft.rfft(impulses * taper / np.sqrt(np.mean(taper**2))))
    # A tail that still falls has a mean of about that fall, and taking it for zero shifts every tick of the response.
    earlier, later = np.array_split(impulses[..., -tail_ticks:], 2, axis=-1)
    errors[..., 0] = impulses.shape[-1] * np.abs(earlier.mean(axis=-1) - later.mean(axis=-1))
    return errors
