"""What the link saw that a reader of the verdict must be told."""

from __future__ import annotations

from hil.analysis.metrics.device import NO_VALUE
from hil.core.case import Case
from hil.core.record import Record

# If an output has no value at more than this fraction of the scenario's ticks, the rig's stand-in shapes the result.
_MOST_WITHOUT_VALUE = 0.01


def link_notes(record: Record) -> list[str]:
    """Return a sentence for each kind of trouble."""
    link = record.link
    notes = [link.refusal] if link.refusal else []
    for name, ticks in link.out_of_range.items():
        notes.append(
            f"The device sent {name} outside its range in {_ticks_text(ticks)}. An actuator is clamped to its range. "
            f'If that is the device\'s "no value" code, list it in target.registers.{name}.invalid.'
        )
    for name, ticks in link.no_value.items():
        notes.append(
            f'The device sent an invalid, "no value" code for {name} in {_ticks_text(ticks)}. The last value held.'
        )
    if link.reconnects:
        unseen = "" if link.detects_restarts else " With no handshake, the rig cannot tell that from a restart."
        notes.append(f"The connection was lost, and made again. Reconnections: {link.reconnects}.{unseen}")
    return notes


def link_doubts(case: Case, record: Record) -> list[str]:
    """Return what keeps the case from passing. A requirement on `link.invalid` says how much is acceptable."""
    if case.requires(NO_VALUE):
        return []
    return [
        f"{name} had no value in {_ticks_text(ticks)}, which is over {_MOST_WITHOUT_VALUE:.0%} of the scenario, so the "
        f"rig's held value was tested in its place. If that is expected, set a limit on {NO_VALUE}"
        for name, ticks in record.link.no_value.items()
        if ticks > _MOST_WITHOUT_VALUE * record.scenario_ticks
    ]


def _ticks_text(ticks: int) -> str:
    return "one tick" if ticks == 1 else f"{ticks} ticks"
