"""The paper's reduced model (section 4.1): proper orthogonal decomposition (POD), then Galerkin projection.

The model's state c holds the coefficient of each mode, the moisture's first. Modes have unit length over the 1,000
cells. That is the paper's inner product with ΔV = 1 mm³, the only scale at which its filter's Q = I and P0 make sense.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

from plant_sim.dryer.equations import rates_of_each
from plant_sim.dryer.grid import Floats, Grid, split_fields
from plant_sim.dryer.parameters import Parameters

# The step in each coefficient for the Jacobian's central differences. It is about the cube root of the round-off.
_DIFFERENCE_STEP = 1e-5
# The integrator's relative and absolute tolerance, far below the error that the reduction itself makes.
_INTEGRATION_TOLERANCE = 1e-6


@dataclass(frozen=True)
class ReducedModel:
    """The model state ≈ mean + modes @ c: equation (26).

    Attributes:
        chip: The chip's constants.
        grid: Its finite volumes.
        mean: The state's mean over the snapshots.
        modes: A column for each mode.
        projection: The modes, weighted so that a product with them is the inner product over the cells.
        energy: The fraction of the squared singular values that the kept modes have: of moisture, then of temperature.
    """

    chip: Parameters
    grid: Grid
    mean: Floats
    modes: Floats
    projection: Floats
    energy: tuple[float, float]

    def expand(self, c: Floats) -> Floats:
        """Convert coefficients to a state of the finite volumes, or each row of them to a row."""
        return self.mean + c @ self.modes.T

    def project(self, state: Floats) -> Floats:
        """Find the coefficients that come nearest to a state of the finite volumes."""
        return (state - self.mean) @ self.projection

    def uniform(self, moisture: float, temperature: float) -> Floats:
        """Find the coefficients that come nearest to a uniform chip."""
        return self.project(np.repeat([moisture, temperature], self.grid.node_count))

    def rates(self, c: Floats, air: float) -> Floats:
        """Compute dc/dt for `c`, or for each row of it, by projecting the nonlinear finite-volume balances."""
        changes = rates_of_each(self.chip.packed(), self.grid.arrays, air, np.atleast_2d(self.expand(c)))
        return np.asarray(changes @ self.projection).reshape(c.shape)

    def jacobian(self, c: Floats, air: float) -> Floats:
        """Differentiate `rates` with respect to `c`, by central differences."""
        identity = np.eye(len(c))
        perturbed = c + _DIFFERENCE_STEP * np.vstack([identity, -identity])
        forward, backward = np.split(self.rates(perturbed, air), 2)
        return np.asarray((forward - backward).T / (2 * _DIFFERENCE_STEP))

    def simulate(self, start: Floats, air: float, times_s: Floats) -> Floats:
        """Integrate from `start` in air of constant temperature, and return a row of coefficients for each time."""
        run = solve_ivp(
            lambda _, c: self.rates(c, air),
            t_span=(times_s[0], times_s[-1]),
            y0=start,
            method="LSODA",
            t_eval=times_s,
            rtol=_INTEGRATION_TOLERANCE,
            atol=_INTEGRATION_TOLERANCE,
        )
        if not run.success:
            raise np.linalg.LinAlgError(f"the reduced model cannot be integrated: {run.message}")
        return np.asarray(run.y.T)


def reduce(chip: Parameters, grid: Grid, snapshots: Floats, modes_per_field: int) -> ReducedModel:
    """Make a reduced model from snapshots of the state, a row each. Each field gets modes of its own."""
    mean = snapshots.mean(axis=0)
    cells_per_node = grid.volume * grid.node.size
    moisture, temperature = split_fields(snapshots - mean)
    moisture_modes, moisture_values = principal_modes(moisture, cells_per_node)
    temperature_modes, temperature_values = principal_modes(temperature, cells_per_node)
    modes = block_diag(moisture_modes[:, :modes_per_field], temperature_modes[:, :modes_per_field])

    def kept_energy(singular_values: Floats) -> float:
        return float(np.sum(singular_values[:modes_per_field] ** 2) / np.sum(singular_values**2))

    return ReducedModel(
        chip=chip,
        grid=grid,
        mean=mean,
        modes=modes,
        projection=modes * np.tile(cells_per_node, 2)[:, None],
        energy=(kept_energy(moisture_values), kept_energy(temperature_values)),
    )


def principal_modes(snapshots: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Find the POD modes of one field.

    Args:
        snapshots: A row for each snapshot, and a column for each node.
        weights: Each node's weight in the inner product.

    Returns:
        The modes as orthonormal columns, the strongest first, and their singular values.
    """
    _, singular_values, right_vectors = np.linalg.svd(snapshots * np.sqrt(weights), full_matrices=False)
    modes = right_vectors.T / np.sqrt(weights)[:, None]
    # A mode's sign is arbitrary. Making its largest entry positive keeps generated code the same on every computer.
    largest_entries = modes[np.abs(modes).argmax(axis=0), np.arange(len(singular_values))]
    return modes * np.sign(largest_entries), singular_values
