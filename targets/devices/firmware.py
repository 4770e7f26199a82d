"""Talking to our own firmware, on any target, through its register map."""

from __future__ import annotations

import math
import struct
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from firmware.kernel.program import WORD_MAX, WORD_MIN, Kernel
from firmware.runtime import registers as reg
from targets.device import Reply
from targets.devices.handshake import await_done, next_count
from targets.errors import TargetError
from targets.links.modbus.client import Client, Refusal

_INFO_WIDTHS = (1, 1, 2, 2, 1, 1, 2)


@dataclass(frozen=True)
class Timing:
    """What the device does by its own clock. Zero turns either off."""

    period_s: float = 0.0
    watchdog_s: float = 0.0


def read_identity(client: Client) -> tuple[int, int]:
    """(identity, where the map starts) of the firmware that runs there."""
    client.wait_for_boot(reg.INFO_AT)
    for base in (0, reg.PLC_BASE):
        try:
            # One register first: if a longer read were refused, the client would shorten all later requests.
            client.read(base + reg.INFO_AT, (1,))
            magic, version, identity, *_ = reg.INFO.unpack(client.read(base + reg.INFO_AT, _INFO_WIDTHS))
        except Refusal:
            continue
        if (magic, version) == (reg.MAGIC, reg.VERSION):
            return identity, base
    raise TargetError(
        "the device does not run our firmware. Flash it with `hil flash`, "
        "or describe its registers under [target.registers]"
    )


class FirmwareDevice:
    """Opening it checks the identity and resets the law."""

    detects_restarts = True
    observes_steps = True

    def __init__(self, client: Client, kernel: Kernel, timing: Timing) -> None:
        self.identity, self._base = read_identity(client)
        if self.identity != (wanted := reg.identity(kernel)):
            raise TargetError(
                f"the device runs another image: its identity is {self.identity:016x}, "
                f"and this rig's is {wanted:016x}. Flash it again"
            )
        self.inputs = tuple(signal.name for signal in kernel.inputs)
        self.outputs = tuple(signal.name for signal in kernel.outputs)
        self.counts = client.counts
        self._client, self._timing = client, timing
        self._in_scales = [signal.resolution for signal in kernel.inputs]
        self._out_scales = [signal.resolution for signal in kernel.outputs]
        self._request = struct.Struct(f">{len(self.inputs)}iH")
        self._results = struct.Struct(f">HHII{len(self.outputs)}i")
        self._last: list[float] = []
        self.reset()

    def resolution(self, name: str) -> float:
        return (self._in_scales + self._out_scales)[(self.inputs + self.outputs).index(name)]

    def reset(self) -> None:
        self._configure(reg.COMMAND_RESET)
        # A PLC obeys at its next scan.
        self._await_count(reg.SETTINGS_AT, (1,), 0)
        self._count, self._steps, self._saturations = 1, 0, 0

    def exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        words = [math.floor(value / scale + 0.5) for value, scale in zip(values, self._in_scales, strict=True)]
        if min(words) < WORD_MIN or max(words) > WORD_MAX:
            self.counts.clamped += sum(not WORD_MIN <= word <= WORD_MAX for word in words)
            words = [min(max(word, WORD_MIN), WORD_MAX) for word in words]
        request = self._request.pack(*words, self._count)
        started = time.perf_counter()
        reply = self._step(request)
        latency_s = time.perf_counter() - started
        self._count = next_count(self._count)

        _, steps, saturations, ticks, *outputs = self._results.unpack(reply)
        unasked = (steps - self._steps - 1) & 0xFFFF
        restarted = steps == 1 and self._steps != 0 and not self._timing.period_s
        if self._timing.period_s:
            unasked, restarted = 0, (steps - self._steps) & 0xFFFF > 0x7FFF or (steps == 1 < self._steps)
        if restarted:
            unasked = self._saturations = 0
            self._configure(0)
        added = (saturations - self._saturations) & 0xFFFFFFFF
        self._steps, self._saturations = steps, saturations
        self._last = [word * scale for word, scale in zip(words, self._in_scales, strict=True)]
        outputs = [word * scale for word, scale in zip(outputs, self._out_scales, strict=True)]
        return Reply(self._last, outputs, latency_s, restarted, unasked, added, ticks)

    def make_safe(self, values: Mapping[str, float]) -> None:
        """One last step with `hold` set, which sends the actuator to its safe value if it has one."""
        if self._last:
            held = [values.get(name, last) for name, last in zip(self.inputs, self._last, strict=True)]
            held[reg.HOLD_INPUT] = 1
            # An exchange that was cut short may have used up the present count.
            self._count = next_count(self._count)
            self.exchange(0.0, held)

    def _configure(self, command: int) -> None:
        period_us, watchdog_ms = round(self._timing.period_s * 1e6), math.ceil(self._timing.watchdog_s * 1e3)
        settings = struct.pack(">HHII", command, 0, period_us, watchdog_ms)
        self._client.write(self._base + reg.SETTINGS_AT, (1, 1, 2, 2), settings)

    def _step(self, request: bytes) -> bytes:
        client, inputs_at, results_at = self._client, self._base + reg.INPUTS_AT, self._base + reg.RESULTS_AT
        # A PLC steps at its next scan, so even with function 23 it could not answer at once.
        if not self._base and (
            reply := client.write_and_read(inputs_at, request, results_at, self._results.size // 2, request[-2:])
        ):
            return reply
        client.write(inputs_at, (2,) * len(self.inputs) + (1,), request)
        widths = (1, 1) + (2,) * (2 + len(self.outputs))
        return self._await_count(reg.RESULTS_AT, widths, self._count)

    def _await_count(self, address: int, widths: Sequence[int], count: int) -> bytes:
        """Read a block of the map until its first register holds the count, and return that reading."""
        reading = b""

        def read_first_register() -> int:
            nonlocal reading
            reading = self._client.read(self._base + address, widths)
            return int.from_bytes(reading[:2])

        await_done(read_first_register, count, self._client.settings.total_timeout_s)
        return reading
