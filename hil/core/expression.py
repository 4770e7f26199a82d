"""A parsed expression over signals, such as `trip and valve <= 1`."""

from __future__ import annotations

from dataclasses import dataclass

from hil.core.signals import Tap


@dataclass(frozen=True)
class Constant:
    """A number, or the code of a label."""

    value: float


@dataclass(frozen=True)
class SignalValue:
    """A signal at one of its taps."""

    written: str
    """As the expression names it, such as `level_measured`."""
    signal: str
    tap: Tap


@dataclass(frozen=True)
class Operation:
    """An operator or a function, with its operands."""

    operator: str
    """One of + - * / < <= > >= == != and or not abs min max."""
    operands: tuple[Node, ...]


Node = Constant | SignalValue | Operation


@dataclass(frozen=True)
class Condition:
    """An expression that is true or false at each tick."""

    text: str
    root: Node

    @property
    def signals(self) -> tuple[SignalValue, ...]:
        """The signals that it reads, each once, from left to right."""
        return tuple(dict.fromkeys(_signals_in(self.root)))


def _signals_in(node: Node) -> list[SignalValue]:
    if isinstance(node, Operation):
        return [signal for operand in node.operands for signal in _signals_in(operand)]
    return [node] if isinstance(node, SignalValue) else []
