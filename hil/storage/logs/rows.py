"""A file as rows of text cells, whether it was a text file or a workbook."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

# A row's line number in the file, from 1, and its cells. It is a plain tuple because a log has millions.
Row = tuple[int, list[str]]

# A file's format is found from this many first rows, its "head": enough that the later half is past any title.
HEAD_ROWS = 300

# The separator of a file whose cells are set apart by any run of spaces or tabs.
SPACES = " "


@dataclass(frozen=True)
class Rows:
    """The rows of a file, and what is known of its format.

    Attributes:
        rows: The rows that are not blank. They can be read once.
        separator: The character between cells, or None for a workbook.
        guessed_encoding: Whether the code page is a guess. A wrong one can garble names, but no digit.
    """

    rows: Iterator[Row]
    separator: str | None
    guessed_encoding: bool = False


def is_blank(cells: list[str]) -> bool:
    """Tell whether some cells contain nothing but white space."""
    return not "".join(cells).strip()
