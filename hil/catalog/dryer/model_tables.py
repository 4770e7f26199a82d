"""From `[model]` to the matrices and tables of the firmware's drying model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from firmware.blocks.nonlinear import Curve
from hil.catalog.dryer.model_kernel import UNIT_K, ZERO_K, DryingModel
from plant_sim.dryer import equations
from plant_sim.dryer.cubature import Skeleton
from plant_sim.dryer.grid import Floats, make_grid
from plant_sim.dryer.parameters import Parameters

# Segments of a tabulated curve: one that bends sharply, and one that hardly does.
_FINE = 64
_COARSE = 16

# The tables reach this far past the temperatures, and the moisture in kg/kg, that the model is told of.
_SPARE_K = 25.0
_SPARE_MOISTURE = 0.5


def drying_model(chip: Parameters, skeleton: Skeleton, wettest: float, air_range: tuple[float, float]) -> DryingModel:
    """Build the firmware's model. Its tables cover chips up to `wettest`, in this air, with headroom."""
    grid = make_grid(chip)
    X = skeleton.moisture_modes
    T = skeleton.temperature_modes
    met = (*air_range, chip.initial_temperature)
    kelvin = np.linspace(min(met) - _SPARE_K, max(met) + _SPARE_K, _FINE + 1)
    u = (kelvin - ZERO_K) / UNIT_K

    def by_moisture(law: Callable[[Floats], Floats], segments: int) -> Curve:
        knots = np.linspace(0, wettest + _SPARE_MOISTURE, segments + 1)
        return Curve(knots, law(knots))

    # The isotherm is nearly linear in temperature. Its last segment lies past fibre saturation, so it is flat.
    x = chip.fibre_saturation * np.arange(_FINE // 2 + 2) / (_FINE // 2)
    per_degree, activity = np.polyfit(u, equations.activity(chip, x, kelvin[:, None]), 1)
    shares = T[skeleton.points].T * skeleton.weights
    return DryingModel(
        point_moisture=X[skeleton.points],
        point_temperature=T[skeleton.points],
        sensor=grid.sensor @ T,
        Kx=_without_mean(X.T @ grid.laplacian(grid.for_water) @ X),
        KT=_without_mean(T.T @ grid.laplacian(grid.for_heat) @ T),
        Wx=X[skeleton.points].T * skeleton.weights * chip.mass_transfer / chip.dry_density,
        Walpha=shares * chip.heat_transfer,
        Wbeta=shares * chip.mass_transfer * chip.latent_heat / UNIT_K,
        air_humidity=chip.air_humidity,
        activity=Curve(x, activity),
        activity_per_degree=Curve(x, per_degree),
        vapour=Curve(u, equations.saturated_vapour(kelvin)),
        diffusivity=Curve(u[:: _FINE // _COARSE], equations.diffusivity(chip, kelvin[:: _FINE // _COARSE])),
        conductivity=by_moisture(lambda x: equations.conductivity(chip, x), 1),
        inverse_capacity=by_moisture(lambda x: 1 / equations.heat_capacity(chip, x), _FINE),
    )


def _without_mean(stiffness: Floats) -> Floats:
    """Make diffusion neither move a field's mean nor feel it: exactly, and not just to rounding."""
    return np.pad(stiffness[1:, 1:], (1, 0))
