"""Reading a device's mapped values once, and guessing at what is wrong with those that make no sense."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, get_args

from hil.core.errors import InputError, KeyProblem
from hil.core.report_items import Table
from hil.core.signals import ESTIMATE, Signal
from hil.rigfile.document import locate_errors
from hil.rigfile.link_settings import check_bus, link_settings
from hil.rigfile.load import RigFile
from hil.rigfile.register_map import device_map
from hil.workflows.plan import checked_target
from targets.device import FieldBus
from targets.errors import NotFound, Refused
from targets.links.buses import is_url, open_bus
from targets.links.modbus.registers import TABLE_SIZE, Order, Register
from targets.links.number_types import NUMBER_TYPES
from targets.links.opcua.addresses import Node
from targets.links.point import Point
from targets.links.s7.addresses import Variable

# A transmitter reads a little beyond its range, by no more than this fraction of the span.
_OVER_RANGE = 0.05

# A float whose halves are out of place is nearly always huge, or closer to zero than this fraction of the span.
_TINY = 1e-9

# Many manuals count addresses from 1, and a correction for that is sometimes made twice.
_SHIFTS = (-1, 1)


@dataclass(frozen=True)
class Reading:
    """What one mapped value holds."""

    point: Point
    writer: str
    type_name: str = ""
    raw: float | None = None
    """None if it could not be read."""
    signal: Signal | None = None
    remark: str = ""


class _Guess(NamedTuple):
    """Another way to read a value."""

    change: str
    """The key that would have to change, as the rig file would have it."""
    diagnosis: str
    register: Register


def probe_device(rig_file: RigFile, target: str | None = None) -> list[Reading]:
    """Connect, and read each mapped value. Raise `TargetError` if the device cannot be reached."""
    setup = rig_file.setups()[0]
    url = checked_target(setup, target)
    with locate_errors(setup.source):
        if not setup.schema.target.registers:
            raise KeyProblem("target.registers", "is missing: `hil probe` reads the signals that it maps")
        if not is_url(url):
            raise InputError(f"{url} is no device's address. Give one with --target, such as tcp://HOST:PORT")
        mapped = device_map(setup)
        check_bus(setup, url, mapped)
        settings = link_settings(setup, url)

    points = mapped.registers
    guesses = {point.name: _guesses(point) for point in points}
    all_points = [*points, *(guess.register for some in guesses.values() for guess in some)]
    written_by_device = {*mapped.roles.outputs, *(mapped.roles.handshake or ())[1:]}
    with open_bus(url, [replace(point, scale=1.0, offset=0.0) for point in all_points], settings) as bus:
        readings = [
            _read(bus, point, "device" if point.name in written_by_device else "rig", setup.signals) for point in points
        ]
        return [_diagnosed(bus, reading, guesses[reading.point.name], readings) for reading in readings]


def readings_table(readings: Sequence[Reading]) -> Table:
    """List each value, raw and scaled."""
    header = ("signal", "written by", "at", "type", "registers", "raw", "scaled", "range")
    return Table("", tuple(map(_row, readings)), header)


def _read(bus: FieldBus, point: Point, writer: str, signals: Mapping[str, Signal]) -> Reading:
    reading = Reading(point, writer, signal=signals.get(point.name) or signals.get(point.name.removesuffix(ESTIMATE)))
    try:
        reading = replace(reading, type_name=bus.type_of(point.name), raw=bus.read([point.name])[0])
    except (Refused, NotFound) as error:
        return replace(reading, remark=f"{error}.")
    if writer == "rig" and not bus.is_writable(point.name):
        return replace(reading, remark="the rig must write it, but it is read-only.")
    return reading


def _diagnosed(bus: FieldBus, reading: Reading, guesses: Sequence[_Guess], all_readings: Sequence[Reading]) -> Reading:
    """Add a remark on a value that makes no sense, with each other reading of it that would."""
    point = reading.point
    signal = reading.signal
    if reading.raw is not None:
        value = point.scaled(reading.raw)
        if any(
            code == value or (math.isnan(code) and math.isnan(value)) for code in point.no_values(reading.type_name)
        ):
            return replace(reading, remark='it holds one of its "no value" codes.')
    if signal is None or _makes_sense(reading):
        return reading

    remarks = [reading.remark] if reading.remark else []
    if reading.raw:
        remarks.append(f"{point.scaled(reading.raw):.7g} is unlikely in a range of {_range_text(signal)}.")
    # Zero may be right, so only a value that no other signal accounts for speaks against it.
    taken = {address for other in all_readings if _makes_sense(other) for address in _addresses(other.point)}
    for guess in guesses:
        if reading.raw == 0 and taken & _addresses(guess.register):
            continue
        other = _read(bus, guess.register, "device", {guess.register.name: signal})
        if other.raw is not None and _makes_sense(other):
            remarks.append(f"With {guess.change} it reads {guess.register.scaled(other.raw):.7g}: {guess.diagnosis}.")
    return replace(reading, remark=" ".join(remarks))


def _makes_sense(reading: Reading) -> bool:
    """Return whether a value speaks for its entry in the map. Zero does not: unused memory holds it too."""
    signal = reading.signal
    if not reading.raw:
        return False
    if signal is None:
        return True
    slack = _OVER_RANGE * signal.span
    is_tiny = NUMBER_TYPES[reading.type_name].is_float and abs(reading.raw * reading.point.scale) < _TINY * signal.span
    return signal.low - slack <= reading.point.scaled(reading.raw) <= signal.high + slack and not is_tiny


def _guesses(point: Point) -> list[_Guess]:
    """Only Modbus leaves the order of bytes, and the first address, to each maker."""
    if not isinstance(point, Register) or point.type == "bool":
        return []
    guesses = []
    orders = get_args(Order) if point.width > 1 else ("BADC",) if point.order == "ABCD" else ("ABCD",)
    for order in orders:
        if order != point.order:
            swapped = "byte" if (order in ("BADC", "DCBA")) != (point.order in ("BADC", "DCBA")) else "word"
            guesses.append(
                _Guess(f'order = "{order}"', f"the {swapped} order may be wrong", replace(point, order=order))
            )
    for address in (point.address + shift for shift in _SHIFTS):
        if 0 <= address <= TABLE_SIZE - point.width:
            guesses.append(
                _Guess(f"address = {address}", "the address may be off by one", replace(point, address=address))
            )
    return [guess._replace(register=replace(guess.register, name=f"{point.name} {guess.change}")) for guess in guesses]


def _addresses(point: Point) -> set[tuple[str, int]]:
    if not isinstance(point, Register):
        return set()
    return {(point.table, address) for address in range(point.address, point.end)}


def _row(reading: Reading) -> tuple[str, ...]:
    point = reading.point
    raw = reading.raw
    numbers = (
        ("not read", "")
        if raw is None
        else (f"{raw:.7g}" if NUMBER_TYPES[reading.type_name].is_float else f"{raw:.0f}", f"{point.scaled(raw):.7g}")
    )
    limits = _range_text(reading.signal) if reading.signal else ""
    entry = (point.name, reading.writer, _place(point), reading.type_name)
    return *entry, _words(reading), *numbers, limits


def _place(point: Point) -> str:
    if isinstance(point, Register):
        return f"{point.table} {point.address}" + ("" if point.bit is None else f" bit {point.bit}")
    if isinstance(point, Variable):
        return point.address
    return point.node if isinstance(point, Node) else ""


def _words(reading: Reading) -> str:
    """Show a Modbus number's registers in hexadecimal, in the order of their addresses."""
    point = reading.point
    if not isinstance(point, Register) or point.type == "bool" or reading.raw is None or not math.isfinite(reading.raw):
        return ""
    data, _ = replace(point, scale=1.0, offset=0.0).encode(reading.raw)
    return data.hex(" ", 2).upper()


def _range_text(signal: Signal) -> str:
    return f"{signal.low:g} to {signal.high:g}"
