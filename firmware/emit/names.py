"""Names and comments that are safe in every language that we emit."""

from __future__ import annotations

import re
import unicodedata

from firmware.kernel.program import Variable

_SPELLED = {"°": "deg", "²": "2", "³": "3", "µ": "u", "μ": "u"}


def plain_text(text: str) -> str:
    """One line of ASCII that can neither end a comment nor start one, nor form a trigraph or pragma."""
    spelled = unicodedata.normalize("NFKD", "".join(_SPELLED.get(char, char) for char in text))
    kept = re.sub(r"[^A-Za-z0-9 _.,:;%+=()\[\]/-]", " ", spelled.encode("ascii", "ignore").decode())
    return re.sub(r"/+", "/", " ".join(kept.split()))


class Namer:
    """Hands out identifiers that differ even where case is ignored, with no double underscore."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def __call__(self, prefix: str, name: str) -> str:
        # A prefix on its own could be a keyword, as `in` is.
        words = re.findall(r"[a-z0-9]+", plain_text(name).lower()) or ["unnamed"]
        stem = "_".join([prefix, *words])[:56].strip("_")
        candidate, number = stem, 1
        while candidate in self._taken:
            number += 1
            candidate = f"{stem}_{number}"
        self._taken.add(candidate)
        return candidate


def describe(variable: Variable) -> str:
    """A variable's scale and range, for the comment beside it."""
    unit = f" {plain_text(variable.unit)}".rstrip()
    return f"value = word x 2^{-variable.frac}{unit}, range +-{variable.peak:.6g}"
