"""Logs whose true plant is known, for the tests of `hil identify` and `hil replay`."""

from contextlib import closing

import numpy as np
from scipy.signal import lfilter

from hil.rigfile.load import load_rig
from hil.workflows.design import process_of
from hil.workflows.identify.simulation import plant_alone


def save_log(folder, columns):
    path = folder / "log.csv"
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.10g", ",", header=",".join(columns), comments="", encoding="utf-8")
    return path


def heater_log(samples=600, seed=0):
    """y = 20 + 0.5 u through a lag of pole 0.9, after 3 samples of dead time."""
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(-20, 20, samples), 8)[:samples]
    y = 45 + lfilter([0, 0, 0, 0, 0.05], [1, -0.9], u) + 0.1 * random.standard_normal(samples)
    return {"time": 2.0 * np.arange(samples), "u": 50 + u, "y": y}


def simulated_log(rig, overrides=None, *, step_sizes=None, noises, samples, hold=17):
    """A log of a rig's plant under random steps. It has every input, and each output that is given a noise."""
    setup = plant_alone(load_rig(rig, overrides)).setup("")
    random = np.random.default_rng(1)
    inputs = {}
    for name in setup.ports.inputs:
        steps = np.repeat(random.random(samples), hold)[:samples]
        inputs[name] = setup.signals[name].nominal + (step_sizes or {}).get(name, 0) * steps
    rows = []
    with closing(process_of(setup).start({})) as plant:
        for values in zip(*inputs.values(), strict=True):
            rows.append(list(plant.read()))
            plant.step(values)
    true = dict(zip(setup.ports.outputs, np.transpose(rows), strict=True))
    outputs = {name: true[name] + noise * random.standard_normal(samples) for name, noise in noises.items()}
    return {"time": setup.schema.sample_time * np.arange(samples)} | inputs | outputs
