"""A fitted model's outputs against the log's: the verdict, the trace and the plot."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.report_items import Plot
from hil.core.result import Check, Result, Verdict
from hil.core.signals import ESTIMATE, MEASURED, TIME
from hil.report.logged import sample_times_s, series_plot
from hil.storage.logs.log import Column, Log
from hil.workflows.identify import FIT

_ADVICE = "Log a longer stretch in which the inputs make larger moves, and name every input that matters."


def scored(
    log: Log,
    inputs: Sequence[str],
    outputs: Sequence[str],
    run: FloatArray,
    fits_pct: FloatArray,
    min_fit_pct: float,
    metric: str = FIT,
) -> Result:
    """Judge a model by its worst output.

    Args:
        log: What it was fitted to.
        inputs: The signal in each of the log's held columns.
        outputs: The signal in each of its measured columns.
        run: The model's free run, with a row for each output.
        fits_pct: Each output's fit. It is NaN for one that stood still, which fails.
        min_fit_pct: The least that passes.
        metric: The name under which the worst fit is reported.
    """
    worst_pct = _unless_nan(fits_pct.min())
    verdict: Verdict = "pass" if worst_pct is not None and worst_pct >= min_fit_pct else "fail"
    text = "The model's free run follows every logged output."
    check = Check("fit", text, metric, f"≥ {min_fit_pct:g}", verdict, worst_pct)
    metrics = fit_metrics(metric, outputs, fits_pct)
    problems = []
    trace = {TIME: sample_times_s(log)} | {name: column.values for name, column in zip(inputs, log.held, strict=True)}
    for name, column, fit, row in zip(outputs, log.measured, fits_pct, run, strict=True):
        trace |= {name + MEASURED: column.values, name + ESTIMATE: row}
        if math.isnan(fit):
            problems.append(f"this log cannot support a model: {column.label} does not move where the model is scored")
        elif fit < min_fit_pct:
            problems.append(
                f"this log cannot support a model of {column.label}: the fit is {fit:.1f}%, where a constant gets 0% "
                f"and {min_fit_pct:g}% is needed"
            )
    notes = log.notes if verdict == "pass" else (*log.notes, _ADVICE)
    return Result(verdict, (check,), metrics | log.metrics, tuple(problems), notes, trace=trace)


def fit_metrics(metric: str, outputs: Sequence[str], fits_pct: FloatArray) -> dict[str, float | None]:
    """Report the worst fit as `metric`, and each output's under the same name with the output's inserted."""
    family, _, figure = metric.partition(".")
    each = {f"{family}.{name}.{figure}": _unless_nan(fit) for name, fit in zip(outputs, fits_pct, strict=True)}
    return {metric: _unless_nan(fits_pct.min()), **each}


def refused(log: Log, cause: str, min_fit_pct: float) -> Result:
    """Return the result for a log on which no fit could be tried."""
    check = Check("fit", "A model can be fitted.", FIT, f"≥ {min_fit_pct:g}", "fail")
    problem = f"this log cannot support a model: {cause}"
    return Result("fail", (check,), {FIT: None, **log.metrics}, (problem,), (*log.notes, _ADVICE))


def run_plot(log: Log, run: FloatArray, caption: str, scored_from: int | None = None) -> Plot:
    """Plot a model's free run, which has a row for each output, against the log. Below it go the inputs that move."""
    rows = {_label(column): {"log": column.values, "model": row} for column, row in zip(log.measured, run, strict=True)}
    rows |= {_label(column): {"log": column.values} for column in log.held if np.ptp(column.values)}
    return series_plot("The model against the log", caption, log, rows, scored_from)


def _label(column: Column) -> str:
    return column.label if column.unit in column.label else f"{column.label}, {column.unit}"


def _unless_nan(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
