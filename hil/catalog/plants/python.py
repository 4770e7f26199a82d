"""`plant.model = "python"`: the user's own class. Running such a rig runs the code that it names."""

from __future__ import annotations

import importlib.util
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import Field

from hil.catalog.plant import PlantContext, PlantPorts, PlantSection, Process
from hil.catalog.plants.named_signals import named_ports
from hil.catalog.plants.step_probe import check_honours_sample_time
from hil.catalog.plants.substeps import start_in_substeps, substeps_for
from hil.catalog.section import Names
from hil.core.errors import KeyProblem, nearest
from plant_sim.plant import Plant

_SOURCE_KEY = "plant.source"


class Settings(PlantSection):
    """A class with `read()` and `step(**inputs)`, and perhaps `close()`. Only `process` imports it."""

    source: str
    """`FILE.py:CLASS`, relative to the rig file."""
    input: Names
    """The names of its inputs."""
    output: Names
    """The names of its outputs."""
    measured: Names = Field(default_factory=list)
    """Further inputs and outputs that the device is sent."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Keyword arguments for the class, beside `sample_time_s`."""

    def ports(self) -> PlantPorts:
        """Name the plant's signals."""
        return named_ports(self.input, self.output, self.measured)

    def process(self, context: PlantContext) -> Process:
        """Import the class, and check that it can be started and read."""
        ports = self.ports()
        path, users_class = self._find_class(context.folder)

        def simulate(step_s: float) -> _UsersPlant:
            with _users_code(path):
                return _UsersPlant(ports, users_class(sample_time_s=step_s, **self.parameters), path)

        with closing(simulate(context.sample_time_s)) as trial:
            trial.read()
        probed: set[int] = set()

        def start(fractions: Mapping[str, float]) -> Plant:
            substeps = substeps_for(fractions)
            if substeps == 1:
                return simulate(context.sample_time_s)
            if substeps not in probed:
                check_honours_sample_time(_SOURCE_KEY, simulate, context, substeps, stepped=list(fractions))
                probed.add(substeps)
            return start_in_substeps(simulate, context, fractions)

        return Process(ports=ports, sample_time_s=context.sample_time_s, start=start)

    def _find_class(self, folder: Path) -> tuple[Path, Callable[..., Any]]:
        file, _, name = self.source.rpartition(":")
        path = folder / file
        if not (file.endswith(".py") and path.is_file()):
            raise KeyProblem(_SOURCE_KEY, f"write FILE.py:CLASS, for a file that exists. There is no {path}")
        module = _load(path)
        users_class = getattr(module, name, None)
        if not callable(users_class):
            classes = [key for key, value in vars(module).items() if isinstance(value, type)]
            raise KeyProblem(_SOURCE_KEY, f"{file} has no class {name}. {nearest(name, classes)}")
        return path, users_class


class _UsersPlant:
    """An instance of the user's class as a `Plant`. Whatever it raises is blamed on its line."""

    def __init__(self, ports: PlantPorts, instance: Any, path: Path) -> None:
        self.inputs = ports.inputs
        self.outputs = ports.outputs
        self._instance = instance
        self._path = path

    def read(self) -> list[float]:
        with _users_code(self._path):
            values = self._instance.read()
            if not isinstance(values, dict) or not values.keys() >= set(self.outputs):
                raise TypeError(f"read() must give a dict with the keys {', '.join(self.outputs)}")
            return [float(values[name]) for name in self.outputs]

    def step(self, inputs: Sequence[float]) -> None:
        with _users_code(self._path):
            self._instance.step(**dict(zip(self.inputs, inputs, strict=True)))

    def close(self) -> None:
        with _users_code(self._path):
            close = getattr(self._instance, "close", None)
            if callable(close):
                close()


def _load(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_hil_plant_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    # Dataclasses look their module up by its name.
    sys.modules[spec.name] = module
    with _users_code(path):
        spec.loader.exec_module(module)
    return module


@contextmanager
def _users_code(path: Path) -> Iterator[None]:
    """Turn whatever is raised into a `KeyProblem` that names the last line of this file that ran."""
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path.name}, line {lines[-1]}" if lines else path.name
        raise KeyProblem(_SOURCE_KEY, f"{place}: {type(error).__name__}: {error}") from error
