"""A linear model with dead time from a log: its choice, its verdict, and the rig that follows from it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.errors import InputError
from hil.core.report_items import ReportItem
from hil.core.result import Result
from hil.rigfile.signals import is_reserved
from hil.storage.logs import Reading
from hil.storage.logs.log import Column, Log, LogFile
from hil.workflows.identify import FIT, MIN_FIT_PCT, WHOLE_FIT, Findings
from hil.workflows.identify.model_report import gain_check, model_metrics, model_sentences, model_tables
from hil.workflows.identify.scoring import fit_metrics, refused, run_plot, scored
from hil.workflows.identify.starter import TuningRequest, starter_rigs
from hil.workflows.identify.tuning_report import tuning_items, tuning_metrics
from hil.workflows.identify.uncertainty import uncertainty
from plant_sim.identify import DataError
from plant_sim.identify.excitation import last_third_start
from plant_sim.identify.feedback import (
    ONLY_FEEDBACK,
    SOME_FEEDBACK,
    Feedback,
    detect_feedback,
    inputs_acting_within_the_row,
)
from plant_sim.identify.selection import Selection, select_model
from plant_sim.identify.subspace import fit_pct
from plant_sim.identify.weight import angles_for

# The search for dead times grows quickly with the number of inputs.
_MOST_SIGNALS = 8

# A fit over fewer samples than this says little.
_FEWEST_SCORED = 15

# Two inputs that are correlated by more than this can hardly be told apart.
_MOVE_TOGETHER = 0.95

# A column's label may end in a unit in brackets, or in the suffix that a trace gives a reading.
_LABEL_SUFFIX = re.compile(r"(?<=.)[(\[][^()\[\]]*[)\]]$|_measured$")
_LONGEST_NAME = 30


@dataclass(frozen=True, kw_only=True)
class LinearRequest:
    """What the user asks of `fit_linear`."""

    inputs: Sequence[str]
    """The columns of the model's inputs. The first is the actuator."""
    outputs: Sequence[str]
    """The columns of its outputs. The first is controlled."""
    order: int | None = None
    """If given, the model is a state-space one with this many states."""
    integrating: bool = False
    """Whether the process is declared to integrate."""
    input_before: float | None = None
    """The actuator's steady value before the first row."""
    min_fit_pct: float = MIN_FIT_PCT
    tuning: TuningRequest = field(default_factory=TuningRequest)


def fit_linear(path: Path, reading: Reading, request: LinearRequest) -> Findings:
    """Fit a linear model to the log at `path` and, if that passes, tune controllers and make rig files for it."""
    counts = (len(request.inputs), len(request.outputs))
    if max(counts) > _MOST_SIGNALS:
        raise InputError(f"a model takes at most {_MOST_SIGNALS} inputs and {_MOST_SIGNALS} outputs")
    if request.integrating and (max(counts) > 1 or request.order):
        raise InputError("--integrating is for one --input and one --output, and no --order")
    log = LogFile(path, reading, [*request.inputs, *request.outputs]).read(request.inputs, request.outputs)
    try:
        return _fit(_with_the_sample_before(log, request.input_before), request)
    except DataError as problem:
        return Findings(refused(log, str(problem), request.min_fit_pct), (log.summary,))


def signal_names(labels: Sequence[str], input_count: int) -> list[str]:
    """Give each column, inputs first, a name that a rig file accepts and that is as near to its label as can be."""
    names: list[str] = []
    for position, label in enumerate(labels):
        unaccented = unicodedata.normalize("NFKD", _LABEL_SUFFIX.sub("", label)).encode("ascii", "ignore").decode()
        name = "_".join(re.findall(r"[a-z0-9]+", unaccented.lower()))[:_LONGEST_NAME].strip("_")
        if not name[:1].isalpha():
            role = "input" if position < input_count else "output"
            name = f"{role}_{name}".strip("_")
        while is_reserved(name) or name in names:
            name = f"{name}_{position + 1}"
        names.append(name)
    return names


def _fit(log: Log, request: LinearRequest) -> Findings:
    """Raise `DataError` if the log cannot support a model."""
    names = signal_names([column.label for column in (*log.held, *log.measured)], len(log.held))
    inputs = names[: len(log.held)]
    outputs = names[len(log.held) :]
    u = np.column_stack([column.values for column in log.held])
    y = np.column_stack([column.values for column in log.measured])
    if not np.ptp(u[:, 0]):
        raise DataError(
            f"{log.held[0].label} never moves. If it was stepped just before the first row, "
            "give its earlier value with --input-before"
        )
    feedback = detect_feedback(u[:, 0], y[:, 0])
    if feedback.share > ONLY_FEEDBACK and not feedback.has_outside_moves:
        raise DataError(_feedback_text(log, feedback.share))
    early_inputs = inputs_acting_within_the_row(u, y)
    if 0 in early_inputs:
        # What looked like the output's effect on the actuator is the reverse.
        feedback = Feedback()
    notes = _feedback_notes(log, feedback)
    for column in early_inputs:
        u[:-1, column] = u[1:, column]
        notes.append(
            f"{log.held[column].label} shows in the output of its own row, so it is taken to have moved one sample "
            "before it was logged. Its dead time counts from then."
        )

    chosen = select_model(
        u, y, log.sample_time_s, inputs, outputs, order=request.order, integrating=request.integrating
    )
    if feedback.would_be_positive(chosen.gain.value):
        raise DataError(f"the best fit has the sign of the controller's inverse. {_feedback_text(log, feedback.share)}")
    result = _judged(log, chosen, y, request.min_fit_pct)
    result = replace(result, notes=(*result.notes, *notes, *_correlation_notes(log, u)))
    lead = (log.summary, *model_sentences(log, chosen, declared=request.integrating))
    caption = "The model runs on the inputs alone."
    if chosen.held_out:
        caption += " It never saw the shaded third, on which it is scored."
    shaded_from = last_third_start(log.samples) if chosen.held_out else None
    items: tuple[ReportItem, ...] = (*model_tables(log, chosen), run_plot(log, chosen.run.T, caption, shaded_from))
    if not result.passed:
        return Findings(result, lead, items)

    error = chosen.error_model(u, y)
    bounds = uncertainty(chosen.found.model, error, angles_for(error.samples), gain_error=chosen.gain.relative_error)
    starter = starter_rigs(log, chosen, bounds, request.tuning)
    metrics = result.metrics | bounds.metrics | tuning_metrics(starter)
    return Findings(
        replace(result, metrics=metrics, notes=(*result.notes, *starter.notes)),
        lead,
        (*items, *tuning_items(log, starter, request.tuning), bounds.plot(f"{inputs[0]} to {outputs[0]}")),
        rig=starter.preferred.tables,
        candidates={candidate.file_name: candidate.tables for candidate in starter.candidates},
    )


def _with_the_sample_before(log: Log, stated: float | None) -> Log:
    """Add one sample at the start, if an input is known to have stepped in the first row."""
    before = [column.values[0] if column.before is None else column.before for column in log.held]
    if stated is not None:
        before[0] = stated
    if before == [column.values[0] for column in log.held]:
        return log

    def extended(column: Column, first: float) -> Column:
        return replace(column, values=np.append(first, column.values))

    return replace(
        log,
        held=tuple(map(extended, log.held, before)),
        measured=tuple(extended(column, np.nan) for column in log.measured),
        notes=(
            *log.notes,
            "An input steps in the first row, so one sample was added before it, with its earlier value.",
        ),
    )


def _judged(log: Log, chosen: Selection, y: FloatArray, min_fit_pct: float) -> Result:
    """Judge a model by its fit, on the last third if that was held out, and by what is known of its gain."""
    model = chosen.found.model
    split = last_third_start(log.samples)
    if chosen.held_out and (count := np.isfinite(y[split:]).sum(axis=0).min()) < _FEWEST_SCORED:
        raise DataError(f"its last third has {count} samples to score on, and {_FEWEST_SCORED} are needed")
    measured = np.where(np.isnan(chosen.run), np.nan, y)
    fitted = slice(split if chosen.held_out else None)
    fits = {FIT: fit_pct(y[split:], chosen.run[split:]), WHOLE_FIT: fit_pct(measured, chosen.run)}
    judged = FIT if chosen.held_out else WHOLE_FIT
    result = scored(log, model.inputs, model.outputs, chosen.run.T, fits[judged], min_fit_pct, judged)

    metrics = result.metrics | model_metrics(chosen)
    for name, fits_pct in fits.items():
        metrics |= fit_metrics(name, model.outputs, fits_pct)
    metrics["identify.training_fit_pct"] = float(fit_pct(measured[fitted], chosen.run[fitted]).min())
    check, problems = gain_check(log, chosen)
    return replace(
        result,
        verdict="fail" if problems else result.verdict,
        requirements=(*result.requirements, check),
        metrics=metrics,
        problems=(*result.problems, *problems),
    )


def _feedback_notes(log: Log, feedback: Feedback) -> list[str]:
    if feedback.has_outside_moves:
        return ["The loop was closed. The model is of the process alone, as the steps from outside the loop show it."]
    return [f"{_feedback_text(log, feedback.share)}."] if feedback.share > SOME_FEEDBACK else []


def _feedback_text(log: Log, share: float) -> str:
    return (
        f"{log.held[0].label} follows {log.measured[0].label} for {share:.0%} of its moves. Under feedback a log shows "
        "the controller rather than the plant: step the set point, or the actuator in manual. "
        "With no feedback, sample faster"
    )


def _correlation_notes(log: Log, u: FloatArray) -> list[str]:
    above_diagonal = np.triu(np.abs(np.atleast_2d(np.corrcoef(u.T))), 1)
    return [
        f"{log.held[i].label} and {log.held[j].label} move together, so the log hardly tells their effects apart."
        for i, j in np.argwhere(above_diagonal > _MOVE_TOGETHER)
    ]
