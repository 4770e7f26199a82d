"""Rig files for an identified model: one with a PI or PID controller, and one with a loop-shaped controller.

Each controller is the fastest that has the margins on the model, and is stable for every plant within the weight.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import control
import numpy as np

from firmware.design.simc import PidSettings, effective_dead_time_s, simc
from hil.analysis.metrics.device import MISMATCHES
from hil.analysis.metrics.margins import ROBUST_STABILITY
from hil.core.errors import InputError
from hil.rigfile.document import Document
from hil.rigfile.load import check_document
from hil.storage.logs.log import Column, Log
from hil.workflows.design import design
from hil.workflows.identify import LOOP_SHAPING_RIG_FILE, PID_RIG_FILE, RIG_FILE
from hil.workflows.identify.uncertainty import Uncertainty
from hil.workflows.model_margins import model_loops
from plant_sim.identify.process_model import ProcessModel
from plant_sim.identify.selection import Selection
from plant_sim.linear import LinearModel

Tables = dict[str, Any]

# One loop and one case need nothing newer, and every release reads this format.
_FORMAT = 1
_LONGEST_NAME = 200

GAIN_MARGIN = "margins.gain_db"
PHASE_MARGIN = "margins.phase_deg"

_REQUIREMENTS = [
    {
        "id": "gain",
        "text": "The loop stays stable if the process gain changes by 6 dB.",
        "metric": GAIN_MARGIN,
        "min": 6,
    },
    {"id": "phase", "text": "The phase margin is at least 45°.", "metric": PHASE_MARGIN, "min": 45},
    {
        "id": "robust",
        "text": "The loop is stable for every plant within the weight.",
        "metric": ROBUST_STABILITY,
        "below": 1,
    },
    {"id": "exact", "text": "Every step matches the integer reference.", "metric": MISMATCHES, "max": 0},
    {"id": "headroom", "text": "No fixed-point value saturates.", "metric": "firmware.saturations", "max": 0},
]

# What the tuning aims at on the model. It is more than is required, since the measurement is uncertain too.
_AIMED_GAIN_DB = 8.0
_AIMED_PHASE_DEG = 55.0
_AIMED_ROBUST_STABILITY = 0.8

# Nor may the sensor's noise take more than this share of the actuator's headroom, as a standard deviation.
_AIMED_NOISE_SHARE = 0.1

# This many speeds are tried, each this fraction of the one before. If none will do, the file gets a cautious one.
_TRIES = 14
_SLOWER = 0.7
_UNTUNED_TRY = 6

# The loop shape is an integrator, with a lag at this multiple of its bandwidth. The firmware keeps this many states.
_ROLL_OFF = 5.0
_CONTROLLER_ORDER = 6
# Around a plant that integrates, a second integrator acts below the bandwidth over this.
_SECOND_INTEGRATOR = 10.0

# The plant's own bandwidth ends where its gain has fallen by 3 dB.
_CORNER_GAIN = 0.7

# A signal's range reaches this fraction of the logged one beyond it on each side. A sensor at its limit is a fault,
# so an output gets much more.
_INPUT_RANGE_MARGIN = 0.1
_OUTPUT_RANGE_MARGIN = 1.0
# It also reaches this fraction of the logged one from the operating point, which for an integrator may be at one end.
_LEAST_HEADROOM = 0.5

# A dead time is written to this many decimals of a sample, so that none is a millionth of a sample long.
_DELAY_DECIMALS = 3

# The scenario lasts this many of the loop's time constants, within these bounds. Its step comes after a tenth of it,
# and takes at most this fraction of the actuator's headroom.
_SCENARIO_TIME_CONSTANTS = 25
_FEWEST_TICKS = 200
_MOST_TICKS = 20_000
_STEP_HEADROOM = 0.25


@dataclass(frozen=True, kw_only=True)
class TuningRequest:
    """What the user says about the loop."""

    closed_loop_time_s: float | None = None
    """SIMC's closed-loop time constant. By default it is the shortest that has the margins."""
    input_range: tuple[float, float] | None = None
    """The actuator's limits. By default they come from the log."""
    output_range: tuple[float, float] | None = None
    """The sensor's span, likewise."""


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A controller in its rig, and what the model predicts of it."""

    title: str
    file_name: str
    tables: Tables
    time_constant_s: float
    """The closed loop's, as it was designed."""
    pid: PidSettings | None = None
    law: control.StateSpace | None = None
    """Discrete, from the process value and the set point. None if it could not be designed."""
    figures: dict[str, float]
    """Its margins on the model, by metric name. There are none if the loop is unstable."""
    meets_the_aims: bool = False


@dataclass(frozen=True)
class Starter:
    """The tuned rigs of one model."""

    plant: LinearModel
    """Sampled, from the actuator to the controlled output."""
    candidates: tuple[Candidate, ...]
    preferred: Candidate
    notes: tuple[str, ...]


def starter_rigs(log: Log, chosen: Selection, bounds: Uncertainty, request: TuningRequest) -> Starter:
    """Tune each kind of controller for the loop from a model's first input to its first output.

    Args:
        log: What the model was fitted to.
        chosen: The model.
        bounds: Its uncertainty.
        request: The user's choices.

    Raises:
        InputError: A range that the user gave does not hold the operating point.
    """
    model = chosen.found.model
    tuner = _Tuner(log, chosen, _plant_tables(log, chosen, request) | {"uncertainty": bounds.table})
    process = chosen.tuning_model()
    stated_s = request.closed_loop_time_s
    slowdowns = [_SLOWER**-attempt for attempt in range(_TRIES)]
    shortest_s = effective_dead_time_s(process.dead_time_s, log.sample_time_s) + log.sample_time_s
    times_s = [stated_s] if stated_s else [shortest_s * slowdown for slowdown in slowdowns]
    pid = _fastest(tuner.pid(process, time_s) for time_s in times_s)

    # No faster than the dead time allows, nor than twice a stable plant's own bandwidth.
    fastest_rad_s = 1 / (model.delays_s[0] + 2 * log.sample_time_s)
    past_corner = np.flatnonzero(bounds.model_gain < _CORNER_GAIN * bounds.model_gain[0])
    if len(past_corner) and not chosen.integrates:
        fastest_rad_s = min(fastest_rad_s, 2 * float(bounds.omega_rad_s[past_corner[0]]))
    shaped = _fastest(tuner.loop_shaped(fastest_rad_s / slowdown) for slowdown in slowdowns)

    preferred = pid if stated_s or pid.meets_the_aims or not shaped.meets_the_aims else shaped
    notes = [f"{RIG_FILE} has the {preferred.title} controller."]
    cause = "no speed that was tried has the margins"
    if bounds.weight[0] > _AIMED_ROBUST_STABILITY * bounds.model_gain[0]:
        cause = "the log bounds the error in the steady gain too loosely. Log for longer after each move"
    for candidate in (pid, shaped):
        if candidate is pid and stated_s and not pid.meets_the_aims:
            notes.append(f"With this --closed-loop-time, the {pid.title} controller has less margin than is advised.")
        elif not candidate.meets_the_aims:
            notes.append(f"The {candidate.title} controller is not tuned, and its rig may fail: {cause}.")
    return Starter(model.pick(model.outputs[:1], model.inputs[:1]), (pid, shaped), preferred, tuple(notes))


def _fastest(candidates: Iterable[Candidate]) -> Candidate:
    """Return the first of ever slower controllers that meets the aims, or else a cautious one."""
    tried = []
    for candidate in candidates:
        if candidate.meets_the_aims:
            return candidate
        tried.append(candidate)
    return tried[: _UNTUNED_TRY + 1][-1]


class _Tuner:
    """Puts controllers into one plant's rig, and predicts their margins."""

    def __init__(self, log: Log, chosen: Selection, plant_tables: Tables) -> None:
        model = chosen.found.model
        self._log = log
        self._chosen = chosen
        self._plant_tables = plant_tables
        self._sensor = plant_tables["signals"][model.outputs[0]]
        self._headroom = _headroom(plant_tables["signals"][model.inputs[0]])

    def pid(self, process: ProcessModel, closed_loop_time_s: float) -> Candidate:
        """Tune by the SIMC rules. Derivative action is left out if the aims are met only without it."""
        candidate = self._simc(process, closed_loop_time_s, derivative=True)
        if candidate.meets_the_aims or "td" not in candidate.tables["controller"]:
            return candidate
        without = self._simc(process, closed_loop_time_s, derivative=False)
        return without if without.meets_the_aims else candidate

    def _simc(self, process: ProcessModel, closed_loop_time_s: float, derivative: bool) -> Candidate:
        settings = simc(
            process.gain,
            process.denominator,
            process.dead_time_s,
            closed_loop_time_s=closed_loop_time_s,
            sample_time_s=self._log.sample_time_s,
            derivative=derivative,
        )
        settings = PidSettings(*(_rounded(value, digits=4) for value in settings))
        controller = {"law": "pid", "kp": settings.gain, "ti": _duration(settings.integral_time_s)}
        if settings.derivative_time_s:
            controller["td"] = _duration(settings.derivative_time_s)
        title = "PID" if settings.derivative_time_s else "PI"
        candidate = self._candidate(title, PID_RIG_FILE, controller, closed_loop_time_s)
        return replace(candidate, pid=settings)

    def loop_shaped(self, bandwidth_rad_s: float) -> Candidate:
        """Shape the loop as an integrator that crosses over at this frequency."""
        num = [bandwidth_rad_s]
        den = [1 / (_ROLL_OFF * bandwidth_rad_s), 1, 0]
        if self._chosen.integrates:
            # The plant's own integrator rejects no load, so the shape has a second one at low frequencies.
            num.append(bandwidth_rad_s**2 / _SECOND_INTEGRATOR)
            den.append(0)
        shape = {"num": [_rounded(term, digits=3) for term in num], "den": [_rounded(term, digits=3) for term in den]}
        controller = {"law": "loop-shaping", "shape": shape, "order": _CONTROLLER_ORDER}
        return self._candidate("loop-shaped", LOOP_SHAPING_RIG_FILE, controller, 1 / bandwidth_rad_s)

    def _candidate(self, title: str, file_name: str, controller: Tables, time_constant_s: float) -> Candidate:
        tables = self._plant_tables | {
            "controller": controller,
            "scenario": self._scenario(time_constant_s),
            "require": _REQUIREMENTS,
        }
        untested = Candidate(
            title=title, file_name=file_name, tables=tables, time_constant_s=time_constant_s, figures={}
        )
        try:
            setup = check_document(Document(str(self._log.path), self._log.path.parent, tables)).setup("")
            with warnings.catch_warnings(action="ignore"):
                designed = design(setup)
                loop = model_loops(designed, setup.plant_context.uncertainty_weight)[""]
        except (InputError, np.linalg.LinAlgError):
            return untested
        (law,) = (law.linear.system for law in designed.laws.values() if law.linear)
        noise_in_actuator = abs(law.D[0, 0]) * self._sensor["noise"]
        meets_the_aims = (
            loop.figures.get(ROBUST_STABILITY, math.inf) <= _AIMED_ROBUST_STABILITY
            and loop.figures.get(GAIN_MARGIN, 0.0) >= _AIMED_GAIN_DB
            and loop.figures.get(PHASE_MARGIN, 0.0) >= _AIMED_PHASE_DEG
            and noise_in_actuator <= _AIMED_NOISE_SHARE * self._headroom
        )
        return replace(untested, law=law, figures=loop.figures, meets_the_aims=bool(meets_the_aims))

    def _scenario(self, time_constant_s: float) -> Tables:
        """Step the set point, within the range that the log covers."""
        sample_time_s = self._log.sample_time_s
        dead_time_s = self._chosen.found.model.delays_s[0]
        ticks = round(_SCENARIO_TIME_CONSTANTS * (time_constant_s + dead_time_s) / sample_time_s)
        ticks = min(max(ticks, _FEWEST_TICKS), _MOST_TICKS)
        # How far one unit of the actuator moves the output: for an integrator, within the loop's time constant.
        effect = abs(self._chosen.gain.value) * (time_constant_s if self._chosen.integrates else 1)
        logged = self._log.measured[0].values
        nominal = self._sensor["nominal"]
        to_farther_end = max(np.nanmax(logged) - nominal, np.nanmin(logged) - nominal, key=abs)
        size = min(_STEP_HEADROOM * self._headroom * effect, abs(to_farther_end) / 2, _headroom(self._sensor) / 2)
        setpoint = _rounded(nominal + math.copysign(size, to_farther_end), digits=7)
        step = [_duration(ticks // 10 * sample_time_s), setpoint]
        return {"duration": _duration(ticks * sample_time_s), "setpoint": [step]}


def _plant_tables(log: Log, chosen: Selection, request: TuningRequest) -> Tables:
    found = chosen.found
    model = found.model
    signals = {}
    for name, column, nominal in zip(model.inputs, log.held, found.nominal_inputs, strict=True):
        signals[name] = _signal_table(column, nominal, _INPUT_RANGE_MARGIN)
    for name, column, nominal in zip(model.outputs, log.measured, found.nominal_outputs, strict=True):
        signals[name] = _signal_table(column, nominal, _OUTPUT_RANGE_MARGIN)
    _set_range(signals[model.inputs[0]], request.input_range, "--input-range")
    _set_range(signals[model.outputs[0]], request.output_range, "--output-range")
    # Differences leave out the residual's slow part, and have twice the variance of white noise.
    residual = log.measured[0].values - chosen.run[:, 0]
    noise = float(np.diff(residual[np.isfinite(residual)]).std() / np.sqrt(2))
    signals[model.outputs[0]]["noise"] = _rounded(noise, digits=2)
    return {
        "format": _FORMAT,
        "name": log.path.stem[:_LONGEST_NAME].encode("utf-8", "replace").decode() or "identified",
        "description": f"{log.measured[0].label} by {log.held[0].label}, on a model identified from a log",
        "sample_time": _duration(log.sample_time_s),
        "plant": _model_table(model, chosen.process_model),
        "signals": signals,
    }


def _model_table(model: LinearModel, process: ProcessModel | None) -> Tables:
    if process:
        return {
            "model": "transfer-function",
            "input": model.inputs[0],
            "output": model.outputs[0],
            "num": [process.gain],
            "den": process.denominator,
            "delay": _duration(round(process.dead_time_s / model.system.dt, _DELAY_DECIMALS) * model.system.dt),
        }
    return {
        "model": "state-space",
        "discrete": True,
        "input": list(model.inputs),
        "output": list(model.outputs),
        "delay": [_duration(delay_s) for delay_s in model.delays_s],
        **{name: getattr(model.system, name).tolist() for name in "ABC"},
    }


def _signal_table(column: Column, nominal: float, range_margin: float) -> Tables:
    low = float(min(np.nanmin(column.values), nominal))
    high = float(max(np.nanmax(column.values), nominal))
    margin = range_margin * (high - low)
    least_headroom = _LEAST_HEADROOM * (high - low)
    ends = [min(low - margin, nominal - least_headroom), max(high + margin, nominal + least_headroom)]
    # Enough decimals for three digits of the span.
    decimals = 2 - math.floor(math.log10(high - low))
    table: Tables = {
        "range": [round(float(end), decimals) for end in ends],
        "nominal": round(float(nominal), decimals + 2),
    }
    return table | {"unit": column.unit} if column.unit else table


def _set_range(signal: Tables, stated: tuple[float, float] | None, option: str) -> None:
    if stated is None:
        return
    low, high = stated
    if not -math.inf < low < signal["nominal"] < high < math.inf:
        raise InputError(
            f"{option} {low:g} {high:g}: must run from below to above the log's operating point, {signal['nominal']:g}"
        )
    signal["range"] = [low, high]


def _headroom(signal: Tables) -> float:
    return float(min(abs(end - signal["nominal"]) for end in signal["range"]))


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _duration(time_s: float) -> str:
    return f"{time_s:.14g} s"
