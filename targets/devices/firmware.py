"""Talking to our own firmware, on any target, through its register map."""

from __future__ import annotations

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from firmware.emit.first_release import running_kernel
from firmware.kernel.program import WORD_MAX, WORD_MIN, Kernel
from firmware.runtime import registers as reg
from firmware.runtime.settings import RuntimeSettings, SerialLine
from targets.device import Reply
from targets.devices.handshake import await_done, next_count
from targets.errors import TargetError
from targets.links.modbus.client import Client, Refusal

# How many registers each field of a block takes. `firmware.runtime.registers` lists the fields.
_INFO_WIDTHS = (1, 1, 2, 2, 1, 1, 2)
_SETTINGS_WIDTHS = (1, 1, 2, 2)
_RESULT_HEADER_WIDTHS = (1, 1, 2, 2)

# Each input and output is a 32-bit word.
_WORD_WIDTH = 2

# The command, a spare register, the step period in µs and the watchdog's timeout in ms.
_SETTINGS = struct.Struct(">HHII")
_NO_COMMAND = 0

# The cause of the last reset, a fault's exception number, and the built-in period in µs and watchdog in ms.
_BOOT = struct.Struct(">HHII")
_BOOT_WIDTHS = (1, 1, 2, 2)

# The firmware's counters wrap around: the steps at 16 bits, the saturations at 32.
_STEPS_MODULUS = 2**16
_SATURATIONS_MODULUS = 2**32


@dataclass(frozen=True)
class Timing:
    """What the device does by its own clock. Zero turns either off."""

    period_s: float = 0.0
    """It steps this often, whether or not it is asked to."""
    watchdog_s: float = 0.0
    """It freezes the controller after this long with no new inputs."""


class FirmwareInfo(NamedTuple):
    """What a device says of the firmware that it runs."""

    identity: int
    base: int
    """The address at which its register map starts."""


def read_identity(client: Client) -> FirmwareInfo:
    """Find our firmware's register map on a device, or raise `TargetError` if it has none."""
    client.wait_for_boot(reg.INFO_AT)
    for base in (0, reg.PLC_BASE):
        try:
            # One register first: if a longer read were refused, the client would shorten all later requests.
            client.read(base + reg.INFO_AT, (1,))
            magic, version, identity, *_ = reg.INFO.unpack(client.read(base + reg.INFO_AT, _INFO_WIDTHS))
        except Refusal:
            continue
        if magic == reg.MAGIC and version == reg.VERSION:
            return FirmwareInfo(identity, base)
    raise TargetError(
        "the device does not run our firmware. Flash it with `hil flash`, "
        "or describe its registers under [target.registers]"
    )


def url_on_line(url: str, line: SerialLine) -> str:
    """Give a serial port the baud rate and the parity of our firmware, unless its URL has line settings of its own."""
    if not url.startswith("rtu:") or "?" in url:
        return url
    return f"{url}?baud={line.baud}&parity={line.parity[0].upper()}"


def check_built_in(client: Client, base: int, wanted: RuntimeSettings) -> None:
    """Raise `TargetError` unless the device was built with this watchdog and this period."""
    _, _, period_us, watchdog_ms = _BOOT.unpack(client.read(base + reg.BOOT_AT, _BOOT_WIDTHS))
    if watchdog_ms != wanted.watchdog_ms:
        raise TargetError(
            f"the device was built with a watchdog of {watchdog_ms} ms, and this rig's target.watchdog is "
            f"{wanted.watchdog_ms} ms, where 0 is none. Flash it again"
        )
    if period_us != wanted.period_us:
        clock = "device" if period_us else "rig"
        raise TargetError(f'the device was built with target.clock = "{clock}", unlike this rig. Flash it again')


class FirmwareDevice:
    """A `targets.device.Device` that runs our firmware. Opening it checks its identity and resets the controller."""

    detects_restarts = True
    observes_steps = True

    def __init__(self, client: Client, kernel: Kernel, timing: Timing, built_in: RuntimeSettings | None = None) -> None:
        self.identity, self._base = read_identity(client)
        if running_kernel(kernel, self.identity) is None:
            raise TargetError(
                f"the device runs another image: its identity is {self.identity:016x}, "
                f"and this rig's is {reg.identity(kernel):016x}. Flash it again"
            )
        # An image of hilrig 0.1.0 has nothing built in. Any other is tested with the watchdog that it will run with.
        self.is_first_release = self.identity != reg.identity(kernel)
        if built_in and not self.is_first_release:
            check_built_in(client, self._base, built_in)
            if built_in.watchdog_ms:
                timing = replace(timing, watchdog_s=0.0)
        self.inputs = tuple(signal.name for signal in kernel.inputs)
        self.outputs = tuple(signal.name for signal in kernel.outputs)
        self.counts = client.counts
        self._client = client
        self._timing = timing
        self._input_scales = [signal.resolution for signal in kernel.inputs]
        self._output_scales = [signal.resolution for signal in kernel.outputs]
        # The inputs, then the handshake's count.
        self._request = struct.Struct(f">{len(self.inputs)}iH")
        # `done`, the steps and saturations so far, the last step's duration, then the outputs.
        self._results = struct.Struct(f">HHII{len(self.outputs)}i")
        self._last_sent: list[float] = []
        self.reset()

    def resolution(self, name: str) -> float:
        """Return one count of an input or output, in the signal's unit."""
        if name in self.inputs:
            return self._input_scales[self.inputs.index(name)]
        return self._output_scales[self.outputs.index(name)]

    def reset(self) -> None:
        """Put the controller back in its initial state."""
        self._write_settings(reg.COMMAND_RESET)
        # The firmware clears the command once it has obeyed, which a PLC does only at its next scan.
        self._await_count(reg.SETTINGS_AT, (1,), _NO_COMMAND)
        self._count = 1
        self._steps = 0
        self._saturations = 0

    def exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        """Send the inputs, let the controller take one step, and return its outputs."""
        input_words = self._to_words(values)
        request = self._request.pack(*input_words, self._count)
        started = self._client.clock.now()
        results = self._step(request)
        latency_s = self._client.clock.now() - started
        self._count = next_count(self._count)

        _, steps, saturations, step_ticks, *output_words = self._results.unpack(results)
        restarted = self._has_restarted(steps)
        if restarted:
            # The restart has cleared the device's counters and settings.
            self._saturations = 0
            self._write_settings(_NO_COMMAND)
        unasked_steps = 0 if restarted or self._timing.period_s else (steps - self._steps - 1) % _STEPS_MODULUS
        new_saturations = (saturations - self._saturations) % _SATURATIONS_MODULUS
        self._steps = steps
        self._saturations = saturations
        self._last_sent = _to_values(input_words, self._input_scales)
        return Reply(
            sent=self._last_sent,
            outputs=_to_values(output_words, self._output_scales),
            latency_s=latency_s,
            restarted=restarted,
            unasked_steps=unasked_steps,
            saturations=new_saturations,
            step_ticks=step_ticks,
        )

    def make_safe(self, values: Mapping[str, float]) -> None:
        """Take one last step with a freeze request, which sends each actuator that has a safe value to it."""
        if not self._last_sent:
            return
        inputs = [values.get(name, last) for name, last in zip(self.inputs, self._last_sent, strict=True)]
        inputs[reg.HOLD_INPUT] = 1
        # An exchange that was cut short may have used up the present count.
        self._count = next_count(self._count)
        self.exchange(0.0, inputs)

    def _to_words(self, values: Sequence[float]) -> list[int]:
        """Round the inputs to fixed point, and clamp and count any that do not fit."""
        words = [math.floor(value / scale + 0.5) for value, scale in zip(values, self._input_scales, strict=True)]
        if min(words) < WORD_MIN or max(words) > WORD_MAX:
            self.counts.clamped += sum(not WORD_MIN <= word <= WORD_MAX for word in words)
            words = [min(max(word, WORD_MIN), WORD_MAX) for word in words]
        return words

    def _has_restarted(self, steps: int) -> bool:
        """Return whether the device's count of its steps has started again since the last exchange."""
        if not self._timing.period_s:
            return steps == 1 and self._steps != 0
        # On its own clock it takes any number of steps between exchanges, but never half of the counter's range.
        went_back = (steps - self._steps) % _STEPS_MODULUS >= _STEPS_MODULUS // 2
        return went_back or (steps == 1 and self._steps > 1)

    def _write_settings(self, command: int) -> None:
        period_us = round(self._timing.period_s * 1e6)
        watchdog_ms = math.ceil(self._timing.watchdog_s * 1e3)
        settings = _SETTINGS.pack(command, 0, period_us, watchdog_ms)
        self._client.write(self._base + reg.SETTINGS_AT, _SETTINGS_WIDTHS, settings)

    def _step(self, request: bytes) -> bytes:
        """Write the inputs and the count, and return the results of that step."""
        inputs_at = self._base + reg.INPUTS_AT
        # A PLC steps at its next scan, so even with function 23 it could not answer at once.
        if self._base != reg.PLC_BASE:
            results_at = self._base + reg.RESULTS_AT
            done = self._count.to_bytes(2)
            if results := self._client.write_and_read(inputs_at, request, results_at, self._results.size // 2, done):
                return results
        self._client.write(inputs_at, (_WORD_WIDTH,) * len(self.inputs) + (1,), request)
        result_widths = _RESULT_HEADER_WIDTHS + (_WORD_WIDTH,) * len(self.outputs)
        return self._await_count(reg.RESULTS_AT, result_widths, self._count)

    def _await_count(self, address: int, widths: Sequence[int], count: int) -> bytes:
        """Read a block of the map until its first register holds the count, and return that reading."""
        reading = b""

        def read_first_register() -> int:
            nonlocal reading
            reading = self._client.read(self._base + address, widths)
            return int.from_bytes(reading[:2])

        await_done(read_first_register, count, self._client.settings.total_timeout_s, self._client.clock)
        return reading


def _to_values(words: Sequence[int], scales: Sequence[float]) -> list[float]:
    return [word * scale for word, scale in zip(words, scales, strict=True)]
