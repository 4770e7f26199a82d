import itertools

import numpy as np
import pytest

from plant_sim.digester.collocation import collocation_model
from plant_sim.digester.equations import OUTLET, Parameters, Point, error_bound, exact_response
from plant_sim.digester.simulation import simulation_model
from plant_sim.linear import LinearPlant, evaluate, sample
from plant_sim.plant import ParameterError

MILL_RANGES = {"vf": (0.0162, 0.0170), "df": (0.0659, 0.0880), "vc": (0.0, 0.0003), "dc": (0.1748, 0.2040)}
"""The paper's Table 1."""
C6 = Point("liquor", 0.42)
PAPERS_FIT = Parameters(vf=0.0161, df=0.0476, vc=0.0078, dc=0.0420)
OMEGA = np.array([0.01, 0.05, 0.2]) / 60
BAND = np.geomspace(1e-4, 0.3, 300) / 60


def test_exact_response_matches_reference_values():
    outlet = [0.656799 - 0.737515j, -0.401674 + 0.628031j, -0.020409 - 0.086807j]
    c6 = [0.933078 - 0.344883j, -0.148687 - 0.871580j, 0.351566 + 0.089225j]
    assert exact_response(Parameters(), OMEGA) == pytest.approx(outlet, abs=2e-6)
    assert exact_response(Parameters(), OMEGA, C6) == pytest.approx(c6, abs=2e-6)


def test_collocation_model_matches_reference_values():
    system = collocation_model(PAPERS_FIT, 7, {"outlet": OUTLET}).system
    expected = [0.670606 - 0.729001j, -0.446236 + 0.646712j, 0.067957 - 0.075543j]
    assert evaluate(system, 1j * OMEGA) == pytest.approx(expected, abs=2e-6)
    assert np.count_nonzero(system.zeros().real > 0) == 7


@pytest.mark.parametrize("corner", list(itertools.product(*MILL_RANGES.values())))
def test_truth_matches_the_exact_response_over_the_mills_range(corner):
    parameters = Parameters(**dict(zip(MILL_RANGES, corner, strict=True)))
    for point in (OUTLET, C6, Point("chips", 0.7)):
        system = simulation_model(parameters, {"y": point}).system
        assert np.abs(evaluate(system, 1j * BAND) - exact_response(parameters, BAND, point)).max() < 0.003


def test_collocation_converges_at_any_height():
    point = Point("chips", 0.33)
    models = (collocation_model(PAPERS_FIT, n, {"y": point}).system for n in (3, 9, 27))
    errors = [np.abs(evaluate(m, 1j * BAND) - exact_response(PAPERS_FIT, BAND, point)).max() for m in models]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-4


def test_a_step_arrives_after_the_mean_transit_time():
    p = Parameters()
    plant, shortfall = LinearPlant(sample(simulation_model(p, {"y": OUTLET}), 60.0)), []
    for _ in range(400):
        shortfall.append(1 - plant.read()[0])
        plant.step([1.0])
    # Heat held, over heat carried.
    assert np.trapezoid(shortfall) == pytest.approx((p.df + p.dc) / (p.vf * p.dc + p.vc * p.df), rel=1e-3)


def test_error_bound_peaks_where_the_reference_does():
    nominal = evaluate(collocation_model(PAPERS_FIT, 7, {"y": OUTLET}).system, 1j * BAND)
    bound = error_bound(nominal, BAND, MILL_RANGES)
    assert bound.max() == pytest.approx(0.323, abs=0.001)
    assert 60 * BAND[bound.argmax()] == pytest.approx(0.054, abs=0.002)


@pytest.mark.parametrize(("name", "value"), [("vf", 0.0), ("dc", -1.0), ("kf", float("nan"))])
def test_a_senseless_parameter_is_named(name, value):
    with pytest.raises(ParameterError, match=name):
        Parameters(**{name: value})
