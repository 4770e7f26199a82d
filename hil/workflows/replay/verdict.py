"""Judging a replay: by those of the rig's requirements that a log can test, by its references, and by whiteness."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hil.analysis.metrics.device import NAMES as DEVICE_METRICS
from hil.analysis.verdict import judge
from hil.catalog.controllers import ESTIMATE
from hil.catalog.controllers._drying_report import INNOVATION
from hil.core import record as rec
from hil.core.record import Column, Record
from hil.core.result import Check, Result, Verdict
from hil.rigfile.rig import Rig
from hil.storage.logs.log import carried
from hil.workflows.replay.playback import Playback
from plant_sim.identify.noise import CONFIDENCE, Whiteness, whiteness

_BAND = 0.02
"""Of a signal's span: its tolerance, where the rig file gives none."""
_FAR = 1e6
_LEAST_P = round(1 - CONFIDENCE, 6)


def residuals(played: Playback, record: Record) -> dict[str, Column]:
    """For each sensor, its reading less the firmware's estimate of it, where the firmware's outputs tell that."""
    columns, model = record.columns, played.plan.process.design_model
    sensors = [name for name in played.sent if name in record.facts.wiring.plant_outputs]
    if INNOVATION in columns:
        return {sensors[0]: np.where(np.isnan(played.sent[sensors[0]]), np.nan, columns[INNOVATION])}
    found = {name: played.sent[name] - columns[name + ESTIMATE] for name in sensors if name + ESTIMATE in columns}
    if model and (estimated := [name for name in model.outputs if name + ESTIMATE in columns]):
        rest, rows = played.plan.rig.rest, model.pick(estimated, model.inputs).system.C
        deviations = np.array([columns[name + ESTIMATE] - rest(name) for name in estimated])
        for name in (name for name in sensors if name in model.outputs and name not in found):
            # Enough estimates of a linear model's outputs fix any other.
            row = model.pick([name], model.inputs).system.C[0]
            weights = np.linalg.lstsq(rows.T, row, rcond=1e-6)[0]
            if np.linalg.norm(weights @ rows - row) < 1e-6 * np.linalg.norm(row):
                found[name] = played.sent[name] - rest(name) - weights @ deviations
    return found


def whiteness_tests(played: Playback, record: Record) -> dict[str, Whiteness]:
    """The first quarter is left out, since the filter starts wrong."""
    tests = {name: whiteness(values[len(values) // 4 :]) for name, values in residuals(played, record).items()}
    return {name: test for name, test in tests.items() if test}


def judge_replay(whole: Rig, played: Playback, record: Record, needs_white: bool) -> Result:
    """`whole` is the user's rig. What the log cannot test is named in a note, and never counts as passed."""
    rig = played.plan.rig
    low, high = (judge(rig, _with_truth(played, record, unknown)) for unknown in (-_FAR, _FAR))
    if record.facts.scenario_ticks < rig.ticks or record.facts.error or record.facts.failure:
        return replace(low, metrics={n: v for n, v in low.metrics.items() if n in DEVICE_METRICS}, trace={})

    def tested(metric: str, one: float | None, other: float | None) -> bool:
        """A figure that changes with a truth that the log lacks was not measured."""
        return metric in DEVICE_METRICS or (one is not None and one == other and not metric.startswith("tracking."))

    checks = [a for a, b in zip(low.requirements, high.requirements, strict=True) if tested(a.metric, a.value, b.value)]
    metrics = {name: value for name, value in low.metrics.items() if tested(name, value, high.metrics[name])}
    skipped = [r.id for r in whole.require if r.id not in {check.id for check in checks}]
    notes = [*played.log.notes, *played.notes]
    notes += [f"A log cannot test these requirements, so they were left out: {', '.join(skipped)}."] * bool(skipped)

    compared = {f"estimation.{name}.rms": name for name in record.facts.wiring.estimates}
    if (actuator := record.facts.wiring.actuator) in played.references:
        gap = record.columns[rec.COMMAND] - played.references[actuator or ""]
        metrics[f"replay.{actuator}.rms"] = float(np.sqrt(np.nanmean(gap**2)))
        compared[f"replay.{actuator}.rms"] = actuator or ""
    for metric, name in compared.items():
        if not any(check.metric in (metric, metric.removesuffix("rms") + "nrmse") for check in checks):
            checks.append(_within_tolerance(played, name, metric, metrics[metric]))

    tests = whiteness_tests(played, record)
    for name, values in residuals(played, record).items():
        metrics[f"replay.{name}.residual_rms"] = float(np.sqrt(np.nanmean(values[len(values) // 4 :] ** 2)))
    for name, test in tests.items():
        metric, is_white = f"replay.{name}.whiteness_p", test.p_value >= _LEAST_P
        metrics[metric] = test.p_value
        if needs_white or not compared:
            text, verdict = f"The residual of {name} is white.", _verdict(is_white)
            checks.append(Check(f"white-{name}", text, metric, f"≥ {_LEAST_P:g}", verdict, test.p_value))
        else:
            finding = "is white" if is_white else "is not white, so the filter's model or its noise levels are off"
            notes.append(
                f"The residual of {name} {finding} (p = {test.p_value:.2g}). --white makes this a requirement."
            )
    doubts = [str(check) for check in checks if check.verdict == "error"]
    if not tests:
        cause = "the firmware gives no residual, or the log is too short to test one"
        (doubts if needs_white or not compared else notes).append(f"Whiteness was not tested: {cause}.")
    if not compared:
        notes.append("The log has no reference column, so no output was compared. Name one with --column.")
    failures = [*low.problems_beyond_requirements, *(str(check) for check in checks if check.verdict == "fail")]
    outcome: Verdict = "fail" if failures else "error" if doubts else "pass"
    shown = metrics | played.log.metrics
    return Result(outcome, tuple(checks), shown, (*failures, *doubts), tuple(notes), trace=_trace(played, record))


def _with_truth(played: Playback, record: Record, unknown: float) -> Record:
    """The references as the truth. Between two of their samples, the estimate's error is taken to hold."""
    columns, ticks = dict(record.columns), record.facts.scenario_ticks
    for name in set(record.facts.wiring.plant_outputs) - set(played.sent):
        if name in played.references and ticks == played.log.samples:
            estimate, reference = columns[name + ESTIMATE], played.references[name]
            columns[name] = np.where(np.isnan(reference), estimate - carried(estimate - reference), reference)
        else:
            columns[name] = np.full(ticks, unknown)
    return replace(record, columns=columns)


def _within_tolerance(played: Playback, name: str, metric: str, value: float | None) -> Check:
    profile = next((whole for whole, parts in played.plan.process.profiles.items() if name in parts), name)
    signal = played.plan.rig.signals.get(name) or played.plan.rig.signals.get(profile)
    parts = played.plan.wiring.estimates.get(name, (name,))
    logged = np.concatenate([played.references[part] for part in parts])
    limit = (
        (signal.tolerance or _BAND * signal.span) if signal else _BAND * float(np.nanmax(logged) - np.nanmin(logged))
    )
    text = f"The firmware's {name} is within its tolerance of the log's, rms."
    return Check(f"match-{name}", text, metric, f"≤ {limit:g}", _verdict(value is not None and value <= limit), value)


def _verdict(holds: bool) -> Verdict:
    return "pass" if holds else "fail"


def _trace(played: Playback, record: Record) -> dict[str, Column]:
    wiring, columns = record.facts.wiring, record.columns
    trace = {"time_s": record.time_s} | {name + rec.MEASURED: values for name, values in played.sent.items()}
    trace |= played.references | {name: columns[name] for name in wiring.device_outputs if name != wiring.actuator}
    return trace | ({wiring.actuator + ESTIMATE: columns[rec.COMMAND]} if wiring.actuator else {})
