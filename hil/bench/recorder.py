"""Keeps every tick in memory by column, and writes the scenario's to `trace.csv` as they come."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TextIO

import numpy as np

from hil.core.record import Column, blank_column


class Recorder:
    """Append to `rows`, and call `flush` now and then."""

    def __init__(
        self, names: Sequence[str], capacity: int, scenario_ticks: int, sample_time_s: float, trace: TextIO | None
    ) -> None:
        self.rows: list[tuple[float, ...]] = []
        self.length = 0
        self._columns = {name: blank_column(name, capacity) for name in names}
        self._signals = [position for position, name in enumerate(names) if ":" not in name]
        self._scenario_ticks, self._sample_time_s, self._trace = scenario_ticks, sample_time_s, trace
        if trace:
            trace.write(",".join(["time_s", *(names[position] for position in self._signals)]) + "\n")
            trace.flush()

    def flush(self) -> None:
        rows, start = self.rows[:], self.length
        if not rows:
            return
        table = np.array(rows, float)
        for column, values in zip(self._columns.values(), table.T, strict=True):
            if values.any():
                column[start : start + len(rows)] = values
        del self.rows[:]
        self.length += len(rows)
        if self._trace and start < self._scenario_ticks:
            shown = table[: self._scenario_ticks - start, self._signals].tolist()
            lines = (
                f"{tick * self._sample_time_s:.12g},{','.join(map(repr, row))}\n"
                for tick, row in enumerate(shown, start)
            )
            self._trace.write("".join(lines))
            self._trace.flush()

    def columns(self, start: int = 0) -> dict[str, Column]:
        self.flush()
        return {name: column[start : self.length] for name, column in self._columns.items()}
