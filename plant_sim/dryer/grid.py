"""The chip's finite volumes. Axis 0 runs along the fibre, 1 across the width, and 2 through the thickness."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plant_sim.dryer.parameters import Parameters

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

# The number of cells along each axis. They are the paper's: cubes of 1 mm, in the default chip.
SHAPE = (10, 20, 5)
_FIBRE_AXIS = 0

# A grid's `volume`, `area`, `pairs`, `for_water` and `for_heat`, as compiled code takes them.
GridArrays = tuple[Floats, Floats, Integers, Floats, Floats]


@dataclass(frozen=True)
class Grid:
    """The nodes of the model. A node stands for one cell or, in a folded grid, for a cell and its mirror images.

    Every size is per m³ of chip.

    Attributes:
        node: The node of each cell, so that `values[grid.node]` is a field in three dimensions.
        volume: Each node's fraction of the chip's volume.
        area: Each node's area that is open to the air, in m².
        pairs: A row for each inner face, with the two nodes that it joins.
        for_water: Each inner face's conductance for water, per unit of diffusivity across the fibre. It is the face's
            area over the distance between its nodes, times the diffusivity ratio if that runs along the fibre.
        for_heat: The same for heat, per unit of conductivity across the fibre.
        sensor: Each node's weight in the sensor's reading, which is the mean temperature of the visible cells.
    """

    node: Integers
    volume: Floats
    area: Floats
    pairs: Integers
    for_water: Floats
    for_heat: Floats
    sensor: Floats

    @property
    def node_count(self) -> int:
        """The number of nodes. A state vector is twice as long."""
        return len(self.volume)

    @property
    def arrays(self) -> GridArrays:
        """The arrays that the balances need, as compiled code takes them."""
        return self.volume, self.area, self.pairs, self.for_water, self.for_heat

    def laplacian(self, conductance: Floats) -> Floats:
        """Build the matrix L for which `L @ field` is each node's net inflow.

        Args:
            conductance: A value for each inner face: `for_water` or `for_heat`.

        Returns:
            A symmetric matrix, with a row and a column for each node.
        """
        identity = np.eye(self.node_count)
        difference = identity[self.pairs[:, 0]] - identity[self.pairs[:, 1]]
        return np.asarray(-difference.T @ (conductance[:, None] * difference))


def make_grid(chip: Parameters, *, folded: bool = True) -> Grid:
    """Divide a chip into finite volumes.

    Args:
        chip: Gives the size, the ratios along the fibre, and the sensor's view.
        folded: Whether mirror images share a node, which leaves 150 nodes of 1,000. The air is the same on every face,
            so the chip stays symmetric and folding is exact.

    Returns:
        The nodes, and the faces between them.
    """
    node = _number_nodes(folded)
    node_count = node.max() + 1
    cell_volume = 1 / node.size

    area = np.zeros(node_count)
    # For each pair of neighbouring nodes, the conductances for water and for heat.
    faces: dict[tuple[int, int], Floats] = {}
    for axis, edge_m in enumerate((chip.length, chip.width, chip.thickness)):
        layers = np.moveaxis(node, axis, 0)
        spacing_m = edge_m / SHAPE[axis]
        np.add.at(area, layers[[0, -1]].ravel(), cell_volume / spacing_m)
        ratios = np.array([chip.diffusivity_ratio, chip.conductivity_ratio] if axis == _FIBRE_AXIS else [1.0, 1.0])
        for one, other in zip(layers[:-1].ravel().tolist(), layers[1:].ravel().tolist(), strict=True):
            # Nothing flows between a cell and its own mirror image.
            if one != other:
                pair = (min(one, other), max(one, other))
                faces[pair] = faces.get(pair, 0.0) + ratios * cell_volume / spacing_m**2
    for_water, for_heat = np.array(list(faces.values())).T.copy()

    # A neighbouring chip hides one end of the face: the sensor sees whole columns from the other end, then part of one.
    visible_nodes = node[0].ravel()[: chip.visible_cells]
    return Grid(
        node=node,
        volume=np.bincount(node.ravel()).astype(float) * cell_volume,
        area=area,
        pairs=np.array(list(faces)),
        for_water=for_water,
        for_heat=for_heat,
        sensor=np.bincount(visible_nodes, minlength=node_count) / chip.visible_cells,
    )


def split_fields(states: Floats) -> tuple[Floats, Floats]:
    """Split a state vector, or each row of several, into the moistures and the temperatures."""
    moisture, temperature = np.hsplit(states, 2)
    return moisture, temperature


def _number_nodes(folded: bool) -> Integers:
    """Give each cell the number of its node. In a folded grid, only its distances from the nearest faces count."""
    positions = list(np.indices(SHAPE))
    if folded:
        positions = [np.minimum(index, cells - 1 - index) for index, cells in zip(positions, SHAPE, strict=True)]
    return np.asarray(np.ravel_multi_index(positions, [position.max() + 1 for position in positions]))
