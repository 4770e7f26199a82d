"""Kernels with a defect put in on purpose, to find out whether a test would notice.

Each function gives a new kernel with the same inputs and outputs, which any emitter can print, or None if the
kernel has nothing for that defect to act on. They work on words, so only the integer evaluation is meaningful.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from firmware.kernel.bounds import can_saturate
from firmware.kernel.builder import KernelBuilder, assemble
from firmware.kernel.expression import Value, View
from firmware.kernel.program import (
    MAX_SHIFT,
    WORD_BITS,
    Clamp,
    Dot,
    Kernel,
    Lookup,
    Move,
    Operation,
    Product,
    Repeat,
    Select,
    Slice,
    Store,
    Variable,
    operands,
    stores,
)

Patch = Callable[[KernelBuilder, View], Value]
"""What happens to one word on its way in or out. The view holds the word as a whole number."""

_WHOLE = 2.0 ** (WORD_BITS - 1)
_REGISTER = 2.0**16
_SPARE_BITS = 3


def scaled(gain: float, about: float) -> Patch:
    """`about` is the word that stays as it is."""
    return lambda _, word: gain * word + (1 - gain) * about


def delayed(start: float) -> Patch:
    def patch(k: KernelBuilder, word: View) -> Value:
        kept = k.state_like("kept", word, start)
        late = k.let("late", kept, _WHOLE)
        k.assign(kept, word)
        return late

    return patch


def swapped(k: KernelBuilder, word: View) -> Value:
    """The two 16-bit registers of a 32-bit value, taken in the wrong order."""
    nearest = k.let("nearest", word * (1 / _REGISTER), _WHOLE)
    low = k.let("low", word - nearest * _REGISTER, _WHOLE)
    signed = k.select("high", 0, low, k.let("below", nearest - 1, _WHOLE), nearest)
    high = k.select("high", 0, signed, k.let("unsigned", signed + _REGISTER, _WHOLE), signed)
    return low * _REGISTER + high


def patch_ports(kernel: Kernel, patches: Mapping[Variable, Patch]) -> Kernel | None:
    """Inputs are patched before the law reads them. Outputs are patched after it, so the law cannot tell."""
    inner = {port: replace(port, role="scratch") for port in patches}
    before: list[Operation] = []
    after: list[Operation] = []
    for port, patch in patches.items():
        k = KernelBuilder(kernel.name)
        k.output("patched", patch(k, k.input("unpatched", _WHOLE)), _WHOLE)
        part = k.build()
        entry, exit_ = (replace(end, role="scratch") for end in (*part.inputs, *part.outputs))
        body = _substitute(part.operations, {part.inputs[0]: entry, part.outputs[0]: exit_})
        side, source, result = (before, port, inner[port]) if port.role == "input" else (after, inner[port], port)
        side += [Move(_whole(entry), _whole(source)), *body, Move(_whole(result), _whole(exit_))]
    return _rebuilt(kernel, (*before, *_substitute(kernel.operations, inner), *after)) if patches else None


def cut_coefficients(kernel: Kernel, bits: int) -> Kernel | None:
    """Each coefficient and look-up entry keeps its leading `bits`. Limits and thresholds stay."""
    tables = {op.table for op in stores(kernel.operations) if isinstance(op, Lookup)}
    tables |= {part.variable for op in stores(kernel.operations) if isinstance(op, Dot) for part in operands(op)}
    cut = {}
    for table in tables:
        if table.role == "table":
            fraction, exponent = np.frexp(table.words.astype(float))
            words = np.ldexp(np.trunc(np.ldexp(fraction, bits)), exponent - bits)
            if not np.array_equal(words, table.words):
                cut[table] = replace(table, values=np.ldexp(words, -table.frac))
    return _rebuilt(kernel, _substitute(kernel.operations, cut)) if cut else None


def misread(kernel: Kernel, meant: str, taken: str) -> Kernel | None:
    """Every sum that should read one variable reads another of its scale, both given by name."""
    named = {variable.name: variable for variable in kernel.variables if variable.role == "scratch"}
    if meant not in named or taken not in named or named[meant].frac != named[taken].frac:
        return None

    def rewrite(op: Store) -> list[Store]:
        if not isinstance(op, Dot):
            return [op]
        return [replace(op, products=_substitute(op.products, {named[meant]: named[taken]}))]

    return _rebuilt(kernel, _rewritten(kernel.operations, rewrite))


def freeze(kernel: Kernel, variables: Collection[Variable]) -> Kernel | None:
    """The states among these never advance."""
    states = [variable for variable in kernel.having("state") if variable in variables]
    resets = [Move(_whole(s), _whole(replace(s, name=f"{s.name}_start", role="table"))) for s in states]
    return _rebuilt(kernel, (*kernel.operations, *resets)) if states else None


def wrap_limits(kernel: Kernel) -> Kernel | None:
    """A value that passes one limit of a clamp comes back in at the other."""

    def rewrite(op: Store) -> list[Store]:
        if not isinstance(op, Clamp):
            return [op]
        steps, value = list[Store](), op.value
        for left, right, passed, other in ((op.value, op.high, op.high, op.low), (op.low, op.value, op.low, op.high)):
            beyond, wrapped, chosen = (_scratch(op.result, suffix) for suffix in ("beyond", "wrapped", "chosen"))
            steps.append(Select(beyond, left, right, op.value, passed))
            steps.append(Dot(wrapped, (_times(1, beyond), _times(-1, passed), _times(1, other)), 0))
            steps.append(Select(chosen, left, right, wrapped, value))
            value = chosen
        return [*steps, replace(op, value=value)]

    has_clamp = any(isinstance(op, Clamp) for op in stores(kernel.operations))
    return _rebuilt(kernel, _rewritten(kernel.operations, rewrite)) if has_clamp else None


def wrap_words(kernel: Kernel) -> Kernel | None:
    """A sum that is too large for its word loses its top bits, as in two's complement."""

    def at_risk(op: Store) -> bool:
        return isinstance(op, Dot) and can_saturate(op) and op.shift + _SPARE_BITS < MAX_SHIFT

    def rewrite(op: Store) -> list[Store]:
        if not (isinstance(op, Dot) and at_risk(op)):
            return [op]
        # The sum again, coarsely enough to hold a few turns of the word.
        coarse, turns, rest = (_scratch(op.result, suffix) for suffix in ("coarse", "turns", "wrapped"))
        turn_bits, zero = WORD_BITS + 1 - _SPARE_BITS, _constant(0, op.result.index.shape)
        return [
            Dot(coarse, op.products, op.shift + _SPARE_BITS),
            op,
            Dot(turns, (_times(1, coarse),), turn_bits),
            Dot(rest, (_times(2**_SPARE_BITS, coarse), *[_times(-(2 ** (WORD_BITS - 1)), turns)] * 4), 0),
            Select(op.result, turns, zero, rest, op.result),
            Select(op.result, zero, turns, rest, op.result),
        ]

    risky = any(map(at_risk, stores(kernel.operations)))
    return _rebuilt(kernel, _rewritten(kernel.operations, rewrite)) if risky else None


def behind(kernel: Kernel, outputs: Iterable[Variable]) -> set[Variable]:
    """Every variable that can reach these, in this step or a later one."""
    found, size = set(outputs), 0
    while size < (size := len(found)):
        for op in reversed(list(stores(kernel.operations))):
            if op.result.variable in found:
                found.update(part.variable for part in operands(op))
    return found


def _whole(variable: Variable) -> Slice:
    return Slice(variable, np.arange(variable.size))


def _scratch(like: Slice, suffix: str) -> Slice:
    name, size = f"{like.variable.name}_{suffix}", like.index.size
    variable = replace(like.variable, name=name, role="scratch", size=size, values=None)
    return Slice(variable, np.arange(size).reshape(like.index.shape))


def _constant(word: int, shape: tuple[int, ...]) -> Slice:
    variable = Variable("constant", "table", 1, 0, abs(word) or 1.0, values=np.array([float(word)]))
    return Slice(variable, np.zeros(shape, np.int64))


def _times(word: int, part: Slice) -> Product:
    return Product(_constant(word, (*part.index.shape, 1)), Slice(part.variable, part.index[..., None]))


def _substitute(node: Any, variables: Mapping[Variable, Variable]) -> Any:
    """Operations, or any part of one, with these variables replaced."""
    if isinstance(node, Variable):
        return variables.get(node, node)
    if isinstance(node, tuple):
        return tuple(_substitute(item, variables) for item in node)
    if is_dataclass(node) and not isinstance(node, type):
        return replace(node, **{f.name: _substitute(getattr(node, f.name), variables) for f in fields(node)})
    return node


def _rewritten(operations: Sequence[Operation], rewrite: Callable[[Store], list[Store]]) -> tuple[Operation, ...]:
    result: list[Operation] = []
    for op in operations:
        result += [replace(op, body=_rewritten(op.body, rewrite))] if isinstance(op, Repeat) else rewrite(op)
    return tuple(result)


def _rebuilt(kernel: Kernel, operations: tuple[Operation, ...]) -> Kernel:
    return assemble(kernel.name, (*kernel.inputs, *kernel.outputs), operations)
