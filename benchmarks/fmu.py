"""What the rig adds to each step of an FMU."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import fmpy

from benchmarks import Row
from benchmarks._heater import heater_members, write_fmu
from plant_sim.fmu import Interface
from plant_sim.fmu.archive import Archive
from plant_sim.fmu.simulation import FmuModel, FmuPlant

_STEPS = 2000
_REPEATS = 5
_STEP_S = 2.0
_GOAL_US = 30
_VALVE = [0]
_TEMPERATURE = [1]


def rows() -> Iterator[Row]:
    """Measure each figure. The input changes at every step, as it does in a loop."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Archive(write_fmu(Path(folder, "heater.fmu"), heater_members(2)))
        archive.unpack(folder)
        for interface, bare_step in _BARE_STEPS.items():
            model = FmuModel(archive=archive, interface=interface, inputs={"u": "valve"}, outputs={"y": "temperature"})
            with closing(FmuPlant(model, _STEP_S)) as plant:
                ours_us, bare_us = _step_times_us(_our_step(plant), bare_step(folder, model))
            added_us = ours_us - bare_us
            measured = f"{added_us:.1f} µs, on FMPy's {bare_us:.1f} µs"
            yield Row(f"Added to a step of {interface}", measured, f"under {_GOAL_US} µs", added_us < _GOAL_US)


def _step_times_us(*steps: Callable[[int], object]) -> list[float]:
    """Time the functions in turn, so that each meets the same load. Return the least processor time of each."""
    best_us = [float("inf")] * len(steps)
    for repeat in range(_REPEATS):
        for position, step in enumerate(steps):
            started = time.process_time()
            for number in range(repeat * _STEPS, (repeat + 1) * _STEPS):
                step(number)
            best_us[position] = min(best_us[position], 1e6 * (time.process_time() - started) / _STEPS)
    return best_us


def _our_step(plant: FmuPlant) -> Callable[[int], object]:
    def step(number: int) -> object:
        plant.step([number % 2])
        return plant.read()

    return step


def _initialised(folder: str, model: FmuModel, kind: str) -> fmpy.fmi2.FMU2Model:
    fmu = fmpy.instantiate_fmu(folder, model.archive.description, kind)
    fmu.setupExperiment()
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    return fmu


def _bare_cosimulation(folder: str, model: FmuModel) -> Callable[[int], object]:
    fmu = _initialised(folder, model, "CoSimulation")

    def step(number: int) -> object:
        fmu.setReal(_VALVE, [number % 2])
        fmu.doStep(number * _STEP_S, _STEP_S)
        return fmu.getReal(_TEMPERATURE)

    return step


def _bare_model_exchange(folder: str, model: FmuModel) -> Callable[[int], object]:
    from fmpy.simulation import Input
    from fmpy.sundials import CVodeSolver

    fmu = _initialised(folder, model, "ModelExchange")
    solver = CVodeSolver(
        nx=2,
        nz=1,
        get_x=fmu.getContinuousStates,
        set_x=fmu.setContinuousStates,
        get_dx=fmu.getDerivatives,
        get_z=fmu.getEventIndicators,
        get_nominals=fmu.getNominalsOfContinuousStates,
        set_time=fmu.setTime,
        input=Input(fmu, model.archive.description, None),
        startTime=0.0,
        maxStep=_STEP_S,
        relativeTolerance=model.tolerance,
    )

    def step(number: int) -> object:
        fmu.enterEventMode()
        fmu.setReal(_VALVE, [number % 2])
        fmu.newDiscreteStates()
        fmu.enterContinuousTimeMode()
        solver.reset(number * _STEP_S)
        solver.step(number * _STEP_S, (number + 1) * _STEP_S)
        fmu.setTime((number + 1) * _STEP_S)
        fmu.completedIntegratorStep()
        return fmu.getReal(_TEMPERATURE)

    return step


_BARE_STEPS = {Interface.CO_SIMULATION: _bare_cosimulation, Interface.MODEL_EXCHANGE: _bare_model_exchange}
