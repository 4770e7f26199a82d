"""Sparse realisations, and reduced observers with their error bounds."""

import control
import numpy as np
import pytest
from scipy import linalg

from firmware.design.kalman import Observer, reduce_observer
from firmware.design.reduction import sparse_form
from tests.support import design_of

SWINGS = [20.0, 3.0]


def impulse_response(A, B, C):
    """Compute C Aᵏ B for the first 150 samples."""
    return np.array([C @ np.linalg.matrix_power(A, k) @ B for k in range(150)])


def random_system(seed, n=12):
    """Make a stable (A, B, C) with two inputs and two outputs."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    A = 0.9 * A / np.abs(np.linalg.eigvals(A)).max()
    return A, rng.normal(size=(n, 2)), rng.normal(size=(2, n))


def chain(poles):
    """Make (A, B, C) for first-order lags in series."""
    n = len(poles)
    return np.diag(poles) + 0.1 * np.eye(n, k=-1), np.eye(n, 1), np.eye(1, n, n - 1)


def side_by_side(first, second):
    """Connect two systems (A, B, C) in parallel."""
    return linalg.block_diag(first[0], second[0]), np.vstack([first[1], second[1]]), np.hstack([first[2], second[2]])


@pytest.mark.parametrize(
    "system",
    [
        *map(random_system, range(5)),
        chain([0.9] * 6),
        chain(np.linspace(0.88, 0.9, 6)),
        (np.eye(30, k=-1), np.eye(30, 1), np.eye(1, 30, 29)),
        side_by_side(chain([0.9] * 3), chain([-0.8] * 3)),
    ],
)
def test_the_sparse_form_is_the_same_system_and_its_states_do_not_cancel(system):
    A, B, C = sparse_form(*system)
    expected = impulse_response(*system)
    assert impulse_response(A, B, C) == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())
    assert (np.abs(C) @ np.abs(impulse_response(A, B, np.eye(len(A))))).max() < 300 * np.abs(expected).max()


def test_distinct_modes_are_split_and_repeated_ones_are_not():
    assert np.count_nonzero(sparse_form(*random_system(0))[0]) <= 2 * 12
    A = sparse_form(*side_by_side(chain([0.9] * 3), chain([-0.8] * 3)))[0]
    assert not A[:3, 3:].any()
    assert A[0, 1:3].any()


@pytest.mark.parametrize("order", [2, 6, 10])
def test_a_reduced_observer_keeps_its_gain_and_stays_within_its_bound(order):
    full = Observer(control.ss(*random_system(1), 0, 1), np.linspace(-5, 5, 12))
    reduced, bounds = reduce_observer(full, order, SWINGS)
    assert reduced.system.nstates == order
    assert reduced.system.dcgain() == pytest.approx(full.system.dcgain())
    # The worst input for the first estimate follows the sign of the gap's impulse response, backwards.
    gap = full.system - reduced.system
    worst = (np.sign(np.vstack([gap.D[0], impulse_response(gap.A, gap.B, gap.C)[:, 0]]))[::-1] * SWINGS).T
    full_estimates = control.forced_response(full.system, None, worst, full.initial).outputs
    reduced_estimates = control.forced_response(reduced.system, None, worst, reduced.initial).outputs
    assert 0.7 * bounds[0] < np.abs(full_estimates - reduced_estimates)[0].max() <= bounds[0]


@pytest.mark.parametrize("order", [11, 100])
def test_the_digesters_filter_is_well_conditioned(order):
    designed = design_of("digester", {"estimator.order": order})
    (state,) = (signal for signal in designed.kernel.having("state") if signal.name == "filter")
    assert state.size == 11 if order == 11 else state.size > 11
    assert designed.roundoff["c6_estimate"] < 0.005  # half a step of the sensor
