"""A rig's simulated plant as a function of some of its keys, run on a log's inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.errors import InputError, nearest
from hil.rigfile.document import locate_errors
from hil.rigfile.load import RigFile
from hil.rigfile.setup import CaseSetup
from hil.storage.logs.log import Log
from hil.workflows.design import process_of
from plant_sim.identify import DataError
from plant_sim.identify.error_model import strongest
from plant_sim.identify.grey_box import Estimate, fit_parameters
from plant_sim.identify.output_error import free_responses
from plant_sim.linear import LinearModel, sample, with_delay_states

PLANT_PREFIX = "plant."

# A fit needs this many samples for each key, and for the level and the initial state.
_SAMPLES_PER_UNKNOWN = 10

# What is left of an initial state after this many samples is taken to be nothing.
_LONGEST_START = 20_000

# A free response with less than this fraction of the strongest one's energy is not fitted.
_WEAKEST_RESPONSE = 1e-5

# The typical size of a key whose value is zero, and a value just below zero for it.
_SCALE_OF_ZERO = 1e-3
_JUST_NEGATIVE = -1e-9

# No process reaches this size.
_RUNAWAY = 1e30

_MOST_KEYS_LISTED = 40


def without_cases(rig_file: RigFile) -> RigFile:
    """Return a rig file with its top-level keys alone, which are the ones that are fitted."""
    if not rig_file.schema.cases:
        return rig_file
    duration_s = max(setup.duration_s for setup in rig_file.setups())
    return rig_file.with_overrides({"cases": None, "scenario.duration": f"{duration_s:.14g} s"})


def plant_alone(rig_file: RigFile) -> RigFile:
    """Return a rig file without its cases and its firmware, which spares the plant any work on a design model."""
    controllers = {f"loops.{name}.controller": None for name in rig_file.schema.loops}
    return without_cases(rig_file).with_overrides({"controller": None, "estimator": None, **controllers})


def plant_keys(rig_file: RigFile, given: Sequence[str]) -> list[str]:
    """Return the dotted keys that `--fit` names. By default they are the plant's keys in the campaign's box."""
    if list(given) == ["none"]:
        return []
    known = _plant_numbers(rig_file)
    names = [name.strip() for text in given for name in text.split(",")]
    names = names or [key for key in rig_file.schema.campaign.box if key in known]
    keys = list(dict.fromkeys(PLANT_PREFIX + name.removeprefix(PLANT_PREFIX) for name in names))
    choices = [key.removeprefix(PLANT_PREFIX) for key in known]
    if not keys:
        listed = ", ".join(choices[:_MOST_KEYS_LISTED])
        raise InputError(f"{rig_file.source}: name what to fit with --fit. The plant has {listed}")
    for key in keys:
        if key not in known:
            hint = nearest(key.removeprefix(PLANT_PREFIX), choices)
            raise InputError(f"--fit {key}: the plant has no such number. {hint}")
    return keys


def unknown_start(model: LinearModel, samples: int) -> list[FloatArray]:
    """Return, for each output of a sampled model, rows that span a level and what any initial state adds to it."""
    system = with_delay_states(model)
    level = np.full(samples, samples**-0.5)
    spans = []
    for row in system.C:
        responses = strongest(free_responses(system.A, row, min(samples, _LONGEST_START)), _WEAKEST_RESPONSE)
        padded = np.pad(responses, ((0, 0), (0, samples - responses.shape[1])))
        spans.append(np.vstack([padded, level]))
    return spans


class LoggedPlant:
    """A plant and a log of it.

    A linear plant with an actuator works on deviations, so its level and its initial state are fitted along with its
    parameters. Any other starts as its rig file says.

    Attributes:
        input_names: The signal in each of the log's held columns.
        output_names: The signal in each of its measured columns.
        inputs: What drives the plant: a row for each of its inputs, logged or not, and a column for each sample.
        measured: A row for each of `output_names`. It is NaN in gaps and in the lead-in.
    """

    def __init__(
        self, rig_file: RigFile, log: Log, input_names: Sequence[str], output_names: Sequence[str], lead_in_ticks: int
    ) -> None:
        """Prepare the plant of a rig file that `plant_alone` has made."""
        self._rig_file = rig_file
        self.log = log
        self.input_names = tuple(input_names)
        self.output_names = tuple(output_names)
        setup = rig_file.setup("")
        self._ports = setup.ports
        self._fits_its_start = process_of(setup).linear_simulation is not None and setup.ports.actuator is not None
        self.measured = np.array([column.values for column in log.measured])
        self.measured[:, :lead_in_ticks] = np.nan
        nominals = np.array([setup.signals[name].nominal for name in setup.ports.inputs])
        self.inputs = np.repeat(nominals[:, None], log.samples, axis=1)
        for name, column in zip(input_names, log.held, strict=True):
            shift = setup.signals[name].nominal - column.values[0] if self._fits_its_start else 0.0
            self.inputs[setup.ports.inputs.index(name)] = column.values + shift

    @property
    def start_text(self) -> str:
        """A sentence on how the plant starts."""
        if self._fits_its_start:
            return "Its level and initial state are fitted too."
        return "It starts as the rig file says."

    @property
    def notes(self) -> list[str]:
        """What the user should know of the plant's inputs."""
        absent = [name for name in self._ports.inputs if name not in self.input_names]
        return [f"Not in the log, and so held at their nominal values: {', '.join(absent)}."] if absent else []

    def stated_values(self, keys: Sequence[str]) -> FloatArray:
        """Return each key's value in the rig file, from which the search starts."""
        known = _plant_numbers(self._rig_file)
        return np.array([known[key] for key in keys])

    def lower_bounds(self, keys: Sequence[str]) -> FloatArray:
        """Return zero for each key that a rig file may not make negative, and minus infinity for the others."""

        def bound(key: str, value: float) -> float:
            try:
                self._rig_file.with_overrides({key: -abs(value) or _JUST_NEGATIVE})
            except InputError:
                return 0.0 if value >= 0 else -np.inf
            return -np.inf

        return np.array([bound(key, value) for key, value in zip(keys, self.stated_values(keys).tolist(), strict=True)])

    def run(self, overrides: Mapping[str, Any]) -> FloatArray:
        """Simulate the plant with some keys changed. Return a row for each of `output_names`."""
        process = process_of(self._setup(overrides))
        positions = [self._ports.outputs.index(name) for name in self.output_names]
        rows = []
        with np.errstate(all="ignore"), locate_errors(self._rig_file.source), closing(process.start({})) as plant:
            for inputs in self.inputs.T.tolist():
                outputs = plant.read()
                rows.append([outputs[position] for position in positions])
                plant.step(inputs)
        return np.array(rows).T

    def fit(self, keys: Sequence[str]) -> Estimate:
        """Fit some keys. Raise `DataError` if the log is too poor to try."""

        def overrides(values: FloatArray) -> dict[str, float]:
            return dict(zip(keys, values.tolist(), strict=True))

        def simulate(values: FloatArray) -> FloatArray | None:
            try:
                return self.run(overrides(values))
            except InputError:
                return None

        def nuisance(values: FloatArray) -> list[FloatArray]:
            process = process_of(self._setup(overrides(values)))
            assert process.linear_simulation is not None
            model = process.linear_simulation.pick(self.output_names, self._ports.inputs)
            return unknown_start(sample(model, process.sample_time_s), self.log.samples)

        self._check_log(keys)
        start = self.stated_values(keys)
        scales = np.where(start, np.abs(start), _SCALE_OF_ZERO)
        lowest = self.lower_bounds(keys)
        return fit_parameters(
            simulate, self.measured, start, scales, lowest, nuisance if self._fits_its_start else None
        )

    def _setup(self, overrides: Mapping[str, Any]) -> CaseSetup:
        return self._rig_file.with_overrides(overrides).setup("")

    def _check_log(self, keys: Sequence[str]) -> None:
        needed = _SAMPLES_PER_UNKNOWN * (len(keys) + 2)
        for column, row in zip(self.log.measured, self.measured, strict=True):
            if (count := np.isfinite(row).sum()) < needed:
                raise DataError(f"{column.label} has {count} samples to fit on, and {needed} are needed")
            if np.nanmax(row) == np.nanmin(row):
                raise DataError(f"{column.label} never moves")
        if self._fits_its_start and not np.ptp(self.inputs, axis=1).any():
            raise DataError("no input moves")
        refusal = f"{self.log.path}: the plant cannot take these inputs. Check their units"
        try:
            outputs = self.run({})
        except InputError as error:
            raise InputError(f"{refusal}: {error}") from error
        if not np.all(np.abs(outputs) < _RUNAWAY):
            raise InputError(f"{refusal}: it runs away")


def _plant_numbers(rig_file: RigFile) -> dict[str, float]:
    """Return each number under `[plant]` that can be fitted, by its dotted key."""

    def numbers_in(value: Any, key: str) -> dict[str, float]:
        if isinstance(value, dict | list | tuple):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            return {path: number for name, item in items for path, number in numbers_in(item, f"{key}.{name}").items()}
        # A dead time is written with its unit, and the error is not smooth in it.
        return {key: value} if isinstance(value, float) and "delay" not in key else {}

    return numbers_in(rig_file.schema.plant.model_dump(), "plant")
