"""Everything that a run observed. Metrics and the verdict are pure functions of this and the rig file."""

from __future__ import annotations

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from firmware.blocks.station import HOLD
from hil.rigfile.rig import SETPOINT
from hil.rigfile.wiring import Wiring
from targets.device import LinkCounts, Provenance

FORMAT = 1
MEASURED = "_measured"
Column = NDArray[np.float64]

# Columns that are no signal of the plant or the device. The colon keeps them apart.
COMMAND = "loop:command"
"""The device's actuator output, before limits, faults and injection."""
SENT_SETPOINT = "loop:setpoint"
LATENCY = "link:latency_s"
"""For a request that timed out, how long it waited. NaN where none was sent, or there is no link."""
UNANSWERED, MISSED = "link:unanswered", "link:missed"
LATENESS, BUSY = "rig:lateness_s", "rig:busy_s"
RESTART = "device:restart"
"""1 where the rig reset the device before the tick, 2 where it restarted by itself."""
UNASKED, SATURATIONS, STEP_TICKS = "device:unasked_steps", "device:saturations", "device:step_ticks"
MISMATCH, FLOAT_ERROR = "reference:mismatch", "reference:float_error"
SINGLE_PRECISION = (LATENCY, LATENESS, BUSY, STEP_TICKS, MISMATCH, FLOAT_ERROR)
"""Seven digits are plenty for these, and a long run has millions of each."""

Stability = Literal["stable", "unstable", "unresponsive", "saturated", "undecided"]


def blank_column(name: str, ticks: int) -> Column:
    """Pages that stay zero, or are never reached, take no memory."""
    return np.zeros(ticks, np.float32 if name in SINGLE_PRECISION else float)


def sent_column(name: str) -> str:
    """Where a device's input is kept, as it got it."""
    return {HOLD: f"loop:{HOLD}", SETPOINT: SENT_SETPOINT}.get(name, name + MEASURED)


@dataclass(frozen=True)
class Multisine:
    """The ticks that margins are computed from: whole periods, after the transient."""

    start: int
    period: int
    periods: int
    amplitude: float
    saturated: bool
    one_sensor: bool
    """Whether the loop closes through the controlled output's sensor alone."""


@dataclass(frozen=True)
class Probe:
    """What the tests after the scenario found."""

    stability: Stability
    reason: str = ""
    multisine: Multisine | None = None


@dataclass(frozen=True)
class Facts:
    wiring: Wiring
    target: Provenance
    sample_time_s: float
    scenario_ticks: int
    """How many were run."""
    seed: int
    speed: float | None
    deadline_s: float
    counts: LinkCounts
    started: str
    sees_restarts: bool
    """Whether the device has a handshake, by which a restart shows."""
    probe: Probe | None = None
    failure: str = ""
    """What the device or the loop did that ended the run."""
    error: str = ""
    """Why the test could not be finished."""


@dataclass(frozen=True)
class Record:
    facts: Facts
    columns: dict[str, Column]
    """A value a tick: the scenario first, then the stability probe and the multisine."""
    nominal: NDArray[np.complex128] = field(default_factory=lambda: np.zeros(0, complex))
    """The design model's response on the multisine's fine grid, for the robust-stability test."""

    @property
    def scenario(self) -> slice:
        return slice(0, self.facts.scenario_ticks)

    @property
    def time_s(self) -> Column:
        return np.arange(self.facts.scenario_ticks, dtype=float) * self.facts.sample_time_s

    @property
    def trace(self) -> dict[str, Column]:
        """The columns of `trace.csv`."""
        signals = {name: values[self.scenario] for name, values in self.columns.items() if ":" not in name}
        return {"time_s": self.time_s} | signals


def save_record(record: Record, path: Path) -> None:
    """As a numpy archive, with no pickled object in it."""
    arrays = {f"column/{name}": values for name, values in record.columns.items()}
    facts = np.frombuffer(TypeAdapter(Facts).dump_json(record.facts), np.uint8)
    np.savez_compressed(path, allow_pickle=False, format=FORMAT, facts=facts, nominal=record.nominal, **arrays)


def load_record(source: Path | io.BytesIO) -> Record:
    with np.load(source, allow_pickle=False) as archive:
        if archive["format"] != FORMAT:
            raise ValueError(f"the record has format {archive['format']}, and this release reads format {FORMAT}")
        columns = {key.removeprefix("column/"): archive[key] for key in archive if key.startswith("column/")}
        return Record(TypeAdapter(Facts).validate_json(archive["facts"].tobytes()), columns, archive["nominal"])
