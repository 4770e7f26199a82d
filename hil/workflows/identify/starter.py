"""A rig file for an identified model, with the fastest loop-shaped controller that its uncertainty allows."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from firmware.errors import DesignError
from hil.analysis.margins.figures import GAIN, PHASE, ROBUST
from hil.core.errors import InputError, KeyProblem
from hil.rigfile.load import build_rig
from hil.rigfile.rig import FORMAT, Origin
from hil.storage.logs.log import Column, Log
from hil.workflows.design import process_of, write_kernel
from hil.workflows.identify.uncertainty import Uncertainty
from hil.workflows.model_margins import model_loop
from plant_sim.identify.output_error import Array
from plant_sim.identify.subspace import Identified

Document = dict[str, Any]

_REQUIREMENTS = [
    {"id": "gain", "text": "The loop stays stable if the process gain changes by 6 dB.", "metric": GAIN, "min": 6},
    {"id": "phase", "text": "The phase margin is at least 45°.", "metric": PHASE, "min": 45},
    {"id": "robust", "text": "The loop is stable for every plant within the weight.", "metric": ROBUST, "below": 1},
    {"id": "exact", "text": "Every step matches the integer reference.", "metric": "firmware.mismatches", "max": 0},
    {"id": "headroom", "text": "No fixed-point value saturates.", "metric": "firmware.saturations", "max": 0},
]
# What the tuning aims at on the model. It leaves room for the measurement's own uncertainty.
_GAIN_DB, _PHASE_DEG, _ROBUST = 8.0, 55.0, 0.8
_TRIES, _SLOWER = 12, 0.6
_ROLL_OFF = 5.0
_LONGEST_TICKS = 20_000


def starter_rig(log: Log, found: Identified, bounds: Uncertainty, residual: Array) -> tuple[Document, list[str]]:
    """(the document, what its user should know). The loop is from the first input to the first output."""
    model, tick_s = found.model, log.sample_time_s
    system, gain = model.system, float(np.ravel(model.system.dcgain())[0])
    signals = {
        name: _signal(column, nominal, 0.1)
        for name, column, nominal in zip(model.inputs, log.held, found.nominal_inputs, strict=True)
    } | {
        name: _signal(column, nominal, 1.0)
        for name, column, nominal in zip(model.outputs, log.measured, found.nominal_outputs, strict=True)
    }
    actuator, output = signals[model.inputs[0]], signals[model.outputs[0]]
    output["noise"] = _short(float(np.diff(residual[np.isfinite(residual)]).std() / np.sqrt(2)), 2)
    room = min(abs(end - actuator["nominal"]) for end in actuator["range"])
    step = min(0.25 * room * abs(gain), float(np.nanstd(log.measured[0].values)))
    document: Document = {
        "format": FORMAT,
        "name": log.path.stem[:200].encode("utf-8", "replace").decode() or "identified",
        "description": f"{log.measured[0].label} by {log.held[0].label}, on a model identified from a log",
        "sample_time": _seconds(tick_s),
        "plant": {
            "model": "state-space",
            "discrete": True,
            "input": list(model.inputs),
            "output": list(model.outputs),
            "delay": [_seconds(delay_s) for delay_s in model.delays_s],
            **{name: getattr(system, name).tolist() for name in "ABC"},
        },
        "signals": signals,
        "uncertainty": bounds.section,
    }

    def with_bandwidth(bandwidth: float) -> Document:
        ticks = min(max(round(25 / (bandwidth * tick_s)), 200), _LONGEST_TICKS)
        shape = {"num": [_short(bandwidth, 3)], "den": [_short(1 / (_ROLL_OFF * bandwidth), 3), 1, 0]}
        setpoint = [[_seconds(ticks // 10 * tick_s), float(f"{output['nominal'] + step:.7g}")]]
        return document | {
            "controller": {"law": "loop-shaping", "shape": shape, "order": 6},
            "scenario": {"duration": _seconds(ticks * tick_s), "setpoint": setpoint},
            "require": _REQUIREMENTS,
        }

    # No faster than the dead time allows, nor than twice the plant's own bandwidth.
    corner = bounds.omega_rad_s[np.argmax(bounds.gain < 0.7 * bounds.gain[0]) or -1]
    fastest = min(1 / (model.delays_s[0] + 2 * tick_s), 2 * corner)
    for bandwidth in fastest * _SLOWER ** np.arange(_TRIES):
        if _holds(candidate := with_bandwidth(float(bandwidth)), log):
            return candidate, []
    cause = (
        "the log leaves even the sign of the steady gain in doubt"
        if bounds.weight[0] > _ROBUST * abs(gain)
        else "none of the loop shapes that were tried has the margins"
    )
    return with_bandwidth(0.1 * fastest), [f"The rig file's controller is not tuned, and may fail: {cause}."]


def _holds(document: Document, log: Log) -> bool:
    """Whether the controller has the margins on the model, and fits in fixed point."""
    rig = build_rig(Origin(str(log.path), log.path.parent, document))
    process = process_of(rig)
    try:
        with warnings.catch_warnings(action="ignore"):
            law = rig.laws[0].design(rig, process)
            loop = model_loop(rig, process, law.feedback)
        figures = loop.figures if loop else {}
        if figures.get(ROBUST, math.inf) > _ROBUST or figures[GAIN] < _GAIN_DB or figures[PHASE] < _PHASE_DEG:
            return False
        write_kernel(rig, process, (law,))
    except (DesignError, KeyProblem, InputError, np.linalg.LinAlgError):
        return False
    return True


def _signal(column: Column, nominal: float, beyond: float) -> Document:
    """Its range reaches `beyond` the logged one, as a share of that, and so does not cut a limit close."""
    low, high = min(np.nanmin(column.values), nominal), max(np.nanmax(column.values), nominal)
    margin, digits = beyond * (high - low), 2 - math.floor(math.log10(high - low))
    signal = {"range": [round(float(low - margin), digits), round(float(high + margin), digits)]}
    return signal | {"nominal": round(float(nominal), digits + 2)} | ({"unit": column.unit} if column.unit else {})


def _short(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _seconds(time_s: float) -> str:
    return f"{time_s:.14g} s"
