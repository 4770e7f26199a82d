"""Writing a kernel: a law gives formulas and ranges, and the builder chooses the scales."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from firmware.errors import DesignError
from firmware.kernel import scaling
from firmware.kernel.bounds import prove_safe
from firmware.kernel.expression import Formula, Shape, Value, View, formula
from firmware.kernel.program import (
    MAX_DIVIDE_SHIFT,
    WORD_BITS,
    Clamp,
    Divide,
    Dot,
    Floats,
    Kernel,
    Lookup,
    Move,
    Operation,
    Repeat,
    Role,
    Select,
    Slice,
    Store,
    Variable,
    fraction_bits,
    operands,
    stores,
)

_PEAK_LIMITS = (1e-60, 1e60)


class KernelBuilder:
    """Collects one step of a law.

    `peak` is always the largest magnitude that a variable must hold. Where it may be left out, it
    follows from the operands' peaks. A value past its variable's word saturates and is counted.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._ports: list[Variable] = []
        self._operations: list[Operation] = []

    def input(self, name: str, peak: float, unit: str = "") -> View:
        return self._port(name, "input", peak, unit)

    def output(self, name: str, value: Value, peak: float | None = None, unit: str = "") -> View:
        view = self._port(name, "output", formula(value).peak if peak is None else peak, unit)
        self.assign(view, value)
        return view

    def state(self, name: str, initial: ArrayLike, peak: float, unit: str = "") -> View:
        """A variable that is kept from step to step. It has the shape of `initial`."""
        start = np.array(initial, float)
        if not np.all(np.abs(start) <= peak):
            raise DesignError(f"{name}: its initial value is outside its range of ±{peak:g}")
        return _declare(name, "state", start.shape, peak, unit=unit, values=start.ravel())

    def state_like(self, name: str, model: View, initial: ArrayLike = 0.0) -> View:
        """A state at the scale of `model`, so that copies between the two are exact and cheap."""
        start = np.broadcast_to(np.array(initial, float), model.shape).ravel()
        variable = replace(model.variable, name=name, role="state", size=start.size, values=start)
        return View(variable, np.arange(start.size).reshape(model.shape))

    def scratch(self, name: str, shape: Shape, peak: float) -> View:
        """Room for values that last one step. Fill it with `assign`, in parts if need be."""
        return _declare(name, "scratch", shape, peak)

    def table(self, name: str, values: ArrayLike) -> View:
        """Constants that are stored once, however many formulas use them."""
        return _constant(name, values)

    def let(self, name: str, value: Value, peak: float | None = None) -> View:
        """Name the value of a formula."""
        value = formula(value)
        view = self.scratch(name, value.shape, (value.peak or 1.0) if peak is None else peak)
        self.assign(view, value)
        return view

    def assign(self, target: View, value: Value) -> None:
        """target = value. The formula sees the target as it was before."""
        frac = target.variable.frac
        if not isinstance(value, Formula) or (isinstance(value, View) and value.variable.frac == frac):
            source = self._at_scale(target.variable.name, value, frac).spread(target.shape)
            self._store(target, lambda result: Move(result, source))
            return
        dot = self._dot(target, Formula(value.terms, target.shape))
        self._store(target, lambda result: replace(dot, result=result))

    def accumulate(self, target: View, value: Value) -> None:
        """Like `assign`, but what rounding loses is carried into the next step.

        An integrator written this way follows increments far below its own resolution.
        """
        name, value = target.variable.name, Formula(formula(value).terms, target.shape)
        total = _declare(f"{name}_next", "scratch", target.shape, target.variable.peak, target.variable.frac)
        dot = scaling.scaled_dot(total.spread(target.shape), value, max_shift=WORD_BITS - 1)
        if dot is None:
            raise _does_not_fit(name)
        frac, zeros = target.variable.frac + dot.shift, np.zeros(target.index.size)
        carry = _declare(f"{name}_carry", "state", target.shape, target.variable.resolution, frac, values=zeros)
        dot = scaling.scaled_dot(dot.result, value + carry, max_shift=dot.shift)
        if dot is None or dot.shift != frac - target.variable.frac:
            raise _does_not_fit(name)
        self._operations += [dot, scaling.remainder_dot(dot, carry.spread(target.shape))]
        self.assign(target, total)

    def clamp(self, name: str, value: Value, low: Value, high: Value) -> View:
        """min(max(value, low), high). A constant limit is rounded inward, so it is never passed."""
        named = [self._named(name, operand) for operand in (value, low, high)]
        frac = _common_frac(named)
        for position, upper in ((1, False), (2, True)):
            if not isinstance(limit := named[position], View):
                named[position] = scaling.inward(limit, frac, upper=upper)
        views = [self._at_scale(name, operand, frac) for operand in named]
        return self._elementwise(name, Clamp, views, max(views[1].peak, views[2].peak), frac)

    def select(self, name: str, left: Value, right: Value, then: Value, otherwise: Value) -> View:
        """`then` where left > right, else `otherwise`. Put the usual case in `otherwise`."""
        views: list[View] = []
        for pair in ((left, right), (then, otherwise)):
            named = [self._named(name, operand) for operand in pair]
            frac = _common_frac(named)
            views += [self._at_scale(name, operand, frac) for operand in named]
        return self._elementwise(name, Select, views, max(views[2].peak, views[3].peak), frac)

    def lookup(self, name: str, table: View, position: Value) -> View:
        """table[floor(position)], the position held within the table (as `table` made it)."""
        where = position if isinstance(position, View) else self.let(f"{name}_position", position)
        if not 0 <= where.variable.frac <= WORD_BITS:
            where = self.let(f"{name}_position", where, peak=table.variable.size)
        result = _declare(name, "scratch", where.shape, table.variable.peak, table.variable.frac)
        self._operations.append(Lookup(result.spread(where.shape), table.variable, where.spread(where.shape)))
        return result

    def divide(self, name: str, numerator: Value, denominator: Value, peak: float) -> View:
        named = [self._named(name, operand) for operand in (numerator, denominator)]
        top, bottom = (self._at_scale(name, operand, _common_frac([operand])) for operand in named)
        shape = np.broadcast_shapes(top.shape, bottom.shape)
        result = self.scratch(name, shape, peak)
        shift = result.variable.frac - top.variable.frac + bottom.variable.frac
        if abs(shift) > MAX_DIVIDE_SHIFT:
            raise _does_not_fit(name)
        self._operations.append(Divide(result.spread(shape), top.spread(shape), bottom.spread(shape), shift))
        return result

    @contextmanager
    def repeat(self, count: int) -> Iterator[None]:
        """The operations written inside the block run `count` times."""
        if count < 1:
            raise ValueError("a loop runs at least once")
        outer, self._operations = self._operations, []
        yield
        outer.append(Repeat(count, tuple(self._operations)))
        self._operations = outer

    def build(self) -> Kernel:
        """The kernel, proven free of wrapping and of reads before writes."""
        return assemble(self._name, self._ports, tuple(self._operations))

    def _port(self, name: str, role: Role, peak: float, unit: str) -> View:
        if any(port.name == name and port.role == role for port in self._ports):
            raise DesignError(f"{name}: there are two {role}s of this name")
        view = _declare(name, role, (), peak, unit=unit)
        self._ports.append(view.variable)
        return view

    def _named(self, owner: str, value: Value) -> View | Floats:
        if isinstance(value, View):
            return value
        return self.let(f"{owner}_operand", value) if isinstance(value, Formula) else np.array(value, float)

    def _at_scale(self, owner: str, value: View | ArrayLike, frac: int) -> View:
        if not isinstance(value, View):
            return _constant(f"{owner}_constant", value, frac)
        if value.variable.frac == frac:
            return value
        copy = _declare(f"{value.variable.name}_rescaled", "scratch", value.shape, value.peak or 1.0, frac)
        self.assign(copy, value)
        return copy

    def _elementwise(self, name: str, kind: Callable[..., Store], views: list[View], peak: float, frac: int) -> View:
        shape = np.broadcast_shapes(*(view.shape for view in views))
        result = _declare(name, "scratch", shape, peak or 1.0, frac)
        self._operations.append(kind(result.spread(shape), *(view.spread(shape) for view in views)))
        return result

    def _dot(self, target: View, value: Formula) -> Dot:
        result, name = target.spread(target.shape), target.variable.name
        dot = scaling.scaled_dot(result, value)
        if dot is None and len(value.terms) > 1:
            # Products of variables come at fixed scales. Where these clash, each is rounded apart.
            parts = [Formula((term,), value.shape) for term in value.terms]
            for position, part in enumerate(parts):
                if scaling.is_product_of_signals(part.terms[0]):
                    others = sum(other.peak for other in parts) - part.peak
                    peak = min(part.peak, target.variable.peak + others)
                    parts[position] = self.let(f"{name}_term", part, peak)
            dot = scaling.scaled_dot(result, sum(parts[1:], parts[0]))
        if dot is None:
            raise _does_not_fit(name)
        return dot

    def _store(self, target: View, operation_for: Callable[[Slice], Store]) -> None:
        if target.variable.role in ("input", "table"):
            raise ValueError(f"{target.variable.name} is read-only")
        operation = operation_for(target.spread(target.shape))
        if not _reads_own_writes(operation):
            self._operations.append(operation)
            return
        variable = target.variable
        buffer = _declare(f"{variable.name}_next", "scratch", target.shape, variable.peak, variable.frac)
        self._operations.append(operation_for(buffer.spread(target.shape)))
        self.assign(target, buffer)


def assemble(name: str, ports: Iterable[Variable], operations: tuple[Operation, ...]) -> Kernel:
    """A kernel of these operations and every variable that they use, proven safe."""
    used = dict.fromkeys(ports)
    for operation in stores(operations):
        used.update(dict.fromkeys(part.variable for part in (*operands(operation), operation.result)))
        if isinstance(operation, Lookup):
            used[operation.table] = None
    kernel = Kernel(name, tuple(used), operations)
    prove_safe(kernel)
    return kernel


def _declare(
    name: str,
    role: Role,
    shape: Shape,
    peak: float,
    frac: int | None = None,
    unit: str = "",
    values: Floats | None = None,
) -> View:
    if not _PEAK_LIMITS[0] < peak < _PEAK_LIMITS[1]:
        raise DesignError(f"{name}: a range of ±{peak:g} cannot be held in fixed point")
    size = math.prod(shape)
    variable = Variable(name, role, size, fraction_bits(peak) if frac is None else frac, peak, unit, values)
    return View(variable, np.arange(size).reshape(shape))


def _constant(name: str, value: Value, frac: int | None = None) -> View:
    values = np.array(value, float)
    peak = float(np.abs(values).max())
    if peak and frac is not None and frac > fraction_bits(peak):
        raise _does_not_fit(name)
    return _declare(name, "table", values.shape, peak or 1.0, frac, values=values.ravel())


def _common_frac(operands: list[View | Floats]) -> int:
    """The finest scale that holds every operand."""
    fracs = [operand.variable.frac for operand in operands if isinstance(operand, View)]
    peaks = [float(np.abs(operand).max()) for operand in operands if not isinstance(operand, View)]
    return min(fracs + [fraction_bits(peak) for peak in peaks if peak], default=fraction_bits(1.0))


def _reads_own_writes(operation: Store) -> bool:
    """Whether some element is read after an earlier element of the same operation replaced it."""
    result = operation.result
    count = result.index.size
    written_at = np.full(result.variable.size, count)
    written_at[result.index.ravel()] = np.arange(count)
    return any(
        np.any(written_at[part.index.reshape(count, -1)] < np.arange(count)[:, None])
        for part in operands(operation)
        if part.variable is result.variable
    )


def _does_not_fit(name: str) -> DesignError:
    return DesignError(
        f"{name}: does not fit in fixed point. Its terms are too many, or too large beside its own "
        "range, for 32-bit words and a 64-bit accumulator. Check the gains and the signal ranges."
    )
