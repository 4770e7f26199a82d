import control
import numpy as np
import pytest

import hil
from tests.hil.loops import OWN, Loop
from tests.support import run_hil

s = control.tf("s")
PLANT = ([1.5], [400, 50, 1])
NAMES = ["margins.gain_db", "margins.phase_deg", "margins.delay_s"]
REFERENCE = [10.891, 50.80, 21.34]
TANK = """
import math

class Lags:
    def __init__(self, sample_time_s, gain):
        self.gain, self.line, self.modes = gain, [0.0] * 3, [0.0, 0.0]
        self.poles = [math.exp(-sample_time_s / 40), math.exp(-sample_time_s / 10)]

    def read(self):
        return {"temperature": self.gain * (4 * self.modes[0] - self.modes[1]) / 3}

    def step(self, valve):
        self.line.append(valve)
        delayed = self.line.pop(0)
        self.modes = [p * x + (1 - p) * delayed for p, x in zip(self.poles, self.modes)]
"""


def margins(**options):
    result = hil.run(OWN, target="host", **options)
    assert result.metrics["firmware.mismatches"] == result.metrics["firmware.saturations"] == 0
    return [result.metrics[name] for name in NAMES]


def test_python_control_systems_go_straight_in():
    plant = control.tf(*PLANT)
    pi = (48 * s + 1.2) / (40 * s)
    assert margins(plant=control.ss(plant), controller=control.ss(pi)) == pytest.approx(REFERENCE, rel=0.002)
    assert margins(plant=plant.sample(2), controller=pi.sample(2, "tustin")) == pytest.approx(REFERENCE, rel=0.002)
    assert margins(controller=2 * pi)[0] == pytest.approx(REFERENCE[0] - 6.02, abs=0.02)
    with pytest.raises(hil.InputError, match="sample time"):
        hil.run(OWN, controller=pi.sample(1))


def test_a_pid_has_the_margins_of_its_transfer_function_and_no_kick_from_the_set_point():
    pid = {"law": "pid", "kp": 2, "ti": "40 s", "td": "8 s", "filter": 4, "setpoint_weight": 0.5}
    same = 2 * (1 + 1 / (40 * s) + 8 * s / (2 * s + 1))
    expected = Loop(PLANT, (same.num[0][0], same.den[0][0]), 2.0, 3).margins()
    result = hil.run(OWN, target="host", overrides={"controller": pid})
    assert [result.metrics[name] for name in NAMES] == pytest.approx(expected, rel=0.002)
    assert result.trace["valve"][30] == pytest.approx(2 * 5 * (0.5 + 1 / 40), abs=1e-4)


def test_a_class_of_their_own(tmp_path):
    (tmp_path / "lags.py").write_text(TANK)
    plant = {"model": "python", "source": f"{tmp_path}/lags.py:Lags", "input": "valve", "output": "temperature"}
    assert margins(overrides={"plant": plant | {"parameters": {"gain": 1.5}}}) == pytest.approx(REFERENCE, rel=0.002)
    with pytest.raises(hil.InputError, match=r"plant.source: lags.py, line 10: TypeError"):
        hil.run(OWN, overrides={"plant": plant | {"parameters": {"gain": "high"}}})


def test_loop_shaping_and_a_kalman_filter_for_their_plant():
    plant = {"model": "state-space", "A": [[-0.1, 0], [0.025, -0.025]], "B": [[0.15], [0]], "C": [[0, 1], [1, 0]]}
    overrides = {
        "plant": plant | {"input": "valve", "output": ["temperature", "jacket"], "delay": "5 s"},
        "signals.jacket": {"range": [0, 200], "nominal": 80},
        "signals.temperature.noise": 0.02,
        "controller": {"law": "loop-shaping", "shape": {"num": [0.04], "den": [10, 1, 0]}},
        "estimator": {"law": "kalman", "estimates": ["jacket"], "input_noise": 0.01, "disturbance_drift": 0.01},
        "scenario.disturbance": [["5 min", 2]],
    }
    result = hil.run(OWN, target="host", overrides=overrides)
    assert result.passed, result.problems
    assert result.trace["temperature"][-50:] == pytest.approx(5, abs=0.05)
    assert result.trace["jacket_estimate"][-100:].mean() == pytest.approx(85, abs=0.05)
    assert np.abs(result.trace["jacket_estimate"] - result.trace["jacket"])[150:200].max() > 0.5


def test_native_code_that_exits_with_0_in_mid_run_is_no_pass(tmp_path):
    quitting = "import ctypes" + TANK + "        if valve > 1:\n            ctypes.CDLL(None).exit(0)\n"
    (tmp_path / "lags.py").write_text(quitting)
    plant = f"model='python', source='{tmp_path / 'lags.py'}:Lags', input='valve', output='temperature'"
    done = run_hil("run", OWN, "--target=model", f"--set=plant={{{plant}, parameters={{gain=1.5}}}}", cwd=tmp_path)
    assert done.returncode == 3
    assert "native code ended the program" in done.stderr
