"""What a plant or a law adds to a report."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Panel:
    """A plot. Text is drawn as it is: `$` starts no formula."""

    title: str
    caption: str
    draw: Callable[[Figure], None]
    height_in: float = 3.2


@dataclass(frozen=True)
class Table:
    title: str
    rows: tuple[tuple[str, ...], ...]
    header: tuple[str, ...] = ()
    caption: str = ""


Exhibit = Panel | Table
