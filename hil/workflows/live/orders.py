"""The orders of a manual run: what a page offers, checking what it sends, and saving them as a case."""

from __future__ import annotations

import math
import re
from typing import Any

import tomli_w
from pydantic import ValidationError

from hil.catalog.section import LARGEST_NUMBER
from hil.core.case import Fault
from hil.core.errors import InputError, KeyProblem
from hil.core.orders import EndFaults, FireFault, Order, Script, SetLevel, Stop
from hil.core.signals import Boolean, Enumeration, Signal
from hil.rigfile.schema.faults import FaultSection
from hil.workflows.live.messages import Controls

_CASE_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,63}")

# That is how tomli_w writes a time and its level.
_STEP_OVER_FOUR_LINES = re.compile(r'\[\n +("\S+ s"),\n +(.*),\n +\]')

# A scenario has at least this many.
_FEWEST_TICKS = 2

_HEADING = """\
# A manual run, as a case. Add it to the end of its rig file, which must have format = 2.
# Give it a `require` list, unless the file's top-level requirements say all that must hold.
"""


def controls_state(controls: Controls, script: Script) -> dict[str, Any]:
    """Describe the controls to a page, with the level that each signal has now."""
    signals = []
    for name, signal in controls.signals.items():
        level = script.steps[name][-1][1] if script.steps.get(name) else signal.nominal
        choices = _choices(signal)
        now = next((label for label, code in choices.items() if code == level), f"{level:g}")
        signals.append({"name": name, "unit": signal.unit, "choices": list(choices.items()), "now": now})
    return {"signals": signals, "faults": list(controls.faults.items())}


def parse_order(controls: Controls, request: Any) -> Order:
    """Check what a page sent. Raise `InputError`, with a sentence for the engineer, if it is no order."""
    match request:
        case {"order": "stop"}:
            return Stop()
        case {"order": "end-faults"}:
            return EndFaults()
        case {"order": "set", "signal": str(name), "level": level} if name in controls.signals:
            return SetLevel(name, _checked_level(controls.signals[name], level))
        case {"order": "fault", "signal": str(name), "kind": kind} if kind in controls.faults.get(name, ()):
            return FireFault(_checked_fault(name, kind, request.get("value")))
    raise InputError("This run takes no such order. Load the page again.")


def case_text(name: str, controls: Controls, script: Script, ticks: int, sample_time_s: float) -> str:
    """Write the first so many ticks of a manual run as a table of `[cases]`. Raise `InputError` for a wrong name."""
    if not _CASE_NAME.fullmatch(name):
        raise InputError("A case's name has up to 64 letters, digits, _ and -.")
    ticks = max(ticks, _FEWEST_TICKS)
    last_s = (ticks - 0.5) * sample_time_s
    inputs = {
        signal: [
            [_time(time_s), _written(controls.signals[signal], level)] for time_s, level in steps if time_s < last_s
        ]
        for signal, steps in script.steps.items()
    }
    entries = {
        "duration": _time(ticks * sample_time_s),
        "set": controls.overrides,
        "inputs": {signal: steps for signal, steps in inputs.items() if steps},
        "fault": [_fault_entry(fault) for fault in script.faults if fault.at_s < last_s],
    }
    text = tomli_w.dumps({"cases": {name: {key: value for key, value in entries.items() if value}}})
    return _HEADING + _STEP_OVER_FOUR_LINES.sub(r"[\1, \2]", text)


def _choices(signal: Signal) -> dict[str, int]:
    if isinstance(signal.type, Enumeration):
        return dict(signal.type.labels)
    return {"false": 0, "true": 1} if isinstance(signal.type, Boolean) else {}


def _checked_level(signal: Signal, level: Any) -> float:
    # A page's numbers are all read as floats.
    if not (isinstance(level, float) and math.isfinite(level)):
        raise InputError(f"Give a number for {signal.name}.")
    if (choices := _choices(signal)) and level not in choices.values():
        raise InputError(f"{signal.name} is one of {', '.join(choices)}.")
    if signal.headroom(level) < 0:
        raise InputError(f"{level:g} is outside the range of {signal.name}, {signal.low:g} to {signal.high:g}.")
    if abs(level) > LARGEST_NUMBER:
        raise InputError(f"{level:g} is too large for {signal.name}.")
    return level


def _checked_fault(signal: str, kind: str, value: Any) -> Fault:
    """It is held to the rules of a `[[fault]]` entry, so that a saved case can be loaded."""
    entry = {"kind": kind, "signal": signal} | ({} if value is None else {"value": value})
    try:
        section = FaultSection.model_validate(entry)
    except ValidationError as error:
        first = error.errors()[0]
        problem = first.get("ctx", {}).get("error")
        raise InputError(f"Value: {problem.cause if isinstance(problem, KeyProblem) else first['msg']}.") from error
    return Fault(kind=section.kind, signal=signal, value=section.value)


def _time(time_s: float) -> str:
    return f"{time_s:.14g} s"


def _written(signal: Signal, level: float) -> float | bool | str:
    if isinstance(signal.type, Boolean):
        return bool(level)
    return next((label for label, code in _choices(signal).items() if code == level), level)


def _fault_entry(fault: Fault) -> dict[str, Any]:
    entry = {
        "kind": str(fault.kind),
        "signal": fault.signal,
        "value": fault.value,
        "at": _time(fault.at_s),
        "duration": None if fault.duration_s is None else _time(fault.duration_s),
    }
    return {key: value for key, value in entry.items() if value is not None}
