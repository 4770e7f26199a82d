"""Integrating an FMU's equations with CVode, and handling its events."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

from plant_sim.fmu.instance import Instance
from plant_sim.plant import SimulationError

# A model that needs more than these within one step is chattering, or is far too stiff, and would never end.
_MAX_SOLVER_STEPS = 100_000
_MAX_EVENTS = 10_000
_MAX_EVENT_ITERATIONS = 1_000

# Two times are the same if they differ by this fraction. CVode refuses to integrate over less.
_SAME_TIME = 1e-13

# What CVode's callbacks return: go on, try again with a shorter step, or give up.
_OK = 0
_RETRY = 1
_GIVE_UP = -1


def has_solver() -> bool:
    """Tell whether FMPy has CVode for this computer."""
    try:
        import fmpy.sundials  # noqa: F401
    except OSError:
        return False
    return True


class ModelExchange:
    """Advances an initialised FMU. A change of its inputs is an event, after which the solver starts afresh."""

    def __init__(
        self, instance: Instance, write_inputs: Callable[[Sequence[float]], None], step_s: float, tolerance: float
    ) -> None:
        """Settle the model's first event, and start the solver with this relative tolerance."""
        self._fmu = instance.fmu
        self._write_inputs = write_inputs
        is_fmi3 = instance.archive.is_fmi3
        self._update_discrete_states = self._fmu.updateDiscreteStates if is_fmi3 else self._fmu.newDiscreteStates
        self._inputs: list[float] | None = None
        self._time_s = 0.0
        self._next_event_s = math.inf
        self._lost_error: BaseException | None = None
        self._settle_event()
        self._solver = _cvode(instance, step_s, tolerance)

    def advance(self, inputs: Sequence[float], end_s: float) -> None:
        """Hold the inputs until `end_s`."""
        if (inputs := list(inputs)) != self._inputs:
            self._inputs = inputs
            self._handle_event(inputs)
        for _ in range(_MAX_EVENTS):
            stop_s = end_s if _has_reached(self._next_event_s, end_s) else self._next_event_s
            has_state_event = not _has_reached(self._time_s, stop_s) and self._integrate(stop_s)
            has_step_event, wants_to_end = self._fmu.completedIntegratorStep()
            if wants_to_end:
                raise SimulationError("the model ended the simulation")
            has_time_event = _has_reached(self._time_s, self._next_event_s)
            if has_time_event:
                # The model compares times exactly.
                self._time_s = max(self._time_s, self._next_event_s)
                self._fmu.setTime(self._time_s)
            if has_state_event or has_step_event or has_time_event:
                self._handle_event()
            if _has_reached(self._time_s, end_s):
                return
        raise SimulationError(f"the model has over {_MAX_EVENTS:,} events in one step. Give its switches hysteresis")

    def _integrate(self, stop_s: float) -> bool:
        """Run the solver, and tell whether it stopped early at a state event."""
        # Python only prints what is raised in a callback from C, Ctrl-C included, and C then goes on with wrong data.
        usual_hook = sys.unraisablehook
        sys.unraisablehook = self._keep_lost_error
        try:
            has_state_event, _, self._time_s = self._solver.step(self._time_s, stop_s)
        except RuntimeError as error:
            *_, cause = self._solver.error_info
            raise SimulationError(f"the solver gave up: {cause}") from error
        finally:
            sys.unraisablehook = usual_hook
            if self._lost_error:
                raise self._lost_error
        self._fmu.setTime(self._time_s)
        return bool(has_state_event)

    def _keep_lost_error(self, lost: Any) -> None:
        self._lost_error = self._lost_error or lost.exc_value

    def _handle_event(self, inputs: Sequence[float] | None = None) -> None:
        self._fmu.enterEventMode()
        if inputs is not None:
            self._write_inputs(inputs)
        self._settle_event()
        self._solver.reset(self._time_s)

    def _settle_event(self) -> None:
        for _ in range(_MAX_EVENT_ITERATIONS):
            needs_more, wants_to_end, _, _, has_next_event, next_event_s = self._update_discrete_states()
            if wants_to_end:
                raise SimulationError("the model ended the simulation")
            if not needs_more:
                self._next_event_s = next_event_s if has_next_event else math.inf
                self._fmu.enterContinuousTimeMode()
                return
        raise SimulationError(f"the model's discrete states do not settle in {_MAX_EVENT_ITERATIONS:,} iterations")


def _has_reached(time_s: float, goal_s: float) -> bool:
    return time_s >= goal_s * (1 - _SAME_TIME)


def _cvode(instance: Instance, step_s: float, tolerance: float) -> Any:
    from fmpy.fmi1 import FMICallException
    from fmpy.sundials import NV_DATA_S, CVodeSolver

    class Solver(CVodeSolver):  # type: ignore[misc]
        """Tells CVode when the model cannot be evaluated, which FMPy's class does not. `g` finds events."""

        def f(self, time_s: float, states: Any, derivatives: Any, _user_data: Any) -> int:
            try:
                self.set_time(time_s)
                if self.discrete:
                    # FMPy gives a model with no states a dummy one.
                    NV_DATA_S(derivatives)[0] = 0.0
                else:
                    self.set_x(NV_DATA_S(states), self.nx)
                    self.get_dx(NV_DATA_S(derivatives), self.nx)
            except FMICallException:
                return _RETRY
            return _OK

        def g(self, time_s: float, states: Any, indicators: Any, _user_data: Any) -> int:
            try:
                self.set_time(time_s)
                if not self.discrete:
                    self.set_x(NV_DATA_S(states), self.nx)
                self.get_z(indicators, self.nz)
            except FMICallException:
                return _GIVE_UP
            return _OK

    fmu = instance.fmu
    is_fmi3 = instance.archive.is_fmi3
    description = instance.archive.description
    return Solver(
        nx=fmu.getNumberOfContinuousStates() if is_fmi3 else description.numberOfContinuousStates,
        nz=fmu.getNumberOfEventIndicators() if is_fmi3 else description.numberOfEventIndicators,
        get_x=fmu.getContinuousStates,
        set_x=fmu.setContinuousStates,
        get_dx=fmu.getContinuousStateDerivatives if is_fmi3 else fmu.getDerivatives,
        get_z=fmu.getEventIndicators,
        get_nominals=fmu.getNominalsOfContinuousStates,
        set_time=fmu.setTime,
        # The inputs are held, so there is nothing to apply within a step.
        input=None,
        startTime=0.0,
        maxStep=step_s,
        relativeTolerance=tolerance,
        maxNumSteps=_MAX_SOLVER_STEPS,
    )
