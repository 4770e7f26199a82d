"""The simulated tubular reactor, against closed-form solutions and its mass balance."""

import numpy as np
import pytest
from scipy import linalg, optimize

from plant_sim.linear import LinearPlant, sample
from plant_sim.plant import ParameterError
from plant_sim.reactor.equations import PERCENTS, PROFILES, SENSORS, Parameters, reactor_model, uniform_state
from plant_sim.reactor.galerkin import low_order_transport, simulation_transport

# The concentration of reactant in the feed.
FEED = 0.02

REACTORS = {
    "default": Parameters(),
    "instant reaction": Parameters(k0=1e6),
    "nearly plug flow": Parameters(dispersion=0.004, velocity=0.05, length=2.0, k0=0.3, window=0.1),
}
each_reactor = pytest.mark.parametrize("reactor", REACTORS.values(), ids=REACTORS)


def closed_form_rates(reactor, count=3):
    """Compute the slowest decay rates of transport: Da β² + v²/(4 Da), where (β² − a²) sin βL = 2aβ cos βL."""
    a = reactor.velocity / (2 * reactor.dispersion)

    def characteristic(beta):
        return (beta**2 - a**2) * np.sin(beta * reactor.length) - 2 * a * beta * np.cos(beta * reactor.length)

    # There is one root between each two multiples of π / L.
    brackets = np.arange(count + 1) * np.pi / reactor.length + 1e-9
    roots = np.array([optimize.brentq(characteristic, brackets[n], brackets[n + 1]) for n in range(count)])
    return reactor.dispersion * roots**2 + reactor.velocity**2 / (4 * reactor.dispersion)


def steady_reactant(reactor, positions_m):
    """Compute the steady profile for a unit feed: two exponentials that meet Danckwerts' boundary conditions."""
    velocity = reactor.velocity
    dispersion = reactor.dispersion
    length = reactor.length
    root = np.sqrt(velocity**2 + 4 * dispersion * reactor.k0)
    rising = (velocity + root) / (2 * dispersion)
    falling = (velocity - root) / (2 * dispersion)
    inlet_flux = [(velocity - dispersion * rising) * np.exp(-rising * length), velocity - dispersion * falling]
    outlet_slope = [rising, falling * np.exp(falling * length)]
    rising_weight, falling_weight = np.linalg.solve([inlet_flux, outlet_slope], [velocity, 0])
    return rising_weight * np.exp(rising * (positions_m - length)) + falling_weight * np.exp(falling * positions_m)


def decay_rates(A):
    """List a state matrix's decay rates, the slowest first."""
    return np.sort(-np.linalg.eigvals(A).real)


def test_the_closed_form_gives_the_known_rates():
    assert closed_form_rates(Parameters()) == pytest.approx([0.0256268, 1.698782, 6.643735], rel=2e-6)


@each_reactor
def test_decay_rates_match_the_closed_form(reactor):
    rates = decay_rates(simulation_transport(reactor).A)

    assert rates[:3] == pytest.approx(closed_form_rates(reactor), rel=1e-4)


def test_the_reactant_decays_faster_by_k0():
    reactor = Parameters()

    rates = decay_rates(reactor_model(reactor, simulation_transport(reactor)).system.A)

    first, second = closed_form_rates(reactor, 2)
    assert rates[:4] == pytest.approx([first, first + reactor.k0, second, second + reactor.k0], rel=1e-6)


def test_six_states_are_enough_for_the_slow_rates():
    rates = decay_rates(low_order_transport(Parameters(), 6).A)

    assert len(rates) == 6
    assert rates[:2] == pytest.approx(closed_form_rates(Parameters(), 2), rel=1e-4)


@each_reactor
def test_the_inventory_changes_by_what_enters_less_what_leaves(reactor):
    """Amounts are in moles of product, with the reactant counted as the product that it will become."""
    duration_s = 30
    initial_product = 0.3
    transport = simulation_transport(reactor)
    model = reactor_model(reactor, transport)
    system = model.system
    n = system.nstates
    outlet = reactor.stoichiometry * system.C[model.outputs.index("reactant_100")] + system.C[-1]

    # Two more states: the constant feed, and the total that has left.
    A = np.pad(system.A, (0, 2))
    A[:n, n] = system.B[:, 0]
    A[n + 1, :n] = reactor.velocity * outlet
    start = np.append(uniform_state(model, 1.0, initial_product), [FEED, 0.0])
    end = linalg.expm(duration_s * A) @ start

    initial_inventory = (reactor.stoichiometry + initial_product) * reactor.length
    final_inventory = np.kron([reactor.stoichiometry, 1], transport.content) @ end[:n]
    entered = duration_s * reactor.velocity * FEED * reactor.stoichiometry
    left = end[n + 1]
    tolerance = 1e-4 if reactor.k0 > 1 else 1e-9
    assert left > 0.1 * initial_inventory
    assert final_inventory + left == pytest.approx(initial_inventory + entered, rel=tolerance)


@each_reactor
def test_it_settles_to_the_exact_profile_and_stays_physical(reactor):
    model = sample(reactor_model(reactor, simulation_transport(reactor)), 2.0)
    plant = LinearPlant(model, initial=uniform_state(model, 1.0, 0.0))

    readings = []
    for _ in range(500):
        readings.append(plant.read())
        plant.step([FEED])

    assert np.min(readings) > -1e-6
    assert np.max(readings) < reactor.stoichiometry + 1e-4

    settled = dict(zip(plant.outputs, plant.read(), strict=True))
    reactant, product = (np.array([settled[name] for name in names]) for names in PROFILES.values())
    exact_reactant = FEED * steady_reactant(reactor, np.array(PERCENTS) / 100 * reactor.length)
    assert reactant == pytest.approx(exact_reactant, abs=1e-4 * exact_reactant[0])
    assert product == pytest.approx(reactor.stoichiometry * (FEED - exact_reactant), rel=1e-4)

    window_m = np.linspace(reactor.length - reactor.window_m, reactor.length, 2001)
    product_in_window = reactor.stoichiometry * FEED * (1 - steady_reactant(reactor, window_m))
    assert settled[SENSORS["product"]] == pytest.approx(np.trapezoid(product_in_window, window_m), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "value"),
    [("dispersion", 0), ("dispersion", 1e-6), ("velocity", -1), ("length", 0), ("k0", -1), ("window", 1.5)],
)
def test_an_unphysical_parameter_is_refused_by_name(name, value):
    with pytest.raises(ParameterError, match=f"^{name}: "):
        Parameters(**{name: value})
