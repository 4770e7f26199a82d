"""A PLC project as a Siemens SCL source file for the S7-1500. TIA Portal has never opened one.

It is printed from the same units as the Structured Text. SCL differs in these ways:

- A local name starts with #, a block's name is quoted, and a function's arguments are named.
- A constant cannot be an array, so a table is a static variable. A function's variables are temporary.
- A program is a function block, and its located variables lie in a data block that MB_SERVER can serve.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from firmware.emit.pou import DWORD_BYTES, INDENT, Declaration, Pou, Project, initial_values

_TOKEN = re.compile(r"\(\*.*?\*\)|-?\w+#[\w#.]+(?:(?<=E)[+-]\d+)?|\.?\w+|\s+|.", re.DOTALL)
_STANDARD_ARGUMENTS = {
    "MIN": ("IN1", "IN2"),
    "MAX": ("IN1", "IN2"),
    "LIMIT": ("MN", "IN", "MX"),
    "SEL": ("G", "IN0", "IN1"),
}
_TYPES = {
    "BOOL": "Bool",
    "DINT": "DInt",
    "UDINT": "UDInt",
    "LINT": "LInt",
    "REAL": "Real",
    "LREAL": "LReal",
    "TON": "TON_TIME",
}
_TIMER_ATTRIBUTES = " {InstructionName := 'TON_TIME'; LibVersion := '1.0'}"
_SECTION_ORDER = ("VAR_INPUT", "VAR_OUTPUT", "VAR_IN_OUT", "VAR", "VAR_TEMP", "VAR CONSTANT")


def project_scl(project: Project, data_block: str) -> str:
    """Print a whole project. `data_block` is the name for the block that holds the program's located variables."""
    located = [variable for variable in _variables(project.program) if variable.dword is not None]
    parts = [
        _comment(
            f"{project.comment}\nFor the S7-1500. TIA Portal has never opened this file, so test it before use.\n"
            f'Call "{project.program.name}" in every cycle, and give "{data_block}" to MB_SERVER as MB_HOLD_REG.\n'
            "MB_SERVER then serves its first member as register 0, whatever the comments' numbers start from."
        ),
        "\n".join(_data_block(data_block, located)),
        *("\n".join(_block(pou, project, data_block)) for pou in project.pous),
    ]
    return "\n\n".join(parts) + "\n"


def _comment(text: str) -> str:
    return textwrap.indent(text, "// ")


def _variables(pou: Pou) -> list[Declaration]:
    return [variable for section in pou.sections for variable in section.variables]


def _data_block(name: str, located: list[Declaration]) -> Iterator[str]:
    """Standard access keeps the members in order, high byte first, so that register n starts at byte 2n."""
    yield f'DATA_BLOCK "{name}"'
    yield "{ S7_Optimized_Access := 'FALSE' }"
    yield "VERSION : 0.1"
    yield "NON_RETAIN"
    yield INDENT + "STRUCT"
    next_dword = 0
    for dword, variable in sorted({variable.dword or 0: variable for variable in located}.items()):
        if dword > next_dword:
            gap = Declaration(f"unused_from_byte_{DWORD_BYTES * next_dword}", "UDINT", size=dword - next_dword)
            yield _declaration(gap)
        yield _declaration(variable)
        next_dword = dword + 1
    yield INDENT + "END_STRUCT;"
    yield "BEGIN"
    yield "END_DATA_BLOCK"


def _block(pou: Pou, project: Project, data_block: str) -> Iterator[str]:
    kind = "FUNCTION" if pou.kind == "FUNCTION" else "FUNCTION_BLOCK"
    yield f'{kind} "{pou.name}"' + (f" : {_TYPES[pou.returns]}" if pou.returns else "")
    yield "{ S7_Optimized_Access := 'TRUE' }"
    yield "VERSION : 0.1"
    yield _comment(pou.comment)
    for keyword, variables in _sections(pou).items():
        if variables:
            yield INDENT + keyword
            yield from map(_declaration, variables)
            yield INDENT + "END_VAR"
    yield ""
    yield "BEGIN"
    yield textwrap.indent("".join(_body(pou, project, data_block)).rstrip(), INDENT)
    yield f"END_{kind}"


def _sections(pou: Pou) -> dict[str, list[Declaration]]:
    sections: dict[str, list[Declaration]] = {keyword: [] for keyword in _SECTION_ORDER}
    for section in pou.sections:
        for variable in section.variables:
            if section.keyword == "VAR CONSTANT" and variable.size is not None:
                sections["VAR"].append(replace(variable, comment=f"Never written. {variable.comment}"))
            elif section.keyword == "VAR" and pou.kind == "FUNCTION":
                sections["VAR_TEMP"].append(variable)
            elif variable.dword is None:
                sections[section.keyword].append(variable)
    return sections


def _declaration(variable: Declaration) -> str:
    data_type = _TYPES.get(variable.type, f'"{variable.type}"')
    if variable.size is not None:
        data_type = f"Array[0..{variable.size - 1}] of {data_type}"
    attributes = _TIMER_ATTRIBUTES if variable.type == "TON" else ""
    initial = f" := {initial_values(variable)}" if variable.initial else ""
    remark = f"   // {' '.join(variable.comment.split())}" if variable.comment else ""
    return textwrap.indent(f"{variable.name}{attributes} : {data_type}{initial};{remark}", 2 * INDENT)


@dataclass
class _Brackets:
    """A pair of round brackets that is still open."""

    argument_names: list[str] = field(default_factory=list)
    """Those that are still to come."""
    closing: str = ")"


def _body(pou: Pou, project: Project, data_block: str) -> Iterator[str]:
    """Rewrite a unit's Structured Text, token by token."""
    functions = {other.name: _argument_names(other) for other in project.pous if other.kind == "FUNCTION"}
    spellings = {name: f'"{name}"' for name in functions} | {pou.name: f"#{pou.name}"}
    for variable in _variables(pou):
        spellings[variable.name] = ("#" if variable.dword is None else f'"{data_block}".') + variable.name
    # SCL converts a TIME only to an integer.
    spellings["TIME_TO_LREAL"] = "DINT_TO_LREAL(TIME_TO_DINT"
    argument_names = _STANDARD_ARGUMENTS | functions

    open_brackets: list[_Brackets] = []
    previous = ""
    tokens = _TOKEN.findall(pou.body)
    for position, token in enumerate(tokens):
        if token == "(":
            closing = "))" if previous == "TIME_TO_LREAL" else ")"
            open_brackets.append(_Brackets(list(argument_names.get(previous, ())), closing))
        if token == ")":
            yield open_brackets.pop().closing
        elif token.startswith("-") and "#" in token:
            # The sign of a typed literal follows its type.
            yield token.removeprefix("-").replace("#", "#-")
        elif open_brackets and "".join(tokens[position + 1 : position + 4]) == " :=":
            yield token  # An input of another block, not a variable of this one.
        else:
            yield spellings.get(token, token)
        starts_argument = token == "(" or (previous == "," and token.isspace())
        if starts_argument and open_brackets[-1].argument_names:
            yield f"{open_brackets[-1].argument_names.pop(0)} := "
        previous = token


def _argument_names(function: Pou) -> tuple[str, ...]:
    sections = (section for section in function.sections if section.keyword in ("VAR_INPUT", "VAR_IN_OUT"))
    return tuple(variable.name for section in sections for variable in section.variables)
