"""A linear model with dead time, chosen and fitted on the first two thirds of a log and scored on the rest."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.durations import duration_text
from hil.core.errors import InputError
from hil.core.report_items import Table
from hil.rigfile.signals import is_reserved
from hil.storage.logs import Reading
from hil.storage.logs.log import Log, LogFile
from hil.workflows.identify import Findings
from hil.workflows.identify.scoring import refused, run_plot, scored
from hil.workflows.identify.starter import starter_rig
from hil.workflows.identify.uncertainty import uncertainty
from plant_sim.identify import DataError
from plant_sim.identify.error_model import error_model
from plant_sim.identify.feedback import feedback_share
from plant_sim.identify.subspace import fit_pct, free_run, identify
from plant_sim.identify.weight import angles_for
from plant_sim.linear import LinearModel

# The search for dead times grows quickly with the number of inputs.
_MOST_SIGNALS = 8

# A fit over fewer samples than this says little.
_FEWEST_SCORED = 15

# If the output explains this much of the actuator's moves, the user is warned, or else the log is refused.
_SOME_FEEDBACK = 0.5
_ONLY_FEEDBACK = 0.95

# Two inputs that are correlated by more than this can hardly be told apart.
_MOVE_TOGETHER = 0.95

# A column's label may end in a unit in brackets, or in the suffix that a trace gives a reading.
_LABEL_SUFFIX = re.compile(r"(?<=.)[(\[][^()\[\]]*[)\]]$|_measured$")
_LONGEST_NAME = 30


def fit_linear(
    path: Path, reading: Reading, inputs: Sequence[str], outputs: Sequence[str], order: int | None, min_fit_pct: float
) -> Findings:
    """Fit a linear model to a log and, if that passes, make a rig file for it.

    Args:
        path: The log.
        reading: How to read it.
        inputs: The columns of the model's inputs. The first is the actuator.
        outputs: The columns of its outputs. The first is controlled.
        order: Its number of states. None chooses one.
        min_fit_pct: The least fit that passes.
    """
    if max(len(inputs), len(outputs)) > _MOST_SIGNALS:
        raise InputError(f"a model takes at most {_MOST_SIGNALS} inputs and {_MOST_SIGNALS} outputs")
    log = LogFile(path, reading, [*inputs, *outputs]).read(inputs, outputs)
    try:
        return _fit(log, order, min_fit_pct)
    except DataError as problem:
        return Findings(refused(log, str(problem), min_fit_pct), (log.summary,))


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


def _fit(log: Log, order: int | None, min_fit_pct: float) -> Findings:
    """Raise `DataError` if the log cannot support a model."""
    names = signal_names([column.label for column in (*log.held, *log.measured)], len(log.held))
    inputs = names[: len(log.held)]
    outputs = names[len(log.held) :]
    u = np.column_stack([column.values for column in log.held])
    y = np.column_stack([column.values for column in log.measured])
    feedback = feedback_share(u[:, 0], y[:, 0])
    if feedback > _ONLY_FEEDBACK:
        raise DataError(_feedback_text(log, feedback))

    split = 2 * log.samples // 3
    found = identify(u[:split], y[:split], log.sample_time_s, inputs, outputs, order=order)
    if (count := np.isfinite(y[split:]).sum(axis=0).min()) < _FEWEST_SCORED:
        raise DataError(f"its last third has {count} samples to score on, and {_FEWEST_SCORED} are needed")
    model = found.model
    run = free_run(found, u, lead_in=y[:split])
    run[: max(found.delays)] = np.nan
    result = scored(log, inputs, outputs, run.T, fit_pct(y[split:], run[split:]), min_fit_pct)
    trained = slice(max(found.delays), split)
    training_fit_pct = float(fit_pct(y[trained], run[trained]).min())
    metrics = result.metrics | {"identify.training_fit_pct": training_fit_pct} | _model_metrics(model)
    lead = (log.summary, f"A linear model of order {model.system.nstates}, fitted on the first two thirds.")
    caption = "The model runs on the inputs alone. It never saw the shaded third, on which it is scored."
    items = (_model_table(log, model), run_plot(log, run.T, caption, split))
    if not result.passed:
        return Findings(replace(result, metrics=metrics), lead, items)

    residual = y[:, 0] - run[:, 0]
    error = error_model(model, u.T, residual)
    bounds = uncertainty(model, error, angles_for(error.shapes.shape[1]))
    rig, tuning_notes = starter_rig(log, found, bounds, residual)
    notes = [*result.notes, *_correlation_notes(log, u), *tuning_notes]
    if feedback > _SOME_FEEDBACK:
        notes.append(f"{_feedback_text(log, feedback)}.")
    result = replace(result, metrics=metrics | bounds.metrics, notes=tuple(notes))
    return Findings(result, lead, (*items, bounds.plot(f"{inputs[0]} to {outputs[0]}")), rig)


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


def _steady_gains(model: LinearModel) -> FloatArray:
    """A row for each input, and a column for each output."""
    return np.reshape(model.system.dcgain(), (len(model.outputs), len(model.inputs))).T


def _model_metrics(model: LinearModel) -> dict[str, float]:
    metrics: dict[str, float] = {"identify.order": model.system.nstates}
    for name, delay_s, gains in zip(model.inputs, model.delays_s, _steady_gains(model), strict=True):
        metrics[f"identify.{name}.dead_time_s"] = delay_s
        for output, gain in zip(model.outputs, gains, strict=True):
            metrics[f"identify.{name}.{output}.gain"] = float(gain)
    return metrics


def _model_table(log: Log, model: LinearModel) -> Table:
    rows = tuple(
        (column.label, name, duration_text(delay_s), *(f"{gain:.4g}" for gain in gains))
        for column, name, delay_s, gains in zip(
            log.held, model.inputs, model.delays_s, _steady_gains(model), strict=True
        )
    )
    # Rounding makes one radius of a complex pair's two.
    radii = np.unique(np.abs(model.system.poles()).round(9))[::-1]
    lags = ", ".join(duration_text(-log.sample_time_s / np.log(radius)) for radius in radii if radius > 0)
    header = ("Input", "Signal", "Dead time", *(f"Steady gain to {name}" for name in model.outputs))
    return Table("Model", rows, header, f"Time constants: {lags}. The hold adds one sample to each dead time.")
