"""Writing a kernel: an algorithm gives formulas and ranges, and the builder chooses the scales."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from enum import Enum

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
    Stage,
    Store,
    Variable,
    fraction_bits,
    operands,
    stores,
)

# No physical signal has a peak outside these limits. One that does comes from a zero or a diverging design.
_MIN_PEAK = 1e-60
_MAX_PEAK = 1e60


class Named(float):
    """A limit or a threshold, with the name that generated code gives it."""

    name: str

    def __new__(cls, name: str, value: float) -> Named:
        """Name a number."""
        number = super().__new__(cls, value)
        number.name = name
        return number


class KernelBuilder:
    """Collects the operations of one step of a control algorithm.

    `peak` is always the largest magnitude that a variable must hold. Where it may be left out, it
    follows from the operands' peaks. A value past its variable's word saturates and is counted.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._ports: list[Variable] = []
        self._operations: list[Operation] = []
        self._stage: Stage | None = None

    def stage(self, title: str, *equations: str) -> None:
        """Start a stage. Generated code heads the operations that follow with this title and these equations."""
        self._stage = Stage(title, equations)

    def input(self, name: str, peak: float, unit: str = "") -> View:
        """Declare a scalar input. Inputs keep the order in which they are declared."""
        return self._port(name, "input", peak, unit)

    def output(self, name: str, value: Value, peak: float | None = None, unit: str = "") -> View:
        """Declare a scalar output, and store `value` in it."""
        view = self._port(name, "output", formula(value).peak if peak is None else peak, unit)
        self.assign(view, value)
        return view

    def state(self, name: str, initial: ArrayLike, peak: float, unit: str = "") -> View:
        """Declare a variable that is kept from step to step. It has the shape of `initial`."""
        start = np.array(initial, float)
        if not np.all(np.abs(start) <= peak):
            raise DesignError(f"{name}: its initial value is outside its range of ±{peak:g}")
        return _declare(name, "state", start.shape, peak, unit=unit, values=start.ravel())

    def state_like(self, name: str, model: View, initial: ArrayLike = 0.0) -> View:
        """Declare a state with the shape and scale of `model`, so that copies between the two are exact and cheap."""
        start = np.broadcast_to(np.array(initial, float), model.shape).ravel()
        variable = replace(model.variable, name=name, role="state", size=start.size, values=start)
        return View(variable, np.arange(start.size).reshape(model.shape))

    def scratch(self, name: str, shape: Shape, peak: float) -> View:
        """Declare a variable that lasts for one step. Fill it with `assign`, in parts if need be."""
        return _declare(name, "scratch", shape, peak)

    def table(self, name: str, values: ArrayLike) -> View:
        """Declare constants that are stored once, however many formulas use them."""
        return _constant(name, values)

    def let(self, name: str, value: Value, peak: float | None = None) -> View:
        """Compute a formula, and store it in a new variable that lasts for one step."""
        value = formula(value)
        if peak is None:
            peak = value.peak or 1.0  # A value that is always zero may have any scale.
        view = self.scratch(name, value.shape, peak)
        self.assign(view, value)
        return view

    def assign(self, target: View, value: Value) -> None:
        """Store a value in a variable. A formula that reads the target sees it as it was before."""
        frac = target.variable.frac
        if not isinstance(value, Formula) or (isinstance(value, View) and value.variable.frac == frac):
            # Constants, and variables of the same scale, need only be copied.
            label = _label(value, f"{target.variable.name}_value")
            source = self._at_scale(target.variable.name, value, frac, label).spread(target.shape)
            self._store(target, lambda result: Move(result, source))
        else:
            dot = self._dot(target, Formula(value.terms, target.shape))
            self._store(target, lambda result: replace(dot, result=result))

    def accumulate(self, target: View, value: Value) -> None:
        """Store a value as `assign` does, but carry what rounding loses into the next step.

        An integrator written this way follows increments far below its own resolution.
        """
        variable = target.variable
        shape = target.shape
        value = Formula(formula(value).terms, shape)
        total = _declare(f"{variable.name}_next", "scratch", shape, variable.peak, variable.frac)

        # The carry has the accumulator's scale, so a trial without it finds that scale. It must fit in one word.
        trial = scaling.scaled_dot(total.spread(shape), value, max_shift=WORD_BITS - 1)
        if trial is None:
            raise _does_not_fit_error(variable.name)
        carry = _declare(
            f"{variable.name}_carry",
            "state",
            shape,
            peak=variable.resolution,
            frac=variable.frac + trial.shift,
            values=np.zeros(target.index.size),
        )
        dot = scaling.scaled_dot(trial.result, value + carry, max_shift=trial.shift)
        if dot is None or dot.shift != trial.shift:
            raise _does_not_fit_error(variable.name)
        self._append(dot)
        self._append(scaling.remainder_dot(dot, carry.spread(shape)))
        self.assign(target, total)

    def clamp(self, name: str, value: Value, low: Value, high: Value) -> View:
        """Limit a value: min(max(value, low), high). A constant limit is rounded inward, so it is never passed."""
        unlimited, lower, upper = (self._view_or_constants(name, operand) for operand in (value, low, high))
        frac = _common_frac([unlimited, lower, upper])
        if not isinstance(lower, View):
            lower = scaling.round_inward(lower, frac, upper=False)
        if not isinstance(upper, View):
            upper = scaling.round_inward(upper, frac, upper=True)
        unlimited = self._at_scale(name, unlimited, frac)
        lower = self._at_scale(name, lower, frac, _label(low, f"{name}_min"))
        upper = self._at_scale(name, upper, frac, _label(high, f"{name}_max"))
        return self._elementwise(name, Clamp, [unlimited, lower, upper], max(lower.peak, upper.peak), frac)

    def select(self, name: str, left: Value, right: Value, then: Value, otherwise: Value) -> View:
        """Choose `then` where left > right, else `otherwise`.

        Put the usual case in `otherwise`: the round-off bound follows that branch.
        """
        compared = self._at_common_scale(name, "threshold", left, right)
        choices = self._at_common_scale(name, "value", then, otherwise)
        peak = max(choice.peak for choice in choices)
        return self._elementwise(name, Select, compared + choices, peak, choices[0].variable.frac)

    def lookup(self, name: str, table: View, position: Value) -> View:
        """Read table[floor(position)], with the position limited to the table. `table` is a whole table."""
        where = position if isinstance(position, View) else self.let(f"{name}_position", position)
        # The look-up shifts the fraction bits out, and a shift must be neither negative nor longer than a word.
        if not 0 <= where.variable.frac <= WORD_BITS:
            where = self.let(f"{name}_position", where, peak=table.variable.size)
        result = _declare(name, "scratch", where.shape, table.variable.peak, table.variable.frac)
        self._append(Lookup(result.spread(where.shape), table.variable, where.spread(where.shape)))
        return result

    def divide(self, name: str, numerator: Value, denominator: Value, peak: float) -> View:
        """Divide element by element. Division by zero saturates."""
        stored = [self._view_or_constants(name, operand) for operand in (numerator, denominator)]
        dividend, divisor = (self._at_scale(name, operand, _common_frac([operand])) for operand in stored)
        shape = np.broadcast_shapes(dividend.shape, divisor.shape)
        result = self.scratch(name, shape, peak)
        shift = result.variable.frac - dividend.variable.frac + divisor.variable.frac
        if abs(shift) > MAX_DIVIDE_SHIFT:
            raise _does_not_fit_error(name)
        self._append(Divide(result.spread(shape), dividend.spread(shape), divisor.spread(shape), shift))
        return result

    @contextmanager
    def repeat(self, count: int) -> Iterator[None]:
        """Run the operations written inside the `with` block `count` times."""
        if count < 1:
            raise ValueError("a loop runs at least once")
        outer = self._operations
        stage = self._stage
        self._operations = []
        yield
        outer.append(Repeat(count, tuple(self._operations), stage=stage))
        self._operations = outer

    def build(self) -> Kernel:
        """Finish the kernel, and prove that it cannot overflow or read a variable before writing it."""
        return assemble(self._name, self._ports, tuple(self._operations))

    def _append(self, operation: Store) -> None:
        self._operations.append(replace(operation, stage=self._stage))

    def _port(self, name: str, role: Role, peak: float, unit: str) -> View:
        if any(port.name == name and port.role == role for port in self._ports):
            raise DesignError(f"{name}: there are two {role}s of this name")
        view = _declare(name, role, (), peak, unit=unit)
        self._ports.append(view.variable)
        return view

    def _view_or_constants(self, owner: str, value: Value) -> View | Floats:
        """Store a formula in a variable, named after `owner`. Views and constants need no storing."""
        if isinstance(value, View):
            return value
        if isinstance(value, Formula):
            return self.let(f"{owner}_operand", value)
        return np.array(value, float)

    def _at_scale(self, owner: str, value: View | ArrayLike, frac: int, label: str = "") -> View:
        """Give a value `frac` fraction bits, copying it if it has another scale."""
        if not isinstance(value, View):
            constant = _constant(f"{owner}_constant", value, frac)
            return View(replace(constant.variable, label=label), constant.index)
        if value.variable.frac == frac:
            return value
        copy = _declare(f"{value.variable.name}_rescaled", "scratch", value.shape, value.peak or 1.0, frac)
        self.assign(copy, value)
        return copy

    def _at_common_scale(self, owner: str, purpose: str, *values: Value) -> list[View]:
        stored = [self._view_or_constants(owner, value) for value in values]
        frac = _common_frac(stored)
        labels = [_label(value, f"{owner}_{purpose}") for value in values]
        return [self._at_scale(owner, value, frac, label) for value, label in zip(stored, labels, strict=True)]

    def _elementwise(self, name: str, kind: Callable[..., Store], views: list[View], peak: float, frac: int) -> View:
        shape = np.broadcast_shapes(*(view.shape for view in views))
        result = _declare(name, "scratch", shape, peak or 1.0, frac)
        self._append(kind(result.spread(shape), *(view.spread(shape) for view in views)))
        return result

    def _dot(self, target: View, value: Formula) -> Dot:
        result = target.spread(target.shape)
        name = target.variable.name
        dot = scaling.scaled_dot(result, value)
        if dot is None and len(value.terms) > 1:
            # Products of variables come at fixed scales. Where these clash, each is rounded apart.
            parts = [Formula((term,), value.shape) for term in value.terms]
            for position, part in enumerate(parts):
                if scaling.is_product_of_signals(part.terms[0]):
                    # The term can exceed the result's peak only by what the other terms can cancel.
                    peak_of_others = sum(other.peak for other in parts) - part.peak
                    peak = min(part.peak, target.variable.peak + peak_of_others)
                    parts[position] = self.let(f"{name}_term", part, peak)
            dot = scaling.scaled_dot(result, sum(parts[1:], parts[0]))
        if dot is None:
            raise _does_not_fit_error(name)
        return dot

    def _store(self, target: View, operation_for: Callable[[Slice], Store]) -> None:
        """Append the operation that `operation_for` makes for a given result."""
        if target.variable.role in ("input", "table"):
            raise ValueError(f"{target.variable.name} is read-only")
        operation = operation_for(target.spread(target.shape))
        if not _reads_own_writes(operation):
            self._append(operation)
            return
        # The result goes to a buffer first, so that every element is computed from the old values.
        variable = target.variable
        buffer = _declare(f"{variable.name}_next", "scratch", target.shape, variable.peak, variable.frac)
        self._append(operation_for(buffer.spread(target.shape)))
        self.assign(target, buffer)


def assemble(name: str, ports: Iterable[Variable], operations: tuple[Operation, ...]) -> Kernel:
    """Make a kernel of these operations and every variable that they use, and prove it safe."""
    used = dict.fromkeys(ports)  # An ordered set.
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
    if not _MIN_PEAK < peak < _MAX_PEAK:
        raise DesignError(f"{name}: a range of ±{peak:g} cannot be held in fixed point")
    size = math.prod(shape)
    if frac is None:
        frac = fraction_bits(peak)
    variable = Variable(name, role, size=size, frac=frac, peak=peak, unit=unit, values=values)
    return View(variable, np.arange(size).reshape(shape))


def _constant(name: str, value: Value, frac: int | None = None) -> View:
    values = np.array(value, float)
    peak = float(np.abs(values).max())
    if peak and frac is not None and frac > fraction_bits(peak):
        raise _does_not_fit_error(name)
    return _declare(name, "table", values.shape, peak or 1.0, frac, values=values.ravel())


def _label(value: Value, default: str) -> str:
    """Choose what generated code calls a constant. A zero that has no name of its own is given none."""
    if isinstance(value, Named | Enum):
        return value.name
    return "" if isinstance(value, Formula) or not np.any(value) else default


def _common_frac(operands: list[View | Floats]) -> int:
    """Choose the finest scale that holds every operand."""
    fracs = [operand.variable.frac for operand in operands if isinstance(operand, View)]
    peaks = [float(np.abs(operand).max()) for operand in operands if not isinstance(operand, View)]
    return min(fracs + [fraction_bits(peak) for peak in peaks if peak], default=fraction_bits(1.0))


def _reads_own_writes(operation: Store) -> bool:
    """Tell whether some element is read after an earlier element of the same operation has replaced it."""
    result = operation.result
    count = result.index.size
    written_at = np.full(result.variable.size, count)
    written_at[result.index.ravel()] = np.arange(count)
    return any(
        np.any(written_at[part.index.reshape(count, -1)] < np.arange(count)[:, None])
        for part in operands(operation)
        if part.variable is result.variable
    )


def _does_not_fit_error(name: str) -> DesignError:
    return DesignError(
        f"{name}: does not fit in fixed point. Its terms are too many, or too large beside its own "
        "range, for 32-bit words and a 64-bit accumulator. Check the gains and the signal ranges."
    )
