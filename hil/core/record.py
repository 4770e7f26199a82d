"""All that was observed in one case, and no conclusion. A verdict is a pure function of the rig and this."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum

import numpy as np

from hil.core.arrays import ComplexArray, FloatArray
from hil.core.signals import Tap

# The cause of a test that the user broke off starts with these words.
INTERRUPTED = "the run was interrupted"

# On an emulated chip an answer reaches the plant late, unless it takes less than this fraction of a tick. The plant
# then gets exactly what it would from any other target.
NEGLIGIBLE_LATENCY = 0.01


class Diagnostic(StrEnum):
    """A figure for each tick that is about the link, the device or the rig, and not about a signal."""

    LATENCY_S = "latency_s"
    """For a request that timed out, how long it waited. NaN where none was sent, or there is no link."""
    UNANSWERED = "unanswered"
    MISSED_DEADLINE = "missed_deadline"
    RESTART = "restart"
    """A code of `Restart`."""
    UNASKED_STEPS = "unasked_steps"
    """Steps that the device's watchdog took since its last reply."""
    SATURATIONS = "saturations"
    STEP_TICKS = "step_ticks"
    """How long the control step took, in counts of the device's own timer."""
    LINK_BYTES = "link_bytes"
    """What the exchange sent and received."""
    BOARD_S = "board_s"
    """On an emulated chip, the board time since the last reply. This and the next four are 0 where not observed."""
    AWAKE_S = "awake_s"
    """How much of that time the processor did not sleep."""
    STEP_CYCLES = "step_cycles"
    STEP_INSTRUCTIONS = "step_instructions"
    STACK_BYTES = "stack_bytes"
    """The most that any one stack has held since power-on."""
    LATENESS_S = "lateness_s"
    """In real time, how late the rig began the tick."""
    BUSY_S = "busy_s"
    """In real time, the processor time that the rig spent on the tick."""
    MISMATCH = "mismatch"
    """1 where the firmware differs from the integer reference."""
    FLOAT_ERROR = "float_error"
    """The largest gap between an output and the same algorithm in floating point."""


class Restart(IntEnum):
    """Whether the device lost its state before a tick."""

    NONE = 0
    BY_THE_RIG = 1
    BY_ITSELF = 2


class Stage(StrEnum):
    """What the rig was doing in a segment. All but the first are the tests that follow the scenario."""

    SCENARIO = "scenario"
    STEADY_STATE = "steady state"
    """Nothing is injected, until the loops have settled."""
    STEP = "step"
    """A constant adds to an actuator or a reading."""
    RELIEF = "relief"
    """An output rests at a limit, and the plant is made to feel it a little inside that limit."""
    FALSE_READING = "false reading"
    """A reading is offset, to see whether the controller leaves its limit."""
    MULTISINE = "multisine"


@dataclass(frozen=True, kw_only=True)
class Segment:
    """A stretch of ticks in which the rig did one thing."""

    stage: Stage
    start: int = 0
    stop: int = 0
    operating_tick: int = 0
    """The tick of the scenario whose levels were held."""
    signal: str = ""
    """The actuator, sensor or output that the rig acted on."""
    size: float = 0.0
    """Of the step or the offset; or the multisine's peak."""
    attempt: int = 0
    """Multisines of one attempt are analysed together."""
    period: int = 0
    """Of a multisine, in ticks."""
    transient: int = 0
    """The ticks at a multisine's start that are not analysed."""

    @property
    def ticks(self) -> slice:
        """Its part of each column."""
        return slice(self.start, self.stop)


class EventKind(StrEnum):
    """Something that happened at one tick."""

    FAULT_FIRED = "fault fired"
    """A scheduled fault struck for the first time."""
    INVALID_OUTPUT = "invalid output"
    """The device sent NaN or infinity, which ended the case."""
    RUNAWAY = "runaway"
    """The plant grew past any number, which ended the case."""
    CRASH = "crash"
    """The firmware had a hard fault, a stack overflow or a watchdog reset, which ended the case."""
    ABORTED = "aborted"
    """The test could not be finished: the link was lost, or the user broke it off."""


@dataclass(frozen=True)
class Event:
    """Something that happened, and when."""

    kind: EventKind
    tick: int
    text: str = ""
    fault: int | None = None
    """Its position among the case's faults."""


@dataclass(frozen=True, kw_only=True)
class DeviceFacts:
    """What is known of the device under test."""

    name: str
    description: str
    inputs: tuple[str, ...]
    """The signals that it was sent."""
    outputs: tuple[str, ...]
    """What it sent, estimates included."""
    physical: bool = False
    """Whether it was reached by an address that the user gave, so that it may be real hardware."""
    was_reset: bool = True
    """Whether the rig put it in its initial state before the case."""
    identity: str | None = None
    """As read from the device."""
    image_sha256: str | None = None
    flash_bytes: int | None = None
    ram_bytes: int | None = None
    instructions_per_tick: float | None = None
    """Where the device's step timer counts instructions."""
    clock_hz: int | None = None
    has_board_time: bool = False
    """Whether it ran on an emulated chip, by whose clock its latency and deadlines were timed."""
    character_s: float = 0.0
    """Where a serial line was stood in for by one that takes no time: what one byte would take on the real one."""


@dataclass(frozen=True, kw_only=True)
class LinkFacts:
    """What the link counted, and what it could show."""

    retries: int | None = 0
    """None where the device is the master, whose retries the rig cannot count."""
    discarded: int = 0
    clamped: int = 0
    bytes: int = 0
    detects_restarts: bool = False
    observes_steps: bool = True
    """Whether a reply proves that the controller took a step. Without a handshake it does not."""
    resolutions: Mapping[str, float] = field(default_factory=dict)
    """One count of the register that carries each signal."""
    reconnects: int = 0
    refusal: str = ""
    """Where the device is the master: a sentence on the first of its requests that the rig refused."""
    out_of_range: Mapping[str, int] = field(default_factory=dict)
    """At how many ticks each output was outside its range."""
    no_value: Mapping[str, int] = field(default_factory=dict)
    """At how many ticks each output held a "no value" code. Its column has the last value that was valid."""


@dataclass(frozen=True)
class BaselineTrace:
    """One column of an earlier trace."""

    time_s: FloatArray
    values: FloatArray


@dataclass(frozen=True, kw_only=True)
class Record:
    """Every tick of one case: its scenario first, then the stability and margin tests."""

    rig_sha256: str
    case: str
    sample_time_s: float
    seed: int
    speed: float | None
    """Simulated seconds to one of the wall clock. None is lockstep."""
    deadline_s: float
    started: str
    device: DeviceFacts
    link: LinkFacts
    columns: Mapping[tuple[str, Tap], FloatArray]
    diagnostics: Mapping[Diagnostic, FloatArray]
    segments: tuple[Segment, ...]
    events: tuple[Event, ...] = ()
    baselines: Mapping[str, BaselineTrace] = field(default_factory=dict)
    """The earlier traces that the case is compared with, by the id of each requirement."""
    design_responses: Mapping[int, ComplexArray] = field(default_factory=dict)
    """The design model's frequency response, for robust stability, on the grid of each multisine period."""

    @property
    def scenario(self) -> slice:
        """The ticks of the scenario that were run."""
        return self.segments[0].ticks if self.segments else slice(0, 0)

    @property
    def scenario_ticks(self) -> int:
        """How many ticks of the scenario were run."""
        return int(self.scenario.stop)

    @property
    def time_s(self) -> FloatArray:
        """The time of each tick of the scenario."""
        return np.arange(self.scenario_ticks, dtype=float) * self.sample_time_s

    @property
    def abort_cause(self) -> str:
        """Why the test could not be finished, or nothing."""
        return "; ".join(event.text for event in self.events if event.kind is EventKind.ABORTED)

    @property
    def fatal_failure(self) -> str:
        """What the device or the plant did that ended the case, or nothing."""
        fatal = (EventKind.INVALID_OUTPUT, EventKind.RUNAWAY, EventKind.CRASH)
        return "; ".join(event.text for event in self.events if event.kind in fatal)

    def at_plant(self, name: str, tap: Tap) -> FloatArray:
        """Return a command or a reading at the plant's end of the link, so that the link counts as the controller's."""
        return self.columns.get((name, Tap.FIELD), self.columns[name, tap])

    def true(self, name: str) -> FloatArray:
        """Return a signal's true value at every tick."""
        return self.columns[name, Tap.TRUE]
