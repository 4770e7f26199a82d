"""Running a rig's kernel in exact integers, with no link and no bench around it."""

import numpy as np

from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.program import to_words
from hil.rigfile.load import load_rig
from hil.workflows.design import design


def design_of(rig, overrides=None):
    return design(load_rig(rig, overrides).setup(""))


def run_firmware(designed, ticks, inputs, *, closed=True):
    """Return every input, output and plant signal by name, with a value for each tick.

    `inputs(tick)` gives kernel inputs by name. They replace the plant's readings, and any other input is zero.
    """
    kernel = designed.kernel
    firmware = IntegerEvaluator(kernel)
    plant = designed.process.start({})
    rows = []
    for tick in range(ticks):
        true = dict(zip(plant.outputs, plant.read(), strict=True)) if closed else {}
        sent = true | inputs(tick)
        words, saturations = firmware.run([to_words(sent.get(port.name, 0.0), port.frac) for port in kernel.inputs])
        assert not saturations.any()
        row = (
            sent
            | true
            | {port.name: word * port.resolution for port, word in zip(kernel.outputs, words[0], strict=True)}
        )
        plant.step([row.get(name, 0.0) for name in plant.inputs])
        rows.append(row)
    return {name: np.array([row.get(name, 0.0) for row in rows]) for name in set().union(*rows)}
