"""The digester's low-order model, fitted to the log for each number of points N: the paper's figure 2."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hil.core.report_items import Panel
from hil.workflows.identify.truth import PREFIX, LoggedPlant
from plant_sim.digester.collocation import collocation_model
from plant_sim.digester.equations import OUTLET, Parameters, Point
from plant_sim.identify.grey_box import Estimate, fit_parameters
from plant_sim.identify.output_error import Array, Candidate
from plant_sim.linear import LinearModel, sample
from plant_sim.plant import ParameterError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ORDERS = range(3, 20, 2)
_LOW_ORDER = 7
_MOST_SAMPLES = 10_000
_SMALLEST_SCALE = 0.01


def fit_orders(
    plant: LoggedPlant, fitted: Mapping[str, float], box: Mapping[str, tuple[Any, Any]]
) -> tuple[dict[str, float], Panel]:
    """(overrides that give the design the fit for its own N, the plot). `fitted` and `box` are the PDE's."""
    rig: Any = plant.rig
    pde = {name: value for key, value in fitted.items() if hasattr(Parameters, name := key.removeprefix(PREFIX))}
    truth = replace(rig.plant.parameters(), **pde)
    points = {"outlet": OUTLET} | {
        name: Point(point.phase, fitted.get(f"{PREFIX}points.{name}.height", point.height))
        for name, point in rig.plant.points.items()
    }
    # A low order needs all four to stand in for the PDE, whichever of the PDE's own were fitted.
    names = list(dict.fromkeys(["vf", "df", "vc", "dc", *pde]))
    start = np.array([getattr(truth, name) for name in names])
    measured, steam = plant.measured[:, :_MOST_SAMPLES], (plant.drive[:_MOST_SAMPLES] - plant.drive[0]).T

    def fit(N: int, start: Array) -> Estimate:
        def model(values: Array) -> LinearModel:
            parameters = replace(truth, **dict(zip(names, values.tolist(), strict=True)))
            return sample(collocation_model(parameters, N, points).pick(plant.outputs, ["steam"]), rig.sample_time)

        def simulate(values: Array) -> Array | None:
            try:
                system = model(values).system
            except ParameterError:
                return None
            return Candidate(system.A, system.B, system.C, np.zeros(system.nstates), np.zeros(len(measured))).run(steam)

        nuisance = plant.unknown_start(model, measured.shape[1])
        scales = np.maximum(start, _SMALLEST_SCALE)
        return fit_parameters(simulate, measured, start, scales, 0 * start, nuisance, passes=1)

    estimates = {}
    for N in sorted({*_ORDERS, rig.model.N}, reverse=True):
        # At low orders the error has several minima, so the rig's own design model is a second start.
        starts = [start, *([np.array([getattr(rig.model, name) for name in names])] if N <= _LOW_ORDER else [])]
        best = min((fit(N, first) for first in starts), key=lambda found: np.nansum((found.outputs - measured) ** 2))
        estimates[N] = start = best.values

    def draw(figure: Figure) -> None:
        for place, (axes, name) in enumerate(zip(figure.subplots(1, len(names)), names, strict=True)):
            if PREFIX + name in box:
                axes.axhspan(*box[PREFIX + name], color="#2e8b57", alpha=0.15, lw=0)
            axes.axhline(getattr(truth, name), color="#2e8b57", lw=0.8)
            # A low order can need values far from the physical ones, which would flatten the rest.
            top = 2 * max(estimates[_ORDERS[-1]][place], _SMALLEST_SCALE)
            shown = {N: values[place] for N, values in estimates.items() if values[place] <= top}
            axes.plot(list(shown), list(shown.values()), "o-", ms=4)
            for N in estimates.keys() - shown.keys():
                style = {"rotation": 90, "ha": "center", "va": "top", "transform": axes.get_xaxis_transform()}
                axes.text(N, 1, f"{estimates[N][place]:.2g} →", **style)
            axes.set(xlabel="N", title=name, xticks=_ORDERS[::2], xlim=(min(estimates) - 1, max(estimates) + 1))

    caption = (
        f"The green line and band are the PDE's value and interval. The design gets the fit for N = {rig.model.N}."
    )
    told = vars(truth) | dict(zip(names, estimates[rig.model.N].tolist(), strict=True))
    return {f"model.{name}": value for name, value in told.items()}, Panel("Estimates against N", caption, draw, 2.6)
