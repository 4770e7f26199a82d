"""`result.json`: writing it, and reading it back."""

from __future__ import annotations

import importlib.metadata
import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from hil.core.result import Check, Result, Verdict

FORMAT = 2

# Up to here a double holds every whole number.
_LARGEST_EXACT = 2**53

_CHECK_KEYS = ("id", "text", "metric", "limit", "verdict", "value", "uncertainty", "note", "case", "time_s")


def result_document(result: Result) -> dict[str, Any]:
    """Return a result as `result.json` has it."""
    return {
        "format": FORMAT,
        "verdict": result.verdict,
        "problems": result.problems,
        "notes": result.notes,
        "requirements": [{key: getattr(check, key) for key in _CHECK_KEYS} for check in result.requirements],
        "metrics": result.metrics,
        "uncertainty": result.uncertainty,
        "hilrig": importlib.metadata.version("hilrig"),
    }


def write_json(path: Path, document: Any) -> None:
    """Write a file whole or not at all. JSON has no infinity, so that is null too."""
    partial = path.with_name(f"{path.name}.partial")
    partial.write_text(json.dumps(_as_json(document), indent=2, allow_nan=False) + "\n", "utf-8")
    os.replace(partial, path)


def read_json(content: bytes, format_read: int = FORMAT) -> dict[str, Any]:
    """Read a JSON object of one format. Raise `ValueError` for anything else."""
    try:
        document = json.loads(content)
    except RecursionError as error:
        raise ValueError("it is nested too deeply") from error
    if not isinstance(document, dict) or "format" not in document:
        raise ValueError("it has no format number")
    if document["format"] != format_read:
        raise ValueError(f"it has format {document['format']!r}, and this release reads format {format_read}")
    return document


def stored_result(document: dict[str, Any]) -> Result:
    """Return the result that a document holds. Raise `ValueError` if it holds none."""
    # Every command imports this module, and pydantic is slow to import.
    from pydantic import TypeAdapter, ValidationError

    def field(key: str, kind: Any) -> Any:
        try:
            return TypeAdapter(kind).validate_python(document.get(key))
        except ValidationError as error:
            first = error.errors()[0]
            raise ValueError(f"{'.'.join(map(str, (key, *first['loc'])))}: {first['msg']}") from error

    checks = tuple(map(_with_infinity, field("requirements", tuple[Check, ...])))
    return Result(
        field("verdict", Verdict), checks, field("metrics", dict[str, float | None]), field("problems", tuple[str, ...])
    )


def _with_infinity(check: Check) -> Check:
    """A requirement that has a verdict and no value was infinite."""
    return replace(check, value=math.inf) if check.value is None and check.verdict != "error" else check


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if not isinstance(value, float):
        return value
    if not math.isfinite(value):
        return None
    return int(value) if value.is_integer() and abs(value) < _LARGEST_EXACT else value
