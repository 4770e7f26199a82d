"""Types, variables and units: what a declaration in Structured Text means."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from lark import Token

from firmware.runtime.plc import MEMORY_DWORDS
from targets.runners.softplc.syntax import Node, Rejected, new_name

BOOL = "BOOL"
RANGES = {"DINT": range(-(2**31), 2**31), "UDINT": range(2**32), "LINT": range(-(2**63) + 1, 2**63)}
"""The integer types. `prelude.h` gives each its C type, under the same name."""

_MOST_ELEMENTS = 2**24
_SECTIONS = {
    "FUNCTION": ("VAR_INPUT", "VAR_IN_OUT", "VAR", "VAR CONSTANT"),
    "FUNCTION_BLOCK": ("VAR_INPUT", "VAR_OUTPUT", "VAR", "VAR CONSTANT"),
    "PROGRAM": ("VAR", "VAR CONSTANT"),
}


@dataclass(frozen=True)
class Variable:
    name: str
    section: str
    type: str
    """Elementary, or the name of a function block."""
    size: int | None = None
    initial: tuple[int, ...] = ()
    address: int | None = None
    """n, of %MDn."""


@dataclass(frozen=True)
class Unit:
    kind: str
    name: str
    variables: Mapping[str, Variable]
    """A function's result is one of them, under the function's name."""

    def having(self, *sections: str) -> list[Variable]:
        return [variable for variable in self.variables.values() if variable.section in sections]


def parts(node: Node) -> list[Any]:
    """A node's children. The grammar says which are tokens, nodes or absent."""
    return node.children


def declare(node: Node, units: Mapping[str, Unit]) -> Unit:
    """A unit's interface. It may use those of `units`, which come before it."""
    keyword, title, *result, sections, _ = parts(node)
    kind, name = keyword.upper(), new_name(title)
    if name in units:
        raise Rejected(title, f"{title} is declared twice")
    variables = {name: Variable(name, "VAR", _elementary(result[0]))} if result else {}
    for section in parts(sections):
        for token, variable in _section(section, kind, units):
            if variable.name in variables or variable.name in units or variable.name == name:
                raise Rejected(token, f"{token} is declared twice; names ignore case")
            if variable.address is not None and any(variable.address == v.address for v in variables.values()):
                raise Rejected(token, f"%MD{variable.address} is declared twice")
            variables[variable.name] = variable
    unit = Unit(kind, name, variables)
    if kind == "FUNCTION" and not unit.having("VAR_INPUT", "VAR_IN_OUT"):
        raise Rejected(title, "a function needs an input")
    return unit


def _section(node: Node, kind: str, units: Mapping[str, Unit]) -> Iterator[tuple[Token, Variable]]:
    keyword, constant, *declarations = parts(node)
    section = keyword.upper() + (" CONSTANT" if constant else "")
    if section not in _SECTIONS[kind]:
        raise Rejected(keyword, f"{section} is not supported in a {kind}")
    if len({parts(declaration)[1] is None for declaration in declarations}) > 1:
        raise Rejected(keyword, "located and plain variables need a block each")
    for declaration in declarations:
        token, address, bounds, type_name, initial = parts(declaration)
        name, block = new_name(token), units.get(type_name.upper())
        if address:
            number = int(address[3:])
            if (kind, section) != ("PROGRAM", "VAR") or bounds or initial or type_name.upper() not in ("DINT", "UDINT"):
                raise Rejected(token, "only a program's plain DINT or UDINT can lie at an address")
            if number >= MEMORY_DWORDS:
                raise Rejected(address, f"memory ends at %MD{MEMORY_DWORDS - 1}")
            yield token, Variable(name, section, type_name.upper(), address=number)
        elif block and block.kind == "FUNCTION_BLOCK":
            if kind == "FUNCTION" or section != "VAR" or bounds or initial:
                raise Rejected(token, "an instance belongs in the VAR of a program or function block, on its own")
            yield token, Variable(name, section, block.name)
        else:
            if bounds and section not in ("VAR", "VAR CONSTANT"):
                raise Rejected(token, f"an array is not supported in {section}")
            if initial and section == "VAR_IN_OUT":
                raise Rejected(token, "VAR_IN_OUT takes no initial value")
            size, elementary = bounds and _size(bounds), _elementary(type_name)
            yield token, Variable(name, section, elementary, size, _initial(initial, elementary, size))


def _elementary(token: Token) -> str:
    if token.upper() not in (BOOL, *RANGES):
        raise Rejected(token, f"{token} is not one of the types {BOOL}, {', '.join(RANGES)}")
    return token.upper()


def _size(bounds: Node) -> int:
    lower, upper = map(int, parts(bounds))
    if lower != 0 or upper >= _MOST_ELEMENTS:
        raise Rejected(bounds, f"an array starts at 0 and ends below {_MOST_ELEMENTS}")
    return upper + 1


def _initial(node: Node | None, kind: str, size: int | None) -> tuple[int, ...]:
    if node is None:
        return ()
    items = parts(node) if node.data == "initials" else [node]
    if (node.data == "initials") != (size is not None) or len(items) > (size or 1):
        raise Rejected(node, "the initial value does not have the variable's shape")
    values = tuple(-int(digits) if minus else int(digits) for minus, digits in map(parts, items))
    has_sign = any(parts(item)[0] for item in items)
    if kind == BOOL or (kind == "UDINT" and has_sign) or not all(value in RANGES[kind] for value in values):
        raise Rejected(node, f"the initial value is no {kind}")
    return values
