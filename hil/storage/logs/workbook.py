"""A sheet of a workbook (.xlsx, .xlsb, .xls or .ods) as rows of text cells."""

from __future__ import annotations

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from hil.core.errors import nearest
from hil.storage.logs import MAX_BYTES, LogProblem
from hil.storage.logs.numbers import is_value
from hil.storage.logs.rows import HEAD_ROWS, Row, is_blank

_ZIP_SIGNATURE = b"PK\x03\x04"
# Excel's older format, in which it also wraps an encrypted workbook.
_COMPOUND_FILE_SIGNATURE = b"\xd0\xcf\x11\xe0"
WORKBOOK_SIGNATURES = (_ZIP_SIGNATURE, _COMPOUND_FILE_SIGNATURE)

# A sheet is held in memory as a full rectangle, however few of its cells are filled.
_MAX_CELLS = 50_000_000
_CELL_REFERENCE = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d+)"')

# A sheet has a table if this many of its first rows have several values. A cover sheet has fewer.
_MIN_TABLE_ROWS = 10


def read_sheet(content: bytes, name: str | None) -> Iterator[Row]:
    """Read the sheet that is named, or else the only one that has a table of values."""
    try:
        from python_calamine import CalamineWorkbook
    except ImportError as error:
        raise LogProblem(
            "is a workbook, which needs python-calamine. Install it: pip install python-calamine"
        ) from error

    try:
        if content.startswith(_ZIP_SIGNATURE):
            _check_size(zipfile.ZipFile(io.BytesIO(content)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}
        yield from _sheet_rows(sheets[_choose_sheet(sheets, name)])
    except LogProblem:
        raise
    except Exception as error:
        raise LogProblem(f"is no readable workbook ({error}). Save it again with no password, or as CSV") from error


def _check_size(archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that would not fit in memory, before the library tries and ends the process."""
    size = sum(member.file_size for member in archive.infolist())
    if size > MAX_BYTES:
        raise LogProblem(f"unpacks to {size:,} bytes, and the limit is {MAX_BYTES:,}. Save it as CSV")
    for member in archive.namelist():
        if "worksheets/" not in member:
            continue
        last_row = 0
        column_names = set()
        for reference in _CELL_REFERENCE.finditer(archive.read(member)):
            column_names.add(reference[1])
            last_row = int(reference[2])
        cells = last_row * max(map(_column_number, column_names), default=0)
        if cells > _MAX_CELLS:
            raise LogProblem(f"a sheet spans {cells:,} cells, and the limit is {_MAX_CELLS:,}. Save it as CSV")


def _column_number(letters: bytes) -> int:
    """Count columns as a spreadsheet names them: A is 1, and AA is 27."""
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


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
    for line, values in enumerate(sheet.to_python(skip_empty_area=False), start=1):
        cells = [_cell_text(value) for value in values]
        if not is_blank(cells):
            yield line, cells


def _cell_text(value: object) -> str:
    """Write a cell as a text file would have it."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if type(value) is datetime.date:
        # The library gives a stamp at midnight as a date.
        return f"{value} 00:00:00"
    if isinstance(value, float):
        # With an exponent, the point cannot be taken for a thousands mark.
        return f"{value:.17e}"
    if isinstance(value, datetime.timedelta):
        total_minutes, seconds = divmod(value.total_seconds(), 60)
        hours, minutes = divmod(total_minutes, 60)
        return f"{hours:.0f}:{minutes:02.0f}:{seconds:09.6f}"
    return str(value)
