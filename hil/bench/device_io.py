"""Everything on the device's side of a tick: the exchange, its deadline, and what acts while no answer has come."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from hil.bench.arrival import Arrival
from hil.bench.faults import FaultLog
from hil.bench.link_faults import LinkFaults
from hil.bench.plant_io import FatalFailure
from hil.core.case import Case, FaultKind
from hil.core.record import EventKind, Restart
from hil.core.rig import Rig
from hil.core.signals import Tap
from targets.device import BoardDevice, Device, Reply
from targets.errors import FirmwareCrash, NoReply


class Exchange(NamedTuple):
    """How one tick's exchange went. Each field is named as its `Diagnostic` is."""

    latency_s: float = math.nan
    unanswered: bool = True
    missed_deadline: bool = True
    restart: Restart = Restart.NONE
    unasked_steps: int = 0
    saturations: float = 0.0
    step_ticks: float = math.nan
    link_bytes: int = 0
    board_s: float = 0.0
    awake_s: float = 0.0
    step_cycles: int = 0
    step_instructions: int = 0
    stack_bytes: int = 0


class DeviceIO:
    """The device, as the tick loop sees it."""

    def __init__(
        self, rig: Rig, case: Case, device: Device, link_faults: LinkFaults, deadline_s: float, period_s: float | None
    ) -> None:
        """Prepare the exchanges. `period_s` is a tick by the wall clock, and None in lockstep."""
        self._rig = rig
        self._device = device
        self._link_faults = link_faults
        self._deadline_s = deadline_s
        self._board = device if isinstance(device, BoardDevice) else None
        self._period_s = rig.sample_time_s if self._board else period_s
        self._actuator_positions = [device.outputs.index(name) for name in rig.actuators]
        self._resets = [(case.tick_at(f.at_s), n) for n, f in enumerate(case.faults) if f.kind is FaultKind.RESET]
        self._unfinished_request: Sequence[float] | None = None
        nominal_outputs = [rig.signals[name].nominal if name in rig.signals else 0.0 for name in device.outputs]
        self.reply = Reply([0.0] * len(device.inputs), nominal_outputs)
        """The last reply that came."""
        self.commands = self._commands_in(self.reply)
        """What acts on the actuators in this tick."""
        self._arrival = Arrival(self.commands, [rig.signals[name].is_analogue for name in rig.actuators])
        self._sensor_positions = [device.inputs.index(name) for name in rig.sensors if name in device.inputs]
        self.field_values: list[float] = []
        """This tick's values of `field_columns`."""
        self.busy_until = 0
        """In real time or board time, the first tick after those that passed while the rig waited for the device."""
        self.missed_deadlines = 0
        self.no_value_ticks: Counter[str] = Counter()
        """How often each output held one of the device's "no value" codes."""
        self.fault_log = FaultLog()

    @property
    def columns(self) -> list[tuple[str, Tap]]:
        """What a reply's inputs, and then its outputs, are."""
        sent = [(name, Tap.MEASURED) for name in self._device.inputs]
        return [*sent, *map(self._rig.output_column, self._device.outputs)]

    @property
    def field_columns(self) -> list[tuple[str, Tap]]:
        """On an emulated chip, the commands and the readings at the plant's end of the link."""
        sensors = [self._device.inputs[position] for position in self._sensor_positions]
        return [(name, Tap.FIELD) for name in (*self._rig.actuators, *sensors)] if self._board else []

    def board_tick(self, tick: int) -> int | None:
        """Return the tick that an emulated board has reached during this tick's exchange, or None without a board."""
        return tick + int(self._board.time_in_tick_s() / self._rig.sample_time_s) if self._board else None

    def exchange(self, tick: int, inputs: Sequence[float]) -> Exchange:
        """Send one tick's inputs, and update `reply` and `commands`."""
        try:
            outcome = Exchange() if tick < self.busy_until else self._ask(tick, inputs)
        except FirmwareCrash as crash:
            raise FatalFailure(EventKind.CRASH, f"{crash}, at tick {tick}") from crash
        if self._board:
            self.commands = self._arrival.commands_at(tick)
            readings = inputs if outcome.unanswered else self.reply.sent
            self.field_values = [*self.commands, *(readings[position] for position in self._sensor_positions)]
        self.missed_deadlines += outcome.missed_deadline
        return outcome

    def _ask(self, tick: int, inputs: Sequence[float]) -> Exchange:
        # A reply that came too late for its own tick acts from this one.
        self.commands = self._commands_in(self.reply)
        strikes_before = self._link_faults.strikes
        bytes_before = self._device.counts.bytes
        started = time.perf_counter()
        if self._board:
            self._board.begin_tick(tick * self._rig.sample_time_s)
        try:
            was_reset = self._reset_if_due(tick)
            self._unfinished_request = self._unfinished_request or inputs
            reply = self._device.exchange(tick * self._rig.sample_time_s, self._unfinished_request)
        except NoReply:
            # Under a scheduled link fault the plant goes on. Any other silence ends the run.
            if self._link_faults.strikes == strikes_before:
                raise
            waited_s = self._board.time_in_tick_s() if self._board else time.perf_counter() - started
            self._skip_ticks_passed(tick, waited_s)
            return Exchange(latency_s=waited_s)
        answers_earlier_tick = self._unfinished_request is not inputs
        self._unfinished_request = None
        if reply.no_value:
            reply = self._holding_last_values(reply)
        self._check_numbers(reply, tick)
        self.reply = reply

        was_not_polled = reply.polled and math.isnan(reply.latency_s)
        is_late = answers_earlier_tick or reply.latency_s > self._deadline_s or was_not_polled
        if self._board:
            delay_s = 0.0 if reply.is_mean else reply.latency_s
            self._arrival.expect(self._commands_in(reply), tick, delay_s / self._rig.sample_time_s)
            self._skip_ticks_passed(tick, reply.occupied_s if reply.is_mean else self._board.time_in_tick_s())
        elif reply.polled:
            self.commands = self._commands_in(reply)
        else:
            if not self._period_s or not (is_late or reply.latency_s > self._period_s):
                self.commands = self._commands_in(reply)
            self._skip_ticks_passed(tick, max(reply.latency_s, reply.occupied_s))
        restart = Restart.BY_ITSELF if reply.restarted else Restart.BY_THE_RIG if was_reset else Restart.NONE
        return Exchange(
            latency_s=reply.latency_s,
            unanswered=False,
            missed_deadline=is_late,
            restart=restart,
            unasked_steps=reply.unasked_steps,
            saturations=reply.saturations,
            step_ticks=reply.step_ticks,
            link_bytes=self._device.counts.bytes - bytes_before,
            board_s=reply.board_use.board_s,
            awake_s=reply.board_use.awake_s,
            step_cycles=reply.board_use.step_cycles,
            step_instructions=reply.board_use.step_instructions,
            stack_bytes=reply.board_use.stack_bytes,
        )

    def _holding_last_values(self, reply: Reply) -> Reply:
        self.no_value_ticks.update(reply.no_value)
        outputs = zip(self._device.outputs, self.reply.outputs, reply.outputs, strict=True)
        return reply._replace(outputs=[last if name in reply.no_value else new for name, last, new in outputs])

    def _commands_in(self, reply: Reply) -> list[float]:
        return [reply.outputs[position] for position in self._actuator_positions]

    def _reset_if_due(self, tick: int) -> bool:
        """A reset waits until the step that is under way has been answered."""
        due = [position for at, position in self._resets if at <= tick]
        if not due or self._unfinished_request is not None:
            return False
        self._device.reset()
        self._resets = [(at, position) for at, position in self._resets if at > tick]
        for position in due:
            self.fault_log.note(position, tick)
        return True

    def _check_numbers(self, reply: Reply, tick: int) -> None:
        if math.isfinite(sum(reply.outputs)):
            return
        outputs = zip(self._device.outputs, reply.outputs, strict=True)
        names = ", ".join(name for name, value in outputs if not math.isfinite(value))
        raise FatalFailure(EventKind.INVALID_OUTPUT, f"the device sent NaN or infinity for {names} at tick {tick}")

    def _skip_ticks_passed(self, tick: int, waited_s: float) -> None:
        """In real or board time, the ticks that passed during a wait are simulated next, on the last commands."""
        if self._period_s and waited_s > self._period_s:
            self.busy_until = tick + math.ceil(waited_s / self._period_s)
