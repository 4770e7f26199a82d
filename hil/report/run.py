"""The report of a run, and of a design."""

from __future__ import annotations

import importlib.metadata
import math

from hil.analysis.margins.estimate import Measured
from hil.analysis.metrics.device import board_estimate_s
from hil.analysis.metrics.margins import measured_margins
from hil.core.record import Record
from hil.core.report_items import Exhibit, Table
from hil.core.result import Result
from hil.report import trends
from hil.report.frequency import frequency_exhibits, robust_panel
from hil.report.page import page, value_text
from hil.rigfile.base import duration_text
from hil.rigfile.rig import Rig
from hil.workflows.design import Design
from hil.workflows.execute import Plan
from hil.workflows.model_margins import model_loop


def run_report(plan: Plan, record: Record | None, result: Result) -> str:
    rig = plan.rig
    if record is None or record.facts.scenario_ticks < 2:
        return page(rig.name, [rig.description, f"Target: {plan.target}."], [], result)
    metrics = {name: value for name, value in result.metrics.items() if value is not None}
    exhibits: list[Exhibit] = [trends.trends(rig, record)]
    exhibits += [trends.estimates(rig, record, name) for name in list(plan.wiring.estimates)[:8]]
    if record.facts.scenario_ticks == rig.ticks:
        exhibits += rig.plant.run_exhibits(rig, record)
        exhibits += [exhibit for law in rig.laws for exhibit in law.run_exhibits(rig, record)]
    measured = measured_margins(rig, record)
    model = model_loop(rig, plan.design.process, plan.design.feedback) if plan.design else None
    exhibits += frequency_exhibits(rig, measured if isinstance(measured, Measured) else None, model)
    if "latency.max_ms" in metrics:
        exhibits.append(trends.latency(record, latency_caption(record, metrics)))
    rows = tuple((name, value_text(value, name, result.uncertainty.get(name))) for name, value in metrics.items())
    exhibits += [Table("All metrics", rows), _setup(rig, record)]
    exhibits += _law_exhibits(plan.design) if plan.design else []
    return page(rig.name, [rig.description, f"Tested: {record.facts.target.description}"], exhibits, result)


def latency_caption(record: Record, metrics: dict[str, float]) -> str:
    caption = (
        f"Measured by this computer's clock: median {metrics['latency.p50_ms']:.3g} ms, "
        f"worst {metrics['latency.max_ms']:.3g} ms, against a deadline of {duration_text(record.facts.deadline_s)}."
    )
    if estimate := board_estimate_s(record, metrics):
        wire, step = map(duration_text, estimate)
        caption += (
            f" Estimate for the board, not measured: {duration_text(sum(estimate))}, of which {wire} on the wire "
            f"at 115200 baud and {step} in the step, at 1.5 cycles an instruction."
        )
    return caption


def design_exhibits(rig: Rig, design: Design) -> list[Exhibit]:
    model = model_loop(rig, design.process, design.feedback)
    robust = [robust_panel(rig, model)] if model and model.weighted is not None else []
    return [*rig.plant.design_exhibits(rig), *_law_exhibits(design), *frequency_exhibits(rig, None, model), *robust]


def _law_exhibits(design: Design) -> list[Exhibit]:
    def bound(name: str) -> str:
        if design.roundoff is None:
            return "none: the law is not linear"
        return f"{design.roundoff[name]:.2g}" if math.isfinite(design.roundoff[name]) else "none: it integrates"

    rows = tuple((s.name, f"±{s.peak:.4g}", f"{s.resolution:.2g}", bound(s.name)) for s in design.kernel.outputs)
    caption = "Proven at build time: no accumulator can wrap, for any input."
    table = Table("Fixed point", rows, ("Output", "Range", "Resolution", "Bound on round-off"), caption)
    return [*(exhibit for law in design.laws for exhibit in law.exhibits()), table]


def _setup(rig: Rig, record: Record) -> Table:
    facts, test = record.facts, record.facts.probe and record.facts.probe.multisine
    rows = {
        "Rig file": rig.origin.source,
        "Plant": f"{rig.plant.model}, simulated",
        "Target": facts.target.name,
        "Firmware identity, read from the device": facts.target.identity,
        "Image SHA-256": facts.target.image_sha256,
        "Time": f"real time at speed {facts.speed:g}" if facts.speed else "lockstep",
        "Scenario": f"{facts.scenario_ticks:,} ticks of {duration_text(facts.sample_time_s)}, seed {facts.seed}",
        "Loop gain and delay": f"{rig.loop.gain:g}, {duration_text(rig.loop.delay)}",
        "Multisine": test and f"{test.periods} × {test.period:,} ticks, peak {test.amplitude:.3g}",
        "Started": facts.started,
        "hilrig": importlib.metadata.version("hilrig"),
    }
    return Table("Set-up", tuple((name, str(value)) for name, value in rows.items() if value))
