"""Expressions of Structured Text: each is checked for its type, and written as C."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from lark import Token

from targets.runners.softplc.scope import BOOL, RANGES, REALS, TIME, Section, Unit, UnitKind, Variable, parts
from targets.runners.softplc.syntax import Node, Rejected, microseconds

# The type of a number such as 5, until its use gives it one.
_UNTYPED = "untyped number"

# The operators that C spells differently.
_C_OPERATORS = {"=": "==", "<>": "!=", "MOD": "%", "AND": "&", "OR": "|", "XOR": "^"}
_CONVERSIONS = {f"{source}_TO_{result}": (source, result) for source in RANGES for result in RANGES if source != result}
_CONVERSIONS |= {
    f"{source}_TO_{result}": (source, result)
    for source, result in (("REAL", "LREAL"), ("LREAL", "REAL"), ("DINT", "LREAL"))
}
# Conversions that are more than a cast in C. `prelude.h` defines them.
_COMPUTED_CONVERSIONS = {
    "LREAL_TO_DINT": ("LREAL", "DINT"),
    "LREAL_TO_LINT": ("LREAL", "LINT"),
    "TIME_TO_LREAL": (TIME, "LREAL"),
}

# The standard functions that `prelude.h` defines, and how many arguments each takes.
_STANDARD_FUNCTIONS = {"ABS": 1, "MIN": 2, "MAX": 2, "LIMIT": 3, "SEL": 3}


def _quotient(left: int, right: int) -> int:
    """Divide as a PLC does, rounding toward zero."""
    return abs(left) // abs(right) * (1 if (left < 0) == (right < 0) else -1)


# Arithmetic on constants is done here, so that a result out of range is rejected.
_FOLDS: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _quotient,
    "MOD": lambda left, right: left - right * _quotient(left, right),
}


@dataclass(frozen=True)
class Value:
    """A translated expression."""

    code: str
    """In C."""
    type: str
    constant: int | None = None
    """Its value, if that is known without running the program."""


class Expressions:
    """Translates the expressions of one unit. No type converts by itself, except that of an untyped number."""

    def __init__(self, unit: Unit, units: Mapping[str, Unit]) -> None:
        self.unit = unit
        self.units = units
        self.counters: list[str] = []
        """The counters of the loops that the present statement lies in."""

    def typed(self, node: Node, type_name: str) -> Value:
        """Translate an expression that must have this type."""
        return _with_type(node, self._value(node), type_name)

    def destination(self, node: Node) -> Value:
        """Translate an expression that is written to."""
        if node.data == "member":
            instance, name = parts(node)
            return self.port(instance, name, Section.INPUT)
        if node.data not in ("variable", "element"):
            raise Rejected(node, "a variable is needed here")
        token = parts(node)[0]
        variable = self._find(token)
        if variable.section in (Section.CONSTANT, Section.INPUT) or variable.name in self.counters:
            raise Rejected(token, f"{token} cannot be written: it is a constant, an input or a loop's counter")
        return self._value(node)

    def instance(self, token: Token) -> tuple[str, Unit]:
        """Return a function block instance's C expression, and its function block."""
        variable = self._find(token)
        if variable.type not in self.units:
            raise Rejected(token, f"{token} is no function block instance")
        return self._storage(variable), self.units[variable.type]

    def port(self, instance: Token, name: Token, *sections: Section) -> Value:
        """Translate `instance.name`, which must be declared in one of these sections."""
        code, block = self.instance(instance)
        variable = block.variables.get(name.upper())
        if variable is None or variable.section not in sections:
            raise Rejected(name, f"{name} is no {' or '.join(sections)} of {instance}")
        return Value(f"{code}.v_{variable.name}", variable.type)

    def _value(self, node: Node) -> Value:
        """Translate any expression, by the method that is named after its rule in the grammar."""
        translate: Callable[..., Value] = getattr(self, f"_{node.data}")
        return translate(node, *parts(node))

    def _find(self, token: Token) -> Variable:
        if token.upper() not in self.unit.variables:
            raise Rejected(token, f"{token} is not declared")
        return self.unit.variables[token.upper()]

    def _storage(self, variable: Variable) -> str:
        """Return the C expression for a variable."""
        if variable.address is not None:
            return f"(*({variable.type} *)&plc_memory[{variable.address}])"
        if variable.section is Section.IN_OUT:
            return f"(*v_{variable.name})"
        is_local = self.unit.kind is UnitKind.FUNCTION or variable.section in (Section.CONSTANT, Section.TEMPORARY)
        return f"v_{variable.name}" if is_local else f"self->v_{variable.name}"

    def _same_type(self, node: Node, *operands: Node, also: tuple[str, ...] = ()) -> list[Value]:
        """Translate operands to the one type that they must share: an integer, or one of `also`."""
        values = [self._value(operand) for operand in operands]
        type_name = next((value.type for value in values if value.type != _UNTYPED), _UNTYPED)
        if type_name not in (*RANGES, *also):
            raise Rejected(node, f"a number of known type is needed here, not {type_name}")
        return [_with_type(node, value, type_name) for value in values]

    def _variable(self, _: Node, token: Token) -> Value:
        variable = self._find(token)
        if variable.size is not None or variable.type in self.units:
            raise Rejected(token, f"{token} cannot be used whole")
        if variable.section is Section.CONSTANT and variable.type in RANGES:
            number = variable.initial[0] if variable.initial else 0
            return _constant(token, number, variable.type)
        return Value(self._storage(variable), variable.type)

    def _element(self, node: Node, token: Token, position: Node) -> Value:
        variable = self._find(token)
        index = self.typed(position, "DINT")
        if variable.size is None:
            raise Rejected(token, f"{token} is no array")
        if index.constant is not None and index.constant not in range(variable.size):
            raise Rejected(node, f"{token} has no element {index.constant}")
        return Value(f"{self._storage(variable)}[within({index.code}, {variable.size}, {token.line})]", variable.type)

    def _member(self, _: Node, instance: Token, name: Token) -> Value:
        return self.port(instance, name, Section.INPUT, Section.OUTPUT)

    def _group(self, _: Node, inner: Node) -> Value:
        return self._value(inner)

    def _truth(self, _: Node, token: Token) -> Value:
        return Value(token.lower(), BOOL)

    def _number(self, _: Node, token: Token) -> Value:
        *prefixes, digits = token.upper().split("#")
        # The grammar allows 255, DINT#255 and DINT#16#FF.
        type_name = prefixes[0] if prefixes else _UNTYPED
        base = 16 if len(prefixes) == 2 else 10
        return _constant(token, int(digits, base), type_name)

    def _real(self, _: Node, token: Token) -> Value:
        type_name, digits = token.upper().split("#")
        return Value(f"(({type_name}){digits})", type_name)

    def _duration(self, _: Node, token: Token) -> Value:
        return Value(f"(({TIME}){microseconds(token)}LL)", TIME)

    def _negation(self, node: Node, operand: Node) -> Value:
        value = self._value(operand)
        if value.type in (BOOL, "UDINT", TIME):
            raise Rejected(node, f"a {value.type} has no sign")
        if value.type == _UNTYPED and (operand.data != "number" or not value.constant):
            raise Rejected(node, "a number with no type takes its sign directly, and 0 takes none")
        if value.constant is not None:
            return _constant(node, -value.constant, value.type)
        return Value(f"(-{value.code})", value.type)

    def _complement(self, _: Node, operand: Node) -> Value:
        return Value(f"(!{self.typed(operand, BOOL).code})", BOOL)

    def _logic(self, _: Node, left_node: Node, symbol: Token, right_node: Node) -> Value:
        left = self.typed(left_node, BOOL)
        right = self.typed(right_node, BOOL)
        return Value(f"({left.code} {_C_OPERATORS[symbol.upper()]} {right.code})", BOOL)

    def _comparison(self, node: Node, left_node: Node, symbol: Token, right_node: Node) -> Value:
        left, right = self._same_type(node, left_node, right_node, also=(*REALS, TIME))
        return Value(f"({left.code} {_C_OPERATORS.get(symbol, symbol)} {right.code})", BOOL)

    def _arithmetic(self, node: Node, left_node: Node, token: Token, right_node: Node) -> Value:
        symbol = token.upper()
        left, right = self._same_type(node, left_node, right_node, also=() if symbol == "MOD" else REALS)
        divides = symbol in ("/", "MOD") and left.type in RANGES
        if divides and right.constant == 0:
            raise Rejected(token, "division by zero")
        if left.constant is not None and right.constant is not None:
            return _constant(token, _FOLDS[symbol](left.constant, right.constant), left.type)
        right_code = f"divisor({right.code}, {token.line})" if divides else right.code
        return Value(f"(({left.type})({left.code} {_C_OPERATORS.get(symbol, symbol)} {right_code}))", left.type)

    def _call(self, node: Node, token: Token, *arguments: Node) -> Value:
        name = token.upper()
        if name in _CONVERSIONS:
            source, result = _CONVERSIONS[name]
            _check_argument_count(token, arguments, 1)
            return Value(f"(({result}){self.typed(arguments[0], source).code})", result)
        if name in _COMPUTED_CONVERSIONS:
            source, result = _COMPUTED_CONVERSIONS[name]
            _check_argument_count(token, arguments, 1)
            return Value(f"std_{name}({self.typed(arguments[0], source).code})", result)
        if name in _STANDARD_FUNCTIONS:
            _check_argument_count(token, arguments, _STANDARD_FUNCTIONS[name])
            return self._call_standard(node, name, arguments)
        function = self.units.get(name)
        if function is None or function.kind is not UnitKind.FUNCTION:
            raise Rejected(token, f"{token} is no function that is supported or declared above")
        _check_argument_count(token, arguments, len(function.parameters))
        codes = map(self._argument_code, arguments, function.parameters)
        return Value(f"u_{name}({', '.join(codes)})", function.variables[name].type)

    def _call_standard(self, node: Node, name: str, arguments: tuple[Node, ...]) -> Value:
        if name == "SEL":
            selector, *choices = arguments
            values = [self.typed(selector, BOOL), *self._same_type(node, *choices)]
        else:
            values = self._same_type(node, *arguments)
        type_name = values[-1].type
        return Value(f"(({type_name})std_{name}({', '.join(value.code for value in values)}))", type_name)

    def _argument_code(self, argument: Node, parameter: Variable) -> str:
        if parameter.section is Section.INPUT:
            return self.typed(argument, parameter.type).code
        return "&" + _with_type(argument, self.destination(argument), parameter.type).code


def _check_argument_count(function: Token, arguments: tuple[Node, ...], wanted: int) -> None:
    if len(arguments) != wanted:
        noun = "argument" if wanted == 1 else "arguments"
        raise Rejected(function, f"{function} takes {wanted} {noun}, not {len(arguments)}")


def _constant(where: Token | Node, number: int, type_name: str) -> Value:
    if number not in RANGES.get(type_name, RANGES["LINT"]):
        raise Rejected(where, f"{number} is no {type_name}")
    return Value(f"(({type_name}){number}LL)", type_name, number)


def _with_type(where: Node, value: Value, type_name: str) -> Value:
    """Give an untyped number this type, and reject any other value that lacks it."""
    if value.type == _UNTYPED and value.constant is not None and type_name in RANGES:
        return _constant(where, value.constant, type_name)
    if value.type != type_name:
        raise Rejected(where, f"{type_name} is needed here, not {value.type}")
    return value
