"""Finding the table among a file's first rows: which row is its header, and where its data starts.

A "value" is a cell that could be a number or a time stamp. Rows and columns count from 0.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from hil.storage.logs import LogProblem
from hil.storage.logs.names import folded, split_unit
from hil.storage.logs.numbers import STAMP, is_value

# A column is one of values if this share of its later cells are. It is low, since laboratory results are sparse.
_MIN_VALUE_SHARE = 0.25
# Data starts with this many rows of values in succession, since a title may have a number or a date too.
_MIN_DATA_RUN = 3
# A header that has none of the wanted names is looked for this far above the data, past units and descriptions.
_MAX_HEADER_DISTANCE = 4


@dataclass(frozen=True)
class Layout:
    """Where the parts of a table are.

    Attributes:
        header_row: The row of names, or None if there is none.
        first_data_row: The row at which the data starts.
        value_columns: The columns that contain values, in order.
    """

    header_row: int | None
    first_data_row: int
    value_columns: list[int]

    @property
    def units_row(self) -> int | None:
        """The row below the header, unless the data starts there."""
        if self.header_row is not None and self.header_row + 1 < self.first_data_row:
            return self.header_row + 1
        return None


def find_layout(head: list[list[str]], wanted_names: Sequence[str]) -> Layout:
    """Find the table in a file's first rows. `wanted_names` are names that its header may have."""
    if not head:
        raise LogProblem("is empty")
    value_columns = _find_value_columns(head)
    is_data = [_is_data(cells, value_columns) for cells in head]
    certain_data_rows = [
        row
        for row, cells in enumerate(head)
        if all(is_data[row : row + _MIN_DATA_RUN]) and _has_only_values(cells, value_columns)
    ]
    if not certain_data_rows:
        raise LogProblem("has no rows of numbers")

    # The data may start above the first certain row, with rows that have a word such as "Bad" in place of a value.
    first = certain_data_rows[0]
    header_row = _find_header(head[:first], wanted_names, value_columns)
    if header_row is not None:
        first = is_data.index(True, header_row + 1)
    else:
        while first > 0 and is_data[first - 1] and len(head[first - 1]) == len(head[first]):
            first -= 1
    return Layout(header_row, first, value_columns)


def _find_value_columns(head: list[list[str]]) -> list[int]:
    """Find the columns that have values in the later half of the head, which is past any title."""
    later_rows = head[len(head) // 2 :]
    value_counts = Counter(column for cells in later_rows for column, cell in enumerate(cells) if is_value(cell))
    return sorted(column for column, count in value_counts.items() if count >= _MIN_VALUE_SHARE * len(later_rows))


def _is_data(cells: list[str], value_columns: list[int]) -> bool:
    """Tell whether a row has a value in the first of the value columns, or in half of them."""
    has_value = [column < len(cells) and is_value(cells[column]) for column in value_columns]
    if not any(has_value):
        return False
    return has_value[0] or sum(has_value) >= len(has_value) / 2


def _has_only_values(cells: list[str], value_columns: list[int]) -> bool:
    """Tell whether a row has no word in a value column, as a title such as "Interval, 60" would."""
    reached = [cells[column] for column in value_columns if column < len(cells)]
    return bool(reached) and all(is_value(cell) or not cell.strip() for cell in reached)


def _find_header(above: list[list[str]], wanted_names: Sequence[str], value_columns: list[int]) -> int | None:
    """Choose the row with the most wanted names, or else the row near the data that best tells the columns apart."""
    # A column may be asked for by its number, which is no name.
    wanted = {name for name in map(folded, wanted_names) if name and not name.isdecimal()}

    def wanted_count(row: int) -> int:
        with_units = {folded(cell) for cell in above[row]}
        without_units = {folded(split_unit(cell.strip()).name) for cell in above[row]}
        return len(wanted & (with_units | without_units))

    def distinct_name_count(row: int) -> int:
        cells = [above[row][column] for column in value_columns if column < len(above[row])]
        return len({cell for cell in cells if cell.strip() and not is_value(cell)})

    def names_most_columns(row: int) -> bool:
        return distinct_name_count(row) > len(value_columns) / 2 and not is_value(above[row][value_columns[0]])

    def reaches_last_column(row: int) -> bool:
        return len(above[row]) > value_columns[-1]

    def is_tagged_reading(row: int) -> bool:
        return _is_data(above[row], value_columns) and any(is_value(c) and STAMP.search(c) for c in above[row])

    rows = range(len(above))
    with_wanted_names = [row for row in rows if wanted_count(row) and not is_tagged_reading(row)]
    if with_wanted_names:
        return max(with_wanted_names, key=lambda row: (wanted_count(row), distinct_name_count(row), row))
    nearby = [row for row in rows[-_MAX_HEADER_DISTANCE:] if names_most_columns(row)]
    return max(nearby, key=lambda row: (reaches_last_column(row), distinct_name_count(row)), default=None)
