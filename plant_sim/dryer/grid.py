"""The finite volumes. Axis 0 runs along the fibre, 1 across the width, 2 through the thickness."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plant_sim.dryer.parameters import Parameters

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
SHAPE = (10, 20, 5)


@dataclass(frozen=True)
class Grid:
    """Nodes, each standing for one cell or for all its mirror images. Sizes are shares of the chip's volume."""

    node: Integers
    """Of each of the 1,000 cells, so that `values[grid.node]` is a field in three dimensions."""
    volume: Floats
    area: Floats
    """Open to the air, in m² to one m³ of chip."""
    pairs: Integers
    """The two nodes of each inner face."""
    for_water: Floats
    """Each inner face's area over the distance across it, times the fibre's ratio where it applies."""
    for_heat: Floats
    sensor: Floats
    """Each node's weight in the mean over the visible cells."""

    @property
    def arrays(self) -> tuple[Floats, Floats, Integers, Floats, Floats]:
        """For compiled code."""
        return self.volume, self.area, self.pairs, self.for_water, self.for_heat

    def laplacian(self, conductance: Floats) -> Floats:
        """L, where L @ field is each node's net inflow."""
        difference = np.eye(len(self.volume))[self.pairs[:, 0]] - np.eye(len(self.volume))[self.pairs[:, 1]]
        return np.asarray(-difference.T @ (conductance[:, None] * difference))


def make_grid(chip: Parameters, *, folded: bool = True) -> Grid:
    """The air is the same on every face, so folding the three mirror symmetries (150 nodes) is exact."""
    places = [np.minimum(i, n - 1 - i) if folded else i for i, n in zip(np.indices(SHAPE), SHAPE, strict=True)]
    node = np.asarray(np.ravel_multi_index(places, [place.max() + 1 for place in places]))
    share, area = 1 / node.size, np.zeros(node.max() + 1)
    faces: dict[tuple[int, int], Floats] = {}
    for axis, edge in enumerate((chip.length, chip.width, chip.thickness)):
        layers, pitch = np.moveaxis(node, axis, 0), edge / SHAPE[axis]
        np.add.at(area, layers[[0, -1]].ravel(), share / pitch)
        ratios = np.array([chip.diffusivity_ratio, chip.conductivity_ratio] if axis == 0 else [1.0, 1.0])
        for one, other in zip(layers[:-1].ravel().tolist(), layers[1:].ravel().tolist(), strict=True):
            if one != other:
                pair = (min(one, other), max(one, other))
                faces[pair] = faces.get(pair, 0.0) + ratios * share / pitch**2
    for_water, for_heat = np.array(list(faces.values())).T.copy()
    # A neighbour hides one end of the face: the sensor sees whole columns from the other end, then part of one.
    sensor = np.bincount(node[0].ravel()[: chip.visible_cells], minlength=len(area)) / chip.visible_cells
    volume = np.bincount(node.ravel()).astype(float) * share
    return Grid(node, volume, area, np.array(list(faces)), for_water, for_heat, sensor)
