"""The kernel in floating point, with no wire."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from firmware.kernel.evaluate import FloatEvaluator
from firmware.kernel.program import Kernel
from targets.device import LinkCounts, Reply


class FloatModel:
    detects_restarts = False
    observes_steps = True

    def __init__(self, kernel: Kernel) -> None:
        self.inputs = tuple(signal.name for signal in kernel.inputs)
        self.outputs = tuple(signal.name for signal in kernel.outputs)
        self.counts = LinkCounts()
        self._evaluator = FloatEvaluator(kernel)
        # No step, but it loads the compiled loop, which would make the first tick late.
        self._evaluator.run([])

    def resolution(self, name: str) -> float:
        return 0.0

    def exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        return Reply(values, self._evaluator.run(values)[0].tolist())

    def reset(self) -> None:
        self._evaluator.reset()

    def make_safe(self, values: Mapping[str, float]) -> None:
        """There is no device to leave."""
