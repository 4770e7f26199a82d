"""Which signal goes where, between the plant and the device."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from firmware.blocks.station import HOLD
from hil.catalog.controllers import ESTIMATE
from hil.catalog.plants import Process
from hil.core.errors import KeyProblem, nearest
from hil.rigfile.rig import SETPOINT, Rig
from targets.devices.third_party import DeviceMap
from targets.errors import SetupError
from targets.links.modbus.registers import Register, check_layout


@dataclass(frozen=True)
class Wiring:
    plant_inputs: tuple[str, ...]
    plant_outputs: tuple[str, ...]
    device_inputs: tuple[str, ...]
    device_outputs: tuple[str, ...]
    actuator: str | None
    """None where the device only estimates."""
    controlled: str | None
    disturbed: str | None
    """The plant input that `[loop]` and the scenario's disturbance act on."""
    estimates: dict[str, tuple[str, ...]]
    """Each estimated quantity, and the plant outputs that make it up."""

    @property
    def sensors(self) -> tuple[str, ...]:
        return tuple(name for name in self.device_inputs if name not in (HOLD, SETPOINT))


def wire(rig: Rig, process: Process, inputs: Sequence[str], outputs: Sequence[str]) -> Wiring:
    """For a device with these inputs and outputs. Raises `KeyProblem` where the rig file does not fit."""
    estimated = [name for name in process.outputs if name + ESTIMATE in outputs]
    estimates = {name: parts for name, parts in process.profiles.items() if set(parts) <= set(estimated)}
    estimates |= {name: (name,) for name in estimated if not any(name in parts for parts in estimates.values())}
    closed = process.actuator in outputs
    wiring = Wiring(
        process.inputs,
        process.outputs,
        tuple(inputs),
        tuple(outputs),
        process.actuator if closed else None,
        process.controlled if closed else None,
        process.actuator or next(iter(process.inputs), None),
        estimates,
    )
    for name in (*wiring.sensors, *filter(None, (wiring.actuator, wiring.controlled))):
        rig.signal(name)
    _check_scenario(rig, wiring)
    return wiring


def _check_scenario(rig: Rig, wiring: Wiring) -> None:
    free = [name for name in wiring.plant_inputs if name != wiring.actuator]
    for name in rig.scenario.inputs:
        if name not in free:
            raise KeyProblem(f"scenario.inputs.{name}", f"is no free input of the plant. {nearest(name, free)}")
    if rig.scenario.setpoint and SETPOINT not in wiring.device_inputs:
        raise KeyProblem("scenario.setpoint", "the device takes no set point. Map `setpoint`, or give a [controller]")
    if wiring.disturbed is None and (rig.scenario.disturbance or rig.loop.gain != 1 or rig.loop.delay):
        raise KeyProblem("loop", "this plant has no input for a gain, a delay or a disturbance to act on")
    for number, fault in enumerate(rig.fault):
        actuator = [wiring.actuator] if wiring.actuator else []
        fitting = {"stuck": [*wiring.sensors, *actuator], "rate-limit": actuator}.get(fault.kind, [*wiring.sensors])
        if fault.signal and fault.signal not in fitting:
            cause = f"a {fault.kind} fault cannot act on {fault.signal}. {nearest(fault.signal, fitting)}"
            raise KeyProblem(f"fault.{number}.signal", cause)


def device_map(rig: Rig, process: Process) -> DeviceMap:
    """The rig file's register map. The device sends the actuator and any estimates, and is sent the rest."""
    target = rig.target
    registers = {name: Register(name, **entry.model_dump()) for name, entry in target.registers.items()}
    estimates = [name + ESTIMATE for name in process.outputs]
    for name in registers:
        if name not in (known := [SETPOINT, *process.inputs, *process.outputs, *estimates]):
            raise KeyProblem(f"target.registers.{name}", f"the plant has no such signal. {nearest(name, known)}")
    read = [name for name in registers if name in estimates]
    controls = process.actuator is not None and (SETPOINT in registers or not read)
    read += [process.actuator] if process.actuator and controls else []
    for name in (*read, *process.sensors, *([SETPOINT] if rig.scenario.setpoint else [])):
        if name not in registers:
            raise KeyProblem(f"target.registers.{name}", "is missing: this signal is not mapped to a register")
    if not read:
        raise KeyProblem("target.registers", f"names nothing to read. Map an estimate, such as {estimates[0]}")
    written = [register for name, register in registers.items() if name not in read]
    for register in written:
        if register.table == "input":
            raise KeyProblem(
                f"target.registers.{register.name}", "is sent to the device, so it must be a holding register"
            )

    handshake = reset = None
    if target.handshake:
        done = target.handshake.done
        handshake = (Register("request", target.handshake.request), Register("done", done.address, table=done.table))
    if target.reset:
        reset = Register("reset", target.reset.address), float(target.reset.value)
    try:
        check_layout([*registers.values(), *(handshake or ()), *([reset[0]] if reset else [])])
    except SetupError as error:
        name, _, cause = str(error).partition(": ")
        holder = "registers." if name in registers else "" if name == "reset" else "handshake."
        raise KeyProblem(f"target.{holder}{name}", cause) from error
    return DeviceMap(tuple(written), tuple(registers[name] for name in read), handshake, reset)
