"""Types, variables and units: what a declaration in Structured Text means.

A unit is what IEC 61131-3 calls a program organisation unit: a function, a function block or a program.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

from lark import Token

from firmware.runtime.plc import MEMORY_DWORDS
from targets.runners.softplc.syntax import Node, Rejected, new_name

BOOL = "BOOL"
RANGES = {"DINT": range(-(2**31), 2**31), "UDINT": range(2**32), "LINT": range(-(2**63) + 1, 2**63)}
"""The integer types. `prelude.h` gives each its C type, under the same name."""
REALS = ("REAL", "LREAL")
TIME = "TIME"
ELEMENTARY = (BOOL, *RANGES, *REALS, TIME)

# The types that fill one double word of memory, %MDn.
_LOCATED_TYPES = ("DINT", "UDINT", "REAL")

# Far more than any control algorithm needs. It keeps a mistyped bound from exhausting the memory.
_MAX_ARRAY_ELEMENTS = 2**24


class UnitKind(StrEnum):
    """The keyword that starts a unit."""

    FUNCTION = "FUNCTION"
    FUNCTION_BLOCK = "FUNCTION_BLOCK"
    PROGRAM = "PROGRAM"


class Section(StrEnum):
    """The keywords that start a block of declarations."""

    INPUT = "VAR_INPUT"
    OUTPUT = "VAR_OUTPUT"
    IN_OUT = "VAR_IN_OUT"
    LOCAL = "VAR"
    TEMPORARY = "VAR_TEMP"
    CONSTANT = "VAR CONSTANT"


_SUPPORTED_SECTIONS = {
    UnitKind.FUNCTION: (Section.INPUT, Section.IN_OUT, Section.LOCAL, Section.CONSTANT),
    UnitKind.FUNCTION_BLOCK: (Section.INPUT, Section.OUTPUT, Section.LOCAL, Section.TEMPORARY, Section.CONSTANT),
    UnitKind.PROGRAM: (Section.LOCAL, Section.CONSTANT),
}


@dataclass(frozen=True)
class Variable:
    """A declared variable. Its name is in upper case."""

    name: str
    section: Section
    type: str
    """Elementary, or the name of a function block."""
    size: int | None = None
    """The number of elements, if it is an array."""
    initial: tuple[int, ...] = ()
    address: int | None = None
    """The n of %MDn, if it is located in memory."""


@dataclass(frozen=True)
class Unit:
    """A function, function block or program, without its statements."""

    kind: UnitKind
    name: str
    variables: Mapping[str, Variable]
    """A function's result is one of them, under the function's name."""

    def declared_in(self, *sections: Section) -> list[Variable]:
        """Return the variables of these sections, in the order of their declarations."""
        return [variable for variable in self.variables.values() if variable.section in sections]

    @property
    def parameters(self) -> list[Variable]:
        """What a call of a function must supply, in order."""
        return self.declared_in(Section.INPUT, Section.IN_OUT)


# The standard on-delay timer. `prelude.h` implements it, with these members in this order.
ON_DELAY_TIMER = Unit(
    UnitKind.FUNCTION_BLOCK,
    "TON",
    {
        "IN": Variable("IN", Section.INPUT, BOOL),
        "PT": Variable("PT", Section.INPUT, TIME),
        "ET": Variable("ET", Section.OUTPUT, TIME),
        "IS_RUNNING": Variable("IS_RUNNING", Section.LOCAL, BOOL),
        "STARTED_AT": Variable("STARTED_AT", Section.LOCAL, TIME),
    },
)


def parts(node: Node) -> list[Any]:
    """Return a node's children. The grammar says which are tokens, nodes or absent."""
    return node.children


def declare(node: Node, units: Mapping[str, Unit]) -> Unit:
    """Check a unit's declarations and return the unit. It may use those in `units`, which come before it."""
    keyword, name_token, *result_type, sections, _body = parts(node)
    kind = UnitKind(keyword.upper())
    name = new_name(name_token)
    if name in units:
        raise Rejected(name_token, f"{name_token} is declared twice")
    variables = {name: Variable(name, Section.LOCAL, _elementary(result_type[0]))} if result_type else {}
    for section in parts(sections):
        for token, variable in _declare_section(section, kind, units):
            if variable.name in variables or variable.name in units or variable.name == name:
                raise Rejected(token, f"{token} is declared twice; names ignore case")
            if variable.address is not None and any(variable.address == other.address for other in variables.values()):
                raise Rejected(token, f"%MD{variable.address} is declared twice")
            variables[variable.name] = variable
    unit = Unit(kind, name, variables)
    if kind is UnitKind.FUNCTION and not unit.parameters:
        raise Rejected(name_token, "a function needs an input")
    return unit


class _Declaration(NamedTuple):
    """The parts of `name AT address : ARRAY[bounds] OF type_name := initial`."""

    name: Token
    address: Token | None
    bounds: Node | None
    type_name: Token
    initial: Node | None


def _declare_section(node: Node, kind: UnitKind, units: Mapping[str, Unit]) -> Iterator[tuple[Token, Variable]]:
    keyword, constant, *nodes = parts(node)
    heading = f"{keyword.upper()} CONSTANT" if constant else keyword.upper()
    if heading not in _SUPPORTED_SECTIONS[kind]:
        raise Rejected(keyword, f"{heading} is not supported in a {kind}")
    declarations = [_Declaration(*parts(child)) for child in nodes]
    if len({declaration.address is None for declaration in declarations}) > 1:
        raise Rejected(keyword, "located and plain variables need a block each")
    for declaration in declarations:
        yield declaration.name, _declare_variable(declaration, Section(heading), kind, units)


def _declare_variable(
    declaration: _Declaration, section: Section, kind: UnitKind, units: Mapping[str, Unit]
) -> Variable:
    token = declaration.name
    name = new_name(token)
    type_name = declaration.type_name.upper()
    is_plain = section is Section.LOCAL and not declaration.bounds and not declaration.initial

    if declaration.address:
        if kind is not UnitKind.PROGRAM or not is_plain or type_name not in _LOCATED_TYPES:
            raise Rejected(token, "only a program's plain REAL, DINT or UDINT can lie at an address")
        address = int(declaration.address[len("%MD") :])
        if address >= MEMORY_DWORDS:
            raise Rejected(declaration.address, f"memory ends at %MD{MEMORY_DWORDS - 1}")
        return Variable(name, section, type_name, address=address)

    if type_name in units and units[type_name].kind is UnitKind.FUNCTION_BLOCK:
        if kind is UnitKind.FUNCTION or not is_plain:
            raise Rejected(token, "an instance belongs in the VAR of a program or function block, on its own")
        return Variable(name, section, type_name)

    if declaration.bounds and section not in (Section.LOCAL, Section.CONSTANT):
        raise Rejected(token, f"an array is not supported in {section}")
    if declaration.initial and section is Section.IN_OUT:
        raise Rejected(token, "VAR_IN_OUT takes no initial value")
    size = _array_size(declaration.bounds) if declaration.bounds else None
    elementary = _elementary(declaration.type_name)
    return Variable(name, section, elementary, size, _initial_values(declaration.initial, elementary, size))


def _elementary(token: Token) -> str:
    if token.upper() not in ELEMENTARY:
        raise Rejected(token, f"{token} is not one of the types {', '.join(ELEMENTARY)}")
    return token.upper()


def _array_size(bounds: Node) -> int:
    lower, upper = map(int, parts(bounds))
    if lower != 0 or upper >= _MAX_ARRAY_ELEMENTS:
        raise Rejected(bounds, f"an array starts at 0 and ends below {_MAX_ARRAY_ELEMENTS}")
    return upper + 1


def _initial_values(node: Node | None, type_name: str, size: int | None) -> tuple[int, ...]:
    if node is None:
        return ()
    is_list = node.data == "initials"
    is_array = size is not None
    numbers = [parts(item) for item in parts(node)] if is_list else [parts(node)]
    if is_list != is_array or len(numbers) > (size or 1):
        raise Rejected(node, "the initial value does not have the variable's shape")
    values = tuple(-int(digits) if minus else int(digits) for minus, digits in numbers)
    signs_an_unsigned = type_name == "UDINT" and any(minus for minus, _ in numbers)
    if type_name not in RANGES or signs_an_unsigned or not all(value in RANGES[type_name] for value in values):
        raise Rejected(node, f"the initial value is no {type_name}")
    return values
