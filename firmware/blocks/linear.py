"""Linear algorithms: a stable filter, and a controller with anti-windup and bumpless transfer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import control
import numpy as np
from scipy.sparse.csgraph import connected_components

from firmware.blocks.anti_windup import TRANSFER_DECAY, SlowModes, slow_modes
from firmware.blocks.channel import Channel
from firmware.blocks.controller import VariableRoles, WindupGap, Workspace, WrittenController
from firmware.blocks.output_stage import drive_output, write_tracking
from firmware.design.reduction import response_sums, sparse_form, split_marginal
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import Formula, View, formula
from firmware.kernel.program import Floats, Variable

# States are scaled to stay within ±1. The rest of the word is headroom for round-off.
_STATE_PEAK = 1.99

# A state that nothing excites is scaled as if it reached this fraction of the largest value.
_SMALLEST_STATE = 1e-9


# The word of an input's change holds this much more than two swings, for round-off.
_CHANGE_HEADROOM = 1.01


@dataclass(frozen=True)
class Deviation:
    """An input of a linear algorithm: a signal less its nominal value, which is at most `swing`."""

    view: View
    swing: float
    nominal: float = 0.0

    @staticmethod
    def of(values: Mapping[str, View], channel: Channel) -> Deviation:
        """Return a channel's deviation, given the kernel's values by name."""
        return Deviation(values[channel.name], channel.swing, channel.nominal)


def _weighted(gains: Floats, inputs: Sequence[Deviation]) -> Formula:
    """Return gains @ inputs, for inputs that each have their own scale."""
    total = formula(-gains @ np.array([entry.nominal for entry in inputs]))
    for position, entry in enumerate(inputs):
        total = total + entry.view * gains[..., position]
    return total


class StableFilter:
    """A stable discrete system in a sparse form. No input within its swing can saturate a state.

    Attributes:
        reach: The most that each output can be.
    """

    def __init__(
        self,
        kernel: KernelBuilder,
        name: str,
        system: control.StateSpace,
        swings: Sequence[float],
        initial: Floats | None = None,
    ) -> None:
        """Declare the filter's state, scaled for inputs that stay within `swings`."""
        self._kernel = kernel
        start = np.zeros(system.nstates) if initial is None else initial
        # The start counts as one more input, so that the reduction keeps what it excites.
        A, B, C = sparse_form(system.A, np.column_stack([system.B * swings, start]), system.C)
        self.reach: Floats = response_sums(A, B, C).sum(axis=1) + np.abs(system.D) @ swings
        sizes = response_sums(A, B, np.eye(len(A))).sum(axis=1)
        sizes = np.maximum(sizes, _SMALLEST_STATE * sizes.max(initial=0))
        self._A = A * sizes / sizes[:, None]
        self._B = B[:, :-1] / sizes[:, None] / swings
        self._C = C * sizes
        self._D = system.D
        self._state = kernel.state(name, B[:, -1] / sizes, _STATE_PEAK) if len(A) else None

    @property
    def states(self) -> tuple[Variable, ...]:
        """The kernel's variable that holds the state, unless the filter is a plain gain."""
        return () if self._state is None else (self._state.variable,)

    def output(self, row: int | slice, inputs: Sequence[Deviation]) -> Formula:
        """Return the formula of an output, or of several. Call it before `advance`."""
        direct = _weighted(self._D[row], inputs)
        return direct if self._state is None else self._C[row] @ self._state + direct

    def advance(self, inputs: Sequence[Deviation]) -> None:
        """Write the update of the state."""
        if self._state is not None:
            self._kernel.stage(f"Update the state of the {self._state.variable.name}", "x(k+1) = A x + B inputs")
            self._kernel.assign(self._state, self._A @ self._state + _weighted(self._B, inputs))


class SettlingFilter:
    """A stable discrete system that can be put in steady state at its present inputs.

    Its state is the distance from that steady state: z = A z − X Δinputs, and outputs = C z + G inputs, where
    X = (I − A)⁻¹ B and G is the steady-state gain. So z = 0 leaves no transient, such as a derivative's kick.

    Attributes:
        reach: The most that each output can be.
    """

    def __init__(self, kernel: KernelBuilder, name: str, system: control.StateSpace, swings: Floats) -> None:
        """Declare the filter's state, scaled for inputs that stay within `swings`."""
        self._kernel = kernel
        self._name = name
        A, B, C = sparse_form(system.A, system.B * swings, system.C)
        steady = np.linalg.solve(np.eye(len(A)) - A, B)
        self.reach: Floats = response_sums(A, B, C).sum(axis=1) + np.abs(system.D) @ swings
        sizes = response_sums(A, B, np.eye(len(A))).sum(axis=1) + np.abs(steady).sum(axis=1)
        sizes = np.maximum(sizes, _SMALLEST_STATE * sizes.max(initial=0))
        self._A = A * sizes / sizes[:, None]
        self._X = steady / sizes[:, None] / swings
        self._C = C * sizes
        self._G = system.D + C @ steady / swings
        self._state = kernel.state(name, np.zeros(len(A)), _STATE_PEAK) if len(A) else None

    def advance(self, inputs: Sequence[Deviation], settle: View, slowest_pole: float) -> None:
        """Write the update of the state. While `settle` is above zero, modes up to this pole are in steady state."""
        if self._state is None:
            return
        kernel = self._kernel
        kernel.stage(
            f"Update the state of the {self._name}",
            "x(k) = A x(k-1) - (I - A)^-1 B (e(k) - e(k-1)): the distance from the steady state at these inputs",
            "While tracking: x = 0.",
        )
        value = self._A @ self._state
        for position, entry in enumerate(inputs):
            if self._X[:, position].any():
                name = f"{self._name}_input{position}"
                before = kernel.state_like(f"{name}_previous", entry.view, entry.nominal)
                change = kernel.let(f"{name}_change", entry.view - before, 2 * _CHANGE_HEADROOM * entry.swing)
                kernel.assign(before, entry.view)
                value = value - change * self._X[:, position]
        advanced = kernel.let(f"{self._name}_next", value, _STATE_PEAK)
        settles = _largest_coupled_poles(self._A) <= slowest_pole
        if settles.any():
            kernel.assign(self._state[settles], kernel.select(f"{self._name}_settled", settle, 0, 0, advanced[settles]))
        if not settles.all():
            kernel.assign(self._state[~settles], advanced[~settles])

    def output(self, row: int, inputs: Sequence[Deviation]) -> Formula:
        """Return the formula of an output. Call it after `advance`."""
        steady = _weighted(self._G[row], inputs)
        return steady if self._state is None else self._C[row] @ self._state + steady


def _largest_coupled_poles(A: Floats) -> Floats:
    """Return for each state of a block-diagonal system the magnitude of the slowest pole of its block."""
    block_count, blocks = connected_components(A != 0)
    largest = [np.abs(np.linalg.eigvals(A[blocks == block][:, blocks == block])).max() for block in range(block_count)]
    return np.asarray(np.array(largest)[blocks])


def linear_controller(
    workspace: Workspace,
    system: control.StateSpace,
    inputs: Sequence[Deviation],
    outputs: Sequence[Channel],
    *,
    error_count: int = 1,
    bumpless_start: bool,
) -> WrittenController:
    """Write outputs = their nominal values + system(inputs).

    Integrating and unstable modes are kept apart. While an output is at a limit, the gap between what was achieved
    and what was demanded is fed back into them (back-calculation).

    While the outputs are frozen or in manual, and for one step after, the other modes are put in steady state. A
    transient that the integrators absorbed then would come back out with the wrong sign as it died away.

    Args:
        workspace: Where to write.
        system: The controller, discrete.
        inputs: One for each input of the system.
        outputs: One for each output of the system.
        error_count: How many of the inputs, from the first, are control errors. They set the tracking time.
        bumpless_start: Whether the first step sends the nominal values.
    """
    kernel = workspace.kernel
    swings = np.array([entry.swing for entry in inputs])
    output_swings = np.array([channel.swing for channel in outputs])
    stable, marginal = split_marginal(system)
    modes = slow_modes(marginal, stable, swings[:error_count], output_swings)
    forgets = not workspace.first_release and (stable.nstates > 0 or modes.drifts_while_tracking)
    name = f"{workspace.prefix}controller"
    fast = SettlingFilter(kernel, name, stable, swings) if forgets else StableFilter(kernel, name, stable, list(swings))
    largest_gaps = fast.reach + output_swings
    slow = _scaled(modes, swings, largest_gaps)
    integrator = kernel.state(f"{workspace.prefix}integrator", np.zeros(len(slow.A)), _STATE_PEAK)

    tracking = None
    if isinstance(fast, SettlingFilter):
        kernel.stage("Find whether to track the output", "tracking = not automatic, now or in the last step")
        tracking = write_tracking(kernel, workspace.status, bumpless_start=bumpless_start, prefix=workspace.prefix)
        # Where an offset fades for want of an integrator, a slower mode that had settled would be rushed along with it.
        has_fading_offset = len(slow.A) > marginal.nstates
        fast.advance(inputs, tracking.flag, slowest_pole=TRANSFER_DECAY if has_fading_offset else 1.0)
        if modes.drifts_while_tracking:
            kernel.assign(integrator, kernel.select(f"{workspace.prefix}cleared", tracking.flag, 0, 0, integrator))

    prefixes = [workspace.prefix] if len(outputs) == 1 else [f"{channel.name}_" for channel in outputs]
    demands = []
    driven = []
    for row, (channel, prefix) in enumerate(zip(outputs, prefixes, strict=True)):
        kernel.stage(
            f"Demand for {channel.name}", "demand = nominal + C x + Ci xi + D e", "x: stable states; xi: integrators"
        )
        reach = float(largest_gaps[row]) + float(np.abs(slow.C[row]).sum()) + channel.peak
        value = fast.output(row, inputs) + slow.C[row] @ integrator + channel.nominal
        demand = kernel.let(f"{prefix}demand", value, reach)
        demands.append(demand)
        output = drive_output(
            kernel,
            channel,
            demand,
            workspace.status,
            bumpless_start=bumpless_start,
            prefix=prefix,
            tracking=tracking,
            manual=workspace.manual,
        )
        driven.append(output)

    def update(achieved: Mapping[str, View]) -> VariableRoles:
        kernel.stage(
            "Update the integrators, with anti-windup by back-calculation",
            "xi(k+1) = Ai xi + Bi e + L gap, where gap = achieved - demand",
            "While tracking, L closes the gap at once. What rounding loses is carried to the next step.",
        )
        next_state = slow.A @ integrator
        gaps = []
        for row, (output, prefix) in enumerate(zip(driven, prefixes, strict=True)):
            gap = kernel.let(f"{prefix}gap", achieved.get(output.channel.name, output.sent) - demands[row])
            tracked = kernel.select(f"{prefix}tracked_gap", output.tracking, 0, gap, 0)
            next_state = next_state + gap * slow.unwind[:, row] + tracked * (slow.transfer - slow.unwind)[:, row]
            gaps.append(WindupGap(gap.variable, tracked.variable))
        if slow.B.any():
            # At a scale of its own, so that a tiny integral gain keeps all its digits.
            next_state = next_state + kernel.let(f"{workspace.prefix}increment", _weighted(slow.B, inputs))
        kernel.accumulate(integrator, next_state)
        if isinstance(fast, StableFilter):
            fast.advance(inputs)
        return VariableRoles(windup_gaps=tuple(gaps))

    return WrittenController(tuple(driven), update)


def _scaled(modes: SlowModes, swings: Floats, largest_gaps: Floats) -> SlowModes:
    """Scale each state to stay within ±1."""
    # With the gaps fed back these modes are stable, driven by the inputs and by what was achieved.
    drives = np.column_stack([modes.B * swings, modes.unwind * largest_gaps])
    sizes = response_sums(modes.A - modes.unwind @ modes.C, drives, np.eye(len(modes.A))).sum(axis=1)
    sizes = sizes + np.abs(modes.transfer * largest_gaps).sum(axis=1)
    sizes = np.maximum(sizes, _SMALLEST_STATE * largest_gaps.min())
    return replace(
        modes,
        A=modes.A * sizes / sizes[:, None],
        B=modes.B / sizes[:, None],
        C=modes.C * sizes,
        unwind=modes.unwind / sizes[:, None],
        transfer=modes.transfer / sizes[:, None],
    )
