"""A rig's plant as a function of some of its keys, run on a log's inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hil.core.errors import InputError, nearest
from hil.rigfile.load import blaming, build_rig
from hil.rigfile.rig import Rig
from hil.storage.logs.log import Log
from hil.workflows.design import process_of
from hil.workflows.identify.uncertainty import NO_LAWS
from plant_sim.identify import DataError
from plant_sim.identify.error_model import strongest
from plant_sim.identify.grey_box import Estimate, fit_parameters
from plant_sim.identify.output_error import Array, free_responses
from plant_sim.linear import LinearModel, with_delay_states

PREFIX = "plant."
_SAMPLES_A_KEY = 10
_LONGEST_START = 20_000


def plant_keys(rig: Rig, given: Sequence[str]) -> list[str]:
    """As dotted paths. By default they are the plant's keys in the rig's box."""
    known = _numbers(rig.plant.model_dump(), PREFIX)
    if list(given) == ["none"]:
        return []
    names = [name.strip() for text in given for name in text.split(",")] or [k for k in rig.campaign.box if k in known]
    keys = list(dict.fromkeys(PREFIX + name.removeprefix(PREFIX) for name in names))
    choices = [key.removeprefix(PREFIX) for key in known]
    if not keys:
        raise InputError(f"{rig.origin.source}: name what to fit with --fit. The plant has {', '.join(choices[:40])}")
    for key in keys:
        if key not in known:
            raise InputError(f"--fit {key}: the plant has no such number. {nearest(key.removeprefix(PREFIX), choices)}")
    return keys


def _numbers(value: Any, path: str) -> dict[str, float]:
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {key: number for name, item in items for key, number in _numbers(item, f"{path}{name}.").items()}
    return {path[:-1]: value} if isinstance(value, float) and "delay" not in path else {}


class LoggedPlant:
    """The log's held columns are `inputs`, and its measured ones `outputs`.

    A linear plant in a loop works on deviations, so its level and its state at the start are fitted
    along with the parameters. Any other starts as its rig file says.
    """

    def __init__(self, rig: Rig, log: Log, inputs: tuple[str, ...], outputs: tuple[str, ...], lead_in: int) -> None:
        self.rig, self.log, self.inputs, self.outputs = rig, log, inputs, outputs
        process = process_of(build_rig(rig.origin, NO_LAWS))
        self._floats = process.truth_model is not None and process.actuator is not None
        self.measured = np.array([column.values for column in log.measured])
        self.measured[:, :lead_in] = np.nan
        self.drive = np.tile([rig.rest(name) for name in process.inputs], (log.samples, 1))
        for name, column in zip(inputs, log.held, strict=True):
            level = rig.rest(name) - column.values[0] if self._floats else 0.0
            self.drive[:, process.inputs.index(name)] = column.values + level
        absent = ", ".join(name for name in process.inputs if name not in inputs)
        self.notes = [f"Not in the log, and so held at their nominal values: {absent}."] * bool(absent)

    @property
    def start_text(self) -> str:
        return "Its level and initial state are fitted too." if self._floats else "It starts as the rig file says."

    def start(self, keys: Sequence[str]) -> Array:
        known = _numbers(self.rig.plant.model_dump(), PREFIX)
        return np.array([known[key] for key in keys])

    def lowest(self, keys: Sequence[str]) -> Array:
        """Zero for each key that the rig refuses to make negative."""

        def refuses(key: str, value: float) -> bool:
            try:
                build_rig(self.rig.origin, {key: -abs(value) or -1e-9})
            except InputError:
                return value >= 0
            return False

        return np.array(
            [0 if refuses(*pair) else -np.inf for pair in zip(keys, self.start(keys).tolist(), strict=True)]
        )

    def run(self, overrides: Mapping[str, Any]) -> Array:
        """A row an output."""
        process = process_of(build_rig(self.rig.origin, NO_LAWS | dict(overrides)))
        places, rows = [process.outputs.index(name) for name in self.outputs], []
        with np.errstate(all="ignore"), blaming(self.rig.origin.source):
            plant = process.start()
            for inputs in self.drive.tolist():
                values = plant.read()
                rows.append([values[place] for place in places])
                plant.step(inputs)
        return np.array(rows).T

    def fit(self, keys: Sequence[str]) -> Estimate:
        def overrides(values: Array) -> dict[str, float]:
            return dict(zip(keys, values.tolist(), strict=True))

        def simulate(values: Array) -> Array | None:
            try:
                return self.run(overrides(values))
            except InputError:
                return None

        def truth(values: Array) -> LinearModel:
            model = process_of(build_rig(self.rig.origin, NO_LAWS | overrides(values))).truth_model
            assert model is not None
            return model

        self._check(keys)
        start = self.start(keys)
        nuisance = self.unknown_start(truth, self.log.samples) if self._floats else None
        return fit_parameters(
            simulate, self.measured, start, np.where(start, np.abs(start), 1e-3), self.lowest(keys), nuisance
        )

    def unknown_start(self, model_at: Callable[[Array], LinearModel], samples: int) -> Callable[[Array], list[Array]]:
        """For each output of a sampled linear model: a level, and what any initial state could add to it."""

        def rows(values: Array) -> list[Array]:
            model = model_at(values)
            system = with_delay_states(model.pick(self.outputs, model.inputs))
            free = [strongest(free_responses(system.A, c, min(samples, _LONGEST_START)), 1e-5) for c in system.C]
            padded = [np.pad(rows, ((0, 0), (0, samples - rows.shape[1]))) for rows in free]
            return [np.vstack([rows, np.full(samples, samples**-0.5)]) for rows in padded]

        return rows

    def _check(self, keys: Sequence[str]) -> None:
        needed = _SAMPLES_A_KEY * (len(keys) + 2)
        for column, row in zip(self.log.measured, self.measured, strict=True):
            if (count := np.isfinite(row).sum()) < needed:
                raise DataError(f"{column.label} has {count} samples to fit on, and {needed} are needed")
            if np.nanmax(row) == np.nanmin(row):
                raise DataError(f"{column.label} never moves")
        if self._floats and not np.ptp(self.drive, axis=0).any():
            raise DataError("no input moves")
        try:
            if not np.all(np.abs(self.run({})) < 1e30):
                raise InputError("it runs away")
        except InputError as error:
            raise InputError(
                f"{self.log.path}: the plant cannot take these inputs. Check their units: {error}"
            ) from error
