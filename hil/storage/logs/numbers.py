"""Cells as numbers, whichever marks they use for decimals, thousands and signs."""

from __future__ import annotations

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from hil.storage.logs import LogProblem

_BAD_VALUE = 1e30
"""Historians and instruments write a number this large in place of a bad reading."""
_STATES = {"true": "1", "on": "1", "false": "0", "off": "0"}
_GROUPING = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_SPELLINGS = {
    point: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|\d+|(?=[{point}]\d))(?:[{point}]\d*)?(?:e[-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}
STAMP = re.compile(
    r"\d:\d\d|^\d{1,4}([-/.])\d\d?\1\d{1,4}$|^\d\d?[-. /]+[^\W\d]{3,9}[-. /]+\d{2,4}$|^\w{3,9} \d\d?, \d{4}$"
)
"""What only a date or a time of day looks like."""


def is_value(cell: str) -> bool:
    """Whether a cell could be a number or a time stamp."""
    text = _tidy(cell)
    if any(spelling.fullmatch(text) for spelling in _SPELLINGS.values()):
        return True
    return len(text) < 45 and bool(STAMP.search(text)) and not re.search(r"[;|\t]|,.*,.*,|:.*,.*[,.]", text)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell proves to be the decimal one. 1,234 proves nothing."""
    marks = set()
    for text in map(_tidy, cells):
        fitting = [point for point, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
        marks |= set(fitting) if len(fitting) == 1 else set()
    return marks


def to_numbers(
    cells: Sequence[str], given: str | None, elsewhere: set[str], separator: str | None
) -> NDArray[np.float64]:
    """NaN where a cell holds no number. `elsewhere` has the decimal marks that the file's first rows prove."""
    values = None
    if (given or ".") == "." and "," not in elsewhere:
        with contextlib.suppress(ValueError):
            values = np.array(cells, float)
    if values is None:
        texts = {cell: _tidy(cell) for cell in set(cells)}
        point = given or _decimal_mark(list(texts.values()), elsewhere, separator)
        group, spelling = ",.".replace(point, ""), _SPELLINGS[point]
        numbers = {
            cell: float(text.replace(group, "").replace(point, ".")) if spelling.fullmatch(text) else math.nan
            for cell, text in texts.items()
        }
        values = np.array([numbers[cell] for cell in cells])
    values[~(np.abs(values) < _BAD_VALUE)] = np.nan
    return values


def _decimal_mark(texts: list[str], elsewhere: set[str], separator: str | None) -> str:
    fitting = {point: {text for text in texts if spelling.fullmatch(text)} for point, spelling in _SPELLINGS.items()}
    if len(fitting["."]) != len(fitting[","]):
        return max(fitting, key=lambda point: len(fitting[point]))
    doubtful = sorted(text for text in fitting["."] if "." in text or "," in text)
    used = {mark for text in doubtful for mark in ".," if mark in text}
    if not used or (used == {"."} and "," not in elsewhere):
        return "."
    if used == {","} and (elsewhere == {","} or (not elsewhere and separator == ";")):
        return ","
    if used == {","} and elsewhere == {"."} and separator == ",":
        return "."
    raise LogProblem(f"{doubtful[0]} could have a decimal or a thousands mark. Give --decimal . or --decimal ,")


def _tidy(cell: str) -> str:
    """Plain digits, with any sign in front."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    text = text.strip().lower().removeprefix("'").removesuffix("%").rstrip()
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    return _STATES.get(text) or _GROUPING.sub("", text)
