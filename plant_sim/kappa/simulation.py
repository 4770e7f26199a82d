"""A digester as a `Plant`. It starts in the steady state of its operating point."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from plant_sim.kappa import equations as eq
from plant_sim.kappa.digester import FEEDS, HOTTEST, Digester, Floats
from plant_sim.plant import ParameterError

KAPPA = "kappa"
_FASTEST = 200.0
"""A minute. Past it, a day takes over half a million evaluations."""
_LONGEST_RESIDENCE_MIN = 3000.0
_STEADY, _MOST_RESIDENCES = 1e-11, 100


@dataclass(frozen=True)
class Profile:
    """A value a cell, from the top. Concentrations are in kg for each m³ of their own liquor."""

    kappa: Floats
    solids: Floats
    """A row a solid, in kg for each m³ of chips."""
    entrapped: Floats
    free: Floats
    """A row a species."""
    chip_temperature: Floats
    liquor_temperature: Floats
    liquor_flow: Floats
    """Downward, in m³/min: into the first cell, then out of each."""
    extraction_flow: float


def output_names(digester: Digester) -> tuple[str, ...]:
    """The blow line and the extraction, the end of each zone, then the liquor that each heater draws."""
    return (
        *(KAPPA, "yield", "residual_alkali"),
        *(f"{zone.name}_{quantity}" for quantity in (KAPPA, "temperature") for zone in digester.zones),
        *(f"{heater.name}_inlet" for heater in digester.heaters),
    )


def residence_min(digester: Digester, chip_flow: float) -> float:
    return float(digester.volumes @ digester.chip_fractions) / chip_flow


class DigesterPlant:
    """Raises `ParameterError` for a digester that cannot work at `operating_point`, which names every input."""

    def __init__(self, digester: Digester, operating_point: Mapping[str, float], sample_time_s: float) -> None:
        self.digester, self.inputs, self.outputs = digester, digester.inputs, output_names(digester)
        self._minutes = sample_time_s / 60
        self._zone_ends = np.cumsum([zone.cells for zone in digester.zones])
        nominal = tuple(operating_point[name] for name in self.inputs)
        self._cells = _Cells(digester, nominal)
        self._cells.state[:] = _steady_state(digester, nominal)

    @property
    def state(self) -> Floats:
        """Laid out as in `equations`."""
        return self._cells.state

    def read(self) -> list[float]:
        x, tables = self.state, self._cells.tables
        ends = x[:, self._zone_ends]
        kappa, temperature = self._kappa(ends).tolist(), self._chip_temperature(ends).tolist()
        pulp = 100 * float(ends[: eq.ENTRAPPED, -1].sum()) / self.digester.constants.chip_density
        residual = float(x[eq.FREE + eq.ALKALI, tables.extraction_cell])
        drawn = x[eq.LIQUOR_TEMPERATURE, tables.heater_cells[:, 0]].tolist()
        return [kappa[-1], pulp, residual, *kappa, *temperature, *drawn]

    def step(self, inputs: Sequence[float]) -> None:
        try:
            self._cells.feed(inputs)
        except ParameterError as error:
            raise ParameterError("plant", f"during the run, its input {error.name} {error.cause}") from error
        self._cells.advance(self._minutes)

    def profile(self) -> Profile:
        x = self.state[:, 1:-1].copy()
        flow, extracted = self._cells.liquor_flows()
        return Profile(
            self._kappa(x),
            x[: eq.ENTRAPPED],
            x[eq.ENTRAPPED : eq.HEAT] / self._porosity(x),
            x[eq.FREE : eq.LIQUOR_TEMPERATURE],
            self._chip_temperature(x),
            x[eq.LIQUOR_TEMPERATURE],
            flow,
            extracted,
        )

    def _kappa(self, x: Floats) -> Floats:
        """The paper's equation (7)."""
        return np.asarray(self.digester.constants.kappa_per_lignin * (x[0] + x[1]) / x[: eq.ENTRAPPED].sum(axis=0))

    def _porosity(self, x: Floats) -> Floats:
        return np.asarray(1 - x[: eq.ENTRAPPED].sum(axis=0) / self._cells.tables.wall_density)

    def _chip_temperature(self, x: Floats) -> Floats:
        tables = self._cells.tables
        return np.asarray(x[eq.HEAT] / (tables.wood_capacity + tables.liquor_capacity * self._porosity(x)))


class _Cells:
    """The state, and what is fed to it."""

    def __init__(self, digester: Digester, nominal: Sequence[float]) -> None:
        self._digester, c = digester, digester.constants
        self.state = np.zeros((eq.ROWS, digester.cells + 2))
        self._work = np.zeros((eq.WORK_ROWS, digester.cells + 2))
        self._white = np.array([c.white_alkali, 0, c.white_sulfide, 0, 0, 0])
        self._black = np.array([c.black_alkali, 0, c.black_sulfide, 0, c.black_lignin, c.black_carbohydrate])
        self._fed: list[float] = []
        self.feed(nominal)
        self.tables = _tables(digester, self.state[: eq.ENTRAPPED, 0])

    def feed(self, inputs: Sequence[float]) -> None:
        """A heater gives what it can of the temperature that is asked of it."""
        self._heaters = np.array([min(max(asked, 0.0), HOTTEST) for asked in inputs[len(FEEDS) :]], float)
        if (feeds := list(inputs[: len(FEEDS)])) == self._fed:
            return
        digester, c, x = self._digester, self._digester.constants, self.state
        digester.check_inputs(dict(zip(FEEDS, feeds, strict=True)))
        lignin, moisture, chips, white, black, wash = self._fed = feeds
        filling, mixed = digester.pore_filling(moisture), (white * self._white + black * self._black) / (white + black)
        capacity = c.chip_density * c.wood_heat_capacity + c.liquor_heat_capacity * digester.pore_filling(0)
        groups = [lignin] * 2 + [100 - lignin] * 3
        x[: eq.ENTRAPPED, 0] = c.chip_density / 100 * np.multiply(digester.wood.shares, groups)
        x[eq.ENTRAPPED : eq.HEAT, 0], x[eq.HEAT, 0] = filling * mixed, capacity * c.feed_temperature
        x[eq.FREE : eq.LIQUOR_TEMPERATURE, 0], x[eq.LIQUOR_TEMPERATURE, 0] = mixed, c.feed_temperature
        x[eq.FREE + eq.ALKALI, -1], x[eq.LIQUOR_TEMPERATURE, -1] = c.wash_alkali, c.wash_temperature
        self._flows = np.array([chips, white + black - filling * chips, wash], float)

    def advance(self, minutes: float) -> None:
        if not eq.advance(self.tables, self.state, self._flows, self._heaters, self._work, minutes, _FASTEST):
            raise ParameterError(
                "plant",
                f"a cell's contents are renewed or used up over {_FASTEST:g} times a minute, which is too fast "
                "to simulate. Check the flows, the cells' sizes and the kinetics",
            )

    def liquor_flows(self) -> tuple[Floats, float]:
        """(downward across each cell's ends, out through the extraction screen)."""
        eq.derivative(self.tables, self.state, self._flows, self._heaters, self._work, np.zeros_like(self.state))
        flow, cell = self._work[eq.FLOW, :-1].copy(), self.tables.extraction_cell
        return flow, float(flow[cell - 1] - flow[cell] + self._work[eq.GAINED, cell])


def _tables(digester: Digester, feed_solids: Floats) -> eq.Tables:
    c, wood, chips = digester.constants, digester.wood, digester.volumes * digester.chip_fractions
    activations_k = np.append(np.array([*wood.e1, *wood.e2]) / eq.GAS_CONSTANT, c.diffusion_temperature)
    factors = np.append(c.rate_multiplier * np.array([*wood.a1, *wood.a2]), c.diffusion)
    alkali = np.array([c.alkali_per_lignin - c.sulfide_per_lignin / 2, c.alkali_per_carbohydrate])
    sulfide = np.array([c.sulfide_per_lignin / 2, 0])
    return eq.Tables(
        np.pad(1 / chips, 1),
        np.pad(1 / (digester.volumes - chips), 1),
        factors * np.exp(-activations_k / eq.REFERENCE_K),
        activations_k,
        feed_solids * wood.unreactive,
        np.vstack([-alkali, alkali, -sulfide, sulfide, np.eye(2)]),
        np.array([(heater.from_cell, heater.to_cell) for heater in digester.heaters], np.int64).reshape(-1, 2),
        np.array([heater.flow for heater in digester.heaters], float),
        digester.extraction_cell,
        float(c.wall_density),
        float(c.chip_density * c.wood_heat_capacity),
        float(c.liquor_heat_capacity),
        float(c.heat_transfer),
        float(c.reaction_heat),
    )


@functools.lru_cache(maxsize=16)
def _steady_state(digester: Digester, nominal: tuple[float, ...]) -> Floats:
    """Found by running the digester, from a vessel that is full of fresh chips."""
    inputs = dict(zip(digester.inputs, nominal, strict=True))
    digester.check_inputs(inputs)
    if residence_min(digester, 1.0) > _LONGEST_RESIDENCE_MIN * inputs["chip_flow"]:
        raise ParameterError("chip_flow", f"is so low that chips stay over {_LONGEST_RESIDENCE_MIN / 60:g} h")
    cells = _Cells(digester, nominal)
    x = cells.state
    x[:, 1:-1] = x[:, :1]
    for _ in range(_MOST_RESIDENCES):
        before = x.copy()
        cells.advance(residence_min(digester, inputs["chip_flow"]))
        if np.all(np.abs(x - before).max(axis=1) <= _STEADY * (1 + np.abs(x).max(axis=1))):
            break
    else:
        raise ParameterError("plant", f"it reaches no steady state in {_MOST_RESIDENCES} residence times")
    _check_flows(digester, *cells.liquor_flows())
    return x


def _check_flows(digester: Digester, flow: Floats, extracted: float) -> None:
    """Heaters may turn the liquor round between their own two cells. Anywhere else it must reach the screen."""
    through, screen = flow.copy(), digester.extraction_cell
    for heater in digester.heaters:
        through[heater.to_cell : heater.from_cell] -= heater.flow
        through[heater.from_cell : heater.to_cell] += heater.flow
    for name, onward in (("white_liquor", through[:screen]), ("wash_liquor", -through[screen:])):
        if min(onward.min(), extracted) < 0:
            raise ParameterError(
                name, "is too low: the chips' new pores take it all up, and its flow to the extraction turns negative"
            )
