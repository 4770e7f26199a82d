"""A rig's signals as the channels of our firmware."""

from __future__ import annotations

from firmware.blocks.channel import Channel
from hil.core.errors import KeyProblem
from hil.core.signals import Signal


def require_range(signal: Signal) -> Signal:
    """Return the signal. Raise `KeyProblem` if the rig file gives it no range."""
    if not signal.has_range:
        example = f"{signal.name} = {{ range = [LOW, HIGH] }}"
        raise KeyProblem(f"signals.{signal.name}", f"is missing. Give its range: {example}")
    return signal


def channel_of(signal: Signal) -> Channel:
    """Return a signal as it crosses the wire. Raise `KeyProblem` if it has no range to scale its word by."""
    require_range(signal)
    return Channel(signal.name, signal.low, signal.high, signal.nominal, signal.unit, signal.safe)
