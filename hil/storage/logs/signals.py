"""Which column of a log holds which signal of a rig."""

from __future__ import annotations

from collections.abc import Sequence

from hil.core.errors import InputError, nearest
from hil.core.record import MEASURED
from hil.storage.logs.log import LogFile


def column_of(text: str) -> str:
    """From SIGNAL=COLUMN or COLUMN."""
    return text.partition("=")[2] or text


def assigned(option: str, given: Sequence[str], signals: Sequence[str], in_turn: Sequence[str] = ()) -> dict[str, str]:
    """The column of each signal that the user named. A bare column is the signal of its name, or the next `in_turn`."""
    columns: dict[str, str] = {}
    by_case = {name.casefold(): name for name in signals}
    for text in sorted(given, key=lambda text: "=" not in text and _stem(text) not in by_case):
        name, equals, column = text.partition("=")
        unused = [signal for signal in in_turn if signal not in columns]
        signal = by_case.get(_stem(name)) or (unused[0] if unused and not equals else None)
        if signal is None:
            raise InputError(
                f"{option} {text}: write SIGNAL=COLUMN, with a signal of the rig. {nearest(name, signals)}"
            )
        if signal in columns:
            raise InputError(f"{option} {text}: the signal {signal} is given twice")
        columns[signal] = column or text
    return columns


def namesakes(file: LogFile, signals: Sequence[str], suffixes: Sequence[str]) -> dict[str, str]:
    """The signals that have a column of their own name, with the first of these suffixes that is there."""
    found = {name: [name + suffix for suffix in suffixes if file.has(name + suffix)] for name in signals}
    return {name: columns[0] for name, columns in found.items() if columns}


def _stem(text: str) -> str:
    return text.strip().casefold().removesuffix(MEASURED)
