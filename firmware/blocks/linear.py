"""Linear laws: a stable filter, and a controller with anti-windup and bumpless transfer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import control
import numpy as np
from scipy import linalg

from firmware.blocks.station import Channel, Station
from firmware.design.reduction import response_sums, sparse_form, split_marginal
from firmware.errors import DesignError
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import Formula, View, formula
from firmware.kernel.program import Floats

_STATE_PEAK = 1.99
"""States are scaled to stay within ±1. The rest of the word is room for round-off."""
_TRANSFER_DECAY = 0.95
"""How an offset left by a bumpless transfer fades, a sample, where no integrator can absorb it."""


@dataclass(frozen=True)
class Deviation:
    """An input of a linear law: a signal less its nominal value, which is at most `swing`."""

    view: View
    swing: float
    nominal: float = 0.0

    @staticmethod
    def of(station: Station, channel: Channel) -> Deviation:
        return Deviation(station.values[channel.name], channel.swing, channel.nominal)


def _weighted(gains: Floats, inputs: Sequence[Deviation]) -> Formula:
    """gains @ inputs, for inputs that each have their own scale."""
    total = formula(-gains @ np.array([entry.nominal for entry in inputs]))
    for position, entry in enumerate(inputs):
        total = total + entry.view * gains[..., position]
    return total


class StableFilter:
    """A stable discrete system in a sparse form. No input within `swings` can saturate a state."""

    def __init__(
        self,
        kernel: KernelBuilder,
        name: str,
        system: control.StateSpace,
        swings: Sequence[float],
        initial: Floats | None = None,
    ) -> None:
        self._kernel, self._D = kernel, system.D
        start = np.zeros(system.nstates) if initial is None else initial
        # The start counts as one more input, so that the reduction keeps what it excites.
        A, B, C = sparse_form(system.A, np.column_stack([system.B * swings, start]), system.C)
        self.reach: Floats = response_sums(A, B, C).sum(axis=1) + np.abs(system.D) @ swings
        """The most that each output can be."""
        sizes = response_sums(A, B, np.eye(len(A))).sum(axis=1)
        sizes = np.maximum(sizes, 1e-9 * sizes.max(initial=0))
        self._A, self._C = A * sizes / sizes[:, None], C * sizes
        self._B = B[:, :-1] / sizes[:, None] / swings
        self._state = kernel.state(name, B[:, -1] / sizes, _STATE_PEAK) if len(A) else None

    def output(self, row: int | slice, inputs: Sequence[Deviation]) -> Formula:
        direct = _weighted(self._D[row], inputs)
        return direct if self._state is None else self._C[row] @ self._state + direct

    def advance(self, inputs: Sequence[Deviation]) -> None:
        if self._state is not None:
            self._kernel.assign(self._state, self._A @ self._state + _weighted(self._B, inputs))


def linear_controller(
    station: Station,
    system: control.StateSpace,
    inputs: Sequence[Deviation],
    actuator: Channel,
    *,
    bumpless_start: bool,
) -> None:
    """actuator = its nominal value + system(inputs), for a discrete system with one output.

    Integrating and unstable modes are kept apart. While the actuator is at a limit, the gap
    between what was sent and what was asked is fed back into them (back-calculation).
    """
    k, swings = station.kernel, np.array([entry.swing for entry in inputs])
    stable, marginal = split_marginal(system)
    fast = StableFilter(k, "controller", stable, swings.tolist())
    A, B, C, unwind, transfer = _windup_free(marginal, stable)

    # With the gap fed back these modes are stable, driven by the inputs and by what was sent.
    offset = float(fast.reach[0]) + actuator.swing
    drives = np.column_stack([B * swings, unwind * offset, transfer * offset])
    sizes = response_sums(A - np.outer(unwind, C), drives[:, :-1], np.eye(len(A))).sum(axis=1)
    sizes = np.maximum(sizes + np.abs(drives[:, -1]), 1e-9 * offset)
    A, B, C = A * sizes / sizes[:, None], B / sizes[:, None], C * sizes
    unwind, transfer = unwind / sizes, transfer / sizes

    slow = k.state("integrator", np.zeros(len(A)), _STATE_PEAK)
    reach = offset + float(np.abs(C).sum()) + actuator.peak
    demand = k.let("demand", fast.output(0, inputs) + C @ slow + actuator.nominal, reach)
    sent, tracking = station.drive(actuator, demand, bumpless_start=bumpless_start)
    gap = k.let("gap", sent - demand)
    tracked = k.select("tracked_gap", tracking, 0, gap, 0)
    update = A @ slow + gap * unwind + tracked * (transfer - unwind)
    if B.any():
        # At a scale of its own, so that a tiny integral gain keeps all its digits.
        update = update + k.let("increment", _weighted(B, inputs))
    k.accumulate(slow, update)
    fast.advance(inputs)


def _windup_free(
    marginal: control.StateSpace, stable: control.StateSpace
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """(A, B, C, unwind, transfer): the slow modes, and the gains from the gap at a limit and in a transfer."""
    A, B, C = marginal.A, marginal.B, marginal.C[0]
    unwind = np.zeros(len(A))
    if len(A):
        # For a PI law this gives the usual tracking time, equal to the integral time.
        rate, proportional = float(C @ B[:, 0]), float(np.ravel(stable.dcgain())[0])
        gain = max(proportional * np.sign(rate) if len(A) == 1 else abs(proportional), abs(rate))
        drive = B[:, :1] / (gain or 1.0)
        if len(A) == 1 and abs(A[0, 0] - 1) < 1e-6 and rate:
            unwind = abs(rate) / gain / C
        else:
            try:
                P = linalg.solve_discrete_are(A.T, C[:, None], drive @ drive.T, 1.0)
            except (linalg.LinAlgError, ValueError) as error:
                raise DesignError("controller: an integrating or unstable state is not connected") from error
            unwind = A @ P @ C / (C @ P @ C + 1)
        _, values, directions = np.linalg.svd(A - np.eye(len(A)))
        if values[-1] < 1e-6 and abs(C @ directions[-1]) > 0:
            return A, B, C, unwind, directions[-1] / (C @ directions[-1])
    return (
        linalg.block_diag(A, _TRANSFER_DECAY),
        np.pad(B, ((0, 1), (0, 0))),
        np.append(C, 1.0),
        np.append(unwind, 0.0),
        np.append(np.zeros(len(A)), 1.0),
    )
