"""What describes a digester: its zones, heaters, wood and constants, and what flows into it.

The defaults are consistent, but have not been validated against a mill.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from plant_sim.plant import ParameterError

Floats = NDArray[np.float64]
PerSolid = tuple[float, float, float, float, float]
"""Fast lignin, slow lignin, cellulose, xylan, glucomannan."""

MAX_CELLS = 500
HOTTEST = 250.0
"""°C. No heater goes past it."""
WATER_DENSITY = 1000.0


@dataclass(frozen=True)
class Zone:
    name: str
    cells: int
    height: float
    area: float


@dataclass(frozen=True)
class Heater:
    """A circulation: free liquor leaves one cell, is heated, and enters another. Cells count from 1 at the top."""

    name: str
    from_cell: int
    to_cell: int
    flow: float


@dataclass(frozen=True)
class Wood:
    """A solid dissolves at (k1·OH + k2·√(OH·HS))·(what is left to react), where k = a·exp(−e/RT)."""

    a1: PerSolid
    a2: PerSolid
    e1: PerSolid = (29.3, 115.0, 34.7, 25.1, 73.3)
    e2: PerSolid = (31.4, 37.7, 41.9, 37.7, 167.0)
    """kJ/mol."""
    shares: PerSolid = (0.56, 0.44, 0.62, 0.26, 0.12)
    """Two of the lignin, then three of the rest."""
    unreactive: PerSolid = (0.0, 0.0, 0.71, 0.25, 0.0)
    """Shares of what is fed at the operating point."""

    def __post_init__(self) -> None:
        for field in fields(self):
            if min(getattr(self, field.name)) < 0:
                raise ParameterError(f"kinetics.{field.name}", "cannot be negative")
        if not np.allclose([sum(self.shares[:2]), sum(self.shares[2:])], 1):
            raise ParameterError("kinetics.shares", "the first two must add up to 1, and so must the last three")
        if max(self.unreactive) > 1:
            raise ParameterError("kinetics.unreactive", "a share cannot be over 1")


WOODS = {
    "softwood": Wood((0.2809, 6.035e10, 6.4509, 1.5607, 1.0197e4), (9.26, 0.489, 28.09, 10.41, 5.7226e16)),
    "hardwood": Wood((0.3954, 1.457e11, 28.09, 7.075, 5826.7), (12.49, 1.873, 124.9, 47.86, 3.225e16)),
}


@dataclass(frozen=True)
class Constants:
    """Concentrations are in kg/m³."""

    rate_multiplier: float = 0.55
    alkali_per_lignin: float = 0.166
    alkali_per_carbohydrate: float = 0.395
    sulfide_per_lignin: float = 0.039
    reaction_heat: float = 581.0
    """kJ for each kg that dissolves."""
    heat_transfer: float = 827.0
    """kJ/(min·K) for each m³ of chips."""
    diffusion: float = 6.1321
    diffusion_temperature: float = 4870 / 1.98
    """Pores and free liquor exchange at diffusion·√T·exp(−diffusion_temperature/T) a minute, with T in K."""
    chip_density: float = 400.0
    wall_density: float = 1500.0
    wood_heat_capacity: float = 1.47
    """kJ/(kg·K)."""
    liquor_heat_capacity: float = 4000.0
    """kJ/(m³·K)."""
    pile_voidage: float = 0.65
    compaction_top: float = 1.01
    compaction_slope: float = 0.032
    compaction_max: float = 2.16
    kappa_per_lignin: float = 653.595
    feed_temperature: float = 115.0
    wash_temperature: float = 75.0
    white_alkali: float = 120.0
    white_sulfide: float = 25.0
    black_alkali: float = 10.0
    black_sulfide: float = 8.0
    black_lignin: float = 50.0
    black_carbohydrate: float = 60.0
    wash_alkali: float = 2.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not value >= 0:
                raise ParameterError(name, f"is {value:g}, and cannot be negative")
        for name in ("chip_density", "liquor_heat_capacity", "compaction_top", "compaction_max", "kappa_per_lignin"):
            if not getattr(self, name):
                raise ParameterError(name, "must be above 0")
        for name in ("feed_temperature", "wash_temperature"):
            if getattr(self, name) > HOTTEST:
                raise ParameterError(name, f"is over {HOTTEST:g} °C")
        if self.chip_density >= self.wall_density:
            raise ParameterError("chip_density", "must be below wall_density, or the chips have no pores")
        if self.pile_voidage >= 1:
            raise ParameterError("pile_voidage", "must be below 1, or the vessel holds no chips")


FEEDS = {
    "lignin": 28.0,
    "moisture": 50.0,
    "chip_flow": 2.25,
    "white_liquor": 1.3,
    "black_liquor": 1.4,
    "wash_liquor": 2.5,
}
"""Inputs of every digester: % of dry wood, % of wet wood, then m³/min. Each heater's temperature is one more."""
OPERATING_POINT = FEEDS | {"upper_heater": 140.0, "lower_heater": 160.0, "wash_heater": 130.0}
"""Of the default digester."""


@dataclass(frozen=True)
class Digester:
    zones: tuple[Zone, ...] = (
        Zone("impregnation", 14, 14.0, 20.0),
        Zone("heating", 4, 4.0, 20.0),
        Zone("cooking", 18, 18.0, 20.0),
        Zone("washing", 14, 14.0, 20.0),
    )
    heaters: tuple[Heater, ...] = (
        Heater("upper_heater", 16, 15, 10.0),
        Heater("lower_heater", 18, 17, 10.0),
        Heater("wash_heater", 46, 47, 10.0),
    )
    extraction_cell: int = 36
    """Free liquor runs down to this cell from the top, and up to it from the bottom."""
    wood: Wood = WOODS["softwood"]
    constants: Constants = Constants()

    def __post_init__(self) -> None:
        for number, zone in enumerate(self.zones):
            for key in ("cells", "height", "area"):
                if not getattr(zone, key) > 0:
                    raise ParameterError(f"zones.{number}.{key}", "must be above 0")
        if not 2 <= self.cells <= MAX_CELLS:
            raise ParameterError("zones", f"have {self.cells} cells in all. The limit is 2 to {MAX_CELLS}")
        places = {"extraction_cell": self.extraction_cell}
        for number, heater in enumerate(self.heaters):
            places |= {f"heaters.{number}.from_cell": heater.from_cell, f"heaters.{number}.to_cell": heater.to_cell}
            if not heater.flow >= 0:
                raise ParameterError(f"heaters.{number}.flow", f"is {heater.flow:g}, and a flow cannot be negative")
        for key, cell in places.items():
            if not 1 <= cell <= self.cells:
                raise ParameterError(key, f"cell {cell} is outside the vessel, whose cells are 1 to {self.cells}")
        for key, names in (("zones", [zone.name for zone in self.zones]), ("heaters", self.inputs)):
            if len(set(names)) < len(names):
                raise ParameterError(key, f"the name {max(names, key=names.count)} is used twice")
        if self.chip_fractions.max() >= 0.99:
            raise ParameterError("compaction_max", "packs the chips so tightly that no room is left for free liquor")

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*FEEDS, *(heater.name for heater in self.heaters))

    @property
    def cells(self) -> int:
        return sum(zone.cells for zone in self.zones)

    @property
    def depths(self) -> Floats:
        """Of each cell's centre, from the top."""
        heights = self._by_cell([zone.height / zone.cells for zone in self.zones])
        return np.cumsum(heights) - heights / 2

    @property
    def volumes(self) -> Floats:
        return self._by_cell([zone.area * zone.height / zone.cells for zone in self.zones])

    @property
    def chip_fractions(self) -> Floats:
        """The share of each cell that chips fill: the paper's equations (5) and (6)."""
        c = self.constants
        compaction = np.minimum(c.compaction_top + c.compaction_slope * self.depths, c.compaction_max)
        return compaction * (1 - c.pile_voidage)

    def pore_filling(self, moisture: float) -> float:
        """The liquor that a m³ of chips takes up at the inlet: the pores that its moisture leaves empty."""
        c = self.constants
        return 1 - c.chip_density / c.wall_density - c.chip_density / WATER_DENSITY * moisture / (100 - moisture)

    def check_inputs(self, inputs: Mapping[str, float]) -> None:
        """Raise `ParameterError`, naming the input, unless the digester can take these."""
        for name, value in inputs.items():
            if not value >= 0:
                raise ParameterError(name, f"is {value:g}, and cannot be negative")
            if name not in FEEDS and value > HOTTEST:
                raise ParameterError(name, f"is {value:g} °C, and no heater goes past {HOTTEST:g}")
        if inputs["lignin"] >= 100:
            raise ParameterError("lignin", f"is {inputs['lignin']:g}% of the wood, and must be under 100")
        if inputs["moisture"] >= 100 or self.pore_filling(inputs["moisture"]) < 0:
            raise ParameterError("moisture", f"is {inputs['moisture']:g}%: more water than the chips' pores can hold")
        needed = inputs["chip_flow"] * self.pore_filling(inputs["moisture"])
        if inputs["white_liquor"] + inputs["black_liquor"] <= needed:
            raise ParameterError(
                "white_liquor",
                f"and black_liquor together must exceed the {needed:.3g} m³/min that fill the chips' pores",
            )

    def _by_cell(self, values: list[float]) -> Floats:
        return np.repeat(values, [zone.cells for zone in self.zones])
