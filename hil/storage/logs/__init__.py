"""Logs as historians and spreadsheets save them, read onto an even grid of samples."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from hil.core.errors import InputError

MAX_BYTES = 250_000_000
MAX_ROWS = 2_000_000


class LogProblem(ValueError):
    """The log cannot be read as it is. Whoever knows the file's name turns this into an `InputError`."""


@dataclass(frozen=True)
class Reading:
    """What the user says of a log that the file does not."""

    time: str | None = None
    """The column of time stamps, or "none"."""
    time_format: str | None = None
    sample_time_s: float | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def check_file(path: Path) -> None:
    """Refuse what is missing or too large, without reading any of it."""
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(f"{path}: is {size:,} bytes, and the limit is {MAX_BYTES:,}. Export fewer columns or rows")
