"""Named values in an emulated chip: its variables, its pins, and any that are in a Modbus map on its UART."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from targets.device import FieldBus, LinkCounts
from targets.errors import TargetError
from targets.links.chip.points import Pin, PinKind, Variable
from targets.links.number_types import NUMBER_TYPES
from targets.links.point import Point

if TYPE_CHECKING:
    from targets.runners.emulator.board import Board

# For this long after a reset, firmware may still be giving its variables their defaults. That is no overwrite.
_START_UP_S = 0.5

# Reading a handshake's count lets this much board time pass, so that waiting for it comes to an end.
_POLL_S = 2e-6


class ChipLink:
    """A `targets.device.FieldBus` to an emulated chip. A variable or a pin is read and written in no time."""

    def __init__(
        self, board: Board, points: Iterable[Point], outputs: Iterable[str], timeout_s: float, done: str | None
    ) -> None:
        """Wire the points that are variables or pins. `done` names a handshake's count, if there is one."""
        self.counts = LinkCounts()
        self.timeout_s = timeout_s
        self._board = board
        self._done = done
        self._modbus: FieldBus | None = None
        self._points = {point.name: point for point in points if isinstance(point, Variable | Pin)}
        self._addresses = {
            name: point.address_in(board.program, board.model)
            for name, point in self._points.items()
            if isinstance(point, Variable)
        }
        self._channels = {name: point.channel for name, point in self._points.items() if isinstance(point, Pin)}
        self._probes = {name: self._probe(name) for name in outputs if name in self._points}
        self._written: dict[str, float] = {}
        self._ever_driven: set[str] = set()
        self._written_while_starting: set[str] = set()
        self.write({p.name: p.nominal for p in self._points.values() if isinstance(p, Pin) and p.writable})

    @property
    def watches_outputs(self) -> bool:
        """Whether the outputs are variables or pins, whose means `take_means` gives."""
        return bool(self._probes)

    def add_modbus(self, modbus: FieldBus) -> None:
        """Reach all other names through this link."""
        self._modbus = modbus
        self.counts = modbus.counts

    def type_of(self, name: str) -> str:
        """Return the name of the value's type."""
        point = self._points.get(name)
        if isinstance(point, Pin):
            return {PinKind.ADC: "uint16", PinKind.PWM: "float64", PinKind.GPIO: "bool"}[point.kind]
        return point.type if point else self._bus().type_of(name)

    def resolution(self, name: str) -> float:
        """Return one count of a value, in the signal's unit. It is 0 for a floating-point value or a duty."""
        if name not in self._points:
            return self._bus().resolution(name)
        return 0.0 if NUMBER_TYPES[self.type_of(name)].is_float else abs(self._points[name].scale)

    def is_writable(self, name: str) -> bool:
        """Return whether the rig can write this value."""
        return self._points[name].writable if name in self._points else self._bus().is_writable(name)

    def can_tear(self, name: str) -> bool:
        """Return whether a read could mix an old and a new value. One of a variable or a pin cannot."""
        return name not in self._points and self._bus().can_tear(name)

    def requests_for(self, names: Sequence[str]) -> int:
        """Return how many Modbus requests it takes to read these values."""
        others = [name for name in names if name not in self._points]
        return self._bus().requests_for(others) if others else 0

    def read(self, names: Sequence[str]) -> list[float]:
        """Return the values as they stand, in the order of `names`."""
        others = [name for name in names if name not in self._points]
        values = dict(zip(others, self._bus().read(others), strict=True)) if others else {}
        return [values[name] if name in values else self._read_one(name) for name in names]

    def write(self, values: Mapping[str, float]) -> dict[str, float]:
        """Write the values, and return each as it was sent, after rounding and clamping."""
        sent = {name: self._write_one(name, value) for name, value in values.items() if name in self._points}
        if others := {name: value for name, value in values.items() if name not in sent}:
            sent |= self._bus().write(others)
        return sent

    def take_means(self) -> dict[str, float]:
        """Return each output's mean since the last call."""
        return {name: self._scaled(name, self._board.take_mean(probe)) for name, probe in self._probes.items()}

    def finish(self) -> None:
        """Raise `TargetError` if the firmware never used a pin. The map is then wrong, whatever the run showed."""
        for name, channel in self._channels.items():
            pin = self._points[name]
            assert isinstance(pin, Pin)
            if pin.is_output:
                self._read_one(name)
            if pin.is_output and name not in self._ever_driven:
                unused = "drove"
            elif pin.kind is PinKind.ADC and not self._board.was_converted(*channel):
                unused = "converted"
            else:
                continue
            raise TargetError(
                f"the firmware never {unused} {pin.place}, to which {name} is mapped. "
                f"Check target.registers.{name}{self._board.gating_hint()}"
            )

    def _bus(self) -> FieldBus:
        assert self._modbus is not None
        return self._modbus

    def _probe(self, name: str) -> int:
        point = self._points[name]
        if isinstance(point, Variable):
            return self._board.probe_variable(self._addresses[name], point.struct_format[-1])
        return self._board.probe_pin(*self._channels[name])

    def _scaled(self, name: str, level: float) -> float:
        point = self._points[name]
        if isinstance(point, Pin):
            return point.scaled(level * point.kind.full_scale)
        return point.scaled(min(level, 1.0) if point.type == "bool" else level)

    def _read_one(self, name: str) -> float:
        point = self._points[name]
        if name == self._done:
            self._board.sleep(_POLL_S)
            self.counts.bytes += point.size if isinstance(point, Variable) else 1
        if isinstance(point, Variable):
            if name in self._written_while_starting:
                return self._written[name]
            (raw,) = struct.unpack(point.struct_format, self._board.read_memory(self._addresses[name], point.size))
            return self._scaled(name, raw)
        if not point.is_output:
            return self._written[name]
        level = self._board.level(self._probes[name])
        if math.isnan(level):
            return point.scaled(0.0)
        self._ever_driven.add(name)
        return self._scaled(name, level)

    def _write_one(self, name: str, value: float) -> float:
        point = self._points[name]
        raw, is_clamped = NUMBER_TYPES[self.type_of(name)].fit(point.unscaled(value))
        if isinstance(point, Variable):
            self._board.write_memory(self._addresses[name], struct.pack(point.struct_format, raw))
            if self._board.now() - self._board.reset_at_s < _START_UP_S and name not in self._probes:
                self._written_while_starting.add(name)
            else:
                self._written_while_starting.discard(name)
        else:
            is_clamped = is_clamped or raw > point.kind.full_scale
            raw = min(raw, point.kind.full_scale)
            self._board.drive_pin(*self._channels[name], int(raw))
        self.counts.clamped += is_clamped
        self._written[name] = point.scaled(raw)
        return self._written[name]
