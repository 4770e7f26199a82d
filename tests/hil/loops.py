"""Loops to measure, and their margins by brute force from polynomials."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

import hil
from tests.support import EXAMPLES

OWN = EXAMPLES / "own-controller.toml"


@dataclass(frozen=True)
class Loop:
    plant: tuple
    controller: tuple
    sample_s: float
    delay_ticks: int = 0

    def overrides(self):
        return {
            "sample_time": f"{self.sample_s} s",
            "plant.num": self.plant[0],
            "plant.den": self.plant[1],
            "plant.delay": f"{self.delay_ticks * self.sample_s} s",
            "controller.num": self.controller[0],
            "controller.den": self.controller[1],
            "scenario": {"duration": f"{100 * self.sample_s} s", "setpoint": 1.0},
            "require": [{"id": "gain", "metric": "margins.gain_db", "min": 0}],
        }

    def run(self, target="model", seed=0, **more):
        return hil.run(OWN, target=target, seed=seed, overrides=self.overrides() | more)

    def response(self, angles):
        z = np.exp(1j * angles)
        A, B, C, D, _ = signal.cont2discrete(signal.tf2ss(*self.plant), self.sample_s)
        plant = (C @ np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B[None]) + D)[:, 0, 0]
        s = 2 / self.sample_s * (z - 1) / (z + 1)
        return plant * np.polyval(self.controller[0], s) / np.polyval(self.controller[1], s) * z**-self.delay_ticks

    def margins(self):
        """(gain in dB, phase in degrees, delay in seconds)."""
        angles = np.geomspace(1e-7, np.pi * (1 - 1e-9), 400_000)
        L = self.response(angles)
        negative = [*L[1:][(np.diff(np.sign(L.imag)) != 0) & (L.real[1:] < 0)], *(e for e in L[[0, -1]] if e.real < 0)]
        unity = np.flatnonzero(np.diff(np.sign(np.abs(L) - 1)))
        lag = np.angle(-L[unity])
        return (
            np.abs(20 * np.log10(np.abs(negative))).min(),
            np.degrees(np.abs(lag).min()),
            (lag % (2 * np.pi) / angles[unity]).min() * self.sample_s,
        )


SENSIBLE = {
    "negative gain": Loop(([-2.0], [30, 13, 1]), ([-8, -0.8], [10, 0]), 0.5, 2),
    "long dead time": Loop(([1.0], [10, 1]), ([2.5, 0.05], [10, 0]), 1.0, 120),
    "pure dead time": Loop(([1.0], [0.1, 1]), ([0.1, 0.0015], [1, 0]), 1.0, 300),
    "resonance": Loop(([1.0], [5, 1.2, 5.04, 1]), ([0.1, 0.02], [1, 0]), 0.2),
    "resonance above 0 dB": Loop(([1.0], [1, 0.04, 1]), ([0.3, 0.01, 0.02], [0.05, 1, 0]), 0.1),
    "unstable at low gain": Loop(([1.0], [10, -1]), ([2.0, 0.05], [1, 0]), 0.25, 2),
    "unstable plant, no integrator": Loop(([1.0], [10, -1]), ([1.6], [1]), 0.5, 1),
    "integrating plant": Loop(([0.1], [5, 1, 0]), ([1.0, 0.02], [1, 0]), 0.5),
    "fast sampling": Loop(([1.5], [400, 50, 1]), ([48, 1.2], [40, 0]), 0.1, 60),
    "inverse response": Loop(([-4.0, 1], [25, 10, 1]), ([3.0, 0.4], [6, 0]), 0.5),
    "slow tail": Loop(([1.0], [10, 1]), ([3.0, 0.01], [1, 0]), 1.0, 1),
    "lightly damped": Loop(([1.0], [1, 3, 3, 1]), ([6.5], [1]), 0.05),
}
