"""Reading back a `result.json`."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, replace
from typing import Any

from pydantic import TypeAdapter, ValidationError

from hil.core.result import Check, Result, Verdict
from hil.storage.folder import FORMAT


@dataclass(frozen=True)
class _Stored:
    verdict: Verdict
    requirements: tuple[Check, ...]
    metrics: dict[str, float | None]
    problems: tuple[str, ...]


_STORED = TypeAdapter(_Stored)


def read_json(content: bytes, format_read: int = FORMAT) -> dict[str, Any]:
    """A JSON object with a format number. Raises `ValueError` for anything else."""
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
    """JSON has no infinity, so a requirement that has a verdict and no value was infinite."""
    try:
        stored = _STORED.validate_python(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from error
    checks = (
        replace(c, value=math.inf) if c.value is None and c.verdict != "error" else c for c in stored.requirements
    )
    return Result(stored.verdict, tuple(checks), stored.metrics, stored.problems)
