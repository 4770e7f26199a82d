"""The digester run on every target that this computer has."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks import Row, hil_cost
from targets.runners import all_runners

_LIMIT_S = 60


def rows() -> Iterator[Row]:
    """Measure each figure."""
    for name, kind in all_runners().items():
        what, goal = f"hil run digester --target {name}", f"at most {_LIMIT_S} s"
        if missing := kind.missing():
            yield Row(what, f"not measured: {missing}", goal, False)
            continue
        seconds = hil_cost("run", "digester", "--target", name).seconds
        yield Row(what, f"{seconds:.1f} s", goal, seconds <= _LIMIT_S)
