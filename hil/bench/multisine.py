"""The margin test's signal: a periodic multisine that fills the room which the loops have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hil.analysis.settings import SETTINGS
from hil.analysis.stability.operating_point import OperatingPoint, StepResponse
from hil.core.arrays import ComplexArray, FloatArray


@dataclass(frozen=True)
class Multisine:
    """One period of a multisine for one actuator or sensor, and the loops' response to it as a step predicts."""

    point: OperatingPoint
    step: StepResponse
    lines: ComplexArray

    @staticmethod
    def draw(point: OperatingPoint, name: str, period: int, random: np.random.Generator) -> Multisine:
        """Draw one with every line up to the Nyquist frequency, equal power in each octave, and random phases."""
        phases = np.exp(2j * np.pi * random.random(period // 2 - 1))
        sizes = np.arange(1, period // 2 + 1) ** -0.5
        # The line at the Nyquist frequency is real.
        return Multisine(point, point.steps[name], np.append(0, np.append(phases, 1.0) * sizes))

    @property
    def wave(self) -> FloatArray:
        """Its value at each tick of a period."""
        return np.fft.irfft(self.lines)

    def largest_scale(self) -> float:
        """Return the factor at which it takes up its share of the tightest headroom."""
        place = self.step.segment.signal
        state = self.point.steady_state
        responses = {name: self._response(name) for name in self.step.moved if name not in self.point.signals_at_limit}
        peaks = {name: float(np.abs(response).max()) for name, response in responses.items()}
        peaks[place] = max(peaks.get(place, 0.0), float(np.abs(responses.get(place, 0.0) + self.wave).max()))
        fits = [SETTINGS.headroom_fraction * state.headrooms[name] / peak for name, peak in peaks.items() if peak]
        return min(*fits, self.point.rig.largest_injection(place) / float(np.abs(self.wave).max()))

    def dither(self, sensor: str) -> FloatArray:
        """Return a flat spectrum for a single loop's reading, with the rms of the process value's response.

        It is in phase with what the plant passes, so that the two cancel at no line.
        """
        to_command = self._frequency_response(self.step.segment.signal)
        phases = np.angle(self.lines * self._frequency_response(sensor) * np.conj(1 + to_command))
        dither = np.fft.irfft(np.append(0, np.exp(1j * phases[1:])))
        return dither * float(self._response(sensor).std() / dither.std())

    def _frequency_response(self, name: str) -> ComplexArray:
        return self.step.frequency_response(name, period=2 * (len(self.lines) - 1))

    def _response(self, name: str) -> FloatArray:
        return np.fft.irfft(self.lines * self._frequency_response(name))
