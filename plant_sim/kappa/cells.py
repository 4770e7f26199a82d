"""One digester's chain of cells: what is fed to it, how its state advances, and its steady state."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from plant_sim.kappa import equations
from plant_sim.kappa.digester import CARBOHYDRATES, FEEDS, LIGNINS, MAX_TEMPERATURE_C, Digester, Floats
from plant_sim.kappa.equations import ALKALI, ENTRAPPED, FREE, HEAT, LIQUOR_TEMPERATURE, SOLID_COUNT, SPECIES_COUNT
from plant_sim.plant import ParameterError

# The groups of rows in the state.
SOLID_ROWS = slice(0, SOLID_COUNT)
ENTRAPPED_ROWS = slice(ENTRAPPED, ENTRAPPED + SPECIES_COUNT)
FREE_ROWS = slice(FREE, FREE + SPECIES_COUNT)

# The columns of the state: what is fed at the top, the cells, and the wash liquor that is fed at the bottom.
_TOP_FEED = 0
CELL_COLUMNS = slice(1, -1)
_BOTTOM_FEED = -1

# The fastest rate that is simulated. Past it, a day takes over half a million evaluations of the balances.
_MAX_RATE_PER_MIN = 200.0

# The longest residence time, about ten times a mill's. The search for a steady state takes time in proportion to it.
_MAX_RESIDENCE_MIN = 3000.0

# The state is steady when, over one residence time, no quantity moves by more than this fraction of its size.
_STEADY_STATE_TOLERANCE = 1e-11

# The search for a steady state gives up after this many residence times.
_MAX_SETTLING_RESIDENCES = 100


@dataclass(frozen=True)
class LiquorFlows:
    """The flows of free liquor, in m³/min.

    Attributes:
        downward: The flow into the first cell, then out of the bottom of each cell. Upward flow is negative.
        extracted: The flow out through the extraction screen.
    """

    downward: Floats
    extracted: float


class Cells:
    """The state of a digester's cells, and the inputs that act on it.

    Attributes:
        state: A row for each quantity and a column for each cell, as `equations` lays them out. The cells start empty.
        vessel: The digester, as the compiled code takes it.
    """

    def __init__(self, digester: Digester, nominal_inputs: Sequence[float]) -> None:
        columns = digester.cells + 2
        self._digester = digester
        self._terms = equations.Terms.zeros(columns)
        self._feeds: dict[str, float] = {}
        self.state = np.zeros((equations.STATE_ROWS, columns))
        self.set_inputs(nominal_inputs)
        self.vessel = _vessel(digester, nominal_solids=self.state[SOLID_ROWS, _TOP_FEED])

    def set_inputs(self, inputs: Sequence[float]) -> None:
        """Apply inputs in the order of `Digester.inputs`. A heater saturates, but an impossible feed is an error."""
        digester = self._digester
        feeds = dict(zip(FEEDS, inputs[: len(FEEDS)], strict=True))
        if feeds != self._feeds:
            digester.check_inputs(feeds)
            self._fill_feed_columns(feeds)
            self._feeds = feeds
        flow_into_pores = digester.pore_filling(feeds["moisture"]) * feeds["chip_flow"]
        heater_temperatures = [min(max(commanded, 0.0), MAX_TEMPERATURE_C) for commanded in inputs[len(FEEDS) :]]
        self._inputs = equations.Inputs(
            chip_flow=float(feeds["chip_flow"]),
            top_liquor_flow=float(feeds["white_liquor"] + feeds["black_liquor"] - flow_into_pores),
            wash_liquor_flow=float(feeds["wash_liquor"]),
            heater_temperatures=np.array(heater_temperatures, float),
        )

    def advance(self, duration_min: float) -> None:
        """Integrate the balances over this time, with the inputs that were last set."""
        if not equations.advance(self.vessel, self._inputs, self.state, self._terms, duration_min, _MAX_RATE_PER_MIN):
            raise ParameterError(
                "plant",
                f"a cell's contents are renewed or used up over {_MAX_RATE_PER_MIN:g} times a minute, which is too "
                "fast to simulate. Check the flows, the cells' sizes and the kinetics",
            )

    def liquor_flows(self) -> LiquorFlows:
        """Compute the flows of free liquor in the present state."""
        equations.derivative(self.vessel, self._inputs, self.state, self._terms, np.zeros_like(self.state))
        downward = self._terms.downward_flow[:_BOTTOM_FEED].copy()
        cell = self.vessel.extraction_cell
        extracted = downward[cell - 1] - downward[cell] + self._terms.liquor_gain[cell]
        return LiquorFlows(downward, float(extracted))

    def _fill_feed_columns(self, feeds: Mapping[str, float]) -> None:
        """Write the composition and temperature of what is fed into the state's first and last columns."""
        digester = self._digester
        constants = digester.constants
        top = self.state[:, _TOP_FEED]
        bottom = self.state[:, _BOTTOM_FEED]

        group_percent = np.empty(SOLID_COUNT)
        group_percent[LIGNINS] = feeds["lignin"]
        group_percent[CARBOHYDRATES] = 100 - feeds["lignin"]
        top[SOLID_ROWS] = constants.chip_density / 100 * (group_percent * digester.wood.shares)

        # White and black liquor mix. Some of the mixture fills the chips' empty pores, and the rest stays free.
        white = _composition(alkali=constants.white_alkali, sulfide=constants.white_sulfide)
        black = _composition(
            alkali=constants.black_alkali,
            sulfide=constants.black_sulfide,
            lignin=constants.black_lignin,
            carbohydrate=constants.black_carbohydrate,
        )
        white_flow = feeds["white_liquor"]
        black_flow = feeds["black_liquor"]
        mixture = (white_flow * white + black_flow * black) / (white_flow + black_flow)
        top[ENTRAPPED_ROWS] = digester.pore_filling(feeds["moisture"]) * mixture
        top[FREE_ROWS] = mixture

        # Every pore is then full, of moisture or of liquor, and all is at the feed's temperature.
        porosity = digester.pore_filling(moisture=0)
        wood_heat_capacity = constants.chip_density * constants.wood_heat_capacity
        top[HEAT] = (wood_heat_capacity + constants.liquor_heat_capacity * porosity) * constants.feed_temperature
        top[LIQUOR_TEMPERATURE] = constants.feed_temperature

        bottom[FREE + ALKALI] = constants.wash_alkali
        bottom[LIQUOR_TEMPERATURE] = constants.wash_temperature


def residence_min(digester: Digester, chip_flow: float) -> float:
    """Compute how long chips stay in the vessel.

    Args:
        digester: The vessel.
        chip_flow: The flow of chips, in m³/min.

    Returns:
        The mean residence time, in minutes.
    """
    return float(digester.volumes @ digester.chip_fractions) / chip_flow


@functools.lru_cache(maxsize=16)
def steady_state(digester: Digester, nominal_inputs: tuple[float, ...]) -> Floats:
    """Find the steady state by simulation, from a vessel that is full of fresh chips.

    The result is cached, so the caller must copy it.

    Raises:
        ParameterError: The digester cannot work with these inputs.
    """
    inputs = dict(zip(digester.inputs, nominal_inputs, strict=True))
    digester.check_inputs(inputs)
    # The residence time at a unit flow is the chips' volume. Comparing volumes avoids dividing by a flow of zero.
    if residence_min(digester, chip_flow=1.0) > _MAX_RESIDENCE_MIN * inputs["chip_flow"]:
        raise ParameterError("chip_flow", f"is so low that chips stay over {_MAX_RESIDENCE_MIN / 60:g} h")

    cells = Cells(digester, nominal_inputs)
    state = cells.state
    state[:, CELL_COLUMNS] = state[:, [_TOP_FEED]]
    for _ in range(_MAX_SETTLING_RESIDENCES):
        before = state.copy()
        cells.advance(residence_min(digester, inputs["chip_flow"]))
        movement = np.abs(state - before).max(axis=1)
        size = 1 + np.abs(state).max(axis=1)
        if np.all(movement <= _STEADY_STATE_TOLERANCE * size):
            _check_flow_directions(digester, cells.liquor_flows())
            return state
    raise ParameterError("plant", f"it reaches no steady state in {_MAX_SETTLING_RESIDENCES} residence times")


def _check_flow_directions(digester: Digester, flows: LiquorFlows) -> None:
    """Check that, apart from what the heaters circulate, free liquor runs toward the extraction everywhere."""
    net_downward = flows.downward.copy()
    for heater in digester.heaters:
        # One of the two slices is empty: a heater returns its liquor either above or below where it draws.
        net_downward[heater.to_cell : heater.from_cell] -= heater.flow
        net_downward[heater.from_cell : heater.to_cell] += heater.flow
    toward_extraction = {
        "white_liquor": net_downward[: digester.extraction_cell],
        "wash_liquor": -net_downward[digester.extraction_cell :],
    }
    for feed, flow in toward_extraction.items():
        if min(flow.min(), flows.extracted) < 0:
            raise ParameterError(
                feed, "is too low: the chips' new pores take it all up, and its flow to the extraction turns negative"
            )


def _composition(
    *,
    alkali: float = 0.0,
    spent_alkali: float = 0.0,
    sulfide: float = 0.0,
    spent_sulfide: float = 0.0,
    lignin: float = 0.0,
    carbohydrate: float = 0.0,
) -> Floats:
    """Put an amount of each dissolved species in the order of the state's rows."""
    return np.array([alkali, spent_alkali, sulfide, spent_sulfide, lignin, carbohydrate], float)


def _vessel(digester: Digester, nominal_solids: Floats) -> equations.Vessel:
    """Convert a digester for the compiled code. `nominal_solids` is the wood fed at the operating point, in kg/m³."""
    constants = digester.constants
    wood = digester.wood
    chip_volumes = digester.volumes * digester.chip_fractions
    free_volumes = digester.volumes - chip_volumes

    # Arrhenius' law for five k1, five k2, then D.
    factors = np.append(constants.rate_multiplier * np.array([*wood.a1, *wood.a2]), constants.diffusion)
    reaction_activations_k = np.array([*wood.e1, *wood.e2]) / equations.GAS_CONSTANT_KJ_MOL_K
    activations_k = np.append(reaction_activations_k, constants.diffusion_temperature)

    # What a reaction uses of a chemical becomes its spent form.
    sulfide_used = constants.sulfide_per_lignin / 2
    alkali_used = constants.alkali_per_lignin - sulfide_used
    gain_per_lignin = _composition(
        alkali=-alkali_used,
        spent_alkali=alkali_used,
        sulfide=-sulfide_used,
        spent_sulfide=sulfide_used,
        lignin=1.0,
    )
    gain_per_carbohydrate = _composition(
        alkali=-constants.alkali_per_carbohydrate,
        spent_alkali=constants.alkali_per_carbohydrate,
        carbohydrate=1.0,
    )

    return equations.Vessel(
        inverse_chip_volume=np.pad(1 / chip_volumes, 1),
        inverse_free_volume=np.pad(1 / free_volumes, 1),
        reference_coefficients=factors * np.exp(-activations_k / equations.REFERENCE_TEMPERATURE_K),
        activation_temperatures_k=activations_k,
        unreactive=nominal_solids * wood.unreactive,
        gain_per_lignin=gain_per_lignin,
        gain_per_carbohydrate=gain_per_carbohydrate,
        heater_from_cells=np.array([heater.from_cell for heater in digester.heaters], np.int64),
        heater_to_cells=np.array([heater.to_cell for heater in digester.heaters], np.int64),
        heater_flows=np.array([heater.flow for heater in digester.heaters], float),
        extraction_cell=digester.extraction_cell,
        wall_density=float(constants.wall_density),
        wood_heat_capacity=float(constants.chip_density * constants.wood_heat_capacity),
        liquor_heat_capacity=float(constants.liquor_heat_capacity),
        heat_transfer=float(constants.heat_transfer),
        reaction_heat=float(constants.reaction_heat),
    )
