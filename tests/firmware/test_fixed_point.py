"""How fixed-point code fails in the field, and that ours does not."""

import control
import numpy as np
import pytest

from firmware.blocks.channel import Channel
from firmware.blocks.controller import Workspace
from firmware.blocks.input_checks import InputChecks
from firmware.blocks.linear import Deviation, linear_controller
from firmware.errors import DesignError
from firmware.kernel.bounds import prove_safe
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import FloatEvaluator, IntegerEvaluator
from firmware.kernel.program import WORD_MAX, WORD_MIN, Dot, Kernel, Product, Slice, Variable, to_words
from firmware.kernel.roundoff import roundoff_bounds

s = control.tf("s")
PI = (48 * s + 1.2) / (40 * s)


def controller(law, *, bumpless_start=False, safe=None):
    """Build a kernel whose inputs are the freeze request and the error, and whose outputs the status and the valve."""
    builder = KernelBuilder("test")
    error = Channel("error", -50, 50)
    valve = Channel("valve", -100, 100, safe=safe)
    checks = InputChecks(builder, [error])
    workspace = Workspace(builder, checks.values, checks.status)
    system = control.ss(law).sample(2.0, method="tustin")
    inputs = [Deviation.of(checks.values, error)]
    linear_controller(workspace, system, inputs, [valve], bumpless_start=bumpless_start).update({})
    return builder.build()


def respond(kernel, errors, hold=0):
    inputs = np.column_stack(np.broadcast_arrays(hold, to_words(errors, kernel.inputs[1].frac)))
    words, saturations = IntegerEvaluator(kernel).run(inputs)
    assert not saturations.any()
    return words[:, 1] * kernel.outputs[1].resolution, words[:, 0]


def test_a_linear_law_follows_python_control():
    law = PI * (5 * s + 1) / (s * s + s + 1)
    errors = np.random.default_rng(1).uniform(-1, 1, 300)
    expected = control.forced_response(control.ss(law).sample(2.0, method="tustin"), U=errors).outputs
    assert respond(controller(law), errors)[0] == pytest.approx(expected, abs=1e-4)


def test_a_full_scale_error_saturates_never_flips_and_recovers_without_wind_up():
    valve, _ = respond(controller(PI), [50.0] * 5000 + [-1.0] * 3)
    assert (np.diff(valve[:5000]) >= 0).all()
    assert valve[4999] == 100
    assert valve[5001] < 100


def test_after_random_input_a_filter_decays_to_rest():
    kernel = controller(1 / (400 * s * s + 10 * s + 1))
    valve, _ = respond(kernel, [*np.random.default_rng(2).uniform(-50, 50, 500), *[0.0] * 3000])
    assert np.abs(valve[-100:]).max() <= min(roundoff_bounds(kernel)["valve"], 1e-4)


def test_an_error_of_one_count_still_integrates_under_a_tiny_gain():
    kernel = controller(1 + 1e-3 / s)
    count = kernel.inputs[1].resolution
    valve, _ = respond(kernel, [count] * 100_000)
    # The increment is itself rounded to about one count, so only its order is exact.
    assert 0.5 < valve[-1] / (count * 1e-3 * 2 * 100_000) < 2


def test_the_round_off_bound_holds_and_is_of_use():
    kernel = controller((s + 0.3) / (s * s + 0.05 * s + 1))
    errors = np.random.default_rng(3).uniform(-2, 2, 20_000).round(2)
    sent = to_words(errors, kernel.inputs[1].frac) * kernel.inputs[1].resolution
    meant = FloatEvaluator(kernel).run(np.column_stack([0 * sent, sent]))[:, 1]
    assert 0 < np.abs(respond(kernel, errors)[0] - meant).max() <= roundoff_bounds(kernel)["valve"] < 0.01


def test_a_bumpless_start_sends_the_nominal_value_first():
    assert respond(controller(PI), [10.0])[0][0] == pytest.approx(12.3, abs=1e-4)
    assert respond(controller(PI, bumpless_start=True), [10.0] * 3)[0] == pytest.approx([0, 0.6, 1.2], abs=1e-4)


@pytest.mark.parametrize("safe", [None, -20.0])
def test_it_holds_or_goes_safe_and_resumes_without_a_bump(safe):
    hold = np.repeat([0, 1, 0], 10)
    valve, holding = respond(controller(PI, safe=safe), np.repeat([5.0, 9.0, 2.0], 10), hold)
    held = valve[9] if safe is None else safe
    assert holding.tolist() == hold.tolist()
    assert (valve[10:21] == held).all()
    assert np.diff(valve[20:]) == pytest.approx(2 * 1.2 * 2 / 40, abs=1e-4)


def test_a_reading_out_of_range_is_flagged_and_ignored():
    valve, holding = respond(controller(PI), [5.0, 70.0, -70.0, 51.0])
    assert holding.tolist() == [0, 2, 2, 0]
    assert valve[0] == valve[1] == valve[2]


def test_a_store_saturates_and_is_counted():
    builder = KernelBuilder("test")
    builder.output("y", 100 * builder.input("x", 1.0), peak=1.0)
    words, saturations = IntegerEvaluator(builder.build()).run([[WORD_MAX], [WORD_MIN], [3]])
    assert words.ravel().tolist() == [WORD_MAX, WORD_MIN, 300]
    assert saturations.tolist() == [1, 1, 0]


def test_a_law_that_does_not_fit_is_refused_by_name():
    builder = KernelBuilder("test")
    with pytest.raises(DesignError, match="steam: does not fit"):
        builder.output("steam", 1e12 * builder.input("x", 1e3), peak=1e-3)


@pytest.mark.parametrize(("terms", "wraps"), [(31, False), (32, True)])
def test_the_proof_finds_the_sum_that_would_wrap(terms, wraps):
    x = Variable("x", "input", 1, 0, 1.0)
    y = Variable("y", "output", 1, 0, 1.0)
    many = Slice(x, np.zeros(terms, int))
    kernel = Kernel("test", (x, y), (Dot(Slice(y, np.zeros((), int)), (Product(many, many),), 0),))
    assert (terms * WORD_MIN**2 >= 2**63) == wraps
    if wraps:
        with pytest.raises(DesignError, match=r"y: .* could wrap"):
            prove_safe(kernel)
    else:
        prove_safe(kernel)
