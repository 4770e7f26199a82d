"""The handshake: write the inputs and a new count; the device steps once, then repeats the count."""

from __future__ import annotations

import time
from collections.abc import Callable

from targets.errors import NoReply

_EAGER_POLLS = 3
_LONGEST_PAUSE_S = 0.001


def next_count(count: int) -> int:
    """Never 0, which a restarted device holds, nor above 32767, which a signed register would turn."""
    return count % 0x7FFF + 1


def await_done(read: Callable[[], bytes], count: int, timeout_s: float) -> bytes:
    """Read until the first register holds the count, and give that reading."""
    started, polls = time.perf_counter(), 0
    while int.from_bytes((reading := read())[:2]) != count:
        waited_s, polls = time.perf_counter() - started, polls + 1
        if waited_s > timeout_s:
            raise NoReply(
                f"the device answers but did not finish its step in {timeout_s:g} s: "
                f"`done` holds {int.from_bytes(reading[:2])}, not the count {count} written to `request`"
            )
        if polls > _EAGER_POLLS:
            time.sleep(min(waited_s / 10, _LONGEST_PAUSE_S))
    return reading
