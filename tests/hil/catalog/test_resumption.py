"""After an outage of any length, from any state, every controller resumes without a bump and in the right direction."""

import numpy as np
import pytest

from tests.hil.catalog.firmware_bench import run_firmware
from tests.hil.catalog.operator_bench import INTEGRATING, MPC, OUT_OF_RANGE, PID, Firmware, designed
from tests.support import design_of

TRIALS = 200
STEPS_AFTER = 40
# In percent of the valve's travel. Far above round-off, and far below what a plant would notice.
ROUND_OFF = 1e-3


def resumptions(firmware, sensor="temperature", output="valve", nominal=100.0, spread=10.0):
    """Yield the error that each outage ends with, the output during it, and the outputs after it."""
    rng = np.random.default_rng(0)
    for _ in range(TRIALS):
        firmware.reset()
        steps = rng.integers(1, 60)
        firmware.run(steps, **{sensor: nominal + rng.uniform(-spread, spread, steps) * rng.random()})
        outage = {sensor: OUT_OF_RANGE} if rng.random() < 0.5 else {"hold": 1}
        frozen = firmware.run(rng.choice([1, 2, 10, 300]), **outage)
        assert frozen["holding"].all()
        error = rng.choice([-1, 1]) * rng.uniform(0.1, 1) * spread
        after = firmware.run(STEPS_AFTER, hold=0, **{sensor: nominal - error})
        yield error, frozen[output][-1], after[output]


def worst_wrong_way(trials):
    return max(float(np.max(-np.sign(error) * (after - held))) for error, held, after in trials)


@pytest.mark.parametrize("safe", [{}, {"signals.valve.safe": 20}])
@pytest.mark.parametrize("name", INTEGRATING)
def test_an_integrating_controller_moves_only_against_the_error(tmp_path, name, safe):
    trials = list(resumptions(Firmware(designed(tmp_path, INTEGRATING[name], **safe))))

    assert worst_wrong_way(trials) < ROUND_OFF
    for error, held, after in trials:
        assert after[0] == held
        assert np.sign(error) * (after[-1] - held) > 0.1 or after[-1] in (0, 100)


def test_the_first_releases_pid_went_the_wrong_way(tmp_path):
    design = designed(tmp_path, PID)

    assert worst_wrong_way(resumptions(Firmware(design, design.kernel.first_release))) > 30


def test_the_digester_moves_only_against_the_error():
    trials = resumptions(Firmware(design_of("digester")), "outlet", "steam", nominal=0.0, spread=2.0)

    assert worst_wrong_way(trials) < ROUND_OFF


@pytest.mark.parametrize("tunable", [{}, {"tunable": {"kp": [1, 4]}}])
def test_a_pd_controller_goes_straight_to_its_proportional_value(tmp_path, tunable):
    firmware = Firmware(designed(tmp_path, {"law": "pid", "kp": 2, "td": "8 s"} | tunable))

    for error, held, after in resumptions(firmware):
        low, high = sorted([held, 50 + 2 * error])
        assert after[0] == held
        # Its offset starts to fade one sample early, which is 5% of a gap of at most 70.
        assert low - 3.5 < after.min()
        assert after.max() < high + 3.5


def test_a_slow_lag_is_not_rushed_by_an_outage(tmp_path):
    # 100 / (2000 s + 1) gives 3.9 after 80 s of a unit error, on its way to 100.
    firmware = Firmware(designed(tmp_path, {"law": "transfer-function", "num": [100], "den": [2000, 1]}))
    firmware.run(5, temperature=OUT_OF_RANGE)

    after = firmware.run(STEPS_AFTER, temperature=99)

    assert after["valve"][-1] == pytest.approx(53.9, abs=0.1)


def test_a_bumpless_start_with_an_error_moves_against_it(tmp_path):
    valve = Firmware(designed(tmp_path, PID)).run(3, temperature=96)["valve"]

    # kp · error · sample time / ti for each step.
    assert valve == pytest.approx([50, 50.4, 50.8], abs=ROUND_OFF)


def test_a_predictive_controller_resumes_against_the_error(tmp_path):
    design = designed(tmp_path, MPC)
    rng = np.random.default_rng(0)
    for _ in range(8):
        # The plant settles during the outage, and the set point moves.
        start = rng.integers(5, 40)
        end = start + 200
        before, after = rng.uniform(85, 115, 2)

        def inputs(tick, start=start, end=end, before=before, after=after):
            return {"setpoint": before if tick < end else after} | ({"hold": 1} if start <= tick < end else {})

        run = run_firmware(design, end + 10, inputs)

        moves = run["valve"][end:] - run["valve"][end - 1]
        assert moves[0] == 0
        assert (np.sign(moves[1:]) == np.sign(after - run["temperature"][end])).all()
