"""Comparing what a stored file claims with what the traces give."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from hil.compat.v1.members import Unsupported
from hil.compat.v1.result import Result

# Two computers' linear algebra may differ in the last digits, by this fraction...
RELATIVE_TOLERANCE = 1e-9
# ...or, near zero, by this much.
ABSOLUTE_TOLERANCE = 1e-12
# A requirement's note is left out, since it is wording and no figure.
_COMPARED_KEYS = ("id", "text", "metric", "limit", "verdict", "value", "uncertainty")


def check_result(name: str, document: dict[str, Any], result: Result, details: dict[str, Any]) -> None:
    """Raise `Unsupported` unless a parsed `result.json` has this result's figures and verdicts, and these details."""
    found = {"verdict": result.verdict, "metrics": result.metrics, **details}
    claimed = {key: document[key] for key in found}
    found["requirements"] = [asdict(check) for check in result.requirements]
    claimed["requirements"] = [{key: check[key] for key in _COMPARED_KEYS} for check in document["requirements"]]
    check_claims(name, claimed, found)


def check_claims(name: str, claimed: dict[str, Any], found: dict[str, Any]) -> None:
    """Raise `Unsupported`, naming the member `name`, unless all that is claimed was found."""
    problems = [f"{name}: {difference}" for difference in _differences("", claimed, found)]
    if problems:
        raise Unsupported(*problems)


def _differences(path: str, claimed: Any, found: Any) -> Iterator[str]:
    if isinstance(found, float) and not math.isfinite(found):
        # That is how JSON stores it.
        found = None
    if isinstance(claimed, dict) and isinstance(found, dict):
        for key, value in claimed.items():
            yield from _differences(f"{path}.{key}".removeprefix("."), value, found.get(key))
    elif isinstance(claimed, list) and isinstance(found, list):
        if len(claimed) != len(found):
            yield f"{path} has {len(claimed)} entries, and should have {len(found)}"
        for position, (claimed_item, found_item) in enumerate(zip(claimed, found, strict=False)):
            label = found_item.get("id", position) if isinstance(found_item, dict) else position
            yield from _differences(f"{path}.{label}", claimed_item, found_item)
    elif not _agree(claimed, found):
        yield f"{path} is given as {claimed!r:.80}, and the traces give {found!r:.80}"


def _agree(claimed: Any, found: Any) -> bool:
    both_numbers = isinstance(claimed, int | float) and isinstance(found, int | float)
    both_whole = isinstance(claimed, int) and isinstance(found, int)
    if both_numbers and not both_whole:
        return math.isclose(claimed, found, rel_tol=RELATIVE_TOLERANCE, abs_tol=ABSOLUTE_TOLERANCE)
    return bool(claimed == found)
