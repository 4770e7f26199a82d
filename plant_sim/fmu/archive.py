"""An FMU's file: a zip archive with a description of the model, and a binary for each operating system."""

from __future__ import annotations

import hashlib
import io
import itertools
import math
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import fmpy

from plant_sim.fmu import FmuError, Interface

# The archive is held in memory, and unpacked for each simulation.
_MAX_BYTES = 2_000_000_000

_DESCRIPTION = "modelDescription.xml"
_NUMERIC_TYPE = re.compile(r"Real|Integer|Boolean|Enumeration|Float(32|64)|U?Int(8|16|32|64)")


@dataclass(frozen=True)
class Variable:
    """One value of an FMU: a scalar, or an element of an array.

    Attributes:
        name: Its name in the FMU. An element's ends in its indices from 1, as in "u[2]".
        declaration: FMPy's description of the scalar, or of the whole array.
        position: Its place in the array, counted along each row in turn.
    """

    name: str
    declaration: Any
    position: int = 0

    @property
    def storage(self) -> tuple[str, int, int]:
        """Where the FMU keeps it. Names that are aliases of one another share this."""
        return self.declaration.type, self.declaration.valueReference, self.position

    @property
    def size(self) -> int:
        """The number of values in its array, or 1."""
        return math.prod(self.declaration.shape or ())

    @property
    def is_real(self) -> bool:
        """Whether it takes any number, and not only whole ones."""
        return self.declaration.type in ("Real", "Float32", "Float64")

    @property
    def is_numeric(self) -> bool:
        """Whether a signal can hold it."""
        return bool(_NUMERIC_TYPE.fullmatch(self.declaration.type))

    @property
    def is_settable(self) -> bool:
        """Whether it can be given a value before the simulation starts."""
        declared = self.declaration
        is_open = declared.causality == "input" or declared.initial in ("exact", "approx")
        return is_open and declared.variability != "constant" and declared.causality != "structuralParameter"

    def attribute(self, name: str) -> Any:
        """Return its "unit", "min", "max" or "nominal", which its declared type may give for it, or None."""
        return getattr(self.declaration, name) or getattr(self.declaration.declaredType, name, None)

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that the model allows."""
        return float(self.attribute("min") or -math.inf), float(self.attribute("max") or math.inf)

    @property
    def start(self) -> float:
        """The value that the model gives it at first, or 0."""
        words = str(self.declaration.start or 0).replace("true", "1").replace("false", "0").split()
        # One value may stand for a whole array.
        return float(words[self.position % len(words)])


class Archive:
    """An FMU that has been read and checked.

    Attributes:
        name: The file's name.
        sha256: The hash of the very bytes that are run.
        description: FMPy's reading of the model description.
        variables: Every scalar, and every element of an array, by name.
    """

    def __init__(self, path: Path) -> None:
        """Read a file, and run none of its code. Raise `FmuError` if it is no FMU of version 2 or 3."""
        self.name = path.name
        if not path.is_file():
            raise FmuError(f"there is no file {path}")
        try:
            _check_size(path.stat().st_size)
            self._content = path.read_bytes()
            with self._open() as archive:
                self._members = archive.namelist()
                _check_members(archive)
            self.description = _read_description(self._content)
        except FmuError as error:
            raise FmuError(f"{self.name} {error}") from error
        except Exception as error:
            # Between them zipfile, zlib, lxml and FMPy raise many kinds of error.
            cause = " ".join(str(error).split())
            raise FmuError(f"{self.name} is damaged, or is no FMU ({cause:.300}). Export it again") from error
        self.sha256 = hashlib.sha256(self._content).hexdigest()
        self.is_fmi3 = not self.description.fmiVersion.startswith("2")
        self.variables = {
            variable.name: variable for declared in self.description.modelVariables for variable in _elements(declared)
        }

    @property
    def interfaces(self) -> dict[Interface, Any]:
        """FMPy's description of each interface that the FMU offers."""
        both = {
            Interface.MODEL_EXCHANGE: self.description.modelExchange,
            Interface.CO_SIMULATION: self.description.coSimulation,
        }
        return {interface: described for interface, described in both.items() if described is not None}

    def check_binary(self, interface: Interface) -> None:
        """Raise `FmuError` unless the FMU has this interface, compiled for this computer."""
        if interface not in self.interfaces:
            offered = " and ".join(self.interfaces) or "neither interface"
            raise FmuError(f"{self.name} has no {interface}. It has {offered}")
        system = fmpy.platform_tuple if self.is_fmi3 else fmpy.platform
        binary = f"binaries/{system}/{self.interfaces[interface].modelIdentifier}{fmpy.sharedLibraryExtension}"
        if binary not in self._members:
            others = {member.split("/")[1] for member in self._members if re.fullmatch(r"binaries/.+/.+", member)}
            raise FmuError(
                f"{self.name} has no binary for this computer: {binary} is missing. "
                f"It has binaries for: {', '.join(sorted(others)) or 'no system'}. Export it for {system}"
            )

    def unpack(self, folder: str) -> None:
        """Write all that the FMU needs to run into a folder."""
        with self._open() as archive:
            needed = [member for member in self._members if not member.startswith(("sources/", "documentation/"))]
            archive.extractall(folder, needed)

    def _open(self) -> zipfile.ZipFile:
        return zipfile.ZipFile(io.BytesIO(self._content))


def _check_size(size: int) -> None:
    if size > _MAX_BYTES:
        raise FmuError(f"holds {size:,} bytes, and the limit is {_MAX_BYTES:,}")


def _check_members(archive: zipfile.ZipFile) -> None:
    for name in archive.namelist():
        path = PurePosixPath(name.replace("\\", "/"))
        if path.is_absolute() or ".." in path.parts or ":" in name:
            raise FmuError(f"holds the path {name}, which leads outside the archive. Export it again")
    _check_size(sum(member.file_size for member in archive.infolist()))
    if damaged := archive.testzip():
        raise FmuError(f"is damaged: {damaged} fails its checksum. Export it again")
    if _DESCRIPTION not in archive.namelist():
        raise FmuError(f"is no FMU: it has no {_DESCRIPTION}")


def _read_description(content: bytes) -> Any:
    # Many tools break the schema in ways that do no harm to a simulation.
    description = fmpy.read_model_description(io.BytesIO(content), validate=False)
    if description.fmiVersion.startswith("1"):
        raise FmuError("is of FMI 1. Export it as FMI 2 or 3")
    return description


def _elements(declared: Any) -> list[Variable]:
    if not declared.shape:
        return [Variable(declared.name, declared)]
    indices = itertools.product(*(range(1, length + 1) for length in declared.shape))
    return [
        Variable(f"{declared.name}[{','.join(map(str, index))}]", declared, position)
        for position, index in enumerate(indices)
    ]
