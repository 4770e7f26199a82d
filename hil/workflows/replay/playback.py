"""A plan in which a log stands in for the plant."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.case import Case, Waveform
from hil.core.errors import InputError
from hil.core.rig import Estimate, Rig
from hil.core.signals import MEASURED, Signal
from hil.storage.logs import Reading
from hil.storage.logs.log import Log, LogFile, carried
from hil.storage.logs.signals import assigned, column_of, namesakes
from hil.workflows.plan import CasePlan
from hil.workflows.replay.open_loop import OpenLoop

# If over this fraction of a sensor's readings lie outside its range, the log is in other units.
_MOST_OUT_OF_RANGE = 0.2


@dataclass(frozen=True)
class LogSource:
    """A log, and what the user said of it."""

    path: Path
    reading: Reading
    columns: Sequence[str] = ()
    """Each value of `--column`: SIGNAL=COL."""


@dataclass(frozen=True)
class Playback:
    """One case's firmware and a log, ready to run."""

    open_loop: OpenLoop
    plan: CasePlan
    """Its case is the log, and has no requirements."""
    log: Log
    sent: dict[str, FloatArray]
    """What the device is sent. NaN where the log had a blank, and the value before is sent."""
    references: dict[str, FloatArray]
    """What the device's outputs and estimates are compared with, by signal. NaN where the log has none."""
    notes: tuple[str, ...]


class _LoggedOutputs:
    """A `Plant` that no input moves. An output that the log lacks reads as zero."""

    def __init__(self, rig: Rig, readings: Mapping[str, FloatArray]) -> None:
        self.inputs = rig.plant_inputs
        self.outputs = rig.plant_outputs
        self._readings = {self.outputs.index(name): values for name, values in readings.items()}
        self._tick = 0

    def read(self) -> list[float]:
        row = [0.0] * len(self.outputs)
        for position, values in self._readings.items():
            row[position] = float(values[self._tick])
        return row

    def step(self, inputs: Sequence[float]) -> None:
        self._tick += 1

    def close(self) -> None:
        pass


def playback(open_loop: OpenLoop, source: LogSource) -> Playback:
    """Read what the firmware needs from a log, and what its answers can be compared with."""
    plan = open_loop.plan
    rig = plan.rig
    inputs = [name for name in rig.device_inputs if name in rig.signals]
    comparable = [name for name in rig.estimated if name not in inputs]
    comparable += [name for name in rig.device_outputs if name not in rig.status_outputs]
    log, columns = _read_log(rig, source, inputs, comparable)
    sent = {name: columns[name] for name in inputs}
    references = {name: columns[name] for name in comparable if name in columns}

    notes = []
    for name in rig.sensors:
        if count := _count_out_of_range(source.path, rig.signals[name], sent[name]):
            notes.append(f"{name}: readings outside its range were sent as the range's end: {count:,}.")
    if any(np.isnan(values).any() for values in sent.values()):
        notes.append("Where a sensor's reading is missing, the firmware was sent the one before.")
    if open_loop.absent_outputs:
        notes.append("The estimator ran alone, on what the log has of the actuators.")

    readings = {name: carried(values) for name, values in sent.items() if name in rig.plant_outputs}
    case = Case(
        name="",
        duration_s=log.samples * rig.sample_time_s,
        sample_time_s=rig.sample_time_s,
        stimuli={name: Waveform(samples=values) for name, values in sent.items() if name not in readings},
        tests_stability=False,
    )
    process = replace(plan.process, start=lambda _delays: _LoggedOutputs(rig, readings))
    played = replace(plan, rig=_as_logged(rig, references), case=case, process=process)
    return Playback(open_loop, played, log, sent, references, tuple(notes))


def _read_log(
    rig: Rig, source: LogSource, inputs: Sequence[str], comparable: Sequence[str]
) -> tuple[Log, dict[str, FloatArray]]:
    """Return the log, and its values by signal. Every input must be there."""
    file = LogFile(source.path, source.reading, [*map(column_of, source.columns), *inputs, *comparable])
    headings = namesakes(file, inputs, (MEASURED, "")) | namesakes(file, comparable, ("", MEASURED))
    headings |= assigned("--column", source.columns, [*inputs, *comparable])
    for name in inputs:
        if name not in headings:
            raise InputError(f"{source.path}: has no column {name}, which the firmware needs. Give --column {name}=COL")
    held = [name for name in inputs if name not in rig.plant_outputs]
    measured = [name for name in (*inputs, *comparable) if name in headings and name not in held]
    log = file.read(
        [headings[name] for name in held], [headings[name] for name in measured], rig.sample_time_s, screen=False
    )
    columns = zip((*held, *measured), (*log.held, *log.measured), strict=True)
    return log, {name: column.values for name, column in columns}


def _count_out_of_range(path: Path, signal: Signal, values: FloatArray) -> int:
    count = int(np.count_nonzero((values < signal.low) | (values > signal.high)))
    if count > _MOST_OUT_OF_RANGE * len(values):
        name = signal.name
        raise InputError(
            f"{path}: {name} runs from {np.nanmin(values):.6g} to {np.nanmax(values):.6g}, and its range in the rig is "
            f"[{signal.low:g}, {signal.high:g}]. Check its unit, or set signals.{name}.range and signals.{name}.nominal"
        )
    return count


def _as_logged(rig: Rig, references: Mapping[str, FloatArray]) -> Rig:
    """No loop is closed, the readings already have their noise, and only an estimate with a reference is judged."""
    estimates = {}
    for name, estimate in rig.estimates.items():
        logged = [part for part in estimate.parts if part in references]
        if len(logged) == len(estimate.parts):
            estimates[name] = estimate
        else:
            for part in logged:
                signal = rig.signals[part]
                estimates[part] = Estimate((part,), signal if signal.has_range else estimate.signal)
    signals = {name: replace(signal, noise=0.0, resolution=0.0) for name, signal in rig.signals.items()}
    return replace(rig, signals=signals, loops=(), path_changes={}, estimates=estimates)
