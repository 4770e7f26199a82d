"""Cells as numbers, whichever marks they use for decimals, thousands and signs."""

from __future__ import annotations

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hil.storage.logs import Floats, LogProblem

# Historians and instruments write a number at least this large in place of a bad reading.
_BAD_READING = 1e30

_NUMBER_BY_STATE = {"true": "1", "on": "1", "false": "0", "off": "0"}

# A space or an apostrophe between thousands, as in 1 234 or 1'234.
_THOUSANDS_GAP = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")

# For each decimal mark, the thousands mark that goes with it, and how a number is then spelled.
_THOUSANDS_MARK = {".": ",", ",": "."}
_NUMBER = {
    decimal: re.compile(
        rf"""
        [-+]?
        (?: [1-9]\d{{0,2}} (?:[{thousands}]\d{{3}})+    # 1,234,567
          | \d+                                         # 1234567
          | (?=[{decimal}]\d)                           # nothing, as in .5
        )
        (?:[{decimal}]\d*)?
        (?:e[-+]?\d+)?
        """,
        re.VERBOSE,
    )
    for decimal, thousands in _THOUSANDS_MARK.items()
}

# A number with a unit after it. Any word may be a unit in a signal's own column.
_WITH_UNIT = re.compile(
    r"\s*(?P<number>[-+−]?[\d.,]*\d([eE][-+]?\d+)?)\s*"
    r"(?P<unit>(?![eE][-+]?\d)([^\W\d]|[°%‰])[^\s,;|:]{0,11}( [CF])?)\s*"
)
# While the table is still being looked for, only these count, since a name such as 10FIC starts with a number too.
_COMMON_UNIT = re.compile(
    r"(?<=\d)(\s*(°|deg) ?[cf]?|\s*[a-z]{1,3}[23]?/[a-z]{1,3}[23]?|\s*(m?bar|psi|[khm]?pa)[ag]?|\s*(rpm|ppm|gpm|hz)"
    r"|\s+([km]?[avwgmlnt]|[cfk]|cm|ph))$"
)

# What only a date or a time of day looks like.
STAMP = re.compile(
    r"""
      \d:\d\d                                           # 8:30, anywhere in the cell
    | ^\d{1,4} ([-/.]) \d\d? \1 \d{1,4}$                # 2024-03-12 or 12.3.24
    | ^\d\d? [-. /]+ [^\W\d]{3,9} [-. /]+ \d{2,4}$      # 12-Mar-24
    | ^\w{3,9} [ ] \d\d?, [ ] \d{4}$                    # March 12, 2024
    """,
    re.VERBOSE,
)
# A cell of this length or more is a sentence that mentions a time. Even a stamp in words is shorter.
_SENTENCE_LENGTH = 45
# Signs that a cell is a whole row, split at the wrong separator: another separator, or numbers after the time.
_SEVERAL_CELLS = re.compile(r"[;|\t]|,.*,.*,|:.*,.*[,.]")

# Whether a column has units is told from about this many of its cells.
_UNIT_PROBE_CELLS = 1000

# A few bad cells are gaps. A column has been misread if they are over this share of it, and more than a couple.
_MAX_GARBLED_SHARE = 0.1
_ALWAYS_ALLOWED_GARBLED = 2


@dataclass(frozen=True)
class DecimalHints:
    """What tells a file's decimal mark, apart from the column that is being read.

    Attributes:
        given: The mark that the user gave, if any.
        proven: The marks that the file's first rows prove, in any column.
        separator: The character between cells, or None for a workbook.
    """

    given: str | None
    proven: set[str]
    separator: str | None


def is_value(cell: str) -> bool:
    """Tell whether a cell could be a number or a time stamp."""
    text = _normalise(cell)
    if any(number.fullmatch(_COMMON_UNIT.sub("", text)) for number in _NUMBER.values()):
        return True
    return len(text) < _SENTENCE_LENGTH and bool(STAMP.search(text)) and not _SEVERAL_CELLS.search(text)


def proven_decimal_marks(cells: Iterable[str]) -> set[str]:
    """Find the marks that some cell proves to be decimal. 1,5 proves the comma, and 1,234 proves nothing."""
    proven = set()
    for text in map(_normalise, cells):
        possible = [mark for mark, number in _NUMBER.items() if number.fullmatch(text)]
        if len(possible) == 1:
            proven.add(possible[0])
    return proven


def split_cell_units(cells: list[str]) -> tuple[list[str], str]:
    """Take the unit off a column's cells, if most of its numbers have one. Return the cells and the unit."""
    with_digits = [cell for cell in cells[:: len(cells) // _UNIT_PROBE_CELLS + 1] if any(map(str.isdigit, cell))]
    if sum(bool(_WITH_UNIT.fullmatch(cell)) for cell in with_digits) <= len(with_digits) / 2:
        return cells, ""
    matches = {cell: match for cell in set(cells) if (match := _WITH_UNIT.fullmatch(cell))}
    units = sorted({match["unit"] for match in matches.values()})
    if len(units) > 1:
        raise LogProblem(f"its cells have several units: {units[0]} and {units[1]}. Export it in one")
    return [matches[cell]["number"] if cell in matches else cell for cell in cells], units[0]


def to_numbers(cells: Sequence[str], hints: DecimalHints) -> Floats:
    """Convert a column's cells to numbers, with NaN where a cell has none or marks a bad reading."""
    values = None
    if hints.given in (None, ".") and "," not in hints.proven:
        # Most columns are plain numbers, which numpy converts much faster.
        with contextlib.suppress(ValueError):
            values = np.array(cells, float)
    if values is None:
        values = _parse_each(cells, hints)
    is_good = np.abs(values) < _BAD_READING
    values[~is_good] = np.nan
    return values


def too_many_garbled(garbled_count: int, cell_count: int) -> bool:
    """Tell whether so many cells with digits could not be read that the column's format must be misunderstood."""
    return garbled_count > max(_MAX_GARBLED_SHARE * cell_count, _ALWAYS_ALLOWED_GARBLED)


def _parse_each(cells: Sequence[str], hints: DecimalHints) -> Floats:
    """Convert cells in any spelling. Each distinct cell is parsed once."""
    text_by_cell = {cell: _normalise(cell) for cell in set(cells)}
    decimal = hints.given or _choose_decimal_mark(list(text_by_cell.values()), hints)

    def parse(text: str) -> float:
        if not _NUMBER[decimal].fullmatch(text):
            return math.nan
        return float(text.replace(_THOUSANDS_MARK[decimal], "").replace(decimal, "."))

    number_by_cell = {cell: parse(text) for cell, text in text_by_cell.items()}
    return np.array([number_by_cell[cell] for cell in cells])


def _choose_decimal_mark(texts: list[str], hints: DecimalHints) -> str:
    """Choose the mark with which more of a column's cells are numbers. In a tie, the rest of the file decides."""
    readable = {mark: {text for text in texts if number.fullmatch(text)} for mark, number in _NUMBER.items()}
    if len(readable["."]) != len(readable[","]):
        return max(readable, key=lambda mark: len(readable[mark]))

    ambiguous = sorted(text for text in readable["."] if "." in text or "," in text)
    marks_used = {mark for text in ambiguous for mark in ".," if mark in text}
    if not marks_used:
        return "."
    if marks_used == {"."} and "," not in hints.proven:
        return "."
    if marks_used == {","}:
        if hints.proven == {","}:
            return ","
        # Spreadsheets separate with semicolons where the comma is decimal, and with commas where it is not.
        if not hints.proven and hints.separator == ";":
            return ","
        if hints.proven == {"."} and hints.separator == ",":
            return "."
    raise LogProblem(f"{ambiguous[0]} could have a decimal or a thousands mark. Give --decimal . or --decimal ,")


def _normalise(cell: str) -> str:
    """Reduce a cell to plain digits and marks, in lower case, with any sign in front."""
    text = cell
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    # A leading apostrophe is how a spreadsheet marks a number as text.
    text = text.strip().lower().removeprefix("'").removesuffix("%").rstrip()
    # Accountants write −5 as (5) or as 5-.
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    return _NUMBER_BY_STATE.get(text) or _THOUSANDS_GAP.sub("", text)
