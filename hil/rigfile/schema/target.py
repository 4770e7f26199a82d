"""The `[target]` table."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializeAsAny, model_validator

from hil.catalog.section import Count, Duration, Name, Names, Period, Section
from hil.core.errors import KeyProblem, nearest
from hil.rigfile.schema.entries import CountEntry, Entry, SignalEntry, count_entry
from hil.rigfile.schema.opcua import OpcUaSection
from targets.links.opcua.addresses import PASSWORD_IN_URL
from targets.runners.emulator.chip_model import DEFAULT_CRYSTAL_HZ

# A longer wait would look like a hang.
_LONGEST_WAIT_S = 600
_MOST_RETRIES = 20
_LONGEST_WATCHDOG_S = 86400

# The rates that our firmware keeps up with on every chip.
_SLOWEST_BAUD = 1200
_FASTEST_BAUD = 230400

Pin = Count | str

# These say how our firmware is built.
OUR_FIRMWARES_KEYS = ("clock", "watchdog", "baud", "parity", "direction_pin")

# A faster heartbeat would leave the link no time for the signals.
_SHORTEST_HEARTBEAT_S = 0.01

# These are the Modbus protocol's own limits.
_LARGEST_UNIT = 255
_MOST_REGISTERS_READ = 125
_LARGEST_WORD = 0xFFFF

# The STM32F4 takes an external clock in this range.
_SLOWEST_CRYSTAL_HZ = 1_000_000
_FASTEST_CRYSTAL_HZ = 50_000_000

_THIRD_PARTY_KEYS = ("handshake", "reset", "heartbeat", "max_gap", "crystal_hz", "uart", "step_function")


class Handshake(Section):
    """The two counters by which a device takes one step for each request."""

    request: CountEntry
    """Where the rig writes a new count, after the inputs."""
    done: CountEntry
    """Where the device copies that count, after its step."""


class _Placed(Section):
    """An entry, with this table's own keys written among the entry's."""

    entry: SerializeAsAny[Entry]

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, data: Any) -> Any:
        keys = data if isinstance(data, dict) else {"address": data}
        own = {key: value for key, value in keys.items() if key in cls.model_fields and key != "entry"}
        return own | {"entry": count_entry({key: value for key, value in keys.items() if key not in own})}


class Reset(_Placed):
    """What to write where, to put the device back in its initial state."""

    value: Annotated[Count, Field(le=_LARGEST_WORD)] = 1
    """The number to write."""


class Heartbeat(_Placed):
    """A register that the rig keeps changing."""

    period: Annotated[Period, Field(ge=_SHORTEST_HEARTBEAT_S, le=_LONGEST_WAIT_S)] = 0.5
    """The longest that it stays the same, by the wall clock."""


class TargetSection(Section):
    """The device under test, and the link to it."""

    device: str = "stm32f4"
    """A name from `hil list`, or an address: rtu:, tcp://, rtu+tcp://, opc.tcp:// or s7://."""
    deadline: Period | None = None
    """A later answer is a missed deadline. By default, one tick."""
    timeout: Annotated[Period, Field(le=_LONGEST_WAIT_S)] = 1.0
    """The longest wait for one reply."""
    retries: Annotated[Count, Field(le=_MOST_RETRIES)] = 2
    """How often an unanswered request is sent again."""
    boot: Annotated[Duration, Field(le=_LONGEST_WAIT_S)] = 5.0
    """How long the device may stay silent at the start."""
    unit: Annotated[Count, Field(le=_LARGEST_UNIT)] = 1
    """The Modbus unit id."""
    max_registers: Annotated[Count, Field(ge=2, le=_MOST_REGISTERS_READ)] = 120
    """In one Modbus request."""
    max_gap: Annotated[Count, Field(le=_MOST_REGISTERS_READ)] = 0
    """How many unmapped Modbus addresses in a row one read may span."""
    request_gap: Annotated[Duration, Field(le=_LONGEST_WAIT_S)] = 0.0
    """The least pause between a reply and the next request."""
    image: str | None = None
    """An ELF file: your own firmware, or an earlier build of ours."""
    crystal_hz: Annotated[Count, Field(ge=_SLOWEST_CRYSTAL_HZ, le=_FASTEST_CRYSTAL_HZ)] = DEFAULT_CRYSTAL_HZ
    """The external clock of the board that your image is for."""
    uart: str | None = None
    """The serial port on which your image speaks Modbus."""
    step_function: str | None = None
    """The function of your image whose cycles count as its control step."""
    clock: Literal["rig", "device"] = "rig"
    """With `device`, our firmware steps from its own timer."""
    watchdog: Annotated[Duration, Field(le=_LONGEST_WATCHDOG_S)] = 0.0
    """With no new inputs for this long, our firmware goes safe."""
    baud: Annotated[Count, Field(ge=_SLOWEST_BAUD, le=_FASTEST_BAUD)] = 115200
    """Of our firmware's serial port. A character has 8 data bits and 1 stop bit."""
    parity: Literal["none", "even", "odd"] = "none"
    """Of our firmware's serial port."""
    direction_pin: Pin | dict[str, Pin] | None = None
    """High while our firmware sends, for an RS-485 transceiver. One pin, or a pin for each target by its name."""
    handshake: Handshake | None = None
    """With one, the run is in lockstep. Without, the device runs free."""
    reset: Reset | None = None
    """Written at the start of each case, and for a `reset` fault."""
    heartbeat: Heartbeat | None = None
    """For a device that watches its master."""
    write_on_change: Names = Field(default_factory=list)
    """The signals that the master writes only when they change, or true for all."""
    opcua: OpcUaSection | None = None
    """The security of an OPC UA connection."""
    registers: dict[Name, SignalEntry] = Field(default_factory=dict)
    """Where a device that is not our firmware keeps each signal."""

    @model_validator(mode="before")
    @classmethod
    def _true_names_every_signal(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and isinstance(data.get("write_on_change"), bool)):
            return data
        registers = data.get("registers")
        is_for_all = data["write_on_change"] and isinstance(registers, dict)
        return data | {"write_on_change": list(data["registers"]) if is_for_all else []}

    @model_validator(mode="after")
    def _holds_no_password(self) -> Self:
        if self.device.startswith("opc.tcp:") and "@" in self.device:
            raise KeyProblem("device", PASSWORD_IN_URL)
        return self

    @model_validator(mode="after")
    def _is_ours_or_theirs(self) -> Self:
        other_kinds_keys = OUR_FIRMWARES_KEYS if self.registers else _THIRD_PARTY_KEYS
        if misplaced := self.model_fields_set.intersection(other_kinds_keys):
            cause = "is for our own firmware, not for" if self.registers else "is only for"
            raise KeyProblem(min(misplaced), f"{cause} a device described by [target.registers]")
        for name in self.write_on_change:
            if self.registers and name not in self.registers:
                raise KeyProblem("write_on_change", f"{name} is not mapped. {nearest(name, self.registers)}")
        return self
