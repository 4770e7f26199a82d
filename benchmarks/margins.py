"""The stability and margin tests on random loops, against their closed-loop poles and exact frequency responses.

Each controller runs as a third party's would: the rig sees only its registers. Half of them have noisy sensors, and
half have registers of 12 to 16 bits.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import Row
from benchmarks._random_loops import SAMPLE_TIME_S, System, random_system
from hil.analysis.verdict import judge
from hil.bench.link_faults import LinkFaults
from hil.bench.run import run_case
from hil.bench.tick_loop import RunSettings
from hil.core.record import DeviceFacts, Record
from hil.core.result import Result
from hil.rigfile.cases import make_case
from hil.rigfile.document import Document
from hil.rigfile.load import check_document
from hil.rigfile.wiring import wire
from hil.workflows.design import process_of
from targets.device import LinkCounts, Reply

LOOPS = 500
LEAST_COVERAGE = 0.98
MOST_UNDECIDED = 0.02

# Every signal has the range ±LIMIT.
LIMIT = 100.0


class _Controller:
    """A system's PIs as a device. They are in velocity form, limited, and behind registers with this resolution."""

    detects_restarts = False
    observes_steps = True

    def __init__(self, system: System, count: float) -> None:
        self.inputs = ("setpoint", *(f"y{n}" for n in range(system.sensors)))
        self.outputs = tuple(f"u{n}" for n in range(system.actuators))
        self.counts = LinkCounts()
        self._system = system
        self._count = count
        self._demands = [0.0] * system.sensors
        self._errors = [0.0] * system.sensors

    def resolution(self, name: str) -> float:
        return self._count

    def exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        setpoint, *readings = sent = self._rounded(values)
        for n, pi in enumerate(self._system.controllers):
            error = setpoint - readings[n]
            integral = SAMPLE_TIME_S / pi.integral_time_s * (error + self._errors[n]) / 2
            change = pi.gain * (error - self._errors[n] + integral)
            demand = pi.gain * error if math.isinf(pi.integral_time_s) else self._demands[n] + change
            self._demands[n] = min(max(demand, -LIMIT), LIMIT)
            self._errors[n] = error
            setpoint = self._demands[n] if self._system.is_cascade else 0.0
        return Reply(sent, self._rounded(self._demands[-self._system.actuators :]))

    def reset(self) -> None:
        raise NotImplementedError("no case here resets the device")

    def make_safe(self, values: Mapping[str, float]) -> None:
        raise NotImplementedError("no signal here has a safe value")

    def _rounded(self, values: Sequence[float]) -> list[float]:
        return [round(value / self._count) * self._count for value in values] if self._count else list(values)


@dataclass(frozen=True)
class Trial:
    """The rig's result for one random system, beside the truth."""

    system: System
    limits: dict[str, float]
    """The least that each required margin may be."""
    record: Record
    result: Result
    true_margins: dict[str, float]
    """Empty for an unstable system."""

    @property
    def is_stable(self) -> bool:
        """Whether the system really is."""
        return bool(self.true_margins)

    @property
    def is_false_pass(self) -> bool:
        """Whether an unstable system passed, or a limit was passed that the true margin breaks."""
        passed = [check.metric for check in self.result.requirements if check.verdict == "pass"]
        return any(self.true_margins.get(metric, -math.inf) < self.limits[metric] for metric in passed)

    @property
    def is_false_failure(self) -> bool:
        """Whether a system failed that is stable and keeps its limits."""
        keeps_limits = all(self.true_margins.get(metric, -math.inf) >= least for metric, least in self.limits.items())
        return keeps_limits and self.result.verdict == "fail"

    @property
    def covered(self) -> dict[str, bool]:
        """For each margin that was measured, whether the true one lies within the stated uncertainty."""
        measured = {name: self.result.metrics[name] for name in self.true_margins}
        return {
            name: value == self.true_margins[name]
            or abs(value - self.true_margins[name]) <= self.result.uncertainty[name]
            for name, value in measured.items()
            if value is not None
        }


def trial(seed: int) -> Trial:
    """Run the rig on one random system."""
    system = random_system(seed)
    random = np.random.default_rng([seed, 1])
    limits = {"margins.gain_db": random.uniform(2, 10), "margins.phase_deg": random.uniform(20, 60)}
    noise = random.choice([0.0, random.uniform(0.01, 0.2)])
    device = _Controller(system, random.choice([0.0, 2 * LIMIT / 2.0 ** random.integers(12, 17)]))
    setup = check_document(Document("random loop", Path(), _rig_tables(system, limits, noise))).setup("")
    rig = wire(setup, device.inputs, device.outputs)
    case = make_case(setup, rig)
    facts = DeviceFacts(name="random PI", description="", inputs=device.inputs, outputs=device.outputs)
    settings = RunSettings(
        seed=seed, speed=None, deadline_s=1.0, device_facts=facts, link_faults=LinkFaults(case, seed)
    )
    record = run_case(rig, case, process_of(setup).start, device, settings)
    true_margins = system.margins() if system.spectral_radius < 1 else {}
    return Trial(system, limits, record, judge(rig, case, record), true_margins)


def _rig_tables(system: System, limits: Mapping[str, float], noise: float) -> dict[str, Any]:
    actuators = [f"u{n}" for n in range(system.actuators)]
    sensors = [f"y{n}" for n in range(system.sensors)]
    paths: dict[str, dict[str, Any]] = {name: {} for name in sensors}
    for (row, column), path in system.paths.items():
        num, den = ([float(term) for term in terms] for terms in (path.num, path.den))
        paths[sensors[row]][actuators[column]] = {"num": num, "den": den, "delay": f"{path.delay_ticks} s"}
    signals = {name: {"range": [-LIMIT, LIMIT], "source": "device"} for name in actuators}
    signals |= {name: {"range": [-LIMIT, LIMIT], "noise": float(noise)} for name in sensors}
    return {
        "format": 2,
        "name": system.family,
        "sample_time": f"{SAMPLE_TIME_S} s",
        "plant": {"model": "transfer-matrix", "input": actuators, "output": sensors, "paths": paths},
        "signals": signals,
        "scenario": {"duration": "10 min", "setpoint": [["10 s", 2]]},
        "require": [{"metric": metric, "min": float(least)} for metric, least in limits.items()],
    }


def rows() -> Iterator[Row]:
    """Measure each figure."""
    unstable = stable = false_passes = false_failures = undecided = 0
    covered: list[bool] = []
    wholly_covered: list[bool] = []
    for seed in range(LOOPS):
        found = trial(seed)
        stable += found.is_stable
        unstable += not found.is_stable
        false_passes += found.is_false_pass
        false_failures += found.is_false_failure
        undecided += found.is_stable and found.result.verdict == "error"
        covered += found.covered.values()
        wholly_covered += [all(found.covered.values())] if found.covered else []
    what = f"Of {LOOPS} random loops, {unstable} of them unstable: false passes"
    yield Row(what, str(false_passes), "0", false_passes == 0)
    yield Row("Stable loops that keep their limits, and failed", str(false_failures), "0", false_failures == 0)
    coverage = float(np.mean(covered))
    measured = f"{coverage:.1%} of {len(covered):,}; all five in {np.mean(wholly_covered):.1%} of the loops"
    yield Row("Margins whose stated uncertainty covers the truth", measured, "98% or more", coverage >= LEAST_COVERAGE)
    measured = f"{undecided / stable:.1%} ({undecided} of {stable})"
    yield Row("Stable loops with no verdict", measured, "2% or fewer", undecided <= MOST_UNDECIDED * stable)
