"""A controller that is the master of its link, and uses the plant as remote I/O. This is common to all buses."""

from __future__ import annotations

import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from targets.device import LinkCounts, Reply
from targets.devices.handshake import next_count
from targets.devices.third_party import Roles
from targets.errors import NoReply, Overwritten, TargetError

# An answer is awaited for this fraction of a tick. The rig needs the remainder to step the plant.
_ANSWER_WAIT_FRACTION = 0.9

# A master may miss this many ticks in a row, as one with a slow poll does, before it is taken to have left.
_MAX_SILENT_TICKS = 5

# The master is given two ticks and a margin to read the safe values, but the end of a run never waits long.
_SAFE_WAIT_TICKS = 2
_SAFE_WAIT_MARGIN_S = 0.1
_MAX_SAFE_WAIT_S = 2.0


@dataclass(frozen=True)
class Serving:
    """How the plant is served to a master."""

    period_s: float
    """One tick, by the wall clock."""
    wait_s: float
    """The longest wait for the first request."""
    nominal_outputs: dict[str, float]
    """What the master's outputs are until it writes them."""
    listening: Callable[[str], None]
    """Called with the URL, once the server listens."""
    flags: frozenset[str] = frozenset()
    """The signals that are true or false, for a bus on which the map states no types."""


class Master(ABC):
    """A `targets.device.Device` to the tick loop. A subclass keeps the values, and tells what the master does.

    One lock, `_changed`, covers each request and each tick's update.
    An answer is a write of an output that follows a read of a new sample.
    If the master writes every output only on change, the read alone is an answer.
    """

    detects_restarts = False

    def __init__(self, roles: Roles, serving: Serving, timeout_s: float) -> None:
        self.inputs = roles.inputs
        self.outputs = roles.outputs
        self.counts = LinkCounts()
        self._roles = roles
        self._serving = serving
        self._timeout_s = max(timeout_s, _MAX_SILENT_TICKS * serving.period_s)
        self._master_writes = {*roles.outputs, roles.handshake.done} if roles.handshake else set(roles.outputs)
        self._writes_on_change = bool(roles.outputs) and roles.on_change.issuperset(roles.outputs)
        self.observes_steps = not self._writes_on_change
        for name in self.outputs:
            if name in serving.nominal_outputs:
                self._store(name, serving.nominal_outputs[name])

        self._changed = threading.Condition()
        self._has_first_sample = threading.Event()
        self._has_polled = False
        self._has_written = False
        self._count = 0
        self._beats = 0
        self._latency_s = math.nan
        self._outputs_awaited: set[str] = set()
        # The server's thread finds this error, and the tick loop's thread raises it.
        self._overwrite: TargetError | None = None

        # Times are by `time.perf_counter`. A sample is known by the time at which it was published.
        now = time.perf_counter()
        self._last_request_at = now
        self._last_served_at = now
        self._last_answer_at = now
        self._last_beat_at = now
        self._newest_sample = now
        self._newest_sample_read = -math.inf
        self._unanswered_samples: list[float] = []

    @abstractmethod
    def resolution(self, name: str) -> float:
        """Return one count of an input or output, in the signal's unit."""

    @abstractmethod
    def _store(self, name: str, value: float) -> bool:
        """Keep a value where the master finds it, and return whether it had to be clamped."""

    @abstractmethod
    def _fetch(self, name: str) -> float:
        """Return a value as it stands."""

    def await_master(self) -> None:
        """Wait for the first request."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._has_polled, self._serving.wait_s):
                raise TargetError(f"no master polled within {self._serving.wait_s:g} s")

    def exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        """Publish a sample, wait most of a tick for the master's answer, and return its outputs as they stand."""
        with self._changed:
            if self._roles.handshake:
                self._count = next_count(self._count)
                self._store(self._roles.handshake.request, self._count)
            self._beat()
            self._publish(dict(zip(self.inputs, values, strict=True)))
            self._unanswered_samples.append(self._newest_sample)
            self._outputs_awaited = set(self.outputs)
            self._has_first_sample.set()

            # Coils and registers come in separate requests, so the first write may not be the whole answer.
            wait_s = _ANSWER_WAIT_FRACTION * self._serving.period_s
            self._changed.wait_for(lambda: self._overwrite or not self._outputs_awaited, wait_s)
            self._check_master()
            outputs = [self._fetch(name) for name in self.outputs]
            sent = [self._fetch(name) for name in self.inputs]
            reply = Reply(sent, outputs, self._latency_s, polled=True, no_value=self._roles.without_value(outputs))
            self._latency_s = math.nan
        return reply

    def finish(self) -> None:
        """Raise `TargetError` if the master wrote what is the rig's to write, or stopped answering before the end."""
        with self._changed:
            if self._overwrite:
                raise self._overwrite
            if len(self._unanswered_samples) > _MAX_SILENT_TICKS:
                last_answer_at = self._last_answer_at
                if not self._changed.wait_for(lambda: self._last_answer_at != last_answer_at, self._timeout_s):
                    raise NoReply(self._with_refusal(self._describe_silence()))
            if self._writes_on_change and not self._has_written:
                raise NoReply(self._with_refusal("the master never wrote an output, so none of them was tested"))

    def reset(self) -> None:
        """Raise `TargetError`: remote I/O has no way to restart its master."""
        raise TargetError("a master cannot be reset by the plant that it polls")

    def make_safe(self, values: Mapping[str, float]) -> None:
        """Publish the safe values, and give the master a moment to read them."""
        wait_s = min(_SAFE_WAIT_TICKS * self._serving.period_s + _SAFE_WAIT_MARGIN_S, _MAX_SAFE_WAIT_S)
        with self._changed:
            self._publish(values)
            self._changed.wait_for(lambda: self._newest_sample_read == self._newest_sample, wait_s)

    def _check_master(self) -> None:
        if self._overwrite:
            raise self._overwrite
        now = time.perf_counter()
        if now - self._last_request_at > self._timeout_s:
            raise TargetError(self._with_refusal(f"the master has not polled for {self._timeout_s:g} s"))
        if self.counts.refusal and now - self._last_served_at > self._timeout_s:
            raise TargetError(
                self._with_refusal(f"every request of the master's was refused for {self._timeout_s:g} s")
            )

    def _describe_silence(self) -> str:
        samples = len(self._unanswered_samples)
        if self._newest_sample_read < self._unanswered_samples[0]:
            return f"the master read none of the last {samples} samples"
        advice = "If it writes only when a value changes, set target.write_on_change = true"
        return f"the master wrote no answer to the last {samples} samples. {advice}"

    def _with_refusal(self, message: str) -> str:
        return f"{message}. {self.counts.refusal}".rstrip(". ")

    def _publish(self, values: Mapping[str, float]) -> None:
        for name in self.inputs:
            if name in values and self._store(name, values[name]):
                self.counts.clamped += 1
        self._newest_sample = time.perf_counter()

    def _beat(self) -> None:
        if heartbeat := self._roles.heartbeat:
            self._beats = heartbeat.after(self._beats)
            self._last_beat_at = time.perf_counter()
            self._store(heartbeat.name, self._beats)

    # The server's thread calls the rest, with the lock held.

    def _note_request(self, payload_bytes: int) -> None:
        now = time.perf_counter()
        if not self._has_polled:
            self._last_served_at = now
        self._has_polled = True
        self._last_request_at = now
        self.counts.bytes += payload_bytes
        if self._roles.heartbeat and now - self._last_beat_at >= self._roles.heartbeat.period_s:
            self._beat()
        self._changed.notify_all()

    def _note_refusal(self, request: str, reason: str) -> None:
        self.counts.discarded += 1
        self.counts.refusal = self.counts.refusal or f"The rig refused the master's {request}: {reason}."

    def _note_overwrite(self, name: str, place: str) -> None:
        observation = f"The master wrote to {place}."
        if name in self.inputs:
            self._overwrite = self._overwrite or Overwritten(name, observation)
        else:
            advice = " It should copy the count to `done`" if name in (self._roles.handshake or ()) else ""
            self._overwrite = self._overwrite or TargetError(f"only the rig may write {name}. {observation}{advice}")
        self._changed.notify_all()

    def _note_read(self, names: Collection[str], sample: float) -> None:
        """The master has read these values, as they stood in this sample."""
        self._last_served_at = time.perf_counter()
        if self.inputs and not any(name in self.inputs for name in names):
            return
        self._newest_sample_read = sample
        if self._writes_on_change:
            self._note_answer(set())
        self._changed.notify_all()

    def _note_write(self, names: Collection[str]) -> None:
        self._last_served_at = time.perf_counter()
        if outputs := {name for name in names if name in self.outputs}:
            self._has_written = True
            self._note_answer(outputs)

    def _note_answer(self, outputs: set[str]) -> None:
        now = time.perf_counter()
        if self._unanswered_samples and self._unanswered_samples[0] <= self._newest_sample_read:
            # The latency runs from the oldest sample that was waiting, so that a slow poll shows in it.
            self._latency_s = max(now - self._unanswered_samples[0], self._latency_s)
            self._last_answer_at = now
            self._unanswered_samples = [at for at in self._unanswered_samples if at > self._newest_sample_read]
        if not self._unanswered_samples and outputs & self._outputs_awaited:
            self._latency_s = max(now - self._newest_sample, self._latency_s)
            self._outputs_awaited -= outputs
        self._changed.notify_all()
