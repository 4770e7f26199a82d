"""Logs as historians and spreadsheets save them, read onto an even grid of samples.

`log.LogFile` is the entry point. It takes a file through these steps:

    source        Opens it: as channels (`mdf`), or as rows of text cells (`rows`) through `text_file` or `workbook`
    table         Finds each column by name (`names`), once `layout` has found the header and the first row of data
    table_file    Takes each signal from its column, or from the rows that have its tag (`tags`)
    numbers       Converts cells to numbers, of which `quality` finds those that are marked as bad
    time_column   Finds the time, and converts it to seconds through `stamps`, `dates` and `zones`
    series        Puts signals with stamps of their own side by side
    time_order    Sorts the rows by time, and merges those that share a stamp
    grid          Puts the rows on an even grid
    screening     Leaves out what would mislead a fit

What a file leaves in doubt is refused, with the option that settles it. For the commands that read logs, `signals`
matches columns to a rig's signals, and `folder` keeps the results from overwriting the log.

Of this project, it may import `hil.core`, `hil.rigfile` and `hil.storage`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hil.core.errors import InputError

Floats = NDArray[np.float64]

# A log is read whole into memory, so its size is limited. The rows are enough for three weeks at one a second.
MAX_BYTES = 250_000_000
MAX_ROWS = 2_000_000


class LogProblem(ValueError):
    """The log cannot be read as it is. `LogFile` adds the file's name, and turns this into an `InputError`."""


@dataclass(frozen=True)
class Reading:
    """The user's options for reading a log. Whatever is None is found from the file.

    Attributes:
        time: The column of time stamps, or "none" to take the rows as evenly spaced.
        time_format: "day-first", "month-first", a unit of time, or a pattern such as "%d/%m/%Y %H:%M".
        sample_time_s: The spacing of the samples to return.
        decimal: The decimal mark: "." or ",".
        encoding: The code page of a text file.
        sheet: The sheet of a workbook.
        time_zone: The place whose clock the stamps show, such as "Europe/Berlin".
        good: The marks that mean "good" in a column of quality, or "any".
        no_value: The numbers that stand for "no value", or "none".
    """

    time: str | None = None
    time_format: str | None = None
    sample_time_s: float | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    time_zone: str | None = None
    good: Sequence[str] | None = None
    no_value: Sequence[str] | None = None


def check_file(path: Path) -> None:
    """Check that a log exists and is not too large, without reading any of it.

    Raises:
        InputError: It is missing, is not a file, or is larger than `MAX_BYTES`.
    """
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if not path.is_file():
        raise InputError(f"{path}: is not a file")
    size = path.stat().st_size
    if size > MAX_BYTES:
        raise InputError(f"{path}: is {size:,} bytes, and the limit is {MAX_BYTES:,}. Export fewer columns or rows")
