"""What a report shows of the whole digester."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hil.catalog.controllers.mpc import polynomial_text
from hil.core.durations import SECONDS, duration_text
from hil.core.record import Record
from hil.core.report_items import Curve, Plot, ReportItem, Table, TrendRow, Trends
from plant_sim.kappa.equations import ALKALI
from plant_sim.kappa.experiment import Findings
from plant_sim.kappa.simulation import DigesterPlant, residence_min

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def steady_state_items(plant: DigesterPlant, chip_flow: float) -> list[ReportItem]:
    """Describe a digester that is in steady state at its operating point."""
    digester = plant.digester
    profile = plant.profile()
    kappa, pulp_yield, residual_alkali, *_ = plant.read()
    rows = (
        ("Kappa", f"{kappa:.2f}"),
        ("Yield", f"{pulp_yield:.2f}%"),
        ("Residual alkali", f"{residual_alkali:.2f} g/l"),
        ("Residence time", f"{residence_min(digester, chip_flow):.1f} min"),
        ("Extraction", f"{profile.extraction_flow:.2f} m³/min"),
    )
    curves = {
        "Kappa": {"": profile.kappa},
        "effective alkali, g/l": {"entrapped": profile.entrapped[ALKALI], "free": profile.free[ALKALI]},
        "temperature, °C": {"chips": profile.chip_temperature, "free liquor": profile.liquor_temperature},
        "free liquor downward, m³/min": {"": profile.liquor_flow[1:]},
    }

    def draw(figure: Figure) -> None:
        for axes, (quantity, lines) in zip(figure.subplots(2, 2, sharex=True).flat, curves.items(), strict=True):
            for (name, values), style in zip(lines.items(), ("-", "--"), strict=False):
                axes.plot(digester.depths, values, style, label=name)
            for depth in np.cumsum([zone.height for zone in digester.zones[:-1]]):
                axes.axvline(depth, color="#999999", lw=0.7)
            axes.set_ylabel(quantity)
            if len(lines) > 1:
                axes.legend()
        figure.supxlabel("depth, m", fontsize="medium")

    caption = f"At the operating point. Grey lines part the zones: {', '.join(zone.name for zone in digester.zones)}."
    return [Table("The digester at rest", rows), Plot("Profiles", caption, draw, height_in=4.8)]


def model_items(found: Findings) -> list[ReportItem]:
    """Describe the identified model, and show it against the digester."""
    model = found.linear.model
    rows = tuple(
        (name, f"{gain:.4g}", duration_text(delay_s), polynomial_text(found.curvatures.get(name, ())))
        for name, gain, delay_s in zip(model.inputs, np.ravel(model.system.dcgain()), model.delays_s, strict=True)
    )
    header = ("Input", "Kappa for each unit", "Dead time", "A change d acts as")

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        days = np.arange(found.unseen.shape[1]) * model.system.dt / SECONDS["d"]
        axes.plot(days, found.unseen[0], label="digester of [model]")
        axes.plot(days, found.unseen[1], "--", label="linear model")
        axes.set(xlabel="time, d", ylabel="change in Kappa")
        axes.legend(ncols=2)

    caption = f"A free run on random steps that the fit has not seen. The fit is {found.fit_pct:.1f}%."
    table = Table("Identified model", rows, header, f"{model.system.nstates} states, by subspace identification.")
    return [table, Plot("Identified model against the digester", caption, draw)]


def quality_trends(record: Record) -> Trends:
    """Show what holding the Kappa number did to the pulp's yield and to the alkali that is left."""
    units = {"yield": "%", "residual_alkali": "g/l"}
    rows = tuple(
        TrendRow(f"{name}, {unit}", (Curve(name, record.true(name)[record.scenario]),)) for name, unit in units.items()
    )
    return Trends("Yield and residual alkali", "The device sees neither.", rows)
