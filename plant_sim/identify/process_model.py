"""The models that loops are tuned on: one or two lags, or an integrator, behind a dead time."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from enum import Enum

import control
import numpy as np
from scipy.signal import lfilter

from plant_sim.identify.output_error import Array
from plant_sim.linear import LinearModel, sample

# Two equal lags have no partial fractions, so they are moved this far apart, as a share of their sum.
_LEAST_LAG_GAP = 1e-5
# An exponent is capped at this, so that no decay becomes a subnormal number, which is slow to compute with.
_LARGEST_EXPONENT = 200.0
# Added to a lag's input for the same reason.
_SUBNORMAL_GUARD = 1e-100


class Structure(Enum):
    """The form of a process model. Each value is its name in a report."""

    INTEGRATOR = "an integrator with dead time"
    FIRST_ORDER = "first order with dead time"
    INTEGRATOR_AND_LAG = "an integrator with a lag and dead time"
    SECOND_ORDER = "second order with dead time"

    @property
    def integrates(self) -> bool:
        """Whether a step in the input makes the output ramp for ever."""
        return self in (Structure.INTEGRATOR, Structure.INTEGRATOR_AND_LAG)

    @property
    def lag_count(self) -> int:
        """The number of time constants."""
        return {Structure.INTEGRATOR: 0, Structure.SECOND_ORDER: 2}.get(self, 1)


@dataclass(frozen=True)
class ProcessModel:
    """gain · exp(−dead_time·s) / (lag_ratio·lag_sum²·s² + lag_sum·s + 1), and over s if it integrates."""

    structure: Structure
    gain: float
    """In the output's unit per unit of input. For an integrator it is per second too."""
    dead_time_s: float
    lag_sum_s: float = 0.0
    """The sum of the time constants."""
    lag_ratio: float = 0.0
    """Their product over the square of their sum. Above ¼ they are a complex pair, and the response overshoots."""

    @property
    def damping(self) -> float:
        """The damping ratio of a second-order model, and infinity for any other."""
        return 0.5 / math.sqrt(self.lag_ratio) if self.lag_ratio else math.inf

    @property
    def time_constants_s(self) -> tuple[float, ...]:
        """The lags, the longest first. A complex pair has one over its natural frequency, twice."""
        return tuple(abs(lag) for lag in self._lags_s())

    @property
    def denominator(self) -> list[float]:
        """The transfer function's denominator, in descending powers of s."""
        lags = [self.lag_ratio * self.lag_sum_s**2, self.lag_sum_s, 1.0][2 - self.structure.lag_count :]
        return [*lags, 0.0] if self.structure.integrates else lags

    def sampled(self, sample_time_s: float, input_name: str, output_name: str) -> LinearModel:
        """Return the discrete model under a zero-order hold."""
        system = control.ss(control.tf([self.gain], self.denominator))
        return sample(LinearModel(system, (input_name,), (output_name,), (self.dead_time_s,)), sample_time_s)

    def response(self, u: Array, sample_time_s: float) -> Array:
        """Simulate the output at each sample, from rest. The input `u` is held between samples, and was zero before."""
        whole_samples, fraction = divmod(self.dead_time_s / sample_time_s, 1)
        shift = min(int(whole_samples), len(u))
        late = np.concatenate([np.zeros(shift), u[: len(u) - shift]])
        lags_s = self._lags_s()
        lagged = [_through_lag(late, lag_s / sample_time_s, fraction) for lag_s in lags_s]

        if self.structure.integrates:
            integral = sample_time_s * lfilter([0, 1 - fraction, fraction], [1, -1], late)
            # 1 / (s·(T·s + 1)) is 1/s − T / (T·s + 1).
            unit_response = integral - self.lag_sum_s * lagged[0] if lagged else integral
        elif self.structure is Structure.FIRST_ORDER:
            unit_response = lagged[0]
        else:
            unit_response = (lags_s[0] * lagged[0] - lags_s[1] * lagged[1]) / (lags_s[0] - lags_s[1])
        return np.asarray(self.gain * unit_response.real)

    def transients(self, samples: int, sample_time_s: float) -> list[Array]:
        """List the shapes that the output can have under a constant input, a constant apart."""
        time_s = sample_time_s * np.arange(samples, dtype=float)
        lags_s = self._lags_s()
        decays = [np.exp(-np.minimum(time_s, _LARGEST_EXPONENT * abs(lag_s)) / lag_s) for lag_s in lags_s]
        if self.damping < 1:
            return [decays[0].real, decays[0].imag]
        return [*decays, time_s] if self.structure.integrates else decays

    def _lags_s(self) -> tuple[complex, ...]:
        if self.structure.lag_count < 2:
            return (self.lag_sum_s,) * self.structure.lag_count
        discriminant = 1 - 4 * self.lag_ratio
        gap = cmath.sqrt(discriminant) if discriminant < 0 else math.sqrt(discriminant)
        if abs(gap) < _LEAST_LAG_GAP:
            gap = _LEAST_LAG_GAP * (1j if discriminant < 0 else 1)
        return self.lag_sum_s * (1 + gap) / 2, self.lag_sum_s * (1 - gap) / 2


def _through_lag(u: Array, lag: complex, fraction: float) -> Array:
    """Filter a held input through a lag of so many samples, `fraction` of a sample late. This is exact."""
    pole = np.exp(-1 / lag)
    decay_after_arrival = np.exp(-(1 - fraction) / lag)
    numerator = [0, 1 - decay_after_arrival, decay_after_arrival - pole]
    return np.asarray(lfilter(numerator, [1, -pole], u + _SUBNORMAL_GUARD))
