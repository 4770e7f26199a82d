"""Random control systems, and their true stability and margins. It shares no code with the rig's analysis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, signal

# Every loop here is sampled once a second, so a time in seconds is a number of ticks.
SAMPLE_TIME_S = 1.0

_ANGLES = np.unique(np.concatenate([np.geomspace(1e-7, np.pi * (1 - 1e-9), 40_000), np.linspace(0.01, 3.14, 20_000)]))


@dataclass(frozen=True)
class Path:
    """A transfer function in s with a dead time, from one actuator to one sensor."""

    num: list[float]
    den: list[float]
    delay_ticks: int = 0

    def sampled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return A, B and C under a zero-order hold, without the dead time."""
        return signal.cont2discrete(signal.tf2ss(self.num, self.den), SAMPLE_TIME_S)[:3]


@dataclass(frozen=True)
class PI:
    """A PI by Tustin's rule. With an infinite integral time it is proportional."""

    gain: float
    integral_time_s: float = np.inf

    def response(self, z: np.ndarray) -> np.ndarray:
        """Evaluate it at values of z."""
        return self.gain * (1 + SAMPLE_TIME_S / (2 * self.integral_time_s) * (z + 1) / (z - 1))


@dataclass(frozen=True)
class System:
    """A plant, by (sensor, actuator), and a PI for each sensor. In a cascade the first sets the second."""

    family: str
    paths: dict[tuple[int, int], Path]
    controllers: tuple[PI, ...]
    is_cascade: bool = False

    @property
    def sensors(self) -> int:
        """How many sensors it has."""
        return len(self.controllers)

    @property
    def actuators(self) -> int:
        """How many actuators it has."""
        return 1 if self.is_cascade else self.sensors

    @cached_property
    def spectral_radius(self) -> float:
        """The size of its largest closed-loop pole."""
        A, B, C = self._plant_matrices()
        Ak, Bk, Ck, Dk = self._controller_matrices()
        closed = np.block([[A - B @ Dk @ C, B @ Ck], [-Bk @ C, Ak]])
        return float(np.abs(np.linalg.eigvals(closed)).max())

    def margins(self) -> dict[str, float]:
        """Return the worst margins over the breaks at every actuator and sensor, by their metrics' names."""
        G, K = self._responses(np.exp(1j * _ANGLES))
        found = []
        for open_loop in (K @ G, G @ K):
            sensitivity = np.linalg.inv(np.eye(open_loop.shape[1]) + open_loop)
            found += [_loop_margins(1 / sensitivity[:, n, n] - 1) for n in range(open_loop.shape[1])]
        worst = {name: min(margins[name] for margins in found) for name in found[0]}
        worst["margins.peak_sensitivity"] = max(margins["margins.peak_sensitivity"] for margins in found)
        return worst

    def _responses(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        G = np.zeros((len(z), self.sensors, self.actuators), complex)
        for (row, column), path in self.paths.items():
            A, B, C = path.sampled()
            states = np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B[None])
            G[:, row, column] = (C @ states)[:, 0, 0] * z**-path.delay_ticks
        each = np.column_stack([controller.response(z) for controller in self.controllers])
        if self.is_cascade:
            return G, np.column_stack([each[:, 0] * each[:, 1], each[:, 1]])[:, None, :]
        return G, each[:, :, None] * np.eye(self.sensors)

    def _plant_matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        blocks = []
        for (row, column), path in self.paths.items():
            A, B, C = path.sampled()
            if ticks := path.delay_ticks:
                A = np.block([[A, B @ np.eye(1, ticks, ticks - 1)], [np.zeros((ticks, len(A))), np.eye(ticks, k=-1)]])
                B = np.eye(len(A), 1, ticks - len(A))
                C = np.pad(C, ((0, 0), (0, ticks)))
            blocks.append((A, B @ np.eye(1, self.actuators, column), np.eye(self.sensors, 1, -row) @ C))
        As, Bs, Cs = zip(*blocks, strict=True)
        return linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs)

    def _controller_matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """From the sensors' errors to the actuators. A proportional controller's state is left out."""
        rates = np.array([pi.gain * SAMPLE_TIME_S / pi.integral_time_s for pi in self.controllers])
        direct = np.array([pi.gain for pi in self.controllers]) + rates / 2
        A = np.eye(self.sensors)
        B = np.diag(rates)
        C = np.eye(self.sensors)
        D = np.diag(direct)
        if self.is_cascade:
            A[1, 0] = rates[1]
            B[1, 0] = rates[1] * direct[0]
            C = np.array([[direct[1], 1.0]])
            D = np.array([[direct[0] * direct[1], direct[1]]])
        kept = np.flatnonzero(rates)
        return A[np.ix_(kept, kept)], B[kept], C[:, kept], D


def _loop_margins(L: np.ndarray) -> dict[str, float]:
    def at_sign_changes(test: np.ndarray, values: np.ndarray) -> np.ndarray:
        before = np.flatnonzero(np.diff(np.sign(test)))
        return values[before] + test[before] / (test[before] - test[before + 1]) * (values[before + 1] - values[before])

    # An integrator's infinite gain at zero frequency is no crossover.
    ends = [end.real for end in L[[0, -1]] if abs(end) < 1e4]
    real = np.concatenate([at_sign_changes(L.imag, L).real, ends])
    lags = np.angle(-at_sign_changes(np.abs(L) - 1, L))
    crossovers = at_sign_changes(np.abs(L) - 1, _ANGLES) / SAMPLE_TIME_S
    return {
        "margins.gain_db": np.abs(20 * np.log10(-real[real < 0])).min(initial=np.inf),
        "margins.phase_deg": np.degrees(np.abs(lags).min(initial=np.pi)),
        "margins.delay_s": (lags % (2 * np.pi) / crossovers).min(initial=np.inf),
        "margins.peak_sensitivity": np.abs(1 / (1 + L)).max(),
        "margins.disk": 1 / np.abs(1 / (1 + L) - 0.5).max(),
    }


def random_system(seed: int) -> System:
    """Draw a system. The families take turns, and the gains are scattered so that about one in six is unstable."""
    random = np.random.default_rng(seed)
    return _FAMILIES[seed % len(_FAMILIES)](_Draws(random))


class _Draws:
    def __init__(self, random: np.random.Generator) -> None:
        self.random = random

    def between(self, low: float, high: float) -> float:
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def ticks(self, low: int, high: int) -> int:
        return int(self.random.integers(low, high + 1))

    def plant_gain(self) -> float:
        return self.between(0.5, 2) * self.random.choice([1, 1, 1, -1])

    def tuned(self, gain: float, lag_s: float, dead_time_s: float, hottest: float = 5) -> PI:
        """Skogestad's rule, with the gain off by a random factor."""
        dead_time_s += SAMPLE_TIME_S / 2
        integral_time_s = min(lag_s, 8 * dead_time_s) * self.between(0.6, 1.6)
        return PI(lag_s / (2 * gain * dead_time_s) * self.between(0.3, hottest), integral_time_s)


def _lags(draw: _Draws) -> System:
    gain = draw.plant_gain()
    lags_s = sorted(draw.between(2, 60) for _ in range(draw.ticks(1, 3)))
    delay = draw.ticks(1, 5)
    den = np.poly([-1 / lag for lag in lags_s]) * np.prod(lags_s)
    controller = draw.tuned(gain, lags_s[-1], delay + sum(lags_s[:-1]), hottest=7)
    return System("lags", {(0, 0): Path([gain], den.tolist(), delay)}, (controller,))


def _integrator(draw: _Draws) -> System:
    gain = draw.plant_gain() / 50
    lag_s = draw.between(1, 10)
    delay = draw.ticks(0, 6)
    controller = draw.tuned(gain * 1e4, 1e4, delay + lag_s, hottest=7)
    return System("integrator", {(0, 0): Path([gain], [lag_s, 1, 0], delay)}, (controller,))


def _dead_time(draw: _Draws) -> System:
    gain = draw.plant_gain()
    lag_s = draw.between(1, 20)
    delay = draw.ticks(15, 100)
    return System("dead time", {(0, 0): Path([gain], [lag_s, 1], delay)}, (draw.tuned(gain, lag_s, delay),))


def _resonance(draw: _Draws) -> System:
    gain = draw.plant_gain()
    lag_s = draw.between(10, 40)
    period_s = draw.between(8, 40) / (2 * np.pi)
    den = np.polymul([lag_s, 1], [period_s**2, 2 * draw.between(0.05, 0.4) * period_s, 1])
    delay = draw.ticks(0, 4)
    controller = draw.tuned(gain, lag_s, delay + 4 * period_s, hottest=3)
    return System("resonance", {(0, 0): Path([gain], den.tolist(), delay)}, (controller,))


def _unstable_plant(draw: _Draws) -> System:
    gain = draw.plant_gain()
    lag_s = draw.between(20, 80)
    integral_time_s = draw.random.choice([np.inf, lag_s * draw.between(0.7, 4)])
    controller = PI(draw.between(0.8, 10) / gain, integral_time_s)
    return System("unstable plant", {(0, 0): Path([gain], [lag_s, -1], draw.ticks(0, 4))}, (controller,))


def _cascade(draw: _Draws) -> System:
    flow_lag_s = draw.between(2, 8)
    lags_s = [draw.between(3, 12), draw.between(15, 60)]
    delay = draw.ticks(0, 2)
    gain = draw.plant_gain()
    den = np.polymul([flow_lag_s, 1], np.polymul([lags_s[0], 1], [lags_s[1], 1]))
    paths = {(0, 0): Path([gain], den.tolist(), delay), (1, 0): Path([1.0], [flow_lag_s, 1], delay)}
    outer = draw.tuned(gain, lags_s[1], lags_s[0] + 3 * (delay + 1), hottest=7)
    return System("cascade", paths, (outer, draw.tuned(1.0, flow_lag_s, delay + 1, hottest=3)), is_cascade=True)


def _two_by_two(draw: _Draws) -> System:
    paths = {}
    for row, column in np.ndindex(2, 2):
        gain = draw.plant_gain() * (1 if row == column else draw.between(0.1, 0.6))
        paths[row, column] = Path([gain], [draw.between(5, 30), 1], draw.ticks(1, 6))
    own = [paths[n, n] for n in range(2)]
    controllers = tuple(draw.tuned(path.num[0], path.den[0], path.delay_ticks, hottest=3.5) for path in own)
    return System("2×2", paths, controllers)


_FAMILIES: tuple[Callable[[_Draws], System], ...] = (
    _lags,
    _integrator,
    _dead_time,
    _resonance,
    _unstable_plant,
    _cascade,
    _two_by_two,
)
