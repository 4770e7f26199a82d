"""A rig's uncertainty weight, from the paper's two bounds on the additive error of its design model."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hil.core.report_items import Panel
from hil.rigfile.load import build_rig
from hil.rigfile.rig import Rig
from hil.workflows.design import process_of
from plant_sim.identify.error_model import ErrorModel
from plant_sim.identify.noise import CONFIDENCE
from plant_sim.identify.output_error import Array
from plant_sim.identify.weight import covering_weight
from plant_sim.linear import LinearModel, sample, sampled_response

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_LAWS = {"controller": None, "estimator": None}
"""Overrides for a rig whose truth alone is wanted, which spares any design work."""
MOST_BOX_KEYS = 8
_PROBE_SHARE, _PROBE_TICKS = 0.01, 1000


@dataclass(frozen=True)
class Uncertainty:
    omega_rad_s: Array
    gain: Array
    """Of the design model."""
    error: Array
    band: Array
    box: Array | None
    num: Array
    den: Array

    @property
    def weight(self) -> Array:
        s = 1j * self.omega_rad_s
        return np.asarray(np.abs(np.polyval(self.num, s) / np.polyval(self.den, s)))

    @property
    def section(self) -> dict[str, Any]:
        """The rig file's `[uncertainty]`."""
        return {"num": self.num.tolist(), "den": self.den.tolist()}

    @property
    def metrics(self) -> dict[str, float]:
        curves = {"error_peak": self.error, "band_peak": self.band, "box_peak": self.box, "weight_peak": self.weight}
        return {f"uncertainty.{name}": float(curve.max()) for name, curve in curves.items() if curve is not None}

    def panel(self, title: str) -> Panel:
        unit, seconds = ("rad/min", 60.0) if self.omega_rad_s[-1] < 0.11 else ("rad/s", 1.0)

        def draw(figure: Figure) -> None:
            axes, omega = figure.subplots(), self.omega_rad_s * seconds
            axes.loglog(omega, self.gain, label="model")
            axes.loglog(omega, self.weight, "--", label="uncertainty weight")
            axes.loglog(omega, self.error, lw=0.8, label="model-error model")
            axes.fill_between(omega, 2 * self.error - self.band, self.band, color="#2e8b57", alpha=0.15, lw=0)
            if self.box is not None:
                axes.loglog(omega, self.box, label="bound over the box")
            top = max(self.gain.max(), self.weight.max())
            axes.set(
                xlabel=unit, ylabel="gain", xlim=omega[[0, -1]], ylim=(min(1e-3 * top, self.band.min() / 3), 2 * top)
            )
            axes.legend(loc="lower left")

        caption = (
            f"The shaded band holds the model's true error with {CONFIDENCE:.0%} confidence at each frequency. "
            "Where the weight is above the model, the log does not even tell the plant's sign."
        )
        return Panel(f"Uncertainty, {title}", caption, draw, 3.6)


def uncertainty(model: LinearModel, error: ErrorModel, angles: Array, box: Array | None = None) -> Uncertainty:
    """`model` is sampled. `angles` are in radians a sample, and `box` is a second bound at each of them."""
    omega, band = angles / model.system.dt, error.bound(angles)
    gain = np.abs(sampled_response(model, np.exp(1j * angles)))
    weight = covering_weight(omega, band if box is None else np.maximum(band, box))
    return Uncertainty(omega, gain, np.abs(error.response(angles)), band, box, *weight)


def box_bound(rig: Rig, nominal: LinearModel, box: Mapping[str, tuple[Any, Any]], angles: Array) -> Array:
    """The paper's (19): the largest gap between `nominal` and the truth, over the box's corners."""
    corners = (dict(zip(box, corner, strict=True)) for corner in itertools.product(*box.values()))
    model = sampled_response(nominal, np.exp(1j * angles))
    truths = (_true_response(build_rig(rig.origin, NO_LAWS | corner), angles) for corner in corners)
    return np.asarray(np.max([np.abs(truth - model) for truth in truths], axis=0))


def _true_response(rig: Rig, angles: Array) -> NDArray[np.complex128]:
    """From actuator to controlled output. A plant that is not linear is given a small step."""
    process = process_of(rig)
    actuator, controlled = process.actuator or "", process.controlled or ""
    if process.truth_model:
        linear = sample(process.truth_model.pick([controlled], [actuator]), rig.sample_time)
        return sampled_response(linear, np.exp(1j * angles))
    step, runs = _PROBE_SHARE * rig.signal(actuator).span, np.zeros((2, _PROBE_TICKS))
    for run, size in zip(runs, (step, -step), strict=True):
        plant, inputs = process.start(), [rig.rest(name) + size * (name == actuator) for name in process.inputs]
        for tick in range(_PROBE_TICKS):
            run[tick] = plant.read()[process.outputs.index(controlled)]
            plant.step(inputs)
    pulse = np.diff(runs[0] - runs[1]) / (2 * step)
    return np.asarray(np.exp(-1j * np.outer(angles, np.arange(1, _PROBE_TICKS))) @ pulse)
