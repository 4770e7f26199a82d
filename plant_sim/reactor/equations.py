"""The reactor's parameters, and its two-species model on any discretisation of the transport."""

from __future__ import annotations

from dataclasses import dataclass

import control
import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from plant_sim.linear import LinearModel
from plant_sim.plant import ParameterError

Floats = NDArray[np.float64]

# The one input: the reactant's concentration in the feed, in mol/l.
INLET = "inlet"

SPECIES = ("reactant", "product")

# Where the concentration profiles are read, in percent of the length.
PERCENTS = tuple(range(0, 101, 10))

# For each species, the names of the outputs that give its concentration at `PERCENTS`.
PROFILES = {name: tuple(f"{name}_{percent}" for percent in PERCENTS) for name in SPECIES}

# For each species, the name of the output that integrates its concentration over the window: equation (6).
SENSORS = {name: f"{name}_window" for name in SPECIES}

# The lowest and highest value of each parameter. They are wide, and only keep out what no reactor has.
_LIMITS = {
    "dispersion": (1e-12, 1e6),
    "velocity": (1e-9, 1e3),
    "length": (1e-4, 1e4),
    "k0": (0.0, 1e9),
    "stoichiometry": (1e-6, 1e3),
    "window": (1e-3, 1.0),
}

# The range of v L / Da over which the discretisation holds: from a stirred tank to nearly plug flow.
_MIN_PECLET = 1e-3
_MAX_PECLET = 300.0


@dataclass(frozen=True)
class Parameters:
    """The reactor's constants. The defaults are the paper's, except for `k0`.

    Attributes:
        dispersion: Da, the axial dispersion coefficient, in m²/s.
        velocity: v, the fluid's velocity, in m/s.
        length: L, in m.
        k0: The first-order reaction's rate constant, per second.
        stoichiometry: b, the moles of product from one mole of reactant.
        window: The measured stretch at the outlet, as a fraction of the length.
    """

    dispersion: float = 0.167
    velocity: float = 0.025
    length: float = 1.0
    k0: float = 0.02
    stoichiometry: float = 2.0
    window: float = 0.25

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            value = getattr(self, name)
            if not low <= value <= high:
                raise ParameterError(name, f"must be from {low:g} to {high:g}, not {value:g}")
        peclet = self.velocity * self.length / self.dispersion
        if not _MIN_PECLET <= peclet <= _MAX_PECLET:
            raise ParameterError(
                "dispersion",
                f"the Péclet number, velocity × length / dispersion, is {peclet:.3g}. "
                f"The model holds from {_MIN_PECLET:g} to {_MAX_PECLET:g}",
            )

    @property
    def window_m(self) -> float:
        """The length of the measured stretch: the paper's ω."""
        return self.window * self.length

    @property
    def transport_bound(self) -> float:
        """The paper's lower bound on the rate at which any profile washes out: v² / (4 Da), per second."""
        return self.velocity**2 / (4 * self.dispersion)


@dataclass(frozen=True)
class Transport:
    """The transport of one species with no reaction: dx/dt = A x + feed · inlet.

    The state x holds the concentrations at the nodes of a mesh, in mol/l.

    Attributes:
        A: Dispersion and convection, per second.
        feed: The effect of the feed's concentration, per second.
        window: `window @ x` is the integral over the measured stretch, in m·mol/l. This is the paper's C.
        indicator: The mesh's nearest profile to 1 inside the window and 0 outside. This is the paper's adjoint, C*.
        profile: `profile @ x` is the concentration at each of `PERCENTS`.
        content: `content @ x` is the integral over the whole length, in m·mol/l.
    """

    A: Floats
    feed: Floats
    window: Floats
    indicator: Floats
    profile: Floats
    content: Floats


def reactor_model(parameters: Parameters, transport: Transport) -> LinearModel:
    """Couple the transport of both species by the reaction.

    Args:
        parameters: The reactor's constants.
        transport: A discretisation of the same reactor.

    Returns:
        The continuous model from `INLET`, in seconds. Its states are the reactant's, then the product's. Its outputs
        are the product's sensor, the reactant's sensor, the reactant's profile and the product's profile.
    """
    identity = np.eye(len(transport.A))
    consumption = parameters.k0 * identity
    production = parameters.stoichiometry * parameters.k0 * identity
    A = np.block([[transport.A - consumption, np.zeros_like(identity)], [production, transport.A]])

    # The feed holds no product.
    B = np.append(transport.feed, 0 * transport.feed)[:, None]

    reactant_sensor, product_sensor = linalg.block_diag(transport.window, transport.window)
    profiles = linalg.block_diag(transport.profile, transport.profile)
    C = np.vstack([product_sensor, reactant_sensor, profiles])
    outputs = (SENSORS["product"], SENSORS["reactant"], *PROFILES["reactant"], *PROFILES["product"])
    return LinearModel(control.ss(A, B, C, 0), inputs=(INLET,), outputs=outputs, delays_s=(0.0,))


def uniform_state(model: LinearModel, reactant: float, product: float) -> Floats:
    """Return the state in which each concentration is the same along the whole reactor.

    Args:
        model: A model from `reactor_model`, continuous or sampled.
        reactant: The reactant's concentration, in mol/l.
        product: The product's concentration, in mol/l.
    """
    nodes = model.system.nstates // len(SPECIES)
    return np.repeat([reactant, product], nodes)
