"""The signals of a rig file, and who writes each."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from firmware.blocks.channel import CONTROLLER_STATUS, FREEZE_REQUEST, in_force_name
from hil.catalog.assembly import ControllerSpec
from hil.catalog.plant import PlantPorts
from hil.core.errors import KeyProblem, nearest
from hil.core.signals import DISTURBANCE, ESTIMATE, MEASURED, SETPOINT, TIME, Loop, Real, Signal, Source
from hil.rigfile.schema.rig import RigSchema

_RESERVED = (SETPOINT, FREEZE_REQUEST, CONTROLLER_STATUS, TIME, DISTURBANCE)


def is_reserved(name: str) -> bool:
    """Tell whether the rig keeps a name for a signal of its own."""
    return name in _RESERVED or name.endswith((ESTIMATE, MEASURED))


def stated_signals(
    schema: RigSchema, ports: PlantPorts, loops: Sequence[Loop], driven: Collection[str]
) -> dict[str, Signal]:
    """Return every signal, and each profile that `[signals]` describes.

    Args:
        schema: The rig file.
        ports: The plant's signals.
        loops: They add their set points.
        driven: The signals that a named loop or a controller drives.
    """
    plant_signals = [*ports.inputs, *ports.outputs]
    for name in plant_signals:
        if is_reserved(name) or plant_signals.count(name) > 1:
            raise KeyProblem("plant", f"the signal name {name} is taken. Choose another")
    signals = {name: Signal(name, Real(), Source.TEST) for name in plant_signals}
    signals |= {name: section.signal(name) for name, section in schema.signals.items()}
    for loop in loops:
        if loop.setpoint:
            signals[loop.setpoint] = _setpoint(schema, loop, signals[loop.process_value])

    setpoints = [loop.setpoint for loop in loops if loop.setpoint]
    known = [*plant_signals, *ports.profiles, *setpoints, *driven, *([] if schema.loops else [SETPOINT])]
    for name in signals:
        _check_name(schema, name, known)
    of_the_plant = {*ports.outputs, *ports.profiles}
    return {
        name: replace(signal, source=_writer(schema, name, name in of_the_plant, name in driven))
        for name, signal in signals.items()
    }


def operator_signals(controllers: Sequence[ControllerSpec], signals: Mapping[str, Signal]) -> dict[str, Signal]:
    """Return the inputs that the controllers' tables add: manual switches, manual values and tunable gains."""
    loop_count = sum(len(controller.loops) for controller in controllers)
    added: dict[str, Signal] = {}
    for controller in controllers:
        for signal in controller.operator_signals(signals, loop_count):
            for name in (signal.name, in_force_name(signal.name)):
                if name in signals or name in added:
                    raise KeyProblem(controller.key, f"needs the name {name} for a signal of its own. Rename the other")
            added[signal.name] = signal
    return added


def _setpoint(schema: RigSchema, loop: Loop, process_value: Signal) -> Signal:
    """A set point shares its process value's nominal value, and by default its range."""
    name = loop.setpoint or ""
    section = schema.signals.get(name)
    if section is None:
        return Signal(name, process_value.type, Source.TEST, process_value.nominal, unit=process_value.unit)
    has_own_nominal = loop.name and section.nominal is not None
    return section.signal(name) if has_own_nominal else replace(section.signal(name), nominal=process_value.nominal)


def _check_name(schema: RigSchema, name: str, known: Sequence[str]) -> None:
    is_for_ours_only = name in (FREEZE_REQUEST, CONTROLLER_STATUS) and not schema.has_firmware
    if is_reserved(name) and name != SETPOINT and not is_for_ours_only:
        raise KeyProblem(f"signals.{name}", "the rig keeps this name for itself. Choose another")
    if name not in known and schema.signals[name].source is None:
        remedy = 'For a signal of its own, say who writes it: source = "test" or "device"'
        raise KeyProblem(f"signals.{name}", f"the plant has no such signal. {nearest(name, known)} {remedy}")


def _writer(schema: RigSchema, name: str, is_plant_output: bool, is_driven: bool) -> Source:
    stated = schema.signals[name].source if name in schema.signals else None
    key = f"signals.{name}.source"
    if is_plant_output and stated not in (None, Source.PLANT):
        raise KeyProblem(key, f"{name} would have two writers, since it is an output of the plant. Leave `source` out")
    if is_driven and stated not in (None, Source.DEVICE):
        raise KeyProblem(key, f"{name} would have two writers, since a loop drives it. Leave `source` out")
    if stated is Source.PLANT and not is_plant_output:
        raise KeyProblem(key, f'nothing writes {name}: it is no output of the plant. Give "test" or "device"')
    return Source.PLANT if is_plant_output else Source.DEVICE if is_driven else stated or Source.TEST
