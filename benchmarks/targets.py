"""The digester run on every target that this computer has."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks import Row, hil_cost
from targets.runners import all_runners

# No target may keep a user waiting more than this many times as long as the native program does.
_MOST_TIMES_HOST = 4


def rows() -> Iterator[Row]:
    """Measure each figure."""
    hil_cost("run", "digester", "--target", "host")
    on_host_s = hil_cost("run", "digester", "--target", "host").seconds
    for name, kind in all_runners().items():
        what = f"hil run digester --target {name}, against host"
        goal = f"{_MOST_TIMES_HOST}× or less"
        if missing := kind.missing():
            yield Row(what, f"not measured: {missing}", goal, False)
            continue
        seconds = hil_cost("run", "digester", "--target", name).seconds
        yield Row(what, f"{seconds / on_host_s:.1f}× ({seconds:.1f} s)", goal, seconds <= _MOST_TIMES_HOST * on_host_s)
