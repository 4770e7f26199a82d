"""Running the sound firmware, then each mutant, against the same requirements."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from firmware.errors import DesignError
from firmware.kernel.program import Kernel
from hil.analysis.margins import figures
from hil.analysis.verdict import judge
from hil.catalog.controllers import ESTIMATE
from hil.core.errors import InputError
from hil.core.record import Record
from hil.core.result import Result
from hil.rigfile.load import blaming, build_rig
from hil.rigfile.rig import Rig
from hil.workflows.execute import Plan, execute_whole, plan
from hil.workflows.mutate.mutants import Mutant, mutants
from targets.errors import TargetError
from targets.launch import MODEL
from targets.links.modbus.wire import is_url

Outcome = Literal["caught", "missed", "slight", "dormant", "not applicable", "no verdict"]

_NO_CATCH = (
    *("firmware.mismatches", "firmware.float_error"),
    *("firmware.step_instructions", "firmware.flash_bytes", "firmware.ram_bytes", "latency.", "link.", "rig."),
)
"""What needs our reference, and what would measure the code that plants the defect, or this computer's load."""
_BAND, _BRIEF, _MARGIN_SHIFT = 0.02, 0.01, 0.1
"""Of a signal's travel; of the scenario; of a margin."""
_PATIENCE = 10
"""A mutant's margin tests may take this many times the ticks of the whole sound run."""


@dataclass(frozen=True)
class Finding:
    name: str
    defect: str
    outcome: Outcome
    caught_by: tuple[str, ...] = ()
    """The ids of the requirements that it breaks."""
    reason: str = ""


@dataclass(frozen=True)
class Baseline:
    """The sound firmware, run as the mutants will be."""

    plan: Plan
    record: Record
    result: Result
    left_out: tuple[str, ...]
    """Requirement ids."""


def run_baseline(rig: Rig, target: str, seed: int) -> Baseline:
    source = rig.origin.source
    if target == MODEL or is_url(target):
        raise InputError(f"--target {target}: mutants are firmware that the rig builds and starts itself. Try host")
    if not rig.laws:
        raise InputError(f"{source}: has no [controller] or [estimator], so there is no firmware to put defects in")
    planned = plan(build_rig(rig.origin, {"target.image": None}) if rig.target.image else rig, target, seed)
    left_out = tuple(r.id for r in rig.require if r.metric.startswith(_NO_CATCH))
    if len(left_out) == len(rig.require):
        raise InputError(f"{source}: require: none is on the loop's behaviour, so none could catch a mutant")
    kept = rig.written(r for r in rig.require if r.id not in left_out)
    planned = replace(planned, rig=build_rig(rig.origin, {"require": kept}), compared=False)
    with blaming(source):
        return Baseline(planned, *_run(planned), left_out)


def findings(baseline: Baseline) -> Iterator[Finding]:
    sound = baseline.plan
    assert isinstance(sound.law, Kernel)
    budget = min(sound.rig.margins.max_ticks, _PATIENCE * max(map(len, baseline.record.columns.values())) + 100)
    rig = build_rig(sound.rig.origin, {"margins.max_ticks": budget})
    for mutant in mutants(rig, sound.wiring, sound.law):
        yield _try(baseline, replace(sound, rig=rig), mutant)


def _run(planned: Plan) -> tuple[Record, Result]:
    record = execute_whole(planned)
    return record, judge(planned.rig, record)


def _try(baseline: Baseline, planned: Plan, mutant: Mutant) -> Finding:
    def finding(outcome: Outcome, reason: str, caught_by: tuple[str, ...] = ()) -> Finding:
        return Finding(mutant.name, mutant.defect, outcome, caught_by, reason)

    if mutant.kernel is None:
        return finding("not applicable", "this law has no such part")
    try:
        record, result = _run(replace(planned, law=mutant.kernel))
    except (TargetError, DesignError, InputError) as error:
        return finding("no verdict", str(error))
    if result.verdict == "fail":
        broken = tuple(check.id for check in result.requirements if check.verdict == "fail")
        return finding("caught", result.problems[0], broken)
    if result.verdict == "error":
        return finding("no verdict", result.problems[0])
    size, change = max(_changes(baseline, record, result))
    if size > 1:
        return finding("missed", change)
    same = all(np.array_equal(values, record.trace[name]) for name, values in baseline.record.trace.items())
    return finding("dormant", mutant.dormant) if same else finding("slight", change)


def _changes(baseline: Baseline, record: Record, result: Result) -> Iterator[tuple[float, str]]:
    """How far a mutant strays from the sound firmware, in multiples of what matters, and that in words."""
    rig, wiring, sound = baseline.plan.rig, baseline.plan.wiring, baseline.record.trace
    groups = {name: [part + ESTIMATE for part in parts] for name, parts in wiring.estimates.items()}
    others = [name for name in wiring.device_outputs if name != wiring.actuator and not name.endswith(ESTIMATE)]
    watched = [(name, [name]) for name in (wiring.controlled, *others) if name] + list(groups.items())
    for name, columns in watched:
        before, after = (np.array([trace[column] for column in columns]) for trace in (sound, record.trace))
        gap = float(np.quantile(np.abs(after - before).max(axis=0), 1 - _BRIEF))
        tolerance = (rig.signals[name].tolerance if name in rig.signals else None) or _BAND * float(np.ptp(before))
        label = name if columns == [name] else f"the estimate of {name}"
        size = gap / tolerance if tolerance else math.inf if gap else 0.0
        yield size, f"{label} moves by {gap:.2g}, where {tolerance:.2g} matters"
    for name in (figures.GAIN, figures.PHASE, figures.DELAY):
        was, now = baseline.result.metrics.get(name), result.metrics.get(name)
        # A margin that grows counts too: that is how a loop with its feedback lost looks.
        if was and now is not None and now != was:
            share = abs(now / was - 1)
            yield share / _MARGIN_SHIFT, f"{name} goes from {was:.4g} to {now:.4g}, where {_MARGIN_SHIFT:.0%} matters"
