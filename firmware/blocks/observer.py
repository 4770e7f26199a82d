"""A linear observer as a kernel."""

from __future__ import annotations

from collections.abc import Sequence

from firmware.blocks.channel import Channel
from firmware.blocks.controller import VariableRoles, Workspace, WrittenEstimator
from firmware.blocks.linear import Deviation, StableFilter
from firmware.design.kalman import Observer

# An estimate's word holds this much more than readings within their ranges can make of it.
_HEADROOM = 1.01


def linear_observer(
    workspace: Workspace, observer: Observer, inputs: Sequence[Channel], estimates: Sequence[Channel]
) -> WrittenEstimator:
    """Write an observer's estimates.

    Args:
        workspace: Where to write.
        observer: A stable discrete system, and its first state.
        inputs: One for each input of the observer. An actuator that is not driven yet must have no feedthrough.
        estimates: One kernel output for each output of the observer.
    """
    kernel = workspace.kernel
    swings = [channel.swing for channel in inputs]
    observed = StableFilter(kernel, "filter", observer.system, swings, observer.initial)

    known_now = []
    for channel, feedthrough in zip(inputs, observer.system.D.T, strict=True):
        if channel.name in workspace.values:
            known_now.append(Deviation.of(workspace.values, channel))
        elif feedthrough.any():
            raise ValueError(f"{channel.name} feeds through to an estimate that it depends on")
        else:
            # Its gain is zero, so this stand-in never reaches the kernel.
            known_now.append(Deviation(kernel.table(channel.name, 0.0), channel.swing))

    kernel.stage(
        "Estimates", "estimate = nominal + C x + D inputs", "inputs: each reading and actuator, less its nominal value"
    )
    outputs = {}
    for row, estimate in enumerate(estimates):
        peak = max(estimate.peak, abs(estimate.nominal) + _HEADROOM * observed.reach[row])
        value = observed.output(row, known_now) + estimate.nominal
        outputs[estimate.name] = kernel.output(estimate.name, value, peak, estimate.unit)

    def update() -> VariableRoles:
        observed.advance([Deviation.of(workspace.values, channel) for channel in inputs])
        return VariableRoles(estimator_states=observed.states)

    return WrittenEstimator(outputs, update)
