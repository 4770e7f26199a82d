"""How the time to judge a requirement over time grows with the trace."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import Row, best_time
from hil.analysis.over_time import Outcome, judge_over_time
from hil.core.record import BaselineTrace, DeviceFacts, LinkFacts, Record, Segment, Stage
from hil.core.requirements import MetricLimit
from hil.core.signals import Tap
from hil.rigfile.cases import make_case
from hil.rigfile.document import Document
from hil.rigfile.load import check_document
from hil.rigfile.wiring import wire

_REQUIREMENTS = {
    "always": {"always": "abs(x - y) < 50 and not (x > 20 and y > 20)"},
    "when and then": {"when": "x > 0", "then": "y < 20", "within": "1000 s", "for": "10000 s"},
    "a baseline": {"signal": "y", "baseline": "golden.csv", "tolerance": 0.1, "time_tolerance": "1000 s"},
}


def judged(requirement: dict[str, Any], columns: Mapping[str, np.ndarray]) -> Outcome:
    """Judge a requirement on a trace of two signals, x and y, with a tick every second. y is also the baseline."""
    ticks = len(columns["x"])
    tables = {
        "format": 2,
        "name": "trace",
        "sample_time": "1 s",
        "plant": {"model": "transfer-function", "num": [1], "den": [1, 1], "input": "x", "output": "y"},
        "signals": {name: {"range": [-100, 100]} for name in columns},
        "scenario": {"duration": f"{ticks} s"},
        "require": [{"id": "it", **requirement}],
    }
    setup = check_document(Document("trace", Path(), tables)).setup("")
    case = make_case(setup, wire(setup, ["y"], ["x"]))
    record = Record(
        rig_sha256=setup.sha256,
        case="",
        sample_time_s=1.0,
        seed=0,
        speed=None,
        deadline_s=1.0,
        started="",
        device=DeviceFacts(name="none", description="", inputs=("y",), outputs=("x",)),
        link=LinkFacts(),
        columns={(name, Tap.TRUE): values for name, values in columns.items()},
        diagnostics={},
        segments=(Segment(stage=Stage.SCENARIO, stop=ticks),),
        baselines={"it": BaselineTrace(np.arange(ticks, dtype=float), columns["y"])},
    )
    (parsed,) = case.requirements
    assert not isinstance(parsed, MetricLimit)
    return judge_over_time(parsed, case, record)


def rows() -> Iterator[Row]:
    """Measure each figure."""
    random = np.random.default_rng(0)
    short, long = ({name: random.normal(size=ticks) for name in "xy"} for ticks in (100_000, 1_000_000))
    for kind, requirement in _REQUIREMENTS.items():
        short_s, long_s = (best_time(functools.partial(judged, requirement, columns)) for columns in (short, long))
        measured = f"{long_s:.3f} s, {long_s / short_s:.1f}× a tenth of the ticks"
        yield Row(f"Judging {kind} on a million ticks", measured, "under 1 s", long_s < 1)
