"""What is said of a linear model: its metrics, its tables, and the check on its gain."""

from __future__ import annotations

import math

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.durations import duration_text
from hil.core.report_items import Table
from hil.core.result import Check, Verdict
from hil.storage.logs.log import Log
from plant_sim.identify.intervals import DETERMINED_FACTOR, Interval
from plant_sim.identify.noise import CONFIDENCE
from plant_sim.identify.selection import Selection
from plant_sim.linear import LinearModel

GAIN_FACTOR = "identify.gain_factor"

# The parameters of a process model: each one's name in a metric, and in a table.
_PARAMETERS = {
    "gain": "Steady gain",
    "integrating_gain": "Integrating gain, per second",
    "time_constant_s": "Time constant",
    "second_time_constant_s": "Second time constant",
    "dead_time_s": "Dead time",
}


def model_sentences(log: Log, chosen: Selection, declared: bool) -> list[str]:
    """Say which model was chosen, and on what data. `declared` is whether the user said that the process integrates."""
    process = chosen.process_model
    kind = process.structure.value if process else f"a state-space one of order {chosen.found.model.system.nstates}"
    if chosen.held_out:
        sentences = [f"The model is {kind}. It was fitted on the first two thirds, and is tested on the last."]
    else:
        sentences = [f"The model is {kind}. The log has too few moves to hold any out, so all of it was fitted."]
    if chosen.integrates and declared:
        sentences.append("The process was declared to integrate.")
    elif chosen.integrates:
        sentences.append(
            f"The process integrates: {log.measured[0].label} ramps, and shows no sign of settling. "
            "It has no steady gain, or else a lag too long for this log to show."
        )
    if chosen.starts_steady:
        sentences.append("The process is taken to be in steady state at the start.")
    return sentences


def gain_check(log: Log, chosen: Selection) -> tuple[Check, list[str]]:
    """Judge whether the log determines the gain of the loop's path. Return the check, and the problem if it fails."""
    gain = chosen.gain
    text = "The log determines the gain from the actuator to the controlled output, and its sign."
    verdict: Verdict = "pass" if gain.is_determined else "fail"
    check = Check("gain", text, GAIN_FACTOR, f"≤ {DETERMINED_FACTOR:g}", verdict, gain.factor)
    if gain.is_determined:
        return check, []

    found = (
        f"this log cannot support a model: the {'integrating' if chosen.integrates else 'steady'} gain from "
        f"{log.held[0].label} to {log.measured[0].label} is {gain.value:.3g}, but its {CONFIDENCE:.0%} interval is "
        f"{_range_text(gain)}"
    )
    if not gain.has_sign:
        return check, [f"{found}, so its sign is in doubt. Make larger moves, and hold each for longer"]
    remedy = "Log a steady stretch before the first move, and go on until the output settles"
    if chosen.process and not chosen.integrates:
        remedy += ". If it never does, give --integrating. If the first row is a step, give --input-before"
    return check, [f"{found}. {remedy}"]


def model_metrics(chosen: Selection) -> dict[str, float | None]:
    """Report the model's size, dead times and gains and, for one input and one output, its process parameters."""
    model = chosen.found.model
    process = chosen.process_model
    metrics: dict[str, float | None] = {
        "identify.order": len(process.denominator) - 1 if process else model.system.nstates,
        "identify.held_out": float(chosen.held_out),
        GAIN_FACTOR: chosen.gain.factor,
    }
    if process:
        (actuator,) = model.inputs
        metrics[f"identify.{actuator}.dead_time_s"] = round(process.dead_time_s / model.system.dt) * model.system.dt
        metrics[f"identify.{actuator}.{model.outputs[0]}.gain"] = None if chosen.integrates else process.gain
    else:
        for name, delay_s, gains in zip(model.inputs, model.delays_s, _steady_gains(model), strict=True):
            metrics[f"identify.{name}.dead_time_s"] = delay_s
            for output, gain in zip(model.outputs, gains, strict=True):
                metrics[f"identify.{name}.{output}.gain"] = float(gain)
    if chosen.process:
        parameters = _process_parameters(chosen)
        for name in _PARAMETERS:
            for suffix, value in zip(("", ".low", ".high"), parameters.get(name, (None,) * 3), strict=True):
                metrics[f"identify.process.{name}{suffix}"] = value
        metrics["identify.process.damping"] = _damping(chosen)
    return metrics


def model_tables(log: Log, chosen: Selection) -> list[Table]:
    """Tabulate the process parameters, and the state-space model if that was chosen."""
    tables = [_process_table(log, chosen)] if chosen.process else []
    return tables if chosen.is_process_model else [*tables, _state_space_table(log, chosen.found.model)]


def _process_parameters(chosen: Selection) -> dict[str, Interval]:
    """The gain is the chosen model's. Beside a state-space model, a process model gives the rest if they agree."""
    parameters = {"integrating_gain" if chosen.integrates else "gain": chosen.gain}
    if chosen.process and (chosen.is_process_model or chosen.process.agrees_with(chosen.gain)):
        intervals = chosen.process.intervals
        parameters |= zip(("time_constant_s", "second_time_constant_s"), intervals.time_constants_s, strict=False)
        parameters["dead_time_s"] = intervals.dead_time_s
    return parameters


def _damping(chosen: Selection) -> float | None:
    has_two_lags = "second_time_constant_s" in _process_parameters(chosen)
    return chosen.process.fit.model.damping if chosen.process and has_two_lags else None


def _process_table(log: Log, chosen: Selection) -> Table:
    rows = []
    for name, interval in _process_parameters(chosen).items():
        if name.endswith("_s"):
            value, low, high = map(duration_text, interval)
            rows.append((_PARAMETERS[name], value, f"{low} to {high}"))
        else:
            rows.append((_PARAMETERS[name], f"{interval.value:.4g}", _range_text(interval)))
    caption = f"{log.measured[0].label} by {log.held[0].label}."
    if (damping := _damping(chosen)) is not None and damping < 1:
        rows.append(("Damping ratio", f"{damping:.3g}", ""))
        caption += " The response overshoots. Each time constant is one over its natural frequency."
    if not chosen.is_process_model:
        caption += " The gain is the state-space model's. Any lag and dead time are those of the nearest simple model."
    return Table("Process", tuple(rows), ("Parameter", "Estimate", f"{CONFIDENCE:.0%} interval"), caption)


def _state_space_table(log: Log, model: LinearModel) -> Table:
    rows = tuple(
        (column.label, name, duration_text(delay_s), *(f"{gain:.4g}" for gain in gains))
        for column, name, delay_s, gains in zip(
            log.held, model.inputs, model.delays_s, _steady_gains(model), strict=True
        )
    )
    # Rounding makes one radius of a complex pair's two.
    radii = np.unique(np.abs(model.system.poles()).round(9))[::-1]
    lags = ", ".join(duration_text(-log.sample_time_s / np.log(radius)) for radius in radii if radius > 0)
    header = ("Input", "Signal", "Dead time", *(f"Steady gain to {name}" for name in model.outputs))
    return Table("Model", rows, header, f"Time constants: {lags}. The hold adds one sample to each dead time.")


def _steady_gains(model: LinearModel) -> FloatArray:
    """A row for each input, and a column for each output."""
    return np.reshape(model.system.dcgain(), (len(model.outputs), len(model.inputs))).T


def _range_text(interval: Interval) -> str:
    low, high = (f"{end:.4g}" if math.isfinite(end) else "∞" if end > 0 else "−∞" for end in interval[1:])
    return f"{low} to {high}"
