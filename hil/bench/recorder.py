"""Keeps every tick in memory by column, and writes the scenario's to `trace.csv` as they come."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TextIO

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.case import Case
from hil.core.record import Diagnostic
from hil.core.rig import Rig
from hil.core.signals import TIME, Tap


class Recorder:
    """Takes a row for each tick: the signals, and then the diagnostics. Append to `rows`, and `flush` now and then."""

    def __init__(
        self,
        rig: Rig,
        case: Case,
        signals: Sequence[tuple[str, Tap]],
        diagnostics: Sequence[Diagnostic],
        trace: TextIO | None,
    ) -> None:
        self.rows: list[tuple[float, ...]] = []
        self.length = 0
        # Pages that stay zero, or are never reached, take no memory.
        capacity = case.ticks + rig.margins.max_ticks * (1 + len(rig.margins.operating_times_s))
        self._signals = {column: np.zeros(capacity) for column in signals}
        # Seven digits are plenty for a diagnostic, and a long run has millions of each.
        self._diagnostics: dict[Diagnostic, FloatArray] = {name: np.zeros(capacity, np.float32) for name in diagnostics}
        self._case = case
        self._trace = trace
        self._traced_positions = [list(signals).index(column) for column in rig.trace_columns.values()]
        if trace:
            trace.write(",".join([TIME, *rig.trace_columns]) + "\n")
            trace.flush()

    def flush(self) -> None:
        """Move the rows to the columns and to the trace."""
        rows = self.rows[:]
        start = self.length
        if not rows:
            return
        table = np.array(rows, float)
        for column, values in zip((*self._signals.values(), *self._diagnostics.values()), table.T, strict=True):
            if values.any():
                column[start : start + len(rows)] = values
        self.rows.clear()
        self.length += len(rows)
        if self._trace and start < self._case.ticks:
            traced = table[: self._case.ticks - start, self._traced_positions].tolist()
            self._trace.writelines(self._line(tick, row) for tick, row in enumerate(traced, start))
            self._trace.flush()

    def signals(self) -> dict[tuple[str, Tap], FloatArray]:
        """Return each signal's column so far."""
        self.flush()
        return {key: column[: self.length] for key, column in self._signals.items()}

    def diagnostics(self) -> dict[Diagnostic, FloatArray]:
        """Return each diagnostic's column so far."""
        self.flush()
        return {key: column[: self.length] for key, column in self._diagnostics.items()}

    def _line(self, tick: int, values: list[float]) -> str:
        return f"{tick * self._case.sample_time_s:.12g},{','.join(map(repr, values))}\n"
