"""A plan in which a log stands in for the plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from firmware.blocks.station import HOLD
from hil.analysis.metrics.device import NAMES as DEVICE_METRICS
from hil.bench.stimulus import DISTURBANCE, Stimulus
from hil.catalog.controllers import ESTIMATE, kalman
from hil.core.errors import InputError
from hil.core.record import MEASURED, Column
from hil.rigfile.load import build_rig
from hil.rigfile.rig import SETPOINT, Rig
from hil.storage.logs import Reading
from hil.storage.logs.log import Log, LogFile, carried
from hil.storage.logs.signals import assigned, column_of, namesakes
from hil.workflows.design import process_of
from hil.workflows.execute import Plan, plan

_MOST_OUT_OF_RANGE = 0.2


@dataclass(frozen=True)
class Playback:
    plan: Plan
    log: Log
    sent: dict[str, Column]
    """What the device is fed. NaN where the log had a blank, and the value before was sent."""
    references: dict[str, Column]
    """What its outputs are compared with, by the plant's signal. NaN where the log has none."""
    notes: tuple[str, ...]


class _LoggedOutputs:
    """A `Plant` that no input moves."""

    def __init__(self, inputs: tuple[str, ...], outputs: tuple[str, ...], logged: dict[str, Column]) -> None:
        self.inputs, self.outputs = inputs, outputs
        self._logged, self._tick = {outputs.index(name): values for name, values in logged.items()}, 0

    def read(self) -> list[float]:
        row = [0.0] * len(self.outputs)
        for place, values in self._logged.items():
            row[place] = float(values[self._tick])
        return row

    def step(self, inputs: Sequence[float]) -> None:
        self._tick += 1


def playback(rig: Rig, path: Path, reading: Reading, columns: Sequence[str], target: str | None) -> Playback:
    overrides = _open_loop(rig)
    first = plan(build_rig(rig.origin, overrides), target)
    wiring = first.wiring
    fed = [name for name in wiring.device_inputs if name != HOLD]
    judged = [part for parts in wiring.estimates.values() for part in parts if part not in fed]
    judged += [wiring.actuator] if wiring.actuator else []
    file = LogFile(path, reading, [*map(column_of, columns), *fed, *judged])
    held = [name for name in fed if name not in wiring.plant_outputs]
    measured = [name for name in (*fed, *judged) if name not in held]
    where = namesakes(file, fed, (MEASURED, "")) | namesakes(file, judged, ("", MEASURED))
    where |= assigned("--column", columns, [*fed, *judged])
    if missing := [name for name in fed if name not in where]:
        raise InputError(
            f"{path}: has no column {missing[0]}, which the firmware needs. Give --column {missing[0]}=COL"
        )
    measured = [name for name in measured if name in where]
    log = file.read([where[name] for name in held], [where[name] for name in measured], rig.sample_time)
    logged = {name: column.values for name, column in zip((*held, *measured), (*log.held, *log.measured), strict=True)}
    sent = {name: logged.pop(name) for name in fed}
    notes = [note for name in wiring.sensors for note in _out_of_range(rig, path, name, sent[name])]
    if rig.controller and rig.estimator:
        notes.append("The estimator ran alone, on the logged actuator. rig-as-run.toml describes that firmware.")
    if any(np.isnan(values).any() for values in sent.values()):
        notes.append("Where a sensor's reading is missing, the firmware was sent the one before.")

    kept = [r for r in rig.require if not r.metric.startswith(("margins.", "tracking."))]
    kept = [r for r in kept if not r.window or rig.tick_at(r.window[1]) <= log.samples]
    requirements = rig.written(kept)
    overrides |= {"scenario": {"duration": f"{log.samples * rig.sample_time:.14g} s"}, "require": requirements}
    levels: dict[str, Column | float] = {name: rig.rest(name) for name in (*wiring.plant_inputs, SETPOINT)}
    levels |= {name: sent[name] for name in held} | {DISTURBANCE: 0.0}
    readings = {name: carried(values) for name, values in sent.items() if name not in held}
    process = replace(first.process, start=lambda: _LoggedOutputs(wiring.plant_inputs, wiring.plant_outputs, readings))
    estimates = {name: parts for name, parts in wiring.estimates.items() if set(parts) <= set(logged)}
    estimates |= {
        p: (p,) for p in logged if p + ESTIMATE in wiring.device_outputs and p not in sum(estimates.values(), ())
    }
    planned = replace(
        first,
        rig=build_rig(rig.origin, overrides),
        process=process,
        wiring=replace(wiring, estimates=estimates),
        playback=Stimulus(log.samples, levels),
    )
    return Playback(planned, log, sent, logged, tuple(notes))


def _open_loop(rig: Rig) -> dict[str, Any]:
    """Overrides that leave what can run on a log: no fault, no scenario, and an estimator without its controller."""
    overrides: dict[str, Any] = {
        "fault": None,
        "loop": None,
        "scenario": {"duration": rig.origin.document["scenario"]["duration"]},
        "require": [{"id": "any", "metric": DEVICE_METRICS[0], "min": 0}],
    }
    if rig.estimator and rig.controller:
        overrides["controller"] = None
    if isinstance(rig.estimator, kalman.Settings) and (model := process_of(rig).design_model):
        # The residual is the sensor's reading less the filter's estimate of it.
        overrides["estimator.estimates"] = list(dict.fromkeys([*rig.estimator.estimates, model.outputs[0]]))
    return overrides


def _out_of_range(rig: Rig, path: Path, name: str, values: Column) -> list[str]:
    low, high = rig.signal(name).range
    count = np.count_nonzero((values < low) | (values > high))
    if count > _MOST_OUT_OF_RANGE * len(values):
        raise InputError(
            f"{path}: {name} runs from {np.nanmin(values):.6g} to {np.nanmax(values):.6g}, and its range in the rig is "
            f"[{low:g}, {high:g}]. Check its unit, or set signals.{name}.range and signals.{name}.nominal"
        )
    return [f"{name}: readings outside its range were sent as the range's end: {count:,}."] * bool(count)
