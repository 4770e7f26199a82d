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

# The peak at which a variable has no fraction bits, so that its value is its word.
_WHOLE_NUMBERS = 2.0 ** (WORD_BITS - 1)
# One count of the high register of a 32-bit value.
_HIGH_REGISTER = 2.0**16
# To see by how much a sum overflows its word, it is computed again with this many more integer bits.
_OVERFLOW_BITS = 3
# A word wraps round by 2**30, which no word can hold. It is subtracted as four equal parts.
_WRAP_PARTS = 4
_WRAP_PART = 2 ** (WORD_BITS + 1) // _WRAP_PARTS


def scaled(gain: float, about: float) -> Patch:
    """Make a patch that multiplies by `gain` a word's deviation from the word `about`."""
    return lambda _, word: gain * word + (1 - gain) * about


def delayed(start: float) -> Patch:
    """Make a patch that delays a word by one sample. In the first sample it gives the word `start`."""

    def patch(k: KernelBuilder, word: View) -> Value:
        previous = k.state_like("kept", word, start)
        late = k.let("late", previous, _WHOLE_NUMBERS)
        k.assign(previous, word)
        return late

    return patch


def swapped(k: KernelBuilder, word: View) -> Value:
    """Swap the two 16-bit registers of a 32-bit value. This function is a `Patch`."""
    # A kernel rounds to nearest, which leaves `low` signed, as the new high register must be.
    nearest = k.let("nearest", word * (1 / _HIGH_REGISTER), _WHOLE_NUMBERS)
    low = k.let("low", word - nearest * _HIGH_REGISTER, _WHOLE_NUMBERS)
    signed_high = k.select("high", 0, low, k.let("below", nearest - 1, _WHOLE_NUMBERS), nearest)
    complement = k.let("unsigned", signed_high + _HIGH_REGISTER, _WHOLE_NUMBERS)
    unsigned_high = k.select("high", 0, signed_high, complement, signed_high)
    return low * _HIGH_REGISTER + unsigned_high


def patch_ports(kernel: Kernel, patches: Mapping[Variable, Patch]) -> Kernel | None:
    """Patch inputs before the algorithm reads them, and outputs after it has finished, so that it cannot tell."""
    if not patches:
        return None
    # The algorithm works on a stand-in for each patched port.
    stand_ins = {port: replace(port, role="scratch") for port in patches}
    before: list[Operation] = []
    after: list[Operation] = []
    for port, patch in patches.items():
        if port.role == "input":
            before += _patch_operations(patch, source=port, result=stand_ins[port])
        else:
            after += _patch_operations(patch, source=stand_ins[port], result=port)
    return _rebuilt(kernel, (*before, *_substitute(kernel.operations, stand_ins), *after))


def cut_coefficients(kernel: Kernel, bits: int) -> Kernel | None:
    """Truncate each coefficient and look-up entry to its leading `bits`. Limits and thresholds are left alone."""
    tables = set()
    for operation in stores(kernel.operations):
        if isinstance(operation, Lookup):
            tables.add(operation.table)
        elif isinstance(operation, Dot):
            tables.update(operand.variable for operand in operands(operation) if operand.variable.role == "table")
    truncated = {}
    for table in tables:
        mantissa, exponent = np.frexp(table.words.astype(float))
        leading_bits = np.trunc(np.ldexp(mantissa, bits))
        words = np.ldexp(leading_bits, exponent - bits)
        if not np.array_equal(words, table.words):
            truncated[table] = replace(table, values=np.ldexp(words, -table.frac))
    if not truncated:
        return None
    return _rebuilt(kernel, _substitute(kernel.operations, truncated))


def misread(kernel: Kernel, meant: str, taken: str) -> Kernel | None:
    """Make every sum that should read the scratch variable named `meant` read `taken`, which has the same scale."""
    scratch = {variable.name: variable for variable in kernel.having("scratch")}
    if meant not in scratch or taken not in scratch or scratch[meant].frac != scratch[taken].frac:
        return None

    def rewrite(operation: Store) -> list[Store]:
        if not isinstance(operation, Dot):
            return [operation]
        return [replace(operation, products=_substitute(operation.products, {scratch[meant]: scratch[taken]}))]

    return _rebuilt(kernel, _rewritten(kernel.operations, rewrite))


def freeze(kernel: Kernel, variables: Collection[Variable]) -> Kernel | None:
    """Return each state among these variables to its initial value after every step, so that it never advances."""
    resets = []
    for state in kernel.having("state"):
        if state in variables:
            initial = replace(state, name=f"{state.name}_start", role="table")
            resets.append(Move(_all_of(state), _all_of(initial)))
    if not resets:
        return None
    return _rebuilt(kernel, (*kernel.operations, *resets))


def wrap_limits(kernel: Kernel) -> Kernel | None:
    """Make a value that passes one limit of a clamp come back in at the other."""
    if not any(isinstance(operation, Clamp) for operation in stores(kernel.operations)):
        return None
    return _rebuilt(kernel, _rewritten(kernel.operations, _with_wrapping_limits))


def wrap_words(kernel: Kernel) -> Kernel | None:
    """Make a sum that is too large for its word lose its top bits, as in two's complement, and not saturate."""
    if not any(_can_be_wrapped(operation) for operation in stores(kernel.operations)):
        return None
    return _rebuilt(kernel, _rewritten(kernel.operations, _with_wrapping_result))


def behind(kernel: Kernel, outputs: Iterable[Variable]) -> set[Variable]:
    """Find every variable that can affect these outputs, in the same step or a later one."""
    found = set(outputs)
    count_before = 0
    while len(found) > count_before:
        count_before = len(found)
        for operation in reversed(list(stores(kernel.operations))):
            if operation.result.variable in found:
                found.update(operand.variable for operand in operands(operation))
    return found


def _patch_operations(patch: Patch, source: Variable, result: Variable) -> list[Operation]:
    """Build a patch as a kernel of its own, then connect its two ports to `source` and `result`."""
    k = KernelBuilder("patch")
    k.output("patched", patch(k, k.input("unpatched", _WHOLE_NUMBERS)), _WHOLE_NUMBERS)
    patch_kernel = k.build()
    (input_port,) = patch_kernel.inputs
    (output_port,) = patch_kernel.outputs
    unpatched = replace(input_port, role="scratch")
    patched = replace(output_port, role="scratch")
    return [
        Move(_all_of(unpatched), _all_of(source)),
        *_substitute(patch_kernel.operations, {input_port: unpatched, output_port: patched}),
        Move(_all_of(result), _all_of(patched)),
    ]


def _with_wrapping_limits(clamp: Store) -> list[Store]:
    if not isinstance(clamp, Clamp):
        return [clamp]
    steps: list[Store] = []

    def wrap(left: Slice, right: Slice, *, limit: Slice, opposite: Slice, otherwise: Slice) -> Slice:
        """Choose value − limit + opposite where left > right."""
        beyond = _scratch(clamp.result, "beyond")
        wrapped = _scratch(clamp.result, "wrapped")
        chosen = _scratch(clamp.result, "chosen")
        steps.append(Select(beyond, left, right, clamp.value, limit))
        steps.append(Dot(wrapped, (_times(1, beyond), _times(-1, limit), _times(1, opposite)), shift=0))
        steps.append(Select(chosen, left, right, wrapped, otherwise))
        return chosen

    value = wrap(clamp.value, clamp.high, limit=clamp.high, opposite=clamp.low, otherwise=clamp.value)
    value = wrap(clamp.low, clamp.value, limit=clamp.low, opposite=clamp.high, otherwise=value)
    return [*steps, replace(clamp, value=value)]


def _can_be_wrapped(operation: Store) -> bool:
    return isinstance(operation, Dot) and can_saturate(operation) and operation.shift + _OVERFLOW_BITS < MAX_SHIFT


def _with_wrapping_result(dot: Store) -> list[Store]:
    if not (isinstance(dot, Dot) and _can_be_wrapped(dot)):
        return [dot]
    coarse_sum = _scratch(dot.result, "coarse")
    wrap_count = _scratch(dot.result, "turns")
    wrapped = _scratch(dot.result, "wrapped")
    zero = _constant(0, dot.result.index.shape)
    minus_wraps = [_times(-_WRAP_PART, wrap_count)] * _WRAP_PARTS
    return [
        Dot(coarse_sum, dot.products, shift=dot.shift + _OVERFLOW_BITS),
        dot,
        Dot(wrap_count, (_times(1, coarse_sum),), shift=WORD_BITS + 1 - _OVERFLOW_BITS),
        Dot(wrapped, (_times(2**_OVERFLOW_BITS, coarse_sum), *minus_wraps), shift=0),
        # The exact result stands unless the count of wraps is above or below zero.
        Select(dot.result, wrap_count, zero, then=wrapped, otherwise=dot.result),
        Select(dot.result, zero, wrap_count, then=wrapped, otherwise=dot.result),
    ]


def _all_of(variable: Variable) -> Slice:
    return Slice(variable, np.arange(variable.size))


def _scratch(like: Slice, suffix: str) -> Slice:
    size = like.index.size
    variable = replace(like.variable, name=f"{like.variable.name}_{suffix}", role="scratch", size=size, values=None)
    return Slice(variable, np.arange(size).reshape(like.index.shape))


def _constant(word: int, shape: tuple[int, ...]) -> Slice:
    variable = Variable("constant", "table", size=1, frac=0, peak=abs(word) or 1.0, values=np.array([float(word)]))
    return Slice(variable, np.zeros(shape, np.int64))


def _times(word: int, operand: Slice) -> Product:
    return Product(_constant(word, (*operand.index.shape, 1)), Slice(operand.variable, operand.index[..., None]))


def _substitute(node: Any, variables: Mapping[Variable, Variable]) -> Any:
    """Replace variables throughout a tuple of operations, or in any part of one."""
    if isinstance(node, Variable):
        return variables.get(node, node)
    if isinstance(node, tuple):
        return tuple(_substitute(item, variables) for item in node)
    if is_dataclass(node) and not isinstance(node, type):
        substituted = {field.name: _substitute(getattr(node, field.name), variables) for field in fields(node)}
        return replace(node, **substituted)
    return node


def _rewritten(operations: Sequence[Operation], rewrite: Callable[[Store], list[Store]]) -> tuple[Operation, ...]:
    """Replace each store, in loops too, by the operations that `rewrite` gives for it."""
    result: list[Operation] = []
    for operation in operations:
        if isinstance(operation, Repeat):
            result.append(replace(operation, body=_rewritten(operation.body, rewrite)))
        else:
            result += rewrite(operation)
    return tuple(result)


def _rebuilt(kernel: Kernel, operations: tuple[Operation, ...]) -> Kernel:
    rebuilt = assemble(kernel.name, (*kernel.inputs, *kernel.outputs), operations)
    return replace(rebuilt, nameplate=kernel.nameplate)
