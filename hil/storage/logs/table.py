"""The table in a file: its columns by name, and their cells. Columns count from 0, but from 1 for the user."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from hil.core.errors import nearest
from hil.storage.logs import MAX_ROWS, LogProblem
from hil.storage.logs.layout import find_layout
from hil.storage.logs.names import folded, joined, split_unit, unpadded
from hil.storage.logs.numbers import STAMP, DecimalHints, is_value, proven_decimal_marks
from hil.storage.logs.rows import HEAD_ROWS, SPACES, Row, Rows, is_blank

# The first cell of a row in which a spreadsheet sums up the data.
_SUMMARY_LABEL = re.compile(r"(grand |sub)?totals?|sum(me)?|average|avg|mean|min(imum)?|max(imum)?|count")
# What follows a space within a time stamp: the time of day with any zone, or AM or PM.
_REST_OF_STAMP = re.compile(r"\d\d?:\d\d[\d:.,]*(z|[-+][\d:]+)?|[ap]m", re.IGNORECASE)

# An error message lists at most this many columns, since an export may have thousands.
_MAX_LISTED_COLUMNS = 40
# Only this many digits of a column's number are read, since Python refuses to convert very long ones.
_MAX_NUMBER_DIGITS = 9


@dataclass(frozen=True)
class Body:
    """The data of some columns.

    Attributes:
        lines: The line number of each row of data.
        cells: For each of those columns, its cell in each row.
        misshapen_lines: The lines whose cells could not be matched to the columns.
        summary_lines: The lines with a total, or with the header again.
    """

    lines: list[int]
    cells: dict[int, list[str]]
    misshapen_lines: list[int]
    summary_lines: list[int]

    def select(self, rows: list[int]) -> Body:
        """Take some of the rows of data."""
        cells = {column: [all_cells[row] for row in rows] for column, all_cells in self.cells.items()}
        return Body([self.lines[row] for row in rows], cells, misshapen_lines=[], summary_lines=[])


class Table:
    """A file's table. Its first rows are read at once, and the rest by `read_body`.

    Attributes:
        names: Each column's name, which is empty if it has none.
        units: Each column's unit, from the row below the header or from its name.
        decimal_hints: What is known of the file's decimal mark.
    """

    def __init__(self, source: Rows, wanted_names: Sequence[str], decimal: str | None) -> None:
        """Find the table. `wanted_names` may be in its header, and `decimal` is the mark that the user gave."""
        self._guessed_encoding = source.guessed_encoding
        self._is_split_at_spaces = source.separator == SPACES
        self._unread_rows = map(_rejoin_cells, source.rows) if self._is_split_at_spaces else source.rows

        head = list(itertools.islice(self._unread_rows, HEAD_ROWS))
        layout = find_layout([cells for _, cells in head], wanted_names)
        self._first_rows = head[layout.first_data_row :]
        widths = Counter(len(cells) for _, cells in self._first_rows)
        self._width = max(widths, key=lambda width: widths[width])

        self._has_header = layout.header_row is not None
        header_cells: list[str] = []
        unit_cells: list[str] = []
        if layout.header_row is not None:
            header_line, header_cells = head[layout.header_row]
            self._check_header(header_line, len(header_cells), layout.value_columns)
            self._width = max(self._width, len(header_cells))
        if layout.units_row is not None:
            _, unit_cells = head[layout.units_row]

        self.names = [unpadded(cell) for cell in self._one_per_column(header_cells)]
        self.units = [
            cell.strip("()[]") or split_unit(name).unit
            for name, cell in zip(self.names, self._one_per_column(unit_cells), strict=True)
        ]
        proven_marks = proven_decimal_marks(cell for _, cells in self._first_rows for cell in cells)
        self.decimal_hints = DecimalHints(decimal, proven_marks, source.separator)

    def label(self, column: int) -> str:
        """Name a column for the user: by its header, or else by its number."""
        return self.names[column] or f"column {column + 1}"

    def find(self, name: str) -> int | None:
        """Find a column by its name, matched ever more loosely, or else by its number from 1."""
        comparisons = (
            (name, self.names),
            (folded(name), [folded(text) for text in self.names]),
            (folded(name), [folded(split_unit(text).name) for text in self.names]),
            (joined(name), [joined(text) for text in self.names]),
        )
        for wanted, names in comparisons:
            found = [column for column, text in enumerate(names) if text and text == wanted]
            if len(found) > 1:
                raise LogProblem(f"columns {found[0] + 1} and {found[1] + 1} are both named {name}. Give the number")
            if found:
                return found[0]
        if name.isdecimal() and 1 <= int(name[:_MAX_NUMBER_DIGITS]) <= self._width:
            return int(name) - 1
        return None

    def column(self, name: str) -> int:
        """Find a column as `find` does, or else raise a `LogProblem` that lists the alternatives."""
        found = self.find(name)
        if found is not None:
            return found
        if not self._has_header:
            raise LogProblem(
                f"has no column {name}. It has no header, so its columns are numbered from 1 to {self._width}"
            )
        if name.isdecimal():
            raise LogProblem(f"has no column {name}. Its columns are numbered from 1 to {self._width}")
        names = [text for text in self.names if text]
        listed = ", ".join(names[:_MAX_LISTED_COLUMNS])
        message = f"has no column {name}. {nearest(name, names)} Its columns are {listed}."
        if self._guessed_encoding:
            message += " If they look garbled, name the code page with --encoding."
        raise LogProblem(message)

    def first_cells(self, column: int) -> list[str]:
        """List a column's cells in the rows of data that have been read so far."""
        return [cells[column].strip() for _, cells in self._first_rows if column < len(cells)]

    def has_stamps(self, column: int) -> bool:
        """Tell whether most of a column's first cells are dates or times of day."""
        cells = self.first_cells(column)
        stamps = [cell for cell in cells if is_value(cell) and STAMP.search(cell)]
        # A column of stamps that belongs to one tag ends where that tag's values do.
        return len(stamps) > sum(map(bool, cells)) / 2

    def read_body(self, columns: Sequence[int]) -> Body:
        """Read the rest of the file, and keep the cells of these columns. It can be called once."""
        body = Body(lines=[], cells={column: [] for column in columns}, misshapen_lines=[], summary_lines=[])
        for line, cells in itertools.chain(self._first_rows, self._unread_rows):
            if cells[0][:1].isalpha() and self._starts_summary(cells[0]):
                body.summary_lines.append(line)
                continue
            if len(cells) != self._width:
                if self._is_misshapen(cells):
                    body.misshapen_lines.append(line)
                    continue
                cells += [""] * (self._width - len(cells))
            body.lines.append(line)
            for column, kept in body.cells.items():
                kept.append(cells[column])
            if len(body.lines) > MAX_ROWS:
                raise LogProblem(f"has more than the limit of {MAX_ROWS:,} rows. Export a shorter stretch")
        return body

    def _starts_summary(self, first_cell: str) -> bool:
        """Tell whether a row that starts with this word repeats the header or sums up the data."""
        return first_cell == self.names[0] or bool(_SUMMARY_LABEL.fullmatch(folded(first_cell)))

    def _is_misshapen(self, cells: list[str]) -> bool:
        if len(cells) < self._width:
            # A short row normally lacks its last cells. Where spaces separate, it could lack any.
            return self._is_split_at_spaces
        return not is_blank(cells[self._width :])

    def _one_per_column(self, cells: list[str]) -> list[str]:
        """Strip a row's cells, and pad or cut the row to the table's width."""
        padded = cells + [""] * self._width
        return [cell.strip() for cell in padded[: self._width]]

    def _check_header(self, line: int, name_count: int, value_columns: list[int]) -> None:
        """Refuse a header whose names may stand over the wrong columns."""
        mismatch = f"line {line}: the header has {name_count} names, and the rows have {self._width} cells."
        leaves_values_unnamed = name_count <= value_columns[-1]
        if self._is_split_at_spaces and (leaves_values_unnamed or name_count != self._width):
            raise LogProblem(f"{mismatch} Quote any name that has a space")
        if leaves_values_unnamed:
            raise LogProblem(f"{mismatch} Check for decimal commas")


def _rejoin_cells(row: Row) -> Row:
    """Undo the splitting, at spaces, of a date from its time of day and of a name from its unit."""
    line, parts = row
    cells = parts[:1]
    for part in parts[1:]:
        if _continues(cells[-1], part):
            cells[-1] += f" {part}"
        else:
            cells.append(part)
    return line, cells


def _continues(cell: str, part: str) -> bool:
    """Tell whether what follows a space belongs to the cell before it."""
    is_rest_of_stamp = _REST_OF_STAMP.fullmatch(part) and STAMP.search(cell) and is_value(cell)
    is_unit = part[:1] in "([" and cell[:1].isalpha() and not is_value(part)
    is_date_time_name = part.casefold() == "time" and cell.casefold() == "date"
    return bool(is_rest_of_stamp or is_unit or is_date_time_name)
