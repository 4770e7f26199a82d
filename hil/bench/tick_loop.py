"""The loop itself: sample, exchange, hold. One code path serves lockstep and real time."""

from __future__ import annotations

import datetime
import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TextIO

from hil.bench.clock import Pacer
from hil.bench.device_io import DeviceIO, Exchange
from hil.bench.link_faults import LinkFaults
from hil.bench.plant_io import PlantFactory, PlantIO
from hil.bench.recorder import Recorder
from hil.bench.stimulus import Stimulus
from hil.core.case import Case
from hil.core.progress import Progress, Status
from hil.core.record import DeviceFacts, Diagnostic, LinkFacts, Record, Segment, Stage
from hil.core.rig import Rig
from targets.device import Device

# The status is shown this often.
_STATUS_INTERVAL_S = 0.2

# Rows are moved to the columns in batches. In real time a batch must fit between two ticks.
_FLUSH_TICKS = 4096
_REAL_TIME_FLUSH_TICKS = 25

# One line of a terminal has room for this many values.
_MOST_SHOWN = 8

# Too little to add to any sum.
_LEAST_BUSY_S = 1e-12


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """How a case is run, and who watches."""

    seed: int
    speed: float | None
    """Simulated seconds to one of the wall clock. None is lockstep."""
    deadline_s: float
    device_facts: DeviceFacts
    link_faults: LinkFaults
    counts_retries: bool = True
    """False where the device is the master."""
    trace: TextIO | None = None
    progress: Progress = field(default_factory=Progress)
    plant_io: Callable[[Rig, Case, PlantFactory, int], PlantIO] = PlantIO
    """A manual run has its own."""


class TickLoop:
    """Plays one stimulus after another, on the same plant and the same running device."""

    def __init__(self, rig: Rig, case: Case, plant_io: PlantIO, device: Device, settings: RunSettings) -> None:
        self.rig = rig
        self.case = case
        self.settings = settings
        self._device = device
        self._plant_io = plant_io
        period_s = rig.sample_time_s / settings.speed if settings.speed else None
        self._pacer = Pacer(period_s) if period_s else None
        self._device_io = DeviceIO(rig, case, device, settings.link_faults, settings.deadline_s, period_s)
        self._columns = [*plant_io.columns, *self._device_io.columns, *self._device_io.field_columns]
        diagnostics = [*map(Diagnostic, Exchange._fields), Diagnostic.LATENESS_S, Diagnostic.BUSY_S]
        self._recorder = Recorder(rig, case, self._columns, diagnostics, settings.trace)
        self._segments: list[Segment] = []
        self._started = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        self._time_spent_s = 0.0
        settings.link_faults.start(self._tick_on_the_link)

    @property
    def tick(self) -> int:
        """How many ticks have been run."""
        return self._recorder.length + len(self._recorder.rows)

    @property
    def wall_time_per_tick_s(self) -> float:
        """What a tick takes by the wall clock, as far as is known."""
        return self._pacer.period_s if self._pacer else self._time_spent_s / max(self.tick, 1)

    def begin(self, segment: Segment) -> None:
        """Start a segment of the record. It lasts until the next one begins."""
        self._segments = [*self._segments_so_far(), replace(segment, start=self.tick)]

    def play(self, stimulus: Stimulus) -> None:
        """Run the ticks of one stimulus."""
        rows = self._recorder.rows
        started = time.perf_counter()
        shown_at = started
        flush_ticks = _REAL_TIME_FLUSH_TICKS if self._pacer else _FLUSH_TICKS
        with self._paced():
            for tick in self._plant_io.play(stimulus):
                rows.append(self._run_tick(tick))
                if (now := time.perf_counter()) - shown_at > _STATUS_INTERVAL_S:
                    shown_at = now
                    self._show_status(stimulus)
                elif len(rows) >= flush_ticks:
                    self._recorder.flush()
        self._recorder.flush()
        self._time_spent_s += time.perf_counter() - started

    def record(self) -> Record:
        """Return all that has been observed so far. The tests after the scenario ask often, so it scans no column."""
        settings = self.settings
        logs = (self._plant_io.fault_log, self._device_io.fault_log, settings.link_faults.log)
        return Record(
            rig_sha256=self.rig.sha256,
            case=self.case.name,
            sample_time_s=self.rig.sample_time_s,
            seed=settings.seed,
            speed=settings.speed,
            deadline_s=settings.deadline_s,
            started=self._started,
            device=settings.device_facts,
            link=self._link_facts(),
            columns=self._recorder.signals(),
            diagnostics=self._recorder.diagnostics(),
            segments=tuple(self._segments_so_far()),
            events=tuple(sorted((event for log in logs for event in log.events), key=lambda event: event.tick)),
        )

    def _tick_on_the_link(self) -> int:
        """Time goes on during a long exchange, by the board's clock or the wall's."""
        tick = self._plant_io.tick
        board_tick = self._device_io.board_tick(tick)
        return max(tick, self._pacer.tick if self._pacer else 0) if board_tick is None else board_tick

    def _run_tick(self, tick: int) -> tuple[float, ...]:
        device_io = self._device_io
        pacer = self._pacer if tick >= device_io.busy_until else None
        lateness_s = pacer.wait_for(tick) if pacer else 0.0
        processor_time_s = time.thread_time() if pacer else 0.0
        exchange = device_io.exchange(tick, self._plant_io.sense())
        true_values = self._plant_io.drive(device_io.commands)
        # Zero marks a tick that was not paced. Windows counts in steps of 16 ms, so most ticks would show as that.
        busy_s = max(time.thread_time() - processor_time_s, _LEAST_BUSY_S) if pacer else 0.0
        return (
            *true_values,
            *device_io.reply.sent,
            *device_io.reply.outputs,
            *device_io.field_values,
            *exchange,
            lateness_s,
            busy_s,
        )

    def _segments_so_far(self) -> list[Segment]:
        return [*self._segments[:-1], *(replace(last, stop=self.tick) for last in self._segments[-1:])]

    def _link_facts(self) -> LinkFacts:
        device = self._device
        return LinkFacts(
            retries=device.counts.retries if self.settings.counts_retries else None,
            discarded=device.counts.discarded,
            clamped=device.counts.clamped,
            bytes=device.counts.bytes,
            reconnects=device.counts.reconnects,
            refusal=device.counts.refusal,
            no_value=dict(self._device_io.no_value_ticks),
            detects_restarts=device.detects_restarts,
            observes_steps=device.observes_steps,
            resolutions={name: device.resolution(name) for name in (*device.inputs, *device.outputs)},
        )

    def _show_status(self, stimulus: Stimulus) -> None:
        rig = self.rig
        row = dict(zip(self._columns, self._recorder.rows[-1], strict=False))
        in_loops = [name for loop in rig.loops for name in (loop.setpoint, loop.process_value, loop.output) if name]
        names = list(dict.fromkeys([*in_loops, *rig.sensors]))[:_MOST_SHOWN]
        self._recorder.flush()
        segment = self._segments[-1]
        has_known_length = segment.stage in (Stage.SCENARIO, Stage.MULTISINE)
        status = Status(
            stage=segment.stage,
            ticks_done=self.tick - segment.start,
            ticks_expected=stimulus.ticks if has_known_length else None,
            signals={name: row[rig.trace_columns[name]] for name in names},
            missed_deadlines=self._device_io.missed_deadlines,
            retries=self._device.counts.retries if self.settings.counts_retries else None,
            discarded=self._device.counts.discarded,
            reconnects=self._device.counts.reconnects,
            columns=self._recorder.signals(),
        )
        self.settings.progress.show(status)

    @contextmanager
    def _paced(self) -> Iterator[None]:
        if self._pacer is None:
            yield
            return
        # A full garbage collection takes tens of milliseconds, and a tick makes no cycles to collect.
        was_collecting = gc.isenabled()
        gc.disable()
        self._pacer.resume(self.tick)
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()
