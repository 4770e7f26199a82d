"""`plant.model = "python"`: the user's own class. Running such a rig runs the code that it names."""

from __future__ import annotations

import importlib.util
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import Field

from hil.catalog.plants import PlantSection, Process, check_measured
from hil.core.errors import KeyProblem, nearest
from hil.rigfile.base import Names
from hil.rigfile.rig import Rig


class Settings(PlantSection):
    """Checking this table imports nothing. Only `process` does."""

    source: str
    """`FILE.py:CLASS`, relative to the rig file."""
    input: Names
    output: Names
    measured: Names = Field(default_factory=list)
    parameters: dict[str, Any] = Field(default_factory=dict)

    def process(self, rig: Rig) -> Process:
        check_measured(self.measured, self.input, self.output)
        file, _, name = self.source.rpartition(":")
        path = rig.origin.folder / file
        if not (file.endswith(".py") and path.is_file()):
            raise KeyProblem("plant.source", f"write FILE.py:CLASS, for a file that exists. There is no {path}")
        module = _load(path)
        if not callable(kind := getattr(module, name, None)):
            classes = [key for key, value in vars(module).items() if isinstance(value, type)]
            raise KeyProblem("plant.source", f"{file} has no class {name}. {nearest(name, classes)}")

        def start() -> _UsersPlant:
            with _users_code(path):
                return _UsersPlant(self, kind(sample_time_s=rig.sample_time, **self.parameters), path)

        start().read()
        sensors = (self.output[0], *self.measured)
        return Process(start, tuple(self.input), tuple(self.output), sensors, self.input[0], self.output[0])


class _UsersPlant:
    def __init__(self, settings: Settings, instance: Any, path: Path) -> None:
        self.inputs, self.outputs = tuple(settings.input), tuple(settings.output)
        self._instance, self._path = instance, path

    def read(self) -> list[float]:
        with _users_code(self._path):
            values = self._instance.read()
            if not isinstance(values, dict) or not values.keys() >= set(self.outputs):
                raise TypeError(f"read() must give a dict with the keys {', '.join(self.outputs)}")
            return [float(values[name]) for name in self.outputs]

    def step(self, inputs: Sequence[float]) -> None:
        with _users_code(self._path):
            self._instance.step(**dict(zip(self.inputs, inputs, strict=True)))


def _load(path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(f"_hil_plant_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    # Dataclasses look their module up by its name.
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with _users_code(path):
        spec.loader.exec_module(module)
    return module


@contextmanager
def _users_code(path: Path) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [f", line {f.lineno}" for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        raise KeyProblem(
            "plant.source", f"{path.name}{''.join(lines[-1:])}: {type(error).__name__}: {error}"
        ) from error
