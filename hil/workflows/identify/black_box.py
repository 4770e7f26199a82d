"""A linear model with dead time, chosen and fitted on the first two thirds of a log and scored on the rest."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hil.core.errors import InputError
from hil.core.report_items import Exhibit, Table
from hil.rigfile.base import duration_text
from hil.storage.logs import Reading
from hil.storage.logs.log import Log, LogFile
from hil.workflows.design import is_reserved
from hil.workflows.identify import Findings
from hil.workflows.identify.scoring import refused, run_panel, scored
from hil.workflows.identify.starter import starter_rig
from hil.workflows.identify.uncertainty import uncertainty
from plant_sim.identify import DataError
from plant_sim.identify.error_model import error_model
from plant_sim.identify.feedback import feedback_share
from plant_sim.identify.subspace import Identified, fit_pct, free_run, identify
from plant_sim.identify.weight import angles_for

_FEWEST_SCORED, _MOST_SIGNALS = 15, 8
_SOME_FEEDBACK, _ONLY_FEEDBACK = 0.5, 0.95
_FEEDBACK = (
    "{0} follows {2} for {1:.0%} of its moves. Under feedback a log shows the controller rather than the plant: "
    "step the set point, or the actuator in manual. With no feedback, sample faster"
)


def fit_linear(
    path: Path, reading: Reading, held: Sequence[str], measured: Sequence[str], order: int | None, min_fit_pct: float
) -> Findings:
    """`held` are the columns of the inputs, and `measured` those of the outputs."""
    if max(len(held), len(measured)) > _MOST_SIGNALS:
        raise InputError(f"a model takes at most {_MOST_SIGNALS} inputs and {_MOST_SIGNALS} outputs")
    log = LogFile(path, reading, [*held, *measured]).read(held, measured)
    names = signal_names([column.label for column in (*log.held, *log.measured)], len(log.held))
    inputs, outputs = names[: len(log.held)], names[len(log.held) :]
    u, y = (np.column_stack([column.values for column in side]) for side in (log.held, log.measured))
    split = 2 * log.samples // 3
    reacting = feedback_share(u[:, 0], y[:, 0])
    try:
        if reacting > _ONLY_FEEDBACK:
            raise DataError(_FEEDBACK.format(log.held[0].label, reacting, log.measured[0].label))
        found = identify(u[:split], y[:split], log.sample_time_s, inputs, outputs, order=order)
        if (count := np.isfinite(y[split:]).sum(axis=0).min()) < _FEWEST_SCORED:
            raise DataError(f"its last third has {count} samples to score on, and {_FEWEST_SCORED} are needed")
        run = free_run(found, u, lead_in=y[:split])
        run[: max(found.delays)] = np.nan
        result = scored(log, inputs, outputs, run.T, fit_pct(y[split:], run[split:]), min_fit_pct)
        error = error_model(found.model, u.T, y[:, 0] - run[:, 0]) if result.passed else None
    except DataError as problem:
        return Findings(refused(log, str(problem), min_fit_pct), (log.summary,))

    trained = slice(max(found.delays), split)
    gains = np.reshape(found.model.system.dcgain(), (len(outputs), len(inputs)))
    metrics = result.metrics | {
        "identify.training_fit_pct": float(fit_pct(y[trained], run[trained]).min()),
        "identify.order": found.model.system.nstates,
    }
    for name, delay_s, row in zip(inputs, found.model.delays_s, gains.T, strict=True):
        metrics[f"identify.{name}.dead_time_s"] = delay_s
        metrics |= {f"identify.{name}.{output}.gain": float(gain) for output, gain in zip(outputs, row, strict=True)}
    caption = "The model runs on the inputs alone. It never saw the shaded third, on which it is scored."
    exhibits: list[Exhibit] = [_model_table(log, found, gains), run_panel(log, run.T, caption, split)]
    lead = (log.summary, f"A linear model of order {found.model.system.nstates}, fitted on the first two thirds.")
    if error is None:
        return Findings(replace(result, metrics=metrics), lead, tuple(exhibits))

    bounds = uncertainty(found.model, error, angles_for(error.shapes.shape[1]))
    rig, notes = starter_rig(log, found, bounds, y[:, 0] - run[:, 0])
    if reacting > _SOME_FEEDBACK:
        notes.append(_FEEDBACK.format(log.held[0].label, reacting, log.measured[0].label) + ".")
    exhibits.append(bounds.panel(f"{inputs[0]} to {outputs[0]}"))
    result = replace(result, metrics=metrics | bounds.metrics, notes=(*result.notes, *_alike(log, u), *notes))
    return Findings(result, lead, tuple(exhibits), rig)


def signal_names(labels: Sequence[str], inputs: int) -> list[str]:
    """A name that a rig file accepts for each column, as near to the column's own as can be."""
    names: list[str] = []
    for place, label in enumerate(labels):
        role = "input" if place < inputs else "output"
        plain = unicodedata.normalize("NFKD", re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]$|_measured$", "", label))
        name = "_".join(re.findall(r"[a-z0-9]+", plain.encode("ascii", "ignore").decode().lower()))[:30].strip("_")
        name = name if name[:1].isalpha() else f"{role}_{name}".strip("_")
        while is_reserved(name) or name in names:
            name = f"{name}_{place + 1}"
        names.append(name)
    return names


def _alike(log: Log, u: np.ndarray) -> list[str]:
    together = np.triu(np.abs(np.atleast_2d(np.corrcoef(u.T))), 1) > 0.95
    return [
        f"{log.held[i].label} and {log.held[j].label} move together, so the log hardly tells their effects apart."
        for i, j in np.argwhere(together)
    ]


def _model_table(log: Log, found: Identified, gains: np.ndarray) -> Table:
    model = found.model
    rows = tuple(
        (column.label, name, duration_text(delay_s), *(f"{gain:.4g}" for gain in row))
        for column, name, delay_s, row in zip(log.held, model.inputs, model.delays_s, gains.T, strict=True)
    )
    radii = np.abs(model.system.poles())
    lags = ", ".join(duration_text(-log.sample_time_s / np.log(r)) for r in np.unique(radii.round(9))[::-1] if r > 0)
    header = ("Input", "Signal", "Dead time", *(f"Steady gain to {name}" for name in model.outputs))
    return Table("Model", rows, header, f"Time constants: {lags}. The hold adds one sample to each dead time.")
