"""One kernel's register map, as Markdown for a person and as JSON for a program."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

from firmware.blocks.channel import CONTROLLER_STATUS, FREEZE_REQUEST
from firmware.emit.first_release import first_release_identity
from firmware.emit.names import plain_text
from firmware.kernel.program import Kernel, Variable
from firmware.runtime import registers as reg

TABLE = "registers.md"
JSON = "registers.json"
# The version of the JSON file's layout.
_FORMAT = 1
_REGISTER_COUNTS = {"uint16": 1, "int32": 2, "uint32": 2, "uint64": 4}
_BLOCK_STARTS = {
    "info": reg.INFO_AT,
    "settings": reg.SETTINGS_AT,
    "boot": reg.BOOT_AT,
    "inputs": reg.INPUTS_AT,
    "results": reg.RESULTS_AT,
}
_RESET_CAUSES = (
    f"{reg.RESET_POWER_UP} power-up, {reg.RESET_EXTERNAL} reset pin or debugger, "
    f"{reg.RESET_WATCHDOG} hardware watchdog, {reg.RESET_FAULT} fault"
)
_WRITABLE_BLOCKS = ("settings", "inputs")
_MEANINGS = {
    FREEZE_REQUEST: "Above 0, control stops",
    CONTROLLER_STATUS: "0 in control, 1 while held or not yet started, 2 while a reading is out of range, 3 manual",
}


@dataclass(frozen=True)
class Entry:
    """One value in the register map. Its fields are the keys in the JSON file."""

    name: str
    block: str
    address: int
    count: int
    type: str
    writable: bool
    meaning: str
    fraction_bits: int | None = None
    scale: float | None = None
    """value = word × scale."""
    unit: str = ""


def register_files(kernel: Kernel, base: int) -> dict[str, str]:
    """Generate the text of both files, by file name. `base` is the address at which the target keeps the map."""
    entries = _entries(kernel, base)
    identity = f"{reg.identity(kernel):016x}"
    document = {
        "format": _FORMAT,
        "law": kernel.name,
        "identity": identity,
        "first_release_identity": f"{first_release_identity(kernel):016x}",
        "order": "ABCD",
        "registers": [asdict(entry) for entry in entries],
    }
    return {TABLE: _markdown(kernel.name, identity, entries), JSON: json.dumps(document, indent=2) + "\n"}


def _markdown(name: str, identity: str, entries: list[Entry]) -> str:
    lines = [
        f"# Registers of {_cell(name)}",
        "",
        f"Firmware identity {identity}. Addresses are zero-based holding registers, with the high word first.",
        "A signal's value is its word times its scale.",
        "",
        "| Address | Name | Type | Access | Scale | Unit | Meaning |",
        "| --- | --- | --- | --- | --- | --- | --- |",
    ]
    for entry in entries:
        access = "read, write" if entry.writable else "read"
        scale = "" if entry.fraction_bits is None else f"2^{-entry.fraction_bits}"
        cells = (str(entry.address), _cell(entry.name), entry.type, access, scale, _cell(entry.unit), entry.meaning)
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def _cell(text: str) -> str:
    """Quote a user's text, so that Markdown shows it as it is."""
    plain = plain_text(text)
    return f"`{plain}`" if plain else ""


def _entries(kernel: Kernel, base: int) -> list[Entry]:
    def entry(block: str, offset: int, name: str, data_type: str, meaning: str) -> Entry:
        return Entry(
            name=name,
            block=block,
            address=base + _BLOCK_STARTS[block] + offset,
            count=_REGISTER_COUNTS[data_type],
            type=data_type,
            writable=block in _WRITABLE_BLOCKS,
            meaning=meaning,
        )

    def ports(block: str, first_offset: int, variables: tuple[Variable, ...]) -> Iterator[Entry]:
        for position, port in enumerate(variables):
            offset = first_offset + position * _REGISTER_COUNTS["int32"]
            meaning = _MEANINGS.get(port.name, f"An {port.role} of the law")
            unscaled = entry(block, offset, port.name, "int32", meaning)
            yield replace(unscaled, fraction_bits=port.frac, scale=port.resolution, unit=port.unit)

    return [
        entry("info", 0, "magic", "uint16", f"Always {reg.MAGIC}"),
        entry("info", 1, "version", "uint16", f"Of this layout: {reg.VERSION}"),
        entry("info", 2, "identity", "uint64", "Changes with any coefficient, scale, signal or sample time"),
        entry("info", 6, "inputs", "uint16", "How many the law has"),
        entry("info", 7, "outputs", "uint16", "How many the law has"),
        entry("info", 8, "ticks_per_s", "uint32", "The rate of the step timer"),
        entry("settings", reg.SETTING_COMMAND, "command", "uint16", f"Write {reg.COMMAND_RESET} to reset the law"),
        entry("settings", reg.SETTING_PERIOD_US, "period_us", "uint32", "Step by the device's clock. 0: on request"),
        entry("settings", reg.SETTING_WATCHDOG_MS, "watchdog_ms", "uint32", "Hold when requests stop. 0: as built in"),
        entry("boot", reg.BOOT_RESET_CAUSE, "reset_cause", "uint16", _RESET_CAUSES),
        entry("boot", reg.BOOT_EXCEPTION, "exception", "uint16", "After a fault, the processor's exception number"),
        entry("boot", reg.BOOT_PERIOD_US, "built_in_period_us", "uint32", "What period_us is at power-up"),
        entry("boot", reg.BOOT_WATCHDOG_MS, "built_in_watchdog_ms", "uint32", "The rig file's watchdog. 0: none"),
        *ports("inputs", 0, kernel.inputs),
        entry("inputs", 2 * len(kernel.inputs), "request", "uint16", "Write it last. A new count asks for one step"),
        entry("results", reg.RESULT_DONE, "done", "uint16", "The last request that was served"),
        entry("results", reg.RESULT_STEPS, "steps", "uint16", "Steps since the reset"),
        entry("results", reg.RESULT_SATURATIONS, "saturations", "uint32", "Values that did not fit, since the reset"),
        entry("results", reg.RESULT_STEP_TICKS, "step_ticks", "uint32", "How long the last step took"),
        *ports("results", reg.RESULT_OUTPUTS, kernel.outputs),
    ]
