"""The ways in which a historian marks a reading as bad: a column of quality, or a code in place of the value."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hil.storage.logs import Floats, LogProblem
from hil.storage.logs.names import folded, split_unit
from hil.storage.logs.table import Table

# With this as `--good` or `--no-value`, nothing is taken as a mark.
_NO_MARKS = ("any", "none")

_QUALITY_WORD = re.compile(r"(opc|data|tag|var)?(quality|qualität|qual|q|validity|valid|status)(code|flag)?\d*")
# What a value's column may add to its tag, as in "TI101 Value" beside "TI101 Quality".
_VALUE_WORD = re.compile(r"(value|val|wert)y?$")
_BAD_WORD = re.compile(r"bad|uncertain|invalid|questionable|suspect|stale|error|fail|timeout|not ?connected|schlecht")
# A column with more distinct numbers than this is a measurement, such as a product's quality.
_MAX_DISTINCT_CODES = 8

# In OPC Classic, the top two bits of the low byte are set for a good value. In OPC UA, either top bit marks another.
_OPC_CLASSIC_GOOD = 0xC0
_OPC_UA_NOT_GOOD = 0xC000_0000

# No-value codes. Each counts only if it is this many spans of the other values away from them. A negative run of nines
# is hardly ever a measurement, but the limit of a word may be a valve that is wide open.
_NINES = (999, 999.25, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999)
_SPANS_AWAY_BY_CODE = {
    **{-code: 0.5 for code in _NINES},
    **dict.fromkeys((*_NINES, -32768, -32767, 32767, 65535, -(2**31), 2**31 - 1), 3.0),
}


def quality_column(table: Table, column: int, signal_columns: Sequence[int]) -> int | None:
    """Find the column that gives the quality of a column of values, if there is one."""
    names = [_letters(name) for name in table.names]
    others = [other for other in range(len(names)) if other not in signal_columns]
    tag = _VALUE_WORD.sub("", _letters(split_unit(table.names[column]).name))
    for other in others:
        rest = names[other].removeprefix(tag) if names[other].startswith(tag) else names[other].removesuffix(tag)
        if tag and rest != names[other] and _QUALITY_WORD.fullmatch(rest):
            return other

    # One letter alone is more likely to be a flow.
    unnamed = [other for other in others if _QUALITY_WORD.fullmatch(names[other]) and names[other].strip("q0123456789")]
    if column + 1 in unnamed:
        return column + 1
    is_for_whole_row = len({names[other].rstrip("0123456789") for other in unnamed}) == len(unnamed)
    return unnamed[0] if unnamed and is_for_whole_row else None


def has_bad_quality(label: str, cells: Sequence[str], good: Sequence[str] | None) -> NDArray[np.bool_]:
    """Tell which cells of a column of quality mark their row as bad.

    Args:
        label: The column's name.
        cells: Its cells.
        good: The marks that the user gave as good. Without any, the usual conventions are tried.
    """
    mark_by_cell = {cell: _mark(cell) for cell in set(cells)}
    marks = set(mark_by_cell.values()) - {""}
    if not good:
        bad_marks = _bad_by_convention(label, marks)
    elif good[0] in _NO_MARKS:
        bad_marks = set()
    else:
        bad_marks = marks - set(map(_mark, good))
    return np.array([mark_by_cell[cell] in bad_marks for cell in cells], bool)


def is_no_value_code(values: Floats, given: Sequence[str] | None) -> NDArray[np.bool_]:
    """Tell which values are codes for "no value": those that the user gave, or else the usual ones."""
    if given:
        try:
            return np.isin(values, [float(code) for code in given if code not in _NO_MARKS])
        except ValueError as error:
            raise LogProblem(f"--no-value {' '.join(given)}: give a number, or none") from error

    could_be_code = np.isin(values, list(_SPANS_AWAY_BY_CODE))
    others = values[~could_be_code & np.isfinite(values)]
    if not len(others):
        return np.zeros(len(values), bool)
    span = np.ptp(others)
    codes = [
        code
        for code in np.unique(values[could_be_code])
        if max(others.min() - code, code - others.max()) > _SPANS_AWAY_BY_CODE[code] * span and (span > 0 or code < 0)
    ]
    return np.isin(values, codes)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", folded(name))


def _mark(cell: str) -> str:
    """Fold a cell, and write a whole number in one way."""
    text = folded(cell)
    try:
        number = int(text, 16) if text.startswith("0x") else float(text.replace(",", "."))
        return str(int(number)) if number == int(number) else text
    except (ValueError, OverflowError):
        return text


def _bad_by_convention(label: str, marks: set[str]) -> set[str]:
    name = _letters(label)
    # A status may be a pump's or a mode's, so only what is unmistakable counts there.
    is_status = "status" in name
    bad_words = {mark for mark in marks if _BAD_WORD.search(mark) and not mark.startswith(("good", "no err"))}
    if not is_status:
        bad_words |= marks & {"false"}
    codes = {int(mark) for mark in marks if re.fullmatch(r"-?\d+", mark)}

    if not codes or len(marks) > _MAX_DISTINCT_CODES:
        bad_codes = set()
    elif "valid" in name:
        bad_codes = codes & {0}
    elif any(abs(code) >= 2**30 for code in codes):
        bad_codes = {code for code in codes if code & _OPC_UA_NOT_GOOD}
    elif _OPC_CLASSIC_GOOD in codes:
        bad_codes = {code for code in codes if code & _OPC_CLASSIC_GOOD != _OPC_CLASSIC_GOOD}
    elif len(codes) == 1 or is_status:
        bad_codes = set()
    else:
        raise LogProblem(
            f"{label} has the codes {', '.join(map(str, sorted(codes)))}, and historians differ on which is good. "
            "Give --good CODE, or --good any"
        )
    return bad_words | set(map(str, bad_codes))
