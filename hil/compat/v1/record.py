"""`record.npz`: everything that a run observed. The field names here are the keys of the stored format."""

from __future__ import annotations

import io
import zipfile
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from hil.compat.v1.members import FORMAT

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]

# A record that unpacks to more than this is refused unread, as evidence of that size is.
MAX_BYTES = 2_000_000_000

SETPOINT = "setpoint"
MEASURED_SUFFIX = "_measured"
ESTIMATE_SUFFIX = "_estimate"

# Columns that are no signal of the plant or the device have a colon in their name.
COMMAND = "loop:command"
"""The device's actuator output, before limits, faults and injection."""
LATENCY = "link:latency_s"
"""NaN where no request was sent, or there is no link."""
UNANSWERED = "link:unanswered"
MISSED = "link:missed"
LATENESS = "rig:lateness_s"
BUSY = "rig:busy_s"
RESTART = "device:restart"
SATURATIONS = "device:saturations"
STEP_TICKS = "device:step_ticks"
MISMATCH = "reference:mismatch"
FLOAT_ERROR = "reference:float_error"

# In the RESTART column. A reset by the rig is 1.
RESTARTED_BY_ITSELF = 2


@dataclass(frozen=True)
class Wiring:
    """Which signal went where, between the plant and the device."""

    actuator: str | None
    """None where the device only estimates."""
    controlled: str | None
    estimates: dict[str, tuple[str, ...]]
    """Each estimated quantity, and the plant outputs that make it up."""


@dataclass(frozen=True)
class Provenance:
    """What is known of the device under test."""

    name: str
    description: str
    physical: bool = False
    """Whether it was reached by an address that the user gave, so that it may be real hardware."""
    identity: str | None = None
    image_sha256: str | None = None
    flash_bytes: int | None = None
    ram_bytes: int | None = None
    instructions_per_tick: float | None = None
    clock_hz: int | None = None


@dataclass(frozen=True)
class LinkCounts:
    """Totals of the link, over the whole run."""

    retries: int = 0
    discarded: int = 0
    clamped: int = 0
    bytes: int = 0


@dataclass(frozen=True)
class Multisine:
    """The ticks that margins are computed from: whole periods, after the transient."""

    start: int
    period: int
    periods: int
    saturated: bool
    one_sensor: bool
    """Whether the loop closes through the controlled output's sensor alone."""


@dataclass(frozen=True)
class Probe:
    """What the tests after the scenario found."""

    stability: Literal["stable", "unstable", "unresponsive", "saturated", "undecided"]
    reason: str = ""
    multisine: Multisine | None = None


@dataclass(frozen=True)
class Facts:
    """All of a record that is no column."""

    wiring: Wiring
    target: Provenance
    sample_time_s: float
    scenario_ticks: int
    """How many were run."""
    seed: int
    speed: float | None
    """None in lockstep."""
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
    """One run's observations."""

    facts: Facts
    columns: dict[str, FloatArray]
    """A value a tick: the scenario first, then the stability test and the multisine."""
    nominal: ComplexArray
    """The design model's response on the multisine's fine grid, for robust stability. It may be empty."""

    @property
    def scenario(self) -> slice:
        """The ticks of the scenario."""
        return slice(0, self.facts.scenario_ticks)

    @property
    def trace(self) -> dict[str, FloatArray]:
        """The columns of `trace.csv`."""
        time_s = np.arange(self.facts.scenario_ticks, dtype=float) * self.facts.sample_time_s
        signals = {name: values[self.scenario] for name, values in self.columns.items() if ":" not in name}
        return {"time_s": time_s} | signals


def load_record(content: bytes) -> Record:
    """Read a record. One that holds Python objects is refused, since loading those can run code."""
    size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
    if size > MAX_BYTES:
        raise ValueError(f"unpacks to {size:,} bytes. The size limit is {MAX_BYTES:,}")
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        if archive["format"] != FORMAT:
            raise ValueError(f"it has format {archive['format']}, among files of format {FORMAT}")
        facts = TypeAdapter(Facts).validate_json(archive["facts"].tobytes())
        columns = {key.removeprefix("column/"): archive[key] for key in archive if key.startswith("column/")}
        return Record(facts, columns, archive["nominal"])
