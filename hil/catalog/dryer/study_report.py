"""What `hil design` shows of the dryer: the paper's method on `[model]`, beside the paper's figures."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hil.catalog.dryer.cache import remembered
from hil.core.report_items import Plot, ReportItem, Table
from plant_sim.dryer.grid import SHAPE, Floats
from plant_sim.dryer.parameters import Parameters
from plant_sim.dryer.study import GUESSES, MODES_A_FIELD, ORDERS, STARTS, TIMES_S, Study, study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The paper's errors in temperature, moisture and total moisture, in percent, for each row of the two tables.
_PAPER_MODEL = ("3.6, 1.9, ≤ 1.1", *["–, –, ≤ 1.1"] * 3)
_PAPER_FILTER = ("1.7, 8.4, 3.5", "2.1, 8.2, 3.25", "1.8, 3.1, 2.4")

_ERRORS = ("ε_T, %", "ε_x, %", "ε_X, %", "The paper's")
_INDICATIVE = "The material laws are not the paper's, so the comparison is indicative."
_AXES = ("along the fibre", "width", "thickness")


def study_items(chip: Parameters) -> list[ReportItem]:
    """Repeat the paper's study of model reduction, filtering and observability on this chip."""
    try:
        found = remembered(Study, study, chip)
    except np.linalg.LinAlgError as error:
        return [Table("The paper's method", (("Not possible for this chip", str(error)),))]
    moisture_energy, temperature_energy = found.energy
    energy = (
        f"The modes hold {moisture_energy:.6f} (moisture) and {temperature_energy:.6f} (temperature) "
        "of the squared singular values."
    )
    items: list[ReportItem] = [
        Table(
            f"The paper's reduced model: {MODES_A_FIELD} + {MODES_A_FIELD} modes",
            _error_rows(STARTS, found.model_errors, _PAPER_MODEL),
            ("Initial moisture", *_ERRORS),
            f"Errors in temperature, moisture and total moisture, over the simulation's span. {energy} {_INDICATIVE}",
        ),
        _totals(found),
        Table(
            "The paper's filter, in floating point",
            _error_rows(tuple(guess for guess, _ in GUESSES), found.filter_errors, _PAPER_FILTER),
            ("First guess", *_ERRORS),
            f"The chip starts at {STARTS[0]}. There is no noise, and Q, R and P0 are the paper's.",
        ),
    ]
    if np.isnan(found.measure_by_cell).any():
        return [*items, Table("Observability", (("No Gramian", "this chip has no stable rest in unheated air"),))]
    cells = found.measure_by_cell
    faces = (("end grain", cells[0]), ("side", cells[:, 0]), ("top", cells[:, :, 0]))
    rows = (
        ("Visible part of the end grain", f"{found.measure_by_order[ORDERS.index(2 * MODES_A_FIELD)]:.4g}"),
        *((f"One cell of the {name}", f"{face.min():.4g} to {face.max():.4g}") for name, face in faces),
    )
    table = Table("Observability", rows, ("Sensor", "κ"), "The trace of the empirical Gramian. The paper has 4,500.")
    return [*items, table, _positions(chip, cells), _orders(found)]


def _error_rows(cases: tuple[float, ...], errors: Floats, paper: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    rows = zip(cases, 100 * errors, paper, strict=True)
    return tuple((f"{case:g}", *(f"{error:.2f}" for error in ours), theirs) for case, ours, theirs in rows)


def _totals(found: Study) -> Plot:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.plot(TIMES_S, found.totals[:, 0].T, color="C0")[0].set_label("finite volumes")
        axes.plot(TIMES_S, found.totals[:, 1].T, "--", color="C1")[0].set_label("reduced model")
        axes.set(xlabel="time, s", ylabel="total moisture, kg/kg")
        axes.legend()

    return Plot(
        "The reduced model against the simulation", "The model is made from the wettest run alone.", draw, height_in=2.8
    )


def _positions(chip: Parameters, cells: Floats) -> Plot:
    millimetres = 1e3 * np.array([chip.length, chip.width, chip.thickness])
    faces = (("end grain", cells[0], 1, 2), ("top", cells[:, :, 0].T, 1, 0), ("side", cells[:, 0].T, 2, 0))
    low = min(face.min() for _, face, *_ in faces)
    high = max(face.max() for _, face, *_ in faces)

    def draw(figure: Figure) -> None:
        ratios = {"width_ratios": millimetres[[1, 2]], "height_ratios": millimetres[[0, 2]]}
        panes = figure.subplot_mosaic([["top", "side"], ["end grain", "."]], gridspec_kw=ratios)
        for name, face, across, up in faces:
            extent = (0, millimetres[across], 0, millimetres[up])
            image = panes[name].imshow(face.T, origin="lower", extent=extent, vmin=low, vmax=high, aspect="auto")
            panes[name].set(title=name, xlabel=f"{_AXES[across]}, mm", ylabel=f"{_AXES[up]}, mm")
            panes[name].grid(False)
        seen = (np.array(np.divmod(np.arange(chip.visible_cells), SHAPE[2])).T + 0.5) * millimetres[1:] / SHAPE[1:]
        panes["end grain"].plot(*seen.T, "o", color="white", markersize=3, markeredgecolor="black", mew=0.5)
        figure.colorbar(image, ax=list(panes.values()), label="observability measure κ")

    caption = "κ for a sensor on one cell: more is better. Dots mark what the rig's sensor sees. Opposite faces match."
    return Plot("Good sensor positions", caption, draw, height_in=5.4)


def _orders(found: Study) -> Plot:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.plot(ORDERS, found.measure_by_order, "o-")
        axes.set(xlabel="order of the reduced model", ylabel="observability measure κ")

    caption = "For the visible part of the end grain. An order whose model has no stable rest is left out."
    return Plot("Observability against model order", caption, draw, height_in=2.6)
