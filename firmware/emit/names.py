"""Names and comments that are safe in every language that we emit."""

from __future__ import annotations

import re
import unicodedata

# Symbols that are common in units, and would otherwise be dropped.
_ASCII_SPELLINGS = {"°": "deg", "²": "2", "³": "3", "µ": "u", "μ": "u"}
_UNSAFE_IN_COMMENTS = re.compile(r"[^A-Za-z0-9 _.,:;%+=()\[\]/-]")
_UNSAFE_IN_EQUATIONS = re.compile(r"[^A-Za-z0-9 _.,:;%+=()\[\]/*<>^'|-]")
# Generated code and the runtime start names of their own with these.
_TAKEN_PREFIXES = ("law", "in", "out", "st", "w", "k", "word", "plc", "board", "device", "modbus", "rtu", "settings")
# C99 tells identifiers apart by their first 63 characters. This leaves a few for a number at the end.
_MAX_STEM_LENGTH = 56


def plain_text(text: str) -> str:
    """Reduce text to one line of ASCII that can neither start nor end a comment, nor form a trigraph or pragma."""
    return _reduced(text, _UNSAFE_IN_COMMENTS)


def comment_text(text: str) -> str:
    """Reduce text as `plain_text` does, but keep the signs of an equation. A `*` never touches its neighbours."""
    return " ".join(_reduced(text, _UNSAFE_IN_EQUATIONS).replace("*", " * ").split())


def _reduced(text: str, unsafe: re.Pattern[str]) -> str:
    spelled = "".join(_ASCII_SPELLINGS.get(character, character) for character in text)
    ascii_only = unicodedata.normalize("NFKD", spelled).encode("ascii", "ignore").decode()
    words = unsafe.sub(" ", ascii_only).split()
    return re.sub(r"/+", "/", " ".join(words))


class Namer:
    """Hands out identifiers that differ even where case is ignored, with no double underscore."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def __call__(self, prefix: str, name: str) -> str:
        """Make a new identifier from a prefix, which may be empty, and any text."""
        # A prefix on its own could be a keyword, as `in` is.
        words = re.findall(r"[a-z0-9]+", plain_text(name).lower()) or ["unnamed"]
        if not prefix and words[0][0].isdigit():
            prefix = "n"
        stem = "_".join([prefix, *words])[:_MAX_STEM_LENGTH].strip("_")
        candidate = stem
        number = 1
        while candidate in self._taken:
            number += 1
            candidate = f"{stem}_{number}"
        self._taken.add(candidate)
        return candidate


def rig_prefix(name: str) -> str:
    """Make from a rig's name the lower-case prefix of the names that generated code exports."""
    prefix = Namer()("", name)
    return f"{prefix}_rig" if prefix in _TAKEN_PREFIXES else prefix
