"""`plant.model = "transfer-matrix"`: a transfer function and a dead time from each input to each output."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from hil.catalog.plant import PlantContext, PlantPorts, PlantSection, Process
from hil.catalog.plants.named_signals import named_ports
from hil.catalog.section import Duration, Name, Names, Section, check_delay
from hil.catalog.systems import Polynomial, TimeUnit, TransferFunction, check_denominator, check_proper
from hil.core.errors import KeyProblem, nearest
from plant_sim.linear import LinearModel
from plant_sim.transfer_matrix import TransferMatrix, TransferMatrixPlant

# Over all paths, counting one more for each path's fraction of a tick. The matrices are dense.
_MOST_STATES = 1000

# Two poles are one if they differ by less than this fraction. A pole is unstable if its real part is over it.
_POLE_TOLERANCE = 1e-6


class Path(Section):
    """num(s) / den(s) and a dead time, from one input to one output."""

    num: Polynomial
    """The numerator, highest power first."""
    den: Polynomial
    """The denominator, highest power first."""
    delay: Duration = 0.0
    """The dead time."""

    @model_validator(mode="after")
    def _proper(self) -> Self:
        check_denominator(self.den)
        check_proper(self.num, self.den)
        return self


Paths = dict[Name, dict[Name, Path]]
"""By output, then by input."""


class DesignModel(Section):
    """The paths in which the design's model differs from the simulated plant."""

    paths: Paths = Field(default_factory=dict)
    """By output, and then by input."""


class Settings(PlantSection):
    """A plant that is given path by path. A path that is left out is zero."""

    Model = DesignModel

    input: Names
    """The names of its inputs."""
    output: Names
    """The names of its outputs."""
    paths: Paths
    """By output, and then by input."""
    time_unit: TimeUnit = "s"
    """s is in radians for each of these."""
    measured: Names = Field(default_factory=list)
    """Inputs and outputs that the device is sent, though no loop names them."""

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        self._check_names("paths", self.paths)
        if not any(self.paths.values()):
            raise KeyProblem("paths", "is empty. Give at least one: paths.OUTPUT.INPUT = { num = [1], den = [10, 1] }")
        _check_unstable_poles(self.paths)
        return self

    def ports(self) -> PlantPorts:
        """Name the plant's signals."""
        return named_ports(self.input, self.output, self.measured)

    def process(self, context: PlantContext) -> Process:
        """Prepare the plant, and a design model that differs from it where `[model]` says so."""
        told: Paths = context.model.paths
        self._check_names("model.paths", told)
        simulated = self._matrix("plant.paths", self.paths, context.sample_time_s)
        design_paths = {output: self.paths.get(output, {}) | told.get(output, {}) for output in self.output}
        design = self._matrix("model.paths", design_paths, context.sample_time_s)

        def start(fractions: Mapping[str, float]) -> TransferMatrixPlant:
            late = simulated.delayed({name: fraction * context.sample_time_s for name, fraction in fractions.items()})
            return TransferMatrixPlant(late, context.nominals(late.inputs), context.nominals(late.outputs))

        # A plant that cannot be sampled is refused now, and not in the middle of a run.
        start({})
        return Process(
            ports=self.ports(),
            sample_time_s=context.sample_time_s,
            start=start,
            design_model=design,
            linear_simulation=simulated,
        )

    def _check_names(self, key: str, paths: Paths) -> None:
        for output, row in paths.items():
            if output not in self.output:
                cause = f"is no output of the plant. Write paths.OUTPUT.INPUT. {nearest(output, self.output)}"
                raise KeyProblem(f"{key}.{output}", cause)
            for name in row:
                if name not in self.input:
                    raise KeyProblem(f"{key}.{output}.{name}", f"is no input of the plant. {nearest(name, self.input)}")

    def _matrix(self, key: str, paths: Paths, sample_time_s: float) -> TransferMatrix:
        states = sum(len(path.den) for row in paths.values() for path in row.values())
        if states > _MOST_STATES:
            raise KeyProblem(key, f"need {states:,} states in all. The limit is {_MOST_STATES:,}")
        models = []
        for output, row in paths.items():
            for name, path in row.items():
                check_delay(f"{key}.{output}.{name}.delay", path.delay, sample_time_s)
                if any(path.num):
                    ratio = TransferFunction(num=path.num, den=path.den, time_unit=self.time_unit)
                    models.append(LinearModel(ratio.system(sample_time_s), (name,), (output,), (path.delay,)))
        if not models:
            raise KeyProblem(key, "are all zero, so no input moves any output")
        return TransferMatrix(tuple(self.input), tuple(self.output), tuple(models), sample_time_s)


def _check_unstable_poles(paths: Paths) -> None:
    """Refuse an unstable pole in two paths. Each would have its own copy, which no controller could stabilise."""
    unstable = [
        (f"paths.{output}.{name}", pole)
        for output, row in paths.items()
        for name, path in row.items()
        for pole in np.roots(path.den)
        if pole.real > _POLE_TOLERANCE * abs(pole)
    ]
    for (first_key, first), (second_key, second) in itertools.combinations(unstable, 2):
        if first_key != second_key and abs(first - second) < _POLE_TOLERANCE * abs(first):
            raise KeyProblem(
                second_key,
                f"shares an unstable pole with {first_key}. Separate paths cannot share a state, so no controller "
                'could stabilise them. Give this plant as model = "state-space"',
            )
