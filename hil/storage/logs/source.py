"""Opening a log as rows of text. The kind of file is told by its first bytes, since its name may mislead."""

from __future__ import annotations

from pathlib import Path

from hil.storage.logs import LogProblem, Reading, check_file
from hil.storage.logs.rows import Rows
from hil.storage.logs.text_file import read_text_file
from hil.storage.logs.workbook import read_sheet

# An .xlsx workbook is a zip archive.
_ZIP_SIGNATURE = b"PK\x03\x04"
# Excel's older format, in which it also wraps an encrypted workbook.
_COMPOUND_FILE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_GZIP_SIGNATURE = b"\x1f\x8b"


def open_rows(path: Path, reading: Reading) -> Rows:
    """Open a text file or a workbook."""
    check_file(path)
    content = path.read_bytes()
    if content.startswith(_COMPOUND_FILE_SIGNATURE):
        raise LogProblem("is an old or password-protected Excel file. Save it as .xlsx or CSV")
    if content.startswith(_GZIP_SIGNATURE):
        raise LogProblem("is compressed. Unpack it first")
    if content.startswith(_ZIP_SIGNATURE):
        return Rows(read_sheet(content, reading.sheet), separator=None)
    return read_text_file(content, reading.encoding)
