"""An emulated board, which runs only when it is told to, and keeps its own time."""

from __future__ import annotations

import ctypes
import math
from enum import IntEnum
from typing import NamedTuple

from firmware.runtime.sources import Chip
from targets.errors import FirmwareCrash, SetupError, TargetError
from targets.runners.emulator.chip_model import DEFAULT_CRYSTAL_HZ, chip_model
from targets.runners.emulator.library import LINE_BYTES, TICKS_PER_S, native_library
from targets.runners.emulator.machine import assemble
from targets.runners.emulator.program import read_program
from targets.runners.emulator.stops import Stop, crash_text

# Ticks are counted in 64 bits. Half of that leaves room for any event that is still to come.
_LAST_TICK = 2**63

# Firmware that resets itself this often within a second of board time is stuck doing so.
_MOST_RESETS_A_SECOND = 100


class _ResetCause(IntEnum):
    """As `reset_cause` in `native/board.h`."""

    POWER = 0
    PIN = 1
    SOFTWARE = 2
    WATCHDOG = 3


class Work(NamedTuple):
    """What the processor has done since it was last asked. A figure of 0 was not observed."""

    elapsed_s: float
    awake_s: float
    step_cycles: int
    """The longest call of the step function. Without one, the longest stretch between two sleeps."""
    step_instructions: int
    stack_peak_bytes: int
    """Since power-on, of the stack that has gone deepest."""


class Board:
    """A chip with an image in its flash. It is a `targets.device.Wire` to its UART, and a `targets.device.Clock`.

    Whatever lets time pass raises `FirmwareCrash` if the firmware crashes, and `TargetError` if it uses something that
    is not modelled.
    """

    checks_integrity = False

    def __init__(self, chip: Chip, elf: bytes, crystal_hz: int = DEFAULT_CRYSTAL_HZ) -> None:
        """Power the board on, or raise `SetupError` if the image is not for its chip."""
        self.chip = chip
        self.model = chip_model(chip.name)
        self.program = read_program(elf, self.model, chip.name)
        self.survives_crashes = False
        """Whether to go on as the chip would: in the fault handler, or from the watchdog's reset."""
        self.crashes: list[str] = []
        self.restarts = 0
        """How often the chip has been reset, other than by the rig."""
        self.reset_at_s = 0.0
        self._native = native_library()
        self._machine = assemble(chip, self.model, self.program)
        self._address = self._machine.address
        self.seen = self._machine.seen
        self._buffer = ctypes.create_string_buffer(LINE_BYTES)
        # The rig's own time. The chip may be a little further on, since it stops only between blocks of instructions.
        self._now = 0
        self._counted = (0, 0)
        self._reset_ticks: list[int] = []

        settings = self._machine.settings
        settings.crystal_hz = crystal_hz
        settings.main_address = self._address_of("main")
        settings.current_task_address = self._address_of("pxCurrentTCB")
        self.plug(self.model.uart)
        self._native.board_reset(self._address, _ResetCause.POWER)

    @property
    def clock(self) -> Board:
        """The clock by which its serial line is timed."""
        return self

    @property
    def clock_hz(self) -> int:
        """The processor's clock, as the firmware has set it."""
        return round(TICKS_PER_S / int(self.seen.cycle_ticks))

    @property
    def echoes(self) -> bool:
        """Whether the chip hears what it sends, as it may on an RS-485 line."""
        return bool(self._machine.settings.line_echoes)

    @echoes.setter
    def echoes(self, echoes: bool) -> None:
        self._machine.settings.line_echoes = echoes

    def time_function(self, name: str) -> None:
        """Have `take_work` time the calls of this function. Choose it before the board first runs."""
        self._machine.settings.step_address = self._address_of(name)

    def skip_polling(self) -> None:
        """Skip ahead while the firmware polls its UART. See `native/waiting.c` for when that is safe."""
        self._machine.settings.skips_polling = True

    def now(self) -> float:
        """Return the board's time in seconds."""
        return self._now / TICKS_PER_S

    def sleep(self, duration_s: float) -> None:
        """Let the board run for this long."""
        self._run_until(self._tick_after(duration_s))

    def boot(self, longest_s: float) -> None:
        """Run until the start-up code has initialised the variables: to `main`, or the first sleep or interrupt."""
        until = round((self.reset_at_s + longest_s) * TICKS_PER_S)
        while self.seen.is_booting and self.seen.now < until:
            self._run_a_while(until, listens=False)
        self.seen.is_booting = False
        self._now = max(self._now, self.seen.now)

    def press_reset(self) -> None:
        """Reset the chip by its pin."""
        self.reset_at_s = self.now()
        self._native.board_reset(self._address, _ResetCause.PIN)

    def jump(self, address: int) -> None:
        """Make the processor go on at this address, as a debugger could."""
        self._native.board_jump(self._address, address)

    def take_work(self) -> Work:
        """Return what the processor has done since the last call."""
        seen = self.seen
        counted_to, asleep_before = self._counted
        elapsed = seen.now - counted_to
        awake = elapsed - (seen.asleep - asleep_before)
        step_cycles = seen.step_cycles if self._machine.settings.step_address else seen.burst_cycles
        stack_bytes = 0 if seen.has_unwatched_stack else seen.stack_peak
        work = Work(elapsed / TICKS_PER_S, awake / TICKS_PER_S, step_cycles, seen.step_instructions, stack_bytes)
        self._counted = (seen.now, seen.asleep)
        seen.step_cycles = seen.step_instructions = seen.burst_cycles = 0
        return work

    def plug(self, uart: str) -> None:
        """Connect the serial line to the UART of this name."""
        self._native.board_plug(self._address, self._base(uart))

    def character_s(self, uart: str) -> float:
        """Return the time of one character at a UART, or 0 while its receiver is off."""
        return int(self._native.board_character_time(self._address, self._base(uart))) / TICKS_PER_S

    def send(self, frame: bytes) -> None:
        """Start to send bytes to the chip. They take their time on the wire."""
        self._native.board_send(self._address, frame, len(frame))

    def receive(self, timeout_s: float) -> bytes:
        """Run until the chip has sent some bytes and paused, or until the timeout. Return the bytes."""
        until = self._tick_after(timeout_s)
        while not (count := self._native.board_take(self._address, self._buffer)) and self.seen.now < until:
            self._run_a_while(until, listens=True)
        self._now = max(self._now, self.seen.last_byte_at) if count else until
        return ctypes.string_at(self._buffer, count)

    def close(self) -> None:
        """Do nothing: the line needs no closing."""

    def read_memory(self, address: int, size: int) -> bytes:
        """Return some bytes of RAM or flash."""
        return ctypes.string_at(self._host_address(address, size), size)

    def write_memory(self, address: int, data: bytes) -> None:
        """Change some bytes of RAM, between two instructions."""
        ctypes.memmove(self._host_address(address, len(data)), data, len(data))

    def drive_pin(self, peripheral: str, channel: int, level: int) -> None:
        """Apply 0 or 1 to a pin of a port, or counts to a channel of an ADC."""
        self._native.board_drive(self._address, self._base(peripheral), channel, level)

    def was_converted(self, adc: str, channel: int) -> bool:
        """Return whether an ADC has ever converted this channel."""
        return bool(self._native.board_used_inputs(self._address, self._base(adc)) >> channel & 1)

    def probe_pin(self, peripheral: str, channel: int) -> int:
        """Watch a pin of a port or a PWM channel of a timer, and return the probe."""
        return self._probe(self._base(peripheral), channel)

    def probe_variable(self, address: int, struct_letter: str) -> int:
        """Watch a variable, and return the probe."""
        return self._probe(address, ord(struct_letter))

    def level(self, probe: int) -> float:
        """Return a variable's value, a pin's level or a duty from 0 to 1. A pin that nothing drives gives NaN."""
        return float(self._native.board_level(self._address, probe))

    def take_mean(self, probe: int) -> float:
        """Return a probe's mean level since the last call. A pin that nothing drives counts as low."""
        return float(self._native.board_take_mean(self._address, probe))

    def gating_hint(self) -> str:
        """Return a sentence on a register that the firmware used while its clock was off, or nothing."""
        if not self.seen.gated_address:
            return ""
        return f". It used {self.model.register_at(self.seen.gated_address)} while that clock was off in the RCC"

    def _probe(self, address: int, channel: int) -> int:
        probe = int(self._native.board_probe(self._address, address, channel))
        if probe < 0:
            raise SetupError("the emulator cannot watch so many outputs. Map fewer")
        return probe

    def _base(self, peripheral: str) -> int:
        return self.model.peripherals[peripheral].base

    def _address_of(self, name: str) -> int:
        symbol = self.program.symbols.get(name)
        return symbol.address if symbol else 0

    def _host_address(self, address: int, size: int) -> int:
        for region, content in self._machine.memories.items():
            if region.holds(address, size):
                return ctypes.addressof(content) + address - region.start
        raise SetupError(f"the {self.chip.name} has no memory at {address:#010x}")

    def _tick_after(self, duration_s: float) -> int:
        tick = self._now + math.ceil(max(duration_s, 0) * TICKS_PER_S)
        if tick > _LAST_TICK:
            raise TargetError(f"the emulator's clock ends after {_LAST_TICK // TICKS_PER_S // 86400} days")
        return tick

    def _run_until(self, until: int) -> None:
        while self.seen.now < until:
            self._run_a_while(until, listens=False)
        self._now = until

    def _run_a_while(self, until: int, *, listens: bool) -> None:
        self._native.board_run(self._address, until, listens)
        if self.seen.stop:
            self._handle(Stop(self.seen.stop))

    def _handle(self, stop: Stop) -> None:
        if stop is Stop.RESET_REQUEST:
            self._restart(_ResetCause.SOFTWARE)
            return
        address = self.seen.stop_address
        place = self.program.place_of(self.seen.stop_pc)
        if stop is Stop.BAD_CLOCK:
            crystal_mhz = self._machine.settings.crystal_hz / 1e6
            raise TargetError(
                f"in {place} the firmware sets the system clock to {address / 1e6:g} MHz, at which the chip cannot "
                f"run. If the board's crystal is not {crystal_mhz:g} MHz, set target.crystal_hz"
            )
        if stop in (Stop.UNMODELLED_REGISTER, Stop.UNMODELLED_SETTING):
            what = "uses" if stop is Stop.UNMODELLED_REGISTER else "chooses a mode in"
            raise TargetError(
                f"in {place} the firmware {what} {self.model.register_at(address)}, which the emulator does not "
                "model. Leave that out of this build, or test it on a board"
            )
        text = crash_text(stop, place, address)
        self.crashes.append(text)
        if not self.survives_crashes or stop is Stop.LOCKUP:
            raise FirmwareCrash(text)
        if stop is Stop.WATCHDOG:
            self._restart(_ResetCause.WATCHDOG)
        else:
            self._native.board_take_fault(self._address)

    def _restart(self, cause: _ResetCause) -> None:
        now = self.seen.now
        self._reset_ticks = [*(tick for tick in self._reset_ticks if now - tick < TICKS_PER_S), now]
        if len(self._reset_ticks) > _MOST_RESETS_A_SECOND:
            place = self.program.place_of(self.seen.stop_pc)
            raise FirmwareCrash(f"the firmware resets the chip again and again, in {place}")
        self.restarts += 1
        self.reset_at_s = now / TICKS_PER_S
        self._native.board_reset(self._address, cause)
