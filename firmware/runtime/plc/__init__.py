"""The PLC program that serves a kernel through the register map. `scan.st` is its body."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from string import Template

from firmware.emit.commentary import SCALES, origin
from firmware.emit.engineering_block import CLOCK, WORD_FROM_REAL, engineering_block
from firmware.emit.names import plain_text, rig_prefix
from firmware.emit.plcopen import project_xml
from firmware.emit.pou import INDENT, Declaration, Pou, Project, Section, project_text
from firmware.emit.scl import project_scl
from firmware.emit.structured_text import emit_structured_text, ports
from firmware.errors import DesignError
from firmware.kernel.program import Kernel
from firmware.runtime import registers as reg
from firmware.runtime.settings import DEFAULT_SETTINGS, RuntimeSettings

TEXT = "plc.st"
XML = "plc.xml"
# The task's interval. The program reads the PLC's clock, so it works at any other too.
SCAN_MS = 1
# OpenPLC serves %MD0 to %MD1023.
MEMORY_DWORDS = 1024

# Each value is one double word, which is two registers.
_DWORD_REGISTERS = 2
_OUTPUTS_AT = reg.RESULTS_AT + reg.RESULT_OUTPUTS
# The last double word of the inputs block is the request.
_MAX_INPUTS = (reg.RESULTS_AT - reg.INPUTS_AT) // _DWORD_REGISTERS - 1
_MAX_OUTPUTS = MEMORY_DWORDS - _OUTPUTS_AT // _DWORD_REGISTERS

# The name and comment of each double word of the info block.
_INFO = (
    ("magic_version", "magic in the high word, version in the low"),
    ("identity_high", "the law's identity"),
    ("identity_low", "the law's identity"),
    ("sizes", "how many inputs in the high word, outputs in the low"),
    ("tick_rate", "ticks a second"),
)
_PROGRAM_VARIABLES = (
    Declaration("clock", CLOCK.name),
    Declaration("started", "BOOL"),
    Declaration("fed", "BOOL", "inputs have come since the reset"),
    Declaration("watchdog_expired", "BOOL", "the watchdog has run out"),
    Declaration("due", "BOOL", "this scan takes a step"),
    *(Declaration(name, "UDINT") for name in ("request", "done", "steps", "saturations")),
    *(Declaration(name, "LINT") for name in ("now_us", "inputs_at_us", "next_step_us", "period_us", "timeout_us")),
)
_CONSTANTS = (
    Declaration("HIGH", "UDINT", "one count of a double word's high word, which is its first register", (1 << 16,)),
    Declaration("COMMAND_RESET", "UDINT", initial=(reg.COMMAND_RESET,)),
    Declaration("RESET_POWER_UP", "UDINT", "the only cause that a program can know", (reg.RESET_POWER_UP,)),
    Declaration("LOCK_TOLERANCE", "LINT", "inputs may stray by period / this", (reg.LOCK_TOLERANCE_DIVISOR,)),
    Declaration("LOCK_GAIN", "LINT", "each moves the next step by its error / this", (reg.LOCK_GAIN_DIVISOR,)),
    Declaration("LOCK_LIMIT", "LINT", "and by period / this at most", (reg.LOCK_LIMIT_DIVISOR,)),
)


def plc_sources(kernel: Kernel, settings: RuntimeSettings = DEFAULT_SETTINGS) -> dict[str, str]:
    """Generate one PLC project as Structured Text, as PLCopen XML and as Siemens SCL, by file name.

    Raises:
        DesignError: If the kernel has more inputs or outputs than the PLC has registers for.
    """
    *functions, block = emit_structured_text(kernel)
    program = _program(kernel, block, settings)
    pous = (*functions, WORD_FROM_REAL, CLOCK, block, engineering_block(kernel, block), program)
    project = Project(plain_text(kernel.name), pous, SCAN_MS, comment=f"{origin(kernel)}\n{SCALES}")
    byte_addressed = replace(project, is_byte_addressed=True)
    return {
        TEXT: project_text(project),
        XML: project_xml(project),
        "plc-byte-addressed.st": project_text(byte_addressed),
        "plc-byte-addressed.xml": project_xml(byte_addressed),
        "plc.scl": project_scl(project, data_block=f"{rig_prefix(kernel.name)}_registers"),
    }


def _program(kernel: Kernel, block: Pou, settings: RuntimeSettings) -> Pou:
    inputs, outputs = ports(block)
    if len(inputs) > _MAX_INPUTS or len(outputs) > _MAX_OUTPUTS:
        raise DesignError(
            f"a PLC's registers hold {_MAX_INPUTS} inputs and {_MAX_OUTPUTS} outputs, "
            f"and this law has {len(inputs)} and {len(outputs)}"
        )
    body = Template(Path(__file__).with_name("scan.st").read_text("utf-8")).substitute(
        hold=inputs[reg.HOLD_INPUT].name,
        latch_inputs=f"\n{INDENT}".join(f"law.{port.name} := reg_{port.name};" for port in inputs),
        publish_info="\n".join(_info_assignments(kernel)),
        publish_outputs="\n".join(
            f"reg_{port.name} := SEL(fed, {_dint(word)}, law.{port.name});"
            for port, word in zip(outputs, settings.output_words(kernel), strict=True)
        ),
        power_up_inputs=f"\n{INDENT}".join(
            f"reg_{port.name} := {_dint(word)};"
            for port, word in zip(inputs, settings.input_words(kernel), strict=True)
        ),
    )
    sections = (
        Section("VAR", tuple(_registers(inputs, outputs))),
        Section("VAR", (Declaration("law", block.name), *_PROGRAM_VARIABLES)),
        Section("VAR CONSTANT", (*_CONSTANTS, *_built_in(settings))),
    )
    comment = (
        "The law behind its Modbus registers: the handshake, reset, the step timer and the watchdog.\n"
        f"Each comment starts with the zero-based holding register, where the first is {reg.PLC_BASE}, high word first."
    )
    return Pou("PROGRAM", "modbus_device", comment, sections, body)


def _built_in(settings: RuntimeSettings) -> tuple[Declaration, ...]:
    return (
        Declaration("BUILT_IN_PERIOD_US", "UDINT", "0 steps on request", (settings.period_us,)),
        Declaration("BUILT_IN_WATCHDOG_MS", "UDINT", "0 is none", (settings.watchdog_ms,)),
    )


def _dint(word: int) -> str:
    return f"DINT#{word}" if word >= 0 else f"-DINT#{-word}"


def _info_assignments(kernel: Kernel) -> Iterator[str]:
    words = reg.info_words(kernel)
    for (name, _), high, low in zip(_INFO, words[::2], words[1::2], strict=True):
        yield f"reg_{name} := UDINT#16#{high:04X}_{low:04X};"


def _registers(inputs: Sequence[Declaration], outputs: Sequence[Declaration]) -> Iterator[Declaration]:
    """Declare a located variable for each double word of the register map."""
    for position, (name, comment) in enumerate(_INFO):
        yield _located(reg.INFO_AT + _DWORD_REGISTERS * position, name, comment)

    yield _located(reg.SETTINGS_AT + reg.SETTING_COMMAND, "command", "in the high word")
    yield _located(reg.SETTINGS_AT + reg.SETTING_PERIOD_US, "period_us", "the step timer; 0 steps on request")
    yield _located(reg.SETTINGS_AT + reg.SETTING_WATCHDOG_MS, "watchdog_ms", "0 is as built in")

    yield _located(reg.BOOT_AT + reg.BOOT_RESET_CAUSE, "reset_cause", "in the high word")
    yield _located(reg.BOOT_AT + reg.BOOT_PERIOD_US, "built_in_period_us", "what period_us is at power-up")
    yield _located(reg.BOOT_AT + reg.BOOT_WATCHDOG_MS, "built_in_watchdog_ms", "0 is none")

    for position, port in enumerate(inputs):
        yield _located(reg.INPUTS_AT + _DWORD_REGISTERS * position, port.name, port.comment, "DINT")
    yield _located(reg.INPUTS_AT + _DWORD_REGISTERS * len(inputs), "request", "in the high word")

    yield _located(reg.RESULTS_AT + reg.RESULT_DONE, "done_steps", "done in the high word, steps in the low")
    yield _located(reg.RESULTS_AT + reg.RESULT_SATURATIONS, "saturations", "since the reset")
    yield _located(reg.RESULTS_AT + reg.RESULT_STEP_TICKS, "step_ticks", "0, for not measured")
    for position, port in enumerate(outputs):
        yield _located(_OUTPUTS_AT + _DWORD_REGISTERS * position, port.name, port.comment, "DINT")


def _located(register: int, name: str, comment: str, data_type: str = "UDINT") -> Declaration:
    dword = register // _DWORD_REGISTERS
    return Declaration(f"reg_{name}", data_type, f"{reg.PLC_BASE + register}: {comment}", dword=dword)
