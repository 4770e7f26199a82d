"""The dryer's reduced models and studies, kept between runs."""

from __future__ import annotations

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy

import plant_sim.dryer
from targets.system.cache import cached

Arrays = TypeVar("Arrays")


def remembered(kind: type[Arrays], make: Callable[..., Arrays], *arguments: Any) -> Arrays:
    """Return `make(*arguments)`, a dataclass of arrays, from the cache if it is there.

    The key holds the arguments, the model's source and the versions of its libraries.
    """
    sources = [path.read_bytes() for path in sorted(Path(plant_sim.dryer.__file__).parent.glob("*.py"))]

    def archive() -> bytes:
        buffer = io.BytesIO()
        np.savez(buffer, **vars(make(*arguments)))
        return buffer.getvalue()

    key = repr((make.__name__, arguments, sources, np.__version__, scipy.__version__))
    with np.load(io.BytesIO(cached("dryer", key, archive)), allow_pickle=False) as arrays:
        return kind(**arrays)
