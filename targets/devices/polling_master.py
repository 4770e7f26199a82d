"""A controller that is the Modbus master, and polls the plant as remote I/O."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from targets.device import LinkCounts, Reply
from targets.devices.handshake import next_count
from targets.devices.third_party import DeviceMap
from targets.errors import NoReply, Overwritten, SetupError, TargetError
from targets.links.modbus.registers import BIT_TABLES, Register, Table, check_layout
from targets.links.point import Point, of_kind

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


def served_map(device_map: DeviceMap) -> DeviceMap:
    """Return the map as a master finds it, or raise `SetupError` if two values then overlap.

    The server has one table of registers, which functions 3 and 4 both read.
    A discrete input that the master must write becomes the coil of the same address.
    """

    def served(register: Point, *, master_writes: bool) -> Register:
        if not isinstance(register, Register):
            raise SetupError(f"{register.name}: is no Modbus address")
        if register.table not in BIT_TABLES:
            return replace(register, table="holding")
        return replace(register, table="coil") if master_writes else register

    inputs = tuple(served(register, master_writes=False) for register in device_map.inputs)
    outputs = tuple(served(register, master_writes=True) for register in device_map.outputs)
    handshake = None
    if device_map.handshake:
        request, done = device_map.handshake
        handshake = (served(request, master_writes=False), served(done, master_writes=True))
    check_layout([*inputs, *outputs, *(handshake or ())])
    return DeviceMap(inputs, outputs, handshake)


class PollingMaster:
    """A `targets.device.Device` to the tick loop, and the `Tables` of the Modbus server on the server's thread.

    One lock covers each request and each tick's update, and a request for part of a value is refused.
    So no value is ever torn. An answer is a write of an output that follows a read of a new sample.
    """

    detects_restarts = False
    observes_steps = True

    def __init__(self, device_map: DeviceMap, serving: Serving, timeout_s: float) -> None:
        device_map = served_map(device_map)
        roles = device_map.roles
        self.inputs = roles.inputs
        self.outputs = roles.outputs
        self.counts = LinkCounts()
        self._serving = serving
        self._timeout_s = max(timeout_s, _MAX_SILENT_TICKS * serving.period_s)
        self._registers = {register.name: register for register in of_kind(Register, device_map.registers)}
        self._handshake = roles.handshake
        self._master_writes = {*self.outputs, roles.handshake.done} if roles.handshake else set(self.outputs)
        self._memory = _Memory(list(self._registers.values()))
        for name in self.outputs:
            if name in serving.nominal_outputs:
                self._memory.set(self._registers[name], serving.nominal_outputs[name])

        self._changed = threading.Condition()
        self._has_first_sample = threading.Event()
        self._has_polled = False
        self._count = 0
        self._latency_s = math.nan
        self._outputs_awaited: set[str] = set()
        self._flags_as_read: dict[str, float] = {}
        # The server's thread finds this error, and the tick loop's thread raises it.
        self._overwrite: TargetError | None = None

        # Times are by `time.perf_counter`. A sample is known by the time at which it was published.
        now = time.perf_counter()
        self._last_request_at = now
        self._last_answer_at = now
        self._newest_sample = now
        self._newest_sample_read = -math.inf
        self._unanswered_samples: list[float] = []

    def resolution(self, name: str) -> float:
        """Return one count of an input or output, in the signal's unit."""
        return self._registers[name].resolution

    def await_master(self) -> None:
        """Wait for the first request."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._has_polled, self._serving.wait_s):
                raise TargetError(f"no master polled within {self._serving.wait_s:g} s")

    def exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        """Publish a sample, wait most of a tick for the master's answer, and return its outputs as they stand."""
        with self._changed:
            self._publish(dict(zip(self.inputs, values, strict=True)))
            if self._handshake:
                self._count = next_count(self._count)
                self._memory.set(self._registers[self._handshake.request], self._count)
            self._unanswered_samples.append(self._newest_sample)
            self._outputs_awaited = set(self.outputs)
            self._has_first_sample.set()

            # Coils and registers come in separate requests, so the first write may not be the whole answer.
            wait_s = _ANSWER_WAIT_FRACTION * self._serving.period_s
            self._changed.wait_for(lambda: self._overwrite or not self._outputs_awaited, wait_s)
            if self._overwrite:
                raise self._overwrite
            if time.perf_counter() - self._last_request_at > self._timeout_s:
                raise TargetError(f"the master has not polled for {self._timeout_s:g} s")
            reply = Reply(self._values(self.inputs), self._values(self.outputs), self._latency_s, polled=True)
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
                    raise NoReply(f"the master wrote no answer to the last {len(self._unanswered_samples)} samples")

    def reset(self) -> None:
        """Raise `TargetError`: remote I/O has no way to restart its master."""
        raise TargetError("a master cannot be reset by the plant that it polls")

    def make_safe(self, values: Mapping[str, float]) -> None:
        """Publish the safe values, and give the master a moment to read them."""
        wait_s = min(_SAFE_WAIT_TICKS * self._serving.period_s + _SAFE_WAIT_MARGIN_S, _MAX_SAFE_WAIT_S)
        with self._changed:
            self._publish(values)
            self._changed.wait_for(lambda: self._newest_sample_read == self._newest_sample, wait_s)

    def read(self, table: Table, address: int, count: int) -> bytes | None:
        """Answer the master's read, or return None to refuse it. Addresses between values read as zero."""
        span = _Span("holding" if table == "input" else table, address, address + count)
        touched = self._receive_request(span)
        if not self._is_valid(span, touched):
            return None
        with self._changed:
            if not self.inputs or any(register.name in self.inputs for register in touched):
                self._newest_sample_read = self._newest_sample
                self._changed.notify_all()
            self._flags_as_read |= {flag.name: self._memory.get(flag) for flag in touched if flag.bit is not None}
            return self._memory.read(span)

    def write(self, table: Table, address: int, data: bytes) -> bool:
        """Carry out the master's write, or return False to refuse it."""
        span = _Span(table, address, address + len(data) // 2)
        touched = self._receive_request(span)
        masters = [register for register in touched if register.name in self._master_writes]
        with self._changed:
            for register in touched:
                if register not in masters and not self._is_written_back(register, masters, span.part(data, register)):
                    self._overwrite = self._overwrite or self._overwrite_error(register)
                    self._changed.notify_all()
                    return False
            if not masters or not self._is_valid(span, touched):
                return False
            for register in masters:
                self._memory.copy(register, span.part(data, register))
            if outputs := {register.name for register in masters if register.name in self.outputs}:
                self._note_answer(outputs)
        return True

    def _is_written_back(self, register: Register, masters: Sequence[Register], data: bytes) -> bool:
        """Return whether this is a flag of the rig's, unchanged, in a register that the master must write whole."""
        if not any(other.address == register.address for other in masters):
            return False
        return register.decode(data) in (self._memory.get(register), self._flags_as_read.get(register.name))

    def _overwrite_error(self, register: Register) -> TargetError:
        observation = f"The master wrote to {register.table} address {register.address}."
        if register.name in self.inputs:
            return Overwritten(register.name, observation)
        return TargetError(f"only the rig may write {register.name}. {observation} It should copy the count to `done`")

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

    def _publish(self, values: Mapping[str, float]) -> None:
        for name in self.inputs:
            if name in values and self._memory.set(self._registers[name], values[name]):
                self.counts.clamped += 1
        self._newest_sample = time.perf_counter()

    def _values(self, names: Sequence[str]) -> list[float]:
        return [self._memory.get(self._registers[name]) for name in names]

    def _receive_request(self, span: _Span) -> list[Register]:
        """Count a request, and return the values that it touches. The first request waits for the first sample."""
        count = span.end - span.address
        with self._changed:
            self._has_polled = True
            self._last_request_at = time.perf_counter()
            self.counts.bytes += math.ceil(count / 8) if span.table in BIT_TABLES else 2 * count
            self._changed.notify_all()
        self._has_first_sample.wait(self._timeout_s)
        return [register for register in self._registers.values() if span.touches(register)]

    def _is_valid(self, span: _Span, touched: Sequence[Register]) -> bool:
        """Return whether a request stays within its table, and takes each of its values whole."""
        return self._memory.contains(span) and all(span.contains(register) for register in touched)


@dataclass(frozen=True)
class _Span:
    """The addresses that one request covers."""

    table: Table
    address: int
    end: int

    def touches(self, register: Register) -> bool:
        return register.table == self.table and register.address < self.end and self.address < register.end

    def contains(self, register: Register) -> bool:
        return self.address <= register.address and register.end <= self.end

    def part(self, data: bytes, register: Register) -> bytes:
        """Return one value's bytes out of the request's data."""
        return data[2 * (register.address - self.address) : 2 * (register.end - self.address)]


class _Memory:
    """The server's tables, with two bytes for each address. Each table ends with its last value."""

    def __init__(self, registers: Sequence[Register]) -> None:
        sizes = {register.table: register.end for register in sorted(registers, key=lambda register: register.end)}
        self._tables = {table: bytearray(2 * size) for table, size in sizes.items()}

    def contains(self, span: _Span) -> bool:
        return 2 * span.end <= len(self._tables.get(span.table, b""))

    def read(self, span: _Span | Register) -> bytes:
        return bytes(self._tables[span.table][2 * span.address : 2 * span.end])

    def get(self, register: Register) -> float:
        return register.decode(self.read(register))

    def set(self, register: Register, value: float) -> bool:
        """Store a value, and return whether it had to be clamped."""
        data, clamped = register.encode(value)
        self.copy(register, data)
        return clamped

    def copy(self, register: Register, data: bytes) -> None:
        """Store a value's bytes as they are. A flag leaves the other bits of its register alone."""
        if register.bit is not None:
            other_bits = int.from_bytes(self.read(register)) & ~register.mask
            data = (other_bits | int.from_bytes(data) & register.mask).to_bytes(2)
        self._tables[register.table][2 * register.address : 2 * register.end] = data
