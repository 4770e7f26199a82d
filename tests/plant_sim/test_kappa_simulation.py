from dataclasses import replace

import numpy as np
import pytest

from benchmarks.kappa import NumpyDigester
from plant_sim.identify.subspace import fit_pct, free_run
from plant_sim.kappa import equations as eq
from plant_sim.kappa.digester import OPERATING_POINT, WOODS, Constants, Digester, Heater, Zone
from plant_sim.kappa.experiment import Experiment, run_experiment
from plant_sim.kappa.simulation import DigesterPlant, residence_min
from plant_sim.plant import ParameterError

DEFAULT = Digester(), OPERATING_POINT
# Hardwood in a vessel that widens, with two heaters, one of which draws three cells below its return.
SECOND = (
    Digester(
        (Zone("top", 8, 12, 12), Zone("cook", 12, 24, 16), Zone("wash", 6, 9, 22)),
        (Heater("cook_heater", 11, 8, 6.0), Heater("wash_heater", 23, 24, 4.0)),
        20,
        WOODS["hardwood"],
        Constants(chip_density=450, feed_temperature=110, compaction_slope=0.02),
    ),
    {"lignin": 22, "moisture": 45, "chip_flow": 1.6, "white_liquor": 1.1, "black_liquor": 0.9, "wash_liquor": 2.0}
    | {"cook_heater": 162, "wash_heater": 125},
)
both = pytest.mark.parametrize(("digester", "point"), [DEFAULT, SECOND], ids=["default", "second"])


def at_rest(digester=DEFAULT[0], point=OPERATING_POINT):
    plant = DigesterPlant(digester, point, 900)
    return dict(zip(plant.outputs, plant.read(), strict=True))


def step_response(name, size):
    """The change in Kappa after 5, 10, … min."""
    experiment = Experiment(*DEFAULT, 300, {name: size})
    return experiment.response(np.full((240, 1), size))[1:]


def test_the_operating_point_matches_the_reference_values():
    found, profile = at_rest(), DigesterPlant(*DEFAULT, 900).profile()
    expected = {"kappa": 83.37, "yield": 54.78, "residual_alkali": 13.68, "impregnation_temperature": 120.5}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-3)
    assert residence_min(DEFAULT[0], 2.25) == pytest.approx(271.7, rel=1e-3)
    assert 1 - profile.solids[:2, 13].sum() / (0.28 * 400) == pytest.approx(0.203, rel=0.01)
    assert profile.kappa[[13, -1]] == pytest.approx([found["impregnation_kappa"], found["kappa"]])


def test_the_cell_count_is_part_of_the_model():
    zones = tuple(replace(zone, cells=2 * zone.cells) for zone in Digester.zones)
    heaters = Heater("upper_heater", 32, 29, 10), Heater("lower_heater", 36, 33, 10), Heater("wash_heater", 91, 94, 10)
    assert at_rest(Digester(zones, heaters, 72))["kappa"] == pytest.approx(80.7, rel=0.01)


@pytest.mark.parametrize(
    ("name", "size", "up", "down", "dead_min"),
    [
        ("lignin", 2.8, 6.10, -6.53, 205),
        ("moisture", 2.5, 2.06, -1.90, 250),
        ("white_liquor", 0.065, -3.55, 3.78, 190),
        ("lower_heater", 2.0, -3.95, 3.90, 148),
    ],
)
def test_steps_match_the_reference_values(name, size, up, down, dead_min):
    rise, fall = step_response(name, size), step_response(name, -size)
    assert [rise[-1], fall[-1]] == pytest.approx([up, down], rel=0.01)
    assert 5 * (np.argmax(rise / up > 0.05) + 1) == pytest.approx(dead_min, abs=5)
    wrong_way = -(rise / up).min()
    assert wrong_way > 0.05 if name == "moisture" else wrong_way < 1e-3


def test_hardwood_cooks_faster():
    hard = at_rest(Digester(wood=WOODS["hardwood"]))
    assert hard["kappa"] < 0.8 * 83.37
    assert hard["residual_alkali"] < 13.68


@both
def test_mass_and_energy_balances_close(digester, point):
    plant, c = DigesterPlant(digester, point, 900), digester.constants
    p, screen, chips = plant.profile(), digester.extraction_cell - 1, point["chip_flow"]
    white, black, wash = point["white_liquor"], point["black_liquor"], point["wash_liquor"]
    wood, pulp = chips * c.chip_density, chips * p.solids[:, -1]
    water = wood * point["moisture"] / (100 - point["moisture"]) / 1000
    in_pores = chips - pulp.sum() / c.wall_density
    assert p.extraction_flow + in_pores == pytest.approx(water + white + black + wash, rel=1e-9)

    out = p.extraction_flow * p.free[:, screen] + in_pores * p.entrapped[:, -1]
    lignin = wood * point["lignin"] / 100
    fed = {
        "alkali": white * c.white_alkali + black * c.black_alkali + wash * c.wash_alkali,
        "sulfide": white * c.white_sulfide + black * c.black_sulfide,
        "lignin": lignin + black * c.black_lignin,
        "carbohydrate": wood - lignin + black * c.black_carbohydrate,
    }
    left = [out[:2].sum(), out[2:4].sum(), out[4] + pulp[:2].sum(), out[5] + pulp[2:].sum()]
    assert left == pytest.approx(list(fed.values()), rel=1e-9)

    solid_heat, liquor_heat = wood * c.wood_heat_capacity, c.liquor_heat_capacity
    heat_in = (solid_heat + liquor_heat * (water + white + black)) * c.feed_temperature
    heat_in += liquor_heat * wash * c.wash_temperature + c.reaction_heat * (wood - pulp.sum())
    heat_in += sum(
        liquor_heat * h.flow * (point[h.name] - p.liquor_temperature[h.from_cell - 1]) for h in digester.heaters
    )
    heat_out = (solid_heat + liquor_heat * in_pores) * p.chip_temperature[-1]
    heat_out += liquor_heat * p.extraction_flow * p.liquor_temperature[screen]
    assert heat_out == pytest.approx(heat_in, rel=1e-9)


@both
def test_it_follows_scipy_on_equations_written_apart(digester, point):
    plant = DigesterPlant(digester, point, 1800)
    peer, random, start = NumpyDigester(plant, point), np.random.default_rng(1), plant.read()[0]
    for _ in range(10):
        inputs = {name: value * random.uniform(0.97, 1.06) for name, value in point.items()}
        plant.step([inputs[name] for name in plant.inputs])
        peer.step(inputs, 30, method="RK23", rtol=1e-5)
        assert plant.read()[0] == pytest.approx(peer.kappa, abs=2e-3)
        assert plant.profile().liquor_temperature == pytest.approx(peer.state[18::19], abs=0.02)
    assert abs(peer.kappa - start) > 1


def test_a_heater_far_past_its_range_leaves_every_value_physical():
    plant = DigesterPlant(*DEFAULT, 3600)
    for asked in (1e6, 1e6, -1e6, 160):
        plant.step([(OPERATING_POINT | {"lower_heater": asked})[name] for name in plant.inputs])
        assert np.isfinite(plant.read()).all()
        assert plant.state[: eq.ENTRAPPED].min() >= 0
        assert plant.profile().liquor_temperature.max() < 260


@pytest.mark.parametrize(
    ("change", "blamed", "cause"),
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
def test_an_impossible_operating_point_is_refused(change, blamed, cause):
    with pytest.raises(ParameterError, match=cause) as raised:
        DigesterPlant(DEFAULT[0], OPERATING_POINT | change, 900)
    assert raised.value.name == blamed


def test_the_identified_model_fits_steps_that_it_has_not_seen():
    experiment = Experiment(*DEFAULT, 900, {"lower_heater": 3.3, "lignin": 2.8})
    found = run_experiment(experiment)
    fresh = experiment.random_steps(np.random.default_rng(99))
    assert fit_pct(experiment.response(fresh), free_run(found.linear, fresh))[0] >= 88
    assert found.fit_pct >= 88
    assert np.abs(found.linear.model.system.poles()).max() < 1
    assert found.linear.model.system.dcgain()[0] == pytest.approx([-7.85 / 4, 12.63 / 5.6], rel=0.02)
    # The reference dead times are to 5% of the response, which comes a few samples after it starts.
    early_min = np.array([148, 205]) - np.array(found.linear.model.delays_s) / 60
    assert np.all((early_min >= 0) & (early_min <= 60))

    # The nonlinear terms must remove most of the offset that linear feedforward leaves after a long step.
    def held(change, curvature):
        gains = found.linear.model.system.dcgain()[0]
        heater = -gains[1] / gains[0] * np.polyval([*curvature[::-1], 1, 0], change)
        return experiment.response(np.tile([heater, change], (80, 1)))[-1]

    for change in (-2.8, 2.8):
        assert abs(held(change, found.curvatures["lignin"])) < abs(held(change, ())) / 3
