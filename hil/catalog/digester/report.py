"""What `hil design` shows of the digester: the design model's error, and whether the uncertainty weight covers it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hil.catalog.plant import PlantContext
from hil.core.report_items import Plot, ReportItem, Table
from plant_sim.digester import equations
from plant_sim.digester.collocation import collocation_model
from plant_sim.digester.equations import MINUTE_S, OUTLET, Parameters
from plant_sim.linear import evaluate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The band over which the model is compared with the plant. It reaches well past the loop's crossover.
_OMEGA_RAD_MIN = np.geomspace(1e-3, 0.3, 600)


def model_error_items(context: PlantContext, plant: Parameters, told: Parameters, points: int) -> list[ReportItem]:
    """Compare a collocation model with the exact equations.

    Args:
        context: Gives the campaign's box and the uncertainty weight.
        plant: The simulated plant's constants.
        told: The design model's.
        points: The design model's interior points.
    """
    omega_rad_s = _OMEGA_RAD_MIN / MINUTE_S
    nominal = evaluate(collocation_model(told, points, {"outlet": OUTLET}).system, 1j * omega_rad_s)
    exact = equations.exact_response(plant, omega_rad_s)
    box = {name: context.box.get(f"plant.{name}", (value, value)) for name, value in vars(plant).items()}
    bound = equations.error_bound(nominal, omega_rad_s, box)
    rows = [("Peak of the error bound (19)", f"{bound.max():.3f} at {_OMEGA_RAD_MIN[bound.argmax()]:.3f} rad/min")]
    weight = np.abs(context.uncertainty_weight(omega_rad_s)) if context.uncertainty_weight else None
    if weight is not None:
        excess = bound / weight - 1
        where = f"no: the bound exceeds it by {excess.max():.0%} at {_OMEGA_RAD_MIN[excess.argmax()]:.3f} rad/min"
        rows.append(("The uncertainty weight covers it", where if excess.max() > 0 else "yes"))

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        left.loglog(_OMEGA_RAD_MIN, np.abs(exact), label="PDE, exact")
        left.loglog(_OMEGA_RAD_MIN, np.abs(nominal), "--", label=f"collocation, N = {points}")
        right.loglog(_OMEGA_RAD_MIN, bound, label="error bound (19)")
        if weight is not None:
            right.loglog(_OMEGA_RAD_MIN, weight, "--", label="uncertainty weight")
        for axes, label in ((left, "gain, steam to outlet"), (right, "additive error")):
            axes.set(xlabel="rad/min", ylabel=label)
            axes.legend()

    caption = "The largest gap between the design model and the PDE, over the corners of the rig's box."
    return [Table("Model error, up to 0.3 rad/min", tuple(rows)), Plot("Model and error bound", caption, draw)]
