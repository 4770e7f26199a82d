"""A rig file for an identified model, with the fastest loop-shaped controller that its uncertainty allows."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from hil.analysis.metrics.device import MISMATCHES
from hil.analysis.metrics.margins import ROBUST_STABILITY
from hil.core.arrays import FloatArray
from hil.core.errors import InputError
from hil.rigfile.document import Document
from hil.rigfile.load import check_document
from hil.storage.logs.log import Column, Log
from hil.workflows.design import design
from hil.workflows.identify.uncertainty import Uncertainty
from hil.workflows.model_margins import model_loops
from plant_sim.identify.subspace import Identified

Tables = dict[str, Any]

# One loop and one case need nothing newer, and every release reads this format.
_FORMAT = 1
_LONGEST_NAME = 200

_GAIN_MARGIN = "margins.gain_db"
_PHASE_MARGIN = "margins.phase_deg"

_REQUIREMENTS = [
    {
        "id": "gain",
        "text": "The loop stays stable if the process gain changes by 6 dB.",
        "metric": _GAIN_MARGIN,
        "min": 6,
    },
    {"id": "phase", "text": "The phase margin is at least 45°.", "metric": _PHASE_MARGIN, "min": 45},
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

# This many bandwidths are tried, each this fraction of the one before. If none will do, the file gets a cautious one.
_TRIES = 12
_SLOWER = 0.6
_UNTUNED_FRACTION = 0.1

# The loop shape is an integrator, with a lag at this multiple of its bandwidth. The firmware keeps this many states.
_ROLL_OFF = 5.0
_CONTROLLER_ORDER = 6

# The plant's own bandwidth ends where its gain has fallen by 3 dB.
_CORNER_GAIN = 0.7

# A signal's range reaches this fraction of the logged one beyond it on each side. A sensor at its limit is a fault,
# so an output gets much more.
_INPUT_RANGE_MARGIN = 0.1
_OUTPUT_RANGE_MARGIN = 1.0

# The scenario lasts this many of the loop's time constants, within these bounds. Its step comes after a tenth of it,
# and takes at most this fraction of the actuator's headroom.
_SCENARIO_TIME_CONSTANTS = 25
_FEWEST_TICKS = 200
_MOST_TICKS = 20_000
_STEP_HEADROOM = 0.25


def starter_rig(log: Log, found: Identified, bounds: Uncertainty, residual: FloatArray) -> tuple[Tables, list[str]]:
    """Make a rig whose loop is from a model's first input to its first output.

    Args:
        log: What the model was fitted to.
        found: The model.
        bounds: Its uncertainty.
        residual: The first output as logged, less the model's. It gives the sensor's noise.

    Returns:
        The rig file's tables, and what its user should know.
    """
    model = found.model
    steady_gain = abs(float(np.ravel(model.system.dcgain())[0]))
    plant_tables = _plant_tables(log, found, residual) | {"uncertainty": bounds.table}
    actuator = plant_tables["signals"][model.inputs[0]]
    headroom = min(abs(end - actuator["nominal"]) for end in actuator["range"])
    step = min(_STEP_HEADROOM * headroom * steady_gain, float(np.nanstd(log.measured[0].values)))
    setpoint = plant_tables["signals"][model.outputs[0]]["nominal"] + step

    # No faster than the dead time allows, nor than twice the plant's own bandwidth.
    past_corner = np.flatnonzero(bounds.model_gain < _CORNER_GAIN * bounds.model_gain[0])
    corner_rad_s = bounds.omega_rad_s[past_corner[0] if len(past_corner) else -1]
    fastest_rad_s = float(min(1 / (model.delays_s[0] + 2 * log.sample_time_s), 2 * corner_rad_s))
    for attempt in range(_TRIES):
        tables = plant_tables | _loop_tables(fastest_rad_s * _SLOWER**attempt, setpoint, log.sample_time_s)
        if _meets_the_aims(Document(str(log.path), log.path.parent, tables)):
            return tables, []

    cause = "none of the loop shapes that were tried has the margins"
    if bounds.weight[0] > _AIMED_ROBUST_STABILITY * steady_gain:
        cause = "the log leaves even the sign of the steady gain in doubt"
    tables = plant_tables | _loop_tables(_UNTUNED_FRACTION * fastest_rad_s, setpoint, log.sample_time_s)
    return tables, [f"The rig file's controller is not tuned, and may fail: {cause}."]


def _plant_tables(log: Log, found: Identified, residual: FloatArray) -> Tables:
    model = found.model
    signals = {}
    for name, column, nominal in zip(model.inputs, log.held, found.nominal_inputs, strict=True):
        signals[name] = _signal_table(column, nominal, _INPUT_RANGE_MARGIN)
    for name, column, nominal in zip(model.outputs, log.measured, found.nominal_outputs, strict=True):
        signals[name] = _signal_table(column, nominal, _OUTPUT_RANGE_MARGIN)
    # Differences leave out the residual's slow part, and have twice the variance of white noise.
    noise = float(np.diff(residual[np.isfinite(residual)]).std() / np.sqrt(2))
    signals[model.outputs[0]]["noise"] = _rounded(noise, digits=2)
    return {
        "format": _FORMAT,
        "name": log.path.stem[:_LONGEST_NAME].encode("utf-8", "replace").decode() or "identified",
        "description": f"{log.measured[0].label} by {log.held[0].label}, on a model identified from a log",
        "sample_time": _duration(log.sample_time_s),
        "plant": {
            "model": "state-space",
            "discrete": True,
            "input": list(model.inputs),
            "output": list(model.outputs),
            "delay": [_duration(delay_s) for delay_s in model.delays_s],
            **{name: getattr(model.system, name).tolist() for name in "ABC"},
        },
        "signals": signals,
    }


def _loop_tables(bandwidth_rad_s: float, setpoint: float, sample_time_s: float) -> Tables:
    ticks = round(_SCENARIO_TIME_CONSTANTS / (bandwidth_rad_s * sample_time_s))
    ticks = min(max(ticks, _FEWEST_TICKS), _MOST_TICKS)
    lag_s = 1 / (_ROLL_OFF * bandwidth_rad_s)
    shape = {"num": [_rounded(bandwidth_rad_s, digits=3)], "den": [_rounded(lag_s, digits=3), 1, 0]}
    step = [_duration(ticks // 10 * sample_time_s), _rounded(setpoint, digits=7)]
    return {
        "controller": {"law": "loop-shaping", "shape": shape, "order": _CONTROLLER_ORDER},
        "scenario": {"duration": _duration(ticks * sample_time_s), "setpoint": [step]},
        "require": _REQUIREMENTS,
    }


def _meets_the_aims(document: Document) -> bool:
    """Tell whether the controller can be designed, fits in fixed point, and has the margins on the model."""
    setup = check_document(document).setup("")
    try:
        with warnings.catch_warnings(action="ignore"):
            loop = model_loops(design(setup), setup.plant_context.uncertainty_weight).get("")
    except (InputError, np.linalg.LinAlgError):
        return False
    figures = loop.figures if loop else {}
    return (
        figures.get(ROBUST_STABILITY, math.inf) <= _AIMED_ROBUST_STABILITY
        and figures.get(_GAIN_MARGIN, 0.0) >= _AIMED_GAIN_DB
        and figures.get(_PHASE_MARGIN, 0.0) >= _AIMED_PHASE_DEG
    )


def _signal_table(column: Column, nominal: float, range_margin: float) -> Tables:
    low = float(min(np.nanmin(column.values), nominal))
    high = float(max(np.nanmax(column.values), nominal))
    margin = range_margin * (high - low)
    # Enough decimals for three digits of the span.
    decimals = 2 - math.floor(math.log10(high - low))
    table: Tables = {
        "range": [round(low - margin, decimals), round(high + margin, decimals)],
        "nominal": round(float(nominal), decimals + 2),
    }
    return table | {"unit": column.unit} if column.unit else table


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _duration(time_s: float) -> str:
    return f"{time_s:.14g} s"
