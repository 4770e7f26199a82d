"""The function block that a PLC programmer uses: REAL pins in engineering units, BOOL flags, and its own timing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum

from firmware.blocks.channel import CONTROLLER_STATUS, FREEZE_REQUEST, WHOLE_NUMBERS, ControllerStatus
from firmware.emit.commentary import Descriptions
from firmware.emit.names import rig_prefix
from firmware.emit.pou import INDENT, Declaration, Pou, Section
from firmware.emit.structured_text import ports
from firmware.kernel.program import Kernel, Variable
from firmware.kernel.ranges import flag_ports

CLOCK = Pou(
    "FUNCTION_BLOCK",
    "plc_clock",
    "The PLC's own clock, read through a standard timer. Call it at every scan.",
    (
        Section("VAR_OUTPUT", (Declaration("now_us", "LINT", "since the first call"),)),
        Section("VAR", (Declaration("stopwatch", "TON"), Declaration("restarted_us", "LINT"))),
        Section("VAR_TEMP", (Declaration("elapsed_s", "LREAL"),)),
    ),
    """\
stopwatch(IN := TRUE, PT := T#20d);
(* A ratio, since PLCs differ on the unit in which they convert a TIME. *)
elapsed_s := TIME_TO_LREAL(stopwatch.ET) / TIME_TO_LREAL(T#1s);
now_us := restarted_us + LREAL_TO_LINT(elapsed_s * LREAL#1000000.0);

(* A TIME may end at 24 days, so the timer starts again long before. *)
IF stopwatch.ET >= T#1h THEN
    restarted_us := now_us;
    stopwatch(IN := FALSE, PT := T#20d);
    stopwatch(IN := TRUE, PT := T#20d);
END_IF;
""",
)

WORD_FROM_REAL = Pou(
    "FUNCTION",
    "word_from_real",
    "The word nearest to value x counts, with halves rounded up, however the PLC itself rounds.\n"
    "A value that no word holds, or that is no number, gives one that the algorithm saturates.",
    (
        Section("VAR_INPUT", (Declaration("value", "REAL"), Declaration("counts", "LREAL", "in one unit"))),
        Section("VAR", (Declaration("exact", "LREAL"), Declaration("nearest", "DINT"))),
    ),
    """\
exact := REAL_TO_LREAL(value) * counts;
IF exact > -LREAL#1073741824.0 AND exact < LREAL#1073741824.0 THEN
    nearest := LREAL_TO_DINT(exact);
    IF exact - DINT_TO_LREAL(nearest) >= LREAL#0.5 THEN
        nearest := nearest + 1;
    ELSIF exact - DINT_TO_LREAL(nearest) < -LREAL#0.5 THEN
        nearest := nearest - 1;
    END_IF;
ELSIF exact > LREAL#0.0 THEN
    nearest := DINT#1073741824;
ELSE
    nearest := -DINT#1073741824;
END_IF;
word_from_real := nearest;
""",
    returns="DINT",
)

_TIMING = """\
(* A sample is taken in the scan that lies nearest to its time. Those times are absolute, so they do not drift. *)
clock();
IF reset OR NOT started THEN
    law(reset := TRUE);
    started := NOT reset;
    next_sample_us := clock.now_us;
    last_scan_us := clock.now_us;
END_IF;
sampled := clock.now_us + (clock.now_us - last_scan_us) / 2 >= next_sample_us;
last_scan_us := clock.now_us;
IF NOT sampled THEN
    RETURN;
END_IF;
overrun := clock.now_us - next_sample_us >= SAMPLE_TIME_US;
next_sample_us := SEL(overrun, next_sample_us, clock.now_us) + SAMPLE_TIME_US;
"""

_RESET = Declaration("reset", "BOOL", "TRUE: freeze the outputs at their safe or nominal values, then start afresh")
_DIAGNOSTICS = (
    Declaration("sampled", "BOOL", "this call took a sample"),
    Declaration("overrun", "BOOL", "the last sample came a whole sample time late"),
    Declaration("saturated", "BOOL", "a value did not fit in the last sample, which should never happen"),
    Declaration("invalid_input", "BOOL", "an input was not a number, which freezes control"),
)


class _PinType(StrEnum):
    FLAG = "BOOL"
    CODE = "DINT"
    ANALOGUE = "REAL"


@dataclass(frozen=True)
class _Pin:
    """A pin of the block. The block of words has one of the same name."""

    name: str
    type: _PinType
    port: Variable

    @property
    def counts(self) -> str:
        """The counts of its word in one engineering unit, as a literal."""
        exact = f"{2.0**self.port.frac:.1f}"
        return f"LREAL#{exact}" if 0 <= self.port.frac < 64 else f"LREAL#{2.0**self.port.frac:.17E}"


def engineering_block(kernel: Kernel, word_block: Pou) -> Pou:
    """Wrap a kernel's block of words. The result needs `CLOCK` and `WORD_FROM_REAL` before it."""
    flags = flag_ports(kernel)
    inputs, outputs = (
        [_Pin(word.name, _pin_type(port, flags), port) for word, port in zip(words, variables, strict=True)]
        for words, variables in zip(ports(word_block), (kernel.inputs, kernel.outputs), strict=True)
    )
    status = next((pin for pin in outputs if pin.port.name == CONTROLLER_STATUS), None)
    status_flags = [Declaration(_flag_name(code), "BOOL") for code in ControllerStatus] if status else []
    descriptions = Descriptions(kernel)

    def declared(pin: _Pin) -> Declaration:
        comment = "" if pin.type is _PinType.FLAG else descriptions.engineering(pin.port)
        return Declaration(pin.name, pin.type.value, comment)

    sample_time_us = max(round(1e6 * kernel.nameplate.sample_time_s), 1)
    sections = (
        Section("VAR_INPUT", (_RESET, *map(declared, inputs))),
        Section("VAR_OUTPUT", (*map(declared, outputs), *status_flags, *_DIAGNOSTICS)),
        Section(
            "VAR",
            (
                Declaration("law", word_block.name),
                Declaration("clock", CLOCK.name),
                Declaration("started", "BOOL"),
                Declaration("last_scan_us", "LINT"),
                Declaration("next_sample_us", "LINT"),
            ),
        ),
        Section("VAR CONSTANT", (Declaration("SAMPLE_TIME_US", "LINT", initial=(sample_time_us,)),)),
    )
    lines = [_TIMING, *_read_inputs(inputs), "", "law(reset := FALSE);", "", *_write_outputs(outputs, status)]
    comment = "The algorithm in engineering units. Call it at every scan: it keeps its sample time by the PLC's clock."
    return Pou("FUNCTION_BLOCK", f"{rig_prefix(kernel.name)}_controller", comment, sections, "\n".join(lines))


def _pin_type(port: Variable, flags: set[Variable]) -> _PinType:
    if port.peak != WHOLE_NUMBERS:
        return _PinType.ANALOGUE
    is_flag = port.name == FREEZE_REQUEST or (port in flags and not port.name.endswith(CONTROLLER_STATUS))
    return _PinType.FLAG if is_flag else _PinType.CODE


def _flag_name(status: ControllerStatus) -> str:
    return f"is_{status.name.lower()}"


def _read_inputs(pins: list[_Pin]) -> Iterator[str]:
    yield "(* Only a value that is not a number is neither below zero nor at or above it. *)"
    yield "invalid_input := FALSE;"
    for pin in pins:
        if pin.type is _PinType.ANALOGUE:
            yield f"IF NOT ({pin.name} < REAL#0.0 OR {pin.name} >= REAL#0.0) THEN"
            yield INDENT + "invalid_input := TRUE;"
            yield "END_IF;"
    yield ""
    for pin in pins:
        flag = f"{pin.name} OR reset OR invalid_input" if pin.port.name == FREEZE_REQUEST else pin.name
        words = {
            _PinType.FLAG: f"SEL({flag}, DINT#0, DINT#1)",
            _PinType.CODE: pin.name,
            _PinType.ANALOGUE: f"word_from_real({pin.name}, {pin.counts})",
        }
        yield f"law.{pin.name} := {words[pin.type]};"


def _write_outputs(pins: list[_Pin], status: _Pin | None) -> Iterator[str]:
    for pin in pins:
        word = f"law.{pin.name}"
        values = {
            _PinType.FLAG: f"{word} > 0",
            _PinType.CODE: word,
            _PinType.ANALOGUE: f"LREAL_TO_REAL(DINT_TO_LREAL({word}) / {pin.counts})",
        }
        yield f"{pin.name} := {values[pin.type]};"
    if status:
        yield from (f"{_flag_name(code)} := {status.name} = {code.value};" for code in ControllerStatus)
    yield "saturated := law.saturations > 0;"
