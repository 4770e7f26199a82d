import numpy as np
import pytest
from scipy import linalg, optimize

from plant_sim.linear import LinearPlant, sample
from plant_sim.plant import ParameterError
from plant_sim.reactor.equations import PERCENTS, PROFILES, SENSORS, Parameters, reactor_model, uniform_state
from plant_sim.reactor.galerkin import low_order_transport, simulation_transport

CASES = [Parameters(), Parameters(k0=1e6), Parameters(dispersion=0.004, velocity=0.05, length=2.0, k0=0.3, window=0.1)]


def closed_form_rates(p, count=3):
    """Da β² + v²/(4 Da), where (β² − a²) sin βL = 2aβ cos βL."""
    a = p.velocity / (2 * p.dispersion)

    def gap(beta):
        return (beta**2 - a**2) * np.sin(beta * p.length) - 2 * a * beta * np.cos(beta * p.length)

    edges = np.arange(count + 1) * np.pi / p.length + 1e-9
    roots = np.array([optimize.brentq(gap, edges[n], edges[n + 1]) for n in range(count)])
    return p.dispersion * roots**2 + p.velocity**2 / (4 * p.dispersion)


def steady_reactant(p, places_m):
    """For a unit feed."""
    root = np.sqrt(p.velocity**2 + 4 * p.dispersion * p.k0)
    up, down = (p.velocity + root) / (2 * p.dispersion), (p.velocity - root) / (2 * p.dispersion)
    boundaries = [
        [(p.velocity - p.dispersion * up) * np.exp(-up * p.length), p.velocity - p.dispersion * down],
        [up, down * np.exp(down * p.length)],
    ]
    first, second = np.linalg.solve(boundaries, [p.velocity, 0])
    return first * np.exp(up * (places_m - p.length)) + second * np.exp(down * places_m)


def test_the_closed_form_gives_the_known_rates():
    assert closed_form_rates(Parameters()) == pytest.approx([0.0256268, 1.698782, 6.643735], rel=2e-6)


@pytest.mark.parametrize("p", CASES)
def test_decay_rates_match_the_closed_form(p):
    rates = np.sort(-np.linalg.eigvals(simulation_transport(p).A).real)
    assert rates[:3] == pytest.approx(closed_form_rates(p), rel=1e-4)


def test_the_reactant_decays_faster_by_k0():
    p = Parameters()
    rates = np.sort(-reactor_model(p, simulation_transport(p)).system.poles().real)
    assert rates[:4] == pytest.approx(np.add.outer(closed_form_rates(p, 2), [0, p.k0]).ravel(), rel=1e-6)


def test_six_states_hold_the_slow_rates():
    rates = np.sort(-np.linalg.eigvals(low_order_transport(Parameters(), 6).A).real)
    assert len(rates) == 6
    assert rates[:2] == pytest.approx(closed_form_rates(Parameters(), 2), rel=1e-4)


@pytest.mark.parametrize("p", CASES)
def test_what_is_held_changes_by_what_enters_less_what_leaves(p):
    transport = simulation_transport(p)
    model = reactor_model(p, transport)
    system, n = model.system, model.system.nstates
    outlet = p.stoichiometry * system.C[model.outputs.index("reactant_100")] + system.C[-1]
    # Two more states: the feed, and the total that has left, in moles of product.
    A = np.pad(system.A, (0, 2))
    A[:n, n], A[n + 1, :n] = system.B[:, 0], p.velocity * outlet
    end = linalg.expm(30 * A) @ np.append(uniform_state(model, 1.0, 0.3), [0.02, 0.0])
    held = np.kron([p.stoichiometry, 1], transport.content) @ end[:n]
    at_start, fed = (p.stoichiometry + 0.3) * p.length, 30 * p.velocity * 0.02 * p.stoichiometry
    assert end[n + 1] > 0.1 * at_start
    assert held + end[n + 1] == pytest.approx(at_start + fed, rel=1e-4 if p.k0 > 1 else 1e-9)


@pytest.mark.parametrize("p", CASES)
def test_it_settles_to_the_exact_profile_and_stays_physical(p):
    model = sample(reactor_model(p, simulation_transport(p)), 2.0)
    plant, seen = LinearPlant(model, initial=uniform_state(model, 1.0, 0.0)), []
    for _ in range(500):
        seen.append(plant.read())
        plant.step([0.02])
    assert np.min(seen) > -1e-6
    assert np.max(seen) < p.stoichiometry + 1e-4
    last = dict(zip(plant.outputs, plant.read(), strict=True))
    reactant, product = (np.array([last[part] for part in parts]) for parts in PROFILES.values())
    exact = 0.02 * steady_reactant(p, np.array(PERCENTS) / 100 * p.length)
    assert reactant == pytest.approx(exact, abs=1e-4 * exact[0])
    assert product == pytest.approx(p.stoichiometry * (0.02 - exact), rel=1e-4)
    window = np.linspace(p.length - p.window_m, p.length, 2001)
    integral = np.trapezoid(p.stoichiometry * 0.02 * (1 - steady_reactant(p, window)), window)
    assert last[SENSORS["product"]] == pytest.approx(integral, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "value"),
    [("dispersion", 0), ("dispersion", 1e-6), ("velocity", -1), ("length", 0), ("k0", -1), ("window", 1.5)],
)
def test_a_senseless_parameter_is_named(name, value):
    with pytest.raises(ParameterError, match=f"^{name}: "):
        Parameters(**{name: value})
