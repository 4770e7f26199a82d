"""The chip's constants, and their physical limits."""

from __future__ import annotations

from dataclasses import astuple, dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plant_sim.plant import ParameterError

# Below −40 °C, the formula for the saturation pressure over water is not valid.
COLDEST_K = 233.15
# Above 300 °C, wood chars.
HOTTEST_K = 573.15
# A wet chip cannot start hotter than its water boils.
_BOILING_K = 373.15


def _limited(default: float, *, low: float, high: float) -> Any:
    """Declare a parameter with its default value and the limits within which it makes physical sense."""
    return field(default=default, metadata={"limits": (low, high)})


@dataclass(frozen=True)
class Parameters:
    """A chip and the air around it. A value outside its limits raises `ParameterError`.

    The symbols are those of `equations`.
    """

    # The chip's size, in m. The fibre runs along the length.
    length: float = _limited(0.010, low=1e-3, high=1.0)
    width: float = _limited(0.020, low=1e-3, high=1.0)
    thickness: float = _limited(0.005, low=5e-4, high=1.0)

    # Heat storage: s = ρd (cd + cw x).
    dry_density: float = _limited(500.0, low=20.0, high=5000.0)  # ρd, kg/m³
    wood_heat_capacity: float = _limited(1400.0, low=100.0, high=1e4)  # cd, J/(kg·K)
    water_heat_capacity: float = _limited(4180.0, low=0.0, high=1e4)  # cw, J/(kg·K)

    # Conduction across the fibre: λ = λ0 + λ1 x.
    conductivity: float = _limited(0.1157, low=1e-3, high=10.0)  # λ0, W/(m·K)
    conductivity_slope: float = _limited(0.2032, low=0.0, high=10.0)  # λ1, W/(m·K)
    conductivity_ratio: float = _limited(1.8, low=0.01, high=100.0)  # λ along the fibre, over λ across it

    # Diffusion across the fibre: δ = δ0 (T / 293.15 K)^p.
    diffusivity: float = _limited(2.5e-9, low=0.0, high=1e-6)  # δ0, m²/s
    diffusivity_exponent: float = _limited(1.75, low=0.0, high=10.0)  # p
    diffusivity_ratio: float = _limited(13.0, low=0.01, high=100.0)  # δ along the fibre, over δ across it

    # The sorption isotherm: φ = 1 − (1 − x / xf)^(n T). With n T below 1, its slope at xf would be infinite.
    fibre_saturation: float = _limited(0.29, low=0.02, high=1.0)  # xf, kg/kg
    isotherm_exponent: float = _limited(0.006453, low=1 / COLDEST_K, high=0.05)  # n, per K

    # Exchange with the air.
    heat_transfer: float = _limited(45.0, low=0.0, high=5000.0)  # α, W/(m²·K)
    mass_transfer: float = _limited(0.045, low=0.0, high=5.0)  # β, m/s
    latent_heat: float = _limited(2.26e6, low=0.0, high=1e7)  # Δh, J/kg
    air_humidity: float = _limited(0.007, low=0.0, high=0.6)  # ρ∞, kg of vapour per m³ of air

    # The initial state, which is uniform.
    initial_moisture: float = _limited(0.8, low=0.0, high=3.0)  # kg/kg
    initial_temperature: float = _limited(298.15, low=COLDEST_K, high=_BOILING_K)  # K

    # How many of the 100 cells of an end-grain face the temperature sensor sees.
    visible_cells: int = _limited(51, low=1, high=100)

    def __post_init__(self) -> None:
        for parameter in fields(self):
            value = getattr(self, parameter.name)
            low, high = parameter.metadata["limits"]
            if not low <= value <= high:
                cause = f"{value:g} makes no physical sense. Give {low:g} to {high:g}, in SI units"
                raise ParameterError(parameter.name, cause)

    def packed(self) -> NDArray[np.void]:
        """Convert to an array of one record with the same attributes, which compiled code can take."""
        return np.array([astuple(self)], [(parameter.name, float) for parameter in fields(self)])
