"""A kernel as an IEC 61131-3 function block in Structured Text, in the second edition's strict typing.

There a signed value cannot be shifted, division truncates toward zero, and nothing widens by itself.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import replace

from firmware.emit import scalar
from firmware.emit.lowering import lower
from firmware.emit.names import Namer
from firmware.emit.pou import INDENT, Declaration, Pou, Section, comment
from firmware.emit.scalar import Array, Operand, Routine, Statement, subscript_text
from firmware.kernel.program import WORD_MAX, WORD_MIN, Clamp, Divide, Kernel, Move, Select

_SATURATION_COUNT = Section("VAR_IN_OUT", (Declaration("saturations", "UDINT"),))

_FLOOR = Pou(
    "FUNCTION",
    "word_floor",
    "value / divisor, rounded down. The divisor is positive.",
    (Section("VAR_INPUT", (Declaration("value", "LINT"), Declaration("divisor", "LINT"))),),
    """\
IF value >= 0 THEN
    word_floor := value / divisor;
ELSE
    word_floor := (value + 1) / divisor - 1;
END_IF;
""",
    returns="LINT",
)

_SATURATE = Pou(
    "FUNCTION",
    "word_saturate",
    "Every word lies within these limits. That is what keeps each sum inside 64 bits.",
    (
        Section("VAR_INPUT", (Declaration("value", "LINT"),)),
        _SATURATION_COUNT,
        Section(
            "VAR CONSTANT",
            (
                Declaration("WORD_MIN", "LINT", initial=(WORD_MIN,)),
                Declaration("WORD_MAX", "LINT", initial=(WORD_MAX,)),
            ),
        ),
    ),
    """\
IF value < WORD_MIN OR value > WORD_MAX THEN
    saturations := saturations + 1;
END_IF;
word_saturate := LINT_TO_DINT(LIMIT(WORD_MIN, value, WORD_MAX));
""",
    returns="DINT",
)

_DIVIDE = Pou(
    "FUNCTION",
    "word_divide",
    "top / bottom, halves rounded away from zero. Division by zero gives more than a word holds.",
    (
        Section("VAR_INPUT", (Declaration("top", "LINT"), Declaration("bottom", "LINT"))),
        Section("VAR", (Declaration("magnitude", "LINT"),)),
    ),
    """\
IF bottom = 0 THEN
    magnitude := LINT#2147483647;
ELSE
    magnitude := (ABS(top) + ABS(bottom) / 2) / ABS(bottom);
END_IF;
word_divide := SEL((top < 0) XOR (bottom < 0), magnitude, -magnitude);
""",
    returns="LINT",
)


def emit_structured_text(kernel: Kernel) -> tuple[Pou, ...]:
    """Generate the functions that a kernel needs and, last, its function block."""
    routine = lower(kernel)
    functions = [_FLOOR, _SATURATE]
    if routine.applies(Divide):
        functions.append(_DIVIDE)
    return (*functions, _function_block(kernel.name, routine))


def ports(block: Pou) -> tuple[tuple[Declaration, ...], tuple[Declaration, ...]]:
    """Pick out the kernel's inputs and outputs from its function block, in the kernel's order."""
    input_section, output_section = block.sections[:2]
    _reset, *inputs = input_section.variables
    _saturations, *outputs = output_section.variables
    return tuple(inputs), tuple(outputs)


def _function_block(name: str, routine: Routine) -> Pou:
    reset = Declaration("reset", "BOOL", "TRUE: go to the initial state, clear the outputs, and take no sample")
    saturations = Declaration("saturations", "UDINT", "how many values saturated in this sample, which should be none")
    working = list(_working_variables(routine))
    sections = (
        Section("VAR_INPUT", (reset, *map(_declaration, routine.having("input")))),
        Section("VAR_OUTPUT", (saturations, *map(_declaration, routine.having("output")))),
        Section("VAR", (Declaration("started", "BOOL"), *map(_declaration, routine.having("state")))),
        # matiec makes C that does not compile of an array in VAR_TEMP.
        Section("VAR", tuple(variable for variable in working if variable.size is not None)),
        Section("VAR_TEMP", tuple(variable for variable in working if variable.size is None)),
        Section("VAR CONSTANT", tuple(_constants(routine))),
    )
    return Pou(
        kind="FUNCTION_BLOCK",
        name=Namer()("law", name),
        comment="The algorithm on words. Call it once a sample. Any input is safe.",
        sections=sections,
        body="\n".join(_body(routine)),
    )


def _declaration(array: Array) -> Declaration:
    return Declaration(array.identifier, "DINT", array.comment, size=array.size if array.indexed else None)


def _working_variables(routine: Routine) -> Iterator[Declaration]:
    for array in routine.having("input"):
        yield Declaration(f"safe_{array.identifier}", "DINT", "the input, saturated")
    yield from map(_declaration, routine.having("scratch"))
    yield Declaration("acc", "LINT")
    counters = set(routine.counters)
    if any(state.indexed for state in routine.having("state")):
        counters.add("i0")  # For the loops that initialise the state.
    for counter in sorted(counters):
        yield Declaration(counter, "DINT")


def _constants(routine: Routine) -> Iterator[Declaration]:
    for constant in routine.constants:
        yield Declaration(constant.identifier, "DINT", constant.comment, initial=(constant.word,))
    for table in routine.having("table"):
        yield replace(_declaration(table), initial=table.words)
    for state in routine.having("state"):
        if not state.is_uniform:
            yield replace(_declaration(state), name=f"start_{state.identifier}", initial=state.words)


def _body(routine: Routine) -> Iterator[str]:
    yield "saturations := 0;"
    yield "IF reset OR NOT started THEN"
    yield INDENT + "started := TRUE;"
    for state in routine.having("state"):
        yield from (INDENT + line for line in _initialise(state))
    for output in routine.having("output"):
        yield f"{INDENT}{output.identifier} := 0;"
    yield "END_IF;"
    yield "IF reset THEN"
    yield INDENT + "RETURN;"
    yield "END_IF;"
    yield ""
    for array in routine.having("input"):
        yield f"safe_{array.identifier} := word_saturate(DINT_TO_LINT({array.identifier}), saturations);"
    yield from _block(routine.body, "")


def _initialise(state: Array) -> list[str]:
    name = state.identifier
    if state.size == 1:
        return [f"{_operand(scalar.Element(state))} := {_operand(state.words[0])};"]
    value = _operand(state.words[0]) if state.is_uniform else f"start_{name}[i0]"
    return [f"FOR i0 := 0 TO {state.size - 1} DO", f"{INDENT}{name}[i0] := {value};", "END_FOR;"]


def _literal(data_type: str, value: int) -> str:
    sign = "-" if value < 0 else ""
    return f"{sign}{data_type}#{abs(value)}"


def _operand(operand: Operand) -> str:
    if isinstance(operand, int):
        return _literal("DINT", operand)
    if isinstance(operand, scalar.Constant):
        return operand.identifier
    array = operand.array
    name = f"safe_{array.identifier}" if array.role == "input" else array.identifier
    return f"{name}[{subscript_text(operand)}]" if array.indexed else name


def _wide(operand: Operand, shift: int = 0) -> str:
    """Print operand · 2**shift, in 64 bits. A shift below 1 leaves the value as it is."""
    if isinstance(operand, int):
        return _literal("LINT", operand << max(shift, 0))
    widened = f"DINT_TO_LINT({_operand(operand)})"
    return f"{widened} * LINT#{1 << shift}" if shift > 0 else widened


def _block(body: tuple[Statement, ...], indent: str) -> Iterator[str]:
    for statement in body:
        match statement:
            case scalar.Comment(text):
                yield "\n" + textwrap.indent(comment(text), indent)
            case scalar.Loop(_, 1, loop_body):
                # Some versions of matiec skip a loop whose two bounds are equal.
                yield from _block(loop_body, indent)
            case scalar.Loop(counter, count, loop_body):
                yield f"{indent}FOR {counter} := 0 TO {count - 1} DO"
                yield from _block(loop_body, indent + INDENT)
                yield f"{indent}END_FOR;"
            case scalar.Begin(shift):
                yield f"{indent}acc := LINT#{(1 << shift) // 2};"
            case scalar.Add():
                yield indent + _added(statement)
            case scalar.End(result, shift, saturate):
                value = f"word_floor(acc, LINT#{1 << shift})" if shift else "acc"
                value = f"word_saturate({value}, saturations)" if saturate else f"LINT_TO_DINT({value})"
                yield f"{indent}{_operand(result)} := {value};"
            case scalar.Apply():
                yield f"{indent}{_operand(statement.result)} := {_applied(statement)};"


def _added(add: scalar.Add) -> str:
    """Print one product of a sum, with the signs of its literals moved into the operator."""
    subtracts = add.negate
    factors = []
    for factor in (add.left, add.right):
        if isinstance(factor, int) and factor < 0:
            subtracts = not subtracts
            factor = -factor
        factors.append(_wide(factor))
    operator = "-" if subtracts else "+"
    return f"acc := acc {operator} {' * '.join(factors)};"


def _applied(statement: scalar.Apply) -> str:
    operands = statement.operands
    shift = statement.shift
    if statement.table:
        # Truncation differs from the floor only below zero, where the limit takes over.
        position = f"{_operand(operands[0])} / DINT#{1 << shift}"
        return f"{statement.table.identifier}[LIMIT(0, {position}, {statement.table.size - 1})]"
    if statement.kind is Divide:
        numerator = _wide(operands[0], shift)
        denominator = _wide(operands[1], -shift)
        return f"word_saturate(word_divide({numerator}, {denominator}), saturations)"
    # LIMIT would not do for a clamp: PLCs differ on what it gives when the limits cross.
    forms = {Move: "{0}", Clamp: "MIN(MAX({0}, {1}), {2})", Select: "SEL({0} > {1}, {3}, {2})"}
    return forms[statement.kind].format(*map(_operand, operands))
