"""The end of every controller: its demand is limited, frozen where need be, and sent."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from firmware.blocks.channel import WHOLE_NUMBERS, Channel
from firmware.kernel.builder import KernelBuilder, Named
from firmware.kernel.expression import View
from firmware.kernel.program import fraction_bits

# An output within this fraction of its span of a limit is at that limit. An MPC's solver stops just short of one.
_AT_LIMIT = 1e-4


@dataclass(frozen=True)
class DrivenOutput:
    """One output of a controller, after the output stage."""

    channel: Channel
    sent: View
    """The value that goes out."""
    port: View
    """The kernel's output, which holds that value."""
    tracking: View
    """Above zero while frozen, for one step after, and in a bumpless first step.

    The demand is ignored then, and the controller should make its own state agree with what was sent.
    """


@dataclass(frozen=True)
class ManualMode:
    """The operator's inputs to one controller."""

    engaged: View
    """Above zero while the operator drives its outputs."""
    values: Mapping[str, View]
    """The manual value of each output, within the output's range."""
    input_status: View
    """The `ControllerStatus` that the controller would have in automatic."""


@dataclass(frozen=True)
class Tracking:
    """Whether a controller follows its output, and not the other way round."""

    flag: View
    """As `DrivenOutput.tracking`."""
    last_status: View


def write_tracking(kernel: KernelBuilder, status: View, *, bumpless_start: bool, prefix: str) -> Tracking:
    """Write the tracking flag, for a controller that needs it before it computes its demand."""
    last_status = kernel.state_like(f"{prefix}was_holding", status, float(bumpless_start))
    return Tracking(kernel.select(f"{prefix}tracking", status, 0, status, last_status), last_status)


def drive_output(
    kernel: KernelBuilder,
    channel: Channel,
    demand: View,
    status: View,
    *,
    bumpless_start: bool = False,
    prefix: str = "",
    tracking: Tracking | None = None,
    manual: ManualMode | None = None,
) -> DrivenOutput:
    """Limit a demand and send it out.

    Args:
        kernel: Where to write.
        channel: The output.
        demand: What the controller asks for.
        status: The controller's `ControllerStatus`. Unless it is automatic, the output stays put or goes safe.
        bumpless_start: Whether the first step sends the nominal value, whatever the demand.
        prefix: Sets this output's variables apart from those of others in the kernel.
        tracking: The flag, if it is written already. `bumpless_start` and `prefix` have gone into it then.
        manual: The operator's inputs, if the controller has a manual mode.
    """
    name = channel.name
    kernel.stage(
        f"Limit and send {name}",
        "u = min(max(demand, low), high) while automatic",
        "While frozen: u = its safe value if it has one, else the last u. One step after that: u = the last u.",
        *(["In manual: u = the last u, until the manual value changes; then u = that value."] if manual else []),
    )
    limited = kernel.clamp(f"{name}_limited", demand, channel.low, channel.high)
    if limited.variable.frac != fraction_bits(channel.peak):
        # Again at the output's scale, so that rounding to it cannot pass a limit.
        rescaled = kernel.let(name, limited, channel.peak)
        limited = kernel.clamp(f"{name}_limited", rescaled, channel.low, channel.high)
    previous = kernel.state_like(f"{name}_previous", limited, channel.nominal)
    tracking = tracking or write_tracking(kernel, status, bumpless_start=bumpless_start, prefix=prefix)
    sent = kernel.select(name, tracking.flag, 0, previous, limited)
    if channel.safe is not None:
        sent = kernel.select(name, status, 0, Named(f"{name}_safe", channel.safe), sent)
    if manual:
        by_hand = _manual_output(kernel, channel, manual.values[name], previous)
        sent = kernel.select(name, manual.engaged, 0, by_hand, sent)
    kernel.assign(previous, sent)
    kernel.assign(tracking.last_status, status)
    return DrivenOutput(channel, sent, kernel.output(name, sent, channel.peak, channel.unit), tracking.flag)


def _manual_output(kernel: KernelBuilder, channel: Channel, value: View, previous: View) -> View:
    """The output stays where it is until the manual value changes, so an old value cannot bump it."""
    name = f"{channel.name}_by_hand"
    value_before = kernel.state_like(f"{name}_previous", value, channel.nominal)
    by_hand = kernel.select(name, value, value_before, value, previous)
    by_hand = kernel.select(name, value_before, value, value, by_hand)
    kernel.assign(value_before, value)
    return by_hand


def at_limit(kernel: KernelBuilder, name: str, outputs: Sequence[DrivenOutput], others: Sequence[View] = ()) -> View:
    """Write a flag that is above zero while any of these outputs is at a limit, or any of the other flags is raised."""
    kernel.stage("Find whether the inner loop is limited", "limited = 1 if it, or a loop below it, cannot move freely")
    flag = kernel.let(name, 0.0, WHOLE_NUMBERS)
    for other in others:
        flag = kernel.select(name, other, 0, 1, flag)
    for output in outputs:
        margin = _AT_LIMIT * output.channel.span
        flag = kernel.select(name, output.sent, output.channel.high - margin, 1, flag)
        flag = kernel.select(name, output.channel.low + margin, output.sent, 1, flag)
    return flag


def external_reset(
    kernel: KernelBuilder, setpoint: DrivenOutput, process_value: View, *, limited: View, status: View
) -> View:
    """Write what an inner loop achieves of its set point, for the outer controller's anti-windup.

    Args:
        kernel: Where to write.
        setpoint: The outer controller's output.
        process_value: The inner loop's.
        limited: Above zero while the inner loop cannot follow its set point.
        status: The inner controller's.

    Returns:
        The set point itself while the inner loop is free, so that the linear behaviour is untouched. Its process
        value while it is limited. While it is frozen its reading may be false, so the value from before stays.
    """
    channel = setpoint.channel
    name = f"{channel.name}_achieved"
    kernel.stage(
        f"External reset of {channel.name}",
        "achieved = the inner set point, or the inner process value while that loop is limited",
    )
    within_range = kernel.let(name, kernel.clamp(name, process_value, channel.low, channel.high), channel.peak)
    before = kernel.state_like(f"{name}_previous", setpoint.sent, channel.nominal)
    achieved = kernel.select(name, limited, 0, within_range, setpoint.sent)
    achieved = kernel.select(name, status, 0, before, achieved)
    # While the outer controller is itself tracking, it must agree with what it sent, to resume without a bump.
    achieved = kernel.select(name, setpoint.tracking, 0, setpoint.sent, achieved)
    kernel.assign(before, achieved)
    return achieved
