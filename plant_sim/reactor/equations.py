"""The parameters, and the two species on any discretisation of the transport."""

from __future__ import annotations

from dataclasses import dataclass

import control
import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from plant_sim.linear import LinearModel
from plant_sim.plant import ParameterError

Floats = NDArray[np.float64]

INLET = "inlet"
SPECIES = ("reactant", "product")
PERCENTS = tuple(range(0, 101, 10))
"""Where the profiles are read, along the length."""
PROFILES = {name: tuple(f"{name}_{percent}" for percent in PERCENTS) for name in SPECIES}
SENSORS = {name: f"{name}_window" for name in SPECIES}
"""The integral of each concentration over the window at the outlet, the paper's (6)."""

_LIMITS = {
    "dispersion": (1e-12, 1e6),
    "velocity": (1e-9, 1e3),
    "length": (1e-4, 1e4),
    "k0": (0.0, 1e9),
    "stoichiometry": (1e-6, 1e3),
    "window": (1e-3, 1.0),
}
_PECLET_LIMITS = (1e-3, 300.0)


@dataclass(frozen=True)
class Parameters:
    """The paper's values, except for `k0`."""

    dispersion: float = 0.167
    velocity: float = 0.025
    length: float = 1.0
    k0: float = 0.02
    stoichiometry: float = 2.0
    window: float = 0.25
    """The measured stretch at the outlet, as a fraction of the length."""

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            if not low <= getattr(self, name) <= high:
                raise ParameterError(name, f"must be from {low:g} to {high:g}, not {getattr(self, name):g}")
        low, high = _PECLET_LIMITS
        if not low <= (peclet := self.velocity * self.length / self.dispersion) <= high:
            cause = f"the Péclet number, velocity × length / dispersion, is {peclet:.3g}"
            raise ParameterError("dispersion", f"{cause}. The model holds from {low:g} to {high:g}")

    @property
    def window_m(self) -> float:
        """The paper's ω."""
        return self.window * self.length

    @property
    def transport_bound(self) -> float:
        """v²/(4 Da): the paper's lower bound on how fast any profile washes out, a second."""
        return self.velocity**2 / (4 * self.dispersion)


@dataclass(frozen=True)
class Transport:
    """One species with no reaction: ẋ = A x + feed·inlet. The states are concentrations at nodes."""

    A: Floats
    feed: Floats
    window: Floats
    """window @ x is the integral over the window: the paper's C."""
    indicator: Floats
    """The nearest profile to 1 inside the window and 0 outside: the paper's C*."""
    profile: Floats
    """profile @ x is the concentration at each of `PERCENTS`."""
    content: Floats
    """content @ x is the integral over the whole length."""


def reactor_model(p: Parameters, transport: Transport) -> LinearModel:
    """The states are the reactant's, then the product's. The first output is the product's sensor."""
    one = np.eye(len(transport.A))
    A = np.block([[transport.A - p.k0 * one, 0 * one], [p.stoichiometry * p.k0 * one, transport.A]])
    B = np.append(transport.feed, 0 * transport.feed)[:, None]
    sensors = linalg.block_diag(transport.window, transport.window)[::-1]
    C = np.vstack([sensors, linalg.block_diag(transport.profile, transport.profile)])
    outputs = (SENSORS["product"], SENSORS["reactant"], *PROFILES["reactant"], *PROFILES["product"])
    return LinearModel(control.ss(A, B, C, 0), (INLET,), outputs, (0.0,))


def uniform_state(model: LinearModel, reactant: float, product: float) -> Floats:
    return np.repeat([reactant, product], model.system.nstates // 2)
