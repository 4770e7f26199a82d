"""Opening a log. The kind of file is told by its first bytes, since its name may mislead."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from hil.storage.logs import LogProblem, Reading, check_file
from hil.storage.logs.mdf import MdfFile
from hil.storage.logs.rows import Rows
from hil.storage.logs.table_file import TableFile
from hil.storage.logs.text_file import read_text_file
from hil.storage.logs.workbook import WORKBOOK_SIGNATURES, read_sheet

_GZIP_SIGNATURE = b"\x1f\x8b"
# The second is a file that its logger did not finish.
_MDF_SIGNATURES = (b"MDF     ", b"UnFinMF ")


def open_source(path: Path, reading: Reading, wanted: Sequence[str]) -> TableFile | MdfFile:
    """Open a text file, a workbook or an MDF file. `wanted` are names that its signals may have."""
    check_file(path)
    content = path.read_bytes()
    if content.startswith(_GZIP_SIGNATURE):
        raise LogProblem("is compressed. Unpack it first")
    if content.startswith(_MDF_SIGNATURES):
        return MdfFile(content)
    if content.startswith(WORKBOOK_SIGNATURES):
        return TableFile(Rows(read_sheet(content, reading.sheet), separator=None), reading, wanted)
    return TableFile(read_text_file(content, reading.encoding), reading, wanted)
