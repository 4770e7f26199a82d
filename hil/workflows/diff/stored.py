"""What a comparison reads of a run's folder, in format 1 or 2: its result, its rig file and its traces."""

from __future__ import annotations

import json
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from hil.core.arrays import FloatArray
from hil.core.errors import InputError
from hil.core.result import Verdict
from hil.core.signals import TIME
from hil.rigfile.document import dotted_keys
from hil.storage.folder import AS_RUN, RESULT, TRACE
from hil.storage.result_file import FORMAT
from hil.workflows.stored_run import case_prefix

# Any other name could lead out of the run's folder.
_CASE_NAME = re.compile(r"[\w-]+")
_REMEDY = "Give the --out of `hil run` or `hil serve`"


class StoredCheck(BaseModel):
    """A judged requirement."""

    id: str
    metric: str
    limit: str
    verdict: Verdict
    value: float | None = None
    uncertainty: float | None = None
    case: str = ""


class _Target(BaseModel):
    name: str
    identity: str | None = None
    image_sha256: str | None = None


class _Result(BaseModel):
    """The part of `result.json` that both formats have, or may leave out."""

    verdict: Verdict
    requirements: list[StoredCheck]
    metrics: dict[str, float | None]
    uncertainty: dict[str, float | None] = {}
    cases: dict[str, Any] = {}
    target: _Target
    rig: str
    seed: int = 0
    speed: float | None = None
    started: str = ""
    hilrig: str = ""


@dataclass(frozen=True)
class StoredRun:
    """One run. Its requirements and metrics are keyed by their case, even where it has only one."""

    folder: Path
    verdict: Verdict
    facts: Mapping[str, str]
    case_names: tuple[str, ...]
    requirements: Mapping[tuple[str, str], StoredCheck]
    metrics: Mapping[tuple[str, str], float | None]
    uncertainty: Mapping[tuple[str, str], float | None]
    settings: Mapping[str, Any]
    """The rig file as it was run, by dotted keys."""

    def trace(self, case: str) -> dict[str, FloatArray]:
        """Read a case's trace by its headings. It is empty if the device never answered."""
        path = self.folder / (case_prefix(case, self.case_names) + TRACE)
        try:
            header, *lines = path.read_text("utf-8-sig").splitlines() or [""]
            if not any(lines):
                return {}
            headings = [heading.strip() for heading in header.split(",")]
            table = np.loadtxt(lines, delimiter=",", comments=None, ndmin=2)
            trace = dict(zip(headings, np.ascontiguousarray(table.T), strict=True))
        except FileNotFoundError:
            return {}
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: is no trace that hilrig wrote. Restore the run's own file") from error
        time_s = trace.get(TIME, np.array([np.nan]))
        is_even = np.allclose(time_s, np.linspace(0, time_s[-1], len(time_s)), rtol=1e-5, atol=0)
        if not (is_even and np.isfinite(time_s[-1]) and (np.diff(time_s) > 0).all()):
            raise InputError(f"{path}: {TIME} is missing, or does not rise evenly from 0. Restore the run's own file")
        return trace


def read_run(folder: Path) -> StoredRun:
    """Read a run's folder. Raise `InputError` if it holds no finished run."""
    result = _read_result(folder)
    case_names = tuple(result.cases) or ("",)
    if not all(map(_CASE_NAME.fullmatch, result.cases)):
        raise InputError(f"{folder / RESULT}: cases: holds a name that no case can have. Restore the run's own file")

    def key(name: str) -> tuple[str, str]:
        case, _, rest = name.partition("/")
        return (case, rest) if len(case_names) > 1 else (case_names[0], name)

    facts = {
        "Rig": result.rig,
        "Target": result.target.name,
        "Firmware identity": result.target.identity or "",
        "Image SHA-256": result.target.image_sha256 or "",
        "Seed": str(result.seed),
        "Time": f"real time at speed {result.speed:g}" if result.speed else "lockstep",
        "Started": result.started,
        "hilrig": result.hilrig,
    }
    return StoredRun(
        folder=folder,
        verdict=result.verdict,
        facts=facts,
        case_names=case_names,
        requirements={(check.case or case_names[0], check.id): check for check in result.requirements},
        metrics={key(name): value for name, value in result.metrics.items()},
        uncertainty={key(name): value for name, value in result.uncertainty.items()},
        settings=_read_settings(folder / AS_RUN),
    )


def _read_result(folder: Path) -> _Result:
    path = folder / RESULT
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{folder}: has no {RESULT}. {_REMEDY}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is no JSON. Restore the run's own file") from error
    if not isinstance(document, dict) or "target" not in document or "campaign" in document:
        raise InputError(f"{folder}: holds no finished run. {_REMEDY}")
    if document.get("format") not in range(1, FORMAT + 1):
        raise InputError(f"{path}: format: is {document.get('format')!r:.20}, and this release reads up to {FORMAT}")
    try:
        return _Result.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}. {_REMEDY}") from error


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        return dict(dotted_keys(tomllib.loads(path.read_text("utf-8-sig"))))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: is missing, or is no TOML. Restore the run's own file") from error
