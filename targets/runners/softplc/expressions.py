"""Expressions of Structured Text: each is checked for its type, and written as C."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from lark import Token

from targets.runners.softplc.scope import BOOL, RANGES, Unit, Variable, parts
from targets.runners.softplc.syntax import Node, Rejected

_UNTYPED = "untyped number"
_C_OPERATORS = {"=": "==", "<>": "!=", "MOD": "%", "AND": "&", "OR": "|", "XOR": "^"}
_CONVERSIONS = {f"{source}_TO_{result}": (source, result) for source in RANGES for result in RANGES if source != result}
_STANDARD = {"ABS": 1, "MIN": 2, "MAX": 2, "LIMIT": 3, "SEL": 3}
"""How many arguments each takes. `prelude.h` defines them."""


def _quotient(left: int, right: int) -> int:
    return abs(left) // abs(right) * (1 if (left < 0) == (right < 0) else -1)


_FOLDS: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _quotient,
    "MOD": lambda left, right: left - right * _quotient(left, right),
}


@dataclass(frozen=True)
class Value:
    code: str
    type: str
    constant: int | None = None


class Expressions:
    """The expressions of one unit. Nothing converts by itself, except a number written with no type."""

    def __init__(self, unit: Unit, units: Mapping[str, Unit]) -> None:
        self.unit, self.units = unit, units
        self.counters: list[str] = []
        """Of the loops that the present statement lies in."""

    def typed(self, node: Node, kind: str) -> Value:
        return _as(node, self._value(node), kind)

    def target(self, node: Node) -> Value:
        """A place that may be written."""
        if node.data == "member":
            instance, name = parts(node)
            return self.port(instance, name, "VAR_INPUT")
        if node.data not in ("variable", "element"):
            raise Rejected(node, "a variable is needed here")
        token = parts(node)[0]
        variable = self._find(token)
        if variable.section in ("VAR CONSTANT", "VAR_INPUT") or variable.name in self.counters:
            raise Rejected(token, f"{token} cannot be written: it is a constant, an input or a loop's counter")
        return self._value(node)

    def instance(self, token: Token) -> tuple[str, Unit]:
        variable = self._find(token)
        if variable.type not in self.units:
            raise Rejected(token, f"{token} is no function block instance")
        return self._storage(variable), self.units[variable.type]

    def port(self, instance: Token, name: Token, *sections: str) -> Value:
        code, block = self.instance(instance)
        variable = block.variables.get(name.upper())
        if variable is None or variable.section not in sections:
            raise Rejected(name, f"{name} is no {' or '.join(sections)} of {instance}")
        return Value(f"{code}.v_{variable.name}", variable.type)

    def _value(self, node: Node) -> Value:
        translate: Callable[..., Value] = getattr(self, f"_{node.data}")
        return translate(node, *parts(node))

    def _find(self, token: Token) -> Variable:
        if token.upper() not in self.unit.variables:
            raise Rejected(token, f"{token} is not declared")
        return self.unit.variables[token.upper()]

    def _storage(self, variable: Variable) -> str:
        if variable.address is not None:
            return f"(*({variable.type} *)&plc_memory[{variable.address}])"
        if variable.section == "VAR_IN_OUT":
            return f"(*v_{variable.name})"
        is_local = self.unit.kind == "FUNCTION" or variable.section == "VAR CONSTANT"
        return f"v_{variable.name}" if is_local else f"self->v_{variable.name}"

    def _alike(self, node: Node, *operands: Node) -> list[Value]:
        """The operands, in the one integer type that they must share."""
        values = [self._value(operand) for operand in operands]
        kind = next((value.type for value in values if value.type != _UNTYPED), _UNTYPED)
        if kind not in RANGES:
            raise Rejected(node, f"an integer of known type is needed here, not {kind}")
        return [_as(node, value, kind) for value in values]

    def _variable(self, _: Node, token: Token) -> Value:
        variable = self._find(token)
        if variable.size is not None or variable.type in self.units:
            raise Rejected(token, f"{token} cannot be used whole")
        if variable.section == "VAR CONSTANT" and variable.type in RANGES:
            return _constant(token, sum(variable.initial), variable.type)
        return Value(self._storage(variable), variable.type)

    def _element(self, node: Node, token: Token, position: Node) -> Value:
        variable, index = self._find(token), self.typed(position, "DINT")
        if variable.size is None:
            raise Rejected(token, f"{token} is no array")
        if index.constant is not None and index.constant not in range(variable.size):
            raise Rejected(node, f"{token} has no element {index.constant}")
        return Value(f"{self._storage(variable)}[within({index.code}, {variable.size}, {token.line})]", variable.type)

    def _member(self, _: Node, instance: Token, name: Token) -> Value:
        return self.port(instance, name, "VAR_INPUT", "VAR_OUTPUT")

    def _group(self, _: Node, inner: Node) -> Value:
        return self._value(inner)

    def _truth(self, _: Node, token: Token) -> Value:
        return Value(token.lower(), BOOL)

    def _number(self, _: Node, token: Token) -> Value:
        *prefixes, digits = token.upper().split("#")
        return _constant(token, int(digits, 16 if len(prefixes) == 2 else 10), prefixes[0] if prefixes else _UNTYPED)

    def _negation(self, node: Node, operand: Node) -> Value:
        value = self._value(operand)
        if value.type in (BOOL, "UDINT"):
            raise Rejected(node, f"a {value.type} has no sign")
        if value.type == _UNTYPED and (operand.data != "number" or not value.constant):
            raise Rejected(node, "a number with no type takes its sign directly, and 0 takes none")
        if value.constant is not None:
            return _constant(node, -value.constant, value.type)
        return Value(f"(-{value.code})", value.type)

    def _complement(self, _: Node, operand: Node) -> Value:
        return Value(f"(!{self.typed(operand, BOOL).code})", BOOL)

    def _logic(self, _: Node, left: Node, sign: Token, right: Node) -> Value:
        return Value(
            f"({self.typed(left, BOOL).code} {_C_OPERATORS[sign.upper()]} {self.typed(right, BOOL).code})", BOOL
        )

    def _comparison(self, node: Node, left: Node, sign: Token, right: Node) -> Value:
        a, b = self._alike(node, left, right)
        return Value(f"({a.code} {_C_OPERATORS.get(sign, sign)} {b.code})", BOOL)

    def _arithmetic(self, node: Node, left: Node, token: Token, right: Node) -> Value:
        (a, b), sign = self._alike(node, left, right), token.upper()
        divides = sign in ("/", "MOD")
        if divides and b.constant == 0:
            raise Rejected(token, "division by zero")
        if a.constant is not None and b.constant is not None:
            return _constant(token, _FOLDS[sign](a.constant, b.constant), a.type)
        second = f"divisor({b.code}, {token.line})" if divides else b.code
        return Value(f"(({a.type})({a.code} {_C_OPERATORS.get(sign, sign)} {second}))", a.type)

    def _call(self, node: Node, token: Token, *arguments: Node) -> Value:
        name, function = token.upper(), self.units.get(token.upper())
        if name in _CONVERSIONS:
            source, result = _CONVERSIONS[name]
            _count(token, arguments, 1)
            return Value(f"(({result}){self.typed(arguments[0], source).code})", result)
        if name in _STANDARD:
            _count(token, arguments, _STANDARD[name])
            values = [self.typed(arguments[0], BOOL)] if name == "SEL" else []
            values += self._alike(node, *arguments[len(values) :])
            kind = values[-1].type
            return Value(f"(({kind})std_{name}({', '.join(value.code for value in values)}))", kind)
        if function is None or function.kind != "FUNCTION":
            raise Rejected(token, f"{token} is no function that is supported or declared above")
        parameters = function.having("VAR_INPUT", "VAR_IN_OUT")
        _count(token, arguments, len(parameters))
        codes = [
            self.typed(argument, parameter.type).code
            if parameter.section == "VAR_INPUT"
            else "&" + _as(argument, self.target(argument), parameter.type).code
            for argument, parameter in zip(arguments, parameters, strict=True)
        ]
        return Value(f"u_{name}({', '.join(codes)})", function.variables[name].type)


def _count(function: Token, arguments: tuple[Node, ...], wanted: int) -> None:
    if len(arguments) != wanted:
        raise Rejected(function, f"{function} takes {wanted} argument{'s' * (wanted > 1)}, not {len(arguments)}")


def _constant(where: Token | Node, number: int, kind: str) -> Value:
    if number not in RANGES.get(kind, RANGES["LINT"]):
        raise Rejected(where, f"{number} is no {kind}")
    return Value(f"(({kind}){number}LL)", kind, number)


def _as(where: Node, value: Value, kind: str) -> Value:
    if value.type == _UNTYPED and value.constant is not None and kind in RANGES:
        return _constant(where, value.constant, kind)
    if value.type != kind:
        raise Rejected(where, f"{kind} is needed here, not {value.type}")
    return value
