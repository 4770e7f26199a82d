"""IEC 61131-3 program organisation units: declarations as data, bodies as Structured Text.

The text file, the PLCopen file and the SCL file are all printed from these, so they cannot differ.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

INDENT = "    "
DWORD_BYTES = 4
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
    dword: int | None = None
    """Which double word of memory a located variable is, from 0."""


@dataclass(frozen=True)
class Section:
    """The declarations between one keyword and its END_VAR."""

    keyword: Literal["VAR_INPUT", "VAR_OUTPUT", "VAR_IN_OUT", "VAR", "VAR_TEMP", "VAR CONSTANT"]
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
    is_byte_addressed: bool = False
    """Whether the n of %MDn counts bytes, as on a Siemens PLC. Otherwise it counts double words, as on OpenPLC."""

    def address(self, variable: Declaration) -> str:
        """Print a located variable's address, or an empty string for any other variable."""
        if variable.dword is None:
            return ""
        return f"%MD{variable.dword * (DWORD_BYTES if self.is_byte_addressed else 1)}"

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
    units = ("\n".join(_unit(pou, project)) + "\n" for pou in project.pous)
    return "\n".join([comment(project.comment) + "\n", *units, configuration])


def comment(text: str) -> str:
    """Print a comment of one line or several."""
    return "(* " + text.replace("\n", "\n   ") + " *)"


def _unit(pou: Pou, project: Project) -> Iterator[str]:
    yield comment(pou.comment)
    return_type = f" : {pou.returns}" if pou.returns else ""
    yield f"{pou.kind} {pou.name}{return_type}"
    for section in pou.sections:
        if section.variables:
            yield INDENT + section.keyword
            for variable in section.variables:
                yield textwrap.indent(_declaration(variable, project.address(variable)), 2 * INDENT)
            yield INDENT + "END_VAR"
    yield ""
    yield textwrap.indent(pou.body.rstrip(), INDENT)
    yield f"END_{pou.kind}"


def initial_values(variable: Declaration) -> str:
    """Print a variable's initial value, or an array's in brackets."""
    if variable.size is None:
        return str(variable.initial[0])
    rows = textwrap.fill(", ".join(map(str, variable.initial)), _TABLE_WIDTH)
    return f"[\n{textwrap.indent(rows, INDENT)}\n]"


def _declaration(variable: Declaration, address: str) -> str:
    name = f"{variable.name} AT {address}" if address else variable.name
    data_type = variable.type if variable.size is None else f"ARRAY[0..{variable.size - 1}] OF {variable.type}"
    initial = f" := {initial_values(variable)}" if variable.initial else ""
    text = f"{name} : {data_type}{initial};"
    if not variable.comment:
        return text
    return f"{comment(variable.comment)}\n{text}" if "\n" in text else f"{text} {comment(variable.comment)}"
