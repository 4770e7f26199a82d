"""The paper's reduced model (section 4.1) and its filter (appendix B), in floating point.

Modes have unit length over the 1,000 cells. That is the paper's inner product with ΔV = 1 mm³, the
only scale at which its Q = I and P0 make sense.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm

from plant_sim.dryer.equations import rates_of_each
from plant_sim.dryer.grid import Floats, Grid
from plant_sim.dryer.parameters import Parameters

_NUDGE = 1e-5
_COVARIANCE_STEP_S = 1.0


def principal_modes(snapshots: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """(modes, singular values) of a row a snapshot. Modes are columns, orthonormal under the weights."""
    _, values, rows = np.linalg.svd(snapshots * np.sqrt(weights), full_matrices=False)
    modes = rows.T / np.sqrt(weights)[:, None]
    # A mode's sign is LAPACK's whim. Fixing it keeps generated code the same from one computer to the next.
    return modes * np.sign(modes[np.abs(modes).argmax(axis=0), np.arange(len(values))]), values


@dataclass(frozen=True)
class ReducedModel:
    """state ≈ mean + modes @ c, equation (26). Methods take one `c`, or a row each."""

    chip: Parameters
    grid: Grid
    mean: Floats
    modes: Floats
    projection: Floats
    """The inner products with the modes."""
    energy: tuple[float, float]
    """What the kept moisture and temperature modes hold of the squared singular values."""

    def expand(self, c: Floats) -> Floats:
        return self.mean + c @ self.modes.T

    def project(self, state: Floats) -> Floats:
        return (state - self.mean) @ self.projection

    def uniform(self, moisture: float, temperature: float) -> Floats:
        return self.project(np.repeat([moisture, temperature], len(self.grid.volume)))

    def rates(self, c: Floats, air: float) -> Floats:
        """Galerkin's projection of the finite-volume balances, with their true nonlinear laws."""
        changes = rates_of_each(self.chip.packed(), self.grid.arrays, air, np.atleast_2d(self.expand(c)))
        return np.asarray(changes @ self.projection).reshape(c.shape)

    def jacobian(self, c: Floats, air: float) -> Floats:
        ahead, behind = np.split(self.rates(c + _NUDGE * np.vstack([np.eye(len(c)), -np.eye(len(c))]), air), 2)
        return np.asarray((ahead - behind).T / (2 * _NUDGE))

    def simulate(self, start: Floats, air: float, times_s: Floats) -> Floats:
        """`c` at each time, in steady air."""
        span = (times_s[0], times_s[-1])
        run = solve_ivp(lambda _, c: self.rates(c, air), span, start, "LSODA", times_s, rtol=1e-6, atol=1e-6)
        if not run.success:
            raise np.linalg.LinAlgError(f"the reduced model cannot be integrated: {run.message}")
        return np.asarray(run.y.T)


def reduce(chip: Parameters, grid: Grid, snapshots: Floats, modes_a_field: int) -> ReducedModel:
    """Proper orthogonal decomposition of the moisture and of the temperature, each about its mean over time."""
    mean, cells = snapshots.mean(axis=0), grid.volume * grid.node.size
    fields = [principal_modes(field, cells) for field in np.hsplit(snapshots - mean, 2)]
    modes = block_diag(*(vectors[:, :modes_a_field] for vectors, _ in fields))
    water, heat = (float(np.sum(values[:modes_a_field] ** 2) / np.sum(values**2)) for _, values in fields)
    return ReducedModel(chip, grid, mean, modes, modes * np.tile(cells, 2)[:, None], (water, heat))


def errors(grid: Grid, true: Floats, estimated: Floats) -> tuple[float, float, float]:
    """(ε_T, ε_x, ε_X) of two histories of the state: rms error over the truth's span, equation (52)."""
    (moisture, temperature), (water, heat) = np.hsplit(true, 2), np.hsplit(estimated - true, 2)
    return (
        float(np.sqrt(np.mean(heat**2 @ grid.volume)) / np.ptp(temperature)),
        float(np.sqrt(np.mean(water**2 @ grid.volume)) / np.ptp(moisture)),
        float(np.sqrt(np.mean((water @ grid.volume) ** 2)) / np.ptp(moisture @ grid.volume)),
    )


def kalman_estimates(
    model: ReducedModel, readings: Floats, air: float, sample_time_s: float, first_guess: float, first_variance: float
) -> Floats:
    """The continuous-discrete extended Kalman filter, with Q = I and R = 1. Gives `c` at each reading.

    Between readings Ṗ = F P + P Fᵀ + Q is solved a second at a time, with F taken at the middle of each.
    """
    sensor = np.concatenate([np.zeros_like(model.grid.sensor), model.grid.sensor])
    H, c = sensor @ model.modes, model.uniform(first_guess, readings[0])
    n, pieces = len(c), int(np.ceil(sample_time_s / _COVARIANCE_STEP_S))
    P, estimates = first_variance * np.eye(n), [c]
    for reading in readings[1:]:
        path = model.simulate(c, air, np.linspace(0, sample_time_s, 2 * pieces + 1))
        for middle in path[1::2]:
            F = model.jacobian(middle, air)
            # Van Loan's block exponential holds the transition matrix and the integral of the noise.
            block = expm(np.block([[-F, np.eye(n)], [np.zeros((n, n)), F.T]]) * sample_time_s / pieces)
            P = block[n:, n:].T @ (P @ block[n:, n:] + block[:n, n:])
        K = P @ H / (H @ P @ H + 1.0)
        c = path[-1] + K * (reading - sensor @ model.expand(path[-1]))
        P = P - np.outer(K, H @ P)
        estimates.append(c)
    return np.array(estimates)
