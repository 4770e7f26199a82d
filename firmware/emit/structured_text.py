"""A kernel as an IEC 61131-3 function block in Structured Text, in the second edition's strict typing.

There a signed value cannot be shifted, division truncates toward zero, and nothing widens by itself.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from firmware.emit import scalar
from firmware.emit.names import Namer
from firmware.emit.pou import INDENT, Declaration, Pou, Section
from firmware.emit.scalar import Array, Operand, Routine, Statement, position_text
from firmware.kernel.program import WORD_MAX, WORD_MIN, Clamp, Divide, Kernel, Move, Select

_COUNT = Section("VAR_IN_OUT", (Declaration("saturations", "UDINT"),))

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
        _COUNT,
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
    (Section("VAR_INPUT", (Declaration("top", "LINT"), Declaration("bottom", "LINT"))),),
    """\
IF bottom = 0 THEN
    word_divide := LINT#2147483647;
ELSE
    word_divide := (ABS(top) + ABS(bottom) / 2) / ABS(bottom);
END_IF;
IF (top < 0) XOR (bottom < 0) THEN
    word_divide := -word_divide;
END_IF;
""",
    returns="LINT",
)


def emit_structured_text(kernel: Kernel) -> tuple[Pou, ...]:
    """The functions that the law needs, then its function block."""
    routine = scalar.lower(kernel)
    divides = any(isinstance(s, scalar.Apply) and s.kind is Divide for s in routine.statements())
    return (_FLOOR, _SATURATE, *([_DIVIDE] if divides else []), _function_block(routine))


def ports(block: Pou) -> tuple[tuple[Declaration, ...], tuple[Declaration, ...]]:
    """The block's inputs and outputs that are the kernel's, in the kernel's order."""
    inputs, outputs = block.sections[:2]
    return inputs.variables[1:], outputs.variables[1:]


def _function_block(routine: Routine) -> Pou:
    def declared(*arrays: Array) -> tuple[Declaration, ...]:
        return tuple(Declaration(a.identifier, "DINT", a.comment, size=a.size if a.indexed else None) for a in arrays)

    inputs, states, tables = routine.having("input"), routine.having("state"), routine.having("table")
    starts = tuple(state for state in states if len(set(state.words)) > 1)
    constants = (
        *(replace(v, initial=a.words) for v, a in zip(declared(*tables), tables, strict=True)),
        *(replace(v, name=f"start_{v.name}", initial=a.words) for v, a in zip(declared(*starts), starts, strict=True)),
    )
    counters = sorted({*routine.counters, *(["i0"] if any(state.indexed for state in states) else [])})
    working = (
        *(Declaration(f"safe_{array.identifier}", "DINT", "the input, saturated") for array in inputs),
        *declared(*routine.having("scratch")),
        Declaration("acc", "LINT"),
        *(Declaration(counter, "DINT") for counter in counters),
    )
    reset = Declaration("reset", "BOOL", "TRUE: go to the initial state, clear the outputs, and take no sample")
    saturations = Declaration("saturations", "UDINT", "how many values saturated in this sample, which should be none")
    sections = (
        Section("VAR_INPUT", (reset, *declared(*inputs))),
        Section("VAR_OUTPUT", (saturations, *declared(*routine.having("output")))),
        Section("VAR", (Declaration("started", "BOOL"), *declared(*states))),
        Section("VAR", working),
        Section("VAR CONSTANT", constants),
    )
    body = [
        "saturations := 0;",
        "IF reset OR NOT started THEN",
        INDENT + "started := TRUE;",
        *(INDENT + line for state in states for line in _start(state)),
        *(f"{INDENT}{output.identifier} := 0;" for output in routine.having("output")),
        "END_IF;",
        "IF reset THEN",
        INDENT + "RETURN;",
        "END_IF;",
        "",
        *(f"safe_{a.identifier} := word_saturate(DINT_TO_LINT({a.identifier}), saturations);" for a in inputs),
        *_block(routine.body, ""),
    ]
    comment = "The law. Call it once a sample. Any input is safe."
    return Pou("FUNCTION_BLOCK", Namer()("law", routine.name), comment, sections, "\n".join(body))


def _start(state: Array) -> list[str]:
    name = state.identifier
    if state.size == 1:
        return [f"{_operand(scalar.Element(state))} := {_operand(state.words[0])};"]
    value = f"start_{name}[i0]" if len(set(state.words)) > 1 else _operand(state.words[0])
    return [f"FOR i0 := 0 TO {state.size - 1} DO", f"{INDENT}{name}[i0] := {value};", "END_FOR;"]


def _literal(kind: str, value: int) -> str:
    return f"{'-' * (value < 0)}{kind}#{abs(value)}"


def _operand(operand: Operand) -> str:
    if isinstance(operand, int):
        return _literal("DINT", operand)
    array, position = operand.array, position_text(operand)
    if operand.via:
        position = f"{operand.via.identifier}[{position}]"
    name = f"safe_{array.identifier}" if array.role == "input" else array.identifier
    return f"{name}[{position}]" if array.indexed else name


def _wide(operand: Operand, shift: int = 0) -> str:
    """operand · 2**shift, in 64 bits. A shift below 1 leaves it as it is."""
    if isinstance(operand, int):
        return _literal("LINT", operand << max(shift, 0))
    return f"DINT_TO_LINT({_operand(operand)})" + (f" * LINT#{1 << shift}" if shift > 0 else "")


def _block(body: tuple[Statement, ...], indent: str) -> Iterator[str]:
    for statement in body:
        match statement:
            case scalar.Comment(text):
                yield f"\n{indent}(* {text} *)" if text else ""
            case scalar.Loop(_, 1, inner):
                # Some versions of matiec skip a loop whose two bounds are equal.
                yield from _block(inner, indent)
            case scalar.Loop(counter, count, inner):
                yield f"{indent}FOR {counter} := 0 TO {count - 1} DO"
                yield from _block(inner, indent + INDENT)
                yield f"{indent}END_FOR;"
            case scalar.Begin(shift):
                yield f"{indent}acc := LINT#{(1 << shift) // 2};"
            case scalar.Add(left, right, negate):
                negate ^= sum(isinstance(factor, int) and factor < 0 for factor in (left, right)) == 1
                factors = (_wide(abs(factor) if isinstance(factor, int) else factor) for factor in (left, right))
                yield f"{indent}acc := acc {'-' if negate else '+'} {' * '.join(factors)};"
            case scalar.End(result, shift, saturate):
                value = f"word_floor(acc, LINT#{1 << shift})" if shift else "acc"
                value = f"word_saturate({value}, saturations)" if saturate else f"LINT_TO_DINT({value})"
                yield f"{indent}{_operand(result)} := {value};"
            case scalar.Apply():
                yield f"{indent}{_operand(statement.result)} := {_applied(statement)};"


def _applied(statement: scalar.Apply) -> str:
    operands, shift = statement.operands, statement.shift
    if statement.table:
        # Truncation differs from the floor only below zero, where the limit takes over.
        position = f"{_operand(operands[0])} / DINT#{1 << shift}"
        return f"{statement.table.identifier}[LIMIT(0, {position}, {statement.table.size - 1})]"
    if statement.kind is Divide:
        return f"word_saturate(word_divide({_wide(operands[0], shift)}, {_wide(operands[1], -shift)}), saturations)"
    # LIMIT would not do for a clamp: PLCs differ on what it gives when the limits cross.
    forms = {Move: "{0}", Clamp: "MIN(MAX({0}, {1}), {2})", Select: "SEL({0} > {1}, {3}, {2})"}
    return forms[statement.kind].format(*map(_operand, operands))
