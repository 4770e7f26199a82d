"""A kernel as a C99 source and header: no heap, no floating point, no library."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import TypeGuard

from firmware.emit import c_arithmetic, scalar
from firmware.emit.commentary import SCALES, origin
from firmware.emit.lowering import lower
from firmware.emit.scalar import Array, Constant, Element, Operand, Routine, Statement, signed_text, subscript_text
from firmware.kernel.program import Clamp, Divide, Kernel, Lookup, Move, Role, Select

_INDENT = "    "
# Tables are wrapped at this many characters.
_TABLE_WIDTH = 100


def emit_c(kernel: Kernel) -> dict[str, str]:
    """Generate the text of `law.h` and `law.c`, by file name."""
    routine = lower(kernel)
    head = block_comment(f"{origin(kernel)}\n{SCALES}")
    files = {"law.h": _header(kernel, routine), "law.c": _source(routine)}
    return {name: "\n".join([head, *lines, ""]) for name, lines in files.items()}


def block_comment(text: str, indent: str = "") -> str:
    """Print a comment of one line or several."""
    return f"{indent}/* " + text.replace("\n", f"\n{indent} * ") + " */"


def _header(kernel: Kernel, routine: Routine) -> Iterator[str]:
    name = routine.name
    guard = f"{name.upper()}_LAW_H"
    yield f"#ifndef {guard}"
    yield f"#define {guard}"
    yield ""
    yield "#include <stdint.h>"
    if sample_time_s := kernel.nameplate.sample_time_s:
        yield ""
        yield f"/* Call {name}_step() once in this time. */"
        yield f"#define {name.upper()}_SAMPLE_TIME_MS {1000 * sample_time_s:.12g}"
    yield from _port_constants(kernel, routine, "input")
    yield from _port_constants(kernel, routine, "output")
    yield ""
    yield "/* All that is kept from step to step. Each instance of the algorithm has its own. */"
    yield "typedef struct {"
    yield from map(_commented_declaration, routine.having("state"))
    if not routine.having("state"):
        yield "    int32_t unused; /* C has no empty struct */"
    yield f"}} {name}_state;"
    yield ""
    yield "/* Put the state at its start. */"
    yield f"{_init_signature(routine)};"
    yield ""
    yield "/* One sample. Any input is safe. Returns how many values saturated, which should be none. */"
    yield f"{_step_signature(routine)};"
    yield ""
    yield from _neutral_names(routine)
    yield ""
    yield "#endif"


def _init_signature(routine: Routine) -> str:
    return f"void {routine.name}_init({routine.name}_state *state)"


def _step_signature(routine: Routine) -> str:
    name = routine.name
    ports = f"const int32_t in[{name.upper()}_INPUTS], int32_t out[{name.upper()}_OUTPUTS]"
    return f"uint32_t {name}_step({name}_state *state, {ports})"


def _port_constants(kernel: Kernel, routine: Routine, role: Role) -> Iterator[str]:
    """Yield the position and the scale of each input, or of each output."""
    prefix = routine.name.upper()
    arrays = routine.having(role)
    yield ""
    yield f"/* Positions in the array of {role}s. */"
    yield "enum {"
    for array in arrays:
        yield f"    {_position_constant(routine, array)}, /* {array.comment} */"
    yield f"    {prefix}_{role.upper()}S"
    yield "};"
    for array, variable in zip(arrays, kernel.having(role), strict=True):
        yield f"#define {prefix}_FRACTION_BITS_{array.identifier.upper()} ({variable.frac})"


def _position_constant(routine: Routine, port: Array) -> str:
    return f"{routine.name}_{port.identifier}".upper()


def _neutral_names(routine: Routine) -> Iterator[str]:
    """Yield the names that start with `law`, by which the runtime calls any rig's algorithm."""
    ports = [port.identifier.upper() for port in (*routine.having("input"), *routine.having("output"))]
    yield "/* The same under names that fit any rig. They are ambiguous in a file that includes two rigs' headers. */"
    yield "#ifndef LAW_H"
    yield "#define LAW_H"
    for name in ("state", "init", "step"):
        yield f"#define law_{name} {routine.name}_{name}"
    for name in ("INPUTS", "OUTPUTS", *ports, *(f"FRACTION_BITS_{port}" for port in ports)):
        yield f"#define LAW_{name} {routine.name.upper()}_{name}"
    yield "#else"
    yield "#undef law_init"
    yield "#undef law_step"
    yield "#endif"


def _source(routine: Routine) -> Iterator[str]:
    yield '#include "law.h"'
    yield ""
    yield from _arithmetic(routine)
    if routine.constants:
        yield "/* Limits and gains. Each name ends in its scale, where QM3 is Q-3. */"
        for constant in routine.constants:
            magnitude = f"INT32_C({abs(constant.word)})"
            value = f"(-{magnitude})" if constant.word < 0 else magnitude
            yield f"#define {constant.identifier} {value} /* {constant.comment} */"
    for table in routine.having("table"):
        yield ""
        yield block_comment(table.comment)
        yield f"static const {_declaration(table)} = {_initialiser(table)};"
    yield ""
    yield from _init_function(routine)
    yield ""
    yield from _step_function(routine)


def _arithmetic(routine: Routine) -> Iterator[str]:
    """Yield only the functions that the routine calls, since a compiler warns of the others."""
    has_saturating_sum = any(isinstance(end, scalar.End) and end.saturate for end in routine.statements())
    yield c_arithmetic.PRELUDE
    if has_saturating_sum or routine.applies(Divide):
        yield c_arithmetic.NARROW
    if any(isinstance(add, scalar.Add) and _is_table_entry(add.left) for add in routine.body):
        yield c_arithmetic.STORED
    if routine.applies(Clamp) or routine.applies(Lookup):
        yield c_arithmetic.CLAMP
    if routine.applies(Select):
        yield c_arithmetic.SELECT
    if routine.applies(Divide):
        yield c_arithmetic.DIVIDE


def _init_function(routine: Routine) -> Iterator[str]:
    states = routine.having("state")
    yield _init_signature(routine)
    yield "{"
    for state in states:
        yield from _initialise(state)
    if not states:
        yield "    state->unused = 0;"
    yield "}"


def _initialise(state: Array) -> Iterator[str]:
    member = f"state->{state.identifier}"
    if not state.indexed:
        yield f"    {member} = {state.words[0]};"
        return
    if state.is_uniform:
        value = str(state.words[0])
    else:
        yield f"    static const {_declaration(state)} = {_initialiser(state, _INDENT)};"
        value = f"{state.identifier}[i]"
    yield f"    for (int32_t i = 0; i < {state.size}; ++i) {{"
    yield f"        {member}[i] = {value};"
    yield "    }"


def _step_function(routine: Routine) -> Iterator[str]:
    yield _step_signature(routine)
    yield "{"
    yield "    uint32_t saturations = 0;"
    if any(isinstance(statement, scalar.Begin) for statement in routine.statements()):
        yield "    int64_t acc;"
    for array in routine.having("input"):
        position = _position_constant(routine, array)
        yield f"    const int32_t {array.identifier} = saturate(in[{position}], &saturations);"
    for array in (*routine.having("scratch"), *routine.having("output")):
        yield _commented_declaration(array)
    for name in _unread(routine):
        yield f"    (void){name};"
    yield from _block(routine.body, _INDENT)
    yield ""
    for array in routine.having("output"):
        yield f"    out[{_position_constant(routine, array)}] = {array.identifier};"
    yield "    return saturations;"
    yield "}"


def _unread(routine: Routine) -> Iterator[str]:
    """Yield what a compiler would warn of as unused."""
    operands: list[Operand] = []
    for statement in routine.statements():
        if isinstance(statement, scalar.Apply):
            operands += statement.operands
        elif isinstance(statement, scalar.Add):
            operands += [statement.left, statement.right]
    arrays_read = {operand.array for operand in operands if isinstance(operand, Element)}
    if arrays_read.isdisjoint(routine.having("state")):
        yield "state"
    for array in routine.arrays:
        if array.role in ("input", "scratch") and array not in arrays_read:
            yield f"&{array.identifier}"


def _declaration(array: Array) -> str:
    size = f"[{array.size}]" if array.indexed else ""
    return f"int32_t {array.identifier}{size}"


def _commented_declaration(array: Array) -> str:
    return f"    {_declaration(array)}; /* {array.comment} */"


def _initialiser(array: Array, indent: str = "") -> str:
    if not array.indexed:
        return str(array.words[0])
    rows = textwrap.wrap(", ".join(map(str, array.words)), _TABLE_WIDTH)
    return "\n".join(["{", *(indent + _INDENT + row for row in rows), indent + "}"])


def _operand(operand: Operand) -> str:
    if isinstance(operand, int):
        return str(operand)
    if isinstance(operand, Constant):
        return operand.identifier
    array = operand.array
    name = f"state->{array.identifier}" if array.role == "state" else array.identifier
    return f"{name}[{subscript_text(operand)}]" if array.indexed else name


def _block(body: tuple[Statement, ...], indent: str) -> Iterator[str]:
    for statement in body:
        match statement:
            case scalar.Comment(text):
                yield "\n" + block_comment(text, indent)
            case scalar.Loop(counter, count, loop_body):
                yield f"{indent}for (int32_t {counter} = 0; {counter} < {count}; ++{counter}) {{"
                yield from _block(loop_body, indent + _INDENT)
                yield f"{indent}}}"
            case scalar.Begin(shift):
                half_word = f"INT64_C(1) << {shift - 1}" if shift else "0"
                yield f"{indent}acc = {half_word};"
            case scalar.Add():
                yield indent + _added(statement, in_loop=indent != _INDENT)
            case scalar.End(result, shift, saturate):
                value = f"narrow(acc, {shift}, &saturations)" if saturate else f"(int32_t)(acc >> {shift})"
                yield f"{indent}{_operand(result)} = {value};"
            case scalar.Apply():
                yield f"{indent}{_operand(statement.result)} = {_applied(statement)};"


def _added(add: scalar.Add, *, in_loop: bool) -> str:
    left = add.left
    if isinstance(left, int) and left.bit_count() == 1:
        # A power of two, which needs no multiplier.
        operator = "-=" if add.negate != (left < 0) else "+="
        times = f" * {abs(left)}" if abs(left) > 1 else ""
        return f"acc {operator} (int64_t){_operand(add.right)}{times};"
    if isinstance(left, Constant) and left.word.bit_count() == 1:
        return f"acc {'-=' if add.negate else '+='} (int64_t){_operand(add.right)} * {left.identifier};"
    coefficient = _operand(left)
    # In a loop `stored` is slower, because the entries are then fetched early and kept on the stack.
    if _is_table_entry(left) and not in_loop:
        coefficient = f"stored({left.array.identifier})[{subscript_text(left)}]"
    return f"MAC({signed_text(left, coefficient, negate=add.negate)}, {_operand(add.right)});"


def _is_table_entry(operand: Operand) -> TypeGuard[Element]:
    return isinstance(operand, Element) and operand.array.role == "table" and operand.array.indexed


def _applied(statement: scalar.Apply) -> str:
    arguments = ", ".join(map(_operand, statement.operands))
    if statement.table:
        table = statement.table
        return f"{table.identifier}[clamp({arguments} >> {statement.shift}, 0, {table.size - 1})]"
    return {
        Move: arguments,
        Clamp: f"clamp({arguments})",
        Select: f"if_above({arguments})",
        Divide: f"divide({arguments}, {statement.shift}, &saturations)",
    }[statement.kind]
