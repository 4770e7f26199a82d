"""The catalog's plants: their names, and dead times of a fraction of a tick."""

import numpy as np
import pytest

from hil import InputError
from hil.catalog.index import built_in_rigs
from hil.core.errors import KeyProblem
from hil.rigfile.load import load_rig
from hil.workflows.design import process_of

RIG = """
format = 2
name = "tank"
sample_time = "1 s"
signals.valve = { range = [0, 100], nominal = 40 }
signals.level = { range = [-50, 50] }
controller = { law = "pid", kp = 1 }
scenario.duration = "1 min"

[plant]
input = "valve"
output = "level"
"""

TANK = """
import math

class Tank:
    def __init__(self, sample_time_s, fixed_step_s=None, log=None):
        self.decay = math.exp(-(fixed_step_s or sample_time_s) / 5)
        self.level = 0.0
        self.log = log

    def read(self):
        return {"level": self.level}

    def step(self, valve):
        self.level = self.decay * self.level + (1 - self.decay) * 2 * (valve - 40)

class ClosingTank(Tank):
    def close(self):
        with open(self.log, "a") as file:
            file.write("closed ")
"""

TRANSFER_FUNCTION = 'model = "transfer-function"\nnum = [2]\nden = [5, 1]'
TRANSFER_MATRIX = 'model = "transfer-matrix"\npaths.level.valve = { num = [2], den = [5, 1] }'
PYTHON = 'model = "python"\nsource = "tank.py:Tank"'


def tank_process(folder, plant, overrides=None):
    (folder / "tank.py").write_text(TANK)
    (folder / "rig.toml").write_text(RIG + plant)
    return process_of(load_rig(folder / "rig.toml", overrides).setup(""))


def response(plant, inputs):
    outputs = []
    for row in inputs:
        outputs.append(plant.read())
        plant.step(row)
    plant.close()
    return np.array(outputs)


@pytest.mark.parametrize("plant", [TRANSFER_FUNCTION, TRANSFER_MATRIX, PYTHON])
@pytest.mark.parametrize("fraction", [0.0, 0.5, 0.35])
def test_a_fraction_of_a_tick_is_a_true_delay(tmp_path, plant, fraction):
    started = tank_process(tmp_path, plant).start({"valve": fraction} if fraction else {})

    level = response(started, [[41.0]] * 10)[:, 0]

    assert level == pytest.approx(2 * (1 - np.exp(-np.maximum(np.arange(10) - fraction, 0) / 5)), abs=1e-12)


def test_a_fraction_that_falls_inside_a_substep_is_nearly_exact(tmp_path):
    level = response(tank_process(tmp_path, PYTHON).start({"valve": 0.371}), [[41.0]] * 10)[:, 0]

    assert level == pytest.approx(2 * (1 - np.exp(-np.maximum(np.arange(10) - 0.371, 0) / 5)), abs=3e-5)


def test_a_discrete_plant_is_given_each_ticks_mean_input(tmp_path):
    plant = 'model = "transfer-function"\nnum = [1]\nden = [1, 0]\ndiscrete = true'

    level = response(tank_process(tmp_path, plant).start({"valve": 0.25}), [[41.0]] * 3)[:, 0]

    assert level == pytest.approx([0, 0.75, 1])


def test_a_class_that_ignores_its_sample_time_runs_but_takes_no_fractional_delay(tmp_path):
    process = tank_process(tmp_path, PYTHON, {"plant.parameters.fixed_step_s": 1.0})

    assert response(process.start({}), [[41.0]] * 2)[1, 0] == pytest.approx(2 * (1 - np.exp(-0.2)))
    with pytest.raises(KeyProblem, match=r"plant\.source: .* advance accurately by the sample_time_s"):
        process.start({"valve": 0.5})


def test_each_instance_of_a_users_class_is_closed(tmp_path):
    log = tmp_path / "log"
    process = tank_process(tmp_path, PYTHON, {"plant.source": "tank.py:ClosingTank", "plant.parameters.log": str(log)})
    assert log.read_text() == "closed "

    process.start({}).close()

    assert log.read_text() == "closed closed "


@pytest.mark.parametrize("rig", list(built_in_rigs()))
def test_a_built_in_plant_has_the_signals_that_it_names(rig):
    process = process_of(load_rig(rig).setup(""))

    plant = process.start({})

    assert plant.inputs == process.ports.inputs
    assert plant.outputs == process.ports.outputs


@pytest.mark.parametrize(
    ("rig", "tick_s", "name", "value"),
    [("reactor", 1, "inlet", 1.0), ("dryer", 5, "air", 390.0), ("digester-kappa", 900, "lower_heater", 165.0)],
)
def test_half_a_tick_of_delay_equals_a_whole_tick_at_half_the_sample_time(rig, tick_s, name, value):
    no_firmware = {"controller": None, "estimator": None, "target.device": "tcp://127.0.0.1:502", "require": []}
    setup = load_rig(rig, no_firmware).setup("")
    fine = process_of(load_rig(rig, no_firmware | {"sample_time": f"{tick_s / 2} s"}).setup(""))
    nominal = [setup.signals[other].nominal for other in setup.ports.inputs]
    stepped = [value if other == name else setup.signals[other].nominal for other in setup.ports.inputs]

    delayed = response(process_of(setup).start({name: 0.5}), [stepped] * 6)

    assert delayed == pytest.approx(response(fine.start({}), [nominal] + [stepped] * 11)[::2], rel=1e-6, abs=1e-9)
    assert delayed != pytest.approx(response(process_of(setup).start({}), [stepped] * 6), rel=1e-4)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"plant.paths.reflux": {"top": {"num": [1], "den": [1, 1]}}}, "plant.paths.reflux: is no output"),
        ({"plant.paths.top.refux": {"num": [1], "den": [1, 1]}}, "plant.paths.top.refux: .* Did you mean reflux"),
        ({"plant.paths.top.steam.num": [1, 0, 0]}, "plant.paths.top.steam.num: .* improper"),
        ({"plant.paths.top.steam.delay": "30 d"}, "plant.paths.top.steam.delay: .* The limit is 100,000"),
        ({"plant.paths": {}}, "plant.paths: is empty"),
        ({"plant.paths.top.steam.den": [5, -1], "plant.paths.top.reflux.den": [5, -1]}, "shares an unstable pole"),
    ],
)
def test_a_wrong_transfer_matrix_is_refused_by_its_key(overrides, message):
    with pytest.raises(InputError, match=message):
        process_of(load_rig("column", overrides).setup(""))
