"""The chip's constants, in SI units. Moisture is kilograms of water to one of dry wood."""

from __future__ import annotations

from dataclasses import astuple, dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plant_sim.plant import ParameterError

COLDEST_K, HOTTEST_K = 233.15, 573.15
"""Beyond these the saturation formula means nothing, or the wood chars."""


def _within(default: float, low: float, high: float) -> Any:
    return field(default=default, metadata={"limits": (low, high)})


@dataclass(frozen=True)
class Parameters:
    length: float = _within(0.010, 1e-3, 1.0)
    """Along the fibre."""
    width: float = _within(0.020, 1e-3, 1.0)
    thickness: float = _within(0.005, 5e-4, 1.0)
    dry_density: float = _within(500.0, 20.0, 5000.0)
    wood_heat_capacity: float = _within(1400.0, 100.0, 1e4)
    water_heat_capacity: float = _within(4180.0, 0.0, 1e4)
    conductivity: float = _within(0.1157, 1e-3, 10.0)
    """Of dry wood, across the fibre."""
    conductivity_slope: float = _within(0.2032, 0.0, 10.0)
    conductivity_ratio: float = _within(1.8, 0.01, 100.0)
    """Along the fibre, to across it."""
    diffusivity: float = _within(2.5e-9, 0.0, 1e-6)
    """At 20 °C, across the fibre."""
    diffusivity_exponent: float = _within(1.75, 0.0, 10.0)
    diffusivity_ratio: float = _within(13.0, 0.01, 100.0)
    fibre_saturation: float = _within(0.29, 0.02, 1.0)
    isotherm_exponent: float = _within(0.006453, 1 / COLDEST_K, 0.05)
    """For each kelvin. With an exponent below 1 the isotherm's slope would have no bound."""
    heat_transfer: float = _within(45.0, 0.0, 5000.0)
    mass_transfer: float = _within(0.045, 0.0, 5.0)
    latent_heat: float = _within(2.26e6, 0.0, 1e7)
    air_humidity: float = _within(0.007, 0.0, 0.6)
    """Vapour in the air, kg/m³."""
    initial_moisture: float = _within(0.8, 0.0, 3.0)
    initial_temperature: float = _within(298.15, COLDEST_K, 373.15)
    visible_cells: int = _within(51, 1, 100)
    """How many of the 100 cells of an end-grain face the sensor sees."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            value, (low, high) = getattr(self, entry.name), entry.metadata["limits"]
            if not low <= value <= high:
                cause = f"{value:g} makes no physical sense. Give {low:g} to {high:g}, in SI units"
                raise ParameterError(entry.name, cause)

    def packed(self) -> NDArray[np.void]:
        """As one record with the same attributes, which compiled code can take."""
        return np.array([astuple(self)], [(entry.name, float) for entry in fields(self)])
