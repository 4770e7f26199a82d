"""Finding the table in a file: its header, its units, where its data starts, and each column by name."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from hil.core.errors import nearest
from hil.storage.logs import MAX_ROWS, LogProblem
from hil.storage.logs.numbers import STAMP, decimal_marks, is_value
from hil.storage.logs.rows import HEAD_ROWS, SPACES, Row, Rows

_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]{1,16})[)\]]")
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum(me)?|average|avg|mean|min(imum)?|max(imum)?|count")
_CLOCK_PART = re.compile(r"\d\d?:\d\d[\d:.,]*(z|[-+][\d:]+)?|[ap]m", re.IGNORECASE)
_HEADER_ROWS = 4


@dataclass(frozen=True)
class Body:
    lines: list[int]
    cells: dict[int, list[str]]
    """By column, from 0."""
    misshapen: list[int]
    """The lines whose cells could not be matched to the columns."""
    other: list[int]
    """Repeated headers, and totals."""


def folded(name: str) -> str:
    """A name without its letter case and padding."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("#\ufeff").split())


def _squeezed(name: str) -> str:
    return re.sub(r"[ _-]", "", folded(name))


class Table:
    """The first rows are read at once, and the rest by `body`. `wanted` are names that the header should have."""

    def __init__(self, source: Rows, wanted: Sequence[str]) -> None:
        self._source, self.separator = source, source.separator
        self._rows = map(_join_stamp, source.rows) if source.separator == SPACES else source.rows
        head = list(itertools.islice(self._rows, HEAD_ROWS))
        later = [cells for _, cells in head[len(head) // 2 :]]
        counts = Counter(column for cells in later for column, cell in enumerate(cells) if is_value(cell))
        self._valued = [column for column, count in counts.items() if count >= len(later) / 4]
        is_data = [self._is_data(cells) for _, cells in head]
        starts = [row for row in range(len(head)) if all(is_data[row : row + 3]) and self._is_full(head[row][1])]
        if not starts:
            raise LogProblem("has no rows of numbers" if head else "is empty")
        header = _header([cells for _, cells in head[: starts[0]]], {folded(name) for name in wanted}, self._valued)
        first = starts[0] if header is None else is_data.index(True, header + 1)
        while header is None and first and is_data[first - 1] and len(head[first - 1][1]) == len(head[first][1]):
            first -= 1
        self._head = head[first:]
        self._width = Counter(len(cells) for _, cells in self._head).most_common(1)[0][0]
        self.has_header = header is not None
        names = [] if header is None else head[header][1]
        units = head[header + 1][1] if header is not None and header + 1 < first else []
        self._check_header(names, head[header or 0][0])
        self._width = max(self._width, len(names))
        names, units = ([*(cell.strip() for cell in row), *[""] * self._width][: self._width] for row in (names, units))
        self.names = [" ".join(name.lstrip("#\ufeff").split()) for name in names]
        self.units = [unit.strip("()[]") or _split_unit(name)[1] for name, unit in zip(self.names, units, strict=True)]
        self.decimal_marks = decimal_marks(cell for _, cells in self._head for cell in cells)

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def find(self, name: str) -> int | None:
        """By its name, with or without the unit, or else by its number from 1."""
        plain, bare = [folded(text) for text in self.names], [folded(_split_unit(text)[0]) for text in self.names]
        words = [_squeezed(text) for text in self.names]
        for wanted, names in (
            (name, self.names),
            (folded(name), plain),
            (folded(name), bare),
            (_squeezed(name), words),
        ):
            found = [column for column, text in enumerate(names) if text and text == wanted]
            if len(found) > 1:
                raise LogProblem(f"columns {found[0] + 1} and {found[1] + 1} are both named {name}. Give the number")
            if found:
                return found[0]
        return int(name) - 1 if name.isdecimal() and 1 <= int(name[:9]) <= self._width else None

    def column(self, name: str) -> int:
        if (found := self.find(name)) is not None:
            return found
        if not self.has_header or name.isdecimal():
            headless = "" if self.has_header else " It has no header, so"
            raise LogProblem(
                f"has no column {name}.{headless} {'Its' if self.has_header else 'its'} "
                f"columns are numbered from 1 to {self._width}"
            )
        names = [name for name in self.names if name]
        hint = " If they look garbled, name the code page with --encoding." * self._source.guessed_encoding
        raise LogProblem(f"has no column {name}. {nearest(name, names)} Its columns are {', '.join(names[:40])}.{hint}")

    def first_cells(self, column: int) -> list[str]:
        return [cells[column].strip() for _, cells in self._head if column < len(cells)]

    def holds_stamps(self, column: int) -> bool:
        cells = self.first_cells(column)
        return sum(is_value(cell) and bool(STAMP.search(cell)) for cell in cells) > len(cells) / 2

    def body(self, columns: Sequence[int]) -> Body:
        body, width = Body([], {column: [] for column in columns}, [], []), self._width
        for line, cells in itertools.chain(self._head, self._rows):
            if cells[0][:1].isalpha() and (cells[0] == self.names[0] or _SUMMARY.fullmatch(folded(cells[0]))):
                body.other.append(line)
                continue
            # Where spaces separate, a row with a cell too few does not say which one it lacks.
            if len(cells) != width:
                if "".join(cells[width:]).strip() or (self.separator == SPACES and len(cells) < width):
                    body.misshapen.append(line)
                    continue
                cells += [""] * (width - len(cells))
            body.lines.append(line)
            for column, kept in body.cells.items():
                kept.append(cells[column])
            if len(body.lines) > MAX_ROWS:
                raise LogProblem(f"has more than the limit of {MAX_ROWS:,} rows. Export a shorter stretch")
        return body

    def _is_data(self, cells: list[str]) -> bool:
        """Values fill half of the columns that have them, or the first of those holds one."""
        held = [column < len(cells) and is_value(cells[column]) for column in sorted(self._valued)]
        return any(held) and (held[0] or sum(held) >= len(held) / 2)

    def _is_full(self, cells: list[str]) -> bool:
        """Unlike "Interval, 60" above a table, it has no word where the table has values."""
        return all(
            is_value(cells[column]) or not cells[column].strip() for column in self._valued if column < len(cells)
        ) and len(cells) > min(self._valued)

    def _check_header(self, names: list[str], line: int) -> None:
        needed = max(self._valued) + 1
        if names and (len(names) < needed or (self.separator == SPACES and len(names) != self._width)):
            advice = "Quote any name that has a space" if self.separator == SPACES else "Check for decimal commas"
            raise LogProblem(
                f"line {line}: the header has {len(names)} names, and the rows have {self._width} cells. {advice}"
            )


def _header(above: list[list[str]], wanted: set[str], valued: list[int]) -> int | None:
    """The row with the most of the wanted names, or else the nearby one that names the most columns apart."""

    def matches(row: int) -> int:
        return len(
            wanted & {folded(text) for cell in above[row] for text in (cell, _split_unit(cell.strip())[0])} - {""}
        )

    def distinct(row: int) -> int:
        return len(
            {cell for column, cell in enumerate(above[row]) if column in valued and cell.strip() and not is_value(cell)}
        )

    wanted = {name for name in wanted if not name.isdecimal()}
    if named := [row for row in range(len(above)) if matches(row)]:
        return max(named, key=lambda row: (matches(row), distinct(row), row))
    near = [row for row in range(len(above))[-_HEADER_ROWS:] if distinct(row) > len(valued) / 2]
    near = [row for row in near if not is_value("".join(above[row][min(valued) :][:1]))]
    return max(near, key=lambda row: (len(above[row]) > max(valued), distinct(row)), default=None)


def _split_unit(name: str) -> tuple[str, str]:
    match = _WITH_UNIT.fullmatch(name)
    return (match[1], match[2]) if match else (name, "")


def _join_stamp(row: Row) -> Row:
    """Undo the splitting, at spaces, of a date from its time of day and of a name from its unit."""
    line, cells = row
    joined: list[str] = []
    for cell in cells:
        stamp = joined and _CLOCK_PART.fullmatch(cell) and STAMP.search(joined[-1]) and is_value(joined[-1])
        unit = joined and cell[:1] in "([" and joined[-1][:1].isalpha() and not is_value(cell)
        if stamp or unit or (cell.casefold() == "time" and joined and joined[-1].casefold() == "date"):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return line, joined
