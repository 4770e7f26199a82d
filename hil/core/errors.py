"""Exit statuses, and the error for a user's own mistake."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

PASS, FAIL, BAD_INPUT, NOT_DONE = range(4)


class InputError(ValueError):
    """The input is wrong. The message says where, why, and what to try."""


class KeyProblem(ValueError):
    """A key of a rig file is wrong. Whoever knows the file's name turns this into an `InputError`."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}"


def nearest(wrong: str, valid: Iterable[str]) -> str:
    """A sentence that names the valid word that is most like the wrong one."""
    by_case = {name.lower(): name for name in valid}
    near = difflib.get_close_matches(wrong.lower(), by_case, 1, 0.0)
    return f"Did you mean {by_case[near[0]]}?" if near else "None is valid here."
