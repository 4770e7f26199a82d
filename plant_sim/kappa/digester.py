"""What describes a digester: its zones, heaters, wood and constants, and what flows into it.

The defaults are consistent, but have not been validated against a mill.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from plant_sim.plant import ParameterError

Floats = NDArray[np.float64]

# One value for each solid: fast lignin, slow lignin, cellulose, xylan and glucomannan.
PerSolid = tuple[float, float, float, float, float]
LIGNINS = slice(0, 2)
CARBOHYDRATES = slice(2, 5)

# The most cells in a vessel: ten times the default. The work grows with the square of their number.
MAX_CELLS = 500

# No heater or feed is hotter than this. Kraft cooking takes place near 170 °C.
MAX_TEMPERATURE_C = 250.0

WATER_DENSITY_KG_M3 = 1000.0

# Chips must fill less than this fraction of every cell, since the balances divide by the free liquor's volume.
_MAX_CHIP_FRACTION = 0.99

# The inputs that every digester has, with their default values. Each heater's temperature is one more input.
FEEDS = {
    "lignin": 28.0,  # % of the dry wood
    "moisture": 50.0,  # % of the wet wood
    "chip_flow": 2.25,  # m³/min
    "white_liquor": 1.3,  # m³/min
    "black_liquor": 1.4,  # m³/min
    "wash_liquor": 2.5,  # m³/min
}

# The nominal value of every input of the default digester. The heaters are in °C.
OPERATING_POINT = FEEDS | {"upper_heater": 140.0, "lower_heater": 160.0, "wash_heater": 130.0}


@dataclass(frozen=True)
class Zone:
    """A section of the vessel, divided into equal cells.

    Attributes:
        name: The start of the names of the zone's outputs.
        cells: The number of cells. It is part of the model, since it sets how much the flow mixes.
        height: The height of the whole zone, in m.
        area: The cross-section, in m².
    """

    name: str
    cells: int
    height: float
    area: float


@dataclass(frozen=True)
class Heater:
    """A circulation: free liquor leaves one cell, is heated, and enters another.

    Attributes:
        name: The name of the input that sets the temperature of the returning liquor.
        from_cell: The cell that the liquor is drawn from. Cells count from 1 at the top.
        to_cell: The cell that it returns to.
        flow: The circulating flow, in m³/min.
    """

    name: str
    from_cell: int
    to_cell: int
    flow: float


@dataclass(frozen=True)
class Wood:
    """A wood's composition and kinetics.

    Each solid dissolves at (k1 OH + k2 √(OH·HS)) times what is left of it to react. OH and HS are the concentrations
    of alkali and sulfide in the pores, and each rate constant follows Arrhenius' law, k = a exp(−e / RT).

    Attributes:
        a1: The pre-exponential factors of k1, in m³/(kg·min).
        a2: The pre-exponential factors of k2, in m³/(kg·min).
        e1: The activation energies of k1, in kJ/mol.
        e2: The activation energies of k2, in kJ/mol.
        shares: How the lignin divides into its two solids, then how the carbohydrate divides into its three.
        unreactive: The fraction of each solid that never dissolves, of the amount fed at the operating point.
    """

    a1: PerSolid
    a2: PerSolid
    e1: PerSolid = (29.3, 115.0, 34.7, 25.1, 73.3)
    e2: PerSolid = (31.4, 37.7, 41.9, 37.7, 167.0)
    shares: PerSolid = (0.56, 0.44, 0.62, 0.26, 0.12)
    unreactive: PerSolid = (0.0, 0.0, 0.71, 0.25, 0.0)

    def __post_init__(self) -> None:
        for field in fields(self):
            if min(getattr(self, field.name)) < 0:
                raise ParameterError(f"kinetics.{field.name}", "cannot be negative")
        shares = np.array(self.shares)
        if not np.allclose([shares[LIGNINS].sum(), shares[CARBOHYDRATES].sum()], 1):
            raise ParameterError("kinetics.shares", "the first two must add up to 1, and so must the last three")
        if max(self.unreactive) > 1:
            raise ParameterError("kinetics.unreactive", "a share cannot be over 1")


WOODS = {
    "softwood": Wood(
        a1=(0.2809, 6.035e10, 6.4509, 1.5607, 1.0197e4),
        a2=(9.26, 0.489, 28.09, 10.41, 5.7226e16),
    ),
    "hardwood": Wood(
        a1=(0.3954, 1.457e11, 28.09, 7.075, 5826.7),
        a2=(12.49, 1.873, 124.9, 47.86, 3.225e16),
    ),
}


@dataclass(frozen=True)
class Constants:
    """The physical constants of the cook, and the composition of the liquors that are fed."""

    # Reactions.
    rate_multiplier: float = 0.55  # scales every reaction's rate
    alkali_per_lignin: float = 0.166  # kg consumed per kg dissolved
    alkali_per_carbohydrate: float = 0.395  # kg consumed per kg dissolved
    sulfide_per_lignin: float = 0.039  # kg consumed per kg dissolved
    reaction_heat: float = 581.0  # ΔH: kJ released per kg dissolved

    # Exchange between chips and free liquor. With T in K, D = diffusion · √T · exp(−diffusion_temperature / T).
    heat_transfer: float = 827.0  # U: kJ/(min·K) per m³ of chips
    diffusion: float = 6.1321  # per minute and √K
    diffusion_temperature: float = 4870 / 1.98  # K: an activation energy in cal/mol, over the gas constant

    # Materials.
    chip_density: float = 400.0  # kg of dry wood per m³ of chips
    wall_density: float = 1500.0  # ρ: kg per m³ of the wood's cell walls
    wood_heat_capacity: float = 1.47  # kJ/(kg·K)
    liquor_heat_capacity: float = 4000.0  # Cl: kJ/(m³·K)

    # How the chip column compacts with depth: equations (5) and (6).
    pile_voidage: float = 0.65  # the fraction of a loose pile that lies between the chips
    compaction_top: float = 1.01  # relative to a loose pile
    compaction_slope: float = 0.032  # per m of depth
    compaction_max: float = 2.16  # relative to a loose pile

    # The Kappa number, over the lignin's fraction of the pulp's mass: equation (7).
    kappa_per_lignin: float = 653.595

    # The feeds. Temperatures are in °C, and concentrations in kg/m³.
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
            if getattr(self, name) == 0:
                raise ParameterError(name, "must be above 0")
        for name in ("feed_temperature", "wash_temperature"):
            if getattr(self, name) > MAX_TEMPERATURE_C:
                raise ParameterError(name, f"is over {MAX_TEMPERATURE_C:g} °C")
        if self.chip_density >= self.wall_density:
            raise ParameterError("chip_density", "must be below wall_density, or the chips have no pores")
        if self.pile_voidage >= 1:
            raise ParameterError("pile_voidage", "must be below 1, or the vessel holds no chips")


@dataclass(frozen=True)
class Digester:
    """A vessel, and the wood that is cooked in it. One that cannot be built raises `ParameterError`.

    Attributes:
        zones: The vessel's sections, from the top.
        heaters: The heating circulations.
        extraction_cell: The cell with the extraction screen. Free liquor runs down to it from the top, and up to it
            from the bottom.
        wood: The wood's composition and kinetics.
        constants: All other physical constants.
    """

    zones: tuple[Zone, ...] = (
        Zone("impregnation", cells=14, height=14.0, area=20.0),
        Zone("heating", cells=4, height=4.0, area=20.0),
        Zone("cooking", cells=18, height=18.0, area=20.0),
        Zone("washing", cells=14, height=14.0, area=20.0),
    )
    heaters: tuple[Heater, ...] = (
        Heater("upper_heater", from_cell=16, to_cell=15, flow=10.0),
        Heater("lower_heater", from_cell=18, to_cell=17, flow=10.0),
        Heater("wash_heater", from_cell=46, to_cell=47, flow=10.0),
    )
    extraction_cell: int = 36
    wood: Wood = WOODS["softwood"]
    constants: Constants = Constants()

    def __post_init__(self) -> None:
        self._check_zones()
        self._check_heater_flows()
        self._check_cell_numbers()
        _check_unique("zones", [zone.name for zone in self.zones])
        _check_unique("heaters", self.inputs)
        if self.chip_fractions.max() >= _MAX_CHIP_FRACTION:
            raise ParameterError("compaction_max", "packs the chips so tightly that no room is left for free liquor")

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs: `FEEDS`, then the heaters."""
        return (*FEEDS, *(heater.name for heater in self.heaters))

    @property
    def cells(self) -> int:
        """The number of cells in the whole vessel."""
        return sum(zone.cells for zone in self.zones)

    @property
    def depths(self) -> Floats:
        """The depth of each cell's centre below the top, in m."""
        heights = self._by_cell([zone.height / zone.cells for zone in self.zones])
        return np.cumsum(heights) - heights / 2

    @property
    def volumes(self) -> Floats:
        """The volume of each cell, in m³."""
        return self._by_cell([zone.area * zone.height / zone.cells for zone in self.zones])

    @property
    def chip_fractions(self) -> Floats:
        """The fraction of each cell's volume that chips fill: the paper's equations (5) and (6)."""
        constants = self.constants
        unlimited = constants.compaction_top + constants.compaction_slope * self.depths
        compaction = np.minimum(unlimited, constants.compaction_max)
        return compaction * (1 - constants.pile_voidage)

    def pore_filling(self, moisture: float) -> float:
        """Compute how much liquor the chips take up at the inlet, into the pores that their moisture leaves empty.

        Args:
            moisture: The chips' water, in % of their wet mass.

        Returns:
            The volume of liquor per volume of chips. It is negative if the pores cannot hold that much water.
        """
        constants = self.constants
        porosity = 1 - constants.chip_density / constants.wall_density
        water_fraction = constants.chip_density / WATER_DENSITY_KG_M3 * moisture / (100 - moisture)
        return porosity - water_fraction

    def check_inputs(self, inputs: Mapping[str, float]) -> None:
        """Check that the digester can take these inputs.

        Args:
            inputs: The value of every one of `FEEDS`, and of any of the heaters, by name.

        Raises:
            ParameterError: An input is impossible. The error carries that input's name.
        """
        for name, value in inputs.items():
            if not value >= 0:
                raise ParameterError(name, f"is {value:g}, and cannot be negative")
            if name not in FEEDS and value > MAX_TEMPERATURE_C:
                raise ParameterError(name, f"is {value:g} °C, and no heater goes past {MAX_TEMPERATURE_C:g}")
        if inputs["lignin"] >= 100:
            raise ParameterError("lignin", f"is {inputs['lignin']:g}% of the wood, and must be under 100")
        if inputs["moisture"] >= 100 or self.pore_filling(inputs["moisture"]) < 0:
            raise ParameterError("moisture", f"is {inputs['moisture']:g}%: more water than the chips' pores can hold")
        flow_into_pores = inputs["chip_flow"] * self.pore_filling(inputs["moisture"])
        if inputs["white_liquor"] + inputs["black_liquor"] <= flow_into_pores:
            raise ParameterError(
                "white_liquor",
                f"and black_liquor together must exceed the {flow_into_pores:.3g} m³/min that fill the chips' pores",
            )

    def _by_cell(self, zone_values: list[float]) -> Floats:
        """Repeat each zone's value for each of its cells."""
        return np.repeat(zone_values, [zone.cells for zone in self.zones])

    def _check_zones(self) -> None:
        for index, zone in enumerate(self.zones):
            for key in ("cells", "height", "area"):
                if not getattr(zone, key) > 0:
                    raise ParameterError(f"zones.{index}.{key}", "must be above 0")
        if not 2 <= self.cells <= MAX_CELLS:
            raise ParameterError("zones", f"have {self.cells} cells in all. The limit is 2 to {MAX_CELLS}")

    def _check_heater_flows(self) -> None:
        for index, heater in enumerate(self.heaters):
            if not heater.flow >= 0:
                raise ParameterError(f"heaters.{index}.flow", f"is {heater.flow:g}, and a flow cannot be negative")

    def _check_cell_numbers(self) -> None:
        cell_by_key = {"extraction_cell": self.extraction_cell}
        for index, heater in enumerate(self.heaters):
            cell_by_key[f"heaters.{index}.from_cell"] = heater.from_cell
            cell_by_key[f"heaters.{index}.to_cell"] = heater.to_cell
        for key, cell in cell_by_key.items():
            if not 1 <= cell <= self.cells:
                raise ParameterError(key, f"cell {cell} is outside the vessel, whose cells are 1 to {self.cells}")


def _check_unique(key: str, names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        raise ParameterError(key, f"the name {max(names, key=names.count)} is used twice")
