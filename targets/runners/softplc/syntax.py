"""Parsing Structured Text, and the names that it may not declare."""

from __future__ import annotations

import functools
import itertools
import re
from pathlib import Path

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

Node = Tree[Token]

# Names that IEC 61131-3 or matiec reserves: types, keywords, and standard functions and function blocks.
_ELEMENTARY = """
    BOOL BYTE WORD DWORD LWORD SINT INT DINT LINT USINT UINT UDINT ULINT REAL LREAL STRING WSTRING
    TIME DATE TOD DT TIME_OF_DAY DATE_AND_TIME BCD
"""
_KEYWORDS = """
    ACTION ANY ANY_BIT ANY_DATE ANY_DERIVED ANY_ELEMENTARY ANY_INT ANY_MAGNITUDE ANY_NUM ANY_REAL ANY_STRING BY CASE
    CONTINUE EN END_ACTION END_CASE END_REPEAT END_STEP END_STRUCT END_TRANSITION END_TYPE END_WHILE ENO EXIT F_EDGE
    FROM INITIAL_STEP NON_RETAIN READ_ONLY READ_WRITE REPEAT RETAIN R_EDGE SINGLE STEP STRUCT TRANSITION TYPE UNTIL
    VAR_ACCESS VAR_CONFIG VAR_EXTERNAL VAR_GLOBAL WHILE NULL REF REF_TO DREF
    ANDN CAL CALC CALCN CD CLK CU IN JMP JMPC JMPCN LD LDN ORN PT PV R R1 RET RETC RETCN S S1 ST STN XORN
"""
_LIBRARY = """
    ABS ACOS ADD AND ASIN ATAN CONCAT COS DELETE DIV DIVTIME EQ EXP EXPT FIND GE GT INSERT LE LEFT LEN LIMIT LN LOG LT
    MAX MID MIN MOD MOVE MUL MULTIME MUX NE NOT OR REPLACE RIGHT ROL ROR SEL SHL SHR SIN SQRT SUB TAN TRUNC XOR
    CTD CTU CTUD DERIVATIVE F_TRIG HYSTERESIS INTEGRAL PID RAMP RS RTC R_TRIG SEMA SR TOF TON TP
"""

_MICROSECONDS = {"ms": 1000, "s": 10**6, "h": 3600 * 10**6, "d": 86400 * 10**6}


class Rejected(ValueError):
    """The text is wrong, or lies outside the part of the language that we translate."""

    def __init__(self, where: Token | Node | int, cause: str) -> None:
        super().__init__(f"line {_line_of(where)}: {cause}")


def parse(text: str) -> Node:
    """Return the syntax tree of a text, or raise `Rejected`."""
    try:
        return _parser().parse(text)
    except UnexpectedCharacters as error:
        raise Rejected(error.line, f"unexpected {error.char!r}") from error
    except UnexpectedToken as error:
        raise Rejected(error.line, f"unexpected {str(error.token) or 'end of text'}") from error


def new_name(token: Token) -> str:
    """Check that a name may be declared, and return it in the upper case by which it is looked up."""
    name = token.upper()
    if "__" in name or name.endswith("_"):
        raise Rejected(token, f"{token}: a name has no double or final underscore")
    if name in _reserved():
        raise Rejected(token, f"{token} is reserved")
    return name


def microseconds(duration: Token) -> int:
    """Return the length of a literal such as T#5ms."""
    number = duration[len("T#") :].lower()
    unit = number.lstrip("0123456789")
    return int(number.removesuffix(unit)) * _MICROSECONDS[unit]


def _line_of(where: Token | Node | int) -> int | None:
    if isinstance(where, Tree):
        return where.meta.line
    return where.line if isinstance(where, Token) else where


@functools.cache
def _parser() -> Lark:
    grammar = Path(__file__).with_name("grammar.lark").read_text("utf-8")
    # The basic lexer takes no hint from the context, so a keyword is never a name.
    return Lark(grammar, parser="lalr", lexer="basic", propagate_positions=True, g_regex_flags=re.ASCII)


@functools.cache
def _reserved() -> frozenset[str]:
    """Return the reserved names that the grammar lacks, with each standard function in every typed form."""
    types = _ELEMENTARY.split()
    library = _LIBRARY.split()
    pairs = list(itertools.product(types, repeat=2))
    suffixes = [*types, *map("_".join, pairs)]
    typed = map("_".join, itertools.product(library, suffixes))
    conversions = (infix.join(pair) for infix in ("_TO_", "_TO_BCD_", "_BCD_TO_") for pair in pairs)
    return frozenset([*types, *_KEYWORDS.split(), *library, *conversions, *typed])
