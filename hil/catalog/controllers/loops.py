"""What any controller needs to know of the loops that it closes."""

from __future__ import annotations

from dataclasses import replace

from firmware.blocks.channel import Channel
from hil.catalog.channels import channel_of
from hil.catalog.law import LawContext, feedback_name, setpoint_name
from hil.core.errors import KeyProblem
from hil.core.signals import Loop


def feedback_channel(context: LawContext, loop: Loop) -> Channel:
    """Return what a loop's controller acts on: the reading of its process value, or the estimate of it."""
    return replace(channel_of(context.signals[loop.process_value]), name=feedback_name(loop))


def setpoint_channel(context: LawContext, loop: Loop) -> Channel:
    """Return a loop's set point."""
    return channel_of(context.signals[setpoint_name(loop)])


def output_channel(context: LawContext, name: str) -> Channel:
    """Return one of a controller's outputs. Raise `KeyProblem` if it could not start at its nominal value."""
    channel = channel_of(context.signals[name])
    if not channel.low <= channel.nominal <= channel.high:
        raise KeyProblem(f"signals.{name}.range", f"must include the operating point, {channel.nominal:g}")
    return channel


def driven_actuator(context: LawContext) -> str:
    """Return the plant input that a model-based controller drives. Raise `KeyProblem` if it drives a set point."""
    (output,) = context.outputs
    if output not in context.actuators:
        raise KeyProblem(
            f"{context.key}.law",
            f"this law is designed on the plant's model, so it must drive a plant input, and {output} is none. "
            "For an outer loop use pid, transfer-function or state-space",
        )
    return output


def controller_title(context: LawContext) -> str:
    """Return the heading of a controller's table in a report."""
    if not context.has_other_controllers:
        return "Controller"
    return f"Controller of {', '.join(loop.name for loop in context.loops)}"
