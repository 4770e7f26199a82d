"""IEC 61131-3 program organisation units: declarations as data, bodies as Structured Text.

The text file and the PLCopen file are both printed from these, so they cannot differ.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

INDENT = "    "
# Tables are wrapped at this many characters.
_TABLE_WIDTH = 100

# OpenPLC's build script expects the configuration and the resource by these names.
CONFIGURATION = "Config0"
RESOURCE = "Res0"
TASK = "task0"
INSTANCE = "instance0"


@dataclass(frozen=True)
class Declaration:
    """The declaration of one variable."""

    name: str
    type: str
    comment: str = ""
    initial: tuple[int, ...] = ()
    size: int | None = None
    """The length of an array, whose first index is 0. None for a scalar."""
    address: str = ""
    """The location of a located variable, such as %MD0."""


@dataclass(frozen=True)
class Section:
    """The declarations between one keyword and its END_VAR."""

    keyword: Literal["VAR_INPUT", "VAR_OUTPUT", "VAR_IN_OUT", "VAR", "VAR CONSTANT"]
    variables: tuple[Declaration, ...]


@dataclass(frozen=True)
class Pou:
    """A program organisation unit: a function, a function block or a program."""

    kind: Literal["FUNCTION", "FUNCTION_BLOCK", "PROGRAM"]
    name: str
    comment: str
    sections: tuple[Section, ...]
    body: str
    returns: str = ""
    """A function's return type."""


@dataclass(frozen=True)
class Project:
    """A PLC project with one cyclic task. Each unit comes after those that it uses, and the program is last."""

    name: str
    pous: tuple[Pou, ...]
    scan_ms: int
    comment: str

    @property
    def interval(self) -> str:
        """The scan time, as a TIME literal."""
        return f"T#{self.scan_ms}ms"

    @property
    def program(self) -> Pou:
        """The program that the task runs."""
        return self.pous[-1]


def project_text(project: Project) -> str:
    """Print a whole project as one file of Structured Text."""
    configuration = f"""\
CONFIGURATION {CONFIGURATION}
    RESOURCE {RESOURCE} ON PLC
        TASK {TASK}(INTERVAL := {project.interval}, PRIORITY := 0);
        PROGRAM {INSTANCE} WITH {TASK} : {project.program.name};
    END_RESOURCE
END_CONFIGURATION
"""
    units = ("\n".join(_unit(pou)) + "\n" for pou in project.pous)
    return "\n".join([comment(project.comment) + "\n", *units, configuration])


def comment(text: str) -> str:
    """Print a comment of one line or several."""
    return "(* " + text.replace("\n", "\n   ") + " *)"


def _unit(pou: Pou) -> Iterator[str]:
    yield comment(pou.comment)
    return_type = f" : {pou.returns}" if pou.returns else ""
    yield f"{pou.kind} {pou.name}{return_type}"
    for section in pou.sections:
        if section.variables:
            yield INDENT + section.keyword
            yield from (textwrap.indent(_declaration(variable), 2 * INDENT) for variable in section.variables)
            yield INDENT + "END_VAR"
    yield ""
    yield textwrap.indent(pou.body.rstrip(), INDENT)
    yield f"END_{pou.kind}"


def _declaration(variable: Declaration) -> str:
    name = f"{variable.name} AT {variable.address}" if variable.address else variable.name
    data_type = variable.type if variable.size is None else f"ARRAY[0..{variable.size - 1}] OF {variable.type}"
    remark = f" {comment(variable.comment)}" if variable.comment else ""
    if not variable.initial:
        return f"{name} : {data_type};{remark}"
    if variable.size is None:
        return f"{name} : {data_type} := {variable.initial[0]};{remark}"
    rows = textwrap.indent(textwrap.fill(", ".join(map(str, variable.initial)), _TABLE_WIDTH), INDENT)
    return f"{name} : {data_type} := [{remark}\n{rows}\n];"
