"""Exit statuses, and the errors for a user's own mistakes."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from enum import IntEnum


class ExitStatus(IntEnum):
    """What a command tells the shell."""

    PASS = 0
    FAIL = 1
    BAD_INPUT = 2
    NOT_DONE = 3


class InputError(ValueError):
    """The input is wrong. The message says where, why, and what to try."""


class KeyProblem(ValueError):
    """A key of a rig file is wrong. Whoever knows the file's name turns this into an `InputError`."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key = key
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}"


def nearest(wrong: str, valid: Iterable[str]) -> str:
    """Return a sentence that names the valid word that is most like the wrong one."""
    by_lower_case = {name.lower(): name for name in valid}
    matches = difflib.get_close_matches(wrong.lower(), by_lower_case, n=1, cutoff=0.0)
    return f"Did you mean {by_lower_case[matches[0]]}?" if matches else "None is valid here."
