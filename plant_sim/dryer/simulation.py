"""The truth: the finite-volume chip, integrated by a Runge-Kutta-Chebyshev method with error control.

The method (Sommeijer, Shampine and Verwer's, of second order) is explicit, and stays stable on
diffusion by adding stages: s of them reach 0.65 s² along the negative axis.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from plant_sim.dryer.equations import rates
from plant_sim.dryer.grid import SHAPE, Floats, Grid, Integers, make_grid
from plant_sim.dryer.parameters import COLDEST_K, HOTTEST_K, Parameters
from plant_sim.plant import ParameterError

AIR, SURFACE, MOISTURE = "air", "surface", "moisture"
SECTION_SHAPE = (SHAPE[0] // 2, (SHAPE[2] + 1) // 2)
SECTION = tuple(f"cell_{i}_{k}" for i, k in np.ndindex(SECTION_SHAPE))
"""Moisture in a quarter of the cut at mid-width: i cells in from the end grain, k down from the top."""

TOLERANCE_K = 0.002
KELVIN_A_MOISTURE = 100.0
"""An error of 1 kg/kg in a step counts as this many kelvin."""
_MOST_STAGES = 200
_MOST_EVALUATIONS, _MORE_A_SECOND = 10_000, 100
"""The work allowed in one sample. The usual chip takes about ten evaluations."""


def section_nodes(grid: Grid) -> Integers:
    return grid.node[: SECTION_SHAPE[0], SHAPE[1] // 2, : SECTION_SHAPE[1]].ravel()


class Chip:
    """A `Plant`. `state` is every node's moisture, then every node's temperature."""

    inputs = (AIR,)
    outputs = (SURFACE, MOISTURE, *SECTION)

    def __init__(
        self, chip: Parameters, sample_time_s: float, grid: Grid | None = None, tolerance_k: float = TOLERANCE_K
    ) -> None:
        self.grid = grid = grid or make_grid(chip)
        self.state = np.repeat([float(chip.initial_moisture), chip.initial_temperature], len(grid.volume))
        self._constants = chip.packed(), grid.arrays
        self._sample_time_s, self._tolerance_k, self._step_s = float(sample_time_s), tolerance_k, 0.1
        self._reading = np.zeros((len(self.outputs), len(self.state)))
        self._reading[0, len(grid.volume) :], self._reading[1, : len(grid.volume)] = grid.sensor, grid.volume
        self._reading[2 + np.arange(len(SECTION)), section_nodes(grid)] = 1.0

    def read(self) -> Sequence[float]:
        values: list[float] = (self._reading @ self.state).tolist()
        return values

    def step(self, inputs: Sequence[float]) -> None:
        air = float(inputs[0])
        if not COLDEST_K <= air <= HOTTEST_K:
            cause = f"air at {air:g} K is beyond the dryer's {COLDEST_K:g} to {HOTTEST_K:g} K. Check the scenario"
            raise ParameterError("plant", cause)
        self._step_s = _advance(*self._constants, air, self.state, self._sample_time_s, self._step_s, self._tolerance_k)
        if not self._step_s:
            raise ParameterError("plant", "this chip changes too fast to simulate. Check its size and coefficients")


def history(chip: Parameters, air: Floats, sample_time_s: float, grid: Grid | None = None) -> Floats:
    """The state at each sample, before that sample's air acts."""
    plant = Chip(chip, sample_time_s, grid)
    states = np.empty((len(air), len(plant.state)))
    for state, temperature in zip(states, air, strict=True):
        state[:] = plant.state
        plant.step([temperature])
    return states


@numba.njit(cache=True, error_model="numpy")
def _advance(
    packed: Any, arrays: Any, air: float, state: Floats, span_s: float, step_s: float, tolerance_k: float
) -> float:
    """Move `state` on by `span_s`. Gives the step to try next, or zero if the work has no end in sight."""
    size = len(state)
    slope, change, last, before = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    fastest, left_s, evaluations = rates(packed, arrays, air, state, slope), span_s, 0
    while left_s > 0:
        if evaluations > _MOST_EVALUATIONS + _MORE_A_SECOND * span_s or not fastest < math.inf:
            return 0.0
        step_s = min(step_s, 0.6 * _MOST_STAGES**2 / fastest)
        h = left_s / np.ceil(left_s / step_s)
        stages = 1 + int(math.sqrt(1.0 + 1.54 * h * fastest))
        evaluations += stages

        # The Chebyshev polynomials at w0 follow from angle: T_j = cosh(j·angle).
        w0 = 1.0 + 2.0 / (13.0 * stages**2)
        angle, gap = math.acosh(w0), w0 * w0 - 1.0
        w1 = gap / (stages * math.sqrt(gap) / math.tanh(stages * angle) - w0)
        b_last = b_before = 0.25 / w0**2
        value_last, value_before, slope_last, slope_before = w0, 1.0, 1.0, 0.0
        for i in range(size):
            before[i], last[i] = state[i], state[i] + h * b_last * w1 * slope[i]
        for j in range(2, stages + 1):
            value, derivative = 2 * w0 * value_last - value_before, 2 * w0 * slope_last - slope_before + 2 * value_last
            b = (j * j * value - w0 * derivative) / (gap * derivative**2)
            mu, nu, push = 2 * w0 * b / b_last, -b / b_before, 2 * h * w1 * b / b_last
            lag = 1.0 - b_last * value_last
            rates(packed, arrays, air, last, change)
            for i in range(size):
                moved = mu * (last[i] - state[i]) + nu * (before[i] - state[i]) + push * (change[i] - lag * slope[i])
                before[i], last[i] = last[i], state[i] + moved
            b_last, b_before = b, b_last
            value_last, value_before, slope_last, slope_before = value, value_last, derivative, slope_last

        fastest_after, squares = rates(packed, arrays, air, last, change), 0.0
        for i in range(size):
            miss = 0.8 * (state[i] - last[i]) + 0.4 * h * (slope[i] + change[i])
            squares += (miss * (KELVIN_A_MOISTURE if 2 * i < size else 1.0)) ** 2
        error = math.sqrt(squares / size) / tolerance_k
        if error <= 1.0:
            for i in range(size):
                state[i], slope[i] = last[i], change[i]
            fastest, left_s = fastest_after, left_s - h
        step_s = h * (min(max(0.9 / (error + 1e-9) ** (1 / 3), 0.1), 5.0) if error < math.inf else 0.1)
    return step_s
