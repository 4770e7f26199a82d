"""Which column of a log holds which signal of a rig."""

from __future__ import annotations

from collections.abc import Sequence

from hil.core.errors import InputError, nearest
from hil.core.signals import MEASURED
from hil.storage.logs.log import LogFile


def column_of(text: str) -> str:
    """Take the column's name from an option's value, which is SIGNAL=COLUMN or COLUMN."""
    _, _, column = text.partition("=")
    return column or text


def assigned(option: str, given: Sequence[str], signals: Sequence[str], in_turn: Sequence[str] = ()) -> dict[str, str]:
    """Match the columns that the user named to the rig's signals.

    Args:
        option: The command-line option, for error messages.
        given: Its values, each SIGNAL=COLUMN or COLUMN. A column alone goes to the signal of the same name.
        signals: The signals that the option may name.
        in_turn: The signals that take, in order, the columns that name no signal.

    Returns:
        The column of each signal that was matched.

    Raises:
        InputError: A value matches no signal, or two match the same one.
    """
    signal_by_key = {name.casefold(): name for name in signals}

    def names_no_signal(text: str) -> bool:
        return "=" not in text and _signal_key(text) not in signal_by_key

    columns: dict[str, str] = {}
    # Values that name their signal go first, so that the others take only the signals that are left.
    for text in sorted(given, key=names_no_signal):
        name, _, _ = text.partition("=")
        signal = signal_by_key.get(_signal_key(name))
        if names_no_signal(text):
            signal = next((candidate for candidate in in_turn if candidate not in columns), None)
        if signal is None:
            raise InputError(
                f"{option} {text}: write SIGNAL=COLUMN, with a signal of the rig. {nearest(name, signals)}"
            )
        if signal in columns:
            raise InputError(f"{option} {text}: the signal {signal} is given twice")
        columns[signal] = column_of(text)
    return columns


def namesakes(file: LogFile, signals: Sequence[str], suffixes: Sequence[str]) -> dict[str, str]:
    """Find the columns that are named after signals.

    Args:
        file: The log.
        signals: The signals to look for.
        suffixes: What may follow a signal's name in its column's, the preferred first.

    Returns:
        The column of each signal that has one.
    """
    columns = {}
    for signal in signals:
        present = [signal + suffix for suffix in suffixes if file.has(signal + suffix)]
        if present:
            columns[signal] = present[0]
    return columns


def _signal_key(text: str) -> str:
    """Reduce a name to its signal's, without letter case or the suffix that a trace gives a measured value."""
    return text.strip().casefold().removesuffix(MEASURED)
