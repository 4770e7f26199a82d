"""A test case: what is played into the loops, which faults strike, and what must hold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from hil.core.arrays import FloatArray
from hil.core.durations import first_tick_at
from hil.core.requirements import MetricLimit, Requirement

# Times in seconds, each with its level.
Points = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Sine:
    """A sine that adds to a waveform."""

    amplitude: float
    period_s: float
    phase_deg: float = 0.0


@dataclass(frozen=True)
class Noise:
    """Gaussian noise that adds to a waveform."""

    sigma: float
    hold_s: float = 0.0
    """Each draw lasts this long, which makes random steps."""
    correlation_s: float = 0.0
    """The time constant of a first-order filter. `sigma` is what comes out of it."""


@dataclass(frozen=True)
class Waveform:
    """A test signal over time. Steps or ramps give its level, which is nominal until their first point."""

    steps: Points = ()
    ramps: Points = ()
    sine: Sine | None = None
    noise: Noise | None = None
    samples: FloatArray | None = None
    """A level for each tick, such as a column of a log, in place of steps and ramps."""


class FaultKind(StrEnum):
    """What a fault does. docs/rig-file.md describes each."""

    STUCK = "stuck"
    BIAS = "bias"
    DRIFT = "drift"
    SPIKE = "spike"
    ABSENT = "absent"
    RATE_LIMIT = "rate-limit"
    LINK_DELAY = "link-delay"
    LINK_DROP = "link-drop"
    LINK_CORRUPT = "link-corrupt"
    LINK_SPLIT = "link-split"
    RESET = "reset"

    @property
    def is_on_link(self) -> bool:
        """Whether it acts on the link, and not on a signal or the device."""
        return self.startswith("link-")


@dataclass(frozen=True, kw_only=True)
class Fault:
    """A scheduled fault in a sensor, an actuator, the link or the device."""

    kind: FaultKind
    at_s: float = 0.0
    duration_s: float | None = None
    signal: str | None = None
    value: float | None = None
    per_s: float = 1.0
    """The time in which a drift or a rate limit covers `value`."""
    delay_s: float = 0.0
    probability: float = 1.0
    key: str = "fault"
    """Where the rig file states it, for error messages."""

    @property
    def label(self) -> str:
        """What a plot or a message calls it."""
        return f"{self.signal} {self.kind}" if self.signal else str(self.kind)


@dataclass(frozen=True, kw_only=True)
class Case:
    """One test, from a fresh plant and a reset device."""

    name: str
    """Empty for the one case of a rig file that has no `[cases]`."""
    duration_s: float
    sample_time_s: float
    stimuli: Mapping[str, Waveform] = field(default_factory=dict)
    """By the name of the test signal."""
    faults: tuple[Fault, ...] = ()
    requirements: tuple[Requirement, ...] = ()
    tests_stability: bool = True
    """Whether the loops' stability is tested and judged. A comparison and a replay leave it out."""

    @property
    def ticks(self) -> int:
        """The length of its scenario."""
        return self.tick_at(self.duration_s)

    @property
    def metric_limits(self) -> tuple[MetricLimit, ...]:
        """Those of its requirements that are limits on a metric."""
        return tuple(requirement for requirement in self.requirements if isinstance(requirement, MetricLimit))

    def requires(self, prefix: str) -> bool:
        """Tell whether it has a limit on a metric whose name starts so."""
        return any(limit.metric.startswith(prefix) for limit in self.metric_limits)

    def tick_at(self, time_s: float) -> int:
        """Return the first tick at or after a time."""
        return first_tick_at(time_s, self.sample_time_s)

    def window_ticks(self, requirement: Requirement) -> slice:
        """Return the ticks on which a requirement is judged."""
        start_s, end_s = requirement.window_s or (0.0, self.duration_s)
        return slice(self.tick_at(start_s), self.tick_at(end_s))

    def fault_ticks(self, fault: Fault) -> range:
        """Return the ticks in which a fault is in force.

        With no duration it lasts to the scenario's end, apart from a reset and a spike that is certain.
        """
        start = self.tick_at(fault.at_s)
        if fault.duration_s is not None:
            end = max(self.tick_at(fault.at_s + fault.duration_s), start + 1)
            return range(start, min(end, self.ticks))
        is_certain_spike = fault.kind is FaultKind.SPIKE and fault.probability == 1
        if is_certain_spike or fault.kind is FaultKind.RESET:
            return range(start, start + 1)
        return range(start, self.ticks)
