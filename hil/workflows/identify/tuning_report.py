"""What is said of the tuned controllers: the settings to type in, their margins, and their responses on the model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import control
import numpy as np

from firmware.design.simc import PidSettings
from hil.analysis.metrics.margins import DELAY, ROBUST_STABILITY
from hil.core.arrays import FloatArray
from hil.core.durations import SECONDS, duration_text
from hil.core.report_items import Plot, ReportItem, Table
from hil.report.logged import time_unit
from hil.report.values import value_text
from hil.storage.logs.log import Log
from hil.workflows.identify.starter import GAIN_MARGIN, PHASE_MARGIN, Candidate, Starter, TuningRequest
from plant_sim.linear import LinearModel, delay_samples

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = {
    GAIN_MARGIN: "Gain margin, dB",
    PHASE_MARGIN: "Phase margin, °",
    DELAY: "Delay margin, s",
    "margins.peak_sensitivity": "Peak sensitivity",
    ROBUST_STABILITY: "Robust stability",
}

# A response is followed for this many times the slower loop's time constant and dead time, and at most so many ticks.
_RESPONSE_TIMES = 12
_MOST_TICKS = 20_000

_MINUTE_S = SECONDS["min"]


def tuning_metrics(starter: Starter) -> dict[str, float | None]:
    """Report the PI or PID controller's settings, in the ideal form."""
    pid = next(candidate for candidate in starter.candidates if candidate.pid)
    names = ("tuning.kp", "tuning.ti_s", "tuning.td_s")
    return {"tuning.closed_loop_time_s": pid.time_constant_s, **dict(zip(names, pid.pid or (), strict=True))}


def tuning_items(log: Log, starter: Starter, request: TuningRequest) -> list[ReportItem]:
    """Tabulate the settings and the margins, and plot the response of each loop that is stable."""
    items: list[ReportItem] = []
    for candidate in starter.candidates:
        if candidate.pid:
            items.append(_settings_table(log, candidate, candidate.pid, request))
    items.append(_margins_table(starter))
    if any(candidate.figures for candidate in starter.candidates):
        items.append(_responses_plot(log, starter))
    return items


def closed_loop_responses(plant: LinearModel, law: control.StateSpace, ticks: int) -> tuple[FloatArray, FloatArray]:
    """Simulate a loop after a unit step in its set point, and after one that is added to its actuator.

    Args:
        plant: Sampled, with one input and one output.
        law: The controller, from the process value and the set point.
        ticks: How long to simulate.

    Returns:
        The process value and the controller's output. Each has a row a tick, and a column for each of the two steps.
    """
    system = plant.system
    (delay,) = delay_samples(plant)
    setpoint = np.array([1.0, 0.0])
    load = np.array([0.0, 1.0])
    plant_state = np.zeros((system.nstates, 2))
    law_state = np.zeros((law.nstates, 2))
    values = np.zeros((ticks, 2))
    outputs = np.zeros((ticks, 2))
    for tick in range(ticks):
        values[tick] = system.C[0] @ plant_state
        inputs = np.array([values[tick], setpoint])
        outputs[tick] = law.C[0] @ law_state + law.D[0] @ inputs
        law_state = law.A @ law_state + law.B @ inputs
        if tick >= delay:
            plant_state = system.A @ plant_state + system.B * (outputs[tick - delay] + load)
    return values, outputs


def _settings_table(log: Log, candidate: Candidate, ideal: PidSettings, request: TuningRequest) -> Table:
    actuator = log.held[0].label
    sensor = log.measured[0].label
    # A controller that works in percent of each span has its gain multiplied by this.
    to_percent = 1.0
    if request.input_range and request.output_range:
        to_percent = float(np.ptp(request.output_range) / np.ptp(request.input_range))
        spans = "The gain in %/% and the proportional band are for the ranges that were given."
    else:
        spans = (
            "The gain in %/% and the proportional band take the two spans to be equal, as when both are in percent. "
            "If they are not, give --input-range and --output-range."
        )

    def column(gain: float, integral_time_s: float, derivative_time_s: float) -> list[str]:
        return [
            f"{gain:.4g}",
            f"{gain * to_percent:.4g}",
            f"{100 / abs(gain * to_percent):.4g} %",
            f"Ti = {integral_time_s:.4g} s = {integral_time_s / _MINUTE_S:.4g} min",
            f"{_MINUTE_S / integral_time_s:.4g}",
            f"Td = {derivative_time_s:.4g} s = {derivative_time_s / _MINUTE_S:.4g} min",
        ]

    ideal_column = column(*ideal)
    series = ideal.series()
    series_column = column(*series) if series else ["none: its zeros are complex", *[""] * (len(ideal_column) - 1)]
    _, ki, kd = ideal.parallel()
    parallel_column = [
        *ideal_column[:3],
        f"Ki = {ki:.4g} /s = {ki * _MINUTE_S:.4g} /min",
        "",
        f"Kd = {kd:.4g} s = {kd / _MINUTE_S:.4g} min",
    ]
    labels = ["Gain", "Gain, %/%", "Proportional band", "Integral", "Repeats a minute", "Derivative"]
    rows = list(zip(labels, ideal_column, parallel_column, series_column, strict=True))
    action = f"Reverse: {actuator} falls" if ideal.gain > 0 else f"Direct: {actuator} rises"
    rows.append(("Action", f"{action} as {sensor} rises", "", ""))
    caption = (
        f"By the SIMC rules, for a closed-loop time of {duration_text(candidate.time_constant_s)} and a step every "
        f"{duration_text(log.sample_time_s)}. The gain, Ki and Kd are in {actuator} per {sensor}, and act on "
        "set point less process value. Where a controller has a switch for its action, type them without their sign. "
        f"{spans} The derivative acts on the process value, through a filter of Td/10."
    )
    return Table(f"{candidate.title} settings", tuple(rows), ("", "Ideal (ISA)", "Parallel", "Series"), caption)


def _margins_table(starter: Starter) -> Table:
    def cells(candidate: Candidate) -> list[str]:
        if candidate.figures:
            return [value_text(candidate.figures.get(name)) for name in _FIGURES]
        return ["unstable" if candidate.law else "cannot be designed", *[""] * (len(_FIGURES) - 1)]

    rows = tuple((candidate.title, candidate.file_name, *cells(candidate)) for candidate in starter.candidates)
    caption = "These are predicted. `hil run` measures them on the firmware. Robust stability must be below 1."
    return Table("Margins on the model", rows, ("Controller", "Rig file", *_FIGURES.values()), caption)


def _responses_plot(log: Log, starter: Starter) -> Plot:
    stable = [candidate for candidate in starter.candidates if candidate.figures]
    slowest_s = max(candidate.time_constant_s for candidate in stable) + starter.plant.delays_s[0]
    ticks = min(round(_RESPONSE_TIMES * slowest_s / log.sample_time_s) + _RESPONSE_TIMES, _MOST_TICKS)
    unit = time_unit(ticks * log.sample_time_s)
    time = np.arange(ticks) * log.sample_time_s / SECONDS[unit]
    actuator, sensor = starter.plant.inputs[0], starter.plant.outputs[0]

    def draw(figure: Figure) -> None:
        value_axes, output_axes = figure.subplots(2, 2, sharex=True)
        for candidate in stable:
            values, outputs = closed_loop_responses(starter.plant, candidate.law, ticks)
            for step in range(2):
                value_axes[step].plot(time, values[:, step], label=candidate.title)
                output_axes[step].plot(time, outputs[:, step], drawstyle="steps-post")
                output_axes[step].set(xlabel=f"time, {unit}", xlim=(0, time[-1]))
        value_axes[0].set(title="The set point steps by 1", ylabel=f"change in {sensor}")
        value_axes[1].set(title=f"A load adds 1 to {actuator}")
        output_axes[0].set(ylabel=f"change in {actuator}")
        value_axes[0].legend(loc="lower right")

    return Plot("Step and load responses", "On the model, with no noise and no limits.", draw, height_in=4.4)
