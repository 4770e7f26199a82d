"""A fitted model's outputs against the log's: the verdict, the trace and the plot."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hil.core.record import MEASURED
from hil.core.report_items import Panel
from hil.core.result import Check, Result
from hil.report.logged import series_panel, time_axis
from hil.storage.logs.log import Column, Log
from hil.workflows.identify import FIT
from plant_sim.identify.output_error import Array

_ADVICE = "Log a longer stretch in which the inputs make larger moves, and name every input that matters."


def scored(log: Log, inputs: Sequence[str], outputs: Sequence[str], run: Array, fits: Array, least: float) -> Result:
    """`run` has a row an output. An output with no fit, because it stood still, fails."""
    worst = float(fits.min())
    passed = worst >= least
    text = "The model's free run follows every logged output."
    check = Check("fit", text, FIT, f"≥ {least:g}", "pass" if passed else "fail", None if math.isnan(worst) else worst)
    problems = []
    for column, fit in zip(log.measured, fits, strict=True):
        if math.isnan(fit):
            problems.append(f"this log cannot support a model: {column.label} does not move where the model is scored")
        elif fit < least:
            problems.append(
                f"this log cannot support a model of {column.label}: the fit is {fit:.1f}%, where a constant gets 0% "
                f"and {least:g}% is needed"
            )
    metrics = {FIT: check.value} | {f"identify.{name}.fit_pct": float(f) for name, f in zip(outputs, fits, strict=True)}
    trace = {"time_s": time_axis(log)} | {name: column.values for name, column in zip(inputs, log.held, strict=True)}
    for name, column, row in zip(outputs, log.measured, run, strict=True):
        trace |= {name + MEASURED: column.values, f"{name}_estimate": row}
    notes = log.notes if passed else (*log.notes, _ADVICE)
    shown = {name: None if value is None or np.isnan(value) else value for name, value in metrics.items()}
    return Result(check.verdict, (check,), shown | log.metrics, tuple(problems), notes, trace=trace)


def refused(log: Log, cause: str, least: float) -> Result:
    """Of a log on which no fit could be tried."""
    check = Check("fit", "A model can be fitted.", FIT, f"≥ {least:g}", "fail")
    problem = f"this log cannot support a model: {cause}"
    return Result("fail", (check,), {FIT: None, **log.metrics}, (problem,), (*log.notes, _ADVICE))


def run_panel(log: Log, run: Array, caption: str, scored_from: int | None = None) -> Panel:
    def label(column: Column) -> str:
        return column.label if column.unit in column.label else f"{column.label}, {column.unit}"

    plots = {label(column): {"log": column.values, "model": row} for column, row in zip(log.measured, run, strict=True)}
    plots |= {label(column): {"log": column.values} for column in log.held if np.ptp(column.values)}
    return series_panel("The model against the log", caption, log, plots, scored_from)
