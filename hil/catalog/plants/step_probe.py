"""Finding out whether someone's simulation stays the same plant when it is stepped in substeps."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import closing

import numpy as np

from hil.catalog.plant import PlantContext
from hil.core.arrays import FloatArray
from hil.core.errors import KeyProblem
from hil.core.signals import Signal
from plant_sim.plant import Plant

# A step response is watched for the first of these many ticks in which it shows. A dead time may be long.
PROBE_TICKS = (200, 10_000)

# The step, as a fraction of the input's span.
_STEP_SIZE = 0.05

# The two responses may differ by this fraction of their size. Euler's rule does, with 4 ticks in a time constant.
_TOLERANCE = 0.05

# An output that moves by less than this fraction of its value has moved only by round-off.
_ROUND_OFF = 1e-9

# An unstable plant is watched only until an output passes this.
RUNAWAY = 1e12

_REMEDY = "or make the loop's delay a whole number of ticks"


def check_honours_sample_time(
    key: str, simulate: Callable[[float], Plant], context: PlantContext, substeps: int, stepped: Collection[str]
) -> None:
    """Raise `KeyProblem` unless a step response is the same in whole ticks and in substeps.

    Args:
        key: What to blame.
        simulate: Starts the simulation, given the length of its step in seconds.
        context: Gives the length of a tick, and the signals.
        substeps: How many steps there would be in a tick.
        stepped: The inputs to step. The others stay at their nominal values.
    """

    def step_response(steps_in_tick: int, ticks: int) -> FloatArray:
        with closing(simulate(context.sample_time_s / steps_in_tick)) as plant:
            signals = [context.signals[name] for name in plant.inputs]
            inputs = [stepped_value(signal) if signal.name in stepped else signal.nominal for signal in signals]
            rows = [list(plant.read())]
            while len(rows) <= ticks and abs(sum(rows[-1])) < RUNAWAY:
                for _ in range(steps_in_tick):
                    plant.step(inputs)
                rows.append(list(plant.read()))
            return np.array(rows)

    need = f"a delay of a fraction of a tick needs the class to take {substeps} steps in a tick"
    for ticks in PROBE_TICKS:
        whole = step_response(1, ticks)
        sizes = np.ptp(whole, axis=0)
        moved = sizes > _ROUND_OFF * np.abs(whole).max(axis=0)
        if moved.any():
            break
    else:
        cause = f"no output answered a step in {ticks:,} ticks, so that could not be checked"
        raise KeyProblem(key, f"{need}, and {cause}. Check the class, {_REMEDY}")

    fine = step_response(substeps, len(whole) - 1)
    difference = (np.abs(fine - whole[: len(fine)]).max(axis=0)[moved] / sizes[moved]).max()
    if not difference <= _TOLERANCE:
        raise KeyProblem(
            key,
            f"{need}, and its step response then differs by {difference:.0%}. The limit is {_TOLERANCE:.0%}. "
            f"Make step() advance accurately by the sample_time_s that the class is given, {_REMEDY}",
        )


def stepped_value(signal: Signal) -> float:
    """Return a value a little way from the nominal one, on the side that has more headroom."""
    if not signal.has_range:
        return signal.nominal + _STEP_SIZE * max(abs(signal.nominal), 1.0)
    direction = 1 if signal.high - signal.nominal >= signal.nominal - signal.low else -1
    return signal.nominal + direction * _STEP_SIZE * signal.span
