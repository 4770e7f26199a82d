"""The handshake that keeps a device in lockstep with the plant.

The rig writes the inputs, and then a new count to `request`. The device steps once, and copies the count to `done`.
"""

from __future__ import annotations

from collections.abc import Callable

from targets.device import WALL_CLOCK, Clock
from targets.errors import NoReply

# The largest count that a signed 16-bit register holds.
MAX_COUNT = 0x7FFF

# Most devices are done at once, so the first few polls follow each other without a pause.
_POLLS_WITHOUT_PAUSE = 3

# Later pauses are this fraction of the wait so far, up to a limit, so that they add little to the measured latency.
_PAUSE_FRACTION = 0.1
_MAX_PAUSE_S = 0.001


def next_count(count: int) -> int:
    """Return the count that follows this one. It is never 0, which is what a restarted device holds."""
    return count % MAX_COUNT + 1


def await_done(read_done: Callable[[], float], count: int, timeout_s: float, clock: Clock = WALL_CLOCK) -> None:
    """Poll `done` until it holds the count, or raise `NoReply` after the timeout."""
    started = clock.now()
    polls = 0
    while (done := read_done()) != count:
        polls += 1
        waited_s = clock.now() - started
        if waited_s > timeout_s:
            raise NoReply(
                f"the device answers but did not finish its step in {timeout_s:g} s: "
                f"`done` holds {done:g}, not the count {count} written to `request`"
            )
        if polls > _POLLS_WITHOUT_PAUSE:
            clock.sleep(min(_PAUSE_FRACTION * waited_s, _MAX_PAUSE_S))
