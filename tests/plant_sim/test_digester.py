"""The digester's temperature models, against reference values and the exact frequency response."""

import itertools

import numpy as np
import pytest

from plant_sim.digester.collocation import collocation_model
from plant_sim.digester.equations import OUTLET, Parameters, Point, error_bound, exact_response
from plant_sim.digester.simulation import simulation_model
from plant_sim.linear import LinearPlant, evaluate, sample
from plant_sim.plant import ParameterError

# The range of each parameter in a mill, per minute: the paper's Table 1.
MILL_RANGES = {"vf": (0.0162, 0.0170), "df": (0.0659, 0.0880), "vc": (0.0, 0.0003), "dc": (0.1748, 0.2040)}
# The parameters that the paper fits for its collocation model.
PAPERS_FIT = Parameters(vf=0.0161, df=0.0476, vc=0.0078, dc=0.0420)
# Where the liquor's temperature is measured part of the way down.
C6 = Point("liquor", 0.42)

REFERENCE_OMEGA_RAD_S = np.array([0.01, 0.05, 0.2]) / 60
BAND_RAD_S = np.geomspace(1e-4, 0.3, 300) / 60


def largest_error(model, parameters, point):
    """Find the largest distance between a model's frequency response and the exact one."""
    exact = exact_response(parameters, BAND_RAD_S, point)
    return np.abs(evaluate(model.system, 1j * BAND_RAD_S) - exact).max()


def test_exact_response_matches_reference_values():
    at_outlet = [0.656799 - 0.737515j, -0.401674 + 0.628031j, -0.020409 - 0.086807j]
    at_c6 = [0.933078 - 0.344883j, -0.148687 - 0.871580j, 0.351566 + 0.089225j]

    assert exact_response(Parameters(), REFERENCE_OMEGA_RAD_S) == pytest.approx(at_outlet, abs=2e-6)
    assert exact_response(Parameters(), REFERENCE_OMEGA_RAD_S, C6) == pytest.approx(at_c6, abs=2e-6)


def test_collocation_model_matches_reference_values():
    system = collocation_model(PAPERS_FIT, 7, {"outlet": OUTLET}).system

    expected = [0.670606 - 0.729001j, -0.446236 + 0.646712j, 0.067957 - 0.075543j]
    assert evaluate(system, 1j * REFERENCE_OMEGA_RAD_S) == pytest.approx(expected, abs=2e-6)
    right_half_plane_zeros = np.count_nonzero(system.zeros().real > 0)
    assert right_half_plane_zeros == 7


@pytest.mark.parametrize("corner", list(itertools.product(*MILL_RANGES.values())))
def test_the_simulation_matches_the_exact_response_over_the_mills_range(corner):
    parameters = Parameters(**dict(zip(MILL_RANGES, corner, strict=True)))

    for point in (OUTLET, C6, Point("chips", 0.7)):
        model = simulation_model(parameters, {"y": point})
        assert largest_error(model, parameters, point) < 0.003


def test_collocation_converges_at_any_height():
    point = Point("chips", 0.33)

    errors = {
        count: largest_error(collocation_model(PAPERS_FIT, count, {"y": point}), PAPERS_FIT, point)
        for count in (3, 9, 27)
    }

    assert errors[3] > errors[9] > errors[27]
    assert errors[27] < 1e-4


def test_a_step_arrives_after_the_mean_transit_time():
    zone = Parameters()
    plant = LinearPlant(sample(simulation_model(zone, {"y": OUTLET}), 60.0))

    shortfall_each_minute = []
    for _ in range(400):
        shortfall_each_minute.append(1 - plant.read()[0])
        plant.step([1.0])

    # The mean transit time is the heat that the zone stores, over the heat that flows through it.
    transit_min = (zone.df + zone.dc) / (zone.vf * zone.dc + zone.vc * zone.df)
    assert np.trapezoid(shortfall_each_minute) == pytest.approx(transit_min, rel=1e-3)


def test_error_bound_peaks_where_the_reference_does():
    nominal = evaluate(collocation_model(PAPERS_FIT, 7, {"y": OUTLET}).system, 1j * BAND_RAD_S)

    bound = error_bound(nominal, BAND_RAD_S, MILL_RANGES)

    peak_rad_min = 60 * BAND_RAD_S[bound.argmax()]
    assert bound.max() == pytest.approx(0.323, abs=0.001)
    assert peak_rad_min == pytest.approx(0.054, abs=0.002)


@pytest.mark.parametrize(("name", "value"), [("vf", 0.0), ("dc", -1.0), ("kf", float("nan"))])
def test_an_unphysical_parameter_is_refused_by_name(name, value):
    with pytest.raises(ParameterError, match=name):
        Parameters(**{name: value})
