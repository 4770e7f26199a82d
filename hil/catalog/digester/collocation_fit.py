"""The digester's low-order model, fitted to a log for each number of points N: the paper's figure 2."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import numpy as np

from hil.catalog.plant import FittedLog, ModelFit
from hil.core.arrays import FloatArray
from hil.core.report_items import Plot
from plant_sim.digester.collocation import collocation_model
from plant_sim.digester.equations import Parameters, Point
from plant_sim.identify.grey_box import Estimate, fit_parameters
from plant_sim.identify.output_error import Candidate
from plant_sim.linear import LinearModel, sample
from plant_sim.plant import ParameterError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The values of N in the paper's figure.
_ORDERS = range(3, 20, 2)

# Up to this order the error has several minima, so the rig's own design model is a second place to start from.
_LOW_ORDER = 7

# A low order needs all four to stand in for the PDE, whichever of the PDE's own were fitted.
_ALWAYS_FITTED = ("vf", "df", "vc", "dc")

# A week at one sample a minute. More would only make the ten fits slow.
_MOST_SAMPLES = 10_000

# The typical size of a parameter that is itself near zero, as the chips' velocity is.
_SMALLEST_SCALE = 0.01

_PDE_COLOUR = "#2e8b57"


def fit_collocation(
    log: FittedLog, pde: Parameters, design: Parameters, N: int, points: Mapping[str, Point], sample_time_s: float
) -> ModelFit:
    """Fit the collocation model at each order, from the highest down, each starting from the one before.

    Args:
        log: The log to which the PDE was fitted.
        pde: The result of that fit.
        design: The rig's design model before the fit.
        N: That model's order, whose fit the design gets.
        points: Where each output of the plant is.
        sample_time_s: The rig's.
    """
    names = list(dict.fromkeys([*_ALWAYS_FITTED, *(key for key in log.intervals if key in asdict(pde))]))
    measured = log.outputs[:, :_MOST_SAMPLES]
    steam = (log.inputs - log.inputs[:, :1])[:, :_MOST_SAMPLES]

    def with_values(values: FloatArray) -> Parameters:
        return replace(pde, **dict(zip(names, values.tolist(), strict=True)))

    def fit(order: int, start: FloatArray) -> Estimate:
        def model(values: FloatArray) -> LinearModel:
            whole = collocation_model(with_values(values), order, points)
            return sample(whole.pick(log.output_names, ["steam"]), sample_time_s)

        def simulate(values: FloatArray) -> FloatArray | None:
            try:
                system = model(values).system
            except ParameterError:
                return None
            return Candidate(system.A, system.B, system.C, np.zeros(system.nstates), np.zeros(len(measured))).run(steam)

        def nuisance(values: FloatArray) -> list[FloatArray]:
            return log.unknown_start(model(values), measured.shape[1])

        scales = np.maximum(start, _SMALLEST_SCALE)
        return fit_parameters(simulate, measured, start, scales, np.zeros(len(start)), nuisance, passes=1)

    estimates = {}
    previous = _values_of(pde, names)
    for order in sorted({*_ORDERS, N}, reverse=True):
        starts = [previous, _values_of(design, names)] if order <= _LOW_ORDER else [previous]
        best = min((fit(order, start) for start in starts), key=lambda one: np.nansum((one.outputs - measured) ** 2))
        estimates[order] = best.values
        previous = best.values

    def draw(figure: Figure) -> None:
        for position, (axes, name) in enumerate(zip(figure.subplots(1, len(names)), names, strict=True)):
            if name in log.intervals:
                axes.axhspan(*log.intervals[name], color=_PDE_COLOUR, alpha=0.15, lw=0)
            axes.axhline(getattr(pde, name), color=_PDE_COLOUR, lw=0.8)
            _draw_against_order(axes, {order: values[position] for order, values in estimates.items()})
            axes.set_title(name)

    caption = f"The green line and band are the PDE's value and interval. The design gets the fit for N = {N}."
    plot = Plot("Estimates against N", caption, draw, height_in=2.6)
    return ModelFit(asdict(with_values(estimates[N])), (plot,))


def _values_of(parameters: Parameters, names: Sequence[str]) -> FloatArray:
    return np.array([getattr(parameters, name) for name in names])


def _draw_against_order(axes: Axes, by_order: Mapping[int, float]) -> None:
    """A low order can need a value far from the physical one. That is written out, lest it flatten the rest."""
    top = 2 * max(by_order[_ORDERS[-1]], _SMALLEST_SCALE)
    shown = {order: value for order, value in by_order.items() if value <= top}
    axes.plot(list(shown), list(shown.values()), "o-", ms=4)
    for order in by_order.keys() - shown.keys():
        text = f"{by_order[order]:.2g} →"
        axes.text(order, 1, text, rotation=90, ha="center", va="top", transform=axes.get_xaxis_transform())
    axes.set(xlabel="N", xticks=_ORDERS[::2], xlim=(min(by_order) - 1, max(by_order) + 1))
