"""Replaying what the device was sent through the integer reference, and through floating point."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from firmware.blocks.channel import CONTROLLER_STATUS, ControllerStatus
from firmware.emit.first_release import running_kernel
from firmware.kernel.evaluate import FloatEvaluator, IntegerEvaluator
from firmware.kernel.program import Kernel
from firmware.runtime.registers import HOLD_INPUT
from hil.core.arrays import FloatArray
from hil.core.record import Diagnostic, Record
from hil.core.rig import Rig
from hil.core.signals import Tap

# This many steps are evaluated at once, which bounds the memory that a long run takes.
_BLOCK_TICKS = 20_000


class _Steps(NamedTuple):
    """What the references give, with a row for each step."""

    outputs: FloatArray
    saturations: FloatArray
    float_outputs: FloatArray


class _References:
    """The kernel in exact integers and in floating point, stepped together."""

    def __init__(self, kernel: Kernel) -> None:
        self._integer = IntegerEvaluator(kernel)
        self._float = FloatEvaluator(kernel)
        self._input_counts = np.array([port.resolution for port in kernel.inputs])
        self._output_counts = np.array([port.resolution for port in kernel.outputs])

    def reset(self) -> None:
        self._integer.reset()
        self._float.reset()

    def step(self, inputs: FloatArray) -> _Steps:
        words, saturations = self._integer.run(np.round(inputs / self._input_counts))
        return _Steps(words * self._output_counts, saturations.astype(float), self._float.run(inputs))

    def watchdog_step(self, inputs: FloatArray) -> _Steps:
        """Take the step that the watchdog takes: the same inputs, with a request to freeze."""
        frozen = inputs.copy()
        frozen[:, HOLD_INPUT] = 1
        return self.step(frozen)


def compare_with_reference(kernel: Kernel, rig: Rig, record: Record) -> dict[Diagnostic, FloatArray]:
    """Find for each tick whether the firmware differs from the integer reference, and its gap to floating point."""
    if record.device.identity:
        kernel = running_kernel(kernel, int(record.device.identity, 16)) or kernel
    sent = [record.columns[port.name, Tap.MEASURED] for port in kernel.inputs]
    answered = [record.columns[rig.output_column(port.name)] for port in kernel.outputs]
    restarts = record.diagnostics[Diagnostic.RESTART]
    unasked_steps = record.diagnostics[Diagnostic.UNASKED_STEPS]
    mismatch: FloatArray = np.zeros(len(restarts), np.float32)
    float_error: FloatArray = np.zeros(len(restarts), np.float32)
    references = _References(kernel)

    def rows(columns: list[FloatArray], ticks: np.ndarray) -> FloatArray:
        return np.column_stack([column[ticks] for column in columns])

    answered_ticks = np.flatnonzero(record.diagnostics[Diagnostic.UNANSWERED] == 0)
    # A tick with a restart or a watchdog's step is a block by itself.
    special = np.flatnonzero((restarts[answered_ticks] != 0) | (unasked_steps[answered_ticks] != 0)).tolist()
    edges = {*range(0, len(answered_ticks), _BLOCK_TICKS), *special, *(n + 1 for n in special), len(answered_ticks)}
    for start, stop in itertools.pairwise(sorted(edges)):
        ticks = answered_ticks[start:stop]
        if restarts[ticks[0]]:
            references.reset()
        stepped_before, stepped_after = _watchdog_steps(record, int(ticks[0]))
        saturations = np.zeros(len(ticks))
        if stepped_before and start:
            saturations += references.watchdog_step(rows(sent, answered_ticks[start - 1 : start])).saturations
        expected = references.step(rows(sent, ticks))
        saturations += expected.saturations
        if stepped_after:
            expected = references.watchdog_step(rows(sent, ticks))
            saturations += expected.saturations
        outputs = rows(answered, ticks)
        outputs_differ = (outputs != expected.outputs).any(axis=1)
        mismatch[ticks] = outputs_differ | (record.diagnostics[Diagnostic.SATURATIONS][ticks] != saturations)
        float_error[ticks] = np.abs(outputs - expected.float_outputs).max(axis=1)
    return {Diagnostic.MISMATCH: mismatch, Diagnostic.FLOAT_ERROR: float_error}


def _watchdog_steps(record: Record, tick: int) -> tuple[bool, bool]:
    """The watchdog can step once before a request is heard, and once more before its reply is."""
    count = record.diagnostics[Diagnostic.UNASKED_STEPS][tick]
    status = record.true(CONTROLLER_STATUS)[tick]
    is_frozen = status == ControllerStatus.FROZEN
    after = bool(count and (is_frozen or (count > 1 and status == ControllerStatus.SENSOR_FAULT)))
    return bool(count > after), after
