"""A kernel as a MicroPython class: no allocation in a step, and no integer beyond 31 bits.

The arithmetic is in `firmware/runtime/micropython/fixed.py`.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import replace

from firmware.emit import scalar
from firmware.emit.commentary import SCALES, origin
from firmware.emit.lowering import lower
from firmware.emit.scalar import Array, Constant, Element, Operand, Routine, Statement, signed_text, subscript_text
from firmware.kernel.program import Clamp, Divide, Kernel, Move, Select

_INDENT = "    "
# Tables are wrapped at this many characters.
_WIDTH = 100
# The functions that a generated module imports from the runtime.
_ARITHMETIC = "clamp, clear, divide, dot, mac, rounded, saturate, saturations"

_IMPORTS = f"""\
from array import array

from micropython import const

try:
    from fixed_viper import {_ARITHMETIC}
except (ImportError, SyntaxError):
    # This port cannot compile to machine code.
    from fixed import {_ARITHMETIC}"""

# What follows the class, whose name it is given.
_SHARED_INSTANCE = '''\
# One instance, under names that fit any rig.
_instance = {0}()
init = _instance.init
step = _instance.step


def __getattr__(name: str) -> object:
    """Read a variable of that instance."""
    return getattr(_instance, name)'''


def emit_micropython(kernel: Kernel) -> str:
    """Generate the text of `law.py`."""
    routine = lower(kernel)
    class_name = routine.name.title().replace("_", "") + "Controller"
    usage = f"Make a `{class_name}`, then call its `step(inputs, outputs)` at each sample."
    preamble = [f'"""{origin(kernel)}', SCALES, "", usage, '"""', "", _IMPORTS, *_constants(kernel, routine)]

    lap_methods: list[list[str]] = []
    step = _step_method(routine, lap_methods)
    definition = [f"class {class_name}:", f'{_INDENT}"""The algorithm. Each instance has a state of its own."""']
    for method in (_constructor(routine), _init_method(routine), step, *lap_methods):
        definition += ["", *_indented(method)]

    parts = ["\n".join(preamble), "\n".join(definition), _SHARED_INSTANCE.format(class_name)]
    return "\n\n\n".join(parts) + "\n"


def _constants(kernel: Kernel, routine: Routine) -> Iterator[str]:
    if sample_time_s := kernel.nameplate.sample_time_s:
        yield ""
        yield f"SAMPLE_TIME_MS = {1000 * sample_time_s:.12g}"
    for role in ("input", "output"):
        ports = routine.having(role)
        yield ""
        yield f"# Positions in the array of {role}s."
        for position, port in enumerate(ports):
            yield f"{port.identifier.upper()} = const({position})  # {port.comment}"
        yield f"{role.upper()}S = {len(ports)}"
    if routine.constants:
        yield ""
        yield "# Limits and gains. Each name ends in its scale, where QM3 is Q-3."
        for constant in routine.constants:
            yield f"{_operand(constant)} = const({constant.word})  # {constant.comment}"
    for table in routine.having("table"):
        yield from _comment(table.comment)
        if table.indexed:
            yield from _array_assignment(table.identifier, table.words)
        else:
            yield f"{table.identifier} = {table.words[0]}"


def _comment(text: str) -> list[str]:
    return ["", *(f"# {line}" for line in text.split("\n"))]


def _name(array: Array) -> str:
    return array.identifier if array.role == "table" else f"self.{array.identifier}"


def _variable(array: Array) -> str:
    value = f'array("i", [0] * {array.size})' if array.indexed else "0"
    return f"{_name(array)} = {value}  # {array.comment}"


def _array_assignment(target: str, words: tuple[int, ...]) -> list[str]:
    rows = textwrap.wrap(" ".join(f"{word}," for word in words), _WIDTH)
    return [f'{target} = array("i", (', *_indented(rows), "))"]


def _constructor(routine: Routine) -> list[str]:
    lines = ["# The running sum of products, and the count of saturations.", 'self.acc = array("i", (0, 0, 0, 0, 0))']
    groups = {
        "The ports, as of the last step.": (*routine.having("input"), *routine.having("output")),
        "State, which is kept from step to step.": routine.having("state"),
        "Values that last one step.": routine.having("scratch"),
    }
    for title, arrays in groups.items():
        if arrays:
            lines += [*_comment(title), *map(_variable, arrays)]
    summary = "Make every variable now, so that a step allocates nothing."
    return _method("__init__(self) -> None", summary, [*lines, "", "self.init()"])


def _init_method(routine: Routine) -> list[str]:
    lines = []
    for array in routine.having("state"):
        name = _name(array)
        if not array.indexed:
            lines.append(f"{name} = {array.words[0]}")
        elif array.is_uniform:
            lines += [f"for i in range({array.size}):", f"{_INDENT}{name}[i] = {array.words[0]}"]
        else:
            lines += _array_assignment(f"{name}[:]", array.words)
    return _method("init(self) -> None", "Put the state at its start.", lines)


def _step_method(routine: Routine, lap_methods: list[list[str]]) -> list[str]:
    return _method(
        signature='step(self, inputs: "array[int]", outputs: "array[int]") -> int',
        summary="One sample. Any 32-bit input is safe. Returns how many values saturated, which should be none.",
        body=[
            "acc = self.acc",
            "clear(acc)",
            *(f"{_name(port)} = saturate(acc, inputs[{port.identifier.upper()}])" for port in routine.having("input")),
            *_block(routine.body, lap_methods),
            "",
            *(f"outputs[{port.identifier.upper()}] = {_name(port)}" for port in routine.having("output")),
            "return saturations(acc)",
        ],
    )


def _method(signature: str, summary: str, body: list[str]) -> list[str]:
    return [f"def {signature}:", *_indented([f'"""{summary}"""', *body])]


def _indented(lines: list[str]) -> list[str]:
    return [_INDENT + line if line else "" for line in lines]


def _block(body: tuple[Statement, ...], methods: list[list[str]]) -> list[str]:
    """Print these statements as lines. Any method that they call is added to `methods`."""
    lines = []
    for statement in body:
        match statement:
            case scalar.Comment(text):
                lines += _comment(text)
            case scalar.Loop(_, count, loop_body) if statement.is_repeat:
                # Bytecode cannot jump further than 16 KB, and a repeat's body may be longer.
                lap = _block(loop_body, methods)
                name = f"_lap_{len(methods) + 1}"
                methods.append(_method(f'{name}(self, acc: "array[int]") -> None', f"One lap of {count}.", lap))
                lines += ["", f"for _ in range({count}):", f"{_INDENT}self.{name}(acc)"]
            case scalar.Loop(counter, count, loop_body):
                if call := _as_dot_call(statement):
                    lines.append(call)
                else:
                    lines += [f"for {counter} in range({count}):", *_indented(_block(loop_body, methods))]
            case scalar.Begin():
                pass  # `rounded` does the rounding, and leaves the sum at zero.
            case scalar.Add(left, right, negate):
                factor = signed_text(left, _operand(left), negate=negate)
                lines.append(f"mac(acc, {factor}, {_operand(right)})")
            case scalar.End(result, shift):
                lines.append(f"{_operand(result)} = rounded(acc, {shift})")
            case scalar.Apply():
                lines.append(f"{_operand(statement.result)} = {_applied(statement)}")
    return lines


def _as_dot_call(loop: scalar.Loop) -> str | None:
    """Print as one call, which is much faster, a loop that only sums products along two arrays at even strides."""
    match loop.body:
        case [scalar.Add(Element() as left, Element() as right, negate)]:
            left_arguments = _strided_arguments(left, loop.counter)
            right_arguments = _strided_arguments(right, loop.counter)
            if left_arguments and right_arguments:
                sign = -1 if negate else 1
                return f"dot(acc, {sign}, {loop.count}, {left_arguments}, {right_arguments})"
    return None


def _strided_arguments(element: Element, counter: str) -> str | None:
    """Print `array, first position, stride`, or return None if the counter does not step evenly through an array."""
    other_strides = dict(element.strides)
    stride = other_strides.pop(counter, 0)
    if not element.array.indexed or (element.via and stride):
        return None
    first = replace(element, strides=tuple(other_strides.items()))
    return f"{_name(element.array)}, {subscript_text(first)}, {stride}"


def _operand(operand: Operand) -> str:
    if isinstance(operand, int):
        return str(operand)
    if isinstance(operand, Constant):
        # With this underscore a `const` takes no memory.
        return f"_{operand.identifier}"
    name = _name(operand.array)
    return f"{name}[{subscript_text(operand)}]" if operand.array.indexed else name


def _applied(statement: scalar.Apply) -> str:
    operands = [_operand(operand) for operand in statement.operands]
    arguments = ", ".join(operands)
    if table := statement.table:
        return f"{table.identifier}[clamp({arguments} >> {statement.shift}, 0, {table.size - 1})]"
    if statement.kind is Select:
        left, right, then, otherwise = operands
        return f"{then} if {left} > {right} else {otherwise}"
    return {
        Move: arguments,
        Clamp: f"clamp({arguments})",
        Divide: f"divide(acc, {arguments}, {statement.shift})",
    }[statement.kind]
