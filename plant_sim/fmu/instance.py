"""A loaded FMU, with the differences between FMI 2 and FMI 3 kept in one place."""

from __future__ import annotations

import contextlib
import tempfile
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import fmpy

from plant_sim.fmu import FmuError, Interface
from plant_sim.fmu.archive import Archive, Variable

# The least status of a message that is kept for an error report: a warning.
_WARNING = 1
_KEPT_MESSAGES = 3

Value = float | str


class Instance:
    """An FMU in memory. Each has its own copy of the binary, since many models keep their state in global variables.

    Attributes:
        fmu: FMPy's object.
    """

    def __init__(self, archive: Archive, interface: Interface) -> None:
        """Load and instantiate the FMU. From here on its native code runs."""
        self.archive = archive
        self._messages: deque[str] = deque(maxlen=_KEPT_MESSAGES)
        self._folder = tempfile.TemporaryDirectory(prefix="hilrig-", ignore_cleanup_errors=True)
        self._is_open = False
        kind = "ModelExchange" if interface is Interface.MODEL_EXCHANGE else "CoSimulation"
        try:
            archive.unpack(self._folder.name)
            # FMPy enters the binary's folder, and stays there if it cannot be loaded.
            with contextlib.chdir(Path.cwd()):
                self.fmu = fmpy.instantiate_fmu(self._folder.name, archive.description, kind, logger=self._log)
        except Exception as error:
            # FMPy raises a plain Exception.
            self._folder.cleanup()
            raise FmuError(f"{archive.name} cannot be loaded: {self.explain(error)}") from error
        self._is_open = True

    def initialise(self, start_values: Mapping[str, Value], tolerance: float) -> None:
        """Set some variables by name, and let the model find its state at time 0."""
        self.writer([self.archive.variables[name] for name in start_values])(list(start_values.values()))
        if self.archive.is_fmi3:
            self.fmu.enterInitializationMode(tolerance=tolerance)
        else:
            self.fmu.setupExperiment(tolerance=tolerance)
            self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def reader(self, variables: Sequence[Variable]) -> Callable[[], list[float]]:
        """Make a function that gets these variables."""
        groups = [_Group(self, "get", members) for members in _by_type(variables)]

        def read() -> list[float]:
            values = [0.0] * len(variables)
            for group in groups:
                flat = (
                    group.call(group.references, len(group.flat)) if group.has_arrays else group.call(group.references)
                )
                for index, place in group.places:
                    values[index] = float(flat[place])
            return values

        return read

    def writer(self, variables: Sequence[Variable]) -> Callable[[Sequence[Value]], None]:
        """Make a function that sets these variables. An array's other elements keep their start values."""
        groups = [_Group(self, "set", members) for members in _by_type(variables)]

        def write(values: Sequence[Value]) -> None:
            for group in groups:
                for index, place in group.places:
                    group.flat[place] = group.convert(values[index])
                group.call(group.references, group.flat)

        return write

    def explain(self, error: Exception) -> str:
        """Give an error's text, with the last things that the FMU itself said."""
        text = str(error).rstrip(".")
        return f"{text}. It said: {' '.join(dict.fromkeys(self._messages))}".rstrip(".") if self._messages else text

    def close(self) -> None:
        """Free the FMU, and remove its files."""
        if self._is_open:
            self._is_open = False
            self.fmu.freeInstance()
            self._folder.cleanup()

    def _log(self, *arguments: Any) -> None:
        # In both versions the last three are the status, a category and the message.
        status, _, message = arguments[-3:]
        if status >= _WARNING and message:
            self._messages.append(" ".join(message.decode(errors="replace").split()))


class _Group:
    """Variables of one type, which one call gets or sets as a flat list."""

    def __init__(self, instance: Instance, verb: str, members: dict[int, Variable]) -> None:
        first = next(iter(members.values()))
        kind = first.declaration.type
        if kind == "Enumeration":
            kind = "Int64" if instance.archive.is_fmi3 else "Integer"
        self.call = getattr(instance.fmu, verb + kind)
        self.convert: Callable[[Any], Any] = float if first.is_real else round if first.is_numeric else str
        self.has_arrays = any(variable.size > 1 for variable in members.values())

        offsets: dict[int, int] = {}
        self.flat: list[Any] = []
        for variable in members.values():
            declared = variable.declaration
            if declared.valueReference not in offsets:
                offsets[declared.valueReference] = len(self.flat)
                elements = [Variable(declared.name, declared, position) for position in range(variable.size)]
                self.flat += [self.convert(element.start) if element.is_numeric else "" for element in elements]
        self.references = list(offsets)
        # For each variable, its index among all that were asked for, and its place in the flat list.
        self.places = [
            (index, offsets[variable.declaration.valueReference] + variable.position)
            for index, variable in members.items()
        ]


def _by_type(variables: Sequence[Variable]) -> list[dict[int, Variable]]:
    groups: dict[str, dict[int, Variable]] = {}
    for index, variable in enumerate(variables):
        groups.setdefault(variable.declaration.type, {})[index] = variable
    return list(groups.values())
