"""Names and comments that are safe in every language that we emit."""

from __future__ import annotations

import re
import unicodedata

from firmware.kernel.program import Variable

# Symbols that are common in units, and would otherwise be dropped.
_ASCII_SPELLINGS = {"°": "deg", "²": "2", "³": "3", "µ": "u", "μ": "u"}
_UNSAFE_IN_COMMENTS = re.compile(r"[^A-Za-z0-9 _.,:;%+=()\[\]/-]")
# C99 tells identifiers apart by their first 63 characters. This leaves a few for a number at the end.
_MAX_STEM_LENGTH = 56


def plain_text(text: str) -> str:
    """Reduce text to one line of ASCII that can neither start nor end a comment, nor form a trigraph or pragma."""
    spelled = "".join(_ASCII_SPELLINGS.get(character, character) for character in text)
    ascii_only = unicodedata.normalize("NFKD", spelled).encode("ascii", "ignore").decode()
    words = _UNSAFE_IN_COMMENTS.sub(" ", ascii_only).split()
    return re.sub(r"/+", "/", " ".join(words))


class Namer:
    """Hands out identifiers that differ even where case is ignored, with no double underscore."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def __call__(self, prefix: str, name: str) -> str:
        """Make a new identifier from a prefix and any text."""
        # A prefix on its own could be a keyword, as `in` is.
        words = re.findall(r"[a-z0-9]+", plain_text(name).lower()) or ["unnamed"]
        stem = "_".join([prefix, *words])[:_MAX_STEM_LENGTH].strip("_")
        candidate = stem
        number = 1
        while candidate in self._taken:
            number += 1
            candidate = f"{stem}_{number}"
        self._taken.add(candidate)
        return candidate


def describe(variable: Variable) -> str:
    """Describe a variable's scale and range, for the comment beside it."""
    unit = f" {plain_text(variable.unit)}".rstrip()
    return f"value = word x 2^{-variable.frac}{unit}, range +-{variable.peak:.6g}"
