"""Holding what a member claims to what the records give, and locate_errors that member where it does not hold."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from hil.core.result import Result, Verdict
from hil.workflows.evidence.archive import Members, Rejected

# Two computers' linear algebra may differ in the last digits: by this fraction or, near zero, by this much.
_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-12

# A requirement's note is left out, since it is wording and no figure.
_COMPARED_KEYS = ("id", "case", "text", "metric", "limit", "verdict", "value", "uncertainty", "time_s")

_BANNER = re.compile(rb'<div class="verdict (\w+)">\s*<strong>(\w+)</strong>')


@contextmanager
def reading(members: Members, name: str) -> Iterator[bytes]:
    """Give a member's content, and blame that member for whatever goes wrong inside the block."""
    if name not in members:
        raise Rejected(f"{name}: is missing")
    try:
        yield members[name]()
    except Rejected:
        raise
    except ValueError as error:
        raise Rejected(f"{name}: {str(error).removeprefix(f'{name}: ')}") from error
    except Exception as error:
        raise Rejected(f"{name}: is damaged, and cannot be used ({type(error).__name__}: {error})") from error


def check_result(name: str, document: dict[str, Any], result: Result, details: dict[str, Any]) -> None:
    """Raise `Rejected` unless a parsed `result.json` has this result's figures and verdicts, and these details."""
    found = {"verdict": result.verdict, "metrics": result.metrics, "uncertainty": result.uncertainty, **details}
    claimed = {key: document.get(key) for key in found}
    found["requirements"] = [asdict(check) for check in result.requirements]
    claimed["requirements"] = [{key: check[key] for key in _COMPARED_KEYS} for check in document["requirements"]]
    found["the number of problems"] = len(result.problems)
    claimed["the number of problems"] = len(document["problems"])
    check_claims(name, claimed, found)


def check_claims(name: str, claimed: dict[str, Any], found: dict[str, Any]) -> None:
    """Raise `Rejected`, naming the member `name`, unless all that is claimed was found."""
    problems = [f"{name}: {difference}" for difference in _differences("", claimed, found)]
    if problems:
        raise Rejected(*problems)


def check_banner(members: Members, name: str, verdict: Verdict) -> None:
    """Raise `Rejected` unless a page shows this verdict at its top."""
    with reading(members, name) as content:
        if _BANNER.findall(content) != [(verdict.encode(), verdict.upper().encode())]:
            raise ValueError(f"does not show the verdict of the traces, {verdict}")


def _differences(path: str, claimed: Any, found: Any) -> Iterator[str]:
    """A later release may find metrics that were not claimed."""
    if isinstance(found, float) and not math.isfinite(found):
        # That is how JSON stores it.
        found = None
    if isinstance(claimed, dict) and isinstance(found, dict):
        for key, value in claimed.items():
            yield from _differences(f"{path}.{key}".removeprefix("."), value, found.get(key))
    elif isinstance(claimed, list) and isinstance(found, list | tuple):
        if len(claimed) != len(found):
            yield f"{path} has {len(claimed)} entries, and should have {len(found)}"
        for position, (claimed_item, found_item) in enumerate(zip(claimed, found, strict=False)):
            yield from _differences(f"{path}.{_label(found_item, position)}", claimed_item, found_item)
    elif not _agree(claimed, found):
        yield f"{path} is given as {claimed!r:.80}, and the traces give {found!r:.80}"


def _label(item: Any, position: int) -> str:
    """A requirement goes by its case and its id, and any other item of a list by its position."""
    if isinstance(item, dict) and "id" in item:
        return f"{item['case']}/{item['id']}" if item["case"] else str(item["id"])
    return str(position)


def _agree(claimed: Any, found: Any) -> bool:
    both_numbers = isinstance(claimed, int | float) and isinstance(found, int | float)
    both_whole = isinstance(claimed, int) and isinstance(found, int)
    if both_numbers and not both_whole:
        return math.isclose(claimed, found, rel_tol=_RELATIVE_TOLERANCE, abs_tol=_ABSOLUTE_TOLERANCE)
    return bool(claimed == found)
