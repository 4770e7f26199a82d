"""A rig's uncertainty weight, from the paper's two bounds on the additive error of its design model."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hil.core.arrays import ComplexArray, FloatArray
from hil.core.durations import SECONDS
from hil.core.report_items import Plot
from hil.report.logged import SHADE
from hil.rigfile.load import RigFile
from hil.rigfile.setup import CaseSetup
from hil.workflows.design import process_of
from hil.workflows.identify.simulation import plant_alone
from plant_sim.identify.error_model import ErrorModel
from plant_sim.identify.noise import CONFIDENCE
from plant_sim.identify.weight import covering_weight, integrating_weight
from plant_sim.linear import LinearModel, sample, sampled_response

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Box = Mapping[str, tuple[Any, Any]]
"""The lowest and highest value of some dotted keys."""

# Each key doubles the number of corners at which the plant is made.
MOST_BOX_KEYS = 8

# A plant that is not linear gets a step of this fraction of its actuator's range, for this long.
_PROBE_SIZE = 0.01
_PROBE_TICKS = 1000

# Up to this Nyquist frequency, which is that of a sample every half minute, a plot is in rad/min.
_SLOW_RAD_S = 0.11


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """Bounds on a model's additive error, as gains at some frequencies, and a weight that covers them."""

    omega_rad_s: FloatArray
    model_gain: FloatArray
    error_gain: FloatArray
    """Of the model-error model."""
    band: FloatArray
    """The upper edge of that model's confidence band."""
    box_bound: FloatArray | None
    num: FloatArray
    den: FloatArray

    @property
    def weight(self) -> FloatArray:
        """The gain of the weight, `num` over `den`."""
        s = 1j * self.omega_rad_s
        return np.asarray(np.abs(np.polyval(self.num, s) / np.polyval(self.den, s)))

    @property
    def table(self) -> dict[str, Any]:
        """The rig file's `[uncertainty]`."""
        return {"num": self.num.tolist(), "den": self.den.tolist()}

    @property
    def metrics(self) -> dict[str, float]:
        """The peak of each curve."""
        curves = {"error": self.error_gain, "band": self.band, "box": self.box_bound, "weight": self.weight}
        return {f"uncertainty.{name}_peak": float(curve.max()) for name, curve in curves.items() if curve is not None}

    def plot(self, title: str) -> Plot:
        """Plot the model, the bounds and the weight against frequency."""
        unit = "min" if self.omega_rad_s[-1] < _SLOW_RAD_S else "s"
        omega = self.omega_rad_s * SECONDS[unit]
        top = max(self.model_gain.max(), self.weight.max())
        gain_range = (min(1e-3 * top, self.band.min() / 3), 2 * top)

        def draw(figure: Figure) -> None:
            axes = figure.subplots()
            axes.loglog(omega, self.model_gain, label="model")
            axes.loglog(omega, self.weight, "--", label="uncertainty weight")
            axes.loglog(omega, self.error_gain, lw=0.8, label="model-error model")
            axes.fill_between(omega, 2 * self.error_gain - self.band, self.band, color=SHADE, alpha=0.15, lw=0)
            if self.box_bound is not None:
                axes.loglog(omega, self.box_bound, label="bound over the box")
            axes.set(xlabel=f"rad/{unit}", ylabel="gain", xlim=omega[[0, -1]], ylim=gain_range)
            axes.legend(loc="lower left")

        caption = (
            f"The shaded band holds the model's true error with {CONFIDENCE:.0%} confidence at each frequency. "
            "Where the weight is above the model, the log does not even tell the plant's sign."
        )
        return Plot(f"Uncertainty, {title}", caption, draw, height_in=3.6)


def uncertainty(
    model: LinearModel, error: ErrorModel, angles: FloatArray, box: FloatArray | None = None, gain_error: float = 0.0
) -> Uncertainty:
    """Find a weight that covers a model's error.

    Args:
        model: Sampled. Its first input and output are the loop's.
        error: What a log shows of its error.
        angles: Frequencies, in radians a sample.
        box: A second bound to cover, at each of them.
        gain_error: How far off the model's gain may be, as a share of it. The band covers that too.
    """
    omega_rad_s = angles / model.system.dt
    model_gain = np.abs(sampled_response(model, np.exp(1j * angles)))
    band = error.band(angles, model_gain, gain_error)
    bound = band if box is None else np.maximum(band, box)
    num, den = integrating_weight(omega_rad_s, bound) if error.integrates else covering_weight(omega_rad_s, bound)
    return Uncertainty(
        omega_rad_s=omega_rad_s,
        model_gain=model_gain,
        error_gain=np.abs(error.response(angles)),
        band=band,
        box_bound=box,
        num=num,
        den=den,
    )


def box_bound(rig_file: RigFile, nominal: LinearModel, box: Box, angles: FloatArray) -> FloatArray:
    """Compute the paper's (19): the largest gap between a sampled model and the plant, over a box's corners."""
    plant_file = plant_alone(rig_file)
    nominal_response = sampled_response(nominal, np.exp(1j * angles))
    gaps = []
    for corner in itertools.product(*box.values()):
        setup = plant_file.with_overrides(dict(zip(box, corner, strict=True))).setup("")
        response = _simulated_response(setup, nominal.inputs[0], nominal.outputs[0], angles)
        gaps.append(np.abs(response - nominal_response))
    return np.asarray(np.max(gaps, axis=0))


def _simulated_response(setup: CaseSetup, actuator: str, output: str, angles: FloatArray) -> ComplexArray:
    """A plant that is not linear is given a small step each way."""
    process = process_of(setup)
    if process.linear_simulation:
        linear = sample(process.linear_simulation.pick([output], [actuator]), process.sample_time_s)
        return sampled_response(linear, np.exp(1j * angles))
    ports = process.ports

    def step_response(size: float) -> FloatArray:
        inputs = [setup.signals[name].nominal + (size if name == actuator else 0.0) for name in ports.inputs]
        values = np.zeros(_PROBE_TICKS)
        with closing(process.start({})) as plant:
            for tick in range(_PROBE_TICKS):
                values[tick] = plant.read()[ports.outputs.index(output)]
                plant.step(inputs)
        return values

    size = _PROBE_SIZE * setup.signals[actuator].span
    pulse_response = np.diff(step_response(size) - step_response(-size)) / (2 * size)
    return np.asarray(np.exp(-1j * np.outer(angles, np.arange(1, _PROBE_TICKS))) @ pulse_response)
