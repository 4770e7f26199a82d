"""Loading a rig file, and setting up each of its cases."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from pydantic import ValidationError

from hil.core.errors import InputError, KeyProblem, nearest
from hil.rigfile.document import Document, dotted_keys, locate_errors, read_document
from hil.rigfile.schema.rig import FORMATS, RigSchema
from hil.rigfile.setup import CaseSetup
from plant_sim.plant import ParameterError

_MOST_PROBLEMS_SHOWN = 10
_PLAIN_CAUSES = {"missing": "is missing", "model_type": "must be a table", "dict_type": "must be a table"}

# These keys say what the file and its cases are, so no case can change them.
_FIXED_KEYS = ("format", "name", "cases", "campaign", "compare")


@dataclass(frozen=True)
class RigFile:
    """A rig file whose keys have been checked, with every override applied."""

    document: Document
    schema: RigSchema

    @property
    def source(self) -> str:
        """The file's path as given, or the built-in name."""
        return self.document.source

    @cached_property
    def sha256(self) -> str:
        """The hash of its text, as `rig-as-run.toml` has it."""
        return hashlib.sha256(self.document.text.encode()).hexdigest()

    @property
    def case_names(self) -> tuple[str, ...]:
        """The names of its cases. A file with no `[cases]` has one, whose name is empty."""
        return tuple(self.schema.cases) or ("",)

    def with_overrides(self, overrides: Mapping[str, Any]) -> RigFile:
        """Return the same file with some dotted keys set."""
        return check_document(self.document.with_overrides(overrides))

    def only_cases(self, names: Sequence[str]) -> RigFile:
        """Return the same file without its other cases. With no names, it keeps them all."""
        for name in names:
            if name not in self.schema.cases:
                hint = nearest(name, self.schema.cases) if self.schema.cases else "It has no [cases]."
                raise InputError(f"--case: {self.source} has no case {name}. {hint}")
        if not names:
            return self
        dropped = {name: case for name, case in self.schema.cases.items() if name not in names}
        # A case that drives a mapped signal settles who writes it, and that must stay settled without the case.
        settled = {
            signal for case in dropped.values() for signal in case.inputs if signal in self.schema.target.registers
        }
        sources = {
            f"signals.{name}.source": "test"
            for name, signal in self.schema.signals.items()
            if name in settled and signal.source is None
        }
        return self.with_overrides({f"cases.{name}": None for name in dropped} | sources)

    def setup(self, name: str) -> CaseSetup:
        """Set up one case, with the keys that it overrides."""
        overrides = dotted_keys(self.schema.cases[name].set) if name else {}
        source = f"{self.source}: cases.{name}.set" if overrides else self.source
        schema = self.schema
        if overrides:
            for key in overrides:
                if key.partition(".")[0] in _FIXED_KEYS:
                    raise InputError(f"{source}: {key}: a case cannot change this. Give it a rig file of its own")
            tables = self.document.tables | {"cases": {name: self.document.tables["cases"][name]}}
            schema = check_document(
                replace(self.document, source=source, tables=tables).with_overrides(overrides)
            ).schema
        blamed = f"{self.source} (as cases.{name}.set changes it)" if overrides else self.source
        with locate_errors(blamed):
            return CaseSetup(name, schema, blamed, self.document.folder, self.sha256)

    def setups(self) -> list[CaseSetup]:
        """Set up every case."""
        return [self.setup(name) for name in self.case_names]


def load_rig(source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> RigFile:
    """Load a TOML file or a built-in rig. `overrides` maps dotted keys to values."""
    return check_document(read_document(source).with_overrides(overrides or {}))


def check_document(document: Document) -> RigFile:
    """Check every key of a parsed rig file. Raise `InputError` with the first few that are wrong."""
    stated_format = document.tables.get("format", FORMATS[-1])
    if stated_format not in FORMATS:
        readable = " and ".join(map(str, FORMATS))
        raise InputError(f"{document.source}: format: is {stated_format!r}, and this release reads formats {readable}")
    try:
        return RigFile(document, RigSchema.model_validate(document.tables))
    except ValidationError as error:
        problems = dict.fromkeys(f"{document.source}: {_problem_text(item)}" for item in error.errors())
        raise InputError("\n".join(list(problems)[:_MOST_PROBLEMS_SHOWN])) from error


def _problem_text(item: Mapping[str, Any]) -> str:
    path = [str(part) for part in item["loc"] if part != "[key]"]
    error = item.get("ctx", {}).get("error")
    if isinstance(error, KeyProblem | ParameterError):
        return f"{'.'.join([*path, error.args[0]])}: {error.cause}"
    message = item["msg"].replace("Input should", "should").replace("Tuple", "List").replace("tuple", "list")
    cause = str(error) if error else _PLAIN_CAUSES.get(item["type"], f"{message}, not {item['input']!r:.60}")
    return f"{'.'.join(path)}: {cause}"
