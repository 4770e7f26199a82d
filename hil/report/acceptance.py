"""What was tested, as the people who sign an acceptance record need it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from hil.core.record import Record
from hil.core.report_items import Table
from hil.core.result import Result

_SCOPE = (
    "The plant was simulated. This is a record of tests: it claims no conformance to any safety standard, "
    "and replaces no test on the plant."
)


def acceptance_table(
    rig: str, rig_sha256: str, case_names: Sequence[str], records: Sequence[Record], result: Result, version: str
) -> Table:
    """Name the rig, the device and its firmware, with the verdict.

    Args:
        rig: Its name.
        rig_sha256: Of the rig file as it was run.
        case_names: The cases that the verdict covers.
        records: Of those in which the device started.
        result: Of the whole run.
        version: Of the hilrig that ran it.
    """
    devices = [record.device for record in records]
    held = sum(check.verdict == "pass" for check in result.requirements)
    rows = {
        "Verdict": f"{result.verdict.upper()}, with {held} of {len(result.requirements)} requirements met",
        "Rig": rig,
        "Cases": ", ".join(case_names),
        "SHA-256 of rig-as-run.toml": rig_sha256,
        "Device": _each_once(f"{device.name}. {device.description}" for device in devices) or "none answered",
        "Firmware identity, read from the device": _each_once(one.identity for one in devices) or "none was read",
        "Image SHA-256": _each_once(device.image_sha256 for device in devices),
        "Started": records[0].started if records else "",
        "hilrig": version,
    }
    return Table("Acceptance record", tuple((name, value) for name, value in rows.items() if value), caption=_SCOPE)


def _each_once(texts: Iterable[str | None]) -> str:
    return "; ".join(dict.fromkeys(filter(None, texts)))
