"""The kernel in floating point, with no wire."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from firmware.kernel.evaluate import FloatEvaluator
from firmware.kernel.program import Kernel
from targets.device import LinkCounts, Reply


class FloatModel:
    """A `targets.device.Device` that evaluates the kernel in this process."""

    detects_restarts = False
    observes_steps = True

    def __init__(self, kernel: Kernel) -> None:
        self.inputs = tuple(signal.name for signal in kernel.inputs)
        self.outputs = tuple(signal.name for signal in kernel.outputs)
        self.counts = LinkCounts()
        self._evaluator = FloatEvaluator(kernel)
        # This takes no step. It loads the compiled loop, which would otherwise make the first tick late.
        self._evaluator.run([])

    def resolution(self, name: str) -> float:
        """Return 0: nothing is rounded."""
        return 0.0

    def exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        """Take one step, and return the outputs."""
        outputs = self._evaluator.run(values)[0]
        return Reply(values, outputs.tolist())

    def reset(self) -> None:
        """Put the controller back in its initial state."""
        self._evaluator.reset()

    def make_safe(self, values: Mapping[str, float]) -> None:
        """Do nothing: there is no device to leave."""
