"""One law's register map, for a person and for a program."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass

from firmware.blocks.station import HOLD, HOLDING
from firmware.emit.names import plain_text
from firmware.kernel.program import Kernel, Variable
from firmware.runtime import registers as reg

TABLE, JSON = "registers.md", "registers.json"
_FORMAT = 1
_WIDTHS = {"uint16": 1, "int32": 2, "uint32": 2, "uint64": 4}
_MEANINGS = {
    HOLD: "Above 0, control stops",
    HOLDING: "0 in control, 1 while held, 2 while a reading is out of range",
}


@dataclass(frozen=True)
class Entry:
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
    """`base` is where the target keeps the map."""
    entries, identity = _entries(kernel, base), f"{reg.identity(kernel):016x}"
    facts = {"format": _FORMAT, "law": kernel.name, "identity": identity, "order": "ABCD"}
    lines = [
        f"# Registers of {_cell(kernel.name)}",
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
    listing = json.dumps(facts | {"registers": [asdict(entry) for entry in entries]}, indent=2)
    return {TABLE: "\n".join(lines) + "\n", JSON: listing + "\n"}


def _cell(text: str) -> str:
    return f"`{plain}`" if (plain := plain_text(text)) else ""


def _entries(kernel: Kernel, base: int) -> list[Entry]:
    starts = {"info": reg.INFO_AT, "settings": reg.SETTINGS_AT, "inputs": reg.INPUTS_AT, "results": reg.RESULTS_AT}

    def entry(block: str, offset: int, name: str, kind: str, meaning: str, signal: Variable | None = None) -> Entry:
        address, writable = base + starts[block] + offset, block in ("settings", "inputs")
        scaling = (signal.frac, signal.resolution, signal.unit) if signal else (None, None, "")
        return Entry(name, block, address, _WIDTHS[kind], kind, writable, meaning, *scaling)

    def ports(block: str, first: int, signals: tuple[Variable, ...]) -> list[Entry]:
        return [
            entry(block, first + 2 * n, s.name, "int32", _MEANINGS.get(s.name, f"An {s.role} of the law"), s)
            for n, s in enumerate(signals)
        ]

    return [
        entry("info", 0, "magic", "uint16", f"Always {reg.MAGIC}"),
        entry("info", 1, "version", "uint16", f"Of this layout: {reg.VERSION}"),
        entry("info", 2, "identity", "uint64", "Changes with any coefficient, scale or name of the law"),
        entry("info", 6, "inputs", "uint16", "How many the law has"),
        entry("info", 7, "outputs", "uint16", "How many the law has"),
        entry("info", 8, "ticks_per_s", "uint32", "The rate of the step timer"),
        entry("settings", reg.SETTING_COMMAND, "command", "uint16", f"Write {reg.COMMAND_RESET} to reset the law"),
        entry("settings", reg.SETTING_PERIOD_US, "period_us", "uint32", "Step by the device's clock. 0: on request"),
        entry("settings", reg.SETTING_WATCHDOG_MS, "watchdog_ms", "uint32", "Hold when requests stop. 0: never"),
        *ports("inputs", 0, kernel.inputs),
        entry("inputs", 2 * len(kernel.inputs), "request", "uint16", "Write it last. A new count asks for one step"),
        entry("results", reg.RESULT_DONE, "done", "uint16", "The last request that was served"),
        entry("results", reg.RESULT_STEPS, "steps", "uint16", "Steps since the reset"),
        entry("results", reg.RESULT_SATURATIONS, "saturations", "uint32", "Values that did not fit, since the reset"),
        entry("results", reg.RESULT_STEP_TICKS, "step_ticks", "uint32", "How long the last step took"),
        *ports("results", reg.RESULT_OUTPUTS, kernel.outputs),
    ]
