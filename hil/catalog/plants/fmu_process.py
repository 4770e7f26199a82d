"""From an FMU's table in a rig file to a plant that is known to start."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hil.catalog.plant import PlantContext, Process
from hil.catalog.plants.fmu_substeps import converged_substeps
from hil.catalog.plants.substeps import start_in_substeps, substeps_for
from hil.core.errors import KeyProblem, nearest
from plant_sim.fmu import FmuError, Interface, trial
from plant_sim.fmu.archive import Archive, Variable
from plant_sim.fmu.instance import Value
from plant_sim.fmu.simulation import DEFAULT_TOLERANCE, FmuModel, FmuPlant, choose_interface
from plant_sim.plant import Plant
from targets.errors import TargetError
from targets.system.cache import cached
from targets.system.process import python_module, run_tool

if TYPE_CHECKING:
    from hil.catalog.plants.fmu import Settings

_SOURCE_KEY = "plant.source"

# A large model may take this long to load and initialise, or to get its licence.
_TRIAL_TIMEOUT_S = 120

# What every FMU can hold in an integer.
_LARGEST_INTEGER = 2**31 - 1


def open_fmu(path: Path, wanted: Interface | None) -> tuple[Archive, Interface]:
    """Read an FMU and choose its interface. Raise `FmuError` if it cannot run here, or would crash this process."""
    archive = Archive(path)
    interface = choose_interface(archive, wanted)

    def run_trial() -> bytes:
        command = [*python_module(trial.__name__), str(path.resolve()), interface]
        try:
            printed = run_tool("its process", command, Path.cwd(), _TRIAL_TIMEOUT_S)
        except TargetError as error:
            printed = str(error).rstrip(": ")
        if trial.SURVIVED not in printed:
            raise FmuError(f"{archive.name} crashes or hangs when it starts ({printed[-300:]}). Export it again")
        return b""

    cached("fmu-trials", f"{archive.sha256} {interface}", run_trial)
    return archive, interface


def fmu_process(settings: Settings, context: PlantContext) -> Process:
    """Prepare the simulation. Raise `KeyProblem` if the rig file and the FMU do not fit, or it cannot start."""
    try:
        model = _model(settings, context)
        FmuPlant(model, context.sample_time_s).close()
        substeps = 1
        if model.interface is Interface.CO_SIMULATION:
            substeps = settings.substeps or converged_substeps(model, context)
    except FmuError as error:
        raise KeyProblem(_SOURCE_KEY, str(error)) from error

    def start(fractions: Mapping[str, float]) -> Plant:
        steps_in_tick = substeps_for(fractions)

        def simulate(step_s: float) -> FmuPlant:
            try:
                return FmuPlant(model, step_s, math.ceil(substeps / steps_in_tick))
            except FmuError as error:
                raise KeyProblem(_SOURCE_KEY, str(error)) from error

        if steps_in_tick == 1:
            return simulate(context.sample_time_s)
        return start_in_substeps(simulate, context, fractions)

    hashes = {model.archive.name: model.archive.sha256}
    return Process(ports=settings.ports(), sample_time_s=context.sample_time_s, start=start, binary_hashes=hashes)


def _model(settings: Settings, context: PlantContext) -> FmuModel:
    archive, interface = open_fmu(context.folder / settings.source, settings.interface)
    if settings.substeps and interface is not Interface.CO_SIMULATION:
        raise KeyProblem("plant.substeps", 'is for interface = "co-simulation". Model exchange chooses its own steps')
    numeric = {name: variable for name, variable in archive.variables.items() if variable.is_numeric}
    fmu_inputs = [name for name, variable in numeric.items() if variable.declaration.causality == "input"]

    def variables_of(role: str, signals: list[str], known: list[str]) -> dict[str, str]:
        names = {signal: settings.variables.get(signal, signal) for signal in signals}
        for signal, name in names.items():
            key = f"plant.variables.{signal}" if signal in settings.variables else f"plant.{role}"
            if name not in known:
                raise KeyProblem(key, f"{archive.name} has no {role} {name}. {nearest(name, known)}")
        return names

    inputs = variables_of("input", settings.input, fmu_inputs)
    outputs = variables_of("output", settings.output, list(numeric))
    driven = {archive.variables[name].storage: signal for signal, name in inputs.items()}
    if len(driven) < len(inputs):
        raise KeyProblem("plant.input", "two of these are one variable of the FMU, perhaps under an alias. Keep one")
    parameters = _parameters(archive, settings.parameters)
    for name in parameters:
        if signal := driven.get(archive.variables[name].storage):
            raise KeyProblem(f"plant.parameters.{name}", f"the rig drives this input. Set signals.{signal}.nominal")
    return FmuModel(
        archive=archive,
        interface=interface,
        inputs=inputs,
        outputs=outputs,
        start_values=parameters | {name: context.signals[signal].nominal for signal, name in inputs.items()},
        tolerance=settings.tolerance or DEFAULT_TOLERANCE,
    )


def _parameters(archive: Archive, table: Mapping[str, Any]) -> dict[str, Value]:
    settable = [name for name, variable in archive.variables.items() if variable.is_settable]
    values = {}
    for name, value in _by_full_name(table).items():
        key = f"plant.parameters.{name}"
        if name in archive.variables and name not in settable:
            raise KeyProblem(key, f"cannot be set: {archive.name} fixes it, or calculates it from others")
        if name not in settable:
            raise KeyProblem(key, f"{archive.name} has no such parameter. {nearest(name, settable)}")
        values[name] = _checked_value(key, archive.variables[name], value)
    return values


def _by_full_name(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten tables to `tank.area`, and lists to `k[1]`. A table comes last and wins, since `--set` writes one."""
    flat: dict[str, Any] = {}
    for name, value in sorted(table.items(), key=lambda item: (isinstance(item[1], dict), "[" in item[0])):
        if isinstance(value, dict):
            flat |= _by_full_name(value, f"{prefix}{name}.")
        elif isinstance(value, list):
            for index, element in np.ndenumerate(np.array(value, object)):
                flat[f"{prefix}{name}[{','.join(str(place + 1) for place in index)}]"] = element
        else:
            flat[prefix + name] = value
    return flat


def _checked_value(key: str, variable: Variable, value: object) -> Value:
    kind = variable.declaration.type
    if kind == "String" and isinstance(value, str):
        return value
    if not variable.is_numeric or not isinstance(value, int | float) or not math.isfinite(value):
        raise KeyProblem(key, f"is of the type {kind}, and cannot be {value!r}")
    low, high = (0, 1) if kind == "Boolean" else variable.limits
    if not variable.is_real:
        if value != round(value):
            raise KeyProblem(key, f"is of the type {kind}, so it must be a whole number, not {value}")
        low, high = max(low, -_LARGEST_INTEGER), min(high, _LARGEST_INTEGER)
    if not low <= value <= high:
        raise KeyProblem(key, f"{value:g} lies outside the model's limits [{low:g}, {high:g}]")
    return float(value)
