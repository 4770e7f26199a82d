"""The loop itself: sample, exchange, hold. One code path for lockstep and real time."""

from __future__ import annotations

import gc
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TextIO

from firmware.blocks.station import HOLD
from hil.bench.clock import Pacer
from hil.bench.faults import LinkFaults
from hil.bench.field import Field, LoopFailure
from hil.bench.recorder import Recorder
from hil.bench.stimulus import DISTURBANCE, Stimulus
from hil.core import record as rec
from hil.core.progress import Progress, Status
from hil.rigfile.rig import SETPOINT, Rig
from hil.rigfile.wiring import Wiring
from plant_sim.plant import Plant
from targets.device import Device, Reply
from targets.errors import NoReply

_FLUSH_S, _FLUSH_TICKS = 0.2, 4096
_PACED_FLUSH_TICKS = 25
"""In real time a flush must fit between two ticks."""
_DIAGNOSTICS = (
    *(rec.LATENCY, rec.UNANSWERED, rec.MISSED, rec.RESTART, rec.UNASKED, rec.SATURATIONS, rec.STEP_TICKS),
    *(rec.LATENESS, rec.BUSY),
)


@dataclass(frozen=True)
class Pace:
    speed: float | None
    """Simulated seconds to one of the wall clock. None is lockstep."""
    deadline_s: float

    @staticmethod
    def of(rig: Rig, speed: float | None) -> Pace:
        return Pace(speed, rig.target.deadline or rig.sample_time / (speed or 1))


def column_names(rig: Rig, wiring: Wiring) -> list[str]:
    """In the order of a row: the true values, what was sent, what came back, and the link's and rig's."""
    setpoint = SETPOINT if wiring.controlled else "loop:unused_setpoint"
    disturbance = DISTURBANCE if rig.scenario.disturbance else f"loop:{DISTURBANCE}"
    return [
        *(*wiring.plant_inputs, *wiring.plant_outputs, setpoint, disturbance),
        *map(rec.sent_column, wiring.device_inputs),
        *(rec.COMMAND if name == wiring.actuator else name for name in wiring.device_outputs),
        *_DIAGNOSTICS,
    ]


class Engine:
    """Runs one stimulus after another, on the same plant and the same running device."""

    def __init__(
        self,
        rig: Rig,
        wiring: Wiring,
        plant: Plant,
        target: Device,
        link: LinkFaults,
        pace: Pace,
        seed: int,
        trace: TextIO | None,
        progress: Progress,
    ) -> None:
        self.rig, self.wiring, self.target, self.progress, self.seed = rig, wiring, target, progress, seed
        self._names = column_names(rig, wiring)
        capacity = rig.ticks + rig.margins.max_ticks
        self.recorder = Recorder(self._names, capacity, rig.ticks, rig.sample_time, trace)
        self._field, self._link, self._deadline_s = Field(rig, wiring, plant, seed), link, pace.deadline_s
        self._pacer = Pacer(rig.sample_time / pace.speed) if pace.speed else None
        self._order = [(*wiring.sensors, SETPOINT, HOLD).index(name) for name in wiring.device_inputs]
        self._command_at = wiring.device_outputs.index(wiring.actuator) if wiring.actuator else None
        self._resets = {rig.tick_at(fault.at) for fault in rig.fault if fault.kind == "reset"}
        self._command = self._coming = rig.rest(wiring.actuator or "")
        outputs = [self._command if name == wiring.actuator else 0.0 for name in wiring.device_outputs]
        self._answer = Reply([0.0] * len(wiring.device_inputs), outputs)
        self._unfinished: list[float] | None = None
        self._waiting_until = self._missed = self._reset_owed = 0
        self._busy_s = 0.0
        link.tick = lambda: max(self._field.tick, self._pacer.tick if self._pacer else 0)

    @property
    def tick_s(self) -> float:
        """What a tick takes by the wall clock, as far as is known."""
        return self._pacer.period_s if self._pacer else self._busy_s / max(self.recorder.length, 1)

    def run(self, stimulus: Stimulus, stage: str, expected_ticks: int | None = None) -> None:
        field, pacer, rows = self._field, self._pacer, self.recorder.rows
        first, started = field.tick, time.perf_counter()
        shown_at, most = started, _PACED_FLUSH_TICKS if pacer else _FLUSH_TICKS
        with self._paced():
            for tick in field.play(stimulus):
                lateness_s, cpu_s = 0.0, 0.0
                if pacer and tick >= self._waiting_until:
                    lateness_s, cpu_s = pacer.wait_for(tick), time.thread_time()
                values = [*field.sense(), field.setpoint, 0.0]
                link = self._exchange(tick, [values[position] for position in self._order])
                true, answer = field.drive(self._command), self._answer
                busy_s = time.thread_time() - cpu_s if cpu_s else 0.0
                rows.append((*true, *answer.sent, *answer.outputs, *link, lateness_s, busy_s))
                if (now := time.perf_counter()) - shown_at > _FLUSH_S:
                    shown_at = now
                    self._show(stage, tick + 1 - first, expected_ticks)
                elif len(rows) >= most:
                    self.recorder.flush()
        self.recorder.flush()
        self._busy_s += time.perf_counter() - started

    def _exchange(self, tick: int, values: list[float]) -> tuple[float, ...]:
        """Update the answer and the command. Gives the link's diagnostics for this tick."""
        self._reset_owed |= tick in self._resets
        if tick < self._waiting_until:
            return self._unanswered()
        self._command, restart = self._coming, 0
        strikes, started = self._link.strikes, time.perf_counter()
        try:
            if self._reset_owed and self._unfinished is None:
                self.target.reset()
                self._reset_owed, restart = 0, 1
            self._unfinished = self._unfinished or values
            answer = self.target.exchange(tick * self.rig.sample_time, self._unfinished)
        except NoReply:
            # Under a scheduled link fault the plant goes on. Any other silence ends the run.
            if self._link.strikes == strikes:
                raise
            self._wait_out(tick, waited_s := time.perf_counter() - started)
            return self._unanswered(waited_s)
        stale, self._unfinished, self._answer = self._unfinished is not values, None, answer
        if not math.isfinite(sum(answer.outputs)):
            names = [n for n, v in zip(self.wiring.device_outputs, answer.outputs, strict=True) if not math.isfinite(v)]
            raise LoopFailure(f"the device sent NaN or infinity for {', '.join(names)} at tick {tick}")
        late = stale or answer.latency_s > self._deadline_s or (answer.polled and math.isnan(answer.latency_s))
        if self._command_at is not None:
            self._coming = answer.outputs[self._command_at]
            too_late = self._pacer and not answer.polled and (late or answer.latency_s > self._pacer.period_s)
            self._command = self._command if too_late else self._coming
        self._wait_out(tick, 0.0 if answer.polled else answer.latency_s)
        self._missed += late
        restart = 2 if answer.restarted else restart
        return answer.latency_s, 0, late, restart, answer.unasked_steps, answer.saturations, answer.step_ticks

    def _wait_out(self, tick: int, waited_s: float) -> None:
        """In real time, the ticks that passed during a wait are simulated now, on the last actuator value."""
        if self._pacer and waited_s > self._pacer.period_s:
            self._waiting_until = tick + math.ceil(waited_s / self._pacer.period_s)

    def _unanswered(self, waited_s: float = math.nan) -> tuple[float, ...]:
        self._missed += 1
        return waited_s, 1, 1, 0, 0, 0, math.nan

    def _show(self, stage: str, done: int, total: int | None) -> None:
        row = dict(zip(self._names, self.recorder.rows[-1], strict=True))
        wiring = self.wiring
        names = (SETPOINT, wiring.controlled, wiring.actuator, *wiring.sensors, *wiring.estimates)
        signals = {name: row[name] for name in names if name in row and name is not None}
        self.recorder.flush()
        self.progress.show(Status(stage, done, total, signals, self._missed, self.target.counts.retries))

    @contextmanager
    def _paced(self) -> Iterator[None]:
        if self._pacer is None or not gc.isenabled():
            yield
            return
        # A full collection takes tens of milliseconds, and a tick makes no cycles to collect.
        gc.disable()
        self._pacer.resume(self._field.tick)
        try:
            yield
        finally:
            gc.enable()
