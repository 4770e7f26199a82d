"""The names of columns, in the forms in which they are compared."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

# What may precede a header's first name: a comment sign, or a byte-order mark that the decoder left.
_HEADER_PREFIXES = "#\ufeff"

# "Steam flow [t/h]" or "Temp (°C)". Longer text in brackets is a remark, not a unit.
_NAME_WITH_UNIT = re.compile(r"(?P<name>.+?)\s*[(\[](?P<unit>[^()\[\]]{1,16})[)\]]")


class NameAndUnit(NamedTuple):
    """The two parts of a header's cell. The unit is empty if the cell has none."""

    name: str
    unit: str


def split_unit(text: str) -> NameAndUnit:
    """Split a unit in brackets from the end of a name."""
    match = _NAME_WITH_UNIT.fullmatch(text)
    if match:
        return NameAndUnit(match["name"], match["unit"])
    return NameAndUnit(text, "")


def unpadded(name: str) -> str:
    """Remove a name's comment sign and its extra spaces."""
    return " ".join(name.lstrip(_HEADER_PREFIXES).split())


def folded(name: str) -> str:
    """Remove a name's padding and its letter case."""
    return unpadded(unicodedata.normalize("NFKC", name).casefold())


def joined(name: str) -> str:
    """Fold a name and run its words together, so that "Steam flow" matches "SteamFlow" and "steam_flow"."""
    return re.sub(r"[ _-]", "", folded(name))
