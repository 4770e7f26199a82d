"""One temperature loop whose controller can be swapped, stepped in exact integers with inputs of the test's choice."""

import numpy as np

from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import to_words
from hil.rigfile.load import load_rig
from hil.workflows.design import design

RIG = """
format = 1
name = "heater"
sample_time = "2 s"
plant = { model = "transfer-function", num = [1.5], den = [400, 50, 1], input = "valve", output = "temperature" }
controller = { law = "constant" }
target = { device = "model" }
scenario = { duration = "20 min" }
require = [{ metric = "signal.temperature.max", max = 200 }]

[signals]
valve = { range = [0, 100], nominal = 50 }
temperature = { range = [0, 200], nominal = 100 }
"""
OUT_OF_RANGE = -50.0

PID = {"law": "pid", "kp": 2, "ti": "40 s", "td": "8 s"}
INTEGRATING = {
    "pi": {"law": "pid", "kp": 2, "ti": "40 s"},
    "pid": PID,
    "pid with a slow filter": PID | {"td": "30 s", "filter": 3, "setpoint_weight": 0.5},
    "tunable pid": PID | {"tunable": {"kp": [1, 4], "ti": ["10 s", "100 s"], "td": ["0 s", "20 s"]}},
    "lead": {"law": "transfer-function", "num": [800, 60, 1], "den": [80, 20, 0]},
    "two integrators": {"law": "transfer-function", "num": [2, 0.05, 0.0002], "den": [1, 0, 0]},
    "state-space": {"law": "state-space", "A": [[0, 0], [0, -0.2]], "B": [[1], [1]], "C": [[0.05, -1]], "D": [[7]]},
    "loop-shaping": {"law": "loop-shaping", "shape": {"num": [0.04], "den": [1, 0]}},
}
MPC = {"law": "mpc", "horizon": 40, "move_range": [-2, 2], "bias_gain": 0.1}


def rig_file(folder):
    path = folder / "heater.toml"
    path.write_text(RIG, "utf-8")
    return path


def designed(folder, controller, **overrides):
    return design(load_rig(rig_file(folder), {"controller": controller} | overrides).setup(""))


class Firmware:
    """A design's kernel. An input keeps the value that it was last given, and starts at its nominal one."""

    def __init__(self, design, kernel=None):
        self._kernel = kernel or design.kernel
        self._evaluator = IntegerEvaluator(self._kernel)
        self._nominal = {name: signal.nominal for name, signal in design.spec.signals.items()} | {"hold": 0}
        self.reset()

    def reset(self):
        self._evaluator.reset()
        self._inputs = dict(self._nominal)

    def run(self, steps, **inputs):
        """Take steps with these inputs, each a number or a value for each step. Return each output's values."""
        assert inputs.keys() <= {port.name for port in self._kernel.inputs}
        given = {name: np.broadcast_to(value, steps) for name, value in (self._inputs | inputs).items()}
        self._inputs = {name: values[-1] for name, values in given.items()}
        words = np.column_stack([to_words(given[port.name], port.frac) for port in self._kernel.inputs])
        outputs, saturations = self._evaluator.run(words)
        assert not saturations.any()
        return {port.name: outputs[:, n] * port.resolution for n, port in enumerate(self._kernel.outputs)}
