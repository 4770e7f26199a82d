"""A third party's device, as `[target.registers]` describes it: which signals it is sent, and which it sends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from hil.core.errors import KeyProblem, nearest
from hil.core.signals import ESTIMATE, SETPOINT, Source
from hil.rigfile.own_image import pin_of
from hil.rigfile.schema.entries import Entry, ModbusEntry, OpcUaEntry, PinEntry, S7Entry, SymbolEntry
from hil.rigfile.setup import CaseSetup
from targets.devices.third_party import DeviceMap
from targets.errors import SetupError
from targets.links.chip.points import Variable
from targets.links.modbus import registers as modbus
from targets.links.opcua import addresses as opcua
from targets.links.point import Point, of_kind
from targets.links.s7 import addresses as s7


class _LinkKind(NamedTuple):
    """How one link's entries become its map."""

    point: type[Point]
    """Its fields are the signal's name, and then the entry's keys."""
    check_layout: Callable[[list[Any]], None]
    """Raises `SetupError`, whose message starts with a point's name and a colon."""


_LINKS: dict[type[Entry], _LinkKind] = {
    ModbusEntry: _LinkKind(modbus.Register, modbus.check_layout),
    OpcUaEntry: _LinkKind(opcua.Node, opcua.check_layout),
    S7Entry: _LinkKind(s7.Variable, s7.check_layout),
    # Only the image can tell where a variable lies.
    SymbolEntry: _LinkKind(Variable, lambda _: None),
}


def device_map(setup: CaseSetup, *, is_master: bool = False) -> DeviceMap:
    """Return the register map. A device that is the master reads what the rig writes, in any table."""
    target = setup.schema.target
    outputs = device_outputs(setup)
    points = {
        name: pin_of(setup, name, entry, is_output=name in outputs)
        if isinstance(entry, PinEntry)
        else _point(name, entry)
        for name, entry in target.registers.items()
    }
    inputs = [name for name in points if name not in outputs]
    for name in inputs:
        if not (points[name].writable or is_master):
            raise KeyProblem(
                f"target.registers.{name}", "is sent to the device, so it must be a holding register or a coil"
            )

    handshake = None
    if target.handshake:
        handshake = (_point("request", target.handshake.request), _point("done", target.handshake.done))
    reset = (_point("reset", target.reset.entry), float(target.reset.value)) if target.reset else None
    heartbeat = (_point("heartbeat", target.heartbeat.entry), target.heartbeat.period) if target.heartbeat else None
    _check_layout(list(points.values()), [*(handshake or ()), *(pair[0] for pair in (reset, heartbeat) if pair)])
    return DeviceMap(
        inputs=tuple(points[name] for name in inputs),
        outputs=tuple(points[name] for name in outputs),
        handshake=handshake,
        reset=reset,
        heartbeat=heartbeat,
        on_change=frozenset(target.write_on_change),
    )


def _point(name: str, entry: Entry) -> Point:
    if isinstance(entry, PinEntry):
        return entry.point(name)
    return _LINKS[type(entry)].point(name, **dict(entry))


def _check_layout(signals: Sequence[Point], others: Sequence[Point]) -> None:
    try:
        for link in _LINKS.values():
            link.check_layout(of_kind(link.point, [*signals, *others]))
    except SetupError as error:
        name, _, cause = str(error).partition(": ")
        is_signal = any(point.name == name for point in signals)
        table = "registers." if is_signal else "handshake." if name in ("request", "done") else ""
        raise KeyProblem(f"target.{table}{name}", cause) from error


def device_outputs(setup: CaseSetup) -> list[str]:
    """Return the mapped signals that the device writes. Raise `KeyProblem` if one is missing or in doubt."""
    mapped = list(setup.schema.target.registers)
    estimates = [name + ESTIMATE for name in setup.ports.outputs]
    known = [*(name for name in setup.signals if name not in setup.ports.profiles), *estimates]
    for name in mapped:
        if name not in known and (name != SETPOINT or setup.schema.loops):
            raise KeyProblem(f"target.registers.{name}", f"the plant has no such signal. {nearest(name, known)}")
    outputs = [name for name in mapped if name in estimates]
    outputs += _implied_actuator(setup, has_estimates=bool(outputs))
    is_the_devices = [name for name, signal in setup.signals.items() if signal.source is Source.DEVICE]
    outputs += [
        name for name in is_the_devices if name not in outputs and (name in mapped or not _may_hide(setup, name))
    ]

    setpoints = [loop.setpoint for loop in setup.loops if loop.name and loop.setpoint not in is_the_devices]
    driven = [name for name in setup.waveforms if name in (SETPOINT, *setpoints)]
    for name in (*outputs, *setup.sensors, *filter(None, setpoints), *driven):
        if name not in mapped:
            raise KeyProblem(f"target.registers.{name}", "is missing: this signal is not mapped to a register")
    if not outputs:
        raise KeyProblem("target.registers", f"names nothing to read. Map an estimate, such as {estimates[0]}")
    for name in mapped:
        if name not in outputs and _is_writer_in_doubt(setup, name):
            remedy = 'Give source = "device" if the device drives it, or "test" if the rig sends it'
            raise KeyProblem(f"signals.{name}.source", f"is missing, and it is not clear who writes {name}. {remedy}")
    return outputs


def _implied_actuator(setup: CaseSetup, *, has_estimates: bool) -> list[str]:
    """With no `[loops]`, the device drives the plant's first input, unless it only estimates."""
    actuator = setup.ports.actuator
    schema = setup.schema
    if schema.loops or actuator is None or (actuator in schema.signals and schema.signals[actuator].source):
        return []
    return [actuator] if SETPOINT in schema.target.registers or not has_estimates else []


def _may_hide(setup: CaseSetup, name: str) -> bool:
    """The link between two loops of a cascade may stay inside the device."""
    return name not in setup.ports.inputs and any(name in (loop.output, loop.setpoint) for loop in setup.loops)


def _is_writer_in_doubt(setup: CaseSetup, name: str) -> bool:
    """A plant input could be either's. In format 1 it is the rig's, and the run ends if the device overwrites it."""
    schema = setup.schema
    if schema.format == 1 or name not in setup.ports.inputs or (name in schema.signals and schema.signals[name].source):
        return False
    is_scheduled = name in schema.scenario.inputs or any(name in case.inputs for case in schema.cases.values())
    is_only_watched = not schema.loops and name == setup.ports.actuator
    return not (is_scheduled or is_only_watched or name in setup.ports.sensors)
