"""The PLC program that puts a law behind the register map. `scan.st` is its body."""

from __future__ import annotations

from pathlib import Path
from string import Template

from firmware.emit.names import plain_text
from firmware.emit.plcopen import project_xml
from firmware.emit.pou import INDENT, Declaration, Pou, Project, Section, project_text
from firmware.emit.structured_text import emit_structured_text, ports
from firmware.errors import DesignError
from firmware.kernel.program import Kernel
from firmware.runtime import registers as reg

TEXT, XML = "plc.st", "plc.xml"
SCAN_MS = 1
MEMORY_DWORDS = 1024
"""OpenPLC serves %MD0 to %MD1023."""

_INFO = (
    ("magic_version", "magic in the high word, version in the low"),
    ("identity_high", "the law's identity"),
    ("identity_low", "the law's identity"),
    ("sizes", "how many inputs in the high word, outputs in the low"),
    ("tick_rate", "ticks a second"),
)
_OWN = (
    Declaration("started", "BOOL"),
    Declaration("fed", "BOOL", "inputs have come since the reset"),
    Declaration("starved", "BOOL", "the watchdog has run out"),
    Declaration("due", "BOOL", "this scan takes a step"),
    *(Declaration(name, "UDINT") for name in ("request", "done", "steps", "saturations")),
    *(Declaration(name, "LINT") for name in ("now_us", "fed_us", "next_step_us", "period_us", "patience_us")),
)
_CONSTANTS = (
    Declaration(
        "SCAN_US", "LINT", "time is counted in scans: keep this equal to the task's INTERVAL", (1000 * SCAN_MS,)
    ),
    Declaration("HIGH", "UDINT", "one count of a double word's high word, which is its first register", (1 << 16,)),
    Declaration("COMMAND_RESET", "UDINT", initial=(reg.COMMAND_RESET,)),
)


def plc_sources(kernel: Kernel) -> dict[str, str]:
    """One project, as Structured Text and as PLCopen XML."""
    pous = emit_structured_text(kernel)
    project = Project(plain_text(kernel.name), (*pous, _program(kernel, pous[-1])), SCAN_MS)
    return {TEXT: project_text(project), XML: project_xml(project)}


def _program(kernel: Kernel, block: Pou) -> Pou:
    inputs, outputs = ports(block)
    outputs_at = reg.RESULTS_AT + reg.RESULT_OUTPUTS
    most_inputs, most_outputs = (reg.RESULTS_AT - reg.INPUTS_AT) // 2 - 1, MEMORY_DWORDS - outputs_at // 2
    if len(inputs) > most_inputs or len(outputs) > most_outputs:
        raise DesignError(
            f"a PLC's registers hold {most_inputs} inputs and {most_outputs} outputs, "
            f"and this law has {len(inputs)} and {len(outputs)}"
        )
    registers = (
        *(_located(reg.INFO_AT + 2 * n, name, comment) for n, (name, comment) in enumerate(_INFO)),
        _located(reg.SETTINGS_AT + reg.SETTING_COMMAND, "command", "in the high word"),
        _located(reg.SETTINGS_AT + reg.SETTING_PERIOD_US, "period_us", "the step timer; 0 steps on request"),
        _located(reg.SETTINGS_AT + reg.SETTING_WATCHDOG_MS, "watchdog_ms", "0 is off"),
        *(_located(reg.INPUTS_AT + 2 * n, port.name, port.comment, "DINT") for n, port in enumerate(inputs)),
        _located(reg.INPUTS_AT + 2 * len(inputs), "request", "in the high word"),
        _located(reg.RESULTS_AT + reg.RESULT_DONE, "done_steps", "done in the high word, steps in the low"),
        _located(reg.RESULTS_AT + reg.RESULT_SATURATIONS, "saturations", "since the reset"),
        _located(reg.RESULTS_AT + reg.RESULT_STEP_TICKS, "step_ticks", "0, for not measured"),
        *(_located(outputs_at + 2 * n, port.name, port.comment, "DINT") for n, port in enumerate(outputs)),
    )
    words = reg.info_words(kernel)
    info = zip(_INFO, words[::2], words[1::2], strict=True)
    body = Template(Path(__file__).with_name("scan.st").read_text("utf-8")).substitute(
        hold=inputs[reg.HOLD_INPUT].name,
        latch_inputs=f"\n{INDENT}".join(f"law.{port.name} := reg_{port.name};" for port in inputs),
        publish_info="\n".join(f"reg_{name} := UDINT#16#{high:04X}_{low:04X};" for (name, _), high, low in info),
        publish_outputs="\n".join(f"reg_{port.name} := law.{port.name};" for port in outputs),
    )
    sections = (
        Section("VAR", registers),
        Section("VAR", (Declaration("law", block.name), *_OWN)),
        Section("VAR CONSTANT", _CONSTANTS),
    )
    comment = (
        "The law behind its Modbus registers: the handshake, reset, the step timer and the watchdog.\n"
        f"Each comment starts with the zero-based holding register, where %MD0 is {reg.PLC_BASE}, high word first."
    )
    return Pou("PROGRAM", "modbus_device", comment, sections, body)


def _located(register: int, name: str, comment: str, kind: str = "UDINT") -> Declaration:
    return Declaration(f"reg_{name}", kind, f"{reg.PLC_BASE + register}: {comment}", address=f"%MD{register // 2}")
