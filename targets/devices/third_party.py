"""Talking to a controller that someone else programmed, through its own registers."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from targets.device import Reply
from targets.devices.handshake import await_done, next_count
from targets.errors import TargetError
from targets.links.modbus.client import Client
from targets.links.modbus.registers import Register, blocks


@dataclass(frozen=True)
class DeviceMap:
    inputs: tuple[Register, ...]
    """What the rig writes."""
    outputs: tuple[Register, ...]
    handshake: tuple[Register, Register] | None = None
    """`request` and `done`. Without them the device runs free."""
    reset: tuple[Register, float] | None = None
    """What to write where, to restart its law."""

    @property
    def sides(self) -> tuple[tuple[Register, ...], tuple[Register, ...]]:
        return self.inputs, self.outputs

    def resolution(self, name: str) -> float:
        return next(register.resolution for register in self.inputs + self.outputs if register.name == name)


class ThirdPartyDevice:
    """Uses functions 3, 4 and 16 (or 6), which every device has. Function 23 is never tried."""

    def __init__(self, client: Client, layout: DeviceMap) -> None:
        self.inputs = tuple(register.name for register in layout.inputs)
        self.outputs = tuple(register.name for register in layout.outputs)
        self.counts = client.counts
        self.detects_restarts = layout.handshake is not None
        self.observes_steps = layout.handshake is not None
        self._client, self._layout = client, layout
        self._count, self._stepped = 0, False
        self._writes, self._reads = blocks(layout.inputs), blocks(layout.outputs)
        client.wait_for_boot(layout.outputs[0].address, layout.outputs[0].table)
        # A wrong address shows here, before anything has been written.
        self._read()
        if layout.reset:
            self.reset()
        else:
            self._synchronise()

    def resolution(self, name: str) -> float:
        return self._layout.resolution(name)

    def reset(self) -> None:
        if self._layout.reset is None:
            raise TargetError("the device cannot be reset: its map has no `reset` register")
        self._write([[self._layout.reset[0]]], {self._layout.reset[0].name: self._layout.reset[1]})
        self._synchronise()

    def exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        handshake, patience_s = self._layout.handshake, self._client.settings.patience_s
        restarted = handshake is not None and self._stepped and self._word(handshake[1]) != self._count
        started = time.perf_counter()
        sent = self._write(self._writes, dict(zip(self.inputs, values, strict=True)))
        if handshake is None:
            outputs = self._read_untorn()
        else:
            request, done = handshake
            count, self._stepped = next_count(self._count), False
            self._client.write(request.address, (1,), count.to_bytes(2))
            await_done(lambda: self._client.read(done.address, (1,), done.table), count, patience_s)
            outputs = self._read()
            self._count, self._stepped = count, True
        return Reply([sent[name] for name in self.inputs], outputs, time.perf_counter() - started, restarted)

    def make_safe(self, values: Mapping[str, float]) -> None:
        """Write each safe value whose signal has a holding register, the actuator's last."""
        for group in self._layout.sides:
            self._write(blocks(r for r in group if r.name in values and r.table == "holding"), values)

    def _synchronise(self) -> None:
        """Carry on from the counts that the device holds, so that the next is new to it."""
        held = [self._word(register) for register in self._layout.handshake or ()]
        self._count, self._stepped = max(held, default=0), False
        while next_count(self._count) in held:
            self._count = next_count(self._count)

    def _word(self, register: Register) -> int:
        return int.from_bytes(self._client.read(register.address, (1,), register.table))

    def _write(self, runs: list[list[Register]], values: Mapping[str, float]) -> dict[str, float]:
        sent = {}
        for run in runs:
            data = b""
            for register in run:
                encoded, clamped = register.encode(values[register.name])
                self.counts.clamped += clamped
                sent[register.name] = register.decode(encoded)
                data += encoded
            self._client.write(run[0].address, [register.width for register in run], data)
        return sent

    def _read(self) -> list[float]:
        values = {}
        for run in self._reads:
            data = self._client.read(run[0].address, [register.width for register in run], run[0].table)
            for register in run:
                values[register.name] = register.decode(data[: 2 * register.width])
                data = data[2 * register.width :]
        return [values[name] for name in self.outputs]

    def _read_untorn(self) -> list[float]:
        """A free scan can change a 32-bit value under a read. A torn one is the odd one out of three."""
        first = self._read()
        if all(register.width == 1 for register in self._layout.outputs) or first == (second := self._read()):
            return first
        readings = zip(first, second, self._read(), strict=True)
        return [math.nan if any(map(math.isnan, three)) else statistics.median(three) for three in readings]
