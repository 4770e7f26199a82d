"""The whole digester, against reference values, its conservation laws and a second implementation."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.kappa import NumpyDigester
from plant_sim.identify.subspace import fit_pct, free_run
from plant_sim.kappa.digester import CARBOHYDRATES, LIGNINS, OPERATING_POINT, WOODS, Constants, Digester, Heater, Zone
from plant_sim.kappa.equations import (
    ALKALI,
    DISSOLVED_CARBOHYDRATE,
    DISSOLVED_LIGNIN,
    LIQUOR_TEMPERATURE,
    SOLID_COUNT,
    SPENT_ALKALI,
    SPENT_SULFIDE,
    STATE_ROWS,
    SULFIDE,
)
from plant_sim.kappa.experiment import Experiment, run_experiment
from plant_sim.kappa.simulation import DigesterPlant, residence_min
from plant_sim.plant import ParameterError

SAMPLE_TIME_S = 900
DEFAULT_DIGESTER = Digester()

# The default digester's steady state. Alkali is in kg/m³, yield in % and temperature in °C.
REFERENCE = {"kappa": 83.37, "yield": 54.78, "residual_alkali": 13.68, "impregnation_temperature": 120.5}

# Hardwood in a vessel that widens, with two heaters, one of which draws three cells below its return.
WIDENING_DIGESTER = Digester(
    zones=(
        Zone("top", cells=8, height=12, area=12),
        Zone("cook", cells=12, height=24, area=16),
        Zone("wash", cells=6, height=9, area=22),
    ),
    heaters=(
        Heater("cook_heater", from_cell=11, to_cell=8, flow=6.0),
        Heater("wash_heater", from_cell=23, to_cell=24, flow=4.0),
    ),
    extraction_cell=20,
    wood=WOODS["hardwood"],
    constants=Constants(chip_density=450, feed_temperature=110, compaction_slope=0.02),
)
WIDENING_OPERATING_POINT = {
    "lignin": 22,
    "moisture": 45,
    "chip_flow": 1.6,
    "white_liquor": 1.1,
    "black_liquor": 0.9,
    "wash_liquor": 2.0,
    "cook_heater": 162,
    "wash_heater": 125,
}
each_digester = pytest.mark.parametrize(
    ("digester", "inputs"),
    [
        pytest.param(DEFAULT_DIGESTER, OPERATING_POINT, id="default"),
        pytest.param(WIDENING_DIGESTER, WIDENING_OPERATING_POINT, id="widening"),
    ],
)


def steady_outputs(digester):
    """Read each output in the steady state of the default operating point."""
    plant = DigesterPlant(digester, OPERATING_POINT, SAMPLE_TIME_S)
    return dict(zip(plant.outputs, plant.read(), strict=True))


def step_response(name, size):
    """Simulate the change in Kappa 5, 10, … min after a step in one input."""
    experiment = Experiment(DEFAULT_DIGESTER, OPERATING_POINT, sample_time_s=300, steps={name: size})
    return experiment.response(np.full((240, 1), size))[1:]


class SteadyFlows:
    """What enters and leaves a digester each minute in steady state. Solids are in kg, and liquids in m³."""

    def __init__(self, digester, inputs):
        constants = digester.constants
        self.profile = DigesterPlant(digester, inputs, SAMPLE_TIME_S).profile()
        self.screen = digester.extraction_cell - 1
        self.wood = inputs["chip_flow"] * constants.chip_density
        self.water_in_wood = self.wood * inputs["moisture"] / (100 - inputs["moisture"]) / 1000
        self.liquid_at_top = self.water_in_wood + inputs["white_liquor"] + inputs["black_liquor"]
        self.pulp = inputs["chip_flow"] * self.profile.solids[:, -1]
        self.liquor_in_pulp = inputs["chip_flow"] - self.pulp.sum() / constants.wall_density
        self.extracted = self.profile.extraction_flow


def test_the_operating_point_matches_the_reference_values():
    outputs = steady_outputs(DEFAULT_DIGESTER)
    profile = DigesterPlant(DEFAULT_DIGESTER, OPERATING_POINT, SAMPLE_TIME_S).profile()

    assert {name: outputs[name] for name in REFERENCE} == pytest.approx(REFERENCE, rel=1e-3)
    assert residence_min(DEFAULT_DIGESTER, chip_flow=2.25) == pytest.approx(271.7, rel=1e-3)

    end_of_impregnation = 13
    lignin_fed_kg_m3 = 0.28 * 400
    dissolved_fraction = 1 - profile.solids[LIGNINS, end_of_impregnation].sum() / lignin_fed_kg_m3
    assert dissolved_fraction == pytest.approx(0.203, rel=0.01)
    assert profile.kappa[end_of_impregnation] == pytest.approx(outputs["impregnation_kappa"])
    assert profile.kappa[-1] == pytest.approx(outputs["kappa"])


def test_the_cell_count_is_part_of_the_model():
    twice_the_cells = Digester(
        zones=tuple(replace(zone, cells=2 * zone.cells) for zone in DEFAULT_DIGESTER.zones),
        heaters=(
            Heater("upper_heater", from_cell=32, to_cell=29, flow=10),
            Heater("lower_heater", from_cell=36, to_cell=33, flow=10),
            Heater("wash_heater", from_cell=91, to_cell=94, flow=10),
        ),
        extraction_cell=72,
    )

    assert steady_outputs(twice_the_cells)["kappa"] == pytest.approx(80.7, rel=0.01)


@pytest.mark.parametrize(
    ("name", "size", "after_step_up", "after_step_down", "dead_time_min"),
    [
        ("lignin", 2.8, 6.10, -6.53, 205),
        ("moisture", 2.5, 2.06, -1.90, 250),
        ("white_liquor", 0.065, -3.55, 3.78, 190),
        ("lower_heater", 2.0, -3.95, 3.90, 148),
    ],
)
def test_steps_match_the_reference_values(name, size, after_step_up, after_step_down, dead_time_min):
    up = step_response(name, size)
    down = step_response(name, -size)

    assert up[-1] == pytest.approx(after_step_up, rel=0.01)
    assert down[-1] == pytest.approx(after_step_down, rel=0.01)

    progress = up / after_step_up
    minutes_to_5_percent = 5 * (np.argmax(progress > 0.05) + 1)
    assert minutes_to_5_percent == pytest.approx(dead_time_min, abs=5)

    inverse_response = -progress.min()
    if name == "moisture":
        assert inverse_response > 0.05
    else:
        assert inverse_response < 1e-3


def test_hardwood_cooks_faster():
    hardwood = steady_outputs(Digester(wood=WOODS["hardwood"]))

    assert hardwood["kappa"] < 0.8 * REFERENCE["kappa"]
    assert hardwood["residual_alkali"] < REFERENCE["residual_alkali"]


@each_digester
def test_the_liquid_balance_closes(digester, inputs):
    flows = SteadyFlows(digester, inputs)

    fed = flows.liquid_at_top + inputs["wash_liquor"]
    assert flows.extracted + flows.liquor_in_pulp == pytest.approx(fed, rel=1e-9)


@each_digester
def test_the_balance_of_each_species_closes(digester, inputs):
    flows = SteadyFlows(digester, inputs)
    constants = digester.constants
    white = inputs["white_liquor"]
    black = inputs["black_liquor"]
    wash = inputs["wash_liquor"]
    wood_lignin = flows.wood * inputs["lignin"] / 100

    fed = {
        "alkali": white * constants.white_alkali + black * constants.black_alkali + wash * constants.wash_alkali,
        "sulfide": white * constants.white_sulfide + black * constants.black_sulfide,
        "lignin": wood_lignin + black * constants.black_lignin,
        "carbohydrate": flows.wood - wood_lignin + black * constants.black_carbohydrate,
    }
    through_screen = flows.extracted * flows.profile.free[:, flows.screen]
    dissolved = through_screen + flows.liquor_in_pulp * flows.profile.entrapped[:, -1]
    leaving = {
        "alkali": dissolved[ALKALI] + dissolved[SPENT_ALKALI],
        "sulfide": dissolved[SULFIDE] + dissolved[SPENT_SULFIDE],
        "lignin": dissolved[DISSOLVED_LIGNIN] + flows.pulp[LIGNINS].sum(),
        "carbohydrate": dissolved[DISSOLVED_CARBOHYDRATE] + flows.pulp[CARBOHYDRATES].sum(),
    }
    assert leaving == pytest.approx(fed, rel=1e-9)


@each_digester
def test_the_energy_balance_closes(digester, inputs):
    flows = SteadyFlows(digester, inputs)
    constants = digester.constants
    liquor_temperature = flows.profile.liquor_temperature
    wood_kj_k = flows.wood * constants.wood_heat_capacity
    liquor_kj_m3_k = constants.liquor_heat_capacity

    in_at_top = (wood_kj_k + liquor_kj_m3_k * flows.liquid_at_top) * constants.feed_temperature
    in_with_wash = liquor_kj_m3_k * inputs["wash_liquor"] * constants.wash_temperature
    from_reactions = constants.reaction_heat * (flows.wood - flows.pulp.sum())
    from_heaters = sum(
        liquor_kj_m3_k * heater.flow * (inputs[heater.name] - liquor_temperature[heater.from_cell - 1])
        for heater in digester.heaters
    )
    out_with_pulp = (wood_kj_k + liquor_kj_m3_k * flows.liquor_in_pulp) * flows.profile.chip_temperature[-1]
    out_through_screen = liquor_kj_m3_k * flows.extracted * liquor_temperature[flows.screen]

    heat_in = in_at_top + in_with_wash + from_reactions + from_heaters
    assert out_with_pulp + out_through_screen == pytest.approx(heat_in, rel=1e-9)


@each_digester
def test_it_follows_a_second_implementation_that_scipy_integrates(digester, inputs):
    step_min = 30
    plant = DigesterPlant(digester, inputs, 60 * step_min)
    peer = NumpyDigester(plant, inputs)
    random = np.random.default_rng(1)
    initial_kappa = plant.read()[0]

    for _ in range(10):
        disturbed = {name: value * random.uniform(0.97, 1.06) for name, value in inputs.items()}
        plant.step([disturbed[name] for name in plant.inputs])
        peer.step(disturbed, step_min, method="RK23", rtol=1e-5)

        peer_liquor_temperature = peer.state[LIQUOR_TEMPERATURE::STATE_ROWS]
        assert plant.read()[0] == pytest.approx(peer.kappa, abs=2e-3)
        assert plant.profile().liquor_temperature == pytest.approx(peer_liquor_temperature, abs=0.02)
    assert abs(peer.kappa - initial_kappa) > 1


def test_a_heater_far_past_its_range_leaves_every_value_physical():
    plant = DigesterPlant(DEFAULT_DIGESTER, OPERATING_POINT, sample_time_s=3600)

    for commanded in (1e6, 1e6, -1e6, 160):
        inputs = OPERATING_POINT | {"lower_heater": commanded}
        plant.step([inputs[name] for name in plant.inputs])

        assert np.isfinite(plant.read()).all()
        assert plant.state[:SOLID_COUNT].min() >= 0
        assert plant.profile().liquor_temperature.max() < 260


@pytest.mark.parametrize(
    ("change", "key", "cause"),
    [
        ({"wash_liquor": -1}, "wash_liquor", "negative"),
        ({"wash_liquor": 0.001}, "wash_liquor", "turns negative"),
        ({"white_liquor": 0.3, "black_liquor": 0.3}, "white_liquor", "fill the chips' pores"),
        ({"white_liquor": 0.8, "black_liquor": 0.0}, "white_liquor", "turns negative"),
        ({"moisture": 70}, "moisture", "more water"),
        ({"chip_flow": 0}, "chip_flow", "so low"),
        ({"wash_liquor": 1e6}, "plant", "too fast"),
    ],
)
def test_an_impossible_operating_point_is_refused(change, key, cause):
    with pytest.raises(ParameterError, match=cause) as raised:
        DigesterPlant(DEFAULT_DIGESTER, OPERATING_POINT | change, SAMPLE_TIME_S)

    assert raised.value.name == key


@pytest.fixture(scope="module")
def experiment():
    return Experiment(DEFAULT_DIGESTER, OPERATING_POINT, SAMPLE_TIME_S, steps={"lower_heater": 3.3, "lignin": 2.8})


@pytest.fixture(scope="module")
def findings(experiment):
    return run_experiment(experiment)


def test_the_identified_model_fits_steps_that_it_has_not_seen(experiment, findings):
    steps = experiment.random_steps(np.random.default_rng(99))

    assert fit_pct(experiment.response(steps), free_run(findings.linear, steps))[0] >= 88
    assert findings.fit_pct >= 88


def test_the_identified_model_is_stable_with_the_reference_gains_and_dead_times(findings):
    model = findings.linear.model

    assert np.abs(model.system.poles()).max() < 1
    # Each gain is the distance between the reference responses to a step up and a step down, over twice the step.
    assert model.system.dcgain()[0] == pytest.approx([-7.85 / 4, 12.63 / 5.6], rel=0.02)
    # The reference dead times are to 5% of the response, which comes a few samples after it starts.
    earlier_by_min = np.array([148, 205]) - np.array(model.delays_s) / 60
    assert earlier_by_min.min() >= 0
    assert earlier_by_min.max() <= 60


@pytest.mark.parametrize("lignin_step", [-2.8, 2.8])
def test_the_nonlinear_terms_remove_most_of_the_offset_of_linear_feedforward(experiment, findings, lignin_step):
    heater_gain, lignin_gain = findings.linear.model.system.dcgain()[0]
    quadratic, cubic = findings.curvatures["lignin"]

    def offset_after_cancelling(lignin_change):
        heater_step = -lignin_gain / heater_gain * lignin_change
        return abs(experiment.response(np.tile([heater_step, lignin_step], (80, 1)))[-1])

    effective_step = lignin_step + quadratic * lignin_step**2 + cubic * lignin_step**3
    assert offset_after_cancelling(effective_step) < offset_after_cancelling(lignin_step) / 3
