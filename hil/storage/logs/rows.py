"""A file as rows of text: its size, encoding and separator, or the sheet of a workbook."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from hil.core.errors import nearest
from hil.storage.logs import MAX_BYTES, LogProblem, Reading, check_file
from hil.storage.logs.numbers import is_value

Row = tuple[int, list[str]]
"""Its line in the file, and its cells."""

HEAD_ROWS = 300
SPACES = " "
_MOST_LINES_A_ROW = 10
_MARKS = (
    *((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig")),
    *((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")),
)
_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed. Unpack it first",
}


@dataclass(frozen=True)
class Rows:
    rows: Iterator[Row]
    """None of them is blank."""
    separator: str | None
    """None for a workbook."""
    guessed_encoding: bool = False


def open_rows(path: Path, reading: Reading) -> Rows:
    check_file(path)
    content = path.read_bytes()
    for signature, cause in _SIGNATURES.items():
        if content.startswith(signature):
            raise LogProblem(cause)
    if content.startswith(b"PK\x03\x04"):
        return Rows(_sheet_rows(content, reading.sheet), None)
    encoding, guessed = _encoding(content, reading.encoding)
    head = list(itertools.islice(_lines(content, encoding), HEAD_ROWS))
    if any("\0" in line.strip("\0") for line in head):
        raise LogProblem("is neither text nor an .xlsx workbook")
    separator = _separator([line for line in head if line.strip()])
    return Rows(_text_rows(_lines(content, encoding), separator), separator, guessed)


def _encoding(content: bytes, given: str | None) -> tuple[str, bool]:
    """(the encoding, whether it is a guess). A wrong code page can spoil names, but no digit."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding, False
    if given:
        try:
            b"0000".decode(given, "replace")
        except (LookupError, UnicodeError) as error:
            raise LogProblem(f"--encoding {given} is unknown. Name a code page, as in cp1250") from error
        return given, False
    even, odd = (content[first:400:2].count(0) for first in (0, 1))
    if max(even, odd) > min(len(content), 400) / 4:
        return "utf-16-le" if odd > even else "utf-16-be", False
    try:
        content.isascii() or content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252", True
    return "utf-8", False


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace")


def _separator(lines: list[str]) -> str:
    """The one that cuts the later lines, which are past any title, into the largest share of values."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[0], re.IGNORECASE)):
        return declared[1]
    sample = lines[len(lines) // 2 :]
    present = [mark for mark in "\t;|," if sum(mark in line for line in sample) > len(sample) / 2]

    def share(separator: str) -> float:
        rows = [[cell for cell in row if cell.strip()] for _, row in _text_rows(iter(sample), separator, False)]
        return sum(sum(map(is_value, row)) / len(row) for row in rows if len(row) > 1 or separator != SPACES)

    # A tab or a semicolon is never part of a value, so it need only do half as well as a comma or a space.
    return max([*present, SPACES], key=lambda mark: share(mark) * (1.0 if mark in ", " else 2.0))


def _text_rows(lines: Iterator[str], separator: str, whole_file: bool = True) -> Iterator[Row]:
    if separator == SPACES:
        lines = map(_tidy_spaces, lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            if whole_file and reader.line_num - line > _MOST_LINES_A_ROW:
                raise csv.Error
            if "".join(cells).strip():
                yield line + 1, cells
            line = reader.line_num
    except csv.Error as error:
        if whole_file:
            raise LogProblem(f"line {line + 1}: a quote is never closed, or a cell is far too long") from error


def _tidy_spaces(line: str) -> str:
    """Names that stand two spaces apart keep the single spaces within them."""
    parts = re.split(r"\s{2,}|\t", line.strip().removeprefix("#").strip()) if "  " in line or "#" in line else []
    if len(parts) > 1 and '"' not in line and all(not part[0].isdigit() and part[0] not in "+-." for part in parts):
        return " ".join(f'"{part}"' for part in parts)
    return line.strip().removeprefix("#").strip().replace("\t", " ")


def _sheet_rows(content: bytes, name: str | None) -> Iterator[Row]:
    """Of the sheet that is named, or else of the only one that holds a table of values."""
    import openpyxl

    try:
        if (size := sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())) > MAX_BYTES:
            raise LogProblem(f"unpacks to {size:,} bytes, and the limit is {MAX_BYTES:,}. Save it as CSV")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}

        def rows(title: str) -> Iterator[Row]:
            sheets[title].reset_dimensions()
            for line, values in enumerate(sheets[title].iter_rows(values_only=True), 1):
                cells = ["" if value is None else _cell_text(value) for value in values]
                if "".join(cells).strip():
                    yield line, cells

        if name is not None and name not in sheets:
            raise LogProblem(f"has no sheet {name}. {nearest(name, sheets)}")
        tables = [name] if name else [title for title in sheets if _holds_values(rows(title))]
        if len(tables) > 1:
            raise LogProblem(f"has tables on several sheets: {', '.join(tables)}. Choose one with --sheet")
        yield from rows(tables[0] if tables else next(iter(sheets)))
    except LogProblem:
        raise
    except Exception as error:
        # openpyxl lets through whatever its zip and XML readers raise.
        raise LogProblem(f"is no readable .xlsx workbook ({error}). Save it again, or as CSV") from error


def _cell_text(value: object) -> str:
    """A number has an exponent, so that no one takes its point for a thousands mark."""
    if isinstance(value, float):
        return f"{value:.17e}"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)


def _holds_values(rows: Iterator[Row]) -> bool:
    return sum(sum(map(is_value, cells)) > 1 for _, cells in itertools.islice(rows, HEAD_ROWS)) >= 10
