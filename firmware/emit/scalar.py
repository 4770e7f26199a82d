"""A routine of counted loops and scalar statements, in no particular language.

`lowering` makes one from a kernel. An emitter prints its statements and decides nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from firmware.kernel.program import Role, Store

# The counter of a kernel's own `Repeat` starts with this. Every other loop runs over the elements of an array.
REPEAT_COUNTER_PREFIX = "lap"


@dataclass(frozen=True, eq=False)
class Array:
    """A variable or table, as it is declared in source code."""

    identifier: str
    role: Role
    size: int
    comment: str
    words: tuple[int, ...]
    """A table's entries or a state's initial value; otherwise empty."""
    indexed: bool
    """Whether it is declared as an array. If not, it is a scalar."""

    @property
    def is_uniform(self) -> bool:
        """Whether all its words are equal, so that it can be initialised without a table."""
        return len(set(self.words)) <= 1


@dataclass(frozen=True)
class Element:
    """One element: array[base + Σ stride·counter], or array[via[the same]] where the positions are irregular."""

    array: Array
    base: int = 0
    strides: tuple[tuple[str, int], ...] = ()
    via: Array | None = None


@dataclass(frozen=True)
class Constant:
    """A limit or a gain. Its identifier ends in its scale, and its comment is its engineering value."""

    identifier: str
    word: int
    comment: str


Operand = Element | Constant | int
"""An element of an array, a named word, or a literal: zero, or a power of two that only changes a scale."""


@dataclass(frozen=True)
class Comment:
    """A stage's heading, or the equation of the next statements. It may have several lines."""

    text: str


@dataclass(frozen=True)
class Loop:
    """A counted loop: counter = 0, 1, … count − 1."""

    counter: str
    count: int
    body: tuple[Statement, ...]

    @property
    def is_repeat(self) -> bool:
        """Whether this is one of the kernel's own loops, and not a loop over an array."""
        return self.counter.startswith(REPEAT_COUNTER_PREFIX)


@dataclass(frozen=True)
class Begin:
    """The start of a sum: accumulator = 2**shift // 2, which makes the final shift round to nearest."""

    shift: int


@dataclass(frozen=True)
class Add:
    """One product of a sum: accumulator ±= left · right. It is proven never to overflow 64 bits."""

    left: Operand
    right: Operand
    negate: bool


@dataclass(frozen=True)
class End:
    """The end of a sum: result = accumulator >> shift, saturated and counted unless it is proven to fit."""

    result: Element
    shift: int
    saturate: bool


@dataclass(frozen=True)
class Apply:
    """One element of a `Move`, `Clamp`, `Select`, `Lookup` or `Divide`, which define its meaning."""

    kind: type[Store]
    result: Element
    operands: tuple[Operand, ...]
    shift: int = 0
    """A division's shift, or the fraction bits of a look-up's position."""
    table: Array | None = None


Statement = Comment | Loop | Begin | Add | End | Apply


@dataclass(frozen=True)
class Routine:
    """One step of a kernel. Inputs and outputs come in the kernel's order."""

    name: str
    """The prefix of the names that generated code exports."""
    arrays: tuple[Array, ...]
    constants: tuple[Constant, ...]
    body: tuple[Statement, ...]

    def having(self, role: Role) -> tuple[Array, ...]:
        """Select the arrays that have this role."""
        return tuple(array for array in self.arrays if array.role == role)

    def statements(self) -> Iterator[Statement]:
        """Yield every statement in order, each loop followed by its body."""
        pending = list(reversed(self.body))
        while pending:
            statement = pending.pop()
            yield statement
            if isinstance(statement, Loop):
                pending.extend(reversed(statement.body))

    @property
    def counters(self) -> tuple[str, ...]:
        """The names of all loop counters, sorted."""
        return tuple(sorted({loop.counter for loop in self.statements() if isinstance(loop, Loop)}))

    def applies(self, kind: type[Store]) -> bool:
        """Tell whether any `Apply` statement is of this kind."""
        return any(isinstance(statement, Apply) and statement.kind is kind for statement in self.statements())


def position_text(element: Element) -> str:
    """Print `base + stride * counter …`, which reads the same in every language that we emit."""
    starts_with_plus = bool(element.strides) and element.strides[0][1] > 0
    text = "" if element.base == 0 and starts_with_plus else str(element.base)
    for counter, stride in element.strides:
        term = counter if abs(stride) == 1 else f"{abs(stride)} * {counter}"
        sign = "-" if stride < 0 else "+"
        text = f"{text} {sign} {term}" if text else term
    return text


def subscript_text(element: Element) -> str:
    """Print what stands in an element's brackets: its position, or the look-up of it in a table of positions."""
    position = position_text(element)
    return f"{element.via.identifier}[{position}]" if element.via else position


def signed_text(operand: Operand, text: str, *, negate: bool) -> str:
    """Print an operand or its negative, given its own text. A negative literal never gets a second minus."""
    if not negate:
        return text
    return str(-operand) if isinstance(operand, int) else f"-{text}"
