"""What can be proven of each variable for a reviewer: its range, its unit, and whether it is a flag."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from firmware.kernel.program import (
    WORD_MAX,
    WORD_MIN,
    Clamp,
    Dot,
    Kernel,
    Lookup,
    Move,
    Product,
    Select,
    Slice,
    Store,
    Variable,
    operands,
    stores,
)


class WordRange(NamedTuple):
    """The lowest and the highest word that a variable can hold."""

    low: int
    high: int


ANY_WORD = WordRange(WORD_MIN, WORD_MAX)
ZERO_OR_ONE = WordRange(0, 1)


def word_ranges(kernel: Kernel) -> dict[Variable, WordRange]:
    """Bound every variable, for any inputs at any step.

    Limits are followed through copies, choices and changes of scale. Any other result may be any word.
    """
    ranges = dict.fromkeys(kernel.inputs, ANY_WORD)
    for variable in (*kernel.having("state"), *kernel.having("table")):
        ranges[variable] = WordRange(int(variable.words.min()), int(variable.words.max()))
    has_widened = True
    while has_widened:
        has_widened = False
        for operation in stores(kernel.operations):
            variable = operation.result.variable
            written = _written(operation, ranges)
            widened = _hull(ranges.get(variable, written), written)
            has_widened = has_widened or ranges.get(variable) != widened
            ranges[variable] = widened
    return ranges


def units(kernel: Kernel) -> dict[Variable, str]:
    """Find each variable's unit, or an empty string. Values that are copied, compared or added share one."""
    group_of = {variable: {variable} for variable in kernel.variables}
    for operation in stores(kernel.operations):
        for parts in _of_one_unit(operation):
            group = set().union(*(group_of[part.variable] for part in parts))
            group_of.update(dict.fromkeys(group, group))
    found = {}
    for variable, group in group_of.items():
        stated = {member.unit for member in group if member.unit}
        found[variable] = variable.unit or (stated.pop() if len(stated) == 1 else "")
    return found


def flag_ports(kernel: Kernel) -> set[Variable]:
    """Find the ports that are flags: outputs that are 0 or 1, and inputs of which only `> 0` matters."""
    ranges = word_ranges(kernel)
    flags = {port for port in kernel.outputs if port.frac == 0 and _hull(ranges[port], ZERO_OR_ONE) == ZERO_OR_ONE}
    for port in kernel.inputs:
        readers = [store for store in stores(kernel.operations) if port in [part.variable for part in operands(store)]]
        if port.frac == 0 and all(_tests_only_the_sign(reader, port) for reader in readers):
            flags.add(port)
    return flags


def has_unit_gain(product: Product) -> bool:
    """Tell whether a product's coefficient is exactly 1 or −1, so that it only brings a value to the sum's scale."""
    gain = product.left.variable
    return gain.role == "table" and gain.size == 1 and abs(gain.words[0]) * gain.resolution == 1


def _hull(first: WordRange, second: WordRange) -> WordRange:
    return WordRange(min(first.low, second.low), max(first.high, second.high))


def _written(operation: Store, ranges: dict[Variable, WordRange]) -> WordRange:
    """Bound what one operation writes."""

    def of(part: Slice) -> WordRange:
        return ranges[part.variable]

    match operation:
        case Move():
            return of(operation.source)
        case Select():
            return _hull(of(operation.then), of(operation.otherwise))
        case Clamp():
            # It rises with each of its operands, so its ends follow from theirs.
            ends = zip(of(operation.value), of(operation.low), of(operation.high), strict=True)
            return WordRange(*(min(max(value, low), high) for value, low, high in ends))
        case Lookup():
            return ranges[operation.table]
        case Dot(products=(product,)) if has_unit_gain(product) and product.left.index.shape[-1] == 1:
            gain = int(product.left.variable.words[0]) * (-1 if product.negate else 1)
            half = (1 << operation.shift) // 2
            words = sorted((gain * word + half) >> operation.shift for word in of(product.right))
            return WordRange(*(min(max(word, WORD_MIN), WORD_MAX) for word in words))
    return ANY_WORD


def _of_one_unit(operation: Store) -> Iterator[list[Slice]]:
    match operation:
        case Move() | Clamp():
            yield [operation.result, *operands(operation)]
        case Select():
            yield [operation.left, operation.right]
            yield [operation.result, operation.then, operation.otherwise]
        case Dot() if all(map(has_unit_gain, operation.products)):
            yield [operation.result, *(product.right for product in operation.products)]


def _tests_only_the_sign(operation: Store, port: Variable) -> bool:
    def is_constant(part: Slice, word: int) -> bool:
        return part.variable.role == "table" and bool((part.variable.words == word).all())

    if isinstance(operation, Clamp):
        return is_constant(operation.low, 0) and is_constant(operation.high, 1)
    if isinstance(operation, Select):
        return is_constant(operation.right, 0) and port not in (operation.then.variable, operation.otherwise.variable)
    return False
