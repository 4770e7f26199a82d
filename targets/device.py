"""The protocols and plain data through which the rig talks to any device under test.

This module imports nothing else of `targets`, so the tick loop can depend on it alone.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable


class Clock(Protocol):
    """What a link's waits and latency are timed by: the wall clock, or an emulated board's."""

    def now(self) -> float:
        """Return the time in seconds, from any origin."""

    def sleep(self, duration_s: float, /) -> None:
        """Let this much time pass."""


class _WallClock:
    now = staticmethod(time.perf_counter)
    sleep = staticmethod(time.sleep)


WALL_CLOCK: Clock = _WallClock()


def clock_of(wire: Wire) -> Clock:
    """Return the clock that a wire has as its `clock`. A real wire has none, and goes by the wall clock."""
    return getattr(wire, "clock", WALL_CLOCK)


class BoardUse(NamedTuple):
    """What an emulated processor has done since the last reply. A figure of 0 was not observed."""

    board_s: float = 0.0
    awake_s: float = 0.0
    """How much of `board_s` it did not sleep."""
    step_cycles: int = 0
    step_instructions: int = 0
    stack_bytes: int = 0
    """The most that any one stack has held since power-on."""


class Reply(NamedTuple):
    """What one exchange with a device gave. NaN stands for a figure that this device cannot report."""

    sent: Sequence[float]
    """The inputs as the device got them, after its registers' rounding."""
    outputs: Sequence[float]
    """In the order of `Device.outputs`."""
    latency_s: float = math.nan
    """From the first input written to the last output read, by the link's clock."""
    restarted: bool = False
    """Whether the device had lost its state, unasked."""
    unasked_steps: int = 0
    """Steps that its watchdog or timer took since the last reply."""
    saturations: float = math.nan
    """How often its fixed-point arithmetic saturated since the last reply."""
    step_ticks: float = math.nan
    """How long the step took, in ticks of the device's own timer."""
    polled: bool = False
    """Whether the device is the master. Its outputs then act as they stand, and with no latency it missed this tick."""
    occupied_s: float = 0.0
    """How long the exchange kept the link busy by the wall clock, where checks add to the latency."""
    no_value: tuple[str, ...] = ()
    """The outputs that hold one of the device's "no value" codes."""
    board_use: BoardUse = BoardUse()
    is_mean: bool = False
    """Whether the outputs are what an emulated chip put out during the whole tick, so that no latency delays them."""


@dataclass
class LinkCounts:
    """Running totals of a link's traffic and troubles."""

    retries: int = 0
    """Requests that were sent again."""
    discarded: int = 0
    """Replies that were late or damaged, and runs of stray bytes."""
    clamped: int = 0
    """Values that did not fit their register."""
    bytes: int = 0
    """In both directions."""
    reconnects: int = 0
    """Connections that were made in place of a lost one."""
    refusal: str = ""
    """Where the device is the master: a sentence on the first of its requests that the rig refused."""


@dataclass(frozen=True)
class Provenance:
    """What is known of the device under test."""

    name: str
    description: str
    """What runs, and what is emulated, in a sentence for the report."""
    physical: bool = False
    """Whether it was reached by an address that the user gave, so that it may be real hardware."""
    identity: str | None = None
    """The firmware's identity, as read from the device."""
    image_sha256: str | None = None
    flash_bytes: int | None = None
    ram_bytes: int | None = None
    instructions_per_tick: float | None = None
    """Set where the step timer counts instructions, not time."""
    clock_hz: int | None = None
    """The CPU clock of the board that an emulator stands for."""
    has_board_time: bool = False
    """Whether it runs on an emulated chip, in virtual time."""
    character_s: float = 0.0
    """Where a pseudo-terminal stands in for a serial line: what one byte would take on the real one."""


class Device(Protocol):
    """A running controller. `targets.launch.launch` opens one."""

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the signals that the rig sends."""

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the signals that the device sends."""

    @property
    def counts(self) -> LinkCounts:
        """The link's totals so far."""

    @property
    def detects_restarts(self) -> bool:
        """Whether `Reply.restarted` would show a restart."""

    @property
    def observes_steps(self) -> bool:
        """Whether a reply proves that the controller took a step."""

    def resolution(self, name: str) -> float:
        """Return one count of an input or output, in the signal's unit. It is 0 for a floating-point value."""

    def exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        """Send the inputs, let the controller take one step, and return its outputs.

        Args:
            time_s: The simulated time of this tick. A device that keeps its own time ignores it.
            values: The inputs, in the order of `inputs`.

        Raises:
            NoReply: The device did not answer in time. A call with the same values finishes that same step.
            Overwritten: The device writes one of its inputs.
            TargetError: The test cannot go on.
        """

    def reset(self) -> None:
        """Put the controller back in its initial state."""

    def make_safe(self, values: Mapping[str, float]) -> None:
        """Leave the device with these safe values, by signal name. Names that it does not have are ignored."""


@runtime_checkable
class BoardDevice(Protocol):
    """What a `Device` also has if it runs on an emulated board. All of its times are then board time."""

    def begin_tick(self, time_s: float) -> None:
        """Run the board up to this time of the plant's."""

    def time_in_tick_s(self) -> float:
        """Return the board time that has passed since the last tick began."""


class Link(Protocol):
    """Named values over one field bus: all that a new bus has to supply.

    A value is a float in its signal's unit, and a flag is 0 or 1. Reading or writing raises `NoReply` if the
    device is silent, `Refused` if it declines, and `TargetError` if the link is lost.
    """

    @property
    def counts(self) -> LinkCounts:
        """The link's totals so far."""

    @property
    def timeout_s(self) -> float:
        """The longest wait for the device, retries included."""

    def resolution(self, name: str) -> float:
        """Return one count of a value, in the signal's unit. It is 0 for a floating-point value."""

    def is_writable(self, name: str) -> bool:
        """Return whether the bus has a way to write this value."""

    def can_tear(self, name: str) -> bool:
        """Return whether a read could mix parts of an old and a new value, if the device changes it meanwhile."""

    def read(self, names: Sequence[str]) -> Sequence[float]:
        """Return the values in the order of `names`. The link chooses the order in which it fetches them."""

    def write(self, values: Mapping[str, float]) -> Mapping[str, float]:
        """Write the values, and return each as it was sent, after rounding and clamping."""


class FieldBus(Link, Protocol):
    """A link to a device at an address."""

    def type_of(self, name: str) -> str:
        """Return the name of the value's type, as `targets.links.number_types` has it."""

    def requests_for(self, names: Sequence[str]) -> int:
        """Return how many requests it takes to read these values together."""


class Wire(Protocol):
    """A stream of bytes to a device: a serial port or a socket."""

    @property
    def checks_integrity(self) -> bool:
        """Whether damaged bytes are dropped before they arrive, as TCP's are."""

    def send(self, frame: bytes) -> None:
        """Send all of the bytes."""

    def receive(self, timeout_s: float) -> bytes:
        """Return whatever has come, as soon as anything has. After the timeout, return no bytes."""

    def close(self) -> None:
        """Release the port or socket."""
