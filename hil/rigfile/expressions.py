"""Parsing an expression over signals. It is never run as Python."""

from __future__ import annotations

import functools
import math

from lark import Lark, Token, Tree, UnexpectedInput, UnexpectedToken

from hil.core.errors import KeyProblem, nearest
from hil.core.expression import Condition, Constant, Node, Operation, SignalValue
from hil.core.rig import Rig
from hil.core.signals import Boolean, Enumeration

# Far more than a reader can follow, and far less than would overflow the stack.
MAX_LENGTH = 1000
MAX_NESTING = 50

_GRAMMAR = r"""
    ?any_of: all_of ("or" all_of)*
    ?all_of: negation ("and" negation)*
    ?negation: "not" negation -> opposite | comparison
    ?comparison: sum (COMPARATOR sum)*
    ?sum: sum (PLUS | MINUS) product -> arithmetic | product
    ?product: product (TIMES | OVER) signed -> arithmetic | signed
    ?signed: (PLUS | MINUS) signed -> sign | atom
    ?atom: NUMBER -> number
         | LABEL -> label
         | NAME -> name
         | NAME "(" any_of ("," any_of)* ")" -> call
         | "(" any_of ")" -> group

    COMPARATOR: "<=" | ">=" | "==" | "!=" | "<" | ">"
    PLUS: "+"
    MINUS: "-"
    TIMES: "*"
    OVER: "/"
    NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?/
    LABEL: /'[^']*'|"[^"]*"/
    NAME: /[A-Za-z][A-Za-z0-9_]*/
    %ignore /\s+/
"""

_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_FUNCTIONS = ("abs", "min", "max")
_LOGIC = {"any_of": "or", "all_of": "and", "opposite": "not"}


def parse_condition(rig: Rig, key: str, text: str) -> Condition:
    """Parse an expression that is true or false. Raise `KeyProblem`, with the place marked, if it is wrong."""
    if len(text) > MAX_LENGTH:
        raise KeyProblem(key, f"has {len(text):,} characters. The limit is {MAX_LENGTH:,}. Split the requirement")
    return Condition(text, _Reader(rig, key, text).read())


def signal_value(rig: Rig, key: str, written: str) -> SignalValue:
    """Return the signal that a column of the trace holds."""
    if written not in rig.trace_columns:
        raise KeyProblem(key, f"there is no signal {written}. {nearest(written, rig.trace_columns)}")
    return SignalValue(written, *rig.trace_columns[written])


@functools.cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, start="any_of", parser="lalr", lexer="basic", propagate_positions=True)


class _Reader:
    """Turns the syntax tree of one expression into nodes, and checks its names and types."""

    def __init__(self, rig: Rig, key: str, text: str) -> None:
        self._rig = rig
        self._key = key
        self._text = text

    def read(self) -> Node:
        try:
            tree = _parser().parse(self._text)
        except UnexpectedInput as error:
            if isinstance(error, UnexpectedToken) and error.token.type == "$END":
                raise self._problem(len(self._text), "the expression ends too soon") from error
            place = error.pos_in_stream or 0
            hint = ". To compare, write ==" if self._text[place : place + 1] == "=" else ""
            raise self._problem(place, f"this was not expected here{hint}") from error
        return self._condition(tree, 0)

    def _problem(self, place: int, cause: str) -> KeyProblem:
        one_line = "".join(character if character.isprintable() else " " for character in self._text)
        return KeyProblem(self._key, f"at character {place + 1}: {cause}\n    {one_line}\n    {' ' * place}^")

    def _condition(self, tree: Tree[Token], depth: int) -> Node:
        node = self._value(tree, depth)
        if not self._is_true_or_false(tree, node):
            raise self._problem(tree.meta.start_pos, "this is a number, not true or false. Compare it with something")
        return node

    def _is_true_or_false(self, tree: Tree[Token], node: Node) -> bool:
        if tree.data == "group":
            return self._is_true_or_false(_subtrees(tree)[0], node)
        if isinstance(node, SignalValue):
            return isinstance(self._rig.signals[node.signal].type, Boolean) and tree.data == "name"
        return tree.data in (*_LOGIC, "comparison", "name")

    def _value(self, tree: Tree[Token], depth: int) -> Node:
        if depth > MAX_NESTING:
            raise self._problem(tree.meta.start_pos, f"it is nested over {MAX_NESTING} deep. Split the requirement")
        parts = _subtrees(tree)
        if tree.data in _LOGIC:
            return Operation(_LOGIC[tree.data], tuple(self._condition(part, depth + 1) for part in parts))
        if tree.data == "comparison":
            return self._comparison(tree, depth)
        operands = tuple(self._value(part, depth + 1) for part in parts)
        if tree.data == "group":
            return operands[0]
        token = _tokens(tree)[0]
        if tree.data == "call":
            return self._call(token, operands)
        if tree.data == "sign" and token == "+":
            return operands[0]
        return Operation(str(token), operands) if operands else self._leaf(token)

    def _leaf(self, token: Token) -> Node:
        place = token.start_pos or 0
        if token.type == "LABEL":
            raise self._problem(place, "a label can only be compared with an enumeration, by == or !=")
        if token.type == "NUMBER":
            if math.isinf(float(token)):
                raise self._problem(place, "this number is too large")
            return Constant(float(token))
        if token in _TRUTH_VALUES and token not in self._rig.trace_columns:
            return Constant(_TRUTH_VALUES[token])
        try:
            return signal_value(self._rig, self._key, str(token))
        except KeyProblem as problem:
            raise self._problem(place, problem.cause) from problem

    def _call(self, function: Token, operands: tuple[Node, ...]) -> Node:
        place = function.start_pos or 0
        if function not in _FUNCTIONS:
            raise self._problem(place, f"there is no function {function}. The functions are {', '.join(_FUNCTIONS)}")
        if (len(operands) == 1) != (function == "abs"):
            raise self._problem(place, "abs takes one value" if function == "abs" else f"{function} takes two or more")
        return Operation(str(function), operands)

    def _comparison(self, tree: Tree[Token], depth: int) -> Node:
        """`a < b < c` means `a < b and b < c`."""
        sides = _subtrees(tree)
        # Each middle term is read twice, so chains within chains would take exponential time.
        if any(part.data == "comparison" for middle in sides[1:-1] for part in middle.iter_subtrees()):
            raise self._problem(tree.meta.start_pos, "a chain of comparisons cannot hold another. Join them with `and`")
        links = []
        for comparator, left, right in zip(_tokens(tree), sides, sides[1:], strict=False):
            operands = (self._side(left, right, comparator, depth), self._side(right, left, comparator, depth))
            links.append(Operation(str(comparator), operands))
        return links[0] if len(links) == 1 else Operation("and", tuple(links))

    def _side(self, side: Tree[Token], other: Tree[Token], comparator: Token, depth: int) -> Node:
        if side.data != "label" or other.data != "name" or comparator not in ("==", "!="):
            return self._value(side, depth + 1)
        compared = self._value(other, depth + 1)
        kind = self._rig.signals[compared.signal].type if isinstance(compared, SignalValue) else None
        if not isinstance(kind, Enumeration):
            return self._value(side, depth + 1)
        label = _tokens(side)[0][1:-1]
        if label not in kind.labels:
            hint = f"{nearest(label, kind.labels)} The labels are {', '.join(kind.labels)}"
            raise self._problem(side.meta.start_pos, f"{label!r} is an unknown label. {hint}")
        return Constant(float(kind.labels[label]))


def _subtrees(tree: Tree[Token]) -> list[Tree[Token]]:
    return [child for child in tree.children if isinstance(child, Tree)]


def _tokens(tree: Tree[Token]) -> list[Token]:
    return [child for child in tree.children if isinstance(child, Token)]
