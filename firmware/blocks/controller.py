"""What every control algorithm gives the kernel that holds it.

A step has two halves. First each algorithm writes its outputs, then each updates its state. That lets an outer
controller learn what its inner loop did in the same step, and an estimator what the controllers made of its estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from firmware.blocks.output_stage import DrivenOutput, ManualMode
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import View
from firmware.kernel.program import Variable


@dataclass(frozen=True)
class Workspace:
    """Where one algorithm writes, and what it may read."""

    kernel: KernelBuilder
    values: Mapping[str, View]
    """Checked readings, set points, and every output that has been written so far. It grows as the kernel does."""
    status: View
    """This algorithm's `ControllerStatus`."""
    prefix: str = ""
    """Starts the names of its variables, in a kernel with several controllers."""
    manual: ManualMode | None = None
    """Where the operator may take over this controller's outputs."""
    first_release: bool = False
    """Whether to write the algorithm as hilrig 0.1.0 did, to recognise a device that it flashed."""

    @property
    def input_status(self) -> View:
        """Above zero while this algorithm's readings may be stale. In manual they are not."""
        return self.manual.input_status if self.manual else self.status


@dataclass(frozen=True)
class WindupGap:
    """The two variables by which an output's limits reach a controller's integrators. They share one scale."""

    gap: Variable
    """What was achieved, less what was demanded."""
    tracked_gap: Variable
    """The same during a bumpless transfer, and otherwise zero."""


@dataclass(frozen=True)
class VariableRoles:
    """The variables of one algorithm that play a known part, for whoever puts a defect into a kernel."""

    windup_gaps: tuple[WindupGap, ...] = ()
    """One for each output of a controller that has back-calculation."""
    estimator_states: tuple[Variable, ...] = ()
    """The state of an estimator, or of the observer inside a predictive controller."""


@dataclass(frozen=True)
class WrittenController:
    """A controller whose outputs are in the kernel."""

    outputs: tuple[DrivenOutput, ...]
    update: Callable[[Mapping[str, View]], VariableRoles]
    """Writes the second half. It is given what is achieved of each output that is an inner loop's set point."""


@dataclass(frozen=True)
class WrittenEstimator:
    """An estimator whose outputs are in the kernel."""

    outputs: Mapping[str, View]
    """The kernel outputs on which a controller may act, by name."""
    update: Callable[[], VariableRoles]
    """Writes the second half, once the actuators are known."""
