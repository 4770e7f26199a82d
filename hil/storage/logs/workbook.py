"""A sheet of an .xlsx workbook as rows of text cells."""

from __future__ import annotations

import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from hil.core.errors import nearest
from hil.storage.logs import MAX_BYTES, LogProblem
from hil.storage.logs.numbers import is_value
from hil.storage.logs.rows import HEAD_ROWS, Row, is_blank

# A sheet has a table if this many of its first rows have several values. A cover sheet has fewer.
_MIN_TABLE_ROWS = 10


def read_sheet(content: bytes, name: str | None) -> Iterator[Row]:
    """Read the sheet that is named, or else the only one that has a table of values."""
    # It is slow to import, and most logs are text.
    import openpyxl

    try:
        _check_unpacked_size(content)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        yield from _sheet_rows(sheets[_choose_sheet(sheets, name)])
    except LogProblem:
        raise
    except Exception as error:
        # openpyxl lets through whatever its zip and XML readers raise.
        raise LogProblem(f"is no readable .xlsx workbook ({error}). Save it again, or as CSV") from error


def _check_unpacked_size(content: bytes) -> None:
    size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
    if size > MAX_BYTES:
        raise LogProblem(f"unpacks to {size:,} bytes, and the limit is {MAX_BYTES:,}. Save it as CSV")


def _choose_sheet(sheets: dict[str, Any], name: str | None) -> str:
    if name is not None and name not in sheets:
        raise LogProblem(f"has no sheet {name}. {nearest(name, sheets)}")
    if name:
        return name
    with_tables = [title for title, sheet in sheets.items() if _has_table(sheet)]
    if len(with_tables) > 1:
        raise LogProblem(f"has tables on several sheets: {', '.join(with_tables)}. Choose one with --sheet")
    return with_tables[0] if with_tables else next(iter(sheets))


def _has_table(sheet: Any) -> bool:
    head = itertools.islice(_sheet_rows(sheet), HEAD_ROWS)
    values_per_row = [sum(map(is_value, cells)) for _, cells in head]
    return sum(count > 1 for count in values_per_row) >= _MIN_TABLE_ROWS


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    # Some programs state a sheet's size wrongly, and openpyxl would read no further.
    sheet.reset_dimensions()
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = [_cell_text(value) for value in values]
        if not is_blank(cells):
            yield line, cells


def _cell_text(value: object) -> str:
    """Write a cell as a text file would have it."""
    if value is None:
        return ""
    if isinstance(value, float):
        # With an exponent, the point cannot be taken for a thousands mark.
        return f"{value:.17e}"
    if isinstance(value, datetime.timedelta):
        total_minutes, seconds = divmod(value.total_seconds(), 60)
        hours, minutes = divmod(total_minutes, 60)
        return f"{hours:.0f}:{minutes:02.0f}:{seconds:09.6f}"
    return str(value)
