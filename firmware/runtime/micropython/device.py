"""The control algorithm behind its registers: the handshake, reset, the step timer and the watchdog."""

from array import array
from time import ticks_diff, ticks_us

import law
import registers as reg
import settings
from micropython import heap_lock, heap_unlock


def _zeros(kind: str, size: int) -> "array[int]":
    return array(kind, (0 for _ in range(size)))


def _get_32_bits(words: "array[int]", at: int) -> int:
    return words[at] << 16 | words[at + 1]


def _put_32_bits(words: "array[int]", at: int, value: int) -> None:
    words[at] = value >> 16 & 0xFFFF
    words[at + 1] = value & 0xFFFF


def _put_words(words: "array[int]", at: int, values: "array[int] | tuple[int, ...]") -> None:
    for i in range(len(values)):
        _put_32_bits(words, at + 2 * i, values[i])


class Block:
    """Consecutive registers, starting at the address `first`."""

    def __init__(self, first: int, words: "array[int]") -> None:
        self.first = first
        self.words = words


def _find(blocks: "tuple[Block, ...]", address: int, count: int) -> "Block | None":
    for block in blocks:
        if block.first <= address and address + count <= block.first + len(block.words):
            return block
    return None


class Device:
    """The device's registers, and what it does when they are written or time passes."""

    def __init__(self, reset_cause: int = reg.RESET_POWER_UP) -> None:
        """Give every register its power-up value. The outputs are safe until the first inputs come."""
        self._settings = _zeros("H", reg.SETTINGS_SIZE)
        self._boot = _zeros("H", reg.BOOT_SIZE)
        self._inputs = _zeros("H", 2 * law.INPUTS + 1)
        self._results = _zeros("H", reg.RESULT_OUTPUTS + 2 * law.OUTPUTS)
        self._writable = (Block(reg.SETTINGS_AT, self._settings), Block(reg.INPUTS_AT, self._inputs))
        info = Block(reg.INFO_AT, array("H", reg.INFO_VALUES))
        boot = Block(reg.BOOT_AT, self._boot)
        self._readable = (Block(reg.RESULTS_AT, self._results), info, boot, self._writable[0], self._writable[1])
        self._latched = _zeros("i", law.INPUTS)
        self._outputs = _zeros("i", law.OUTPUTS)
        self._ticks = ticks_us()
        self._since_inputs_us = 0
        self._to_next_step_us = 0
        self.inputs_received = False
        self._watchdog_expired = False

        self._boot[reg.BOOT_RESET_CAUSE] = reset_cause
        _put_32_bits(self._boot, reg.BOOT_PERIOD_US, settings.BUILT_IN_PERIOD_US)
        _put_32_bits(self._boot, reg.BOOT_WATCHDOG_MS, settings.BUILT_IN_WATCHDOG_MS)
        _put_32_bits(self._settings, reg.SETTING_PERIOD_US, settings.BUILT_IN_PERIOD_US)
        _put_32_bits(self._settings, reg.SETTING_WATCHDOG_MS, settings.BUILT_IN_WATCHDOG_MS)
        _put_words(self._inputs, 0, settings.POWER_UP_INPUTS)
        self._reset()

    def fail_safe(self) -> None:
        """Start again after an exception, with safe outputs, and record that it happened."""
        self._boot[reg.BOOT_RESET_CAUSE] = reg.RESET_FAULT
        self._reset()

    def readable(self, address: int, count: int) -> "Block | None":
        """Find the block that holds a range of registers, or return None if not all of it may be read."""
        return _find(self._readable, address, count)

    def writable(self, address: int, count: int) -> "Block | None":
        """Find the block that holds a range of registers, or return None if not all of it may be written."""
        return _find(self._writable, address, count)

    def written(self, address: int, count: int) -> None:
        """Act on a write, once all of it is in place."""
        request = self._inputs[-1]
        if self._settings[reg.SETTING_COMMAND] == reg.COMMAND_RESET:
            self._reset()
        elif address + count == reg.INPUTS_AT + len(self._inputs) and request != self._results[reg.RESULT_DONE]:
            self._latch()
            self._read_clock()
            period_us = _get_32_bits(self._settings, reg.SETTING_PERIOD_US)
            if self.inputs_received and period_us != 0:
                self._follow_master(period_us)
            else:
                # Half a period out of phase, so that the timer's steps never race the inputs.
                self._to_next_step_us = period_us + period_us // 2
                self._step()
            self._since_inputs_us = 0
            self.inputs_received = True
            self._watchdog_expired = False
            self._results[reg.RESULT_DONE] = request

    def poll(self) -> None:
        """Run the watchdog and the step timer. Call it often, whatever the line is doing."""
        if not self.inputs_received:
            return
        self._read_clock()
        period_us = _get_32_bits(self._settings, reg.SETTING_PERIOD_US)
        # A master may set another time, but cannot turn off a watchdog that is built in.
        watchdog_ms = _get_32_bits(self._settings, reg.SETTING_WATCHDOG_MS) or settings.BUILT_IN_WATCHDOG_MS
        timed_out = watchdog_ms != 0 and self._since_inputs_us // 1000 >= watchdog_ms
        if timed_out and not self._watchdog_expired:
            self._watchdog_expired = True
            self._latched[reg.HOLD_INPUT] = 1
            if period_us == 0:
                self._step()
        if period_us != 0 and self._to_next_step_us <= 0:
            # Deadlines are absolute, but steps that were missed are not made up.
            self._to_next_step_us += period_us
            if self._to_next_step_us <= 0:
                self._to_next_step_us = period_us
            self._step()

    def _follow_master(self, period_us: int) -> None:
        """Keep the timer's steps midway between the inputs of a master that sends once a period, as clocks drift."""
        if abs(self._since_inputs_us - period_us) <= period_us // reg.LOCK_TOLERANCE_DIVISOR:
            wanted_us = (period_us // 2 - self._to_next_step_us) // reg.LOCK_GAIN_DIVISOR
            limit_us = period_us // reg.LOCK_LIMIT_DIVISOR
            self._to_next_step_us += min(max(wanted_us, -limit_us), limit_us)

    def _reset(self) -> None:
        for i in range(reg.RESULT_OUTPUTS):
            self._results[i] = 0
        _put_words(self._results, reg.RESULT_OUTPUTS, settings.POWER_UP_OUTPUTS)
        self._inputs[-1] = 0  # The request.
        self._settings[reg.SETTING_COMMAND] = 0
        self.inputs_received = False
        self._watchdog_expired = False
        law.init()

    def _read_clock(self) -> None:
        ticks = ticks_us()
        passed_us = ticks_diff(ticks, self._ticks)
        self._ticks = ticks
        self._since_inputs_us += passed_us
        self._to_next_step_us -= passed_us

    def _latch(self) -> None:
        for i in range(law.INPUTS):
            high = (self._inputs[2 * i] ^ 0x8000) - 0x8000  # Extends the sign.
            # A value past 31 bits would go on the heap. Cut short, it still saturates in the law.
            self._latched[i] = min(max(high, -0x4000), 0x3FFF) << 16 | self._inputs[2 * i + 1]

    def _step(self) -> None:
        results = self._results
        started = ticks_us()
        # With the heap locked, call frames go on the stack too, so no collection can fall within a step.
        heap_lock()
        try:
            saturations = law.step(self._latched, self._outputs)
        finally:
            heap_unlock()
        _put_32_bits(results, reg.RESULT_STEP_TICKS, ticks_diff(ticks_us(), started) * reg.TICKS_PER_US)
        saturations += results[reg.RESULT_SATURATIONS + 1]
        results[reg.RESULT_SATURATIONS] = (results[reg.RESULT_SATURATIONS] + (saturations >> 16)) & 0xFFFF
        results[reg.RESULT_SATURATIONS + 1] = saturations & 0xFFFF
        _put_words(results, reg.RESULT_OUTPUTS, self._outputs)
        results[reg.RESULT_STEPS] = (results[reg.RESULT_STEPS] + 1) & 0xFFFF
