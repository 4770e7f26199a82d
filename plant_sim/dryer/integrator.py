"""The integration of the chip's balances, by a Runge-Kutta-Chebyshev (RKC) method with error control.

The method is Sommeijer, Shampine and Verwer's (1997), of second order, and the symbols are theirs. It is explicit, and
stays stable on diffusion by adding stages: s of them are stable for steps up to 0.65 s² over the fastest rate of decay.
"""

from __future__ import annotations

import math
from typing import Any

import numba
import numpy as np

from plant_sim.dryer.equations import rates
from plant_sim.dryer.grid import Floats, GridArrays

# In the error of a step, 1 kg/kg of moisture counts as this many kelvin: each is about the range of a run.
KELVIN_A_MOISTURE = 100.0

# What `advance` returns in place of a step's length when it gives up.
GAVE_UP = 0.0

# The work that one call may do, in evaluations of the balances, so that no chip can hang a run. The default chip takes
# about ten for a sample.
_MAX_EVALUATIONS = 10_000
_EXTRA_EVALUATIONS_PER_S = 100

# A step has at most this many stages, since round-off grows with their square.
_MAX_STAGES = 200
# The largest product of a step and the fastest rate, with a margin below the limit of 0.65 s².
_MAX_STIFFNESS = 0.6 * _MAX_STAGES**2
# For each unit of that product, s² must be this much: 1 / 0.65.
_SQUARED_STAGES_PER_STIFFNESS = 1.54

# The next step is this fraction of the one that would just meet the tolerance, so that few are rejected.
_STEP_SAFETY_FACTOR = 0.9
# From one step to the next, the length changes by a factor within these, since the error is only an estimate.
_MIN_STEP_FACTOR = 0.1
_MAX_STEP_FACTOR = 5.0
# Added to the error, which is exactly zero for a chip in equilibrium.
_ERROR_FLOOR = 1e-9

_compiled = numba.njit(cache=True, error_model="numpy")


@_compiled
def advance(
    packed: Any, arrays: GridArrays, air: float, state: Floats, duration_s: float, step_s: float, tolerance_k: float
) -> float:
    """Integrate the state in place, in air of constant temperature.

    Args:
        packed: The chip, from `Parameters.packed`.
        arrays: The grid, from `Grid.arrays`.
        air: The air's temperature, in K.
        state: Every node's moisture, then every node's temperature.
        duration_s: How far to advance.
        step_s: The length of step to try first.
        tolerance_k: The root-mean-square error that one step may make.

    Returns:
        The length of step to try next. It is `GAVE_UP` if the chip changes too fast to simulate.
    """
    size = len(state)
    slope = np.empty(size)
    new_state = np.empty(size)
    new_slope = np.empty(size)
    fastest_rate = rates(packed, arrays, air, state, slope)
    remaining_s = duration_s
    evaluations = 0
    while remaining_s > 0:
        if evaluations > _MAX_EVALUATIONS + _EXTRA_EVALUATIONS_PER_S * duration_s or not fastest_rate < math.inf:
            return GAVE_UP

        # Divide the remaining time into equal steps h, and take as many stages as keep one stable.
        step_s = min(step_s, _MAX_STIFFNESS / fastest_rate)
        h = remaining_s / np.ceil(remaining_s / step_s)
        stages = 1 + int(math.sqrt(1.0 + _SQUARED_STAGES_PER_STIFFNESS * h * fastest_rate))
        evaluations += stages

        _take_step(packed, arrays, air, state, slope, h=h, stages=stages, stage=new_state)
        new_fastest_rate = rates(packed, arrays, air, new_state, new_slope)
        relative_error = _step_error_k(state, slope, new_state, new_slope, h) / tolerance_k
        if relative_error <= 1.0:
            for i in range(size):
                state[i] = new_state[i]
                slope[i] = new_slope[i]
            fastest_rate = new_fastest_rate
            remaining_s -= h
        step_s = h * _step_factor(relative_error)
    return step_s


@_compiled
def _take_step(
    packed: Any, arrays: GridArrays, air: float, state: Floats, slope: Floats, h: float, stages: int, stage: Floats
) -> None:
    """Take one step of length h from `state`, whose rate of change is `slope`, and leave the result in `stage`.

    Each stage follows from the two before it, as the Chebyshev polynomials T_j do. In the names here, `_1` marks the
    value for stage j − 1 and `_2` that for stage j − 2. `dT` is a polynomial's derivative. All are taken at w0.
    """
    size = len(state)
    # The method's damping is 2/13. w1 is T_s' / T_s'', in closed form from T_s = cosh(s · angle).
    w0 = 1.0 + 2.0 / (13.0 * stages**2)
    angle = math.acosh(w0)
    sinh_squared = w0 * w0 - 1.0
    w1 = sinh_squared / (stages * math.sqrt(sinh_squared) / math.tanh(stages * angle) - w0)

    # Stage 0 is the state, and stage 1 is a short Euler step.
    T_2 = 1.0
    T_1 = w0
    dT_2 = 0.0
    dT_1 = 1.0
    b_2 = 0.25 / w0**2
    b_1 = b_2
    earlier_stage = np.empty(size)
    stage_slope = np.empty(size)
    for i in range(size):
        earlier_stage[i] = state[i]
        stage[i] = state[i] + h * b_1 * w1 * slope[i]

    for j in range(2, stages + 1):
        T = 2 * w0 * T_1 - T_2
        dT = 2 * w0 * dT_1 - dT_2 + 2 * T_1
        # b is T'' / T'², with T'' from Chebyshev's differential equation.
        b = (j * j * T - w0 * dT) / (sinh_squared * dT**2)
        mu = 2 * w0 * b / b_1
        nu = -b / b_2
        h_mu_tilde = 2 * h * w1 * b / b_1
        a_1 = 1.0 - b_1 * T_1

        rates(packed, arrays, air, stage, stage_slope)
        for i in range(size):
            from_stages = mu * (stage[i] - state[i]) + nu * (earlier_stage[i] - state[i])
            from_slopes = h_mu_tilde * (stage_slope[i] - a_1 * slope[i])
            earlier_stage[i] = stage[i]
            stage[i] = state[i] + (from_stages + from_slopes)

        T_2 = T_1
        T_1 = T
        dT_2 = dT_1
        dT_1 = dT
        b_2 = b_1
        b_1 = b


@_compiled
def _step_error_k(state: Floats, slope: Floats, new_state: Floats, new_slope: Floats, h: float) -> float:
    """Estimate a step's root-mean-square error: 0.8 times its distance from what the trapezoidal rule gives."""
    size = len(state)
    sum_of_squares = 0.0
    for i in range(size):
        error = 0.8 * (state[i] - new_state[i]) + 0.4 * h * (slope[i] + new_slope[i])
        is_moisture = 2 * i < size
        error_k = error * KELVIN_A_MOISTURE if is_moisture else error
        sum_of_squares += error_k**2
    return math.sqrt(sum_of_squares / size)


@_compiled
def _step_factor(relative_error: float) -> float:
    """Choose how much longer the next step is than the last, whose error grows with the cube of its length."""
    if not relative_error < math.inf:
        return _MIN_STEP_FACTOR
    factor: float = _STEP_SAFETY_FACTOR / (relative_error + _ERROR_FLOOR) ** (1 / 3)
    return min(max(factor, _MIN_STEP_FACTOR), _MAX_STEP_FACTOR)
