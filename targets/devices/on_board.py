"""A device on an emulated board, whose time is kept in step with the plant's."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from targets.device import BoardUse, Device, LinkCounts, Reply
from targets.errors import FirmwareCrash

if TYPE_CHECKING:
    from targets.runners.emulator.board import Board

# Where pauses are cut short, this many are still played first, so that a watchdog that they would starve shows.
_WHOLE_PAUSES = 2

# No hardware watchdog of these chips is in use with a longer timeout than this.
_LONGEST_WHOLE_PAUSE_S = 60.0


class OnBoard:
    """A `targets.device.BoardDevice`. It runs the board up to each tick, and leaves the exchange to another device."""

    def __init__(self, device: Device, board: Board, longest_pause_s: float = math.inf) -> None:
        """Wrap a device. Firmware that does nothing by its own clock may be given a `longest_pause_s`."""
        self.inputs = device.inputs
        self.outputs = device.outputs
        self.counts = device.counts
        self.detects_restarts = True
        self.observes_steps = device.observes_steps
        self._device = device
        self._board = board
        self._longest_pause_s = longest_pause_s
        self._whole_pauses_left = _WHOLE_PAUSES
        # The board's time, less the plant's.
        self._offset_s: float | None = None
        self._tick_started_s = board.now()
        self._restarts = board.restarts
        self._skipped_s = 0.0
        self._skipped_awake_s = 0.0

    def __getattr__(self, name: str) -> Any:
        """Offer whatever else the wrapped device does."""
        return getattr(self._device, name)

    def resolution(self, name: str) -> float:
        """Return one count of an input or output, in the signal's unit."""
        return self._device.resolution(name)

    def time_in_tick_s(self) -> float:
        """Return the board time that has passed since the last tick began."""
        return self._board.now() - self._tick_started_s

    def begin_tick(self, time_s: float) -> None:
        """Run the board up to this time of the plant's."""
        board = self._board
        if self._offset_s is None:
            self._offset_s = board.now() - time_s
            # What came before is start-up.
            board.take_work()
        pause_s = time_s + self._offset_s - board.now()
        played_s = pause_s
        if pause_s > self._longest_pause_s:
            played_s = min(pause_s, _LONGEST_WHOLE_PAUSE_S if self._whole_pauses_left > 0 else self._longest_pause_s)
            self._whole_pauses_left -= 1
        board.sleep(played_s)
        skipped_s = pause_s - played_s
        self._offset_s -= skipped_s
        self._skipped_s += skipped_s
        self._skipped_awake_s += 0.0 if board.seen.is_asleep else skipped_s
        self._tick_started_s = time_s + self._offset_s

    def exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        """Exchange with the device at this time, and add what its processor has done."""
        self.begin_tick(time_s)
        reply = self._exchange(time_s, values)
        restarted = reply.restarted or self._board.restarts != self._restarts
        self._restarts = self._board.restarts
        return reply._replace(restarted=restarted, board_use=self._take_use())

    def reset(self) -> None:
        """Put the controller back in its initial state."""
        self._device.reset()
        self._restarts = self._board.restarts

    def make_safe(self, values: Mapping[str, float]) -> None:
        """Leave the device with these safe values, unless its board has stopped."""
        if not self._board.seen.stop:
            self._device.make_safe(values)

    def _exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        return self._device.exchange(time_s, values)

    def _take_use(self) -> BoardUse:
        work = self._board.take_work()
        use = BoardUse(
            board_s=work.elapsed_s + self._skipped_s,
            awake_s=work.awake_s + self._skipped_awake_s,
            step_cycles=work.step_cycles,
            step_instructions=work.step_instructions,
            stack_bytes=work.stack_peak_bytes,
        )
        self._skipped_s = self._skipped_awake_s = 0.0
        return use


@dataclass(frozen=True)
class CrashedAtStart:
    """A `targets.device.Device` whose firmware crashed before it could be reached. That fails its first tick."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    crash: FirmwareCrash
    counts: LinkCounts = field(default_factory=LinkCounts)
    detects_restarts: bool = False
    observes_steps: bool = False

    def resolution(self, name: str) -> float:
        """Return 0: no value was ever exchanged."""
        return 0.0

    def exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        """Raise the crash."""
        raise self.crash

    def reset(self) -> None:
        """Raise the crash."""
        raise self.crash

    def make_safe(self, values: Mapping[str, float]) -> None:
        """Do nothing: the board has stopped."""
